//! Segments: immutable Parquet files, sorted by key. `docs/formats.md` gives the layout.
//!
//! After a table's stored columns a segment may have the time at which each row was committed. A history segment,
//! which only old snapshots read, also has the time at which each row was replaced; it is not searched by key.

mod checksums;
mod directory;
mod encoding;
mod file;
mod lookup;
mod page_bounds;
mod writer;

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use es2_catalog::{ColumnStatistics, TableDef};
use es2_types::Result;
use es2_types::key::KeyRange;
use serde::{Deserialize, Serialize};

pub(crate) use file::SegmentFile;
pub use writer::SegmentWriter;

use crate::files::{FileId, StoredFile};

/// The hidden columns of a segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Times {
    /// The manifest has one commit time that serves for all its rows.
    None,
    Begin,
    BeginAndEnd,
}

/// What the manifest says of a segment's contents.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct SegmentMeta {
    pub rows: u32,
    pub decoded_bytes: u64,
    pub times: Times,
    #[serde(with = "hex")]
    pub min_key: Vec<u8>,
    #[serde(with = "hex")]
    pub max_key: Vec<u8>,
    /// One for each column group, and all columns are in one group.
    pub files: [SegmentFileMeta; 1],
    /// One for each of the table's stored columns.
    pub statistics: Vec<ColumnStatistics>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct SegmentFileMeta {
    pub id: FileId,
    pub bytes: u64,
    /// The tail is es2's directory, then Parquet's page indexes and footer.
    pub tail_offset: u64,
    pub directory_bytes: u64,
    pub tail_checksum: u32,
}

/// A sorted, immutable part of a table.
pub struct Segment {
    pub(crate) meta: SegmentMeta,
    pub(crate) def: Arc<TableDef>,
    pub(crate) file: StoredFile,
}

impl Segment {
    pub(crate) fn id(&self) -> FileId {
        self.file.id
    }

    /// How many rows it has, dead ones too.
    pub fn rows(&self) -> u32 {
        self.meta.rows
    }

    pub(crate) fn key_range(&self) -> KeyRange {
        KeyRange { start: self.meta.min_key.clone(), end: Some([&self.meta.max_key[..], &[0]].concat()) }
    }

    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        self.meta.min_key <= other.meta.max_key && other.meta.min_key <= self.meta.max_key
    }

    /// The position of the commit-time column. That of the end time is the next.
    pub(crate) fn begin_column(&self) -> usize {
        self.def.types.len()
    }

    pub(crate) fn open(&self) -> Result<Arc<SegmentFile>> {
        let caches = &self.file.context.caches;
        match caches.segments.get(&self.id()) {
            Some(file) => Ok(file),
            None => Ok(caches.keep_segment(self.id(), SegmentFile::open(self)?)),
        }
    }
}

pub(crate) fn file_schema(def: &TableDef, times: Times) -> SchemaRef {
    let hidden = [("__es2_begin", "2000000001"), ("__es2_end", "2000000002")].into_iter().take(times as usize);
    let hidden = hidden.map(|(name, id)| {
        let metadata = HashMap::from([("PARQUET:field_id".to_owned(), id.to_owned())]);
        Arc::new(Field::new(name, DataType::Int64, false).with_metadata(metadata))
    });
    Arc::new(Schema::new(def.stored.fields().iter().cloned().chain(hidden).collect::<Vec<_>>()))
}
