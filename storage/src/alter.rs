//! Changing and dropping tables while they are in use.
//!
//! A new definition commits at once, because segments are read under whichever one their table has. Snapshots that are
//! open keep their state, and so their definition. A commit that was prepared under the old one is refused.

use std::sync::Arc;

use es2_catalog::{Alter, TableDef, TableId, altered};
use es2_types::{Result, err, excerpt};

use crate::bulk::matching;
use crate::bulk_commit::{BulkCommit, Caches};
use crate::indexing::Backfill;
use crate::members::{Member, Members};
use crate::rekey::Rewrite;
use crate::{Gate, Store, TableState};

/// How often a table that needs new files is caught up with before its writers have to wait.
const OPEN_ROUNDS: usize = 2;

/// The files that a change needs before it can commit.
enum Preparation<'a> {
    Key(Rewrite<'a>),
    Indexes(Backfill),
}

impl Preparation<'_> {
    fn catch_up(&mut self, store: &Store, members: &[Member]) -> Result<()> {
        match self {
            Self::Key(rewrite) => rewrite.catch_up(members),
            Self::Indexes(backfill) => backfill.catch_up(&store.inner.context, members),
        }
    }
}

impl Store {
    /// The definition that [`Self::alter`] would give a table.
    pub fn preview(&self, def: &TableDef, alter: &Alter) -> Result<TableDef> {
        altered(def, alter, &*self.inner)
    }

    /// Changes the definition of a table, unless that has changed since `def`. It returns once the segments have the
    /// layout that it asks for.
    pub fn alter(&self, def: &TableDef, alter: &Alter, gate: &impl Gate) -> Result<()> {
        self.check_writable()?;
        let next = Arc::new(self.preview(def, alter)?);
        self.inner.state().check_name(&next)?;
        self.inner.state().views().try_for_each(|(view, _)| view.check_follows(def, &next))?;
        let mut preparation = match def.has_hidden_key() && !next.has_hidden_key() {
            true => Some(Preparation::Key(Rewrite::new(self, &next))),
            false => Backfill::new(def, &next).map(Preparation::Indexes),
        };
        // Rows must stay where they are, so that those which come or go meanwhile can be told from the rest.
        let alone = preparation.is_some().then(|| self.inner.compacting.write());
        let round = |preparation: &mut Preparation<'_>| {
            self.checkpoint_of(&[def.id])?;
            let members = self.inner.state().unaltered(def)?.members.to_vec();
            preparation.catch_up(self, &members)
        };
        (0..OPEN_ROUNDS).try_for_each(|_| preparation.iter_mut().try_for_each(round))?;
        let held = [vec![def.id], self.kin_of(&next)].concat();
        gate.holding(&held, || {
            // Other nodes go on compacting, and none can checkpoint while the commit catches up with that.
            preparation.iter_mut().filter(|_| self.is_node()).try_for_each(round)?;
            self.commit_alter(def, alter, preparation.map(|preparation| (preparation, next)), gate)
        })?;
        drop(alone);
        self.inner.rewrite_outdated(def.id);
        Ok(())
    }

    /// In a cluster, the tables whose bounds move with a definition's. Their commits would be with the wrong owners.
    pub(crate) fn kin_of(&self, def: &TableDef) -> Vec<TableId> {
        let family = |def: &TableDef| def.partitioner.as_ref().filter(|it| it.is_by_range()).map(|it| it.family);
        let (state, own) = (self.inner.state(), family(def).filter(|_| self.is_node()));
        state.tables.values().filter(|it| own.is_some() && family(&it.def) == own).map(|it| it.def.id).collect()
    }

    /// Drops tables and views as one, unless a definition has changed since. It reads none of their files.
    pub fn drop_tables(&self, defs: &[Arc<TableDef>], gate: &impl Gate) -> Result<()> {
        self.check_writable()?;
        let ids: Vec<_> = defs.iter().map(|def| def.id).collect();
        gate.holding(&ids, || {
            let ids = self.inner.state().doomed_with(&ids)?;
            let commit = BulkCommit::begin(&self.inner, Caches::FlushedExcept(&ids))?;
            // A view that seemed abandoned to a node that lagged may have been finished.
            let is_built = |def: &TableDef| def.view.as_ref().is_none_or(|view| view.is_built);
            for def in defs {
                (is_built(&commit.state().unaltered(def)?.def) == is_built(def))
                    .then_some(())
                    .ok_or_else(|| def.was_altered())?;
            }
            commit.finish(gate, |state, _| {
                state.tables.retain(|id, _| !ids.contains(id));
                Ok(())
            })
        })
    }

    fn commit_alter(
        &self,
        def: &TableDef,
        alter: &Alter,
        prepared: Option<(Preparation<'_>, Arc<TableDef>)>,
        gate: &impl Gate,
    ) -> Result<()> {
        let commit = BulkCommit::begin(&self.inner, Caches::Flushed)?;
        let state = commit.state();
        let table = state.unaltered(def)?;
        // A partition may have split meanwhile, or an index have come that this change would have to build anew.
        let (mut preparation, next) = match prepared {
            Some((preparation, next)) if table.def.revision == def.revision => (Some(preparation), next),
            Some(_) => return Err(def.was_altered()),
            None => (None, Arc::new(self.preview(&table.def, alter)?)),
        };
        if preparation.is_none() && Backfill::new(&table.def, &next).is_some() {
            return Err(def.was_altered());
        }
        state.views().try_for_each(|(view, _)| view.check_follows(&table.def, &next))?;
        state.check_name(&next).and_then(|()| check_constraints(table, &next))?;
        let starts_over = check_new_columns(table, &next)?;
        preparation.iter_mut().try_for_each(|preparation| preparation.catch_up(self, &table.members))?;
        commit.finish(gate, |state, timestamp| {
            let (last_key, reads) = (table.last_key.clone(), table.reads.clone());
            let changed = match preparation {
                Some(Preparation::Key(rewrite)) => TableState { reads, ..rewrite.finish(timestamp, state.horizon)? },
                _ if starts_over => TableState { last_key, reads, ..TableState::new(next.clone(), timestamp) },
                Some(Preparation::Indexes(built)) => TableState {
                    members: Members::new(&next, built.members.into_values().collect()),
                    ..(**table).clone()
                },
                None => (**table).clone(),
            };
            state.tables.insert(def.id, Arc::new(changed));
            // A table that it joins may have split since it was defined.
            let is_joining =
                table.def.partitioner.as_ref().map(|it| it.family) != next.partitioner.as_ref().map(|it| it.family);
            state.redefine(next, is_joining)
        })
    }
}

/// Tests new constraints, and old ones too, because a wider type can change what a condition means: integers divide without a fraction, and 0.1 is another REAL.
fn check_constraints(table: &TableState, next: &Arc<TableDef>) -> Result<()> {
    for ((check, violation), member) in
        next.checks_changed_since(&table.def).flat_map(|it| table.members.iter().map(move |member| (it, member)))
    {
        if !matching(&member.under(next), violation).map_err(|error| next.locate(error))?.is_empty() {
            return Err(next.locate(err!(
                Constraint as Check,
                "a row that it has would break CHECK {}",
                excerpt(check)
            )));
        }
    }
    Ok(())
}

/// Whether a new column has no value for older rows, of which the table must then have none, nor any in its past.
fn check_new_columns(table: &TableState, next: &TableDef) -> Result<bool> {
    let lacks_value = |&column: &usize| {
        !next.stored.field(column).is_nullable()
            && next.initial[column].is_null()
            && !table.def.field_ids.contains(&next.field_ids[column])
    };
    let Some(column) = (0..next.names.len()).find(lacks_value) else { return Ok(false) };
    if table.members.iter().any(|member| member.live_rows() > 0) {
        let name = excerpt(&next.names[column]);
        return Err(table
            .def
            .locate(err!(Constraint as NotNull, "it has rows, so the NOT NULL column {name} needs a default")));
    }
    Ok(true)
}
