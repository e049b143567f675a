use std::io;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::SchemaRef;
use es2_catalog::{ColumnStatistics, TableDef};
use es2_types::column::size_bytes;
use es2_types::key::Keys;
use es2_types::{Error, Result, err};
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_writer::ArrowWriterOptions;
use parquet::bloom_filter::Sbbf;
use parquet::errors::ParquetError;

use super::checksums::ChecksumWriter;
use super::directory::{Directory, RowGroup};
use super::{Segment, SegmentFileMeta, SegmentMeta, Times, encoding, file_schema};
use crate::context::Context;
use crate::envelope::{Attempt, io_failure, seal};
use crate::files::{FileKind, StoredFile};

const BLOOM_BYTES_PER_KEY: usize = 2;
/// What an open segment's footer takes in memory for each column, in a row group and in a page.
const FOOTER_GROUP_BYTES: usize = 1024;
const FOOTER_PAGE_BYTES: usize = 64;
const BLOOM_FALSE_POSITIVES: f64 = 0.01;

/// Writes rows, in ascending order of key, as a run of segments. Those that are never published are deleted.
pub struct SegmentWriter {
    context: Arc<Context>,
    def: Arc<TableDef>,
    times: Times,
    schema: SchemaRef,
    open: Option<OpenSegment>,
    finished: Vec<Arc<Segment>>,
}

impl SegmentWriter {
    pub(crate) fn new(context: &Arc<Context>, def: &Arc<TableDef>, times: Times) -> Self {
        let schema = file_schema(def, times);
        Self { context: context.clone(), def: def.clone(), times, schema, open: None, finished: Vec::new() }
    }

    /// Appends rows: the table's stored columns, and then any times.
    pub fn write(&mut self, columns: Vec<ArrayRef>) -> Result<()> {
        let batch = RecordBatch::try_new(self.schema.clone(), columns)?;
        let keys = if self.times == Times::BeginAndEnd { None } else { Some(self.def.keys(&batch)?) };
        let mut done = 0;
        while done < batch.num_rows() {
            let mut open = match self.open.take() {
                Some(open) => open,
                None => OpenSegment::create(self, &batch)?,
            };
            let count = (batch.num_rows() - done).min(open.page_rows - open.rows_in_page);
            open.write(&batch.slice(done, count), keys.as_ref().map(|keys| (keys, done)))?;
            done += count;
            let config = &self.context.config;
            let (groups, pages) = (open.directory.groups.len(), open.directory.page_starts.len());
            let footer_bytes = batch.num_columns() * (groups * FOOTER_GROUP_BYTES + pages * FOOTER_PAGE_BYTES);
            if open.meta.rows as usize >= config.segment_rows
                || open.meta.decoded_bytes >= config.segment_bytes as u64
                || open.group_bytes == 0 && footer_bytes >= config.footer_bytes
            {
                self.finished.push(open.finish(&self.def)?);
            } else {
                self.open = Some(open);
            }
        }
        Ok(())
    }

    /// The segments, synced, in the order written.
    pub fn finish(mut self) -> Result<Vec<Arc<Segment>>> {
        self.finished.extend(self.open.map(|open| open.finish(&self.def)).transpose()?);
        Ok(self.finished)
    }
}

struct OpenSegment {
    writer: ArrowWriter<ChecksumWriter>,
    file: StoredFile,
    meta: SegmentMeta,
    directory: Directory,
    page_rows: usize,
    rows_in_page: usize,
    group_start: u32,
    group_bytes: usize,
    bloom: Option<Sbbf>,
}

fn failure(file: &StoredFile, error: ParquetError) -> Error {
    let cause = match error {
        ParquetError::External(cause) => cause.downcast::<io::Error>().map_or_else(io::Error::other, |cause| *cause),
        other => io::Error::other(other),
    };
    io_failure("write", &file.locate(), &cause)
}

impl OpenSegment {
    fn create(run: &SegmentWriter, sample: &RecordBatch) -> Result<Self> {
        let (context, fs) = (&run.context, &*run.context.env.store);
        let file = StoredFile::stage(context, run.def.id, FileKind::Segment)?;
        let sink = ChecksumWriter::new(fs.create(&file.path).attempt("create", fs, &file.path)?);
        let page_rows = encoding::page_rows(sample, context.config.page_rows);
        let options = ArrowWriterOptions::new().with_properties(encoding::properties(sample, page_rows)?);
        let writer =
            ArrowWriter::try_new_with_options(sink, run.schema.clone(), options.with_skip_arrow_metadata(true));
        let meta = SegmentMeta {
            rows: 0,
            decoded_bytes: 0,
            times: run.times,
            min_key: Vec::new(),
            max_key: Vec::new(),
            files: [SegmentFileMeta { id: file.id, bytes: 0, tail_offset: 0, directory_bytes: 0, tail_checksum: 0 }],
            statistics: vec![ColumnStatistics::default(); run.def.types.len()],
        };
        let (writer, directory) = (writer.map_err(|error| failure(&file, error))?, Directory::default());
        Ok(Self {
            writer,
            file,
            meta,
            directory,
            page_rows,
            rows_in_page: 0,
            group_start: 0,
            group_bytes: 0,
            bloom: None,
        })
    }

    /// Writes rows of one page. `keys` holds theirs from the given index on.
    fn write(&mut self, rows: &RecordBatch, keys: Option<(&Keys, usize)>) -> Result<()> {
        let (count, config) = (rows.num_rows(), &self.file.context.config);
        if self.rows_in_page == 0 {
            self.directory.page_starts.push(self.meta.rows);
            self.directory.first_keys.push(keys.map_or(&[], |(keys, first)| keys.get(first)));
        }
        if let Some((keys, first)) = keys {
            let new_bloom = || Sbbf::new_with_num_of_bytes(config.row_group_rows * BLOOM_BYTES_PER_KEY);
            let (bloom, mut previous) = (self.bloom.get_or_insert_with(new_bloom), &self.meta.max_key[..]);
            for key in (first..first + count).map(|index| keys.get(index)) {
                if key <= previous {
                    return Err(err!(Corrupt, "rows for {} are not in the order of their keys", self.file.locate()));
                }
                bloom.insert(key);
                previous = key;
            }
            self.meta.max_key = previous.into();
            if self.meta.rows == 0 {
                self.meta.min_key = keys.get(first).into();
            }
        }
        self.meta
            .statistics
            .iter_mut()
            .zip(rows.columns())
            .try_for_each(|(statistics, column)| statistics.update(column))?;
        self.writer.write(rows).map_err(|error| failure(&self.file, error))?;

        let size_bytes = size_bytes(rows.columns());
        self.meta.rows += count as u32;
        self.meta.decoded_bytes += size_bytes as u64;
        self.group_bytes += size_bytes;
        self.rows_in_page = (self.rows_in_page + count) % self.page_rows;
        let is_full = (self.meta.rows - self.group_start) as usize >= config.row_group_rows;
        if is_full || self.group_bytes >= config.row_group_bytes.max(rows.num_columns() * config.column_chunk_bytes) {
            self.end_group().map_err(|error| failure(&self.file, error))?;
        }
        Ok(())
    }

    fn end_group(&mut self) -> Result<(), ParquetError> {
        self.writer.flush()?;
        let (start, mut bitset) = (self.writer.bytes_written() as u64, Vec::new());
        if let Some(mut bloom) = self.bloom.take() {
            bloom.fold_to_target_fpp(BLOOM_FALSE_POSITIVES);
            bloom.write_bitset(&mut bitset)?;
        }
        self.writer.write_all(&bitset)?;
        let (rows, bloom) = (self.group_start..self.meta.rows, start..start + bitset.len() as u64);
        self.directory.groups.push(RowGroup { rows, bloom });
        (self.group_start, self.group_bytes, self.rows_in_page) = (self.meta.rows, 0, 0);
        Ok(())
    }

    fn finish(mut self, def: &Arc<TableDef>) -> Result<Arc<Segment>> {
        self.write_tail().map_err(|error| failure(&self.file, error))?;
        Ok(Arc::new(Segment { meta: self.meta, def: def.clone(), file: self.file }))
    }

    fn write_tail(&mut self) -> Result<(), ParquetError> {
        if self.meta.rows > self.group_start {
            self.end_group()?;
        }
        self.writer.sync()?;
        self.directory.block_checksums = self.writer.inner_mut().start_tail();
        let (tail_offset, directory) = (self.writer.bytes_written() as u64, seal("segment", &self.directory.encode()));
        self.writer.write_all(&directory)?;
        self.writer.finish()?;
        let sink = self.writer.inner_mut();
        let (tail_checksum, directory_bytes) = (sink.finish()?, directory.len() as u64);
        self.meta.files = [SegmentFileMeta {
            id: self.file.id,
            bytes: sink.written_bytes,
            tail_offset,
            directory_bytes,
            tail_checksum,
        }];
        Ok(())
    }
}
