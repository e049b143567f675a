//! SQL text to an [`Expr`]. Whatever has no exact counterpart here is refused.

use std::str::FromStr;

use sqlparser::ast::{self, BinaryOperator, FunctionArg, FunctionArgExpr, FunctionArguments, UnaryOperator};
use sqlparser::dialect::PostgreSqlDialect;
use sqlparser::keywords::Keyword;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{Token, Tokenizer};

use super::{Expr, Node, Op, col, lit};
use crate::coerce::{coerce, number_literal};
use crate::{Error, Result, Type, Value, err, excerpt, limits};

impl FromStr for Expr {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        from_sql(&parse_whole(text, "condition", |parser| parser.parse_expr())?, &|_| None)
    }
}

/// Parses all of a text as a `what`, within the limits of a condition.
pub fn parse_whole<T>(text: &str, what: &str, parse: fn(&mut Parser<'_>) -> Result<T, ParserError>) -> Result<T> {
    if text.len() > limits::CONDITION_BYTES {
        return Err(err!(InvalidInput, "a {what} may take {} bytes at most", limits::CONDITION_BYTES));
    }
    let malformed = |error: ParserError| match error {
        ParserError::RecursionLimitExceeded => {
            err!(InvalidInput, "a {what} may nest {} levels deep at most", limits::EXPR_DEPTH)
        }
        ParserError::TokenizerError(cause) | ParserError::ParserError(cause) => {
            let cause: String = cause.chars().filter(|c| !c.is_control()).take(200).collect();
            err!(InvalidInput, "cannot read the {what} {}: {cause}", excerpt(text))
        }
    };
    let dialect = PostgreSqlDialect {};
    let tokens = Tokenizer::new(&dialect, text).tokenize_with_location().map_err(|error| malformed(error.into()))?;
    // The parser makes a chain of operators into a tree as deep as it is long, which is dropped by recursion.
    if tokens.iter().filter(|token| is_operator(&token.token)).count() > limits::CONDITION_OPERATORS {
        let most = limits::CONDITION_OPERATORS;
        return Err(err!(InvalidInput, "a {what} may have {most} operators at most; use IN for long lists"));
    }
    let mut parser = Parser::new(&dialect).with_recursion_limit(limits::EXPR_DEPTH).with_tokens_with_locations(tokens);
    let tree = parse(&mut parser).map_err(malformed)?;
    parser.expect_token(&Token::EOF).map(|_| tree).map_err(malformed)
}

/// Gives the meaning of the nodes that only its caller knows, such as parameters; `None` for the others.
pub type Leaves<'a> = &'a dyn Fn(&ast::Expr) -> Option<Result<Expr>>;

/// Translates what the parser gave.
pub fn from_sql(tree: &ast::Expr, leaves: Leaves<'_>) -> Result<Expr> {
    translate(tree, 0, leaves)
}

/// The value of a constant, if the tree is just one.
pub fn sql_constant(tree: &ast::Expr) -> Option<Value> {
    use ast::Expr as Sql;
    let is_candidate = matches!(tree, Sql::Value(_) | Sql::TypedString(_) | Sql::Cast { .. } | Sql::UnaryOp { .. });
    match is_candidate.then(|| from_sql(tree, &|_| None))?.ok()?.node {
        Node::Literal(value) => Some(value),
        _ => None,
    }
}

fn is_operator(token: &Token) -> bool {
    match token {
        Token::Word(word) => word.keyword != Keyword::NoKeyword,
        Token::Whitespace(_) | Token::Comma | Token::Number(..) | Token::SingleQuotedString(_) => false,
        Token::LParen | Token::RParen => false,
        _ => true,
    }
}

pub(super) fn too_deep() -> Error {
    err!(InvalidInput, "a condition may nest {} levels deep at most", limits::EXPR_DEPTH)
}

fn unsupported(tree: &ast::Expr) -> Error {
    err!(InvalidInput, "{} is not supported in a condition", excerpt(&tree.to_string()))
}

fn translate(tree: &ast::Expr, depth: usize, leaves: Leaves<'_>) -> Result<Expr> {
    use ast::Expr as Sql;
    if depth > limits::EXPR_DEPTH {
        return Err(too_deep());
    }
    if let Some(leaf) = leaves(tree) {
        return leaf;
    }
    let inner = |tree: &Sql| translate(tree, depth + 1, leaves);
    let negate_if = |negated: bool, expr: Expr| if negated { !expr } else { expr };
    let is =
        |tree: &Sql, truth: bool| Ok::<_, Error>(Expr::call(Op::Coalesce, vec![inner(tree)?.eq(truth), lit(false)]));
    let same = |a: Expr, b: Expr| Expr::call(Op::Coalesce, vec![a.clone().eq(b.clone()), a.is_null().and(b.is_null())]);
    let expr = match tree {
        Sql::Identifier(name) => {
            Expr { node: Node::Column { name: name.value.clone(), quoted: name.quote_style.is_some() }, depth: 0 }
        }
        Sql::Value(value) => lit(literal(&value.value).ok_or_else(|| unsupported(tree))??),
        Sql::TypedString(typed) => {
            constant(&typed.value.value, &typed.data_type).ok_or_else(|| unsupported(tree))??
        }
        Sql::Cast { kind: ast::CastKind::Cast | ast::CastKind::DoubleColon, expr, data_type, format: None } => {
            let Sql::Value(value) = &**expr else { return Err(unsupported(tree)) };
            constant(&value.value, data_type).ok_or_else(|| unsupported(tree))??
        }
        Sql::Nested(tree) => inner(tree)?,
        Sql::UnaryOp { op: UnaryOperator::Not, expr } => !inner(expr)?,
        Sql::UnaryOp { op: UnaryOperator::Plus, expr } => inner(expr)? * 1,
        Sql::UnaryOp { op: UnaryOperator::Minus, expr } => match &**expr {
            Sql::Value(ast::ValueWithSpan { value: ast::Value::Number(digits, _), .. }) => {
                lit(number_literal(&format!("-{digits}")))
            }
            _ => inner(expr)? * -1,
        },
        Sql::BinaryOp { op: op @ (BinaryOperator::And | BinaryOperator::Or), .. } => {
            let (mut rest, mut operands) = (tree, Vec::new());
            while let Sql::BinaryOp { left, op: next, right } = rest
                && next == op
            {
                operands.push(inner(right)?);
                rest = left;
            }
            operands.push(inner(rest)?);
            operands.reverse();
            Expr::call(if *op == BinaryOperator::And { Op::And } else { Op::Or }, operands)
        }
        Sql::BinaryOp { left, op, right } => {
            binary(inner(left)?, op, inner(right)?).ok_or_else(|| unsupported(tree))?
        }
        Sql::IsNull(tree) | Sql::IsUnknown(tree) => inner(tree)?.is_null(),
        Sql::IsNotNull(tree) | Sql::IsNotUnknown(tree) => inner(tree)?.is_not_null(),
        Sql::IsTrue(tree) => is(tree, true)?,
        Sql::IsNotTrue(tree) => !is(tree, true)?,
        Sql::IsFalse(tree) => is(tree, false)?,
        Sql::IsNotFalse(tree) => !is(tree, false)?,
        Sql::IsNotDistinctFrom(a, b) => same(repeatable(inner(a)?)?, repeatable(inner(b)?)?),
        Sql::IsDistinctFrom(a, b) => !same(repeatable(inner(a)?)?, repeatable(inner(b)?)?),
        Sql::InList { expr, list, negated } => {
            negate_if(*negated, inner(expr)?.is_in(list.iter().map(inner).collect::<Result<Vec<_>>>()?))
        }
        Sql::Between { expr, negated, low, high } => {
            negate_if(*negated, repeatable(inner(expr)?)?.between(inner(low)?, inner(high)?))
        }
        Sql::Like { negated, any: false, expr, pattern, escape_char: None } => {
            negate_if(*negated, inner(expr)?.like(inner(pattern)?))
        }
        Sql::ILike { negated, any: false, expr, pattern, escape_char: None } => {
            negate_if(*negated, Expr::call(Op::ILike, vec![inner(expr)?, inner(pattern)?]))
        }
        // Words such as `user` are functions in PostgreSQL, and none of them here.
        Sql::Function(function) if function.args == FunctionArguments::None => col(function.name.to_string()),
        Sql::Function(function) => {
            let (op, arguments) = call(function).ok_or_else(|| unsupported(tree))?;
            Expr::call(op, arguments.into_iter().map(inner).collect::<Result<_>>()?)
        }
        _ => return Err(unsupported(tree)),
    };
    if matches!(expr.node, Node::TooDeep) { Err(too_deep()) } else { Ok(expr) }
}

/// An operand that is about to be written out twice. Conditions are refused there: nested, they would double the
/// tree at each level.
fn repeatable(operand: Expr) -> Result<Expr> {
    fn has_condition(expr: &Expr) -> bool {
        matches!(&expr.node, Node::Call(op, operands) if *op == Op::And || operands.iter().any(has_condition))
    }
    if has_condition(&operand) {
        return Err(err!(InvalidInput, "BETWEEN and IS DISTINCT FROM compare values, not other conditions"));
    }
    Ok(operand)
}

fn binary(left: Expr, op: &BinaryOperator, right: Expr) -> Option<Expr> {
    Some(match op {
        BinaryOperator::Eq => left.eq(right),
        BinaryOperator::NotEq => left.ne(right),
        BinaryOperator::Lt => left.lt(right),
        BinaryOperator::LtEq => left.le(right),
        BinaryOperator::Gt => left.gt(right),
        BinaryOperator::GtEq => left.ge(right),
        BinaryOperator::Plus => left + right,
        BinaryOperator::Minus => left - right,
        BinaryOperator::Multiply => left * right,
        BinaryOperator::Divide => left / right,
        BinaryOperator::Modulo => left % right,
        _ => return None,
    })
}

fn call(function: &ast::Function) -> Option<(Op, Vec<&ast::Expr>)> {
    let FunctionArguments::List(list) = &function.args else { return None };
    let is_plain = function.over.is_none()
        && function.filter.is_none()
        && function.null_treatment.is_none()
        && function.within_group.is_empty()
        && list.clauses.is_empty()
        && list.duplicate_treatment.is_none();
    let op = match (function.name.to_string().to_lowercase().as_str(), list.args.len()) {
        ("lower", 1) => Op::Lower,
        ("upper", 1) => Op::Upper,
        ("length" | "char_length", 1) => Op::Length,
        ("abs", 1) => Op::Abs,
        ("coalesce", 1..) => Op::Coalesce,
        _ => return None,
    };
    let arguments = list.args.iter().map(|argument| match argument {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(tree)) if is_plain => Some(tree),
        _ => None,
    });
    Some((op, arguments.collect::<Option<_>>()?))
}

fn literal(value: &ast::Value) -> Option<Result<Value>> {
    Some(match value {
        ast::Value::Null => Ok(Value::Null),
        ast::Value::Boolean(truth) => Ok((*truth).into()),
        ast::Value::Number(digits, false) => Ok(number_literal(digits)),
        ast::Value::SingleQuotedString(text) | ast::Value::EscapedStringLiteral(text) => Ok(text.into()),
        ast::Value::HexStringLiteral(digits) => coerce(digits.into(), Type::Binary),
        _ => return None,
    })
}

fn constant(value: &ast::Value, ty: &ast::DataType) -> Option<Result<Expr>> {
    use ast::TimezoneInfo::{Tz, WithTimeZone};
    let ty = match ty {
        ast::DataType::Date => Type::Date,
        ast::DataType::Timestamp(None, Tz | WithTimeZone) => Type::TimestampTz,
        ast::DataType::Timestamp(None, _) => Type::Timestamp,
        _ => return None,
    };
    Some(literal(value)?.and_then(|value| coerce(value, ty)).map(lit))
}
