//! Intervals as PostgreSQL has them. Where months, days and hours must be weighed against each other, a month has 30
//! days and a day 24 hours. Arrow compares them field by field.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Decimal128Array, IntervalMonthDayNanoArray};
use arrow::compute::try_binary;
use arrow::datatypes::{
    DataType, Float64Type, IntervalMonthDayNano, IntervalMonthDayNanoType, IntervalUnit, TimestampMicrosecondType,
};
use arrow::error::ArrowError;
use datafusion::common::Result;
use datafusion::logical_expr::{ColumnarValue, Expr, Volatility, cast, create_udf};
use es2_types::time::DAY_MICROS;

pub(super) const INTERVAL: DataType = DataType::Interval(IntervalUnit::MonthDayNano);
const DAY_NANOS: i64 = DAY_MICROS * 1000;

pub(super) fn is_interval(ty: &DataType) -> bool {
    matches!(ty, DataType::Interval(_) | DataType::Duration(_))
}

fn too_long() -> ArrowError {
    ArrowError::ArithmeticOverflow("an interval is too long".into())
}

/// A number that orders intervals.
pub(super) fn length(interval: Expr) -> Expr {
    const LENGTH: DataType = DataType::Decimal128(38, 0);
    let measure = |arguments: &[ColumnarValue]| {
        let nanos = |it: IntervalMonthDayNano| {
            (i128::from(it.months) * 30 + i128::from(it.days)) * i128::from(DAY_NANOS) + i128::from(it.nanoseconds)
        };
        let lengths: Decimal128Array =
            ColumnarValue::values_to_arrays(arguments)?[0].as_primitive::<IntervalMonthDayNanoType>().unary(nanos);
        Ok(ColumnarValue::Array(Arc::new(lengths.with_data_type(LENGTH))))
    };
    create_udf("interval_length", vec![INTERVAL], LENGTH, Volatility::Immutable, Arc::new(measure))
        .call(vec![cast(interval, INTERVAL)])
}

/// The days and the time of day from each of `starts` to its end.
pub(super) fn between(ends: &ArrayRef, starts: &ArrayRef) -> Result<ArrayRef> {
    let difference = |end: i64, start: i64| {
        let micros = end.checked_sub(start).ok_or_else(too_long)?;
        Ok(IntervalMonthDayNano::new(0, (micros / DAY_MICROS) as i32, micros % DAY_MICROS * 1000))
    };
    let [ends, starts] = [ends, starts].map(|it| it.as_primitive::<TimestampMicrosecondType>());
    Ok(Arc::<IntervalMonthDayNanoArray>::new(try_binary(ends, starts, difference)?))
}

/// Multiplies or divides. A fraction of a month becomes days, and one of a day hours.
pub(super) fn scale(intervals: &ArrayRef, factors: &ArrayRef, divides: bool) -> Result<ArrayRef> {
    let scaled = |it: IntervalMonthDayNano, factor: f64| {
        let apply = |value: f64| if divides { value / factor } else { value * factor };
        let months = apply(it.months.into());
        // To the millionth, so that a third of a month is 10 days and not a little less.
        let days = apply(it.days.into()) + (months.fract() * 30e6).round() / 1e6;
        let micros = (apply((it.nanoseconds / 1000) as f64) + days.fract() * DAY_MICROS as f64).round();
        match months.abs().max(days.abs()) < i32::MAX.into() && micros.abs() < (i64::MAX / 1000) as f64 {
            true => Ok(IntervalMonthDayNano::new(months as i32, days as i32, micros as i64 * 1000)),
            false if divides && factor == 0.0 => Err(ArrowError::DivideByZero),
            false => Err(too_long()),
        }
    };
    let (intervals, factors) =
        (intervals.as_primitive::<IntervalMonthDayNanoType>(), factors.as_primitive::<Float64Type>());
    Ok(Arc::<IntervalMonthDayNanoArray>::new(try_binary(intervals, factors, scaled)?))
}
