//! `iso_8601(x)`: a timestamp as es2 prints it, and any other value as it is. A cast to VARCHAR goes through it.

use std::sync::Arc;

use arrow::array::{AsArray, StringArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, TimeUnit, TimestampMicrosecondType};
use datafusion::common::Result;
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDFImpl, Signature, Volatility};
use es2_types::Value;

pub(crate) const NAME: &str = "iso_8601";

#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) struct Iso(Signature);

impl Default for Iso {
    fn default() -> Self {
        Self(Signature::any(1, Volatility::Immutable))
    }
}

impl ScalarUDFImpl for Iso {
    fn name(&self) -> &str {
        NAME
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        Ok(if let DataType::Timestamp(..) = types[0] { DataType::Utf8 } else { types[0].clone() })
    }

    fn invoke_with_args(&self, mut call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let value = call.args.remove(0);
        let DataType::Timestamp(_, zone) = value.data_type() else { return Ok(value) };
        let typed = if zone.is_some() { Value::TimestampTz } else { Value::Timestamp };
        let times = cast(&value.to_array(call.number_rows)?, &DataType::Timestamp(TimeUnit::Microsecond, zone))?;
        let texts = times.as_primitive::<TimestampMicrosecondType>().iter().map(|it| Some(typed(it?).to_string()));
        Ok(ColumnarValue::Array(Arc::new(texts.collect::<StringArray>())))
    }
}
