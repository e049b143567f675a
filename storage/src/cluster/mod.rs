//! A store that the nodes of a cluster share.
//!
//! # Model
//!
//! All nodes read the same segments, and any of them may publish the next manifest when it has the turn. What is not
//! yet in segments is divided among *virtual nodes*, whose owners keep it. A node's own state therefore has no write
//! cache, and its snapshots ask the [`Owners`].
//!
//! # Invariants
//!
//! - The segments have every commit to a virtual node from before its time in [`Marks::flushed`], and none since.
//! - A table's definition changes, and its rows change in bulk, only while all its commits are in segments.
//! - No version that the oldest snapshot of any node can see is dropped, and no file that it can need.

mod checkpoint;
mod manifests;
mod parts;
mod sweep;

use std::ops::Range;
use std::sync::{Arc, Weak};

pub use checkpoint::Flush;
use es2_catalog::{TableDef, TableId};
use es2_types::{Result, err};

pub(crate) use parts::Restriction;
pub use parts::{Job, Part};
use serde::{Deserialize, Serialize};

use crate::context::Context;
use crate::{Lookup, Snapshot, Store, TableState, TableView, Timestamp, Tuple};

/// See [`Snapshot::read_ahead`].
pub const READ_AHEAD: usize = 1024;

/// What a cluster's manifest has besides.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Marks {
    /// The cluster's identity.
    pub cluster: u64,
    /// For each virtual node, the time before which all its commits are in segments.
    pub flushed: Vec<Timestamp>,
    /// When the last bulk commit was made.
    pub last_bulk: Timestamp,
}

impl Marks {
    /// The time before which every commit of the cluster is in segments.
    pub fn all_flushed(&self) -> Timestamp {
        self.flushed.iter().copied().min().unwrap_or_default()
    }
}

/// A table as it was until it was altered or dropped, for snapshots that began before.
#[derive(Clone)]
pub(crate) struct Retired {
    pub until: Timestamp,
    pub table: Arc<TableState>,
}

/// The rest of the cluster, as a node's storage needs it. Every call may block.
pub trait Peers: Send + Sync {
    /// A snapshot with every commit that any node has acknowledged.
    fn snapshot(self: Arc<Self>) -> Result<Snapshot>;

    /// Waits for the right to publish.
    fn take_turn(self: Arc<Self>) -> Result<Box<dyn Turn>>;

    /// Has the owners put every commit so far into segments: those to some tables, or else all.
    fn checkpoint(self: Arc<Self>, tables: Option<&[TableId]>) -> Result<()>;

    /// The tables that this node holds.
    fn held(&self) -> Vec<TableId>;

    /// Whether this node looks after a partition.
    fn owns(&self, def: &TableDef, partition: usize) -> bool;

    /// Takes `count` keys that are above `greatest` and that no node has been given, and returns the first.
    fn generate_keys(self: Arc<Self>, def: &TableDef, count: i64, greatest: i64) -> Result<i64>;

    /// No snapshot of any node is, or will be, older than this.
    fn oldest_snapshot(&self) -> Timestamp;

    /// Whether the process that gave out an id may still be running.
    fn is_running(&self, id: u64) -> bool;
}

/// The right to publish. It ends when it is dropped, and the other nodes then learn of the latest manifest.
pub trait Turn: Send {
    /// Gives the timestamp of a bulk commit. No later one is given out until its outcome is known.
    fn seal(&mut self, manifest: u64) -> Result<Timestamp>;

    /// Notes whether only the store can tell if that commit was made.
    fn set_in_doubt(&mut self, is_in_doubt: bool);

    /// Notes that every node must have the manifest with this number before its next transaction.
    fn require(&mut self, manifest: u64);
}

/// The commits that are not in segments, at one timestamp.
pub trait Owners: Send + Sync {
    /// The row of a key. Without `may_read`, it sends no message.
    fn get(&self, def: &Arc<TableDef>, key: &[u8], may_read: bool) -> Result<Lookup<Tuple>>;

    /// Fetches the rows of some keys at once, so that the next gets of those send no message.
    fn read_ahead(&self, def: &Arc<TableDef>, keys: &mut dyn Iterator<Item = &[u8]>) -> Result<()>;
    /// Has each owner of a part of the table do a job on it. Nothing is sent until a part is read.
    fn ask(&self, view: &TableView, job: Job) -> Result<Vec<Box<dyn Part>>>;

    /// About how many versions the table's write caches had a moment ago.
    fn cached_rows(&self, table: TableId) -> u64;

    /// The same at another time, before which no more can commit.
    fn at(&self, timestamp: Timestamp) -> Arc<dyn Owners>;
}

/// The ids that one run of one node gives to its tables and files.
pub fn ids_of(run: u64) -> Range<u64> {
    run * crate::claim::TERM_IDS..(run + 1) * crate::claim::TERM_IDS
}

impl Context {
    pub(crate) fn is_node(&self) -> bool {
        self.peers.get().is_some()
    }

    /// `None` outside a cluster.
    #[inline]
    pub(crate) fn peers(&self) -> Result<Option<Arc<dyn Peers>>> {
        self.peers.get().map(reach).transpose()
    }
}

pub(crate) fn reach(peers: &Weak<dyn Peers>) -> Result<Arc<dyn Peers>> {
    peers.upgrade().ok_or_else(|| err!(Unavailable, "the database is closed"))
}

impl Store {
    /// Whether it is one node's view of a cluster's store.
    #[inline]
    pub fn is_node(&self) -> bool {
        self.inner.context.is_node()
    }

    /// The definitions and settings, without waiting. On a node they may lag, and its rows are only those of segments.
    #[inline]
    pub fn catalog(&self) -> Result<Snapshot> {
        if self.is_node() { self.inner.context.check_open().map(|()| self.inner.snapshot()) } else { self.snapshot() }
    }

    /// Whether this process does the work for a table that only one should.
    pub fn looks_after(&self, def: &TableDef) -> bool {
        self.inner.context.peers().is_ok_and(|peers| peers.is_none_or(|peers| peers.owns(def, 0)))
    }

    /// Whether a table was defined by another process of the cluster, which may still be running.
    pub fn is_from_peer(&self, id: TableId) -> bool {
        let context = &self.inner.context;
        let own = context.next_id.load(std::sync::atomic::Ordering::Relaxed) / crate::claim::TERM_IDS;
        !ids_of(own).contains(&id.0) && context.peers().is_ok_and(|it| it.is_some_and(|it| it.is_running(id.0)))
    }

    /// Puts every commit to some tables into segments, and outside a cluster all others too.
    pub(crate) fn checkpoint_of(&self, tables: &[TableId]) -> Result<()> {
        self.inner.context.peers()?.map_or_else(|| self.checkpoint(), |peers| peers.checkpoint(Some(tables)))
    }
}

impl Snapshot {
    /// Is there if it is of a cluster's store.
    pub fn marks(&self) -> Option<&Marks> {
        self.state.marks.as_deref()
    }

    /// The number of its manifest, on a node.
    pub fn manifest(&self) -> u64 {
        self.state.number
    }

    /// Whether it asks other nodes for its rows.
    #[inline]
    pub fn is_distributed(&self) -> bool {
        self.owners.is_some()
    }

    /// Tells it of up to [`READ_AHEAD`] keys whose rows are about to be read, for a cluster to fetch together.
    #[inline]
    pub fn read_ahead<'a>(&self, id: TableId, keys: impl IntoIterator<Item = &'a [u8]>) -> Result<()> {
        let Some(owners) = &self.owners else { return Ok(()) };
        owners.read_ahead(&self.table(id)?.def, &mut keys.into_iter().map(|key| key as &[u8]))
    }

    /// Its definitions and segments at `timestamp`, with the rows that `owners` have.
    #[must_use]
    pub fn with_owners(&self, timestamp: Timestamp, owners: Arc<dyn Owners>) -> Self {
        Self { timestamp, owners: Some(owners), is_past: false, ..self.clone() }
    }

    /// A table's definition, whether or not it existed at its time.
    pub fn def(&self, id: TableId) -> Option<&Arc<TableDef>> {
        self.state.tables.get(&id).map(|table| &table.def)
    }
}
