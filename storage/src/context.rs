use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock, Weak};

use es2_types::{Error, Result, err};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::cache::Caches;
use crate::files::Garbage;
use crate::fs::{DiskCache, FileSystem, LocalDisk};
use crate::workload::Recording;
use crate::{Clock, Config, Indexer};

/// Everything outside the process that storage touches.
#[derive(Clone)]
pub struct Environment {
    /// Holds the log and the locks. Without it, only the store's checkpoints can be read.
    pub local: Option<Arc<dyn LocalDisk>>,
    /// Holds the manifest and the tables' files.
    pub store: Arc<dyn FileSystem>,
    /// Is there if the store is apart from the folder.
    pub sharing: Option<Sharing>,
    /// Stands in front of the store.
    pub cache: Option<Arc<DiskCache>>,
    /// Where rows wait in files without a name.
    pub scratch_folder: PathBuf,
    /// The time of day.
    pub clock: Arc<dyn Clock>,
    /// A random number, which tells this writer, and any database or log that it creates, from all others.
    pub identity: u64,
}

/// A store that other machines may reach, so that no lock keeps a second writer out or shows who is reading.
#[derive(Clone, Serialize, Deserialize)]
pub struct Sharing {
    /// Where it is.
    pub url: String,
    /// The size of the folder's cache of it.
    pub cache_bytes: u64,
}

impl Environment {
    /// Everything on one disk.
    pub fn on_disk(disk: impl LocalDisk + 'static, clock: Arc<dyn Clock>, identity: u64) -> Self {
        let disk = Arc::new(disk);
        Self { local: Some(disk.clone()), ..Self::of_store(disk, clock, identity) }
    }

    /// A store with no folder.
    pub fn of_store(store: Arc<dyn FileSystem>, clock: Arc<dyn Clock>, identity: u64) -> Self {
        Self { local: None, store, sharing: None, cache: None, scratch_folder: std::env::temp_dir(), clock, identity }
    }

    pub(crate) fn folder(&self) -> Result<&Arc<dyn LocalDisk>> {
        self.local.as_ref().ok_or_else(|| self.only_for_reading())
    }

    pub(crate) fn only_for_reading(&self) -> Error {
        match self.local {
            Some(_) => err!(InvalidInput, "the database is open for reading only"),
            None => {
                let store = self.store.locate("");
                err!(
                    InvalidInput,
                    "{store} is a store, open for reading only; write through the folder that has its log"
                )
            }
        }
    }
}

/// What the parts of one open database share.
pub(crate) struct Context {
    pub env: Environment,
    pub config: Config,
    pub indexer: &'static dyn Indexer,
    pub read_only: bool,
    pub caches: Caches,
    /// Numbers tables, files and runs.
    pub next_id: AtomicU64,
    pub garbage: Mutex<Vec<Garbage>>,
    /// A publication is under way, whose epoch must not pass the retention.
    pub holds_horizon: AtomicBool,
    /// Is there on a node of a cluster.
    pub peers: OnceLock<Weak<dyn crate::cluster::Peers>>,
    /// Is there if it records its workload.
    pub recording: Option<Recording>,
    /// Why another process may be the writer now, so that no file may be made or removed.
    ended: OnceLock<Error>,
}

impl Context {
    pub fn new(env: Environment, config: Config, indexer: &'static dyn Indexer, read_only: bool) -> Self {
        let caches = Caches::new(&config);
        Self {
            recording: (config.records_workload && config.background).then(Recording::new),
            env,
            config,
            indexer,
            read_only,
            caches,
            next_id: 1.into(),
            garbage: Mutex::default(),
            holds_horizon: false.into(),
            peers: OnceLock::new(),
            ended: OnceLock::new(),
        }
    }

    pub fn new_id(&self) -> u64 {
        self.next_id.fetch_add(1, Ordering::Relaxed)
    }

    pub fn is_shared(&self) -> bool {
        self.env.sharing.is_some()
    }

    #[inline]
    pub fn check_open(&self) -> Result<()> {
        self.ended.get().map_or(Ok(()), |cause| Err(cause.clone()))
    }

    /// Makes every later call fail, with the first cause that was given.
    pub fn end(&self, cause: Error) -> Error {
        self.ended.get_or_init(|| cause).clone()
    }
}
