//! A primary's part in a commit: timestamp ordering, the vote, and finishing what a coordinator has left.

use std::sync::Arc;
use std::time::Duration;

use es2_catalog::TableId;
use es2_storage::{Lookup, Snapshot, Timestamp};
use es2_types::{Result, err};

use crate::lead::{Lead, ReadMarks, Stage, Writer};
use crate::messages::{Answer, Key, Record, Refusal, Reply, Request, Restart, Row, Share, Stamp, Wanted};
use crate::node::{Event, Guard, Halt, Node, PATIENCE, State, Step, lead_in, wait_unless};
use crate::outcomes::{CommitId, Fate};
use crate::plan::NodeId;
use crate::replication::Proposal;

/// A commit that has been prepared for this long is finished without its coordinator.
const ABANDONED: Duration = Duration::from_millis(500);

/// A row as far as the write cache knows, or else the segments to look in.
enum Found {
    Row(Option<Row>),
    Below(Snapshot),
}

impl Lead {
    /// Why a key cannot be written at a time, if a reader has been told what it has afterwards.
    fn lateness(&mut self, marks: &mut ReadMarks, time: Timestamp, table: TableId, key: &Key) -> Option<Restart> {
        let own = self.tables.entry(table).or_default();
        own.last_write = own.last_write.max(time);
        if self.writers.get(&time).is_some_and(|writer| writer.keys.contains(&(table, key.clone()))) {
            return None;
        }
        let is_late = self.floor > Some(time) || own.scanned.max(*marks.of(table, key)) > time;
        (own.promised > time).then_some(Restart::Wait).or(is_late.then_some(Restart::Late))
    }
}

impl State {
    /// Waits until it may answer a request with this stamp for a virtual node.
    pub fn serve_at(&mut self, node: &Node, virtual_node: usize, stamp: Stamp, now: Duration) -> Step<()> {
        wait_unless(self.plan.era >= stamp.era || node.settings.lacks(Guard::Fencing), Event::Change)?;
        self.serve(node, virtual_node, now).and_then(|()| self.need_manifest(stamp.catalog))
    }

    /// Refuses an attempt for good, and gives up its place.
    fn refuse(&mut self, virtual_node: usize, time: Timestamp, refusal: Refusal) -> Halt {
        if let Ok(lead) = self.lead(virtual_node) {
            lead.refused.insert(time);
            lead.writers.remove(&time);
            self.waiters.wake(Event::Finished(virtual_node, time));
        }
        Halt::Refuse(refusal)
    }

    /// Whether an attempt has been prepared, and so is not to be judged again; `None` if that may be forgotten.
    fn has_prepared(&self, virtual_node: usize, id: CommitId, time: Timestamp) -> Option<bool> {
        let replica = self.replicas.get(&virtual_node)?;
        let is_there =
            replica.prepared.contains_key(&time) || replica.outcomes.get(&id) == Some(&Fate::Committed(time));
        (is_there || id.time() >= replica.forgotten || time >= replica.flushed).then_some(is_there)
    }
}

impl Node {
    /// Gives a transaction its place among the writers of some keys, and the rows that are before it.
    pub async fn read_keys(
        &self,
        (from, stamp): (NodeId, Stamp),
        keys: &[Wanted],
        span: Duration,
        deadline: Duration,
    ) -> Answer {
        let (time, groups) = (stamp.time, || keys.chunk_by(|a, b| a.virtual_node == b.virtual_node));
        // All places come first, or a wait for one key would make it late for the next.
        for keys in groups().filter(|keys| keys.iter().any(|key| key.reserves)) {
            self.until(deadline, |state, now| self.reserve(state, stamp, keys, Stage::Reserved(now + span, from), now))
                .await?;
        }
        let mut found = Vec::with_capacity(keys.len());
        for keys in groups() {
            let at = keys[0].virtual_node;
            let step = |state: &mut State, now| {
                state.serve_at(self, at, stamp, now)?;
                let (lead, read) = (lead_in(&mut state.replicas, at)?, || keys.iter().filter(|key| key.reads));
                let is_in_way = |writer: &Writer| read().any(|it| writer.keys.contains(&(it.table.0, it.key.clone())));
                if let Some(earlier) = lead.blocker(time, is_in_way) {
                    return Err(Halt::Wait(Event::Finished(at, earlier)));
                }
                if let Some(Writer { stage: Stage::Reserved(until, _), .. }) = lead.writers.get_mut(&time) {
                    *until = now + span;
                }
                for Wanted { table: (table, _), key, .. } in read() {
                    let mark = state.marks.of(*table, key);
                    *mark = if self.settings.lacks(Guard::ReadMarks) { *mark } else { time.max(*mark) };
                    let cached = state.replicas[&at].tables.get(table).and_then(|versions| versions.get(key, time));
                    found.push(cached.map_or_else(|| Found::Below(state.base.clone()), |row| Found::Row(row.map(Row))));
                }
                Ok(())
            };
            self.until(deadline, step).await?;
        }
        let mut rest = Vec::new();
        for (number, (wanted, found)) in keys.iter().filter(|key| key.reads).zip(&mut found).enumerate() {
            if let Found::Below(base) = found {
                match stored(base, wanted, time, false)? {
                    Lookup::NotCached => rest.push((number, base.clone(), wanted.clone())),
                    known => *found = Found::Row(known.found().map(Row)),
                }
            }
        }
        let mut rows: Vec<_> = found.into_iter().map(|it| if let Found::Row(row) = it { row } else { None }).collect();
        if !rest.is_empty() {
            let read = move || -> Result<Vec<_>> {
                rest.iter().map(|(number, base, it)| Ok((*number, stored(base, it, time, true)?.found()))).collect()
            };
            self.world.aside(read).await?.into_iter().for_each(|(number, row)| rows[number] = row.map(Row));
        }
        Ok(Reply::Rows(rows))
    }

    fn reserve(&self, state: &mut State, stamp: Stamp, keys: &[Wanted], stage: Stage, now: Duration) -> Step<()> {
        let (at, time, reserved) = (keys[0].virtual_node, stamp.time, || keys.iter().filter(|key| key.reserves));
        state.serve_at(self, at, stamp, now)?;
        let lead = lead_in(&mut state.replicas, at)?;
        let late = reserved().filter_map(|it| lead.lateness(&mut state.marks, time, it.table.0, &it.key)).max();
        if let Some(restart) = late.or(lead.refused.contains(&time).then_some(Restart::Late)) {
            return Err(Halt::Refuse(Refusal::Restart(restart)));
        }
        let new = || Writer { keys: Default::default(), stage };
        if let Writer { keys, stage: Stage::Reserved(..) } = lead.writers.entry(time).or_insert_with(new) {
            keys.extend(reserved().map(|it| (it.table.0, it.key.clone())));
        }
        Ok(())
    }

    /// Votes on a commit: yes by having it on all replicas, or else no for good.
    pub async fn prepare(
        self: &Arc<Self>,
        era: u64,
        holder: Option<NodeId>,
        shares: &[(usize, Arc<Share>)],
        deadline: Duration,
    ) -> Answer {
        let (mut proposals, mut uncovered) = (smallvec::SmallVec::<[Proposal; 4]>::new(), Vec::new());
        for (at, share) in shares {
            let step = |state: &mut State, now| {
                wait_unless(state.plan.era >= era, Event::Change)?;
                state.serve(self, *at, now)?;
                let forgotten = || err!(Unavailable, "the commit has taken too long to be known");
                if !state.has_prepared(*at, share.id, share.time).ok_or_else(forgotten)? {
                    if let Some(refusal) = self.objection(state, *at, (era, holder), share, &mut uncovered)? {
                        return Err(state.refuse(*at, share.time, refusal));
                    }
                    let alone = Stage::Alone(state.replicas[at].sequence + 1);
                    let stage = if share.others.is_empty() { alone } else { Stage::Prepared(now + ABANDONED) };
                    state.lead(*at)?.writers.insert(share.time, Writer::of(share, stage));
                    self.propose(state, *at, Record::Prepare(share.clone()), now);
                }
                Ok(state.last_proposal(*at))
            };
            let proposal = self.until(deadline, step).await;
            if !uncovered.is_empty() {
                Box::pin(self.extend_coverage(*at, era, std::mem::take(&mut uncovered))).await;
            }
            proposals.push(proposal?);
        }
        for proposal in proposals {
            self.await_safe(proposal, deadline).await?;
        }
        Ok(Reply::Done)
    }

    fn objection(
        &self,
        state: &mut State,
        at: usize,
        (era, holder): (u64, Option<NodeId>),
        share: &Share,
        uncovered: &mut Vec<crate::overlay::Gap>,
    ) -> Step<Option<Refusal>> {
        if state.replicas[&at].outcomes.contains_key(&share.id) {
            return Ok(Some(Refusal::Barred));
        }
        let is_held = share.writes.iter().any(|write| state.plan.holds(write.0, holder));
        let is_full = state.led_bytes >= self.cache_limit_bytes(&state.plan) || state.has_most_outcomes;
        let lead = lead_in(&mut state.replicas, at)?;
        let late = share.writes.iter().filter_map(|it| lead.lateness(&mut state.marks, share.time, it.0, &it.1)).max();
        let is_stale = era < state.plan.era
            || lead.refused.contains(&share.time)
            || lead.is_before_coverage(era, share.time, &share.writes);
        let restart = is_held
            .then_some(Restart::Wait)
            .or(is_full.then_some(Restart::Full))
            .or(late)
            .or(is_stale.then_some(Restart::Late));
        if restart.is_none() {
            *uncovered = lead.gaps(era, &share.writes);
        }
        Ok(restart.or((!uncovered.is_empty()).then_some(Restart::Late)).map(Refusal::Restart))
    }

    /// Ends a transaction's part in a virtual node. Whoever says so knows the outcome.
    pub fn finish(self: &Arc<Self>, state: &mut State, at: usize, time: Timestamp, commits: bool, now: Duration) {
        let Ok(lead) = state.lead(at) else { return };
        let Some(stage @ (Stage::Reserved(..) | Stage::Prepared(_))) = lead.writers.get(&time).map(|it| it.stage)
        else {
            return;
        };
        lead.writers.remove(&time);
        if let Stage::Prepared(_) = stage {
            lead.refused.extend((!commits).then_some(time));
            self.propose(state, at, Record::Finish(time, commits), now);
        }
        state.waiters.wake(Event::Finished(at, time));
    }

    pub async fn inquire(&self, id: CommitId, time: Timestamp, virtual_nodes: &[usize], deadline: Duration) -> Answer {
        for &at in virtual_nodes {
            let step = |state: &mut State, now| {
                state.serve(self, at, now)?;
                // Nothing is forgotten while another participant waits for it. After that, the answer changes nothing.
                match state.has_prepared(at, id, time).unwrap_or(false) {
                    true => Ok(state.last_proposal(at)),
                    false => Err(state.refuse(at, time, Refusal::Restart(Restart::Late))),
                }
            };
            self.await_safe(self.until(deadline, step).await?, deadline).await?;
        }
        Ok(Reply::Done)
    }

    /// Gives away reservations that have run out, and finishes the commits that no one else has.
    pub fn tend_writers(self: &Arc<Self>, state: &mut State, now: Duration) {
        for (&at, replica) in &mut state.replicas {
            let Some(lead) = &mut replica.lead else { continue };
            lead.writers.retain(
                |_, writer| !matches!(writer.stage, Stage::Reserved(until, by) if until < now || !state.plan.is_up(by)),
            );
            // Its own vote counts too, and that is given once all its replicas have the commit.
            for (time, writer) in &mut lead.writers {
                if let (Stage::Prepared(due), Some(share)) = (&mut writer.stage, replica.prepared.get(time))
                    && *due < now
                {
                    *due = now + PATIENCE / 4;
                    self.world.spawn(Box::pin(self.clone().resolve(at, share.clone())));
                }
            }
        }
    }

    async fn resolve(self: Arc<Self>, at: usize, share: Arc<Share>) {
        let (deadline, id, time) = (self.world.now() + PATIENCE / 4, share.id, share.time);
        let all: Vec<_> = share.others.iter().copied().chain([at]).collect();
        let inquiry = |own: &[usize]| Request::Inquire { id, time, virtual_nodes: own.into() };
        if let Ok(vote) = crate::commit::tally(self.ask_primaries(all.clone(), (deadline, deadline), inquiry).await) {
            self.announce(time, vote.is_ok(), all);
        }
    }
}

fn stored(base: &Snapshot, it: &Wanted, before: Timestamp, may_read: bool) -> Result<Lookup<es2_storage::Tuple>> {
    base.stored_row(it.table, (it.virtual_node, Timestamp(before.0 - 1)), &it.key.0, may_read)
}
