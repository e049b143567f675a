//! A server's database as disks that can only be read. A backup opens it on those, as it would a folder beside its writer.

use std::io;
use std::sync::Arc;

use es2_storage::fs::{FileSystem, LocalDisk, Lock, LogFile, NewFile, ReadFile, Unpublished};
use es2_storage::{Environment, Place, READ_BYTES, SystemClock};
use es2_txn::block_on;
use es2_types::Result;
use serde::de::DeserializeOwned;

use crate::{ByteBuf, Call, Client, FileCall, Held};

/// Where the server's files are. Using it blocks.
pub fn environment(client: &Arc<Client>) -> Result<Environment> {
    let (handle, sharing) = block_on(client.call(Call::Files))?;
    let held = Arc::new(client.hold(handle));
    let [folder, store] = [Place::Folder, Place::Store].map(|place| Arc::new(Disk { held: held.clone(), place }));
    // A cluster has just made a checkpoint, and has no log that a reader could follow.
    let local = (!client.is_cluster()).then_some(folder as _);
    Ok(Environment { local, sharing, ..Environment::of_store(store, Arc::new(SystemClock), 0) })
}

#[derive(Clone)]
struct Disk {
    held: Arc<Held>,
    place: Place,
}

struct File {
    disk: Disk,
    path: String,
    size_bytes: u64,
}

fn refused<T>() -> io::Result<T> {
    Err(io::ErrorKind::ReadOnlyFilesystem.into())
}

impl Disk {
    fn ask<T: DeserializeOwned + Send + 'static>(&self, path: &str, call: FileCall) -> io::Result<T> {
        let call = Call::File { files: self.held.handle(), place: self.place, path: path.into(), call };
        block_on(self.held.client.call::<Option<T>>(call))
            .map_err(io::Error::other)?
            .ok_or(io::ErrorKind::NotFound.into())
    }
}

impl FileSystem for Disk {
    fn locate(&self, path: &str) -> String {
        format!("{}/{path}", self.held.client.name).trim_end_matches('/').into()
    }

    fn open(&self, path: &str) -> io::Result<Arc<dyn ReadFile>> {
        Ok(Arc::new(File { disk: self.clone(), path: path.into(), size_bytes: self.ask(path, FileCall::Size)? }))
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        self.ask(folder, FileCall::List)
    }

    fn create(&self, _: &str) -> io::Result<Box<dyn NewFile>> {
        refused()
    }

    fn publish(&self, _: &str, _: &[u8]) -> Result<(), Unpublished> {
        refused().map_err(|error| Unpublished { error, may_exist: false })
    }

    fn remove(&self, _: &str) -> io::Result<()> {
        refused()
    }

    fn create_folder(&self, _: &str) -> io::Result<()> {
        refused()
    }

    fn sync_folder(&self, _: &str) -> io::Result<()> {
        refused()
    }
}

impl LocalDisk for Disk {
    fn open_log(&self, _: &str) -> io::Result<Box<dyn LogFile>> {
        refused()
    }

    fn try_lock(&self, _: &str, _: &str) -> io::Result<Option<Lock>> {
        refused()
    }
}

impl ReadFile for File {
    fn size_bytes(&self) -> io::Result<u64> {
        // The log grows.
        if self.path.ends_with(".log") { self.disk.ask(&self.path, FileCall::Size) } else { Ok(self.size_bytes) }
    }

    fn read_at(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        while bytes.len() < length {
            let call = FileCall::Read { offset: offset + bytes.len() as u64, length: length - bytes.len() };
            let piece: ByteBuf = self.disk.ask(&self.path, call)?;
            bytes.extend_from_slice(&piece);
            if piece.len() < READ_BYTES {
                break;
            }
        }
        Ok(bytes)
    }
}
