//! Changing the set of files: a new manifest is made durable, and only then does its state become the current one.

use std::collections::HashSet;
use std::sync::Arc;

use es2_types::{Error, Result};
use parking_lot::MutexGuard;

use crate::Timestamp;
use crate::envelope::Attempt;
use crate::files::{self, Stage};
use crate::log::LogWriter;
use crate::manifest::{self, Manifest};
use crate::state::State;
use crate::store::Inner;

/// The latest manifest.
#[derive(Default)]
pub(crate) struct Published {
    pub number: u64,
    pub logged_until: u64,
}

/// The sole right to change the set of files.
pub(crate) struct Publisher<'a> {
    pub inner: &'a Inner,
    pub latest: MutexGuard<'a, Published>,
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
        let folders: Vec<_> = staged.map(|table| files::table_folder(table.def.id)).collect();
        // Their parent too, whose sync may have failed when one of them was made.
        for folder in folders.iter().map(String::as_str).chain((!folders.is_empty()).then_some(files::TABLES)) {
            fs.sync_folder(folder).attempt("sync", fs, folder).map_err(|error| (error, false))?;
        }
        let (named, now): (HashSet<_>, _) = (next.files().map(|file| file.id).collect(), context.env.clock.now());
        let (previous, logged_until) = (inner.state(), inner.current.read().logged_until);
        let dropped = || previous.files().filter(|file| !named.contains(&file.id));
        next.obsolete.retain(|&(_, since)| now.since(since) < context.config.grace);
        next.obsolete.extend(dropped().map(|file| (file.id, now)));
        let number = self.latest.number + 1;
        let outcome = Manifest::of(&next, context, last_commit, logged_until).publish(fs, number);
        if !matches!(outcome, Err((_, false))) {
            next.files().for_each(|file| file.set_stage(Stage::Published));
        }
        outcome?;
        *self.latest = Published { number, logged_until };
        let mut current = inner.current.write();
        (current.state, current.last_commit) = (Arc::new(next), current.last_commit.max(last_commit));
        drop(current);
        dropped().for_each(|file| file.set_stage(Stage::ObsoleteSince(now)));
        manifest::remove_before(fs, number);
        inner.signals.compact.raise();
        Ok(())
    }
}
