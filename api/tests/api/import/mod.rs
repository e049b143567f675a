//! Import and export.

mod batches;
mod csv;
mod documents;
mod dumps;
mod export;
mod follow;
mod manager;
mod properties;
mod server;
mod spellings;

use std::fmt::Write;

use es2::blocking::Db;
use es2::{Import, ImportReport, Options};

use crate::Scratch;

fn of(bytes: impl AsRef<[u8]>) -> Import {
    Import::reader("in.csv", std::io::Cursor::new(bytes.as_ref().to_vec())).table("t")
}

fn types(db: &Db) -> String {
    let table = db.table("t").unwrap();
    table
        .schema()
        .columns()
        .iter()
        .map(|column| format!("{} {}", column.name(), column.data_type()))
        .collect::<Vec<_>>()
        .join(", ")
}

/// A budget so small that a megabyte or two makes several chunks and runs.
fn small() -> Scratch {
    let folder = tempfile::tempdir().unwrap();
    Scratch {
        db: Db::open_with(folder.path().join("db"), Options::new().memory_bytes(16 << 20)).unwrap(),
        servers: Vec::new(),
        folder,
    }
}

fn many(header: &str, count: u32, line: impl Fn(u32) -> String) -> String {
    (0..count).fold(format!("{header}\n"), |mut text, nth| writeln!(text, "{}", line(nth)).map(|()| text).unwrap())
}

/// A stream whose name tells its format, for the tables that it names itself.
fn named(name: &str, bytes: impl AsRef<[u8]>) -> Import {
    Import::reader(name, std::io::Cursor::new(bytes.as_ref().to_vec()))
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    std::io::Write::write_all(&mut packer, bytes).and_then(|()| packer.finish()).unwrap()
}

/// Imports into the table `t` of a new database, and gives its columns, its rows and the notices.
#[track_caller]
fn read(import: Import) -> (String, Vec<String>, String) {
    let scratch = Scratch::new();
    let report = scratch.db.import(import.table("t")).unwrap();
    (types(&scratch.db), scratch.lines("t"), report.notices.join("\n"))
}

/// Fails unless an import is refused with all of `words`, and leaves no table.
#[track_caller]
fn refused(import: Import, words: &[&str]) {
    let scratch = Scratch::new();
    crate::refusal(scratch.db.import(import.table("t")), words);
    assert!(scratch.db.describe().unwrap().tables.is_empty());
}

#[track_caller]
fn assert_told(report: &ImportReport, words: &[&str]) {
    assert!(
        report.notices.iter().any(|it| words.iter().all(|word| it.contains(word))),
        "{words:?}: {:#?}",
        report.notices
    );
}
