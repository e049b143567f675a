//! Values and columns, between es2's types and DataFusion's.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, RecordBatchOptions, StringArray, UInt32Array};
use arrow::compute::{CastOptions, cast_with_options, take};
use arrow::datatypes::{DataType, Decimal128Type, SchemaRef};
use arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::common::ScalarValue;
use es2_types::column::{arrow_type, logical_type};
use es2_types::number::MAX_DIGITS;
use es2_types::{Decimal, Result, Type, Value};

use crate::errors::from_arrow;

pub(crate) const UTC: &str = "+00:00";

/// The type that a column has within a query.
pub(crate) fn query_type(ty: Type) -> DataType {
    if ty == Type::Text { DataType::Utf8View } else { arrow_type(ty) }
}

/// The type that a query's column is given in. Times of day, intervals and lists are text.
pub(crate) fn result_type(arrow: &DataType) -> Type {
    use DataType::*;
    match arrow {
        Int8 | UInt8 => Type::SmallInt,
        UInt16 => Type::Integer,
        UInt32 | UInt64 => Type::BigInt,
        Float16 => Type::Real,
        Decimal32(precision, scale)
        | Decimal64(precision, scale)
        | Decimal128(precision, scale)
        | Decimal256(precision, scale) => {
            let precision = if *scale < 0 { MAX_DIGITS } else { MAX_DIGITS.min(*precision) };
            Type::Decimal { precision, scale: precision.min((*scale).max(0) as u8) }
        }
        Date64 => Type::Date,
        Timestamp(_, None) => Type::Timestamp,
        Timestamp(_, Some(_)) => Type::TimestampTz,
        LargeBinary | BinaryView | FixedSizeBinary(_) => Type::Binary,
        Dictionary(_, values) => result_type(values),
        other => logical_type(other).unwrap_or(Type::Text),
    }
}

/// A cast that fails where a value does not fit.
pub(crate) fn cast(array: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    let options = CastOptions { safe: false, ..CastOptions::default() };
    let cast = match cast_with_options(array, to, &options) {
        Err(_) if *to == DataType::Utf8 && array.data_type().is_nested() => {
            let formatter = ArrayFormatter::try_new(array, &FormatOptions::default())?;
            let text = |row: usize| array.is_valid(row).then(|| formatter.value(row).try_to_string()).transpose();
            Arc::new((0..array.len()).map(text).collect::<Result<StringArray, _>>()?)
        }
        cast => cast.map_err(|error| from_arrow(&error))?,
    };
    if let Some(decimals) = cast.as_primitive_opt::<Decimal128Type>() {
        decimals.validate_decimal_precision(decimals.precision()).map_err(|error| from_arrow(&error))?;
    }
    Ok(cast)
}

/// Some rows in buffers of their own. A slice would keep all the others' memory, and count as that.
pub(crate) fn copy(array: &ArrayRef, rows: std::ops::Range<usize>) -> Result<ArrayRef> {
    match array.as_string_view_opt() {
        Some(views) if !views.data_buffers().is_empty() => Ok(Arc::new(views.slice(rows.start, rows.len()).gc())),
        _ => Ok(take(array, &UInt32Array::from_iter_values(rows.start as u32..rows.end as u32), None)?),
    }
}

pub(crate) fn batch(schema: &SchemaRef, count: usize, columns: Vec<ArrayRef>) -> Result<RecordBatch> {
    Ok(RecordBatch::try_new_with_options(
        schema.clone(),
        columns,
        &RecordBatchOptions::new().with_row_count(Some(count)),
    )?)
}

/// Some columns in the types of a schema.
pub(crate) fn cast_all(schema: &SchemaRef, count: usize, columns: &[ArrayRef]) -> Result<RecordBatch> {
    let columns = columns.iter().zip(schema.fields()).map(|(array, field)| cast(array, field.data_type()));
    batch(schema, count, columns.collect::<Result<_>>()?)
}

pub(crate) fn to_scalar(value: &Value) -> ScalarValue {
    match value {
        Value::Boolean(it) => (*it).into(),
        Value::SmallInt(it) => (*it).into(),
        Value::Integer(it) => (*it).into(),
        Value::BigInt(it) => (*it).into(),
        Value::Real(it) => (*it).into(),
        Value::Double(it) => (*it).into(),
        Value::Decimal(it) => ScalarValue::Decimal128(Some(it.units()), MAX_DIGITS, it.scale() as i8),
        Value::Text(it) => it.as_str().into(),
        Value::Binary(it) => ScalarValue::Binary(Some(it.clone())),
        Value::Date(it) => ScalarValue::Date32(Some(*it)),
        Value::Timestamp(it) => ScalarValue::TimestampMicrosecond(Some(*it), None),
        Value::TimestampTz(it) => ScalarValue::TimestampMicrosecond(Some(*it), Some(UTC.into())),
        _ => ScalarValue::Null,
    }
}

/// `None` unless es2 has the very same value.
pub(crate) fn from_scalar(scalar: &ScalarValue) -> Option<Value> {
    use ScalarValue::*;
    let instant =
        |micros, zone: &Option<_>| if zone.is_some() { Value::TimestampTz(micros) } else { Value::Timestamp(micros) };
    Some(match scalar {
        _ if scalar.is_null() => Value::Null,
        Boolean(it) => (*it).into(),
        Int16(it) => (*it).into(),
        Int32(it) => (*it).into(),
        Int64(it) => (*it).into(),
        Float32(it) => (*it).into(),
        Float64(it) => (*it).into(),
        Decimal128(Some(units), _, scale) => Decimal::new(*units, u8::try_from(*scale).ok()?).ok()?.into(),
        Utf8(it) | Utf8View(it) | LargeUtf8(it) => it.as_ref().into(),
        Binary(it) | BinaryView(it) | LargeBinary(it) => it.clone().into(),
        Date32(Some(days)) => Value::Date(*days),
        TimestampMicrosecond(Some(micros), zone) => instant(*micros, zone),
        TimestampNanosecond(Some(nanos), zone) if nanos % 1000 == 0 => instant(nanos / 1000, zone),
        _ => return None,
    })
}
