//! A store apart from the folder: what its readers see, its outages, and the disk cache in front of it.

use std::os::unix::fs::MetadataExt;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use es2_storage::fs::{DiskCache, Fault, SimulatedDisk};
use es2_storage::{Clock, Environment, Mode};

use super::{
    Pairs, Place, Rig, assert_holds, import_of, open_in, pair, pair_schema, pairs, put_all, store, wait_until,
};
use crate::blocking::Db;
use crate::{Alter, ErrorKind, Index, IndexKind, Partitioning};

#[test]
fn a_reader_of_the_store_sees_checkpoints_and_imports_and_cannot_write() {
    let (rig, _) = Rig::with_store();
    let (db, reader) = (rig.with_table(), rig.open_store());
    put_all(&db, [(1, 1)]).unwrap();
    let after_put = rig.mark();
    assert_holds(&reader, &Pairs::new());
    assert!(reader.scan("t").as_of(after_put).count().unwrap_err().to_string().contains("after the last commit"));
    db.import(import_of([(2, 2)])).unwrap();
    assert_holds(&reader, &[(1, 1), (2, 2)].into());
    assert_eq!(pairs(reader.scan("t").as_of(after_put)).unwrap(), [(1, 1)].into());
    put_all(&db, [(3, 3)]).and_then(|()| db.close()).unwrap();
    assert_eq!(reader.scan("t").count(), Ok(3));
    assert_eq!(reader.put("t", pair(4, 4)).unwrap_err().kind(), ErrorKind::InvalidInput);
}

#[test]
fn a_bulk_commit_brings_every_commit_before_it_into_the_store() {
    let mut overtakes = 0;
    for call in 0.. {
        let ((rig, shared), (report, reported)) = (Rig::with_store(), mpsc::channel());
        let db = rig.with_table();
        db.create_table("copy", pair_schema()).and_then(|_| put_all(&db, [(1, 1)])).unwrap();
        let for_hook = db.clone();
        shared.before_call(call, move || {
            let (finished, finish) = mpsc::channel();
            let copy = move || {
                for_hook
                    .transact(|txn| txn.get("t", 1, crate::ALL)?.map_or(Ok(()), |row| txn.put("copy", row)))
                    .unwrap();
                finished.send(())
            };
            let thread = std::thread::spawn(copy);
            report.send((finish.recv_timeout(Duration::from_millis(100)).is_ok(), thread)).unwrap();
        });
        db.truncate_table("t").unwrap();
        shared.heal();
        let Ok((has_overtaken, thread)) = reported.try_recv() else { break };
        let (_, reader) = (thread.join().unwrap(), rig.open_store());
        overtakes += u32::from(has_overtaken);
        assert_eq!((reader.scan("t").count(), reader.scan("copy").count()), (Ok(0), db.scan("copy").count()), "{call}");
    }
    assert!(overtakes > 0);
}

#[test]
fn files_outlast_their_use_by_the_grace_period_and_no_longer() {
    let (rig, _) = Rig::with_store();
    let db = rig.with_table();
    db.import(import_of((0..99).map(|key| (key, 0)))).unwrap();
    let [early, late] = [(); 2].map(|()| rig.open_store().scan("t").open().unwrap());
    db.truncate_table("t").and_then(|_| db.discard_history()).and_then(|()| db.close()).unwrap();
    rig.clock.sleep(rig.config.grace / 2);
    let db = rig.open();
    assert_eq!(super::drain(early).unwrap().len(), 99);
    rig.clock.sleep(rig.config.grace);
    store(&db).collect().unwrap();
    assert_eq!(rig.table_files(), [""; 0]);
    assert!(super::drain(late).unwrap_err().to_string().contains("removed by the writer"));
}

#[test]
fn the_timer_checkpoints_and_leaves_few_files() {
    let (mut rig, _) = Rig::with_store();
    rig.config = es2_storage::Config::for_budget(16 << 20);
    let db = rig.open();
    db.create_table("t", pair_schema().partition_by(Partitioning::hash(["k"], 16))).unwrap();
    let reader = rig.open_store();
    for round in 1..=8 {
        put_all(&db, (0..50).map(|key| (round * 50 + key, 0))).unwrap();
        assert_eq!(reader.scan("t").count(), Ok(50 * (round - 1) as u64));
        rig.clock.sleep(Duration::from_secs(31));
        wait_until(|| reader.scan("t").count() == Ok(50 * round as u64));
    }
    wait_until(|| db.describe().unwrap().tables[0].segments < 4);
}

#[test]
fn short_processes_leave_few_files() {
    let (rig, _) = Rig::with_store();
    drop(rig.with_table());
    (0..30).for_each(|key| put_all(&rig.open(), [(key, 0)]).unwrap());
    let table = &rig.open_store().describe().unwrap().tables[0];
    assert!(table.rows == 30 && table.segments < 8, "{table:?}");
}

#[test]
fn an_outage_from_any_step_of_a_checkpoint_or_compaction_stops_no_commit() {
    for call in 0.. {
        println!("from call {call}");
        let (rig, shared) = Rig::with_store();
        let db = rig.with_table();
        db.import(import_of((0..6).map(|key| (key, 0)))).and_then(|_| put_all(&db, [(1, 1), (6, 1)])).unwrap();
        shared.inject(call, Fault::Outage);
        let is_over = db.compact().is_ok() && es2_storage::fs::FileSystem::outages(&shared) == 0;
        for value in 2..4 {
            rig.clock.sleep(Duration::from_secs(5));
            put_all(&db, [(2, value)]).unwrap();
            assert!(db.checkpoint().is_err() || is_over);
        }
        shared.heal();
        let expected = [(0, 0), (1, 1), (2, 3), (3, 0), (4, 0), (5, 0), (6, 1)].into();
        let copy = Rig { place: Place::Apart(shared.after_kill()), ..rig.on(rig.disk.after_power_loss(0, 0.0)) };
        assert_holds(&copy.open(), &expected);
        db.compact().unwrap();
        assert_holds(&db, &expected);
        assert_holds(&rig.open_store(), &expected);
        if is_over {
            break;
        }
    }
}

#[test]
fn commits_go_on_without_reopening_after_an_outage_from_any_step_of_an_import() {
    let mut doubts = 0;
    for call in 0.. {
        println!("from call {call}");
        let (rig, shared) = Rig::with_store();
        let db = rig.with_table();
        put_all(&db, [(1, 0)]).unwrap();
        shared.inject(call, Fault::Outage);
        let (imported, for_thread) = (db.import(import_of([(2, 0)])).map_err(|error| error.kind()), db.clone());
        let put = std::thread::spawn(move || put_all(&for_thread, [(2, 1), (3, 1)]));
        let (is_in_doubt, calls) = (imported.as_ref().err() == Some(&ErrorKind::OutcomeUnknown), shared.calls());
        wait_until(|| put.is_finished() || shared.calls() > calls + 2);
        assert_eq!(put.is_finished(), !is_in_doubt);
        doubts += u32::from(is_in_doubt);
        shared.heal();
        put.join().unwrap().unwrap();
        assert_holds(&db, &[(1, 0), (2, 1), (3, 1)].into());
        assert_holds(&rig.on(rig.disk.after_power_loss(0, 0.0)).open(), &[(1, 0), (2, 1), (3, 1)].into());
        if imported.is_ok() {
            break;
        }
    }
    assert!(doubts > 0);
}

#[test]
fn a_store_that_is_not_mounted_for_a_while_is_not_written_to_or_given_up() {
    let (folder, mount) = (Arc::new(tempfile::tempdir().unwrap()), tempfile::tempdir().unwrap());
    let [store, away] = ["store", "away"].map(|name| mount.path().join(name));
    let rig = Rig::at(Place::Real(folder, Some(format!("file://{}", store.display()))));
    let db = rig.with_table();
    std::fs::rename(&store, &away).unwrap();
    put_all(&db, [(1, 1)]).unwrap();
    for error in [db.checkpoint().unwrap_err(), db.discard_history().unwrap_err()] {
        assert!(error.to_string().contains("still mounted") && !store.exists(), "{error}");
    }
    std::fs::rename(&away, &store).unwrap();
    db.checkpoint().unwrap();
    assert_holds(&db, &[(1, 1)].into());
}

/// Fills the write caches while the store is down, and returns the commit that then has to wait.
fn stall(rig: &mut Rig, shared: &SimulatedDisk) -> (Db, std::thread::JoinHandle<crate::Result<()>>) {
    // Ten versions reach this, and nine do not.
    rig.config.write_cache_bytes =
        19 * es2_storage::WriteCache::default().insert([0].into_iter().collect(), Default::default(), None) / 2;
    let db = rig.with_table();
    shared.inject(0, Fault::Outage);
    // One cache is frozen, and then a second fills.
    (0..20).for_each(|key| put_all(&db, [(key, 0)]).unwrap());
    let (for_thread, calls) = (db.clone(), shared.calls());
    let waiting = std::thread::spawn(move || put_all(&for_thread, [(20, 0)]));
    wait_until(|| shared.calls() > calls + 3);
    assert!(!waiting.is_finished());
    assert_eq!(db.scan("t").count(), Ok(20));
    (db, waiting)
}

#[test]
fn commits_go_on_up_to_the_bound_and_then_wait_for_the_store() {
    let (mut rig, shared) = Rig::with_store();
    let (db, waiting) = stall(&mut rig, &shared);
    shared.heal();
    waiting.join().unwrap().unwrap();
    assert_holds(&db, &(0..21).map(|key| (key, 0)).collect());
}

#[test]
fn closing_ends_the_wait_and_loses_nothing() {
    let (mut rig, shared) = Rig::with_store();
    let (db, waiting) = stall(&mut rig, &shared);
    assert!(db.close().unwrap_err().to_string().contains("every commit is stored"));
    assert_eq!(waiting.join().unwrap().unwrap_err().kind(), ErrorKind::Unavailable);
    shared.heal();
    assert_holds(&rig.open(), &(0..20).map(|key| (key, 0)).collect());
}

/// A remote store of 20,000 rows, a folder for a cache of it, and a way to open it with a cache of some size.
fn cached() -> (SimulatedDisk, tempfile::TempDir, impl Fn(&std::path::Path, u64, Mode) -> Db) {
    let shared = SimulatedDisk::remote();
    let mut rig = Rig::at(Place::Apart(shared.clone()));
    (rig.config.page_rows, rig.config.row_group_rows, rig.config.segment_rows) = (100, 500, 2000);
    rig.with_table().import(import_of(scattered())).unwrap();
    let open = move |folder: &std::path::Path, size_bytes, mode| {
        let cache = Some(Arc::new(DiskCache::new(folder.into(), size_bytes)));
        open_in(Environment { cache, ..rig.env() }, rig.config.clone(), mode).unwrap()
    };
    (shared, tempfile::tempdir().unwrap(), open)
}

fn scattered() -> Pairs {
    (0..20_000).map(|key: i64| (key, key.wrapping_mul(0x5851_f42d_4c95_7f2d).rotate_left(key as u32))).collect()
}

#[test]
fn the_disk_cache_outlasts_its_process_and_serves_while_the_store_is_down() {
    let (shared, folder, open) = cached();
    assert_eq!(pairs(open(folder.path(), 1 << 30, Mode::Read).scan("t")).unwrap(), scattered());
    let db = open(folder.path(), 1 << 30, Mode::Write);
    db.import(import_of([(-1, 0)])).unwrap();
    shared.inject(0, Fault::Outage);
    assert_eq!(pairs(db.scan("t")).unwrap().len(), 20_001);
    assert!(!db.check().unwrap().is_empty(), "the check reads past the cache");
}

#[test]
fn the_disk_cache_stays_within_its_size_and_mends_its_damage() {
    let (_, folder, open) = cached();
    let files = || folder.path().read_dir().unwrap().map(|entry| entry.unwrap().path());
    for _ in 0..2 {
        assert_eq!(pairs(open(folder.path(), 100_000, Mode::Read).scan("t")).unwrap(), scattered());
        let used_bytes: u64 = files().map(|path| path.metadata().unwrap().blocks() * 512).sum();
        assert!((1..=100_000).contains(&used_bytes), "{used_bytes}");
    }
    for step in [1, 5000] {
        pairs(open(folder.path(), 1 << 30, Mode::Read).scan("t")).unwrap();
        for path in files() {
            let mut bytes = std::fs::read(&path).unwrap();
            bytes.iter_mut().step_by(step).for_each(|byte| *byte ^= 1);
            std::fs::write(path, bytes).unwrap();
        }
        assert_eq!(pairs(open(folder.path(), 1 << 30, Mode::Read).scan("t")).unwrap(), scattered());
    }
}

#[test]
fn a_cold_scan_fetches_ahead_and_nothing_twice() {
    let (shared, folder, open) = cached();
    let db = open(folder.path(), 0, Mode::Read);
    let (mut scan, before_bytes) = (db.scan("t").open().unwrap(), shared.read_bytes());
    scan.next().unwrap();
    let file_bytes = db.describe().unwrap().tables[0].file_bytes;
    // A segment has four row groups, and the scan has asked for one.
    wait_until(|| shared.read_bytes() - before_bytes > file_bytes / 10);

    let (db, before_bytes) = (open(folder.path(), 0, Mode::Read), shared.read_bytes());
    pairs(db.scan("t")).unwrap();
    // Reads are of whole blocks, which are half a row group here.
    assert!(shared.read_bytes() - before_bytes < file_bytes * 2);
}

#[test]
fn an_index_whose_outcome_is_unknown_is_whole_after_the_next_compaction() {
    let mut doubts = 0;
    for call in 0.. {
        let (rig, shared) = Rig::with_store();
        let db = rig.with_table();
        (0..4).for_each(|run| put_all(&db, [(run, 0), (run + 9, 0)]).and_then(|()| db.checkpoint()).unwrap());
        shared.inject(call, Fault::Outage);
        let Err(error) = db.alter_table("t", Alter::new().add_index(Index::new(IndexKind::BTree, ["v"]))) else {
            break;
        };
        doubts += usize::from(error.kind() == ErrorKind::OutcomeUnknown);
        shared.heal();
        assert_eq!(store(&db).compact_step().and_then(|_| db.check()), Ok(vec![]), "call {call}");
    }
    assert!(doubts > 0);
}
