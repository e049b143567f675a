//! Finding keys in a segment: directory, then bloom filter, then one page of each column group that is wanted.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::ArrayRef;
use es2_catalog::{GroupSet, Place, widen_cell};
use es2_types::cell::Cell;
use es2_types::column::ColumnView;
use es2_types::key::{KeyRange, Keys};
use es2_types::tuple;
use es2_types::{ColumnSet, Result};
use parquet::bloom_filter::Sbbf;
use smallvec::{SmallVec, smallvec};

use super::{GroupFile, Segment};
use crate::cache::{CachedRow, PageKey, not_cached};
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
        let row = self.assemble(&groups, page, (number, index), |it| self.def.groups.holds(wanted, it), may_read)?;
        Ok(row.map_or(Lookup::NotCached, |row| {
            Lookup::Found(CachedRow { segment: self.id(), position, revision, groups: wanted, row })
        }))
    }

    /// The row at a position, with its key for a prefix, and NULL outside that and `columns`; `None` if it is not cached.
    #[inline]
    pub(crate) fn row_at(&self, position: u32, columns: &ColumnSet, may_read: bool) -> Result<Option<Tuple>> {
        let groups = self.files_for(self.def.groups.needed_for(columns.iter()));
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
        self.assemble(&groups, page, (number, index), |it| columns.contains(it) || self.def.key.contains(&it), may_read)
    }

    /// The keys of a page. They are cached by themselves, being much quicker to decode than its rows.
    fn page_keys(&self, file: &GroupFile, number: usize, may_read: bool) -> Result<Arc<Keys>> {
        let (caches, name) = (&self.files[0].context.caches, PageKey::Keys(self.files[0].id, number));
        if let Some(keys) = caches.get(name) {
            return Ok(keys);
        }
        let keys =
            may_read.then(|| self.read_keys(0, file, file.directory().page_rows(number))).ok_or_else(not_cached)??;
        let size_bytes = keys.size_bytes();
        Ok(caches.keep(name, keys, size_bytes))
    }

    /// The keys of the page that has a position, after the position of their first.
    pub(crate) fn keys_around(&self, position: u32, may_read: bool) -> Result<(u32, Arc<Keys>)> {
        let file = self.file_or_none(0, may_read)?.ok_or_else(not_cached)?;
        if position >= self.rows() {
            return Err(file.damaged("an index names a row past its end"));
        }
        let number = file.directory().page_of_row(position);
        Ok((file.directory().page_starts[number], self.page_keys(&file, number, may_read)?))
    }

    pub(crate) fn cached_key_at(&self, position: u32) -> Result<KeyBytes> {
        self.keys_around(position, true).map(|(first, keys)| keys.get((position - first) as usize).into())
    }

    /// The positions of the keys in a range, unless they are more than `most`. Without that bound, they go on to the
    /// end of the last one's page.
    pub(crate) fn positions_in(
        &self,
        range: &KeyRange,
        most: Option<usize>,
        may_read: bool,
    ) -> Result<Option<Range<u32>>> {
        let file = self.file_or_none(0, may_read)?.ok_or_else(not_cached)?;
        let directory = file.directory();
        let (from, to) = (&range.start[..], range.end.as_deref().filter(|end| *end <= &self.meta.max_key[..]));
        let position = |key: &[u8]| -> Result<u32> {
            let Some(number) = directory.page_of_key(key) else { return Ok(0) };
            let (Ok(index) | Err(index)) = self.page_keys(&file, number, may_read)?.search(key);
            Ok(directory.page_starts[number] + index as u32)
        };
        let last_page = directory.page_rows(directory.page_of_key(to.unwrap_or(&self.meta.max_key)).unwrap_or(0));
        let Some(most) = most else { return Ok(Some(position(from)?..last_page.end)) };
        let first_page = directory.page_rows(directory.page_of_key(from).unwrap_or(0));
        if last_page.start.saturating_sub(first_page.end) as usize > most {
            return Ok(None);
        }
        Ok(Some(position(from)?..to.map_or(Ok(self.rows()), position)?).filter(|positions| positions.len() <= most))
    }

    /// One row of a page, given that page of the first of `groups`.
    #[inline]
    fn assemble(
        &self,
        groups: &[usize],
        first: Arc<Page>,
        (number, index): (usize, usize),
        is_wanted: impl Fn(usize) -> bool,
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
        let (mut cells, key) = (SmallVec::<[_; 32]>::new(), pages[0].keys.get(index));
        for column in 0..def.types.len() {
            let cell = match self.source(column) {
                _ if !is_wanted(column) => Cell::Null,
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
            cells.push(cell);
        }
        // Each text is far from the others. Touched in a loop this short, they come from memory side by side.
        let texts =
            cells.iter().filter_map(|cell| if let Cell::Bytes(text @ [_, ..]) = cell { Some(text) } else { None });
        let (size_bytes, touched) = texts.fold((key.len(), 0), |sum, text| (sum.0 + text.len(), sum.1 ^ text[0]));
        std::hint::black_box(touched);
        let mut bytes = Vec::with_capacity(size_bytes + 10 * cells.len());
        bytes.extend_from_slice(key);
        cells.iter().for_each(|&cell| tuple::encode(cell, &mut bytes));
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
    pages: Range<usize>,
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
