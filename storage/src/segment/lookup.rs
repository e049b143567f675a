//! Finding keys in a segment: directory, then bloom filter, then one page of each column group that is wanted.

use std::sync::Arc;

use arrow::array::ArrayRef;
use es2_catalog::{GroupSet, Place, widen_cell};
use es2_types::Result;
use es2_types::cell::Cell;
use es2_types::column::ColumnView;
use es2_types::key::Keys;
use es2_types::tuple;
use parquet::bloom_filter::Sbbf;
use smallvec::{SmallVec, smallvec};

use super::{GroupFile, Segment};
use crate::cache::{CachedRow, PageKey};
use crate::{KeyBytes, Lookup, Tuple};

/// A probe that goes from one page to the next reads this many at once.
const READ_AHEAD_PAGES: usize = 16;

/// A page of one file, decoded.
struct Page {
    first: u32,
    keys: Keys,
    columns: Vec<ArrayRef>,
}

impl Segment {
    /// The groups, as they were written, that have the columns of `wanted`. There is at least one.
    #[inline]
    fn files_for(&self, wanted: GroupSet) -> SmallVec<[usize; 4]> {
        let columns = (0..self.def.types.len()).filter(|&column| self.def.groups.holds(wanted, column));
        if self.files.len() == 1 { smallvec![0] } else { self.groups_of(columns).into() }
    }

    fn file_or_none(&self, group: usize, may_read: bool) -> Result<Option<GroupFile>> {
        if may_read { self.file(group).map(Some) } else { Ok(self.file_if_open(group)) }
    }

    /// The row of `key`, whether dead or not, with NULL outside `wanted`. Without `may_read`, it uses only the caches.
    pub(crate) fn find(&self, key: &[u8], wanted: GroupSet, may_read: bool) -> Result<Lookup<CachedRow>> {
        let groups = self.files_for(wanted);
        let Some(file) = self.file_or_none(groups[0], may_read)? else { return Ok(Lookup::NotCached) };
        let Some(number) = file.directory().page_of_key(key) else { return Ok(Lookup::Absent) };
        let mut page = self.page(groups[0], number, false)?;
        if page.is_none() {
            let row_group = file.directory().group_of_row(file.directory().page_starts[number]);
            if self.bloom(groups[0], &file, row_group, may_read)?.is_some_and(|bloom| !bloom.check(key)) {
                return Ok(Lookup::Absent);
            }
            page = may_read.then(|| self.read_page(groups[0], &file, number)).transpose()?;
        }
        let Some(page) = page else { return Ok(Lookup::NotCached) };
        let Ok(index) = page.keys.search(key) else { return Ok(Lookup::Absent) };
        let (position, revision) = (page.first + index as u32, self.def.revision);
        let row = self.assemble(&groups, page, (number, index), wanted, may_read)?;
        Ok(row.map_or(Lookup::NotCached, |row| {
            Lookup::Found(CachedRow { segment: self.id(), position, revision, groups: wanted, row })
        }))
    }

    /// The same for the row at a position, with its key for a prefix; `None` if it is not cached.
    #[inline]
    pub(crate) fn row_at(&self, position: u32, wanted: GroupSet, may_read: bool) -> Result<Option<Tuple>> {
        let groups = self.files_for(wanted);
        let covers = |page: &Arc<Page>| (page.first..page.first + page.keys.len() as u32).contains(&position);
        // Pages mostly have the usual number of rows, which spares the look-up of the file for its directory.
        let mut number = position as usize / self.files[0].context.config.page_rows;
        let mut page = self.page(groups[0], number, false)?.filter(covers);
        if page.is_none()
            && let Some(file) = self.file_or_none(groups[0], may_read)?
        {
            if position >= self.rows() {
                return Err(file.damaged("an index names a row past its end"));
            }
            number = file.directory().page_of_row(position);
            page = self.page(groups[0], number, may_read)?;
        }
        let Some(page) = page else { return Ok(None) };
        let index = (position - page.first) as usize;
        self.assemble(&groups, page, (number, index), wanted, may_read)
    }

    /// The key at a position. It keeps the keys of that page, which are much quicker to decode than its rows.
    pub(crate) fn cached_key_at(&self, position: u32) -> Result<KeyBytes> {
        let (file, stored) = (self.file(0)?, &self.files[0]);
        if position >= self.rows() {
            return Err(file.damaged("an index names a row past its end"));
        }
        let number = file.directory().page_of_row(position);
        let (rows, name) = (file.directory().page_rows(number), PageKey::Keys(stored.id, number));
        let keys = match stored.context.caches.get::<Keys>(name) {
            Some(keys) => keys,
            None => {
                let keys = self.read_keys(0, &file, rows.clone())?;
                let size_bytes = keys.size_bytes();
                stored.context.caches.keep(name, keys, size_bytes)
            }
        };
        Ok(keys.get((position - rows.start) as usize).into())
    }

    /// One row of a page, given that page of the first of `groups`.
    #[inline]
    fn assemble(
        &self,
        groups: &[usize],
        first: Arc<Page>,
        (number, index): (usize, usize),
        wanted: GroupSet,
        may_read: bool,
    ) -> Result<Option<Tuple>> {
        let (def, mut pages): (_, SmallVec<[_; 2]>) = (&*self.def, smallvec![first]);
        for &group in &groups[1..] {
            let Some(page) = self.page(group, number, may_read)? else { return Ok(None) };
            if index >= page.keys.len() || page.keys.get(index) != pages[0].keys.get(index) {
                return Err(self.file(group)?.damaged("its rows are not those of the other column groups"));
            }
            pages.push(page);
        }
        let (mut bytes, key) = (Vec::with_capacity(256), pages[0].keys.get(index));
        bytes.extend_from_slice(key);
        for column in 0..def.types.len() {
            let cell = match self.source(column) {
                _ if !def.groups.holds(wanted, column) => Cell::Null,
                None => Cell::of(&def.initial[column]),
                Some(own) => {
                    let slot =
                        self.written.groups.of_column[own].map_or(0, |group| groups.partition_point(|&it| it < group));
                    let cell = ColumnView::new(&pages[slot].columns[self.leaf(groups[slot], own)])?.cell(index);
                    if self.mapping.is_some() {
                        widen_cell(cell, self.written.types[own], def.types[column])
                    } else {
                        cell
                    }
                }
            };
            tuple::encode(cell, &mut bytes);
        }
        Ok(Some(Tuple::with_prefix(&bytes, key.len())))
    }

    #[inline]
    fn page(&self, group: usize, number: usize, may_read: bool) -> Result<Option<Arc<Page>>> {
        match self.files[group].context.caches.get(PageKey::Rows(self.files[group].id, number)) {
            None if may_read => self.read_page(group, &self.file(group)?, number).map(Some),
            cached => Ok(cached),
        }
    }

    fn read_page(&self, group: usize, file: &GroupFile, number: usize) -> Result<Arc<Page>> {
        let (stored, all) = (&self.files[group], (0..self.written.groups.columns[group].len()).collect::<Vec<_>>());
        let rows = file.directory().page_rows(number);
        let columns = file.read_range(rows.clone(), &all)?;
        let keys = Keys::from_columns(self.written.key.iter().map(|&own| &columns[self.leaf(group, own)]))?;
        let size_bytes = keys.size_bytes() + columns.iter().map(|column| column.get_array_memory_size()).sum::<usize>();
        Ok(stored.context.caches.keep(
            PageKey::Rows(stored.id, number),
            Page { first: rows.start, keys, columns },
            size_bytes,
        ))
    }

    fn bloom(&self, group: usize, file: &GroupFile, row_group: usize, may_read: bool) -> Result<Option<Arc<Sbbf>>> {
        let (caches, key) = (&self.files[group].context.caches, PageKey::Bloom(self.files[group].id, row_group));
        let cached = caches.get(key);
        if cached.is_some() || !may_read {
            return Ok(cached);
        }
        let bloom = file.read_bloom(row_group)?;
        let size_bytes = bloom.num_blocks() * 32;
        Ok(Some(caches.keep(key, bloom, size_bytes)))
    }

    /// A probe that reads the file of `group`.
    pub(crate) fn probe(&self, group: usize) -> Probe<'_> {
        Probe { segment: self, group, file: None, bloom: None, pages: 0..0, keys: Keys::default(), place: Place::new() }
    }
}

/// Finds the positions of many keys, quickest in ascending order. It reads only key columns, and caches no page.
pub(crate) struct Probe<'a> {
    segment: &'a Segment,
    group: usize,
    file: Option<GroupFile>,
    bloom: Option<(usize, Arc<Sbbf>)>,
    /// The pages whose keys are in `keys`.
    pages: std::ops::Range<usize>,
    keys: Keys,
    place: Place,
}

impl Probe<'_> {
    pub fn position(&mut self, key: &[u8]) -> Result<Option<u32>> {
        let (segment, meta) = (self.segment, &self.segment.meta);
        if key < &meta.min_key[..] || key > &meta.max_key[..] {
            return Ok(None);
        }
        if let Some((partitioner, places)) = segment.written.partitioner.as_ref().zip(meta.places.as_ref()) {
            partitioner.place_key(key, &mut self.place);
            if self.place < places.min || self.place > places.max {
                return Ok(None);
            }
        }
        let file = match &mut self.file {
            Some(file) => file,
            unopened => unopened.insert(segment.file(self.group)?),
        };
        let directory = file.directory();
        let Some(page) = directory.page_of_key(key) else { return Ok(None) };
        if !self.pages.contains(&page) {
            let start = directory.page_starts[page];
            let group = directory.group_of_row(start);
            if self.bloom.as_ref().is_none_or(|(loaded, _)| *loaded != group) {
                self.bloom = segment.bloom(self.group, file, group, true)?.map(|bloom| (group, bloom));
            }
            if self.bloom.as_ref().is_some_and(|(_, bloom)| !bloom.check(key)) {
                return Ok(None);
            }
            let count = if page == self.pages.end { (2 * self.pages.len()).clamp(1, READ_AHEAD_PAGES) } else { 1 };
            let pages = page..(page + count).min(directory.page_of_row(directory.groups[group].rows.end - 1) + 1);
            self.keys = segment.read_keys(self.group, file, start..directory.page_starts[pages.end])?;
            self.pages = pages;
        }
        Ok(self.keys.search(key).ok().map(|index| directory.page_starts[self.pages.start] + index as u32))
    }
}
