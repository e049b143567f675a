//! What the catalog and the storage know of a database.

use std::sync::atomic::Ordering;
use std::time::{Duration, SystemTime};

use es2_catalog::{ColumnStatistics, Privilege, Rights};
use es2_storage::{ScanSpec, Snapshot, TableState};
use es2_types::{Result, Schema, Value, key};

use es2_views::ViewInfo;
use serde::{Deserialize, Serialize};

use crate::Database;

/// A database at one moment.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Description {
    /// The current epoch. Every commit so far is in it or in an earlier one.
    pub epoch: u64,
    /// The oldest epoch that can be read.
    pub oldest_epoch: u64,
    /// How long an epoch lasts.
    pub epoch_length: Duration,
    /// How far back reads may go.
    pub retention: Duration,
    /// How long a published version can be read after the next has replaced it.
    #[serde(default)]
    pub publication_retention: Duration,
    /// The URL of its store, unless that is its folder or it was opened by that URL.
    pub store: Option<String>,
    /// How long a commit stays in the log alone.
    pub checkpoint_interval: Duration,
    /// The store holds every commit up to this time. `None` before the first checkpoint.
    pub checkpointed: Option<SystemTime>,
    /// The tables and views, oldest first.
    pub tables: Vec<TableInfo>,
    /// The scans and transactions that are open, oldest first. A process that only reads also sees those of the
    /// writer, once they are a second or two old.
    pub snapshots: Vec<SnapshotInfo>,
    /// Why flushing, compaction or collection is failing in the background of this process, if it is.
    pub background_failure: Option<es2_types::Error>,
}

/// A table.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TableInfo {
    /// Its name.
    pub name: String,
    /// Its columns, key, constraints and layout.
    pub schema: Schema,
    /// The exact number of rows.
    pub rows: u64,
    /// Segments with current rows.
    pub segments: u64,
    /// Rows in those segments that were deleted or replaced, and await compaction.
    pub dead_rows: u64,
    /// Size of the files that current reads use.
    pub file_bytes: u64,
    /// Size of the files that only reads of the past use.
    pub history_bytes: u64,
    /// Memory taken by commits that are not yet in segments.
    pub write_cache_bytes: u64,
    /// Statistics for each column of the schema.
    pub columns: Vec<ColumnInfo>,
    /// Its partitions, in order. There is at least one.
    pub partitions: Vec<PartitionInfo>,
    /// The other tables that are partitioned together with it.
    pub collocated_with: Vec<String>,
    /// Statistics for each index of the schema.
    pub indexes: Vec<IndexInfo>,
    /// How often a row was read by its key. Only reads in a process that writes are stored, with its next checkpoint.
    pub gets: u64,
    /// The same for reads of all rows or by a condition, on any path.
    pub scans: u64,
    /// Its query and its age, if it is a view.
    pub view: Option<ViewInfo>,
    /// The location of each column group's Delta table, if it is published.
    #[serde(default)]
    pub published: Vec<String>,
}

/// An index's statistics.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct IndexInfo {
    /// Size of its files.
    pub file_bytes: u64,
    /// How many of the table's [scans](TableInfo::scans) have used it.
    pub uses: u64,
}

/// A partition of a table.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PartitionInfo {
    /// The exact number of rows.
    pub rows: u64,
    /// Size of its segments. One that is too small to divide counts equally toward the partitions that it spans.
    pub file_bytes: u64,
}

/// A column's statistics. `nulls`, `min` and `max` cover the rows in segments, dead ones too, so they are exact after a
/// compaction. The others are estimates, from a sample of the present rows and from sketches.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ColumnInfo {
    /// Rows that are NULL.
    pub nulls: u64,
    /// No value is less; NULL if there is none. Text and binary are cut to 64 bytes.
    pub min: Value,
    /// No value is greater; NULL if there is none. Text and binary are cut to 64 bytes.
    pub max: Value,
    /// About how many values there are.
    pub distinct: u64,
    /// The commonest values, each with its share of the rows.
    pub frequent: Vec<(Value, f64)>,
    /// Ascending values, with about equally many rows between each two. Text and binary are cut to 64 bytes.
    pub histogram: Vec<Value>,
}

/// A scan or a transaction that is open.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SnapshotInfo {
    /// The table that is being scanned; `None` for a transaction.
    pub table: Option<String>,
    /// When it was opened.
    pub opened: SystemTime,
}

impl Database {
    /// Describes the database, with the table named, or else with all that may be read.
    pub fn describe(&self, rights: &Rights, table: Option<&str>) -> Result<Description> {
        let snapshot = self.store.snapshot()?;
        let tables = match table {
            Some(name) => vec![snapshot.table_named(name)?],
            None => snapshot.tables().filter(|table| rights.check(&table.def, Privilege::Read).is_ok()).collect(),
        };
        tables.iter().try_for_each(|table| rights.check(&table.def, Privilege::Read))?;
        let (settings, open) = (snapshot.settings(), self.store.open_snapshots());
        Ok(Description {
            epoch: settings.epochs.containing(self.ltm.now(&snapshot)),
            oldest_epoch: settings.epochs.containing(snapshot.horizon()),
            epoch_length: settings.epochs.length(),
            retention: Duration::from_millis(settings.retention_ms),
            publication_retention: settings.publication_retention(),
            store: self.store.store_url().map(Into::into),
            checkpoint_interval: Duration::from_millis(settings.checkpoint_interval_ms),
            checkpointed: snapshot.checkpointed().map(|time| time.to_system()),
            tables: tables
                .into_iter()
                .map(|table| describe_table(&snapshot, table, self.views.describe(&table.def, &snapshot)?))
                .collect::<Result<_>>()?,
            snapshots: open
                .into_iter()
                .map(|it| SnapshotInfo { table: it.table, opened: it.opened.to_system() })
                .collect(),
            background_failure: self.store.background_failure(),
        })
    }
}

fn describe_table(snapshot: &Snapshot, table: &TableState, view: Option<ViewInfo>) -> Result<TableInfo> {
    let (def, summary) = (&table.def, table.summary());
    let rows = snapshot.view(def.id)?.scan(ScanSpec::default())?.count_by_partition()?;
    let family = |table: &TableState| table.def.partitioner.as_ref().map(|partitioner| partitioner.family);
    let collocated =
        snapshot.tables().filter(|it| it.def.id != def.id && family(it).is_some() && family(it) == family(table));
    let partitions =
        rows.iter().zip(&summary.partition_bytes).map(|(&rows, &file_bytes)| PartitionInfo { rows, file_bytes });
    let distribution = snapshot.view(def.id)?.distribution(true)?;
    let column = |(number, statistics): (usize, &ColumnStatistics)| {
        let (ty, histogram) = (def.types[number], distribution.histogram(number));
        let value = |encoded: &[u8]| key::decode(encoded, &[ty]).ok()?.into_values().pop();
        ColumnInfo {
            nulls: statistics.nulls,
            min: statistics.zone().min.to_value(ty),
            max: statistics.zone().max.to_value(ty),
            distinct: histogram.distinct.round() as u64,
            frequent: histogram
                .frequent
                .iter()
                .filter_map(|(encoded, share)| Some((value(encoded)?, *share)))
                .collect(),
            histogram: histogram.bounds.iter().filter_map(|encoded| value(encoded)).collect(),
        }
    };
    let columns = summary.statistics.iter().take(def.names.len()).enumerate().map(column);
    let indexes = def.indexes.iter().zip(&summary.index_bytes);
    Ok(TableInfo {
        name: def.name.clone(),
        schema: def.schema.clone(),
        rows: rows.iter().sum(),
        partitions: partitions.collect(),
        collocated_with: collocated.map(|table| table.def.name.clone()).collect(),
        segments: summary.segments as u64,
        dead_rows: summary.dead_rows,
        file_bytes: summary.file_bytes,
        history_bytes: summary.history_bytes,
        write_cache_bytes: summary.write_cache_bytes,
        columns: columns.collect(),
        indexes: indexes
            .map(|(index, &file_bytes)| IndexInfo { file_bytes, uses: table.reads.of_index(index.id) })
            .collect(),
        gets: table.reads.gets.load(Ordering::Relaxed),
        scans: table.reads.scans.load(Ordering::Relaxed),
        view,
        published: snapshot.published(def.id),
    })
}
