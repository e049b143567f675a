//! Opening a database: the latest manifest, and then the log that follows it.

use std::sync::Arc;

use es2_types::{Error, Result, err};

use crate::context::Context;
use crate::envelope::Attempt;
use crate::files::{self, READERS, TABLES};
use crate::fs::{Lock, read_all, split_name};
use crate::log::{self, LogMark, LogReader, LogWriter};
use crate::manifest::{self, Manifest};
use crate::state::State;
use crate::store::{Current, Inner};
use crate::{Mode, Settings, Timestamp};

const WRITER: &str = "WRITER";
/// How often a reader starts over because the writer published a manifest while it was reading.
const MOST_ATTEMPTS: usize = 1000;

pub(crate) struct Opened {
    pub current: Current,
    pub active_bytes: usize,
    pub manifest: u64,
    pub log: Option<LogWriter>,
    pub follower: Option<Follower>,
    pub lock: Option<Lock>,
}

struct Replayed {
    current: Current,
    active_bytes: usize,
    published: Timestamp,
    reader: LogReader,
}

pub(crate) fn open(context: &Arc<Context>, mode: Mode) -> Result<Opened> {
    let (local, store) = (&*context.env.local, &*context.env.store);
    if mode == Mode::Read {
        // On a disk that is read-only there may be no such file, and there is no writer to tell.
        let lock = local.lock_shared(READERS).ok();
        let (follower, current) = Follower::load(context)?;
        return Ok(Opened { current, active_bytes: 0, manifest: 0, log: None, follower: Some(follower), lock });
    }
    if mode == Mode::Write && manifest::latest_number(store)?.is_none() {
        return Err(no_manifest(context));
    }
    local.create_folder("").attempt("create the folder", local, "")?;
    let lock = lock_folder(context)?;
    let number = match manifest::latest_number(store)? {
        Some(number) => number,
        None => create(context)?,
    };
    let replayed = replay(context, number)?;
    // The last writer may have died before these were durable, and what follows builds on them.
    for folder in ["", manifest::FOLDER, TABLES] {
        store.create_folder(folder).and_then(|()| store.sync_folder(folder)).attempt("sync", store, folder)?;
    }
    let log = LogWriter::resume(context.env.local.clone(), &replayed.reader)?;
    let state = &replayed.current.state;
    files::find_orphans(context, &state.files().map(|file| file.path.as_str()).collect(), replayed.published)?;
    files::collect(context);
    manifest::remove_before(store, number);
    log::remove_before(local, state.log);
    let Replayed { current, active_bytes, .. } = replayed;
    Ok(Opened { current, active_bytes, manifest: number, log: Some(log), follower: None, lock: Some(lock) })
}

fn lock_folder(context: &Context) -> Result<Lock> {
    let local = &*context.env.local;
    let program = std::env::current_exe().ok().and_then(|path| Some(path.file_name()?.to_string_lossy().into_owned()));
    let holder = format!("process {} ({})", std::process::id(), program.unwrap_or_default());
    let Some(lock) = local.try_lock(WRITER, &holder).attempt("lock", local, WRITER)? else {
        let holder = read_all(local, WRITER).ok().filter(|holder| !holder.is_empty());
        let holder =
            holder.map_or("another process".into(), |it| String::from_utf8_lossy(&it).escape_debug().to_string());
        let folder = local.locate("");
        return Err(err!(Unavailable, "{folder} is being written by {holder}; wait for it to end, or only read"));
    };
    // Makes the file that readers lock.
    local.try_lock(READERS, "").attempt("create", local, READERS)?;
    Ok(lock)
}

/// Whether the folder has files that only a database with a manifest would have.
fn has_data(context: &Context) -> Result<bool> {
    let (local, store) = (&*context.env.local, &*context.env.store);
    let has_log =
        local.list(log::FOLDER).attempt("list", local, log::FOLDER)?.iter().any(|name| split_name(name).is_some());
    Ok(has_log || store.list(TABLES).attempt("list", store, TABLES)?.iter().any(|name| name.parse::<u64>().is_ok()))
}

fn no_manifest(context: &Context) -> Error {
    let store = &*context.env.store;
    match has_data(context) {
        Ok(true) => err!(Corrupt, "{} has no manifest; restore it from a copy", store.locate(manifest::FOLDER)),
        Ok(false) => err!(NotFound, "there is no database at {}", store.locate("")),
        Err(error) => error,
    }
}

fn create(context: &Context) -> Result<u64> {
    if has_data(context)? {
        return Err(no_manifest(context));
    }
    let (store, log) = (&*context.env.store, LogMark { file: 0, sequence: 1 });
    let horizon = Timestamp::default();
    let state = State { tables: Default::default(), settings: Settings::default(), log, frozen_until: None, horizon };
    store.create_folder(manifest::FOLDER).attempt("create", store, manifest::FOLDER)?;
    Manifest::of(&state, context, Timestamp::default()).publish(store, 1).map_err(|(error, _)| error)?;
    Ok(1)
}

fn replay(context: &Arc<Context>, number: u64) -> Result<Replayed> {
    let manifest = manifest::read(&*context.env.store, number)?;
    let (published, mut last_commit) = (manifest.published, manifest.last_commit);
    let state = Arc::new(manifest.load(context)?);
    let (mut reader, mut active_bytes) = (LogReader::new(state.log), 0);
    reader.read(&*context.env.local, true, |record| {
        last_commit = last_commit.max(record.timestamp);
        state.apply(record).map(|size_bytes| active_bytes += size_bytes)
    })?;
    Ok(Replayed { current: Current { state, last_commit }, active_bytes, published, reader })
}

/// Keeps a reader's state up with a writer in another process.
///
/// What it read of the log counts only if the manifest is still the latest afterwards. Otherwise files may have gone
/// from under it, or it may have seen commits that follow an import without the import.
pub(crate) struct Follower {
    /// `None` after a failure, when the write caches may be ahead of the snapshot.
    manifest: Option<u64>,
    reader: LogReader,
}

impl Follower {
    fn load(context: &Arc<Context>) -> Result<(Self, Current)> {
        let latest = || manifest::latest_number(&*context.env.store);
        let mut number = latest()?;
        for _ in 0..MOST_ATTEMPTS {
            // A listing that overlaps a change of manifest can miss both the old and the new one.
            let replayed = number.map_or_else(|| Err(no_manifest(context)), |number| replay(context, number));
            let before = std::mem::replace(&mut number, latest()?);
            if before == number {
                return replayed.map(|replayed| (Self { manifest: number, reader: replayed.reader }, replayed.current));
            }
        }
        Err(err!(Unavailable, "{} changes faster than it can be read; try again", context.env.store.locate("")))
    }

    pub fn catch_up(&mut self, inner: &Inner) -> Result<()> {
        let context = &inner.context;
        let is_latest = |number: u64| manifest::latest_number(&*context.env.store).map(|latest| latest == Some(number));
        if let Some(number) = self.manifest.take() {
            let (state, mut last_commit) = (inner.state(), inner.last_commit());
            // Records wait here until they are known to count, because open snapshots share these write caches.
            let mut records = Vec::new();
            let read = self.reader.read(&*context.env.local, false, |record| {
                records.push(record);
                Ok(())
            });
            if read.is_ok() && is_latest(number)? {
                for record in records {
                    last_commit = last_commit.max(record.timestamp);
                    state.apply(record)?;
                }
                (inner.current.write().last_commit, self.manifest) = (last_commit, Some(number));
                return Ok(());
            }
        }
        let current;
        (*self, current) = Self::load(context)?;
        *inner.current.write() = current;
        Ok(())
    }
}

/// Reads the manifest and the log again, as the next process to open the database would.
pub(crate) fn verify(context: &Arc<Context>) -> Result<()> {
    Follower::load(context).map(drop)
}
