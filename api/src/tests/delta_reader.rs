//! Reads a Delta table of BIGINT columns as the protocol says, from its first commit and with no code of the writer's.

use std::collections::BTreeMap;

use arrow::array::{Array, AsArray};
use arrow::datatypes::Int64Type;
use es2_storage::fs::FileSystem;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use roaring::RoaringTreemap;
use serde_json::Value;

/// By column name.
pub type Rows = Vec<BTreeMap<String, Option<i64>>>;

fn contents(fs: &dyn FileSystem, path: &str) -> Vec<u8> {
    let file = fs.open(path).unwrap_or_else(|error| panic!("{path}: {error}"));
    file.read_at(0, file.size_bytes().unwrap() as usize).unwrap()
}

fn hidden(fs: &dyn FileSystem, root: &str, vector: &Value) -> RoaringTreemap {
    const Z85: &str = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#";
    let Some(name) = vector["pathOrInlineDv"].as_str() else { return RoaringTreemap::new() };
    let word = |digits: &[u8]| digits.iter().fold(0, |word, &digit| word * 85 + Z85.find(digit as char).unwrap());
    let hex: String = name.as_bytes().chunks(5).map(|digits| format!("{:08x}", word(digits))).collect();
    let uuid = [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-");
    let file = contents(fs, &format!("{root}/deletion_vector_{uuid}.bin"));
    let positions = RoaringTreemap::deserialize_from(&file[vector["offset"].as_u64().unwrap() as usize + 8..]).unwrap();
    assert_eq!(Some(positions.len()), vector["cardinality"].as_u64());
    positions
}

pub fn latest_version(fs: &dyn FileSystem, root: &str) -> Option<u64> {
    let names = fs.list(&format!("{root}/_delta_log")).unwrap();
    names.iter().filter_map(|name| name.strip_suffix(".json")?.parse().ok()).max()
}

/// Its epoch, and its rows in order.
pub fn read(fs: &dyn FileSystem, root: &str, version: u64) -> (u64, Rows) {
    let (mut files, mut latest) = (BTreeMap::new(), serde_json::Map::new());
    for commit in (0..=version).map(|it| contents(fs, &format!("{root}/_delta_log/{it:020}.json"))) {
        for action in serde_json::Deserializer::from_slice(&commit).into_iter::<serde_json::Map<_, _>>() {
            let (kind, body) = action.unwrap().into_iter().next().unwrap();
            let key = [&body["path"], &body["deletionVector"]].map(Value::to_string);
            match &*kind {
                "add" => assert!(files.insert(key, body).is_none()),
                "remove" => assert!(files.remove(&key).is_some()),
                _ => drop(latest.insert(kind, body)),
            }
        }
    }
    let has_vectors = files.values().any(|add| add["deletionVector"].is_object());
    assert_eq!(latest["protocol"]["readerFeatures"][0] == "deletionVectors", has_vectors);
    let schema: Value = serde_json::from_str(latest["metaData"]["schemaString"].as_str().unwrap()).unwrap();
    let names: Vec<_> = schema["fields"].as_array().unwrap().iter().map(|it| it["name"].as_str().unwrap()).collect();
    let mut rows = Rows::new();
    for add in files.values() {
        let file = bytes::Bytes::from(contents(fs, &format!("{root}/{}", add["path"].as_str().unwrap())));
        let (hidden, mut position) = (hidden(fs, root, &add["deletionVector"]), 0);
        for batch in ParquetRecordBatchReaderBuilder::try_new(file).unwrap().build().unwrap().map(Result::unwrap) {
            for row in (0..batch.num_rows()).filter(|&row| !hidden.contains(position + row as u64)) {
                let cell = |name| batch.column_by_name(name).filter(|it| it.is_valid(row));
                let value = |name| cell(name).map(|column| column.as_primitive::<Int64Type>().value(row));
                rows.push(names.iter().map(|&name| (name.into(), value(name))).collect());
            }
            position += batch.num_rows() as u64;
        }
    }
    rows.sort();
    (latest["txn"]["version"].as_u64().unwrap(), rows)
}
