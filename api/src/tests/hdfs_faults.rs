//! Real DataNodes and a real NameNode are killed under work.

use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};

use es2_storage::{Config, Location, Mode};

use super::stores::{SERVERS, fresh_url};
use super::{Pairs, assert_holds, drain, import_of, open_in, pairs, put_all, wait_until};
use crate::blocking::Db;

fn dev(arguments: &[&str]) -> String {
    let output = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../dev")).args(arguments).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// With no disk cache, so that every read needs a DataNode.
fn open(folder: &tempfile::TempDir, url: &str, config: Config) -> Db {
    open_in(Location::Folder(folder.path().into()).database(Some(url), Some(0)).unwrap(), config, Mode::Create).unwrap()
}

fn assert_healthy(url: &str) {
    let report = dev(&["hdfs", "fsck", &url[url.find("/tests").unwrap()..], "-files"]);
    assert!(report.contains("is HEALTHY") && report.contains(".parquet"), "{report}");
}

#[test]
#[ignore = "needs HDFS"]
fn datanodes_die_in_an_import_and_in_a_scan() {
    let (_alone, folder, url) = (SERVERS.write(), tempfile::tempdir().unwrap(), fresh_url("ES2_TEST_HDFS"));
    let db = open(&folder, &url, Config { segment_rows: 20_000, row_group_rows: 2000, ..Config::for_budget(64 << 20) });
    let expected: Pairs = (0..400_000).map(|key: i64| (key, key.wrapping_mul(key << 20))).collect();
    let is_killed = Arc::new(AtomicBool::new(false));
    let for_import = is_killed.clone();
    let kill = move |read_bytes: u64, total_bytes: u64| {
        if (total_bytes / 4..total_bytes / 2).contains(&read_bytes) && !for_import.swap(true, Ordering::SeqCst) {
            dev(&["kill", "datanode1"]);
        }
    };
    db.import(import_of(expected.clone()).key(["k"]).on_progress(kill)).unwrap();
    assert!(is_killed.load(Ordering::SeqCst));
    assert!(pairs(db.scan("t")).unwrap() == expected);

    // The DataNode that comes back has another port, which no file that is open knows of.
    dev(&["start", "hdfs"]);
    let mut scan = db.scan("t").open().unwrap();
    let mut found: Pairs = scan.next_structs().unwrap().unwrap().into_iter().collect();
    dev(&["kill", "datanode2"]);
    found.extend(drain(scan).unwrap());
    assert!(found == expected);
    assert_eq!(db.check().unwrap(), []);
    dev(&["start", "hdfs"]);
    assert_healthy(&url);
}

#[test]
#[ignore = "needs HDFS"]
fn the_namenode_restarts_under_writes() {
    let (_alone, folder, url) = (SERVERS.write(), tempfile::tempdir().unwrap(), fresh_url("ES2_TEST_HDFS"));
    // Checkpoints follow one another, so one is under way when the NameNode dies.
    let db = open(&folder, &url, Config { write_cache_bytes: 200_000, ..Config::for_budget(64 << 20) });
    db.create_table("t", super::pair_schema()).unwrap();
    let (done, is_over) = (AtomicI64::new(0), AtomicBool::new(false));
    let write = || {
        while !is_over.load(Ordering::SeqCst) {
            let count = done.load(Ordering::SeqCst);
            put_all(&db, [(count % 2000, count)]).unwrap();
            done.store(count + 1, Ordering::SeqCst);
        }
    };
    std::thread::scope(|scope| {
        let writer = scope.spawn(write);
        let has_reached = |count: i64| writer.is_finished() || done.load(Ordering::SeqCst) >= count;
        wait_until(|| has_reached(2000));
        dev(&["kill", "namenode"]);
        dev(&["start", "hdfs"]);
        let count = done.load(Ordering::SeqCst);
        wait_until(|| has_reached(count + 2000));
        is_over.store(true, Ordering::SeqCst);
    });
    let count = done.into_inner();
    let expected = (count - 2000..count).map(|value| (value % 2000, value)).collect();
    assert_holds(&db, &expected);
    db.close().unwrap();
    assert!(pairs(Db::open(&url).unwrap().scan("t")).unwrap() == expected);
    assert_healthy(&url);
}
