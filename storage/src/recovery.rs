//! Opening a database: the latest manifest, and then the log that follows it.

use std::sync::Arc;

use es2_types::{Error, Result, err};

use crate::context::Context;
use crate::envelope::Attempt;
use crate::files::{self, READERS, TABLES};
use crate::follower::Follower;
use crate::fs::{Lock, read_all, split_name};
use crate::log::{self, LogMark, LogReader, LogWriter};
use crate::manifest::{self, Manifest};
use crate::publisher::Published;
use crate::state::State;
use crate::store::Current;
use crate::{Mode, Settings, Timestamp};

const WRITER: &str = "WRITER";

pub(crate) struct Opened {
    pub current: Current,
    pub active_bytes: usize,
    pub manifest: Published,
    pub log: Option<LogWriter>,
    pub follower: Option<Follower>,
    pub lock: Option<Lock>,
}

pub(crate) fn open(context: &Arc<Context>, mode: Mode) -> Result<Opened> {
    let (local, store) = (&*context.env.local, &*context.env.store);
    if mode == Mode::Read {
        // On a disk that is read-only there may be no such file, and there is no writer to tell.
        let lock = local.lock_shared(READERS).ok();
        let mut follower = Follower::default();
        let current = follower.catch_up(context)?;
        return Ok(Opened {
            current,
            active_bytes: 0,
            manifest: Published::default(),
            log: None,
            follower: Some(follower),
            lock,
        });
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
    let manifest = manifest::read(store, number)?;
    let (mut last_commit, logged_until) = (manifest.last_commit, manifest.logged_until);
    let state = Arc::new(manifest.load(context)?);
    let (mut reader, mut active_bytes) = (LogReader::new(state.log), 0);
    reader.read(local, logged_until, |record| {
        last_commit = last_commit.max(record.timestamp);
        state.apply(record).map(|size_bytes| active_bytes += size_bytes)
    })?;
    // The last writer may have died before these were durable, and what follows builds on them.
    for folder in ["", manifest::FOLDER, TABLES] {
        store.create_folder(folder).and_then(|()| store.sync_folder(folder)).attempt("sync", store, folder)?;
    }
    let log = LogWriter::resume(context.env.local.clone(), &reader)?;
    files::find_orphans(context, &state)?;
    files::collect(context);
    manifest::remove_before(store, number);
    log::remove_before(local, state.log);
    let current = Current { state, last_commit, logged_until: reader.next_sequence };
    Ok(Opened {
        current,
        active_bytes,
        manifest: Published { number, logged_until },
        log: Some(log),
        follower: None,
        lock: Some(lock),
    })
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

pub(crate) fn no_manifest(context: &Context) -> Error {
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
    let (store, log) = (&*context.env.store, LogMark { database: context.env.identity, file: 0, sequence: 1 });
    let horizon = Timestamp::default();
    let state = State {
        tables: Default::default(),
        settings: Settings::default(),
        log,
        frozen_until: None,
        horizon,
        obsolete: Vec::new(),
    };
    store.create_folder(manifest::FOLDER).attempt("create", store, manifest::FOLDER)?;
    Manifest::of(&state, context, Timestamp::default(), log.sequence).publish(store, 1).map_err(|(error, _)| error)?;
    Ok(1)
}
