//! `distance(x, y, 3.5, 7.0)`: Euclidean, between the first half of the arguments and the second, as a kd index has it.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Float64Array};
use arrow::compute::{binary, cast};
use arrow::datatypes::{DataType, Float64Type, TimeUnit};
use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDFImpl, Signature, Volatility};
use es2_types::cell::canonical;

pub(crate) const NAME: &str = "distance";

#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) struct Distance(Signature);

impl Default for Distance {
    fn default() -> Self {
        Self(Signature::user_defined(Volatility::Immutable))
    }
}

/// Dates in days, and timestamps in seconds.
fn coordinates(array: &ArrayRef) -> Result<Float64Array> {
    let numbers = if array.data_type().is_temporal() { cast(array, &DataType::Int64)? } else { array.clone() };
    let unit = if matches!(array.data_type(), DataType::Timestamp(..)) { 1e6 } else { 1.0 };
    Ok(cast(&numbers, &DataType::Float64)?.as_primitive::<Float64Type>().unary(|number| number / unit))
}

impl ScalarUDFImpl for Distance {
    fn name(&self) -> &str {
        NAME
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        let (columns, point) = types.split_at(types.len() / 2);
        if columns.is_empty() || columns.len() != point.len() {
            return plan_err!("'distance' takes some columns, and then a coordinate for each");
        }
        let common = |(column, coordinate): (&DataType, &DataType)| {
            let is_untyped = coordinate.is_null() || coordinate.is_string();
            match column {
                DataType::Date32 if is_untyped || coordinate == column => Ok(DataType::Date32),
                DataType::Timestamp(_, zone) if is_untyped || coordinate.is_temporal() => {
                    Ok(DataType::Timestamp(TimeUnit::Microsecond, zone.clone()))
                }
                _ if (column.is_numeric() || column.is_null()) && (is_untyped || coordinate.is_numeric()) => {
                    Ok(DataType::Float64)
                }
                _ => plan_err!("no 'distance' can be measured between {column} and {coordinate}"),
            }
        };
        let half = columns.iter().zip(point).map(common).collect::<Result<Vec<_>>>()?;
        Ok([&half[..], &half].concat())
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Float64)
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let arrays =
            call.args.iter().map(|it| coordinates(&it.to_array(call.number_rows)?)).collect::<Result<Vec<_>>>()?;
        let ((columns, point), mut sum) =
            (arrays.split_at(arrays.len() / 2), Float64Array::from_value(0.0, call.number_rows));
        for (column, coordinate) in columns.iter().zip(point) {
            let square: Float64Array = binary(column, coordinate, |a: f64, b: f64| (a - b) * (a - b))?;
            sum = binary(&sum, &square, |sum, square| sum + square)?;
        }
        Ok(ColumnarValue::Array(Arc::new(sum.unary::<_, Float64Type>(|sum| canonical(sum.sqrt())))))
    }
}
