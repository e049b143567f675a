//! Reading the rows that an index has chosen. An index knows nothing of which rows a snapshot sees; that is all here.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef};
use arrow::compute::interleave;
use es2_catalog::{IndexDef, IndexId};
use es2_types::cell::Cell;
use es2_types::expr::Predicate;
use es2_types::tuple::{self, Decoder};
use es2_types::{ColumnSet, Result, key};
use roaring::RoaringBitmap;

use super::{Rows, ScanSpec, Step, write_cache_rows};
use crate::cache::not_cached;
use crate::{KeyBytes, TableView, Tuple};

/// Up to this many rows may each bring their page into the page cache. More are decoded alone, in just their columns.
const PAGED_ROWS: usize = 8;
/// The same if most of their columns are wanted anyway, and the page cache has this much for each.
const WIDE_PAGED_ROWS: usize = 64;
const PAGED_ROW_BYTES: usize = 4 << 20;
/// More rows than this are not even looked for in the page cache.
const CACHED_ROWS: usize = 1024;

/// A segment or a write cache, by its number in a view.
#[derive(Clone, Copy, Debug)]
pub enum Source {
    /// See [`TableView::member`].
    Segment(usize),
    /// The oldest is 0.
    Layer(usize),
}

impl Source {
    /// Its row with a position, or its version with a number.
    pub fn row(self, number: u32) -> RowRef {
        match self {
            Self::Segment(segment) => RowRef::Position { segment, position: number },
            Self::Layer(layer) => RowRef::Version { layer, version: number },
        }
    }
}

/// A row that the view may or may not see.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub enum RowRef {
    /// In a segment.
    Position { segment: usize, position: u32 },
    /// The same, with all the columns that are wanted, and NULL in others.
    Copy { segment: usize, position: u32, row: Tuple },
    /// In a write cache.
    Version { layer: usize, version: u32 },
}

/// Some rows for a scan to read next.
pub enum Pick {
    /// These, in this order. Unless it `is_exact`, they are tested against the condition.
    #[allow(missing_docs)]
    Rows { rows: Vec<RowRef>, is_exact: bool },
    /// Those at `possible`, of which the ones at `sure` need no test; with `None`, all.
    #[allow(missing_docs)]
    Positions { segment: usize, possible: RoaringBitmap, sure: Option<RoaringBitmap> },
}

/// Chooses rows for a scan when it gets to them.
pub trait Feed: Send + Sync {
    /// The next rows; `None` at the end.
    fn next(&mut self, view: &TableView) -> Result<Option<Pick>>;
    /// One that gives the same from here on.
    fn fork(&self) -> Box<dyn Feed>;
}

impl Clone for Box<dyn Feed> {
    fn clone(&self) -> Self {
        self.fork()
    }
}

impl TableView {
    /// How many write caches it has.
    #[inline]
    pub fn layer_count(&self) -> usize {
        self.layers.len()
    }

    /// How many of a write cache's versions it sees, or would if they were not replaced.
    #[inline]
    pub fn version_count(&self, layer: usize) -> usize {
        self.layers[layer].prefix
    }

    /// Some versions of a write cache; `None` for a delete.
    pub fn versions(&self, layer: usize, versions: Range<usize>) -> Vec<Option<Tuple>> {
        self.layers[layer].cache.rows(versions)
    }

    /// The last of a write cache's first `prefix` versions that is of the same key as `version`.
    #[inline]
    pub fn version_within(&self, layer: usize, version: u32, prefix: usize) -> Option<u32> {
        let (versions, at) = (self.layers[layer].cache.versions.read(), version as usize);
        let is_current = at < prefix && versions.current_until[at] as usize >= prefix;
        if is_current { Some(version) } else { versions.find(&versions.all[at].key, prefix).map(|found| found as u32) }
    }

    /// What an index keeps with a write cache, for as long as that lives.
    pub fn attachment<T: Default + Send + Sync + 'static>(&self, layer: usize, index: IndexId) -> Arc<T> {
        let mut attachments = self.layers[layer].cache.attachments.lock();
        attachments.entry(index).or_insert_with(|| Arc::new(T::default())).clone().downcast().unwrap_or_default()
    }

    /// A row of a segment, with the tuple of its columns that an index covers, if those are all that is wanted.
    #[inline]
    pub fn row_ref(&self, segment: usize, position: u32, index: &IndexDef, cover: Option<&[u8]>) -> RowRef {
        let widened = |cover: &[u8]| {
            let (mut input, mut row) = (Decoder(cover), smallvec::SmallVec::<[u8; 256]>::new());
            for (at, &column) in index.covered.iter().enumerate() {
                let (skipped, rest) =
                    (column - at.checked_sub(1).map_or(0, |before| index.covered[before] + 1), input.0);
                input.cell().ok()?;
                row.extend(std::iter::repeat_n(tuple::NULL, skipped));
                row.extend_from_slice(&rest[..rest.len() - input.0.len()]);
            }
            Some(Tuple::from(&row[..]))
        };
        // An index has no commit times, which the past needs.
        match cover.filter(|_| !self.is_past()).and_then(widened) {
            Some(row) => RowRef::Copy { segment, position, row },
            None => RowRef::Position { segment, position },
        }
    }

    /// Whether a write cache, from the given one on, has a key.
    #[inline]
    fn hides(&self, from_layer: usize, key: &[u8]) -> bool {
        self.layers[from_layer..].iter().any(|layer| layer.cache.versions.read().find(key, layer.prefix).is_some())
    }

    /// A row, unless the view does not see it, or it is of a segment and could only be found by reading from disk and
    /// that is not allowed. For a row of a segment, the view must be of the present.
    #[inline]
    fn tuple(&self, row: &RowRef, columns: &ColumnSet, may_read: bool) -> Result<Option<Option<Tuple>>> {
        Ok(Some(match *row {
            RowRef::Position { segment, position } | RowRef::Copy { segment, position, .. }
                if !self.member(segment).is_live(position) =>
            {
                None
            }
            RowRef::Position { segment, position } => {
                let Some(row) = self.member(segment).segment.row_at(position, columns, may_read)? else {
                    return Ok(None);
                };
                (!self.hides(0, row.prefix())).then_some(row)
            }
            RowRef::Copy { ref row, .. } => (!self.is_replaced(row)?).then(|| row.clone()),
            RowRef::Version { layer, version } => {
                let versions = self.layers[layer].cache.versions.read();
                let is_current = versions.current_until[version as usize] as usize >= self.layers[layer].prefix;
                let found = is_current.then(|| versions.all[version as usize].clone());
                drop(versions);
                found.filter(|found| !self.hides(layer + 1, &found.key)).and_then(|found| found.row)
            }
        }))
    }

    /// Whether a write cache has the key of a segment's row.
    #[inline]
    pub(crate) fn is_replaced(&self, row: &[u8]) -> Result<bool> {
        Ok(!self.layers.is_empty() && self.hides(0, &self.encode_key(row)?))
    }

    fn encode_key(&self, row: &[u8]) -> Result<Vec<u8>> {
        let (mut input, mut encoded, key) = (Decoder(row), Vec::with_capacity(32), &self.def().key);
        let cells = (0..=key.iter().copied().max().unwrap_or(0)).map(|_| input.cell());
        let cells = cells.collect::<Result<smallvec::SmallVec<[Cell<'_>; 16]>>>()?;
        key.iter().for_each(|&column| key::encode(cells[column], &mut encoded));
        Ok(encoded)
    }

    /// The key of a row, if the view, which is of the present, sees it.
    pub fn key_of(&self, row: &RowRef) -> Result<Option<KeyBytes>> {
        if let &RowRef::Position { segment, position } = row {
            let key =
                self.member(segment).is_live(position).then(|| self.member(segment).segment.cached_key_at(position));
            return Ok(key.transpose()?.filter(|key| !self.hides(0, key)));
        }
        self.tuple(row, &ColumnSet::default(), true)?.flatten().map(|row| Ok(self.encode_key(&row)?.into())).transpose()
    }

    /// For each row, what [`Self::tuple`] finds in memory; and on disk too, if only a few are left.
    fn resolve(
        &self,
        rows: &[RowRef],
        columns: impl Iterator<Item = usize>,
        may_read: bool,
    ) -> Result<Vec<Option<Option<Tuple>>>> {
        let mut count = 0;
        let columns: ColumnSet = columns.inspect(|_| count += 1).collect();
        let is_wide = 2 * count > self.def().types.len() && !self.is_remote();
        let paged_rows = if is_wide { self.config().page_cache_bytes / PAGED_ROW_BYTES } else { 0 }
            .clamp(PAGED_ROWS, WIDE_PAGED_ROWS);
        let is_paged = !self.is_past() && rows.len() <= CACHED_ROWS;
        let in_memory = |row: &RowRef| {
            if is_paged || !matches!(row, RowRef::Position { .. }) {
                self.tuple(row, &columns, false)
            } else {
                Ok(None)
            }
        };
        let mut found = rows.iter().map(in_memory).collect::<Result<Vec<_>>>()?;
        if is_paged && may_read && found.iter().filter(|found| found.is_none()).count() <= paged_rows {
            for (row, found) in rows.iter().zip(&mut found).filter(|(_, found)| found.is_none()) {
                *found = self.tuple(row, &columns, true)?;
            }
        }
        Ok(found)
    }

    /// Those of a few rows that it sees, with at least `columns`. It fails if they are better read by a scan, or if
    /// they are not in memory and it has no leave to read.
    #[inline]
    pub fn tuples(
        &self,
        rows: &[RowRef],
        columns: impl IntoIterator<Item = usize>,
        may_read: bool,
    ) -> Result<Vec<Tuple>> {
        let found = self.resolve(rows, columns.into_iter(), may_read)?;
        found.into_iter().filter_map(|found| found.ok_or_else(not_cached).transpose()).collect()
    }

    /// Those of some rows that it sees and that meet the condition, in the order given.
    pub(super) fn gather(&self, rows: &[RowRef], spec: &ScanSpec) -> Result<Rows> {
        if spec.columns.is_empty() && spec.predicate.is_none() && self.layers.is_empty() && !self.is_past() {
            let is_live = |row: &&RowRef| match **row {
                RowRef::Position { segment, position } | RowRef::Copy { segment, position, .. } => {
                    self.member(segment).is_live(position)
                }
                RowRef::Version { .. } => false,
            };
            return Ok((rows.iter().filter(is_live).count(), Vec::new()));
        }
        let found = self.resolve(rows, spec.involved(), true)?;
        let (mut tuples, mut slots, mut by_segment) = (Vec::new(), Vec::new(), BTreeMap::<_, Vec<_>>::new());
        for (slot, (row, found)) in rows.iter().zip(found).enumerate() {
            match (found, row) {
                (Some(found), _) => slots.extend(found.map(|row| (tuples.push(row), slot).1)),
                (None, &RowRef::Position { segment, position }) => {
                    by_segment.entry(segment).or_default().push((position, slot))
                }
                (None, _) => {}
            }
        }
        let first = write_cache_rows::select_tuples(self, spec, &tuples)?;
        if by_segment.is_empty() {
            return Ok((first.count, first.columns));
        }
        // Each row's slot, with its batch and its row in that.
        let (mut order, mut batches) = (Vec::new(), Vec::new());
        let mut add = |step: Step, slot_of: &dyn Fn(u32) -> usize| {
            order.extend(step.positions().enumerate().map(|(row, position)| (slot_of(position), (batches.len(), row))));
            batches.extend((step.count > 0).then_some(step.columns));
        };
        add(first, &|row| slots[row as usize]);
        for (segment, mut wanted) in by_segment {
            wanted.sort_unstable();
            let mut reader = self.rows_of(segment)?.only(wanted.iter().map(|&(position, _)| position).collect(), false);
            while let Some(step) = reader.next(&self.layers, spec)? {
                add(step, &|position| wanted[wanted.partition_point(|&(own, _)| own < position)].1);
            }
        }
        order.sort_unstable();
        let order: Vec<_> = order.into_iter().map(|(_, row)| row).collect();
        let column = |column: usize| {
            Ok(interleave(&batches.iter().map(|batch| &*batch[column]).collect::<Vec<&dyn Array>>(), &order)?)
        };
        Ok((order.len(), (0..batches.first().map_or(0, Vec::len)).map(column).collect::<Result<_>>()?))
    }

    /// Gives `each` the rows of one source that it sees and that meet a condition, with their positions or numbers.
    pub fn read_source(
        &self,
        source: Source,
        columns: Vec<usize>,
        predicate: Option<&Predicate>,
        mut each: impl FnMut(&[u32], &[ArrayRef]) -> Result<()>,
    ) -> Result<()> {
        let spec = ScanSpec { columns, predicate: predicate.cloned() };
        let mut next: Box<dyn FnMut() -> Result<Option<Step>>> = match source {
            Source::Segment(segment) => {
                let mut rows = self.rows_of(segment)?;
                Box::new(move || rows.next(&self.layers, &spec))
            }
            Source::Layer(layer) => {
                let mut left = 0..self.version_count(layer);
                Box::new(move || write_cache_rows::by_version(self, layer, &mut left, &spec))
            }
        };
        while let Some(step) = next()? {
            if step.count > 0 {
                each(&step.positions().collect::<Vec<_>>(), &step.columns)?;
            }
        }
        Ok(())
    }
}
