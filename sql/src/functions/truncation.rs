//! DataFusion's `date_trunc`, which here also takes the times that nanoseconds cannot count, such as 9999-12-31.

use std::sync::Arc;

use arrow::array::{AsArray, TimestampMicrosecondArray};
use arrow::compute::binary;
use arrow::datatypes::{DataType, FieldRef, TimestampMicrosecondType};
use datafusion::common::Result;
use datafusion::functions::datetime::date_trunc::DateTruncFunc;
use datafusion::logical_expr::preimage::PreimageResult;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::sort_properties::{ExprProperties, SortProperties};
use datafusion::logical_expr::{ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDFImpl, Signature};
use es2_types::Type;
use es2_types::column::arrow_type;
use es2_types::time::DAY_MICROS;

/// The calendar repeats after 400 years, with its days of the week.
const CYCLE_MICROS: i64 = 146_097 * DAY_MICROS;

/// The same day and time within 200 years of 1970.
fn nearby(micros: i64) -> i64 {
    let within = micros.rem_euclid(CYCLE_MICROS);
    if within > CYCLE_MICROS / 2 { within - CYCLE_MICROS } else { within }
}

#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Truncation(DateTruncFunc);

impl ScalarUDFImpl for Truncation {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn aliases(&self) -> &[String] {
        self.0.aliases()
    }

    fn signature(&self) -> &Signature {
        self.0.signature()
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        self.0.return_type(types)
    }

    fn return_field_from_args(&self, arguments: ReturnFieldArgs<'_>) -> Result<FieldRef> {
        self.0.return_field_from_args(arguments)
    }

    fn preimage(&self, arguments: &[Expr], result: &Expr, context: &SimplifyContext) -> Result<PreimageResult> {
        self.0.preimage(arguments, result, context)
    }

    fn output_ordering(&self, arguments: &[ExprProperties]) -> Result<SortProperties> {
        self.0.output_ordering(arguments)
    }

    fn invoke_with_args(&self, mut call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let (outcome, rows) = (self.0.invoke_with_args(call.clone()), call.number_rows);
        let is_utc = |ty| [Type::Timestamp, Type::TimestampTz].map(arrow_type).contains(&ty);
        let Some(time) = call.args.get_mut(1).filter(|time| outcome.is_err() && is_utc(time.data_type())) else {
            return outcome;
        };
        let given = time.to_array(rows)?;
        let times = given.as_primitive::<TimestampMicrosecondType>();
        let array = |it: TimestampMicrosecondArray| Arc::new(it.with_data_type(given.data_type().clone()));
        *time = ColumnarValue::Array(array(times.unary(nearby)));
        let cut = self.0.invoke_with_args(call)?.into_array(rows)?;
        let back = |time: i64, cut: i64| time.saturating_sub(nearby(time).wrapping_sub(cut));
        Ok(ColumnarValue::Array(array(binary(times, cut.as_primitive::<TimestampMicrosecondType>(), back)?)))
    }
}
