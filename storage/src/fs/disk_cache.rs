//! A bounded cache of a remote store's segments, in a local folder that any number of processes share.
//!
//! Each file has a sparse copy, with the ranges that were read or written so far. Nothing records which those are:
//! every read is verified anyway, and a hole fails its checksum as damage does. So the cache needs no index and no
//! sync, and no failure of it is ever more than a miss.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;

use super::{NewFile, ReadFile, file_name, split_name};

const EXTENSION: &str = "cached";
/// A write may touch a disk block more at each end.
const ROUNDING_BYTES: u64 = 8 << 10;
/// A file's time of change stands for its last use, and is renewed no more often than this.
const TOUCH_INTERVAL: Duration = Duration::from_secs(10);

/// The cache of one database.
pub struct DiskCache {
    folder: PathBuf,
    capacity_bytes: u64,
    /// How much this process may write before it measures the folder again.
    room_bytes: Mutex<u64>,
}

impl DiskCache {
    /// The cache in `folder`, which is made when it is first needed.
    pub fn new(folder: PathBuf, capacity_bytes: u64) -> Self {
        Self { folder, capacity_bytes, room_bytes: Mutex::default() }
    }

    fn path(&self, file: u64) -> PathBuf {
        self.folder.join(file_name(".", file, EXTENSION))
    }

    pub(crate) fn file(self: &Arc<Self>, file: u64) -> CachedFile {
        CachedFile { cache: self.clone(), path: self.path(file), open: Mutex::default() }
    }

    pub(crate) fn used_bytes(&self, file: u64) -> u64 {
        self.path(file).metadata().map_or(0, |metadata| metadata.blocks() * 512)
    }

    pub(crate) fn remove(&self, file: u64) {
        evict(&self.path(file));
    }

    /// Evicts the files that were used longest ago, until `wanted_bytes` more fit.
    pub(crate) fn make_room(&self, wanted_bytes: u64) -> io::Result<()> {
        let mut files = Vec::new();
        for entry in fs::read_dir(&self.folder)?.flatten() {
            let is_ours = entry.file_name().to_str().and_then(split_name).is_some_and(|name| name.1 == EXTENSION);
            let metadata = entry.metadata().ok().filter(|_| is_ours);
            files.extend(metadata.map(|metadata| (metadata.modified().ok(), metadata.blocks() * 512, entry.path())));
        }
        files.sort_unstable();
        let mut used_bytes = wanted_bytes;
        for (_, size_bytes, path) in files.into_iter().rev() {
            used_bytes += size_bytes;
            if used_bytes > self.capacity_bytes {
                evict(&path);
            }
        }
        Ok(())
    }
}

/// It is emptied too, because someone may have it open, which would keep its space in use.
fn evict(path: &Path) {
    let file = OpenOptions::new().write(true).open(path);
    let _ = fs::remove_file(path).and(file).and_then(|file| file.set_len(0));
}

/// The copy of one file.
pub(crate) struct CachedFile {
    cache: Arc<DiskCache>,
    path: PathBuf,
    /// With the time at which it was last marked as used.
    open: Mutex<Option<(Arc<File>, Instant)>>,
}

impl CachedFile {
    fn handle(&self, creates: bool) -> io::Result<Arc<File>> {
        let mut open = self.open.lock();
        if creates {
            open.take_if(|(file, _)| !file.metadata().is_ok_and(|metadata| metadata.nlink() > 0));
        }
        let file = match &*open {
            Some((file, touched)) if touched.elapsed() < TOUCH_INTERVAL => return Ok(file.clone()),
            Some((file, _)) => file.clone(),
            None => {
                let file = OpenOptions::new().read(true).write(true).create(creates).truncate(false).open(&self.path);
                Arc::new(file.or_else(|_| File::open(&self.path))?)
            }
        };
        let _ = file.set_modified(SystemTime::now());
        Ok(open.insert((file, Instant::now())).0.clone())
    }

    /// What the copy has there, which the caller must verify.
    pub fn read(&self, offset: u64, length: usize) -> Option<Vec<u8>> {
        ReadFile::read_at(&*self.handle(false).ok()?, offset, length).ok()
    }

    pub fn write(&self, offset: u64, bytes: &[u8]) {
        let (cache, size_bytes) = (&self.cache, bytes.len() as u64 + ROUNDING_BYTES);
        if size_bytes > cache.capacity_bytes / 2 {
            return;
        }
        let mut room_bytes = cache.room_bytes.lock();
        if *room_bytes < size_bytes {
            let (_, wanted_bytes) = (fs::create_dir(&cache.folder), size_bytes.max(cache.capacity_bytes / 16));
            let Ok(()) = cache.make_room(wanted_bytes) else { return };
            *room_bytes = wanted_bytes;
        }
        *room_bytes -= size_bytes;
        let written = self.handle(true).and_then(|file| file.write_all_at(bytes, offset));
        if written.is_err_and(|error| error.kind() == io::ErrorKind::StorageFull) {
            // The log is on this disk too, and needs the space more.
            let _ = cache.make_room(cache.capacity_bytes);
        }
    }

    /// `file`, with all that is written to it going into this copy too.
    pub fn beside(self, file: Box<dyn NewFile>) -> Box<dyn NewFile> {
        Box::new(WriteThrough { file, copy: self, offset: 0 })
    }
}

struct WriteThrough {
    file: Box<dyn NewFile>,
    copy: CachedFile,
    offset: u64,
}

impl Write for WriteThrough {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let count = self.file.write(bytes)?;
        self.copy.write(self.offset, &bytes[..count]);
        self.offset += count as u64;
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

impl NewFile for WriteThrough {
    fn sync(&mut self) -> io::Result<()> {
        self.file.sync()
    }
}
