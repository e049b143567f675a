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
use es2_server::{Config, Limits, Server};

/// A database in a folder that goes when this does. With `ES2_TEST_SERVED` set, it is used through a server.
struct Scratch {
    db: Db,
    server: Option<Server>,
    folder: tempfile::TempDir,
}

fn is_served() -> bool {
    std::env::var_os("ES2_TEST_SERVED").is_some()
}

fn open(folder: &std::path::Path) -> (Db, Option<Server>) {
    if !is_served() {
        return (Db::open(folder).unwrap(), None);
    }
    let limits = Limits { message_size: 1 << 30, ..Limits::default() };
    let server = Server::start(folder, Config { listen: "127.0.0.1:0".into(), limits, ..Config::default() }).unwrap();
    (Db::open(format!("es2://{}", server.grpc)).unwrap(), Some(server))
}

impl Scratch {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let (db, server) = open(&folder.path().join("db"));
        Self { db, server, folder }
    }

    fn reopen(&mut self) {
        self.db.clone().close().unwrap();
        self.server.take().map(Server::stop).transpose().unwrap();
        (self.db, self.server) = open(&self.folder.path().join("db"));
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
