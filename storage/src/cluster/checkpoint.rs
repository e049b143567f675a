//! One node's checkpoint. Its segments are written while others publish, and only their place in a manifest needs the turn.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use es2_catalog::TableId;
use es2_types::Result;

use super::Marks;
use crate::checkpoint::{Written, write_out};
use crate::compaction::Goal;
use crate::publisher::Publisher;
use crate::{Snapshot, Store, Timestamp, WriteCache};

/// The commits of some virtual nodes, in files that no manifest names yet.
pub struct Flush {
    basis: Snapshot,
    virtual_nodes: Vec<usize>,
    before: Timestamp,
    horizon: Timestamp,
    tables: Vec<(TableId, WriteCache, Written)>,
}

impl Store {
    /// Writes out `caches`, which have all that `basis` lacks of some virtual nodes from before a time.
    pub fn write_flush(
        &self,
        basis: Snapshot,
        (virtual_nodes, before): (Vec<usize>, Timestamp),
        caches: Vec<(TableId, WriteCache)>,
    ) -> Result<Flush> {
        let (context, mut tables) = (&self.inner.context, Vec::new());
        let horizon = basis.state.horizon_at(context);
        for (id, cache) in caches {
            // A table whose flush failed may have been dropped without one.
            let Some(table) = basis.state.tables.get(&id) else { continue };
            let written = write_out(context, &table.def, &cache, horizon)?;
            // The cache remembers them, which shortens the turn.
            let mut members = table.members.iter().filter(|member| member.live_rows() > 0);
            members.try_for_each(|member| cache.deaths_in(&member.segment).map(drop))?;
            tables.push((id, cache, written));
        }
        Ok(Flush { basis, virtual_nodes, before, horizon, tables })
    }

    /// Publishes a flush, unless another node has flushed one of its virtual nodes meanwhile. The caller has the turn.
    pub fn publish_flush(&self, flush: Flush) -> Result<bool> {
        let (context, mut publisher) = (&self.inner.context, Publisher::in_turn(&self.inner, None)?);
        let mut next = (*self.inner.state()).clone();
        let Some((then, now)) = flush.basis.marks().zip(next.marks.as_deref()) else { return Ok(false) };
        if flush.virtual_nodes.iter().any(|&it| then.flushed[it] != now.flushed[it]) {
            return Ok(false);
        }
        let (mut marks, mut last_commit) = (Marks::clone(now), self.inner.last_commit());
        flush.virtual_nodes.iter().for_each(|&it| marks.flushed[it] = marks.flushed[it].max(flush.before));
        next.horizon = next.horizon.max(flush.horizon);
        for (id, cache, written) in flush.tables {
            let Some(table) = next.tables.get_mut(&id) else { continue };
            if flush.basis.def(id).is_none_or(|def| def.revision != table.def.revision) {
                return Ok(false);
            }
            last_commit = last_commit.max(written.newest);
            cache.each_version(|key, _, row| row.into_iter().for_each(|_| table.note_key(key)));
            *table = Arc::new(written.attach(context, table, &cache, next.horizon)?);
        }
        (next.checkpointed, next.marks) = (Timestamp(marks.all_flushed().0 - 1), Some(marks.into()));
        publisher.publish_until(next, last_commit)?;
        self.inner.checkpoints.fetch_add(1, Ordering::Relaxed);
        Ok(true)
    }

    /// Merges where checkpoints have added runs faster than compaction takes them away.
    pub fn bound_runs(&self) {
        while self.inner.compact_step(Goal::FewerRuns).unwrap_or(false) {}
    }

    /// Counts commits that a node has coordinated.
    pub fn count_commit(&self) {
        self.inner.commits.fetch_add(1, Ordering::Relaxed);
    }
}
