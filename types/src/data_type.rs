use std::fmt;

use serde::{Deserialize, Serialize};

/// A column's type.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Type {
    /// True or false.
    Boolean,
    /// A signed 16-bit integer.
    SmallInt,
    /// A signed 32-bit integer.
    Integer,
    /// A signed 64-bit integer.
    BigInt,
    /// A 32-bit float.
    Real,
    /// A 64-bit float.
    Double,
    /// An exact number.
    Decimal {
        /// Digits in all, from 1 to 38.
        precision: u8,
        /// Digits after the point, at most `precision`.
        scale: u8,
    },
    /// UTF-8 text, compared byte by byte.
    Text,
    /// Bytes.
    Binary,
    /// A day in the years 1 to 9999.
    Date,
    /// A date and a time of day to the microsecond, in no zone.
    Timestamp,
    /// An instant to the microsecond, kept and shown in UTC.
    TimestampTz,
}

/// The types that take no parameter.
pub(crate) const PLAIN_TYPES: [Type; 11] = {
    use Type::*;
    [Boolean, SmallInt, Integer, BigInt, Real, Double, Text, Binary, Date, Timestamp, TimestampTz]
};

impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Boolean => "BOOLEAN",
            Self::SmallInt => "SMALLINT",
            Self::Integer => "INTEGER",
            Self::BigInt => "BIGINT",
            Self::Real => "REAL",
            Self::Double => "DOUBLE",
            Self::Decimal { precision, scale } => return write!(f, "DECIMAL({precision},{scale})"),
            Self::Text => "TEXT",
            Self::Binary => "BINARY",
            Self::Date => "DATE",
            Self::Timestamp => "TIMESTAMP",
            Self::TimestampTz => "TIMESTAMPTZ",
        })
    }
}

impl std::str::FromStr for Type {
    type Err = crate::Error;

    /// Reads a type as it is displayed.
    fn from_str(name: &str) -> crate::Result<Self> {
        let decimal = || {
            let (precision, scale) = name.strip_prefix("DECIMAL(")?.strip_suffix(')')?.split_once(',')?;
            Some(Self::Decimal { precision: precision.parse().ok()?, scale: scale.parse().ok()? })
        };
        PLAIN_TYPES
            .into_iter()
            .find(|plain| plain.to_string() == name)
            .or_else(decimal)
            .ok_or_else(|| crate::err!(InvalidInput, "{} is not a type", crate::excerpt(name)))
    }
}
