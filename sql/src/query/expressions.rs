//! Expressions that DataFusion lacks, or reads otherwise than PostgreSQL, in terms that it reads alike.

use datafusion::execution::SessionState;
use es2_types::coerce::{assign, number_literal};
use es2_types::{Result, Type, Value, err};
use sqlparser::ast::{
    self, BinaryOperator, CastKind, DataType, DateTimeField, ExactNumberInfo, Expr, FunctionArg, FunctionArgExpr,
    FunctionArguments, Ident, TimezoneInfo, UnaryOperator,
};

use crate::errors::{refuse, unsupported};
use crate::names::{self, spelled};

/// The name that PostgreSQL gives an expression's column, if it gives one.
pub(crate) fn name_of(expr: &Expr) -> Option<String> {
    match expr {
        Expr::Identifier(name) => Some(spelled(name)),
        Expr::CompoundIdentifier(parts) => parts.last().map(spelled),
        Expr::Function(function) => function.name.0.last()?.as_ident().map(spelled),
        Expr::Nested(expr) | Expr::Cast { expr, .. } => name_of(expr),
        _ => None,
    }
}

pub(super) fn cast(expr: Expr, data_type: DataType) -> Expr {
    Expr::Cast { kind: CastKind::Cast, expr: expr.into(), data_type, format: None }
}

pub(super) fn number(value: u64) -> Expr {
    Expr::value(ast::Value::Number(value.to_string(), false))
}

pub(super) fn text(text: &str) -> Expr {
    Expr::value(ast::Value::SingleQuotedString(text.into()))
}

pub(super) fn binary(left: Expr, op: BinaryOperator, right: Expr) -> Expr {
    Expr::BinaryOp { left: left.into(), op, right: right.into() }
}

/// Joins conditions by AND or by OR.
pub(super) fn all(conditions: Vec<Expr>, op: BinaryOperator) -> Expr {
    if conditions.is_empty() {
        Expr::value(ast::Value::Boolean(op == BinaryOperator::And))
    } else {
        crate::syntax::balanced(conditions, &op)
    }
}

pub(super) fn call(name: &str, arguments: Vec<Expr>) -> Expr {
    let args = arguments.into_iter().map(|argument| FunctionArg::Unnamed(argument.into())).collect();
    Expr::Function(ast::Function {
        name: vec![Ident::new(name)].into(),
        uses_odbc_syntax: false,
        parameters: FunctionArguments::None,
        args: FunctionArguments::List(ast::FunctionArgumentList {
            duplicate_treatment: None,
            args,
            clauses: Vec::new(),
        }),
        within_group: Vec::new(),
        filter: None,
        null_treatment: None,
        over: None,
    })
}

pub(crate) fn arguments(function: &ast::Function) -> Vec<&Expr> {
    let FunctionArguments::List(list) = &function.args else { return Vec::new() };
    list.args
        .iter()
        .filter_map(|it| if let FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) = it { Some(expr) } else { None })
        .collect()
}

/// The values of an array that is written out.
fn elements(expr: &Expr) -> Option<Vec<Expr>> {
    match expr {
        Expr::Array(array) => Some(array.elem.clone()),
        Expr::Value(ast::ValueWithSpan { value: ast::Value::SingleQuotedString(written), .. }) => {
            let element = |it: Option<String>| it.map_or(Expr::value(ast::Value::Null), |it| text(&it));
            Some(crate::text_elements(written)?.into_iter().map(element).collect())
        }
        Expr::Cast { expr, data_type: DataType::Array(ast::ArrayElemTypeDef::SquareBracket(ty, _)), .. } => {
            Some(elements(expr)?.into_iter().map(|element| cast(element, (**ty).clone())).collect())
        }
        _ => None,
    }
}

/// The values of a row such as `(a, b)`.
fn row(expr: &Expr) -> Option<Vec<&Expr>> {
    match expr {
        Expr::Tuple(values) => Some(values.iter().collect()),
        Expr::Function(function) if name_of(expr).as_deref() == Some("row") => Some(arguments(function)),
        Expr::Nested(inner) => row(inner),
        _ => None,
    }
}

/// DataFusion would compare rows as values, in which NULL equals NULL.
fn compare_rows(left: &Expr, op: &BinaryOperator, right: &Expr) -> Result<Expr> {
    use BinaryOperator::*;
    // An order writes each value twice, so rows within rows would grow without bound.
    let is_flat =
        |value: &&Expr| row(value).is_none() && !matches!(value, Expr::Nested(_) | Expr::BinaryOp { op: And | Or, .. });
    let pairs: Vec<_> = match row(left).zip(row(right)) {
        Some((a, b))
            if a.len() == b.len() && a.len() <= es2_types::limits::EXPR_DEPTH && a.iter().chain(&b).all(is_flat) =>
        {
            a.into_iter().zip(b).collect()
        }
        _ => return Err(err!(InvalidInput, "a row can only be compared with another that has as many plain values")),
    };
    let compare = |(a, b): (&Expr, &Expr), op: &BinaryOperator| binary(a.clone(), op.clone(), b.clone());
    let strict = match op {
        Eq => return Ok(all(pairs.into_iter().map(|pair| compare(pair, op)).collect(), And)),
        NotEq => return Ok(all(pairs.into_iter().map(|pair| compare(pair, op)).collect(), Or)),
        Lt | LtEq => Lt,
        Gt | GtEq => Gt,
        _ => return Err(unsupported(format_args!("{op} of rows"))),
    };
    let later = |rest: Option<Expr>, pair| {
        Some(rest.map_or_else(
            || compare(pair, op),
            |rest| binary(compare(pair, &strict), Or, binary(compare(pair, &Eq), And, rest)),
        ))
    };
    Ok(pairs.into_iter().rev().fold(None, later).unwrap_or_else(|| all(Vec::new(), And)))
}

fn seconds(time: &Expr) -> Expr {
    let millionth = Expr::value(ast::Value::Number("0.000001".into(), false));
    binary(call("date_part", vec![text("microsecond"), time.clone()]), BinaryOperator::Multiply, millionth)
}

fn in_place_of_call(function: &ast::Function, name: &str, state: &SessionState) -> Result<Option<Expr>> {
    let FunctionArguments::List(list) = &function.args else {
        return Ok(matches!(name, "current_timestamp" | "localtimestamp").then(|| now(name)));
    };
    let is_of_rows = function.over.is_some()
        || function.filter.is_some()
        || function.null_treatment.is_some()
        || list.duplicate_treatment.is_some()
        || !list.clauses.is_empty();
    refuse([
        (
            is_of_rows && state.scalar_functions().contains_key(name),
            "DISTINCT, FILTER or OVER with a function of one row",
        ),
        (
            list.args.iter().any(|it| matches!(it, FunctionArg::Unnamed(FunctionArgExpr::QualifiedWildcard(_)))),
            "a table's * as an argument",
        ),
    ])?;
    let renamed =
        |name: &str| Expr::Function(ast::Function { name: vec![Ident::new(name)].into(), ..function.clone() });
    Ok(Some(match (name, &arguments(function)[..]) {
        ("now" | "current_timestamp" | "localtimestamp", []) => now(name),
        ("version", []) => text(concat!("es2 ", env!("CARGO_PKG_VERSION"))),
        ("current_schema", []) => text(names::SCHEMA),
        ("current_database", []) => text(names::CATALOG),
        ("gen_random_uuid", _) => renamed("uuid"),
        ("sign", _) => renamed("signum"),
        ("every", _) => renamed("bool_and"),
        ("mod", &[a, b]) if !is_of_rows => binary(a.clone(), BinaryOperator::Modulo, b.clone()),
        ("date_part", &[field, time])
            if field.to_string().trim_end_matches(['s', '\'']).eq_ignore_ascii_case("'second") =>
        {
            seconds(time)
        }
        ("to_char" | "to_date" | "to_timestamp", &[time, pattern]) => {
            let pattern = if let Expr::Value(it) = pattern { it.value.clone().into_string() } else { None };
            let codes =
                super::formats::translate(&pattern.ok_or_else(|| unsupported("a pattern that is not a constant"))?)?;
            // The hour would be dropped.
            refuse([(
                name != "to_char" && (codes.contains("%H") || codes.contains("%I")) && !codes.contains("%M"),
                "an hour without its minute",
            )])?;
            call(name, vec![time.clone(), text(&codes)])
        }
        _ => return Ok(None),
    }))
}

fn now(name: &str) -> Expr {
    cast(
        call("now", Vec::new()),
        DataType::Timestamp(None, if name == "localtimestamp" { TimezoneInfo::None } else { TimezoneInfo::Tz }),
    )
}

/// What DataFusion is to get in place of an expression.
pub(super) fn replacement(expr: &Expr, state: &SessionState) -> Result<Option<Expr>> {
    Ok(match expr {
        // It would read these as unsigned integers, or as decimals that es2 does not have.
        Expr::Value(ast::ValueWithSpan { value: ast::Value::Number(digits, _), .. }) => {
            match number_literal(&digits.replace('_', "")) {
                Value::BigInt(_) => None,
                Value::Decimal(it) if it.scale() > 0 && !digits.contains(['e', 'E']) => None,
                Value::Decimal(it) => {
                    let digits = it.units().unsigned_abs().checked_ilog10().unwrap_or(0) + 1;
                    let size =
                        ExactNumberInfo::PrecisionAndScale(digits.max(it.scale().into()).into(), it.scale().into());
                    Some(cast(text(&it.to_string()), DataType::Decimal(size)))
                }
                other => Some(cast(text(&assign(other, Type::Double)?.to_string()), DataType::DoublePrecision)),
            }
        }
        Expr::Function(function) => in_place_of_call(function, &name_of(expr).unwrap_or_default(), state)?,
        Expr::Extract { field: DateTimeField::Second | DateTimeField::Seconds, expr, .. } => Some(seconds(expr)),
        Expr::BinaryOp { left, op, right } if row(left).or(row(right)).is_some() => {
            Some(compare_rows(left, op, right)?)
        }
        Expr::InList { expr, list, negated } if row(expr).is_some() => {
            let equal = list.iter().map(|item| compare_rows(expr, &BinaryOperator::Eq, item)).collect::<Result<_>>()?;
            let any = all(equal, BinaryOperator::Or);
            Some(if *negated { Expr::UnaryOp { op: UnaryOperator::Not, expr: any.into() } } else { any })
        }
        Expr::IsNull(inner)
        | Expr::IsNotNull(inner)
        | Expr::Between { expr: inner, .. }
        | Expr::Case { operand: Some(inner), .. }
            if row(inner).is_some() =>
        {
            return Err(unsupported(expr));
        }
        Expr::Collate { .. }
        | Expr::Cast { kind: CastKind::TryCast | CastKind::SafeCast, .. }
        | Expr::Cast { data_type: DataType::Timestamp(Some(..6), _) | DataType::Datetime(Some(..6)), .. } => {
            return Err(unsupported(expr));
        }
        Expr::AnyOp { left, compare_op: BinaryOperator::Eq, right, .. }
        | Expr::AllOp { left, compare_op: BinaryOperator::NotEq, right }
            if let Some(list) = elements(right) =>
        {
            let negated = matches!(expr, Expr::AllOp { .. });
            Some(match list.is_empty() {
                true => Expr::value(ast::Value::Boolean(negated)),
                false => Expr::InList { expr: left.clone(), list, negated },
            })
        }
        Expr::Cast { expr: inner, data_type, format: None, .. } => {
            match (&**inner, crate::schema::column_type(data_type)) {
                (Expr::Value(value), Ok(ty))
                    if ty.ty == Type::Binary
                        && let Some(text) = value.value.clone().into_string() =>
                {
                    Some(Expr::value(ast::Value::HexStringLiteral(assign(text.into(), Type::Binary)?.to_string())))
                }
                (_, Ok(ty)) => {
                    // A parameter takes its type from a cast only if it stands right inside.
                    let is_iso = matches!(data_type, DataType::Varchar(_)) && !matches!(**inner, Expr::Value(_));
                    let iso = is_iso
                        .then(|| cast(call(crate::functions::ISO_8601, vec![(**inner).clone()]), data_type.clone()));
                    let cut = ty.length.map(|length| Expr::Substring {
                        expr: iso.clone().unwrap_or_else(|| expr.clone()).into(),
                        substring_from: Some(number(1).into()),
                        substring_for: Some(number(length).into()),
                        special: false,
                        shorthand: false,
                    });
                    cut.or(iso)
                }
                _ => None,
            }
        }
        _ => None,
    })
}
