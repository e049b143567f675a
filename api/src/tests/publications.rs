//! Publishing, through changes, faults and the passing of time. `server/tests/test_publish.py` has the real readers.

use std::collections::BTreeSet;
use std::time::Duration;

use es2_storage::fs::Fault;
use es2_storage::{Adjustment, Clock, Mode};
use fastrand::Rng;

use super::delta_reader::{self, Rows};
use super::{Pairs, Place, RETENTION, Rig, drain, import_of, pair_schema, put_all, seeds, store};
use crate::blocking::Db;
use crate::{ALL, Alter, AsOf, DeltaTable, ErrorKind, Import, Partitioning, Row, Type, Value, col, lit};

const HOUR: Duration = Duration::from_secs(3600);

fn root(table: &DeltaTable) -> &str {
    &table.location[table.location.rfind("tables/").unwrap()..]
}

fn shown(rig: &Rig, table: &DeltaTable) -> Rows {
    delta_reader::read(&*rig.env().store, root(table), table.version).1
}

fn latest(rig: &Rig, table: &DeltaTable) -> Rows {
    let store = rig.env().store;
    delta_reader::read(&*store, root(table), delta_reader::latest_version(&*store, root(table)).unwrap()).1
}

fn rows(db: &Db, columns: &[String]) -> Rows {
    let row = |row: Row| columns.iter().cloned().zip(row.values().iter().map(Value::as_i64)).collect();
    let mut rows: Rows = db.get("t", lit(true), columns).unwrap().into_iter().map(row).collect();
    rows.sort();
    rows
}

fn publish(db: &Db) -> DeltaTable {
    db.publish(["t"]).unwrap().tables.remove(0)
}

fn change_rows(db: &Db, random: &mut Rng) {
    let columns: Vec<_> = db.table("t").unwrap().schema().columns().iter().map(|it| it.name().to_owned()).collect();
    for _ in 0..random.usize(..12) {
        let key = random.i64(0..80);
        match random.u8(..40) {
            0..22 => db.put(
                "t",
                columns.iter().fold(Row::new(), |row, it| row.with(it, if it == "k" { key } else { random.i64(..) })),
            ),
            22..30 => db.delete("t", key).map(drop),
            30 => db.delete("t", col("k").gt(key)).map(drop),
            31 if key < 10 => db.truncate_table("t").map(drop),
            32..34 => {
                let csv: String = (key..key + 40).map(|key| format!("{key}\n")).collect();
                let import = Import::reader("keys", std::io::Cursor::new(format!("k\n{csv}"))).table("t");
                db.import(import.mode(crate::ImportMode::Upsert)).map(drop)
            }
            34..37 => db.checkpoint(),
            37 => db.compact(),
            _ => store(db).compact_step().map(drop),
        }
        .unwrap();
    }
}

fn change_definition(db: &Db, random: &mut Rng) {
    let [one, other] = [(); 2].map(|()| ["a", "b", "c", "v"][random.usize(..4)]);
    let alter = match random.u8(..8) {
        0 => Alter::new().add_column(one, Type::BigInt, Value::Null),
        1 => Alter::new().add_column(one, Type::BigInt, 7),
        2 => Alter::new().drop_column(one),
        3 => Alter::new().drop_column(one).add_column(one, Type::BigInt, Value::Null),
        4 => Alter::new().rename_column(one, other),
        5 => Alter::new().column_groups([[one]]),
        6 => Alter::new().column_groups([[one], [other]]),
        _ => Alter::new().partition_by(Partitioning::hash(["k"], random.u32(1..4))),
    };
    // The names may be taken, or missing.
    let _ = db.alter_table("t", alter);
}

#[test]
fn every_version_shows_its_epoch_whatever_comes_before_or_after() {
    for seed in seeds(12) {
        let (rig, mut random) =
            (Rig::at([Place::Folder, Place::SameDisk][seed as usize % 2].clone()), Rng::with_seed(seed));
        let (mut db, mut versions) = (rig.with_table(), Vec::new());
        let retention = [Duration::ZERO, Duration::from_secs(2), RETENTION][seed as usize % 3];
        Adjustment { retention: Some(retention), ..Adjustment::default() }.apply(store(&db)).unwrap();
        for _ in 0..20 {
            change_rows(&db, &mut random);
            (0..random.u8(..3)).for_each(|_| change_definition(&db, &mut random));
            rig.clock.sleep(Duration::from_millis(random.u64(..1500)));
            let all: Vec<_> = db.table("t").unwrap().schema().columns().iter().map(|it| it.name().into()).collect();
            let (expected, later) = (rows(&db, &all), random.u64(..));
            let close = |epoch| {
                db.0.database()?.ltm.await_close(AsOf::Epoch(epoch))?;
                rig.clock.sleep(Duration::from_secs(3));
                change_rows(&db, &mut Rng::with_seed(later));
                store(&db).collect()
            };
            let tables = store(&db).publish(&[], &close).unwrap().tables;
            assert_eq!(BTreeSet::from_iter(tables.iter().flat_map(|it| &it.columns)), BTreeSet::from_iter(&all));
            versions.retain(|(old, _): &(DeltaTable, _)| tables.iter().any(|it| it.location == old.location));
            for table in tables {
                let mut own = expected.clone();
                own.iter_mut().for_each(|row| row.retain(|name, _| table.columns.contains(name)));
                own.sort();
                assert_eq!(latest(&rig, &table), own);
                versions.push((table, own));
            }
            if random.u8(..4) == 0 {
                drop(db);
                db = rig.open();
            }
        }
        rig.clock.sleep(2 * RETENTION);
        db.compact().and_then(|()| db.discard_history()).unwrap();
        versions.iter().for_each(|(table, expected)| assert_eq!(&shown(&rig, table), expected));
        assert_eq!(db.check().unwrap(), []);
    }
}

#[test]
fn a_fault_at_any_step_leaves_a_version_that_can_be_read() {
    for fault in [Fault::Crash, Fault::FailOnce, Fault::FailAfterEffect] {
        let rig = Rig::new();
        let db = rig.with_table();
        db.import(import_of((0..12).map(|key| (key, 0)))).unwrap();
        // The next has a checkpoint.
        let first =
            Vec::from_iter((0..10).map(|value| (put_all(&db, [(1, value)]).unwrap(), publish(&db)).1)).remove(9);
        let before = shown(&rig, &first);
        db.alter_table("t", Alter::new().rename_column("v", "w")).and_then(|()| db.delete("t", 3)).unwrap();
        let after = rows(&db, &["k".into(), "w".into()]);
        db.close().unwrap();
        for call in 0.. {
            println!("{fault:?} at call {call}");
            let rig = rig.on(rig.disk.after_kill());
            let (db, calls) = (rig.open(), rig.disk.calls());
            rig.disk.inject(call, fault);
            let outcome = db.publish(ALL);
            if rig.disk.calls() <= calls + call {
                break;
            }
            let _ = db.publish(ALL).is_ok() && db.compact().is_ok();
            let [again, rig] = [(); 2].map(|()| rig.on(rig.disk.after_power_loss(call, 0.5)));
            let db = again.open();
            assert_eq!((shown(&again, &publish(&db)), db.check().unwrap()), (after.clone(), vec![]));
            let db = rig.open();
            rig.clock.sleep(2 * HOUR);
            db.compact().unwrap();
            let found = latest(&rig, &first);
            assert!(found == after || found == before && outcome.is_err());
        }
    }
}

#[test]
fn files_stay_until_the_retention_after_they_are_replaced() {
    let rig = Rig::new();
    let db = rig.with_table();
    db.import(import_of((0..20).map(|key| (key, 0)))).and_then(|_| db.delete("t", 1)).unwrap();
    let count = |kind| rig.files(kind).iter().filter(|path| !path.contains("_delta_log")).count();
    let (first, files) = (publish(&db), || [".parquet", ".bin"].map(count));
    let expected = shown(&rig, &first);
    drop(db);
    let db = rig.open();
    let (open, wait) = (db.scan("t").open().unwrap(), |span| (rig.clock.sleep(span), store(&db).collect().unwrap()).1);
    db.compact().unwrap();
    wait(3 * HOUR);
    assert_eq!((shown(&rig, &first), files()), (expected.clone(), [2, 1]));
    let second = publish(&db);
    wait(HOUR - Duration::from_secs(5));
    assert_eq!([&first, &second].map(|it| shown(&rig, it)), [expected.clone(), expected]);
    wait(Duration::from_secs(10));
    assert_eq!(
        (files(), drain(open).unwrap()),
        ([2, 0], Pairs::from_iter((0..20).filter(|&it| it != 1).map(|it| (it, 0))))
    );
    wait(Duration::ZERO);
    assert_eq!(files(), [1, 0]);

    let backup = rig.elsewhere();
    store(&db).backup(backup.env()).unwrap();
    assert!(backup.try_open(Mode::Read).unwrap().describe().unwrap().tables[0].published.is_empty());
    db.drop_table("t").and_then(|()| db.close()).unwrap();
    assert_eq!((rig.files(".json").len(), files()), (0, [1, 0]));
    rig.clock.sleep(HOUR);
    rig.open().close().unwrap();
    assert_eq!(files(), [0, 0]);
}

#[test]
fn it_writes_only_what_has_changed_and_trims_its_log() {
    let rig = Rig::new();
    let db = rig.with_table();
    db.import(import_of((0..640).map(|key| (key, 0)))).unwrap();
    let (segments, read_bytes) = (rig.files(".parquet"), rig.disk.read_bytes());
    let (first, files) = (db.publish(ALL).unwrap(), rig.disk.files());
    assert_eq!((rig.files(".parquet"), rig.disk.read_bytes()), (segments.clone(), read_bytes));
    rig.clock.sleep(HOUR);
    assert_eq!((db.publish(ALL).unwrap().epoch, rig.disk.files()), (first.epoch, files));

    let alter = Alter::new().add_column("w", Type::BigInt, Value::Null).drop_column("v");
    db.alter_table("t", alter).and_then(|()| db.delete("t", 5)).unwrap();
    let commit = rig.disk.contents(&format!("{}/_delta_log/{:020}.json", root(&publish(&db)), 1)).unwrap();
    // What it is, the protocol, the schema, one file's removal and return, and the epoch.
    assert_eq!((commit.iter().filter(|&&byte| byte == b'\n').count(), rig.files(".parquet")), (6, segments));

    for key in 6..50 {
        rig.clock.sleep(HOUR / 10);
        db.delete("t", key).and_then(|_| db.publish(ALL)).unwrap();
    }
    let log = |name: &String| name.rsplit('/').next().unwrap().trim_start_matches('0').to_owned();
    assert_eq!(
        Vec::from_iter(rig.files(".checkpoint.parquet").iter().map(log)),
        ["30.checkpoint.parquet", "40.checkpoint.parquet"]
    );
    assert_eq!((rig.files(".json").len(), db.check().unwrap()), (16, vec![]));
}

#[test]
fn a_closed_epoch_stays_closed_when_the_clock_goes_back() {
    let rig = Rig::new();
    let (db, start) = (rig.with_table(), rig.clock.now());
    publish(&db);
    drop(db);
    rig.clock.set(start);
    let db = rig.open();
    put_all(&db, [(1, 1)]).unwrap();
    assert_eq!(shown(&rig, &publish(&db)).len(), 1);
}

#[test]
fn a_log_that_is_damaged_or_anothers_is_named_and_can_be_begun_anew() {
    let rig = Rig::new();
    let db = rig.with_table();
    db.create_table("u", pair_schema()).and_then(|_| db.import(import_of((0..30).map(|key| (key, 0))))).unwrap();
    (0..12).for_each(|key| drop(db.delete("t", key).and_then(|_| db.publish(["t"])).unwrap()));
    let last = |kind| rig.files(kind).pop().unwrap();
    for path in [".json", ".checkpoint.parquet", ".bin"].map(last) {
        let bytes = rig.disk.contents(&path).unwrap();
        let mut damaged = bytes.clone();
        damaged[bytes.len() - 9] ^= 1;
        rig.disk.overwrite(&path, &damaged).unwrap();
        let problems = db.check().unwrap();
        assert!(problems.len() == 1 && problems[0].to_string().contains(&path), "{problems:?}");
        rig.disk.overwrite(&path, &bytes).unwrap();
    }
    rig.disk.overwrite(&last(".json"), b"{\"commitInfo\":{\"timestamp\":1}}\n").unwrap();
    let error = db.publish(ALL).unwrap_err();
    assert_eq!(db.describe_table("u").unwrap().tables[0].published.len(), 1);
    assert!(error.kind() == ErrorKind::Corrupt && error.to_string().contains("--withdraw"), "{error}");
    db.withdraw(["t"]).unwrap();
    let anew = publish(&db);
    assert_eq!((anew.version, shown(&rig, &anew).len(), db.check().unwrap()), (0, 18, vec![]));
}
