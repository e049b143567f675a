//! What reads and writes cost, counted in bytes and calls.

use std::sync::{Arc, Barrier};

use es2_storage::{Config, Mode};

use super::{Pairs, Rig, assert_holds, import_of, pair, pairs, put_all, store};
use crate::{ALL, Batch, Import, col};

fn full_sized() -> Rig {
    Rig { config: Config { background: false, ..Config::for_budget(256 << 20) }, ..Rig::new() }
}

#[test]
fn reads_touch_only_the_pages_and_columns_that_they_need() {
    let (rig, mut random) = (full_sized(), fastrand::Rng::with_seed(1));
    let lines = (0..100_000).map(|key| format!("{key},{},{}\n", key / 100, random.u64(..1 << 60)));
    let csv = std::io::Cursor::new(lines.fold("k,rising,noise\n".to_owned(), |text, line| text + &line));
    rig.open().import(Import::reader("csv", csv).table("t").key(["k"])).unwrap();
    let db = rig.open();
    let cost = |read: &dyn Fn() -> usize| {
        let before = rig.disk.read_bytes();
        (read(), rig.disk.read_bytes() - before)
    };
    let scan = |columns: &[&str], condition: &str| {
        cost(&|| db.get("t", condition.parse::<crate::Expr>().unwrap(), columns).unwrap().len())
    };
    let (_, whole_bytes) = scan(&[], "true");
    assert_eq!(cost(&|| db.scan("t").count().unwrap() as usize), (100_000, 0));
    assert_eq!(scan(&[], "rising > 5000"), (0, 0));
    for ((rows, read_bytes), expected) in [(scan(&[], "rising = 500"), 100), (scan(&["rising"], "true"), 100_000)] {
        assert!(
            rows == expected && read_bytes < whole_bytes / 10,
            "{rows} rows took {read_bytes} of {whole_bytes} bytes"
        );
    }
    let get = |key: i64| cost(&|| db.get("t", key, ALL).unwrap().iter().len());
    assert!(get(70_000).1 < whole_bytes / 4);
    scan(&[], "true");
    assert_eq!([get(70_000), get(70_001)], [(1, 0); 2], "a scan leaves the caches alone");
}

#[test]
fn a_reader_does_not_replay_the_log_for_each_new_manifest() {
    let rig = full_sized();
    let db = rig.with_table();
    put_all(&db, (0..20_000).map(|key| (key, key))).unwrap();
    let reader = rig.try_open(Mode::Read).unwrap();
    db.import(import_of([(1, 1)]).table("other")).and_then(|_| put_all(&db, [(-1, 0)])).unwrap();
    let before = rig.disk.read_bytes();
    assert_eq!([reader.scan("t").count(), reader.scan("other").count()], [Ok(20_001), Ok(1)]);
    assert!(rig.disk.read_bytes() - before < 20_000);
}

#[test]
fn commits_that_wait_together_share_one_sync() {
    let rig = full_sized();
    let (db, runtime) = (rig.with_table(), tokio::runtime::Builder::new_current_thread().build().unwrap());
    put_all(&db, [(0, 0)]).unwrap();
    let (before, all_queued) = (rig.disk.calls(), Arc::new(Barrier::new(2)));
    let for_hook = all_queued.clone();
    rig.disk.before_call(0, move || _ = for_hook.wait());
    let async_db = crate::Db { runner: crate::runner::Runner::Tokio, ..db.0.clone() };
    runtime.block_on(async {
        let put = |key| (async_db.clone(), pair(key, 0));
        let puts: Vec<_> =
            (1..20).map(put).map(|(db, row)| tokio::spawn(async move { db.put("t", row).await })).collect();
        tokio::spawn(async move { all_queued.wait() }).await.unwrap();
        for put in puts {
            put.await.unwrap().unwrap();
        }
    });
    assert!(rig.disk.calls() - before <= 4, "two groups are two writes and two syncs");
    assert_holds(&db, &(0..20).map(|key| (key, 0)).collect());
}

#[test]
fn writers_that_outrun_flushing_are_slowed_and_never_failed() {
    let mut rig = Rig::new();
    (
        rig.config.background,
        rig.config.write_cache_bytes,
        rig.config.page_rows,
        rig.config.row_group_rows,
        rig.config.segment_rows,
    ) = (true, 20_000, 64, 256, 1024);
    let db = rig.with_table();
    let write = |writer: i64| {
        for key in (writer..1500).step_by(4) {
            put_all(&db, [(key * 7 % 1500, 1)]).unwrap();
            let cached_bytes =
                store(&db).snapshot().unwrap().tables().map(|it| it.summary().write_cache_bytes).sum::<u64>();
            assert!(cached_bytes < 2 * 22_000, "{cached_bytes} bytes are in write caches");
        }
    };
    std::thread::scope(|scope| (0..4).for_each(|writer| drop(scope.spawn(move || write(writer)))));
    assert_holds(&db, &(0..1500).map(|key| (key, 1)).collect());
}

#[test]
fn the_segments_that_a_key_can_be_in_stay_few_without_background_work() {
    let rig = full_sized();
    let db = rig.with_table();
    for nth in 0..60 {
        db.import(import_of([(nth, 0), (200 - nth, 0)])).unwrap();
        assert!(db.describe().unwrap().tables[0].segments <= 20);
    }
    assert_eq!(db.scan("t").count(), Ok(120));
}

#[test]
fn write_caches_of_many_chunks_read_right_at_every_snapshot() {
    let (rig, mut random) = (full_sized(), fastrand::Rng::with_seed(1));
    let (db, mut model) = (rig.with_table(), (0..12_000).map(|key| (key, -1)).collect::<Pairs>());
    db.import(import_of(model.clone())).unwrap();
    let mut past = Vec::new();
    for round in 0..8 {
        let change = |batch: Batch, _| match random.i64(0..15_000) {
            key if random.u8(..5) == 0 => (batch.delete("t", key), model.remove(&key)).0,
            key => (batch.put("t", pair(key, round)), model.insert(key, round)).0,
        };
        db.apply((0..2500).fold(Batch::new(), change)).unwrap();
        past.push((rig.mark(), model.clone()));
        if round == 3 {
            // A checkpoint that fails leaves a frozen cache under the active one.
            rig.disk.inject(8, es2_storage::fs::Fault::DiskFull);
            store(&db).checkpoint().unwrap_err();
            rig.disk.heal();
        }
    }
    for db in [&db, &rig.try_open(Mode::Read).unwrap()] {
        for (moment, model) in past.iter().rev().chain(&past[5..]) {
            assert_eq!(&pairs(db.scan("t").as_of(*moment)).unwrap(), model);
            for (low, high) in [(100, 300), (1000, 14_000)] {
                let parts =
                    db.scan("t").as_of(*moment).filter(col("k").between(low, high)).open().unwrap().split(7).unwrap();
                assert!(
                    parts
                        .into_iter()
                        .flat_map(|part| super::drain(part).unwrap())
                        .collect::<Pairs>()
                        .iter()
                        .eq(model.range(low..=high))
                );
            }
        }
    }
    db.compact().unwrap();
    assert_eq!(pairs(db.scan("t")).unwrap(), model);
}
