//! What the catalog and the storage know of a database.

use std::time::{Duration, SystemTime};

use es2_storage::{ScanSpec, Snapshot, TableState};
use es2_types::{Result, Schema, Value};

use crate::Database;

/// A database at one moment.
#[derive(Clone, Debug)]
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
    /// The tables, oldest first.
    pub tables: Vec<TableInfo>,
    /// The scans and transactions that are open, oldest first. A process that only reads also sees those of the
    /// writer, once they are a second or two old.
    pub snapshots: Vec<SnapshotInfo>,
    /// Why flushing, compaction or collection is failing in the background of this process, if it is.
    pub background_failure: Option<es2_types::Error>,
}

/// A table.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct TableInfo {
    /// Its name.
    pub name: String,
    /// Its columns, key and constraints.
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
}

/// A column's statistics. They cover the rows in segments, dead ones too, so they are exact after a compaction.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ColumnInfo {
    /// Rows that are NULL.
    pub nulls: u64,
    /// No value is less; NULL if there is none. Text and binary are cut to 64 bytes.
    pub min: Value,
    /// No value is greater; NULL if there is none. Text and binary are cut to 64 bytes.
    pub max: Value,
}

/// A scan or a transaction that is open.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SnapshotInfo {
    /// The table that is being scanned; `None` for a transaction.
    pub table: Option<String>,
    /// When it was opened.
    pub opened: SystemTime,
}

impl Database {
    /// Describes the database, with all its tables or the one named.
    pub fn describe(&self, table: Option<&str>) -> Result<Description> {
        let snapshot = self.store.snapshot()?;
        let tables = match table {
            Some(name) => vec![snapshot.table_named(name)?],
            None => snapshot.tables().collect(),
        };
        let (settings, open) = (snapshot.settings(), self.store.open_snapshots());
        Ok(Description {
            epoch: settings.epochs.containing(self.ltm.now(&snapshot)),
            oldest_epoch: settings.epochs.containing(snapshot.horizon()),
            epoch_length: settings.epochs.length(),
            retention: Duration::from_millis(settings.retention_ms),
            tables: tables.into_iter().map(|table| describe_table(&snapshot, table)).collect::<Result<_>>()?,
            snapshots: open
                .into_iter()
                .map(|it| SnapshotInfo { table: it.table, opened: it.opened.to_system() })
                .collect(),
            background_failure: self.store.background_failure(),
        })
    }
}

fn describe_table(snapshot: &Snapshot, table: &TableState) -> Result<TableInfo> {
    let (def, summary) = (&table.def, table.summary());
    let mut cursor = snapshot.view(def.id)?.scan(ScanSpec::default())?;
    let columns = def.schema.columns().iter().zip(&summary.statistics).map(|(column, statistics)| ColumnInfo {
        nulls: statistics.nulls,
        min: statistics.zone().min.to_value(column.data_type()),
        max: statistics.zone().max.to_value(column.data_type()),
    });
    Ok(TableInfo {
        name: def.name.clone(),
        schema: def.schema.clone(),
        rows: std::iter::from_fn(|| cursor.next_rows().transpose())
            .map(|rows| Ok(rows?.0 as u64))
            .sum::<Result<_>>()?,
        segments: summary.segments as u64,
        dead_rows: summary.dead_rows,
        file_bytes: summary.file_bytes,
        history_bytes: summary.history_bytes,
        write_cache_bytes: summary.write_cache_bytes,
        columns: columns.collect(),
    })
}
