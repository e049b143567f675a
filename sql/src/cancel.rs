//! Cancelling a statement from another thread.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use es2_types::{Error, Result, err};
use tokio::sync::Notify;

/// Cancels a session's statements from any thread or task.
#[derive(Clone, Debug, Default)]
pub struct Canceller(Arc<Signal>);

#[derive(Debug, Default)]
struct Signal {
    count: AtomicU64,
    raised: Notify,
}

impl Canceller {
    /// Fails the statement that is running, and any whose rows are still being read. Later ones are not affected.
    /// A commit or a change of a table that has begun is finished.
    pub fn cancel(&self) {
        self.0.count.fetch_add(1, Ordering::SeqCst);
        self.0.raised.notify_waiters();
    }
}

/// Tells one statement whether it is cancelled.
#[derive(Clone)]
pub struct Token {
    signal: Arc<Signal>,
    count: u64,
}

impl Token {
    /// For a statement that begins now.
    pub fn of(canceller: &Canceller) -> Self {
        Self { signal: canceller.0.clone(), count: canceller.0.count.load(Ordering::SeqCst) }
    }

    /// Fails if it is cancelled.
    pub fn check(&self) -> Result<()> {
        let is_cancelled = self.signal.count.load(Ordering::SeqCst) != self.count;
        if is_cancelled { Err(err!(Unavailable as Cancelled, "the statement was cancelled")) } else { Ok(()) }
    }

    /// Waits until it is.
    pub async fn cancelled(&self) -> Error {
        loop {
            let raised = self.signal.raised.notified();
            match self.check() {
                Ok(()) => raised.await,
                Err(error) => return error,
            }
        }
    }
}
