//! The record's files. Each is created only if its number is free, so any number of processes can add to them.

use std::io;

use es2_types::{ErrorKind, Result, err};
use serde::{Deserialize, Serialize};

use super::Record;
use crate::envelope::{self, Attempt};
use crate::fs::{self, LocalDisk};

/// Also their extension and their kind.
pub(super) const FOLDER: &str = "workload";
const MOST_FILES: usize = 8;
/// Other processes may add or remove files meanwhile.
const ATTEMPTS: usize = 8;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Contents {
    /// It has all that the files before it had.
    is_whole: bool,
    record: Record,
}

fn numbers(disk: &dyn LocalDisk) -> Result<Vec<u64>> {
    fs::numbered(disk, FOLDER, FOLDER).attempt("list", disk, FOLDER)
}

/// `None` if one has gone.
fn merged(disk: &dyn LocalDisk, numbers: &[u64], limit_bytes: usize) -> Result<Option<Record>> {
    let mut all = Record::default();
    for &number in numbers.iter().rev() {
        let path = fs::file_name(FOLDER, number, FOLDER);
        let (file, bytes) = match fs::read_all(disk, &path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            read => (disk.locate(&path), read.attempt("read", disk, &path)?),
        };
        let damaged = || err!(Corrupt, "{file} is damaged; it has no rows, and es2 advise forget removes it");
        let body = envelope::unseal(FOLDER, &bytes, &file);
        let body = body.map_err(|error| if error.kind() == ErrorKind::Corrupt { damaged() } else { error })?;
        let Contents { is_whole, record } = serde_json::from_slice(body).map_err(|_| damaged())?;
        all.merge(record, limit_bytes);
        if is_whole {
            break;
        }
    }
    Ok(Some(all))
}

fn until_undisturbed<T>(disk: &dyn LocalDisk, attempt: impl Fn(&[u64]) -> Result<Option<T>>) -> Result<T> {
    let outcome = (0..ATTEMPTS).find_map(|_| numbers(disk).and_then(|numbers| attempt(&numbers)).transpose());
    outcome.unwrap_or_else(|| Err(err!(Unavailable, "{} keeps changing; try again", disk.locate(FOLDER))))
}

/// `None` if another process has taken the number after `numbers`.
fn publish(disk: &dyn LocalDisk, numbers: &[u64], contents: &Contents) -> Result<Option<()>> {
    let number = numbers.last().map_or(1, |last| last.saturating_add(1));
    let (path, body) = (fs::file_name(FOLDER, number, FOLDER), serde_json::to_vec(contents).unwrap_or_default());
    match disk.publish(&path, &envelope::seal(FOLDER, &body)).map_err(|failure| failure.error) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => return Ok(None),
        published => published.attempt("write", disk, &path)?,
    }
    contents.is_whole.then(|| fs::remove_before(disk, FOLDER, FOLDER, number));
    Ok(Some(()))
}

pub(super) fn read(disk: &dyn LocalDisk, limit_bytes: usize) -> Result<Record> {
    until_undisturbed(disk, |numbers| merged(disk, numbers, limit_bytes))
}

pub(super) fn append(disk: &dyn LocalDisk, more: &Record, limit_bytes: usize) -> Result<()> {
    until_undisturbed(disk, |numbers| {
        let (is_whole, mut record) = (numbers.len() >= MOST_FILES, more.clone());
        if is_whole {
            let Some(earlier) = merged(disk, numbers, limit_bytes)? else { return Ok(None) };
            record.merge(earlier, limit_bytes);
        }
        publish(disk, numbers, &Contents { is_whole, record })
    })
}

pub(super) fn clear(disk: &dyn LocalDisk) -> Result<()> {
    until_undisturbed(disk, |numbers| match numbers {
        [] => Ok(Some(())),
        _ => publish(disk, numbers, &Contents { is_whole: true, record: Record::default() }),
    })
}
