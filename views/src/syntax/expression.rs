//! An expression to its tree. The tree keeps the form that it was written in, by which a query is later matched.

use std::cell::Cell;

use arrow::compute::kernels::cast_utils::{IntervalParseConfig, IntervalUnit, parse_interval_month_day_nano_config};
use es2_catalog::Tree;
use es2_types::number::MAX_DIGITS;
use es2_types::{Error, Result, Type, err, excerpt, limits};
use sqlparser::ast::{
    BinaryOperator, CastKind, CeilFloorKind, DataType, DateTimeField, DuplicateTreatment, ExactNumberInfo, Expr,
    Function, FunctionArg, FunctionArgExpr, FunctionArguments, Interval, TimezoneInfo, UnaryOperator, Value,
};

use super::scope::{Scope, position, spelled};
use super::{AGGREGATES, INTERVAL, call, every_row, refuse, refused};
use crate::formula::FUNCTIONS;

pub(super) struct Reader<'a> {
    pub scope: &'a Scope,
    /// The select list, if a name that is no column may mean one of its items.
    pub items: &'a [(String, Tree)],
    /// How many terms the definition has so far.
    pub terms: &'a Cell<usize>,
}

fn unsupported(expr: &Expr) -> Error {
    use Expr::*;
    match expr {
        Subquery(_) | Exists { .. } | InSubquery { .. } => refused("a subquery"),
        Rollup(_) | Cube(_) | GroupingSets(_) => refused("ROLLUP, CUBE or GROUPING SETS"),
        Value(value) if matches!(value.value, self::Value::Placeholder(_)) => refused("a parameter"),
        _ => refused(excerpt(&expr.to_string())),
    }
}

fn text(text: impl ToString) -> Tree {
    Tree::Text { text: text.to_string() }
}

fn literal(value: &Value) -> Option<Tree> {
    Some(match value {
        Value::Null | Value::Boolean(_) => call(&value.to_string().to_lowercase(), []),
        Value::Number(digits, false) => Tree::Number { number: digits.replace('_', "") },
        Value::SingleQuotedString(own) | Value::EscapedStringLiteral(own) => text(own),
        Value::DollarQuotedString(own) => text(&own.value),
        _ => return None,
    })
}

/// As its months, its days and its microseconds.
fn interval(interval: &Interval) -> Option<Tree> {
    let Interval {
        value,
        leading_field,
        leading_precision: None,
        last_field: None,
        fractional_seconds_precision: None,
    } = interval
    else {
        return None;
    };
    let Expr::Value(value) = &**value else { return None };
    let (Tree::Text { text: amount } | Tree::Number { number: amount }) = literal(&value.value)? else { return None };
    let text = leading_field.iter().fold(amount, |amount, unit| format!("{amount} {unit}"));
    let span = parse_interval_month_day_nano_config(&text, IntervalParseConfig::new(IntervalUnit::Second)).ok()?;
    let parts = [span.months.into(), span.days.into(), span.nanoseconds / 1000];
    (span.nanoseconds % 1000 == 0).then(|| call(INTERVAL, parts.map(|part| Tree::Number { number: part.to_string() })))
}

fn cast(operand: Tree, to: &DataType) -> Result<Tree> {
    use DataType::*;
    let decimal = |precision: u64, scale: i64| {
        let (precision, scale) = (u8::try_from(precision).ok()?, u8::try_from(scale).ok()?);
        ((1..=MAX_DIGITS).contains(&precision) && scale <= precision).then_some(Type::Decimal { precision, scale })
    };
    let ty = match to {
        Bool | Boolean => Some(Type::Boolean),
        SmallInt(_) | Int2(_) => Some(Type::SmallInt),
        Int(_) | Integer(_) | Int4(_) => Some(Type::Integer),
        BigInt(_) | Int8(_) => Some(Type::BigInt),
        Real | Float4 => Some(Type::Real),
        Float(ExactNumberInfo::None) | Float8 | Double(_) | DoublePrecision => Some(Type::Double),
        Numeric(size) | Decimal(size) | Dec(size) => match *size {
            ExactNumberInfo::None => decimal(MAX_DIGITS.into(), 9),
            ExactNumberInfo::Precision(precision) => decimal(precision, 0),
            ExactNumberInfo::PrecisionAndScale(precision, scale) => decimal(precision, scale),
        },
        Text | Varchar(None) => Some(Type::Text),
        Date => Some(Type::Date),
        Timestamp(None, TimezoneInfo::Tz | TimezoneInfo::WithTimeZone) => Some(Type::TimestampTz),
        Timestamp(None, _) => Some(Type::Timestamp),
        _ => None,
    };
    let ty = ty.ok_or_else(|| refused(format_args!("a cast to {}", excerpt(&to.to_string()))))?;
    Ok(call("cast", [operand, text(ty)]))
}

impl Reader<'_> {
    pub fn read(&self, expr: &Expr) -> Result<Tree> {
        self.at_depth(expr, 1)
    }

    fn count(&self, terms: usize) -> Result<()> {
        if self.terms.replace(self.terms.get() + terms) + terms > limits::VIEW_TERMS {
            return Err(err!(InvalidInput, "a view's definition may have {} terms at most", limits::VIEW_TERMS));
        }
        Ok(())
    }

    fn at_depth(&self, expr: &Expr, depth: usize) -> Result<Tree> {
        use BinaryOperator::*;
        if depth > limits::VIEW_DEPTH {
            return Err(too_deep());
        }
        self.count(1)?;
        let of = |name: &str, operands: &[&Expr]| {
            Ok(call(name, operands.iter().map(|it| self.at_depth(it, depth + 1)).collect::<Result<Vec<_>>>()?))
        };
        let unless = |negated: &bool, name: &str| format!("{}{name}", if *negated { "not " } else { "" });
        match expr {
            Expr::Identifier(name) => self.scope.column(std::slice::from_ref(name)).or_else(|error| {
                let at = position(name, self.items.iter().map(|(name, _)| &**name)).ok_or(error)?;
                let (item, mut terms) = (&self.items[at].1, 0);
                item.visit(&mut |_| terms += 1);
                self.count(terms)?;
                if depth + depth_of(item) > limits::VIEW_DEPTH { Err(too_deep()) } else { Ok(item.clone()) }
            }),
            Expr::CompoundIdentifier(parts) => self.scope.column(parts),
            Expr::Value(value) => literal(&value.value).ok_or_else(|| unsupported(expr)),
            Expr::Interval(span) => interval(span).ok_or_else(|| unsupported(expr)),
            Expr::TypedString(typed) => {
                cast(literal(&typed.value.value).ok_or_else(|| unsupported(expr))?, &typed.data_type)
            }
            Expr::Cast { kind: CastKind::Cast | CastKind::DoubleColon, expr, data_type, format: None } => {
                cast(self.at_depth(expr, depth + 1)?, data_type)
            }
            Expr::Nested(inner) | Expr::UnaryOp { op: UnaryOperator::Plus, expr: inner } => {
                self.at_depth(inner, depth + 1)
            }
            Expr::UnaryOp { op: UnaryOperator::Not, expr } => of("not", &[expr]),
            Expr::UnaryOp { op: UnaryOperator::Minus, expr } => match (&**expr, self.at_depth(expr, depth + 1)?) {
                (Expr::Value(_), Tree::Number { number }) => Ok(Tree::Number { number: format!("-{number}") }),
                (_, operand) => Ok(call("negate", [operand])),
            },
            Expr::BinaryOp { op: op @ (And | Or), .. } => of(&op.to_string().to_lowercase(), &chain(expr, op)),
            Expr::BinaryOp {
                left,
                op: op @ (Plus | Minus | Multiply | Divide | Modulo | StringConcat | Eq | NotEq | Lt | LtEq | Gt | GtEq),
                right,
            } => of(&op.to_string(), &[left, right]),
            Expr::IsNull(inner) => of("is null", &[inner]),
            Expr::IsNotNull(inner) => of("is not null", &[inner]),
            Expr::IsTrue(inner) => of("is true", &[inner]),
            Expr::IsNotTrue(inner) => of("is not true", &[inner]),
            Expr::IsFalse(inner) => of("is false", &[inner]),
            Expr::IsNotFalse(inner) => of("is not false", &[inner]),
            Expr::IsDistinctFrom(left, right) => of("is distinct from", &[left, right]),
            Expr::IsNotDistinctFrom(left, right) => of("is not distinct from", &[left, right]),
            Expr::InList { expr, list, negated } => {
                of(&unless(negated, "in"), &[&**expr].into_iter().chain(list).collect::<Vec<_>>())
            }
            Expr::Between { expr, negated, low, high } => of(&unless(negated, "between"), &[expr, low, high]),
            Expr::Like { negated, any: false, expr, pattern, escape_char: None } => {
                of(&unless(negated, "like"), &[expr, pattern])
            }
            Expr::ILike { negated, any: false, expr, pattern, escape_char: None } => {
                of(&unless(negated, "ilike"), &[expr, pattern])
            }
            Expr::Case { operand, conditions, else_result, .. } => {
                let arms = conditions.iter().flat_map(|arm| [&arm.condition, &arm.result]);
                let operands: Vec<_> =
                    operand.as_deref().into_iter().chain(arms).chain(else_result.as_deref()).collect();
                of(if operand.is_some() { "case of" } else { "case" }, &operands)
            }
            Expr::Extract { field, expr, .. } => {
                Ok(call("extract", [text(field.to_string().to_lowercase()), self.at_depth(expr, depth + 1)?]))
            }
            Expr::Floor { expr, field: CeilFloorKind::DateTimeField(DateTimeField::NoDateTime) } => {
                of("floor", &[expr])
            }
            Expr::Ceil { expr, field: CeilFloorKind::DateTimeField(DateTimeField::NoDateTime) } => of("ceil", &[expr]),
            Expr::Substring { expr, substring_from: Some(from), substring_for, .. } => {
                of("substr", &[&**expr, from].into_iter().chain(substring_for.as_deref()).collect::<Vec<_>>())
            }
            Expr::Trim { expr, trim_where: None, trim_what: None, trim_characters: None } => of("trim", &[expr]),
            Expr::Function(function) => self.function(function, depth),
            _ => Err(unsupported(expr)),
        }
    }

    fn function(&self, function: &Function, depth: usize) -> Result<Tree> {
        let name = match &function.name.0[..] {
            [own] => own.as_ident().map(spelled).unwrap_or_default(),
            _ => function.name.to_string(),
        };
        refuse([(function.over.is_some(), "a window function (OVER)")])?;
        let is_aggregate = AGGREGATES.contains(&&*name);
        let list = match &function.args {
            // Words such as `user` are functions in PostgreSQL, and may be columns here.
            FunctionArguments::None if let Ok(column) = self.scope.column(&[name.as_str().into()]) => {
                return Ok(column);
            }
            FunctionArguments::List(list) if is_aggregate || FUNCTIONS.contains(&&*name) => list,
            _ => return Err(refused(format_args!("the function {}", excerpt(&name)))),
        };
        let has_clause = !list.clauses.is_empty() || !function.within_group.is_empty();
        refuse([
            (list.duplicate_treatment == Some(DuplicateTreatment::Distinct), "DISTINCT in an aggregate"),
            (has_clause || function.null_treatment.is_some(), "ORDER BY or another clause in a function"),
            (function.filter.is_some() && !is_aggregate, "FILTER with a function of one row"),
        ])?;
        if is_aggregate && list.args.len() != 1 {
            return Err(err!(InvalidInput, "{} takes one argument", excerpt(&name)));
        }
        let mut operands = Vec::new();
        for argument in &list.args {
            match argument {
                FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) => operands.push(self.at_depth(expr, depth + 1)?),
                FunctionArg::Unnamed(FunctionArgExpr::Wildcard) if name == "count" => operands.extend(every_row()),
                other => return Err(refused(format_args!("the argument {}", excerpt(&other.to_string())))),
            }
        }
        operands.extend(function.filter.as_ref().map(|filter| self.at_depth(filter, depth + 1)).transpose()?);
        Ok(call(&name, operands))
    }
}

fn too_deep() -> Error {
    err!(InvalidInput, "an expression in a view may nest {} levels deep at most", limits::VIEW_DEPTH)
}

fn depth_of(tree: &Tree) -> usize {
    1 + super::as_call(tree).and_then(|(_, operands)| operands.iter().map(depth_of).max()).unwrap_or(0)
}

/// The operands of a chain of one operator, however long it is.
fn chain<'a>(expr: &'a Expr, operator: &BinaryOperator) -> Vec<&'a Expr> {
    let (mut left_to_do, mut operands) = (vec![expr], Vec::new());
    while let Some(next) = left_to_do.pop() {
        match next {
            Expr::BinaryOp { left, op, right } if op == operator => left_to_do.extend([&**right, left]),
            operand => operands.push(operand),
        }
    }
    operands
}
