//! A node's state, and how its tasks wait for that to change. One lock guards it, and is held only for steps in memory.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::Duration;

use es2_storage::{Snapshot, Store, Timestamp};
use es2_types::{Error, Result, err};
use parking_lot::Mutex;

use crate::authority::{Office, Stamps};
use crate::calls::Calls;
use crate::claims::Claims;
use crate::jobs::Jobs;
use crate::journal::Journaling;
use crate::lead::{Lead, ReadMarks};
use crate::membership::Settings;
use crate::messages::{Answer, Message, Refusal, Reply, Report, Request, Restart};
use crate::overlay::Overlays;
use crate::plan::{Lease, NodeId, Plan};
use crate::replica::Replica;
use crate::shares::Copies;
use crate::world::{Registry, World};

/// How long a client waits for a cluster that does not answer.
pub(crate) const PATIENCE: Duration = Duration::from_secs(10);
/// Every task that waits looks at the time this often.
pub(crate) const TICK: Duration = Duration::from_millis(50);

/// What a task waits for. A tick and a new plan wake them all.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Event {
    /// Anything that is rare.
    Change,
    Duty,
    Reply(u64),
    Stamp(u64),
    /// More of a virtual node's records are on all its replicas.
    Safe(usize),
    /// A writer of a virtual node has ended.
    Finished(usize, Timestamp),
}

/// Why a step cannot be taken.
pub(crate) enum Halt {
    Wait(Event),
    Refuse(Refusal),
}

impl From<Error> for Halt {
    fn from(error: Error) -> Self {
        Self::Refuse(Refusal::Failed(error))
    }
}

pub(crate) type Step<T> = Result<T, Halt>;

pub(crate) fn wait_unless(holds: bool, event: Event) -> Step<()> {
    if holds { Ok(()) } else { Err(Halt::Wait(event)) }
}

#[derive(Default)]
pub(crate) struct Waiters(BTreeMap<Event, smallvec::SmallVec<[Waker; 1]>>);

impl Waiters {
    pub fn wake(&mut self, event: Event) {
        self.0.remove(&event).into_iter().flatten().for_each(Waker::wake);
    }

    pub fn wake_all(&mut self) {
        std::mem::take(&mut self.0).into_values().flatten().for_each(Waker::wake);
    }
}

pub(crate) struct State {
    pub plan: Arc<Plan>,
    /// The leases that had not ended at some moment when etcd had that plan.
    pub leases: Arc<BTreeSet<Lease>>,
    /// Its own, and the time until which that is sure to last.
    pub session: Option<(Lease, Duration)>,
    /// The segments, which its replicas have been trimmed to.
    pub base: Snapshot,
    pub wanted_manifest: u64,
    pub replicas: BTreeMap<usize, Replica>,
    /// The size of the write caches that it is the primary of.
    pub led_bytes: usize,
    /// When it last flushed all that it leads.
    pub checkpointed: Duration,
    /// They pile up while some virtual node cannot checkpoint.
    pub has_most_outcomes: bool,
    pub marks: ReadMarks,
    pub journal: Journaling,
    pub calls: Calls,
    pub office: Option<Office>,
    pub stamps: Stamps,
    pub claims: Claims,
    pub jobs: Jobs,
    pub copies: Copies,
    /// What the authority last said of the whole cluster.
    pub summary: Report,
    pub waiters: Waiters,
    /// Why it answers no more.
    pub end: Option<Error>,
    /// Why its last checkpoint or load of a manifest failed.
    pub failure: Option<Error>,
}

pub(crate) struct Node {
    pub id: NodeId,
    pub run: u64,
    pub virtual_nodes: usize,
    pub settings: Settings,
    pub world: Arc<dyn World>,
    pub registry: Arc<dyn Registry>,
    pub store: Arc<Store>,
    pub overlays: Overlays,
    pub link: Arc<crate::engine::Link>,
    pub state: Mutex<State>,
}

impl State {
    /// Whether no other node can have been given what the plan gives this one.
    pub fn has_lease(&self, node: &Node, now: Duration) -> bool {
        self.session.is_some_and(|(lease, until)| {
            self.plan.lease_of(node.id) == Some(lease) && (now < until || node.settings.lacks(Guard::Fencing))
        })
    }

    /// Waits until it may answer for a virtual node, with segments that have all that its replica lacks.
    pub fn serve(&mut self, node: &Node, virtual_node: usize, now: Duration) -> Step<()> {
        let has_lease = self.has_lease(node, now);
        let replica = self.replicas.get(&virtual_node).filter(|it| it.lead.as_ref().is_some_and(|it| !it.has_resigned));
        let Some((replica, lead)) = replica.and_then(|replica| Some((replica, replica.lead.as_ref()?))) else {
            return Err(Halt::Refuse(Refusal::Moved));
        };
        wait_unless(has_lease && lead.floor.is_some(), Event::Change)?;
        wait_unless(lead.safe.is_some(), Event::Safe(virtual_node))?;
        let is_behind = self.base.marks().is_none_or(|marks| marks.flushed[virtual_node] < replica.flushed);
        self.need_manifest(self.base.manifest() + u64::from(is_behind))
    }

    /// Waits until it has loaded a manifest.
    pub fn need_manifest(&mut self, number: u64) -> Step<()> {
        if self.wanted_manifest < number {
            self.wanted_manifest = number;
            self.waiters.wake(Event::Change);
        }
        wait_unless(self.base.manifest() >= number, Event::Change)
    }

    pub fn lead(&mut self, virtual_node: usize) -> Step<&mut Lead> {
        lead_in(&mut self.replicas, virtual_node)
    }
}

pub(crate) fn lead_in(replicas: &mut BTreeMap<usize, Replica>, virtual_node: usize) -> Step<&mut Lead> {
    replicas.get_mut(&virtual_node).and_then(|it| it.lead.as_deref_mut()).ok_or(Halt::Refuse(Refusal::Moved))
}

/// What a test can take away, to see that it would notice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Guard {
    Fencing,
    ReadMarks,
    Replication,
}

impl Refusal {
    /// For a request that cannot be asked to restart.
    pub fn into_error(self) -> Error {
        match self {
            Self::Failed(error) => error,
            Self::Restart(Restart::Full) => {
                err!(Unavailable, "the write caches are full, and checkpoints are failing or behind; try again")
            }
            Self::Restart(_) => err!(Unavailable as Late, "the commit keeps being overtaken; try again"),
            Self::Moved => err!(Unavailable, "the partition is moving to another node; try again"),
            Self::Barred => err!(InvalidInput, "the commit's id has been used, or has been asked about"),
        }
    }
}

pub(crate) fn unexpected() -> Error {
    err!(Unavailable, "another node's answer does not fit the question; do all run the same release?")
}

impl Node {
    pub fn deadline(&self) -> Duration {
        self.world.now() + PATIENCE
    }

    /// Takes a step as soon as it can be taken.
    pub async fn until<T>(
        &self,
        deadline: Duration,
        mut step: impl FnMut(&mut State, Duration) -> Step<T>,
    ) -> Answer<T> {
        std::future::poll_fn(|context| {
            let state = &mut *self.state.lock();
            // Only now, or a pause between the two could make a lease that has ended seem to last.
            let now = self.world.now();
            Poll::Ready(match state.end.clone().map_or_else(|| step(state, now), |end| Err(end.into())) {
                Ok(outcome) => Ok(outcome),
                Err(Halt::Refuse(refusal)) => Err(refusal),
                Err(Halt::Wait(_)) if now >= deadline => Err(self.overdue(state, now).into()),
                Err(Halt::Wait(event)) => {
                    state.waiters.0.entry(event).or_default().push(context.waker().clone());
                    return Poll::Pending;
                }
            })
        })
        .await
    }

    /// The likeliest reason why something has not happened in time.
    pub fn overdue(&self, state: &State, now: Duration) -> Error {
        let orphaned = (0..self.virtual_nodes).find(|&it| state.plan.primary(it).is_none());
        let cause = match (orphaned, &state.failure) {
            _ if !state.has_lease(self, now) => format!("{} cannot reach etcd", self.id),
            (Some(orphaned), _) => {
                let replicas = state.plan.virtual_nodes[orphaned].replicas.iter().map(ToString::to_string);
                format!(
                    "some partitions are only on nodes that are down, such as {}",
                    replicas.collect::<Vec<_>>().join(" and ")
                )
            }
            _ if state.calls.silent(now).next().is_some() => format!("{} cannot reach other nodes", self.id),
            (_, Some(failure)) => failure.to_string(),
            _ if state.plan.seal.is_some() => "a bulk commit is waiting for the store".into(),
            _ => "the cluster did not answer in time".into(),
        };
        err!(Unavailable, "{cause}; try again")
    }

    /// Waits for a while, or fails if the node has ended.
    pub async fn pause(&self, span: Duration) -> Result<()> {
        self.world.sleep(span).await;
        self.state.lock().end.clone().map_or(Ok(()), Err)
    }

    /// Stops answering, for good.
    pub fn end(&self, state: &mut State, cause: Error) {
        state.end.get_or_insert(cause);
        state.replicas.values_mut().for_each(|replica| replica.lead = None);
        state.office = None;
        state.waiters.wake_all();
    }

    pub fn send(&self, plan: &Plan, to: NodeId, message: Message) {
        if let Some(member) = plan.members.get(&to) {
            self.world.send(to, &member.peer_address, message);
        }
    }

    pub fn receive(self: &Arc<Self>, from: NodeId, messages: impl IntoIterator<Item = Message>) {
        let (state, now) = (&mut *self.state.lock(), self.world.now());
        if state.end.is_some() {
            return;
        }
        state.calls.hear(from);
        for message in messages {
            match message {
                Message::Call(id, request) => self.answer(state, from, id, request),
                Message::Reply(id, reply) => self.take_reply(state, id, reply),
                Message::Finish(time, commits, virtual_nodes) => {
                    virtual_nodes.into_iter().for_each(|it| self.finish(state, it, time, commits, now));
                }
                Message::Append(position, record) => self.append(state, from, position, record),
                Message::Image(position, image) => self.take_image(state, from, position, image),
                Message::Acks(positions) => positions.into_iter().for_each(|it| self.take_ack(state, from, it, now)),
                Message::Lacks(position) => self.take_lack(state, from, position),
                Message::Ping => self.send(&state.plan, from, Message::Pong),
                Message::Pong => {}
            }
        }
    }

    pub async fn handle(self: &Arc<Self>, from: NodeId, request: &Request, deadline: Duration) -> Answer {
        match request {
            Request::Stamps { count, seal } => self.give_stamps(*count, *seal, deadline).await.map(Reply::Stamps),
            Request::Keys { table, count, greatest } => self.give_keys(*table, *count, *greatest, deadline).await,
            Request::Report(report) => self.take_report(from, report),
            Request::Read { stamp, keys, span } => self.read_keys((from, *stamp), keys, *span, deadline).await,
            Request::Prepare { era, holder, shares } => self.prepare(*era, *holder, shares, deadline).await,
            Request::Inquire { id, time, virtual_nodes } => self.inquire(*id, *time, virtual_nodes, deadline).await,
            Request::Decide { id, fate, virtual_nodes } => self.decide(*id, *fate, virtual_nodes, deadline).await,
            Request::Checkpoint { before, tables, virtual_nodes } => {
                let left = Box::pin(self.flush(virtual_nodes.clone(), *before, tables.as_deref())).await?;
                (left == 0 && tables.is_none()).then(|| self.state.lock().checkpointed = self.world.now());
                if left == 0 { Ok(Reply::Done) } else { Err(Refusal::Moved) }
            }
            Request::CatchUp { revision } => {
                let caught_up = self.until(deadline, |state, _| {
                    wait_unless(state.plan.revision >= *revision, Event::Change)?;
                    state.need_manifest(state.plan.catalog)
                });
                caught_up.await.map(|()| Reply::Done)
            }
            Request::Open(order) => Box::pin(self.open(order, deadline)).await,
            Request::Next { cursor, chunk } => Box::pin(self.next_chunk(*cursor, *chunk)).await,
            Request::Copy { stamp, table, virtual_node } => {
                self.give_copy(*stamp, *table, *virtual_node, deadline).await
            }
            Request::Index(lookup) => Box::pin(self.answer_index(lookup)).await,
            Request::Load => Ok(Reply::Load(self.load())),
            Request::Workload { forgets } => Box::pin(self.give_workload(*forgets)).await,
        }
    }

    /// Does what is due, until the node ends.
    pub async fn tick(self: Arc<Self>) -> Result<()> {
        loop {
            self.pause(TICK).await?;
            let (state, now) = (&mut *self.state.lock(), self.world.now());
            self.watch_peers(state, now);
            self.resend(state, now);
            self.tend_writers(state, now);
            self.start_journal(state);
            let idle = state.jobs.expire(now);
            // Each has a snapshot, which takes the lock as it ends.
            (!idle.is_empty()).then(|| self.world.spawn_blocking(Box::new(move || drop(idle))));
            self.weigh(state);
            state.waiters.wake_all();
        }
    }
}

/// How many threads a node has for its messages. One lock guards its state, so more would mostly wait for that.
pub fn own_threads(config: &es2_storage::Config) -> usize {
    (config.threads / 4).clamp(1, 4)
}
