//! A node as the rest of es2 sees it: what its storage and its LTM ask of the cluster, and what a server does.

use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use es2_catalog::{TableDef, TableId};
use es2_storage::cluster::{Peers, Turn, ids_of};
use es2_storage::{Gate, Snapshot, Store, Timestamp, WorkloadRecord};
use es2_txn::{Coordinator, OneShot, Outcome, Upkeep};
use es2_types::{Error, ErrorKind, Result, err};

use crate::claims::Publishing;
use crate::commit::Quick;
use crate::jobs::{Worker, own_workers};
use crate::membership::Start;
use crate::messages::Refusal;
use crate::node::{Event, Node, State, unexpected, wait_unless};
use crate::outcomes::{CommitId, with_next_id};
use crate::placement::virtual_node;
use crate::plan::{NodeId, Plan};
use crate::status::{ClusterStatus, Routes};
use crate::world::stopped;

const UPKEEP_INTERVAL: Duration = Duration::from_secs(2);

/// From a node's store, which is opened first, back to the node.
#[derive(Default)]
pub(crate) struct Link(pub OnceLock<Weak<Node>>);

impl Link {
    fn node(&self) -> Result<Arc<Node>> {
        self.0.get().and_then(Weak::upgrade).ok_or_else(stopped)
    }
}

fn is_running(plan: &Plan, id: u64, must_be_up: bool) -> bool {
    let mut runs = plan.members.values().filter(|member| member.lease.is_some() || !must_be_up);
    id >= ids_of(plan.next_run).start || runs.any(|member| ids_of(member.run).contains(&id))
}

impl Peers for Link {
    fn snapshot(self: Arc<Self>) -> Result<Snapshot> {
        let node = self.node()?;
        node.world.block_on(node.moment(1, node.deadline(), None)).map(|(_, snapshot)| snapshot)
    }

    fn take_turn(self: Arc<Self>) -> Result<Box<dyn Turn>> {
        let (node, id) = (self.node()?, with_next_id(Option::take));
        id.map(|id| node.world.block_on(node.note_bulk(id))).transpose()?;
        Ok(Box::new(Publishing::new(node.world.block_on(node.claim(None))?)))
    }

    fn checkpoint(self: Arc<Self>, tables: Option<&[TableId]>) -> Result<()> {
        let node = self.node()?;
        node.world.block_on(node.checkpoint(tables))
    }

    fn held(&self) -> Vec<TableId> {
        self.node().map(|node| node.state.lock().held(node.id)).unwrap_or_default()
    }

    fn owns(&self, def: &TableDef, partition: usize) -> bool {
        self.node().is_ok_and(|node| {
            node.state.lock().plan.primary(virtual_node(def, partition, node.virtual_nodes)) == Some(node.id)
        })
    }

    fn generate_keys(self: Arc<Self>, def: &TableDef, count: i64, greatest: i64) -> Result<i64> {
        let node = self.node()?;
        node.world.block_on(node.take_keys(def, count, greatest))
    }

    fn oldest_snapshot(&self) -> Timestamp {
        // A snapshot is just before its timestamp.
        self.node()
            .map(|node| node.state.lock().summary.oldest_snapshot.minus(Duration::from_micros(1)))
            .unwrap_or_default()
    }

    fn is_running(&self, id: u64) -> bool {
        self.node().ok().is_none_or(|node| is_running(&node.state.lock().plan, id, true))
    }
}

/// This process as a node of a cluster.
pub struct Cluster {
    pub(crate) node: Arc<Node>,
    /// What carries its messages, which ends with it.
    pub(crate) _network: Option<Box<dyn Send + Sync>>,
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.node.end(&mut self.node.state.lock(), stopped());
    }
}

impl Coordinator for Cluster {
    fn commit(self: Arc<Self>, commit: OneShot, upkeep: &dyn Upkeep) -> Result<Outcome> {
        if commit.is_read_only() && commit.ops().is_empty() {
            return Ok(Outcome::default());
        }
        let (node, writes) = (&self.node, !commit.is_read_only());
        with_next_id(|next| {
            let id = next.filter(|_| writes).unwrap_or_else(|| node.new_commit_id());
            let outcome = node.world.block_on(async {
                if let Quick::Done(outcome) = node.commit(commit, id, Some(upkeep)).await {
                    outcome
                } else {
                    Err(unexpected())
                }
            });
            next.take_if(|_| writes && outcome.as_ref().err().is_none_or(|it| it.kind() != ErrorKind::Conflict));
            outcome
        })
    }

    fn hold(self: Arc<Self>, tables: Vec<TableId>) -> Result<Box<dyn Send>> {
        Ok(Box::new(self.node.world.block_on(self.node.hold(tables))?))
    }

    fn stamp(self: Arc<Self>) -> Result<Timestamp> {
        self.node.world.block_on(self.node.stamp(1, self.node.deadline())).map(|stamp| stamp.time)
    }
}

impl Cluster {
    /// Starts a node, which is not up yet.
    pub(crate) fn start(start: Start) -> Result<Self> {
        let cluster = Self { node: start.run()?, _network: None };
        own_workers().into_iter().for_each(|(name, worker)| cluster.offer(name, worker));
        Ok(cluster)
    }

    /// Waits until it is up, and for a while until it has its share.
    pub fn await_ready(&self) -> Result<()> {
        self.node.world.block_on(self.node.await_ready())
    }

    /// Its view of the cluster's store.
    pub fn store(&self) -> &Arc<Store> {
        &self.node.store
    }

    /// Its number.
    pub fn id(&self) -> u32 {
        self.node.id.0
    }

    /// What tells its cluster from every other.
    pub fn identity(&self) -> u64 {
        self.node.state.lock().plan.identity
    }

    /// Where clients reach it.
    pub fn address(&self) -> &str {
        &self.node.settings.client_address
    }

    /// Gives it the code for a kind of job.
    pub fn offer(&self, name: &str, worker: Worker) {
        let mut state = self.node.state.lock();
        state.jobs.workers.insert(name.into(), worker);
        state.waiters.wake(Event::Change);
    }

    /// Splits partitions and deletes files from now on, when it is this node's to do.
    pub fn start_upkeep(&self, gate: Weak<impl Gate + Send + Sync + 'static>) {
        let node = self.node.clone();
        let upkeep = async move {
            let (mut swept, mut earlier) = (node.world.now(), None::<(Arc<Plan>, i64)>);
            while node.pause(UPKEEP_INTERVAL).await.is_ok() {
                let (own, gate) = (node.clone(), gate.clone());
                let _ =
                    node.world.aside(move || gate.upgrade().map_or(Ok(()), |gate| own.store.split_own(&*gate))).await;
                let plan = node.state.lock().plan.clone();
                let is_due = node.world.now() >= swept + node.store.config().grace / 2;
                if !is_due || plan.authority.is_none_or(|authority| authority.0 != node.id) {
                    continue;
                }
                swept = node.world.now();
                let Ok(revision) = node.look_at_registry().await else { continue };
                // A process that had been replaced a whole round ago has no call under way.
                if let Some((plan, revision)) = earlier.replace((plan, revision)) {
                    let own = node.clone();
                    let _ = node.world.aside(move || own.store.sweep(|id| !is_running(&plan, id, false))).await;
                    let _ = node.registry.compact(revision).await;
                }
            }
        };
        self.node.world.spawn(Box::pin(upkeep));
    }

    /// Runs a commit that reads only the keys that it names, without holding up a thread.
    pub async fn try_commit(&self, commit: OneShot, id: Option<CommitId>) -> Quick {
        self.node.commit(commit, id.unwrap_or_else(|| self.node.new_commit_id()), None).await
    }

    /// An id for a commit to come.
    pub fn new_commit_id(&self) -> CommitId {
        self.node.new_commit_id()
    }

    /// Whether a commit took effect. If it did not, it never will. It blocks.
    pub fn has_committed(&self, id: CommitId) -> Result<bool> {
        self.node.world.block_on(self.node.has_committed(id))
    }

    /// The nodes, and the partitions of some tables. It blocks.
    pub fn status(&self, may_read: impl Fn(&TableDef) -> bool) -> Result<ClusterStatus> {
        self.node.world.block_on(async { Ok(self.node.status(may_read).await) })
    }

    /// Where the keys are now.
    pub fn routes(&self) -> Routes {
        self.node.routes()
    }

    /// Has a node hand over all that it has and leave. It does not wait for that, but it blocks.
    pub fn drain(&self, node: u32) -> Result<()> {
        self.node.world.block_on(self.node.start_draining(NodeId(node)))
    }

    /// Gives virtual nodes their primaries, or leaves those to the hash. It does not wait for them to move, but it blocks.
    pub fn pin(&self, pins: &[(u32, Option<u32>)]) -> Result<()> {
        self.node.world.block_on(self.node.set_pins(pins))
    }

    /// The workload records of the nodes that are up, which first forget them if they are to. It blocks.
    pub fn workload(&self, forgets: bool) -> Result<WorkloadRecord> {
        self.node.world.block_on(self.node.gather_workload(forgets))
    }

    /// Fails unless it can serve.
    pub fn check_health(&self) -> Result<()> {
        let (state, now) = (self.node.state.lock(), self.node.world.now());
        state.end.clone().map_or(Ok(()), Err)?;
        let is_sound = state.has_lease(&self.node, now) && !state.plan.cut_off().contains(&self.node.id);
        is_sound.then_some(()).ok_or_else(|| err!(Unavailable, "{} is cut off from the cluster", self.node.id))
    }

    /// Waits until it has stopped by itself, and tells why: it was drained, or its disk has failed.
    pub async fn ended(&self) -> Error {
        let never = |_: &mut State, _| wait_unless(false, Event::Change);
        self.node.until(Duration::MAX, never).await.err().map_or_else(stopped, Refusal::into_error)
    }

    /// Flushes what it leads, if it can, and gives that to the other nodes.
    pub fn leave(&self) -> Result<()> {
        let node = &self.node;
        let flush = async {
            let led = node.state.lock().replicas.iter().filter(|it| it.1.lead.is_some()).map(|it| *it.0).collect();
            node.flush(led, node.stamp(1, node.deadline()).await?.time, None).await
        };
        node.world.block_on(async {
            node.world.within(crate::node::PATIENCE, flush).await;
            node.leave().await;
            Ok(())
        })
    }
}
