//! What operators and clients are told of a cluster.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use es2_catalog::TableDef;
use es2_storage::Timestamp;
use futures::future::join_all;
use serde::{Deserialize, Serialize};

use crate::messages::{Reply, Request};
use crate::node::Node;
use crate::placement::virtual_node;
use crate::plan::NodeId;

const WAIT: Duration = Duration::from_secs(1);

/// What only a node itself knows.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Load {
    write_cache_bytes: u64,
    /// For each virtual node that it leads: the records that its slowest backup lacks, and the commits that are prepared.
    led: Vec<(usize, u64, u64)>,
    failure: Option<String>,
}

/// Whether a node is at work.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum NodeState {
    /// It is.
    Up,
    /// It is handing over all that it has, and then leaves.
    Draining,
    /// It has its lease, and other nodes cannot reach it.
    CutOff,
    /// Its lease has ended.
    Down,
}

impl std::fmt::Display for NodeState {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(["up", "draining", "cut off", "down"][*self as usize])
    }
}

/// A node of a cluster.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct NodeStatus {
    /// Its number, which stays with its folder.
    pub id: u32,
    /// Where it serves gRPC.
    pub address: String,
    /// Whether it is at work.
    pub state: NodeState,
    /// The virtual nodes that it is the primary of.
    pub primaries: u64,
    /// Those that it is a backup of.
    pub backups: u64,
    /// Those that it is being sent.
    pub joining: u64,
    /// The size of its write caches, also as a backup; `None` if it did not answer.
    pub write_cache_bytes: Option<u64>,
    /// The records that it has made and that a backup has not confirmed.
    pub lag: Option<u64>,
    /// What is failing, if anything: its lease, its checkpoints or its compactions.
    pub failure: Option<String>,
}

/// A partition of a table in a cluster.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PartitionStatus {
    /// The table's name.
    pub table: String,
    /// Its number in the table.
    pub partition: u32,
    /// Its virtual node. All the partitions of one move together.
    pub virtual_node: u32,
    /// The node that answers for it; `None` if all its replicas are down.
    pub primary: Option<u32>,
    /// The other nodes that have all its commits.
    pub backups: Vec<u32>,
    /// Those that are being sent them.
    pub joining: Vec<u32>,
    /// The records of its virtual node that a backup has not confirmed; `None` if its primary did not answer.
    pub lag: Option<u64>,
    /// The store has its commits up to this time, once it has any.
    pub checkpointed: Option<SystemTime>,
}

/// A cluster, as one of its nodes sees it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ClusterStatus {
    /// Its nodes, by number.
    pub nodes: Vec<NodeStatus>,
    /// The node that gives out timestamps.
    pub authority: Option<u32>,
    /// The one that would take that over.
    pub standby: Option<u32>,
    /// How many backups each partition should have.
    pub backups: u64,
    /// How many virtual nodes there are.
    pub virtual_nodes: u64,
    /// Those whose primaries are not left to the hash.
    pub pinned: u64,
    /// Those that have fewer backups.
    pub short_of_backups: u64,
    /// Those whose replicas are all down.
    pub unavailable: u64,
    /// Those that are not yet where they should be.
    pub moving: u64,
    /// The commits that are prepared and not finished, counted at each participant.
    pub prepared: u64,
    /// The last epoch that all nodes have checkpointed, which readers of the store see.
    pub published_epoch: Option<u64>,
    /// The partitions of the tables that the caller may read.
    pub partitions: Vec<PartitionStatus>,
}

/// How a client finds a key's owner.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Routes {
    /// That of the plan.
    pub revision: u64,
    /// The nodes that are in use.
    pub addresses: Vec<String>,

    /// For each virtual node, its primary among those.
    pub primaries: Vec<Option<usize>>,
    /// About the cluster's time.
    pub time: Timestamp,
}

impl Node {
    pub fn load(&self) -> Load {
        let state = self.state.lock();
        let led = state.replicas.iter().filter_map(|(&at, replica)| {
            let acked = replica.lead.as_ref()?.links.values().filter_map(|link| link.acked.or(link.image)).min();
            Some((at, acked.map_or(0, |acked| replica.sequence - acked), replica.prepared.len() as u64))
        });
        Load {
            write_cache_bytes: state.replicas.values().map(|replica| replica.size_bytes() as u64).sum(),
            led: led.collect(),
            failure: match state.has_lease(self, self.world.now()) {
                true => state.failure.clone().or(self.store.background_failure()).map(|error| error.to_string()),
                false => Some("it cannot reach etcd, and so serves nothing".into()),
            },
        }
    }

    pub fn routes(&self) -> Routes {
        let state = self.state.lock();
        let (plan, in_use) = (&state.plan, state.plan.in_use());
        let place = |at| in_use.iter().position(|&node| plan.primary(at) == Some(node));

        Routes {
            revision: plan.revision,

            addresses: in_use.iter().map(|node| plan.members[node].client_address.clone()).collect(),
            primaries: (0..self.virtual_nodes).map(place).collect(),
            time: state.stamps.latest,
        }
    }

    pub async fn status(self: &Arc<Self>, may_read: impl Fn(&TableDef) -> bool) -> ClusterStatus {
        let (plan, deadline) = (self.state.lock().plan.clone(), self.world.now() + WAIT);
        let ask = |to| async move { (to, self.call(to, Request::Load, deadline, |_| true).await) };
        let loads = join_all(plan.up().map(ask).collect::<Vec<_>>()).await.into_iter();
        let loads: BTreeMap<_, _> = loads
            .filter_map(|(node, it)| if let Ok(Reply::Load(load)) = it { Some((node, load)) } else { None })
            .collect();
        let (base, cut_off, seats) = (self.state.lock().base.clone(), plan.cut_off(), &plan.virtual_nodes);
        let count = |holds: &dyn Fn(usize) -> bool| (0..seats.len()).filter(|&at| holds(at)).count() as u64;
        let node = |(&id, member): (&NodeId, &crate::plan::Member)| NodeStatus {
            id: id.0,
            address: member.client_address.clone(),
            state: match member.lease {
                None => NodeState::Down,
                _ if cut_off.contains(&id) => NodeState::CutOff,
                _ if member.is_draining => NodeState::Draining,
                _ => NodeState::Up,
            },
            primaries: count(&|at| seats[at].primary() == Some(id)),
            backups: count(&|at| seats[at].replicas.iter().skip(1).any(|&it| it == id)),
            joining: count(&|at| seats[at].joining.contains(&id)),
            write_cache_bytes: loads.get(&id).map(|load| load.write_cache_bytes),
            lag: loads.get(&id).map(|load| load.led.iter().map(|it| it.1).sum()),
            failure: loads.get(&id).and_then(|load| load.failure.clone()),
        };
        let lags: BTreeMap<_, _> = loads.values().flat_map(|load| &load.led).map(|it| (it.0, it.1)).collect();
        let partition = |def: &TableDef, partition: usize| {
            let at = virtual_node(def, partition, seats.len());
            let (primary, flushed) = (plan.primary(at), base.marks().map(|marks| Timestamp(marks.flushed[at].0 - 1)));
            PartitionStatus {
                table: def.name.clone(),
                partition: partition as u32,
                virtual_node: at as u32,
                primary: primary.map(|node| node.0),
                backups: seats[at].replicas.iter().filter(|&&it| Some(it) != primary).map(|node| node.0).collect(),
                joining: seats[at].joining.iter().map(|node| node.0).collect(),
                lag: lags.get(&at).copied(),
                checkpointed: flushed.filter(|time| time.0 > 0).map(Timestamp::to_system),
            }
        };
        let (tables, placement) =
            (base.tables().map(|table| &*table.def).filter(|def| may_read(def)), plan.placement());
        let (authority, epochs) = (plan.authority.map(|it| it.0), &base.settings().epochs);
        let is_placed = |at: usize| {
            seats[at].primary() == placement[at].first().copied() && seats[at].replicas.len() == placement[at].len()
        };
        ClusterStatus {
            nodes: plan.members.iter().map(node).collect(),
            authority: authority.map(|node| node.0),
            standby: plan.in_use().into_iter().find(|&node| Some(node) != authority).map(|node| node.0),
            backups: plan.backups as u64,
            virtual_nodes: seats.len() as u64,
            pinned: plan.pins.len() as u64,
            short_of_backups: count(&|at| seats[at].replicas.len() <= plan.backups),
            unavailable: count(&|at| plan.primary(at).is_none()),
            moving: count(&|at| plan.primary(at).is_some() && (!seats[at].joining.is_empty() || !is_placed(at))),
            prepared: loads.values().flat_map(|load| &load.led).map(|it| it.2).sum(),
            published_epoch: base.checkpointed().and_then(|it| epochs.containing(Timestamp(it.0 + 1)).checked_sub(1)),
            partitions: tables.flat_map(|def| (0..def.partitions()).map(move |it| partition(def, it))).collect(),
        }
    }
}
