//! The first line of each of es2's own files, `es2 <kind> <version> <checksum>`, and the errors about files.

use std::cmp::Ordering;
use std::{fmt, io};

use es2_types::{Error, Result, err};

/// The latest version of a kind of file. Every one before it is read too.
fn format_version(kind: &str) -> u32 {
    if kind == "manifest" { 5 } else { 1 }
}

fn header(kind: &str, version: u32, body: &[u8]) -> String {
    let (start, mut hasher) = (format!("es2 {kind} {version} "), crc32fast::Hasher::new());
    hasher.update(start.as_bytes());
    hasher.update(body);
    format!("{start}{:08x}\n", hasher.finalize())
}

pub(crate) fn seal(kind: &str, body: &[u8]) -> Vec<u8> {
    seal_as(kind, format_version(kind), body)
}

pub(crate) fn seal_as(kind: &str, version: u32, body: &[u8]) -> Vec<u8> {
    [header(kind, version, body).as_bytes(), body].concat()
}

/// The body, if it is whole and of a version that this build reads.
pub(crate) fn unseal<'a>(kind: &str, bytes: &'a [u8], file: &str) -> Result<&'a [u8]> {
    let line_bytes = bytes.iter().take(64).position(|&byte| byte == b'\n').map_or(0, |end| end + 1);
    let (line, body) = bytes.split_at(line_bytes);
    let line = String::from_utf8_lossy(line);
    let version =
        line.strip_prefix(&format!("es2 {kind} ")).and_then(|rest| rest.split(' ').next()?.parse::<u32>().ok());
    let version = version.ok_or_else(|| damaged(file, "its header is not readable"))?;
    let known = format_version(kind);
    let newer = || format!("format version {version}, newer than the {known} that this es2 reads; upgrade es2");
    match (version.cmp(&known), line == header(kind, version, body)) {
        (Ordering::Less | Ordering::Equal, true) => Ok(body),
        (Ordering::Greater, true) => Err(err!(InvalidInput, "{file} has {}", newer())),
        // A newer format may checksum other bytes than this build was given.
        (Ordering::Greater, false) => Err(err!(Corrupt, "{file} is damaged, or else it has {}", newer())),
        _ => Err(damaged(file, "its checksum does not match")),
    }
}

pub(crate) fn damaged(file: &str, cause: impl fmt::Display) -> Error {
    err!(Corrupt, "{file} is damaged: {cause}; restore it from a copy")
}

/// An I/O error after which nothing has changed.
pub(crate) fn io_failure(action: &str, file: &str, error: &io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => {
            err!(Unavailable, "cannot {action} {file}: the disk is full; free some space and try again")
        }
        io::ErrorKind::NotFound if action == "read" => err!(Corrupt, "{file} is missing; restore it from a copy"),
        _ => err!(Unavailable, "cannot {action} {file}: {error}"),
    }
}

/// Names the file and the action in an I/O error.
pub(crate) trait Attempt<T> {
    fn attempt(self, action: &str, fs: &dyn crate::fs::FileSystem, path: &str) -> Result<T>;
}

impl<T> Attempt<T> for io::Result<T> {
    fn attempt(self, action: &str, fs: &dyn crate::fs::FileSystem, path: &str) -> Result<T> {
        self.map_err(|error| io_failure(action, &fs.locate(path), &error))
    }
}
