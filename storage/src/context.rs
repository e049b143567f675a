use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use es2_types::{Result, err};
use parking_lot::Mutex;

use crate::cache::Caches;
use crate::files::Garbage;
use crate::fs::{FileSystem, LocalDisk};
use crate::{Clock, Config};

/// Everything outside the process that storage touches.
#[derive(Clone)]
pub struct Environment {
    /// Holds the log and the locks.
    pub local: Arc<dyn LocalDisk>,
    /// Holds the manifest and the tables' files.
    pub store: Arc<dyn FileSystem>,
    /// The time of day.
    pub clock: Arc<dyn Clock>,
    /// A random number, which a database that is created takes to tell its files from any other's.
    pub identity: u64,
}

impl Environment {
    /// Everything on one disk.
    pub fn on_disk(disk: impl LocalDisk + 'static, clock: Arc<dyn Clock>, identity: u64) -> Self {
        let disk = Arc::new(disk);
        Self { local: disk.clone(), store: disk, clock, identity }
    }
}

/// What the parts of one open database share.
pub(crate) struct Context {
    pub env: Environment,
    pub config: Config,
    pub read_only: bool,
    pub caches: Caches,
    /// Numbers tables, files and runs.
    pub next_id: AtomicU64,
    pub garbage: Mutex<Vec<Garbage>>,
    /// Once set, another process may be the writer, so no file may be made or removed.
    pub closed: AtomicBool,
}

impl Context {
    pub fn new(env: Environment, config: Config, read_only: bool) -> Self {
        let caches = Caches::new(&config);
        Self { env, config, read_only, caches, next_id: 1.into(), garbage: Mutex::default(), closed: false.into() }
    }

    pub fn new_id(&self) -> u64 {
        self.next_id.fetch_add(1, Ordering::Relaxed)
    }

    pub fn check_open(&self) -> Result<()> {
        if self.closed.load(Ordering::Acquire) {
            return Err(err!(Unavailable, "the database is closed"));
        }
        Ok(())
    }
}
