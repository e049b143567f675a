//! Keys, and their encoding as bytes that sort as the values do. `docs/formats.md` gives the grammar.

use std::cmp::Ordering;

use arrow::array::ArrayRef;
use serde::{Deserialize, Serialize};

use crate::cell::{Cell, canonical};
use crate::column::ColumnView;
use crate::{Result, Type, Value, err, limits};

/// The values of a row's key columns, in the key's order: `7`, `"ab"`, `(2013, "UA")` or a `Vec<Value>`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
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

/// The first byte of an encoded column that has a value.
pub const PRESENT: u8 = 1;
/// The only byte of one that has none.
pub const NULL: u8 = 2;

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

/// The length of the first column of `key`.
#[inline]
fn column_bytes(key: &[u8], ty: Type) -> usize {
    let length = match ty {
        _ if key.first() != Some(&PRESENT) => 1,
        Type::Text | Type::Binary => key.windows(2).position(|pair| pair == [0, 0]).map_or(usize::MAX, |at| at + 2),
        Type::Decimal { .. } => 17,
        _ => 9,
    };
    length.min(key.len())
}

/// One column of an encoded key whose columns have `types`, still encoded.
#[inline]
pub fn column<'a>(key: &'a [u8], types: &[Type], slot: usize) -> &'a [u8] {
    let rest = types[..slot].iter().fold(key, |rest, &ty| &rest[column_bytes(rest, ty)..]);
    &rest[..column_bytes(rest, types[slot])]
}

/// The values of an encoded key, or of its first columns. An integer or a float that `types` cannot hold comes wider.
pub fn decode(mut key: &[u8], types: &[Type]) -> Result<Key> {
    let (mut values, malformed) = (Vec::new(), || err!(Corrupt, "a stored key is malformed"));
    for &ty in types {
        let (column, rest) = key.split_at(column_bytes(key, ty));
        key = rest;
        let word = || column[1..].try_into().map(u64::from_be_bytes).map_err(|_| malformed());
        values.push(match (column, ty) {
            ([], _) => break,
            ([NULL], _) => Value::Null,
            ([_, escaped @ .., 0, 0], Type::Text | Type::Binary) => {
                let is_escape = |at: usize| at > 0 && escaped[at - 1] == 0;
                let bytes: Vec<_> = (0..escaped.len()).filter(|&at| !is_escape(at)).map(|at| escaped[at]).collect();
                Cell::Bytes(&bytes).to_value(ty)
            }
            (_, Type::Text | Type::Binary) => return Err(malformed()),
            ([_, units @ ..], Type::Decimal { .. }) => {
                Cell::Wide(i128::from_be_bytes(units.try_into().map_err(|_| malformed())?) ^ i128::MIN).to_value(ty)
            }
            (_, Type::Real | Type::Double) => {
                let bits = word()?;
                let float = f64::from_bits(if bits >> 63 == 1 { bits ^ 1 << 63 } else { !bits });
                exactly(Cell::Float(float), ty, Type::Double)
            }
            _ => exactly(Cell::Int(word()? as i64 ^ i64::MIN), ty, Type::BigInt),
        });
    }
    Ok(Key(values))
}

fn exactly(cell: Cell<'_>, ty: Type, widest: Type) -> Value {
    let value = cell.to_value(ty);
    if Cell::of(&value).compare(cell).is_some_and(std::cmp::Ordering::is_eq) { value } else { cell.to_value(widest) }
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

/// How many bytes two keys begin alike with.
#[inline]
pub fn shared(a: &[u8], b: &[u8]) -> usize {
    let whole = 8 * a.as_chunks::<8>().0.iter().zip(b.as_chunks::<8>().0).take_while(|(a, b)| a == b).count();
    whole + a[whole..].iter().zip(&b[whole..]).take_while(|(a, b)| a == b).count()
}

/// The first eight bytes, as a number that sorts as they do.
#[inline]
pub fn head(bytes: &[u8]) -> u64 {
    let padded = || std::array::from_fn(|at| bytes.get(at).copied().unwrap_or(0));
    u64::from_be_bytes(bytes.first_chunk().copied().unwrap_or_else(padded))
}

impl Keys {
    /// Their numbers in their order, and among equals in that of the numbers.
    pub fn order(&self) -> Vec<u32> {
        let first = self.iter().next().unwrap_or_default();
        let skipped = self.iter().fold(first.len(), |common, key| shared(&first[..common], key));
        let mut order: Vec<_> = self.iter().zip(0_u32..).map(|(key, row)| (head(&key[skipped..]), row)).collect();
        order.sort_unstable();
        let is_settled = first.len() <= skipped + 8 && self.iter().all(|key| key.len() == first.len());
        for alike in order.chunk_by_mut(|a, b| a.0 == b.0).filter(|alike| !is_settled && alike.len() > 1) {
            alike.sort_by_key(|&(_, row)| self.get(row as usize));
        }
        order.into_iter().map(|(_, row)| row).collect()
    }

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

    /// Where a key is if they are evenly spaced, as serial numbers are. Each step of a search is a miss of the cache.
    #[inline]
    fn guess(&self, key: &[u8]) -> Option<usize> {
        let steps = self.len().checked_sub(1).filter(|&steps| steps >= 64)?;
        let (first, last) = (self.get(0), self.get(steps));
        let skipped = shared(first, last);
        let [first, last, own] = [first, last, key].map(|key| head(key.get(skipped..).unwrap_or_default()));
        let share = own.checked_sub(first)? as f64 / last.checked_sub(first)? as f64;
        Some(((share * steps as f64 + 0.5) as usize).min(steps))
    }

    /// Binary search in sorted keys: the key's index, or where it would go.
    #[inline]
    pub fn search(&self, key: &[u8]) -> Result<usize, usize> {
        let (mut low, mut high) = (0, self.len());
        if let Some(guess) = self.guess(key) {
            match self.get(guess).cmp(key) {
                Ordering::Equal if self.get(guess.saturating_sub(1)) != key => return Ok(guess),
                Ordering::Less => low = guess + 1,
                _ => high = guess,
            }
        }
        while low < high {
            let middle = low + (high - low) / 2;
            if self.get(middle) < key { low = middle + 1 } else { high = middle }
        }
        if low < self.len() && self.get(low) == key { Ok(low) } else { Err(low) }
    }

    /// Lets go of the memory that was set aside for more.
    pub fn shrink_to_fit(&mut self) {
        self.bytes.shrink_to_fit();
        self.ends.shrink_to_fit();
    }

    /// Memory held.
    pub fn size_bytes(&self) -> usize {
        self.bytes.capacity() + self.ends.capacity() * size_of::<usize>()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_search_finds_what_a_plain_one_does_however_keys_are_spaced() {
        for space in [|n| n, |n| 3 * n - 200, |n| n * n * n, |n| n / 5] {
            let (mut keys, key) = (Keys::default(), |n| encoded(&[Cell::Int(7), Cell::Int(n)]));
            (0..300).for_each(|n| keys.push(&key(space(n))));
            for wanted in (-300..1000).map(key).chain([vec![], vec![1], vec![9; 30]]) {
                let at = keys.iter().take_while(|key| *key < &wanted[..]).count();
                assert_eq!(keys.search(&wanted), if keys.iter().any(|key| key == wanted) { Ok(at) } else { Err(at) });
            }
        }
    }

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
    fn keys_come_apart_and_read_back() {
        let types = [Type::Binary, Type::Real, Type::Text, Type::Decimal { precision: 9, scale: 1 }, Type::Integer];
        let cells = [Cell::Bytes(b"\0\0\xff\0"), Cell::Float(-1.5), Cell::Bytes(b""), Cell::Wide(-7), Cell::Int(-2)];
        let key = encoded(&cells);
        for (slot, cell) in cells.into_iter().enumerate() {
            assert_eq!(column(&key, &types, slot), encoded(&[cell]));
        }
        let values: Vec<_> = cells.iter().zip(types).map(|(cell, ty)| cell.to_value(ty)).collect();
        assert_eq!(decode(&key, &types).unwrap().values(), values);
        assert_eq!(decode(&encoded(&cells[..2]), &types).unwrap().values(), &values[..2]);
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
