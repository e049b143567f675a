//! Whether what a transaction read is still so. It compares values, and only in the columns that were read.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use arrow::array::{AsArray, BinaryArray};
use arrow::buffer::BooleanBuffer;
use es2_catalog::TableDef;
use es2_storage::cluster::Job;
use es2_storage::{KeyBytes, Rows, ScanSpec, Snapshot, TableView, Timestamp, Tuple, tuples_to_columns};
use es2_types::column::ColumnView;
use es2_types::expr::Predicate;
use es2_types::key::{KeyRange, Keys};
use es2_types::tuple::{self, Decoder};
use es2_types::{ColumnSet, Error, ErrorKind, Result, err};

use crate::Planner;
use crate::pending::Pending;

const CHANGES_AT_ONCE: usize = 256;
/// Each change on another node takes two more messages. Past this many, the scan is made again.
const MOST_CHANGES: usize = 32;
/// The name of [`serve_changes`].
pub const CHANGES: &str = "changes";

/// The keys of an owner's part that were written since a time. A row without a column stands for too many to tell.
pub fn serve_changes(view: &TableView, spec: &ScanSpec, argument: &[u8]) -> Result<Rows> {
    let since = Timestamp(u64::from_le_bytes(Decoder(argument).array()?));
    let range = spec.predicate.as_ref().map(|it| it.key_range(&view.def().key)).unwrap_or_default();
    Ok(match view.keys_written_after(since, &range).map(BTreeSet::from_iter).filter(|it| it.len() <= MOST_CHANGES) {
        Some(keys) => (keys.len(), vec![Arc::new(BinaryArray::from_iter_values(keys))]),
        None => (1, Vec::new()),
    })
}

pub(crate) fn conflict(def: &TableDef) -> Error {
    def.locate(err!(Conflict, "another transaction changed what this one read; run it again"))
}

/// Whether both rows are missing, or both are there and agree in `columns` bit for bit.
pub(crate) fn same_columns(a: Option<&Tuple>, b: Option<&Tuple>, columns: &ColumnSet) -> Result<bool> {
    let (Some(a), Some(b)) = (a, b) else { return Ok(a.is_none() && b.is_none()) };
    if **a == **b {
        return Ok(true);
    }
    let mut rows = [Decoder(a), Decoder(b)];
    for column in 0..columns.iter().last().map_or(0, |last| last + 1) {
        let [a, b] = rows.each_mut().map(|row| {
            let rest = row.0;
            row.cell().map(|_| &rest[..rest.len() - row.0.len()])
        });
        if a? != b? && columns.contains(column) {
            return Ok(false);
        }
    }
    Ok(true)
}

/// A scan that a transaction made: which rows met the condition, and what they had in `columns`.
#[derive(Clone)]
pub(crate) struct ScanRead {
    pub table: Arc<TableDef>,
    pub predicate: Option<Predicate>,
    pub columns: ColumnSet,
    /// The last key that it got to, if it went by their order and stopped there.
    pub until: Option<KeyBytes>,
}

impl ScanRead {
    pub fn new(def: &Arc<TableDef>, spec: &ScanSpec, ordered: &[usize]) -> Self {
        let columns = spec.columns.iter().chain(ordered).copied().collect();
        Self { table: def.clone(), predicate: spec.predicate.clone(), columns, until: None }
    }

    pub fn key_range(&self) -> KeyRange {
        let range = self.predicate.as_ref().map(|predicate| predicate.key_range(&self.table.key)).unwrap_or_default();
        KeyRange { end: self.until.as_ref().map(|last| [last, &[0][..]].concat()).or(range.end), ..range }
    }

    /// The columns that it tested or returned.
    pub fn involved_columns(&self) -> impl Iterator<Item = usize> {
        self.columns.iter().chain(self.predicate.iter().flat_map(Predicate::columns).copied())
    }

    /// Fails if one of `keys` going from its row in `before` to its row `after` shows in the scan.
    fn check_keys(
        &self,
        keys: &[KeyBytes],
        before: &Snapshot,
        after: impl Fn(&KeyBytes, &[usize]) -> Result<Option<Tuple>>,
    ) -> Result<()> {
        let columns: Vec<_> = self.involved_columns().collect();
        for keys in keys.chunks(CHANGES_AT_ONCE) {
            before.read_ahead(self.table.id, keys.iter().map(|key| &key[..]))?;
            let old = self.visible(
                keys.iter().map(|key| before.get(self.table.id, key, Some(&columns))).collect::<Result<_>>()?,
            )?;
            let new = self.visible(keys.iter().map(|key| after(key, &columns)).collect::<Result<_>>()?)?;
            for (old, new) in old.iter().zip(&new) {
                if !same_columns(old.as_ref(), new.as_ref(), &self.columns)? {
                    return Err(conflict(&self.table));
                }
            }
        }
        Ok(())
    }

    /// The rows, with `None` for those that do not meet the condition.
    fn visible(&self, rows: Vec<Option<Tuple>>) -> Result<Vec<Option<Tuple>>> {
        let Some(predicate) = &self.predicate else { return Ok(rows) };
        let columns = tuples_to_columns(rows.iter().map(Option::as_ref), &self.table.types, predicate.columns())?;
        let matching = predicate.select(&columns, &rows.iter().map(Option::is_some).collect::<BooleanBuffer>())?;
        Ok(rows.into_iter().zip(&matching).map(|(row, matches)| row.filter(|_| matches)).collect())
    }

    /// 128 bits of keyed hash over the scan's rows, in any order.
    fn digest(&self, snapshot: &Snapshot, planner: &Planner, hashers: &[RandomState; 2]) -> Result<[u64; 2]> {
        let columns = self.table.key.iter().copied().chain(self.columns.iter()).collect();
        let mut cursor =
            planner(snapshot.view(self.table.id)?, ScanSpec { columns, predicate: self.predicate.clone() })?;
        let (mut sums, mut row) = ([0_u64; 2], Vec::new());
        while let Some((count, columns)) = cursor.next_rows()? {
            let views = columns.iter().map(ColumnView::new).collect::<Result<Vec<_>>>()?;
            let keys = self.until.as_ref().map(|_| Keys::from_columns(&columns[..self.table.key.len()])).transpose()?;
            let was_read =
                |&index: &usize| keys.as_ref().zip(self.until.as_deref()).is_none_or(|it| it.0.get(index) <= it.1);
            for index in (0..count).filter(was_read) {
                row.clear();
                views.iter().for_each(|view| tuple::encode(view.cell(index), &mut row));
                sums.iter_mut().zip(hashers).for_each(|(sum, hasher)| *sum = sum.wrapping_add(hasher.hash_one(&row)));
            }
        }
        Ok(sums)
    }

    /// The keys in its range that were written between two snapshots of a cluster, if their owners still know, and few.
    fn changed_elsewhere(&self, before: &Snapshot, after: &Snapshot) -> Result<Option<Vec<KeyBytes>>> {
        let spec = ScanSpec { columns: Vec::new(), predicate: self.predicate.clone() };
        let job = Job { worker: CHANGES, spec, argument: before.timestamp().0.to_le_bytes().into() };
        let mut keys = Vec::new();
        for mut part in after.view(self.table.id)?.ask_owners(job)? {
            while let Some((count, columns)) = part.next_rows()? {
                let Some(found) = columns.first().filter(|_| keys.len() + count <= MOST_CHANGES) else {
                    return Ok(None);
                };
                keys.extend(found.as_binary::<i32>().iter().flatten().map(KeyBytes::from_slice));
            }
        }
        Ok(Some(keys))
    }

    fn check_between(&self, before: &Snapshot, after: &Snapshot, planner: &Planner) -> Result<()> {
        let id = self.table.id;
        if after.has_writes_since(before, id) {
            return self.check_keys(
                &after.keys_written_since(before, id, &self.key_range())?,
                before,
                |key, columns| after.get(id, key, Some(columns)),
            );
        }
        if let Some(keys) = after.is_distributed().then(|| self.changed_elsewhere(before, after)).transpose()?.flatten()
        {
            after.read_ahead(id, keys.iter().map(|key| &key[..]))?;
            return self.check_keys(&keys, before, |key, columns| after.get(id, key, Some(columns)));
        }
        // The changes have left the write caches, so the scan is made again.
        let hashers = [RandomState::new(), RandomState::new()];
        if self.digest(before, planner, &hashers)? == self.digest(after, planner, &hashers)? {
            Ok(())
        } else {
            Err(conflict(&self.table))
        }
    }

    /// A condition that now fails, say by dividing by zero, does not give what it gave.
    fn blame(&self, error: Error) -> Error {
        if error.kind() == ErrorKind::InvalidInput { conflict(&self.table) } else { error }
    }
}

/// A transaction's scans, which are known to give the same at `basis` as they gave.
pub(crate) struct ScanReads {
    pub basis: Snapshot,
    pub scans: Vec<ScanRead>,
    pub planner: Planner,
}

impl ScanReads {
    /// Whether advancing to `later` would have to make a scan again.
    pub fn must_rescan(&self, later: &Snapshot) -> bool {
        later.timestamp() > self.basis.timestamp()
            && !self.scans.iter().all(|scan| later.has_writes_since(&self.basis, scan.table.id))
    }

    /// Moves the basis to a later snapshot, or fails with a conflict.
    pub fn advance(&mut self, later: &Snapshot) -> Result<()> {
        self.scans.iter().try_for_each(|scan| later.check_version(&scan.table))?;
        if later.timestamp() > self.basis.timestamp() {
            self.scans.iter().try_for_each(|scan| {
                scan.check_between(&self.basis, later, &self.planner).map_err(|it| scan.blame(it))
            })?;
        }
        self.basis = later.clone();
        Ok(())
    }

    /// Fails if the writes that are pending over the basis show in a scan.
    pub fn check_pending(&self, pending: &Pending) -> Result<()> {
        for scan in self.scans.iter().filter(|_| !pending.is_empty()) {
            let (id, range) = (scan.table.id, scan.key_range());
            let keys = pending.of(id).map(|(key, _)| key).filter(|key| range.contains(key)).cloned();
            let after = |key: &KeyBytes, _: &[usize]| Ok(pending.get(id, key).cloned().flatten());
            scan.check_keys(&keys.collect::<Vec<_>>(), &self.basis, after).map_err(|error| scan.blame(error))?;
        }
        Ok(())
    }
}
