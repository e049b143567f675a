//! All I/O passes through these traits. Paths are relative to the database's root and use `/`.

mod disk_cache;
mod local;
pub(crate) mod remote;
mod simulated;

use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
pub(crate) use disk_cache::CachedFile;
pub use disk_cache::DiskCache;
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
    /// Makes a file appear whole and durably, or fails with `AlreadyExists`.
    fn publish(&self, path: &str, bytes: &[u8]) -> Result<(), Unpublished>;
    /// Removes a file, or a folder that is empty.
    fn remove(&self, path: &str) -> io::Result<()>;
    /// The names in a folder; none if it does not exist.
    fn list(&self, folder: &str) -> io::Result<Vec<String>>;
    /// Makes a folder and its parents, durably.
    fn create_folder(&self, folder: &str) -> io::Result<()>;
    /// Makes the folder's entries durable.
    fn sync_folder(&self, folder: &str) -> io::Result<()>;
    /// Waits for a shared lock of `path`, which must exist.
    fn lock_shared(&self, _path: &str) -> io::Result<Lock> {
        Err(io::ErrorKind::Unsupported.into())
    }
    /// Whether a call waits for a network, and is worth making ahead of time or putting off.
    fn is_remote(&self) -> bool {
        false
    }
    /// How many calls have failed because the store was down, which may pass.
    fn outages(&self) -> u64 {
        0
    }
    /// From now on, a call gives up soon while the store is down.
    fn hurry(&self) {}
}

/// Why [`FileSystem::publish`] failed.
pub struct Unpublished {
    /// The cause.
    pub error: io::Error,
    /// The file may have appeared all the same.
    pub may_exist: bool,
}

/// What a node needs of its own disk besides: files that it overwrites in place, and locks.
pub trait LocalDisk: FileSystem {
    /// Opens an existing file for writing in place.
    fn open_log(&self, path: &str) -> io::Result<Box<dyn LogFile>>;
    /// Takes the exclusive lock of `path` if it is free, and writes `holder` into the file.
    fn try_lock(&self, path: &str, holder: &str) -> io::Result<Option<Lock>>;
}

/// Held until it is dropped or its process dies.
pub type Lock = Box<dyn Send + Sync>;

/// A file open for reading.
pub trait ReadFile: Send + Sync {
    /// Its length.
    fn size_bytes(&self) -> io::Result<u64>;
    /// Reads up to `length` bytes at `offset`; fewer only at the end of the file.
    fn read_at(&self, offset: u64, length: usize) -> io::Result<Vec<u8>>;
    /// The same for several ranges, which ascend.
    fn read_ranges(&self, ranges: &[Range<u64>]) -> io::Result<Vec<Bytes>> {
        ranges
            .iter()
            .map(|range| self.read_at(range.start, (range.end - range.start) as usize).map(Bytes::from))
            .collect()
    }
}

/// A file that is written once, from start to end.
pub trait NewFile: io::Write + Send {
    /// Ends it, and makes the contents durable. The folder's entry needs [`FileSystem::sync_folder`].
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
    written.inspect_err(|_| drop((!fs.is_remote()).then(|| fs.remove(path))))
}

/// The name under which a numbered file is written before it gets its own. Writers differ in their tags.
pub(crate) fn draft_name(path: &str, tag: u32) -> String {
    format!("{path}.{tag:08x}.tmp")
}

/// Whether `found` is `extension`, or that of a draft of such a file.
pub(crate) fn is_kind(found: &str, extension: &str) -> bool {
    let is_tag =
        |rest: &str| rest.len() == 9 && rest.strip_prefix('.').is_some_and(|it| u32::from_str_radix(it, 16).is_ok());
    found.strip_prefix(extension).is_some_and(|rest| rest.is_empty() || rest.strip_suffix(".tmp").is_some_and(is_tag))
}

/// [`FileSystem::publish`] on a disk. `rename` is atomic, and fails with `AlreadyExists` if the new name is taken.
fn publish_by_rename(
    disk: &dyn FileSystem,
    path: &str,
    (bytes, tag): (&[u8], u32),
    rename: impl FnOnce(&str, &str) -> io::Result<()>,
) -> Result<(), Unpublished> {
    let (draft, folder) = (draft_name(path, tag), path.rsplit_once('/').map_or("", |it| it.0));
    write_all(disk, &draft, bytes).map_err(|error| Unpublished { error, may_exist: false })?;
    let named = rename(&draft, path).inspect_err(|_| drop(disk.remove(&draft)));
    named.and_then(|()| disk.sync_folder(folder)).map_err(|error| Unpublished { error, may_exist: true })
}

/// Deletes the files of one kind before `number`, with their drafts. What cannot be removed now is tried next time.
pub(crate) fn remove_before(fs: &dyn FileSystem, folder: &str, extension: &str, number: u64) {
    let outages = fs.outages();
    for name in fs.list(folder).unwrap_or_default() {
        if split_name(&name).is_some_and(|(own, kind)| own < number && is_kind(kind, extension))
            && fs.outages() == outages
        {
            let _ = fs.remove(&format!("{folder}/{name}"));
        }
    }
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
