//! How each peer is configured.

use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use rusqlite::Connection;

use crate::Setup;

/// SQLite with a write-ahead log that is synced at each commit, and room for all the data in memory.
pub fn sqlite(folder: &Path) -> Result<Connection> {
    let connection = Connection::open(folder.join("peer.sqlite"))?;
    connection.execute_batch(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA cache_size = -1048576; PRAGMA mmap_size = 1073741824",
    )?;
    Ok(connection)
}

/// The operations a second of the last of `db_bench`'s benchmarks. Keys have 16 bytes and values 100, not compressed.
pub fn rocksdb(folder: &Path, flags: &[&str]) -> Result<f64> {
    let mut command = Command::new("db_bench");
    command.arg(format!("--db={}", folder.join("peer.rocksdb").display()));
    command
        .args(["--num=1000000", "--cache_size=1073741824", "--bloom_bits=10", "--compression_type=none"])
        .args(flags);
    let output = output(&mut command)?;
    let rate = output.rsplit_once(" ops/sec").and_then(|(before, _)| before.rsplit(' ').next()?.parse().ok());
    rate.with_context(|| format!("db_bench printed no rate: {output}"))
}

/// What a command prints, if it succeeds.
pub fn output(command: &mut Command) -> Result<String> {
    let output = command.output().with_context(|| format!("cannot run {command:?}"))?;
    ensure!(output.status.success(), "{command:?} failed: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// What a run of the command took.
pub struct Usage {
    pub seconds: f64,
    pub peak_mib: f64,
}

/// Runs one of es2's commands on a database in `folder`, and drops what it prints.
pub fn usage(setup: &Setup, folder: &Path, command: &str, arguments: &[&str], budget_mib: f64) -> Result<Usage> {
    let (report, mut time) = (folder.join("peak"), Command::new("time"));
    time.args(["-f", "%M", "-o"]).arg(&report).arg(&setup.es2).arg(command).arg(folder.join("es2"));
    time.arg(format!("--memory={budget_mib}MiB")).args(arguments).stdout(Stdio::null());
    let seconds = crate::measure::seconds(|| output(&mut time).map(drop))?;
    Ok(Usage { seconds, peak_mib: std::fs::read_to_string(report)?.trim().parse::<f64>()? / 1024.0 })
}

/// The rows of some statements, a line each.
pub fn psql(url: &str, statements: &str) -> Result<String> {
    output(Command::new("psql").args(["-XAtq", "-v", "ON_ERROR_STOP=1", "-c", statements, url]))
}

/// The transactions a second of a run of pgbench.
pub fn pgbench(command: &mut Command) -> Result<f64> {
    let report = output(command)?;
    let rate = report.lines().find_map(|line| line.strip_prefix("tps = ")?.split(' ').next());
    Ok(rate.context("pgbench gave no rate")?.parse()?)
}
