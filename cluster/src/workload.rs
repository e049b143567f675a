//! The nodes' workload records as one, and the placement that is learned from them.

use std::sync::Arc;

use es2_storage::WorkloadRecord;
use es2_types::{Result, err};
use futures::future::join_all;

use crate::messages::{Answer, Reply, Request};
use crate::node::{Node, unexpected};
use crate::plan::NodeId;

impl Node {
    pub async fn give_workload(self: &Arc<Self>, forgets: bool) -> Answer {
        let store = self.store.clone();
        let record =
            self.world.aside(move || forgets.then(|| store.forget_workload()).transpose().and(store.workload()));
        Ok(Reply::Workload(record.await?.into()))
    }

    /// That of all the nodes that are up, after they have forgotten it if they are to.
    pub async fn gather_workload(self: &Arc<Self>, forgets: bool) -> Result<WorkloadRecord> {
        let (plan, deadline, mut all) = (self.state.lock().plan.clone(), self.deadline(), WorkloadRecord::default());
        let ask = |to| async move { (to, self.call(to, Request::Workload { forgets }, deadline, |_| true).await) };
        for (node, answer) in join_all(plan.up().map(ask).collect::<Vec<_>>()).await {
            let Reply::Workload(record) = answer.map_err(|it| it.into_error().context(node))? else {
                return Err(unexpected());
            };
            all.merge(*record, self.store.config().workload_bytes);
        }
        Ok(all)
    }

    /// Gives virtual nodes the primaries that they are to have, or leaves that to the hash again.
    pub async fn set_pins(self: &Arc<Self>, pins: &[(u32, Option<u32>)]) -> Result<()> {
        self.change_plan(|plan| {
            let before = plan.pins.clone();
            for &(at, node) in pins {
                if at as usize >= self.virtual_nodes {
                    return Err(err!(
                        InvalidInput,
                        "virtual nodes count from 0 to {}, not {at}",
                        self.virtual_nodes - 1
                    ));
                }
                match node.map(NodeId) {
                    Some(node) if plan.members.get(&node).is_none_or(|member| member.is_draining) => {
                        return Err(err!(NotFound, "the cluster has no {node} that is staying"));
                    }
                    Some(node) => plan.pins.insert(at as usize, node),
                    None => plan.pins.remove(&(at as usize)),
                };
            }
            Ok(plan.pins != before)
        })
        .await
    }
}
