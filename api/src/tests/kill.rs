//! A real process on a real disk, killed again and again while this one reads beside it.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;

use es2_storage::fs::LocalFolder;
use es2_storage::{Config, Environment, Mode, SystemClock};

use super::{Pairs, import_of, open_in, pair_schema, pairs, put_all, tiny_config};
use crate::blocking::Db;
use crate::{ErrorKind, ImportMode, Result};

const WRITERS: i64 = 4;
const KEYS_EACH: i64 = 50;
const FOLDER_VARIABLE: &str = "ES2_VICTIM_FOLDER";

fn open(folder: &Path, mode: Mode) -> Result<Db> {
    let config = Config {
        background: true,
        write_cache_bytes: 30_000,
        page_rows: 16,
        row_group_rows: 64,
        segment_rows: 128,
        ..tiny_config()
    };
    open_in(Environment::on_disk(LocalFolder::new(folder.into()), Arc::new(SystemClock), 1), config, mode)
}

/// A writer's `nth` commit sets three of its keys to `nth`.
fn commit_of(writer: i64, nth: i64) -> [(i64, i64); 3] {
    [0, 17, 31].map(|offset| ((nth + offset) % KEYS_EACH * WRITERS + writer, nth))
}

/// How many commits each writer has in `found`, which must be exactly what those commits leave.
fn commits_in(found: &Pairs) -> Vec<i64> {
    let count =
        |writer| found.iter().filter(|(key, _)| *key % WRITERS == writer).map(|(_, &nth)| nth).max().unwrap_or(0);
    let counts: Vec<i64> = (0..WRITERS).map(count).collect();
    let commits =
        (0..WRITERS).zip(&counts).flat_map(|(writer, &count)| (1..=count).flat_map(move |nth| commit_of(writer, nth)));
    let mut expected = Pairs::new();
    expected.extend(commits);
    assert_eq!(found, &expected, "a commit is partial, or one before it is lost");
    counts
}

/// Commits until it is killed or its parent is gone, and prints each commit once it is acknowledged.
fn be_the_victim(folder: &Path) {
    let db = open(folder, Mode::Write).unwrap();
    let write = |writer: i64, done: i64| {
        for nth in done + 1.. {
            match nth % 40 {
                0 => db
                    .import(import_of(commit_of(writer, nth)).mode(ImportMode::Upsert))
                    .and_then(|_| db.discard_history()),
                _ => put_all(&db, commit_of(writer, nth)),
            }
            .unwrap();
            println!("\nacknowledged {writer} {nth}");
        }
    };
    let counts = commits_in(&pairs(db.scan("t")).unwrap());
    std::thread::scope(|scope| {
        (0..).zip(counts).for_each(|(writer, done)| drop(scope.spawn(move || write(writer, done))))
    });
}

#[test]
fn kill_9_loses_no_acknowledged_commit() {
    if let Some(folder) = std::env::var_os(FOLDER_VARIABLE) {
        return be_the_victim(folder.as_ref());
    }
    let (folder, mut random) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(1));
    open(folder.path(), Mode::Create).unwrap().create_table("t", pair_schema()).unwrap();
    let mut acknowledged = vec![0; WRITERS as usize];
    let assert_has_all = |db: &Db, acknowledged: &[i64]| {
        let counts = commits_in(&pairs(db.scan("t")).unwrap());
        assert!(
            counts.iter().zip(acknowledged).all(|(found, promised)| found >= promised),
            "{counts:?} for {acknowledged:?}"
        );
    };
    for round in super::seeds(20) {
        let mut victim = Command::new(std::env::current_exe().unwrap());
        victim
            .args(["--exact", "tests::kill::kill_9_loses_no_acknowledged_commit", "--nocapture"])
            .env(FOLDER_VARIABLE, folder.path());
        let mut victim = victim.stdout(Stdio::piped()).spawn().unwrap();
        let lines = BufReader::new(victim.stdout.take().unwrap()).lines().map(Result::unwrap);
        let commits = lines.filter_map(|line| {
            line.strip_prefix("acknowledged ")?
                .split_once(' ')
                .map(|it| (it.0.parse::<usize>().unwrap(), it.1.parse().unwrap()))
        });
        // Without a reader, obsolete files are deleted at once.
        let (reader, last) = ((round % 2 == 0).then(|| open(folder.path(), Mode::Read).unwrap()), random.usize(1..300));
        let mut is_killed = false;
        for (index, (writer, nth)) in commits.enumerate() {
            acknowledged[writer] = nth;
            if index < last && index % 50 == 0 {
                reader.iter().for_each(|reader| assert_has_all(reader, &acknowledged));
            }
            if index == last {
                let refusal = open(folder.path(), Mode::Write).unwrap_err();
                assert!(
                    refusal.kind() == ErrorKind::Unavailable && refusal.to_string().contains(&victim.id().to_string()),
                    "{refusal}"
                );
                is_killed = victim.kill().is_ok();
            }
        }
        victim.wait().unwrap();
        assert!(is_killed, "the victim died by itself");
        let survivor = open(folder.path(), Mode::Read).unwrap();
        assert_has_all(&survivor, &acknowledged);
        assert_eq!(survivor.check().unwrap(), []);
    }
}
