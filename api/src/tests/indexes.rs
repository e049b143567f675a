//! What indexes spare a read, what the optimizer chooses, and what building one may meet. That no path changes an
//! answer is the model test's part. A read that should not touch a file is shown by destroying that file.

use std::sync::atomic::{AtomicBool, Ordering};

use es2_storage::{Config, Mode};

use super::{Rig, import_of, pair, pairs, put_all, store};
use crate::blocking::{Db, ScanBuilder};
use crate::{ALL, AccessPath, Alter, ErrorKind, Import, Index, IndexKind, Partitioning, Row, Value, col};

const ROWS: i64 = 60_000;

fn index(kind: IndexKind, columns: &str) -> Index {
    Index::new(kind, columns.split(',')).named(columns)
}

/// A table with pages of the usual size. `a` and `b` are scattered, `c` follows `a`, and `tag` has few values.
fn stocked(indexes: impl IntoIterator<Item = Index>) -> (Rig, Db) {
    let mut rig = Rig::new();
    rig.config =
        Config { background: false, segment_rows: ROWS as usize / 2, threads: 1, ..Config::for_budget(1 << 30) };
    let line = |k: i64| {
        let (a, tag) = (k * 7919 % ROWS, if k % 10 == 0 { String::new() } else { format!("t{}", (k % 7).min(2)) });
        format!("{k},{a},{},{},{tag},note {k}\n", k * 104_729 % ROWS, a + 5)
    };
    let csv = "k,a,b,c,tag,note\n".to_owned() + &(0..ROWS).map(line).collect::<String>();
    let (db, import) = (rig.open(), Import::reader("rows", std::io::Cursor::new(csv)).table("t").key(["k"]));
    db.import(indexes.into_iter().fold(import, Import::index)).unwrap();
    (rig, db)
}

fn ruined(rig: &Rig, is_ruined: impl Fn(usize) -> bool, extension: &str) -> Db {
    let rig = rig.on(rig.disk.after_kill());
    let files = rig.files(extension).into_iter().enumerate().filter(|(number, _)| is_ruined(*number));
    files.for_each(|(_, path)| rig.disk.overwrite(&path, b"").unwrap());
    rig.try_open(Mode::Write).unwrap()
}

fn filtered(db: &Db, condition: &str) -> ScanBuilder {
    db.scan("t").filter(condition.parse().unwrap())
}

fn chosen(scan: ScanBuilder) -> String {
    let explanation = scan.explain_count().unwrap();
    let chosen: Vec<_> = explanation.candidates.iter().filter(|candidate| candidate.is_chosen).collect();
    assert_eq!(chosen.len(), 1, "{explanation:?}");
    chosen[0].path.clone()
}

#[test]
fn the_optimizer_takes_each_path_where_it_is_cheapest() {
    use IndexKind::*;
    let (_, db) = stocked([index(BTree, "a"), index(Hash, "note"), index(Kd, "b,c"), index(Bitmap, "tag")]);
    for (condition, path) in [
        ("k IN (1, 2) AND a > 0", "key look-up"),
        ("note = 'note 5'", "index look-up"),
        ("b < 900 AND c < 900", "index look-up"),
        ("a < 500", "index scan"),
        ("NOT tag = 't1'", "index scan"),
        ("a < 500 AND tag = 't1'", "index intersection"),
        ("a < 100 OR note IN ('note 1', 'note 2')", "index union"),
        (&(0..200).map(|it| format!("a BETWEEN {it}00 AND {it}30")).collect::<Vec<_>>().join(" OR "), "index scan"),
        ("a > 10", "scan"),
        ("a % 2 = 0", "scan"),
        ("k < 100 AND a > 30000", "scan"),
    ] {
        assert_eq!(chosen(filtered(&db, condition)), path, "{condition}");
        assert_eq!(chosen(filtered(&db, condition).path(AccessPath::Scan)), "scan");
    }
    assert_eq!(chosen(filtered(&db, "a > 10").path(AccessPath::Index)), "index scan");
    assert_eq!(chosen(db.scan("t").nearest([("c", 5), ("b", 5)], 3)), "nearest by index");

    // In the new segment, every row matches.
    let csv = "k,a\n".to_owned() + &(ROWS..ROWS + 30_000).map(|k| format!("{k},{}\n", k % 500)).collect::<String>();
    db.import(Import::reader("more", std::io::Cursor::new(csv)).table("t")).unwrap();
    assert_eq!(chosen(filtered(&db, "a < 500")), "hybrid: index scan in 2 of 3 segments");
    let table = db.describe().unwrap().tables.remove(0);
    assert_eq!((table.scans, table.indexes.iter().map(|index| index.uses).collect::<Vec<_>>()), (25, vec![6, 2, 2, 2]));
}

#[test]
fn a_long_condition_has_few_candidates_and_a_hot_row_one_entry() {
    let (_, db) = stocked([index(IndexKind::BTree, "a"), index(IndexKind::BTree, "b")]);
    let condition = (0..300).map(|it| format!("NOT (a = {it} AND b = {it})")).collect::<Vec<_>>().join(" AND ");
    let explanation = filtered(&db, &condition).limit(1).explain().unwrap();
    assert!(explanation.candidates.len() < 100 && explanation.candidates[0].is_chosen);

    db.apply((0..1000).fold(crate::Batch::new(), |batch, _| batch.update("t", 1, [("c", col("c") + 1)]))).unwrap();
    (0..4).for_each(|_| assert_eq!(db.get("t", col("a").eq(7919), ["c"]), Ok(vec![Row::new().with("c", 8924_i64)])));
    assert_eq!(chosen(filtered(&db, "a = 7919")), "index look-up");
}

#[test]
fn an_index_that_wins_only_in_memory_gets_there_in_time() {
    let (_, db) = stocked([index(IndexKind::BTree, "a")]);
    let paths: Vec<_> = (0..12).map(|_| chosen(filtered(&db, "a < 30000"))).collect();
    assert_eq!([&*paths[0], &*paths[11]], ["scan", "index scan"]);
}

#[test]
fn statistics_follow_the_rows() {
    let (_, db) = stocked([]);
    let assert_estimates = |conditions: &[&str]| {
        for condition in conditions {
            let explanation = filtered(&db, condition).explain().unwrap();
            let (estimated, actual) = (explanation.estimated_rows as f64, explanation.actual_rows as f64);
            assert!((estimated - actual).abs() <= 0.2 * actual + 300.0, "{condition}: {explanation:?}");
        }
    };
    // Columns that were taken as independent would give 600 and 15,000 for the last two.
    assert_estimates(&[
        "a < 6000",
        "a = 7",
        "tag = 't2'",
        "tag IS NULL",
        "a < 6000 AND c < 6000",
        "a < 30000 AND c > 31000",
    ]);
    let columns = db.describe().unwrap().tables.remove(0).columns;
    assert!(columns[1].distinct.abs_diff(ROWS as u64) < 6000 && columns[1].histogram.len() == 101);
    assert_eq!((columns[4].distinct, columns[4].nulls, &columns[4].frequent[0].0), (3, 6000, &Value::from("t2")));

    db.delete("t", col("a").lt(6000)).unwrap();
    db.transact(|txn| txn.update("t", col("a").gt(50_000), [("tag", "new")])).unwrap();
    assert_estimates(&["a < 6000", "tag = 'new'"]);
    db.compact().unwrap();
    assert_estimates(&["a < 6000", "tag = 'new'"]);
}

#[test]
fn counts_from_bitmaps_and_rows_from_a_covering_index_need_no_segment() {
    let (rig, db) = stocked([index(IndexKind::Bitmap, "tag"), index(IndexKind::BTree, "a").include(["note"])]);
    db.delete("t", 1).and_then(|_| db.close()).unwrap();
    let db = rig.open();
    let counts = |db: &Db| {
        ["tag <> 't2' OR tag IS NULL", "tag = 't1' AND a < 900"]
            .map(|it| filtered(db, it).path(AccessPath::Index).count())
    };
    let expected = (counts(&db), db.get("t", col("a").eq(7919 * 2), ["k", "note"]));
    assert_eq!(expected.1, Ok(vec![Row::new().with("k", 2_i64).with("note", "note 2")]));
    db.checkpoint().unwrap();
    // The statistics are in the segments, so they are read first.
    db.describe().unwrap();
    rig.files(".parquet").iter().for_each(|path| rig.disk.overwrite(path, b"").unwrap());
    assert_eq!((counts(&db), db.get("t", col("a").eq(7919 * 2), ["k", "note"])), expected);
    assert_eq!(db.get("t", col("a").eq(7919 * 3), ALL).unwrap_err().kind(), ErrorKind::Corrupt);
}

#[test]
fn the_global_level_skips_partitions() {
    // Each partition has values of its own between the least and the greatest, so no statistic tells them apart.
    for kind in [IndexKind::Hash, IndexKind::BTree] {
        let mut rig = Rig::new();
        rig.config.segment_rows = 1000;
        let (db, value) = (rig.open(), |key: i64| [0, 1000, 10 + key / 30][key as usize % 3]);
        let import = import_of((0..90).map(|key| (key, value(key)))).key(["k"]).index(index(kind, "v"));
        db.import(import.partition_by(Partitioning::range(ALL, [30, 60]))).unwrap();
        assert_eq!(db.get("t", col("v").eq(-1), ALL), Ok(vec![]));
        let reads = |value: i64| {
            let before = rig.disk.calls();
            (db.get("t", col("v").eq(value), ["k"]).unwrap().len(), rig.disk.calls() - before)
        };
        assert_eq!(reads(500), (0, 0), "{kind}");
        assert_eq!(reads(11).0, 10);
    }
}

#[test]
fn an_index_is_not_built_again_at_open_and_goes_with_its_files() {
    let (rig, db) = stocked([index(IndexKind::Hash, "a")]);
    let files = rig.files(".index");
    db.close().unwrap();
    let db = rig.open();
    assert_eq!((db.get("t", col("a").eq(7919), ["k"]).unwrap().len(), rig.files(".index")), (1, files));

    // Dropping is the cure for a damaged one.
    let damaged = ruined(&rig, |number| number == 0, ".index");
    assert_eq!(
        (damaged.check().unwrap().len(), filtered(&damaged, "a = 7").count().unwrap_err().kind()),
        (1, ErrorKind::Corrupt)
    );
    damaged.alter_table("t", Alter::new().drop_index("a").add_index(index(IndexKind::Hash, "a"))).unwrap();
    assert_eq!((damaged.check(), filtered(&damaged, "a = 7").count()), (Ok(vec![]), Ok(1)));

    db.alter_table("t", Alter::new().drop_column("a")).and_then(|()| store(&db).collect()).unwrap();
    assert_eq!((rig.files(".index").len(), db.table("t").unwrap().schema().indexes().len()), (0, 0));
}

#[test]
fn an_index_is_built_beside_writers() {
    let mut rig = Rig::new();
    rig.config = Config { background: true, write_cache_bytes: 50_000, segment_rows: 500, ..rig.config };
    let (db, is_over) = (rig.with_table(), AtomicBool::new(false));
    db.import(import_of((0..3000).map(|key| (key, key)))).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for round in (1..).take_while(|_| !is_over.load(Ordering::Relaxed)) {
                put_all(&db, [(round * 7 % 4000, 10_000 + round)])
                    .and_then(|()| db.delete("t", round * 13 % 4000))
                    .unwrap();
            }
        });
        let indexes =
            [index(IndexKind::Hash, "v").unique(), index(IndexKind::Kd, "v,k"), Index::new(IndexKind::Bitmap, ["v"])];
        let outcomes = indexes.map(|index| db.alter_table("t", Alter::new().add_index(index)));
        is_over.store(true, Ordering::Relaxed);
        assert_eq!(outcomes, [Ok(()), Ok(()), Ok(())]);
    });
    assert_eq!(pairs(filtered(&db, "v >= 0").path(AccessPath::Index)), pairs(db.scan("t")));
    assert_eq!(db.check(), Ok(vec![]));
}

#[test]
fn a_read_through_an_index_admits_no_phantom() {
    let kinds = [(IndexKind::Hash, "v"), (IndexKind::BTree, "v"), (IndexKind::Bitmap, "v"), (IndexKind::Kd, "v,k")];
    // A row comes, moves in, moves out, or changes elsewhere.
    let changes = [((100, 5), true), ((6, 5), true), ((5, 6), true), ((6, 7), false)];
    for ((kind, columns), ((key, value), conflicts), way) in
        kinds.into_iter().flat_map(|a| changes.into_iter().flat_map(move |b| (0..3).map(move |c| (a, b, c))))
    {
        let db = Rig::new().open();
        db.import(import_of((0..50).map(|key| (key, key))).key(["k"]).index(index(kind, columns))).unwrap();
        let mut txn = db.begin().unwrap();
        assert_eq!(txn.scan("t").filter(col("v").eq(5)).path(AccessPath::Index).count(), Ok(1));
        txn.put("t", pair(200, 200)).unwrap();
        match way {
            0 => put_all(&db, [(key, value)]),
            1 => put_all(&db, [(key, value)]).and_then(|()| db.compact()),
            _ => db.import(import_of([(key, value)]).mode(crate::ImportMode::Upsert)).map(drop),
        }
        .unwrap();
        assert_eq!(
            txn.commit().map_err(|error| error.kind()).err(),
            conflicts.then_some(ErrorKind::Conflict),
            "{kind} {key} {way}"
        );
        assert!(db.describe().unwrap().tables[0].indexes[0].uses > 0);
    }
}

#[test]
fn the_columns_that_an_order_goes_by_count_as_read() {
    let db = Rig::new().open();
    db.import(import_of((0..9).map(|key| (key, key))).key(["k"]).index(index(IndexKind::BTree, "v"))).unwrap();
    let orders: [fn(ScanBuilder) -> ScanBuilder; 2] =
        [|scan| scan.in_order_of("v").limit(1), |scan| scan.nearest([("v", -9)], 1)];
    for (order, value) in orders.into_iter().zip([-1, -2]) {
        let mut txn = db.begin().unwrap();
        order(txn.scan("t").columns(["k"])).count().and_then(|_| txn.put("t", pair(20, 20))).unwrap();
        put_all(&db, [(5, value)]).unwrap();
        assert_eq!(txn.commit().unwrap_err().kind(), ErrorKind::Conflict);
    }
}
