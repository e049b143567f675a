//! The Cayley framework: a map from regions of a key space to the partitions that may hold keys there, spread over
//! index nodes.
//!
//! # Model
//!
//! An overlay is a [`Group`] with its generators. Each node owns one zone of the group's elements, and knows only the
//! nodes whose zones a generator leads to. One [`Router`] walks any such graph. The [`OverlayManager`] cuts and joins
//! the zones as nodes come and go, and all indexes of one [`Shape`] share an instance.
//!
//! # Invariants
//!
//! - At most one node answers for a point. A zone is given up before another node is given it.
//! - A node that may lack something that was published for its zone answers "every partition", and so does a router
//!   that finds no owner. So an answer is always a superset.

mod group;
mod manager;
mod node;
mod region;
mod router;
#[cfg(test)]
mod tests;
mod transport;
mod zones;

pub use group::{Group, Shape};
pub use manager::OverlayManager;
pub use node::IndexNode;
pub use region::Region;
pub use router::{Answer, Router};
pub use transport::{Entry, LocalTransport, NodeId, Reply, Request, Topic, Transport};
