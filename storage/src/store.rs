//! An open database: its current state, its log, and the two ways in which the state changes.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use es2_types::{Result, err};
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard, RwLock};

use crate::background::Signals;
use crate::compaction::Goal;
use crate::context::Context;
use crate::fence::Fence;
use crate::files;
use crate::follower::Follower;
use crate::fs::Lock;
use crate::leases::Leases;
use crate::log::LogWriter;
use crate::publisher::{Published, Publisher};
use crate::recovery;
use crate::state::State;
use crate::{Clock, Config, Environment, Indexer, Record, Settings, Snapshot, Timestamp};

/// Closing leaves a log this short to be replayed, so that a few rows do not become a segment. A shared store gets
/// them all the same, because its readers have no log.
const CLOSE_CHECKPOINT_BYTES: usize = 4 << 20;
/// How long a commit that waits for the store pauses between its attempts.
const OUTAGE_PAUSE: Duration = Duration::from_millis(50);

/// How to open a database.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// As its one writer, creating it if need be.
    Create,
    /// As its one writer.
    Write,
    /// As [`Self::Create`], and also if the store's log is elsewhere, whose commits are then lost.
    TakeOver,
    /// As one of any number of readers.
    Read,
}

/// An open database. Dropping it closes it.
pub struct Store {
    pub(crate) inner: Arc<Inner>,
    /// `None` once it is closed.
    threads: Mutex<Option<Vec<JoinHandle<()>>>>,
}

pub(crate) struct Current {
    pub state: Arc<State>,
    /// Every commit up to this is durable and wholly in `state`.
    pub last_commit: Timestamp,
    /// The number of the next record.
    pub logged_until: u64,
}

pub(crate) struct Inner {
    pub context: Arc<Context>,
    pub current: RwLock<Current>,
    pub active_bytes: AtomicUsize,
    /// `None` in a reader.
    pub log: Mutex<Option<LogWriter>>,
    /// The publishing lock.
    pub manifest: Mutex<Published>,
    /// Held while Delta logs are changed. It comes before every other lock.
    pub publishing: Mutex<()>,
    /// Held while a node loads a manifest.
    pub loading: Mutex<()>,
    /// In a reader, how far it has followed the writer.
    follower: Option<Mutex<Follower>>,
    /// Shared by compaction steps; a full compaction has it alone.
    pub compacting: RwLock<()>,
    pub busy_runs: Mutex<HashSet<u64>>,
    /// Segments have changed since no partition was found to split.
    pub may_split: AtomicBool,
    /// The store went down while a bulk commit was being published. Nothing can commit until its outcome is known.
    pub is_in_doubt: AtomicBool,
    /// How many of each there have been in this process.
    pub commits: AtomicU64,
    pub checkpoints: AtomicU64,
    pub compactions: AtomicU64,
    pub fence: Fence,
    pub signals: Signals,
    pub leases: Leases,
    folder_lock: Mutex<Option<Lock>>,
}

impl Store {
    /// Opens a database, and recovers what its log holds.
    pub fn open(env: Environment, config: Config, indexer: &'static dyn Indexer, mode: Mode) -> Result<Self> {
        let context = Arc::new(Context::new(env, config, indexer, mode == Mode::Read));
        Self::of(recovery::open(&context, mode)?, context)
    }

    pub(crate) fn of(opened: recovery::Opened, context: Arc<Context>) -> Result<Self> {
        let fence = Fence::default();
        fence.expect(opened.manifest.number);
        let inner = Arc::new(Inner {
            fence,
            commits: 0.into(),
            checkpoints: 0.into(),
            compactions: 0.into(),
            may_split: true.into(),
            is_in_doubt: false.into(),
            current: RwLock::new(opened.current),
            active_bytes: opened.active_bytes.into(),
            log: Mutex::new(opened.log),
            manifest: Mutex::new(opened.manifest),
            follower: opened.follower.map(Mutex::new),
            publishing: Mutex::default(),
            loading: Mutex::default(),
            compacting: RwLock::default(),
            busy_runs: Mutex::default(),
            signals: Signals::default(),
            leases: Leases::default(),
            folder_lock: Mutex::new(opened.lock),
            context,
        });
        let store = Self { inner, threads: Mutex::new(Some(Vec::new())) };
        if store.inner.context.config.background {
            crate::background::start(&store.inner, store.threads.lock().get_or_insert_default())?;
        }
        Ok(store)
    }

    /// Its sizes and switches.
    pub fn config(&self) -> &Config {
        &self.inner.context.config
    }

    /// Where work that outgrows memory waits, in files without a name.
    pub fn scratch_folder(&self) -> &std::path::Path {
        &self.inner.context.env.scratch_folder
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
        if self.is_read_only() { Err(self.inner.context.env.only_for_reading()) } else { Ok(()) }
    }

    /// Where its files are, if that is not in its folder.
    pub fn store_url(&self) -> Option<&str> {
        self.inner.context.env.sharing.as_ref().map(|sharing| &*sharing.url)
    }

    /// A snapshot with every commit that was acknowledged, also by a writer in another process.
    #[inline]
    pub fn snapshot(&self) -> Result<Snapshot> {
        self.inner.context.check_open()?;
        if let Some(follower) = &self.inner.follower {
            let mut follower = follower.lock();
            *self.inner.current.write() = follower.catch_up(&self.inner.context)?;
            return Ok(self.inner.snapshot().whole());
        }
        self.inner.context.peers()?.map_or_else(|| Ok(self.inner.snapshot()), |peers| peers.snapshot())
    }

    /// Waits until the write caches have room, flushing them if no one else is. This is the back-pressure, and while
    /// the store is down it lasts until that is back.
    fn make_room(&self) -> Result<()> {
        let (inner, limit_bytes) = (&self.inner, self.config().write_cache_bytes);
        while inner.active_bytes.load(Ordering::Acquire) >= limit_bytes || inner.is_in_doubt.load(Ordering::Acquire) {
            let (store, outages) = (&inner.context.env.store, inner.context.env.store.outages());
            match inner.checkpoint(limit_bytes) {
                Err(_) if store.outages() > outages && !inner.signals.is_hurried.load(Ordering::Relaxed) => {
                    std::thread::sleep(OUTAGE_PAUSE);
                }
                outcome => return outcome.and_then(|()| inner.check_fence()),
            }
        }
        inner.check_fence()
    }

    /// From now on nothing waits long for a store that is down. Call it before waiting for commits to end.
    pub fn hurry(&self) {
        self.inner.signals.is_hurried.store(true, Ordering::Relaxed);
        self.inner.context.env.store.hurry();
    }

    /// Waits for room, and then for the sole right to commit. While that is held, the latest snapshot stays the latest.
    pub fn committer(&self) -> Result<Committer<'_>> {
        loop {
            let log = self.make_room().and_then(|()| self.inner.log())?;
            if !self.inner.is_in_doubt.load(Ordering::Acquire) {
                return Ok(Committer { inner: &self.inner, log });
            }
        }
    }

    /// Runs `work` while no commit is under way.
    pub fn between_commits<T>(&self, work: impl FnOnce() -> T) -> T {
        let _log = self.inner.log.lock();
        work()
    }

    /// Writes the write caches out as segments.
    pub fn checkpoint(&self) -> Result<()> {
        self.inner.context.peers()?.map_or_else(|| self.inner.checkpoint(0), |peers| peers.checkpoint(None))
    }

    /// Runs the compactions that the background would run next, and tells whether there were any.
    pub fn compact_step(&self) -> Result<bool> {
        self.check_writable().and_then(|()| self.inner.compact_step(Goal::Any))
    }

    /// Checkpoints, and rewrites each partition as one run without dead rows.
    pub fn compact(&self) -> Result<()> {
        self.check_writable()?;
        self.checkpoint()?;
        self.inner.compact_all()?;
        self.collect()
    }

    /// Gives up reading any time before now.
    pub fn discard_history(&self) -> Result<()> {
        let _unheld = self.inner.publishing.lock();
        let mut now = self.clock().now().max(self.inner.last_commit());
        if let Some(peers) = self.inner.context.peers()? {
            now = self.snapshot()?.timestamp;
            self.checkpoint()?;
            // The nodes tell of their snapshots about twice a second.
            for _ in (0..30).take_while(|_| peers.oldest_snapshot() < now) {
                self.clock().sleep(OUTAGE_PAUSE);
            }
        }
        self.inner.raise_horizon(now, true)?;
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
        let mut next = State { horizon: state.horizon_at(&self.inner.context), ..(*state).clone() };
        change(&mut next.settings, now.max(self.inner.last_commit()));
        if next.settings != state.settings {
            publisher.publish(next)?;
            publisher.require();
        }
        Ok(())
    }

    /// Stops background work and lets another process write. Snapshots that are still open end.
    pub fn close(&self) -> Result<()> {
        let inner = &self.inner;
        let mut threads = self.threads.lock();
        let Some(running) = threads.take() else { return Ok(()) };
        self.hurry();
        inner.signals.stop();
        for thread in running {
            let _ = thread.join();
        }
        inner.leases.end_all(&inner.context);
        let outcome = if self.is_read_only() || self.is_node() { Ok(()) } else { inner.stop_writing() };
        let failure = outcome.err().map(|error| match inner.context.check_open() {
            Ok(()) => err!(Unavailable, "every commit is stored in the folder, but closing failed: {error}"),
            Err(replaced) => replaced,
        });
        inner.context.save_workload(true);
        inner.context.end(err!(Unavailable, "the database is closed"));
        inner.folder_lock.lock().take();
        failure.map_or(Ok(()), Err)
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
    pub fn snapshot(&self) -> Snapshot {
        let current = self.current.read();
        Snapshot {
            state: current.state.clone(),
            context: self.context.clone(),
            timestamp: current.last_commit,
            is_past: false,
            owners: None,
        }
    }

    /// Fails once closing has begun.
    pub fn check_running(&self) -> Result<()> {
        if self.signals.is_stopped() {
            Err(err!(Unavailable, "the database is closed"))
        } else {
            self.context.check_open()
        }
    }

    pub fn log(&self) -> Result<MappedMutexGuard<'_, LogWriter>> {
        let log = MutexGuard::try_map(self.log.lock(), Option::as_mut).map_err(|_| match self.context.read_only {
            true => self.context.env.only_for_reading(),
            false => err!(Unavailable, "the database is closed"),
        })?;
        self.context.check_open().and_then(|()| log.check())?;
        Ok(log)
    }

    pub fn publisher(&self) -> Result<Publisher<'_>> {
        if let Some(peers) = self.context.peers()? {
            return Publisher::in_turn(self, Some(peers.take_turn()?));
        }
        let mut publisher = Publisher { inner: self, latest: self.manifest.lock(), turn: None };
        drop(self.log()?);
        publisher.settle().map(|()| publisher)
    }

    fn stop_writing(&self) -> Result<()> {
        // A short process may have dropped a table that is published. If this fails, the next writer does it.
        let _ = self.tend_publications();
        let mut flushed = Ok(());
        if self.context.is_shared() {
            flushed = self.publisher().and_then(|mut publisher| self.checkpoint_with(&mut publisher, 0));
            while flushed.is_ok() && self.compact_step(Goal::FewerSmallFiles).unwrap_or(false) {}
        }
        let (_alone, mut publisher) =
            (self.compacting.write(), Publisher { inner: self, latest: self.manifest.lock(), turn: None });
        // Every commit is in the log, so a checkpoint that fails loses nothing.
        let _ = flushed
            .clone()
            .and_then(|()| publisher.settle())
            .and_then(|()| self.checkpoint_with(&mut publisher, CLOSE_CHECKPOINT_BYTES));
        let is_sound = self.log.lock().take().is_some_and(|log| log.check().is_ok());
        flushed?;
        // Without a manifest that vouches for them, damage to the last commits could pass for a crash.
        let vouches = is_sound && publisher.latest.logged_until < self.current.read().logged_until;
        let outcome =
            if vouches { publisher.settle().and_then(|()| publisher.publish((*self.state()).clone())) } else { Ok(()) };
        files::collect(&self.context);
        outcome
    }

    pub fn collect(&self) -> Result<()> {
        self.leases.tend(&self.context);
        self.context.save_workload(false);
        if self.context.read_only {
            return Ok(());
        }
        let horizon = self.state().horizon_at(&self.context);
        let peers = self.context.peers()?;
        let is_own = |table: &&Arc<crate::TableState>| peers.as_ref().is_none_or(|peers| peers.owns(&table.def, 0));
        // The horizon of a cluster moves in steps, and each would be a manifest.
        let due = if peers.is_some() { horizon.minus(Duration::from_secs(10)) } else { horizon };
        let has_expired = self.state().tables.values().filter(is_own).any(|table| table.has_expired(due));
        let outcome = if has_expired { self.raise_horizon(horizon, false) } else { Ok(()) };
        // A cluster does that as it sweeps.
        let tended = if peers.is_none() { self.tend_publications() } else { Ok(()) };
        while files::collect(&self.context) && !self.signals.is_stopped() {}
        outcome.and(tended)
    }

    fn raise_horizon(&self, horizon: Timestamp, even_if_nothing_expires: bool) -> Result<()> {
        let mut publisher = self.publisher()?;
        let mut next = (*self.state()).clone();
        next.horizon = next.horizon.max(next.unneeded(&self.context, horizon));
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
        let (count, sizes) = (records.len() as u64, records.into_iter().map(|record| state.apply(record)));
        let size_bytes = sizes.sum::<Result<usize>>().map_err(|error| self.log.stop(error))?;
        let mut current = inner.current.write();
        (current.last_commit, current.logged_until) = (last_commit, current.logged_until + count);
        drop(current);
        inner.commits.fetch_add(count, Ordering::Relaxed);
        let before_bytes = inner.active_bytes.fetch_add(size_bytes, Ordering::AcqRel);
        if (before_bytes + 1..=before_bytes + size_bytes).contains(&(inner.context.config.write_cache_bytes / 2)) {
            inner.signals.flush.raise();
        }
        Ok(())
    }
}

impl Drop for Committer<'_> {
    fn drop(&mut self) {
        // A commit may be half applied, and a later one would make that half visible.
        if std::thread::panicking() {
            self.log.stop(err!(Unavailable, "a commit was interrupted by a fault in es2"));
        }
    }
}
