//! A disk in memory for injecting faults. It keeps what was synced apart from what was only written.

use std::collections::{BTreeMap, HashMap};
use std::io::{self, ErrorKind};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::{FileSystem, LocalDisk, Lock, LogFile, NewFile, ReadFile, Unpublished, publish_by_rename};

/// Writes tear at these boundaries. Real sectors are larger, and so tear in fewer ways.
const SECTOR_BYTES: usize = 32;

/// What happens at the chosen call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// That call fails and has no effect. A sync that fails forgets what it had to write, as Linux does.
    FailOnce,
    /// That call takes effect and then reports failure.
    FailAfterEffect,
    /// That call and all later ones fail, as for a process that died.
    Crash,
    /// From that call on, no file can be made or grow.
    DiskFull,
    /// That call takes effect, but from it on none is answered, as by a store that is down.
    Outage,
}

type Hook = Box<dyn FnOnce() + Send>;

/// A simulated disk. Clones share it.
#[derive(Clone, Default)]
pub struct SimulatedDisk(Arc<Mutex<Disk>>);

#[derive(Default)]
struct Disk {
    /// Folders are entries without contents.
    entries: BTreeMap<String, Option<Inode>>,
    synced_entries: BTreeMap<String, Option<Inode>>,
    locks: BTreeMap<String, Vec<Weak<bool>>>,
    calls: u64,
    read_bytes: u64,
    is_remote: bool,
    outages: u64,
    fault: Option<(u64, Fault)>,
    hook: Option<(u64, Hook)>,
}

type Inode = Arc<Mutex<Contents>>;

#[derive(Clone, Default)]
struct Contents {
    written: Vec<u8>,
    synced: Vec<u8>,
    dirty: Vec<std::ops::Range<usize>>,
}

impl Contents {
    fn persist(&mut self, range: std::ops::Range<usize>) {
        self.synced.resize(self.synced.len().max(range.end), 0);
        self.synced[range.clone()].copy_from_slice(&self.written[range]);
    }
}

fn parent(path: &str) -> &str {
    path.rsplit_once('/').map_or("", |(parent, _)| parent)
}

impl SimulatedDisk {
    /// A disk that passes for a store across a network.
    pub fn remote() -> Self {
        Self(Arc::new(Mutex::new(Disk { is_remote: true, ..Disk::default() })))
    }

    /// How many calls the disk has had.
    pub fn calls(&self) -> u64 {
        self.0.lock().calls
    }

    /// Arranges `fault` for the `nth` call from now, counted from 0.
    pub fn inject(&self, nth: u64, fault: Fault) {
        let mut disk = self.0.lock();
        disk.fault = Some((disk.calls + nth, fault));
    }

    /// Runs `hook` just before the `nth` call from now, on the caller's thread.
    pub fn before_call(&self, nth: u64, hook: impl FnOnce() + Send + 'static) {
        let mut disk = self.0.lock();
        disk.hook = Some((disk.calls + nth, Box::new(hook)));
    }

    /// Ends any fault, and drops a hook that has not run.
    pub fn heal(&self) {
        let mut disk = self.0.lock();
        disk.fault = None;
        let hook = disk.hook.take();
        drop((disk, hook));
    }

    /// The disk as it may be found after a loss of power now. Each folder entry and each sector that was not synced
    /// is kept with the chance `survival`.
    pub fn after_power_loss(&self, seed: u64, survival: f64) -> Self {
        let (disk, mut random) = (self.0.lock(), fastrand::Rng::with_seed(seed));
        let mut entries = BTreeMap::new();
        let paths: std::collections::BTreeSet<_> = disk.entries.keys().chain(disk.synced_entries.keys()).collect();
        for path in paths {
            let source = if random.f64() < survival { &disk.entries } else { &disk.synced_entries };
            let has_parent = parent(path).is_empty() || entries.contains_key(parent(path));
            let Some(entry) = source.get(path).filter(|_| has_parent) else { continue };
            let survivor = entry.as_ref().map(|inode| {
                let mut contents = inode.lock().clone();
                for range in std::mem::take(&mut contents.dirty) {
                    for sector in range.start / SECTOR_BYTES..range.end.div_ceil(SECTOR_BYTES) {
                        if random.f64() < survival {
                            contents.persist(
                                sector * SECTOR_BYTES..contents.written.len().min((sector + 1) * SECTOR_BYTES),
                            );
                        }
                    }
                }
                contents.written = contents.synced.clone();
                Arc::new(Mutex::new(contents))
            });
            entries.insert(path.clone(), survivor);
        }
        Self(Arc::new(Mutex::new(Disk { synced_entries: entries.clone(), entries, ..Disk::default() })))
    }

    /// The disk as it is found after the process dies now: nothing is lost, and nothing more is synced.
    pub fn after_kill(&self) -> Self {
        let (disk, mut copies) = (self.0.lock(), HashMap::new());
        let mut copy = |entries: &BTreeMap<String, Option<Inode>>| {
            let mut copy = |inode: &Inode| -> Inode {
                Arc::clone(copies.entry(Arc::as_ptr(inode)).or_insert_with(|| Arc::new(inode.lock().clone().into())))
            };
            entries.iter().map(|(path, inode)| (path.clone(), inode.as_ref().map(&mut copy))).collect()
        };
        let (entries, synced_entries) = (copy(&disk.entries), copy(&disk.synced_entries));
        Self(Arc::new(Mutex::new(Disk { entries, synced_entries, ..Disk::default() })))
    }

    /// How many bytes were read from it.
    pub fn read_bytes(&self) -> u64 {
        self.0.lock().read_bytes
    }

    /// The paths of all files.
    pub fn files(&self) -> Vec<String> {
        self.0.lock().entries.iter().filter(|(_, inode)| inode.is_some()).map(|(path, _)| path.clone()).collect()
    }

    /// A file's bytes, without counting as a call.
    pub fn contents(&self, path: &str) -> io::Result<Vec<u8>> {
        Ok(self.0.lock().inode(path)?.lock().written.clone())
    }

    /// Replaces a file's bytes durably, without counting as a call.
    pub fn overwrite(&self, path: &str, bytes: &[u8]) -> io::Result<()> {
        *self.0.lock().inode(path)?.lock() =
            Contents { written: bytes.into(), synced: bytes.into(), dirty: Vec::new() };
        Ok(())
    }

    fn call<T>(&self, needs_space: bool, effect: impl FnOnce(&mut Disk) -> io::Result<T>) -> io::Result<T> {
        let hook = {
            let mut disk = self.0.lock();
            let calls = disk.calls;
            disk.hook.take_if(|(at, _)| *at <= calls)
        };
        if let Some((_, hook)) = hook {
            hook();
        }
        let mut disk = self.0.lock();
        let call = disk.calls;
        disk.calls += 1;
        let injected = || io::Error::other("injected fault");
        match disk.fault {
            Some((at, Fault::FailOnce)) if call == at => Err(injected()),
            Some((at, Fault::FailAfterEffect)) if call == at => effect(&mut disk).and(Err(injected())),
            Some((at, Fault::Crash)) if call >= at => Err(injected()),
            Some((at, Fault::DiskFull)) if call >= at && needs_space => Err(ErrorKind::StorageFull.into()),
            Some((at, Fault::Outage)) if call >= at => {
                disk.outages += 1;
                (call == at).then(|| effect(&mut disk));
                Err(injected())
            }
            _ => effect(&mut disk),
        }
    }

    fn rename_if_absent(&self, from: &str, to: &str) -> io::Result<()> {
        self.call(false, |disk| {
            if disk.entries.contains_key(to) {
                return Err(ErrorKind::AlreadyExists.into());
            }
            let inode = disk.entries.remove(from).ok_or(ErrorKind::NotFound)?;
            disk.entries.insert(to.into(), inode);
            Ok(())
        })
    }

    fn handle(&self, path: &str) -> io::Result<Handle> {
        Ok(Handle { disk: self.clone(), inode: self.call(false, |disk| disk.inode(path))? })
    }
}

impl Disk {
    fn inode(&self, path: &str) -> io::Result<Inode> {
        self.entries.get(path).cloned().flatten().ok_or_else(|| ErrorKind::NotFound.into())
    }

    fn children(&self, folder: &str) -> Vec<String> {
        self.entries.keys().filter(|path| parent(path) == folder).cloned().collect()
    }

    fn lock(&mut self, path: &str, exclusive: bool) -> Option<Lock> {
        let holders = self.locks.entry(path.into()).or_default();
        holders.retain(|holder| holder.strong_count() > 0);
        // A shared lock would wait for an exclusive one, which the engine holds only for a moment.
        if exclusive && !holders.is_empty() {
            return None;
        }
        let lock = Arc::new(exclusive);
        holders.push(Arc::downgrade(&lock));
        Some(Box::new(lock))
    }
}

impl FileSystem for SimulatedDisk {
    fn locate(&self, path: &str) -> String {
        format!("simulated/{path}")
    }

    fn open(&self, path: &str) -> io::Result<Arc<dyn ReadFile>> {
        Ok(Arc::new(self.handle(path)?))
    }

    fn create(&self, path: &str) -> io::Result<Box<dyn NewFile>> {
        self.call(true, |disk| {
            if !parent(path).is_empty() && !disk.entries.contains_key(parent(path)) {
                return Err(ErrorKind::NotFound.into());
            }
            let inode = Inode::default();
            disk.entries.insert(path.into(), Some(inode.clone()));
            Ok(Box::new(Handle { disk: self.clone(), inode }) as Box<dyn NewFile>)
        })
    }

    fn publish(&self, path: &str, bytes: &[u8]) -> Result<(), Unpublished> {
        publish_by_rename(self, path, (bytes, crc32fast::hash(bytes)), |from, to| self.rename_if_absent(from, to))
    }

    fn remove(&self, path: &str) -> io::Result<()> {
        self.call(false, |disk| {
            if !disk.children(path).is_empty() {
                return Err(ErrorKind::DirectoryNotEmpty.into());
            }
            disk.entries.remove(path).map(drop).ok_or_else(|| ErrorKind::NotFound.into())
        })
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        let name = |path: &String| path.rsplit('/').next().unwrap_or_default().to_owned();
        self.call(false, |disk| Ok(disk.children(folder).iter().map(name).collect()))
    }

    fn create_folder(&self, folder: &str) -> io::Result<()> {
        self.call(false, |disk| {
            for path in
                std::iter::successors(Some(folder), |path| Some(parent(path))).take_while(|path| !path.is_empty())
            {
                disk.entries.entry(path.into()).or_default();
                disk.synced_entries.entry(path.into()).or_default();
            }
            Ok(())
        })
    }

    fn sync_folder(&self, folder: &str) -> io::Result<()> {
        self.call(false, |disk| {
            disk.synced_entries.retain(|path, _| parent(path) != folder);
            let entries = disk.entries.iter().filter(|(path, _)| parent(path) == folder);
            disk.synced_entries.extend(entries.map(|(path, inode)| (path.clone(), inode.clone())));
            Ok(())
        })
    }

    fn lock_shared(&self, path: &str) -> io::Result<Lock> {
        self.call(false, |disk| {
            disk.inode(path).and_then(|_| disk.lock(path, false).ok_or(ErrorKind::WouldBlock.into()))
        })
    }

    fn is_remote(&self) -> bool {
        self.0.lock().is_remote
    }

    fn outages(&self) -> u64 {
        self.0.lock().outages
    }
}

impl LocalDisk for SimulatedDisk {
    fn open_log(&self, path: &str) -> io::Result<Box<dyn LogFile>> {
        Ok(Box::new(self.handle(path)?))
    }

    fn try_lock(&self, path: &str, holder: &str) -> io::Result<Option<Lock>> {
        self.call(false, |disk| {
            let contents = Contents { written: holder.into(), ..Contents::default() };
            Ok(disk
                .lock(path, true)
                .inspect(|_| drop(disk.entries.insert(path.into(), Some(Arc::new(contents.into()))))))
        })
    }
}

struct Handle {
    disk: SimulatedDisk,
    inode: Inode,
}

impl ReadFile for Handle {
    fn size_bytes(&self) -> io::Result<u64> {
        self.disk.call(false, |_| Ok(self.inode.lock().written.len() as u64))
    }

    fn read_at(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        self.disk.call(false, |disk| {
            let contents = self.inode.lock();
            let rest = contents.written.get(offset as usize..).unwrap_or_default();
            disk.read_bytes += length.min(rest.len()) as u64;
            Ok(rest[..length.min(rest.len())].to_vec())
        })
    }
}

impl LogFile for Handle {
    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let range = offset as usize..offset as usize + bytes.len();
        let size = self.inode.lock().written.len();
        self.disk.call(range.end > size, |_| {
            let mut contents = self.inode.lock();
            contents.written.resize(size.max(range.end), 0);
            contents.written[range.clone()].copy_from_slice(bytes);
            contents.dirty.push(range);
            Ok(())
        })
    }

    fn sync(&mut self) -> io::Result<()> {
        let outcome = self.disk.call(false, |_| {
            let mut contents = self.inode.lock();
            std::mem::take(&mut contents.dirty).into_iter().for_each(|range| contents.persist(range));
            Ok(())
        });
        if outcome.is_err() && matches!(self.disk.0.lock().fault, Some((_, Fault::FailOnce))) {
            self.inode.lock().dirty.clear();
        }
        outcome
    }
}

impl io::Write for Handle {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let end = self.inode.lock().written.len() as u64;
        self.write_at(end, bytes).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl NewFile for Handle {
    fn sync(&mut self) -> io::Result<()> {
        LogFile::sync(self)
    }
}

#[cfg(test)]
mod tests {
    use super::super::write_all;
    use super::*;

    #[test]
    fn power_loss_keeps_only_what_was_synced_for_sure() {
        let disk = SimulatedDisk::default();
        write_all(&disk, "kept", &[1; 256]).unwrap();
        disk.sync_folder("").unwrap();
        write_all(&disk, "unlisted", b"x").unwrap();
        disk.open_log("kept").unwrap().write_at(0, &[2; 256]).unwrap();

        let worst = disk.after_power_loss(1, 0.0);
        assert_eq!((worst.files(), worst.contents("kept").unwrap()), (vec!["kept".to_owned()], vec![1; 256]));
        let torn = disk.after_power_loss(1, 0.5).contents("kept").unwrap();
        assert!(torn.contains(&1) && torn.contains(&2));
        assert_eq!(disk.after_power_loss(1, 0.5).contents("kept").unwrap(), torn, "a seed replays");
    }

    #[test]
    fn the_nth_call_fails() {
        let disk = SimulatedDisk::default();
        disk.inject(1, Fault::FailOnce);
        assert_eq!([(); 3].map(|()| disk.list("").is_ok()), [true, false, true]);
        disk.inject(1, Fault::Crash);
        assert_eq!([(); 3].map(|()| disk.list("").is_ok()), [true, false, false]);
    }
}
