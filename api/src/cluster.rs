//! What only a cluster can be asked.

use es2_remote::Call;
use es2_types::err;

use crate::{ClusterStatus, Db, Result};

impl Db {
    async fn ask_cluster<T: serde::de::DeserializeOwned + Send + 'static>(&self, call: Call) -> Result<T> {
        let client = self.client().filter(|client| client.is_cluster());
        client
            .ok_or_else(|| err!(InvalidInput, "the database is not a cluster; name a node as es2://host:port"))?
            .call(call)
            .await
    }

    /// A cluster's nodes, and where the partitions of its tables are.
    pub async fn cluster_status(&self) -> Result<ClusterStatus> {
        self.ask_cluster(Call::ClusterStatus).await
    }

    /// Has a node of a cluster move all that it has to the others, and then leave and stop. It returns at once, and the
    /// node is in [`Self::cluster_status`] until that is done.
    pub async fn drain_node(&self, node: u32) -> Result<()> {
        self.ask_cluster(Call::Drain(node)).await
    }

    /// Gives each of some [virtual nodes](crate::PartitionStatus::virtual_node) the node that is to be its primary while
    /// that is up, or with `None` leaves it to the hash again. All take effect or none. It returns at once, and they
    /// are [`moving`](ClusterStatus::moving) until they are there.
    pub async fn pin_virtual_nodes(&self, pins: impl IntoIterator<Item = (u32, Option<u32>)>) -> Result<()> {
        self.ask_cluster(Call::Pin(pins.into_iter().collect())).await
    }

    /// Whether a cluster has made the commit with an [`Error::commit_id`](crate::Error::commit_id). If it has not, it never
    /// will. It knows for about five minutes, and then fails with [`ErrorKind::NotFound`](crate::ErrorKind::NotFound).
    pub async fn has_committed(&self, commit_id: &str) -> Result<bool> {
        self.ask_cluster(Call::HasCommitted(commit_id.parse()?)).await
    }
}
