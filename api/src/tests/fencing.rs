//! Two writers of one store.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use es2_storage::fs::SimulatedDisk;
use es2_storage::{Clock, Mode};

use super::{Pairs, RETENTION, Rig, assert_holds, import_of, pairs, put_all, store};
use crate::blocking::Db;
use crate::{ErrorKind, ImportMode};

/// Keys 0 to 9 in the store, and 10 only in the log.
fn stocked() -> (Rig, SimulatedDisk, Db) {
    let (rig, shared) = Rig::with_store();
    let db = rig.with_table();
    db.import(import_of((0..10).map(|key| (key, 0)))).unwrap();
    put_all(&db, [(10, 0)]).unwrap();
    (rig, shared, db)
}

/// Publishes until the manifests of the takeover are long collected, and returns what the table then holds.
fn move_on(rig: &Rig, db: &Db) -> Pairs {
    let mut expected = pairs(db.scan("t")).unwrap();
    for key in 100..104 {
        db.import(import_of([(key, 7)])).unwrap();
        expected.insert(key, 7);
    }
    rig.clock.sleep(RETENTION * 2);
    store(db).collect().unwrap();
    expected
}

#[test]
fn a_writer_that_is_paused_at_any_step_and_replaced_changes_nothing() {
    let mut refusals = 0;
    for call in 0.. {
        println!("before call {call}");
        let ((rig, shared, old), (report, reported)) = (stocked(), mpsc::channel());
        let other = rig.elsewhere();
        shared.before_call(call, move || {
            let new = other.try_open(Mode::TakeOver).unwrap();
            report.send((move_on(&other, &new), new)).unwrap();
        });
        let imported = old.import(import_of((5..20).map(|key| (key, 1))).mode(ImportMode::Upsert));
        let _ = old.compact().and_then(|()| old.discard_history());
        rig.clock.sleep(RETENTION * 2);
        let _ = (store(&old).collect(), old.close());
        shared.heal();
        let Ok((expected, new)) = reported.try_recv() else { break };
        match imported.map_err(|error| error.kind()) {
            Ok(_) => assert_eq!(expected.get(&19), Some(&1), "an import that was acknowledged is lost"),
            Err(ErrorKind::OutcomeUnknown) => {}
            Err(kind) => {
                assert_eq!((kind, expected.get(&19)), (ErrorKind::Unavailable, None));
                refusals += 1;
            }
        }
        assert_holds(&new, &expected);
        assert_holds(&rig.open_store(), &expected);
        new.import(import_of([(200, 0)])).unwrap();
    }
    assert!(refusals > 10);
}

#[test]
fn a_writer_that_is_paused_while_it_opens_removes_no_file_of_the_next() {
    for call in 0.. {
        println!("before call {call}");
        let ((rig, shared, old), (report, reported)) = (stocked(), mpsc::channel());
        let (other, _) = (rig.elsewhere(), old.close());
        shared.before_call(call, move || {
            let new = other.try_open(Mode::TakeOver).unwrap();
            report.send((move_on(&other, &new), new)).unwrap();
        });
        let reopened = rig.try_open(Mode::Write).and_then(|db| db.import(import_of([(50, 1)])));
        shared.heal();
        let Ok((expected, new)) = reported.try_recv() else { break };
        assert!(reopened.is_err() || expected.contains_key(&50));
        assert_holds(&new, &expected);
    }
}

#[test]
fn a_takeover_that_is_paused_while_the_writer_goes_on_still_leaves_one_writer() {
    for call in 0.. {
        println!("before call {call}");
        let ((rig, shared, old), (report, reported)) = (stocked(), mpsc::channel());
        let for_hook = old.clone();
        shared.before_call(call, move || {
            let done: Vec<_> = (20..24).filter(|&key| for_hook.import(import_of([(key, 0)])).is_ok()).collect();
            report.send(done).unwrap();
        });
        let new = rig.elsewhere().try_open(Mode::TakeOver).unwrap();
        shared.heal();
        let Ok(done) = reported.try_recv() else { break };
        assert!(old.import(import_of([(30, 0)])).is_err());
        let expected = move_on(&rig, &new);
        assert!(done.iter().all(|key| expected.contains_key(key)), "{done:?} in {expected:?}");
        assert_holds(&rig.open_store(), &expected);
    }
}

#[test]
fn a_store_without_its_log_must_be_taken_over_and_then_shuts_the_old_folder_out() {
    let (rig, _, old) = stocked();
    let other = rig.elsewhere();
    let error = other.try_open(Mode::Create).unwrap_err();
    assert!(error.kind() == ErrorKind::Conflict && error.to_string().contains("--force"), "{error}");
    put_all(&old, [(11, 0)]).unwrap();

    let new = other.try_open(Mode::TakeOver).unwrap();
    assert_holds(&new, &(0..10).map(|key| (key, 0)).collect());
    rig.clock.sleep(Duration::from_secs(2));
    for error in [put_all(&old, [(12, 0)]).unwrap_err(), pairs(old.scan("t")).unwrap_err(), old.close().unwrap_err()] {
        assert!(error.to_string().contains("taken over"), "{error}");
    }
    for mode in [Mode::Read, Mode::Create, Mode::TakeOver] {
        assert!(rig.try_open(mode).unwrap_err().to_string().contains("taken over"));
    }
    put_all(&new, [(13, 0)]).and_then(|()| new.close()).unwrap();
    assert_eq!(pairs(other.open().scan("t")).unwrap().len(), 11);
}

#[test]
fn a_copy_of_the_folder_needs_no_force_and_loses_nothing() {
    let (rig, _, old) = stocked();
    let new = rig.on(rig.disk.after_kill()).open();
    assert_holds(&new, &(0..11).map(|key| (key, 0)).collect());
    assert!(old.checkpoint().is_err() && old.close().is_err());
    assert!(rig.try_open(Mode::Write).unwrap_err().to_string().contains("taken over"));
}

#[test]
fn a_commit_after_a_pause_waits_for_the_look_at_the_store() {
    let (mut rig, _) = Rig::with_store();
    rig.config.background = true;
    let old = rig.with_table();
    put_all(&old, [(1, 0)]).unwrap();
    let _new = rig.elsewhere().try_open(Mode::TakeOver).unwrap();
    rig.clock.sleep(Duration::from_secs(5));
    // On a machine that is very busy, a commit gives up waiting, and a later one is told.
    let error = (0..).find_map(|value| put_all(&old, [(2, value)]).err()).unwrap();
    assert!(error.to_string().contains("taken over"), "{error}");
}

#[test]
fn a_server_that_ignores_conditions_is_refused() {
    use es2_storage::fs::{FileSystem, NewFile, ReadFile, Unpublished};
    struct Careless(SimulatedDisk);
    impl FileSystem for Careless {
        fn publish(&self, path: &str, bytes: &[u8]) -> Result<(), Unpublished> {
            let _ = self.0.remove(path);
            self.0.publish(path, bytes)
        }
        fn locate(&self, path: &str) -> String {
            self.0.locate(path)
        }
        fn open(&self, path: &str) -> std::io::Result<Arc<dyn ReadFile>> {
            self.0.open(path)
        }
        fn create(&self, path: &str) -> std::io::Result<Box<dyn NewFile>> {
            self.0.create(path)
        }
        fn remove(&self, path: &str) -> std::io::Result<()> {
            self.0.remove(path)
        }
        fn list(&self, folder: &str) -> std::io::Result<Vec<String>> {
            self.0.list(folder)
        }
        fn create_folder(&self, folder: &str) -> std::io::Result<()> {
            self.0.create_folder(folder)
        }
        fn sync_folder(&self, folder: &str) -> std::io::Result<()> {
            self.0.sync_folder(folder)
        }
        fn is_remote(&self) -> bool {
            true
        }
    }
    let (rig, shared) = Rig::with_store();
    let env = es2_storage::Environment { store: Arc::new(Careless(shared.clone())), ..rig.env() };
    let error = super::open_in(env, rig.config.clone(), Mode::Create).unwrap_err();
    assert!(error.to_string().contains("ignores conditional writes"), "{error}");
    assert_eq!((shared.files(), rig.files(".link")), (vec![], vec![]));
}

#[test]
fn a_replaced_writer_that_is_idle_makes_no_backup_and_stops_reading() {
    for has_threads in [false, true] {
        let (mut rig, _) = Rig::with_store();
        rig.config.background = has_threads;
        let old = rig.with_table();
        let _new = rig.elsewhere().try_open(Mode::TakeOver).unwrap();
        if has_threads {
            rig.clock.sleep(Duration::from_secs(10));
            super::wait_until(|| old.scan("t").count().is_err());
        }
        assert!(store(&old).backup(Rig::new().env()).unwrap_err().to_string().contains("taken over"));
    }
}

#[test]
fn a_database_in_its_own_folder_cannot_be_taken_over() {
    let plain = Rig::new();
    let _db = plain.with_table();
    let error = Rig::at(super::Place::Apart(plain.disk)).try_open(Mode::TakeOver).unwrap_err();
    assert!(error.to_string().contains("restore it"), "{error}");
}
