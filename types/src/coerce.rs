//! Converting a value or a piece of text to a column's type, without losing anything.

use crate::cause::Cause;
use crate::cell::Cell;
use crate::number::{Number, fits, power_of_ten, rescale};
use crate::time::{DAY_MICROS, DAYS, parse_date, parse_timestamp};
use crate::{Decimal, Error, Result, Type, Value, caused, err, excerpt};

/// Converts `value` to `ty`. Text is read as that type, and NULL stays NULL.
pub fn coerce(value: Value, ty: Type) -> Result<Value> {
    match (&value, ty) {
        (Value::Null, _) | (Value::BigInt(_), Type::BigInt) | (Value::Text(_), Type::Text) => Ok(value),
        (Value::Binary(_), Type::Binary) => Ok(value),
        _ => convert(&value, ty).ok_or_else(|| mismatch(&value, ty)),
    }
}

/// What SQL does to a value that it writes: [`coerce`], except that numbers round half away from zero, a timestamp
/// gives a date its day, 0 and 1 are booleans, and anything but bytes can be text.
pub fn assign(value: Value, ty: Type) -> Result<Value> {
    let assigned = match (&value, ty) {
        (Value::Null, _) | (Value::BigInt(_), Type::BigInt) | (Value::Text(_), Type::Text) => return Ok(value),
        (Value::Binary(_), _) => return coerce(value, ty),
        (_, Type::Text) => Some(value.to_string().into()),
        // Only PostgreSQL's own prefix marks hex digits.
        (Value::Text(text), Type::Binary) if !text.starts_with("\\x") => Some(text.as_bytes().into()),
        (Value::Timestamp(micros) | Value::TimestampTz(micros), Type::Date) => {
            instant(micros - micros.rem_euclid(DAY_MICROS), ty).map(|day| day.to_value(ty))
        }
        (Value::TimestampTz(micros), Type::Timestamp) => convert(&Value::Timestamp(*micros), ty),
        (_, Type::Boolean) if matches!(value.as_i64(), Some(0 | 1)) => Some((value.as_i64() == Some(1)).into()),
        (Value::Text(_), Type::Decimal { .. }) | (Value::Real(_) | Value::Double(_) | Value::Decimal(_), _) => {
            convert(&value, ty).or_else(|| rounded(&value, ty))
        }
        _ => convert(&value, ty),
    };
    assigned.ok_or_else(|| mismatch(&value, ty))
}

fn rounded(value: &Value, ty: Type) -> Option<Value> {
    let Number { mantissa, scale, .. } = Number::parse(value.to_string().trim_ascii().as_bytes())?;
    let wanted = if let Type::Decimal { scale, .. } = ty { scale.into() } else { 0 };
    let units = power_of_ten(u32::try_from(scale.checked_sub(wanted)?).ok()?).map_or(0, |unit| {
        mantissa / unit + if (mantissa % unit).abs() >= (unit + 1) / 2 { mantissa.signum() } else { 0 }
    });
    exact(units, wanted, ty).map(|cell| cell.to_value(ty))
}

/// The error for a value that does not fit `ty`, with what would.
pub fn mismatch(value: &Value, ty: Type) -> Error {
    let wanted = match ty {
        Type::Boolean => "true or false".into(),
        Type::SmallInt => format!("a whole number from {} to {}", i16::MIN, i16::MAX),
        Type::Integer => format!("a whole number from {} to {}", i32::MIN, i32::MAX),
        Type::BigInt => "a whole number of up to 64 bits".into(),
        Type::Real | Type::Double => "a number in its range".into(),
        Type::Decimal { precision, scale } => {
            format!("a number with up to {} digits before the point and {scale} after", precision.saturating_sub(scale))
        }
        Type::Text => "text in quotes".into(),
        Type::Binary => "bytes, or pairs of hex digits".into(),
        Type::Date => "a date such as 2024-05-31".into(),
        Type::Timestamp => "a time such as 2024-05-31T14:30:00, to the microsecond and with no zone".into(),
        Type::TimestampTz => "a time such as 2024-05-31T14:30:00Z, to the microsecond".into(),
    };
    let is_range = is_number(ty) && Number::parse(shown(value).as_bytes()).is_some();
    let error = err!(InvalidInput, "{} does not fit {ty}; expected {wanted}", shown(value));
    caused(error, if is_range { Cause::OutOfRange } else { Cause::BadValue })
}

/// A value for a message.
pub fn shown(value: &Value) -> String {
    match value {
        Value::Text(text) => excerpt(text),
        Value::Binary(bytes) => excerpt(&hex::encode(&bytes[..bytes.len().min(64)])),
        _ => value.to_string(),
    }
}

pub(crate) fn convert(value: &Value, ty: Type) -> Option<Value> {
    let cell = match (value, ty) {
        (Value::Null, _) | (Value::Boolean(_), Type::Boolean) => Cell::of(value),
        (Value::Text(_), Type::Text) | (Value::Binary(_), Type::Binary) => Cell::of(value),
        (Value::Text(text), Type::Binary) => return parse_hex(text.as_bytes()).map(Value::Binary),
        (Value::Text(text), _) => parse(text.trim_ascii().as_bytes(), ty)?,
        (Value::Real(_), Type::Real | Type::Double) | (Value::Double(_), Type::Double) => Cell::of(value),
        (Value::SmallInt(_) | Value::Integer(_) | Value::BigInt(_), _) if !is_float(ty) => {
            exact(value.as_i64()?.into(), 0, ty)?
        }
        (Value::Decimal(Decimal { units, scale }), _) if !is_float(ty) => exact(*units, (*scale).into(), ty)?,
        // By way of its shortest text, so that the double 19.99 becomes the decimal 19.99.
        (Value::SmallInt(_) | Value::Integer(_) | Value::BigInt(_) | Value::Decimal(_), _)
        | (Value::Real(_) | Value::Double(_), _)
            if is_number(ty) =>
        {
            parse(value.to_string().as_bytes(), ty)?
        }
        (Value::Date(days), _) => instant(i64::from(*days).checked_mul(DAY_MICROS)?, ty)?,
        (Value::Timestamp(micros), _) | (Value::TimestampTz(micros), Type::TimestampTz) => instant(*micros, ty)?,
        _ => return None,
    };
    Some(cell.to_value(ty))
}

/// Reads text as a cell of any type but text and binary. A time with no zone is taken as UTC where one is needed.
#[inline]
pub fn parse(text: &[u8], ty: Type) -> Option<Cell<'static>> {
    match ty {
        Type::Boolean => {
            let is_one_of = |words: [&str; 4]| words.iter().any(|word| text.eq_ignore_ascii_case(word.as_bytes()));
            let truth = is_one_of(["true", "t", "yes", "1"]);
            (truth || is_one_of(["false", "f", "no", "0"])).then_some(Cell::Int(truth.into()))
        }
        Type::SmallInt | Type::Integer | Type::BigInt | Type::Decimal { .. } => {
            Number::parse(text).and_then(|number| exact(number.mantissa, number.scale, ty))
        }
        Type::Real => float(text, std::str::from_utf8(text).ok()?.parse::<f32>().ok()?.into()),
        Type::Double => float(text, std::str::from_utf8(text).ok()?.parse().ok()?),
        Type::Date if text.len() == 10 => parse_date(text).map(|days| Cell::Int(days.into())),
        Type::Date | Type::Timestamp | Type::TimestampTz => {
            let (micros, zoned) = parse_timestamp(text)?;
            instant(micros, ty).filter(|_| !zoned || ty == Type::TimestampTz)
        }
        Type::Text | Type::Binary => None,
    }
}

/// The value of a number in SQL or JSON. One that no decimal or double keeps stays text, which a float column reads
/// with rounding and an exact one refuses.
pub fn number_literal(digits: &str) -> Value {
    let double = || {
        let (number, double) = (Number::parse(digits.as_bytes())?, digits.parse().ok()?);
        number.survives_as(double).then_some(Value::Double(double))
    };
    let exact = digits.parse().ok().map(Value::BigInt).or_else(|| digits.parse().ok().map(Value::Decimal));
    // Only a float has -0.
    let is_minus_zero = digits.starts_with('-') && Number::parse(digits.as_bytes()).is_some_and(|it| it.mantissa == 0);
    exact.filter(|_| !is_minus_zero).or_else(double).unwrap_or_else(|| digits.into())
}

/// Reads hex digits, with or without `\x` or `0x` in front.
pub fn parse_hex(text: &[u8]) -> Option<Vec<u8>> {
    hex::decode(text.strip_prefix(b"\\x").or(text.strip_prefix(b"0x")).unwrap_or(text)).ok()
}

/// Refuses a number that overflowed to infinity or vanished to zero.
fn float(text: &[u8], value: f64) -> Option<Cell<'static>> {
    let mut mantissa = text.iter().take_while(|byte| !matches!(byte, b'e' | b'E'));
    let out_of_range = (value.is_infinite() || value == 0.0) && mantissa.any(|byte| (b'1'..=b'9').contains(byte));
    (!out_of_range).then_some(Cell::Float(value))
}

#[inline]
fn exact(units: i128, from_scale: i32, ty: Type) -> Option<Cell<'static>> {
    let whole = || rescale(units, from_scale, 0);
    Some(match ty {
        Type::SmallInt => Cell::Int(i16::try_from(whole()?).ok()?.into()),
        Type::Integer => Cell::Int(i32::try_from(whole()?).ok()?.into()),
        Type::BigInt => Cell::Int(i64::try_from(whole()?).ok()?),
        Type::Decimal { precision, scale } => {
            Cell::Wide(rescale(units, from_scale, scale).filter(|&units| fits(units, precision))?)
        }
        _ => return None,
    })
}

fn instant(micros: i64, ty: Type) -> Option<Cell<'static>> {
    let days = Some(micros.div_euclid(DAY_MICROS)).filter(|days| DAYS.contains(days))?;
    match ty {
        Type::Date if micros % DAY_MICROS == 0 => Some(Cell::Int(days)),
        Type::Timestamp | Type::TimestampTz => Some(Cell::Int(micros)),
        _ => None,
    }
}

/// Whether `ty` is REAL or DOUBLE.
pub fn is_float(ty: Type) -> bool {
    matches!(ty, Type::Real | Type::Double)
}

/// Whether `ty` is SMALLINT, INTEGER or BIGINT.
pub fn is_integer(ty: Type) -> bool {
    matches!(ty, Type::SmallInt | Type::Integer | Type::BigInt)
}

/// Whether `ty` is an integer, a float or a decimal.
pub fn is_number(ty: Type) -> bool {
    is_float(ty) || is_integer(ty) || matches!(ty, Type::Decimal { .. })
}

#[cfg(test)]
mod tests {
    use super::*;

    const MONEY: Type = Type::Decimal { precision: 6, scale: 2 };

    #[test]
    fn converts_when_nothing_is_lost() {
        for (value, ty, expected) in [
            (Value::from(19.99), MONEY, "19.99"),
            (Value::from(5), MONEY, "5.00"),
            (Value::from("1.500"), MONEY, "1.50"),
            (Value::from(7.0), Type::SmallInt, "7"),
            (Value::from(3), Type::Double, "3.0"),
            (Value::from(f64::NAN), Type::Real, "NaN"),
            (Value::from("-inf"), Type::Double, "-Infinity"),
            (Value::from("\\x00ff"), Type::Binary, "00ff"),
            (Value::Date(1), Type::TimestampTz, "1970-01-02T00:00:00+00:00"),
            (Value::from("2024-05-31 00:00"), Type::Date, "2024-05-31"),
        ] {
            assert_eq!(coerce(value, ty).unwrap().to_string(), expected);
        }
    }

    #[test]
    fn an_assignment_rounds_but_never_wraps() {
        for (value, ty, expected) in [
            (Value::from(1.005), MONEY, Some("1.01")),
            (Value::from("-1.004"), MONEY, Some("-1.00")),
            (Value::from(-2.5), Type::BigInt, Some("-3")),
            (Value::from(1e-300), MONEY, Some("0.00")),
            (Value::Timestamp(-1), Type::Date, Some("1969-12-31")),
            (Value::from(9999.995), MONEY, None),
            (Value::from(32767.5), Type::SmallInt, None),
            (Value::from(1e300), Type::BigInt, None),
            (Value::from("2.5"), Type::BigInt, None),
            (Value::from(2), Type::Boolean, None),
        ] {
            assert_eq!(assign(value, ty).ok().map(|it| it.to_string()).as_deref(), expected);
        }
    }

    #[test]
    fn refuses_to_round_wrap_or_guess() {
        for (value, ty) in [
            (Value::from(1.005), MONEY),
            (Value::from(10_000), MONEY),
            (Value::from(2.5), Type::BigInt),
            (Value::from(f64::NAN), Type::BigInt),
            (Value::from(40_000), Type::SmallInt),
            (Value::from(u64::MAX), Type::BigInt),
            (Value::from(1e300), Type::Real),
            (Value::from("1e-999"), Type::Double),
            (Value::from(5), Type::Text),
            (Value::from(1), Type::Boolean),
            (Value::from(5), Type::Date),
            (Value::Date(i32::MAX), Type::Date),
            (Value::from("2024-05-31T10:00"), Type::Date),
            (Value::from("2024-05-31T10:00Z"), Type::Timestamp),
        ] {
            assert!(coerce(value.clone(), ty).is_err(), "{value:?} as {ty}");
        }
    }
}
