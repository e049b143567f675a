//! Casts. The common ones are done here, and the others by the kernel that a query uses.

use arrow::compute::{CastOptions, can_cast_types, cast_with_options};
use es2_types::cell::Cell;
use es2_types::coerce::{is_float, is_integer, is_number};
use es2_types::column::{ColumnBuilder, ColumnView, arrow_type};
use es2_types::number::power_of_ten;
use es2_types::time::{DAY_MICROS, DAYS};
use es2_types::{Result, Type};

use super::bind::digits;
use super::numbers::{Rounding, exact, units};
use super::{Datum, out_of_range};
use crate::syntax::refused;

fn is_instant(ty: Type) -> bool {
    matches!(ty, Type::Timestamp | Type::TimestampTz)
}

fn is_exact(ty: Type) -> bool {
    is_number(ty) && !is_float(ty)
}

pub(super) fn check(from: Type, to: Type) -> Result<()> {
    let is_time = |ty| ty == Type::Date || is_instant(ty);
    let is_known = match (from, to) {
        (Type::Binary, _) | (_, Type::Binary) => false,
        // The spelling depends on how the cast was written, which a tree does not keep.
        (_, Type::Text) => !is_instant(from),
        (Type::Text, _) => true,
        _ => is_time(from) == is_time(to) && can_cast_types(&arrow_type(from), &arrow_type(to)),
    };
    if is_known { Ok(()) } else { Err(refused(format_args!("a cast of {from} to {to}"))) }
}

pub(super) fn can_fail(from: Type, to: Type) -> bool {
    let is_wider = is_integer(from) && is_integer(to) && digits(from) <= digits(to);
    from == Type::Text || !(is_wider || is_instant(to) || matches!(to, Type::Double | Type::Text | Type::Date))
}

pub(super) fn cast(cell: Cell<'_>, from: Type, to: Type) -> Result<Datum<'static>> {
    let (scale, wanted) = (digits(from).1, digits(to).1);
    let unit = |digits: u8| power_of_ten(digits.into()).ok_or_else(out_of_range);
    Ok(Datum::Borrowed(match (cell, units(cell)) {
        (_, Some(units)) if is_exact(from) && is_exact(to) => match wanted.checked_sub(scale) {
            Some(more) => exact(units.checked_mul(unit(more)?).ok_or_else(out_of_range)?, to)?,
            None => exact(Rounding::Nearest.divide(units, unit(scale - wanted)?), to)?,
        },
        (Cell::Int(value), _) if is_integer(from) && to == Type::Double => Cell::Float(value as f64),
        // A double holds both, so the quotient is rounded once.
        (Cell::Wide(units), _) if to == Type::Double && units.unsigned_abs() < 1 << 53 && scale <= 22 => {
            Cell::Float(units as f64 / unit(scale)? as f64)
        }
        (Cell::Float(value), _) if to == Type::Double => Cell::Float(value),
        (Cell::Float(value), _) if is_integer(to) => return by_kernel(Cell::Float(value.round()), from, to),
        (Cell::Int(days), _) if from == Type::Date && is_instant(to) => Cell::Int(days * DAY_MICROS),
        (Cell::Int(micros), _) if is_instant(from) && is_instant(to) => Cell::Int(micros),
        (Cell::Int(micros), _) if is_instant(from) && to == Type::Date => Cell::Int(micros.div_euclid(DAY_MICROS)),
        _ => return by_kernel(cell, from, to),
    }))
}

fn by_kernel(cell: Cell<'_>, from: Type, to: Type) -> Result<Datum<'static>> {
    let mut column = ColumnBuilder::new(from, 1);
    column.push(cell);
    let options = CastOptions { safe: false, ..CastOptions::default() };
    let unfit = |_| es2_types::coerce::mismatch(&cell.to_value(from), to);
    let cast = cast_with_options(&column.finish()?, &arrow_type(to), &options).map_err(unfit)?;
    match ColumnView::new(&cast)?.cell(0) {
        Cell::Int(days) if to == Type::Date && !DAYS.contains(&days) => Err(out_of_range()),
        Cell::Int(micros) if is_instant(to) && !DAYS.contains(&micros.div_euclid(DAY_MICROS)) => Err(out_of_range()),
        cell => Ok(Datum::of(cell)),
    }
}
