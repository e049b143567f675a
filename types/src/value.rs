use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{Decimal, time};

/// One cell of a row.
///
/// A value is converted to its column's type when it is written, so `5` serves for any number column and
/// `"2024-05-01"` for a date. A conversion that would drop digits is an error; only floats round.
///
/// `Display` gives every digit of a number, ISO 8601 for dates and times, and hex for binary.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Value {
    /// No value.
    Null,
    /// True or false.
    Boolean(bool),
    /// A 16-bit integer.
    SmallInt(i16),
    /// A 32-bit integer.
    Integer(i32),
    /// A 64-bit integer.
    BigInt(i64),
    /// A 32-bit float.
    Real(f32),
    /// A 64-bit float.
    Double(f64),
    /// An exact number.
    Decimal(Decimal),
    /// Text.
    Text(String),
    /// Bytes.
    Binary(#[serde(with = "serde_bytes")] Vec<u8>),
    /// Days since 1970-01-01.
    Date(i32),
    /// Microseconds since 1970-01-01T00:00:00, in no zone.
    Timestamp(i64),
    /// Microseconds since 1970-01-01T00:00:00 UTC.
    TimestampTz(i64),
}

impl Value {
    /// Whether this is NULL.
    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }

    /// The value of an integer of any width.
    pub fn as_i64(&self) -> Option<i64> {
        match *self {
            Self::SmallInt(value) => Some(value.into()),
            Self::Integer(value) => Some(value.into()),
            Self::BigInt(value) => Some(value),
            _ => None,
        }
    }

    /// The value of text.
    pub fn as_str(&self) -> Option<&str> {
        match self {
            Self::Text(text) => Some(text),
            _ => None,
        }
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Null => f.write_str("NULL"),
            Self::Boolean(value) => write!(f, "{value}"),
            Self::SmallInt(value) => write!(f, "{value}"),
            Self::Integer(value) => write!(f, "{value}"),
            Self::BigInt(value) => write!(f, "{value}"),
            Self::Real(value) => write_float(f, value, (*value).into()),
            Self::Double(value) => write_float(f, value, *value),
            Self::Decimal(value) => write!(f, "{value}"),
            Self::Text(text) => f.write_str(text),
            Self::Binary(bytes) => f.write_str(&hex::encode(bytes)),
            Self::Date(days) => time::write_date(f, (*days).into()),
            Self::Timestamp(micros) => time::write_timestamp(f, *micros),
            Self::TimestampTz(micros) => time::write_timestamp(f, *micros).and_then(|()| f.write_str("+00:00")),
        }
    }
}

/// `Debug` is the shortest form that reads back exactly, and uses an exponent where `Display` would print 300 zeros.
fn write_float(f: &mut fmt::Formatter<'_>, float: &dyn fmt::Debug, wide: f64) -> fmt::Result {
    match wide {
        f64::INFINITY => f.write_str("Infinity"),
        f64::NEG_INFINITY => f.write_str("-Infinity"),
        _ => write!(f, "{float:?}"),
    }
}

macro_rules! from {
    ($($source:ty => $variant:ident),* $(,)?) => {$(
        impl From<$source> for Value {
            fn from(value: $source) -> Self {
                Self::$variant(value.into())
            }
        }
    )*};
}

from! {
    bool => Boolean, i16 => SmallInt, i32 => Integer, i64 => BigInt, u16 => Integer, u32 => BigInt,
    f32 => Real, f64 => Double, Decimal => Decimal,
    String => Text, &String => Text, &str => Text, Vec<u8> => Binary, &[u8] => Binary,
}

impl From<u64> for Value {
    fn from(value: u64) -> Self {
        i64::try_from(value).map_or(Self::Decimal(Decimal { units: value.into(), scale: 0 }), Self::BigInt)
    }
}

impl From<&Value> for Value {
    fn from(value: &Value) -> Self {
        value.clone()
    }
}

impl<T: Into<Value>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}
