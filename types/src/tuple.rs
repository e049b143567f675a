//! A row as bytes, for the log and the caches: its cells in column order, each behind a tag.

use crate::cell::Cell;
use crate::{Result, err};

/// A cell that is NULL.
pub const NULL: u8 = 0;
const INT: u8 = 1;
const FLOAT: u8 = 2;
const WIDE: u8 = 3;
const BYTES: u8 = 4;

/// Appends one cell.
#[inline]
pub fn encode(cell: Cell<'_>, out: &mut Vec<u8>) {
    let mut signed = |tag: u8, value: i128| {
        out.push(tag);
        put_varint(((value << 1) ^ (value >> 127)) as u128, out);
    };
    match cell {
        Cell::Int(value) => signed(INT, value.into()),
        Cell::Wide(value) => signed(WIDE, value),
        Cell::Null => out.push(NULL),
        Cell::Float(value) => {
            out.push(FLOAT);
            out.extend_from_slice(&value.to_le_bytes());
        }
        Cell::Bytes(bytes) => {
            out.push(BYTES);
            put_bytes(bytes, out);
        }
    }
}

/// Appends a number in LEB128.
#[inline]
pub fn put_varint(value: impl Into<u128>, out: &mut Vec<u8>) {
    let mut rest = value.into();
    while rest >= 0x80 {
        out.push(rest as u8 | 0x80);
        rest >>= 7;
    }
    out.push(rest as u8);
}

/// Appends bytes behind their length.
#[inline]
pub fn put_bytes(bytes: &[u8], out: &mut Vec<u8>) {
    put_varint(bytes.len() as u64, out);
    out.extend_from_slice(bytes);
}

/// Reads what this module writes. Bytes that end early or make no sense are an error, never a panic.
#[derive(Clone, Copy)]
pub struct Decoder<'a>(pub &'a [u8]);

#[cold]
fn malformed() -> crate::Error {
    err!(Corrupt, "a stored record is malformed")
}

/// A number of any size, with its length.
#[cold]
fn long_varint(bytes: &[u8]) -> Option<(u128, usize)> {
    let length = 1 + bytes.iter().take(19).position(|&byte| byte < 0x80)?;
    Some((bytes[..length].iter().rfold(0, |value, &byte| value << 7 | u128::from(byte & 0x7f)), length))
}

impl<'a> Decoder<'a> {
    /// The next cell.
    // Returned through memory, a cell is stored in pieces and loaded whole, which stalls the processor.
    #[inline(always)]
    pub fn cell(&mut self) -> Result<Cell<'a>> {
        let signed = |zigzag: u128| (zigzag >> 1) as i128 ^ -((zigzag & 1) as i128);
        Ok(match self.array::<1>()?[0] {
            NULL => Cell::Null,
            INT => Cell::Int(signed(self.varint()?) as i64),
            WIDE => Cell::Wide(signed(self.varint()?)),
            FLOAT => Cell::Float(f64::from_le_bytes(self.array()?)),
            BYTES => Cell::Bytes(self.bytes()?),
            _ => return Err(malformed()),
        })
    }

    /// Passes over some cells.
    #[inline]
    pub fn skip(&mut self, cells: usize) -> Result<()> {
        (0..cells).try_for_each(|_| self.cell().map(drop))
    }

    /// The next number in LEB128.
    #[inline(always)]
    pub fn varint<T: TryFrom<u128>>(&mut self) -> Result<T> {
        let mut value = 0;
        for (index, &byte) in self.0.iter().take(9).enumerate() {
            value |= u64::from(byte & 0x7f) << (7 * index);
            if byte < 0x80 {
                self.0 = &self.0[index + 1..];
                return T::try_from(value.into()).map_err(|_| malformed());
            }
        }
        let (value, length) = long_varint(self.0).ok_or_else(malformed)?;
        self.0 = &self.0[length..];
        T::try_from(value).map_err(|_| malformed())
    }

    /// The next bytes behind their length.
    #[inline]
    pub fn bytes(&mut self) -> Result<&'a [u8]> {
        let length: usize = self.varint()?;
        self.0.split_off(..length).ok_or_else(malformed)
    }

    /// The next `N` bytes.
    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let (array, rest) = self.0.split_first_chunk().ok_or_else(malformed)?;
        self.0 = rest;
        Ok(*array)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cells_read_back_and_every_prefix_is_refused() {
        let ints = [0, -1, i64::MIN, i64::MAX].map(Cell::Int);
        let rest = [Cell::Null, Cell::Wide(i128::MIN), Cell::Wide(i128::MAX), Cell::Float(-0.0), Cell::Bytes(b"a\0")];
        for cell in ints.into_iter().chain(rest) {
            let mut bytes = Vec::new();
            encode(cell, &mut bytes);
            assert_eq!(format!("{:?}", Decoder(&bytes).cell().unwrap()), format!("{cell:?}"));
            assert!((0..bytes.len()).all(|cut| Decoder(&bytes[..cut]).cell().is_err()));
        }
    }
}
