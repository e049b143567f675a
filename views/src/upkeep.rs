//! What a commit does for the views of its tables.

use std::sync::Arc;

use es2_catalog::TableId;
use es2_storage::{CatalogMark, Preview, Removal, Snapshot, Store, TableChange, Tuple, Write};
use es2_txn::{Basis, Dependents, Planner, Stamp, Upkeep};
use es2_types::Result;
use parking_lot::Mutex;

use crate::backlog::Recorder;
use crate::change_table::ChangeTable;
use crate::join::{Join, Side};
use crate::plan::Plan;
use crate::refresh::Edit;
use crate::rows::Rows;
use crate::segments::{Rewrite, Segments};

/// Keeps the views of one database up with its commits.
pub struct Keeper {
    pub(crate) store: Arc<Store>,
    pub(crate) planner: Planner,
    /// Those of the last snapshot that was asked about.
    plans: Mutex<(CatalogMark, Vec<Arc<Plan>>, Arc<[TableId]>)>,
}

/// The views of one snapshot, and the tables that they read.
struct Plans<'a> {
    keeper: &'a Keeper,
    all: Vec<Arc<Plan>>,
    tables: Arc<[TableId]>,
}

impl Keeper {
    /// `planner` opens the scans by which joins find rows.
    pub fn new(store: Arc<Store>, planner: Planner) -> Self {
        Self { store, planner, plans: Mutex::default() }
    }

    /// The memory for each of a change table, the changes that it is made from, and the rows that its join remembers.
    #[inline]
    pub(crate) fn budget_bytes(&self) -> usize {
        self.store.config().work_bytes / 8
    }

    fn plans(&self, snapshot: &Snapshot) -> Result<Plans<'_>> {
        let (mark, plans, tables) = &mut *self.plans.lock();
        if !snapshot.has_catalog(mark) {
            let known = |id: TableId| plans.iter().find(|plan| plan.def.id == id && plan.is_current(snapshot)).cloned();
            let bound = snapshot
                .views()
                .map(|(def, _)| known(def.id).map_or_else(|| Plan::bind(def, snapshot).map(Arc::new), Ok));
            *plans = bound.collect::<Result<_>>()?;
            let mut read: Vec<_> = snapshot.views().flat_map(|(_, view)| view.tables.iter().copied()).collect();
            read.sort_unstable();
            (*mark, *tables) = (snapshot.catalog_mark(), read.into());
        }
        Ok(Plans { keeper: self, all: plans.clone(), tables: tables.clone() })
    }

    fn follow(
        &self,
        plan: &Plan,
        basis: &Basis<'_>,
        commit: Commit<'_>,
        stamp: Stamp<'_>,
        out: &mut Vec<Write>,
    ) -> Result<()> {
        let mut keep = |edit: Edit<'_>| {
            out.push(edit.into_write());
            Ok(())
        };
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
        let mut table = ChangeTable::new(&plan.query, self);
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
        let (mut table, go_on) = (ChangeTable::new(query, self), || self.store.check_writable());
        if is_anew {
            table.add_all(&preview.after, &go_on)?;
        }
        for first in (0..query.mentions.len()).filter(|_| !is_anew) {
            let source = query.source_of(first);
            let Some(edit) = preview.edits.get(&source.def.id) else { continue };
            let side = |other| Side { basis: if other < first { &after } else { &before }, extra: None };
            let mut join = Join::new(query, first, side)?;
            for (rows, weight) in [(&edit.removed, -1), (&edit.added, 1)] {
                source.read(rows.clone(), weight, |rows| go_on().and_then(|()| join.feed(rows, &mut table)))?;
            }
        }
        let mut rewrite = Rewrite::new(&self.store, plan);
        plan.refresh(table.finish()?, &before, is_anew, &mut |edit| rewrite.push(edit))?;
        rewrite.finish(is_anew)
    }
}

impl Upkeep for Keeper {
    fn views(&self, snapshot: &Snapshot) -> Result<Option<Box<dyn Dependents + '_>>> {
        let plans = self.plans(snapshot)?;
        Ok((!plans.all.is_empty()).then(|| Box::new(plans) as _))
    }

    fn follow_bulk(&self, preview: &Preview, stamp: Stamp<'_>) -> Result<Vec<TableChange>> {
        let mut changes = Vec::new();
        for plan in self.plans(&preview.before)?.all {
            let edits = plan.query.sources.iter().filter_map(|source| preview.edits.get(&source.def.id));
            // Taking most of a table away costs more than starting from what is left.
            let Some(is_anew) = edits.map(|edit| edit.is_sweeping).max() else { continue };
            let own = match plan.is_synchronous {
                true => self.apply_bulk(&plan, preview, is_anew),
                false => self.record_bulk(&plan, preview, is_anew, stamp).map(|change| vec![change]),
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

impl Dependents for Plans<'_> {
    fn reads(&self, table: TableId) -> bool {
        self.tables.binary_search(&table).is_ok()
    }

    fn follow(
        &self,
        basis: &Basis<'_>,
        writes: &[Write],
        replaced: &[Option<Tuple>],
        stamp: Stamp<'_>,
    ) -> Result<Vec<Write>> {
        let mut derived = Vec::new();
        for plan in &self.all {
            let followed = self.keeper.follow(plan, basis, Commit(writes, replaced), stamp, &mut derived);
            followed.map_err(|error| plan.def.locate(error))?;
        }
        // The log names a table once for each stretch of its writes.
        derived.sort_by_key(|write| write.table);
        Ok(derived)
    }
}
