//! Values in PostgreSQL's text and binary forms.

use std::fmt::Write;

use bytes::{Buf, BufMut, BytesMut};
use es2_sql::{Parameter, PgType, text_elements};
use es2_types::coerce::{coerce, is_integer, mismatch, number_literal, parse_hex};
use es2_types::time::DAY_MICROS;
use es2_types::{Decimal, Result, Type, Value, err, excerpt};

/// PostgreSQL counts from 2000.
const EPOCH_DAYS: i32 = 10_957;
const EPOCH_MICROS: i64 = EPOCH_DAYS as i64 * DAY_MICROS;
const NEGATIVE: u16 = 0x4000;
const UNKNOWN: u32 = 705;
pub(super) const INTERVAL: u32 = 1186;
const UUID: u32 = 2950;

fn put_float<F: std::fmt::Display + std::fmt::LowerExp>(out: &mut BytesMut, float: F, wide: f64) {
    let _ = match wide.abs() {
        _ if !wide.is_finite() => write!(out, "{}", Value::Double(wide)),
        0.0 | 1e-4..1e15 => write!(out, "{float}"),
        _ => {
            let text = format!("{float:e}");
            let (digits, exponent) = text.split_once('e').unwrap_or_default();
            write!(out, "{digits}e{:+03}", exponent.parse::<i32>().unwrap_or_default())
        }
    };
}

pub(super) fn put_text(out: &mut BytesMut, value: &Value) {
    match value {
        Value::Text(text) => out.put_slice(text.as_bytes()),
        Value::Boolean(it) => out.put_u8(if *it { b't' } else { b'f' }),
        Value::Real(it) => put_float(out, it, (*it).into()),
        Value::Double(it) => put_float(out, it, *it),
        Value::Binary(_) => _ = write!(out, "\\x{value}"),
        Value::Timestamp(micros) | Value::TimestampTz(micros) => {
            let text = Value::Timestamp(*micros).to_string().replace('T', " ");
            out.put_slice(if text.contains('.') { text.trim_end_matches('0') } else { &text }.as_bytes());
            out.put_slice(if matches!(value, Value::TimestampTz(_)) { b"+00" } else { b"" });
        }
        _ => _ = write!(out, "{value}"),
    }
}

/// In digits of base 10,000, behind their count, the first one's power, the sign and the scale.
fn put_numeric(out: &mut BytesMut, number: Decimal) {
    let text = number.to_string();
    let (whole, fraction) = text.trim_start_matches('-').split_once('.').unwrap_or((text.trim_start_matches('-'), ""));
    let (before, after) = (whole.len().next_multiple_of(4), fraction.len().next_multiple_of(4));
    let padded = format!("{whole:0>before$}{fraction:0<after$}");
    let digits: Vec<_> = padded
        .as_bytes()
        .chunks(4)
        .map(|four| four.iter().fold(0, |sum, it| sum * 10 + u16::from(it - b'0')))
        .collect();
    let first = digits.iter().position(|&digit| digit != 0).unwrap_or(digits.len());
    let digits = &digits[first..digits.iter().rposition(|&digit| digit != 0).map_or(first, |last| last + 1)];
    out.put_u16(digits.len() as u16);
    out.put_i16(if digits.is_empty() { 0 } else { (before / 4) as i16 - 1 - first as i16 });
    out.put_u16(if number.units() < 0 { NEGATIVE } else { 0 });
    out.put_u16(number.scale().into());
    digits.iter().for_each(|&digit| out.put_u16(digit));
}

pub(super) fn put_binary(out: &mut BytesMut, value: &Value) {
    match value {
        Value::Boolean(it) => out.put_u8((*it).into()),
        Value::SmallInt(it) => out.put_i16(*it),
        Value::Integer(it) => out.put_i32(*it),
        Value::BigInt(it) => out.put_i64(*it),
        Value::Real(it) => out.put_f32(*it),
        Value::Double(it) => out.put_f64(*it),
        Value::Decimal(it) => put_numeric(out, *it),
        Value::Binary(bytes) => out.put_slice(bytes),
        Value::Date(days) => out.put_i32(days.saturating_sub(EPOCH_DAYS)),
        Value::Timestamp(micros) | Value::TimestampTz(micros) => out.put_i64(micros.saturating_sub(EPOCH_MICROS)),
        _ => put_text(out, value),
    }
}

/// Bytes in hex behind `\x`, or with octal escapes.
fn bytea(text: &str) -> Option<Vec<u8>> {
    if text.starts_with("\\x") {
        return parse_hex(text.as_bytes());
    }
    let (mut bytes, mut rest) = (Vec::new(), text.as_bytes());
    loop {
        let (byte, after) = match rest {
            [] => return Some(bytes),
            [b'\\', b'\\', after @ ..] => (b'\\', after),
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', after @ ..] => {
                ((a - b'0') << 6 | (b - b'0') << 3 | (c - b'0'), after)
            }
            [b'\\', ..] => return None,
            [byte, after @ ..] => (*byte, after),
        };
        bytes.push(byte);
        rest = after;
    }
}

/// Text as a value of the kind of `ty`, with all its digits. What is none stays text, for whoever uses it to judge.
pub(super) fn of_text(text: &str, ty: Type) -> Value {
    let trimmed = text.trim_ascii();
    // A type without a zone passes over one, and a date over a time.
    let zoneless = || {
        trimmed
            .get(10..)
            .and_then(|time| time.find(['+', '-', 'Z']))
            .map_or(trimmed, |at| trimmed[..10 + at].trim_end())
    };
    let value = match ty {
        Type::Text => None,
        Type::Binary => bytea(text).map(Value::Binary),
        Type::Boolean if trimmed.eq_ignore_ascii_case("on") || trimmed.eq_ignore_ascii_case("y") => Some(true.into()),
        Type::Boolean if trimmed.eq_ignore_ascii_case("off") || trimmed.eq_ignore_ascii_case("n") => Some(false.into()),
        Type::Decimal { .. } => trimmed.parse().ok().map(Value::Decimal),
        _ if is_integer(ty) => {
            trimmed.parse().ok().map(|it| coerce(Value::BigInt(it), ty).unwrap_or(Value::BigInt(it)))
        }
        Type::Timestamp => coerce(zoneless().into(), ty).ok(),
        Type::Date => {
            coerce(zoneless().into(), Type::Timestamp).and_then(|time| es2_types::coerce::assign(time, ty)).ok()
        }
        _ => coerce(trimmed.into(), ty).ok(),
    };
    value.unwrap_or_else(|| text.into())
}

pub(super) fn utf8(bytes: &[u8]) -> Result<&str> {
    std::str::from_utf8(bytes).map_err(|_| err!(InvalidInput as BadValue, "the text is not UTF-8"))
}

fn numeric(mut bytes: &[u8]) -> Option<Value> {
    let [count, weight, sign, scale] =
        [bytes.try_get_u16().ok()?, bytes.try_get_u16().ok()?, bytes.try_get_u16().ok()?, bytes.try_get_u16().ok()?];
    let digits =
        bytes.chunks_exact(2).map(|mut it| Some(it.get_u16()).filter(|&it| it < 10_000).map(|it| format!("{it:04}")));
    let digits: String =
        digits.collect::<Option<_>>().filter(|_| bytes.len() == 2 * usize::from(count) && sign & !NEGATIVE == 0)?;
    let (sign, power) =
        (if sign == NEGATIVE { "-" } else { "" }, 4 * (i32::from(weight as i16) + 1 - i32::from(count)));
    let significant = digits.trim_end_matches('0');
    let text = format!(
        "{sign}0{significant}e{}",
        if significant.is_empty() { 0 } else { power + (digits.len() - significant.len()) as i32 }
    );
    let exact = Value::Decimal(text.parse().ok()?);
    Some(coerce(exact.clone(), Type::Decimal { precision: 38, scale: scale.min(38) as u8 }).unwrap_or(exact))
}

/// A part of an interval, with units in place of a clock's colons.
fn with_units(part: &str) -> String {
    if !part.contains(':') {
        return part.into();
    }
    let (sign, clock) = part.strip_prefix('-').map_or(("", part), |clock| ("-", clock));
    let parts = clock.splitn(3, ':').zip(["hours", "minutes", "seconds"]);
    parts.map(|(count, unit)| format!("{sign}{count} {unit}")).collect::<Vec<_>>().join(" ")
}

fn uuid(bytes: &[u8]) -> Option<Value> {
    (bytes.len() == 16).then(|| [0..4, 4..6, 6..8, 8..10, 10..16].map(|it| hex::encode(&bytes[it])).join("-").into())
}

/// A binary value of a type. An integer may have any width.
pub(super) fn of_binary(bytes: &[u8], own: &PgType) -> Result<Value> {
    let (int4, int8) = (bytes.try_into().ok().map(i32::from_be_bytes), bytes.try_into().ok().map(i64::from_be_bytes));
    let (float4, float8) = (int4.map(|it| f32::from_bits(it as u32)), int8.map(|it| f64::from_bits(it as u64)));
    let value = match (own.oid, own.ty) {
        (26, _) => int4.map(|it| (it as u32).into()),
        (1083, _) => int8.map(|micros| Value::Timestamp(micros.rem_euclid(DAY_MICROS)).to_string()[11..].into()),
        (INTERVAL, _) => Some(bytes).filter(|it| it.len() == 16).map(|mut it| {
            format!("{} microseconds {} days {} months", it.get_i64(), it.get_i32(), it.get_i32()).into()
        }),
        (UUID, _) => uuid(bytes),
        (3802, _) => bytes.strip_prefix(&[1]).map(utf8).transpose()?.map(Value::from),
        (_, Type::Text) => Some(utf8(bytes)?.into()),
        (_, Type::Binary) => Some(bytes.into()),
        (_, Type::Boolean) => <[u8; 1]>::try_from(bytes).ok().map(|[byte]| (byte != 0).into()),
        (_, Type::Real | Type::Double) => float4.map(Value::Real).or(float8.map(Value::Double)),
        (_, Type::Decimal { .. }) => numeric(bytes),
        (_, Type::Date) => int4.and_then(|days| coerce(Value::Date(days.checked_add(EPOCH_DAYS)?), own.ty).ok()),
        (_, Type::Timestamp | Type::TimestampTz) => {
            int8.and_then(|it| coerce(Value::Timestamp(it.checked_add(EPOCH_MICROS)?), own.ty).ok())
        }
        _ => bytes
            .try_into()
            .ok()
            .map(|it| i16::from_be_bytes(it).into())
            .or(int4.map(Value::from))
            .or(int8.map(Value::from)),
    };
    value.ok_or_else(|| err!(InvalidInput as BadValue, "its binary form is no {} that es2 can hold", own.ty))
}

/// The elements of a binary array of one dimension, with their type's number.
fn binary_elements(mut bytes: &[u8]) -> Option<(u32, Vec<Option<&[u8]>>)> {
    let (dimensions, _, oid) = (bytes.try_get_u32().ok()?, bytes.try_get_u32().ok()?, bytes.try_get_u32().ok()?);
    let count = if dimensions == 0 { 0 } else { bytes.try_get_u64().ok().filter(|_| dimensions == 1)? >> 32 };
    let element = |_| match usize::try_from(bytes.try_get_i32().ok()?) {
        Ok(length) => bytes.split_off(..length).map(Some),
        Err(_) => Some(None),
    };
    Some((oid, (0..count).map(element).collect::<Option<_>>()?))
}

/// A parameter's type, as its client has declared it or as its statement shows it.
pub(super) struct Declared {
    pub given: Option<u32>,
    /// That of its elements, if it `is_list`.
    pub ty: Option<Type>,
    pub is_list: bool,
}

impl Declared {
    pub fn new(oid: u32, inferred: Parameter) -> Self {
        let given = Some(oid).filter(|oid| ![0, UNKNOWN].contains(oid));
        match given.and_then(PgType::numbered) {
            Some(own) => Self { given, ty: Some(own.ty), is_list: own.array_oid == oid },
            None => Self { given, ty: inferred.ty, is_list: inferred.is_list },
        }
    }

    fn text(&self, text: &str) -> Result<Value> {
        let ty = self.ty.unwrap_or(Type::Text);
        if self.given == Some(INTERVAL) {
            return Ok(text.split(' ').map(with_units).collect::<Vec<_>>().join(" ").into());
        }
        // A column has it as text, so each must have one spelling.
        if self.given.and_then(PgType::numbered).is_some_and(|own| own.oid == UUID) {
            let bytes = hex::decode(text.replace(['-', '{', '}'], "")).unwrap_or_default();
            return uuid(&bytes).ok_or_else(|| err!(InvalidInput as BadValue, "{} is no UUID", excerpt(text)));
        }
        match of_text(text, ty) {
            value @ Value::Text(_) if ty != Type::Text && self.given.is_some() => Err(mismatch(&value, ty)),
            // The type is only that of its neighbour, as in `quantity * $1`.
            Value::Text(text) if is_integer(ty) => Ok(number_literal(text.trim_ascii())),
            value => Ok(value),
        }
    }

    /// Its value, or as the error the elements of a list.
    pub fn read(&self, bytes: Option<&[u8]>, is_binary: bool) -> Result<Result<Value, Vec<Value>>> {
        let numbered = |oid| {
            PgType::numbered(oid)
                .ok_or_else(|| err!(InvalidInput as Unsupported, "the type {oid} is not supported in binary"))
        };
        let unsound = || err!(InvalidInput as BadValue, "it is no array of one dimension");
        Ok(match (bytes, self.is_list, is_binary) {
            (None, true, _) => Err(vec![Value::Null]),
            (None, ..) => Ok(Value::Null),
            (Some(bytes), false, false) => Ok(self.text(utf8(bytes)?)?),
            (Some(bytes), false, true) => {
                Ok(of_binary(bytes, self.given.map_or(Ok(PgType::of(self.ty.unwrap_or(Type::Text))), numbered)?)?)
            }
            (Some(bytes), true, false) => {
                let elements = text_elements(utf8(bytes)?).ok_or_else(unsound)?.into_iter();
                Err(elements.map(|it| it.map_or(Ok(Value::Null), |text| self.text(&text))).collect::<Result<_>>()?)
            }
            (Some(bytes), true, true) => {
                let (oid, elements) = binary_elements(bytes).ok_or_else(unsound)?;
                Err(elements
                    .into_iter()
                    .map(|it| it.map_or(Ok(Value::Null), |it| of_binary(it, numbered(oid)?)))
                    .collect::<Result<_>>()?)
            }
        })
    }
}
