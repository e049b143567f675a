//! Reading a segment's columns from the files that have them, and putting them together by position.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, new_null_array};
use arrow::compute::cast;
use es2_catalog::{keeps_cells, widen_cell};
use es2_types::Result;
use es2_types::cell::Cell;
use es2_types::column::{ColumnBuilder, ColumnView, arrow_type};
use es2_types::key::Keys;

use super::checksums::Verified;
use super::directory::Directory;
use super::{GroupFile, Segment};

/// A segment that is open for some of its columns, and for its key and its times.
#[derive(Clone)]
pub(crate) struct SegmentReader {
    pub segment: Arc<Segment>,
    /// With their groups. The first gives the key and the times.
    files: Vec<(usize, GroupFile)>,
}

/// Bytes of a segment's files, by group, that were fetched before they are needed.
pub(crate) struct Fetched(Vec<(usize, Verified)>);

impl Segment {
    /// The groups whose files a read of `columns` needs. There is at least one.
    pub(crate) fn groups_of(&self, columns: impl Iterator<Item = usize>) -> Vec<usize> {
        let sources = columns.filter(|&column| column < self.begin_column()).filter_map(|column| self.source(column));
        let set = sources.filter_map(|own| self.written.groups.of_column[own]).fold(0_u64, |set, it| set | 1 << it);
        (0..self.files.len()).filter(|group| set.max(1) >> group & 1 == 1).collect()
    }

    pub(crate) fn open(self: &Arc<Self>, columns: impl IntoIterator<Item = usize>) -> Result<SegmentReader> {
        let files = self.groups_of(columns.into_iter()).into_iter().map(|group| Ok((group, self.file(group)?)));
        Ok(SegmentReader { segment: self.clone(), files: files.collect::<Result<_>>()? })
    }

    /// Where a column that was written is in the file of a group that has it.
    #[inline]
    pub(crate) fn leaf(&self, group: usize, own: usize) -> usize {
        if self.files.len() == 1 { own } else { self.written.groups.columns[group].partition_point(|&it| it < own) }
    }

    pub(super) fn read_keys(&self, group: usize, file: &GroupFile, rows: Range<u32>) -> Result<Keys> {
        let leaves: Vec<_> = self.written.key.iter().map(|&own| self.leaf(group, own)).collect();
        Keys::from_columns(&file.read_range(rows, &leaves)?)
    }

    pub(crate) fn key_at(self: &Arc<Self>, position: u32) -> Result<Vec<u8>> {
        Ok(self.open([])?.read_keys(position..position + 1)?.get(0).to_vec())
    }

    /// A column as the present definition has it, from the one that was written, if there is one.
    fn adapt(&self, column: usize, written: Option<ArrayRef>, rows: usize) -> Result<ArrayRef> {
        let ty = self.def.types[column];
        let mut builder =
            match (written.zip(self.source(column).map(|own| self.written.types[own])), &self.def.initial[column]) {
                (Some((array, from)), _) if from == ty => return Ok(array),
                (Some((array, from)), _) if keeps_cells(from, ty) => return Ok(cast(&array, &arrow_type(ty))?),
                (Some((array, from)), _) => {
                    let (view, mut builder) = (ColumnView::new(&array)?, ColumnBuilder::new(ty, rows));
                    (0..rows).for_each(|row| builder.push(widen_cell(view.cell(row), from, ty)));
                    return builder.finish();
                }
                (None, default) if default.is_null() => return Ok(new_null_array(&arrow_type(ty), rows)),
                (None, _) => ColumnBuilder::new(ty, rows),
            };
        (0..rows).for_each(|_| builder.push(Cell::of(&self.def.initial[column])));
        builder.finish()
    }
}

impl SegmentReader {
    pub fn directory(&self) -> &Directory {
        self.files[0].1.directory()
    }

    /// The group whose file gives the key.
    pub fn first_group(&self) -> usize {
        self.files[0].0
    }

    pub fn damaged(&self, cause: &str) -> es2_types::Error {
        self.files[0].1.damaged(cause)
    }

    /// Whether it has had to wait for a remote store.
    pub fn is_cold(&self) -> bool {
        self.files.iter().any(|(_, file)| file.is_cold.get())
    }

    /// The index of the file that has a column, and its leaf there, unless it was added since.
    pub(super) fn find(&self, column: usize) -> Option<(usize, usize)> {
        let (segment, groups) = (&self.segment, &self.segment.written.groups);
        if let Some(time) = column.checked_sub(segment.begin_column()) {
            return Some((0, groups.columns[self.first_group()].len() + time));
        }
        let own = segment.source(column)?;
        let index = groups.of_column[own].map_or(0, |group| self.files.partition_point(|file| file.0 < group));
        Some((index, segment.leaf(self.files[index].0, own)))
    }

    pub(super) fn file(&self, index: usize) -> &GroupFile {
        &self.files[index].1
    }

    /// For each file, the leaves of those of `columns` that it has.
    fn leaves(&self, columns: &[usize]) -> Vec<Vec<usize>> {
        let mut leaves = vec![Vec::new(); self.files.len()];
        columns.iter().filter_map(|&column| self.find(column)).for_each(|(index, leaf)| leaves[index].push(leaf));
        leaves
    }

    /// Decodes `columns`, in that order, for ascending ranges of positions within one row group.
    pub fn read(&self, rows: &[Range<u32>], columns: &[usize]) -> Result<Vec<ArrayRef>> {
        if rows.is_empty() {
            return Ok(Vec::new());
        }
        let read = self.files.iter().zip(self.leaves(columns)).map(|((_, file), leaves)| file.read(rows, &leaves));
        let mut read = read.map(|arrays| arrays.map(Vec::into_iter)).collect::<Result<Vec<_>>>()?;
        let (segment, count) = (&self.segment, rows.iter().map(|rows| rows.len()).sum());
        let column = |&column: &usize| match self.find(column).and_then(|(index, _)| read[index].next()) {
            Some(times) if column >= segment.begin_column() => Ok(times),
            written => segment.adapt(column, written, count),
        };
        columns.iter().map(column).collect()
    }

    pub fn read_keys(&self, rows: Range<u32>) -> Result<Keys> {
        self.segment.read_keys(self.first_group(), self.file(0), rows)
    }

    /// Fetches what [`Self::read`] would, for another reader of the segment.
    pub fn fetch(&self, rows: &[Range<u32>], columns: &[usize]) -> Result<Fetched> {
        let files = self.files.iter().zip(self.leaves(columns)).filter(|_| !rows.is_empty());
        let files = files.map(|((group, file), leaves)| Ok((*group, file.fetch(file.locate(rows, &leaves)?.2)?)));
        files.collect::<Result<_>>().map(Fetched)
    }

    /// Has later reads use what was fetched, in place of what was before.
    pub fn receive(&mut self, Fetched(fetched): Fetched) {
        for (group, bytes) in fetched {
            if let Some((_, file)) = self.files.iter_mut().find(|file| file.0 == group) {
                file.ahead = bytes;
            }
        }
    }
}
