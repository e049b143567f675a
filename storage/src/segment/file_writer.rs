//! Writing one of a segment's files.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::RecordBatch;
use es2_catalog::TableDef;
use es2_types::{Error, Result};
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_writer::ArrowWriterOptions;
use parquet::errors::ParquetError;

use super::checksums::ChecksumWriter;
use super::directory::{Directory, RowGroup};
use super::{SegmentFileMeta, encoding};
use crate::context::Context;
use crate::envelope::{io_failure, seal};
use crate::files::{FileKind, StoredFile};
use crate::source::Piece;

pub(super) struct FileWriter {
    writer: ArrowWriter<ChecksumWriter>,
    pub file: StoredFile,
    /// Its columns among the segment's.
    columns: Vec<usize>,
    groups: Vec<RowGroup>,
}

fn failure(file: &StoredFile, error: ParquetError) -> Error {
    let cause = match error {
        ParquetError::External(cause) => cause.downcast::<io::Error>().map_or_else(io::Error::other, |cause| *cause),
        other => io::Error::other(other),
    };
    io_failure("write", &file.locate(), &cause)
}

impl FileWriter {
    /// Starts the file of a group. `sample` has all the segment's columns.
    pub fn create(
        context: &Arc<Context>,
        def: &TableDef,
        group: usize,
        sample: &RecordBatch,
        page_rows: usize,
    ) -> Result<Self> {
        let columns: Vec<_> =
            def.groups.columns[group].iter().copied().chain(def.types.len()..sample.num_columns()).collect();
        let (sample, file) =
            (sample.project(&columns)?, StoredFile::stage(context, (def.id, group), FileKind::Segment)?);
        let options = ArrowWriterOptions::new().with_properties(encoding::properties(&sample, page_rows)?);
        let options = options.with_skip_arrow_metadata(true);
        let writer = ArrowWriter::try_new_with_options(ChecksumWriter::new(file.create()?), sample.schema(), options);
        Ok(Self { writer: writer.map_err(|error| failure(&file, error))?, file, columns, groups: Vec::new() })
    }

    pub fn write(&mut self, rows: &RecordBatch) -> Result<()> {
        self.writer.write(&rows.project(&self.columns)?).map_err(|error| failure(&self.file, error))
    }

    pub fn end_group(&mut self, rows: Range<u32>, bloom: &[u8]) -> Result<()> {
        self.writer.flush().map_err(|error| failure(&self.file, error))?;
        let bloom = self.append(bloom)?.range();
        self.groups.push(RowGroup { rows, bloom });
        Ok(())
    }

    /// Puts bytes of es2's own after a row group.
    pub fn append(&mut self, bytes: &[u8]) -> Result<Piece> {
        let piece = Piece::of(self.writer.bytes_written() as u64, bytes);
        self.writer.write_all(bytes).map(|()| piece).map_err(|error| failure(&self.file, error.into()))
    }

    /// Writes the tail and syncs. `directory` has the pages, and is given the rest.
    pub fn finish(mut self, directory: &mut Directory) -> Result<(SegmentFileMeta, StoredFile)> {
        match self.write_tail(directory) {
            Ok(meta) => Ok((meta, self.file)),
            Err(error) => Err(failure(&self.file, error)),
        }
    }

    fn write_tail(&mut self, directory: &mut Directory) -> Result<SegmentFileMeta, ParquetError> {
        self.writer.sync()?;
        (directory.block_checksums, directory.groups) =
            (self.writer.inner_mut().start_tail(), std::mem::take(&mut self.groups));
        let (tail_offset, directory) = (self.writer.bytes_written() as u64, seal("segment", &directory.encode()));
        self.writer.write_all(&directory)?;
        self.writer.finish()?;
        let sink = self.writer.inner_mut();
        let (tail_checksum, directory_bytes) = (sink.finish()?, directory.len() as u64);
        let (id, folder) = (self.file.id, self.file.group);
        Ok(SegmentFileMeta { id, folder, bytes: sink.written_bytes, tail_offset, directory_bytes, tail_checksum })
    }
}
