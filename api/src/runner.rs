use es2_types::{Result, err};

/// Where work that may block is done. This is all that tells the async API from the blocking one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Runner {
    /// On the caller's thread.
    Inline,
    /// On tokio's threads for blocking work.
    Tokio,
}

impl Runner {
    pub async fn run<T: Send + 'static>(self, work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
        let runtime = if self == Self::Tokio { tokio::runtime::Handle::try_current().ok() } else { None };
        let Some(runtime) = runtime else { return work() };
        match runtime.spawn_blocking(work).await.map_err(tokio::task::JoinError::try_into_panic) {
            Ok(outcome) => outcome,
            Err(Ok(panic)) => std::panic::resume_unwind(panic),
            Err(Err(_)) => Err(err!(Unavailable, "the runtime is shutting down")),
        }
    }

    /// Runs `work` on the caller's thread if it `is_quick`.
    pub async fn run_unless<T: Send + 'static>(
        self,
        is_quick: bool,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        if is_quick { work() } else { self.run(work).await }
    }
}
