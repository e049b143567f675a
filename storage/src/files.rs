//! The life of a table's files: staged, then named by the manifest, then obsolete, then deleted.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use es2_catalog::TableId;
use es2_types::{Error, Result, err};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::Timestamp;
use crate::context::Context;
use crate::envelope::{Attempt, damaged, io_failure, seal, unseal};
use crate::fs::{file_name, read_all, split_name, write_all};
use crate::state::State;

pub(crate) const TABLES: &str = "tables";
/// Other processes hold a shared lock on this file while they read.
pub(crate) const READERS: &str = "READERS";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct FileId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FileKind {
    Segment,
    Dead,
    Deaths,
}

impl FileKind {
    fn extension(self) -> &'static str {
        match self {
            Self::Segment => "parquet",
            Self::Dead => "dead",
            Self::Deaths => "deaths",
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
    kind: FileKind,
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

impl StoredFile {
    /// Claims a new name in the table's folder.
    pub fn stage(context: &Arc<Context>, table: TableId, kind: FileKind) -> Result<Self> {
        context.check_open()?;
        let (fs, folder) = (&*context.env.store, table_folder(table));
        fs.create_folder(&folder).attempt("create", fs, &folder)?;
        Ok(Self::new(context, table, FileId(context.new_id()), kind, Stage::Staged))
    }

    pub fn new(context: &Arc<Context>, table: TableId, id: FileId, kind: FileKind, stage: Stage) -> Self {
        let path = file_name(&table_folder(table), id.0, kind.extension());
        Self { id, path, context: context.clone(), kind, stage: stage.into() }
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

    pub fn read_failure(&self, error: &std::io::Error) -> Error {
        if self.context.read_only && error.kind() == std::io::ErrorKind::NotFound && self.was_collected() {
            return err!(
                Unavailable,
                "{} was removed by the writer while this read was open; read again",
                self.locate()
            );
        }
        io_failure("read", &self.locate(), error)
    }

    fn was_collected(&self) -> bool {
        let latest = crate::manifest::read_latest(&*self.context.env.store);
        latest.is_ok_and(|latest| latest.is_some_and(|(_, manifest)| !manifest.names(self.id)))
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
        self.context.caches.segments.invalidate(&self.id);
        match since {
            None => drop(self.context.env.store.remove(&self.path)),
            Some(since) => self.context.garbage.lock().push(Garbage { path: std::mem::take(&mut self.path), since }),
        }
    }
}

impl SmallFile {
    pub fn write(context: &Arc<Context>, table: TableId, kind: FileKind, body: &[u8]) -> Result<Arc<Self>> {
        let (file, bytes) = (StoredFile::stage(context, table, kind)?, seal(kind.extension(), body));
        write_all(&*context.env.store, &file.path, &bytes).attempt("write", &*context.env.store, &file.path)?;
        let reference = FileRef { id: file.id, bytes: bytes.len() as u64, checksum: crc32fast::hash(body) };
        Ok(Arc::new(Self { file, reference }))
    }

    pub fn published(context: &Arc<Context>, table: TableId, kind: FileKind, reference: FileRef) -> Arc<Self> {
        Arc::new(Self { file: StoredFile::new(context, table, reference.id, kind, Stage::Published), reference })
    }

    /// Verifies the file and gives its body to `decode`.
    pub fn read<T>(&self, decode: impl FnOnce(&[u8]) -> Result<T>) -> Result<T> {
        let (file, name) = (&self.file, self.file.locate());
        let bytes = read_all(&*file.context.env.store, &file.path).map_err(|error| file.read_failure(&error))?;
        let body = unseal(file.kind.extension(), &bytes, &name)?;
        if crc32fast::hash(body) != self.reference.checksum {
            return Err(damaged(&name, "it is not the file that the manifest names"));
        }
        decode(body).map_err(|error| damaged(&name, error))
    }
}

/// Queues what earlier writers left behind, and makes sure that its numbers are not used again.
pub(crate) fn find_orphans(context: &Context, state: &State) -> Result<()> {
    let named: HashSet<_> = state.files().map(|file| file.path.as_str()).collect();
    let obsolete: HashMap<_, _> = state.obsolete.iter().copied().collect();
    let fs = &*context.env.store;
    let is_ours = |extension: &str| {
        [FileKind::Segment, FileKind::Dead, FileKind::Deaths].map(FileKind::extension).contains(&extension)
    };
    for table in fs.list(TABLES).attempt("list", fs, TABLES)?.iter().filter_map(|name| name.parse::<u64>().ok()) {
        let folder = table_folder(TableId(table));
        context.next_id.fetch_max(table.saturating_add(1), Ordering::Relaxed);
        let names = fs.list(&folder).attempt("list", fs, &folder)?;
        if names.is_empty() {
            let _ = fs.remove(&folder);
        }
        for name in names {
            let Some((id, _)) = split_name(&name).filter(|(_, extension)| is_ours(extension)) else { continue };
            context.next_id.fetch_max(id.saturating_add(1), Ordering::Relaxed);
            let path = format!("{folder}/{name}");
            if !named.contains(path.as_str()) {
                context
                    .garbage
                    .lock()
                    .push(Garbage { path, since: obsolete.get(&FileId(id)).copied().unwrap_or_default() });
            }
        }
    }
    Ok(())
}

/// Deletes obsolete files: at once if no other process is reading, and otherwise after the grace period.
pub(crate) fn collect(context: &Context) {
    let queued = std::mem::take(&mut *context.garbage.lock());
    if queued.is_empty() {
        return;
    }
    // A reader that comes after this look starts from a manifest that names none of these files.
    let has_readers = !matches!(context.env.local.try_lock(READERS, ""), Ok(Some(_)));
    let cutoff = context.env.clock.now().minus(context.config.grace);
    let stays = |garbage: &Garbage| {
        has_readers && garbage.since > cutoff
            || context.env.store.remove(&garbage.path).is_err_and(|error| error.kind() != std::io::ErrorKind::NotFound)
    };
    let kept: Vec<_> = queued.into_iter().filter(stays).collect();
    context.garbage.lock().extend(kept);
    context.caches.segments.run_pending_tasks();
}
