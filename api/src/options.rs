use std::time::Duration;

use es2_storage::{Config, Mode, Settings, Timestamp};
use es2_types::{Result, err};

const LEAST_MEMORY_BYTES: u64 = 16 << 20;

/// How to open a database.
#[derive(Clone, Debug, Default)]
pub struct Options {
    memory_bytes: Option<u64>,
    read_only: bool,
    must_exist: bool,
    retention: Option<Duration>,
    epoch_length: Option<Duration>,
    snapshot_age_limit: Option<Duration>,
}

impl Options {
    /// The defaults: open for writing, and create the database if there is none.
    pub fn new() -> Self {
        Self::default()
    }

    /// The memory budget, at least 16 MiB. By default it is a quarter of the machine's or the container's memory.
    #[must_use]
    pub fn memory_bytes(self, memory_bytes: u64) -> Self {
        Self { memory_bytes: Some(memory_bytes), ..self }
    }

    /// Only reads, beside any other process. Each read sees all that the writer has committed.
    #[must_use]
    pub fn read_only(self, read_only: bool) -> Self {
        Self { read_only, ..self }
    }

    /// Whether to create the database if there is none, or to fail.
    #[must_use]
    pub fn create(self, create: bool) -> Self {
        Self { must_exist: !create, ..self }
    }

    /// How far back reads may go; at first 15 minutes. It is stored, and holds until it is set again.
    #[must_use]
    pub fn retention(self, retention: Duration) -> Self {
        Self { retention: Some(retention), ..self }
    }

    /// How long an epoch lasts, from a millisecond to a minute; at first a second. It is stored too.
    #[must_use]
    pub fn epoch_length(self, epoch_length: Duration) -> Self {
        Self { epoch_length: Some(epoch_length), ..self }
    }

    /// The age at which a scan or a transaction that is still open is ended; by default 6 hours.
    #[must_use]
    pub fn snapshot_age_limit(self, limit: Duration) -> Self {
        Self { snapshot_age_limit: Some(limit), ..self }
    }

    pub(crate) fn config(&self) -> Result<(Config, Mode)> {
        let budget_bytes = self.memory_bytes.unwrap_or_else(default_budget_bytes);
        if budget_bytes < LEAST_MEMORY_BYTES {
            return Err(err!(
                InvalidInput,
                "a memory budget of {budget_bytes} bytes is too small; the least is 16 MiB"
            ));
        }
        if self
            .epoch_length
            .is_some_and(|length| !(Duration::from_millis(1)..=Duration::from_secs(60)).contains(&length))
        {
            return Err(err!(InvalidInput, "an epoch lasts from a millisecond to a minute"));
        }
        let mut config = Config::for_budget(usize::try_from(budget_bytes).unwrap_or(usize::MAX));
        config.snapshot_age_limit = self.snapshot_age_limit.unwrap_or(config.snapshot_age_limit);
        let mode = match (self.read_only, self.must_exist) {
            (true, _) => Mode::Read,
            (false, true) => Mode::Write,
            (false, false) => Mode::Create,
        };
        Ok((config, mode))
    }

    pub(crate) fn has_settings(&self) -> bool {
        self.retention.is_some() || self.epoch_length.is_some()
    }

    pub(crate) fn apply(&self, settings: &mut Settings, now: Timestamp) {
        if let Some(retention) = self.retention {
            settings.retention_ms = u64::try_from(retention.as_millis()).unwrap_or(u64::MAX);
        }
        if let Some(length) = self.epoch_length {
            settings.epochs.set_length(Duration::from_micros(length.as_micros() as u64), now);
        }
    }
}

fn default_budget_bytes() -> u64 {
    let mut system = sysinfo::System::new();
    system.refresh_memory();
    let container_bytes = system.cgroup_limits().map_or(u64::MAX, |limits| limits.total_memory);
    match system.total_memory().min(container_bytes) {
        0 => 1 << 30,
        total_bytes => (total_bytes / 4).max(LEAST_MEMORY_BYTES),
    }
}
