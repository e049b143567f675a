//! Reading one of a segment's files. Every byte that is decoded has passed its checksum.

use std::cell::Cell;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::ArrayRef;
use es2_types::{Error, Result};
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder, RowSelection, RowSelectionPolicy,
};
use parquet::bloom_filter::Sbbf;
use parquet::file::metadata::PageIndexPolicy;
use parquet::file::reader::ChunkReader;

use super::checksums::{BLOCK_BYTES, Verified, whole_blocks};
use super::directory::Directory;
use super::{Segment, SegmentFileMeta, schema_of};
use crate::envelope::{damaged, unseal};
use crate::files::StoredFile;
use crate::source::{Piece, Source};

/// What is kept of a file between reads.
pub(crate) struct OpenFile {
    source: Source,
    meta: SegmentFileMeta,
    directory: Directory,
    parquet: ArrowReaderMetadata,
}

impl OpenFile {
    pub fn size_bytes(&self) -> usize {
        self.directory.size_bytes() + self.parquet.metadata().memory_size()
    }
}

/// One reader's use of a file.
#[derive(Clone)]
pub(crate) struct GroupFile {
    stored: Arc<StoredFile>,
    open: Arc<OpenFile>,
    /// What was fetched ahead of this reader.
    pub(super) ahead: Verified,
    /// Whether it has had to wait for a remote store.
    pub(super) is_cold: Cell<bool>,
}

impl Segment {
    /// The file of one of the groups that it was written with.
    pub(crate) fn file(&self, group: usize) -> Result<GroupFile> {
        if let Some(file) = self.file_if_open(group) {
            return Ok(file);
        }
        let (stored, file) = (&self.files[group], self.open_file(group, true)?);
        stored.context.caches.keep_file(stored.id, file.open.clone());
        Ok(file)
    }

    pub(super) fn file_if_open(&self, group: usize) -> Option<GroupFile> {
        let stored = &self.files[group];
        Some(GroupFile::new(stored, stored.context.caches.files.get(&stored.id)?, false))
    }

    /// Opens a file anew. Unless it `uses_cache`, all its reads go to the store.
    pub(crate) fn open_file(&self, group: usize, uses_cache: bool) -> Result<GroupFile> {
        let (stored, meta) = (&self.files[group], self.meta.files[group]);
        let (source, name) = (Source::new(stored, uses_cache), stored.locate());
        let tail =
            Piece { offset: meta.tail_offset, bytes: meta.bytes - meta.tail_offset, checksum: meta.tail_checksum };
        let tail = source.read_tail(stored, tail)?;
        let directory = unseal("segment", tail.get(..meta.directory_bytes as usize).unwrap_or_default(), &name)?;
        let directory = Directory::decode(directory).map_err(|error| damaged(&name, error))?;
        let schema = schema_of(&self.written, self.written.groups.columns[group].iter().copied(), self.meta.times);
        let options = ArrowReaderOptions::new().with_page_index_policy(PageIndexPolicy::Optional).with_schema(schema);
        let tail = Verified { file_bytes: meta.bytes, pieces: vec![(meta.tail_offset, tail)] };
        let parquet = ArrowReaderMetadata::load(&tail, options).map_err(|error| damaged(&name, error))?;
        let is_cold = source.has_missed() && stored.context.env.store.is_remote();
        Ok(GroupFile::new(stored, Arc::new(OpenFile { source, meta, directory, parquet }), is_cold))
    }
}

impl GroupFile {
    fn new(stored: &Arc<StoredFile>, open: Arc<OpenFile>, is_cold: bool) -> Self {
        Self { stored: stored.clone(), open, ahead: Verified::default(), is_cold: is_cold.into() }
    }

    #[inline]
    pub fn directory(&self) -> &Directory {
        &self.open.directory
    }

    pub(super) fn parquet(&self) -> &parquet::file::metadata::ParquetMetaData {
        self.open.parquet.metadata()
    }

    pub fn damaged(&self, cause: impl std::fmt::Display) -> Error {
        damaged(&self.stored.locate(), cause)
    }

    /// Why `bytes` are not what the file has in `range`, which is of whole blocks.
    fn fault(&self, range: &Range<u64>, bytes: &[u8]) -> Option<String> {
        if bytes.len() as u64 != range.end - range.start {
            return Some("it was cut short".into());
        }
        let mut blocks = bytes.chunks(BLOCK_BYTES as usize).zip(range.start / BLOCK_BYTES..);
        let checksum = |number: u64| self.directory().block_checksums.get(number as usize).copied();
        let (_, number) = blocks.find(|(block, number)| checksum(*number) != Some(crc32fast::hash(block)))?;
        Some(format!("the block at byte {} fails its checksum", number * BLOCK_BYTES))
    }

    pub(super) fn fetch(&self, ranges: Vec<Range<u64>>) -> Result<Verified> {
        let (source, mut pieces, mut missing) = (&self.open.source, Vec::new(), Vec::new());
        for range in whole_blocks(ranges, self.open.meta.tail_offset) {
            let copy = |range: &Range<u64>| source.read_copy(range).filter(|bytes| self.fault(range, bytes).is_none());
            // A copy that has lacked something is first asked for one block, because even a hole takes time to read.
            let (first, is_trusted) = (range.start..range.end.min(range.start + BLOCK_BYTES), !source.has_missed());
            let cached = || (is_trusted || first == range || copy(&first).is_some()).then(|| copy(&range))?;
            match self.ahead.get(&range).or_else(cached) {
                Some(bytes) => pieces.push((range.start, bytes)),
                None => missing.push(range),
            }
        }
        if !missing.is_empty() {
            self.is_cold.set(self.stored.context.env.store.is_remote());
            for (bytes, range) in source.read_original(&self.stored, &missing)?.into_iter().zip(missing) {
                self.fault(&range, &bytes).map_or(Ok(()), |fault| Err(self.damaged(fault)))?;
                source.keep(range.start, &bytes);
                pieces.push((range.start, bytes));
            }
            pieces.sort_unstable_by_key(|piece| piece.0);
        }
        Ok(Verified { file_bytes: self.open.meta.bytes, pieces })
    }

    /// The row group of some ranges of positions, their selection within it, and the bytes that `leaves` have them in.
    pub(super) fn locate(
        &self,
        rows: &[Range<u32>],
        leaves: &[usize],
    ) -> Result<(usize, RowSelection, Vec<Range<u64>>)> {
        let group = self.directory().group_of_row(rows.first().map_or(0, |first| first.start));
        let group_rows = &self.directory().groups[group].rows;
        let within =
            |rows: &Range<u32>| (rows.start - group_rows.start) as usize..(rows.end - group_rows.start) as usize;
        let selection = RowSelection::from_consecutive_ranges(rows.iter().map(within), group_rows.len());
        let (page_index, mut ranges) = (self.parquet().page_index_for_row_group(group), Vec::new());
        for &leaf in leaves {
            let pages = page_index.page_locations(leaf).ok_or_else(|| self.damaged("it has no page index"))?;
            let (chunk_start, _) = self.parquet().row_group(group).column(leaf).byte_range();
            let dictionary = pages.first().map(|page| chunk_start..page.offset as u64);
            ranges.extend(dictionary.filter(|range| !range.is_empty()));
            ranges.extend(selection.scan_ranges(pages));
        }
        Ok((group, selection, ranges))
    }

    /// Decodes the file's own `columns`, in that order, for ascending ranges of positions within one row group.
    pub fn read(&self, rows: &[Range<u32>], columns: &[usize]) -> Result<Vec<ArrayRef>> {
        if rows.is_empty() || columns.is_empty() {
            return Ok(Vec::new());
        }
        let (mut leaves, parquet) = (columns.to_vec(), &self.open.parquet);
        leaves.sort_unstable();
        leaves.dedup();
        let (group, selection, ranges) = self.locate(rows, &leaves)?;
        let count = selection.row_count();
        let mut reader = ParquetRecordBatchReaderBuilder::new_with_metadata(self.fetch(ranges)?, parquet.clone())
            .with_projection(ProjectionMask::leaves(parquet.parquet_schema(), leaves.iter().copied()))
            .with_row_groups(vec![group])
            .with_row_selection(selection)
            // The other policy would decode pages that were not fetched.
            .with_row_selection_policy(RowSelectionPolicy::Selectors)
            .with_batch_size(count)
            .build()
            .map_err(|error| self.damaged(error))?;
        let batch = reader.next().transpose().map_err(|error| self.damaged(error))?;
        let batch = batch.filter(|batch| batch.num_rows() == count).ok_or_else(|| self.damaged("rows are missing"))?;
        Ok(columns.iter().map(|column| batch.column(leaves.partition_point(|leaf| leaf < column)).clone()).collect())
    }

    pub fn read_range(&self, rows: Range<u32>, columns: &[usize]) -> Result<Vec<ArrayRef>> {
        self.read(std::slice::from_ref(&rows), columns)
    }

    pub fn read_bloom(&self, group: usize) -> Result<Sbbf> {
        let range = self.directory().groups[group].bloom.clone();
        let bitset = self.fetch(vec![range.clone()])?.get_bytes(range.start, (range.end - range.start) as usize);
        Ok(Sbbf::new(&bitset.map_err(|error| self.damaged(error))?))
    }

    /// Gives `take` all the file's bytes in turn, including those that hold no page.
    pub fn read_whole(&self, mut take: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        const STEP_BYTES: u64 = 1024 * BLOCK_BYTES;
        let meta = self.open.meta;
        for step in (0..meta.tail_offset).step_by(STEP_BYTES as usize).map(|start| start..start + STEP_BYTES) {
            self.fetch(vec![step])?.pieces.iter().try_for_each(|(_, bytes)| take(bytes))?;
        }
        let tail = meta.tail_offset..meta.bytes;
        let tail = self.open.source.read_original(&self.stored, std::slice::from_ref(&tail))?.pop().unwrap_or_default();
        if crc32fast::hash(&tail) == meta.tail_checksum { take(&tail) } else { Err(self.damaged("its footer changed")) }
    }
}
