//! Unique indexes: random histories against a map in memory, and races.

use std::collections::{BTreeMap, BTreeSet};

use es2_storage::Config;
use fastrand::Rng;

use super::{Rig, import_of, pair, pair_schema, put_all, seeds, store};
use crate::blocking::Db;
use crate::{ALL, Alter, Batch, ErrorKind, Import, ImportMode, Index, IndexKind, Partitioning, Result, Row, col};

type Model = BTreeMap<i64, Option<i64>>;

fn unique(kind: IndexKind) -> Index {
    Index::new(kind, ["v"]).unique().named("v")
}

fn has_duplicate(model: &Model) -> bool {
    model.values().flatten().collect::<BTreeSet<_>>().len() < model.values().flatten().count()
}

/// Makes a random write, in the database and in `next`.
fn write(db: &Db, next: &mut Model, random: &mut Rng) -> Result<()> {
    let row = |key: i64, value: Option<i64>| Row::new().with("k", key).with("v", value);
    let rows: Model = (0..random.usize(1..5))
        .map(|_| (random.i64(..).rem_euclid(40), Some(random.i64(0..70)).filter(|&it| it < 60)))
        .collect();
    let (kind, doomed) = (random.u8(..9), random.i64(0..40));
    match kind {
        0 => next.clear(),
        1..5 => drop(next.remove(&doomed)),
        _ => {}
    }
    if kind == 8 {
        next.values_mut().flatten().for_each(|value| *value = 59 - *value);
        return db.transact(|txn| txn.update("t", col("k").ge(0), [("v", crate::lit(59) - col("v"))])).map(drop);
    }
    next.extend(rows.clone());
    match kind {
        1 | 2 => db
            .apply(rows.into_iter().fold(Batch::new().delete("t", doomed), |it, (k, v)| it.put("t", row(k, v))))
            .map(drop),
        3 | 4 => db.transact(|txn| {
            txn.delete("t", doomed).and_then(|_| rows.iter().try_for_each(|(&k, &v)| txn.put("t", row(k, v))))
        }),
        _ => {
            let lines: String =
                rows.iter().map(|(k, v)| format!("{k},{}\n", v.map(|it| it.to_string()).unwrap_or_default())).collect();
            let import = Import::reader("rows", std::io::Cursor::new(format!("k,v\n{lines}"))).table("t");
            db.import(import.mode(if kind == 0 { ImportMode::Replace } else { ImportMode::Upsert })).map(drop)
        }
    }
}

#[test]
fn just_the_writes_that_would_leave_a_value_twice_are_refused() {
    for seed in seeds(12) {
        let (mut random, mut rig, mut model, mut is_unique) = (Rng::with_seed(seed), Rig::new(), Model::new(), false);
        rig.config = Config { segment_rows: 9, work_bytes: [600, 1 << 20][seed as usize % 2], ..rig.config };
        let db = rig.open();
        db.create_table("t", pair_schema().partition_by(Partitioning::hash(ALL, random.u32(1..4)))).unwrap();
        for _ in 0..150 {
            let (mut next, mut will_be_unique) = (model.clone(), is_unique);
            let outcome = match random.u8(..20) {
                0 => db.checkpoint(),
                1 => store(&db).compact_step().map(drop),
                2 if is_unique => db.alter_table("t", Alter::new().drop_index("v")).map(|()| will_be_unique = false),
                2..9 if !is_unique => {
                    will_be_unique = true;
                    db.alter_table(
                        "t",
                        Alter::new().add_index(unique([IndexKind::Hash, IndexKind::BTree][random.usize(..2)])),
                    )
                }
                _ => write(&db, &mut next, &mut random),
            };
            let is_refused = will_be_unique && has_duplicate(&next);
            assert_eq!(outcome.map_err(|error| error.kind()).err(), is_refused.then_some(ErrorKind::Constraint));
            if !is_refused {
                (model, is_unique) = (next, will_be_unique);
            }
        }
        let rows = db.get("t", crate::lit(true), ALL).unwrap();
        assert_eq!(rows.iter().map(|row| row.deserialize().unwrap()).collect::<Model>(), model);
        assert_eq!(db.check(), Ok(vec![]));
    }
}

#[test]
fn of_commits_that_share_a_sync_only_the_first_gets_a_value() {
    let db = Rig::new().open();
    db.create_table("t", pair_schema().index(unique(IndexKind::Hash))).unwrap();
    put_all(&db, [(1, 10)]).unwrap();
    let (database, snapshot) = (db.0.database().unwrap(), store(&db).snapshot().unwrap());
    let submit = |(key, value)| {
        let (_, commit) =
            es2_access::BoundBatch::bind(&Batch::new().put("t", pair(key, value)), &snapshot, &Default::default())
                .unwrap();
        database.ltm.submit(commit, es2_txn::Leader::Thread).unwrap()
    };
    // The third frees a value that the fourth takes.
    let tickets = store(&db).between_commits(|| [(2, 20), (3, 20), (1, 11), (4, 10), (5, 11)].map(submit));
    assert_eq!(tickets.map(|ticket| es2_access::block_on(ticket.vote()).is_ok()), [true, false, true, true, false]);
}

#[test]
fn a_transaction_that_began_before_the_index_obeys_it() {
    let db = Rig::new().with_table();
    put_all(&db, [(1, 10)]).unwrap();
    let [mut clashing, mut other] = [(); 2].map(|()| db.begin().unwrap());
    clashing.put("t", pair(2, 10)).and_then(|()| other.put("t", pair(3, 30))).unwrap();
    db.alter_table("t", Alter::new().add_index(unique(IndexKind::BTree))).unwrap();
    assert_eq!((clashing.commit().unwrap_err().kind(), other.commit()), (ErrorKind::Constraint, Ok(())));
}

#[test]
fn a_build_over_duplicates_names_one_and_leaves_nothing() {
    let rig = Rig::new();
    let db = rig.with_table();
    db.import(import_of((0..100).map(|key| (key, key)))).and_then(|_| put_all(&db, [(500, 77)])).unwrap();
    let of_import = db.import(import_of([(1, 77), (2, 77)]).table("u").index(unique(IndexKind::Hash))).unwrap_err();
    for error in [db.alter_table("t", Alter::new().add_index(unique(IndexKind::Hash))).unwrap_err(), of_import] {
        assert!(error.kind() == ErrorKind::Constraint && error.to_string().contains("v = 77"), "{error}");
    }
    let tables = db.describe().unwrap().tables;
    assert_eq!((tables.len(), tables[0].indexes.len(), rig.files(".index").len()), (1, 0, 0));
}
