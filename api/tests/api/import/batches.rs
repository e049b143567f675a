//! Parquet, Arrow IPC and batches from a program.

use std::sync::Arc;

use es2::arrow::array::*;
use es2::arrow::datatypes::{Int8Type, Int32Type, i256};
use es2::arrow::error::ArrowError;
use es2::arrow::ipc::CompressionType;
use es2::arrow::ipc::writer::{FileWriter, IpcWriteOptions, StreamWriter};
use es2::{Import, Type};
use parquet::arrow::ArrowWriter;
use parquet::basic::Compression;
use parquet::file::properties::WriterProperties;

use super::{gzip, named, read, refused};

fn foreign() -> RecordBatch {
    let wide =
        Decimal256Array::from(vec![Some(i256::from_i128(i128::MAX)), None]).with_precision_and_scale(50, 2).unwrap();
    let columns: [(_, ArrayRef); 8] = [
        ("u", Arc::new(UInt64Array::from(vec![1, u64::MAX]))),
        ("b", Arc::new(UInt8Array::from(vec![Some(255), None]))),
        ("kind", Arc::new(["x", "y"].into_iter().collect::<DictionaryArray<Int8Type>>())),
        ("at", Arc::new(TimestampNanosecondArray::from(vec![1000, -1000]).with_timezone("Asia/Tokyo"))),
        ("fine", Arc::new(TimestampNanosecondArray::from(vec![0, 1]))),
        ("wide", Arc::new(wide)),
        ("list", Arc::new(ListArray::from_iter_primitive::<Int32Type, _, _>([Some(vec![Some(1), None]), None]))),
        ("clock", Arc::new(Time32MillisecondArray::from(vec![1500, 0]))),
    ];
    RecordBatch::try_from_iter(columns).unwrap()
}

fn parquet(batch: &RecordBatch, codec: Compression) -> Vec<u8> {
    let properties = WriterProperties::builder().set_compression(codec).set_max_row_group_row_count(Some(1)).build();
    let mut writer = ArrowWriter::try_new(Vec::new(), batch.schema(), Some(properties)).unwrap();
    writer.write(batch).and_then(|()| writer.into_inner()).unwrap()
}

fn feather(batch: &RecordBatch) -> Vec<u8> {
    let options = IpcWriteOptions::default().try_with_compression(Some(CompressionType::LZ4_FRAME)).unwrap();
    let mut writer = FileWriter::try_new_with_options(Vec::new(), &batch.schema(), options).unwrap();
    writer.write(batch).and_then(|()| writer.into_inner()).unwrap()
}

fn stream(batch: &RecordBatch) -> Vec<u8> {
    let mut writer = StreamWriter::try_new(Vec::new(), &batch.schema()).unwrap();
    writer.write(batch).and_then(|()| writer.into_inner()).unwrap()
}

fn of_batches(batches: Vec<Result<RecordBatch, ArrowError>>) -> Import {
    Import::batches("made", RecordBatchIterator::new(batches, foreign().schema()))
}

#[test]
fn other_programs_types_lose_nothing() {
    let batch = foreign();
    let codecs = [
        Compression::SNAPPY,
        Compression::ZSTD(Default::default()),
        Compression::GZIP(Default::default()),
        Compression::BROTLI(Default::default()),
    ];
    let files = codecs.map(|codec| parquet(&batch, codec)).into_iter().chain([
        feather(&batch),
        stream(&batch),
        gzip(&feather(&batch)),
    ]);
    for import in files
        .map(|bytes| named("stream", bytes))
        .chain([of_batches(vec![Ok(batch.slice(0, 1)), Ok(batch.slice(1, 1))])])
    {
        let (types, lines, notices) = read(import.key(["u"]));
        assert_eq!(
            types,
            "u DECIMAL(20,0), b SMALLINT, kind TEXT, at TIMESTAMPTZ, fine TEXT, wide TEXT, list TEXT, clock TEXT"
        );
        let expected = [
            "18446744073709551615|NULL|y|1969-12-31T23:59:59.999999+00:00|1970-01-01T00:00:00.000000001|NULL|NULL|00:00:00",
            "1|255|x|1970-01-01T00:00:00.000001+00:00|1970-01-01T00:00:00|1701411834604692317316873037158841057.27|[1,null]|00:00:01.500",
        ];
        assert_eq!(lines, expected);
        assert!(notices.contains("\"fine\": it is TEXT, to keep every value"), "{notices}");
    }
}

#[test]
fn a_value_that_does_not_fit_or_a_broken_stream_stops_it() {
    refused(
        of_batches(vec![Ok(foreign())]).column_type("u", Type::BigInt),
        &["made, row 2, column \"u\"", "18446744073709551615"],
    );
    refused(of_batches(vec![Ok(foreign()), Err(ArrowError::ComputeError("it broke".into()))]), &["made", "it broke"]);
    refused(of_batches(vec![Ok(foreign().project(&[0]).unwrap())]), &["other columns"]);
    for whole in [parquet(&foreign(), Compression::SNAPPY), feather(&foreign()), stream(&foreign())] {
        refused(named("stream", &whole[..whole.len() - 20]), &["cut off"]);
    }
    let whole = stream(&foreign());
    assert!(read(named("stream", &whole[..whole.len() - 8])).2.contains("may be cut off"));
}

#[test]
fn files_that_disagree_on_a_type_get_one_that_holds_both() {
    let part = |array: ArrayRef| std::io::Cursor::new(stream(&RecordBatch::try_from_iter([("x", array)]).unwrap()));
    let import = Import::reader("a", part(Arc::new(NullArray::new(1))))
        .and_reader("b", part(Arc::new(Int8Array::from(vec![1]))));
    let (types, lines, _) = read(import.and_reader("c", part(Arc::new(Float64Array::from(vec![0.5])))));
    assert_eq!((&*types, lines.join(" ")), ("x DOUBLE", "0.5 1.0 NULL".into()));
}

#[test]
fn nested_values_become_json_with_nothing_lost() {
    let mut map = MapBuilder::new(None, Int32Builder::new(), ListBuilder::new(Float64Builder::new()));
    map.keys().append_value(1);
    map.values().append_value([Some(f64::NAN), None, Some(f64::NEG_INFINITY), Some(1.5)]);
    map.append(true).unwrap();
    let batch = RecordBatch::try_from_iter([("m", Arc::new(map.finish()) as ArrayRef)]).unwrap();
    assert_eq!(read(named("a", stream(&batch))).1, [r#"{"1":["NaN",null,"-Infinity",1.5]}"#]);
}
