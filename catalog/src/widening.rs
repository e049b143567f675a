//! The changes of type that lose nothing, and so need no row to be rewritten. Any chain of them is one of them, with
//! the same result, so it does not matter when a segment is compacted.

use es2_types::Type;
use es2_types::cell::Cell;
use es2_types::time::DAY_MICROS;

/// Whether every value of `from` is also one of `to`.
pub(crate) fn widens(from: Type, to: Type) -> bool {
    use Type::*;
    let digits = |ty: Type| match ty {
        SmallInt => Some((5, 0)),
        Integer => Some((10, 0)),
        BigInt => Some((19, 0)),
        Decimal { precision, scale } => Some((precision.checked_sub(scale)?, scale)),
        _ => None,
    };
    match (from, to) {
        (SmallInt, Integer | BigInt | Real | Double) | (Integer, BigInt | Double) => true,
        (Real, Double) | (Date, Timestamp) => true,
        (_, Decimal { .. }) => digits(from).zip(digits(to)).is_some_and(|(from, to)| from.0 <= to.0 && from.1 <= to.1),
        _ => from == to,
    }
}

/// Whether a widening leaves stored cells, and so encoded keys, as they are.
pub fn keeps_cells(from: Type, to: Type) -> bool {
    use Type::*;
    match (from, to) {
        (SmallInt | Integer | BigInt, SmallInt | Integer | BigInt) | (Real | Double, Real | Double) => true,
        (Decimal { scale: from, .. }, Decimal { scale: to, .. }) => from == to,
        _ => from == to,
    }
}

/// A cell of a column that was widened.
#[inline]
pub fn widen_cell(cell: Cell<'_>, from: Type, to: Type) -> Cell<'_> {
    let shifted = |units: i128, digits: u8| Cell::Wide(units.saturating_mul(10_i128.saturating_pow(digits.into())));
    match (cell, from, to) {
        (Cell::Int(days), Type::Date, Type::Timestamp) => Cell::Int(days.saturating_mul(DAY_MICROS)),
        (Cell::Int(value), _, Type::Real | Type::Double) => Cell::Float(value as f64),
        (Cell::Int(value), _, Type::Decimal { scale, .. }) => shifted(value.into(), scale),
        (Cell::Wide(units), Type::Decimal { scale: from, .. }, Type::Decimal { scale: to, .. }) if from != to => {
            shifted(units, to.saturating_sub(from))
        }
        _ => cell,
    }
}
