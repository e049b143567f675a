//! Epochs, the retention, and snapshots that stay open.

use std::time::Duration;

use es2_storage::{Clock, Mode, Timestamp};

use super::{Pairs, RETENTION, Rig, drain, import_of, pairs, put_all, store};
use crate::{ALL, AsOf, ErrorKind, ImportMode, col};

#[test]
fn an_epoch_shows_the_commits_up_to_its_close() {
    let rig = Rig::new();
    let db = rig.with_table();
    let first = db.describe().unwrap().epoch;
    for value in 0..3 {
        put_all(&db, [(0, -1)]).and_then(|()| put_all(&db, [(0, value)])).unwrap();
        rig.clock.sleep(Duration::from_secs(1));
    }
    let at = |epoch| pairs(db.scan("t").as_of(AsOf::Epoch(epoch)));
    assert_eq!([0, 1, 2].map(|nth| at(first + nth).unwrap()[&0]), [0, 1, 2]);
    assert_eq!(at(first - 1).unwrap_err().kind(), ErrorKind::NotFound, "the table did not exist");
    assert!(at(first + 4).unwrap_err().to_string().contains("has not begun"));

    // Reading the current epoch closes it, so the answer stands even if the clock then goes back.
    let before = rig.clock.now();
    assert_eq!(at(first + 3).unwrap()[&0], 2);
    rig.clock.set(before);
    put_all(&db, [(0, 9)]).unwrap();
    assert_eq!((at(first + 3).unwrap()[&0], pairs(db.scan("t")).unwrap()[&0]), (2, 9));
}

#[test]
fn readers_just_below_at_and_above_the_collection_watermark() {
    for compacts in [false, true] {
        let rig = Rig::new();
        let db = rig.with_table();
        // One commit each microsecond, each in a checkpoint of its own.
        let start = rig.clock.now().0 + 100;
        for value in 0..5 {
            rig.clock.set(Timestamp(start + value));
            put_all(&db, [(0, value as i64), (1 + value as i64, 0)]).and_then(|()| store(&db).checkpoint()).unwrap();
        }
        let at = |offset: u64| db.scan("t").as_of(AsOf::Time(Timestamp(start + offset).to_system()));
        let (expected, opened_in_time) = ([1, 2, 3].map(|offset| pairs(at(offset)).unwrap()), at(1).open().unwrap());
        let history_files = rig.files(".deaths").len();

        rig.clock.set(Timestamp(start + 2).plus(RETENTION));
        if compacts { db.compact() } else { store(&db).collect() }.unwrap();
        assert!(pairs(at(1)).unwrap_err().to_string().contains("past the retention"));
        assert_eq!([2, 3].map(|offset| pairs(at(offset)).unwrap()), expected[1..]);
        assert_eq!((expected[0][&0], &drain(opened_in_time).unwrap()), (1, &expected[0]));
        store(&db).collect().unwrap();
        assert!(rig.files(".deaths").len() < history_files, "nothing was collected");

        // What was collected stays out of reach when the clock goes back.
        rig.clock.set(Timestamp(start + 9));
        assert!(pairs(at(1)).is_err());
    }
}

#[test]
fn space_comes_back_once_nothing_can_see_the_rows() {
    let mut rig = Rig::new();
    (rig.config.page_rows, rig.config.row_group_rows, rig.config.segment_rows) = (1024, 4096, 4096);
    let (db, mut random) = (rig.with_table(), fastrand::Rng::with_seed(1));
    let size_bytes = || {
        rig.disk
            .files()
            .iter()
            .filter(|it| it.starts_with("tables"))
            .map(|it| rig.disk.contents(it).unwrap().len())
            .sum::<usize>()
    };
    db.import(import_of((0..10_000).map(|key| (key, random.i64(..))))).unwrap();
    let (full_bytes, all, open) = (size_bytes(), pairs(db.scan("t")).unwrap(), db.scan("t").open().unwrap());
    assert_eq!(db.delete("t", (col("k") % 10).ne(0)).unwrap(), 9000);

    let background = || {
        store(&db).checkpoint().unwrap();
        while store(&db).compact_step().unwrap() {}
        store(&db).collect().unwrap();
    };
    background();
    assert!(size_bytes() >= full_bytes, "the retention keeps them");
    rig.clock.sleep(RETENTION * 2);
    background();
    assert!(size_bytes() >= full_bytes, "the open scan keeps them");
    assert_eq!(drain(open).unwrap(), all);
    background();
    assert!(size_bytes() < full_bytes / 4, "{} of {full_bytes} bytes are left", size_bytes());
}

#[test]
fn the_background_gives_space_back_by_itself() {
    let mut rig = Rig::new();
    rig.config.background = true;
    let db = rig.with_table();
    db.import(import_of((0..32).map(|key| (key, key)))).and_then(|_| db.delete("t", col("k").ge(4))).unwrap();
    store(&db).checkpoint().unwrap();
    rig.clock.sleep(RETENTION * 2);
    let is_done = || {
        let table = db.describe().unwrap().tables.remove(0);
        let files = rig.disk.files().into_iter().filter(|path| path.starts_with("tables"));
        (table.rows, table.dead_rows, table.history_bytes, files.count()) == (4, 0, 0, 1)
    };
    // It takes a second or two. The bound only ends a test that would hang.
    let mut looks = std::iter::repeat_n((), 6000).inspect(|()| std::thread::sleep(Duration::from_millis(20)));
    assert!(looks.any(|()| is_done()), "{:?}", rig.disk.files());
}

#[test]
fn a_forgotten_snapshot_is_listed_and_ends_at_the_age_limit() {
    let mut rig = Rig::new();
    rig.config.snapshot_age_limit = Duration::from_secs(3600);
    let db = rig.with_table();
    db.import(import_of([(1, 1)])).unwrap();
    let (mut scan, mut txn) = (db.scan("t").open().unwrap(), db.begin().unwrap());
    db.import(import_of([(2, 2)]).mode(ImportMode::Replace)).unwrap();
    rig.clock.sleep(Duration::from_secs(3599));
    store(&db).collect().unwrap();
    for db in [&db, &rig.try_open(Mode::Read).unwrap()] {
        let tables: Vec<_> = db.describe().unwrap().snapshots.into_iter().map(|snapshot| snapshot.table).collect();
        assert_eq!(tables, [Some("t".into()), None]);
    }
    assert!(txn.get("t", 1, ALL).unwrap().is_some());
    assert_eq!(rig.files(".parquet").len(), 2);

    rig.clock.sleep(Duration::from_secs(1));
    store(&db).collect().unwrap();
    for error in [scan.next().unwrap_err(), txn.get("t", 1, ALL).unwrap_err(), txn.commit().unwrap_err()] {
        assert!(error.to_string().contains("age limit"), "{error}");
    }
    assert!(db.describe().unwrap().snapshots.is_empty());
    assert_eq!(rig.files(".parquet").len(), 1);
}

#[test]
fn another_process_keeps_its_files_for_the_grace_period() {
    let rig = Rig::new();
    let db = rig.with_table();
    let old: Pairs = (0..64).map(|key| (key, 1)).collect();
    db.import(import_of(old.clone())).unwrap();
    let readers = [(); 2].map(|()| rig.try_open(Mode::Read).unwrap());
    let [in_time, too_late] = readers.each_ref().map(|reader| reader.scan("t").open().unwrap());
    db.import(import_of([(1, 2)]).mode(ImportMode::Replace)).and_then(|_| db.discard_history()).unwrap();

    // A writer that comes later respects the period too.
    drop(db);
    rig.clock.sleep(rig.config.grace - Duration::from_secs(1));
    let db = rig.open();
    assert_eq!(drain(in_time).unwrap(), old);
    rig.clock.sleep(Duration::from_secs(2));
    store(&db).collect().unwrap();
    let error = drain(too_late).unwrap_err();
    assert!(error.kind() == ErrorKind::Unavailable && error.to_string().contains("removed by the writer"), "{error}");
    assert_eq!(pairs(readers[1].scan("t")).unwrap(), [(1, 2)].into());
}
