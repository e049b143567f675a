//! All that is outside a node, apart from its disks.

use std::collections::BTreeSet;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

use es2_types::{Result, err};
use futures::future::{Either, FutureExt, select};
use tokio::sync::oneshot;

use crate::messages::Message;
use crate::plan::{Lease, NodeId, Plan};

pub type Task<T = ()> = Pin<Box<dyn Future<Output = T> + Send>>;

/// Time, threads, chance and the network.
pub trait World: Send + Sync {
    /// The time since some moment. It never goes back, and its rate is within a tenth of that of etcd's clock.
    fn now(&self) -> Duration;

    /// Lets time pass.
    fn sleep(&self, span: Duration) -> Task;

    /// Runs a task that never blocks.
    fn spawn(&self, task: Task);

    /// Runs work that may.
    fn spawn_blocking(&self, work: Box<dyn FnOnce() + Send>);

    /// Blocks until a task has ended.
    fn wait(&self, task: Pin<&mut dyn Future<Output = ()>>);

    /// Sends a message, which may be lost, late or repeated.
    fn send(&self, to: NodeId, address: &str, message: Message);

    /// A random number.
    fn random(&self) -> u64;
}

/// What etcd has of a cluster at one moment.
#[derive(Clone)]
pub struct Listing {
    pub plan: Option<Arc<Plan>>,
    pub leases: Arc<BTreeSet<Lease>>,
    /// Counts the changes of etcd.
    pub revision: i64,
}

/// etcd. After an error, a change may or may not have been made, and may still be.
pub trait Registry: Send + Sync {
    /// The plan, and the leases that have not ended.
    fn list(&self) -> Task<Result<Listing>>;

    /// Ends when either has changed since a revision, or sooner.
    fn changed(&self, revision: i64) -> Task;

    /// Stores a plan if the one before it is there, and tells whether it did.
    fn replace(&self, plan: Arc<Plan>) -> Task<Result<bool>>;

    /// A new lease, which lasts at least this long after each renewal.
    fn grant(&self, span: Duration) -> Task<Result<Lease>>;

    /// Tells whether it had not ended.
    fn renew(&self, lease: Lease) -> Task<Result<bool>>;

    /// Ends a lease.
    fn revoke(&self, lease: Lease) -> Task<Result<()>>;

    /// A counter's value, and how often it has been set.
    fn counter(&self, name: String) -> Task<Result<(u64, i64)>>;

    /// Sets one that has been set this often, and tells whether it did.
    fn set_counter(&self, name: String, version: i64, value: u64) -> Task<Result<bool>>;

    /// Drops what etcd remembers of the time before a revision.
    fn compact(&self, revision: i64) -> Task<Result<()>>;
}

impl dyn World {
    pub(crate) fn block_on<T>(&self, task: impl Future<Output = Result<T>>) -> Result<T> {
        let mut outcome = None;
        self.wait(pin!(async { outcome = Some(task.await) }));
        outcome.unwrap_or_else(|| Err(stopped()))
    }

    pub(crate) fn block_for(&self, span: Duration) -> Result<()> {
        self.block_on(self.sleep(span).map(Ok))
    }

    /// Runs work on a thread that may block.
    pub(crate) async fn aside<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (sender, receiver) = oneshot::channel();
        self.spawn_blocking(Box::new(move || drop(sender.send(work()))));
        receiver.await.unwrap_or_else(|_| Err(err!(Unavailable, "a fault in es2, or the node's end, stopped the work")))
    }

    /// `None` if it takes longer.
    pub(crate) async fn within<T>(&self, span: Duration, task: impl Future<Output = T>) -> Option<T> {
        match select(pin!(task), self.sleep(span)).await {
            Either::Left((outcome, _)) => Some(outcome),
            Either::Right(_) => None,
        }
    }
}

pub(crate) fn stopped() -> es2_types::Error {
    err!(Unavailable as Shutdown, "the node is stopping")
}
