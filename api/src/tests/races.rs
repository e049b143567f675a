//! One operation arrives at each I/O step of another.

use std::sync::mpsc;
use std::time::Duration;

use es2_storage::{Clock, Mode};

use super::{Pairs, RETENTION, Rig, assert_holds, import_of, pairs, put_all, store};
use crate::blocking::Db;
use crate::{Alter, AsOf, ErrorKind, ImportMode, Partitioning, Result, Type, col};

/// Keys 0 to 23 in three segments that overlap.
fn stocked() -> (Rig, Db, Pairs) {
    let rig = Rig::new();
    let db = rig.with_table();
    for first in 0..3 {
        put_all(&db, (first..24).step_by(3).map(|key| (key, 0))).and_then(|()| store(&db).checkpoint()).unwrap();
    }
    (rig, db, (0..24).map(|key| (key, 0)).collect())
}

/// For each call that `host` makes on a stocked database, starts `guest` just before it and gives both results to
/// `verify`. The host waits for the guest, unless that seems to wait for a lock of the host's. Either order is right.
fn at_each_step<H, G: Send + 'static>(
    host: impl Fn(&Rig, &Db) -> H,
    guest: fn(&Rig, &Db) -> G,
    verify: impl Fn(&Rig, &Db, Pairs, H, G),
) {
    at_each_step_after(|_| (), host, guest, verify);
}

fn at_each_step_after<H, G: Send + 'static>(
    prepare: fn(&Db),
    host: impl Fn(&Rig, &Db) -> H,
    guest: fn(&Rig, &Db) -> G,
    verify: impl Fn(&Rig, &Db, Pairs, H, G),
) {
    let mut overtakes = 0;
    for call in 0.. {
        println!("before call {call}");
        let ((rig, db, stock), (started, start)) = (stocked(), mpsc::channel());
        prepare(&db);
        let for_guest = (rig.clone(), db.clone());
        rig.disk.before_call(call, move || {
            let (finished, finish) = mpsc::channel();
            let thread = std::thread::spawn(move || (guest(&for_guest.0, &for_guest.1), finished.send(())).0);
            started
                .send((thread, finish.recv_timeout(Duration::from_millis(if call == 0 { 5000 } else { 100 })).is_ok()))
                .unwrap();
        });
        let hosted = host(&rig, &db);
        rig.disk.heal();
        let Ok((thread, has_overtaken)) = start.try_recv() else { break };
        overtakes += u32::from(has_overtaken);
        verify(&rig, &db, stock, hosted, thread.join().unwrap());
    }
    assert!(overtakes > 0, "the guest never ran inside the host");
}

/// Deletes, replaces, inserts, and deletes and inserts again; returns the moment before.
fn scribble(rig: &Rig, db: &Db) -> AsOf {
    let before = rig.mark();
    [4, 7].into_iter().for_each(|key| assert_eq!(db.delete("t", key), Ok(1)));
    put_all(db, [(5, 1), (7, 1), (30, 1)]).unwrap();
    before
}

fn verify_scribble(rig: &Rig, db: &Db, stock: Pairs, hosted: Result<()>, before: AsOf) {
    hosted.unwrap();
    let mut expected = stock.clone();
    expected.remove(&4);
    expected.extend([(5, 1), (7, 1), (30, 1)]);
    for db in [db, &rig.on(rig.disk.after_power_loss(0, 0.0)).open()] {
        assert_holds(db, &expected);
        assert_eq!(pairs(db.scan("t").as_of(before)).unwrap(), stock);
    }
}

#[test]
fn writes_arrive_during_a_compaction_and_stay_in_the_write_cache() {
    at_each_step(|_, db| db.compact(), scribble, verify_scribble);
}

#[test]
fn writes_arrive_during_a_compaction_and_are_flushed_before_it_commits() {
    at_each_step(
        |_, db| db.compact(),
        |rig, db| (scribble(rig, db), store(db).checkpoint().unwrap()).0,
        verify_scribble,
    );
}

#[test]
fn a_replacing_import_arrives_during_a_compaction() {
    let replace =
        |_: &Rig, db: &Db| db.import(import_of([(3, 1)]).mode(ImportMode::Replace)).and_then(|_| db.discard_history());
    at_each_step(
        |_, db| db.compact(),
        replace,
        |_, db, _, hosted, guest| {
            hosted.and(guest).unwrap();
            assert_holds(db, &[(3, 1)].into());
        },
    );
}

#[test]
fn of_an_import_and_an_insert_of_the_same_key_exactly_one_succeeds() {
    // With a row in the write cache, the import has a checkpoint to make between its two rounds of validation.
    let import =
        |_: &Rig, db: &Db| put_all(db, [(0, 0)]).and_then(|()| db.import(import_of([(40, 1), (41, 1)]))).map(drop);
    at_each_step(
        import,
        |_, db| db.insert("t", super::pair(41, 2)),
        |_, db, mut expected, imported, inserted| {
            let (winner, loser) = match (imported, inserted) {
                (Ok(()), Err(error)) => (vec![(40, 1), (41, 1)], error),
                (Err(error), Ok(_)) => (vec![(41, 2)], error),
                both => panic!("{both:?}"),
            };
            assert_eq!(loser.kind(), ErrorKind::Constraint);
            expected.extend(winner);
            assert_holds(db, &expected);
        },
    );
}

#[test]
fn a_compaction_arrives_during_an_upsert() {
    let upsert = |_: &Rig, db: &Db| db.import(import_of([(2, 1), (9, 1)]).mode(ImportMode::Upsert));
    at_each_step(
        upsert,
        |_, db| db.compact(),
        |_, db, mut expected, imported, compacted| {
            assert_eq!((imported.unwrap().tables[0].replaced_rows, compacted), (2, Ok(())));
            expected.extend([(2, 1), (9, 1)]);
            assert_holds(db, &expected);
        },
    );
}

#[test]
fn files_are_collected_while_another_process_opens_and_reads() {
    let read = |rig: &Rig, _: &Db| pairs(rig.try_open(Mode::Read)?.scan("t"));
    let rewrite = |rig: &Rig, db: &Db| {
        put_all(db, (0..24).map(|key| (key, 1))).and_then(|()| db.compact()).unwrap();
        rig.clock.sleep(RETENTION * 2);
        store(db).collect().unwrap();
    };
    at_each_step(read, rewrite, |_, _, stock, found, ()| match found {
        Ok(found) => assert!(found == stock || found == (0..24).map(|key| (key, 1)).collect(), "{found:?}"),
        Err(error) => assert!(error.to_string().contains("removed by the writer"), "{error}"),
    });
}

#[test]
fn a_change_of_columns_and_layout_arrives_during_a_compaction() {
    let alter = |rig: &Rig, db: &Db| {
        let alter = Alter::new().add_column("w", Type::BigInt, 5).partition_by(Partitioning::range(["k"], [9]));
        let before = scribble(rig, db);
        db.alter_table("t", alter.rename_column("v", "u")).unwrap();
        db.alter_table(
            "t",
            Alter::new()
                .drop_column("w")
                .widen_column("u", Type::Decimal { precision: 20, scale: 0 })
                .rename_column("u", "v"),
        )
        .unwrap();
        before
    };
    at_each_step(|_, db| db.compact(), alter, verify_scribble);
}

#[test]
fn writes_arrive_during_a_change_of_columns_and_none_is_refused() {
    let alter = Alter::new().widen_column("v", Type::Decimal { precision: 20, scale: 0 });
    let alter = alter.partition_by(Partitioning::hash(["k"], 2));
    at_each_step(|_, db| db.alter_table("t", alter.clone()), scribble, verify_scribble);
}

#[test]
fn a_change_of_columns_arrives_during_an_import_which_takes_effect_whole_or_not_at_all() {
    at_each_step(
        |_, db| db.import(import_of([(2, 1), (40, 1)]).mode(ImportMode::Upsert)),
        |_, db| db.alter_table("t", Alter::new().widen_column("v", Type::Decimal { precision: 20, scale: 0 })),
        |_, db, mut expected, imported, altered| {
            altered.unwrap();
            match imported {
                Ok(_) => expected.extend([(2, 1), (40, 1)]),
                Err(error) => assert_eq!(error.kind(), ErrorKind::Conflict),
            }
            assert_holds(db, &expected);
        },
    );
}

/// The stock in a table `t` that has no key.
fn keyless(db: &Db) {
    let stock = pairs(db.scan("t")).unwrap();
    db.drop_table("t").and_then(|()| db.import(import_of(stock.into_iter().rev()))).unwrap();
}

#[test]
fn writes_arrive_while_a_table_gets_its_key() {
    let write = |_: &Rig, db: &Db| {
        db.delete("t", col("k").is_in([4, 7])).unwrap();
        db.transact(|txn| txn.update("t", col("k").eq(5), [("v", 1)])).unwrap();
        put_all(db, [(7, 1), (30, 1)]).unwrap();
    };
    let add_key = |_: &Rig, db: &Db| db.alter_table("t", Alter::new().add_key(["k"]));
    at_each_step_after(keyless, add_key, write, |rig, db, mut expected, altered, ()| {
        altered.unwrap();
        expected.remove(&4);
        expected.extend([(5, 1), (7, 1), (30, 1)]);
        assert_holds(db, &expected);
        assert_holds(&rig.on(rig.disk.after_power_loss(0, 0.0)).open(), &expected);
    });
}

#[test]
fn of_a_new_key_and_an_insert_that_would_break_it_exactly_one_succeeds() {
    let add_key = |_: &Rig, db: &Db| db.alter_table("t", Alter::new().add_key(["k"]));
    let insert = |_: &Rig, db: &Db| db.insert("t", super::pair(3, 1));
    at_each_step_after(keyless, add_key, insert, |_, db, _, altered, inserted| {
        assert_eq!(db.scan("t").count(), Ok(24 + u64::from(inserted.is_ok())));
        match (altered, inserted) {
            (Ok(()), Err(error)) | (Err(error), Ok(_)) => assert!(error.to_string().contains("k = 3"), "{error}"),
            both => panic!("{both:?}"),
        }
    });
}
