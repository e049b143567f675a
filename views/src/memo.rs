//! The rows that joins have found by key. Most commits change one table of a view, so those of the others are kept.

use std::ops::Range;

use es2_catalog::TableId;
use es2_storage::{KeyBytes, RowsMark};
use es2_txn::Basis;
use es2_types::Result;
use foldhash::HashMap;
use parking_lot::Mutex;

use crate::plan::Source;

/// What a look-up takes besides its row.
const ENTRY_BYTES: usize = 128;

/// Some columns of one table.
#[derive(Default)]
pub(crate) struct Memo {
    /// The rows that it stands for, if it may be used again.
    of: Option<(TableId, Vec<usize>, RowsMark)>,
    /// Where each key's row is in `rows`.
    places: HashMap<KeyBytes, Option<Range<usize>>>,
    rows: Vec<u8>,
    size_bytes: usize,
}

impl Memo {
    /// It forgets everything rather than grow past `most_bytes`.
    #[inline]
    pub fn get(&mut self, source: &Source, basis: &Basis<'_>, key: &[u8], most_bytes: usize) -> Result<Option<&[u8]>> {
        if let Some(known) = self.places.get(key) {
            return Ok(known.clone().map(|range| &self.rows[range]));
        }
        if self.size_bytes > most_bytes {
            *self = Self { of: self.of.take(), ..Self::default() };
        }
        let (row, start) = (basis.get(source.def.id, key, Some(&source.columns))?, self.rows.len());
        row.iter().try_for_each(|row| source.append(row, &mut self.rows))?;
        self.places.insert(KeyBytes::from_slice(key), row.as_ref().map(|_| start..self.rows.len()));
        self.size_bytes += ENTRY_BYTES + key.len() + self.rows.len() - start;
        Ok(row.map(|_| &self.rows[start..]))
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
        if memo.of.is_some() && memo.size_bytes > 0 {
            let mut memos = self.0.lock();
            memos.push(memo);
            while memos.iter().map(|memo| memo.size_bytes).sum::<usize>() > most_bytes {
                memos.remove(0);
            }
        }
    }
}
