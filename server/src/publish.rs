//! Publishing on a timer.

use std::sync::Arc;
use std::time::Duration;

use es2_storage::Publication;
use es2_types::Result;
use tokio::time::MissedTickBehavior;
use tracing::{debug, info, warn};

use crate::node::{Node, blocking};

/// In a cluster one node does it for all: the authority.
fn publish(node: &Node) -> Result<Option<Publication>> {
    let database = &node.database;
    match &database.cluster {
        Some(cluster) if cluster.status(|_| false)?.authority != Some(cluster.id()) => Ok(None),
        _ => {
            // One that was renamed or dropped must not stop the others.
            let (now, mut tables) = (database.store.catalog()?, node.config.publish.tables.clone());
            tables.retain(|name| now.table_named(name).inspect_err(|cause| warn!(%cause, "not published")).is_ok());
            (tables.is_empty() == node.config.publish.tables.is_empty()).then(|| database.publish(&tables)).transpose()
        }
    }
}

pub(crate) async fn keep_published(node: Arc<Node>, interval: Duration) {
    let (mut timer, mut last) = (tokio::time::interval(interval), None::<Publication>);
    timer.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        timer.tick().await;
        let own = node.clone();
        match blocking(move || publish(&own)).await {
            Err(cause) => warn!(%cause, "not published"),
            Ok(None) => {}
            Ok(Some(next)) => {
                let (tables, notices) = last.map(|last| (last.tables, last.notices)).unwrap_or_default();
                for new in next.tables.iter().filter(|new| tables.iter().all(|old| old.location != new.location)) {
                    info!(table = new.table, location = new.location, "publishing");
                }
                next.notices.iter().filter(|it| !notices.contains(it)).for_each(|notice| warn!(notice, "publishing"));
                debug!(epoch = next.epoch, "published");
                last = Some(next);
            }
        }
    }
}
