//! Changing the set of files: a new manifest is made durable, and only then does its state become the current one.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use es2_types::{Error, Result, err};
use parking_lot::MutexGuard;

use crate::cluster::Turn;
use crate::envelope::Attempt;
use crate::files::{self, Stage};
use crate::log::{self, LogWriter};
use crate::manifest::{self, Failure, Manifest};
use crate::state::State;
use crate::store::{Current, Inner};
use crate::{Timestamp, fence};

/// The latest manifest.
#[derive(Default)]
pub(crate) struct Published {
    pub number: u64,
    pub logged_until: u64,
    /// The next one, if it may have been published. Nothing else can be until that is known.
    pub unsettled: Option<Box<Draft>>,
    /// The manifests before it are yet to be removed.
    pub is_untidy: bool,
}

pub(crate) struct Draft {
    state: State,
    bytes: Vec<u8>,
    last_commit: Timestamp,
    logged_until: u64,
    /// It is a commit, which has flushed the active write caches.
    empties_caches: bool,
}

/// The sole right to change the set of files.
pub(crate) struct Publisher<'a> {
    pub inner: &'a Inner,
    pub latest: MutexGuard<'a, Published>,
    /// On a node, unless its caller has that.
    pub turn: Option<Box<dyn Turn>>,
}

impl<'a> Publisher<'a> {
    /// That of a node which has the turn. A manifest whose outcome is unknown needs no settling: if it counts, it is loaded.
    pub fn in_turn(inner: &'a Inner, turn: Option<Box<dyn Turn>>) -> Result<Self> {
        let mut latest = inner.manifest.lock();
        inner.load_latest()?;
        *latest = Published { number: inner.state().number, ..Published::default() };
        Ok(Self { inner, latest, turn })
    }
}

impl Publisher<'_> {
    /// Publishes a state that holds the same rows as the current one. After an error, it may yet become current.
    pub fn publish(&mut self, next: State) -> Result<()> {
        self.publish_until(next, self.inner.last_commit())
    }

    /// The same for one whose segments have commits up to this time.
    pub fn publish_until(&mut self, next: State, last_commit: Timestamp) -> Result<()> {
        self.confirm()?;
        let draft = self.draft(next, last_commit)?;
        self.latest.unsettled = Some(draft.into());
        self.send(false)
    }

    /// Has every node of a cluster load the latest manifest before its next transaction.
    pub fn require(&mut self) {
        self.turn.iter_mut().for_each(|turn| turn.require(self.latest.number));
    }

    /// Publishes a state as a cluster's commit at `timestamp`, which its turn has given.
    pub fn commit_sealed(&mut self, next: State, timestamp: Timestamp) -> Result<()> {
        let draft = self.draft(next, timestamp)?;
        let unknown = |cause: Error| err!(OutcomeUnknown, "{cause}; the write may or may not be stored");
        self.turn.iter_mut().for_each(|turn| turn.set_in_doubt(true));
        let outcome = self.write(&draft, false);
        self.turn.iter_mut().for_each(|turn| turn.set_in_doubt(!matches!(outcome, Ok(()) | Err(Failure::Refused(_)))));
        match outcome {
            Ok(()) => self.install(draft),
            Err(Failure::Refused(error)) => return Err(error),
            Err(Failure::Overtaken { may_count: false }) => return Err(self.replaced()),
            Err(Failure::Overtaken { may_count: true }) => return Err(unknown(self.replaced())),
            Err(Failure::Unknown(error)) => return Err(unknown(error)),
        }
        self.require();
        Ok(())
    }

    /// Finishes a publication whose outcome is not known.
    pub fn settle(&mut self) -> Result<()> {
        self.send(true)
    }

    fn send(&mut self, is_repeated: bool) -> Result<()> {
        let Some(draft) = self.latest.unsettled.take() else { return Ok(()) };
        match self.write(&draft, is_repeated) {
            Ok(()) => {
                self.install(*draft);
                Ok(())
            }
            Err(Failure::Refused(error)) if !is_repeated => Err(error),
            Err(Failure::Refused(error) | Failure::Unknown(error)) => {
                self.latest.unsettled = Some(draft);
                Err(error)
            }
            Err(Failure::Overtaken { .. }) => Err(self.replaced()),
        }
    }

    /// Publishes a state as the commit at `timestamp`. Call [`Self::confirm`] before taking the log.
    pub fn commit(
        &mut self,
        next: State,
        log: &mut LogWriter,
        timestamp: Timestamp,
        empties_caches: bool,
    ) -> Result<()> {
        let (draft, store) = (Draft { empties_caches, ..self.draft(next, timestamp)? }, &self.inner.context.env.store);
        let outages = store.outages();
        match self.write(&draft, false) {
            Ok(()) => self.install(draft),
            Err(Failure::Refused(error)) => return Err(error),
            // Later commits would follow from it, so they wait until the store can say.
            Err(Failure::Unknown(error)) if store.outages() > outages => {
                self.latest.unsettled = Some(draft.into());
                self.inner.is_in_doubt.store(true, Ordering::Release);
                return Err(err!(OutcomeUnknown, "{error}; the write may yet take effect once the store is back"));
            }
            Err(Failure::Unknown(error)) => return Err(log.stop(error)),
            Err(Failure::Overtaken { may_count: true }) => return Err(log.stop(self.replaced())),
            Err(Failure::Overtaken { may_count: false }) => return Err(self.replaced()),
        }
        Ok(())
    }

    fn replaced(&self) -> Error {
        if self.inner.context.is_node() {
            return err!(Unavailable, "this node lost its turn to publish; try again");
        }
        fence::replaced(&self.inner.context)
    }

    /// Fails unless the store answers, and its latest manifest is still this writer's.
    pub fn confirm(&self) -> Result<()> {
        let context = &self.inner.context;
        if context.is_shared() {
            let store = &*context.env.store;
            match manifest::latest_number(store)?.cmp(&Some(self.latest.number)) {
                std::cmp::Ordering::Equal => {}
                std::cmp::Ordering::Greater => return Err(self.replaced()),
                std::cmp::Ordering::Less => return Err(files::store_is_gone(store)),
            }
        }
        context.check_open()
    }

    fn draft(&self, mut next: State, last_commit: Timestamp) -> Result<Draft> {
        let (inner, context) = (self.inner, &self.inner.context);
        // The first manifest was written before any log file. From this one on, a missing file is noticed.
        next.log.file = next.log.file.max(1);
        sync_staged(&next, &*context.env.store)?;
        let (named, now): (HashSet<_>, _) = (next.files().map(|file| file.id).collect(), context.env.clock.now());
        let (previous, logged_until) = (inner.state(), inner.current.read().logged_until);
        // A cluster's are deleted by this list.
        next.obsolete.retain(|&(_, since)| context.is_node() || now.since(since) < context.config.grace);
        // A publication may pin a file that was compacted a moment ago.
        next.obsolete.retain(|(id, _)| !named.contains(id));
        let unnamed: BTreeSet<_> = previous.files().map(|file| file.id).filter(|id| !named.contains(id)).collect();
        next.obsolete.extend(unnamed.into_iter().map(|id| (id, now)));
        let bytes = Manifest::of(&next, context, last_commit, logged_until).sealed();
        Ok(Draft { state: next, bytes, last_commit, logged_until, empties_caches: false })
    }

    fn write(&self, draft: &Draft, is_repeated: bool) -> Result<(), Failure> {
        let number = self.latest.number + 1;
        self.inner.fence.expect(number);
        let outcome = manifest::publish(&*self.inner.context.env.store, number, &draft.bytes);
        match outcome {
            Err(Failure::Refused(_)) if !is_repeated => self.inner.fence.expect(self.latest.number),
            _ => draft.state.files().for_each(|file| file.set_stage(Stage::Published)),
        }
        outcome
    }

    fn install(&mut self, Draft { state, last_commit, logged_until, empties_caches, .. }: Draft) {
        let (inner, env) = (self.inner, &self.inner.context.env);
        *self.latest = Published { number: self.latest.number + 1, logged_until, unsettled: None, is_untidy: true };
        if let Some(peers) = inner.context.peers.get() {
            let next_id = state.next_id.max(inner.context.next_id.load(Ordering::Relaxed));
            let mut state = State { number: self.latest.number, next_id, ..state };
            let new = state.tables.values_mut().filter(|table| table.peers.is_none());
            new.for_each(|table| Arc::make_mut(table).peers = Some(peers.clone()));
            return inner.advance(Current { state: Arc::new(state), last_commit, logged_until });
        }
        let (named, mark): (HashSet<_>, _) = (state.files().map(|file| file.id).collect(), state.log);
        let mut current = inner.current.write();
        let previous = std::mem::replace(&mut current.state, Arc::new(state));
        current.last_commit = current.last_commit.max(last_commit);
        drop(current);
        if empties_caches {
            inner.active_bytes.store(0, Ordering::Release);
        }
        inner.is_in_doubt.store(false, Ordering::Release);
        inner.may_split.store(true, Ordering::Release);
        let since = Stage::ObsoleteSince(env.clock.now());
        previous.files().filter(|file| !named.contains(&file.id)).for_each(|file| file.set_stage(since));
        if let Some(local) = env.local.as_ref().filter(|_| mark != previous.log) {
            log::remove_before(&**local, mark);
        }
        inner.signals.compact.raise();
    }
}

impl Drop for Publisher<'_> {
    /// Only now, because a commit holds the log while it publishes.
    fn drop(&mut self) {
        if std::mem::take(&mut self.latest.is_untidy) {
            manifest::remove_before(&*self.inner.context.env.store, self.latest.number);
        }
    }
}

/// Makes the names of a state's new files durable.
pub(crate) fn sync_staged(state: &State, fs: &dyn crate::fs::FileSystem) -> Result<()> {
    let staged = state.files().filter(|file| file.is_staged());
    // Their parents too, whose sync may have failed when one of them was made.
    let folders: BTreeSet<_> =
        staged.flat_map(|it| it.path.match_indices('/').map(|(end, _)| &it.path[..end])).collect();
    folders.into_iter().rev().try_for_each(|folder| fs.sync_folder(folder).attempt("sync", fs, folder))
}
