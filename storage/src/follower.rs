//! Keeps a reader up with a writer in another process: with its log too, or else with its checkpoints.
//!
//! What it reads of the log counts only if its manifest is still the latest afterwards. Otherwise files may have gone
//! from under it, or it may have seen commits that follow an import without the import. A new manifest that starts the
//! log at the same place costs no new replay: the records and the write caches carry over.

use std::collections::HashSet;
use std::sync::Arc;

use es2_types::{Result, err};

use crate::claim::{check_log, no_manifest};
use crate::context::Context;
use crate::log::LogReader;
use crate::manifest::Role;
use crate::state::State;
use crate::store::Current;
use crate::{Record, Timestamp, manifest};

/// How often a reader starts over because the writer published a manifest while it was reading.
const MOST_ATTEMPTS: usize = 1000;

#[derive(Default)]
pub(crate) struct Follower(Option<Position>);

struct Position {
    manifest: u64,
    state: Arc<State>,
    last_commit: Timestamp,
    /// The manifest says that the log has every record before this one.
    logged_until: u64,
    reader: LogReader,
    /// Read, and not yet known to count. Open snapshots share the write caches, so they wait here.
    records: Vec<Record>,
}

impl Follower {
    /// The database with every commit that the writer has acknowledged.
    pub fn catch_up(&mut self, context: &Arc<Context>) -> Result<Current> {
        let latest = || manifest::latest_number(&*context.env.store);
        let mut number = self.0.as_ref().map_or_else(latest, |position| Ok(Some(position.manifest)))?;
        let (mut is_stale, outages) = (false, context.env.store.outages());
        for _ in 0..MOST_ATTEMPTS {
            // A listing that overlaps a change of manifest can miss both the old and the new one.
            let read = number.map_or_else(|| Err(no_manifest(context)), |number| self.read(context, number, is_stale));
            let before = std::mem::replace(&mut number, latest()?);
            match (read, &mut self.0) {
                _ if before != number => {}
                (Ok(()), Some(position)) => return position.settle(context).inspect_err(|_| self.0 = None),
                // The folder may hold another database now, whose manifest has the same number.
                _ if !is_stale && context.env.store.outages() == outages => is_stale = true,
                (read, _) => read?,
            }
        }
        Err(err!(Unavailable, "{} changes faster than it can be read; try again", context.env.store.locate("")))
    }

    fn read(&mut self, context: &Arc<Context>, number: u64, is_stale: bool) -> Result<()> {
        let position = match &mut self.0 {
            Some(position) if position.manifest == number && !is_stale => position,
            position => {
                let next = Position::load(context, number, position)?;
                position.insert(next)
            }
        };
        let (Some(disk), records) = (context.env.local.as_deref(), &mut position.records) else { return Ok(()) };
        position.reader.read(disk, position.logged_until, |record| {
            records.push(record);
            Ok(())
        })
    }
}

impl Position {
    /// The position at a manifest. It takes what it can use from `previous`, unless it fails.
    fn load(context: &Arc<Context>, number: u64, previous: &mut Option<Self>) -> Result<Self> {
        let manifest = manifest::read(&*context.env.store, number)?;
        if context.env.local.is_some() && manifest.lineage.role == Role::Database {
            check_log(context, &manifest)?;
        }
        let (mut last_commit, logged_until) = (manifest.last_commit, manifest.logged_until);
        let mut state = manifest.load(context)?;
        let (mut reader, mut records) = (LogReader::new(state.log), Vec::new());
        // A store's log changes when it is taken over, which matters only to one who reads the log.
        let identity =
            |state: &State| (state.lineage.identity, context.env.local.is_some().then_some(state.log.database));
        if previous
            .as_ref()
            .is_some_and(|previous| identity(&previous.state) != identity(&state) || previous.manifest > number)
        {
            return Err(err!(
                Unavailable,
                "{} holds another database now, or an older copy; open it again",
                context.env.store.locate("")
            ));
        }
        // As with the log, the writer's sync may be under way.
        let _ = context.env.store.sync_folder(manifest::FOLDER);
        if let Some(previous) = previous.take() {
            // An open descriptor would keep the space of a deleted file in use.
            let named: HashSet<_> = state.files().map(|file| file.id).collect();
            let gone = previous.state.files().filter(|file| !named.contains(&file.id));
            gone.for_each(|file| context.caches.close(file.id));
            context.caches.finish_closing();
            if previous.state.log == state.log {
                for (id, table) in &mut state.tables {
                    previous.state.tables.get(id).inspect(|old| Arc::make_mut(table).active = old.active.clone());
                }
                (reader, records) = (previous.reader, previous.records);
                last_commit = last_commit.max(previous.last_commit);
            }
        }
        Ok(Self { manifest: number, state: Arc::new(state), last_commit, logged_until, reader, records })
    }

    fn settle(&mut self, context: &Context) -> Result<Current> {
        if let Some(disk) = context.env.local.as_deref().filter(|_| !self.records.is_empty()) {
            // The writer's sync may be under way. No one should see a commit that a loss of power would undo.
            self.reader.sync(disk);
        }
        for record in std::mem::take(&mut self.records) {
            self.last_commit = self.last_commit.max(record.timestamp);
            self.state.apply(record)?;
        }
        Ok(Current {
            state: self.state.clone(),
            last_commit: self.last_commit,
            logged_until: self.reader.next_sequence,
        })
    }
}
