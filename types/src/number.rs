//! Reading numbers from text without losing a digit.

/// The most digits that a decimal holds.
pub const MAX_DIGITS: u8 = 38;

const POWERS_OF_TEN: [i128; 39] = {
    let mut powers = [1; 39];
    let mut exponent = 1;
    while exponent < powers.len() {
        powers[exponent] = powers[exponent - 1] * 10;
        exponent += 1;
    }
    powers
};

/// Ten to the power of `exponent`, up to [`MAX_DIGITS`].
#[inline]
pub fn power_of_ten(exponent: u32) -> Option<i128> {
    POWERS_OF_TEN.get(exponent as usize).copied()
}

/// A number as it was written: `mantissa` times ten to the power of minus `scale`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Number {
    /// All the digits, with the sign.
    pub mantissa: i128,
    /// Digits after the point, less the exponent.
    pub scale: i32,
    /// It was written with an exponent.
    pub scientific: bool,
    /// It has a plus sign, a leading zero or a bare point at the end, as codes and phone numbers do.
    pub like_code: bool,
}

impl Number {
    /// Reads `[+-]digits[.digits][e[+-]digits]` of up to 38 significant digits.
    #[inline]
    pub fn parse(text: &[u8]) -> Option<Self> {
        let (sign, body) = match text {
            [sign @ (b'-' | b'+'), body @ ..] => (*sign, body),
            _ => (0, text),
        };
        let mut number = Self::parse_short(body).or_else(|| Self::parse_long(body))?;
        number.like_code |= starts_like_code(text);
        if sign == b'-' {
            number.mantissa = -number.mantissa;
        }
        Some(number)
    }

    /// The usual case, in 64-bit arithmetic.
    #[inline]
    fn parse_short(body: &[u8]) -> Option<Self> {
        if body.is_empty() || body.len() > 19 {
            return None;
        }
        let (mut mantissa, mut scale) = (0_u64, 0);
        for (at, &byte) in body.iter().enumerate() {
            let digit = byte.wrapping_sub(b'0');
            if digit < 10 {
                mantissa = mantissa * 10 + u64::from(digit);
            } else if byte == b'.' && scale == 0 && at + 1 < body.len() {
                scale = body.len() - at - 1;
            } else {
                return None;
            }
        }
        Some(Self { mantissa: mantissa.into(), scale: scale as i32, scientific: false, like_code: false })
    }

    #[cold]
    fn parse_long(body: &[u8]) -> Option<Self> {
        let body = std::str::from_utf8(body).ok()?;
        let (digits, exponent) = match body.split_once(['e', 'E']) {
            Some((digits, exponent)) => (digits, Some(exponent.parse::<i16>().ok()?)),
            None => (body, None),
        };
        let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
        if whole.is_empty() && fraction.is_empty() {
            return None;
        }
        let mut mantissa = 0_i128;
        for c in whole.chars().chain(fraction.chars()) {
            mantissa = mantissa.checked_mul(10)?.checked_add(c.to_digit(10)?.into())?;
        }
        let scale = i32::from(i16::try_from(fraction.len()).ok()?) - i32::from(exponent.unwrap_or(0));
        let (scientific, like_code) = (exponent.is_some(), digits.ends_with('.'));
        (mantissa < power_of_ten(MAX_DIGITS.into())?).then_some(Self { mantissa, scale, scientific, like_code })
    }

    /// The number as a count of units of the `scale`th decimal place, unless that would drop a digit.
    #[inline]
    pub fn at_scale(self, scale: u8) -> Option<i128> {
        rescale(self.mantissa, self.scale, scale)
    }

    /// Digits before the point.
    pub fn whole_digits(self) -> i32 {
        self.mantissa.unsigned_abs().checked_ilog10().map_or(0, |log| (log as i32 + 1 - self.scale).max(0))
    }

    /// Whether it has so few digits that a double is sure to keep it.
    #[inline]
    pub fn is_short(self) -> bool {
        self.mantissa.unsigned_abs() < 10_u128.pow(15) && self.scale.abs() < 290
    }

    /// Whether `double`, printed in its shortest form, is this very number.
    pub fn survives_as(self, double: f64) -> bool {
        Self::parse(format!("{double:e}").as_bytes()).is_some_and(|back| back.reduced() == self.reduced())
    }

    /// Mantissa and scale without trailing zeros, which equal numbers share.
    pub fn reduced(self) -> (i128, i32) {
        let (mut mantissa, mut scale) = (self.mantissa, if self.mantissa == 0 { 0 } else { self.scale });
        while mantissa != 0 && mantissa % 10 == 0 {
            (mantissa, scale) = (mantissa / 10, scale - 1);
        }
        (mantissa, scale)
    }
}

/// Whether a number is written with a plus sign or a leading zero, which its value does not keep.
#[inline]
pub fn starts_like_code(text: &[u8]) -> bool {
    matches!(text, [b'+', ..] | [b'0', b'0'..=b'9', ..] | [b'-', b'0', b'0'..=b'9', ..])
}

/// Moves `units` from one scale to another, unless that would drop a digit or overflow.
#[inline]
pub fn rescale(units: i128, from: i32, to: u8) -> Option<i128> {
    let shift = i32::from(to) - from;
    if shift == 0 || units == 0 {
        return Some(units);
    }
    let factor = power_of_ten(shift.unsigned_abs())?;
    if shift > 0 { units.checked_mul(factor) } else { (units % factor == 0).then(|| units / factor) }
}

/// Whether `units` has at most `precision` digits.
#[inline]
pub fn fits(units: i128, precision: u8) -> bool {
    power_of_ten(precision.into()).is_some_and(|limit| -limit < units && units < limit)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn number(text: &str) -> Option<Number> {
        Number::parse(text.as_bytes())
    }

    #[test]
    fn reads_every_spelling_exactly() {
        for (text, mantissa, scale) in [
            ("0", 0, 0),
            ("-12.50", -1250, 2),
            (".5", 5, 1),
            ("1.5e3", 15, -2),
            ("2E-2", 2, 2),
            ("9999999999999999999", 9_999_999_999_999_999_999, 0),
            ("99999999999999999999.9", 999_999_999_999_999_999_999, 1),
        ] {
            assert_eq!(number(text).map(|n| (n.mantissa, n.scale)), Some((mantissa, scale)), "{text}");
        }
        for text in ["", "-", ".", "1.2.3", "1e", "e5", "1,5", "0x10", "--1", "1 2", "٣", &"9".repeat(39)] {
            assert_eq!(number(text), None, "{text}");
        }
    }

    #[test]
    fn codes_are_told_from_numbers() {
        assert!(["007", "+44", "-01", "5."].iter().all(|text| number(text).unwrap().like_code));
        assert!(["0", "0.7", "-0.5", "10"].iter().all(|text| !number(text).unwrap().like_code));
    }

    #[test]
    fn knows_which_numbers_a_double_keeps() {
        let survives = |text: &str| number(text).unwrap().survives_as(text.parse().unwrap());
        assert!(["0.1", "0.30000000000000004", "1e300", "9007199254740992"].into_iter().all(survives));
        assert!(!["9007199254740993", "0.10000000000000001", "1e999", "1e-999"].into_iter().any(survives));
    }
}
