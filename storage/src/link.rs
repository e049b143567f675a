//! What a folder knows of a store that is apart from it: where it is, and under which names the folder has written.

use es2_types::Result;
use serde::{Deserialize, Serialize};

use crate::Sharing;
use crate::envelope::{Attempt, damaged, seal, unseal};
use crate::fs::{FileSystem, file_name, numbered, read_all, remove_before};

pub(crate) const FOLDER: &str = "link";
const EXTENSION: &str = "link";

/// The one with the highest number counts.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Link {
    pub url: String,
    pub cache_bytes: u64,
    /// The folder's log continues the store only if the latest manifest is by one of these. A new name is written here
    /// before it is in any manifest.
    pub writers: Vec<u64>,
}

impl Link {
    pub fn read(disk: &dyn FileSystem) -> Result<Option<Self>> {
        let mut missed = None;
        while let Some(number) = numbered(disk, FOLDER, EXTENSION).attempt("list", disk, FOLDER)?.pop() {
            let path = file_name(FOLDER, number, EXTENSION);
            let bytes = match read_all(disk, &path) {
                // A writer that is just opening may have replaced it.
                Err(_) if missed.replace(number) != Some(number) => continue,
                bytes => bytes.attempt("read", disk, &path)?,
            };
            let name = disk.locate(&path);
            return serde_json::from_slice(unseal(EXTENSION, &bytes, &name)?).map_err(|error| damaged(&name, error));
        }
        Ok(None)
    }

    /// The caller holds the folder's lock.
    pub fn write(disk: &dyn FileSystem, sharing: &Sharing, writers: Vec<u64>) -> Result<()> {
        let link = Self { url: sharing.url.clone(), cache_bytes: sharing.cache_bytes, writers };
        let number = numbered(disk, FOLDER, EXTENSION).attempt("list", disk, FOLDER)?.pop().unwrap_or(0) + 1;
        let (path, body) = (file_name(FOLDER, number, EXTENSION), serde_json::to_vec(&link).unwrap_or_default());
        disk.create_folder(FOLDER).attempt("create", disk, FOLDER)?;
        disk.publish(&path, &seal(EXTENSION, &body)).map_err(|failure| failure.error).attempt("write", disk, &path)?;
        remove_before(disk, FOLDER, EXTENSION, number);
        Ok(())
    }

    /// Undoes the link of a database that could not be created.
    pub fn remove(disk: &dyn FileSystem) {
        remove_before(disk, FOLDER, EXTENSION, u64::MAX);
    }
}
