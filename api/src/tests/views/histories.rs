//! Random transactions from several threads, beside imports, refreshes, new views and losses of power.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use es2_storage::Timestamp;
use fastrand::Rng;

use super::super::{Rig, seeds, store};
use super::{KEYS, SHAPES, TABLES, import, row, schema, scribble, verify, verify_all};
use crate::blocking::Db;
use crate::{Alter, Batch, ErrorKind, ImportMode, Isolation, Partitioning, Result};

const WRITERS: usize = 3;
const STEPS: usize = 25;

fn unless_conflict(outcome: Result<()>) {
    outcome.or_else(|error| if error.kind() == ErrorKind::Conflict { Ok(()) } else { Err(error) }).unwrap();
}

fn write(db: &Db, random: &mut Rng) -> Result<()> {
    let table = random.usize(..3);
    match random.u8(..40) {
        0 | 1 => db.import(import(table, random)).map(drop),
        2 => db.import(import(table, random).mode(ImportMode::Replace)).map(drop),
        3 if random.bool() => db.truncate_table(TABLES[table]).map(drop),
        4 => db.delete(TABLES[table], crate::col("v").gt(random.i64(0..300))).map(drop),
        5..=14 => {
            let mut put =
                |batch: Batch, table: usize| batch.put(TABLES[table], row(table, random.i64(0..KEYS[table]), random));
            db.apply([table, 0, 1, 1].into_iter().fold(Batch::new(), &mut put)).map(drop)
        }
        choice => {
            let mut txn = db.begin_with(if choice % 2 == 0 { Isolation::Snapshot } else { Isolation::Serializable })?;
            scribble(&mut txn, random)?;
            if choice < 19 { txn.rollback() } else { txn.commit() }
        }
    }
}

fn manage(db: &Db, random: &mut Rng) -> Result<()> {
    let (shape, is_deferred) = (&SHAPES[random.usize(..SHAPES.len())], random.bool());
    let name = format!("{}{}", shape.name, if is_deferred { "_later" } else { "" });
    let interval = is_deferred.then(|| Duration::from_millis([2, 3_600_000][random.usize(..2)]));
    match (db.table(&name).is_ok(), random.u8(..10)) {
        (false, _) => db.create_view(&name, shape.view(interval)).map(drop),
        (_, 0) => db.drop_view(&name),
        (_, 1 | 2) => db.checkpoint(),
        (_, 3) => store(db).compact_step().map(drop),
        _ => db.refresh_view(&name),
    }
}

fn new_rig(random: &mut Rng) -> Rig {
    let mut rig = Rig::new();
    // The small ones spill change tables, and have refreshes bypass the log.
    rig.config.work_bytes = [2000, 20_000, 4 << 20][random.usize(..3)];
    rig.config.write_cache_bytes = [40_000, 2 << 20][random.usize(..2)];
    (rig.config.background, rig.config.page_rows, rig.config.row_group_rows, rig.config.segment_rows) =
        (random.bool(), 16, 64, 256);
    let db = rig.open();
    for (table, name) in TABLES.into_iter().enumerate() {
        db.create_table(name, schema()).and_then(|_| db.import(import(table, random))).unwrap();
        let divided = Alter::new().column_groups([["v"]]).partition_by(Partitioning::hash(["id"], 2));
        (random.u8(..4) == 0).then(|| db.alter_table(name, divided).unwrap());
    }
    for (name, interval) in [("by_category", None), ("by_category_later", Some(Duration::from_secs(3600)))] {
        db.create_view(name, SHAPES[0].view(interval)).unwrap();
    }
    rig
}

#[test]
fn both_modes_equal_their_recomputation_at_every_snapshot() {
    let (behind, of_the_past) = (AtomicUsize::new(0), AtomicUsize::new(0));
    for seed in seeds(6) {
        let mut random = Rng::with_seed(seed);
        let mut rig = new_rig(&mut random);
        for _ in 0..2 {
            let (db, is_done, (crashed, crash)) = (rig.open(), AtomicBool::new(false), std::sync::mpsc::channel());
            verify_all(&db);
            let (disk, first) = (rig.disk.clone(), store(&db).snapshot().unwrap().timestamp());
            rig.disk.before_call(random.u64(..1500), move || crashed.send(disk.after_power_loss(seed, 0.5)).unwrap());
            std::thread::scope(|scope| {
                let spawn = |step: fn(&Db, &mut Rng) -> Result<()>| {
                    let (db, mut random) = (&db, random.fork());
                    scope.spawn(move || (0..STEPS).for_each(|_| unless_conflict(step(db, &mut random))))
                };
                let workers: Vec<_> =
                    [write as fn(&Db, &mut Rng) -> _; WRITERS].into_iter().chain([manage as _]).map(spawn).collect();
                let mut random = random.fork();
                let (db, is_done, behind, of_the_past) = (&db, &is_done, &behind, &of_the_past);
                scope.spawn(move || {
                    while !is_done.load(Ordering::Relaxed) {
                        let now = store(db).snapshot().unwrap();
                        behind.fetch_add(verify(db, &now).unwrap(), Ordering::Relaxed);
                        let past = now.at(Timestamp(random.u64(first.0..=now.timestamp().0))).unwrap();
                        of_the_past
                            .fetch_add(verify(db, &past).map(|_| past.is_past().into()).unwrap(), Ordering::Relaxed);
                    }
                });
                let outcomes: Vec<_> = workers.into_iter().map(|worker| worker.join()).collect();
                is_done.store(true, Ordering::Relaxed);
                assert!(outcomes.iter().all(|outcome| outcome.is_ok()));
            });
            rig.disk.heal();
            verify_all(&db);
            rig = rig.on(crash.try_recv().unwrap_or_else(|_| rig.disk.after_power_loss(seed, 0.0)));
        }
        verify_all(&rig.open());
    }
    assert!(behind.into_inner() > 0 && of_the_past.into_inner() > 0);
}
