//! Opening a database: the latest manifest, and then the log that follows it.

use std::sync::Arc;

use es2_types::{Result, err};

use crate::context::Context;
use crate::envelope::Attempt;
use crate::files::{self, READERS, TABLES};
use crate::follower::Follower;
use crate::fs::{LocalDisk, Lock, read_all};
use crate::log::{self, LogReader, LogWriter};
use crate::publisher::Published;
use crate::store::Current;
use crate::{Mode, claim, manifest};

const WRITER: &str = "WRITER";
/// How often a writer starts over because the one that it replaces has published meanwhile.
const MOST_ATTEMPTS: usize = 20;

pub(crate) struct Opened {
    pub current: Current,
    pub active_bytes: usize,
    pub manifest: Published,
    pub log: Option<LogWriter>,
    pub follower: Option<Follower>,
    pub lock: Option<Lock>,
}

pub(crate) fn open(context: &Arc<Context>, mode: Mode) -> Result<Opened> {
    let store = &*context.env.store;
    if mode == Mode::Read {
        // A shared store has no such file, nor may a disk that is read-only.
        let lock = store.lock_shared(READERS).ok();
        let mut follower = Follower::default();
        let current = follower.catch_up(context)?;
        let manifest = Published::default();
        return Ok(Opened { current, active_bytes: 0, manifest, log: None, follower: Some(follower), lock });
    }
    // Before the folder is made, so that a wrong URL leaves nothing behind.
    if manifest::latest_number(store)?.is_none() && mode == Mode::Write {
        return Err(claim::no_manifest(context));
    }
    let local = context.env.folder()?;
    let lock = lock_folder(&**local)?;
    // Makes the file that readers lock.
    local.try_lock(READERS, "").attempt("create", &**local, READERS)?;
    for _ in 0..MOST_ATTEMPTS {
        if let Some(opened) = recover(context, local, mode)? {
            return Ok(Opened { lock: Some(lock), ..opened });
        }
    }
    Err(err!(Unavailable, "{} is being changed by another writer; stop that one first", store.locate("")))
}

/// `None` if the manifest has changed, so that all is to be done again.
fn recover(context: &Arc<Context>, local: &Arc<dyn LocalDisk>, mode: Mode) -> Result<Option<Opened>> {
    let store = &*context.env.store;
    let Some((mut number, manifest)) = manifest::read_latest(store)? else {
        return claim::create(context).map(|()| None);
    };
    if let Err(refusal) = claim::check_writer(context, &manifest) {
        return claim::take_over(context, mode, refusal, number, manifest).map(|()| None);
    }
    let (mut last_commit, logged_until) = (manifest.last_commit, manifest.logged_until);
    let mut state = manifest.load(context)?;
    let (mut reader, mut active_bytes) = (LogReader::new(state.log), 0);
    reader.read(&**local, logged_until, |record: crate::Record| {
        last_commit = last_commit.max(record.timestamp);
        state.apply(record).map(|size_bytes| active_bytes += size_bytes)
    })?;
    // The last writer may have died before these were durable, and what follows builds on them.
    for folder in ["", manifest::FOLDER, TABLES] {
        store.create_folder(folder).and_then(|()| store.sync_folder(folder)).attempt("sync", store, folder)?;
    }
    let log = LogWriter::resume(local.clone(), &reader)?;
    if context.is_shared() {
        number += 1;
        if !claim::begin_term(context, &mut state, number, last_commit, logged_until)? {
            return Ok(None);
        }
    }
    files::find_orphans(context, &state)?;
    files::collect(context);
    manifest::remove_before(store, number);
    log::remove_before(&**local, state.log);
    if let Some(cache) = &context.env.cache {
        // Its size may have been lowered.
        let _ = cache.make_room(0);
    }
    Ok(Some(Opened {
        current: Current { state: Arc::new(state), last_commit, logged_until: reader.next_sequence },
        active_bytes,
        manifest: Published { number, logged_until, ..Published::default() },
        log: Some(log),
        follower: None,
        lock: None,
    }))
}

/// Makes the folder if need be, and keeps other writers out of it.
pub(crate) fn lock_folder(local: &dyn LocalDisk) -> Result<Lock> {
    local.create_folder("").attempt("create the folder", local, "")?;
    let program = std::env::current_exe().ok().and_then(|path| Some(path.file_name()?.to_string_lossy().into_owned()));
    let holder = format!("process {} ({})", std::process::id(), program.unwrap_or_default());
    local.try_lock(WRITER, &holder).attempt("lock", local, WRITER)?.ok_or_else(|| {
        let holder = read_all(local, WRITER).ok().filter(|holder| !holder.is_empty());
        let holder =
            holder.map_or("another process".into(), |it| String::from_utf8_lossy(&it).escape_debug().to_string());
        err!(Unavailable, "{} is being written by {holder}; wait for it to end, or only read", local.locate(""))
    })
}
