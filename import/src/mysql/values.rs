//! MySQL's values, as text or as its binary protocol has them, in es2's types.

use chrono::{DateTime, Datelike, NaiveDate, Timelike};
use es2_types::cell::Cell;
use es2_types::coerce::{self, is_number};
use es2_types::time::DAY_MICROS;
use es2_types::{Type, Value, err, excerpt};
use mysql::Value as MyValue;

use super::table::{Column, Kind};
use crate::collect::Collector;
use crate::{DateOrder, spelling};

const DAYS_TO_1970: i64 = 719_163;

/// Takes a value as the server prints it, of a column whose type is `own`.
#[inline]
pub(super) fn collect_text(text: &[u8], own: Type, collector: &mut Collector) {
    match own {
        Type::Binary => collector.push_as(Cell::Bytes(text), own),
        _ if collector.ty == Type::Text || own == Type::Text => {
            if text.is_ascii() || simdutf8::basic::from_utf8(text).is_ok() {
                return collector.push_as(Cell::Bytes(text), Type::Text);
            }
            let shown = excerpt(&String::from_utf8_lossy(&text[..text.len().min(400)]));
            collector.fail(err!(
                InvalidInput,
                "{shown} is not UTF-8; name the dump's encoding, as in --encoding windows-1252"
            ));
        }
        _ => {
            // A type that the user gave may hold what the column's own would not.
            let ty = if is_number(own) && is_number(collector.ty) && own != Type::Real { collector.ty } else { own };
            match coerce::parse(text, ty) {
                Some(cell) if ty != own => collector.push_read(text, cell),
                Some(cell) => collector.push_as(cell, own),
                None => collect_odd(text.trim_ascii(), ty, collector),
            }
        }
    }
}

/// Takes a value in one of the other spellings that MySQL reads.
#[cold]
fn collect_odd(text: &[u8], ty: Type, collector: &mut Collector) {
    let is_time = matches!(ty, Type::Date | Type::Timestamp | Type::TimestampTz);
    if is_time && text.starts_with(b"0") && text.iter().all(|byte| b"0-: .T".contains(byte)) {
        return collector.push_zero_date();
    }
    let part = |range: std::ops::Range<usize>| String::from_utf8_lossy(&text[range]);
    let plain = match text.len() {
        _ if !is_time => None,
        8 if text.iter().all(u8::is_ascii_digit) => Some(format!("{}-{}-{}", part(0..4), part(4..6), part(6..8))),
        14 if text.iter().all(u8::is_ascii_digit) => Some(format!(
            "{}-{}-{}T{}:{}:{}",
            part(0..4),
            part(4..6),
            part(6..8),
            part(8..10),
            part(10..12),
            part(12..14)
        )),
        _ => spelling::instant(text, DateOrder::YearFirst, false),
    };
    match coerce::parse(plain.as_ref().map_or(text, String::as_bytes), ty) {
        Some(cell) => collector.push_as(cell, ty),
        None => collector.fail_text(text),
    }
}

fn fraction(micros: u32, digits: u8) -> String {
    if digits == 0 { String::new() } else { format!(".{micros:06}")[..=usize::from(digits.min(6))].into() }
}

/// A TIME as the server prints it.
pub(super) fn time_text(is_negative: bool, [hours, minutes, seconds, micros]: [u32; 4], digits: u8) -> String {
    format!("{}{hours:02}:{minutes:02}:{seconds:02}{}", if is_negative { "-" } else { "" }, fraction(micros, digits))
}

/// The microseconds since 1970 of a date that exists.
#[inline]
pub(super) fn micros(value: &MyValue) -> Option<i64> {
    let &MyValue::Date(year @ 1..=9999, month, day, hour, minute, second, micros) = value else { return None };
    let days =
        i64::from(NaiveDate::from_ymd_opt(year.into(), month.into(), day.into())?.num_days_from_ce()) - DAYS_TO_1970;
    let seconds = (i64::from(hour) * 60 + i64::from(minute)) * 60 + i64::from(second);
    Some(days * DAY_MICROS + seconds * 1_000_000 + i64::from(micros))
}

/// The inverse of [`micros`].
pub(super) fn instant(micros: i64) -> MyValue {
    let at = DateTime::from_timestamp_micros(micros).unwrap_or_default();
    let [month, day, hour, minute, second] =
        [at.month(), at.day(), at.hour(), at.minute(), at.second()].map(|it| it as u8);
    MyValue::Date(at.year() as u16, month, day, hour, minute, second, at.timestamp_subsec_micros())
}

/// Takes a value of the binary protocol, whose text is UTF-8.
#[inline]
pub(super) fn collect(value: &MyValue, column: &Column, own: Type, collector: &mut Collector) {
    let digits = || {
        if let Kind::DateTime(digits) | Kind::Timestamp(digits) | Kind::Time(digits) = column.kind { digits } else { 0 }
    };
    match *value {
        MyValue::NULL => collector.push(Cell::Null),
        MyValue::Bytes(ref text) => collect_text(text, own, collector),
        MyValue::Int(number) if collector.ty == Type::BigInt || collector.ty == own && coerce::is_integer(own) => {
            collector.push(Cell::Int(number))
        }
        MyValue::Int(number) => collector.push_value(number.into()),
        MyValue::UInt(number) => collector.push_value(number.into()),
        MyValue::Float(number) => collector.push_as(Cell::Float(number.into()), Type::Real),
        MyValue::Double(number) => collector.push_as(Cell::Float(number), Type::Double),
        MyValue::Date(year, month, day, hour, minute, second, micros) => {
            if let Some(count) = self::micros(value).filter(|_| collector.ty != Type::Text) {
                return collector.push_as(Cell::Int(if own == Type::Date { count / DAY_MICROS } else { count }), own);
            }
            let time = (own != Type::Date)
                .then(|| format!(" {hour:02}:{minute:02}:{second:02}{}", fraction(micros, digits())));
            collect_text(
                format!("{year:04}-{month:02}-{day:02}{}", time.unwrap_or_default()).as_bytes(),
                own,
                collector,
            );
        }
        MyValue::Time(is_negative, days, hours, minutes, seconds, micros) => {
            let parts = [days.saturating_mul(24).saturating_add(hours.into()), minutes.into(), seconds.into(), micros];
            collector.push_value(Value::Text(time_text(is_negative, parts, digits())));
        }
    }
}

/// The labels that a SET's bits stand for.
pub(super) fn set_text(labels: &[String], bits: u64) -> Option<String> {
    let chosen = labels.iter().take(64).enumerate().filter(|(bit, _)| bits >> bit & 1 == 1).map(|(_, label)| &**label);
    (bits.checked_shr(labels.len() as u32).unwrap_or(0) == 0).then(|| chosen.collect::<Vec<_>>().join(","))
}

/// The label that an ENUM's number stands for. 0 is what the server stores for one that it did not know.
pub(super) fn enum_text(labels: &[String], number: u64) -> Option<String> {
    number.checked_sub(1).map_or(Some(String::new()), |index| labels.get(usize::try_from(index).ok()?).cloned())
}
