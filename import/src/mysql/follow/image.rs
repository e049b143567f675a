//! Rows as the binary log has them.
//!
//! The client crate's decoder is not used: it gets MEDIUMINT, YEAR 0 and unsigned columns wrong without metadata that
//! servers do not log by default. Here the table's definition says what the bytes mean.

use std::net::{Ipv4Addr, Ipv6Addr};

use es2_types::{Error, Result, err, excerpt};
use mysql::Value;
use mysql::binlog::jsonb::{self, JsonContainer, JsonDom, JsonNumber, JsonScalar};

use crate::mysql::charset::Charset;
use crate::mysql::table::{Column, Kind, Table};
use crate::mysql::values::{enum_text, instant, set_text};

pub(super) fn damaged() -> Error {
    err!(InvalidInput, "an event is not in a form that es2 knows")
}

pub(super) struct Bytes<'a>(pub &'a [u8]);

impl<'a> Bytes<'a> {
    pub fn take(&mut self, count: usize) -> Result<&'a [u8]> {
        self.0.split_off(..count).ok_or_else(damaged)
    }

    pub fn little(&mut self, count: usize) -> Result<u64> {
        Ok(self.take(count)?.iter().rev().fold(0, |sum, &byte| sum << 8 | u64::from(byte)))
    }

    pub fn big(&mut self, count: usize) -> Result<u64> {
        Ok(self.take(count)?.iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte)))
    }

    /// A number whose first byte tells its length.
    pub fn packed(&mut self) -> Result<usize> {
        Ok(match self.little(1)? {
            252 => self.little(2)?,
            253 => self.little(3)?,
            254 => self.little(8)?,
            small => small,
        } as usize)
    }

    /// Bytes after a length of `width` bytes.
    pub fn counted(&mut self, width: usize) -> Result<&'a [u8]> {
        self.little(width).and_then(|length| self.take(length as usize))
    }
}

/// A column's type and its two bytes of metadata.
pub(super) type Form = (u8, [u8; 2]);

/// Reads the columns of a table map.
pub(super) fn forms(input: &mut Bytes<'_>) -> Result<Vec<Form>> {
    let types = input.packed().and_then(|count| input.take(count))?;
    let mut metadata = Bytes(input.packed().and_then(|count| input.take(count))?);
    let width = |ty: u8| match ty {
        4 | 5 | 17..=19 | 140 | 242 | 245 | 249..=252 | 255 => 1,
        15 | 16 | 141 | 246..=248 | 253 | 254 => 2,
        _ => 0,
    };
    types.iter().map(|&ty| Ok((ty, (metadata.little(width(ty))? as u16).to_le_bytes()))).collect()
}

/// Reads one image of a row. Columns past the table's are hidden ones.
pub(super) fn row(input: &mut Bytes<'_>, forms: &[Form], table: &Table) -> Result<Vec<Value>> {
    let (nulls, hidden) = (
        input.take(forms.len().div_ceil(8))?,
        Column::new(String::new(), Kind::Integer { bytes: 8, is_unsigned: true }),
    );
    let value = |(index, &form): (usize, &Form)| {
        let column = table.columns.get(index).unwrap_or(&hidden);
        let value = if nulls[index / 8] >> (index % 8) & 1 == 1 { Ok(Value::NULL) } else { value(input, form, column) };
        value.map_err(|error| error.context(format_args!("column {}", excerpt(&column.name))))
    };
    forms.iter().enumerate().map(value).collect()
}

/// The fraction of a second that follows a time, in microseconds.
fn micros(input: &mut Bytes<'_>, digits: u8) -> Result<u32> {
    let width = usize::from(digits.min(6).div_ceil(2));
    Ok(input.big(width)? as u32 * 100_u32.pow(3 - width as u32))
}

fn value(input: &mut Bytes<'_>, (ty, [first, second]): Form, column: &Column) -> Result<Value> {
    let text = |text: Option<String>| text.map(Value::from).ok_or_else(damaged);
    let bits = |number: u64, from: u32, count: u32| (number >> from & ((1 << count) - 1)) as u8;
    Ok(match (ty, &column.kind) {
        (1 | 2 | 3 | 8 | 9, &Kind::Integer { bytes, is_unsigned })
            if bytes == [0, 1, 2, 4, 0, 0, 0, 0, 8, 3][usize::from(ty)] =>
        {
            let (number, unused) = (input.little(bytes.into())?, 64 - 8 * bytes);
            let signed =
                if is_unsigned { i64::try_from(number).ok() } else { Some((number << unused) as i64 >> unused) };
            signed.map_or(Value::UInt(number), Value::Int)
        }
        (4, Kind::Float) => Value::Float(f32::from_bits(input.little(4)? as u32)),
        (5, Kind::Double) => Value::Double(f64::from_bits(input.little(8)?)),
        (246, &Kind::Decimal { precision, scale }) if [precision, scale] == [first, second] => {
            decimal(input, precision, scale)?.into()
        }
        (16, &Kind::Bit(count)) => Value::UInt(input.big(count.div_ceil(8).into())?),
        (13, Kind::Year) => Value::Int(input.little(1).map(|year| if year == 0 { 0 } else { 1900 + year as i64 })?),
        (10 | 14, Kind::Date) => {
            input.little(3).map(|it| Value::Date((it >> 9) as u16, bits(it, 5, 4), bits(it, 0, 5), 0, 0, 0, 0))?
        }
        (18, Kind::DateTime(_)) => {
            let packed = input.big(5)?;
            let months = packed >> 22 & 0x1ffff;
            let [day, hour, minute, second] =
                [bits(packed, 17, 5), bits(packed, 12, 5), bits(packed, 6, 6), bits(packed, 0, 6)];
            Value::Date((months / 13) as u16, (months % 13) as u8, day, hour, minute, second, micros(input, first)?)
        }
        (17, Kind::Timestamp(_)) => match (input.big(4)?, micros(input, first)?) {
            (0, 0) => Value::Date(0, 0, 0, 0, 0, 0, 0),
            (seconds, micros) => instant(seconds as i64 * 1_000_000 + i64::from(micros)),
        },
        (19, Kind::Time(_)) => {
            // The clock and its fraction are one signed number, stored above an offset.
            let width = u32::from(first.min(6).div_ceil(2));
            let signed = input.big(3 + width as usize)? as i64 - (0x80_0000 << (8 * width));
            let (clock, fraction) = (signed.unsigned_abs() >> (8 * width), signed.unsigned_abs() % (1 << (8 * width)));
            let hours = (clock >> 12 & 0x3ff) as u32;
            Value::Time(
                signed < 0,
                hours / 24,
                (hours % 24) as u8,
                bits(clock, 6, 6),
                bits(clock, 0, 6),
                fraction as u32 * 100_u32.pow(3 - width),
            )
        }
        (254, Kind::Enum(labels)) if first == 247 => text(enum_text(labels, input.little(second.into())?))?,
        (254, Kind::Set(labels)) if first == 248 => text(set_text(labels, input.little(second.into())?))?,
        // The high bits of a CHAR's length are folded into its type.
        (254, _) if first | 0x30 == 254 => {
            string(input.counted(if first & 0x30 == 0x30 { 1 } else { 2 })?, true, column)?
        }
        (15 | 253, _) => string(input.counted(if second == 0 { 1 } else { 2 })?, false, column)?,
        (242 | 252 | 255, _) => string(input.counted(first.into())?, false, column)?,
        (245, Kind::Json) => json(input.counted(first.into())?)?.into(),
        (140 | 141, _) => return Err(err!(InvalidInput, "a COMPRESSED column cannot be followed")),
        (7 | 11 | 12, _) => {
            return Err(err!(
                InvalidInput,
                "it has a time in the format of before MySQL 5.6; ALTER TABLE ... FORCE renews that"
            ));
        }
        _ => return Err(err!(InvalidInput, "it has another type than when its table was copied")),
    })
}

/// Fixed-length values are logged without their padding.
fn string(bytes: &[u8], is_fixed: bool, column: &Column) -> Result<Value> {
    let padded = |length: usize| [bytes, &vec![0; length.saturating_sub(bytes.len())]].concat();
    Ok(match column.kind {
        Kind::Binary { most_bytes, is_padded } => padded(if is_padded { most_bytes as usize } else { 0 }).into(),
        Kind::Text(_) | Kind::Json => {
            let text = column.charset.unwrap_or(Charset::Unknown).decode(bytes)?;
            if is_fixed { text.trim_end_matches(' ') } else { &text }.into()
        }
        Kind::Uuid => {
            let digits = hex::encode(padded(16));
            [0..8, 8..12, 12..16, 16..20, 20..32].map(|part| &digits[part]).join("-").into()
        }
        Kind::Inet4 => Ipv4Addr::from(<[u8; 4]>::try_from(padded(4)).map_err(|_| damaged())?).to_string().into(),
        Kind::Inet6 => inet6(<[u8; 16]>::try_from(padded(16)).map_err(|_| damaged())?.into()).into(),
        _ => return Err(err!(InvalidInput, "it has another type than when its table was copied")),
    })
}

/// As MariaDB prints it: even one group of zeros is shortened, and an address of 32 bits is written as one of IPv4.
fn inet6(address: Ipv6Addr) -> String {
    let groups = address.segments();
    let zeros = |start: usize| groups[start..].iter().take_while(|&&group| group == 0).count();
    let start = (0..8).rev().max_by_key(|&start| zeros(start)).unwrap_or(0);
    let join = |groups: &[u16]| groups.iter().map(|group| format!("{group:x}")).collect::<Vec<_>>().join(":");
    match (start, zeros(start), address.to_ipv4()) {
        (0, 5, Some(old)) => format!("::ffff:{old}"),
        (0, 6, Some(old)) => format!("::{old}"),
        (_, 0, _) => join(&groups),
        (_, count, _) => format!("{}::{}", join(&groups[..start]), join(&groups[start + count..])),
    }
}

/// Nine digits take four bytes. The first bit is set for a positive number, and a negative one has all bits flipped.
fn decimal(input: &mut Bytes<'_>, precision: u8, scale: u8) -> Result<String> {
    const WIDTHS: [usize; 10] = [0, 1, 1, 2, 2, 3, 3, 4, 4, 4];
    let (whole, scale) = (usize::from(precision - scale), usize::from(scale));
    let groups = [whole % 9]
        .into_iter()
        .chain(std::iter::repeat_n(9, whole / 9 + scale / 9))
        .chain([scale % 9])
        .filter(|&it| it > 0);
    let mut bytes = input.take(groups.clone().map(|digits| WIDTHS[digits]).sum())?.to_vec();
    let is_negative = bytes[0] & 0x80 == 0;
    bytes[0] ^= 0x80;
    bytes.iter_mut().filter(|_| is_negative).for_each(|byte| *byte = !*byte);
    let (mut input, mut digits) = (Bytes(&bytes), String::new());
    for count in groups {
        digits += &format!("{:0count$}", input.big(WIDTHS[count])?);
    }
    let (before, after) = digits.split_at(digits.len() - scale);
    let sign = if is_negative && digits.contains(|digit| digit != '0') { "-" } else { "" };
    Ok(format!("{sign}{:0>1}{}{after}", before.trim_start_matches('0'), if scale > 0 { "." } else { "" }))
}

/// MySQL's binary JSON as MySQL prints it.
fn json(bytes: &[u8]) -> Result<String> {
    fn print(value: JsonDom) -> String {
        match value {
            JsonDom::Container(JsonContainer::Array(items)) => {
                format!("[{}]", items.into_iter().map(print).collect::<Vec<_>>().join(", "))
            }
            JsonDom::Container(JsonContainer::Object(members)) => {
                let mut members: Vec<_> = members.into_iter().collect();
                members.sort_by_key(|(name, _)| name.len());
                let member =
                    |(name, value): (String, _)| format!("{}: {}", serde_json::Value::from(name), print(value));
                format!("{{{}}}", members.into_iter().map(member).collect::<Vec<_>>().join(", "))
            }
            JsonDom::Scalar(JsonScalar::Number(JsonNumber::Decimal(decimal))) => decimal.to_string(),
            JsonDom::Scalar(JsonScalar::Number(number)) => {
                serde_json::Value::from(number).to_string().replace("e+", "e")
            }
            JsonDom::Scalar(plain) => serde_json::Value::from(plain).to_string(),
        }
    }
    if bytes.is_empty() {
        return Ok("null".into());
    }
    let value = mysql_common::io::ParseBuf(bytes).parse::<jsonb::Value<'_>>(()).map_err(|_| damaged())?;
    value.parse().map(print).map_err(|_| damaged())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn binary_json_is_printed_as_mysql_prints_it() {
        // A small object: 2 members in 24 bytes, their keys' places, an inlined number and a string's place.
        let object = b"\x00\x02\x00\x18\x00\x12\x00\x01\x00\x13\x00\x02\x00\x05\xff\xff\x0c\x15\x00baa\x02x\"";
        assert_eq!(json(object).unwrap(), r#"{"b": -1, "aa": "x\""}"#);
        assert!(json(&object[..9]).is_err());
    }
}
