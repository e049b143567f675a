//! The plan: who is in the cluster, and who has what. It is one document in etcd, and changes only by compare-and-swap.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use es2_catalog::TableId;
use serde::{Deserialize, Serialize};

use crate::placement::{Placement, pinned, place};

pub(crate) const FORMAT: u32 = 1;

/// A node's number. It stays with its folder, and is never given to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeId(pub u32);

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "node {}", self.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Lease(pub i64);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Plan {
    pub format: u32,
    pub identity: u64,
    /// Counts its changes, as etcd does.
    pub revision: u64,
    /// Counts changes of a primary, of the nodes in use and of the tables. A write must be of the present one.
    pub era: u64,
    /// The manifest that has the present definitions; 0 until the store is the cluster's.
    pub catalog: u64,
    /// The latest that was announced.
    pub manifest: u64,
    pub backups: usize,
    pub last_node: u32,
    pub next_run: u64,
    pub members: BTreeMap<NodeId, Member>,
    pub virtual_nodes: Vec<Seat>,
    /// The virtual nodes whose primaries are not left to the hash.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub pins: BTreeMap<usize, NodeId>,
    /// Who gives out timestamps, and the revision from which it has.
    pub authority: Option<(NodeId, u64)>,
    /// Who cannot reach whom, the oldest first.
    pub complaints: Vec<(NodeId, NodeId)>,
    /// In the order in which they are granted.
    pub claims: Vec<Claim>,
    pub seal: Option<Seal>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Member {
    /// Its journal's identity.
    pub journal: u64,
    /// Its present or last process, whose number also names a range of ids.
    pub run: u64,
    /// The last that was up. A journal that does not know of it is an old copy.
    pub served: u64,
    pub peer_address: String,
    pub client_address: String,
    /// Is there while it is up.
    pub lease: Option<Lease>,
    pub is_draining: bool,
}

/// Who has a virtual node.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Seat {
    /// Counts its changes.
    pub term: u64,
    /// The term in which its primary began.
    pub reign: u64,
    /// The primary and its backups. Each has every commit that was acknowledged.
    pub replicas: Vec<NodeId>,
    /// Nodes that are being brought up to date.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub joining: Vec<NodeId>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Claim {
    pub node: NodeId,
    pub id: u64,
    /// The tables that it holds. Without them, it is for the turn to publish.
    pub tables: Option<Vec<TableId>>,
}

/// A bulk commit that is being published.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Seal {
    pub id: u64,
    pub manifest: u64,
    /// `None` once only the store can tell its outcome.
    pub node: Option<NodeId>,
}

impl Seat {
    pub fn primary(&self) -> Option<NodeId> {
        self.replicas.first().copied()
    }

    pub fn has(&self, node: NodeId) -> bool {
        self.replicas.contains(&node) || self.joining.contains(&node)
    }

    /// Begins a reign. The primary before must have stopped, or lost its lease.
    pub fn crown(&mut self, node: NodeId) {
        self.replicas.retain(|&other| other != node);
        self.replicas.insert(0, node);
        self.term += 1;
        self.reign = self.term;
    }
}

impl Claim {
    fn excludes(&self, other: &Self) -> bool {
        match (&self.tables, &other.tables) {
            (Some(own), Some(theirs)) => own.iter().any(|table| theirs.contains(table)),
            (own, theirs) => own.is_none() && theirs.is_none(),
        }
    }
}

impl Plan {
    pub fn lease_of(&self, node: NodeId) -> Option<Lease> {
        self.members.get(&node)?.lease
    }

    pub fn is_up(&self, node: NodeId) -> bool {
        self.lease_of(node).is_some()
    }

    pub fn up(&self) -> impl Iterator<Item = NodeId> {
        self.members.iter().filter(|(_, member)| member.lease.is_some()).map(|(&node, _)| node)
    }

    /// A virtual node's primary, if that is up.
    pub fn primary(&self, virtual_node: usize) -> Option<NodeId> {
        self.virtual_nodes.get(virtual_node)?.primary().filter(|&node| self.is_up(node))
    }

    /// Of each two that cannot reach one another, the one that has more such trouble, or else was complained of first.
    pub fn cut_off(&self) -> BTreeSet<NodeId> {
        let trouble = |node| {
            let others =
                self.complaints.iter().filter_map(|&(a, b)| (a == node).then_some(b).or((b == node).then_some(a)));
            others.collect::<BTreeSet<_>>().len()
        };
        let mut cut_off = BTreeSet::new();
        for &(by, of) in &self.complaints {
            if !cut_off.contains(&by) && !cut_off.contains(&of) {
                cut_off.insert(if trouble(by) > trouble(of) { by } else { of });
            }
        }
        cut_off
    }

    /// The nodes that should have work: those that are up, and unless there is no other, neither cut off nor draining.
    pub fn in_use(&self) -> Vec<NodeId> {
        let cut_off = self.cut_off();
        let reachable = || self.up().filter(|node| !cut_off.contains(node));
        let staying: Vec<_> = reachable().filter(|node| !self.members[node].is_draining).collect();
        if staying.is_empty() { reachable().collect() } else { staying }
    }

    pub fn placement(&self) -> Placement {
        let nodes = self.in_use();
        pinned(place(&nodes, self.virtual_nodes.len(), self.backups + 1), &nodes, &self.pins)
    }

    pub fn is_granted(&self, node: NodeId, id: u64) -> bool {
        let at = self.claims.iter().position(|claim| (claim.node, claim.id) == (node, id));
        at.is_some_and(|at| !self.claims[..at].iter().any(|earlier| earlier.excludes(&self.claims[at])))
    }

    /// Whether a table is held against a commit, which may be by a node that holds it.
    pub fn holds(&self, table: TableId, holder: Option<NodeId>) -> bool {
        let first = self.claims.iter().find(|claim| claim.tables.as_ref().is_some_and(|it| it.contains(&table)));
        first.is_some_and(|claim| Some(claim.node) != holder)
    }

    /// Takes the members whose leases have ended for down, and ends all that they had claimed.
    pub fn bury(&mut self, leases: &BTreeSet<Lease>) {
        self.members.values_mut().for_each(|member| _ = member.lease.take_if(|lease| !leases.contains(lease)));
        let up: BTreeSet<_> = self.up().collect();
        self.complaints.retain(|(by, of)| up.contains(by) && up.contains(of));
        self.claims.retain(|claim| up.contains(&claim.node));
        self.seal.iter_mut().for_each(|seal| _ = seal.node.take_if(|node| !up.contains(node)));
        self.authority.take_if(|(node, _)| !up.contains(node));
    }

    /// Takes every step toward the placement that needs no primary's word.
    pub fn settle(&mut self) {
        let (placement, cut_off, up) = (self.placement(), self.cut_off(), self.up().collect::<BTreeSet<_>>());
        self.authority = self.authority.or(self.in_use().first().map(|&node| (node, self.revision)));
        for (seat, wanted) in self.virtual_nodes.iter_mut().zip(placement.iter()) {
            if seat.primary().is_none_or(|primary| !up.contains(&primary)) {
                let rank =
                    |node: &&NodeId| (cut_off.contains(node), wanted.iter().position(|it| it == *node).ok_or(()));
                let heir = seat.replicas.iter().filter(|node| up.contains(node)).min_by_key(rank);
                // With no replica up, all stay: whichever comes back has every commit.
                let Some(&heir) = heir.or(wanted.first().filter(|_| seat.replicas.is_empty())) else { continue };
                seat.crown(heir);
            }
            let (primary, is_placed) = (seat.replicas[0], wanted.iter().all(|node| seat.replicas.contains(node)));
            // A primary that is cut off must find a backup to hand over to.
            let is_lost = |node: &NodeId| !up.contains(node) || cut_off.contains(node) && !cut_off.contains(&primary);
            let (count, is_spare) = (seat.replicas.len(), |node: &NodeId| is_placed && !wanted.contains(node));
            seat.replicas.retain(|node| *node == primary || !is_lost(node) && !is_spare(node));
            let joining = wanted.iter().copied().filter(|node| !seat.replicas.contains(node));
            if seat.replicas.len() < count || joining.clone().ne(seat.joining.iter().copied()) {
                (seat.joining, seat.term) = (joining.collect(), seat.term + 1);
            }
        }
        let is_needed = |node: NodeId| {
            self.authority.is_some_and(|it| it.0 == node)
                || self.claims.iter().any(|claim| claim.node == node)
                || self.virtual_nodes.iter().any(|seat| seat.has(node))
        };
        self.members.retain(|&node, member| !member.is_draining || is_needed(node));
        self.complaints.retain(|(by, of)| self.members.contains_key(by) && self.members.contains_key(of));
    }

    /// Begins an era if it differs from the plan before it in a way that timestamps must tell.
    pub fn follow(&mut self, before: &Self) {
        let leases = |plan: &Self| plan.in_use().into_iter().map(|node| plan.lease_of(node)).collect::<Vec<_>>();
        let is_same = self.seal.map(|seal| seal.id) == before.seal.map(|seal| seal.id)
            && self.virtual_nodes.iter().zip(&before.virtual_nodes).all(|(now, then)| now.reign == then.reign)
            && leases(self) == leases(before);
        self.era = before.era + u64::from(!is_same);
    }
}
