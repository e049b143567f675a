//! Finding keys in a segment: directory, then bloom filter, then one page.

use std::sync::Arc;

use es2_types::Result;
use es2_types::column::ColumnView;
use es2_types::key::Keys;
use es2_types::tuple;

use super::{Segment, SegmentFile};
use crate::cache::{CachedRow, Page, PageKey};
use crate::{Lookup, Tuple};

/// A probe that goes from one page to the next reads this many at once.
const READ_AHEAD_PAGES: usize = 16;

impl Segment {
    /// The row of `key`, whether dead or not. Without `may_read`, it uses only the caches.
    pub(crate) fn find(&self, key: &[u8], may_read: bool) -> Result<Lookup<CachedRow>> {
        let caches = &self.file.context.caches;
        let file = if may_read { Some(self.open()?) } else { caches.segments.get(&self.id()) };
        let Some(file) = file else { return Ok(Lookup::NotCached) };
        let Some(number) = file.directory.page_of_key(key) else { return Ok(Lookup::Absent) };
        let rows = file.directory.page_rows(number);
        let page = match caches.pages.get(&PageKey::Rows(self.id(), number)) {
            Some(page) => page,
            None => {
                let bloom = self.bloom(&file, file.directory.group_of_row(rows.start), may_read)?;
                if bloom.is_some_and(|bloom| !bloom.may_hold(key)) {
                    return Ok(Lookup::Absent);
                }
                if !may_read {
                    return Ok(Lookup::NotCached);
                }
                let columns = file.read_range(rows.clone(), &(0..self.def.types.len()).collect::<Vec<_>>())?;
                let keys = Keys::from_columns(self.def.key.iter().map(|&column| &columns[column]))?;
                caches.keep_page(PageKey::Rows(self.id(), number), Page::Rows { keys, columns })
            }
        };
        let Page::Rows { keys, columns } = &*page else { return Err(file.damaged("a page is of the wrong kind")) };
        let Ok(index) = keys.search(key) else { return Ok(Lookup::Absent) };
        let mut bytes = Vec::with_capacity(256);
        bytes.extend_from_slice(key);
        for column in columns {
            tuple::encode(ColumnView::new(column)?.cell(index), &mut bytes);
        }
        let row = Tuple::with_prefix(&bytes, key.len());
        Ok(Lookup::Found(CachedRow { segment: self.id(), position: rows.start + index as u32, row }))
    }

    fn bloom(&self, file: &SegmentFile, group: usize, may_read: bool) -> Result<Option<Arc<Page>>> {
        let (caches, key) = (&self.file.context.caches, PageKey::Bloom(self.id(), group));
        Ok(match caches.pages.get(&key) {
            None if may_read => Some(caches.keep_page(key, Page::Bloom(file.read_bloom(group)?))),
            cached => cached,
        })
    }

    pub(crate) fn read_keys(&self, file: &SegmentFile, rows: std::ops::Range<u32>) -> Result<Keys> {
        Keys::from_columns(&file.read_range(rows, &self.def.key)?)
    }

    pub(crate) fn probe(&self) -> Probe<'_> {
        Probe { segment: self, file: None, bloom: None, pages: 0..0, keys: Keys::default() }
    }
}

impl Page {
    fn may_hold(&self, key: &[u8]) -> bool {
        !matches!(self, Self::Bloom(filter) if !filter.check(key))
    }
}

/// Finds the positions of many keys, quickest in ascending order. It reads only key columns, and caches no page.
pub(crate) struct Probe<'a> {
    segment: &'a Segment,
    file: Option<Arc<SegmentFile>>,
    bloom: Option<(usize, Arc<Page>)>,
    /// The pages whose keys are in `keys`.
    pages: std::ops::Range<usize>,
    keys: Keys,
}

impl Probe<'_> {
    pub fn position(&mut self, key: &[u8]) -> Result<Option<u32>> {
        let meta = &self.segment.meta;
        if key < &meta.min_key[..] || key > &meta.max_key[..] {
            return Ok(None);
        }
        let file = match &mut self.file {
            Some(file) => file,
            unopened => unopened.insert(self.segment.open()?),
        };
        let directory = &file.directory;
        let Some(page) = directory.page_of_key(key) else { return Ok(None) };
        if !self.pages.contains(&page) {
            let start = directory.page_starts[page];
            let group = directory.group_of_row(start);
            if self.bloom.as_ref().is_none_or(|(loaded, _)| *loaded != group) {
                self.bloom = self.segment.bloom(file, group, true)?.map(|bloom| (group, bloom));
            }
            if self.bloom.as_ref().is_some_and(|(_, bloom)| !bloom.may_hold(key)) {
                return Ok(None);
            }
            let count = if page == self.pages.end { (2 * self.pages.len()).clamp(1, READ_AHEAD_PAGES) } else { 1 };
            let pages = page..(page + count).min(directory.page_of_row(directory.groups[group].rows.end - 1) + 1);
            self.keys = self.segment.read_keys(file, start..directory.page_starts[pages.end])?;
            self.pages = pages;
        }
        Ok(self.keys.search(key).ok().map(|index| directory.page_starts[self.pages.start] + index as u32))
    }
}
