//! What a cluster needs to run a one-shot. It runs as it does in the LTM, on a snapshot at its own timestamp.

use std::sync::Arc;

use es2_catalog::TableId;
use es2_storage::{Snapshot, Timestamp, Write};
use es2_types::Result;

use crate::{Basis, Dependents, OneShot, Op, Outcome, Stamp, Upkeep};

/// Orders the commits of a node among those of the others. Every call blocks.
pub trait Coordinator: Send + Sync {
    /// Runs a one-shot, and again until it has its place in the order.
    fn commit(self: Arc<Self>, commit: OneShot, upkeep: &dyn Upkeep) -> Result<Outcome>;

    /// Keeps every other commit in the cluster from writing to some tables, until the result is dropped.
    fn hold(self: Arc<Self>, tables: Vec<TableId>) -> Result<Box<dyn Send>>;

    /// A new timestamp.
    fn stamp(self: Arc<Self>) -> Result<Timestamp>;
}

impl OneShot {
    /// Its actions.
    pub fn ops(&self) -> &[Op] {
        &self.ops
    }

    /// Whether it reads no row but those that its actions name, if its tables have no views.
    pub fn names_all_reads(&self, snapshot: &Snapshot) -> bool {
        let is_unique = |id| snapshot.def(id).is_some_and(|def| def.indexes.iter().any(|index| index.is_unique));
        self.scans.is_none() && !self.written_tables().any(is_unique)
    }

    /// What it finds and writes if it commits right after `snapshot`.
    pub fn run_after(
        &mut self,
        snapshot: &Snapshot,
        views: Option<(&dyn Dependents, Stamp<'_>)>,
    ) -> Result<(Outcome, Vec<Write>)> {
        self.run(&Basis::of(snapshot), views)
    }
}
