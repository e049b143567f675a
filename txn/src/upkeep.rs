//! How a commit comes to change the views of its tables. What they become is for the `es2-views` crate to say.

use std::cell::Cell;

use es2_catalog::TableId;
use es2_storage::{Lookup, Preview, Record, Snapshot, TableChange, Timestamp, Tuple, Write};
use es2_types::{Result, err};

use crate::pending::Pending;

/// Gives a timestamp that is later than every commit so far, and earlier than the one that is being made.
pub type Stamp<'a> = &'a dyn Fn() -> Result<Timestamp>;

/// Keeps views up with their tables.
pub trait Upkeep: Send + Sync {
    /// The views of a snapshot, if it has any.
    fn views(&self, snapshot: &Snapshot) -> Option<Box<dyn Dependents + '_>>;
    /// What a bulk commit must also change.
    fn follow_bulk(&self, preview: &Preview, stamp: Stamp<'_>) -> Result<Vec<TableChange>>;
}

/// The views of one snapshot.
pub trait Dependents {
    /// Whether one of them reads a table.
    fn reads(&self, table: TableId) -> bool;
    /// What a commit must also write, unless it would then be too large. `replaced` has the row that each of its `writes` to such a table replaces.
    fn follow(
        &self,
        basis: &Basis<'_>,
        writes: &[Write],
        replaced: &[Option<Tuple>],
        stamp: Stamp<'_>,
    ) -> Result<Vec<Write>>;
    /// Merges what the commits of a group add to backlogs. Only a read of the past can see part of a group, and that
    /// reads no backlog.
    fn gather(&self, group: &mut [Record]);
}

/// The rows that a commit starts from: a snapshot, and over it the earlier commits of its group.
pub struct Basis<'a> {
    /// The snapshot.
    pub snapshot: &'a Snapshot,
    pub(crate) pending: Option<&'a Pending>,
    pub(crate) may_read: bool,
    /// It has refused a row that only the disk has.
    pub(crate) is_cold: Cell<bool>,
}

impl<'a> Basis<'a> {
    /// A snapshot alone.
    pub fn of(snapshot: &'a Snapshot) -> Self {
        Self { snapshot, pending: None, may_read: true, is_cold: false.into() }
    }

    /// See [`Snapshot::get`].
    #[inline]
    pub fn get(&self, table: TableId, key: &[u8], columns: Option<&[usize]>) -> Result<Option<Tuple>> {
        if let Some(row) = self.written(table, key) {
            return Ok(row.clone());
        }
        match self.snapshot.lookup(table, key, columns, self.may_read)? {
            Lookup::NotCached => {
                self.is_cold.set(true);
                Err(err!(Unavailable, "a row is not in memory"))
            }
            known => Ok(known.found()),
        }
    }

    /// A key's row, if the snapshot does not have it yet.
    #[inline]
    pub fn written(&self, table: TableId, key: &[u8]) -> Option<&'a Option<Tuple>> {
        self.pending?.get(table, key)
    }

    /// All such rows of a table.
    pub fn written_to(&self, table: TableId) -> impl Iterator<Item = &'a Option<Tuple>> {
        self.pending.into_iter().flat_map(move |pending| pending.of(table)).map(|(_, row)| row)
    }
}
