//! Segments: immutable rows, sorted by key, in one Parquet file for each column group. `docs/formats.md` gives the
//! layout. The files have the same rows, pages and row groups, so a position means the same in all, and each has the
//! key, so any one can be searched alone.
//!
//! After a table's stored columns a segment may have the time at which each row was committed. A history segment,
//! which only old snapshots read, also has the time at which each row was replaced; it is not searched by key.
//!
//! A segment keeps the definition that it was written under, and is read under its table's present one. Columns are
//! matched by their field ids, so no change of a definition has to rewrite it.

mod checksums;
mod directory;
mod encoding;
mod file;
mod file_writer;
mod lookup;
mod page_bounds;
mod partitioned;
mod reader;
mod spill;
mod writer;

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use es2_catalog::{ColumnStatistics, Place, TableDef};
use es2_types::cell::Cell;
use es2_types::key::KeyRange;
use serde::{Deserialize, Serialize};

pub(crate) use file::{GroupFile, OpenFile};
pub(crate) use partitioned::PartitionWriter;
pub(crate) use reader::{Fetched, SegmentReader};
pub(crate) use writer::SegmentWriter;

use crate::files::{FileId, StoredFile};
use crate::source::Piece;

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
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct SegmentMeta {
    /// Of the definition that it was written under.
    #[serde(default)]
    pub revision: u32,
    pub rows: u32,
    pub decoded_bytes: u64,
    pub times: Times,
    #[serde(with = "hex")]
    pub min_key: Vec<u8>,
    #[serde(with = "hex")]
    pub max_key: Vec<u8>,
    /// Is there if the table was partitioned, and this is no history segment.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub places: Option<Places>,
    /// Where in the first file its summary is, if it has one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub summary: Option<Piece>,
    /// One for each column group.
    pub files: Vec<SegmentFileMeta>,
    /// One for each stored column.
    pub statistics: Vec<ColumnStatistics>,
}

/// The least and the greatest place of a segment's keys.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Places {
    #[serde(with = "hex")]
    pub min: Place,
    #[serde(with = "hex")]
    pub max: Place,
}

impl Places {
    pub fn include(places: &mut Option<Self>, place: &Place) {
        let Self { min, max } = places.get_or_insert_with(|| Self { min: place.clone(), max: place.clone() });
        if place < min {
            min.clone_from(place);
        } else if place > max {
            max.clone_from(place);
        }
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct SegmentFileMeta {
    pub id: FileId,
    /// The group whose folder it is in. Before version 5, all are in the first's.
    #[serde(default, skip_serializing_if = "is_first")]
    pub folder: usize,
    pub bytes: u64,
    /// The tail is es2's directory, then Parquet's page indexes and footer.
    pub tail_offset: u64,
    pub directory_bytes: u64,
    pub tail_checksum: u32,
}

fn is_first(folder: &usize) -> bool {
    *folder == 0
}

/// A sorted, immutable part of a table, as one definition of the table sees it.
pub struct Segment {
    id: FileId,
    pub(crate) meta: Arc<SegmentMeta>,
    pub(crate) files: Vec<Arc<StoredFile>>,
    pub(crate) written: Arc<TableDef>,
    /// Every position of a column that it takes or gives is in this.
    pub(crate) def: Arc<TableDef>,
    /// Is there if the two definitions may have other columns.
    mapping: Option<Mapping>,
    /// The partitions that it may have rows of.
    pub(crate) partitions: RangeInclusive<usize>,
}

struct Mapping {
    /// For each column, the one that was written, unless it was added since.
    sources: Vec<Option<usize>>,
    statistics: Vec<ColumnStatistics>,
}

impl Segment {
    /// It has at least one file.
    pub(crate) fn new(meta: Arc<SegmentMeta>, files: Vec<Arc<StoredFile>>, def: Arc<TableDef>) -> Arc<Self> {
        Arc::new(Self::seen(meta, files, def.clone(), def))
    }

    /// The same rows, as another definition of its table sees them.
    pub(crate) fn under(self: &Arc<Self>, def: &Arc<TableDef>) -> Arc<Self> {
        if Arc::ptr_eq(&self.def, def) {
            return self.clone();
        }
        Arc::new(Self::seen(self.meta.clone(), self.files.clone(), self.written.clone(), def.clone()))
    }

    fn seen(meta: Arc<SegmentMeta>, files: Vec<Arc<StoredFile>>, written: Arc<TableDef>, def: Arc<TableDef>) -> Self {
        let mapping = (def.version != written.version).then(|| {
            let own: HashMap<_, _> = written.field_ids.iter().zip(0..).collect();
            let sources: Vec<Option<usize>> = def.field_ids.iter().map(|id| own.get(id).copied()).collect();
            let statistics = sources.iter().enumerate().map(|(column, source)| match *source {
                Some(own) => meta.statistics[own].widened(written.types[own], def.types[column]),
                None => ColumnStatistics::of_constant(Cell::of(&def.initial[column]), meta.rows.into()),
            });
            Mapping { statistics: statistics.collect(), sources }
        });
        let mut segment =
            Self { id: files[0].id, partitions: 0..=def.partitions() - 1, meta, files, written, def, mapping };
        if let Some((now, places)) = segment.def.partitioner.as_ref().zip(segment.places()) {
            segment.partitions = now.partition(&places.min)..=now.partition(&places.max);
        }
        segment
    }

    /// That of its first file.
    #[inline]
    pub(crate) fn id(&self) -> FileId {
        self.id
    }

    /// How many rows it has, dead ones too.
    pub fn rows(&self) -> u32 {
        self.meta.rows
    }

    pub(crate) fn file_bytes(&self) -> u64 {
        self.meta.files.iter().map(|file| file.bytes).sum()
    }

    pub(crate) fn statistics(&self) -> &[ColumnStatistics] {
        self.mapping.as_ref().map_or(&self.meta.statistics, |mapping| &mapping.statistics)
    }

    /// Where a column was among those that were written, unless it was added since.
    #[inline]
    pub(crate) fn source(&self, column: usize) -> Option<usize> {
        self.mapping.as_ref().map_or(Some(column), |mapping| mapping.sources[column])
    }

    /// Its places, if they are those of the present partitioning.
    pub(crate) fn places(&self) -> Option<&Places> {
        let (then, now) = self.written.partitioner.as_ref().zip(self.def.partitioner.as_ref())?;
        self.meta.places.as_ref().filter(|_| then.has_places_of(now))
    }

    /// The partition that has all its rows, if one has.
    pub(crate) fn home(&self) -> Option<usize> {
        (self.partitions.start() == self.partitions.end()).then(|| *self.partitions.start())
    }

    /// Whether it was written under another partitioning.
    pub(crate) fn is_misplaced(&self) -> bool {
        self.places().is_none() && (self.def.partitions() > 1 || self.written.partitions() > 1)
    }

    /// Whether its files divide the columns that it has otherwise than the present column groups do.
    pub(crate) fn is_misgrouped(&self) -> bool {
        if self.def.revision == self.written.revision {
            return false;
        }
        let (mut now_of_then, mut then_of_now) = (HashMap::new(), HashMap::new());
        self.def.groups.of_column.iter().enumerate().any(|(column, &now)| {
            let Some(then) = self.source(column).map(|own| self.written.groups.of_column[own]) else { return false };
            *now_of_then.entry(then).or_insert(now) != now || *then_of_now.entry(now).or_insert(then) != then
        })
    }

    /// Whether its files show other columns, or other names or types for them, than the table has.
    pub(crate) fn has_former_columns(&self) -> bool {
        self.mapping.is_some() && self.def.stored != self.written.stored
    }

    pub(crate) fn key_range(&self) -> KeyRange {
        KeyRange { start: self.meta.min_key.clone(), end: Some([&self.meta.max_key[..], &[0]].concat()) }
    }

    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        self.meta.min_key <= other.meta.max_key && other.meta.min_key <= self.meta.max_key
    }

    /// Both must be seen under one definition.
    pub(crate) fn may_share_keys(&self, other: &Self) -> bool {
        let (own, theirs) = (&self.partitions, &other.partitions);
        self.overlaps(other) && own.start() <= theirs.end() && theirs.start() <= own.end()
    }

    /// The position of the commit-time column. That of the end time is the next.
    pub(crate) fn begin_column(&self) -> usize {
        self.def.types.len()
    }
}

/// Some stored columns, and then the times.
fn schema_of(def: &TableDef, columns: impl Iterator<Item = usize>, times: Times) -> SchemaRef {
    let hidden = [("__es2_begin", "2000000001"), ("__es2_end", "2000000002")].into_iter().take(times as usize);
    let hidden = hidden.map(|(name, id)| {
        let metadata = HashMap::from([("PARQUET:field_id".to_owned(), id.to_owned())]);
        Arc::new(Field::new(name, DataType::Int64, false).with_metadata(metadata))
    });
    Arc::new(Schema::new(columns.map(|column| def.stored.fields()[column].clone()).chain(hidden).collect::<Vec<_>>()))
}
