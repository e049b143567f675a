//! Expressions that are run on one row at a time, with the types and the results that they have in a query.
//!
//! A commit has a few rows, for which Arrow's kernels would cost many times the arithmetic, and views are kept in
//! builds without DataFusion too. What a formula gives is stored, so its meaning is part of the format.

mod bind;
mod calls;
mod casts;
mod numbers;
mod text;
mod times;

use std::cmp::Ordering;

pub(crate) use bind::Binder;
pub(crate) use calls::FUNCTIONS;
use es2_types::cell::Cell;
use es2_types::{Error, Result, Type, Value, err};
pub(crate) use numbers::{exact, units};

#[derive(Clone, Debug)]
pub(crate) enum Formula {
    Slot(usize),
    Constant(Value),
    /// AND, which one false operand decides, or OR, which one true operand decides.
    Connect(bool, Vec<Formula>),
    /// Conditions with their results, and then the result for other rows.
    Case(Vec<(Formula, Formula)>, Box<Formula>),
    Coalesce(Vec<Formula>),
    /// The operand that is on this side of all others that are not NULL.
    Extreme(Ordering, Vec<Formula>),
    IsNull(Box<Formula>),
    /// NULL if an operand is.
    Call(Function, Vec<Formula>),
    /// With its text, for an error.
    Named(Box<Formula>, String),
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Function {
    Not,
    /// Whether it is true of less, of equal and of greater.
    Compare([bool; 3]),
    Cast(Type, Type),
    /// With the type of its result.
    Number(numbers::Operation, Type),
    Text(text::Operation),
    Time(times::Operation),
}

/// A formula's value.
#[derive(Clone, Debug)]
pub(crate) enum Datum<'a> {
    Borrowed(Cell<'a>),
    Owned(Vec<u8>),
}

impl Datum<'_> {
    pub const NULL: Self = Self::Borrowed(Cell::Null);

    #[inline]
    pub fn cell(&self) -> Cell<'_> {
        match self {
            Self::Borrowed(cell) => *cell,
            Self::Owned(bytes) => Cell::Bytes(bytes),
        }
    }

    /// The same value, apart from where it came from.
    pub fn of(cell: Cell<'_>) -> Self {
        Self::Borrowed(match cell {
            Cell::Bytes(bytes) => return Self::Owned(bytes.to_vec()),
            Cell::Null => Cell::Null,
            Cell::Int(value) => Cell::Int(value),
            Cell::Float(value) => Cell::Float(value),
            Cell::Wide(value) => Cell::Wide(value),
        })
    }

    fn of_truth(truth: bool) -> Self {
        Self::Borrowed(Cell::Int(truth.into()))
    }
}

fn out_of_range() -> Error {
    err!(InvalidInput as OutOfRange, "the result of a calculation is out of range")
}

/// Binding rules it out.
fn mistyped() -> Error {
    err!(Corrupt, "a stored value does not have its column's type")
}

impl Formula {
    #[inline]
    pub fn evaluate<'a>(&'a self, cells: &[Cell<'a>]) -> Result<Datum<'a>> {
        match self {
            Self::Slot(slot) => Ok(Datum::Borrowed(cells[*slot])),
            Self::Constant(value) => Ok(Datum::Borrowed(Cell::of(value))),
            _ => self.calculate(cells),
        }
    }

    /// Whether it is true, and so neither false nor NULL.
    #[inline]
    pub fn holds(&self, cells: &[Cell<'_>]) -> Result<bool> {
        Ok(matches!(self.evaluate(cells)?.cell(), Cell::Int(1)))
    }

    fn calculate<'a>(&'a self, cells: &[Cell<'a>]) -> Result<Datum<'a>> {
        match self {
            Self::Slot(_) | Self::Constant(_) => self.evaluate(cells),
            Self::Connect(decisive, operands) => {
                let mut otherwise = Datum::of_truth(!decisive);
                for operand in operands {
                    match operand.evaluate(cells)?.cell() {
                        Cell::Int(truth) if (truth == 1) == *decisive => return Ok(Datum::of_truth(*decisive)),
                        Cell::Null => otherwise = Datum::NULL,
                        _ => {}
                    }
                }
                Ok(otherwise)
            }
            Self::Case(arms, otherwise) => {
                for (condition, result) in arms {
                    if condition.holds(cells)? {
                        return result.evaluate(cells);
                    }
                }
                otherwise.evaluate(cells)
            }
            Self::Coalesce(operands) => {
                let mut values = operands.iter().map(|operand| operand.evaluate(cells));
                values.find(|value| !value.as_ref().is_ok_and(|it| it.cell().is_null())).unwrap_or(Ok(Datum::NULL))
            }
            Self::Extreme(side, operands) => operands.iter().try_fold(Datum::NULL, |best, operand| {
                let next = operand.evaluate(cells)?;
                Ok(if best.cell().is_null() || next.cell().compare(best.cell()) == Some(*side) { next } else { best })
            }),
            Self::Named(formula, text) => formula.evaluate(cells).map_err(|error| error.context(text)),
            Self::IsNull(operand) => Ok(Datum::of_truth(operand.evaluate(cells)?.cell().is_null())),
            Self::Call(function, operands) => {
                let mut values = [Datum::NULL, Datum::NULL, Datum::NULL];
                for (value, operand) in values.iter_mut().zip(operands) {
                    *value = operand.evaluate(cells)?;
                }
                let given = &values.each_ref().map(Datum::cell)[..operands.len()];
                if given.iter().any(|cell| cell.is_null()) { Ok(Datum::NULL) } else { function.apply(given) }
            }
        }
    }

    /// Has its failures say where they are.
    pub fn named(self, text: impl FnOnce() -> String) -> Self {
        if self.can_fail() { Self::Named(self.into(), text()) } else { self }
    }

    /// Whether some row could make it fail.
    pub fn can_fail(&self) -> bool {
        match self {
            Self::Slot(_) | Self::Constant(_) => false,
            Self::Connect(_, all) | Self::Coalesce(all) | Self::Extreme(_, all) => all.iter().any(Self::can_fail),
            Self::Case(arms, otherwise) => {
                otherwise.can_fail() || arms.iter().any(|(a, b)| a.can_fail() || b.can_fail())
            }
            Self::IsNull(operand) | Self::Named(operand, _) => operand.can_fail(),
            Self::Call(function, all) => function.can_fail() || all.iter().any(Self::can_fail),
        }
    }
}

impl Function {
    fn apply(self, operands: &[Cell<'_>]) -> Result<Datum<'static>> {
        match (self, operands) {
            (Self::Not, [Cell::Int(truth)]) => Ok(Datum::of_truth(*truth == 0)),
            (Self::Compare(truths), [left, right]) => {
                Ok(Datum::of_truth(truths[(left.compare(*right).ok_or_else(mistyped)? as i8 + 1) as usize]))
            }
            (Self::Cast(from, to), [cell]) => casts::cast(*cell, from, to),
            (Self::Number(operation, ty), _) => operation.apply(operands, ty).map(Datum::Borrowed),
            (Self::Text(operation), _) => operation.apply(operands),
            (Self::Time(operation), _) => operation.apply(operands).map(Datum::Borrowed),
            _ => Err(mistyped()),
        }
    }

    fn can_fail(self) -> bool {
        match self {
            Self::Not | Self::Compare(_) | Self::Number(numbers::Operation::Stretch(_), _) => false,
            Self::Cast(from, to) => casts::can_fail(from, to),
            Self::Text(operation) => operation == text::Operation::Substring,
            Self::Number(..) | Self::Time(_) => true,
        }
    }
}
