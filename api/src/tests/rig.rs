//! Disks, a clock and sizes, from which databases are opened.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use es2_access::Database;
use es2_import::Importer;
use es2_storage::fs::SimulatedDisk;
use es2_storage::{Clock, Config, Environment, Location, ManualClock, Mode, Sharing, Timestamp};

use super::pair_schema;
use crate::blocking::Db;
use crate::db::{self, Shared};
use crate::runner::Runner;
use crate::{AsOf, Result};

pub fn tiny_config() -> Config {
    Config {
        page_rows: 4,
        row_group_rows: 8,
        segment_rows: 32,
        least_partition_bytes: 100,
        index_leaf_entries: 4,
        threads: 1,
        background: false,
        ..Config::for_budget(16 << 20)
    }
}

pub fn open_in(env: Environment, config: Config, mode: Mode) -> Result<Db> {
    let database = Database::open(env, config, mode)?;
    let importer = Importer::new(&database, std::env::temp_dir());
    Ok(Db(crate::Db { place: db::Place::Here(Shared::new(database, importer, "test".into())), runner: Runner::Inline }))
}

/// Where the tables' files are.
#[derive(Clone)]
pub enum Place {
    Folder,
    /// A shared store that loses power together with the folder.
    SameDisk,
    Apart(SimulatedDisk),
    /// A real folder, with the URL of a real store unless it is its own.
    Real(Arc<tempfile::TempDir>, Option<String>),
}

#[derive(Clone)]
pub struct Rig {
    pub disk: SimulatedDisk,
    pub place: Place,
    pub clock: Arc<ManualClock>,
    pub config: Config,
    pub opens: Arc<AtomicU64>,
}

impl Rig {
    pub fn new() -> Self {
        Self::at(Place::Folder)
    }

    pub fn at(place: Place) -> Self {
        let clock = Arc::new(ManualClock::new(Timestamp(1_700_000_000_000_000)));
        Self { disk: SimulatedDisk::default(), place, clock, config: tiny_config(), opens: Arc::new(1.into()) }
    }

    /// A rig with a store of its own, and that store.
    pub fn with_store() -> (Self, SimulatedDisk) {
        let store = SimulatedDisk::default();
        (Self::at(Place::Apart(store.clone())), store)
    }

    /// The same on another disk, with a clock of its own.
    pub fn on(&self, disk: SimulatedDisk) -> Self {
        Self { disk, clock: Arc::new(ManualClock::new(self.clock.now())), ..self.clone() }
    }

    /// The same store and clock, seen from another machine.
    pub fn elsewhere(&self) -> Self {
        let place = match &self.place {
            Place::Real(_, url) => Place::Real(tempfile::tempdir().unwrap().into(), url.clone()),
            place => place.clone(),
        };
        Self { disk: SimulatedDisk::default(), place, ..self.clone() }
    }

    pub fn env(&self) -> Environment {
        let identity = self.opens.fetch_add(1, Ordering::Relaxed) * 7919;
        let env = Environment::on_disk(self.disk.clone(), self.clock.clone(), identity);
        let sharing = Some(Sharing { url: "simulated://".into(), cache_bytes: 0 });
        match &self.place {
            Place::Folder => env,
            Place::SameDisk => Environment { sharing, ..env },
            Place::Apart(store) => Environment { sharing, store: Arc::new(store.clone()), ..env },
            Place::Real(folder, url) => {
                // A cache so small that it is always evicting.
                let real = Location::Folder(folder.path().into()).database(url.as_deref(), Some(200_000)).unwrap();
                Environment { clock: env.clock, identity, ..real }
            }
        }
    }

    pub fn try_open(&self, mode: Mode) -> Result<Db> {
        open_in(self.env(), self.config.clone(), mode)
    }

    pub fn open(&self) -> Db {
        self.try_open(Mode::Create).unwrap()
    }

    /// Opens the store alone, as its URL does.
    pub fn open_store(&self) -> Db {
        let env = self.env();
        open_in(Environment::of_store(env.store, env.clock, env.identity), self.config.clone(), Mode::Read).unwrap()
    }

    /// A new database with an empty table `t` of pairs.
    pub fn with_table(&self) -> Db {
        let db = self.open();
        db.create_table("t", pair_schema()).unwrap();
        db
    }

    /// A time after every commit so far and before every later one.
    pub fn mark(&self) -> AsOf {
        self.clock.sleep(Duration::from_millis(1));
        let now = self.clock.now();
        self.clock.sleep(Duration::from_millis(1));
        AsOf::Time(now.to_system())
    }

    pub fn files(&self, extension: &str) -> Vec<String> {
        self.disk.files().into_iter().filter(|path| path.ends_with(extension)).collect()
    }

    /// The names of the files in the store's table folders.
    pub fn table_files(&self) -> Vec<String> {
        let store = self.env().store;
        let within = |folder: String| store.list(&folder).unwrap().into_iter().map(move |it| format!("{folder}/{it}"));
        let of_groups = |path: String| if path.contains('.') { vec![path] } else { within(path).collect() };
        let paths = within("tables".into()).flat_map(within).flat_map(of_groups);
        paths.map(|path| path.rsplit('/').next().unwrap().into()).collect()
    }
}
