//! How a store becomes a cluster's, and how a node keeps up with its manifests.

use std::collections::HashSet;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};

use es2_types::{Result, err};

use super::{Marks, Peers, ids_of};
use crate::claim::{self, TERM_IDS};
use crate::context::Context;
use crate::envelope::Attempt;
use crate::log::LogMark;
use crate::manifest::{self, Lineage, Manifest, Role};
use crate::publisher::Published;
use crate::recovery::Opened;
use crate::state::State;
use crate::store::{Current, Inner};
use crate::{Config, Environment, Indexer, Mode, Store, Timestamp};

fn latest(context: &Context) -> Result<(u64, Manifest)> {
    manifest::read_latest(&*context.env.store)?.ok_or_else(|| crate::files::store_is_gone(&*context.env.store))
}

fn current(context: &Arc<Context>, number: u64, manifest: Manifest, previous: Option<&State>) -> Result<Current> {
    let last_commit = manifest.last_commit;
    let state = State { number, ..manifest.load_over(context, previous)? };
    Ok(Current { state: Arc::new(state), last_commit, logged_until: 0 })
}

/// Opens a node's view of the store. Its journal has the folder's lock.
fn open(context: &Arc<Context>) -> Result<Opened> {
    let (number, manifest) = latest(context)?;
    let (current, manifest) = (current(context, number, manifest, None)?, Published::default());
    Ok(Opened { current, active_bytes: 0, manifest, log: None, follower: None, lock: None })
}

fn of_another(context: &Context) -> es2_types::Error {
    err!(
        Constraint,
        "{} belongs to a cluster that this etcd does not know under that URL; give the etcd and the URL that its other \
         nodes have, or if its etcd is lost, restore it into a new store",
        context.env.store.locate("")
    )
}

impl Store {
    /// Fails if the folder has a database that is not in the store, which a node there would hide.
    pub fn check_node_folder(env: &Environment, indexer: &'static dyn Indexer) -> Result<()> {
        claim::check_link(&Context::new(env.clone(), Config::for_memory(None)?, indexer, true))
    }

    /// Fails if a store that no cluster has been recorded for cannot become one's.
    pub fn check_adoptable(env: &Environment, indexer: &'static dyn Indexer) -> Result<()> {
        let context = Context::new(env.clone(), Config::for_memory(None)?, indexer, true);
        match manifest::read_latest(&*env.store)? {
            Some((_, manifest)) if manifest.marks.is_some() => Err(of_another(&context)),
            _ => Ok(()),
        }
    }

    /// Makes a store the cluster's, unless it is. It must be empty, or hold the database of this folder, which then
    /// stops being one. Returns the first run whose [ids](ids_of) are free.
    pub fn adopt(
        env: &Environment,
        config: &Config,
        indexer: &'static dyn Indexer,
        (cluster, virtual_nodes): (u64, usize),
    ) -> Result<u64> {
        let context = Arc::new(Context::new(env.clone(), config.clone(), indexer, false));
        let (store, mut is_flushed) = (&*env.store, false);
        loop {
            let (number, mut manifest) = match manifest::read_latest(store)? {
                Some((_, Manifest { marks: Some(marks), next_id, .. })) if marks.cluster == cluster => {
                    return Ok(next_id / TERM_IDS + 2);
                }
                Some((_, Manifest { marks: Some(_), .. })) => return Err(of_another(&context)),
                Some(found) if is_flushed => found,
                Some((_, manifest)) => {
                    claim::check_writer(&context, &manifest).map_err(|error| match error.kind() {
                        es2_types::ErrorKind::Conflict => err!(
                            Constraint,
                            "{} holds a database whose log is in another folder; start the first node in that one",
                            store.locate("")
                        ),
                        _ => error,
                    })?;
                    let config = Config { background: false, ..config.clone() };
                    let embedded = Self::open(env.clone(), config, indexer, Mode::Write)?;
                    embedded.checkpoint().and_then(|()| embedded.close())?;
                    is_flushed = true;
                    continue;
                }
                None if claim::has_data(&context)? => return Err(claim::no_manifest(&context)),
                None => {
                    for folder in [manifest::FOLDER, crate::files::TABLES] {
                        store.create_folder(folder).attempt("create", store, folder)?;
                    }
                    let lineage = Lineage { identity: cluster, role: Role::Database, ..Lineage::default() };
                    (0, Manifest::of(&State::new(lineage, LogMark::fresh(cluster)), &context, Timestamp::default(), 1))
                }
            };
            // The folder's own log continues the store no longer.
            (manifest.lineage.writer, manifest.lineage.branch) = (Some(cluster), cluster);
            manifest.checkpointed = manifest.last_commit;
            let flushed = vec![Timestamp(manifest.last_commit.0 + 1); virtual_nodes];
            manifest.marks = Some(Arc::new(Marks { cluster, flushed, last_bulk: manifest.last_commit }));
            if claim::publish(store, number + 1, &manifest)? {
                claim::check_conditional(store, number + 1, &manifest)?;
            }
        }
    }

    /// Opens the store of a cluster, as one run of one of its nodes.
    pub fn open_node(
        env: Environment,
        config: Config,
        indexer: &'static dyn Indexer,
        (peers, run): (Weak<dyn Peers>, u64),
    ) -> Result<Self> {
        let context = Context::new(env, config, indexer, false);
        let _ = context.peers.set(peers);
        context.next_id.store(ids_of(run).start, Ordering::Relaxed);
        let context = Arc::new(context);
        Self::of(open(&context)?, context)
    }

    /// Loads the latest manifest, unless it has the one with this number or a later one.
    pub fn load(&self, least: u64) -> Result<()> {
        if self.inner.state().number < least { self.inner.load_latest() } else { Ok(()) }
    }

    /// Makes sure that the manifest with this number is there, so that a node which was about to publish it has either
    /// done so or never will. Returns the latest number.
    pub fn fence(&self, number: u64) -> Result<u64> {
        let context = &self.inner.context;
        let (found, manifest) = latest(context)?;
        if found < number {
            claim::publish(&*context.env.store, found + 1, &manifest)?;
        }
        self.inner.load_latest()?;
        Some(self.inner.state().number)
            .filter(|&loaded| loaded >= number)
            .ok_or_else(|| crate::files::store_is_gone(&*context.env.store))
    }
}

impl Inner {
    pub(crate) fn load_latest(&self) -> Result<()> {
        let (_alone, previous) = (self.loading.lock(), self.state());
        self.context.check_open()?;
        if manifest::latest_number(&*self.context.env.store)?.is_some_and(|number| number > previous.number) {
            let (number, manifest) = latest(&self.context)?;
            self.advance(current(&self.context, number, manifest, Some(&previous))?);
        }
        Ok(())
    }

    /// Makes a state the current one, unless a later one is.
    pub(crate) fn advance(&self, next: Current) {
        let named: HashSet<_> = next.state.files().map(|file| file.id).collect();
        let mut current = self.current.write();
        if next.state.number > current.state.number {
            let previous = std::mem::replace(&mut *current, next).state;
            drop(current);
            // An open descriptor would keep the space of a deleted file in use.
            previous.files().filter(|file| !named.contains(&file.id)).for_each(|it| self.context.caches.close(it.id));
            self.may_split.store(true, Ordering::Release);
            self.signals.compact.raise();
        }
    }
}
