//! Rows with weights, in just the columns that a view reads.

use es2_storage::{ScanSpec, TableView};
use es2_types::Result;
use es2_types::column::ColumnView;
use es2_types::tuple::{self, Decoder};
use foldhash::HashMap;

use crate::plan::Source;

/// A join hands on its rows once they take this much.
const BATCH_BYTES: usize = 256 << 10;

/// Each is the tuples of one or more tables, one after another.
#[derive(Clone, Default)]
pub(crate) struct Rows {
    bytes: Vec<u8>,
    /// Where each ends, and its weight.
    ends: Vec<(usize, i64)>,
    has_negative: bool,
}

impl Rows {
    #[inline]
    pub fn push(&mut self, parts: &[&[u8]], weight: i64) {
        parts.iter().for_each(|part| self.bytes.extend_from_slice(part));
        self.ends.push((self.bytes.len(), weight));
        self.has_negative |= weight < 0;
    }

    #[inline]
    pub fn get(&self, at: usize) -> (&[u8], i64) {
        let (end, weight) = self.ends[at];
        (&self.bytes[at.checked_sub(1).map_or(0, |before| self.ends[before].0)..end], weight)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], i64)> {
        (0..self.ends.len()).map(|at| self.get(at))
    }

    pub fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }

    pub fn size_bytes(&self) -> usize {
        self.bytes.len() + self.ends.len() * size_of::<(usize, i64)>()
    }

    pub fn is_full(&self) -> bool {
        self.size_bytes() >= BATCH_BYTES
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.ends.clear();
        self.has_negative = false;
    }

    /// Adds up the weights of equal rows, so that what came and went again is joined with nothing.
    pub fn merge(&mut self) {
        if !self.has_negative || self.ends.len() <= 2 {
            return;
        }
        let (mut weights, mut merged) = (HashMap::<&[u8], i64>::default(), Self::default());
        self.iter().for_each(|(row, weight)| *weights.entry(row).or_default() += weight);
        for (row, _) in self.iter() {
            weights.remove(row).into_iter().filter(|&weight| weight != 0).for_each(|it| merged.push(&[row], it));
        }
        *self = merged;
    }
}

impl Source {
    /// Sets `out` to its columns of a stored row.
    #[inline]
    pub fn project(&self, row: &[u8], out: &mut Vec<u8>) -> Result<()> {
        out.clear();
        let (mut input, mut next) = (Decoder(row), 0);
        for &column in &self.columns {
            for _ in next..column {
                input.cell()?;
            }
            let rest = input.0;
            input.cell()?;
            out.extend_from_slice(&rest[..rest.len() - input.0.len()]);
            next = column + 1;
        }
        Ok(())
    }

    /// Gives `each` all the rows of a table, with one weight, a batch at a time.
    pub fn read(&self, table: TableView, weight: i64, mut each: impl FnMut(&Rows) -> Result<()>) -> Result<()> {
        let mut cursor = table.scan(ScanSpec { columns: self.columns.clone(), predicate: None })?;
        let (mut rows, mut row) = (Rows::default(), Vec::new());
        while let Some((count, columns)) = cursor.next_rows()? {
            let views = columns.iter().map(ColumnView::new).collect::<Result<Vec<_>>>()?;
            for at in 0..count {
                encode_row(&views, at, &mut row);
                rows.push(&[&row], weight);
                if rows.is_full() {
                    each(&rows)?;
                    rows.clear();
                }
            }
        }
        each(&rows)
    }
}

/// Sets `out` to one row of some columns.
#[inline]
pub(crate) fn encode_row(columns: &[ColumnView<'_>], at: usize, out: &mut Vec<u8>) {
    out.clear();
    columns.iter().for_each(|column| tuple::encode(column.cell(at), out));
}
