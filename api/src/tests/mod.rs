//! Tests of the whole engine through its API, on a simulated disk and with sizes so small that every path is taken.
//! They are here and not in `tests/` because the public API offers neither.

mod commits;
mod crashes;
mod damage;
mod history;
mod kill;
mod list_append;
mod model;
mod oracle;
mod races;
mod resources;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use es2_access::Database;
use es2_import::Importer;
use es2_storage::fs::SimulatedDisk;
use es2_storage::{Clock, Config, Environment, ManualClock, Mode, Store, Timestamp};
use es2_txn::Interactive;

use crate::blocking::{Db, ScanBuilder};
use crate::db::Shared;
use crate::runner::Runner;
use crate::{AsOf, Batch, Import, Result, Row, Schema, Type};

const RETENTION: Duration = Duration::from_secs(15 * 60);

fn tiny_config() -> Config {
    Config {
        page_rows: 4,
        row_group_rows: 8,
        segment_rows: 32,
        threads: 1,
        background: false,
        ..Config::for_budget(16 << 20)
    }
}

fn open_in(env: Environment, config: Config, mode: Mode) -> Result<Db> {
    let (database, importer) = (Database::open(env, config, mode)?, Importer::new(std::env::temp_dir()));
    Ok(Db(crate::Db {
        shared: Arc::new(Shared { database, importer, location: "test".into() }),
        runner: Runner::Inline,
    }))
}

/// A disk, a clock and sizes, from which databases are opened.
#[derive(Clone)]
struct Rig {
    disk: SimulatedDisk,
    clock: Arc<ManualClock>,
    config: Config,
}

impl Rig {
    fn new() -> Self {
        let clock = Arc::new(ManualClock::new(Timestamp(1_700_000_000_000_000)));
        Self { disk: SimulatedDisk::default(), clock, config: tiny_config() }
    }

    /// The same on another disk, with a clock of its own.
    fn on(&self, disk: SimulatedDisk) -> Self {
        Self { disk, clock: Arc::new(ManualClock::new(self.clock.now())), config: self.config.clone() }
    }

    fn try_open(&self, mode: Mode) -> Result<Db> {
        open_in(
            Environment::on_disk(self.disk.clone(), self.clock.clone(), self.clock.now().0),
            self.config.clone(),
            mode,
        )
    }

    fn open(&self) -> Db {
        self.try_open(Mode::Create).unwrap()
    }

    /// A new database with an empty table `t` of pairs.
    fn with_table(&self) -> Db {
        let db = self.open();
        db.create_table("t", pair_schema()).unwrap();
        db
    }

    /// A time after every commit so far and before every later one.
    fn mark(&self) -> AsOf {
        self.clock.sleep(Duration::from_millis(1));
        let now = self.clock.now();
        self.clock.sleep(Duration::from_millis(1));
        AsOf::Time(now.to_system())
    }

    fn files(&self, extension: &str) -> Vec<String> {
        self.disk.files().into_iter().filter(|path| path.ends_with(extension)).collect()
    }
}

fn store(db: &Db) -> &Store {
    &db.0.database().store
}

/// Takes a transaction out of its handle, to commit it by hand.
fn state_of(txn: crate::blocking::Transaction) -> Interactive {
    txn.0
        .with(|open| Ok(std::mem::replace(open, Interactive::new(open.snapshot().clone(), Default::default()))))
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
