//! What a server shows of a database's storage: its files to a client that backs it up, and its work to a monitor.

use std::io;
use std::sync::atomic::Ordering;

use serde::{Deserialize, Serialize};

use crate::fs::{FileSystem, Lock};
use crate::{Environment, Sharing, Store, files, link, log, manifest};

/// The most that one read gives.
pub const READ_BYTES: usize = 4 << 20;

/// Which of a database's two places a file is in. They are the same unless it has a store.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[allow(missing_docs)]
pub enum Place {
    Folder,
    Store,
}

/// A database's own files, for reading, and no others. While it lives, obsolete ones stay for the grace period.
pub struct OwnFiles {
    env: Environment,
    _reader: Option<Lock>,
}

impl OwnFiles {
    /// Where its store is, if it has one.
    pub fn sharing(&self) -> Option<Sharing> {
        self.env.sharing.clone()
    }

    fn disk(&self, place: Place, path: &str) -> io::Result<&dyn FileSystem> {
        let is_plain = |part: &str| {
            !part.is_empty()
                && !part.starts_with('.')
                && part.bytes().all(|it| it.is_ascii_alphanumeric() || it == b'.')
        };
        let folder = path.split('/').next().unwrap_or_default();
        let is_own = [files::TABLES, manifest::FOLDER, log::FOLDER, link::FOLDER].contains(&folder);
        match (place, &self.env.local) {
            _ if !is_own || !path.split('/').all(is_plain) => Err(io::ErrorKind::PermissionDenied.into()),
            (Place::Folder, Some(local)) => Ok(&**local),
            _ => Ok(&*self.env.store),
        }
    }

    /// See [`FileSystem::list`].
    pub fn list(&self, place: Place, folder: &str) -> io::Result<Vec<String>> {
        self.disk(place, folder)?.list(folder)
    }

    /// A file's length.
    pub fn size_bytes(&self, place: Place, path: &str) -> io::Result<u64> {
        self.disk(place, path)?.open(path)?.size_bytes()
    }

    /// Up to [`READ_BYTES`] of a file.
    pub fn read(&self, place: Place, path: &str, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        self.disk(place, path)?.open(path)?.read_at(offset, length.min(READ_BYTES))
    }
}

/// What a database has done since it was opened.
#[derive(Clone, Copy, Debug)]
pub struct Activity {
    /// Commits that went to the log.
    pub commits: u64,
    /// Times that the write caches were written out.
    pub checkpoints: u64,
    /// Merges and rewrites of segments.
    pub compactions: u64,
    /// Whether one is under way.
    pub is_compacting: bool,
}

impl Store {
    /// Its files.
    pub fn own_files(&self) -> OwnFiles {
        let env = self.inner.context.env.clone();
        OwnFiles { _reader: env.store.lock_shared(files::READERS).ok(), env }
    }

    /// What it has done.
    pub fn activity(&self) -> Activity {
        let inner = &self.inner;
        let [commits, checkpoints, compactions] =
            [&inner.commits, &inner.checkpoints, &inner.compactions].map(|count| count.load(Ordering::Relaxed));
        Activity { commits, checkpoints, compactions, is_compacting: !inner.busy_runs.lock().is_empty() }
    }
}
