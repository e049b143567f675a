//! Interactive transactions: a snapshot, the writes laid over it, and a note of what was read.

use std::collections::BTreeMap;
use std::sync::Arc;

use es2_catalog::{TableDef, TableId};
use es2_storage::cluster::READ_AHEAD;
use es2_storage::{Cursor, KeyBytes, Lookup, ScanSpec, Snapshot, TableView, Timestamp, Tuple, WriteCache};
use es2_types::expr::Predicate;
use es2_types::key::Keys;
use es2_types::{ColumnSet, Result, limits};
use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use crate::one_shot::{already_there, check_size, matches, too_large};
use crate::savepoints::Savepoints;
use crate::templates::{Columns, Step, record_steps};
use crate::validation::{ScanRead, ScanReads, conflict, same_columns};
use crate::{Action, Condition, OneShot, Op, Update};

/// Past these, the reads of a table are noted as one scan of all its rows, so that the note stays small.
const MOST_NOTED_BYTES: usize = 32 << 20;
const MOST_NOTED_SCANS: usize = 1024;
const NOTE_OVERHEAD_BYTES: usize = 192;

/// Opens a scan, by indexes where they serve.
pub type Planner = Arc<dyn Fn(TableView, ScanSpec) -> Result<Cursor> + Send + Sync>;

/// What a transaction is protected from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Isolation {
    /// Strictly serializable: it commits only if nothing that it read has changed.
    #[default]
    Serializable,
    /// Snapshot isolation: it commits unless a row that it writes has changed. Write skew is possible.
    Snapshot,
}

/// A transaction's state of one key.
#[derive(Clone)]
pub(crate) enum Buffered {
    /// It was put or deleted, so what was there does not matter.
    Known(Option<Tuple>),
    /// It was only updated. The updates run again at commit, on the row as it is then.
    Deferred { base: Tuple, updates: Vec<Arc<Update>>, row: Tuple },
}

impl Buffered {
    fn row(&self) -> Option<&Tuple> {
        match self {
            Self::Known(row) => row.as_ref(),
            Self::Deferred { row, .. } => Some(row),
        }
    }

    pub fn size_bytes(&self, key: &[u8]) -> usize {
        key.len() + self.row().map_or(0, |row| row.len())
    }
}

/// What a transaction has done with one table.
struct Touched {
    def: Arc<TableDef>,
    writes: BTreeMap<KeyBytes, Buffered>,
    /// The writes as scans see them, and the keys that are not yet in there. Most transactions never need it.
    overlay: Option<(Arc<WriteCache>, Vec<KeyBytes>)>,
    /// The snapshot's row of each key that was read, and the columns that mattered.
    keys_read: HashMap<KeyBytes, (Option<Tuple>, ColumnSet)>,
    scans: Vec<ScanRead>,
    noted_bytes: usize,
    /// Some of those rows may be of an earlier snapshot.
    has_advanced: bool,
}

impl Touched {
    fn within<'a>(tables: &'a mut BTreeMap<TableId, Self>, def: &Arc<TableDef>) -> &'a mut Self {
        tables.entry(def.id).or_insert_with(|| Self {
            def: def.clone(),
            writes: BTreeMap::new(),
            overlay: None,
            keys_read: HashMap::default(),
            scans: Vec::new(),
            noted_bytes: 0,
            has_advanced: false,
        })
    }

    /// `seen` has `columns`, and those that were noted before.
    fn note_key(&mut self, key: &KeyBytes, seen: Option<&Tuple>, columns: impl IntoIterator<Item = usize>) {
        let (row, noted) = self.keys_read.entry(key.clone()).or_insert_with(|| {
            self.noted_bytes += NOTE_OVERHEAD_BYTES + key.len();
            Default::default()
        });
        let size_bytes = |row: Option<&Tuple>| row.map_or(0, |row| row.len());
        self.noted_bytes = self.noted_bytes + size_bytes(seen) - size_bytes(row.as_ref());
        *row = seen.cloned();
        noted.extend(columns);
        // A row that is written is in memory anyway, and is validated by key.
        if self.noted_bytes > MOST_NOTED_BYTES && self.keys_read.len() > 2 * self.writes.len() {
            self.note_whole_table();
        }
    }

    /// The snapshot's whole row of a key, if it is among the notes.
    fn noted(&self, key: &KeyBytes) -> Option<&Option<Tuple>> {
        self.keys_read.get(key).map(|it| &it.0).filter(|_| !self.has_advanced && self.def.groups.columns.len() == 1)
    }

    fn note_whole_table(&mut self) {
        let mut columns = self.scanned_columns();
        self.keys_read.drain().for_each(|(_, (_, read))| columns.extend(read.iter()));
        let whole = ScanRead { table: self.def.clone(), predicate: None, columns, until: None };
        (self.scans, self.noted_bytes) = (vec![whole], 0);
    }

    /// The keys that it has named, each with whether it is written.
    fn keys(&self) -> impl Iterator<Item = (&TableDef, &[u8], bool)> {
        let written = self.writes.keys().map(|key| (&*self.def, &key[..], true));
        written.chain(self.keys_read.keys().map(|key| (&*self.def, &key[..], false)))
    }

    fn steps(&self) -> impl Iterator<Item = (&TableDef, Step<'_>)> {
        // A write looks whether its row is there.
        let gets =
            self.keys_read.iter().filter(|(key, (_, columns))| !columns.is_empty() || !self.writes.contains_key(*key));
        let scans = self.scans.iter().map(|scan| Step::Scan(Columns::Set(&scan.columns), scan.predicate.as_ref()));
        let writes = self.writes.values().flat_map(|buffered| {
            let (whole, updates) = match buffered {
                Buffered::Known(row) => (Some(if row.is_some() { Step::Put } else { Step::Delete }), &[][..]),
                Buffered::Deferred { updates, .. } => (None, &updates[..]),
            };
            whole.into_iter().chain(updates.iter().map(|update| Step::Update(update)))
        });
        let gets = gets.map(|(_, (_, columns))| Step::Get(Columns::Set(columns)));
        gets.chain(scans).chain(writes).map(|step| (&*self.def, step))
    }

    fn scanned_columns(&self) -> ColumnSet {
        self.scans.iter().flat_map(ScanRead::involved_columns).collect()
    }

    /// The key's row as the transaction sees it, noting that `columns` of it are read. Unless it is wanted `whole`, it
    /// may lack the others.
    fn read(&mut self, snapshot: &Snapshot, key: &KeyBytes, columns: &[usize], whole: bool) -> Result<Option<Tuple>> {
        match self.writes.get(key) {
            Some(Buffered::Known(row)) => Ok(row.clone()),
            Some(Buffered::Deferred { base, updates, row }) => {
                let (base, row, mut columns) =
                    (base.clone(), row.clone(), ColumnSet::from_iter(columns.iter().copied()));
                for update in updates.iter().rev() {
                    if columns.is_empty() {
                        break;
                    }
                    update.trace_back(&mut columns);
                }
                self.note_key(key, Some(&base), columns.iter());
                Ok(Some(row))
            }
            None => {
                let noted = || self.keys_read.get(key).into_iter().flat_map(|(_, noted)| noted.iter());
                let is_partial = !whole && self.def.groups.columns.len() > 1;
                let wanted: Option<Vec<_>> = is_partial.then(|| noted().chain(columns.iter().copied()).collect());
                let get = || snapshot.get(self.def.id, key, wanted.as_deref());
                let row = self.noted(key).cloned().map_or_else(get, Ok)?;
                self.note_key(key, row.as_ref(), columns.iter().copied());
                Ok(row)
            }
        }
    }

    /// The key's state after `action`, or `None` if that changes nothing.
    fn stage(&mut self, snapshot: &Snapshot, key: &KeyBytes, action: &Action) -> Result<Option<Buffered>> {
        if let Action::Put(row) = action {
            return Ok(Some(Buffered::Known(Some(row.clone()))));
        }
        Ok(match (action, self.read(snapshot, key, &[], matches!(action, Action::Update(_)))?) {
            (Action::Insert(row), Some(_)) => return Err(already_there(&self.def, row)),
            (Action::Insert(row), None) => Some(Buffered::Known(Some(row.clone()))),
            (Action::Delete, Some(_)) => Some(Buffered::Known(None)),
            (Action::Update(update), Some(old)) => {
                let row = update.apply(&self.def, &old).or_else(|error| {
                    // The caller learns something of the row from the error, and may act on it.
                    self.read(snapshot, key, &(0..self.def.types.len()).collect::<Vec<_>>(), true).and(Err(error))
                })?;
                Some(match self.writes.get(key) {
                    Some(Buffered::Known(_)) => Buffered::Known(Some(row)),
                    // `keep` joins it with any updates before it.
                    _ => Buffered::Deferred { base: old, updates: vec![update.clone()], row },
                })
            }
            _ => None,
        })
    }

    fn keep(&mut self, key: KeyBytes, staged: Buffered) {
        match (self.writes.get_mut(&key), staged) {
            (Some(Buffered::Deferred { updates, row, .. }), Buffered::Deferred { updates: more, row: new, .. }) => {
                updates.extend(more);
                *row = new;
            }
            (_, staged) => drop(self.writes.insert(key, staged)),
        }
    }

    /// Notes what a scan learns of rows whose updates are deferred. The scan's own note covers only the snapshot.
    fn note_deferred(&mut self, snapshot: &Snapshot, scan: &ScanRead) -> Result<()> {
        let (range, columns) = (scan.key_range(), scan.involved_columns().collect::<ColumnSet>());
        let tested = scan.predicate.iter().flat_map(Predicate::columns).copied().collect();
        let mut read = Vec::new();
        let from_start = self.writes.range(KeyBytes::from_slice(&range.start)..);
        for (key, buffered) in from_start.take_while(|(key, _)| range.contains(key)) {
            let Buffered::Deferred { updates, row, .. } = buffered else { continue };
            let sets_any = |columns| updates.iter().any(|update| update.sets_any(columns));
            let is_returned = || scan.predicate.as_ref().is_none_or(|it| matches(&self.def, it, row).unwrap_or(true));
            if sets_any(&tested) || sets_any(&columns) && is_returned() {
                read.push(key.clone());
            }
        }
        let columns: Vec<_> = columns.iter().collect();
        read.iter().try_for_each(|key| self.read(snapshot, key, &columns, false).map(drop))
    }

    fn overlay(&mut self) -> &Arc<WriteCache> {
        let (cache, behind) =
            self.overlay.get_or_insert_with(|| (Arc::default(), self.writes.keys().cloned().collect()));
        for key in behind.drain(..) {
            let row = self.writes.get(&key).and_then(Buffered::row).cloned();
            cache.insert(key, Timestamp::default(), row);
        }
        cache
    }

    /// Under snapshot isolation only rows that are written are validated: in every column if they are replaced, and
    /// else in the columns that were read or set other than by an increment.
    fn narrow_to_writes(&mut self, snapshot: &Snapshot) -> Result<()> {
        let (scanned, mut keys_read) = (self.scanned_columns(), std::mem::take(&mut self.keys_read));
        self.scans.clear();
        let mut ahead = self.writes.keys().map(|key| &key[..]);
        for (number, (key, buffered)) in self.writes.iter().enumerate() {
            if number % READ_AHEAD == 0 {
                snapshot.read_ahead(self.def.id, ahead.by_ref().take(READ_AHEAD))?;
            }
            let read = keys_read.remove(key);
            let note = match buffered {
                Buffered::Known(_) => (snapshot.get(self.def.id, key, None)?, (0..self.def.types.len()).collect()),
                Buffered::Deferred { base, updates, .. } => {
                    let set = updates.iter().flat_map(|update| update.contested());
                    let read = read.iter().flat_map(|(_, columns)| columns.iter()).chain(scanned.iter());
                    (Some(base.clone()), set.chain(read).collect())
                }
            };
            self.keys_read.insert(key.clone(), note);
        }
        Ok(())
    }
}

/// An open transaction. A call that fails leaves its writes as they were.
pub struct Interactive {
    snapshot: Snapshot,
    isolation: Isolation,
    planner: Planner,
    tables: BTreeMap<TableId, Touched>,
    size_bytes: usize,
    savepoints: Savepoints,
    /// The workload record gets its statements from its caller.
    is_described: bool,
}

impl Interactive {
    /// Begins on the latest snapshot.
    pub fn new(snapshot: Snapshot, isolation: Isolation, planner: Planner) -> Self {
        Self {
            snapshot,
            isolation,
            planner,
            tables: BTreeMap::new(),
            size_bytes: 0,
            savepoints: Savepoints::default(),
            is_described: false,
        }
    }

    /// For a caller that enters its statements in the workload record itself.
    #[must_use]
    pub fn described(self) -> Self {
        Self { is_described: true, ..self }
    }

    /// What it reads, apart from its own writes.
    pub fn snapshot(&self) -> &Snapshot {
        &self.snapshot
    }

    fn touch(&mut self, def: &Arc<TableDef>) -> (&mut Touched, &Snapshot) {
        (Touched::within(&mut self.tables, def), &self.snapshot)
    }

    /// Whether a call for this key can do without the disk.
    pub fn is_warm(&self, table: TableId, key: &KeyBytes) -> bool {
        self.tables.get(&table).is_some_and(|it| it.noted(key).is_some() || it.writes.contains_key(key))
            || matches!(self.snapshot.lookup(table, key, None, false), Ok(Lookup::Found(_) | Lookup::Absent))
    }

    /// The same for a key that it is about to read, which then takes no second look-up.
    pub fn finds_warm(&mut self, def: &Arc<TableDef>, key: &KeyBytes) -> bool {
        let (touched, snapshot) = self.touch(def);
        if touched.noted(key).is_some() || touched.writes.contains_key(key) {
            return true;
        }
        match snapshot.lookup(def.id, key, None, false) {
            Ok(Lookup::NotCached) | Err(_) => return false,
            Ok(found) => touched.note_key(key, found.found().as_ref(), []),
        }
        true
    }

    /// A row, of which the caller may use only `columns`.
    pub fn get(&mut self, def: &Arc<TableDef>, key: &KeyBytes, columns: &[usize]) -> Result<Option<Tuple>> {
        let (touched, snapshot) = self.touch(def);
        touched.read(snapshot, key, columns, false)
    }

    /// The table with the writes made so far, for a scan that also goes by `ordered`. All of that counts as read,
    /// whichever path it takes.
    pub fn view(&mut self, def: &Arc<TableDef>, spec: &ScanSpec, ordered: &[usize]) -> Result<TableView> {
        let view = self.peek(def, spec, ordered)?;
        self.note_scan(def, spec, ordered);
        Ok(view)
    }

    /// The first half of [`Self::view`], for a scan that may be narrowed before it begins, or never begin.
    pub fn peek(&mut self, def: &Arc<TableDef>, spec: &ScanSpec, ordered: &[usize]) -> Result<TableView> {
        let (touched, snapshot) = self.touch(def);
        if touched.writes.is_empty() {
            return snapshot.view(def.id);
        }
        touched.note_deferred(snapshot, &ScanRead::new(def, spec, ordered))?;
        Ok(snapshot.view(def.id)?.with_own_writes(touched.overlay()))
    }

    /// The second half, which must come before the scan gives a row.
    pub fn note_scan(&mut self, def: &Arc<TableDef>, spec: &ScanSpec, ordered: &[usize]) {
        self.note(ScanRead::new(def, spec, ordered));
    }

    /// The same for a read that has gone by the order of the keys, and has stopped at `last` if that is given.
    pub fn note_walk(&mut self, def: &Arc<TableDef>, spec: &ScanSpec, last: Option<KeyBytes>) {
        self.note(ScanRead { until: last, ..ScanRead::new(def, spec, &[]) });
    }

    fn note(&mut self, scan: ScanRead) {
        let (touched, _) = self.touch(&scan.table);
        touched.scans.push(scan);
        if touched.scans.len() > MOST_NOTED_SCANS {
            touched.note_whole_table();
        }
    }

    /// Has all its reads validated, those so far too.
    pub fn make_serializable(&mut self) {
        self.isolation = Isolation::Serializable;
    }

    /// The tables that it has read or written.
    pub fn tables(&self) -> Vec<TableId> {
        self.tables.keys().copied().collect()
    }

    /// Whether it has a write to a table.
    pub fn has_written(&self, table: TableId) -> bool {
        self.tables.get(&table).is_some_and(|touched| !touched.writes.is_empty())
    }

    /// Fails with a conflict if what it has read is not so at `later`. It is for a transaction whose writes bypass it.
    pub fn validate(&self, later: &Snapshot) -> Result<()> {
        debug_assert!(self.tables.values().all(|touched| touched.keys_read.is_empty() && touched.writes.is_empty()));
        let scans = self.tables.values().flat_map(|touched| touched.scans.clone()).collect();
        ScanReads { basis: self.snapshot.clone(), scans, planner: self.planner.clone() }.advance(later)
    }

    /// Goes on at a later snapshot, or fails with a conflict if what it has read is not so there.
    pub fn advance(&mut self, later: Snapshot) -> Result<()> {
        let scans = self.tables.values().flat_map(|touched| touched.scans.clone()).collect();
        ScanReads { basis: self.snapshot.clone(), scans, planner: self.planner.clone() }.advance(&later)?;
        for Touched { def, keys_read, .. } in self.tables.values() {
            later.check_version(def)?;
            let mut ahead = keys_read.keys().map(|key| &key[..]);
            for (number, (key, (seen, columns))) in keys_read.iter().enumerate() {
                if number % READ_AHEAD == 0 {
                    later.read_ahead(def.id, ahead.by_ref().take(READ_AHEAD))?;
                }
                if !same_columns(seen.as_ref(), later.get(def.id, key, None)?.as_ref(), columns)? {
                    return Err(conflict(def));
                }
            }
        }
        self.tables.values_mut().for_each(|touched| touched.has_advanced = true);
        self.snapshot = later;
        Ok(())
    }

    /// The keys of the rows that meet a condition, or `None` if they take more than `most_bytes`.
    pub fn keys_where(
        &mut self,
        def: &Arc<TableDef>,
        predicate: Predicate,
        most_bytes: usize,
    ) -> Result<Option<Vec<KeyBytes>>> {
        let spec = ScanSpec { columns: def.key.clone(), predicate: Some(predicate) };
        let view = self.view(def, &spec, &[])?;
        if let Some(rows) = view.walk(&spec, None, true) {
            return Ok(Some(rows.into_iter().map(|(key, _)| key).collect()));
        }
        let mut cursor = (self.planner)(view, spec)?;
        let (mut keys, mut size_bytes) = (Vec::new(), 0);
        while let Some((_, columns)) = cursor.next_rows()? {
            keys.extend(
                Keys::from_columns(&columns)?.iter().inspect(|key| size_bytes += key.len()).map(KeyBytes::from_slice),
            );
            if size_bytes > most_bytes {
                return Ok(None);
            }
        }
        Ok(Some(keys))
    }

    /// The same if they are few, and their rows are in memory. Else nothing counts as read.
    pub fn warm_keys_where(&mut self, def: &Arc<TableDef>, predicate: Predicate) -> Result<Option<Vec<KeyBytes>>> {
        let spec = ScanSpec { columns: def.key.clone(), predicate: Some(predicate) };
        let rows = self.peek(def, &spec, &[])?.walk(&spec, None, false);
        let keys = rows.map(|rows| rows.into_iter().map(|(key, _)| key).collect::<Vec<_>>());
        let keys = keys.filter(|keys| keys.iter().all(|key| self.is_warm(def.id, key)));
        Ok(keys.inspect(|_| self.note_scan(def, &spec, &[])))
    }

    /// Applies a writing action to each of some distinct keys, and returns how many rows that changed.
    pub fn write(&mut self, def: &Arc<TableDef>, keys: Vec<KeyBytes>, action: &Action) -> Result<u64> {
        def.check_writable()?;
        let (mut size_bytes, kept_bytes) = (self.size_bytes, self.savepoints.size_bytes);
        let (touched, snapshot) = (Touched::within(&mut self.tables, def), &self.snapshot);
        let mut staged = Vec::with_capacity(keys.len());
        let mut keys = keys.into_iter();
        for number in 0.. {
            if number % READ_AHEAD == 0 && !matches!(action, Action::Put(_)) {
                snapshot.read_ahead(def.id, keys.as_slice().iter().take(READ_AHEAD).map(|key| &key[..]))?;
            }
            let Some(key) = keys.next() else { break };
            let Some(buffered) = touched.stage(snapshot, &key, action)? else { continue };
            size_bytes =
                size_bytes + buffered.size_bytes(&key) - touched.writes.get(&key).map_or(0, |old| old.size_bytes(&key));
            check_size(size_bytes + kept_bytes)?;
            staged.push((key, buffered));
        }
        if let Some((_, behind)) = &mut touched.overlay {
            behind.extend(staged.iter().map(|(key, _)| key.clone()));
        }
        let changed = staged.len() as u64;
        for (key, buffered) in staged {
            self.savepoints.keep(def.id, &key, || touched.writes.get(&key).cloned());
            touched.keep(key, buffered);
        }
        self.size_bytes = size_bytes;
        Ok(changed)
    }

    /// Applies a writing action to the rows that meet a condition.
    pub fn write_where(&mut self, def: &Arc<TableDef>, predicate: Predicate, action: &Action) -> Result<u64> {
        let keys = self.keys_where(def, predicate, limits::TRANSACTION_BYTES)?;
        self.write(def, keys.ok_or_else(too_large)?, action)
    }

    /// Marks the state of its writes.
    pub fn add_savepoint(&mut self) {
        self.savepoints.push();
    }

    /// Forgets all savepoints but the first `count`.
    pub fn release_savepoints(&mut self, count: usize) {
        self.savepoints.release(count);
    }

    /// The same, and takes back the writes since the last of those. `dropped` are tables that were made since.
    pub fn roll_back(&mut self, count: usize, dropped: impl IntoIterator<Item = TableId>) {
        for ((table, key), earlier) in self.savepoints.unwind(count) {
            let Some(touched) = self.tables.get_mut(&table) else { continue };
            self.size_bytes -= touched.writes.remove(&key).map_or(0, |later| later.size_bytes(&key));
            self.size_bytes += earlier.as_ref().map_or(0, |earlier| earlier.size_bytes(&key));
            touched.writes.extend(earlier.map(|earlier| (key, earlier)));
            touched.overlay = None;
        }
        dropped.into_iter().for_each(|table| drop(self.tables.remove(&table)));
    }

    /// Whether [`Self::into_one_shot`] is sure to take little time and no disk.
    pub fn commits_quickly(&self) -> bool {
        const QUICK_KEYS: usize = 1024;
        let keys = self.tables.values().map(|touched| touched.writes.len() + touched.keys_read.len());
        self.isolation == Isolation::Serializable && keys.sum::<usize>() <= QUICK_KEYS
    }

    /// The transaction's commit. Without a write it is empty: all its reads hold at its snapshot.
    pub fn into_one_shot(self) -> Result<OneShot> {
        self.commit(true)
    }

    /// A commit that takes every read on trust, for showing that the tests would notice.
    pub fn into_unvalidated_one_shot(self) -> Result<OneShot> {
        self.commit(false)
    }

    fn commit(mut self, validates: bool) -> Result<OneShot> {
        let (mut commit, mut scans) = (OneShot::default(), Vec::new());
        if let Some(recorder) = self.snapshot.recorder() {
            (!self.is_described).then(|| record_steps(recorder, self.tables.values().flat_map(Touched::steps)));
            recorder.transaction(self.tables.values().flat_map(Touched::keys));
        }
        commit.is_recorded = true;
        if self.tables.values().all(|touched| touched.writes.is_empty()) {
            return Ok(commit);
        }
        for touched in self.tables.values_mut().filter(|_| validates) {
            if self.isolation == Isolation::Snapshot {
                touched.narrow_to_writes(&self.snapshot)?;
            }
            scans.append(&mut touched.scans);
            for (key, (seen, columns)) in touched.keys_read.drain() {
                commit.push(Op {
                    table: touched.def.clone(),
                    key,
                    action: Action::Require(Condition::Unchanged(seen, columns)),
                })?;
            }
        }
        let has_advanced = self.tables.values().any(|touched| touched.has_advanced);
        for Touched { def, writes, .. } in self.tables.into_values() {
            for (key, buffered) in writes {
                let mut push = |action| commit.push(Op { table: def.clone(), key: key.clone(), action });
                match buffered {
                    Buffered::Known(row) => push(row.map_or(Action::Delete, Action::Put))?,
                    Buffered::Deferred { updates, .. } => updates.into_iter().map(Action::Update).try_for_each(push)?,
                }
            }
        }
        let is_one_moment = !self.snapshot.is_distributed() && !has_advanced;
        commit.read_at = is_one_moment.then(|| self.snapshot.clone().into());
        commit.scans =
            (!scans.is_empty()).then(|| Box::new(ScanReads { basis: self.snapshot, scans, planner: self.planner }));
        Ok(commit)
    }
}
