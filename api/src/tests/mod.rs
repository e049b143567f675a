//! Tests of the whole engine through its API, on a simulated disk and with sizes so small that every path is taken.
//! They are here and not in `tests/` because the public API offers neither.

mod backups;
mod commits;
mod crashes;
mod damage;
mod delta_reader;
mod evolution;
mod fencing;
mod hdfs_faults;
mod history;
mod indexes;
mod kill;
mod layouts;
mod list_append;
mod model;
mod oracle;
mod orders;
mod publications;
mod races;
mod resources;
mod rig;
mod shared_store;
#[cfg(feature = "sql")]
mod sql;
mod stores;
mod unique;
mod views;
#[cfg(feature = "sql")]
mod walks;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use es2_storage::Store;
use es2_txn::Interactive;
use rig::{Place, Rig, open_in, tiny_config};

use crate::blocking::{Db, ScanBuilder};
use crate::{Batch, Import, Result, Row, Schema, Type};

const RETENTION: Duration = Duration::from_secs(15 * 60);

/// Waits for another thread. The limit is only there so that a failure ends.
#[track_caller]
fn wait_until(is_done: impl Fn() -> bool) {
    let started = Instant::now();
    while !is_done() {
        assert!(started.elapsed() < Duration::from_secs(90), "it never happened");
        std::thread::sleep(Duration::from_millis(10));
    }
}

fn store(db: &Db) -> &Store {
    &db.0.database().unwrap().store
}

/// Takes a transaction out of its handle, to commit it by hand.
fn state_of(txn: crate::blocking::Transaction) -> Interactive {
    txn.0
        .with(|open| {
            Ok(std::mem::replace(
                open,
                Interactive::new(
                    open.snapshot().clone(),
                    Default::default(),
                    std::sync::Arc::new(es2_storage::TableView::scan),
                ),
            ))
        })
        .unwrap()
}

type Pairs = BTreeMap<i64, i64>;

fn pair_schema() -> Schema {
    Schema::new().column("k", Type::BigInt).column("v", Type::BigInt).key(["k"])
}

fn pair(key: i64, value: i64) -> Row {
    Row::new().with("k", key).with("v", value)
}

fn put_all(db: &Db, pairs: impl IntoIterator<Item = (i64, i64)>) -> Result<()> {
    db.apply(pairs.into_iter().fold(Batch::new(), |batch, (key, value)| batch.put("t", pair(key, value)))).map(drop)
}

fn import_of(pairs: impl IntoIterator<Item = (i64, i64)>) -> Import {
    let lines: String = pairs.into_iter().map(|(key, value)| format!("{key},{value}\n")).collect();
    Import::reader("pairs", std::io::Cursor::new(format!("k,v\n{lines}"))).table("t")
}

fn pairs(scan: ScanBuilder) -> Result<Pairs> {
    drain(scan.open()?)
}

fn drain(mut scan: crate::blocking::Scan) -> Result<Pairs> {
    let mut all = Pairs::new();
    while let Some(rows) = scan.next_structs::<(i64, i64)>()? {
        for (key, value) in rows {
            assert!(all.insert(key, value).is_none(), "key {key} came twice");
        }
    }
    Ok(all)
}

/// Fails unless scans, gets and the integrity check all agree with `expected`.
#[track_caller]
fn assert_holds(db: &Db, expected: &Pairs) {
    assert_eq!(&pairs(db.scan("t")).unwrap(), expected);
    for key in 0..=expected.keys().last().map_or(0, |last| last + 1) {
        let value = db.get("t", key, ["v"]).unwrap().map(|row| row.get::<i64>("v").unwrap());
        assert_eq!(value.as_ref(), expected.get(&key), "key {key}");
    }
    assert_eq!(db.check().unwrap(), []);
}

/// The seeds to try: `usual` of them, or as many as `ES2_SEEDS` says, or only `ES2_SEED`.
fn seeds(usual: u64) -> impl Iterator<Item = u64> {
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().unwrap());
    let seeds = number("ES2_SEED").map_or(0..number("ES2_SEEDS").unwrap_or(usual), |seed| seed..seed + 1);
    // Output is shown only for a test that fails, and then its last line names the seed.
    seeds.inspect(|seed| println!("ES2_SEED={seed}"))
}
