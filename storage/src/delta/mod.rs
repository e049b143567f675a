//! Publications: a Delta Lake log beside each column group's files, which shows them as they were at an epoch's close.
//!
//! # Invariants
//!
//! - A file is [pinned](pins) in the manifest before a commit names it, and until the retention has passed since a
//!   later commit replaced it. So whatever step fails, the latest version can be read.
//! - A commit is the difference to the log as it was read, and its epoch is later than that of the one before.
//! - Logs are written and removed only with the right to write the manifest, and a draft whose log has changed is dropped.

mod actions;
mod checkpoint;
mod columns;
mod draft;
mod log;
mod pins;
mod vectors;

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::SystemTime;

use es2_catalog::{TableDef, TableId};
use es2_types::{ErrorKind, Result, err, excerpt};
use serde::{Deserialize, Serialize};

use columns::Shape;
use draft::Draft;
use log::Log;
pub(crate) use pins::{Pins, PinsEntry};
pub(crate) use vectors::{file_name as vectors_name, split_name as split_vectors_name};

use crate::files::group_folder;
use crate::store::Inner;
use crate::{Member, Snapshot, Store, Timestamp};

/// How often it starts over because a table was altered, or another node published, meanwhile.
const MOST_ATTEMPTS: usize = 5;

/// Tables as they were published together.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Publication {
    /// They have the rows that a read as of this epoch has.
    pub epoch: u64,
    /// When it closed.
    pub time: SystemTime,
    /// One for each column group of each table.
    pub tables: Vec<DeltaTable>,
    /// What Delta cannot express, and what its readers see instead.
    pub notices: Vec<String>,
}

/// One column group of a table, as a Delta Lake table.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DeltaTable {
    /// The name of its table in es2.
    pub table: String,
    /// Its folder or URL.
    pub location: String,
    /// The version that has the epoch.
    pub version: u64,
    /// Its columns.
    pub columns: Vec<String>,
}

/// While it lives, this process drops no version, however short the retention is.
struct HeldHorizon<'a>(&'a AtomicBool);

impl Drop for HeldHorizon<'_> {
    fn drop(&mut self) {
        self.0.store(false, Ordering::SeqCst);
    }
}

fn overtaken() -> es2_types::Error {
    err!(Conflict, "the tables were altered, or published by another node, meanwhile; try again")
}

fn repeat<T>(mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let is_final = |outcome: &Result<T>| outcome.as_ref().err().is_none_or(|it| it.kind() != ErrorKind::Conflict);
    (1..MOST_ATTEMPTS).map(|_| attempt()).find(is_final).unwrap_or_else(attempt)
}

fn chosen(snapshot: &Snapshot, names: &[String]) -> Result<Vec<TableId>> {
    let named = names.iter().map(|name| snapshot.table_named(name).map(|table| table.def.id));
    let mut ids = named.collect::<Result<Vec<_>>>()?;
    ids.extend(snapshot.tables().filter(|_| names.is_empty()).map(|table| table.def.id));
    let mut seen = std::collections::HashSet::new();
    ids.retain(|id| seen.insert(*id));
    Ok(ids)
}

impl Store {
    /// Publishes the tables with these names, or else all, with every commit acknowledged so far. `close` returns once
    /// nothing more can commit in an epoch.
    pub fn publish(&self, names: &[String], close: &dyn Fn(u64) -> Result<()>) -> Result<Publication> {
        self.check_writable()?;
        let _alone = self.inner.publishing.lock();
        repeat(|| self.try_publish(names, close))
    }

    fn try_publish(&self, names: &[String], close: &dyn Fn(u64) -> Result<()>) -> Result<Publication> {
        let (inner, ids) = (&self.inner, chosen(&self.snapshot()?, names)?);
        for &id in &ids {
            let unfit = |def: &TableDef| {
                let shapes = Shape::all(def);
                move |member: &Member| shapes.iter().any(|shape| shape.file_of(&member.segment).is_none())
            };
            inner.rewrite(id, unfit)?;
        }
        let _held = HeldHorizon(&inner.context.holds_horizon);
        inner.context.holds_horizon.store(true, Ordering::SeqCst);
        let latest = self.snapshot()?;
        let epochs = &latest.settings().epochs;
        let last_closed = epochs.containing(inner.now()).saturating_sub(1);
        let epoch = epochs.containing(latest.timestamp.max(latest.horizon())).max(last_closed);
        // In a cluster, an open snapshot is what keeps the other nodes from dropping versions and files.
        let _open = Some(latest).filter(Snapshot::is_distributed);
        // Another node may be publishing too. Its epoch serves as well, while a new one would only meet its next.
        let mut wanted = epoch;
        repeat(|| close(wanted).and_then(|()| self.publish_epoch(&ids, names.is_empty(), &mut wanted)))
    }

    /// If a log has a later epoch, it fails with a conflict, and makes `wanted` that.
    fn publish_epoch(&self, ids: &[TableId], is_all: bool, wanted: &mut u64) -> Result<Publication> {
        let (inner, epoch, snapshot) = (&self.inner, *wanted, self.checkpoint_epoch(*wanted)?);
        let (mut drafts, mut notices, mut damage) = (Vec::new(), Vec::new(), Ok(()));
        for table in ids.iter().filter_map(|id| snapshot.state.tables.get(id)) {
            let (def, shapes) = (&table.def, Shape::all(&table.def));
            notices.extend(columns::notices(def));
            if shapes.iter().any(|shape| shape.columns.is_empty()) {
                let until = "until they are renamed it is not published, and readers keep any version that they have";
                let refusal =
                    def.locate(err!(InvalidInput, "Delta can show no column of it, or of one of its groups; {until}"));
                notices.push(if is_all { refusal.to_string() } else { return Err(refusal) });
                continue;
            }
            // A new key leaves a table without a past.
            let view = snapshot.view(def.id).map_err(|_| overtaken())?;
            match Draft::all(&view, shapes, snapshot.state.published.get(&def.id).map(|it| &**it), epoch) {
                // It is told once the other tables are published.
                Err(error) if error.kind() == ErrorKind::Corrupt => damage = damage.and(Err(error)),
                own => drafts.append(&mut own?),
            }
        }
        *wanted = drafts.iter().filter_map(Draft::logged_epoch).fold(epoch, u64::max);
        if *wanted > epoch {
            return Err(overtaken());
        }
        let mut publisher = inner.publisher()?;
        drafts.iter().try_for_each(|draft| draft.log.confirm(&*inner.context.env.store))?;
        let common = drafts.first().and_then(Draft::logged_epoch);
        let epoch = match common.filter(|_| drafts.iter().all(|it| it.logged_epoch() == common && !it.differs())) {
            Some(unchanged) => unchanged,
            None => {
                publisher.pin(&drafts, epoch, snapshot.timestamp)?;
                drafts.iter_mut().try_for_each(|draft| draft.commit(&inner.context, snapshot.settings(), epoch))?;
                epoch
            }
        };
        publisher.release_replaced(&drafts, epoch)?;
        drop(publisher);
        inner.expire_pins().and(damage)?;
        let place = inner.context.env.store.locate("");
        if !drafts.is_empty() && place.contains(|it: char| !it.is_ascii_graphic() || "\"#%<>?\\^`{|}".contains(it)) {
            let fault = "under which polars 2.2 ignores deletion vectors, and so shows rows that were deleted";
            notices.push(format!("{} has a character that a URL must escape, {fault}", excerpt(&place)));
        }
        let tables = drafts.iter().map(|draft| draft.report(&inner.context)).collect();
        Ok(Publication { epoch, time: snapshot.settings().epochs.end_of(epoch).to_system(), tables, notices })
    }

    /// A snapshot of an epoch that has closed, wholly in segments.
    fn checkpoint_epoch(&self, epoch: u64) -> Result<Snapshot> {
        self.is_node().then(|| self.inner.load_latest()).transpose()?;
        let timestamp = self.inner.state().settings.epochs.end_of(epoch);
        if self.inner.state().checkpointed < timestamp {
            self.checkpoint()?;
        }
        let flushed = self.inner.snapshot();
        if flushed.state.horizon > timestamp || self.is_node() && flushed.state.checkpointed < timestamp {
            return Err(overtaken());
        }
        Ok(Snapshot { timestamp, is_past: true, ..flushed })
    }

    /// Removes the Delta logs of the tables with these names, or else of all. Their files stay for the retention.
    pub fn withdraw(&self, names: &[String]) -> Result<()> {
        self.check_writable()?;
        let _alone = self.inner.publishing.lock();
        chosen(&self.snapshot()?, names)?.into_iter().try_for_each(|id| self.inner.publisher()?.withdraw(id))?;
        self.inner.expire_pins()
    }
}

impl Snapshot {
    /// Where a table's column groups are published.
    pub fn published(&self, id: TableId) -> Vec<String> {
        let groups = 0..self.state.published.get(&id).map_or(0, |pins| pins.groups);
        groups.map(|group| self.context.env.store.locate(&group_folder(id, group))).collect()
    }

    /// What is wrong with the logs, and the files of their latest versions that are missing.
    pub(crate) fn check_published(&self) -> Vec<es2_types::Error> {
        let store = &*self.context.env.store;
        let groups = self.state.published.iter().flat_map(|(&id, pins)| (0..pins.groups).map(move |it| (id, it)));
        groups.filter_map(|(id, group)| Log::read(store, id, group).and_then(|log| log.check(store)).err()).collect()
    }
}

impl Inner {
    /// Lets go of what publications need no longer, unless one is under way, which does that as it ends.
    pub(crate) fn tend_publications(&self) -> Result<()> {
        self.publishing.try_lock().map_or(Ok(()), |_alone| self.expire_pins())
    }

    fn now(&self) -> Timestamp {
        self.context.env.clock.now()
    }
}
