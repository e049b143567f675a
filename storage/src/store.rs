//! An open database: its current state, its log, and the two ways in which the state changes.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread::JoinHandle;

use es2_types::{Error, Result, err};
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard, RwLock};

use crate::background::Signals;
use crate::context::Context;
use crate::envelope::Attempt;
use crate::files::{self, Stage};
use crate::fs::Lock;
use crate::leases::Leases;
use crate::log::LogWriter;
use crate::manifest::{self, Manifest};
use crate::recovery::{self, Follower};
use crate::state::State;
use crate::{Clock, Config, Environment, Record, Settings, Snapshot, Timestamp};

/// Closing leaves a log this short to be replayed, so that a few rows do not become a segment.
const CLOSE_CHECKPOINT_BYTES: usize = 4 << 20;

/// How to open a database.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// As its one writer, creating it if need be.
    Create,
    /// As its one writer.
    Write,
    /// As one of any number of readers.
    Read,
}

/// An open database. Dropping it closes it.
pub struct Store {
    pub(crate) inner: Arc<Inner>,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

pub(crate) struct Current {
    pub state: Arc<State>,
    /// Every commit up to this is durable and wholly in `state`.
    pub last_commit: Timestamp,
}

pub(crate) struct Inner {
    pub context: Arc<Context>,
    pub current: RwLock<Current>,
    pub active_bytes: AtomicUsize,
    /// `None` in a reader.
    log: Mutex<Option<LogWriter>>,
    /// The publishing lock, over the number of the latest manifest.
    manifest: Mutex<u64>,
    /// In a reader, how far it has followed the writer.
    follower: Option<Mutex<Follower>>,
    /// Shared by compaction steps; a full compaction has it alone.
    pub compacting: RwLock<()>,
    pub busy_runs: Mutex<HashSet<u64>>,
    pub signals: Signals,
    pub leases: Leases,
    folder_lock: Mutex<Option<Lock>>,
}

impl Store {
    /// Opens a database, and recovers what its log holds.
    pub fn open(env: Environment, config: Config, mode: Mode) -> Result<Self> {
        let context = Arc::new(Context::new(env, config, mode == Mode::Read));
        let opened = recovery::open(&context, mode)?;
        let inner = Arc::new(Inner {
            current: RwLock::new(opened.current),
            active_bytes: opened.active_bytes.into(),
            log: Mutex::new(opened.log),
            manifest: Mutex::new(opened.manifest),
            follower: opened.follower.map(Mutex::new),
            compacting: RwLock::default(),
            busy_runs: Mutex::default(),
            signals: Signals::default(),
            leases: Leases::default(),
            folder_lock: Mutex::new(opened.lock),
            context,
        });
        let store = Self { inner, threads: Mutex::default() };
        if store.inner.context.config.background {
            crate::background::start(&store.inner, &mut store.threads.lock())?;
        }
        Ok(store)
    }

    /// Its sizes and switches.
    pub fn config(&self) -> &Config {
        &self.inner.context.config
    }

    /// Its clock.
    pub fn clock(&self) -> &Arc<dyn Clock> {
        &self.inner.context.env.clock
    }

    /// Whether it was opened for reading only. Then even taking a snapshot reads from disk.
    pub fn is_read_only(&self) -> bool {
        self.inner.context.read_only
    }

    /// Fails unless writes can be made.
    pub fn check_writable(&self) -> Result<()> {
        self.inner.check_running()?;
        if self.is_read_only() {
            return Err(err!(InvalidInput, "the database is open for reading only"));
        }
        Ok(())
    }

    /// A snapshot with every commit that was acknowledged, also by a writer in another process.
    #[inline]
    pub fn snapshot(&self) -> Result<Snapshot> {
        self.inner.context.check_open()?;
        if let Some(follower) = &self.inner.follower {
            follower.lock().catch_up(&self.inner)?;
        }
        Ok(self.inner.snapshot())
    }

    /// Waits until the write caches have room, flushing them if no one else is. This is the back-pressure.
    pub fn make_room(&self) -> Result<()> {
        let limit_bytes = self.config().write_cache_bytes;
        if self.inner.active_bytes.load(Ordering::Acquire) < limit_bytes {
            Ok(())
        } else {
            self.inner.checkpoint(limit_bytes)
        }
    }

    /// The sole right to commit. While it is held, the latest snapshot stays the latest.
    pub fn committer(&self) -> Result<Committer<'_>> {
        Ok(Committer { inner: &self.inner, log: self.inner.log()? })
    }

    /// Runs `work` while no commit is under way.
    pub fn between_commits<T>(&self, work: impl FnOnce() -> T) -> T {
        let _log = self.inner.log.lock();
        work()
    }

    /// Writes the write caches out as segments.
    pub fn checkpoint(&self) -> Result<()> {
        self.inner.checkpoint(0)
    }

    /// Runs the compactions that the background would run next, and tells whether there were any.
    pub fn compact_step(&self) -> Result<bool> {
        self.check_writable().and_then(|()| self.inner.compact_step())
    }

    /// Checkpoints, and rewrites each table as one run without dead rows.
    pub fn compact(&self) -> Result<()> {
        self.check_writable()?;
        self.checkpoint()?;
        self.inner.compact_all()?;
        self.collect()
    }

    /// Gives up reading any time before now.
    pub fn discard_history(&self) -> Result<()> {
        self.inner.raise_horizon(self.clock().now().max(self.inner.last_commit()), true)?;
        self.collect()
    }

    /// Drops the history that has expired, ends snapshots that are too old, and deletes obsolete files.
    pub fn collect(&self) -> Result<()> {
        self.inner.collect()
    }

    /// Changes the stored settings.
    pub fn configure(&self, change: impl FnOnce(&mut Settings, Timestamp)) -> Result<()> {
        let mut publisher = self.inner.publisher()?;
        let (state, now) = (self.inner.state(), self.clock().now());
        // A longer retention cannot bring back what the shorter one may have dropped.
        let mut next = State { horizon: state.horizon_at(now), ..(*state).clone() };
        change(&mut next.settings, now.max(self.inner.last_commit()));
        if next.settings == state.settings { Ok(()) } else { publisher.publish(next) }
    }

    /// Stops background work and lets another process write. Snapshots that are still open end.
    pub fn close(&self) -> Result<()> {
        let inner = &self.inner;
        let mut threads = self.threads.lock();
        if inner.context.check_open().is_err() {
            return Ok(());
        }
        inner.signals.stop();
        for thread in threads.drain(..) {
            let _ = thread.join();
        }
        inner.leases.end_all(&inner.context);
        let mut outcome = Ok(());
        if !self.is_read_only() {
            let (_alone, mut publisher) =
                (inner.compacting.write(), Publisher { inner, number: inner.manifest.lock() });
            // Every commit is in the log, so a checkpoint that fails loses nothing.
            let _ = inner.checkpoint_with(&mut publisher, CLOSE_CHECKPOINT_BYTES);
            outcome = inner.log.lock().take().map_or(Ok(()), |mut log| log.seal());
            files::collect(&inner.context);
        }
        inner.context.closed.store(true, Ordering::Release);
        inner.folder_lock.lock().take();
        outcome.map_err(|error| err!(Unavailable, "every commit is stored, but closing failed: {error}"))
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        let _ = self.close();
    }
}

impl Inner {
    pub fn state(&self) -> Arc<State> {
        self.current.read().state.clone()
    }

    pub fn last_commit(&self) -> Timestamp {
        self.current.read().last_commit
    }

    #[inline]
    fn snapshot(&self) -> Snapshot {
        let current = self.current.read();
        Snapshot {
            state: current.state.clone(),
            context: self.context.clone(),
            timestamp: current.last_commit,
            is_past: false,
        }
    }

    /// Fails once closing has begun.
    pub fn check_running(&self) -> Result<()> {
        if self.signals.is_stopped() { Err(err!(Unavailable, "the database is closed")) } else { Ok(()) }
    }

    pub fn log(&self) -> Result<MappedMutexGuard<'_, LogWriter>> {
        let log = MutexGuard::try_map(self.log.lock(), Option::as_mut).map_err(|_| match self.context.read_only {
            true => err!(InvalidInput, "the database is open for reading only"),
            false => err!(Unavailable, "the database is closed"),
        })?;
        log.check()?;
        Ok(log)
    }

    pub fn publisher(&self) -> Result<Publisher<'_>> {
        let number = self.manifest.lock();
        drop(self.log()?);
        Ok(Publisher { inner: self, number })
    }

    pub fn collect(&self) -> Result<()> {
        self.leases.tend(&self.context);
        if self.context.read_only {
            return Ok(());
        }
        let horizon = self.state().horizon_at(self.context.env.clock.now());
        let has_expired = self.state().tables.values().any(|table| table.has_expired(horizon));
        let outcome = if has_expired { self.raise_horizon(horizon, false) } else { Ok(()) };
        files::collect(&self.context);
        outcome
    }

    fn raise_horizon(&self, horizon: Timestamp, even_if_nothing_expires: bool) -> Result<()> {
        let mut publisher = self.publisher()?;
        let mut next = (*self.state()).clone();
        next.horizon = next.horizon.max(horizon);
        let mut changed = even_if_nothing_expires;
        for table in next.tables.values_mut().filter(|table| table.has_expired(next.horizon)) {
            *table =
                Arc::new(table.edited(&self.context, table.members.to_vec(), &Default::default(), next.horizon)?);
            changed = true;
        }
        if changed { publisher.publish(next) } else { Ok(()) }
    }
}

/// The sole right to commit.
pub struct Committer<'a> {
    inner: &'a Inner,
    log: MappedMutexGuard<'a, LogWriter>,
}

impl Committer<'_> {
    /// The latest snapshot.
    pub fn snapshot(&self) -> Snapshot {
        self.inner.snapshot()
    }

    /// New commits must be later than this.
    pub fn floor(&self) -> Timestamp {
        let current = self.inner.current.read();
        current.last_commit.max(current.state.horizon)
    }

    /// Makes the records durable with one sync, and then visible. Their timestamps must ascend.
    pub fn append(&mut self, records: Vec<Record>) -> Result<()> {
        let Some(last_commit) = records.last().map(|record| record.timestamp) else { return Ok(()) };
        let (inner, state) = (self.inner, self.inner.state());
        self.log.append(&records)?;
        let sizes = records.into_iter().map(|record| state.apply(record));
        let size_bytes = sizes.sum::<Result<usize>>().map_err(|error| self.log.stop(error))?;
        inner.current.write().last_commit = last_commit;
        let before_bytes = inner.active_bytes.fetch_add(size_bytes, Ordering::AcqRel);
        if (before_bytes + 1..=before_bytes + size_bytes).contains(&(inner.context.config.write_cache_bytes / 2)) {
            inner.signals.flush.raise();
        }
        Ok(())
    }
}

/// The sole right to change the set of files.
pub(crate) struct Publisher<'a> {
    inner: &'a Inner,
    number: MutexGuard<'a, u64>,
}

impl Publisher<'_> {
    /// Publishes a state that holds the same rows as the current one.
    pub fn publish(&mut self, next: State) -> Result<()> {
        let (inner, last_commit) = (self.inner, self.inner.last_commit());
        self.write(next, last_commit).map_err(|(error, may_be_published)| {
            if let Some(log) = inner.log.lock().as_mut().filter(|_| may_be_published) {
                log.stop(error.clone());
            }
            error
        })
    }

    /// Publishes a state as the commit at `timestamp`.
    pub fn commit(&mut self, next: State, log: &mut LogWriter, timestamp: Timestamp) -> Result<()> {
        let outcome = self.write(next, timestamp);
        outcome.map_err(|(error, may_be_published)| if may_be_published { log.stop(error) } else { error })
    }

    /// The error says whether the manifest may have been published all the same.
    fn write(&mut self, mut next: State, last_commit: Timestamp) -> Result<(), (Error, bool)> {
        let (inner, context, fs) = (self.inner, &self.inner.context, &*self.inner.context.env.store);
        // The first manifest was written before any log file. From this one on, a missing file is noticed.
        next.log.file = next.log.file.max(1);
        let staged = next.tables.values().filter(|table| table.files().any(|file| file.is_staged()));
        for folder in staged.map(|table| files::table_folder(table.def.id)).collect::<BTreeSet<_>>() {
            fs.sync_folder(&folder).attempt("sync", fs, &folder).map_err(|error| (error, false))?;
        }
        let outcome = Manifest::of(&next, context, last_commit).publish(fs, *self.number + 1);
        if !matches!(outcome, Err((_, false))) {
            next.files().for_each(|file| file.set_stage(Stage::Published));
        }
        outcome?;
        *self.number += 1;
        let (named, now): (HashSet<_>, _) = (next.files().map(|file| file.id).collect(), context.env.clock.now());
        let previous = {
            let mut current = inner.current.write();
            current.last_commit = current.last_commit.max(last_commit);
            std::mem::replace(&mut current.state, Arc::new(next))
        };
        previous
            .files()
            .filter(|file| !named.contains(&file.id))
            .for_each(|file| file.set_stage(Stage::ObsoleteSince(now)));
        manifest::remove_before(fs, *self.number);
        inner.signals.compact.raise();
        Ok(())
    }
}
