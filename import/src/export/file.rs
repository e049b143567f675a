//! Export to a file or a stream.

use std::collections::HashMap;
use std::io::{BufWriter, Write};
use std::path::Path;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{Field, Schema};
use arrow::ipc::writer::{FileWriter, StreamWriter};
use es2_types::column::arrow_type;
use es2_types::{Error, Result, err};
use parquet::arrow::ArrowWriter;
use parquet::basic::Compression;
use parquet::file::properties::WriterProperties;

use super::target::{Pending, unwritable};
use super::{Selection, text};
use crate::FileFormat;
use crate::source::{format_by_name, has_extension, shown};
use crate::template::{Exported, METADATA_KEY, sidecar_of};

const ROW_GROUP_ROWS: usize = 1 << 20;

type Out<'a> = &'a mut (dyn Write + Send);

struct Style<'a> {
    format: FileFormat,
    delimiter: u8,
    /// Arrow's stream format, and not the one for files.
    is_stream: bool,
    failed: &'a dyn Fn(&dyn std::fmt::Display) -> Error,
}

fn choose_format(selection: &Selection<'_>, named: Option<FileFormat>) -> Result<FileFormat> {
    match selection.request.format.or(named) {
        Some(FileFormat::Csv) => Ok(FileFormat::Csv),
        _ if selection.request.is_for_spreadsheet => Err(err!(InvalidInput, "--spreadsheet is for CSV")),
        Some(format @ (FileFormat::Json | FileFormat::Parquet | FileFormat::Arrow)) => Ok(format),
        _ => Err(err!(
            InvalidInput,
            "end the file's name in .csv, .tsv, .jsonl, .parquet or .arrow, or name the format with --to"
        )),
    }
}

pub(super) fn json(definition: &Exported) -> Result<String> {
    serde_json::to_string(definition)
        .map_err(|error| err!(InvalidInput, "cannot write the table's definition: {error}"))
}

pub(super) fn write_stream(selection: &Selection<'_>, stream: Out<'_>) -> Result<u64> {
    let failed = |error: &dyn std::fmt::Display| err!(Unavailable, "cannot write the export: {error}");
    let style = Style {
        format: choose_format(selection, Some(FileFormat::Csv))?,
        delimiter: b',',
        is_stream: true,
        failed: &failed,
    };
    write(selection, &style, stream)
}

pub(super) fn write_file(selection: &Selection<'_>, path: &Path, notices: &mut Vec<String>) -> Result<u64> {
    let (format, failed) =
        (choose_format(selection, format_by_name(path))?, |error: &dyn std::fmt::Display| unwritable(path, error));
    let style = Style {
        format,
        delimiter: text::delimiter_of(path),
        is_stream: has_extension(path, &["arrows"]),
        failed: &failed,
    };
    let mut file = Pending::create(path)?;
    let rows = if has_extension(path, &["gz", "gzip"]) {
        let mut packer = flate2::write::GzEncoder::new(&mut file, flate2::Compression::default());
        write(selection, &style, &mut packer)
            .and_then(|rows| packer.finish().map(|_| rows).map_err(|error| failed(&error)))?
    } else if has_extension(path, &["zst", "zstd"]) {
        let mut packer = zstd::Encoder::new(&mut file, 0).map_err(|error| failed(&error))?;
        packer.include_checksum(true).map_err(|error| failed(&error))?;
        write(selection, &style, &mut packer)
            .and_then(|rows| packer.finish().map(|_| rows).map_err(|error| failed(&error)))?
    } else {
        write(selection, &style, &mut file)?
    };
    if matches!(format, FileFormat::Csv | FileFormat::Json) && file.is_file() {
        let (beside, mut sidecar) = (sidecar_of(path), Pending::create(&sidecar_of(path))?);
        writeln!(sidecar, "{}", json(&selection.definition)?).map_err(|error| unwritable(&beside, error))?;
        sidecar.finish()?;
        notices.push(format!("the types and the key are in {}; an import finds them there", shown(&beside)));
    }
    file.finish().map(|()| rows)
}

fn write(selection: &Selection<'_>, style: &Style<'_>, out: Out<'_>) -> Result<u64> {
    let (def, guards, mut out) =
        (&selection.definition.table, selection.definition.guarded, BufWriter::with_capacity(1 << 16, out));
    let fields =
        def.schema.columns().iter().map(|it| Field::new(it.name(), arrow_type(it.data_type()), it.is_nullable()));
    let metadata = HashMap::from([(METADATA_KEY.to_owned(), json(&selection.definition)?)]);
    let schema = Arc::new(Schema::new_with_metadata(fields.collect::<Vec<_>>(), metadata));
    macro_rules! checked {
        ($outcome:expr) => {
            $outcome.map_err(|error| (style.failed)(&error))
        };
    }
    let own = |batch: &RecordBatch| RecordBatch::try_new(schema.clone(), batch.columns().to_vec());
    let rows = match style.format {
        FileFormat::Json => selection.read(|batch| checked!(text::write_json_lines(&mut out, batch)))?,
        FileFormat::Parquet => {
            let properties = WriterProperties::builder()
                .set_compression(Compression::SNAPPY)
                .set_max_row_group_row_count(Some(ROW_GROUP_ROWS));
            let mut writer = checked!(ArrowWriter::try_new(&mut out, schema.clone(), Some(properties.build())))?;
            let most_bytes = (selection.work_bytes / 2).min(128 << 20);
            let rows = selection.read(|batch| {
                checked!(writer.write(&own(batch)?))?;
                if writer.memory_size() > most_bytes { checked!(writer.flush()) } else { Ok(()) }
            })?;
            checked!(writer.close()).map(|_| rows)?
        }
        FileFormat::Arrow if style.is_stream => {
            let mut writer = checked!(StreamWriter::try_new(&mut out, &schema))?;
            selection
                .read(|batch| checked!(writer.write(&own(batch)?)))
                .and_then(|rows| checked!(writer.finish()).map(|()| rows))?
        }
        FileFormat::Arrow => {
            let mut writer = checked!(FileWriter::try_new(&mut out, &schema))?;
            selection
                .read(|batch| checked!(writer.write(&own(batch)?)))
                .and_then(|rows| checked!(writer.finish()).map(|()| rows))?
        }
        _ => {
            // Without the mark, Excel reads a legacy code page.
            checked!(out.write_all(if guards { "\u{feff}".as_bytes() } else { b"" }))?;
            checked!(text::write_csv_header(&mut out, def.names.iter().map(|name| &**name), style.delimiter, guards))?;
            selection.read(|batch| checked!(text::write_csv(&mut out, batch, style.delimiter, guards)))?
        }
    };
    checked!(out.flush()).map(|()| rows)
}
