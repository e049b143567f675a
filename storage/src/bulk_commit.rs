//! Commits that bypass the log. Their one timestamped record is a manifest.
//!
//! That manifest is also a checkpoint of every commit before it. Otherwise a reader of the store alone could see a
//! table emptied, and not the earlier commit that copied its rows elsewhere. In a cluster, such a reader does not see
//! it until all nodes have checkpointed.

use std::sync::Arc;

use es2_catalog::{Surroundings, TableDef, TableId};
use es2_types::{Error, Result, err, excerpt};

use crate::checkpoint::flush;
use crate::cluster::Retired;
use crate::publisher::Publisher;
use crate::state::State;
use crate::store::Inner;
use crate::{Preview, TableChange, TableState, Timestamp};

/// What a bulk commit needs of whoever orders the others.
pub trait Gate {
    /// Runs `work` while no other commit writes to `tables`, or changes one of their views.
    fn holding<T, E: From<Error>>(&self, tables: &[TableId], work: impl FnOnce() -> Result<T, E>) -> Result<T, E>;
    /// A new timestamp that is later than `floor`.
    fn stamp(&self, floor: Timestamp) -> Result<Timestamp>;
    /// What a commit that changes tables of views must also change. It is asked while the tables are held.
    fn follow(&self, preview: &Preview) -> Result<Vec<TableChange>>;
    /// Fails if a change of rows must not commit after all. It is asked while the tables are held.
    fn validate(&self) -> Result<()> {
        Ok(())
    }
}

/// What becomes of the write caches.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Caches<'a> {
    /// They stay, because the commit only adds empty tables.
    Kept,
    Flushed,
    /// Except those of tables that are dropped, whose flush may be what fails.
    FlushedExcept(&'a [TableId]),
}

/// A commit under way. The caller holds the tables that it changes, so their segments are all their rows.
pub(crate) struct BulkCommit<'a> {
    publisher: Publisher<'a>,
    caches: Caches<'a>,
    /// In a cluster, the tables that it has had checkpointed.
    held: Vec<TableId>,
}

impl<'a> BulkCommit<'a> {
    /// Does what it can while other commits go on.
    pub fn begin(inner: &'a Inner, caches: Caches<'a>) -> Result<Self> {
        if let Some(peers) = inner.context.peers()? {
            let held = peers.held();
            let flushed = (caches != Caches::Kept).then(|| peers.clone().checkpoint(Some(&held)));
            let caches = match (flushed.transpose(), caches) {
                (Ok(_), _) => Caches::Flushed,
                (Err(_), Caches::FlushedExcept(_)) => caches,
                (Err(error), _) => return Err(error),
            };
            return Ok(Self { publisher: inner.publisher()?, caches, held });
        }
        let mut publisher = inner.publisher()?;
        match caches {
            Caches::Kept => {}
            Caches::Flushed => inner.checkpoint_with(&mut publisher, 0)?,
            Caches::FlushedExcept(_) => inner.checkpoint_with(&mut publisher, 0).or_else(|_| publisher.settle())?,
        }
        Ok(Self { publisher, caches, held: Vec::new() })
    }

    pub fn state(&self) -> Arc<State> {
        self.publisher.inner.state()
    }

    /// Commits what `edit` makes of the state.
    pub fn finish(mut self, gate: &impl Gate, edit: impl FnOnce(&mut State, Timestamp) -> Result<()>) -> Result<()> {
        let (inner, context) = (self.publisher.inner, &self.publisher.inner.context);
        // A store that is down should be found out before everyone waits for it.
        self.publisher.confirm()?;
        if let Some(turn) = &mut self.publisher.turn {
            let (timestamp, before) = (turn.seal(self.publisher.latest.number + 1)?, inner.state());
            let mut next = State { horizon: before.horizon_at(context), ..(*before).clone() };
            edit(&mut next, timestamp)?;
            // A table that has joined a family since the hold was asked for may have commits with its former owners.
            let is_split = |def: &&Arc<TableDef>| {
                next.tables.get(&def.id).is_some_and(|it| it.def.partitions() != def.partitions())
            };
            if let Some(def) =
                before.tables.values().map(|it| &it.def).filter(is_split).find(|it| !self.held.contains(&it.id))
            {
                return Err(def.was_altered());
            }
            let is_kept = |def: &TableDef| next.tables.get(&def.id).is_some_and(|it| it.def.revision == def.revision);
            let former = before.tables.values().filter(|it| self.caches == Caches::Flushed && !is_kept(&it.def));
            next.retired.extend(former.map(|table| Retired { until: timestamp, table: table.clone() }));
            next.marks.iter_mut().for_each(|marks| Arc::make_mut(marks).last_bulk = timestamp);
            return self.publisher.commit_sealed(next, timestamp);
        }
        // With the log held no commit is under way, so this one takes its place in the order of timestamps.
        let mut log = inner.log()?;
        let mut next = (*inner.state()).clone();
        next.horizon = next.horizon_at(context);
        let has_cached = next.tables.values().any(|table| table.caches().next().is_some());
        let flushes = has_cached && self.caches != Caches::Kept;
        if flushes {
            (next.log, next.frozen_until) = (log.rotate()?, None);
            let tables = next
                .tables
                .iter_mut()
                .filter(|(id, _)| !matches!(self.caches, Caches::FlushedExcept(ids) if ids.contains(id)));
            for (_, table) in tables {
                for cache in table.caches().cloned().collect::<Vec<_>>() {
                    *table =
                        Arc::new(TableState { active: Arc::default(), ..flush(context, table, &cache, next.horizon)? });
                }
            }
        }
        let timestamp = gate.stamp(inner.last_commit().max(next.horizon))?;
        if flushes || !has_cached {
            next.checkpointed = timestamp;
        }
        edit(&mut next, timestamp)?;
        self.publisher.commit(next, &mut log, timestamp, flushes)
    }
}

impl State {
    /// The table that `def` is a definition of, unless its columns or its name have changed since.
    pub(crate) fn unaltered(&self, def: &TableDef) -> Result<&Arc<TableState>> {
        self.tables.get(&def.id).filter(|table| table.def.version == def.version).ok_or_else(|| def.was_altered())
    }

    /// Fails if another table has the name.
    pub(crate) fn check_name(&self, def: &TableDef) -> Result<()> {
        let is_rival = |other: &TableDef| other.name == def.name && other.id != def.id && !other.is_part;
        if !def.is_part && self.tables.values().any(|table| is_rival(&table.def)) {
            return Err(err!(Constraint as TableExists, "the table {} exists already", excerpt(&def.name)));
        }
        Ok(())
    }

    /// Gives a table another definition with the same key, and the tables collocated with it its bounds. One that
    /// `is_joining` them first adds theirs to its own.
    pub(crate) fn redefine(&mut self, mut def: Arc<TableDef>, is_joining: bool) -> Result<()> {
        let mut others = self.tables.values().filter(|table| is_joining && table.def.id != def.id);
        def = others.find_map(|other| def.following(&other.def).transpose()).transpose()?.map_or(def.clone(), Arc::new);
        for table in self.tables.values_mut() {
            let next =
                if table.def.id == def.id { Some(def.clone()) } else { table.def.following(&def)?.map(Arc::new) };
            next.into_iter().for_each(|next| *table = Arc::new(table.redefined(next)));
        }
        Ok(())
    }
}

impl Surroundings for Inner {
    fn new_id(&self) -> u64 {
        self.context.new_id()
    }

    fn table(&self, name: &str) -> Result<Arc<TableDef>> {
        Ok(self.snapshot().table_named(name)?.def.clone())
    }
}
