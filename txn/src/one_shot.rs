//! Transactions over declared keys, and how one is run.

use std::sync::Arc;

use crate::pending::Pending;
use arrow::buffer::BooleanBuffer;
use es2_catalog::{TableDef, TableId};
use es2_storage::{KeyBytes, Lookup, Snapshot, Tuple, Write, tuples_to_columns};
use es2_types::expr::Predicate;
use es2_types::{ColumnSet, Error, Result, err, limits};

use crate::validation::{ScanReads, conflict, same_columns};
use crate::{Basis, Dependents, Stamp, Update, unique};

/// What a transaction does with one key.
#[derive(Clone, Debug)]
pub enum Action {
    /// Returns the row, of which only these columns are wanted; `None` for all.
    Read(Option<Vec<usize>>),
    /// Inserts or replaces the row.
    Put(Tuple),
    /// Inserts the row, and fails if there is one.
    Insert(Tuple),
    /// Deletes the row, if there is one.
    Delete,
    /// Changes the row, if there is one.
    Update(Arc<Update>),
    /// Fails the transaction unless the row meets a condition.
    Require(Condition),
}

/// A requirement on one key.
#[derive(Clone, Debug)]
pub enum Condition {
    /// There is a row.
    Exists,
    /// There is none.
    Absent,
    /// There is a row, and this is true of it.
    Holds(Box<Predicate>),
    /// The row is as an interactive transaction saw it, in these columns and in whether it exists.
    Unchanged(Option<Tuple>, ColumnSet),
}

/// One key and its action.
#[derive(Clone, Debug)]
pub struct Op {
    /// The table.
    pub table: Arc<TableDef>,
    /// The encoded key.
    pub key: KeyBytes,
    /// What to do.
    pub action: Action,
}

/// A transaction that names all its keys. Its actions run in order, and each sees those before it.
#[derive(Default)]
pub struct OneShot {
    pub(crate) ops: Vec<Op>,
    size_bytes: usize,
    pub(crate) scans: Option<Box<ScanReads>>,
    /// The snapshot that has the rows of its [`Condition::Unchanged`], if one does.
    pub(crate) read_at: Option<Box<Snapshot>>,
    restarts: u8,
    /// Rows of views and of their parts, which it writes without looking.
    pub(crate) derived: Vec<Write>,
    /// Its views have wanted a row that was not in memory, so it is rehearsed before it runs again.
    pub(crate) was_cold: bool,
    pub(crate) is_recorded: bool,
    /// Its caller holds the tables that it writes, so it does not wait for them.
    pub is_holder: bool,
}

/// What a one-shot found.
#[derive(Debug, Default)]
pub struct Outcome {
    /// The row of each [`Action::Read`], in order.
    pub rows: Vec<Option<Tuple>>,
    /// Rows that were put, inserted, updated or deleted.
    pub changed: u64,
}

/// The error for a transaction that writes too much.
pub fn too_large() -> Error {
    err!(
        InvalidInput,
        "a transaction may write {} MiB at most; split it, or use an import",
        limits::TRANSACTION_BYTES >> 20
    )
}

pub(crate) fn check_size(size_bytes: usize) -> Result<()> {
    if size_bytes > limits::TRANSACTION_BYTES { Err(too_large()) } else { Ok(()) }
}

/// Refuses a row that is too large or breaks a CHECK constraint.
pub fn check_row(def: &TableDef, row: &Tuple) -> Result<()> {
    if row.len() > limits::ROW_BYTES {
        return Err(def.locate(err!(InvalidInput, "a row may take {} MiB at most", limits::ROW_BYTES >> 20)));
    }
    if def.plainly_admits(row) {
        return Ok(());
    }
    match def.find_violation(1, |columns| tuples_to_columns([Some(row)].into_iter(), &def.types, columns)) {
        Ok(None) => Ok(()),
        Ok(Some((_, error))) | Err(error) => Err(def.locate(error)),
    }
}

pub(crate) fn matches(def: &TableDef, predicate: &Predicate, row: &Tuple) -> Result<bool> {
    if let Some(is_true) = predicate.test_tuple(row) {
        return Ok(is_true);
    }
    let columns = tuples_to_columns([Some(row)].into_iter(), &def.types, predicate.columns())?;
    Ok(predicate.select(&columns, &BooleanBuffer::new_set(1))?.value(0))
}

fn describe_key(def: &TableDef, row: &Tuple) -> String {
    let columns = tuples_to_columns([Some(row)].into_iter(), &def.types, &def.key);
    columns.and_then(|columns| def.describe(def.key.iter().copied().zip(&columns), 0)).unwrap_or_default()
}

pub(crate) fn already_there(def: &TableDef, row: &Tuple) -> Error {
    def.locate(err!(Constraint as Unique, "a row with the key {} is already there", describe_key(def, row)))
}

impl Op {
    /// Whether it may change the row.
    pub fn writes(&self) -> bool {
        !matches!(self.action, Action::Read(_) | Action::Require(_))
    }

    /// Whether it needs the row that is there.
    pub fn reads(&self) -> bool {
        !matches!(self.action, Action::Put(_))
    }

    /// Looks its key up in the column groups that it needs.
    fn look_up(&self, snapshot: &Snapshot, may_read: bool) -> Result<Lookup<Tuple>> {
        snapshot.check_version(&self.table)?;
        let seen: Vec<_>;
        let columns = match &self.action {
            _ if self.table.groups.columns.len() == 1 => None,
            Action::Read(columns) => columns.as_deref(),
            Action::Update(_) => None,
            Action::Require(Condition::Holds(predicate)) => Some(predicate.columns()),
            Action::Require(Condition::Unchanged(_, columns)) => {
                seen = columns.iter().collect();
                Some(&seen[..])
            }
            Action::Put(_) | Action::Insert(_) | Action::Delete | Action::Require(_) => Some(&[][..]),
        };
        snapshot.lookup(self.table.id, &self.key, columns, may_read)
    }
}

impl OneShot {
    /// The refresh of a view.
    pub fn of_derived(derived: Vec<Write>) -> Self {
        Self { derived, ..Self::default() }
    }

    /// Adds an action, unless the transaction would be too large.
    pub fn push(&mut self, op: Op) -> Result<()> {
        if op.writes() {
            op.table.check_writable()?;
        }
        self.size_bytes += match &op.action {
            Action::Put(row) | Action::Insert(row) => op.key.len() + row.len(),
            Action::Delete | Action::Update(_) => op.key.len(),
            Action::Read(_) | Action::Require(_) => 0,
        };
        self.ops.push(op);
        check_size(self.size_bytes)
    }

    /// Whether to send it back for another [`Self::warm_up`], because running it now would hold up every other commit
    /// for whole scans. One that is overtaken again and again is run regardless.
    pub(crate) fn takes_restart(&mut self, snapshot: &Snapshot) -> bool {
        const MOST_RESTARTS: u8 = 3;
        let restarts =
            self.restarts < MOST_RESTARTS && self.scans.as_ref().is_some_and(|scans| scans.must_rescan(snapshot));
        self.restarts += u8::from(restarts);
        restarts
    }

    /// The tables that it names in its writes, some more than once.
    pub fn written_tables(&self) -> impl Iterator<Item = TableId> {
        self.ops
            .iter()
            .filter(|op| op.writes())
            .map(|op| op.table.id)
            .chain(self.derived.iter().map(|write| write.table))
    }

    /// Whether it writes nothing, and so can run on any snapshot that is recent enough.
    pub fn is_read_only(&self) -> bool {
        self.written_tables().next().is_none()
    }

    /// Whether it only validates a read, and any change of that row would be in a write cache.
    fn is_recent(&self, op: &Op, snapshot: &Snapshot) -> bool {
        matches!(op.action, Action::Require(Condition::Unchanged(..)))
            && self.read_at.as_ref().is_some_and(|earlier| snapshot.has_writes_since(earlier, op.table.id))
    }

    fn claims(&self) -> impl Iterator<Item = &Op> {
        self.ops.iter().filter(|op| unique::may_claim(&op.table, &op.action))
    }

    /// Whether it can run without reading from disk, as far as can be told cheaply.
    pub fn is_warm(&self, snapshot: &Snapshot) -> bool {
        const MOST_PROBES: usize = 64;
        let is_cached = |op: &Op| !matches!(op.look_up(snapshot, false), Ok(Lookup::NotCached) | Err(_));
        let mut reads = self.ops.iter().filter(|op| op.reads() && !self.is_recent(op, snapshot));
        !snapshot.is_distributed()
            && self.scans.is_none()
            && self.claims().next().is_none()
            && reads.by_ref().take(MOST_PROBES).all(is_cached)
            && reads.next().is_none()
    }

    /// Does the slow part of its reading ahead of time, so that the LTM, which runs one transaction at a time, finds
    /// what it needs in the caches.
    pub fn warm_up(&mut self, snapshot: &Snapshot) -> Result<()> {
        for op in self.ops.iter().filter(|op| op.reads() && !self.is_recent(op, snapshot)) {
            op.look_up(snapshot, true)?;
        }
        for op in self.claims() {
            let row = match &op.action {
                Action::Put(row) | Action::Insert(row) => Some(row.clone()),
                Action::Update(update) => {
                    op.look_up(snapshot, true)?.found().and_then(|row| update.apply(&op.table, &row).ok())
                }
                _ => None,
            };
            snapshot.check_version(&op.table)?;
            row.iter().try_for_each(|row| unique::warm_up(snapshot, op.table.id, row))?;
        }
        self.scans.as_mut().map_or(Ok(()), |scans| scans.advance(snapshot))
    }

    /// Runs a transaction that writes nothing.
    pub fn read(mut self, snapshot: &Snapshot) -> Result<Outcome> {
        debug_assert!(self.is_read_only());
        self.run(&Basis::of(snapshot), None).map(|(outcome, _)| outcome)
    }

    /// Runs it on `basis`. It changes nothing there, and so is all a prepare has to do.
    pub(crate) fn run(
        &mut self,
        basis: &Basis<'_>,
        views: Option<(&dyn Dependents, Stamp<'_>)>,
    ) -> Result<(Outcome, Vec<Write>)> {
        let (snapshot, nothing) = (basis.snapshot, Pending::default());
        let pending = basis.pending.unwrap_or(&nothing);
        if let Some(scans) = &mut self.scans {
            scans.advance(snapshot)?;
            scans.check_pending(pending)?;
        }
        let views = views.filter(|(views, _)| self.ops.iter().any(|op| op.writes() && views.reads(op.table.id)));
        let (outcome, mut writes, replaced) = self.run_ops(basis, views.map(|(views, _)| views))?;
        if let Some((views, stamp)) = views {
            let mut derived = views.follow(basis, &writes, &replaced, stamp)?;
            writes.append(&mut derived);
        }
        for derived in self.derived.chunk_by(|a, b| a.table == b.table) {
            if !snapshot.table(derived[0].table).is_ok_and(|table| table.def.version == derived[0].schema_version) {
                return Err(err!(Conflict, "the view was altered or dropped meanwhile; try again"));
            }
        }
        // A cluster may have to run it again.
        writes.extend(if snapshot.is_distributed() { self.derived.clone() } else { std::mem::take(&mut self.derived) });
        unique::check(snapshot, pending, &writes)?;
        Ok((outcome, writes))
    }

    /// With `views`, it also gives the row that each write replaces, if one of them reads its table.
    fn run_ops(
        &self,
        basis: &Basis<'_>,
        views: Option<&dyn Dependents>,
    ) -> Result<(Outcome, Vec<Write>, Vec<Option<Tuple>>)> {
        let is_watched = |op: &Op| views.is_some_and(|views| op.writes() && views.reads(op.table.id));
        for tables in self.ops.chunk_by(|a, b| Arc::ptr_eq(&a.table, &b.table)) {
            basis.snapshot.check_version(&tables[0].table)?;
        }
        let is_each_key_once = self.ops.is_sorted_by(|a, b| (a.table.id, &a.key) < (b.table.id, &b.key));
        let last_reader = self.ops.iter().rposition(|op| !is_each_key_once && (op.reads() || is_watched(op)));
        // With room for the record of a backlog.
        let count = self.ops.iter().filter(|op| op.writes()).count() + usize::from(views.is_some());
        let (mut writes, mut replaced) = (Vec::with_capacity(count), Vec::with_capacity(views.map_or(0, |_| count)));
        let (mut outcome, mut own, mut size_bytes) = (Outcome::default(), Pending::default(), 0);
        for (index, op) in self.ops.iter().enumerate() {
            let (def, is_watched) = (&op.table, is_watched(op));
            let current = match (op.reads() || is_watched).then(|| own.get(def.id, &op.key)) {
                Some(Some(row)) => row.clone(),
                Some(None) if is_watched => basis.get(def.id, &op.key, None)?,
                Some(None) => match basis.written(def.id, &op.key) {
                    Some(row) => row.clone(),
                    None if self.is_recent(op, basis.snapshot) => {
                        let Some(row) = basis.snapshot.written(basis.snapshot.table(def.id)?, &op.key) else {
                            continue;
                        };
                        row
                    }
                    None => op.look_up(basis.snapshot, true)?.found(),
                },
                None => None,
            };
            let row = match &op.action {
                Action::Insert(row) if current.is_some() => return Err(already_there(def, row)),
                Action::Put(row) | Action::Insert(row) => Some(row.clone()),
                Action::Delete if current.is_none() => continue,
                Action::Delete => None,
                Action::Update(update) => match &current {
                    Some(row) => Some(update.apply(def, row)?),
                    None => continue,
                },
                Action::Read(_) => {
                    outcome.rows.push(current);
                    continue;
                }
                Action::Require(condition) => {
                    condition.check(def, current.as_ref())?;
                    continue;
                }
            };
            outcome.changed += 1;
            let write = Write { table: def.id, schema_version: def.version, key: KeyBytes::from_slice(&op.key), row };
            if Some(index) < last_reader {
                own.extend(std::slice::from_ref(&write));
            }
            size_bytes += write.size_bytes();
            check_size(size_bytes)?;
            writes.push(write);
            replaced.extend(views.map(|_| current));
        }
        Ok((outcome, writes, replaced))
    }
}

impl Condition {
    fn check(&self, def: &TableDef, row: Option<&Tuple>) -> Result<()> {
        let fault = match (self, row) {
            (Self::Unchanged(seen, columns), _) if !same_columns(seen.as_ref(), row, columns)? => {
                return Err(conflict(def));
            }
            (Self::Exists | Self::Holds(_), None) => err!(NotFound, "a row that the batch needs does not exist"),
            (Self::Absent, Some(row)) => return Err(already_there(def, row)),
            (Self::Holds(predicate), Some(row)) if !matches(def, predicate, row)? => {
                err!(Constraint, "the row with the key {} does not meet the batch's condition", describe_key(def, row))
            }
            _ => return Ok(()),
        };
        Err(def.locate(fault))
    }
}
