use std::ops::Range;
use std::sync::Arc;

use arrow::array::ArrayRef;
use bytes::Bytes;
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
use super::{Segment, SegmentFileMeta, file_schema};
use crate::envelope::{damaged, io_failure, unseal};
use crate::fs::ReadFile;

/// An open segment. Every byte that it decodes has passed its checksum.
pub(crate) struct SegmentFile {
    file: Arc<dyn ReadFile>,
    name: String,
    meta: SegmentFileMeta,
    pub directory: Directory,
    pub(super) parquet: ArrowReaderMetadata,
}

impl SegmentFile {
    pub fn open(segment: &Segment) -> Result<Self> {
        let (stored, [meta], name) = (&segment.file, segment.meta.files, segment.file.locate());
        let file = stored.context.env.store.open(&stored.path).map_err(|error| stored.read_failure(&error))?;
        // One byte more, to notice a file that grew.
        let tail = file.read_at(meta.tail_offset, (meta.bytes - meta.tail_offset) as usize + 1);
        let tail = Bytes::from(tail.map_err(|error| stored.read_failure(&error))?);
        if meta.tail_offset + tail.len() as u64 != meta.bytes {
            return Err(damaged(&name, format_args!("it is not {} bytes long", meta.bytes)));
        }
        if crc32fast::hash(&tail) != meta.tail_checksum {
            return Err(damaged(&name, "its footer fails its checksum"));
        }
        let directory = unseal("segment", tail.get(..meta.directory_bytes as usize).unwrap_or_default(), &name)?;
        let directory = Directory::decode(directory).map_err(|error| damaged(&name, error))?;
        let options = ArrowReaderOptions::new()
            .with_page_index_policy(PageIndexPolicy::Optional)
            .with_schema(file_schema(&segment.def, segment.meta.times));
        let tail = Verified { file_bytes: meta.bytes, pieces: vec![(meta.tail_offset, tail)] };
        let parquet = ArrowReaderMetadata::load(&tail, options).map_err(|error| damaged(&name, error))?;
        Ok(Self { file, name, meta, directory, parquet })
    }

    pub fn size_bytes(&self) -> usize {
        self.directory.size_bytes() + self.parquet.metadata().memory_size()
    }

    pub fn damaged(&self, cause: impl std::fmt::Display) -> Error {
        damaged(&self.name, cause)
    }

    fn fetch(&self, ranges: Vec<Range<u64>>) -> Result<Verified> {
        let read = |range: Range<u64>| {
            let length = range.end.saturating_sub(range.start) as usize;
            let bytes =
                self.file.read_at(range.start, length).map_err(|error| io_failure("read", &self.name, &error))?;
            if bytes.len() < length {
                return Err(self.damaged("it was cut short"));
            }
            for (block, number) in bytes.chunks(BLOCK_BYTES as usize).zip(range.start / BLOCK_BYTES..) {
                if self.directory.block_checksums.get(number as usize) != Some(&crc32fast::hash(block)) {
                    return Err(
                        self.damaged(format_args!("the block at byte {} fails its checksum", number * BLOCK_BYTES))
                    );
                }
            }
            Ok((range.start, bytes.into()))
        };
        let pieces = whole_blocks(ranges, self.meta.tail_offset).into_iter().map(read).collect::<Result<_>>()?;
        Ok(Verified { file_bytes: self.meta.bytes, pieces })
    }

    /// Decodes `columns`, in that order, for ascending ranges of positions within one row group.
    pub fn read(&self, rows: &[Range<u32>], columns: &[usize]) -> Result<Vec<ArrayRef>> {
        let Some(first) = rows.first().filter(|_| !columns.is_empty()) else { return Ok(Vec::new()) };
        let group = self.directory.group_of_row(first.start);
        let group_rows = &self.directory.groups[group].rows;
        let within =
            |rows: &Range<u32>| (rows.start - group_rows.start) as usize..(rows.end - group_rows.start) as usize;
        let selection = RowSelection::from_consecutive_ranges(rows.iter().map(within), group_rows.len());
        let count = selection.row_count();
        let mut leaves = columns.to_vec();
        leaves.sort_unstable();
        leaves.dedup();

        let metadata = self.parquet.metadata();
        let (page_index, mut ranges) = (metadata.page_index_for_row_group(group), Vec::new());
        for &leaf in &leaves {
            let pages = page_index.page_locations(leaf).ok_or_else(|| self.damaged("it has no page index"))?;
            let (chunk_start, _) = metadata.row_group(group).column(leaf).byte_range();
            let dictionary = pages.first().map(|page| chunk_start..page.offset as u64);
            ranges.extend(dictionary.filter(|range| !range.is_empty()));
            ranges.extend(selection.scan_ranges(pages));
        }
        let mut reader = ParquetRecordBatchReaderBuilder::new_with_metadata(self.fetch(ranges)?, self.parquet.clone())
            .with_projection(ProjectionMask::leaves(self.parquet.parquet_schema(), leaves.iter().copied()))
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
        let range = self.directory.groups[group].bloom.clone();
        let bitset = self.fetch(vec![range.clone()])?.get_bytes(range.start, (range.end - range.start) as usize);
        Ok(Sbbf::new(&bitset.map_err(|error| self.damaged(error))?))
    }

    /// Reads every block, including those that hold no page.
    pub fn verify_blocks(&self) -> Result<()> {
        const STEP_BYTES: u64 = 256 * BLOCK_BYTES;
        let mut steps = (0..self.meta.tail_offset).step_by(STEP_BYTES as usize).map(|start| start..start + STEP_BYTES);
        steps.try_for_each(|step| self.fetch(vec![step]).map(drop))
    }
}
