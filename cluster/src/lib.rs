//! The cluster. Internal: programs run `es2 serve --etcd`. `docs/protocol.md` has the protocol and the reasons for it.
//!
//! # Model
//!
//! Segments are in a store that all nodes share. The commits that are not yet there are divided among *virtual nodes*,
//! each of which has a primary and backups. One document in etcd, the *plan*, says which nodes those are.
//!
//! A transaction takes a timestamp, reads and reserves its keys with their primaries, and sends each its writes. It is
//! committed as soon as all of them have those on all their replicas.
//!
//! All that is outside a node comes through a `World` and a `Registry`, so a test can run many nodes from one seed.
//!
//! # Invariants
//!
//! 1. A primary answers only under its lease, and only once every replica in the plan has its state.
//! 2. It acknowledges only what every such replica has on its disk. A node becomes one only by its word.
//! 3. A read at T waits for the writers before T, and from then on a writer before T is refused.
//! 4. A refusal stands for good: within a reign it is remembered, and the next begins at a later timestamp.
//! 5. An outcome is remembered at least until every virtual node has flushed past it.
//! 6. No timestamp is given out while a bulk commit is in doubt, and each names the catalog that it goes with.

mod authority;
mod calls;
mod checkpoint;
mod claims;
mod commit;
mod duties;
mod engine;
mod gather;
mod jobs;
mod journal;
mod lead;
mod membership;
mod messages;
#[cfg(feature = "network")]
mod net;
mod node;
mod outcomes;
mod overlay;
mod participant;
mod placement;
mod plan;
mod reads;
mod replica;
mod replication;
mod shares;
#[cfg(test)]
mod sim;
mod status;
mod workload;
mod world;

pub use commit::Quick;
pub use engine::Cluster;
pub use jobs::{Assignment, Feed, Worker};
pub use membership::Settings;
#[cfg(feature = "network")]
pub use net::{Network, Security};
pub use node::own_threads;
pub use outcomes::{CommitId, under_commit_id};
pub use placement::virtual_node_of_key;
pub use status::{ClusterStatus, NodeState, NodeStatus, PartitionStatus, Routes};
