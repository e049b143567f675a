//! What follows from a time that was truncated: its month from its day, say, and not from its week.

use arrow::datatypes::DataType;
use datafusion::logical_expr::{Expr, ScalarUDF, lit};

use crate::functions::Truncation;

/// Each is made of whole ones of those before it.
const UNITS: [&str; 7] = ["second", "minute", "hour", "day", "month", "quarter", "year"];
const WEEK: &str = "week";

fn unit_in(expr: &Expr) -> Option<String> {
    Some(expr.as_literal()?.try_as_str()??.to_lowercase())
}

/// The time that an expression is a function of, and the unit to which that could be truncated first.
fn grain(expr: &mut Expr) -> Option<(&mut Expr, String)> {
    match expr {
        Expr::Cast(cast) if *cast.field.data_type() == DataType::Date32 => Some((&mut cast.expr, "day".into())),
        Expr::ScalarFunction(call) => match (call.func.name(), &mut call.args[..]) {
            ("date_trunc", [unit, time]) => Some((time, unit_in(unit)?)),
            ("date_part", [unit, time]) => match &*unit_in(unit)? {
                "dow" | "isodow" | "doy" | "isoyear" => Some((time, "day".into())),
                // It has a fraction.
                "second" => None,
                unit => Some((time, unit.into())),
            },
            _ => None,
        },
        _ => None,
    }
}

/// `expr` with what `stored` gives for a `date_trunc` of its time in place of that time, if that changes nothing.
pub(super) fn from_truncated(expr: &Expr, stored: impl Fn(&Expr, &Expr) -> Option<Expr>) -> Option<Expr> {
    let mut expr = expr.clone();
    let (time, unit) = grain(&mut expr)?;
    let last = UNITS.iter().position(|&own| own == if unit == WEEK { "day" } else { &unit })?;
    let truncate = |unit: &str| ScalarUDF::from(Truncation::default()).call(vec![lit(unit), time.clone()]);
    *time = UNITS[..=last].iter().find_map(|unit| stored(time, &truncate(unit)))?;
    Some(expr)
}
