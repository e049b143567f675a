//! Each primary flushes its own virtual nodes, and every node trims its replicas as it loads the manifests.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use es2_catalog::TableId;
use es2_storage::{Snapshot, Timestamp};
use es2_types::Result;

use crate::messages::{Answer, Refusal, Request};
use crate::node::{Event, Halt, Node, PATIENCE, State, TICK, wait_unless};
use crate::placement::virtual_node;
use crate::plan::Plan;
use crate::replica::cache_of;

/// A virtual node with a commit in doubt for longer is left for the next checkpoint.
const CLOSING_TIME: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_secs(1);
/// What an outcome takes in memory.
const OUTCOME_BYTES: usize = 64;

/// Writers wait for them to be forgotten only past this, since that takes a checkpoint of every node.
const LEAST_OUTCOME_LIMIT_BYTES: usize = 64 << 20;

fn outcome_bytes(state: &State) -> usize {
    state.replicas.values().map(|replica| replica.outcomes.len().saturating_sub(replica.bars) * OUTCOME_BYTES).sum()
}

/// The sole right to flush on this node.
struct Flushing<'a>(&'a Node);

impl Drop for Flushing<'_> {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.claims.is_flushing = false;
        state.waiters.wake(Event::Change);
    }
}

impl Node {
    /// Writers wait when the write caches that it leads reach this. It has as much again for each backup.
    pub fn cache_limit_bytes(&self, plan: &Plan) -> usize {
        2 * self.store.config().write_cache_bytes / (plan.backups + 1)
    }

    pub fn weigh(&self, state: &mut State) {
        state.led_bytes = state.replicas.values().filter(|it| it.lead.is_some()).map(|it| it.size_bytes()).sum();
        state.has_most_outcomes =
            outcome_bytes(state) > self.store.config().write_cache_bytes.max(LEAST_OUTCOME_LIMIT_BYTES);
    }

    /// Has its replicas follow the latest manifest that the store has loaded.
    pub fn absorb_into(&self, state: &mut State) {
        let Ok(base) = self.store.catalog() else { return };
        let Some(marks) = base.marks() else { return };

        let (is_short, mut old) = (outcome_bytes(state) > self.store.config().write_cache_bytes / 2, Vec::new());
        let all_flushed = marks.all_flushed();
        for (&at, replica) in &mut state.replicas {
            old.extend(Some(replica.trim(marks.flushed[at])).filter(|tables| !tables.is_empty()));
            replica.forget(all_flushed, is_short);
        }
        if !old.is_empty() {
            state.copies.clear();
            self.world.spawn_blocking(Box::new(move || drop(old)));
        }
        self.weigh(state);
        state.base = base;
        state.waiters.wake(Event::Change);
    }

    pub async fn load_manifest(self: &Arc<Self>, least: u64) -> Result<()> {
        let node = self.clone();
        self.world.aside(move || node.store.load(least).map(|()| node.absorb_into(&mut node.state.lock()))).await
    }

    /// Loads each manifest that is announced, or that something waits for.
    pub async fn follow_manifests(self: Arc<Self>) -> Result<()> {
        loop {
            let due = |state: &mut State, _| {
                let wanted = state.wanted_manifest.max(state.plan.manifest);
                wait_unless(state.base.manifest() < wanted, Event::Change).map(|()| wanted)
            };
            let wanted = self.until(Duration::MAX, due).await.map_err(Refusal::into_error)?;
            let failure = self.load_manifest(wanted).await.err();
            if self.state.lock().base.manifest() < wanted {
                failure.into_iter().for_each(|failure| self.state.lock().failure = Some(failure));
                self.pause(4 * TICK).await?;
            }
        }
    }

    /// Checkpoints when the write caches are half full, and else at the interval if the store lacks anything.
    pub async fn checkpoint_when_due(self: Arc<Self>) -> Result<()> {
        loop {
            let due = |state: &mut State, now| {
                let is_time =
                    now >= state.checkpointed + Duration::from_millis(state.base.settings().checkpoint_interval_ms);
                wait_unless(is_time || state.led_bytes >= self.cache_limit_bytes(&state.plan) / 2, Event::Duty)?;
                let led = || state.replicas.iter().filter(|(_, replica)| replica.lead.is_some());
                // Until it has flushed past the commits of others, readers of the store cannot see those.
                let lags = led().any(|(_, it)| !it.tables.is_empty() || it.flushed <= state.base.timestamp());
                wait_unless(lags, Event::Duty).map(|()| led().map(|(&at, _)| at).collect())
            };
            let led = self.until(Duration::MAX, due).await.map_err(Refusal::into_error)?;
            let flushed = async { self.flush(led, self.stamp(1, self.deadline()).await?.time, None).await }.await;
            self.state.lock().failure = flushed.clone().err().map(Refusal::into_error);
            match flushed {
                Ok(0) => self.state.lock().checkpointed = self.world.now(),
                _ => self.pause(RETRY).await?,
            }
            let node = self.clone();
            self.world
                .aside(move || {
                    node.store.bound_runs();
                    Ok(())
                })
                .await?;
        }
    }

    /// Makes sure that nothing more commits before a time, and that every replica knows all that has.
    async fn close(self: &Arc<Self>, virtual_nodes: &[usize], before: Timestamp) -> Vec<usize> {
        let (deadline, mut closing, mut closed) = (self.world.now() + CLOSING_TIME, Vec::new(), Vec::new());
        for &at in virtual_nodes {
            let step = |state: &mut State, now| {
                state.serve(self, at, now)?;
                let lead = state.lead(at)?;
                lead.blocker(before, |_| true).map_or(Ok(()), |time| Err(Halt::Wait(Event::Finished(at, time))))?;
                lead.close(before);
                Ok(state.last_proposal(at))
            };
            closing.extend(self.until(deadline, step).await.map(|proposal| (at, proposal)));
        }
        let deadline = self.world.now() + CLOSING_TIME;
        for (at, proposal) in closing {
            closed.extend(self.await_safe(proposal, deadline).await.map(|()| at));
        }
        closed
    }

    /// Puts the commits before a time into segments, unless none is to `tables`. Returns how many virtual nodes are left.
    pub async fn flush(
        self: &Arc<Self>,
        virtual_nodes: Vec<usize>,
        before: Timestamp,
        tables: Option<&[TableId]>,
    ) -> Answer<usize> {
        let mut closed = self.close(&virtual_nodes, before).await;
        let left = virtual_nodes.len() - closed.len();
        let has_rows = |state: &State, at: &usize| {
            let own = state.replicas.get(at);
            own.is_none_or(|it| tables.is_none_or(|tables| tables.iter().any(|table| it.tables.contains_key(table))))
        };
        let begin = |state: &mut State, _| {
            if !closed.iter().any(|at| has_rows(state, at)) {
                return Ok(None);
            }
            wait_unless(!std::mem::replace(&mut state.claims.is_flushing, true), Event::Change)?;
            Ok(Some((Flushing(self), state.base.clone())))
        };
        let Some((_flushing, basis)) = self.until(Duration::MAX, begin).await? else { return Ok(left) };
        closed.retain(|&at| basis.marks().is_some_and(|marks| marks.flushed[at] < before));
        if closed.is_empty() {
            return Ok(left);
        }
        let (node, count) = (self.clone(), closed.len());
        let Some(flush) = self.world.aside(move || node.write_flush(basis, closed, before)).await? else {
            return Ok(left + count);
        };
        let (node, _turn) = (self.clone(), self.claim(None).await?);
        let is_published = self.world.aside(move || node.store.publish_flush(flush)).await;
        self.absorb_into(&mut self.state.lock());
        Ok(if is_published? { left } else { left + count })
    }

    /// `None` if a replica has changed so that it no longer continues `basis`.
    fn write_flush(
        &self,
        basis: Snapshot,
        closed: Vec<usize>,
        before: Timestamp,
    ) -> Result<Option<es2_storage::cluster::Flush>> {
        let mut tables = BTreeMap::<TableId, Vec<_>>::new();
        for &at in &closed {
            let state = self.state.lock();
            let continues =
                |it: &&crate::replica::Replica| basis.marks().is_some_and(|marks| marks.flushed[at] == it.flushed);
            let Some(replica) = state.replicas.get(&at).filter(|it| it.lead.is_some()).filter(continues) else {
                return Ok(None);
            };
            replica.tables.iter().for_each(|(&id, it)| tables.entry(id).or_default().append(&mut it.before(before)));
        }
        let caches = tables.into_iter().filter(|it| !it.1.is_empty()).map(|(id, versions)| (id, cache_of(versions)));
        self.store.write_flush(basis, (closed, before), caches.collect()).map(Some)
    }

    /// Has every primary flush all that has been committed: to some tables, or else to any.
    pub async fn checkpoint(self: &Arc<Self>, tables: Option<&[TableId]>) -> Result<()> {
        let (stamp, count) = (self.stamp(1, self.deadline()).await?, self.virtual_nodes);
        self.load_manifest(stamp.catalog).await?;
        let base = self.state.lock().base.clone();
        let defs = tables.into_iter().flatten().filter_map(|&id| base.def(id));
        let mut left: Vec<_> =
            defs.flat_map(|def| (0..def.partitions()).map(|it| virtual_node(def, it, count))).collect();
        left.extend((0..count).filter(|_| tables.is_none()));
        left.sort_unstable();
        left.dedup();
        let request = |own: &[usize]| Request::Checkpoint {
            before: stamp.time,
            tables: tables.map(Into::into),
            virtual_nodes: own.into(),
        };
        for (_, answer) in self.ask_primaries(left, (self.deadline() + PATIENCE, Duration::MAX), request).await {
            answer.map_err(Refusal::into_error)?;
        }
        self.load_manifest(u64::MAX).await
    }
}
