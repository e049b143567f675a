//! Backup and restore, through faults and beside a writer.

use std::sync::mpsc;

use es2_storage::fs::{Fault, SimulatedDisk};
use es2_storage::{Clock, Mode};

use super::{Pairs, RETENTION, Rig, assert_holds, import_of, pairs, put_all, store};
use crate::blocking::Db;
use crate::{ErrorKind, Result};

/// Segments with dead rows and a past, and commits that are only in the log.
fn stocked() -> (Rig, Db, Pairs) {
    let rig = Rig::new();
    let db = rig.with_table();
    db.import(import_of((0..40).map(|key| (key, 0)))).unwrap();
    put_all(&db, [(1, 1)]).and_then(|()| db.checkpoint()).and_then(|()| put_all(&db, [(2, 1), (50, 1)])).unwrap();
    let expected = pairs(db.scan("t")).unwrap();
    (rig, db, expected)
}

fn restored(backup: &Rig) -> Result<Db> {
    let target = backup.elsewhere();
    store(&backup.try_open(Mode::Read)?).restore(target.env())?;
    target.try_open(Mode::Write)
}

#[test]
fn a_backup_that_fails_at_any_step_leaves_the_one_before_and_can_be_run_again() {
    for (has_earlier, fault) in [(false, Fault::Crash), (true, Fault::Crash), (true, Fault::FailAfterEffect)] {
        for call in 0.. {
            println!("{fault:?} at call {call}");
            let (rig, db, earlier) = stocked();
            let target = rig.elsewhere();
            has_earlier.then(|| store(&db).backup(target.env()).unwrap());
            db.delete("t", 3).and_then(|_| db.checkpoint()).and_then(|()| put_all(&db, [(4, 2)])).unwrap();
            let (later, calls) = (pairs(db.scan("t")).unwrap(), target.disk.calls());
            target.disk.inject(call, fault);
            let outcome = store(&db).backup(target.env());
            let (is_over, target) =
                (target.disk.calls() <= calls + call, target.on(target.disk.after_power_loss(call, 0.5)));
            match restored(&target) {
                Ok(db) if pairs(db.scan("t")).unwrap() == later => assert_holds(&db, &later),
                Ok(db) if outcome.is_err() => assert_holds(&db, &earlier),
                found => assert!(!has_earlier && outcome.is_err() && found.unwrap_err().kind() == ErrorKind::NotFound),
            }
            store(&db).backup(target.env()).unwrap();
            assert_holds(&restored(&target).unwrap(), &later);
            if is_over {
                break;
            }
        }
    }
}

#[test]
fn a_restore_that_fails_at_any_step_leaves_no_part_of_a_database() {
    let (rig, db, expected) = stocked();
    for call in 0.. {
        let target = Rig { place: super::Place::SameDisk, ..rig.elsewhere() };
        target.disk.inject(call, Fault::Crash);
        let outcome = store(&db).restore(target.env());
        let target = target.on(target.disk.after_power_loss(call, 0.5));
        if let Err(error) = target.try_open(Mode::Write) {
            assert!(outcome.is_err() && error.kind() == ErrorKind::NotFound, "{call}: {error}");
            store(&db).restore(target.env()).unwrap();
        }
        assert_holds(&target.open(), &expected);
        if outcome.is_ok() {
            break;
        }
    }
}

#[test]
fn a_backup_by_another_process_is_one_snapshot_even_if_its_files_go() {
    for call in 0.. {
        println!("before call {call}");
        let ((rig, db, before), (report, reported)) = (stocked(), mpsc::channel());
        let (reader, target, clock) = (rig.try_open(Mode::Read).unwrap(), rig.elsewhere(), rig.clock.clone());
        target.disk.before_call(call, move || {
            put_all(&db, (0..51).map(|key| (key, 9))).and_then(|()| db.compact()).unwrap();
            for _ in 0..2 {
                clock.sleep(RETENTION * 2);
                store(&db).collect().unwrap();
            }
            report.send(pairs(db.scan("t")).unwrap()).unwrap();
        });
        store(&reader).backup(target.env()).unwrap();
        target.disk.heal();
        let Ok(after) = reported.try_recv() else { break };
        let db = restored(&target).unwrap();
        assert_holds(&db, if pairs(db.scan("t")).unwrap() == after { &after } else { &before });
    }
}

#[test]
fn a_later_backup_copies_only_what_is_new_or_missing_and_drops_what_is_old() {
    let (rig, db, _) = stocked();
    let (target, past) = (rig.elsewhere(), rig.mark());
    let first = store(&db).backup(target.env()).unwrap();
    db.import(import_of([(60, 0)])).unwrap();
    let second = store(&db).backup(target.env()).unwrap();
    assert!(first.reused_bytes == 0 && second.reused_bytes > first.copied_bytes / 2, "{first:?} {second:?}");
    assert_eq!(store(&db).backup(target.env()).unwrap().copied_bytes, 0);
    es2_storage::fs::FileSystem::remove(&target.disk, &target.files(".parquet")[0]).unwrap();
    assert!(store(&db).backup(target.env()).unwrap().copied_bytes > 0);
    let copy = restored(&target).unwrap();
    assert_eq!((copy.scan("t").count(), copy.scan("t").as_of(past).count()), (Ok(42), Ok(41)));

    db.discard_history().and_then(|()| db.compact()).unwrap();
    for _ in 0..2 {
        store(&db).backup(target.env()).unwrap();
        rig.clock.sleep(rig.config.grace);
    }
    assert_eq!(target.table_files().len() as u64, db.describe().unwrap().tables[0].segments);
    assert_eq!(restored(&target).unwrap().check().unwrap(), []);
}

#[test]
fn nothing_is_overwritten_but_an_earlier_backup_of_the_same_database() {
    let (rig, db, _) = stocked();
    let (stale, backup, other) = (rig.on(rig.disk.after_kill()).open(), rig.elsewhere(), rig.elsewhere());
    put_all(&db, [(9, 9)]).and_then(|()| store(&db).backup(backup.env())).unwrap();
    let contents = |disk: &SimulatedDisk| disk.files().iter().map(|it| disk.contents(it).unwrap()).collect::<Vec<_>>();
    let (other_db, before) = (other.with_table(), [contents(&backup.disk), contents(&other.disk)]);
    let copy = restored(&backup).unwrap();
    copy.truncate_table("t").unwrap();
    for (outcome, message) in [
        (store(&copy).backup(backup.env()), "a restore"),
        (store(&db).backup(other.env()), "holds a database"),
        (store(&db).backup(rig.env()), "holds a database"),
        (store(&db).restore(other.env()), "holds a database"),
        (store(&db).restore(backup.env()), "or a backup"),
        (store(&other_db).backup(backup.env()), "another database"),
        (store(&stale).backup(backup.env()), "a later state"),
    ] {
        assert!(outcome.as_ref().unwrap_err().to_string().contains(message), "{outcome:?}");
    }
    assert!(before == [contents(&backup.disk), contents(&other.disk)]);
    assert!(backup.try_open(Mode::Create).unwrap_err().to_string().contains("is a backup"));
}

#[test]
fn damage_is_not_copied() {
    let (rig, db, _) = stocked();
    drop(db);
    for path in rig.disk.files().iter().filter(|path| path.starts_with("tables")) {
        let (rig, mut bytes) = (rig.on(rig.disk.after_kill()), rig.disk.contents(path).unwrap());
        bytes[30] ^= 1;
        rig.disk.overwrite(path, &bytes).unwrap();
        let error = rig.try_open(Mode::Read).and_then(|db| store(&db).backup(rig.elsewhere().env())).unwrap_err();
        assert!(error.kind() == ErrorKind::Corrupt && error.to_string().contains(path), "{error}");
    }
}

#[test]
fn a_backup_of_the_store_alone_does_not_pass_for_one_with_the_log() {
    let (rig, db, _) = stocked();
    let target = rig.elsewhere();
    // This manifest knows of the commits in the log, and does not hold them.
    store(&db).backup(target.env()).and_then(|_| db.create_table("u", super::pair_schema())).unwrap();
    assert!(store(&rig.open_store()).backup(target.env()).unwrap_err().to_string().contains("a later state"));
}

#[test]
fn a_file_that_was_cut_short_is_copied_again() {
    let (rig, db, expected) = stocked();
    let target = rig.elsewhere();
    store(&db).backup(target.env()).unwrap();
    target.disk.overwrite(&target.files(".parquet")[0], b"PAR1").unwrap();
    store(&db).backup(target.env()).unwrap();
    assert_holds(&restored(&target).unwrap(), &expected);
}

#[test]
fn a_place_that_another_database_has_begun_to_back_up_to_is_refused() {
    let (rig, db, _) = stocked();
    let (target, other) = (rig.elsewhere(), rig.elsewhere().with_table());
    rig.disk.inject(0, Fault::Crash);
    store(&db).backup(target.env()).unwrap_err();
    assert_eq!(store(&other).backup(target.env()).unwrap_err().kind(), ErrorKind::Constraint);
}
