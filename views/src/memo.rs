//! The rows that joins have found by key. Most commits change one table of a view, so those of the others are kept.

use std::hash::BuildHasher;

use es2_catalog::TableId;
use es2_storage::RowsMark;
use es2_txn::Basis;
use es2_types::Result;
use es2_types::tuple::{Decoder, put_bytes};
use hashbrown::HashTable;
use parking_lot::Mutex;

use crate::plan::Source;

/// With one more row, a place in it still fits 32 bits.
const MOST_BYTES: usize = 1 << 31;

/// Some columns of one table. It is packed, because waiting for memory is most of what a look-up takes.
#[derive(Default)]
pub(crate) struct Memo {
    /// The rows that it stands for, if it may be used again.
    of: Option<(TableId, Vec<usize>, RowsMark)>,
    /// Each key and then its row, behind their lengths. A row has a column of its join, so an empty one is none.
    entries: Vec<u8>,
    places: HashTable<u32>,
    hasher: foldhash::fast::RandomState,
}

/// The key at a place, and what follows it.
#[inline]
fn entry(entries: &[u8], place: u32) -> (&[u8], Decoder<'_>) {
    let mut input = Decoder(&entries[place as usize..]);
    (input.bytes().unwrap_or_default(), input)
}

impl Memo {
    fn size_bytes(&self) -> usize {
        self.entries.capacity() + self.places.allocation_size()
    }

    pub fn has(&self, key: &[u8]) -> bool {
        self.places.find(self.hasher.hash_one(key), |&place| entry(&self.entries, place).0 == key).is_some()
    }

    /// It forgets everything rather than grow past `most_bytes`.
    #[inline]
    pub fn get(&mut self, source: &Source, basis: &Basis<'_>, key: &[u8], most_bytes: usize) -> Result<Option<&[u8]>> {
        let hash = self.hasher.hash_one(key);
        let place = match self.places.find(hash, |&place| entry(&self.entries, place).0 == key) {
            Some(&place) => place,
            None => self.add(source, basis, key, most_bytes)?,
        };
        Ok(Some(entry(&self.entries, place).1.bytes()?).filter(|row| !row.is_empty()))
    }

    fn add(&mut self, source: &Source, basis: &Basis<'_>, key: &[u8], most_bytes: usize) -> Result<u32> {
        if self.size_bytes() > most_bytes.min(MOST_BYTES) / 2 {
            *self = Self { of: self.of.take(), ..Self::default() };
        }
        let (mut row, place) = (Vec::new(), self.entries.len() as u32);
        basis.get(source.def.id, key, Some(&source.columns))?.iter().try_for_each(|it| source.project(it, &mut row))?;
        [key, &row].into_iter().for_each(|bytes| put_bytes(bytes, &mut self.entries));
        let hash_of = |&place: &u32| self.hasher.hash_one(entry(&self.entries, place).0);
        self.places.insert_unique(hash_of(&place), place, hash_of);
        Ok(place)
    }
}

/// Those that no join is using, with the one that was used last at the end.
#[derive(Default)]
pub(crate) struct Memos(Mutex<Vec<Memo>>);

impl Memos {
    /// One for the rows that a table has in `basis`, which must not be a preview.
    pub fn lend(&self, source: &Source, basis: &Basis<'_>) -> Result<Memo> {
        let id = source.def.id;
        if basis.written_to(id).next().is_some() {
            return Ok(Memo::default());
        }
        let (mark, mut memos) = (basis.snapshot.rows_mark(id)?, self.0.lock());
        let is_alike = |memo: &Memo| memo.of.as_ref().is_some_and(|of| of.0 == id && of.1 == source.columns);
        let known = memos.iter().position(is_alike).map(|at| memos.remove(at));
        let current = known.filter(|memo| memo.of.as_ref().is_some_and(|of| of.2 == mark));
        Ok(current.unwrap_or_else(|| Memo { of: Some((id, source.columns.clone(), mark)), ..Memo::default() }))
    }

    /// Takes one back, and keeps `most_bytes` in all.
    pub fn keep(&self, memo: Memo, most_bytes: usize) {
        if memo.of.is_some() && !memo.entries.is_empty() {
            let mut memos = self.0.lock();
            memos.push(memo);
            while memos.iter().map(Memo::size_bytes).sum::<usize>() > most_bytes {
                memos.remove(0);
            }
        }
    }
}
