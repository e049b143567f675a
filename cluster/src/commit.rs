//! A commit's coordinator. It keeps nothing that matters: the commit is made when all its participants have prepared
//! it, and they can find that out from each other.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use es2_catalog::TableId;
use es2_storage::{Snapshot, Timestamp};
use es2_txn::{OneShot, Outcome, Upkeep};
use es2_types::cause::Cause;
use es2_types::{Error, ErrorKind, Result, cause_of, err, with_commit_id};

use crate::calls::transfer_time;
use crate::messages::{Answer, Key, Message, Refusal, Request, Restart, Row, Share, Wanted, Write};
use crate::node::{Event, Node, PATIENCE, State, TICK, wait_unless};
use crate::outcomes::CommitId;
use crate::placement::virtual_node_of_key;
use crate::reads::Moment;

/// How long a first attempt keeps its places. Each later one gets more, but less than a reader would wait.
const FIRST_SPAN: Duration = Duration::from_secs(1);
/// Timestamps for the records of a view's backlog, at first.
const SPARE_STAMPS: u64 = 8;

/// What the participants have said: all yes, or one no. It fails if that is not known.
pub(crate) fn tally(answers: Vec<(Vec<usize>, Answer)>) -> Result<Answer<()>> {
    let mut vote = Ok(Ok(()));
    for refusal in answers.into_iter().filter_map(|(_, answer)| answer.err()) {
        match refusal {
            Refusal::Restart(_) | Refusal::Barred => return Ok(Err(refusal)),
            unknown => vote = Err(unknown.into_error()),
        }
    }
    vote
}

/// One commit, through all its attempts.
struct Course<'a> {
    commit: OneShot,
    id: CommitId,
    /// Is there if it may block.
    upkeep: Option<&'a dyn Upkeep>,
    deadline: Duration,
    span: Duration,
    spare_stamps: u64,
    /// What its last attempt wrote, which the next reserves from the start.
    written: Vec<(TableId, Key)>,
}

/// How a commit that may not block has ended.
pub enum Quick {
    /// As any does.
    Done(Result<Outcome>),
    /// Not at all: it has to read more than its keys.
    Blocks(OneShot),
}

impl Node {
    /// Runs a one-shot, and again until it has its place. With `upkeep` it may block, and so does whatever is needed.
    pub async fn commit(self: &Arc<Self>, commit: OneShot, id: CommitId, upkeep: Option<&dyn Upkeep>) -> Quick {
        let (deadline, span, written) = (self.deadline(), FIRST_SPAN, Vec::new());
        let mut course = Course { commit, id, upkeep, deadline, span, spare_stamps: SPARE_STAMPS, written };
        for restarts in 0_u32.. {
            let started = self.world.now();
            let restart = match self.attempt(&mut course).await {
                Ok(Some(outcome)) => return Quick::Done(Ok(outcome)),
                Ok(None) => break,
                Err(Refusal::Restart(restart)) => restart,
                Err(Refusal::Failed(error)) if cause_of(&error) == Cause::Late => Restart::Late,
                Err(refusal) => return Quick::Done(Err(refusal.into_error())),
            };
            let (now, took) = (self.world.now(), self.world.now() - started);
            course.span = (course.span + 2 * took).min(PATIENCE / 2);
            // Rivals that restart in step would meet again.
            let mut pause = Duration::from_micros(self.world.random() % (50 << restarts.min(10)));
            pause += if restart == Restart::Late { Duration::ZERO } else { TICK / 5 };
            if restart == Restart::Wait {
                course.deadline = self.deadline();
            } else if now > course.deadline && restarts >= 3 {
                return Quick::Done(Err(Refusal::Restart(restart).into_error()));
            }
            if pause >= Duration::from_millis(1) {
                self.world.sleep(pause).await;
            }
        }
        Quick::Blocks(course.commit)
    }

    /// `None` if it would have to block.
    async fn attempt(self: &Arc<Self>, course: &mut Course<'_>) -> Answer<Option<Outcome>> {
        let (holder, base) = (course.commit.is_holder.then_some(self.id), self.await_tables(course).await?);
        let deadline = course.deadline.max(self.world.now() + PATIENCE / 4);
        let has_views = base.views().any(|(_, it)| course.commit.written_tables().any(|id| it.tables.contains(&id)));
        let count = if has_views { course.spare_stamps + 1 } else { 1 };
        let (moment, snapshot) = self.moment(count, deadline, Some(course.span)).await?;
        let (time, commit) = (moment.stamp.time, &mut course.commit);
        let is_watched = |id| snapshot.views().any(|(_, view)| view.tables.contains(&id));
        let is_plain = commit.names_all_reads(&snapshot) && !commit.written_tables().any(is_watched);
        match course.upkeep {
            None if !is_plain => return Ok(None),
            // One that blocks has been recorded on its way here.
            None => commit.record(self.store.recorder()),
            Some(_) => {}
        }
        commit
            .ops()
            .chunk_by(|a, b| Arc::ptr_eq(&a.table, &b.table))
            .try_for_each(|it| snapshot.check_version(&it[0].table))?;
        // A write that looks at nothing needs no place beforehand.
        let reserves = !is_plain || commit.ops().iter().any(|op| op.reads()) || !course.written.is_empty();
        let named = commit
            .ops()
            .iter()
            .filter(|_| reserves)
            .map(|op| (op.table.id, Key(op.key.clone()), op.reads() || is_watched(op.table.id), op.writes()));
        let named = named.chain(course.written.drain(..).map(|(table, key)| (table, key, false, true)));
        let wanted = named.filter_map(|(table, key, reads, reserves)| {
            let def = snapshot.def(table)?;
            let virtual_node = virtual_node_of_key(def, &key.0, self.virtual_nodes);
            Some(Wanted { virtual_node, table: (table, def.revision), key, reads, reserves })
        });
        let (wanted, spent) = (wanted.collect::<Vec<_>>(), AtomicU64::new(0));
        let outcome = moment.fetch(wanted, deadline).await.and_then(|()| {
            let stamp = || match spent.fetch_add(1, Ordering::Relaxed) + 1 {
                used if used < count => Ok(Timestamp(time.0 - count + used)),
                _ => Err(err!(Unavailable as Late, "the commit needs more timestamps")),
            };
            let views = course.upkeep.filter(|_| !is_plain).and_then(|upkeep| upkeep.views(&snapshot));
            let ran = commit.run_after(&snapshot, views.as_deref().map(|views| (views, &stamp as _)));
            ran.map_err(|error| moment.refusal().unwrap_or(error.into()))
        });
        course.spare_stamps *= if spent.into_inner() >= count { 16 } else { 1 };
        let (outcome, writes) = outcome.inspect_err(|_| self.announce(time, false, moment.end()))?;
        let shares = self.divide(&snapshot, course.id, time, writes);
        let size_bytes = shares.values().flat_map(|share| &share.writes).map(Write::size_bytes).sum();
        let deadline = deadline.max(self.world.now() + PATIENCE / 4 + 3 * transfer_time(size_bytes));
        let vote = self.ask_votes(&moment, holder, &shares, deadline).await;
        // One that is alone ends by itself.
        let is_alone = shares.len() == 1 && matches!(vote, Ok(Ok(())));
        let vote = vote.map_err(|error| unknown(&error, course.id))?;
        let mut told = moment.end();
        told.retain(|at| !shares.contains_key(at));
        told.extend(shares.keys().filter(|_| !is_alone));
        self.announce(time, vote.is_ok(), told);
        if vote.is_err() {
            course.written = shares.values().flat_map(|it| &it.writes).map(|it| (it.0, it.1.clone())).collect();
        } else if !shares.is_empty() {
            self.store.count_commit();
        }
        vote.map(|()| Some(outcome))
    }

    /// Waits until no one else holds the tables that it writes, and has the authority know of the keys that it gives.
    async fn await_tables(self: &Arc<Self>, course: &mut Course<'_>) -> Answer<Snapshot> {
        let (commit, deadline) = (&course.commit, &mut course.deadline);
        let step = |state: &mut State, now| {
            let holder = commit.is_holder.then_some(self.id);
            let is_held =
                !state.plan.claims.is_empty() && commit.written_tables().any(|it| state.plan.holds(it, holder));
            if is_held && state.has_lease(self, now) {
                *deadline = now + PATIENCE;
            }
            (!is_held || now < *deadline).then_some(()).ok_or_else(|| self.overdue(state, now))?;
            wait_unless(!is_held, Event::Change).map(|()| state.base.clone())
        };
        let base = self.until(Duration::MAX, step).await?;
        for ops in commit.ops().chunk_by(|a, b| a.table.id == b.table.id) {
            if let (true, Ok(table)) = (ops[0].table.schema.is_auto_increment(), base.table(ops[0].table.id)) {
                Box::pin(self.take_keys(&table.def, 0, table.greatest_key())).await?;
            }
        }
        Ok(base)
    }

    fn divide(
        &self,
        snapshot: &Snapshot,
        id: CommitId,
        time: Timestamp,
        writes: Vec<es2_storage::Write>,
    ) -> BTreeMap<usize, Arc<Share>> {
        let mut divided = BTreeMap::<usize, Vec<_>>::new();
        for es2_storage::Write { table, key, row, .. } in writes {
            // Running it has made sure that the table is there.
            let at = snapshot.def(table).map_or(0, |def| virtual_node_of_key(def, &key, self.virtual_nodes));
            divided.entry(at).or_default().push(Write(table, Key(key), row.map(Row)));
        }
        let all: Vec<_> = divided.keys().copied().collect();
        let others = |at: usize| all.iter().copied().filter(|&other| other != at).collect();
        divided.into_iter().map(|(at, writes)| (at, Arc::new(Share { id, time, others: others(at), writes }))).collect()
    }

    async fn ask_votes(
        self: &Arc<Self>,
        moment: &Moment,
        holder: Option<crate::plan::NodeId>,
        shares: &BTreeMap<usize, Arc<Share>>,
        deadline: Duration,
    ) -> Result<Answer<()>> {
        // If one participant cannot be asked, the others would keep their keys until it can.
        let are_up = |state: &mut State, _| {
            wait_unless(shares.keys().all(|&at| state.plan.primary(at).is_some()), Event::Change)
        };
        if let Err(refusal) = self.until(deadline, are_up).await {
            return Ok(Err(refusal));
        }
        let request = |own: &[usize]| {
            let shares = own.iter().map(|at| (*at, shares[at].clone())).collect();
            Request::Prepare { era: moment.stamp.era, holder, shares }
        };
        tally(self.ask_primaries(shares.keys().copied().collect(), (deadline, deadline), request).await)
    }

    /// Tells some virtual nodes the outcome of an attempt. One that misses it asks.
    pub fn announce(self: &Arc<Self>, time: Timestamp, commits: bool, virtual_nodes: Vec<usize>) {
        if virtual_nodes.is_empty() {
            return;
        }
        let (state, now, mut others) = (&mut *self.state.lock(), self.world.now(), BTreeMap::<_, Vec<_>>::new());
        for at in virtual_nodes {
            match state.plan.primary(at) {
                Some(to) if to == self.id => self.finish(state, at, time, commits, now),
                to => others.entry(to).or_default().push(at),
            }
        }
        for (to, own) in others {
            to.into_iter().for_each(|to| self.send(&state.plan, to, Message::Finish(time, commits, own.clone())));
        }
    }
}

fn unknown(cause: &Error, id: CommitId) -> Error {
    let cause = cause.to_string();
    let error = Error::new(ErrorKind::OutcomeUnknown, cause.trim_end_matches("; try again"));
    with_commit_id(error.context("the commit may or may not have been made"), id)
}
