use std::time::Duration;

use es2_storage::{Adjustment, Config, Environment, Location, Mode};
use es2_types::{Result, err};

/// How to open a database.
#[derive(Clone, Debug, Default)]
pub struct Options {
    memory_bytes: Option<u64>,
    read_only: bool,
    must_exist: bool,
    pub(crate) adjustment: Adjustment,
    snapshot_age_limit: Option<Duration>,
    store: Option<String>,
    disk_cache_bytes: Option<u64>,
    takes_over: bool,
    records_workload: Option<bool>,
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
        Self { adjustment: Adjustment { retention: Some(retention), ..self.adjustment }, ..self }
    }

    /// How long a [published](crate::Db::publish) version can be read after the next has replaced it; at first an hour.
    /// It is stored.
    #[must_use]
    pub fn publication_retention(self, retention: Duration) -> Self {
        Self { adjustment: Adjustment { publication_retention: Some(retention), ..self.adjustment }, ..self }
    }

    /// How long an epoch lasts, from a millisecond to a minute; at first a second. It is stored too.
    #[must_use]
    pub fn epoch_length(self, epoch_length: Duration) -> Self {
        Self { adjustment: Adjustment { epoch_length: Some(epoch_length), ..self.adjustment }, ..self }
    }

    /// The age at which a scan or a transaction that is still open is ended; by default 6 hours.
    #[must_use]
    pub fn snapshot_age_limit(self, limit: Duration) -> Self {
        Self { snapshot_age_limit: Some(limit), ..self }
    }

    /// How long a commit may stay in the log alone, where readers of the store do not see it: at least a second, and
    /// at first 30. It is stored.
    #[must_use]
    pub fn checkpoint_interval(self, interval: Duration) -> Self {
        Self { adjustment: Adjustment { checkpoint_interval: Some(interval), ..self.adjustment }, ..self }
    }

    /// Keeps a new database's tables at an `hdfs://`, `s3://` or `file://` URL, and in its folder only the log and a
    /// cache. The folder remembers it. If the store holds a database whose log is elsewhere, opening fails with
    /// [`ErrorKind::Conflict`](crate::ErrorKind::Conflict).
    #[must_use]
    pub fn store(self, url: impl Into<String>) -> Self {
        Self { store: Some(url.into()), ..self }
    }

    /// Whether to take over a store whose log is elsewhere. **The commits since its last checkpoint are lost**, and its
    /// former writer can publish nothing more.
    #[must_use]
    pub fn take_over(self, takes_over: bool) -> Self {
        Self { takes_over, ..self }
    }

    /// The most that the folder keeps of a remote store's files; at first 10 GiB. The folder remembers it.
    #[must_use]
    pub fn disk_cache_bytes(self, size_bytes: u64) -> Self {
        Self { disk_cache_bytes: Some(size_bytes), ..self }
    }

    /// Whether this process adds to the [workload record](crate::Db::workload) in the folder; by default, unless it
    /// only reads. A server has a setting of its own.
    #[must_use]
    pub fn record_workload(self, records: bool) -> Self {
        Self { records_workload: Some(records), ..self }
    }

    pub(crate) fn environment(&self, location: &Location) -> Result<Environment> {
        if matches!(location, Location::Url(_)) && self.store.is_some() {
            return Err(err!(InvalidInput, "a database with a store needs a folder, for its log"));
        }
        location.database(self.store.as_deref(), self.disk_cache_bytes)
    }

    pub(crate) fn config(&self) -> Result<(Config, Mode)> {
        let mut config = Config::for_memory(self.memory_bytes)?;
        self.adjustment.check()?;
        config.snapshot_age_limit = self.snapshot_age_limit.unwrap_or(config.snapshot_age_limit);
        config.records_workload = self.records_workload.unwrap_or(!self.read_only);
        let mode = match (self.read_only, self.must_exist) {
            (true, _) => Mode::Read,
            _ if self.takes_over => Mode::TakeOver,
            (false, true) => Mode::Write,
            (false, false) => Mode::Create,
        };
        Ok((config, mode))
    }

    /// Refuses those that only the process with the folder can use.
    pub(crate) fn check_for_server(&self) -> Result<()> {
        if self.store.is_some()
            || self.disk_cache_bytes.is_some()
            || self.takes_over
            || self.snapshot_age_limit.is_some()
        {
            return Err(err!(
                InvalidInput,
                "a store, its cache and the age limit of snapshots cannot be set through a server"
            ));
        }
        Ok(())
    }
}
