//! Keys, and their encoding as bytes that sort as the values do. `docs/formats.md` gives the grammar.

use arrow::array::ArrayRef;

use crate::cell::{Cell, canonical};
use crate::column::ColumnView;
use crate::{Result, Value, err, limits};

/// The values of a row's key columns, in the key's order: `7`, `"ab"`, `(2013, "UA")` or a `Vec<Value>`.
#[derive(Clone, Debug, PartialEq)]
pub struct Key(Vec<Value>);

impl Key {
    /// The values, in the key's order.
    pub fn values(&self) -> &[Value] {
        &self.0
    }

    /// Takes the values out.
    pub fn into_values(self) -> Vec<Value> {
        self.0
    }
}

impl<T: Into<Value>> From<T> for Key {
    fn from(value: T) -> Self {
        Self(vec![value.into()])
    }
}

impl From<Vec<Value>> for Key {
    fn from(values: Vec<Value>) -> Self {
        Self(values)
    }
}

macro_rules! from_tuples {
    ($(($($part:ident),+))*) => {$(
        impl<$($part: Into<Value>),+> From<($($part,)+)> for Key {
            #[allow(non_snake_case)]
            fn from(($($part,)+): ($($part,)+)) -> Self {
                Self(vec![$($part.into()),+])
            }
        }
    )*};
}

from_tuples!((A)(A, B)(A, B, C)(A, B, C, D)(A, B, C, D, E)(A, B, C, D, E, F)(A, B, C, D, E, F, G)(
    A, B, C, D, E, F, G, H
));

const PRESENT: u8 = 1;
const NULL: u8 = 2;

/// Appends one key column. Integers and floats take 8 bytes at any width, so widening a column keeps its keys.
#[inline]
pub fn encode(cell: Cell<'_>, out: &mut Vec<u8>) {
    out.push(if cell.is_null() { NULL } else { PRESENT });
    match cell {
        Cell::Null => {}
        Cell::Int(value) => out.extend_from_slice(&(value ^ i64::MIN).to_be_bytes()),
        Cell::Wide(value) => out.extend_from_slice(&(value ^ i128::MIN).to_be_bytes()),
        Cell::Float(value) => {
            let bits = canonical(value).to_bits();
            out.extend_from_slice(&(if bits >> 63 == 1 { !bits } else { bits | 1 << 63 }).to_be_bytes());
        }
        Cell::Bytes(bytes) => {
            for part in bytes.split_inclusive(|&byte| byte == 0) {
                out.extend_from_slice(part);
                if part.last() == Some(&0) {
                    out.push(0xff);
                }
            }
            out.extend_from_slice(&[0, 0]);
        }
    }
}

/// The value of a key that is one integer, as a hidden key is.
pub fn decode_integer(key: &[u8]) -> Option<i64> {
    Some(i64::from_be_bytes(key.strip_prefix(&[PRESENT])?.try_into().ok()?) ^ i64::MIN)
}

/// Refuses a key past the limit.
pub fn check_size(key: &[u8]) -> Result<()> {
    if key.len() > limits::KEY_BYTES {
        return Err(err!(InvalidInput, "the key takes {} bytes; the limit is {}", key.len(), limits::KEY_BYTES));
    }
    Ok(())
}

/// The encoded keys from `start` up to, and without, `end`. The default is all keys.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct KeyRange {
    /// The least key in the range.
    pub start: Vec<u8>,
    /// The least key past the range, if there is one.
    pub end: Option<Vec<u8>>,
}

impl KeyRange {
    /// The keys from those that begin with the columns `low` to those that begin with the columns `high`.
    pub fn between(low: Vec<u8>, mut high: Vec<u8>) -> Self {
        // Every column's first byte is less than this.
        let end = (!high.is_empty()).then(|| {
            high.push(u8::MAX);
            high
        });
        Self { start: low, end }
    }

    /// Whether `key` is in the range.
    #[inline]
    pub fn contains(&self, key: &[u8]) -> bool {
        &self.start[..] <= key && self.end.as_deref().is_none_or(|end| key < end)
    }

    /// Whether no key is in the range.
    pub fn is_empty(&self) -> bool {
        self.end.as_ref().is_some_and(|end| *end <= self.start)
    }

    /// Moves the start to just after `key`.
    pub fn skip_through(&mut self, key: &[u8]) {
        self.start = [key, &[0]].concat();
    }
}

/// Many encoded keys in one allocation.
#[derive(Clone, Debug, Default)]
pub struct Keys {
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl Keys {
    /// The key of each row of `columns`.
    pub fn from_columns<'a>(columns: impl IntoIterator<Item = &'a ArrayRef>) -> Result<Self> {
        let mut rows = 0;
        let views = columns.into_iter().inspect(|column| rows = column.len()).map(ColumnView::new);
        let views = views.collect::<Result<Vec<_>>>()?;
        let mut keys = Self { bytes: Vec::with_capacity(rows * views.len() * 9), ends: Vec::with_capacity(rows) };
        for row in 0..rows {
            views.iter().for_each(|view| encode(view.cell(row), &mut keys.bytes));
            keys.ends.push(keys.bytes.len());
        }
        Ok(keys)
    }

    /// Appends an encoded key.
    pub fn push(&mut self, key: &[u8]) {
        self.bytes.extend_from_slice(key);
        self.ends.push(self.bytes.len());
    }

    /// How many keys there are.
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    /// Whether there is none.
    pub fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }

    /// The key at `index`.
    #[inline]
    pub fn get(&self, index: usize) -> &[u8] {
        &self.bytes[index.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[index]]
    }

    /// The keys in turn.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &[u8]> + Clone {
        (0..self.len()).map(|index| self.get(index))
    }

    /// Binary search in sorted keys: the key's index, or where it would go.
    #[inline]
    pub fn search(&self, key: &[u8]) -> Result<usize, usize> {
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = low + (high - low) / 2;
            if self.get(middle) < key { low = middle + 1 } else { high = middle }
        }
        if low < self.len() && self.get(low) == key { Ok(low) } else { Err(low) }
    }

    /// Memory held.
    pub fn size_bytes(&self) -> usize {
        self.bytes.capacity() + self.ends.capacity() * size_of::<usize>()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn encoded(cells: &[Cell<'_>]) -> Vec<u8> {
        let mut out = Vec::new();
        cells.iter().for_each(|&cell| encode(cell, &mut out));
        out
    }

    #[test]
    fn composite_keys_sort_as_their_values_do() {
        let columns = [
            [i64::MIN, -1, 0, 1, 256, i64::MAX].map(Cell::Int).to_vec(),
            [i128::MIN, -1, 0, 1 << 70].map(Cell::Wide).to_vec(),
            [f64::NEG_INFINITY, -1.5, -5e-324, 0.0, 5e-324, 2.0, f64::INFINITY, f64::NAN].map(Cell::Float).to_vec(),
            [&b""[..], b"\0", b"\0\0", b"\0\x01", b"\0\xff", b"a", b"a\0", b"ab", b"\xff"].map(Cell::Bytes).to_vec(),
        ]
        .map(|ascending| [ascending, vec![Cell::Null]].concat());
        for first in &columns {
            for second in &columns {
                let keys: Vec<_> = first.iter().flat_map(|&a| second.iter().map(move |&b| encoded(&[a, b]))).collect();
                assert!(keys.is_sorted_by(|a, b| a < b), "{first:?} then {second:?}");
            }
        }
    }

    #[test]
    fn equal_floats_are_one_key() {
        assert_eq!(encoded(&[Cell::Float(-0.0)]), encoded(&[Cell::Float(0.0)]));
        assert_eq!(encoded(&[Cell::Float(-f64::NAN)]), encoded(&[Cell::Float(f64::NAN)]));
    }

    #[test]
    fn the_stored_form_is_fixed() {
        let key = encoded(&[Cell::Int(7), Cell::Bytes(b"a\0"), Cell::Null]);
        assert_eq!(hex::encode(key), "018000000000000007016100ff000002");
        assert_eq!(decode_integer(&encoded(&[Cell::Int(-9)])), Some(-9));
    }
}
