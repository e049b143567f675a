//! Whose a store is: creating a database, telling whether a folder's log continues a store, and taking one over.
//!
//! Each process that opens a shared store for writing begins a term, by publishing a manifest in its own name. That
//! fences the writer before it, and reserves numbers for its files that the other will never use.

use std::io::ErrorKind;
use std::sync::atomic::Ordering;

use es2_types::{Error, Result, err};

use crate::context::Context;
use crate::envelope::Attempt;
use crate::files::TABLES;
use crate::fs::{FileSystem, file_name, split_name};
use crate::link::Link;
use crate::log::{self, LogMark};
use crate::manifest::{self, Failure, Lineage, Manifest, Role};
use crate::state::State;
use crate::{Mode, Timestamp};

/// A term's numbers begin at a multiple of this.
pub(crate) const TERM_IDS: u64 = 1_000_000_000;

pub(crate) fn has_log(disk: &dyn FileSystem) -> Result<bool> {
    Ok(disk
        .list(log::FOLDER)
        .attempt("list", disk, log::FOLDER)?
        .iter()
        .any(|name| split_name(name).is_some_and(|it| it.1 == "log")))
}

pub(crate) fn has_tables(store: &dyn FileSystem) -> Result<bool> {
    Ok(store.list(TABLES).attempt("list", store, TABLES)?.iter().any(|name| name.parse::<u64>().is_ok()))
}

/// Whether there are files that only a database with a manifest would have.
pub(crate) fn has_data(context: &Context) -> Result<bool> {
    let has_log = context.env.local.as_ref().map_or(Ok(false), |local| has_log(&**local))?;
    Ok(has_log || has_tables(&*context.env.store)?)
}

pub(crate) fn no_manifest(context: &Context) -> Error {
    let store = &*context.env.store;
    match check_link(context).and_then(|()| has_data(context)) {
        Ok(true) => err!(
            Corrupt,
            "{} has tables or a log, and no manifest; restore it from a copy, or choose a place that is empty",
            store.locate("")
        ),
        Ok(false) => err!(NotFound, "there is no database at {}", store.locate("")),
        Err(error) => error,
    }
}

/// Fails if the folder has a database whose files are elsewhere than in the store that was named.
pub(crate) fn check_link(context: &Context) -> Result<()> {
    let Some(local) = context.env.local.as_deref() else { return Ok(()) };
    let place = match (Link::read(local)?, &context.env.sharing) {
        (Some(link), sharing) if sharing.as_ref().is_none_or(|it| it.url != link.url) && has_log(local)? => link.url,
        (None, Some(_)) if manifest::latest_number(local)?.is_some() => "that folder".into(),
        _ => return Ok(()),
    };
    let (folder, advice) = (local.locate(""), "to move it, restore it into a new folder with the new store");
    Err(err!(InvalidInput, "{folder} has a database whose files are in {place}; {advice}"))
}

/// Publishes a manifest before there is a [`Publisher`](crate::publisher::Publisher). False if another writer has.
pub(crate) fn publish(store: &dyn FileSystem, number: u64, manifest: &Manifest) -> Result<bool> {
    match manifest::publish(store, number, &manifest.sealed()) {
        Ok(()) => Ok(true),
        Err(Failure::Overtaken { .. }) => Ok(false),
        Err(Failure::Refused(error) | Failure::Unknown(error)) => Err(error),
    }
}

/// Publishes a store's first manifest.
pub(crate) fn publish_first(context: &Context, lineage: Lineage) -> Result<bool> {
    let (store, state) = (&*context.env.store, State::new(lineage, LogMark::fresh(context.env.identity)));
    let manifest = Manifest::of(&state, context, Timestamp::default(), state.log.sequence);
    store.create_folder(manifest::FOLDER).attempt("create", store, manifest::FOLDER)?;
    let is_first = publish(store, 1, &manifest)?;
    if is_first { check_conditional(store, 1, &manifest).map(|()| true) } else { Ok(false) }
}

/// Some S3 servers ignore the condition, and nothing would then keep two writers apart. So a store's first manifest is
/// published once more, which must fail.
pub(crate) fn check_conditional(store: &dyn FileSystem, number: u64, manifest: &Manifest) -> Result<()> {
    let path = file_name(manifest::FOLDER, number, manifest::EXTENSION);
    match (number == 1 && store.is_remote()).then(|| store.publish(&path, &manifest.sealed())) {
        // Another node may have replaced it already.
        Some(Ok(())) if manifest::latest_number(store)? == Some(number) => {
            let _ = store.remove(&path);
            Err(err!(InvalidInput, "{} cannot be a store: its server ignores conditional writes", store.locate("")))
        }
        Some(Err(failure)) if failure.error.kind() != ErrorKind::AlreadyExists => {
            Err(failure.error).attempt("write", store, &path)
        }
        _ => Ok(()),
    }
}

pub(crate) fn create(context: &Context) -> Result<()> {
    let (env, local) = (&context.env, &**context.env.folder()?);
    if check_link(context).and_then(|()| has_data(context))? {
        return Err(no_manifest(context));
    }
    env.sharing.iter().try_for_each(|sharing| Link::write(local, sharing, vec![env.identity]))?;
    let lineage =
        Lineage { identity: env.identity, writer: context.is_shared().then_some(env.identity), ..Lineage::default() };
    publish_first(context, lineage).map(drop).inspect_err(|_| {
        if context.is_shared() && manifest::latest_number(&*env.store) == Ok(None) {
            Link::remove(local);
        }
    })
}

/// Fails unless the folder's log is the one that continues the manifest.
pub(crate) fn check_log(context: &Context, manifest: &Manifest) -> Result<()> {
    let writer = manifest.lineage.writer;
    let (local, store) = (&**context.env.folder()?, context.env.store.locate(""));
    if manifest.marks.is_some() {
        let advice = "connect to a node with es2://, read the store by its URL, or restore it into a new database";
        return Err(err!(InvalidInput, "{store} belongs to a cluster; {advice}"));
    }
    if !context.is_shared() {
        let advice = format!("open that database's folder, or read file://{store}");
        return writer.map_or(Ok(()), |_| Err(err!(InvalidInput, "{store} is a store without its log; {advice}")));
    }
    let is_own = Link::read(local)?.zip(writer).is_some_and(|(link, writer)| link.writers.contains(&writer));
    if is_own && (manifest.log.file == 0 || has_log(local)?) {
        return Ok(());
    }
    check_link(context)?;
    let folder = local.locate("");
    Err(if has_log(local)? {
        err!(
            Constraint,
            "another writer has taken over {store}, so the log in {folder} no longer continues it; to take it back, use a new folder"
        )
    } else if writer.is_none() {
        err!(Constraint, "{store} is a database's own folder, or a copy of one; restore it into another store")
    } else {
        let advice = "--force takes it over, and loses the commits since its last checkpoint";
        err!(Conflict, "{store} holds a database whose log is not in {folder}; {advice}")
    })
}

/// Fails unless the folder may write to the store as it is.
pub(crate) fn check_writer(context: &Context, manifest: &Manifest) -> Result<()> {
    match manifest.lineage.role {
        Role::Database => check_log(context, manifest),
        Role::Backup => {
            Err(err!(InvalidInput, "{} is a backup, which can only be read; restore it", context.env.store.locate("")))
        }
        // Loading it says what is wrong.
        Role::Unfinished => Ok(()),
    }
}

/// Gives the store a new, empty log in this folder, if that is wanted and is the answer to `refusal`.
pub(crate) fn take_over(
    context: &Context,
    mode: Mode,
    refusal: Error,
    number: u64,
    mut manifest: Manifest,
) -> Result<()> {
    let (env, is_wanted) = (&context.env, mode == Mode::TakeOver && refusal.kind() == es2_types::ErrorKind::Conflict);
    let Some(sharing) = env.sharing.as_ref().filter(|_| is_wanted) else { return Err(refusal) };
    Link::write(&**env.folder()?, sharing, vec![env.identity])?;
    (manifest.log, manifest.lineage.branch) = (LogMark::fresh(env.identity), env.identity);
    (manifest.logged_until, manifest.lineage.writer) = (manifest.log.sequence, Some(env.identity));
    publish(&*env.store, number + 1, &manifest).map(drop)
}

/// Publishes `state` as `number`, in this process's name. False if another writer has published meanwhile.
pub(crate) fn begin_term(
    context: &Context,
    state: &mut State,
    number: u64,
    last_commit: Timestamp,
    logged_until: u64,
) -> Result<bool> {
    let (env, local) = (&context.env, &**context.env.folder()?);
    let writers: Vec<_> = state.lineage.writer.replace(env.identity).into_iter().chain([env.identity]).collect();
    env.sharing.iter().try_for_each(|sharing| Link::write(local, sharing, writers.clone()))?;
    (state.lineage.term, state.log.file) = (state.lineage.term + 1, state.log.file.max(1));
    // The writer before may have used numbers that are in no manifest, and may go on for a while.
    let first_id = (context.next_id.load(Ordering::Relaxed) + TERM_IDS / 4).next_multiple_of(TERM_IDS);
    context.next_id.store(first_id, Ordering::Relaxed);
    publish(&*env.store, number, &Manifest::of(state, context, last_commit, logged_until))
}
