//! Arithmetic. Overflow and division by zero are errors, except that a float becomes infinite.

use es2_types::cell::Cell;
use es2_types::number::fits;
use es2_types::{Result, Type, err};

use super::{mistyped, out_of_range};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Operation {
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
    Negate,
    Abs,
    /// An exact number is divided by this. A float is multiplied by it, rounded, and divided again.
    Round(Rounding, i128),
    /// Multiplies for a comparison, up to the greatest number that there is.
    Stretch(i128),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Rounding {
    /// Half away from zero.
    Nearest,
    Down,
    Up,
}

impl Rounding {
    pub fn divide(self, units: i128, unit: i128) -> i128 {
        let rest = units % unit;
        units / unit
            + match self {
                Self::Nearest if rest.abs() >= unit - rest.abs() => rest.signum(),
                Self::Nearest => 0,
                Self::Down => rest.signum().min(0),
                Self::Up => rest.signum().max(0),
            }
    }
}

/// The units of an integer or a decimal.
#[inline]
pub(crate) fn units(cell: Cell<'_>) -> Option<i128> {
    match cell {
        Cell::Int(value) => Some(value.into()),
        Cell::Wide(value) => Some(value),
        _ => None,
    }
}

/// Units as a cell of an exact type, if they fit.
#[inline]
pub(crate) fn exact(units: i128, ty: Type) -> Result<Cell<'static>> {
    let cell = match ty {
        Type::Decimal { precision, .. } => fits(units, precision).then_some(Cell::Wide(units)),
        Type::SmallInt => i16::try_from(units).ok().map(|value| Cell::Int(value.into())),
        Type::Integer => i32::try_from(units).ok().map(|value| Cell::Int(value.into())),
        _ => i64::try_from(units).ok().map(Cell::Int),
    };
    cell.ok_or_else(out_of_range)
}

impl Operation {
    pub(super) fn apply(self, operands: &[Cell<'_>], ty: Type) -> Result<Cell<'static>> {
        let (left, right) = (operands[0], operands[operands.len() - 1]);
        if matches!(self, Self::Divide | Self::Remainder) && matches!(right, Cell::Int(0) | Cell::Float(0.0)) {
            return Err(err!(InvalidInput as DivisionByZero, "division by zero"));
        }
        if let (Cell::Float(a), Cell::Float(b)) = (left, right) {
            return self.on_floats(a, b, ty).map(Cell::Float);
        }
        let (a, b) = units(left).zip(units(right)).ok_or_else(mistyped)?;
        let result = match self {
            Self::Add => a.checked_add(b),
            Self::Subtract => a.checked_sub(b),
            Self::Multiply => a.checked_mul(b),
            Self::Divide => a.checked_div(b),
            Self::Remainder => a.checked_rem(b),
            Self::Negate => a.checked_neg(),
            Self::Abs => a.checked_abs(),
            Self::Round(rounding, unit) => Some(rounding.divide(a, unit)),
            Self::Stretch(factor) => return Ok(Cell::Wide(a.saturating_mul(factor))),
        };
        exact(result.ok_or_else(out_of_range)?, ty)
    }

    fn on_floats(self, a: f64, b: f64, ty: Type) -> Result<f64> {
        Ok(match self {
            Self::Add => a + b,
            Self::Subtract => a - b,
            Self::Multiply => a * b,
            Self::Divide => a / b,
            Self::Negate => -a,
            Self::Abs => a.abs(),
            Self::Round(Rounding::Down, _) => a.floor(),
            Self::Round(Rounding::Up, _) => a.ceil(),
            Self::Round(_, factor) if ty == Type::Real => ((a as f32 * factor as f32).round() / factor as f32).into(),
            Self::Round(_, factor) => (a * factor as f64).round() / factor as f64,
            Self::Remainder | Self::Stretch(_) => return Err(mistyped()),
        })
    }
}
