//! The messages of an overlay, and the way that they travel.

use std::collections::HashMap;
use std::sync::Arc;

use es2_types::{Result, err};
use parking_lot::RwLock;
use roaring::RoaringBitmap;

use super::{IndexNode, Region, Shape};

/// An index node's name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct NodeId(pub u64);

/// Tells apart the indexes that share an overlay.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Topic(pub u64);

/// That a partition may hold keys in a region.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Entry {
    /// The index.
    pub topic: Topic,
    /// The keys.
    pub region: Region,
    /// The partition.
    pub partition: u32,
}

/// What a node is asked, about one overlay.
#[derive(Clone, Debug)]
pub enum Request {
    /// The partitions for a region, if the node has its corner. The answer is [`Reply::Found`].
    LookUp(Topic, Region),
    /// To keep an entry, if the node has the corner of this part of it. The answer is [`Reply::Found`].
    Publish(Region, Entry),
    /// To drop all of an index's entries.
    Forget(Topic),
    /// To keep only this much of its zone, if any. The answer is [`Reply::Released`].
    Release(Option<Region>),
    /// To answer for this zone, which has all of its present one. It is incomplete until it is filled.
    Assign(Region),
    /// To take the entries of the rest of its zone, and whether those are all.
    Fill(Vec<Entry>, bool),
    /// To count itself complete, because everything was published again.
    Complete,
    /// To learn its neighbours' zones, or with `None` that a node is no neighbour.
    Meet(Vec<(NodeId, Option<Region>)>),
    /// Its load. The answer is [`Reply::Load`].
    Weigh,
}

/// What a node answers.
#[derive(Clone, Debug)]
pub enum Reply {
    /// It did as it was told.
    Done,
    /// Its zone, and the partitions that it knows of there; `None` for all.
    Found(Region, Option<RoaringBitmap>),
    /// It is not the owner. This neighbour is nearer, if any is.
    Ask(Option<NodeId>),
    /// The entries outside the zone that it keeps, and whether it was complete.
    Released(Vec<Entry>, bool),
    /// How many entries it has, and the middle of their corners in each dimension.
    Load(usize, Vec<u64>),
}

/// Carries a request to a node and brings its reply back.
pub trait Transport: Send + Sync {
    /// After an error, the node may or may not have acted.
    fn call(&self, node: NodeId, shape: Shape, request: Request) -> Result<Reply>;
}

/// Index nodes in this process.
#[derive(Default)]
pub struct LocalTransport(RwLock<HashMap<NodeId, Arc<IndexNode>>>);

impl LocalTransport {
    /// Starts a node that has nothing yet.
    pub fn start(&self, node: NodeId) {
        self.0.write().insert(node, Arc::default());
    }

    /// Ends a node, with all that it has.
    pub fn stop(&self, node: NodeId) {
        self.0.write().remove(&node);
    }
}

impl Transport for LocalTransport {
    fn call(&self, node: NodeId, shape: Shape, request: Request) -> Result<Reply> {
        let found = self.0.read().get(&node).cloned();
        Ok(found.ok_or_else(|| err!(Unavailable, "index node {} is not running", node.0))?.answer(shape, request))
    }
}
