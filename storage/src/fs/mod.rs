//! All I/O passes through these traits. Paths are relative to the database's root and use `/`.

mod local;
mod simulated;

use std::io;
use std::sync::Arc;

pub use local::LocalFolder;
pub use simulated::{Fault, SimulatedDisk};

/// Holds immutable files. It asks no more than HDFS or S3 can give.
pub trait FileSystem: Send + Sync {
    /// The full name of `path`, for messages.
    fn locate(&self, path: &str) -> String;
    /// Opens a file for reading.
    fn open(&self, path: &str) -> io::Result<Arc<dyn ReadFile>>;
    /// Starts a file, in place of any of that name.
    fn create(&self, path: &str) -> io::Result<Box<dyn NewFile>>;
    /// Renames atomically, and fails with `AlreadyExists` if `to` exists.
    fn rename_if_absent(&self, from: &str, to: &str) -> io::Result<()>;
    /// Removes a file, or a folder that is empty.
    fn remove(&self, path: &str) -> io::Result<()>;
    /// The names in a folder; none if it does not exist.
    fn list(&self, folder: &str) -> io::Result<Vec<String>>;
    /// Makes a folder and its parents, durably.
    fn create_folder(&self, folder: &str) -> io::Result<()>;
    /// Makes the folder's entries durable.
    fn sync_folder(&self, folder: &str) -> io::Result<()>;
}

/// What a node needs of its own disk besides: files that it overwrites in place, and locks.
pub trait LocalDisk: FileSystem {
    /// Opens an existing file for writing in place.
    fn open_log(&self, path: &str) -> io::Result<Box<dyn LogFile>>;
    /// Takes the exclusive lock of `path` if it is free, and writes `holder` into the file.
    fn try_lock(&self, path: &str, holder: &str) -> io::Result<Option<Lock>>;
    /// Waits for a shared lock of `path`, which must exist.
    fn lock_shared(&self, path: &str) -> io::Result<Lock>;
}

/// Held until it is dropped or its process dies.
pub type Lock = Box<dyn Send + Sync>;

/// A file open for reading.
pub trait ReadFile: Send + Sync {
    /// Its length.
    fn size_bytes(&self) -> io::Result<u64>;
    /// Reads up to `length` bytes at `offset`; fewer only at the end of the file.
    fn read_at(&self, offset: u64, length: usize) -> io::Result<Vec<u8>>;
}

/// A file that is written once, from start to end.
pub trait NewFile: io::Write + Send {
    /// Makes the contents durable. The folder's entry needs [`FileSystem::sync_folder`].
    fn sync(&mut self) -> io::Result<()>;
}

/// A file that is written in place.
pub trait LogFile: Send {
    /// Writes all of `bytes` at `offset`.
    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    /// Makes what was written durable.
    fn sync(&mut self) -> io::Result<()>;
}

/// Reads a whole file.
pub(crate) fn read_all(fs: &dyn FileSystem, path: &str) -> io::Result<Vec<u8>> {
    let file = fs.open(path)?;
    file.read_at(0, file.size_bytes()? as usize)
}

/// Writes a whole file and syncs its contents. On failure it leaves none, if it can.
pub(crate) fn write_all(fs: &dyn FileSystem, path: &str, bytes: &[u8]) -> io::Result<()> {
    let written = fs.create(path).and_then(|mut file| file.write_all(bytes).and_then(|()| file.sync()));
    written.inspect_err(|_| drop(fs.remove(path)))
}

/// The numbers of the files in `folder` that are named `<number>.<extension>`, ascending.
pub(crate) fn numbered(fs: &dyn FileSystem, folder: &str, extension: &str) -> io::Result<Vec<u64>> {
    let names = fs.list(folder)?;
    let mut numbers: Vec<u64> = names
        .iter()
        .filter_map(|name| split_name(name))
        .filter(|name| name.1 == extension)
        .map(|name| name.0)
        .collect();
    numbers.sort_unstable();
    Ok(numbers)
}

/// The name of a numbered file.
pub(crate) fn file_name(folder: &str, number: u64, extension: &str) -> String {
    format!("{folder}/{number:010}.{extension}")
}

/// The number and extension of a name that [`file_name`] made. Other files are not ours to read or delete.
pub(crate) fn split_name(name: &str) -> Option<(u64, &str)> {
    let (digits, extension) = name.split_once('.')?;
    let number: u64 = digits.parse().ok()?;
    (format!("{number:010}") == digits).then_some((number, extension))
}
