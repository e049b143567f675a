//! A row group's column as the cache keeps it for queries. Most values take 1 to 4 bytes here and 8 or 16 in Arrow, so
//! more of them fit, and making Arrow's form of the few that are wanted takes less time than reading all of it would.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, PrimitiveArray, StringArray, UInt8Array, UInt32Array};
use arrow::buffer::{BooleanBuffer, NullBuffer, ScalarBuffer};
use arrow::compute::{cast, take};
use arrow::datatypes::{
    ArrowPrimitiveType, DataType, Date32Type, Decimal128Type, Int16Type, Int32Type, Int64Type, TimestampMicrosecondType,
};
use es2_types::Result;
use es2_types::cell::Cell;
use es2_types::column::ColumnView;
use foldhash::HashMap;

use super::KeySet;

const MOST_CODES: usize = 256;

/// Some rows of a row group.
#[derive(Clone)]
pub(super) enum Picks {
    All(Range<usize>),
    Some(ScalarBuffer<u32>),
}

impl Picks {
    pub fn len(&self) -> usize {
        match self {
            Self::All(rows) => rows.len(),
            Self::Some(rows) => rows.len(),
        }
    }

    pub fn slice(&self, offset: usize, count: usize) -> Self {
        match self {
            Self::All(rows) => Self::All(rows.start + offset..rows.start + offset + count),
            Self::Some(rows) => Self::Some(rows.slice(offset, count)),
        }
    }

    #[inline(always)]
    fn map<T: Copy, U>(&self, values: &[T], map: impl Fn(T) -> U) -> Vec<U> {
        match self {
            Self::All(rows) => values[rows.clone()].iter().map(|&value| map(value)).collect(),
            Self::Some(rows) => rows.iter().map(|&row| map(values[row as usize])).collect(),
        }
    }

    #[inline(always)]
    fn test<T: Copy>(&self, values: &[T], test: impl Fn(T) -> bool) -> BooleanBuffer {
        #[inline(always)]
        fn pack<T: Copy>(values: &[T], test: impl Fn(T) -> bool) -> BooleanBuffer {
            // A byte for each verdict, and then eight of them at a time into bits.
            let word = |values: &[T]| {
                let mut verdicts = [0_u8; 64];
                verdicts.iter_mut().zip(values).for_each(|(verdict, &value)| *verdict = test(value).into());
                let byte = |eight: &[u8; 8]| u64::from_le_bytes(*eight).wrapping_mul(0x0102_0408_1020_4080) >> 56;
                verdicts.as_chunks().0.iter().rev().fold(0, |word, eight| word << 8 | byte(eight))
            };
            BooleanBuffer::new(values.chunks(64).map(word).collect::<Vec<u64>>().into(), 0, values.len())
        }
        match self {
            Self::All(rows) => pack(&values[rows.clone()], test),
            Self::Some(rows) => pack(rows, |row| test(values[row as usize])),
        }
    }
}

pub(super) enum Packed {
    Plain(ArrayRef),
    /// Integers of any meaning, as their distances from the least.
    Narrow {
        least: i64,
        steps: Steps,
        nulls: Option<NullBuffer>,
        ty: DataType,
    },
    /// Text with few values, of which NULL may be one. They are there as [`as_view`] gives them, too.
    Coded {
        codes: Vec<u8>,
        values: ArrayRef,
        views: ArrayRef,
    },
}

pub(super) enum Steps {
    Byte(Vec<u8>),
    Short(Vec<u16>),
    Long(Vec<u32>),
}

/// Runs `$body` with `$slice` as the steps, whatever their width.
macro_rules! with_steps {
    ($steps:expr, $slice:ident => $body:expr) => {
        match $steps {
            Steps::Byte($slice) => $body,
            Steps::Short($slice) => $body,
            Steps::Long($slice) => $body,
        }
    };
}

/// Runs `$body` with `$type` as the Arrow type of a column of integers, and else gives `$other`.
macro_rules! with_integers {
    ($ty:expr, $type:ident => $body:expr, $other:expr) => {
        with_integers!($ty, $type, $body, $other; DataType::Int16 => Int16Type, DataType::Int32 => Int32Type,
            DataType::Int64 => Int64Type, DataType::Date32 => Date32Type, DataType::Decimal128(..) => Decimal128Type,
            DataType::Timestamp(..) => TimestampMicrosecondType)
    };
    ($ty:expr, $type:ident, $body:expr, $other:expr; $($pattern:pat => $arrow:ty),*) => {
        match $ty {
            $($pattern => {
                type $type = $arrow;
                $body
            })*
            _ => $other,
        }
    };
}

/// Text as a query engine wants it.
pub(super) fn as_view(array: &ArrayRef) -> Result<ArrayRef> {
    Ok(if *array.data_type() == DataType::Utf8 { cast(array, &DataType::Utf8View)? } else { array.clone() })
}

impl Packed {
    pub fn new(array: ArrayRef) -> Result<Self> {
        let packed = match array.as_string_opt() {
            Some(text) => Self::coded(text)?,
            None => with_integers!(array.data_type(), T => Self::narrow(array.as_primitive::<T>()), None),
        };
        Ok(packed.unwrap_or_else(|| {
            let mut array = array;
            array.shrink_to_fit();
            Self::Plain(array)
        }))
    }

    fn narrow<T: ArrowPrimitiveType<Native: Ord + Into<i128>>>(array: &PrimitiveArray<T>) -> Option<Self> {
        let (values, wide) = (array.values(), |value: T::Native| i64::try_from(value.into()).ok());
        let (least, greatest) = (wide(values.iter().copied().min()?)?, wide(values.iter().copied().max()?)?);
        let steps = values.iter().map(|&value| (value.into() as i64).wrapping_sub(least));
        let steps = match u32::try_from(greatest.abs_diff(least)).ok()? {
            0..=0xff => Steps::Byte(steps.map(|step| step as u8).collect()),
            0x100..=0xffff => Steps::Short(steps.map(|step| step as u16).collect()),
            _ => Steps::Long(steps.map(|step| step as u32).collect()),
        };
        Some(Self::Narrow { least, steps, nulls: array.nulls().cloned(), ty: array.data_type().clone() })
    }

    fn coded(text: &StringArray) -> Result<Option<Self>> {
        let (mut known, mut values, mut codes) = (HashMap::default(), Vec::new(), Vec::with_capacity(text.len()));
        for value in text {
            let code = *known.entry(value).or_insert_with(|| {
                values.push(value);
                values.len() - 1
            });
            if code == MOST_CODES {
                return Ok(None);
            }
            codes.push(code as u8);
        }
        let values: ArrayRef = Arc::new(StringArray::from(values));
        Ok(Some(Self::Coded { codes, views: as_view(&values)?, values }))
    }

    pub fn size_bytes(&self) -> usize {
        match self {
            Self::Plain(array) => array.get_array_memory_size(),
            Self::Narrow { steps, nulls, .. } => {
                with_steps!(steps, steps => size_of_val(&steps[..])) + nulls.as_ref().map_or(0, |it| it.len() / 8)
            }
            Self::Coded { codes, values, views } => codes.len() + values.get_array_memory_size() + views.len() * 16,
        }
    }

    /// Some rows, in the column's own Arrow type.
    pub fn get(&self, picks: &Picks) -> Result<ArrayRef> {
        Ok(match (self, picks) {
            (Self::Plain(array), Picks::All(rows)) => array.slice(rows.start, rows.len()),
            (Self::Plain(array), Picks::Some(rows)) => take(array, &UInt32Array::new(rows.clone(), None), None)?,
            (Self::Coded { codes, values, .. }, _) => take(values, &UInt8Array::from(picks.map(codes, |it| it)), None)?,
            (Self::Narrow { least, steps, nulls, ty }, _) => {
                let nulls = nulls.as_ref().map(|nulls| match picks {
                    Picks::All(rows) => nulls.slice(rows.start, rows.len()),
                    Picks::Some(rows) => rows.iter().map(|&row| nulls.is_valid(row as usize)).collect(),
                });
                with_integers!(ty, T => {
                    let values: Vec<<T as ArrowPrimitiveType>::Native> =
                        with_steps!(steps, steps => picks.map(steps, |step| least.wrapping_add(step.into()) as _));
                    Arc::new(PrimitiveArray::<T>::new(values.into(), nulls).with_data_type(ty.clone()))
                }, arrow::array::new_null_array(ty, picks.len()))
            }
        })
    }

    /// The same for a query engine, which counts against its memory every buffer that an array refers to.
    pub fn give(&self, picks: &Picks) -> Result<ArrayRef> {
        match (self, picks) {
            (Self::Coded { codes, views, .. }, _) => {
                Ok(take(views, &UInt32Array::from(picks.map(codes, u32::from)), None)?)
            }
            (Self::Plain(array), Picks::All(rows)) if rows.len() < array.len() => {
                self.give(&Picks::Some((rows.start as u32..rows.end as u32).collect()))
            }
            _ => as_view(&self.get(picks)?),
        }
    }

    /// Which of some rows may have a value of the set.
    pub fn may_be_in(&self, keys: &KeySet, picks: &Picks) -> Result<BooleanBuffer> {
        if let Self::Narrow { least, steps, .. } = self {
            return Ok(with_steps!(steps, it => picks.test(it, |step| keys.may_have(least.wrapping_add(step.into())))));
        }
        let array = self.get(picks)?;
        let view = ColumnView::new(&array)?;
        Ok(BooleanBuffer::collect_bool(array.len(), |row| matches!(view.cell(row), Cell::Int(it) if keys.may_have(it))))
    }

    /// Its values, if they are few, in the order of their codes.
    pub fn coded_values(&self) -> Result<Option<ArrayRef>> {
        Ok(match self {
            Self::Coded { values, .. } => Some(values.clone()),
            Self::Narrow { least, steps: Steps::Byte(_), nulls: None, ty } => {
                let (least, steps) = (*least, Steps::Byte((0..=u8::MAX).collect()));
                Some(Self::Narrow { least, steps, nulls: None, ty: ty.clone() }.get(&Picks::All(0..MOST_CODES))?)
            }
            _ => None,
        })
    }

    /// The verdicts of some rows, from those of [`Self::coded_values`].
    pub fn judge(&self, verdicts: &[bool; MOST_CODES], picks: &Picks) -> Option<BooleanBuffer> {
        let (Self::Coded { codes, .. } | Self::Narrow { steps: Steps::Byte(codes), .. }) = self else { return None };
        Some(picks.test(codes, |code| verdicts[usize::from(code)]))
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::{Decimal128Array, Float64Array, Int16Array, Int64Array};

    use super::*;

    #[test]
    fn any_rows_come_back_as_they_were() {
        let columns: [ArrayRef; 8] = [
            Arc::new(Int16Array::from(vec![i16::MAX, i16::MIN, 0])),
            Arc::new(Int64Array::from(vec![i64::MAX, i64::MAX - 255, i64::MAX - 1])),
            Arc::new(Int64Array::from(vec![i64::MIN, 0, i64::MAX])),
            Arc::new(Int64Array::from(vec![Some(-70_000), None, Some(256)])),
            Arc::new(Decimal128Array::from(vec![-5, 1 << 20, 7]).with_precision_and_scale(15, 2).unwrap()),
            Arc::new(Decimal128Array::from(vec![1 << 70, (1 << 70) + 1, 1 << 70])),
            Arc::new(Float64Array::from(vec![0.5, -0.0, 1e300])),
            Arc::new(StringArray::from(vec![Some("a text of more than twelve bytes"), None, Some("")])),
        ];
        for column in columns {
            let packed = Packed::new(column.clone()).unwrap();
            for picks in [Picks::All(1..3), Picks::Some(vec![1, 2].into())] {
                assert_eq!(&packed.get(&picks).unwrap(), &column.slice(1, 2));
                assert_eq!(&packed.give(&picks).unwrap(), &as_view(&column.slice(1, 2)).unwrap());
            }
            assert_eq!(&packed.get(&Picks::All(0..3)).unwrap(), &column);
        }
    }
}
