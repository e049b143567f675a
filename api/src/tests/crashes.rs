//! Workloads that commit, flush, import, alter, compact and collect, stopped at each of their I/O calls.

use std::sync::Arc;

use es2_storage::fs::{Fault, SimulatedDisk};
use es2_storage::{Clock, Mode};
use parking_lot::Mutex;

use super::{Pairs, Place, RETENTION, Rig, assert_holds, import_of, pair, pairs, put_all, store};
use crate::blocking::Db;
use crate::{AccessPath, Alter, AsOf, Batch, ErrorKind, ImportMode, Index, IndexKind, Partitioning, Result, Type, col};

#[derive(Clone, Copy, Debug)]
enum Step {
    /// Creates the table, if an earlier one has failed to.
    Import(i64, i64),
    Put(i64, i64),
    Transfer(i64, i64),
    DeleteRange(i64, i64),
    Checkpoint,
    Compact,
    OutlastRetention,
    /// Widens a column, and divides the table.
    Alter,
    Truncate,
    AddIndex,
}

const WORKLOAD: [Step; 14] = {
    use Step::*;
    [
        Import(0, 12),
        Put(8, 16),
        Transfer(1, 9),
        Checkpoint,
        Put(0, 3),
        Put(2, 4),
        Import(10, 20),
        DeleteRange(5, 6),
        DeleteRange(12, 30),
        AddIndex,
        Compact,
        Transfer(2, 3),
        OutlastRetention,
        Put(20, 22),
    ]
};

/// For a shared store, whose writer also has a link to keep and a term to begin.
const SHARED_WORKLOAD: [Step; 7] = {
    use Step::*;
    [Import(0, 6), Put(4, 8), Alter, Transfer(1, 9), Truncate, OutlastRetention, Put(2, 4)]
};

impl Step {
    /// Each step writes its own `value`, so that no two states are alike.
    fn run(self, rig: &Rig, db: &Db, value: i64) -> Result<()> {
        match self {
            Self::Import(from, to) => db
                .import(import_of((from..to).rev().map(|key| (key, value))).key(["k"]).mode(ImportMode::Upsert))
                .map(drop),
            Self::Put(from, to) => put_all(db, (from..to).map(|key| (key, value))),
            Self::Transfer(from, to) => {
                db.transact(|txn| txn.delete("t", from).and_then(|_| txn.put("t", pair(to, value))))
            }
            Self::DeleteRange(from, to) => db.delete("t", col("k").between(from, to - 1)).map(drop),
            Self::Checkpoint => store(db).checkpoint(),
            Self::Compact => db.compact(),
            Self::Alter => {
                let alter = Alter::new().widen_column("v", Type::Decimal { precision: 20, scale: 0 });
                db.alter_table("t", alter.partition_by(Partitioning::hash(["k"], 2)))
            }
            Self::AddIndex => db.alter_table("t", Alter::new().add_index(Index::new(IndexKind::BTree, ["v"]))),
            Self::Truncate => db.truncate_table("t").map(drop),
            Self::OutlastRetention => {
                rig.clock.sleep(RETENTION * 2);
                store(db).collect()
            }
        }
    }

    fn applied(self, mut pairs: Pairs, value: i64) -> Pairs {
        match self {
            Self::Import(from, to) | Self::Put(from, to) => pairs.extend((from..to).map(|key| (key, value))),
            Self::Transfer(from, to) => drop((pairs.remove(&from), pairs.insert(to, value))),
            Self::DeleteRange(from, to) => pairs.retain(|key, _| !(from..to).contains(key)),
            Self::Truncate => pairs.clear(),
            _ => {}
        }
        pairs
    }
}

/// What a database that is opened now may hold.
#[derive(Clone, Default)]
struct Promise {
    acknowledged: Pairs,
    /// With the commit that is under way, or whose outcome is unknown.
    possible: Option<Pairs>,
    past: Vec<(AsOf, Pairs)>,
}

const PLACES: [Place; 2] = [Place::Folder, Place::SameDisk];

fn new_rig(place: &Place) -> Rig {
    let mut rig = Rig::at(place.clone());
    // Small enough that the second range is deleted in bulk and that imports are sorted in several runs.
    (rig.config.write_cache_bytes, rig.config.work_bytes, rig.config.segment_rows) = (8_000, 100, 10);
    rig
}

/// Runs the workload through any faults, keeping `promise` up to date.
fn run_workload(rig: &Rig, promise: &Mutex<Promise>) {
    let Ok(db) = rig.try_open(Mode::Create) else { return };
    let mut is_stopped = false;
    let workload = if matches!(rig.place, Place::Folder) { &WORKLOAD[..] } else { &SHARED_WORKLOAD };
    for (&step, value) in workload.iter().zip(1..) {
        let next = step.applied(promise.lock().acknowledged.clone(), value);
        if !is_stopped {
            promise.lock().possible = Some(next.clone());
        }
        if matches!(step, Step::OutlastRetention) {
            promise.lock().past.clear();
        }
        let outcome = step.run(rig, &db, value);
        let mut promise = promise.lock();
        match outcome.map_err(|error| (error.kind(), error)) {
            _ if is_stopped && next == promise.acknowledged => {}
            Ok(()) => {
                assert!(!is_stopped, "{step:?} was acknowledged after an unknown outcome");
                (promise.acknowledged, promise.possible) = (next.clone(), None);
                promise.past.push((rig.mark(), next));
            }
            Err((ErrorKind::OutcomeUnknown, _)) => is_stopped = true,
            Err((ErrorKind::Unavailable | ErrorKind::NotFound, _)) => drop(promise.possible.take_if(|_| !is_stopped)),
            Err((_, error)) => panic!("{step:?}: {error}"),
        }
    }
}

/// Recovers, checks the promise, and returns the database with what it holds.
fn recover(rig: &Rig, promise: &Promise) -> (Db, Pairs) {
    let db = rig.open();
    if db.table("t").is_err() {
        assert_eq!(promise.acknowledged, Pairs::new(), "the table is gone");
        return (db, Pairs::new());
    }
    let found = pairs(db.scan("t")).unwrap();
    assert!(
        found == promise.acknowledged || Some(&found) == promise.possible.as_ref(),
        "{found:?} for {:?}",
        promise.acknowledged
    );
    assert_eq!(pairs(db.scan("t").filter(col("v").gt(0)).path(AccessPath::Index)).unwrap(), found);
    for (moment, expected) in promise.past.iter().rev().take(3).filter(|(_, expected)| !expected.is_empty()) {
        assert_eq!(&pairs(db.scan("t").as_of(*moment)).unwrap(), expected);
    }
    (db, found)
}

/// Calls `hook` before each call that the disk gets from now on.
fn before_each_call(disk: &SimulatedDisk, nth: u64, hook: Arc<dyn Fn() + Send + Sync>) {
    let again = disk.clone();
    disk.before_call(nth, move || {
        hook();
        before_each_call(&again, 1, hook);
    });
}

/// The disk as it is before each call of `work`, with the promise that holds then.
fn stops(rig: &Rig, promise: &Arc<Mutex<Promise>>, work: impl FnOnce()) -> Vec<(Rig, Promise)> {
    let stops = Arc::new(Mutex::new(Vec::new()));
    let (for_hook, promise, copy) = (stops.clone(), promise.clone(), rig.clone());
    before_each_call(
        &rig.disk,
        0,
        Arc::new(move || for_hook.lock().push((copy.on(copy.disk.after_kill()), promise.lock().clone()))),
    );
    work();
    rig.disk.heal();
    std::mem::take(&mut stops.lock())
}

fn workload_stops(place: &Place) -> Vec<(Rig, Promise)> {
    let (rig, promise) = (new_rig(place), Arc::default());
    let stops = stops(&rig, &promise, || run_workload(&rig, &promise));
    assert_eq!(promise.lock().past.len(), 2, "the workload runs to its end");
    stops
}

#[test]
fn power_may_fail_at_any_step() {
    for (number, (rig, promise)) in (0..).zip(PLACES.iter().flat_map(workload_stops)) {
        println!("before call {number}");
        for survival in [0.0, 0.5, 0.9] {
            let (db, _) = recover(&rig.on(rig.disk.after_power_loss(number, survival)), &promise);
            assert_eq!(db.check().unwrap(), []);
        }
    }
}

/// The process is killed first, which leaves unsynced data for recovery to build on; then power fails during recovery.
#[test]
fn recovery_may_be_stopped_at_any_step() {
    let mut last_files = Vec::new();
    for (number, (rig, promise)) in (0..).zip(PLACES.iter().flat_map(workload_stops)) {
        // Calls that only read leave the same disk, and so the same recovery.
        let files: Vec<_> = [rig.disk.after_kill(), rig.disk.after_power_loss(0, 0.0)]
            .iter()
            .flat_map(|disk| disk.files().into_iter().map(|path| (disk.contents(&path).unwrap(), path)))
            .collect();
        if std::mem::replace(&mut last_files, files.clone()) == files {
            continue;
        }
        let (promise, mut recovered) = (Arc::new(Mutex::new(promise)), None);
        for (inner, (rig, promise)) in (0..).zip(stops(&rig, &promise, || recovered = Some(rig.open()))) {
            println!("before call {number}, and call {inner} of recovery");
            recover(
                &rig.on(rig.disk.after_power_loss(number * 1000 + inner, 0.5)),
                &Promise { past: Vec::new(), ..promise },
            );
        }
        // What recovery has shown is as good as acknowledged, although the dead process may not have synced it.
        let acknowledged = recovered.and_then(|db| pairs(db.scan("t")).ok()).unwrap_or_default();
        recover(&rig.on(rig.disk.after_power_loss(0, 0.0)), &Promise { acknowledged, ..Promise::default() });
    }
}

fn survives_at_any_step(fault: Fault) {
    for (place, call) in
        PLACES.iter().flat_map(|place| (0..workload_stops(place).len() as u64).map(move |call| (place, call)))
    {
        println!("{fault:?} at call {call}");
        let (rig, promise) = (new_rig(place), Mutex::default());
        rig.disk.inject(call, fault);
        run_workload(&rig, &promise);
        rig.disk.heal();
        // What is found after reopening has been seen, so it must outlast a later loss of power too.
        let (db, mut found) = recover(&rig, &promise.lock());
        if found.is_empty() {
            continue;
        }
        db.apply(Batch::new().put("t", pair(0, 99))).unwrap();
        found.insert(0, 99);
        let rig = rig.on(rig.disk.after_power_loss(call, 0.0));
        let db = rig.open();
        assert_holds(&db, &found);
        db.discard_history().and_then(|()| db.compact()).unwrap();
        rig.clock.sleep(rig.config.grace);
        store(&db).collect().unwrap();
        let table = db.describe().unwrap().tables.remove(0);
        let files = table.segments as usize * (1 + table.indexes.len());
        assert_eq!(
            rig.disk.files().iter().filter(|path| path.starts_with("tables")).count(),
            files,
            "{:?}",
            rig.disk.files()
        );
    }
}

#[test]
fn any_call_may_fail() {
    survives_at_any_step(Fault::FailOnce);
}

#[test]
fn any_call_may_take_effect_and_report_failure() {
    survives_at_any_step(Fault::FailAfterEffect);
}

#[test]
fn the_disk_may_fill_at_any_step() {
    survives_at_any_step(Fault::DiskFull);
}

#[test]
fn a_full_disk_is_named_and_writes_go_on_once_there_is_room() {
    let rig = Rig::new();
    let db = rig.with_table();
    rig.disk.inject(0, Fault::DiskFull);
    for error in [put_all(&db, [(1, 1)]).unwrap_err(), db.import(import_of([(2, 2)])).unwrap_err()] {
        assert_eq!(error.kind(), ErrorKind::Unavailable);
        assert!(error.to_string().contains("the disk is full"), "{error}");
    }
    rig.disk.heal();
    put_all(&db, [(3, 3)]).unwrap();
    assert_holds(&db, &[(3, 3)].into());
}

#[test]
fn after_a_failed_sync_nothing_is_acknowledged_until_reopening() {
    let rig = Rig::new();
    let db = rig.with_table();
    put_all(&db, [(1, 1)]).unwrap();
    // A commit that fits in the log's file is a write and a sync.
    rig.disk.inject(1, Fault::FailOnce);
    assert_eq!(put_all(&db, [(2, 2)]).unwrap_err().kind(), ErrorKind::OutcomeUnknown);
    for refused in [put_all(&db, [(3, 3)]), db.import(import_of([(4, 4)])).map(drop), db.compact()] {
        assert!(refused.unwrap_err().to_string().contains("until it is reopened"));
    }
    assert_eq!(pairs(db.scan("t")).unwrap(), [(1, 1)].into());
    drop(db);
    put_all(&rig.open(), [(5, 5)]).unwrap();
}

#[test]
fn a_log_cut_at_any_byte_loses_only_what_was_not_yet_acknowledged() {
    let rig = Rig::new();
    let (db, path) = (rig.with_table(), &rig.files(".log")[0]);
    let used_bytes = || rig.disk.contents(path).unwrap().iter().rposition(|&byte| byte != 0).unwrap() + 1;
    // The log's length when each state was acknowledged. No value is zero, so no frame ends in a zero byte.
    let mut states = vec![(0, Pairs::new())];
    for value in 1..8 {
        let written = (0..value).map(|key| (key * 3 % 7, value));
        put_all(&db, written.clone()).unwrap();
        states.push((used_bytes(), states.last().unwrap().1.clone().into_iter().chain(written).collect()));
    }
    let log = rig.disk.contents(path).unwrap();
    let header_bytes = log.iter().position(|&byte| byte == b'\n').unwrap() + 25;
    for cut in 0..=used_bytes() {
        let mut expected = states.iter().rfind(|state| state.0 <= cut).unwrap().1.clone();
        // A file appears with its header, so only frames can be found as zeros or as other bytes.
        let tails = if cut < header_bytes { vec![vec![]] } else { vec![vec![], vec![0; 999], vec![0xee; 999]] };
        for tail in tails {
            let rig = rig.on(rig.disk.after_kill());
            rig.disk.overwrite(path, &[&log[..cut], &tail].concat()).unwrap();
            expected.remove(&50);
            let db = rig.open();
            assert_eq!(pairs(db.scan("t")).unwrap(), expected, "cut at {cut}");
            put_all(&db, [(50, 1)]).unwrap();
            expected.insert(50, 1);
            assert_eq!(
                pairs(rig.on(rig.disk.after_power_loss(0, 0.0)).open().scan("t")).unwrap(),
                expected,
                "cut at {cut}"
            );
        }
    }
}
