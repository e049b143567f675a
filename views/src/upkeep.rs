//! What a commit does for the views of its tables.

use std::sync::Arc;

use es2_catalog::TableId;
use es2_storage::{CatalogMark, Preview, Record, Removal, Snapshot, Store, TableChange, Tuple, Write};
use es2_txn::{Basis, Dependents, Planner, Stamp, Upkeep};
use es2_types::{Error, Result, err, limits};
use parking_lot::Mutex;

use crate::backlog::{self, Recorder};
use crate::change_table::ChangeTable;
use crate::join::{Join, Side};
use crate::memo::Memos;
use crate::plan::Plan;
use crate::refresh::Edit;
use crate::rows::Rows;
use crate::segments::{Rewrite, Segments};

/// Keeps the views of one database up with its commits.
pub struct Keeper {
    pub(crate) store: Arc<Store>,
    pub(crate) planner: Planner,
    pub(crate) memos: Memos,
    /// Those of the last snapshot that was asked about.
    plans: Mutex<(CatalogMark, Arc<Plans>)>,
}

/// The views of one snapshot.
#[derive(Default)]
struct Plans {
    all: Vec<Arc<Plan>>,
    /// The tables that they read, ascending.
    tables: Vec<TableId>,
    /// The tables of each view whose definition makes no sense. Only writes to those fail.
    stuck: Vec<(TableId, Error)>,
}

impl Plans {
    fn check_followed(&self, is_written: impl Fn(TableId) -> bool) -> Result<()> {
        self.stuck.iter().find(|(table, _)| is_written(*table)).map_or(Ok(()), |(_, error)| Err(error.clone()))
    }
}

impl Keeper {
    /// `planner` opens the scans by which joins find rows.
    pub fn new(store: Arc<Store>, planner: Planner) -> Self {
        Self { store, planner, memos: Memos::default(), plans: Mutex::default() }
    }

    /// The memory for each of a change table, the changes that it is made from, and the rows that joins remember.
    #[inline]
    pub(crate) fn budget_bytes(&self) -> usize {
        self.store.config().work_bytes / 8
    }

    fn plans(&self, snapshot: &Snapshot) -> Arc<Plans> {
        let (mark, plans) = &mut *self.plans.lock();
        if !snapshot.has_catalog(mark) {
            let mut next = Plans::default();
            for (def, view) in snapshot.views() {
                let known = plans.all.iter().find(|plan| plan.def.id == def.id && plan.is_current(snapshot)).cloned();
                match known.map_or_else(|| Plan::bind(def, snapshot).map(Arc::new), Ok) {
                    Ok(plan) => next.all.push(plan),
                    Err(error) => next.stuck.extend(view.tables.iter().map(|&table| (table, error.clone()))),
                }
                next.tables.extend(&view.tables);
            }
            next.tables.sort_unstable();
            (*mark, *plans) = (snapshot.catalog_mark(), next.into());
        }
        plans.clone()
    }

    fn follow(
        &self,
        plan: &Plan,
        basis: &Basis<'_>,
        commit: Commit<'_>,
        stamp: Stamp<'_>,
        mut keep: impl FnMut(Edit<'_>) -> Result<()>,
    ) -> Result<()> {
        if !plan.is_synchronous {
            let mut recorder = Recorder::new(plan, stamp, &mut keep);
            return commit
                .changes(plan, |source, row, weight| recorder.push(source, row, weight))
                .and_then(|()| recorder.finish());
        }
        let mut changes = vec![Rows::default(); plan.query.sources.len()];
        commit.changes(plan, |source, row, weight| {
            changes[source].push(&[row], weight);
            Ok(())
        })?;
        if changes.iter().all(Rows::is_empty) {
            return Ok(());
        }
        changes.iter_mut().for_each(Rows::merge);
        let mut table = ChangeTable::new(&plan.query, self, &|| Ok(()));
        table.add_changes(&changes, basis, false)?;
        plan.refresh(table.finish()?, basis, false, &mut keep)
    }

    fn record_bulk(&self, plan: &Plan, preview: &Preview, is_anew: bool, stamp: Stamp<'_>) -> Result<TableChange> {
        let mut segments = Segments::new(&self.store, &plan.backlog);
        let mut keep = |edit: Edit<'_>| segments.push(edit);
        let mut recorder = Recorder::new(plan, stamp, &mut keep);
        if is_anew {
            recorder.record()?;
        }
        for (number, source) in plan.query.sources.iter().enumerate() {
            let Some(edit) = preview.edits.get(&source.def.id).filter(|_| !is_anew) else { continue };
            for (table, weight) in [(&edit.removed, -1), (&edit.added, 1)] {
                source.read(table.clone(), weight, |rows| {
                    rows.iter().try_for_each(|(row, _)| recorder.push(number, row, weight))
                })?;
            }
        }
        recorder.finish()?;
        segments.finish(Removal::Nothing)
    }

    fn apply_bulk(&self, plan: &Plan, preview: &Preview, is_anew: bool) -> Result<Vec<TableChange>> {
        let (query, before, after) = (&plan.query, Basis::of(&preview.before), Basis::of(&preview.after));
        let go_on = || self.store.check_writable();
        let mut table = ChangeTable::new(query, self, &go_on);
        if is_anew {
            table.add_all(&preview.after)?;
        }
        for first in (0..query.mentions.len()).filter(|_| !is_anew) {
            let source = query.source_of(first);
            let Some(edit) = preview.edits.get(&source.def.id) else { continue };
            let side = |other| Side { basis: if other < first { &after } else { &before }, extra: None };
            let mut join = Join::new(query, first, side)?;
            for (rows, weight) in [(&edit.removed, -1), (&edit.added, 1)] {
                source.read(rows.clone(), weight, |rows| join.feed(rows, &mut table))?;
            }
        }
        let mut rewrite = Rewrite::new(&self.store, plan);
        plan.refresh(table.finish()?, &before, is_anew, &mut |edit| rewrite.push(edit))?;
        rewrite.finish(is_anew)
    }
}

impl Upkeep for Keeper {
    fn views(&self, snapshot: &Snapshot) -> Option<Box<dyn Dependents + '_>> {
        let plans = self.plans(snapshot);
        (!plans.tables.is_empty()).then(|| Box::new(Watch(self, plans)) as _)
    }

    fn follow_bulk(&self, preview: &Preview, stamp: Stamp<'_>) -> Result<Vec<TableChange>> {
        let (plans, mut changes) = (self.plans(&preview.before), Vec::new());
        plans.check_followed(|table| preview.edits.contains_key(&table))?;
        for plan in &plans.all {
            let edits = plan.query.sources.iter().filter_map(|source| preview.edits.get(&source.def.id));
            // Taking most of a table away costs more than starting from what is left.
            let Some(is_anew) = edits.map(|edit| edit.is_sweeping).max() else { continue };
            let own = match plan.is_synchronous {
                true => self.apply_bulk(plan, preview, is_anew),
                false => self.record_bulk(plan, preview, is_anew, stamp).map(|change| vec![change]),
            };
            changes.extend(own.map_err(|error| plan.def.locate(error))?);
        }
        Ok(changes)
    }
}

/// A commit's writes, with the row that each replaces.
#[derive(Clone, Copy)]
struct Commit<'a>(&'a [Write], &'a [Option<Tuple>]);

impl Commit<'_> {
    /// Gives `each` the source, the columns and the weight of each row that comes or goes, as far as a view can tell.
    fn changes(self, plan: &Plan, mut each: impl FnMut(usize, &[u8], i64) -> Result<()>) -> Result<()> {
        let (sources, mut old, mut new) = (&plan.query.sources, Vec::new(), Vec::new());
        for (write, replaced) in self.0.iter().zip(self.1) {
            let Some(number) = sources.iter().position(|source| source.def.id == write.table) else { continue };
            let old = replaced.as_ref().map(|row| sources[number].project(row, &mut old)).transpose()?.map(|()| &old);
            let new = write.row.as_ref().map(|row| sources[number].project(row, &mut new)).transpose()?.map(|()| &new);
            if old != new {
                old.map_or(Ok(()), |row| each(number, row, -1))?;
                new.map_or(Ok(()), |row| each(number, row, 1))?;
            }
        }
        Ok(())
    }
}

struct Watch<'a>(&'a Keeper, Arc<Plans>);

fn too_large(plan: &Plan) -> Error {
    let most = limits::TRANSACTION_BYTES >> 20;
    let other = if plan.is_synchronous { ", or give the view a refresh interval" } else { "" };
    err!(InvalidInput, "with its changes, a transaction would write over {most} MiB; split that{other}")
}

impl Dependents for Watch<'_> {
    fn reads(&self, table: TableId) -> bool {
        self.1.tables.binary_search(&table).is_ok()
    }

    fn follow(
        &self,
        basis: &Basis<'_>,
        writes: &[Write],
        replaced: &[Option<Tuple>],
        stamp: Stamp<'_>,
    ) -> Result<Vec<Write>> {
        let (Self(keeper, plans), mut derived) = (self, Vec::new());
        plans.check_followed(|table| writes.iter().any(|write| write.table == table))?;
        let mut size_bytes: usize = writes.iter().map(Write::size_bytes).sum();
        for plan in &plans.all {
            let followed = keeper.follow(plan, basis, Commit(writes, replaced), stamp, |edit| {
                size_bytes += derived.push_mut(edit.into_write()).size_bytes();
                if size_bytes > limits::TRANSACTION_BYTES { Err(too_large(plan)) } else { Ok(()) }
            });
            followed.map_err(|error| plan.def.locate(error))?;
        }
        // The log names a table once for each stretch of its writes.
        derived.sort_by_key(|write| write.table);
        Ok(derived)
    }

    fn gather(&self, group: &mut [Record]) {
        self.1.all.iter().filter(|plan| !plan.is_synchronous).for_each(|plan| backlog::gather(plan, group));
    }
}
