//! Creating, refreshing and dropping views.
//!
//! Every view begins unseen and asynchronous, with a backlog that has it made anew. So it is built from a snapshot
//! while writers go on, and they wait only for its last refresh.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use es2_catalog::{Alter, JoinPath, TableDef, TableId};
use es2_storage::{Gate, Preview, Removal, ScanSpec, Snapshot, Store, TableChange, Timestamp, Tuple};
use es2_txn::{Action, Basis, Condition, Ltm, OneShot, Op};
use es2_types::cell::Cell;
use es2_types::expr::Predicate;
use es2_types::{Error, ErrorKind, Index, IndexKind, Result, col, err};
use foldhash::{HashMap, HashSet};
use parking_lot::{Condvar, Mutex};
use serde::{Deserialize, Serialize};

use crate::backlog::{self, Backlog, Recorder};
use crate::change_table::{ChangeTable, GoOn};
use crate::define::{Definition, index_name, replacement};
use crate::plan::{Plan, view_of};
use crate::refresh::{Edit, key_of};
use crate::segments::Rewrite;
use crate::timer::Timer;
use crate::{Keeper, Request};

/// How often a new view is caught up with before its writers have to wait.
const OPEN_ROUNDS: usize = 3;
/// What a write takes in a commit and in a write cache, besides its key and row.
const WRITE_OVERHEAD_BYTES: usize = 512;

/// What makes a table a view.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ViewInfo {
    /// Its query, under the names that its tables and columns have now.
    pub query: String,
    /// How often it is refreshed; `None` if it is current at every commit.
    pub refresh_interval: Option<Duration>,
    /// The last time at which its query gave the rows that it has; `None` if it lacks no change.
    pub as_of: Option<SystemTime>,
    /// How long ago that was.
    pub age: Duration,
    /// Why its last refresh in this process failed, if it did.
    pub failure: Option<Error>,
}

/// The views of one database. Dropping it closes it.
pub struct Views {
    manager: Arc<Manager>,
    timer: Timer,
}

pub(crate) struct Manager {
    pub store: Arc<Store>,
    ltm: Arc<Ltm>,
    keeper: Arc<Keeper>,
    /// The views that this process is building.
    building: Mutex<HashSet<TableId>>,
    refreshing: Mutex<HashSet<TableId>>,
    refreshed: Condvar,
    failures: Mutex<HashMap<TableId, Error>>,
}

/// Keeps a view in a set until it is dropped.
struct Listed<'a>(&'a Mutex<HashSet<TableId>>, TableId, &'a Condvar);

impl Drop for Listed<'_> {
    fn drop(&mut self) {
        self.0.lock().remove(&self.1);
        self.2.notify_all();
    }
}

/// The way to a bulk commit, for a caller that may hold its tables already.
struct Entrance<'a> {
    ltm: &'a Ltm,
    is_holder: bool,
    /// Fails if the commit must not be made after all.
    check: GoOn<'a>,
}

impl Gate for Entrance<'_> {
    fn holding<T, E: From<Error>>(&self, tables: &[TableId], work: impl FnOnce() -> Result<T, E>) -> Result<T, E> {
        if self.is_holder { work() } else { self.ltm.holding(tables, work) }
    }

    fn stamp(&self, floor: Timestamp) -> Result<Timestamp> {
        self.ltm.stamp(floor)
    }

    fn follow(&self, preview: &Preview) -> Result<Vec<TableChange>> {
        self.ltm.follow(preview)
    }

    fn validate(&self) -> Result<()> {
        (self.check)()
    }
}

fn index_on(def: &TableDef, fields: &[u32], name: Option<String>) -> Index {
    let columns = fields.iter().filter_map(|&field| def.names.get(def.position_of(field)?));
    Index::new(IndexKind::BTree, columns).named(name.unwrap_or_else(|| index_name(def, fields)))
}

impl Views {
    /// In a writer, it also starts refreshing the asynchronous ones.
    pub fn start(ltm: Arc<Ltm>, keeper: Arc<Keeper>) -> Result<Self> {
        let (building, refreshing, refreshed, failures) = Default::default();
        let store = keeper.store.clone();
        let manager = Arc::new(Manager { store, ltm, keeper, building, refreshing, refreshed, failures });
        if !manager.store.is_read_only() {
            manager.drop_abandoned();
        }
        Ok(Self { timer: Timer::start(&manager)?, manager })
    }

    /// Creates a view with the rows of its query, and the indexes that its joins need. `go_on` may cancel that.
    pub fn create(&self, request: &Request<'_>, go_on: GoOn<'_>) -> Result<Arc<TableDef>> {
        let (manager, store) = (&*self.manager, &self.manager.store);
        store.check_writable()?;
        manager.drop_abandoned();
        let built = loop {
            let definition = request.define(store, &store.snapshot()?)?;
            manager.building.lock().insert(definition.view.id);
            let _building = Listed(&manager.building, definition.view.id, &manager.refreshed);
            match manager.register(&definition) {
                Err(error) if error.kind() == ErrorKind::Conflict => go_on()?,
                outcome => {
                    break outcome.and_then(|()| manager.build(&definition.view, go_on)).map(|()| definition.view.id);
                }
            }
        };
        manager.drop_abandoned();
        self.timer.wake();
        Ok(store.snapshot()?.table(built?)?.def.clone())
    }

    /// Gives a view every commit that was acknowledged so far.
    pub fn refresh(&self, def: &TableDef, go_on: GoOn<'_>) -> Result<()> {
        view_of(def)?;
        self.manager.store.check_writable()?;
        self.manager.refresh(def.id, false, go_on)
    }

    /// Drops tables and views as one, and then the indexes that were made for those views and that no other needs.
    pub fn drop_with_indexes(&self, defs: &[Arc<TableDef>]) -> Result<()> {
        self.manager.drop_abandoned();
        self.manager.drop_with_indexes(defs)
    }

    /// Drops an index, after making another for each join that needs it.
    pub fn drop_index(&self, def: &TableDef, name: &str) -> Result<()> {
        let (store, ltm, name) = (&self.manager.store, &*self.manager.ltm, &*def.index(name)?.name);
        let (snapshot, mut needed) = (store.snapshot()?, BTreeSet::new());
        let paths = snapshot.views().flat_map(|(_, view)| &view.paths).filter(|path| path.table == def.id);
        let mut without = def.clone();
        without.indexes.retain(|index| index.name != name);
        needed.extend(paths.map(|path| &path.fields).filter(|fields| without.path_by(fields).is_none()));
        let add = |alter: Alter, fields: &Vec<u32>| alter.add_index(index_on(def, fields, None));
        store.alter(def, &needed.into_iter().fold(Alter::new().drop_index(name), add), ltm)
    }

    /// `None` for a table.
    pub fn describe(&self, def: &Arc<TableDef>, snapshot: &Snapshot) -> Result<Option<ViewInfo>> {
        let Some(view) = &def.view else { return Ok(None) };
        let oldest = backlog::oldest(&Plan::bind(def, snapshot)?, snapshot)?;
        Ok(Some(ViewInfo {
            query: crate::syntax::query(def, snapshot)?,
            refresh_interval: view.refresh_ms.map(Duration::from_millis),
            as_of: oldest.map(|time| Timestamp(time.0 - 1).to_system()),
            age: oldest.map(|time| self.manager.ltm.now(snapshot).since(time)).unwrap_or_default(),
            failure: self.manager.failures.lock().get(&def.id).cloned(),
        }))
    }

    /// Recomputes every view, and returns what is wrong.
    pub fn check(&self) -> Result<Vec<Error>> {
        let (snapshot, keeper) = (self.manager.store.snapshot()?, &self.manager.keeper);
        let check = |def: &Arc<TableDef>| {
            crate::check::check(&Plan::bind(def, &snapshot)?, &snapshot, keeper).map_err(|error| def.locate(error))
        };
        Ok(snapshot.views().filter(|(_, view)| view.is_built).filter_map(|(def, _)| check(def).err()).collect())
    }

    /// Stops refreshing, after a last refresh of the views that would soon be due.
    pub fn close(&self) {
        self.timer.stop(&self.manager);
    }
}

impl Drop for Views {
    fn drop(&mut self) {
        self.close();
    }
}

impl Manager {
    fn entrance(&self, is_holder: bool) -> Entrance<'_> {
        Entrance { ltm: &self.ltm, is_holder, check: &|| Ok(()) }
    }

    /// Has commits record their changes for a new view from now on.
    fn register(&self, Definition { view, workings, backlog, tables }: &Definition) -> Result<()> {
        self.ltm.holding(&view_of(view)?.tables, || {
            let snapshot = self.store.snapshot()?;
            tables.iter().try_for_each(|def| snapshot.check_version(def))?;
            let new = |def: &Arc<TableDef>| TableChange::new(def.clone(), true, Vec::new(), Removal::Nothing);
            let created = self.store.apply([view, workings, backlog].map(new).into(), &self.entrance(true));
            created.map(drop).map_err(|refusal| refusal.into_corruption(view))
        })
    }

    fn build(&self, def: &Arc<TableDef>, go_on: GoOn<'_>) -> Result<()> {
        view_of(def)?.paths.iter().try_for_each(|path| go_on().and_then(|()| self.add_index(path)))?;
        let (snapshot, mut writes) = (self.store.snapshot()?, Vec::new());
        let mut keep = |edit: Edit<'_>| {
            writes.push(edit.into_write());
            Ok(())
        };
        Recorder::new(&Plan::bind(def, &snapshot)?, &|| self.ltm.stamp(snapshot.timestamp()), &mut keep).record()?;
        drop(snapshot);
        self.ltm.commit(OneShot::of_derived(writes))?;
        (0..OPEN_ROUNDS).try_for_each(|_| self.refresh(def.id, false, go_on))?;
        self.store.checkpoint().and_then(|()| go_on())?;
        self.ltm.holding(&[def.id], || {
            self.refresh(def.id, true, go_on).and_then(|()| self.store.finish_view(def, &self.entrance(true)))
        })
    }

    fn add_index(&self, path: &JoinPath) -> Result<()> {
        loop {
            let def = self.store.snapshot()?.table(path.table)?.def.clone();
            if def.path_by(&path.fields).is_some() {
                return Ok(());
            }
            let index = index_on(&def, &path.fields, path.index.clone().filter(|name| def.index(name).is_err()));
            match self.store.alter(&def, &Alter::new().add_index(index), &*self.ltm) {
                Err(error) if error.kind() == ErrorKind::Conflict => {}
                outcome => return outcome,
            }
        }
    }

    fn drop_with_indexes(&self, defs: &[Arc<TableDef>]) -> Result<()> {
        self.store.drop_tables(defs, &*self.ltm)?;
        self.failures.lock().retain(|id, _| defs.iter().all(|def| def.id != *id));
        for path in defs.iter().flat_map(|def| &def.view).flat_map(|view| &view.paths) {
            let table = self.store.snapshot().and_then(|snapshot| Ok(snapshot.table(path.table)?.def.clone()));
            let is_own =
                |def: &TableDef, name: &str| def.index(name).is_ok_and(|index| index.name == name && !index.is_unique);
            if let Ok(def) = table
                && let Some(name) = path.index.as_deref().or_else(|| replacement(&def, &path.fields))
                && is_own(&def, name)
            {
                // It is refused if another view needs the index, and one that stays changes no answer.
                let _ = self.store.alter(&def, &Alter::new().drop_index(name), &*self.ltm);
            }
        }
        Ok(())
    }

    /// Drops the views whose creation failed or was cut short, and tells whether none is left.
    pub fn drop_abandoned(&self) -> bool {
        if self.store.settle().is_err() {
            return false;
        }
        // In this order, so that one which is not listed is not finished just after the snapshot.
        let building = self.building.lock();
        let Ok(snapshot) = self.store.catalog() else { return false };
        let abandoned = snapshot
            .views()
            .filter(|(def, view)| !view.is_built && !building.contains(&def.id) && !self.store.is_from_peer(def.id));
        let abandoned: Vec<_> = abandoned.map(|(def, _)| def.clone()).collect();
        drop((building, snapshot));
        abandoned.chunks(1).filter(|def| self.drop_with_indexes(def).is_err()).count() == 0
    }

    pub fn refresh(&self, id: TableId, is_holder: bool, go_on: GoOn<'_>) -> Result<()> {
        self.refreshed.wait_while(&mut self.refreshing.lock(), |refreshing| !refreshing.insert(id));
        let _turn = Listed(&self.refreshing, id, &self.refreshed);
        let outcome = loop {
            // Or the refresh before could take effect between this one's snapshot and its commit.
            let snapshot = self.store.settle().and_then(|()| self.store.snapshot())?;
            let plan = Plan::bind(&snapshot.table(id)?.def, &snapshot)?;
            match self
                .apply_backlog(&plan, &snapshot, is_holder, &|| self.store.check_writable().and_then(|()| go_on()))
            {
                Err(error) if error.kind() == ErrorKind::Conflict => {}
                outcome => break outcome.map_err(|error| plan.def.locate(error)),
            }
        };
        match &outcome {
            Ok(()) => self.failures.lock().remove(&id),
            Err(error) => self.failures.lock().insert(id, error.clone()),
        };
        outcome
    }

    /// Applies a snapshot's records and deletes them, in one commit.
    fn apply_backlog(&self, plan: &Plan, snapshot: &Snapshot, is_holder: bool, go_on: GoOn<'_>) -> Result<()> {
        let most_bytes = self.store.config().write_cache_bytes / 4;
        let backlog = Backlog::read(plan, snapshot, most_bytes / WRITE_OVERHEAD_BYTES, self.keeper.budget_bytes())?;
        let (Some(backlog), mut table) = (backlog, ChangeTable::new(&plan.query, &self.keeper, go_on)) else {
            return Ok(());
        };
        let is_anew = !backlog.add_to(&mut table, plan, snapshot)?;
        if is_anew {
            table.add_all(snapshot)?;
        }
        let (mut rewrite, mut size_bytes) = (Rewrite::new(&self.store, plan), 0);
        let mut logged = (!is_anew && backlog.keys.is_some()).then(Vec::new);
        plan.refresh(table.finish()?, &Basis::of(snapshot), is_anew, &mut |edit| {
            go_on()?;
            size_bytes += WRITE_OVERHEAD_BYTES + edit.key.len() + edit.row.len();
            logged.take_if(|_| size_bytes > most_bytes).into_iter().flatten().try_for_each(|it| rewrite.push(it))?;
            match &mut logged {
                Some(edits) => edits.push(edit),
                None => rewrite.push(edit)?,
            }
            Ok(())
        })?;
        if let Some((mut edits, keys)) = logged.zip(backlog.keys) {
            edits.sort_by_key(|edit| edit.table.id);
            let deletes = keys.iter().map(|&key| Edit::of_part(&plan.backlog, Cell::Int(key), None));
            let mut commit = OneShot::of_derived(edits.into_iter().chain(deletes).map(Edit::into_write).collect());
            commit.is_holder = is_holder;
            // Another node may be refreshing the view too. Whichever is second finds a record gone.
            for &key in keys.iter().filter(|_| snapshot.is_distributed()) {
                let action = Action::Require(Condition::Unchanged(Some(Tuple::from(&[][..])), Default::default()));
                commit.push(Op { table: plan.backlog.clone(), key: key_of(Cell::Int(key)), action })?;
            }
            return self.ltm.commit(commit).map(drop);
        }
        let applied = Predicate::bind(&col("key").le(backlog.last_key), plan.backlog.schema.columns())?;
        let count = |snapshot: &Snapshot| {
            let spec = ScanSpec { columns: Vec::new(), predicate: Some(applied.clone()) };
            snapshot.view(plan.backlog.id)?.scan(spec)?.count_by_partition()
        };
        let is_unapplied = || match snapshot.is_distributed() && count(snapshot)? != count(&self.store.snapshot()?)? {
            true => Err(err!(Conflict, "another node has refreshed the view meanwhile")),
            false => Ok(()),
        };
        let mut changes = rewrite.finish(is_anew)?;
        changes.push(TableChange::derived(
            plan.backlog.clone(),
            Vec::new(),
            Vec::new(),
            Removal::Where(applied.clone()),
        ));
        self.store
            .apply(changes, &Entrance { check: &is_unapplied, ..self.entrance(is_holder) })
            .map(drop)
            .map_err(|refusal| refusal.into_corruption(&plan.def))
    }
}
