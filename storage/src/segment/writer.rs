//! Cutting sorted rows into segments, row groups and pages, at the same rows in every column group.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::SchemaRef;
use es2_catalog::{ColumnStatistics, Place, Summary, TableDef};
use es2_types::column::size_bytes;
use es2_types::key::Keys;
use es2_types::{Result, err};
use parquet::bloom_filter::Sbbf;

use super::directory::Directory;
use super::file_writer::FileWriter;
use super::{Places, Segment, SegmentMeta, Times, encoding, schema_of};
use crate::Config;
use crate::context::Context;

const BLOOM_BYTES_PER_KEY: usize = 2;
/// What an open segment's footer takes in memory for each column, in a row group and in a page.
const FOOTER_GROUP_BYTES: usize = 1024;
const FOOTER_PAGE_BYTES: usize = 64;
/// A segment of more pages than this stores its summary.
const SUMMARIZED_PAGES: usize = 16;
const BLOOM_FALSE_POSITIVES: f64 = 0.01;

/// Writes rows, in ascending order of key, as a run of segments. Those that are never published are deleted.
pub(crate) struct SegmentWriter {
    context: Arc<Context>,
    def: Arc<TableDef>,
    times: Times,
    schema: SchemaRef,
    open: Option<OpenSegment>,
    finished: Vec<Arc<Segment>>,
}

impl SegmentWriter {
    pub fn new(context: &Arc<Context>, def: &Arc<TableDef>, times: Times) -> Self {
        let schema = schema_of(def, 0..def.types.len(), times);
        Self { context: context.clone(), def: def.clone(), times, schema, open: None, finished: Vec::new() }
    }

    /// Appends rows: the table's stored columns, and then any times.
    pub fn write(&mut self, columns: Vec<ArrayRef>) -> Result<()> {
        let (batch, config) = (RecordBatch::try_new(self.schema.clone(), columns)?, &self.context.config);
        let keys = if self.times == Times::BeginAndEnd { None } else { Some(self.def.keys(&batch)?) };
        let mut done = 0;
        while done < batch.num_rows() {
            let mut open = match self.open.take() {
                Some(open) => open,
                None => OpenSegment::create(self, &batch)?,
            };
            let count = (batch.num_rows() - done).min(open.page_rows - open.rows_in_page);
            if open.rows_in_page == 0 {
                open.directory.page_starts.push(open.meta.rows);
                open.directory.first_keys.push(keys.as_ref().map_or(&[], |keys| keys.get(done)));
            }
            keys.iter().try_for_each(|keys| open.note_keys(&self.def, config, keys, done..done + count))?;
            open.write(config, &batch.slice(done, count))?;
            done += count;
            let (groups, pages) = (open.row_groups, open.directory.page_starts.len());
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
    files: Vec<FileWriter>,
    meta: SegmentMeta,
    directory: Directory,
    summary: Summary,
    page_rows: usize,
    rows_in_page: usize,
    row_groups: usize,
    group_start: u32,
    group_bytes: usize,
    bloom: Option<Sbbf>,
}

impl OpenSegment {
    fn create(run: &SegmentWriter, sample: &RecordBatch) -> Result<Self> {
        let (def, page_rows) = (&run.def, encoding::page_rows(sample, run.context.config.page_rows));
        let files =
            (0..def.groups.columns.len()).map(|group| FileWriter::create(&run.context, def, group, sample, page_rows));
        let meta = SegmentMeta {
            revision: def.revision,
            rows: 0,
            decoded_bytes: 0,
            times: run.times,
            min_key: Vec::new(),
            max_key: Vec::new(),
            places: None,
            summary: None,
            files: Vec::new(),
            statistics: vec![ColumnStatistics::default(); def.types.len()],
        };
        Ok(Self {
            files: files.collect::<Result<_>>()?,
            meta,
            directory: Directory::default(),
            summary: Summary::new(if run.times == Times::BeginAndEnd { 0 } else { def.types.len() }),
            page_rows,
            rows_in_page: 0,
            row_groups: 0,
            group_start: 0,
            group_bytes: 0,
            bloom: None,
        })
    }

    /// Takes the keys of the rows that are written next into account.
    fn note_keys(&mut self, def: &TableDef, config: &Config, keys: &Keys, rows: std::ops::Range<usize>) -> Result<()> {
        if self.meta.rows == 0 {
            self.meta.min_key = keys.get(rows.start).into();
        }
        let new_bloom = || Sbbf::new_with_num_of_bytes(config.row_group_rows * BLOOM_BYTES_PER_KEY);
        let (bloom, mut previous, mut place) =
            (self.bloom.get_or_insert_with(new_bloom), &self.meta.max_key[..], Place::new());
        for key in rows.map(|index| keys.get(index)) {
            if key <= previous {
                return Err(err!(
                    Corrupt,
                    "rows for {} are not in the order of their keys",
                    self.files[0].file.locate()
                ));
            }
            bloom.insert(key);
            previous = key;
            if let Some(partitioner) = &def.partitioner {
                partitioner.place_key(key, &mut place);
                Places::include(&mut self.meta.places, &place);
            }
        }
        self.meta.max_key = previous.into();
        Ok(())
    }

    /// Writes rows of one page.
    fn write(&mut self, config: &Config, rows: &RecordBatch) -> Result<()> {
        let mut statistics = self.meta.statistics.iter_mut().zip(rows.columns());
        statistics.try_for_each(|(statistics, column)| statistics.update(column))?;
        self.summary.update(self.meta.rows, rows.columns())?;
        self.files.iter_mut().try_for_each(|file| file.write(rows))?;

        let size_bytes = size_bytes(rows.columns());
        self.meta.rows += rows.num_rows() as u32;
        self.meta.decoded_bytes += size_bytes as u64;
        self.group_bytes += size_bytes;
        self.rows_in_page = (self.rows_in_page + rows.num_rows()) % self.page_rows;
        let is_full = (self.meta.rows - self.group_start) as usize >= config.row_group_rows;
        if is_full || self.group_bytes >= config.row_group_bytes.max(rows.num_columns() * config.column_chunk_bytes) {
            self.end_group()?;
        }
        Ok(())
    }

    fn end_group(&mut self) -> Result<()> {
        let mut bitset = Vec::new();
        if let Some(mut bloom) = self.bloom.take() {
            bloom.fold_to_target_fpp(BLOOM_FALSE_POSITIVES);
            // Writing to memory cannot fail.
            let _ = bloom.write_bitset(&mut bitset);
        }
        self.files.iter_mut().try_for_each(|file| file.end_group(self.group_start..self.meta.rows, &bitset))?;
        (self.group_start, self.group_bytes, self.rows_in_page) = (self.meta.rows, 0, 0);
        self.row_groups += 1;
        Ok(())
    }

    fn finish(mut self, def: &Arc<TableDef>) -> Result<Arc<Segment>> {
        if self.meta.rows > self.group_start {
            self.end_group()?;
        }
        if self.directory.page_starts.len() > SUMMARIZED_PAGES && !self.summary.sketches.is_empty() {
            self.meta.summary = Some(self.files[0].append(&self.summary.encode())?);
        }
        let mut files = Vec::new();
        for writer in self.files {
            let (meta, file) = writer.finish(&mut self.directory)?;
            self.meta.files.push(meta);
            files.push(Arc::new(file));
        }
        Ok(Segment::new(Arc::new(self.meta), files, def.clone()))
    }
}
