//! Dates and timestamps as ISO 8601 text.

use std::{fmt, ops::RangeInclusive};

use chrono::{Datelike, NaiveDate};

/// Microseconds in a day.
pub const DAY_MICROS: i64 = 86_400_000_000;
/// The years 1 to 9999, in days since 1970-01-01.
pub const DAYS: RangeInclusive<i64> = -719_162..=2_932_896;
const DAYS_TO_1970: i32 = 719_163;

#[inline]
fn digits(text: &[u8]) -> Option<u32> {
    text.iter().try_fold(0, |sum, byte| byte.is_ascii_digit().then(|| sum * 10 + u32::from(byte - b'0')))
}

/// Reads `YYYY-MM-DD` as days since 1970-01-01.
#[inline]
pub fn parse_date(text: &[u8]) -> Option<i32> {
    let &[y0, y1, y2, y3, b'-', m0, m1, b'-', d0, d1] = text else { return None };
    let year = digits(&[y0, y1, y2, y3]).filter(|&year| year > 0)?;
    let date = NaiveDate::from_ymd_opt(year as i32, digits(&[m0, m1])?, digits(&[d0, d1])?)?;
    Some(date.num_days_from_ce() - DAYS_TO_1970)
}

/// Reads a date with an optional time and zone, as microseconds since 1970 and whether it had a zone.
/// Digits past the microsecond must be zeros.
pub fn parse_timestamp(text: &[u8]) -> Option<(i64, bool)> {
    let (date, time) = text.split_at_checked(10)?;
    let midnight = i64::from(parse_date(date)?) * DAY_MICROS;
    let (hour, minute, rest) = match *time {
        [] => return Some((midnight, false)),
        [b'T' | b't' | b' ', h0, h1, b':', m0, m1, ref rest @ ..] => (digits(&[h0, h1])?, digits(&[m0, m1])?, rest),
        _ => return None,
    };
    let (second, micros, zone) = match *rest {
        [b':', s0, s1, b'.', ref rest @ ..] => {
            let (fraction, zone) = rest.split_at(rest.iter().take_while(|byte| byte.is_ascii_digit()).count());
            let (kept, finer) = fraction.split_at(fraction.len().min(6));
            if kept.is_empty() || finer.iter().any(|&digit| digit != b'0') {
                return None;
            }
            (digits(&[s0, s1])?, digits(kept)? * 10_u32.pow(6 - kept.len() as u32), zone)
        }
        [b':', s0, s1, ref zone @ ..] => (digits(&[s0, s1])?, 0, zone),
        _ => (0, 0, rest),
    };
    if hour > 23 || minute > 59 || second > 59 {
        return None;
    }
    let offset_minutes = if zone.is_empty() { 0 } else { parse_offset(zone.strip_prefix(b" ").unwrap_or(zone))? };
    let seconds = (i64::from(hour * 60 + minute) - offset_minutes) * 60 + i64::from(second);
    let instant = midnight + seconds * 1_000_000 + i64::from(micros);
    DAYS.contains(&instant.div_euclid(DAY_MICROS)).then_some((instant, !zone.is_empty()))
}

fn parse_offset(zone: &[u8]) -> Option<i64> {
    let (sign, hours, minutes) = match *zone {
        [b'Z' | b'z'] | [b'U', b'T', b'C'] => return Some(0),
        [sign, h0, h1] => (sign, digits(&[h0, h1])?, 0),
        [sign, h0, h1, m0, m1] | [sign, h0, h1, b':', m0, m1] => (sign, digits(&[h0, h1])?, digits(&[m0, m1])?),
        _ => return None,
    };
    let offset = (hours <= 18 && minutes <= 59).then_some(i64::from(hours * 60 + minutes))?;
    match sign {
        b'+' => Some(offset),
        b'-' => Some(-offset),
        _ => None,
    }
}

pub(crate) fn write_date(f: &mut fmt::Formatter<'_>, days: i64) -> fmt::Result {
    match i32::try_from(days + i64::from(DAYS_TO_1970)).ok().and_then(NaiveDate::from_num_days_from_ce_opt) {
        Some(date) => write!(f, "{date}"),
        None => write!(f, "day {days}"),
    }
}

pub(crate) fn write_timestamp(f: &mut fmt::Formatter<'_>, micros: i64) -> fmt::Result {
    write_date(f, micros.div_euclid(DAY_MICROS))?;
    let of_day = micros.rem_euclid(DAY_MICROS);
    let (seconds, fraction) = (of_day / 1_000_000, of_day % 1_000_000);
    write!(f, "T{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60)?;
    if fraction == 0 { Ok(()) } else { write!(f, ".{fraction:06}") }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Value;

    #[test]
    fn dates_cover_the_years_1_to_9999() {
        assert_eq!(parse_date(b"1970-01-02"), Some(1));
        assert_eq!(parse_date(b"0001-01-01").map(i64::from), Some(*DAYS.start()));
        assert_eq!(parse_date(b"9999-12-31").map(i64::from), Some(*DAYS.end()));
        for text in ["2023-02-30", "0000-01-01", "2023-1-01", "2023-01-0x", "2023-01-011"] {
            assert_eq!(parse_date(text.as_bytes()), None, "{text}");
        }
    }

    #[test]
    fn timestamps_are_exact_or_refused() {
        let shown =
            |text: &str| parse_timestamp(text.as_bytes()).map(|(at, zoned)| (Value::Timestamp(at).to_string(), zoned));
        assert_eq!(shown("1969-12-31 23:59:59.5"), Some(("1969-12-31T23:59:59.500000".into(), false)));
        assert_eq!(shown("2024-03-01T01:00+05:30"), Some(("2024-02-29T19:30:00".into(), true)));
        assert_eq!(shown("2024-03-01T01:00:02.123456000Z"), Some(("2024-03-01T01:00:02.123456".into(), true)));
        for text in ["2024-03-01T01:00:02.1234567", "2024-03-01T24:00", "2024-03-01 01:00:60", "0001-01-01T00:00+01"] {
            assert_eq!(shown(text), None, "{text}");
        }
    }
}
