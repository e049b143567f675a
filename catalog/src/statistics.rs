use std::cmp::Ordering;

use arrow::array::{Array, ArrayRef, AsArray, GenericByteArray};
use arrow::compute::{max, min};
use arrow::datatypes::{
    ArrowNumericType, ByteArrayType, DataType, Date32Type, Decimal128Type, Int16Type, Int32Type, Int64Type,
    TimestampMicrosecondType,
};
use es2_types::cell::Cell;
use es2_types::column::ColumnView;
use es2_types::expr::Zone;
use es2_types::tuple::{self, Decoder};
use es2_types::{Result, Type};
use serde::{Deserialize, Serialize};

/// Longer text is cut, so that the manifest stays small.
const BOUND_BYTES: usize = 64;

/// Counts and bounds of one column. They are gathered a batch at a time, as a segment is written, and so cost a
/// commit nothing; a table's are the merger of its segments'.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ColumnStatistics {
    /// Rows that are NULL.
    pub nulls: u64,
    /// Rows that are not.
    pub values: u64,
    /// One cell each, in the tuple encoding; empty while there is no value.
    #[serde(with = "hex")]
    min: Vec<u8>,
    #[serde(with = "hex")]
    max: Vec<u8>,
}

impl ColumnStatistics {
    /// Those of a column that has one value in all its rows.
    pub fn of_constant(cell: Cell<'_>, rows: u64) -> Self {
        if cell.is_null() {
            return Self { nulls: rows, ..Self::default() };
        }
        Self { nulls: 0, values: rows, min: bound(cell, Ordering::Less), max: bound(cell, Ordering::Greater) }
    }

    /// The same for the column once it is widened, which keeps the order of its values.
    #[must_use]
    pub fn widened(&self, from: Type, to: Type) -> Self {
        if self.values == 0 || crate::keeps_cells(from, to) {
            return self.clone();
        }
        let (zone, widened) = (self.zone(), |cell| bound(crate::widen_cell(cell, from, to), Ordering::Equal));
        Self { min: widened(zone.min), max: widened(zone.max), ..*self }
    }

    /// Takes a batch of the column's values into account.
    pub fn update(&mut self, array: &ArrayRef) -> Result<()> {
        let int = |value: i64| Cell::Int(value);
        let bounds = match array.data_type() {
            DataType::Int16 => extremes::<Int16Type>(array, |value| int(value.into())),
            DataType::Int32 => extremes::<Int32Type>(array, |value| int(value.into())),
            DataType::Date32 => extremes::<Date32Type>(array, |value| int(value.into())),
            DataType::Int64 => extremes::<Int64Type>(array, int),
            DataType::Timestamp(..) => extremes::<TimestampMicrosecondType>(array, int),
            DataType::Decimal128(..) => extremes::<Decimal128Type>(array, Cell::Wide),
            DataType::Utf8 => byte_extremes(array.as_string::<i32>()),
            DataType::Binary => byte_extremes(array.as_binary::<i32>()),
            _ => {
                let view = ColumnView::new(array)?;
                let cells = (0..array.len()).map(|row| view.cell(row)).filter(|cell| !cell.is_null());
                cells.map(|cell| (cell, cell)).reduce(|(low, high), (cell, _)| {
                    (further(low, cell, Ordering::Less), further(high, cell, Ordering::Greater))
                })
            }
        };
        self.nulls += array.null_count() as u64;
        self.values += (array.len() - array.null_count()) as u64;
        if let Some((low, high)) = bounds {
            self.widen(low, high);
        }
        Ok(())
    }

    /// Takes another segment's statistics into account.
    pub fn merge(&mut self, other: &Self) {
        self.nulls += other.nulls;
        self.values += other.values;
        if other.values > 0 {
            let zone = other.zone();
            self.widen(zone.min, zone.max);
        }
    }

    /// The bounds, for skipping. Text past 64 bytes is cut to a bound that is no longer a value.
    pub fn zone(&self) -> Zone<'_> {
        let cell = |encoded| Decoder(encoded).cell().unwrap_or(Cell::Null);
        Zone { min: cell(&self.min), max: cell(&self.max), has_null: self.nulls > 0, has_value: self.values > 0 }
    }

    /// Whether `found`, gathered again from the same rows, bears these out.
    pub fn covers(&self, found: &Self) -> bool {
        let mut both = self.clone();
        both.merge(found);
        let same = |a: Cell<'_>, b: Cell<'_>| a.compare(b).map_or(a.is_null() && b.is_null(), Ordering::is_eq);
        let (own, both) = (self.zone(), both.zone());
        (self.nulls, self.values) == (found.nulls, found.values) && same(own.min, both.min) && same(own.max, both.max)
    }

    fn widen(&mut self, low: Cell<'_>, high: Cell<'_>) {
        let own = self.zone();
        // A NULL bound means that there is none, and nothing can narrow that again.
        let combine = |encoded: &[u8], own: Cell<'_>, new: Cell<'_>, direction: Ordering| match (encoded, new) {
            ([], _) | (_, Cell::Null) => bound(new, direction),
            _ => bound(further(own, new, direction), direction),
        };
        (self.min, self.max) =
            (combine(&self.min, own.min, low, Ordering::Less), combine(&self.max, own.max, high, Ordering::Greater));
    }
}

fn extremes<'a, T: ArrowNumericType>(
    array: &ArrayRef,
    cell: impl Fn(T::Native) -> Cell<'a>,
) -> Option<(Cell<'a>, Cell<'a>)> {
    let array = array.as_primitive::<T>();
    Some((cell(min(array)?), cell(max(array)?)))
}

/// Compares the first bytes of each value as a number, which needs no branch and no call, and the rest only in a tie.
fn byte_extremes<T: ByteArrayType<Offset = i32>>(array: &GenericByteArray<T>) -> Option<(Cell<'_>, Cell<'_>)> {
    const HEAD_BYTES: usize = 15;
    let (bytes, offsets) = (array.value_data(), array.value_offsets());
    let range = |row: usize| offsets[row] as usize..offsets[row + 1] as usize;
    // Its last byte is its length, as far as that tells it from others with the same head.
    let head = |row: usize| {
        let (start, length) = (range(row).start, range(row).len());
        let padded = bytes[start..]
            .first_chunk()
            .copied()
            .unwrap_or_else(|| std::array::from_fn(|at| *bytes.get(start + at).unwrap_or(&0)));
        u128::from_be_bytes(padded) & !(u128::MAX >> (8 * length.min(HEAD_BYTES))) | length.min(HEAD_BYTES + 1) as u128
    };
    let rows = || (0..array.len()).filter(|&row| array.is_valid(row));
    let (low, high) = rows().map(head).fold((u128::MAX, 0), |(low, high), head| (low.min(head), high.max(head)));
    let ties = |best: u128| {
        let most = if usize::from(best as u8) > HEAD_BYTES { usize::MAX } else { 1 };
        rows().filter(move |&row| head(row) == best).take(most).map(|row| &bytes[range(row)])
    };
    Some((Cell::Bytes(ties(low).min()?), Cell::Bytes(ties(high).max()?)))
}

fn further<'a>(current: Cell<'a>, candidate: Cell<'a>, direction: Ordering) -> Cell<'a> {
    if candidate.compare(current) == Some(direction) { candidate } else { current }
}

fn bound(cell: Cell<'_>, direction: Ordering) -> Vec<u8> {
    let mut encoded = Vec::new();
    match cell {
        Cell::Bytes(bytes) if bytes.len() > BOUND_BYTES => {
            let mut cut = bytes[..BOUND_BYTES].to_vec();
            if direction == Ordering::Greater {
                while cut.pop_if(|byte| *byte == u8::MAX).is_some() {}
                let Some(last) = cut.last_mut() else { return bound(Cell::Null, direction) };
                *last += 1;
            }
            tuple::encode(Cell::Bytes(&cut), &mut encoded);
        }
        _ => tuple::encode(cell, &mut encoded),
    }
    encoded
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::{BinaryArray, Float64Array};

    use super::*;

    fn of(array: impl Array + 'static) -> ColumnStatistics {
        let mut statistics = ColumnStatistics::default();
        statistics.update(&(Arc::new(array) as ArrayRef)).unwrap();
        statistics
    }

    #[test]
    fn nan_of_either_sign_is_the_greatest() {
        let mut statistics = of(Float64Array::from(vec![None]));
        statistics.merge(&of(Float64Array::from(vec![Some(-f64::NAN), Some(2.0), None, Some(1.0)])));
        assert_eq!((statistics.nulls, statistics.values), (2, 3));
        assert_eq!(format!("{:?}", (statistics.zone().min, statistics.zone().max)), "(Float(1.0), Float(NaN))");
    }

    #[test]
    fn values_that_begin_alike_are_told_apart() {
        let sized = |length: usize| [0, 1, 0xff].map(|last| [vec![0; length], vec![last]].concat());
        let values: Vec<_> = [vec![]].into_iter().chain([0, 1, 13, 14, 15, 16].into_iter().flat_map(sized)).collect();
        for (one, other) in values.iter().flat_map(|one| values.iter().map(move |other| (one, other))) {
            let array = BinaryArray::from(vec![Some(&[7][..]), Some(one), None, Some(other)]).slice(1, 3);
            let expected = (Cell::Bytes(one.min(other)), Cell::Bytes(one.max(other)));
            assert_eq!(format!("{:?}", byte_extremes(&array)), format!("{:?}", Some(expected)));
        }
        assert!(byte_extremes(&BinaryArray::from(vec![None])).is_none());
    }

    #[test]
    fn bounds_that_are_cut_still_enclose_every_value() {
        let values = [vec![b'a'; 100], [vec![b'b'], vec![0xff; 100]].concat(), vec![b'b'], vec![0xff; 100], vec![b'c']];
        let mut statistics = ColumnStatistics::default();
        for (index, value) in values.iter().enumerate() {
            statistics.merge(&of(BinaryArray::from_iter_values([value])));
            for seen in &values[..=index] {
                assert_ne!(statistics.zone().min.compare(Cell::Bytes(seen)), Some(Ordering::Greater));
                assert_ne!(statistics.zone().max.compare(Cell::Bytes(seen)), Some(Ordering::Less));
            }
            assert_eq!(statistics.zone().max.is_null(), index >= 3);
        }
    }
}
