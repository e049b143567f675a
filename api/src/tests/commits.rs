//! Commits that meet each other, or a bulk change, at an awkward moment.

use std::sync::mpsc;
use std::time::Duration;

use es2_access::block_on;
use es2_storage::Mode;
use es2_storage::fs::Fault;
use es2_txn::{Leader, OneShot, Vote};

use super::{Rig, assert_holds, import_of, pair, pairs, put_all, state_of, store};
use crate::blocking::{Db, Transaction};
use crate::{ALL, Batch, ErrorKind, Result, col};

/// A transaction that has found no large value, and writes.
fn finding_none(db: &Db) -> Transaction {
    let mut txn = db.begin().unwrap();
    assert_eq!(txn.scan("t").filter(col("v").gt(100)).count(), Ok(0));
    txn.put("t", pair(0, 0)).unwrap();
    txn
}

fn commit_of(txn: Transaction) -> OneShot {
    state_of(txn).into_one_shot().unwrap()
}

fn one_shot(db: &Db, batch: Batch) -> OneShot {
    es2_access::BoundBatch::bind(&batch, &store(db).snapshot().unwrap(), &Default::default()).unwrap().1
}

/// Runs the commits as one group, and gives the kind of each one's error.
fn in_one_group(db: &Db, commits: Vec<OneShot>, before: impl FnOnce()) -> Vec<Result<(), ErrorKind>> {
    let ltm = &db.0.database().unwrap().ltm;
    let tickets: Vec<_> = store(db).between_commits(|| {
        before();
        commits.into_iter().map(|commit| ltm.submit(commit, Leader::Thread).unwrap()).collect()
    });
    tickets.into_iter().map(|ticket| block_on(ticket.vote()).map(drop).map_err(|error| error.kind())).collect()
}

#[test]
fn a_phantom_is_found_in_the_same_group() {
    let db = Rig::new().with_table();
    let commits = vec![one_shot(&db, Batch::new().put("t", pair(5, 500))), commit_of(finding_none(&db))];
    assert_eq!(in_one_group(&db, commits, || ()), [Ok(()), Err(ErrorKind::Conflict)]);
}

#[test]
fn a_phantom_is_found_in_an_import() {
    let db = Rig::new().with_table();
    let txn = finding_none(&db);
    db.import(import_of([(5, 500)])).unwrap();
    assert_eq!(txn.commit().unwrap_err().kind(), ErrorKind::Conflict);
}

#[test]
fn reads_still_count_when_there_are_too_many_to_list() {
    let db = Rig::new().with_table();
    for changed in [pair(5, 500), pair(6, 1)] {
        db.delete("t", crate::lit(true)).unwrap();
        let mut txn = finding_none(&db);
        txn.get("t", 6, ALL).unwrap();
        (0..1100).for_each(|_| drop(txn.scan("t").columns(["k"]).filter(col("k").lt(-1)).open().unwrap()));
        db.put("t", changed).unwrap();
        assert_eq!(txn.commit().unwrap_err().kind(), ErrorKind::Conflict);
    }
}

#[test]
fn a_commit_that_would_scan_again_in_the_ltm_is_restarted() {
    let db = Rig::new().with_table();
    let (database, commit) = (db.0.database().unwrap(), commit_of(finding_none(&db)));
    put_all(&db, [(1, 1)]).and_then(|()| store(&db).checkpoint()).unwrap();
    let vote = block_on(database.ltm.submit(commit, Leader::Caller).unwrap().vote());
    let Ok(Vote::Restart(commit)) = vote else { panic!("it was not restarted") };
    database.commit(commit).unwrap();
    assert_holds(&db, &[(0, 0), (1, 1)].into());
}

#[test]
fn no_outcome_stands_that_rests_on_a_commit_whose_sync_failed() {
    let rig = Rig::new();
    let db = rig.with_table();
    put_all(&db, [(1, 1)]).unwrap();
    // The second finds nothing to delete, but only because of the first.
    let deletes = [(); 2].map(|()| one_shot(&db, Batch::new().delete("t", 1))).into();
    let outcomes = in_one_group(&db, deletes, || rig.disk.inject(1, Fault::FailOnce));
    assert_eq!(outcomes, [Err(ErrorKind::OutcomeUnknown), Err(ErrorKind::Unavailable)]);
}

#[test]
fn a_bulk_change_waits_for_the_commit_that_is_under_way() {
    let rig = Rig::new();
    let db = rig.with_table();
    put_all(&db, [(0, 0)]).and_then(|()| store(&db).checkpoint()).unwrap();
    let (for_import, (started, start)) = (db.clone(), mpsc::channel());
    rig.disk.before_call(0, move || {
        started.send(std::thread::spawn(move || for_import.import(import_of([(1, 2)])))).unwrap();
        // Time for the import to get as far as it can. However far that is, the outcome must be the same.
        std::thread::sleep(Duration::from_millis(200));
    });
    put_all(&db, [(1, 1)]).unwrap();
    assert_eq!(start.recv().unwrap().join().unwrap().unwrap_err().kind(), ErrorKind::Constraint);
    assert_holds(&db, &[(0, 0), (1, 1)].into());
}

#[test]
fn a_bulk_delete_does_not_test_rows_that_are_deleted() {
    let db = Rig::new().with_table();
    db.import(import_of((0..2000).map(|key| (key, key)))).and_then(|_| db.delete("t", 0)).unwrap();
    assert_eq!(db.delete("t", (crate::lit(5000) / col("v")).gt(1)), Ok(1999));
}

#[test]
fn another_process_sees_no_commit_that_power_loss_would_undo() {
    for call in 0.. {
        let rig = Rig::new();
        let db = rig.with_table();
        put_all(&db, [(1, 1)]).unwrap();
        let (for_hook, (looked, look)) = (rig.clone(), mpsc::channel());
        rig.disk.before_call(call, move || {
            let seen = pairs(for_hook.try_open(Mode::Read).unwrap().scan("t")).unwrap();
            looked.send((seen, for_hook.disk.after_power_loss(0, 0.0))).unwrap();
        });
        put_all(&db, [(1, 2)]).and_then(|()| db.import(import_of([(2, 2)]))).unwrap();
        rig.disk.heal();
        let Ok((seen, disk)) = look.try_recv() else { return assert!(call > 10) };
        assert_holds(&rig.on(disk).open(), &seen);
    }
}
