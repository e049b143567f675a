//! Reading, extending and trimming one `_delta_log`.
//!
//! Delta has no checksums. So each commit's first line has one of its other lines, and one of its checkpoint.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::io::ErrorKind;
use std::time::Duration;

use es2_catalog::TableId;
use es2_types::{Error, Result, err};
use serde::Deserialize;
use serde_json::json;

use super::actions::{Action, Contents};
use super::{checkpoint, overtaken, vectors};
use crate::Timestamp;
use crate::envelope::Attempt;
use crate::files::{TABLES, group_folder, table_folder};
use crate::fs::{FileSystem, is_kind, read_all};

const FOLDER: &str = "_delta_log";
const COMMIT: &str = "json";
const CHECKPOINT: &str = "checkpoint.parquet";
const POINTER: &str = "_last_checkpoint";
const CHECKPOINT_COMMITS: u64 = 10;

pub(super) struct Log {
    pub table: TableId,
    pub group: usize,
    /// The number of the next version.
    pub next: u64,
    pub contents: Contents,
    /// The version that reading began at.
    base: u64,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct FirstLine {
    commit_info: Info,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Info {
    timestamp: u64,
    es2_checksum: u32,
    es2_checkpoint: Option<u32>,
}

pub(super) fn lines(actions: &[Action]) -> Vec<u8> {
    // Nothing in an action is without a form in JSON.
    actions.iter().flat_map(|action| serde_json::to_vec(action).unwrap_or_default().into_iter().chain(*b"\n")).collect()
}

pub(super) fn parse(lines: &[u8]) -> serde_json::Result<Vec<Action>> {
    serde_json::Deserializer::from_slice(lines).into_iter().collect()
}

/// The version and the kind of one of the log's files.
fn split_name(name: &str) -> Option<(u64, &str)> {
    let (digits, kind) = name.split_once('.').filter(|(digits, _)| digits.len() == 20)?;
    Some((digits.parse().ok()?, kind))
}

fn unusable(fs: &dyn FileSystem, path: &str, cause: impl Display) -> Error {
    let advice = "no row of es2's is harmed; withdraw the table with `es2 publish --withdraw`, and publish it anew";
    err!(Corrupt, "{} {cause}; {advice}", fs.locate(path))
}

fn read_file(fs: &dyn FileSystem, path: &str) -> Result<Vec<u8>> {
    match read_all(fs, path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Err(unusable(fs, path, "is missing")),
        read => read.attempt("read", fs, path),
    }
}

/// Makes a file appear, unless one with other bytes has its name.
fn create(fs: &dyn FileSystem, path: &str, bytes: &[u8]) -> Result<()> {
    match fs.publish(path, bytes).map_err(|failure| failure.error) {
        // It may be from an attempt whose answer was lost.
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            (read_file(fs, path)? == bytes).then_some(()).ok_or_else(overtaken)
        }
        outcome => outcome.attempt("write", fs, path),
    }
}

fn remove(fs: &dyn FileSystem, path: &str) -> Result<()> {
    match fs.remove(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        outcome => outcome.attempt("remove", fs, path),
    }
}

impl Log {
    pub fn empty(table: TableId, group: usize) -> Self {
        Self { table, group, next: 0, contents: Contents::default(), base: 0 }
    }

    pub fn root(&self) -> String {
        group_folder(self.table, self.group)
    }

    fn folder(&self) -> String {
        format!("{}/{FOLDER}", self.root())
    }

    fn path(&self, version: u64, kind: &str) -> String {
        format!("{}/{version:020}.{kind}", self.folder())
    }

    /// The names in its folder, by version, and each checkpoint before its commit.
    fn list(&self, fs: &dyn FileSystem) -> Result<BTreeSet<String>> {
        Ok(fs.list(&self.folder()).attempt("list", fs, &self.folder())?.into_iter().collect())
    }

    pub fn read(fs: &dyn FileSystem, table: TableId, group: usize) -> Result<Self> {
        let mut log = Self::empty(table, group);
        let names = log.list(fs)?;
        let versions =
            |kind| names.iter().filter_map(|it| split_name(it)).filter(move |it| it.1 == kind).map(|it| it.0);
        let Some(latest) = versions(COMMIT).next_back() else { return Ok(log) };
        let mut steps = Vec::new();
        for version in (0..=latest).rev() {
            let (info, actions) = log.read_commit(fs, version)?;
            if let Some(checksum) = info.es2_checkpoint.filter(|_| versions(CHECKPOINT).any(|it| it == version)) {
                let path = log.path(version, CHECKPOINT);
                let bytes = Some(read_file(fs, &path)?).filter(|bytes| crc32fast::hash(bytes) == checksum);
                let actions = bytes.and_then(|bytes| checkpoint::decode(bytes.into()).ok());
                steps.push(actions.ok_or_else(|| unusable(fs, &path, "is damaged"))?);
                log.base = version;
                break;
            }
            steps.push(actions);
        }
        steps.into_iter().rev().flatten().for_each(|action| log.contents.apply(action));
        Ok(Self { next: latest.saturating_add(1), ..log })
    }

    fn read_commit(&self, fs: &dyn FileSystem, version: u64) -> Result<(Info, Vec<Action>)> {
        let path = self.path(version, COMMIT);
        let bytes = read_file(fs, &path)?;
        let (first, rest) = bytes.split_at(memchr::memchr(b'\n', &bytes).map_or(0, |end| end + 1));
        let info = serde_json::from_slice::<FirstLine>(first).ok().map(|line| line.commit_info);
        let info = info.filter(|info| info.es2_checksum == crc32fast::hash(rest));
        info.zip(parse(rest).ok()).ok_or_else(|| unusable(fs, &path, "is damaged, or was not written by es2"))
    }

    /// Fails with a conflict if it has been extended or removed since it was read.
    pub fn confirm(&self, fs: &dyn FileSystem) -> Result<()> {
        let latest =
            self.list(fs)?.iter().rev().find_map(|it| split_name(it).filter(|it| it.1 == COMMIT).map(|it| it.0));
        (latest == self.next.checked_sub(1)).then_some(()).ok_or_else(overtaken)
    }

    /// Makes the latest version durable, in case whoever wrote it could not.
    pub fn sync(&self, fs: &dyn FileSystem) -> Result<()> {
        if self.next == 0 { Ok(()) } else { fs.sync_folder(&self.folder()).attempt("sync", fs, &self.folder()) }
    }

    /// Adds the next version. Those that were replaced longer than `retention` ago may go.
    pub fn commit(
        &mut self,
        fs: &dyn FileSystem,
        actions: Vec<Action>,
        now: Timestamp,
        retention: Duration,
    ) -> Result<()> {
        let (version, rest, mut next) = (self.next, lines(&actions), self.contents.clone());
        actions.into_iter().for_each(|action| next.apply(action));
        // A reader that lacks a feature must not meet the commits that had it.
        let drops_feature = self.contents.reader_features().iter().any(|it| !next.reader_features().contains(it));
        let whole = (drops_feature || version - self.base >= CHECKPOINT_COMMITS).then(|| next.actions());
        let encoded = whole.as_deref().map(checkpoint::encode).transpose();
        let encoded = encoded.map_err(|error| err!(Unavailable, "cannot make a Delta checkpoint: {error}"))?;
        let mut info = json!({
            "timestamp": now.0 / 1000,
            "operation": "PUBLISH",
            "operationParameters": { "epoch": next.epoch.unwrap_or_default().to_string() },
            "engineInfo": concat!("es2/", env!("CARGO_PKG_VERSION")),
            "es2Checksum": crc32fast::hash(&rest),
        });
        encoded.iter().for_each(|bytes| info["es2Checkpoint"] = crc32fast::hash(bytes).into());
        if version == 0 {
            fs.create_folder(&self.folder()).attempt("create", fs, &self.folder())?;
            for parent in [&self.root(), &table_folder(self.table), TABLES] {
                fs.sync_folder(parent).attempt("sync", fs, parent)?;
            }
        }
        let first = format!("{}\n", json!({ "commitInfo": info }));
        create(fs, &self.path(version, COMMIT), &[first.as_bytes(), &rest].concat())?;
        (self.next, self.contents) = (version + 1, next);
        let Some((whole, encoded)) = whole.zip(encoded) else { return Ok(()) };
        create(fs, &self.path(version, CHECKPOINT), &encoded)?;
        self.base = version;
        // Without the pointer a reader lists the folder, while half of one could stop it.
        let pointer = format!("{}/{POINTER}", self.folder());
        remove(fs, &pointer)?;
        create(fs, &pointer, json!({ "version": version, "size": whole.len() }).to_string().as_bytes())?;
        self.trim(fs, now.minus(retention))
    }

    /// Removes all before the last checkpoint that was made by `cutoff`.
    fn trim(&self, fs: &dyn FileSystem, cutoff: Timestamp) -> Result<()> {
        let (names, mut first_kept) = (self.list(fs)?, 0);
        for (version, _) in names.iter().filter_map(|name| split_name(name)).filter(|it| it.1 == CHECKPOINT) {
            // Readers of the latest version need none of these, so damage to one must not stop a publication.
            match self.read_commit(fs, version) {
                Ok((info, _)) if info.timestamp > cutoff.0 / 1000 => break,
                Ok((info, _)) if info.es2_checkpoint.is_some() => first_kept = version,
                _ => {}
            }
        }
        let mut old = names.iter().filter(|name| split_name(name).is_some_and(|it| it.0 < first_kept));
        old.try_for_each(|name| remove(fs, &format!("{}/{name}", self.folder())))
    }

    /// Removes it, the oldest version first, so that no reader takes an earlier one for the latest.
    pub fn remove(&self, fs: &dyn FileSystem) -> Result<()> {
        let (names, folder) = (self.list(fs)?, self.folder());
        let pointers = names.iter().filter(|name| is_kind(name, POINTER));
        let mut own = pointers.chain(names.iter().filter(|name| split_name(name).is_some()));
        own.try_for_each(|name| remove(fs, &format!("{folder}/{name}")))?;
        if !names.is_empty() {
            fs.sync_folder(&folder).attempt("sync", fs, &folder)?;
        }
        let _ = fs.remove(&folder);
        Ok(())
    }

    /// Fails unless the latest version's files are there, and its vectors are whole.
    pub fn check(&self, fs: &dyn FileSystem) -> Result<()> {
        for add in self.contents.files.values() {
            let path = format!("{}/{}", self.root(), add.path);
            match fs.open(&path).and_then(|file| file.size_bytes()) {
                Ok(size_bytes) if size_bytes == add.size => {}
                Err(error) if error.kind() != ErrorKind::NotFound => return Err(error).attempt("read", fs, &path),
                _ => return Err(unusable(fs, &path, "is published, and is missing or damaged")),
            }
            let Some((id, vector)) = add.vectors_file().zip(add.deletion_vector.as_ref()) else { continue };
            let path = format!("{}/{}", self.root(), vectors::file_name(id));
            match fs.open(&path).and_then(|file| vectors::is_whole(&*file, vector)) {
                Ok(true) => {}
                Err(error) if error.kind() != ErrorKind::NotFound => return Err(error).attempt("read", fs, &path),
                _ => return Err(unusable(fs, &path, "is missing or damaged")),
            }
        }
        Ok(())
    }
}
