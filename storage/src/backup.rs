//! Backup and restore. Both copy one snapshot into another store: its files as they are, and its write caches as new
//! segments. So a backup needs no log and can itself be read, and files that it has already are not copied again.
//!
//! The copy counts once its manifest is there. Until then, the store holds the backup before it, or a manifest that
//! marks it as unfinished.

use std::collections::{HashMap, HashSet};
use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::SystemTime;

use es2_types::{ErrorKind, Result, err};

use crate::checkpoint::flush;
use crate::claim::{self, TERM_IDS, has_log, has_tables};
use crate::context::Context;
use crate::envelope::Attempt;
use crate::files::{self, FileId, Stage, StoredFile};
use crate::link::Link;
use crate::log::LogMark;
use crate::manifest::{self, Lineage, Manifest, Role};
use crate::publisher::sync_staged;
use crate::recovery::lock_folder;
use crate::state::State;
use crate::{Environment, Snapshot, Store, TableState};

/// A reader outside the writing process pins nothing, so a long copy may have to go on from a later snapshot.
const MOST_SNAPSHOTS: usize = 20;

/// What a backup or a restore did.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct BackupReport {
    /// The time of the last commit that the copy holds.
    pub last_commit: SystemTime,
    /// Size of the files that were written.
    pub copied_bytes: u64,
    /// Size of the files that an earlier backup had written already.
    pub reused_bytes: u64,
}

impl Store {
    /// Copies the latest snapshot to a store that is empty, or holds an earlier backup of this database.
    pub fn backup(&self, target: Environment) -> Result<BackupReport> {
        self.copy(target, Role::Backup)
    }

    /// Makes a new database of the latest snapshot.
    pub fn restore(&self, target: Environment) -> Result<BackupReport> {
        target.folder()?;
        self.copy(target, Role::Database)
    }

    fn copy(&self, target: Environment, role: Role) -> Result<BackupReport> {
        let mut snapshot = self.snapshot()?;
        let target = Arc::new(Context::new(
            Environment { cache: None, ..target },
            self.config().clone(),
            self.inner.context.indexer,
            false,
        ));
        // First without the lock, so that a folder that is refused is left as it was.
        previous_manifest(&target, &snapshot, role)?;
        let _lock = target.env.local.as_deref().map(lock_folder).transpose()?;
        let mut copy = Copy::begin(target, &snapshot, role)?;
        let mut snapshots = 1;
        let written = loop {
            match copy.write(&snapshot) {
                Err(error)
                    if error.kind() == ErrorKind::Unavailable && self.is_read_only() && snapshots < MOST_SNAPSHOTS =>
                {
                    let earlier = std::mem::replace(&mut snapshot, self.snapshot()?);
                    let named: HashSet<_> = snapshot.state.files().map(|file| file.id).collect();
                    if earlier.state.files().all(|file| named.contains(&file.id)) {
                        return Err(error);
                    }
                    snapshots += 1;
                }
                written => break written?,
            }
        };
        // A writer that was replaced must not put its abandoned commits in place of the next one's backup.
        if !self.is_read_only() && self.inner.context.is_shared() {
            self.inner.look_at_store()?;
        }
        self.snapshot().and_then(|_| copy.finish(written, &snapshot))
    }
}

/// The target's latest manifest, if this copy may follow it.
fn previous_manifest(target: &Context, snapshot: &Snapshot, role: Role) -> Result<Option<(u64, Manifest)>> {
    let (store, local) = (&*target.env.store, target.env.local.as_deref());
    let taken = |place: String| err!(Constraint, "{place} holds a database or a backup; choose a place that is empty");
    if let Some(local) = local {
        let has_own_store =
            target.is_shared() && manifest::read_latest(local)?.is_some_and(|it| it.1.lineage.role != Role::Unfinished);
        if has_log(local)? || has_own_store || !target.is_shared() && Link::read(local)?.is_some() {
            return Err(taken(local.locate("")));
        }
    }
    let (place, previous) = (store.locate(""), manifest::read_latest(store)?);
    match previous.as_ref().map(|(_, manifest)| (manifest.lineage, manifest.checkpointed)) {
        None if has_tables(store)? => Err(taken(place)),
        None => Ok(previous),
        // Another database's files would have the same names.
        Some((Lineage { role: Role::Unfinished, identity, .. }, _)) if identity == snapshot.state.lineage.identity => {
            Ok(previous)
        }
        Some((lineage, _)) if lineage.role != Role::Backup || role != Role::Backup => Err(taken(place)),
        Some((lineage, _)) if lineage.identity != snapshot.state.lineage.identity => {
            Err(err!(Constraint, "{place} holds a backup of another database; choose a place that is empty"))
        }
        Some((lineage, _)) if lineage.branch != snapshot.state.lineage.branch => Err(err!(
            Constraint,
            "{place} holds a backup from the other side of a restore or a take-over; choose a place that is empty"
        )),
        Some((_, time)) if time > snapshot.whole_until() => Err(err!(
            Constraint,
            "{place} holds a later state of this database, from {time}; choose a place that is empty"
        )),
        Some(_) => Ok(previous),
    }
}

struct Copy {
    target: Arc<Context>,
    role: Role,
    /// The manifest that it follows, with its number.
    previous: (u64, Manifest),
    /// What that names, with the checksums.
    named: HashMap<FileId, u32>,
    /// The files that were in the target at the start, or were copied since.
    present: HashMap<String, FileId>,
    copied: HashSet<FileId>,
    copied_bytes: u64,
    reused_bytes: u64,
}

impl Copy {
    fn begin(target: Arc<Context>, snapshot: &Snapshot, role: Role) -> Result<Self> {
        if previous_manifest(&target, snapshot, role)?.is_none() {
            claim::publish_first(&target, Lineage { role: Role::Unfinished, ..snapshot.state.lineage })?;
        }
        let previous = previous_manifest(&target, snapshot, role)?.ok_or_else(|| overtaken(&target))?;
        let present = files::list(&*target.env.store)?.into_values().flatten();
        let present = present.map(|(id, path)| (path, id)).collect();
        let named = previous.1.files();
        Ok(Self { target, role, previous, named, present, copied: HashSet::new(), copied_bytes: 0, reused_bytes: 0 })
    }

    /// Puts all the snapshot's rows into the target's files, and returns the state that names them.
    fn write(&mut self, snapshot: &Snapshot) -> Result<State> {
        // New segments get numbers that neither the database will use nor, by chance, a backup beside this one.
        let offset = TERM_IDS / 4 + self.target.env.identity % (TERM_IDS / 2);
        self.target.next_id.fetch_max(snapshot.context.next_id.load(Ordering::Relaxed) + offset, Ordering::Relaxed);
        let mut state = (*snapshot.state).clone();
        (state.horizon, state.checkpointed, state.frozen_until) = (snapshot.horizon(), snapshot.whole_until(), None);
        self.reused_bytes = 0;
        state.published.clear();
        // A copy is no cluster's, and has nothing from after the time up to which all nodes have flushed.
        if state.marks.take().is_some() {
            state.retired.clear();
            state.horizon = snapshot.state.horizon;
            if snapshot.is_past {
                state.horizon = snapshot.timestamp;
                state.tables.retain(|&id, _| snapshot.table(id).is_ok());

                let unbuilt = snapshot.state.views().filter(|(def, _)| snapshot.table(def.id).is_err());
                unbuilt
                    .flat_map(|(_, view)| [view.workings, view.backlog])
                    .for_each(|id| drop(state.tables.remove(&id)));
                for (&id, table) in &mut state.tables {
                    *table = Arc::new(snapshot.view(id)?.rewound(&self.target)?);
                }
            }
        }
        for table in state.tables.values_mut() {
            for cache in table.caches().cloned().collect::<Vec<_>>() {
                let flushed = flush(&self.target, table, &cache.copy_until(snapshot.timestamp), state.horizon)?;
                *table = Arc::new(TableState { active: Arc::default(), ..flushed });
            }
            for segment in table.members.iter().chain(&table.history).map(|member| &member.segment) {
                for (group, (file, meta)) in segment.files.iter().zip(&segment.meta.files).enumerate() {
                    self.file(file, meta.bytes, meta.tail_checksum, |take| {
                        segment.open_file(group, false)?.read_whole(take)
                    })?;
                }
            }
            for index in table.members.iter().flat_map(|member| &member.indexes) {
                self.file(&index.file, index.size_bytes(), index.meta.tail.checksum, |take| index.read_whole(take))?;
            }
            for small in table.small_files() {
                self.file(&small.file, small.reference.bytes, small.reference.checksum, |take| {
                    take(&small.read_whole()?.0)
                })?;
            }
        }
        Ok(state)
    }

    /// Copies a file unless the target has it. `read` verifies what it gives, so that no damage is copied unseen.
    fn file(
        &mut self,
        file: &StoredFile,
        size_bytes: u64,
        checksum: u32,
        read: impl FnOnce(&mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()>,
    ) -> Result<()> {
        let (fs, path, is_new) = (&*self.target.env.store, &file.path, Arc::ptr_eq(&file.context, &self.target));
        match self.named.get(&file.id) {
            Some(&found) if found != checksum => {
                let place = fs.locate("");
                return Err(err!(
                    Constraint,
                    "{place} holds a backup of another copy of this database; choose a place that is empty"
                ));
            }
            Some(_)
                if self.present.contains_key(path)
                    && fs.open(path).and_then(|it| it.size_bytes()).attempt("read", fs, path)? == size_bytes =>
            {
                self.reused_bytes += size_bytes
            }
            _ if is_new => self.copied_bytes += size_bytes,
            _ if self.copied.contains(&file.id) => {}
            _ => {
                let folder = path.rsplit_once('/').map_or("", |(folder, _)| folder);
                let mut sink = fs.create_folder(folder).and_then(|()| fs.create(path)).attempt("create", fs, path)?;
                let written = read(&mut |bytes| sink.write_all(bytes).attempt("write", fs, path));
                let synced =
                    written.and_then(|()| sink.sync().and_then(|()| fs.sync_folder(folder)).attempt("write", fs, path));
                synced.inspect_err(|_| drop((!fs.is_remote()).then(|| fs.remove(path))))?;
                self.present.insert(path.clone(), file.id);
                self.copied.insert(file.id);
                self.copied_bytes += size_bytes;
            }
        }
        Ok(())
    }

    fn finish(self, mut state: State, snapshot: &Snapshot) -> Result<BackupReport> {
        let (env, store, (number, previous)) = (&self.target.env, &*self.target.env.store, self.previous);
        let writer = self.target.is_shared().then_some(env.identity);
        let branch = if self.role == Role::Backup { state.lineage.branch } else { env.identity };
        state.lineage = Lineage { role: self.role, branch, writer, term: 0, ..state.lineage };
        state.log = LogMark::fresh(if self.role == Role::Backup { state.lineage.identity } else { env.identity });
        // Someone may be reading the backup before, so its files stay for the grace period.
        let (named, now): (HashSet<_>, _) = (state.files().map(|file| file.id).collect(), env.clock.now());
        state.obsolete = previous.obsolete.into_iter().chain(self.named.keys().map(|&id| (id, now))).collect();
        state.obsolete.retain(|(id, since)| !named.contains(id) && now.since(*since) < self.target.config.grace);

        sync_staged(&state, store)?;
        store.create_folder(files::TABLES).and_then(|()| store.sync_folder(files::TABLES)).attempt(
            "sync",
            store,
            files::TABLES,
        )?;
        env.sharing.iter().try_for_each(|sharing| Link::write(&**env.folder()?, sharing, vec![env.identity]))?;
        let manifest = Manifest::of(&state, &self.target, snapshot.timestamp, state.log.sequence);
        state
            .files()
            .filter(|file| Arc::ptr_eq(&file.context, &self.target))
            .for_each(|file| file.set_stage(Stage::Published));
        if !claim::publish(store, number + 1, &manifest)? {
            return Err(overtaken(&self.target));
        }
        manifest::remove_before(store, number + 1);
        let kept: HashSet<_> = state.files().map(|file| &file.path).collect();
        let obsolete: HashSet<_> = state.obsolete.iter().map(|(id, _)| id).collect();
        let outages = store.outages();
        for (path, _) in self.present.iter().filter(|(path, id)| !kept.contains(path) && !obsolete.contains(id)) {
            // What stays is removed by the next backup.
            let _ = (store.outages() == outages).then(|| store.remove(path));
        }
        Ok(BackupReport {
            last_commit: snapshot.whole_until().to_system(),
            copied_bytes: self.copied_bytes,
            reused_bytes: self.reused_bytes,
        })
    }
}

fn overtaken(target: &Context) -> es2_types::Error {
    err!(Conflict, "another process has written to {} meanwhile; try again", target.env.store.locate(""))
}
