//! Moving partitions on a timer, as the advisor says.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use es2_access::Database;
use es2_advisor::placement::Trace;
use es2_storage::SampledTransaction;
use es2_types::{ErrorKind, Result};
use parking_lot::Mutex;
use tracing::{debug, info, warn};

use crate::node::{Node, blocking};

/// It learns from this many intervals, so that an old pattern is soon forgotten and a brief one is not chased. Under
/// load the record spans only seconds, so it keeps what it saw at the end of each.
const REMEMBERED: usize = 3;

/// What each of the last intervals has added to the record, the oldest first.
type Samples = Vec<Vec<SampledTransaction>>;

/// One node does it for all: the authority, of which there is one.
fn rebalance(database: &Database, interval: Duration, samples: &mut Samples) -> Result<()> {
    let (cluster, now) = (database.node()?, SystemTime::now());
    let status = cluster.status(|_| true)?;
    if status.authority != Some(cluster.id()) {
        samples.clear();
        return Ok(());
    }
    let mut latest = database.workload()?.transactions;
    latest.retain(|it| now.duration_since(it.time).is_ok_and(|age| age <= interval));
    samples.push(latest);
    samples.drain(..samples.len().saturating_sub(REMEMBERED));
    if status.moving > 0 || samples.iter().filter(|sample| !sample.is_empty()).count() < 2 {
        return Ok(());
    }
    let advice = Trace::of_cluster(&status, &samples.concat())?.advise(0)?;
    if advice.is_worthwhile {
        cluster.pin(&advice.pins())?;
        let (before, after) = (&advice.before, &advice.after);
        let efficiency = format!("{:.3} to {:.3}", before.efficiency, after.efficiency);
        let imbalance = format!("{:.2} to {:.2}", before.imbalance, after.imbalance);
        info!(partitions = advice.moved, efficiency, imbalance, "rebalancing");
    }
    Ok(())
}

pub(crate) async fn keep_balanced(node: Arc<Node>, interval: Duration) {
    let samples = Arc::<Mutex<Samples>>::default();
    loop {
        tokio::time::sleep(interval).await;
        let (database, samples) = (node.database.clone(), samples.clone());
        match blocking(move || rebalance(&database, interval, &mut samples.lock())).await {
            // Too little has been recorded.
            Err(cause) if cause.kind() == ErrorKind::InvalidInput => debug!(%cause, "not rebalancing"),
            Err(cause) => warn!(%cause, "not rebalancing"),
            Ok(()) => {}
        }
    }
}
