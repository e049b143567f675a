//! Parquet and Arrow IPC.

use std::io::{BufReader, Read};
use std::os::unix::fs::FileExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use arrow::array::{RecordBatch, UInt64Array};
use arrow::compute::take_record_batch;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef, TimeUnit};
use arrow::ipc::reader::{FileReader, StreamReader};
use es2_storage::Refusal;
use es2_types::{Result, err, excerpt, limits};
use parquet::arrow::ARROW_SCHEMA_META_KEY;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder};
use parquet::basic::{ConvertedType, Type as PhysicalType};
use parquet::file::reader::{ChunkReader, Length};

use super::spool::too_deep;
use super::{Opening, foreign};
use crate::FileFormat;
use crate::block::{Adaptor, BLOCK_BYTES, Block, Cells, Chunk, Chunks, Head, Manner, Visit};
use crate::source::{FileCursor, Source};
use crate::template::{Exported, METADATA_KEY};

const BATCH_ROWS: usize = 8192;
const SAMPLED_ROWS: usize = 16;
const END_OF_STREAM: [u8; 8] = [0xff, 0xff, 0xff, 0xff, 0, 0, 0, 0];

type Batches = Box<dyn Iterator<Item = Result<RecordBatch, arrow::error::ArrowError>> + Send>;

pub(super) struct BatchFile {
    source: Source,
    head: Head,
}

impl Length for FileCursor {
    fn len(&self) -> u64 {
        self.file.metadata().map_or(0, |metadata| metadata.len())
    }
}

impl ChunkReader for FileCursor {
    type T = BufReader<Self>;

    fn get_read(&self, position: u64) -> parquet::errors::Result<Self::T> {
        Ok(BufReader::new(Self { position, ..self.clone() }))
    }

    fn get_bytes(&self, position: u64, length: usize) -> parquet::errors::Result<bytes::Bytes> {
        // A damaged length must not be allocated.
        let mut bytes = Vec::with_capacity(length.min(self.len() as usize));
        if (Self { position, ..self.clone() }).take(length as u64).read_to_end(&mut bytes)? < length {
            return Err(parquet::errors::ParquetError::EOF("a page reaches past the end of the file".into()));
        }
        Ok(bytes.into())
    }
}

fn size_of(batch: &RecordBatch) -> usize {
    batch.columns().iter().map(|column| column.to_data().get_slice_memory_size().unwrap_or(0)).sum()
}

fn depth(arrow: &DataType) -> usize {
    use DataType::*;
    1 + match arrow {
        List(field)
        | LargeList(field)
        | ListView(field)
        | LargeListView(field)
        | FixedSizeList(field, _)
        | Map(field, _) => depth(field.data_type()),
        Struct(fields) => fields.iter().map(|field| depth(field.data_type())).max().unwrap_or(0),
        _ => 0,
    }
}

impl BatchFile {
    pub fn open(source: Source, opening: &Opening<'_>) -> Result<Self> {
        let source = source.into_unpacked(opening.request, opening.folder)?;
        let head = Head { unit: "row", ..Head::new(source.name.clone(), Manner::Typed, source.size_bytes, Vec::new()) };
        let mut file = Self { source, head };
        let schema = if file.source.format == FileFormat::Parquet {
            let (metadata, has_int96) = file.footer()?;
            let sizes =
                metadata.metadata().row_groups().iter().map(|group| group.total_byte_size().clamp(0, 1 << 40) as u64);
            file.head.size_bytes = sizes.sum();
            file.refuse_intervals(&metadata, opening)?;
            if has_int96 {
                opening.tell(format!("{}: its INT96 timestamps were read to the microsecond", file.head.name));
            }
            metadata.schema().clone()
        } else {
            let (raw, mut end) = (file.source.open_raw()?, [0; 8]);
            let is_stream = file.source.start(raw.clone(), 6)? != b"ARROW1";
            // The format lets a stream end without it, so it is no error.
            if is_stream
                && raw.file.read_exact_at(&mut end, raw.len().saturating_sub(8)).is_ok()
                && end != END_OF_STREAM
            {
                opening.tell(format!(
                    "{} lacks the mark with which an Arrow stream ends; it may be cut off",
                    file.head.name
                ));
            }
            file.batches()?.0
        };
        let name = &file.source.name;
        if schema.fields().len() > limits::COLUMNS {
            return Err(err!(InvalidInput, "{name}: a table may have {} columns at most", limits::COLUMNS));
        }
        for field in schema.fields() {
            let place = format!("{name}, column {}", excerpt(field.name()));
            if depth(field.data_type()) > limits::FILE_DEPTH {
                return Err(too_deep().context(place));
            }
            opening
                .notices
                .lock()
                .extend(foreign::kept_as_text(field).map(|what| format!("{place}: it is TEXT, with {what}")));
        }
        file.head.columns = schema.fields().iter().map(|field| foreign::offer(field)).collect();
        // Other programs keep metadata while they change the columns.
        let exported = schema.metadata().get(METADATA_KEY).and_then(|json| Exported::parse(json.as_bytes(), name).ok());
        let is_described = |it: &Exported| {
            it.offers().iter().map(|it| (&it.name, it.ty)).eq(file.head.columns.iter().map(|it| (&it.name, it.ty)))
        };
        file.head.template = exported.filter(is_described).map(|exported| exported.template());
        Ok(file)
    }

    /// Runs a call into Arrow or Parquet, which panic on some kinds of damage.
    fn guarded<T, E: std::fmt::Display>(&self, work: impl FnOnce() -> Result<T, E>) -> Result<T> {
        let what = if self.source.format == FileFormat::Parquet { "Parquet" } else { "Arrow IPC" };
        let unsound =
            |cause: String| err!(InvalidInput, "{} is not sound {what}; it may be cut off: {cause}", self.source.name);
        catch_unwind(AssertUnwindSafe(work))
            .map_err(|_| unsound("its parts do not agree".into()))?
            .map_err(|error| unsound(error.to_string()))
    }

    /// Parquet's footer, and whether it has INT96 timestamps. As nanoseconds those would wrap past the year 2262.
    fn footer(&self) -> Result<(ArrowReaderMetadata, bool)> {
        let file = self.source.open_raw()?;
        self.guarded(|| {
            let metadata = ArrowReaderMetadata::load(&file, ArrowReaderOptions::new())?;
            let roots = metadata.parquet_schema().root_schema().get_fields();
            let is_int96: Vec<_> =
                roots.iter().map(|it| it.is_primitive() && it.get_physical_type() == PhysicalType::INT96).collect();
            if !is_int96.contains(&true) {
                return Ok((metadata, false));
            }
            let fields =
                metadata.schema().fields().iter().zip(is_int96).map(|(field, is_int96)| match field.data_type() {
                    DataType::Timestamp(_, zone) if is_int96 => {
                        Field::clone(field).with_data_type(DataType::Timestamp(TimeUnit::Microsecond, zone.clone()))
                    }
                    _ => Field::clone(field),
                });
            let options = ArrowReaderOptions::new().with_schema(Arc::new(Schema::new(fields.collect::<Vec<_>>())));
            ArrowReaderMetadata::try_new(metadata.metadata().clone(), options).map(|metadata| (metadata, true))
        })
    }

    /// Arrow's reader drops the months of Parquet's own INTERVAL.
    fn refuse_intervals(&self, metadata: &ArrowReaderMetadata, opening: &Opening<'_>) -> Result<()> {
        let (file, chosen) = (metadata.metadata().file_metadata(), &opening.request.columns);
        let is_arrows = file.key_value_metadata().into_iter().flatten().any(|pair| pair.key == ARROW_SCHEMA_META_KEY);
        let intervals = file
            .schema_descr()
            .columns()
            .iter()
            .filter(|it| it.converted_type() == ConvertedType::INTERVAL && !is_arrows);
        let mut names = intervals.filter_map(|column| column.path().parts().first());
        match names.find(|name| chosen.is_empty() || chosen.iter().any(|it| it.eq_ignore_ascii_case(name))) {
            Some(name) => Err(err!(
                InvalidInput,
                "{}, column {}: an INTERVAL cannot be read; write it as text, or leave it out with --columns",
                self.head.name,
                excerpt(name)
            )),
            None => Ok(()),
        }
    }

    fn batches(&self) -> Result<(SchemaRef, Batches)> {
        let file = self.source.open_raw()?;
        if self.source.start(file.clone(), 6)? == b"ARROW1" {
            self.guarded(|| FileReader::try_new_buffered(file, None).map(|it| (it.schema(), Box::new(it) as Batches)))
        } else {
            self.guarded(|| StreamReader::try_new_buffered(file, None).map(|it| (it.schema(), Box::new(it) as Batches)))
        }
    }

    /// Hands on a batch whose rows follow `before` others, as that many bytes of the input.
    fn visit(&self, batch: &RecordBatch, before: u64, size_bytes: usize, visit: Visit<'_>) -> Result<(), Refusal> {
        let count = batch.num_rows();
        let step = (count * BLOCK_BYTES / batch.get_array_memory_size().max(1)).clamp(1, BATCH_ROWS);
        for start in (0..count).step_by(step) {
            let rows = start as u64..count.min(start + step) as u64;
            // A slice would keep all the batch in a write cache, and be counted as that.
            let part = if count <= step && self.source.format == FileFormat::Parquet {
                batch.clone()
            } else {
                self.guarded(|| take_record_batch(batch, &UInt64Array::from_iter_values(rows.clone())))?
            };
            let lines: Vec<_> = rows.map(|row| before + row + 1).collect();
            let size_bytes = size_bytes * lines.len() / count;
            visit(&Block { cells: Cells::Typed(&part), lines: &lines, numbers: &lines, malformed: &[], size_bytes })?;
        }
        Ok(())
    }

    fn parquet_chunks(&self, goal_bytes: usize) -> Result<Chunks<'_>> {
        let ((metadata, _), file, mut next, mut next_row) = (self.footer()?, self.source.open_raw()?, 0, 0_u64);
        Ok(Box::new(move |_| {
            let (first, mut before, mut size_bytes) = (next, next_row, 0_usize);
            while let Some(group) = metadata.metadata().row_groups().get(next).filter(|_| size_bytes < goal_bytes) {
                size_bytes += group.total_byte_size().clamp(0, 1 << 40) as usize;
                (next, next_row) = (next + 1, next_row + group.num_rows().clamp(0, 1 << 40) as u64);
            }
            let (groups, rows) = (first..next, next_row - before);
            let row_bytes = size_bytes / rows.max(1) as usize + 1;
            let columns = metadata.metadata().row_groups()[groups.clone()].iter().flat_map(|group| group.columns());
            let unencoded_bytes = columns
                .filter_map(|it| it.unencoded_byte_array_data_bytes())
                .map(|it| it.clamp(0, 1 << 40) as usize)
                .sum::<usize>();
            let (file, metadata, own) = (file.clone(), metadata.clone(), groups.clone());
            let builder = move || {
                ParquetRecordBatchReaderBuilder::new_with_metadata(file.clone(), metadata.clone())
                    .with_row_groups(own.clone().collect())
            };
            let end = next_row;
            Ok((!groups.is_empty()).then(|| {
                Chunk::new(Some(rows), move |_, visit| {
                    // A dictionary can make rows far longer than their share of the file.
                    let sample = self
                        .guarded(|| builder().with_batch_size(SAMPLED_ROWS).build().map(|mut it| it.next()))?
                        .and_then(Result::ok);
                    let sampled_bytes = sample.map_or(0, |batch| size_of(&batch) / batch.num_rows().max(1));
                    let batch_rows = (BLOCK_BYTES
                        / row_bytes.max(sampled_bytes).max(unencoded_bytes / rows.max(1) as usize))
                    .clamp(1, BATCH_ROWS);
                    let mut reader = self.guarded(|| builder().with_batch_size(batch_rows).build())?;
                    while let Some(batch) = self.guarded(|| reader.next().transpose())? {
                        self.visit(&batch, before, batch.num_rows() * row_bytes, visit)?;
                        before += batch.num_rows() as u64;
                    }
                    Ok(self.guarded(|| {
                        if before == end { Ok(()) } else { Err("its footer counts other rows than its pages have") }
                    })?)
                })
            }))
        }))
    }
}

impl Adaptor for BatchFile {
    fn head(&self) -> &Head {
        &self.head
    }

    fn chunks(&self, goal_bytes: usize) -> Result<Chunks<'_>> {
        if self.source.format == FileFormat::Parquet {
            return self.parquet_chunks(goal_bytes);
        }
        let ((_, mut batches), mut next_row) = (self.batches()?, 0);
        Ok(Box::new(move |buffer| {
            *buffer = Vec::new();
            let (mut own, mut before, mut size_bytes) = (Vec::new(), next_row, 0);
            while size_bytes < goal_bytes
                && let Some(batch) = self.guarded(|| batches.next().transpose())?
            {
                (size_bytes, next_row) = (size_bytes + size_of(&batch) + 1024, next_row + batch.num_rows() as u64);
                own.push(batch);
            }
            Ok((!own.is_empty()).then(|| {
                Chunk::new(Some(next_row - before), move |_, visit| {
                    for batch in own {
                        self.visit(&batch, before, size_of(&batch), visit)?;
                        before += batch.num_rows() as u64;
                    }
                    Ok(())
                })
            }))
        }))
    }
}
