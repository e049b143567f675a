//! The engine's own operations for a [`Caller`], which gRPC, Flight and the Rust client all come to. They block, unless
//! they are async.

mod calls;
mod quick;
mod reading;
mod rows;
mod transfer;

pub(crate) use reading::Rows;
pub(crate) use transfer::{Upload, clear_uploads};

use crate::auth::Caller;
use crate::monitor::Work;
use crate::node::{analytic, blocking};

impl Caller {
    /// Does one of them on a thread that suits it, and counts it.
    pub async fn run<T: Send + 'static>(
        &self,
        kind: Work,
        work: impl FnOnce(&Self) -> es2_types::Result<T> + Send + 'static,
    ) -> es2_types::Result<T> {
        let (caller, started) = (self.clone(), std::time::Instant::now());
        let work = move || work(&caller);
        let outcome = if kind == Work::Scan { analytic(work).await } else { blocking(work).await };
        self.node.metrics.observe(kind, started.elapsed());
        outcome.inspect_err(|error| self.node.metrics.fail(error))
    }
}
