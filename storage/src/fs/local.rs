use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{FileSystem, LocalDisk, Lock, LogFile, NewFile, ReadFile, Unpublished, publish_by_rename};

/// A folder on this machine.
pub struct LocalFolder {
    root: PathBuf,
}

impl LocalFolder {
    /// The folder at `root`, which is absolute and need not exist yet.
    pub fn new(root: PathBuf) -> Self {
        Self { root }
    }

    fn path(&self, path: &str) -> PathBuf {
        if path.is_empty() { self.root.clone() } else { self.root.join(path) }
    }

    fn rename_if_absent(&self, from: &str, to: &str) -> io::Result<()> {
        let (from, to) = (self.path(from), self.path(to));
        match fs::hard_link(&from, &to) {
            Ok(()) => fs::remove_file(from).or(Ok(())),
            // Some file systems have no links. There the writer's lock keeps anyone from coming between the two steps.
            Err(error) if matches!(error.kind(), ErrorKind::Unsupported | ErrorKind::PermissionDenied) => {
                if to.try_exists()? { Err(ErrorKind::AlreadyExists.into()) } else { fs::rename(from, to) }
            }
            Err(error) => Err(error),
        }
    }
}

fn create_durably(folder: &Path) -> io::Result<()> {
    let Some(parent) = folder.parent().filter(|_| !folder.is_dir()) else { return Ok(()) };
    create_durably(parent)?;
    match fs::create_dir(folder) {
        Err(error) if !folder.is_dir() => Err(error),
        _ => File::open(parent)?.sync_all(),
    }
}

impl FileSystem for LocalFolder {
    fn locate(&self, path: &str) -> String {
        self.path(path).display().to_string()
    }

    fn open(&self, path: &str) -> io::Result<Arc<dyn ReadFile>> {
        Ok(Arc::new(File::open(self.path(path))?))
    }

    fn create(&self, path: &str) -> io::Result<Box<dyn NewFile>> {
        // A crash inside `rename_if_absent` leaves two names for one file, and truncating would empty both.
        match fs::remove_file(self.path(path)) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
            _ => Ok(Box::new(File::create_new(self.path(path))?)),
        }
    }

    fn publish(&self, path: &str, bytes: &[u8]) -> Result<(), Unpublished> {
        // Two nodes of a cluster may be publishing the same bytes.
        publish_by_rename(self, path, (bytes, fastrand::u32(..)), |from, to| self.rename_if_absent(from, to))
    }

    fn remove(&self, path: &str) -> io::Result<()> {
        let path = self.path(path);
        if path.is_dir() { fs::remove_dir(path) } else { fs::remove_file(path) }
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        match fs::read_dir(self.path(folder)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
            entries => entries?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect(),
        }
    }

    fn create_folder(&self, folder: &str) -> io::Result<()> {
        create_durably(&self.path(folder))
    }

    fn sync_folder(&self, folder: &str) -> io::Result<()> {
        File::open(self.path(folder))?.sync_all()
    }

    fn lock_shared(&self, path: &str) -> io::Result<Lock> {
        let file = File::open(self.path(path))?;
        file.lock_shared()?;
        Ok(Box::new(Held(file)))
    }
}

impl LocalDisk for LocalFolder {
    fn open_log(&self, path: &str) -> io::Result<Box<dyn LogFile>> {
        Ok(Box::new(OpenOptions::new().write(true).open(self.path(path))?))
    }

    fn try_lock(&self, path: &str, holder: &str) -> io::Result<Option<Lock>> {
        let mut file = OpenOptions::new().write(true).create(true).truncate(false).open(self.path(path))?;
        match file.try_lock() {
            Ok(()) => {
                // The name only improves a message, and a full disk must not keep the owner from making room.
                let _ = file.write_all(holder.as_bytes()).and_then(|()| file.set_len(holder.len() as u64));
                Ok(Some(Box::new(Held(file))))
            }
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }
}

struct Held(File);

impl Drop for Held {
    /// Closing is not enough: a child process that is just being started shares the open file, and so its lock.
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}

impl ReadFile for File {
    fn size_bytes(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn read_at(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let (mut bytes, mut filled) = (vec![0; length], 0);
        while filled < length {
            match FileExt::read_at(self, &mut bytes[filled..], offset + filled as u64) {
                Ok(0) => break,
                Ok(count) => filled += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        bytes.truncate(filled);
        Ok(bytes)
    }
}

impl NewFile for File {
    fn sync(&mut self) -> io::Result<()> {
        self.sync_all()
    }
}

impl LogFile for File {
    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn sync(&mut self) -> io::Result<()> {
        self.sync_data()
    }
}
