//! Settles a tree's types: those of constants, and the one in which several operands meet.

use std::cell::Cell as Counter;

use es2_catalog::Tree;
use es2_types::coerce::{assign, coerce, is_float, is_integer, is_number, number_literal};
use es2_types::number::{MAX_DIGITS, power_of_ten};
use es2_types::{Result, Type, Value, err, limits};

use super::numbers::Operation;
use super::{Formula, Function};

/// Gives the slot and the type of the trees that stand for a cell of the row; `None` for the others.
pub(crate) type Leaves<'a> = &'a dyn Fn(&Tree) -> Result<Option<(usize, Type)>>;

pub(crate) struct Binder<'a> {
    leaves: Leaves<'a>,
    /// IN and BETWEEN bind their first operand again and again, which nested would never end.
    bound: Counter<usize>,
}

#[derive(Clone)]
pub(super) enum Operand {
    Null,
    /// Text in quotes, which is read as what it meets.
    Quoted(String),
    Typed(Formula, Type),
}

fn is_time(ty: Type) -> bool {
    matches!(ty, Type::Date | Type::Timestamp | Type::TimestampTz)
}

/// The digits of an exact number, in all and after the point.
pub(super) fn digits(ty: Type) -> (u8, u8) {
    match ty {
        Type::Decimal { precision, scale } => (precision, scale),
        Type::SmallInt => (5, 0),
        Type::Integer => (10, 0),
        _ => (20, 0),
    }
}

pub(super) fn decimal(whole: u8, scale: u8) -> Type {
    Type::Decimal { precision: (whole + scale).clamp(1, MAX_DIGITS), scale }
}

fn common(a: Type, b: Type) -> Result<Type> {
    let ((a_all, a_scale), (b_all, b_scale)) = (digits(a), digits(b));
    Ok(match (a, b) {
        _ if a == b => a,
        _ if is_integer(a) && is_integer(b) => [a, b][usize::from(b_all > a_all)],
        _ if is_number(a) && is_number(b) && (is_float(a) || is_float(b)) => Type::Double,
        _ if is_number(a) && is_number(b) => decimal((a_all - a_scale).max(b_all - b_scale), a_scale.max(b_scale)),
        (Type::TimestampTz, other) | (other, Type::TimestampTz) if is_time(other) => Type::TimestampTz,
        _ if is_time(a) && is_time(b) => Type::Timestamp,
        _ => return Err(err!(InvalidInput, "{a} cannot be compared or mixed with {b}")),
    })
}

fn number(digits: &str) -> Result<Operand> {
    Ok(match number_literal(digits) {
        value @ Value::BigInt(_) => Operand::Typed(Formula::Constant(value), Type::BigInt),
        Value::Decimal(value) => {
            let all = value.units().unsigned_abs().checked_ilog10().unwrap_or(0) as u8 + 1;
            Operand::Typed(Formula::Constant(value.into()), decimal(all.saturating_sub(value.scale()), value.scale()))
        }
        other => Operand::Typed(Formula::Constant(coerce(other, Type::Double)?), Type::Double),
    })
}

/// A call, or its value if that is the same for every row.
pub(super) fn apply(function: Function, operands: impl Into<Vec<Formula>>, ty: Type) -> Result<Formula> {
    let operands = operands.into();
    let is_constant = operands.iter().all(|operand| matches!(operand, Formula::Constant(_)));
    let call = Formula::Call(function, operands);
    Ok(if is_constant { Formula::Constant(call.evaluate(&[])?.cell().to_value(ty)) } else { call })
}

impl Operand {
    pub fn ty(&self) -> Option<Type> {
        if let Self::Typed(_, ty) = self { Some(*ty) } else { None }
    }

    /// With the type that it has by itself.
    pub fn typed(self) -> Result<(Formula, Type)> {
        let ty = self.ty().unwrap_or(Type::Text);
        Ok((self.cast(ty)?, ty))
    }

    pub fn cast(self, to: Type) -> Result<Formula> {
        match self {
            Self::Null => Ok(Formula::Constant(Value::Null)),
            Self::Quoted(text) => assign(text.into(), to).map(Formula::Constant),
            Self::Typed(formula, from) if from == to => Ok(formula),
            Self::Typed(formula, from) => {
                super::casts::check(from, to).and_then(|()| apply(Function::Cast(from, to), [formula], to))
            }
        }
    }

    /// Its formula, if it has that type or none yet.
    pub fn exactly(self, ty: Type) -> Result<Formula> {
        match self.ty() {
            Some(own) if own != ty => Err(err!(InvalidInput, "expected {ty}, found {own}")),
            _ => self.cast(ty),
        }
    }

    /// Reads quoted text as the kind of value that it meets, with all its digits.
    pub fn beside(self, other: Option<Type>) -> Result<Self> {
        let (Self::Quoted(text), Some(ty)) = (&self, other) else { return Ok(self) };
        match ty {
            _ if is_number(ty) && ty != Type::Real => number(text.trim()),
            Type::Date if coerce(text.into(), ty).is_err() && coerce(text.into(), Type::Timestamp).is_ok() => {
                self.beside(Some(Type::Timestamp))
            }
            _ => Ok(Self::Typed(self.cast(ty)?, ty)),
        }
    }
}

/// The operands, with quoted text read, and the type that holds them all.
fn meet(operands: Vec<Operand>) -> Result<(Vec<Operand>, Type)> {
    let first = operands.iter().find_map(Operand::ty);
    let operands = operands.into_iter().map(|operand| operand.beside(first)).collect::<Result<Vec<_>>>()?;
    let ty = operands.iter().filter_map(Operand::ty).try_fold(first.unwrap_or(Type::Text), common)?;
    Ok((operands, ty))
}

/// Operands of which one becomes the result.
pub(super) fn unite(operands: Vec<Operand>) -> Result<(Vec<Formula>, Type)> {
    let (operands, ty) = meet(operands)?;
    Ok((operands.into_iter().map(|operand| operand.cast(ty)).collect::<Result<_>>()?, ty))
}

pub(super) fn compare(truths: [bool; 3], left: Operand, right: Operand) -> Result<Formula> {
    let (operands, ty) = meet(vec![left, right])?;
    let aligned = |operand: Operand| match (operand, ty) {
        // Nothing is rounded, and a number with too many digits is still the greater.
        (Operand::Typed(formula, own), Type::Decimal { scale, .. }) => {
            let factor = power_of_ten((scale - digits(own).1).into()).unwrap_or(i128::MAX);
            Ok(Formula::Call(Function::Number(Operation::Stretch(factor), ty), vec![formula]))
        }
        (operand, _) => operand.cast(ty),
    };
    Ok(Formula::Call(Function::Compare(truths), operands.into_iter().map(aligned).collect::<Result<_>>()?))
}

impl<'a> Binder<'a> {
    pub fn new(leaves: Leaves<'a>) -> Self {
        Self { leaves, bound: 0.into() }
    }

    pub fn value(&self, tree: &Tree) -> Result<(Formula, Type)> {
        self.bind(tree)?.typed()
    }

    pub fn condition(&self, tree: &Tree) -> Result<Formula> {
        self.bind(tree)?.exactly(Type::Boolean)
    }

    pub(super) fn bind(&self, tree: &Tree) -> Result<Operand> {
        if self.bound.replace(self.bound.get() + 1) > 16 * limits::VIEW_TERMS {
            return Err(err!(InvalidInput, "the definition nests IN, BETWEEN, CASE or NULLIF too deeply"));
        }
        match ((self.leaves)(tree)?, tree) {
            (Some((slot, ty)), _) => Ok(Operand::Typed(Formula::Slot(slot), ty)),
            (None, Tree::Column { .. }) => Err(err!(Corrupt, "its definition names a column that is not there")),
            (None, Tree::Number { number: digits }) => number(digits),
            (None, Tree::Text { text }) => Ok(Operand::Quoted(text.clone())),
            (None, Tree::Call { call, of }) => self.call(call, of),
        }
    }
}
