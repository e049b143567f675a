//! Cells in and out of Arrow arrays.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BinaryArray, BooleanArray, NullBufferBuilder, PrimitiveArray, RecordBatch, StringArray,
};
use arrow::buffer::{BooleanBuffer, Buffer, NullBuffer, OffsetBuffer};
use arrow::datatypes::{
    ArrowPrimitiveType, DataType, Date32Type, Decimal128Type, Field, FieldRef, Float32Type, Float64Type, Int16Type,
    Int32Type, Int64Type, Schema, SchemaRef, TimeUnit, TimestampMicrosecondType,
};

use crate::cell::Cell;
use crate::data_type::PLAIN_TYPES;
use crate::{Result, Type, Value, err};

/// The Arrow type that scans give, and segments store, for a logical type.
pub fn arrow_type(ty: Type) -> DataType {
    match ty {
        Type::Boolean => DataType::Boolean,
        Type::SmallInt => DataType::Int16,
        Type::Integer => DataType::Int32,
        Type::BigInt => DataType::Int64,
        Type::Real => DataType::Float32,
        Type::Double => DataType::Float64,
        Type::Decimal { precision, scale } => DataType::Decimal128(precision, scale as i8),
        Type::Text => DataType::Utf8,
        Type::Binary => DataType::Binary,
        Type::Date => DataType::Date32,
        Type::Timestamp => DataType::Timestamp(TimeUnit::Microsecond, None),
        // An offset, because Arrow's kernels know named zones only with an extra feature.
        Type::TimestampTz => DataType::Timestamp(TimeUnit::Microsecond, Some("+00:00".into())),
    }
}

/// The inverse of [`arrow_type`].
pub fn logical_type(arrow: &DataType) -> Result<Type> {
    match *arrow {
        DataType::Decimal128(precision, scale @ 0..) => Ok(Type::Decimal { precision, scale: scale as u8 }),
        _ => PLAIN_TYPES.into_iter().find(|&ty| arrow_type(ty) == *arrow).ok_or_else(|| unsupported(arrow)),
    }
}

fn unsupported(arrow: &DataType) -> crate::Error {
    err!(InvalidInput, "the Arrow type {arrow} is not supported")
}

/// An array with its type resolved once, for reading cell by cell.
#[derive(Clone, Copy)]
pub struct ColumnView<'a> {
    nulls: Option<&'a NullBuffer>,
    values: Values<'a>,
}

#[derive(Clone, Copy)]
enum Values<'a> {
    Bits(&'a BooleanBuffer),
    I16(&'a [i16]),
    I32(&'a [i32]),
    I64(&'a [i64]),
    F32(&'a [f32]),
    F64(&'a [f64]),
    I128(&'a [i128]),
    Bytes(&'a [i32], &'a [u8]),
}

impl<'a> ColumnView<'a> {
    /// Views an array of one of the types that [`arrow_type`] gives.
    #[inline]
    pub fn new(array: &'a ArrayRef) -> Result<Self> {
        let values = match array.data_type() {
            DataType::Boolean => Values::Bits(array.as_boolean().values()),
            DataType::Int16 => Values::I16(array.as_primitive::<Int16Type>().values()),
            DataType::Int32 => Values::I32(array.as_primitive::<Int32Type>().values()),
            DataType::Date32 => Values::I32(array.as_primitive::<Date32Type>().values()),
            DataType::Int64 => Values::I64(array.as_primitive::<Int64Type>().values()),
            DataType::Timestamp(TimeUnit::Microsecond, _) => {
                Values::I64(array.as_primitive::<TimestampMicrosecondType>().values())
            }
            DataType::Float32 => Values::F32(array.as_primitive::<Float32Type>().values()),
            DataType::Float64 => Values::F64(array.as_primitive::<Float64Type>().values()),
            DataType::Decimal128(..) => Values::I128(array.as_primitive::<Decimal128Type>().values()),
            DataType::Utf8 => {
                Values::Bytes(array.as_string::<i32>().value_offsets(), array.as_string::<i32>().values())
            }
            DataType::Binary => {
                Values::Bytes(array.as_binary::<i32>().value_offsets(), array.as_binary::<i32>().values())
            }
            other => return Err(unsupported(other)),
        };
        Ok(Self { nulls: array.nulls(), values })
    }

    /// The cell at `row`.
    #[inline]
    pub fn cell(&self, row: usize) -> Cell<'a> {
        if self.nulls.is_some_and(|nulls| nulls.is_null(row)) {
            return Cell::Null;
        }
        match self.values {
            Values::Bits(bits) => Cell::Int(bits.value(row).into()),
            Values::I16(values) => Cell::Int(values[row].into()),
            Values::I32(values) => Cell::Int(values[row].into()),
            Values::I64(values) => Cell::Int(values[row]),
            Values::F32(values) => Cell::Float(values[row].into()),
            Values::F64(values) => Cell::Float(values[row]),
            Values::I128(values) => Cell::Wide(values[row]),
            Values::Bytes(offsets, bytes) => Cell::Bytes(&bytes[offsets[row] as usize..offsets[row + 1] as usize]),
        }
    }

    /// Calls `each` with every cell that is not NULL. It is quicker than asking for them one by one.
    #[inline]
    pub fn for_each(&self, mut each: impl FnMut(Cell<'a>)) {
        let rows = match self.values {
            Values::I32(values) if self.nulls.is_none() => {
                return values.iter().for_each(|&value| each(Cell::Int(value.into())));
            }
            Values::I64(values) if self.nulls.is_none() => {
                return values.iter().for_each(|&value| each(Cell::Int(value)));
            }
            Values::I128(values) if self.nulls.is_none() => {
                return values.iter().for_each(|&value| each(Cell::Wide(value)));
            }
            Values::Bytes(offsets, bytes) if self.nulls.is_none() => {
                return offsets
                    .array_windows()
                    .for_each(|&[start, end]| each(Cell::Bytes(&bytes[start as usize..end as usize])));
            }
            Values::Bits(bits) => bits.len(),
            Values::I16(values) => values.len(),
            Values::I32(values) => values.len(),
            Values::I64(values) => values.len(),
            Values::F32(values) => values.len(),
            Values::F64(values) => values.len(),
            Values::I128(values) => values.len(),
            Values::Bytes(offsets, _) => offsets.len() - 1,
        };
        (0..rows).map(|row| self.cell(row)).filter(|cell| !cell.is_null()).for_each(each);
    }

    /// The size of the values in `rows`, apart from any buffer that they share with other rows.
    pub fn size_bytes(&self, rows: std::ops::Range<usize>) -> usize {
        match self.values {
            Values::Bits(_) => rows.len(),
            Values::I16(_) | Values::I32(_) | Values::F32(_) => rows.len() * 4,
            Values::I64(_) | Values::F64(_) => rows.len() * 8,
            Values::I128(_) => rows.len() * 16,
            Values::Bytes(offsets, _) => rows.len() * 4 + (offsets[rows.end] - offsets[rows.start]) as usize,
        }
    }
}

/// Collects the cells of one column into an array.
pub struct ColumnBuilder {
    ty: Type,
    nulls: NullBufferBuilder,
    values: Buffers,
    mismatched: bool,
}

enum Buffers {
    Int(Vec<i64>),
    Float(Vec<f64>),
    Wide(Vec<i128>),
    Bytes(Vec<i32>, Vec<u8>),
}

impl ColumnBuilder {
    /// An empty column with room for `rows`.
    pub fn new(ty: Type, rows: usize) -> Self {
        let values = match ty {
            Type::Real | Type::Double => Buffers::Float(Vec::with_capacity(rows)),
            Type::Decimal { .. } => Buffers::Wide(Vec::with_capacity(rows)),
            Type::Text | Type::Binary => {
                let mut offsets = Vec::with_capacity(rows + 1);
                offsets.push(0);
                Buffers::Bytes(offsets, Vec::new())
            }
            _ => Buffers::Int(Vec::with_capacity(rows)),
        };
        Self { ty, nulls: NullBufferBuilder::new(rows), values, mismatched: false }
    }

    /// Appends a cell. One of the wrong kind makes [`Self::finish`] fail.
    #[inline(always)]
    pub fn push(&mut self, cell: Cell<'_>) {
        self.nulls.append(!cell.is_null());
        match (&mut self.values, cell) {
            (Buffers::Int(values), Cell::Int(value)) => values.push(value),
            (Buffers::Float(values), Cell::Float(value)) => values.push(value),
            (Buffers::Wide(values), Cell::Wide(value)) => values.push(value),
            (Buffers::Bytes(offsets, bytes), Cell::Bytes(value)) => {
                bytes.extend_from_slice(value);
                offsets.push(bytes.len() as i32);
            }
            (Buffers::Int(values), Cell::Null) => values.push(0),
            (Buffers::Float(values), Cell::Null) => values.push(0.0),
            (Buffers::Wide(values), Cell::Null) => values.push(0),
            (Buffers::Bytes(offsets, bytes), Cell::Null) => offsets.push(bytes.len() as i32),
            _ => self.mismatched = true,
        }
    }

    /// The array.
    pub fn finish(mut self) -> Result<ArrayRef> {
        if self.mismatched {
            return Err(err!(Corrupt, "a stored value does not have its column's type, {}", self.ty));
        }
        let (ty, nulls) = (self.ty, self.nulls.finish());
        Ok(match self.values {
            Buffers::Int(values) => match ty {
                Type::Boolean => Arc::new(BooleanArray::new(values.iter().map(|&value| value != 0).collect(), nulls)),
                Type::SmallInt => array::<Int16Type>(values.iter().map(|&value| value as i16).collect(), nulls, ty),
                Type::Integer => array::<Int32Type>(values.iter().map(|&value| value as i32).collect(), nulls, ty),
                Type::Date => array::<Date32Type>(values.iter().map(|&value| value as i32).collect(), nulls, ty),
                Type::BigInt => array::<Int64Type>(values, nulls, ty),
                _ => array::<TimestampMicrosecondType>(values, nulls, ty),
            },
            Buffers::Float(values) if ty == Type::Real => {
                array::<Float32Type>(values.iter().map(|&value| value as f32).collect(), nulls, ty)
            }
            Buffers::Float(values) => array::<Float64Type>(values, nulls, ty),
            Buffers::Wide(values) => array::<Decimal128Type>(values, nulls, ty),
            Buffers::Bytes(_, bytes) if i32::try_from(bytes.len()).is_err() => {
                return Err(err!(InvalidInput, "one batch of a column holds more than 2 GiB"));
            }
            Buffers::Bytes(offsets, mut bytes) => {
                bytes.shrink_to_fit();
                let (offsets, bytes) = (OffsetBuffer::new(offsets.into()), Buffer::from_vec(bytes));
                match ty {
                    Type::Text => Arc::new(StringArray::try_new(offsets, bytes, nulls)?),
                    _ => Arc::new(BinaryArray::try_new(offsets, bytes, nulls)?),
                }
            }
        })
    }
}

fn array<T: ArrowPrimitiveType>(values: Vec<T::Native>, nulls: Option<NullBuffer>, ty: Type) -> ArrayRef {
    Arc::new(PrimitiveArray::<T>::new(values.into(), nulls).with_data_type(arrow_type(ty)))
}

/// The size of the values in `columns`, apart from any buffer that they share with other arrays.
pub fn size_bytes(columns: &[ArrayRef]) -> usize {
    let size = |column: &ArrayRef| ColumnView::new(column).map_or(0, |view| view.size_bytes(0..column.len()));
    columns.iter().map(size).sum()
}

/// The schema of a result, whose columns may all hold NULL.
pub fn schema_of<'a>(columns: impl Iterator<Item = (&'a str, Type)>) -> SchemaRef {
    Arc::new(Schema::new(columns.map(|(name, ty)| Field::new(name, arrow_type(ty), true)).collect::<Vec<_>>()))
}

/// Rows as a batch. Their values must have the schema's types.
pub fn batch_of<'a>(
    schema: SchemaRef,
    rows: impl ExactSizeIterator<Item = &'a [Value]> + Clone,
) -> Result<RecordBatch> {
    let array = |(index, field): (usize, &FieldRef)| {
        let mut builder = ColumnBuilder::new(logical_type(field.data_type())?, rows.len());
        rows.clone().for_each(|row| builder.push(Cell::of(&row[index])));
        builder.finish()
    };
    let arrays = schema.fields().iter().enumerate().map(array).collect::<Result<_>>()?;
    Ok(RecordBatch::try_new(schema, arrays)?)
}
