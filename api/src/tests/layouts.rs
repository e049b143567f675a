//! Column groups and partitions. A read that should not touch a file is shown by destroying that file.

use es2_storage::Mode;

use super::{Rig, assert_holds, drain, import_of, pair_schema, pairs, put_all, store};
use crate::blocking::Db;
use crate::{ALL, Alter, Batch, ErrorKind, Key, Partitioning, Row, Schema, Type, Value, col};

/// The same database, opened anew, in which the Parquet files that `is_kept` refuses are ruined.
fn with_only(rig: &Rig, is_kept: impl Fn(usize, &[u8]) -> bool) -> Db {
    let rig = rig.on(rig.disk.after_kill());
    for (index, path) in rig.files(".parquet").iter().enumerate() {
        if !is_kept(index, &rig.disk.contents(path).unwrap()) {
            rig.disk.overwrite(path, b"").unwrap();
        }
    }
    rig.try_open(Mode::Write).unwrap()
}

fn names(bytes: &[u8], column: &str) -> bool {
    bytes.windows(column.len()).any(|window| window == column.as_bytes())
}

#[test]
fn a_read_touches_only_the_column_groups_that_it_needs() {
    let rig = Rig::new();
    let (db, columns) = (rig.open(), ["the_key", "first", "second", "third"]);
    let schema = columns.iter().fold(Schema::new(), |schema, name| schema.column(*name, Type::BigInt));
    db.create_table("t", schema.key(["the_key"]).column_groups([["first"], ["second"]])).unwrap();
    let row = |key: i64| columns.into_iter().zip([key, key + 1, key + 2, key + 3]).collect::<Row>();
    db.apply((0..20).fold(Batch::new(), |batch, key| batch.put("t", row(key)))).and_then(|_| db.checkpoint()).unwrap();
    db.put("t", row(3)).unwrap();
    let files = rig.files(".parquet").iter().map(|path| rig.disk.contents(path).unwrap()).collect::<Vec<_>>();
    let found: Vec<_> = files.iter().map(|file| columns.map(|column| names(file, column))).collect();
    assert_eq!(found, [[true, true, false, false], [true, false, true, false], [true, false, false, true]]);

    let db = with_only(&rig, |_, file| names(file, "second"));
    let (wanted, expected) = (["second", "the_key"], Row::new().with("second", 7_i64).with("the_key", 5_i64));
    assert_eq!(db.get("t", 5, wanted).unwrap().as_ref(), Some(&expected));
    assert_eq!(db.get("t", col("the_key").eq(5), wanted).unwrap(), std::slice::from_ref(&expected));
    assert_eq!(db.apply(Batch::new().get("t", 5, wanted)).unwrap().rows, [Some(expected)]);
    assert_eq!(pairs(db.scan("t").columns(wanted).filter(col("second").gt(3))).unwrap().len(), 18);
    db.transact(|txn| txn.get("t", 6, ["second"]).and_then(|_| txn.put("t", row(30)))).unwrap();
    // The row that is cached lacks the other groups.
    assert_eq!(db.get("t", 5, ALL).unwrap_err().kind(), ErrorKind::Corrupt);
}

#[test]
fn a_transaction_that_reads_one_group_and_then_another_is_validated_in_both() {
    for (changed, conflicts) in [("a", true), ("b", true), ("c", false)] {
        let db = Rig::new().open();
        let schema = ["k", "a", "b", "c"].iter().fold(Schema::new(), |schema, name| schema.column(*name, Type::BigInt));
        db.create_table("t", schema.key(["k"]).column_groups([["a"], ["b"]])).unwrap();
        db.put("t", ["k", "a", "b", "c"].into_iter().zip([1; 4]).collect()).and_then(|()| db.checkpoint()).unwrap();
        let mut txn = db.begin().unwrap();
        txn.get("t", 1, ["a"]).and_then(|_| txn.get("t", 1, ["b"])).unwrap();
        txn.put("t", Row::new().with("k", 2)).unwrap();
        db.update("t", 1, [(changed, Value::Null)]).and_then(|_| db.checkpoint()).unwrap();
        assert_eq!(txn.commit().is_err(), conflicts, "{changed}");
    }
}

#[test]
fn a_condition_on_the_partition_columns_opens_one_partition() {
    // Neither the key's range nor the statistics tell the hash partitions apart.
    let schema = Schema::new().column("k", Type::BigInt).column("w", Type::BigInt).key(["k", "w"]);
    for partitioning in [Partitioning::hash(["w"], 3), Partitioning::range(["w"], [4, 8])] {
        let mut rig = Rig::new();
        rig.config.segment_rows = 1000;
        let db = rig.open();
        db.create_table("t", schema.clone().partition_by(partitioning)).unwrap();
        let row = |key: i64| Row::new().with("k", key).with("w", key % 12);
        db.apply((0..120).fold(Batch::new(), |batch, key| batch.put("t", row(key))))
            .and_then(|_| db.compact())
            .unwrap();
        assert_eq!(rig.files(".parquet").len(), 3);
        for warehouse in 0..12 {
            let serves = |&file: &usize| {
                let db = with_only(&rig, |index, _| index == file);
                db.scan("t").filter(col("w").eq(warehouse)).count() == Ok(10)
                    && db.get("t", (warehouse + 24, warehouse), ALL).is_ok_and(|row| row.is_some())
            };
            assert_eq!((0..3).filter(serves).count(), 1);
        }
    }
}

fn keys_by_partition(db: &Db, table: &str) -> Vec<Vec<i64>> {
    let parts = db.scan(table).open().unwrap().split_by_partition().unwrap();
    let threads: Vec<_> = parts.into_iter().map(|part| std::thread::spawn(|| drain(part).unwrap())).collect();
    threads.into_iter().map(|thread| thread.join().unwrap().into_keys().collect()).collect()
}

#[test]
fn collocated_tables_have_the_same_parts_also_after_a_split() {
    for partitioning in [Partitioning::hash(["k"], 4), Partitioning::range(["k"], [30])] {
        let db = Rig::new().open();
        db.create_table("t", pair_schema().partition_by(partitioning.clone())).unwrap();
        let lines = Schema::new().column("order", Type::Integer).column("line", Type::BigInt).key(["line", "order"]);
        db.create_table("lines", lines.partition_by(Partitioning::collocated(["order"], "t"))).unwrap();
        // One table is in segments, and the other in its write cache.
        db.import(import_of((0..60).map(|key| (key, 0)))).unwrap();
        (0..60).for_each(|key| db.put("lines", Row::new().with("order", key).with("line", -key)).unwrap());
        let is_split = db.alter_table("lines", Alter::new().split_partition(10)).is_ok();
        let parts = keys_by_partition(&db, "t");
        assert_eq!(keys_by_partition(&db, "lines"), parts);
        if is_split {
            assert_eq!(parts, [0..10, 10..30, 30..60].map(Vec::from_iter));
        }
        let table = &db.describe().unwrap().tables[0];
        assert!(table.partitions.iter().map(|it| it.rows as usize).eq(parts.iter().map(Vec::len)));
        assert!(parts.len() > 2 && parts.iter().all(|part| !part.is_empty()) && table.collocated_with == ["lines"]);

        db.alter_table("t", Alter::new().partition_by(partitioning)).unwrap();
        assert_eq!(db.describe().unwrap().tables[1].collocated_with, [""; 0]);
    }
}

#[test]
fn a_range_that_has_grown_splits_by_itself() {
    let mut rig = Rig::new();
    rig.config.partition_bytes = 2000;
    let db = rig.open();
    db.create_table("t", pair_schema().partition_by(Partitioning::range(["k"], Vec::<Key>::new()))).unwrap();
    db.create_table("u", pair_schema().partition_by(Partitioning::collocated(ALL, "t"))).unwrap();
    let (mut txn, expected) = (db.begin().unwrap(), (0..500).map(|key| (key, 0)).collect());
    txn.put("u", super::pair(1, 1)).unwrap();
    put_all(&db, (0..500).map(|key| (key, 0))).and_then(|()| db.checkpoint()).unwrap();
    while store(&db).compact_step().unwrap() {}
    txn.commit().unwrap();
    let tables = db.describe().unwrap().tables;
    // A row is 24 bytes with its commit time.
    assert!(tables[0].partitions.iter().all(|it| (20..=84).contains(&it.rows)), "{:?}", tables[0].partitions);
    assert_eq!(tables[0].schema.partitioning(), tables[1].schema.partitioning());
    assert_holds(&db, &expected);
}

#[test]
fn a_new_layout_is_in_the_files_when_the_call_returns() {
    let mut rig = Rig::new();
    rig.config.segment_rows = 1000;
    let (db, expected) = (rig.with_table(), (0..200).map(|key| (key, 0)).collect());
    db.import(import_of((0..200).map(|key| (key, 0)))).unwrap();
    for (alter, files) in [
        (Alter::new().partition_by(Partitioning::hash(ALL, 5)), 5),
        (Alter::new().add_column("x", Type::Text, "x").column_groups([["x"]]).drop_column("x"), 5),
        (Alter::new().partition_by(Partitioning::range(ALL, [50, 100])), 3),
        (Alter::new().partition_by(Partitioning::None), 1),
    ] {
        db.alter_table("t", alter).and_then(|()| store(&db).collect()).unwrap();
        assert_eq!(rig.files(".parquet").len(), files);
        assert_holds(&db, &expected);
    }
    db.alter_table("t", Alter::new().add_column("x", Type::Text, "x")).and_then(|()| db.compact()).unwrap();
    db.alter_table("t", Alter::new().column_groups([["x"]])).and_then(|()| store(&db).collect()).unwrap();
    assert_eq!(rig.files(".parquet").len(), 2);
}

#[test]
fn many_partitions_under_little_memory_do_not_take_many_files() {
    for is_sorted in [true, false] {
        let mut rig = Rig::new();
        rig.config = es2_storage::Config {
            background: false,
            threads: 2,
            least_partition_bytes: 60_000,
            ..es2_storage::Config::for_budget(16 << 20)
        };
        let (db, rows) = (rig.open(), (0..400_000).map(|key| (if is_sorted { key } else { key * 7 % 400_000 }, 0)));
        let last_file = || {
            rig.files(".parquet").iter().map(|it| it.rsplit(['/', '.']).nth(1).unwrap().parse::<u64>().unwrap()).max()
        };
        db.import(import_of(rows).key(["k"]).partition_by(Partitioning::hash(ALL, 100))).unwrap();
        let imported = last_file().unwrap();
        db.alter_table("t", Alter::new().partition_by(Partitioning::hash(ALL, 101)))
            .and_then(|()| store(&db).collect())
            .unwrap();
        // Each partition's run takes a number too.
        assert!(imported < 400 && last_file().unwrap() < imported + 400, "{imported} {:?}", last_file());
        assert_eq!(
            (rig.files(".parquet").len(), pairs(db.scan("t")).unwrap().len(), db.check()),
            (101, 400_000, Ok(vec![]))
        );
    }
}
