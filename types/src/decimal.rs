use std::{fmt, str::FromStr};

use crate::number::{MAX_DIGITS, Number, fits};
use crate::{Error, Result, err, excerpt};

/// An exact number of up to 38 digits. Equality ignores trailing zeros: 1.50 equals 1.5.
#[derive(Clone, Copy)]
pub struct Decimal {
    pub(crate) units: i128,
    pub(crate) scale: u8,
}

impl Decimal {
    /// `units` divided by ten to the power of `scale`: `Decimal::new(1999, 2)` is 19.99.
    pub fn new(units: i128, scale: u8) -> Result<Self> {
        if scale > MAX_DIGITS || !fits(units, MAX_DIGITS) {
            return Err(err!(InvalidInput, "a decimal has at most {MAX_DIGITS} digits"));
        }
        Ok(Self { units, scale })
    }

    /// The digits, without the point.
    pub fn units(self) -> i128 {
        self.units
    }

    /// How many of the digits follow the point.
    pub fn scale(self) -> u8 {
        self.scale
    }

    pub(crate) fn number(self) -> Number {
        Number { mantissa: self.units, scale: self.scale.into(), scientific: false, like_code: false }
    }
}

impl PartialEq for Decimal {
    fn eq(&self, other: &Self) -> bool {
        self.number().reduced() == other.number().reduced()
    }
}

impl Eq for Decimal {}

impl FromStr for Decimal {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let parse = || {
            let number = Number::parse(text.as_bytes())?;
            let scale = u8::try_from(number.scale.max(0)).ok()?;
            Self::new(number.at_scale(scale)?, scale).ok()
        };
        parse().ok_or_else(|| err!(InvalidInput, "{} is not a decimal of up to {MAX_DIGITS} digits", excerpt(text)))
    }
}

impl fmt::Display for Decimal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sign = if self.units < 0 { "-" } else { "" };
        let (magnitude, width) = (self.units.unsigned_abs(), usize::from(self.scale));
        match 10_u128.checked_pow(self.scale.into()) {
            Some(unit) if width > 0 => write!(f, "{sign}{}.{:0width$}", magnitude / unit, magnitude % unit),
            _ => write!(f, "{}", self.units),
        }
    }
}

impl fmt::Debug for Decimal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
