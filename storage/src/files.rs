//! The life of a table's files: staged, then named by the manifest, then obsolete, then deleted.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use es2_catalog::TableId;
use es2_types::{Error, Result, err};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::Timestamp;
use crate::context::Context;
use crate::delta::{split_vectors_name, vectors_name};
use crate::envelope::{Attempt, damaged, io_failure, seal, unseal};
use crate::fs::{FileSystem, NewFile, file_name, is_kind, read_all, split_name, write_all};
use crate::manifest::Role;
use crate::state::State;

pub(crate) const TABLES: &str = "tables";
const GROUP: &str = "group";
/// Other processes hold a shared lock on this file while they read.
pub(crate) const READERS: &str = "READERS";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct FileId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FileKind {
    Segment,
    Dead,
    Deaths,
    Index,
    Vectors,
}

impl FileKind {
    fn extension(self) -> &'static str {
        match self {
            Self::Segment => "parquet",
            Self::Dead => "dead",
            Self::Deaths => "deaths",
            Self::Index => "index",
            Self::Vectors => "bin",
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Stage {
    /// No manifest has named it.
    Staged,
    Published,
    ObsoleteSince(Timestamp),
}

/// A claim on a file. Once the last is dropped, a file that the manifest does not name is deleted.
pub(crate) struct StoredFile {
    pub id: FileId,
    pub path: String,
    pub context: Arc<Context>,
    pub kind: FileKind,
    /// The column group whose folder it is in.
    pub group: usize,
    stage: Mutex<Stage>,
}

pub(crate) struct Garbage {
    path: String,
    since: Timestamp,
}

/// How the manifest names a small file.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct FileRef {
    pub id: FileId,
    pub bytes: u64,
    pub checksum: u32,
}

/// A file that is always read whole.
pub(crate) struct SmallFile {
    pub file: StoredFile,
    pub reference: FileRef,
}

pub(crate) fn table_folder(table: TableId) -> String {
    format!("{TABLES}/{}", table.0)
}

/// A Delta table must have its files below its own folder, so each column group has one. The first has the table's.
pub(crate) fn group_folder(table: TableId, group: usize) -> String {
    if group == 0 { table_folder(table) } else { format!("{}/{GROUP}{}", table_folder(table), group + 1) }
}

/// The group whose folder has this name in its table's.
pub(crate) fn group_named(name: &str) -> Option<usize> {
    let number: usize = name.strip_prefix(GROUP)?.parse().ok()?;
    (number > 1 && format!("{GROUP}{number}") == name).then(|| number - 1)
}

pub(crate) fn store_is_gone(store: &dyn FileSystem) -> Error {
    err!(Unavailable, "{} lacks the manifest that was last written to it; is it still mounted?", store.locate(""))
}

impl StoredFile {
    /// Claims a new name in the folder of a table's column group.
    pub fn stage(context: &Arc<Context>, (table, group): (TableId, usize), kind: FileKind) -> Result<Self> {
        context.check_open()?;
        let (fs, folder) = (&*context.env.store, group_folder(table, group));
        // A file system that is not mounted leaves an empty folder, in which the file would be hidden later.
        if context.is_shared() && !fs.is_remote() && crate::manifest::latest_number(fs)?.is_none() {
            return Err(store_is_gone(fs));
        }
        fs.create_folder(&folder).attempt("create", fs, &folder)?;
        Ok(Self::new(context, (table, group), FileId(context.new_id()), kind, Stage::Staged))
    }

    pub fn new(
        context: &Arc<Context>,
        (table, group): (TableId, usize),
        id: FileId,
        kind: FileKind,
        stage: Stage,
    ) -> Self {
        let path = match (kind, group_folder(table, group)) {
            (FileKind::Vectors, folder) => format!("{folder}/{}", vectors_name(id)),
            (_, folder) => file_name(&folder, id.0, kind.extension()),
        };
        Self { id, path, context: context.clone(), kind, group, stage: stage.into() }
    }

    /// Starts to write it, into the disk cache too.
    pub fn create(&self) -> Result<Box<dyn NewFile>> {
        let env = &self.context.env;
        let sink = env.store.create(&self.path).attempt("create", &*env.store, &self.path)?;
        Ok(env.cache.iter().fold(sink, |sink, cache| cache.file(self.id.0).beside(sink)))
    }

    /// The share of it that the disk cache has.
    pub fn share_on_disk(&self, size_bytes: u64) -> f64 {
        let cached_bytes = self.context.env.cache.as_ref().map_or(0, |cache| cache.used_bytes(self.id.0));
        (cached_bytes as f64 / size_bytes.max(1) as f64).min(1.0)
    }

    pub fn set_stage(&self, stage: Stage) {
        *self.stage.lock() = stage;
    }

    pub fn is_staged(&self) -> bool {
        matches!(*self.stage.lock(), Stage::Staged)
    }

    pub fn locate(&self) -> String {
        self.context.env.store.locate(&self.path)
    }

    /// A file that is missing is damage, unless another process has had the right to remove it.
    pub fn read_failure(&self, error: &std::io::Error) -> Error {
        let context = &self.context;
        if error.kind() == std::io::ErrorKind::NotFound
            && (context.read_only || context.is_shared())
            && let Ok(Some((_, latest))) = crate::manifest::read_latest(&*context.env.store)
        {
            if (context.read_only || context.is_node()) && !latest.files().contains_key(&self.id) {
                return err!(
                    Unavailable,
                    "{} was removed by the writer while this read was open; read again",
                    self.locate()
                );
            }
            if !context.read_only
                && !context.is_node()
                && latest.lineage.role == Role::Database
                && latest.lineage.writer != Some(context.env.identity)
            {
                return crate::fence::replaced(context);
            }
        }
        io_failure("read", &self.locate(), error)
    }
}

impl Drop for StoredFile {
    fn drop(&mut self) {
        let since = match *self.stage.get_mut() {
            Stage::Published => return,
            Stage::Staged if self.context.check_open().is_err() => return,
            Stage::Staged => None,
            Stage::ObsoleteSince(since) => Some(since),
        };
        // An open descriptor would keep the space in use.
        let (env, id) = (&self.context.env, self.id);
        self.context.caches.close(id);
        env.cache.iter().for_each(|cache| cache.remove(id.0));
        match since {
            None if !env.store.is_remote() => drop(env.store.remove(&self.path)),
            // Whoever drops it should not wait for a store that may be down.
            _ => {
                let garbage = Garbage { path: std::mem::take(&mut self.path), since: since.unwrap_or_default() };
                self.context.garbage.lock().push(garbage);
            }
        }
    }
}

impl SmallFile {
    pub fn write(context: &Arc<Context>, table: TableId, kind: FileKind, body: &[u8]) -> Result<Arc<Self>> {
        let (file, bytes) = (StoredFile::stage(context, (table, 0), kind)?, seal(kind.extension(), body));
        write_all(&*context.env.store, &file.path, &bytes).attempt("write", &*context.env.store, &file.path)?;
        let reference = FileRef { id: file.id, bytes: bytes.len() as u64, checksum: crc32fast::hash(body) };
        Ok(Arc::new(Self { file, reference }))
    }

    pub fn published(context: &Arc<Context>, table: TableId, kind: FileKind, reference: FileRef) -> Arc<Self> {
        Arc::new(Self { file: StoredFile::new(context, (table, 0), reference.id, kind, Stage::Published), reference })
    }

    /// The whole file, verified, and where its body begins.
    pub fn read_whole(&self) -> Result<(Vec<u8>, usize)> {
        let (file, name) = (&self.file, self.file.locate());
        let bytes = read_all(&*file.context.env.store, &file.path).map_err(|error| file.read_failure(&error))?;
        let body = unseal(file.kind.extension(), &bytes, &name)?;
        if crc32fast::hash(body) != self.reference.checksum {
            return Err(damaged(&name, "it is not the file that the manifest names"));
        }
        let start = bytes.len() - body.len();
        Ok((bytes, start))
    }

    /// Verifies the file and gives its body to `decode`.
    pub fn read<T>(&self, decode: impl FnOnce(&[u8]) -> Result<T>) -> Result<T> {
        let (bytes, start) = self.read_whole()?;
        decode(&bytes[start..]).map_err(|error| damaged(&self.file.locate(), error))
    }
}

/// The folders of a store's tables, each with the files in it that es2 has named, drafts too.
pub(crate) fn list(fs: &dyn FileSystem) -> Result<BTreeMap<TableId, Vec<(FileId, String)>>> {
    let is_ours = |found: &str| {
        [FileKind::Segment, FileKind::Dead, FileKind::Deaths, FileKind::Index]
            .iter()
            .any(|it| is_kind(found, it.extension()))
    };
    let table = |table: TableId| {
        let (mut groups, mut files) = (vec![0], Vec::new());
        while let Some(group) = groups.pop() {
            let folder = group_folder(table, group);
            for name in fs.list(&folder).attempt("list", fs, &folder)? {
                groups.extend(group_named(&name).filter(|_| group == 0));
                let numbered = split_name(&name).filter(|it| is_ours(it.1)).map(|it| FileId(it.0));
                files.extend(numbered.or_else(|| split_vectors_name(&name)).map(|id| (id, format!("{folder}/{name}"))));
            }
        }
        Ok((table, files))
    };
    fs.list(TABLES)
        .attempt("list", fs, TABLES)?
        .iter()
        .filter_map(|name| name.parse().ok())
        .map(TableId)
        .map(table)
        .collect()
}

/// Queues what earlier writers left behind, and makes sure that its numbers are not used again.
pub(crate) fn find_orphans(context: &Context, state: &State) -> Result<()> {
    let named: HashSet<_> = state.files().map(|file| file.path.as_str()).collect();
    let obsolete: HashMap<_, _> = state.obsolete.iter().copied().collect();
    // In a shared store, higher numbers are those of a writer that has already replaced this one.
    let end = if context.is_shared() { context.next_id.load(Ordering::Relaxed) } else { u64::MAX };
    for (table, files) in list(&*context.env.store)?.into_iter().filter(|(table, _)| table.0 < end) {
        context.next_id.fetch_max(table.0 + 1, Ordering::Relaxed);
        if files.is_empty() && !state.tables.contains_key(&table) {
            let names = context.env.store.list(&table_folder(table)).unwrap_or_default();
            for group in names.iter().filter_map(|name| group_named(name)).chain([0]) {
                let _ = context.env.store.remove(&group_folder(table, group));
            }
        }
        for (id, path) in files.into_iter().filter(|(id, _)| id.0 < end) {
            context.next_id.fetch_max(id.0 + 1, Ordering::Relaxed);
            if !named.contains(path.as_str()) {
                context.env.cache.iter().for_each(|cache| cache.remove(id.0));
                context.garbage.lock().push(Garbage { path, since: obsolete.get(&id).copied().unwrap_or_default() });
            }
        }
    }
    Ok(())
}

/// Deletes obsolete files: at once if no other process can be reading, and otherwise after the grace period. It stops
/// after about a second's worth, so that opening and closing are prompt, and then returns true.
pub(crate) fn collect(context: &Context) -> bool {
    let (queued, env) = (std::mem::take(&mut *context.garbage.lock()), &context.env);
    if queued.is_empty() {
        return false;
    }
    // A reader that comes after this look starts from a manifest that names none of these files.
    let is_alone = |local: &Arc<dyn crate::fs::LocalDisk>| matches!(local.try_lock(READERS, ""), Ok(Some(_)));
    let has_readers = context.is_shared() || !env.local.as_ref().is_some_and(is_alone);
    let (cutoff, outages) = (env.clock.now().minus(context.config.grace), env.store.outages());
    let mut allowed = if env.store.is_remote() { 256_isize } else { 4096 };
    let stays = |garbage: &Garbage| {
        if has_readers && garbage.since > cutoff {
            return true;
        }
        allowed -= 1;
        allowed < 0
            || env.store.outages() > outages
            || context.check_open().is_err()
            || env.store.remove(&garbage.path).is_err_and(|error| error.kind() != std::io::ErrorKind::NotFound)
    };
    let (count, kept): (_, Vec<_>) = (queued.len(), queued.into_iter().filter(stays).collect());
    let goes_on = allowed < 0 && kept.len() < count;
    context.garbage.lock().extend(kept);
    context.caches.finish_closing();
    goes_on
}
