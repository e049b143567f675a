//! Functions of dates and timestamps, in UTC.

use chrono::{DateTime, Datelike, Months, NaiveDate, Timelike};
use es2_types::Result;
use es2_types::cell::Cell;
use es2_types::time::{DAY_MICROS, DAYS};

use super::{mistyped, out_of_range};

const SECOND_MICROS: i64 = 1_000_000;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Operation {
    /// With the sign that they get.
    AddDays(i64),
    DaysBetween,
    /// By months, then days, then microseconds.
    Shift([i64; 3]),
    Part(fn(&DateTime<chrono::Utc>) -> i32),
    /// To a multiple of a length, counted from a Monday.
    ToMicros(i64),
    ToMonths(u32),
}

fn shifted(micros: i64, [months, days, more]: [i64; 3]) -> Option<i64> {
    let (time, span) = (DateTime::from_timestamp_micros(micros)?, Months::new(months.unsigned_abs().try_into().ok()?));
    let time = if months < 0 { time.checked_sub_months(span) } else { time.checked_add_months(span) }?;
    let micros = time.timestamp_micros().checked_add(days.checked_mul(DAY_MICROS)?)?.checked_add(more)?;
    DAYS.contains(&micros.div_euclid(DAY_MICROS)).then_some(micros)
}

impl Operation {
    pub fn part(unit: &str) -> Option<Self> {
        Some(Self::Part(match &*unit.to_lowercase() {
            "year" => |time| time.year(),
            "isoyear" => |time| time.iso_week().year(),
            "quarter" => |time| time.month0() as i32 / 3 + 1,
            "month" => |time| time.month() as i32,
            "week" => |time| time.iso_week().week() as i32,
            "day" => |time| time.day() as i32,
            "doy" => |time| time.ordinal() as i32,
            "dow" => |time| time.weekday().num_days_from_sunday() as i32,
            "isodow" => |time| time.weekday().number_from_monday() as i32,
            "hour" => |time| time.hour() as i32,
            "minute" => |time| time.minute() as i32,
            _ => return None,
        }))
    }

    pub fn truncation(unit: &str) -> Option<Self> {
        Some(match &*unit.to_lowercase() {
            "year" => Self::ToMonths(12),
            "quarter" => Self::ToMonths(3),
            "month" => Self::ToMonths(1),
            "week" => Self::ToMicros(7 * DAY_MICROS),
            "day" => Self::ToMicros(DAY_MICROS),
            "hour" => Self::ToMicros(3600 * SECOND_MICROS),
            "minute" => Self::ToMicros(60 * SECOND_MICROS),
            "second" => Self::ToMicros(SECOND_MICROS),
            _ => return None,
        })
    }

    pub(super) fn apply(self, operands: &[Cell<'_>]) -> Result<Cell<'static>> {
        const FIRST_MONDAY_MICROS: i64 = 4 * DAY_MICROS;
        let time = DateTime::from_timestamp_micros;
        let result = match (self, operands) {
            (Self::AddDays(sign), &[Cell::Int(day), Cell::Int(days)]) => {
                days.checked_mul(sign).and_then(|days| day.checked_add(days)).filter(|day| DAYS.contains(day))
            }
            (Self::DaysBetween, &[Cell::Int(later), Cell::Int(earlier)]) => later.checked_sub(earlier),
            (Self::Shift(parts), &[Cell::Int(micros)]) => shifted(micros, parts),
            (Self::Part(part), &[Cell::Int(micros)]) => time(micros).map(|time| part(&time).into()),
            (Self::ToMicros(length), &[Cell::Int(micros)]) => {
                Some(micros - (micros - FIRST_MONDAY_MICROS).rem_euclid(length))
            }
            (Self::ToMonths(months), &[Cell::Int(micros)]) => time(micros)
                .and_then(|time| NaiveDate::from_ymd_opt(time.year(), time.month0() / months * months + 1, 1))
                .and_then(|day| Some(day.and_hms_opt(0, 0, 0)?.and_utc().timestamp_micros())),
            _ => return Err(mistyped()),
        };
        result.map(Cell::Int).ok_or_else(out_of_range)
    }
}
