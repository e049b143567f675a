//! The manifest: a [`State`](crate::state::State) as JSON. The one with the highest number is the database.
//!
//! # Fencing
//!
//! Numbers are taken one after another, each by create-if-absent, so two writers cannot both continue a manifest. But
//! old ones are deleted, and a writer that was paused could then take a number again. So a manifest counts only if,
//! once it is there, a listing shows none after it. The latest is never deleted, so a writer that was replaced always
//! finds one, and what it wrote is below the latest, where no one reads.

mod contents;

use std::io::ErrorKind;

pub(crate) use contents::{Lineage, Manifest, Role};
use es2_types::{Error, Result};

use crate::envelope::{Attempt, damaged, io_failure, unseal};
use crate::fs::{FileSystem, Unpublished, file_name, numbered, read_all};

pub(crate) const FOLDER: &str = "manifest";
pub(crate) const EXTENSION: &str = "manifest";

/// Why a manifest is not known to be the latest.
pub(crate) enum Failure {
    /// It was not published.
    Refused(Error),
    /// It may have been. Publishing the same bytes again finds out.
    Unknown(Error),
    /// Another writer has published since, and may have built on this one.
    Overtaken { may_count: bool },
}

pub(crate) fn publish(fs: &dyn FileSystem, number: u64, bytes: &[u8]) -> Result<(), Failure> {
    let path = file_name(FOLDER, number, EXTENSION);
    let failed = |error: &std::io::Error| io_failure("publish", &fs.locate(&path), error);
    let is_there = match fs.publish(&path, bytes) {
        Ok(()) => Ok(()),
        // It may be from an attempt whose answer was lost. No two writers' manifests are alike.
        Err(Unpublished { error, .. }) if error.kind() == ErrorKind::AlreadyExists => match read_all(fs, &path) {
            Ok(found) if found != bytes => return Err(Failure::Overtaken { may_count: false }),
            found => found.and_then(|_| fs.sync_folder(FOLDER)),
        },
        // Another writer may have collected the draft.
        Err(Unpublished { error, may_exist: true }) if error.kind() == ErrorKind::NotFound => Err(error),
        Err(Unpublished { error, may_exist: true }) => return Err(Failure::Unknown(failed(&error))),
        Err(Unpublished { error, may_exist: false }) => return Err(Failure::Refused(failed(&error))),
    };
    if latest_number(fs).map_err(Failure::Unknown)? > Some(number) {
        return Err(Failure::Overtaken { may_count: true });
    }
    is_there.map_err(|error| Failure::Unknown(failed(&error)))
}

pub(crate) fn latest_number(fs: &dyn FileSystem) -> Result<Option<u64>> {
    Ok(numbered(fs, FOLDER, EXTENSION).attempt("reach", fs, "")?.pop())
}

pub(crate) fn read(fs: &dyn FileSystem, number: u64) -> Result<Manifest> {
    let path = file_name(FOLDER, number, EXTENSION);
    let (bytes, name) = (read_all(fs, &path).attempt("read", fs, &path)?, fs.locate(&path));
    let manifest = serde_json::from_slice(unseal(EXTENSION, &bytes, &name)?);
    manifest.map(Manifest::upgraded).map_err(|error| damaged(&name, error))
}

pub(crate) fn read_latest(fs: &dyn FileSystem) -> Result<Option<(u64, Manifest)>> {
    let mut latest = latest_number(fs)?;
    while let Some(number) = latest {
        match read(fs, number) {
            Ok(manifest) => return Ok(Some((number, manifest))),
            Err(error) => {
                // A writer may have replaced it meanwhile.
                latest = latest_number(fs)?;
                if latest <= Some(number) {
                    return Err(error);
                }
            }
        }
    }
    Ok(None)
}

pub(crate) fn remove_before(fs: &dyn FileSystem, number: u64) {
    crate::fs::remove_before(fs, FOLDER, EXTENSION, number);
}
