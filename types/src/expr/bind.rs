//! Resolves names and settles types. A constant takes the type of what it meets when it fits exactly; otherwise
//! both sides widen, so that no comparison of exact numbers ever rounds.

use std::cmp::Ordering;

use arrow::array::new_empty_array;
use arrow::datatypes::DataType;

use super::bound::{Bound, Conversion, Formula, LazyArray, Predicate};
use super::{Arithmetic, Comparison, Expr, Node, Op, eval, parse};
use crate::cell::Cell;
use crate::coerce::{coerce, convert, is_float, is_integer, is_number, shown};
use crate::column::arrow_type;
use crate::number::MAX_DIGITS;
use crate::{Column, Result, Type, Value, err, names};

impl Predicate {
    /// Binds `expr` to a table's columns.
    pub fn bind(expr: &Expr, table: &[Column]) -> Result<Self> {
        let mut binder = Binder { table, columns: Vec::new() };
        let root = binder.bind(expr)?.condition()?;
        Ok(Self { root, columns: binder.columns, source: Some(expr.clone().into()) })
    }
}

impl Formula {
    /// Binds `expr` to a table's columns, for a column of type `target`.
    pub fn bind(expr: &Expr, table: &[Column], target: Type, conversion: Conversion) -> Result<Self> {
        let mut binder = Binder { table, columns: Vec::new() };
        let (root, ty) = match binder.bind(expr)? {
            Operand::Constant(value) => (Operand::Constant(conversion(value, target)?).cast(target)?, target),
            Operand::Typed(root, ty) if wider(ty, target).is_some() => (root, ty),
            other => return Err(err!(InvalidInput, "{} does not fit {target}", other.describe())),
        };
        Ok(Self { root, columns: binder.columns, ty, target, conversion })
    }
}

struct Binder<'a> {
    table: &'a [Column],
    columns: Vec<usize>,
}

#[derive(Clone)]
enum Operand {
    Constant(Value),
    Typed(Bound, Type),
}

impl Binder<'_> {
    fn bind(&mut self, expr: &Expr) -> Result<Operand> {
        match &expr.node {
            Node::TooDeep => Err(parse::too_deep()),
            Node::Literal(value) => Ok(Operand::Constant(value.clone())),
            Node::Column { name, quoted } => self.column(name, *quoted),
            Node::Call(op, operands) => {
                call(*op, operands.iter().map(|operand| self.bind(operand)).collect::<Result<_>>()?)
            }
        }
    }

    fn column(&mut self, name: &str, quoted: bool) -> Result<Operand> {
        let known = self.table.iter().map(Column::name);
        let index = names::find("column", name, known.clone()).map_err(|error| match quoted {
            true => err!(NotFound, "{error} (text goes in single quotes)"),
            false => error,
        })?;
        if quoted && self.table[index].name() != name {
            return Err(names::unknown("column", name, known));
        }
        let slot = self.columns.iter().position(|&used| used == index).unwrap_or_else(|| {
            self.columns.push(index);
            self.columns.len() - 1
        });
        Ok(Operand::Typed(Bound::Column(slot), self.table[index].data_type()))
    }
}

fn call(op: Op, operands: Vec<Operand>) -> Result<Operand> {
    let mut operands = operands.into_iter();
    let mut next = || operands.next().ok_or_else(|| err!(InvalidInput, "an operand is missing"));
    let (bound, ty) = match op {
        Op::Compare(comparison) => (compare(comparison, next()?, next()?)?, Type::Boolean),
        Op::Arithmetic(arithmetic) => calculate(arithmetic, next()?, next()?)?,
        Op::And => (Bound::And(operands.map(Operand::condition).collect::<Result<_>>()?), Type::Boolean),
        Op::Or => (Bound::Or(operands.map(Operand::condition).collect::<Result<_>>()?), Type::Boolean),
        Op::Not => (Bound::Not(next()?.condition()?.into()), Type::Boolean),
        Op::IsNull => (Bound::IsNull(next()?.typed()?.0.into()), Type::Boolean),
        Op::In => (is_in(next()?, operands)?, Type::Boolean),
        Op::Like | Op::ILike => {
            let (text, pattern) = (next()?.text()?, next()?.text()?);
            (Bound::Like { text, pattern, ignore_case: op == Op::ILike }, Type::Boolean)
        }
        Op::Lower => (Bound::Lower(next()?.text()?), Type::Text),
        Op::Upper => (Bound::Upper(next()?.text()?), Type::Text),
        Op::Length => (Bound::Length(next()?.text()?), Type::BigInt),
        Op::Abs => {
            let (bound, ty) = calculate(Arithmetic::Multiply, next()?, Operand::Constant(1.into()))?;
            (Bound::Abs(bound.into()), ty)
        }
        Op::Coalesce => coalesce(operands.collect())?,
    };
    Ok(Operand::Typed(bound, ty))
}

impl Operand {
    /// The operand with the type that it has by itself.
    fn typed(self) -> Result<(Bound, Type)> {
        let ty = self.ty();
        Ok((self.cast(ty)?, ty))
    }

    fn ty(&self) -> Type {
        match self {
            Self::Typed(_, ty) => *ty,
            Self::Constant(value) => match value {
                Value::Boolean(_) => Type::Boolean,
                Value::Null | Value::SmallInt(_) | Value::Integer(_) | Value::BigInt(_) => Type::BigInt,
                Value::Real(_) | Value::Double(_) => Type::Double,
                Value::Decimal(decimal) => Type::Decimal { precision: MAX_DIGITS, scale: decimal.scale },
                Value::Text(_) => Type::Text,
                Value::Binary(_) => Type::Binary,
                Value::Date(_) => Type::Date,
                Value::Timestamp(_) => Type::Timestamp,
                Value::TimestampTz(_) => Type::TimestampTz,
            },
        }
    }

    fn cast(self, to: Type) -> Result<Bound> {
        match self {
            Self::Typed(bound, ty) if ty == to => Ok(bound),
            Self::Typed(bound, _) => Ok(Bound::Cast(bound.into(), arrow_type(to))),
            Self::Constant(value) => Ok(Bound::Literal(coerce(value, to)?, LazyArray(to, Default::default()))),
        }
    }

    fn exactly(self, ty: Type, what: &str) -> Result<Bound> {
        if self.ty() == ty || matches!(self, Self::Constant(Value::Null)) {
            return self.cast(ty);
        }
        Err(err!(InvalidInput, "expected {what}, found {}", self.describe()))
    }

    fn condition(self) -> Result<Bound> {
        self.exactly(Type::Boolean, "a condition such as a = 1")
    }

    fn text(self) -> Result<Box<Bound>> {
        self.exactly(Type::Text, "text").map(Box::new)
    }

    fn describe(&self) -> String {
        match self {
            Self::Constant(value) => shown(value),
            Self::Typed(_, ty) => format!("a value of type {ty}"),
        }
    }

    /// Reads quoted text as the kind of value that `other` is, as SQL does with `day < '2024-05-31'`.
    fn read_like(self, other: Type) -> Result<Self> {
        let Self::Constant(value @ Value::Text(text)) = &self else { return Ok(self) };
        let read = convert(value, other).or_else(|| match other {
            Type::Date => convert(value, Type::Timestamp),
            _ if is_number(other) => text.parse().ok().map(Value::Decimal),
            _ => None,
        });
        read.map_or_else(|| coerce(value.clone(), other), Ok).map(Self::Constant)
    }

    fn fits(&self, ty: Type) -> bool {
        match self {
            Self::Constant(value) => convert(value, ty).is_some(),
            Self::Typed(_, own) => *own == ty,
        }
    }
}

fn scale_of(ty: Type) -> u8 {
    if let Type::Decimal { scale, .. } = ty { scale } else { 0 }
}

/// The type that holds the values of both.
fn wider(a: Type, b: Type) -> Option<Type> {
    let is_time = |ty: Type| matches!(ty, Type::Date | Type::Timestamp | Type::TimestampTz);
    Some(match (a, b) {
        _ if a == b => a,
        _ if is_integer(a) && is_integer(b) => Type::BigInt,
        _ if is_number(a) && is_number(b) && (is_float(a) || is_float(b)) => Type::Double,
        _ if is_number(a) && is_number(b) => {
            Type::Decimal { precision: MAX_DIGITS, scale: scale_of(a).max(scale_of(b)) }
        }
        (Type::TimestampTz, other) | (other, Type::TimestampTz) if is_time(other) => Type::TimestampTz,
        _ if is_time(a) && is_time(b) => Type::Timestamp,
        _ => return None,
    })
}

fn compare(comparison: Comparison, left: Operand, right: Operand) -> Result<Bound> {
    let is_untyped = |operand: &Operand| matches!(operand, Operand::Constant(Value::Null | Value::Text(_)));
    if matches!(left, Operand::Constant(_))
        && (matches!(right, Operand::Typed(..)) || is_untyped(&left) && !is_untyped(&right))
    {
        return compare(comparison.mirrored(), right, left);
    }
    let ty = if is_untyped(&left) { Type::Text } else { left.ty() };
    let right = right.read_like(ty)?;
    let (left, right) = match wider(ty, right.ty()) {
        _ if right.fits(ty) => (left.cast(ty)?, right.cast(ty)?),
        Some(Type::Decimal { scale, .. }) => {
            // Two decimals of 38 digits at different scales need up to 76.
            let widen = |operand: Operand| {
                operand.typed().map(|(bound, _)| Bound::Cast(bound.into(), DataType::Decimal256(76, scale as i8)))
            };
            (widen(left)?, widen(right)?)
        }
        Some(ty) => (left.cast(ty)?, right.cast(ty)?),
        None => {
            let hint = if is_number(ty) { "" } else { "; constants of that type go in single quotes" };
            return Err(err!(InvalidInput, "cannot compare {} with {}{hint}", left.describe(), right.describe()));
        }
    };
    Ok(Bound::Compare(comparison, left.into(), right.into()))
}

fn is_in(needle: Operand, list: impl Iterator<Item = Operand>) -> Result<Bound> {
    let (mut values, mut alternatives) = (Vec::new(), Vec::new());
    let is_simple = matches!(needle, Operand::Constant(_) | Operand::Typed(Bound::Column(_), _));
    for item in list {
        match &item {
            Operand::Constant(value)
                if matches!(needle, Operand::Typed(..)) && !value.is_null() && item.fits(needle.ty()) =>
            {
                values.extend(convert(value, needle.ty()));
            }
            // Each alternative repeats the needle, which nested would grow without bound.
            _ if !is_simple && needle.ty() == Type::Boolean => {
                return Err(err!(InvalidInput, "a condition can only be IN a list of true and false"));
            }
            _ => alternatives.push(compare(Comparison::Eq, needle.clone(), item)?),
        }
    }
    if !values.is_empty() {
        values.sort_by(|a, b| Cell::of(a).compare(Cell::of(b)).unwrap_or(Ordering::Equal));
        alternatives.push(Bound::In(needle.typed()?.0.into(), values));
    }
    Ok(Bound::Or(alternatives))
}

fn calculate(arithmetic: Arithmetic, left: Operand, right: Operand) -> Result<(Bound, Type)> {
    // A number that is too long for a decimal comes as text.
    let (left, right) = (left.read_like(Type::Double)?, right.read_like(Type::Double)?);
    let (left_type, right_type) = (left.ty(), right.ty());
    if let Some(bad) = [&left, &right].into_iter().find(|operand| !is_number(operand.ty())) {
        return Err(err!(InvalidInput, "arithmetic needs numbers, not {}", bad.describe()));
    }
    let as_decimal = |ty: Type| Type::Decimal { precision: MAX_DIGITS, scale: scale_of(ty) };
    let (left_type, right_type) = match wider(left_type, right_type) {
        Some(ty) if is_integer(ty) => (Type::BigInt, Type::BigInt),
        Some(Type::Decimal { .. }) if arithmetic != Arithmetic::Divide => {
            (as_decimal(left_type), as_decimal(right_type))
        }
        _ => (Type::Double, Type::Double),
    };
    let empty = |ty: Type| new_empty_array(&arrow_type(ty));
    let result = || eval::calculate(arithmetic, &empty(left_type), &empty(right_type)).map(|it| it.data_type().clone());
    let ty = match matches!(left_type, Type::Decimal { .. }).then(result).transpose()? {
        Some(DataType::Decimal128(precision, scale)) => Type::Decimal { precision, scale: scale as u8 },
        _ => left_type,
    };
    Ok((Bound::Arithmetic(arithmetic, left.cast(left_type)?.into(), right.cast(right_type)?.into()), ty))
}

fn coalesce(operands: Vec<Operand>) -> Result<(Bound, Type)> {
    let first = operands.iter().min_by_key(|operand| match operand {
        Operand::Typed(..) => 0,
        Operand::Constant(value) => 1 + u8::from(value.is_null()),
    });
    let mut ty = first.map_or(Type::Text, Operand::ty);
    for operand in &operands {
        if !operand.fits(ty) {
            let mixed = || err!(InvalidInput, "coalesce cannot mix {ty} and {}", operand.describe());
            ty = wider(ty, operand.ty()).ok_or_else(mixed)?;
        }
    }
    Ok((Bound::Coalesce(operands.into_iter().map(|operand| operand.cast(ty)).collect::<Result<_>>()?), ty))
}

impl Comparison {
    /// The comparison with its sides swapped.
    fn mirrored(self) -> Self {
        match self {
            Self::Lt => Self::Gt,
            Self::Le => Self::Ge,
            Self::Gt => Self::Lt,
            Self::Ge => Self::Le,
            Self::Eq | Self::Ne => self,
        }
    }
}
