//! Arrow's types as es2's, without loss. `docs/import.md` has the table.

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{DataType, Date32Type, Decimal128Type, Field, Int64Type, TimeUnit};

use arrow::util::display::{ArrayFormatter, FormatOptions};
use es2_types::cell::Cell;
use es2_types::column::{ColumnView, arrow_type};
use es2_types::number::{MAX_DIGITS, fits};
use es2_types::time::{DAY_MICROS, DAYS};
use es2_types::{Result, Type, err};

use crate::block::{Offer, Typed};
use crate::collect::Collector;

/// The type that holds an Arrow type's values; `None` if they are kept as text.
fn own_type(arrow: &DataType) -> Option<Type> {
    use DataType::*;
    Some(match arrow {
        Boolean => Type::Boolean,
        Int8 | Int16 | UInt8 => Type::SmallInt,
        Int32 | UInt16 => Type::Integer,
        Int64 | UInt32 => Type::BigInt,
        UInt64 => Type::Decimal { precision: 20, scale: 0 },
        Float16 | Float32 => Type::Real,
        Float64 => Type::Double,
        Decimal32(precision, scale)
        | Decimal64(precision, scale)
        | Decimal128(precision, scale)
        | Decimal256(precision, scale) => {
            let digits = (i32::from(*precision) - i32::from(*scale).min(0)).max((*scale).into());
            Type::Decimal {
                precision: u8::try_from(digits).ok().filter(|it| (1..=MAX_DIGITS).contains(it))?,
                scale: (*scale).max(0) as u8,
            }
        }
        Null | Utf8 | LargeUtf8 | Utf8View => Type::Text,
        Binary | LargeBinary | BinaryView | FixedSizeBinary(_) => Type::Binary,
        Date32 | Date64 => Type::Date,
        Timestamp(_, None) => Type::Timestamp,
        Timestamp(_, Some(_)) => Type::TimestampTz,
        _ => return None,
    })
}

/// The type of the values, however they are encoded.
fn value_type(arrow: &DataType) -> &DataType {
    match arrow {
        DataType::Dictionary(_, values) => value_type(values),
        DataType::RunEndEncoded(_, values) => value_type(values.data_type()),
        _ => arrow,
    }
}

pub(super) fn offer(field: &Field) -> Offer {
    let ty = own_type(value_type(field.data_type())).unwrap_or(Type::Text);
    let fallback = matches!(ty, Type::Date | Type::Timestamp | Type::TimestampTz).then_some(Type::Text);
    // A column of only NULLs leaves the type to the other sources.
    Offer { name: field.name().clone(), ty: Some(ty).filter(|_| !field.data_type().is_null()), fallback }
}

/// What a column's values are, if they become text.
pub(super) fn kept_as_text(field: &Field) -> Option<String> {
    let arrow = value_type(field.data_type());
    own_type(arrow).is_none().then(|| {
        if arrow.is_nested() { "its nested values as JSON".into() } else { format!("every digit of its {arrow}") }
    })
}

fn cast(array: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    Ok(cast_with_options(array, to, &CastOptions { safe: false, ..CastOptions::default() })?)
}

/// Microseconds, unless that loses a digit or is past the years that there are.
fn micros(count: i64, arrow: &DataType) -> Option<i64> {
    let micros = match arrow {
        DataType::Date32 => count.checked_mul(DAY_MICROS)?,
        DataType::Date64 => count.checked_mul(1000).filter(|micros| micros % DAY_MICROS == 0)?,
        DataType::Timestamp(TimeUnit::Second, _) => count.checked_mul(1_000_000)?,
        DataType::Timestamp(TimeUnit::Millisecond, _) => count.checked_mul(1000)?,
        DataType::Timestamp(TimeUnit::Nanosecond, _) => (count % 1000 == 0).then_some(count / 1000)?,
        _ => count,
    };
    DAYS.contains(&micros.div_euclid(DAY_MICROS)).then_some(micros)
}

fn printed(array: &dyn Array, row: usize) -> Result<String> {
    Ok(ArrayFormatter::try_new(array, &FormatOptions::new().with_display_error(false))?.value(row).try_to_string()?)
}

/// A value as JSON. Arrow's own writer turns NaN into null, and knows only keys that are text.
fn json(array: &ArrayRef, row: usize) -> Result<String> {
    let array = cast(&array.slice(row, 1), value_type(array.data_type()))?;
    let quoted = |text: &str| serde_json::Value::from(text).to_string();
    let joined = |parts: &mut dyn Iterator<Item = Result<String>>| {
        parts.collect::<Result<Vec<_>>>().map(|parts| parts.join(","))
    };
    let items = match array.data_type() {
        _ if array.logical_null_count() > 0 => return Ok("null".into()),
        DataType::List(_) => array.as_list::<i32>().value(0),
        DataType::LargeList(_) => array.as_list::<i64>().value(0),
        DataType::ListView(_) => array.as_list_view::<i32>().value(0),
        DataType::LargeListView(_) => array.as_list_view::<i64>().value(0),
        DataType::FixedSizeList(..) => array.as_fixed_size_list().value(0),
        DataType::Union(..) => return json(&array.as_union().value(0), 0),
        DataType::Struct(fields) => {
            let members = fields.iter().zip(array.as_struct().columns());
            return Ok(format!(
                "{{{}}}",
                joined(&mut members.map(|(field, it)| Ok(format!("{}:{}", quoted(field.name()), json(it, 0)?))))?
            ));
        }
        DataType::Map(..) => {
            let entries = array.as_map().value(0);
            let entry = |nth: usize| {
                Ok(format!("{}:{}", quoted(&printed(entries.column(0), nth)?), json(entries.column(1), nth)?))
            };
            return Ok(format!("{{{}}}", joined(&mut (0..entries.len()).map(entry))?));
        }
        arrow => {
            return Ok(match &*printed(&array, 0)? {
                text @ ("NaN" | "inf" | "-inf") if arrow.is_floating() => quoted(&text.replace("inf", "Infinity")),
                text if arrow.is_numeric() || *arrow == DataType::Boolean => text.into(),
                text => quoted(text),
            });
        }
    };
    Ok(format!("[{}]", joined(&mut (0..items.len()).map(|nth| json(&items, nth)))?))
}

fn as_text(array: &ArrayRef, collector: &mut Collector) {
    let nulls = array.logical_nulls();
    for row in 0..array.len() {
        let is_valid = nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row));
        match is_valid.then(|| if array.data_type().is_nested() { json(array, row) } else { printed(array, row) }) {
            None => collector.push(Cell::Null),
            Some(Ok(text)) => collector.push_as(Cell::Bytes(text.as_bytes()), Type::Text),
            Some(Err(error)) => collector.fail(error),
        }
    }
}

fn as_time(array: &ArrayRef, own: Type, collector: &mut Collector) -> Result<()> {
    let (arrow, counts) = (array.data_type(), cast(array, &DataType::Int64)?);
    for (row, count) in counts.as_primitive::<Int64Type>().iter().enumerate() {
        match count.map(|count| (count, micros(count, arrow))) {
            None => collector.push(Cell::Null),
            Some((_, Some(micros))) => {
                collector.push_as(Cell::Int(if own == Type::Date { micros / DAY_MICROS } else { micros }), own)
            }
            Some((count, None)) => match printed(array, row).unwrap_or_else(|_| count.to_string()) {
                shown if collector.ty == Type::Text => collector.push(Cell::Bytes(shown.as_bytes())),
                shown => collector.fail(err!(
                    InvalidInput,
                    "{shown} does not fit {own}, which has the years 1 to 9999 to the microsecond"
                )),
            },
        }
    }
    Ok(())
}

impl Typed for RecordBatch {
    fn column(&self, cell: usize, collector: &mut Collector) -> Result<Option<ArrayRef>> {
        let array = RecordBatch::column(self, cell);
        let array = cast(array, value_type(array.data_type()))?;
        let Some(own) = own_type(array.data_type()) else {
            as_text(&array, collector);
            return Ok(None);
        };
        let is_in_range = match array.data_type() {
            DataType::Date32 => {
                array.as_primitive::<Date32Type>().values().iter().all(|&days| DAYS.contains(&days.into()))
            }
            arrow => !arrow.is_temporal(),
        };
        if !is_in_range {
            return as_time(&array, own, collector).map(|()| None);
        }
        let array = cast(&array, &arrow_type(own))?;
        // Nothing makes another program's decimals keep to their precision.
        let is_sound = |cell: Cell<'_>| !matches!((cell, own), (Cell::Wide(units), Type::Decimal { precision, .. }) if !fits(units, precision));
        let decimals = array.as_primitive_opt::<Decimal128Type>().map_or(&[][..], |it| it.values());
        if own == collector.ty && decimals.iter().all(|&units| is_sound(Cell::Wide(units))) {
            return Ok(Some(array));
        }
        let view = ColumnView::new(&array)?;
        (0..array.len()).for_each(|row| collector.push_value(view.cell(row).to_value(own)));
        Ok(None)
    }
}
