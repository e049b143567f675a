//! The public API, on real folders.
#![allow(clippy::unwrap_used, clippy::panic)]

mod alter;
mod anomalies;
mod concurrency;
mod formats;
mod import;
mod indexes;
mod rows;
mod scans;
#[cfg(feature = "sql")]
mod sql;
#[cfg(feature = "sql")]
mod view_queries;
mod views;

use es2::blocking::Db;
use es2::{ALL, Error, Result, Row};

/// A database in a folder that goes when this does.
struct Scratch {
    db: Db,
    folder: tempfile::TempDir,
}

impl Scratch {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        Self { db: Db::open(folder.path().join("db")).unwrap(), folder }
    }

    fn reopen(&mut self) {
        self.db.clone().close().unwrap();
        self.db = Db::open(self.folder.path().join("db")).unwrap();
    }

    /// Each row as its values between bars, sorted.
    fn lines(&self, table: &str) -> Vec<String> {
        let mut lines: Vec<_> = self.db.get(table, es2::lit(true), ALL).unwrap().iter().map(line).collect();
        lines.sort();
        lines
    }
}

fn line(row: &Row) -> String {
    row.values().iter().map(ToString::to_string).collect::<Vec<_>>().join("|")
}

/// The error, whose message must have all of `words`.
#[track_caller]
fn refusal<T: std::fmt::Debug>(outcome: Result<T>, words: &[&str]) -> Error {
    let error = outcome.unwrap_err();
    assert!(words.iter().all(|word| error.to_string().contains(word)), "{words:?} are not all in: {error}");
    error
}
