//! Views through a crash or a failure at every I/O step, and views that are wrong.

use std::sync::Arc;
use std::time::Duration;

use es2_storage::fs::Fault;
use es2_storage::{Tuple, Write};
use es2_txn::OneShot;
use fastrand::Rng;
use parking_lot::Mutex;

use super::super::{Rig, store};
use super::{SHAPES, TABLES, import, row, schema, scribble, verify_all};
use crate::blocking::Db;
use crate::{ALL, ErrorKind, Result, View};

const NEVER: Option<Duration> = Some(Duration::from_secs(3600));

fn stocked() -> Rig {
    let (mut rig, mut random) = (Rig::new(), Rng::with_seed(3));
    (rig.config.page_rows, rig.config.row_group_rows, rig.config.segment_rows) = (64, 256, 1024);
    let db = rig.open();
    for (table, name) in TABLES.into_iter().enumerate() {
        db.create_table(name, schema()).and_then(|_| db.import(import(table, &mut random))).unwrap();
    }
    db.create_view("busy_later", SHAPES[1].view(NEVER)).unwrap();
    rig
}

/// Goes on through any fault.
fn work(db: &Db) -> Vec<Result<()>> {
    let mut random = Rng::with_seed(5);
    vec![
        db.transact(|txn| scribble(txn, &mut random)),
        db.refresh_view("busy_later"),
        db.create_view("rivals", SHAPES[3].view(None)).map(drop),
        db.put("products", row(1, 1, &mut random)),
        db.import(import(1, &mut random)).map(drop),
        db.refresh_view("busy_later"),
    ]
}

/// A view that was cut short has left neither its name nor its index behind.
fn assert_recovers(rig: &Rig) {
    let db = rig.open();
    verify_all(&db);
    let (has_view, tables) = (db.table("rivals").is_ok(), db.describe().unwrap().tables.len());
    assert_eq!((tables, store(&db).snapshot().unwrap().views().count()), (4 + usize::from(has_view), tables - 3));
}

#[test]
fn a_loss_of_power_at_any_step_applies_each_change_once() {
    let (rig, images) = (stocked(), Arc::new(Mutex::new(Vec::new())));
    let db = rig.open();
    fn photograph(rig: Rig, images: Arc<Mutex<Vec<Rig>>>) {
        rig.disk.clone().before_call(1, move || {
            images.lock().push(rig.on(rig.disk.after_power_loss(rig.disk.calls(), 0.5)));
            photograph(rig, images);
        });
    }
    photograph(rig.clone(), images.clone());
    work(&db).into_iter().for_each(Result::unwrap);
    rig.disk.heal();
    assert!(images.lock().len() > 50);
    images.lock().iter().for_each(assert_recovers);
}

#[test]
fn a_call_that_fails_leaves_every_view_right() {
    let stock = stocked();
    for call in (0..).step_by(3) {
        let rig = stock.on(stock.disk.after_kill());
        let (db, before) = (rig.open(), rig.disk.calls());
        rig.disk.inject(call, [Fault::FailOnce, Fault::FailAfterEffect][call as usize % 2]);
        let outcomes = work(&db);
        assert!(
            outcomes.iter().all(|it| !it.as_ref().is_err_and(|it| it.kind() == ErrorKind::Corrupt)),
            "{outcomes:?}"
        );
        let has_failed = rig.disk.calls() > before + call;
        rig.disk.heal();
        drop(db);
        assert_recovers(&rig);
        if !has_failed {
            break;
        }
    }
}

#[test]
fn a_refresh_starts_from_the_one_before_whose_outcome_was_unknown() {
    let mut doubts = 0;
    for call in 0.. {
        let (mut rig, shared) = Rig::with_store();
        rig.config.write_cache_bytes = 64 << 10;
        let (db, view) = (rig.with_table(), View::new("SELECT v, count(*) FROM t GROUP BY v"));
        db.create_view("later", view.refresh_every(Duration::from_secs(3600))).unwrap();
        // So many groups that they go into a segment.
        super::super::put_all(&db, (0..40).map(|key| (key, key))).unwrap();
        let (meanwhile, failing) = (db.clone(), shared.clone());
        shared.before_call(0, move || {
            meanwhile.delete("t", 7).unwrap();
            failing.inject(call, Fault::Outage);
        });
        let outcome = db.refresh_view("later").map_err(|error| error.kind());
        doubts += u32::from(outcome == Err(ErrorKind::OutcomeUnknown));
        shared.heal();
        db.refresh_view("later").unwrap();
        assert_eq!((db.check().unwrap(), db.describe_table("later").unwrap().tables[0].rows), (vec![], 39));
        if outcome.is_ok() {
            break;
        }
    }
    assert!(doubts > 0);
}

#[test]
fn check_finds_each_wrong_row_of_a_view_and_of_its_parts() {
    let stock = Rig::new();
    let db = stock.with_table();
    super::super::put_all(&db, (0..200).map(|key| (key, key % 3))).unwrap();
    let query = "SELECT v, sum(k) AS total, max(k) AS last FROM t GROUP BY v HAVING v > 0";
    db.create_view("totals", View::new(query).refresh_every(Duration::from_secs(3600))).unwrap();
    db.delete("t", 7).and_then(|_| db.close()).unwrap();
    for (part, wrong) in [(0, "gone"), (0, "changed"), (0, "extra"), (1, "gone"), (1, "extra"), (2, "gone")] {
        let db = stock.on(stock.disk.after_kill()).open();
        assert_eq!(db.check().unwrap(), []);
        let snapshot = store(&db).snapshot().unwrap();
        let (def, view) = snapshot.views().next().unwrap();
        let def = &snapshot.table([def.id, view.workings, view.backlog][part]).unwrap().def;
        let spec = es2_storage::ScanSpec { columns: def.key.clone(), predicate: None };
        let (_, columns) = snapshot.view(def.id).and_then(|it| it.scan(spec)?.next_rows()).unwrap().unwrap();
        let mut key = es2_storage::KeyBytes::from_slice(es2_types::key::Keys::from_columns(&columns).unwrap().get(0));
        let mut row = snapshot.get(def.id, &key, None).unwrap().unwrap().to_vec();
        match wrong {
            "changed" => row[3] ^= 2,
            "extra" => key[3] ^= 1,
            _ => row.clear(),
        }
        let write = Write {
            table: def.id,
            schema_version: def.version,
            key,
            row: (!row.is_empty()).then(|| Tuple::from(&row[..])),
        };
        db.0.database().unwrap().commit(OneShot::of_derived(vec![write])).unwrap();
        let problems = db.check().unwrap();
        assert!(
            matches!(&problems[..], [only] if only.kind() == ErrorKind::Corrupt && only.to_string().contains("totals")),
            "{part} {wrong}"
        );
    }
}

#[test]
fn a_join_goes_from_keys_to_their_rows_before_it_pairs_two_tables() {
    let db = Rig::new().open();
    for name in ["a", "b", "c"] {
        db.create_table(name, schema()).unwrap();
    }
    let query = "SELECT count(*) FROM a, b, c WHERE a.v = b.v AND c.\"to\" = a.id AND c.v = b.id";
    db.create_view("cycle", View::new(query)).unwrap();
    let indexes = ["a", "b", "c"].map(|name| db.describe_table(name).unwrap().tables[0].indexes.len());
    assert_eq!(indexes, [0, 0, 2]);
}

#[test]
fn deleting_the_least_reads_little_of_a_large_table() {
    let mut rig = Rig::new();
    (rig.config.page_rows, rig.config.row_group_rows, rig.config.segment_rows) = (64, 4096, 1 << 20);
    let (db, mut random) = (rig.with_table(), Rng::with_seed(1));
    db.import(super::super::import_of((0..60_000).map(|key| (key, (key << 32) + random.i64(0..1 << 32))))).unwrap();
    db.create_view("ends", View::new("SELECT min(v) >= 0 AS is_known, min(v) / 4294967296 AS first FROM t")).unwrap();
    db.close().unwrap();
    let (db, before_bytes) = (rig.open(), rig.disk.read_bytes());
    for least in 0..30 {
        db.delete("t", least).unwrap();
        assert_eq!(
            db.get("ends", Vec::<crate::Value>::new(), ALL).unwrap().unwrap().get::<i64>("first"),
            Ok(least + 1)
        );
    }
    let (read_bytes, table) = (rig.disk.read_bytes() - before_bytes, db.describe_table("t").unwrap().tables.remove(0));
    assert!(table.scans == 0 && read_bytes < table.file_bytes / 2, "{read_bytes} of {}", table.file_bytes);
}
