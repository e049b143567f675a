//! The public API, on real folders.
#![allow(clippy::unwrap_used, clippy::panic)]

mod alter;
mod anomalies;
mod cluster;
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
mod workload;

use es2::blocking::Db;
use es2::{ALL, Error, Result, Row};
use es2_server::{Config, Limits, Server};

/// A database in a folder that goes when this does. `ES2_TEST_SERVED` puts it behind a server, or if it is the URL of
/// an etcd, on a cluster of three.
struct Scratch {
    db: Db,
    servers: Vec<Server>,
    folder: tempfile::TempDir,
}

fn is_served() -> bool {
    std::env::var_os("ES2_TEST_SERVED").is_some()
}

fn etcd() -> Option<String> {
    std::env::var("ES2_TEST_SERVED").ok().filter(|it| it.starts_with("http://"))
}

fn open(folder: &std::path::Path) -> (Db, Vec<Server>) {
    if is_served() { open_on(folder, etcd()) } else { (Db::open(folder).unwrap(), Vec::new()) }
}

fn open_on(folder: &std::path::Path, etcd: Option<String>) -> (Db, Vec<Server>) {
    let limits = Limits { message_size: 1 << 30, ..Limits::default() };
    let mut config = Config { listen: "127.0.0.1:0".into(), limits, ..Config::default() };
    (config.cluster.etcd, config.cluster.store) =
        etcd.clone().map(|url| (url, format!("file://{}", folder.display()))).unzip();
    let folders = etcd.map_or(vec![folder.into()], |_| ["1", "2", "3"].map(|it| folder.with_extension(it)).into());
    let servers: Vec<_> = std::thread::scope(|scope| {
        let starts = folders.iter().map(|folder| scope.spawn(|| Server::start(folder, config.clone()).unwrap()));
        starts.collect::<Vec<_>>().into_iter().map(|start| start.join().unwrap()).collect()
    });
    (Db::open(format!("es2://{}", servers[0].grpc)).unwrap(), servers)
}

impl Scratch {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let (db, servers) = open(&folder.path().join("db"));
        Self { db, servers, folder }
    }

    fn reopen(&mut self) {
        self.db.clone().close().unwrap();
        self.servers.drain(..).for_each(|server| server.stop().unwrap());
        (self.db, self.servers) = open(&self.folder.path().join("db"));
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
