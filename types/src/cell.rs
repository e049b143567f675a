//! A value as it is stored, without its logical type. Keys, tuples, Arrow columns and statistics all meet here.

use std::cmp::Ordering;

use crate::{Decimal, Type, Value};

/// A borrowed, stored value.
#[derive(Clone, Copy, Debug)]
pub enum Cell<'a> {
    /// NULL.
    Null,
    /// A boolean as 0 or 1, an integer, days or microseconds.
    Int(i64),
    /// A float of either width.
    Float(f64),
    /// A decimal's units at its column's scale.
    Wide(i128),
    /// Text or binary.
    Bytes(&'a [u8]),
}

impl<'a> Cell<'a> {
    /// The stored form of a value that already has its column's type.
    #[inline]
    pub fn of(value: &'a Value) -> Self {
        match value {
            Value::Null => Self::Null,
            Value::Boolean(value) => Self::Int((*value).into()),
            Value::SmallInt(value) => Self::Int((*value).into()),
            Value::Integer(value) | Value::Date(value) => Self::Int((*value).into()),
            Value::BigInt(value) | Value::Timestamp(value) | Value::TimestampTz(value) => Self::Int(*value),
            Value::Real(value) => Self::Float((*value).into()),
            Value::Double(value) => Self::Float(*value),
            Value::Decimal(value) => Self::Wide(value.units),
            Value::Text(text) => Self::Bytes(text.as_bytes()),
            Value::Binary(bytes) => Self::Bytes(bytes),
        }
    }

    /// The value that this cell stands for in a column of type `ty`.
    #[inline]
    pub fn to_value(self, ty: Type) -> Value {
        match (self, ty) {
            (Self::Null, _) => Value::Null,
            (Self::Int(value), Type::Boolean) => Value::Boolean(value != 0),
            (Self::Int(value), Type::SmallInt) => Value::SmallInt(value as i16),
            (Self::Int(value), Type::Integer) => Value::Integer(value as i32),
            (Self::Int(value), Type::Date) => Value::Date(value as i32),
            (Self::Int(value), Type::Timestamp) => Value::Timestamp(value),
            (Self::Int(value), Type::TimestampTz) => Value::TimestampTz(value),
            (Self::Int(value), _) => Value::BigInt(value),
            (Self::Float(value), Type::Real) => Value::Real(value as f32),
            (Self::Float(value), _) => Value::Double(value),
            (Self::Wide(units), Type::Decimal { scale, .. }) => Value::Decimal(Decimal { units, scale }),
            (Self::Wide(units), _) => Value::Decimal(Decimal { units, scale: 0 }),
            (Self::Bytes(bytes), Type::Text) => Value::Text(match std::str::from_utf8(bytes) {
                Ok(text) => text.to_owned(),
                // Only a bound in the statistics, cut short, can end inside a character.
                Err(_) => String::from_utf8_lossy(bytes).into_owned(),
            }),
            (Self::Bytes(bytes), _) => Value::Binary(bytes.to_vec()),
        }
    }

    /// Whether this is NULL.
    #[inline]
    pub fn is_null(self) -> bool {
        matches!(self, Self::Null)
    }

    /// SQL's order of two cells of one column; `None` if either is NULL.
    #[inline]
    pub fn compare(self, other: Cell<'_>) -> Option<Ordering> {
        match (self, other) {
            (Self::Int(a), Cell::Int(b)) => Some(a.cmp(&b)),
            (Self::Float(a), Cell::Float(b)) => Some(canonical(a).total_cmp(&canonical(b))),
            (Self::Wide(a), Cell::Wide(b)) => Some(a.cmp(&b)),
            (Self::Bytes(a), Cell::Bytes(b)) => Some(a.cmp(b)),
            _ => None,
        }
    }
}

/// The float that stands for all its equals. As in PostgreSQL, -0 equals 0, and NaN equals NaN and is the greatest.
#[inline]
pub fn canonical(float: f64) -> f64 {
    // The bits of `f64::NAN` are not promised, and these end up in stored keys.
    if float.is_nan() { f64::from_bits(0x7ff8 << 48) } else { float + 0.0 }
}
