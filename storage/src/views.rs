//! What storage knows of aggregate views: which tables belong together, and what a bulk commit is about to change.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};

use es2_catalog::{Surroundings, TableDef, TableId, ViewDef};
use es2_types::{Result, err, excerpt};
use roaring::RoaringBitmap;
use smallvec::SmallVec;

use crate::bulk_commit::{BulkCommit, Caches};
use crate::files::FileId;
use crate::members::{Member, Members};
use crate::state::State;
use crate::{Gate, Snapshot, Store, TableState, TableView, Timestamp};

/// Stands for the definitions of a snapshot's tables, and keeps none of their rows or files.
#[derive(Default)]
pub struct CatalogMark(Weak<State>);

/// Equal for two of a writer's snapshots only if a table has the same rows and definition in both. That is not so for
/// a [`Preview`], or in a reader, which does not learn when a bulk commit was made.
#[derive(PartialEq, Eq)]
pub struct RowsMark {
    revision: u32,
    /// That of the last bulk change, or in a cluster the snapshot's own, since other nodes have the write caches.
    time: Timestamp,
    /// The identity of each write cache, and how many of its versions count.
    caches: SmallVec<[(u64, usize); 2]>,
}

/// A bulk commit that is about to be made. No other commit changes its tables, or those of their views, until it is.
pub struct Preview {
    /// The database without it.
    pub before: Snapshot,
    /// The database with it.
    pub after: Snapshot,
    /// The tables in which it changes a row.
    pub edits: BTreeMap<TableId, Edit>,
}

/// What a bulk commit does to one table.
pub struct Edit {
    /// The rows that come.
    pub added: TableView,
    /// The rows that go.
    pub removed: TableView,
    /// At least half of the rows go.
    pub is_sweeping: bool,
}

impl Preview {
    pub(crate) fn new(before: Snapshot) -> Self {
        Self { after: before.clone(), before, edits: BTreeMap::new() }
    }

    /// The table's write caches must be empty.
    pub(crate) fn add(
        &mut self,
        id: TableId,
        added: &[Member],
        doomed: &BTreeMap<FileId, RoaringBitmap>,
    ) -> Result<()> {
        if added.is_empty() && doomed.is_empty() {
            return Ok(());
        }
        let (table, mut kept, mut removed) = (self.before.table(id)?, Vec::new(), Vec::new());
        for member in table.members.iter() {
            let with_dead = |dead: RoaringBitmap| Member { dead: Arc::new(dead), ..member.clone() };
            let positions = doomed.get(&member.segment.id());
            kept.push(positions.map_or_else(|| member.clone(), |it| with_dead(&*member.dead | it)));
            removed.extend(positions.map(|it| with_dead(member.positions_except(it))));
        }
        let rows = |members: &[Member]| members.iter().map(Member::live_rows).sum::<u64>();
        let is_sweeping = rows(&removed) >= rows(&kept).max(1);
        let with = |snapshot: &Snapshot, members: Vec<Member>| {
            let (mut state, members) = ((*snapshot.state).clone(), Members::new(&table.def, members));
            state.tables.insert(id, Arc::new(TableState { members, ..(**table).clone() }));
            Snapshot { state: Arc::new(state), ..snapshot.clone() }
        };
        self.after = with(&self.after, [&kept, added].concat());
        let (added, removed) = (with(&self.before, added.to_vec()).view(id)?, with(&self.before, removed).view(id)?);
        self.edits.insert(id, Edit { added, removed, is_sweeping });
        Ok(())
    }
}

impl State {
    pub(crate) fn views(&self) -> impl Iterator<Item = (&Arc<TableDef>, &ViewDef)> {
        self.tables.values().filter_map(|table| Some((&table.def, table.def.view.as_deref()?)))
    }

    /// `ids` and the tables that go when those do. It fails if a view that stays reads one.
    pub(crate) fn doomed_with(&self, ids: &[TableId]) -> Result<Vec<TableId>> {
        let mut all = ids.to_vec();
        for (def, view) in self.views() {
            if ids.contains(&def.id) {
                all.extend([view.workings, view.backlog]);
            } else if let Some(table) =
                view.tables.iter().filter(|id| ids.contains(id)).find_map(|id| self.tables.get(id))
            {
                let name = excerpt(&def.name);
                return Err(table
                    .def
                    .locate(err!(Constraint as InUse, "the view {name} uses it; drop the view first")));
            }
        }
        Ok(all)
    }
}

impl Snapshot {
    /// The views, also those that are not built yet.
    pub fn views(&self) -> impl Iterator<Item = (&Arc<TableDef>, &ViewDef)> {
        self.state.views()
    }

    /// `tables`, and for each view that is or reads one of them, all the tables that it is made of and made from.
    pub fn with_their_views(&self, tables: &[TableId]) -> Vec<TableId> {
        let mut all = tables.to_vec();
        for (def, view) in self.views() {
            let own = || view.tables.iter().copied().chain([def.id, view.workings, view.backlog]);
            all.extend(own().filter(|_| own().any(|id| tables.contains(&id))));
        }
        all.sort_unstable();
        all.dedup();
        all
    }

    /// A mark of a table's rows, which keeps none of them.
    pub fn rows_mark(&self, id: TableId) -> Result<RowsMark> {
        let table = self.table(id)?;
        let caches = table.frozen.iter().chain([&table.active]).map(|it| (it.id, it.prefix_at(self.timestamp())));
        Ok(RowsMark {
            revision: table.def.revision,
            time: if self.is_distributed() { self.timestamp() } else { table.last_bulk_change },
            caches: caches.collect(),
        })
    }

    /// A mark for [`Self::has_catalog`].
    pub fn catalog_mark(&self) -> CatalogMark {
        CatalogMark(Arc::downgrade(&self.state))
    }

    /// Whether it is sure to have the definitions that the marked snapshot had.
    #[inline]
    pub fn has_catalog(&self, mark: &CatalogMark) -> bool {
        std::ptr::eq(mark.0.as_ptr(), Arc::as_ptr(&self.state))
    }
}

impl Store {
    /// What new definitions need of it.
    pub fn surroundings(&self) -> &dyn Surroundings {
        &*self.inner
    }

    /// Finds out whether a bulk commit with an unknown outcome took effect, so that the next snapshot tells.
    pub fn settle(&self) -> Result<()> {
        if self.inner.is_in_doubt.load(Ordering::Acquire) { self.inner.publisher().map(drop) } else { Ok(()) }
    }

    /// Lets users see a view from now on. The caller holds its tables, and has applied its backlog.
    pub fn finish_view(&self, def: &TableDef, gate: &impl Gate) -> Result<()> {
        self.check_writable()?;
        BulkCommit::begin(&self.inner, Caches::Flushed)?.finish(gate, |state, timestamp| {
            let table = state.unaltered(def)?;
            let built = TableState { created: timestamp, ..table.redefined(Arc::new(table.def.as_built())) };
            state.tables.insert(def.id, Arc::new(built));
            Ok(())
        })
    }
}
