//! A Delta log's checkpoint: its actions as the rows of a Parquet file.

use std::error::Error;
use std::sync::Arc;

use arrow::datatypes::DataType::{Boolean, Int32, Int64, Utf8};
use arrow::datatypes::{Field, Schema};
use arrow::json::{LineDelimitedWriter, ReaderBuilder};
use bytes::Bytes;
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use parquet::arrow::arrow_writer::ArrowWriterOptions;

use super::actions::Action;

const BATCH_ROWS: usize = 1024;

fn schema() -> Schema {
    let plain = |name: &str, ty| Field::new(name, ty, true);
    let record = |name: &str, fields: Vec<Field>| Field::new_struct(name, fields, true);
    let list = |name: &str| Field::new_list(name, plain("element", Utf8), true);
    let map = |name: &str| {
        Field::new_map(name, "key_value", Field::new("key", Utf8, false), plain("value", Utf8), false, true)
    };
    let vector = record(
        "deletionVector",
        vec![
            plain("storageType", Utf8),
            plain("pathOrInlineDv", Utf8),
            plain("offset", Int32),
            plain("sizeInBytes", Int32),
            plain("cardinality", Int64),
        ],
    );
    let file =
        [plain("path", Utf8), map("partitionValues"), plain("size", Int64), plain("dataChange", Boolean), vector];
    let file = |more: &[Field]| [&file[..], more].concat();
    let metadata = vec![
        plain("id", Utf8),
        plain("name", Utf8),
        record("format", vec![plain("provider", Utf8), map("options")]),
        plain("schemaString", Utf8),
        list("partitionColumns"),
        map("configuration"),
        plain("createdTime", Int64),
    ];
    let versions = [plain("minReaderVersion", Int32), plain("minWriterVersion", Int32)];
    Schema::new(vec![
        record("protocol", [versions, [list("readerFeatures"), list("writerFeatures")]].concat()),
        record("metaData", metadata),
        record("txn", vec![plain("appId", Utf8), plain("version", Int64)]),
        record("add", file(&[plain("modificationTime", Int64), plain("stats", Utf8), map("tags")])),
        record("remove", file(&[plain("deletionTimestamp", Int64)])),
    ])
}

pub(super) fn encode(actions: &[Action]) -> Result<Vec<u8>, Box<dyn Error>> {
    let (schema, options) = (Arc::new(schema()), ArrowWriterOptions::new().with_skip_arrow_metadata(true));
    let mut writer = ArrowWriter::try_new_with_options(Vec::new(), schema.clone(), options)?;
    let mut decoder = ReaderBuilder::new(schema).with_batch_size(BATCH_ROWS).build_decoder()?;
    for actions in actions.chunks(BATCH_ROWS) {
        decoder.decode(&super::log::lines(actions))?;
        decoder.flush()?.map(|batch| writer.write(&batch)).transpose()?;
    }
    Ok(writer.into_inner()?)
}

pub(super) fn decode(bytes: Bytes) -> Result<Vec<Action>, Box<dyn Error>> {
    let mut writer = LineDelimitedWriter::new(Vec::new());
    for batch in ParquetRecordBatchReaderBuilder::try_new(bytes)?.with_batch_size(BATCH_ROWS).build()? {
        writer.write(&batch?)?;
    }
    writer.finish()?;
    Ok(super::log::parse(&writer.into_inner())?)
}
