//! Random histories, under random sizes, column groups, partitions, indexes and access paths, against a map in memory.

use std::collections::BTreeMap;
use std::time::Duration;

use es2_storage::fs::SimulatedDisk;
use es2_storage::{Clock, Config, Mode};
use fastrand::Rng;

use super::oracle::{self, COUNTER, Condition, ModelKey, NAMES, Values};
use super::{Place, RETENTION, Rig, orders, seeds, store};
use crate::blocking::{Db, Scan, ScanBuilder, Transaction};
use crate::{ALL, AccessPath, Alter, AsOf, Batch, ErrorKind, Import, ImportMode, Row, Value, col};

type Model = BTreeMap<ModelKey, Values>;

/// Rows as text, which tells -0 from 0 and takes NaN for itself.
fn shown<'a>(rows: impl IntoIterator<Item = &'a [Value]>) -> Vec<String> {
    let mut shown: Vec<_> = rows.into_iter().map(|row| format!("{row:?}")).collect();
    shown.sort();
    shown
}

fn raise(row: &mut Values) {
    row[COUNTER] = row[COUNTER].as_i64().map(|count| count + 1).into();
}

/// Gets one key a few times, with other columns each time.
fn verify_get(model: &Model, random: &mut Rng, mut get: impl FnMut(ModelKey, Vec<&str>) -> crate::Result<Option<Row>>) {
    let key = oracle::key_of(&oracle::values(random));
    for _ in 0..3 {
        let columns: Vec<_> = (0..random.usize(1..5)).map(|_| random.usize(..NAMES.len())).collect();
        let found = get(key.clone(), columns.iter().map(|&column| NAMES[column]).collect()).unwrap();
        let expected: Option<Values> = model.get(&key).map(|row| columns.iter().map(|&it| row[it].clone()).collect());
        assert_eq!(shown(found.iter().map(Row::values)), shown(expected.as_deref()));
    }
}

fn verify_get_where(db: &Db, model: &Model, random: &mut Rng) {
    let (condition, columns) = (Condition::random(random, 1), [0, 1].map(|_| random.usize(..NAMES.len())));
    let expected: Vec<_> =
        model.values().filter(|row| condition.holds(row)).map(|row| columns.map(|it| row[it].clone())).collect();
    let found = db.get("t", condition.expr(), columns.map(|column| NAMES[column])).unwrap();
    assert_eq!(shown(found.iter().map(Row::values)), shown(expected.iter().map(|row| &row[..])), "{condition:?}");
}

fn verify_order(db: &Db, scan: ScanBuilder, model: &Model, random: &mut Rng) {
    orders::verify(scan, db.table("t").unwrap().schema().indexes(), model.values(), random);
}

fn change_layout(db: &Db, random: &mut Rng) {
    let table = db.table("t").unwrap();
    let alter = match (random.u8(..5), table.schema().partitioning()) {
        (3, _) => Alter::new().add_index(oracle::index(random)),
        (4, _) => random
            .choice(table.schema().indexes())
            .and_then(|it| it.name())
            .into_iter()
            .fold(Alter::new(), Alter::drop_index),
        (0, _) => Alter::new().column_groups(oracle::groups(random)),
        (1, crate::Partitioning::Range { columns, .. }) => {
            Alter::new().split_partition(oracle::value(usize::from(columns[0] == "b"), random))
        }
        _ => Alter::new().partition_by(oracle::partitioning(random)),
    };
    db.alter_table("t", alter).unwrap();
}

/// A scan that is open, and what it must give.
struct Expectation(Vec<Scan>, Vec<String>, Condition);

impl Expectation {
    fn open(scan: ScanBuilder, model: &Model, random: &mut Rng) -> Self {
        let condition = if random.u8(..4) == 0 {
            Condition::Not(Condition::IsNull(0).into())
        } else {
            Condition::random(random, 2)
        };
        let columns: Vec<_> = (0..random.usize(1..9)).map(|_| random.usize(..NAMES.len())).collect();
        let rows = model.values().filter(|row| condition.holds(row));
        let rows: Vec<Values> = rows.map(|row| columns.iter().map(|&column| row[column].clone()).collect()).collect();
        let scan = scan.columns(columns.iter().map(|&column| NAMES[column])).filter(condition.expr());
        for path in [AccessPath::Auto, AccessPath::Scan, AccessPath::Index] {
            assert_eq!(scan.clone().path(path).count().unwrap(), rows.len() as u64, "{path:?} {condition:?}");
        }
        let scan = scan.path(oracle::path(random)).open().unwrap();
        let parts = if random.u8(..3) == 0 { scan.split_by_partition().unwrap() } else { vec![scan] };
        let parts = parts.into_iter().flat_map(|part| part.split(random.usize(1..4)).unwrap());
        Self(parts.collect(), shown(rows.iter().map(Vec::as_slice)), condition)
    }

    fn verify(self) {
        let rows =
            self.0.into_iter().flat_map(|mut part| std::iter::from_fn(move || part.next_rows().unwrap()).flatten());
        assert_eq!(shown(rows.collect::<Vec<_>>().iter().map(Row::values)), self.1, "{:?}", self.2);
    }
}

struct World {
    rig: Rig,
    db: Db,
    /// Follows the writer as another process would.
    reader: Option<Db>,
    random: Rng,
    model: Model,
    past: Vec<(AsOf, Model)>,
    open_scans: Vec<Expectation>,
}

impl World {
    fn new(mut rig: Rig, seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let mut size = |sizes: &[usize]| *random.choice(sizes).unwrap();
        rig.config = Config {
            write_cache_bytes: size(&[1, 5_000, 50_000, 1 << 20]),
            row_cache_bytes: size(&[0, 2_000, 1 << 20]),
            page_cache_bytes: size(&[0, 5_000, 1 << 20]),
            metadata_cache_bytes: size(&[0, 50_000, 1 << 22]),
            work_bytes: size(&[2_000, 1 << 25]),
            page_rows: size(&[1, 3, 8, 1024]),
            row_group_rows: size(&[5, 16, 4096]),
            row_group_bytes: size(&[1_000, 1 << 20]),
            column_chunk_bytes: 0,
            segment_rows: size(&[12, 50, 1 << 20]),
            least_partition_bytes: size(&[0, 500, 1 << 20]),
            partition_bytes: size(&[1_500, 1 << 30]) as u64,
            index_leaf_entries: size(&[1, 3, 1024]),
            ..rig.config
        };
        if matches!(rig.place, Place::Real(..)) {
            // A file costs too much there to write one for every commit.
            rig.config.write_cache_bytes = 50_000;
        }
        let db = rig.open();
        let schema = oracle::schema().column_groups(oracle::groups(&mut random));
        let schema =
            (0..*random.choice(&[0, 2, 6]).unwrap()).fold(schema, |it, _| it.index(oracle::index(&mut random)));
        db.create_table("t", schema.partition_by(oracle::partitioning(&mut random))).unwrap();
        let reader = random.bool().then(|| rig.try_open(Mode::Read).unwrap());
        Self { rig, db, reader, random, model: Model::new(), past: Vec::new(), open_scans: Vec::new() }
    }

    fn step(&mut self) {
        let Self { rig, db, random, model, .. } = self;
        let (row, condition) = (oracle::values(random), Condition::random(random, 2));
        let key = oracle::key_of(&row);
        match random.u8(..118) {
            0..15 => db.put("t", oracle::row(model.entry(key).insert_entry(row).get())).unwrap(),
            15..22 => assert_eq!(db.delete("t", key.clone()).unwrap(), model.remove(&key).iter().len() as u64),
            22..27 => assert_eq!(
                db.update("t", key.clone(), [("n", col("n") + 1)]).unwrap(),
                model.get_mut(&key).map(raise).iter().len() as u64
            ),
            27..35 => self.batch(),
            35..37 => assert_eq!(
                db.delete("t", condition.expr()).unwrap(),
                model.extract_if(.., |_, row| condition.holds(row)).count() as u64
            ),
            37..42 => self.import(),
            42..47 => self.transaction(),
            47..57 => {
                let db = self.reader.as_ref().filter(|_| random.bool()).unwrap_or(db);
                verify_get(model, random, |key, columns| db.get("t", key, columns));
            }
            57..67 => {
                Expectation::open(self.reader.as_ref().filter(|_| random.bool()).unwrap_or(db).scan("t"), model, random)
                    .verify()
            }
            67..70 => self.open_scans.push(Expectation::open(db.scan("t"), model, random)),
            70..72 => self.open_scans.pop().into_iter().for_each(Expectation::verify),
            72..77 => self.past.push((rig.mark(), model.clone())),
            77..85 => self.read_past(),
            85..91 => store(db).checkpoint().unwrap(),
            91..94 => drop(store(db).compact_step().unwrap()),
            94 => db.compact().unwrap(),
            95 | 96 => {
                rig.clock.sleep(Duration::from_secs(random.u64(..600)));
                store(db).collect().unwrap();
            }
            97..100 => self.reopen(),
            100..104 => change_layout(db, random),
            106..112 => verify_get_where(db, model, random),
            112.. => verify_order(db, db.scan("t"), model, random),
            104 => {
                db.checkpoint().unwrap();
                Expectation::open(rig.open_store().scan("t"), model, random).verify();
            }
            105 => {
                let backup = Rig { place: Place::Folder, ..rig.elsewhere() };
                store(self.reader.as_ref().unwrap_or(db)).backup(backup.env()).unwrap();
                Expectation::open(backup.open_store().scan("t"), model, random).verify();
            }
        }
    }

    fn batch(&mut self) {
        let (mut batch, mut next, mut is_refused) = (Batch::new(), self.model.clone(), false);
        for _ in 0..self.random.usize(1..25) {
            let row = oracle::values(&mut self.random);
            let key = oracle::key_of(&row);
            batch = match self.random.u8(..40) {
                0 => {
                    is_refused |= next.contains_key(&key);
                    batch.insert("t", oracle::row(next.entry(key).or_insert(row)))
                }
                1..10 => (batch.delete("t", key.clone()), next.remove(&key)).0,
                10..15 if next.get_mut(&key).map(raise).is_some() => batch.update("t", key, [("n", col("n") + 1)]),
                _ => batch.put("t", oracle::row(next.entry(key).insert_entry(row).get())),
            };
        }
        self.settle(next, is_refused, |db| db.apply(batch).map(drop));
    }

    fn import(&mut self) {
        let random = &mut self.random;
        let mode =
            *random.choice(&[ImportMode::Append, ImportMode::Upsert, ImportMode::Upsert, ImportMode::Replace]).unwrap();
        let count = random.usize(..if mode == ImportMode::Append { 4 } else { 90 });
        let new: Model = (0..count).map(|_| oracle::values(random)).map(|row| (oracle::key_of(&row), row)).collect();
        let mut rows: Vec<_> = new.values().collect();
        let has_duplicate = !rows.is_empty() && random.u8(..8) == 0;
        rows.extend(random.choice(&rows).copied().filter(|_| has_duplicate));
        if random.bool() {
            random.shuffle(&mut rows);
        }
        let import = Import::reader("rows", std::io::Cursor::new(oracle::csv(rows.into_iter()))).table("t").mode(mode);
        let is_refused =
            has_duplicate || mode == ImportMode::Append && new.keys().any(|key| self.model.contains_key(key));
        let mut next = if mode == ImportMode::Replace { Model::new() } else { self.model.clone() };
        next.extend(new);
        self.settle(next, is_refused, |db| db.import(import).map(drop));
    }

    fn settle(&mut self, next: Model, is_refused: bool, write: impl FnOnce(&Db) -> crate::Result<()>) {
        assert_eq!(
            write(&self.db).map_err(|error| error.kind()),
            if is_refused { Err(ErrorKind::Constraint) } else { Ok(()) }
        );
        if !is_refused {
            self.model = next;
        }
    }

    fn transaction(&mut self) {
        let (mut txn, mut own): (Transaction, _) = (self.db.begin().unwrap(), self.model.clone());
        for _ in 0..self.random.usize(1..12) {
            let random = &mut self.random;
            let (row, condition) = (oracle::values(random), Condition::random(random, 1));
            let key = oracle::key_of(&row);
            match random.u8(..9) {
                0..3 => txn.put("t", oracle::row(own.entry(key).insert_entry(row).get())).unwrap(),
                3 => assert_eq!(txn.delete("t", key.clone()).unwrap(), own.remove(&key).iter().len() as u64),
                4 => {
                    let raised = own.values_mut().filter(|row| condition.holds(row)).map(raise).count();
                    assert_eq!(txn.update("t", condition.expr(), [("n", col("n") + 1)]).unwrap(), raised as u64);
                }
                5 => verify_get(&own, random, |key, columns| txn.get("t", key, columns)),
                6 => self.open_scans.push(Expectation::open(txn.scan("t"), &own, random)),
                7 => Expectation::open(txn.scan("t"), &own, random).verify(),
                // Moving rows is no change of them, so the commit must not conflict.
                _ if random.bool() => self.db.compact().unwrap(),
                _ => change_layout(&self.db, random),
            }
        }
        if self.random.u8(..4) > 0 {
            self.settle(own, false, |_| txn.commit());
        }
    }

    fn read_past(&mut self) {
        let Some((moment, model)) = self.random.choice(&self.past) else { return };
        let scan = self.reader.as_ref().filter(|_| self.random.bool()).unwrap_or(&self.db).scan("t").as_of(*moment);
        if matches!(moment, AsOf::Time(time) if *time < self.rig.clock.now().minus(RETENTION).to_system()) {
            assert!(scan.count().unwrap_err().to_string().contains("past the retention"));
        } else {
            verify_order(&self.db, scan.clone(), model, &mut self.random);
            Expectation::open(scan, model, &mut self.random).verify();
        }
    }

    fn reopen(&mut self) {
        self.open_scans.drain(..).for_each(Expectation::verify);
        if self.random.bool() && matches!(self.rig.place, Place::Folder | Place::SameDisk) {
            self.rig.disk = self.rig.disk.after_power_loss(self.random.u64(..), 0.5);
        }
        self.db.clone().close().unwrap();
        self.db = self.rig.open();
        self.reader = self.random.bool().then(|| self.rig.try_open(Mode::Read).unwrap());
    }
}

/// Returns the rig as the history has left it.
pub fn run(rig: Rig, seed: u64, steps: usize) -> Rig {
    let mut world = World::new(rig, seed);
    (0..steps).for_each(|_| world.step());
    world.reopen();
    assert_eq!(world.db.check().unwrap(), []);
    assert_eq!(world.db.describe().unwrap().tables[0].rows, world.model.len() as u64);
    let rows = world.db.get("t", crate::lit(true), ALL).unwrap();
    assert_eq!(shown(rows.iter().map(Row::values)), shown(world.model.values().map(Vec::as_slice)));
    world.rig.clone()
}

#[test]
fn random_histories_agree_with_the_model() {
    for seed in seeds(42) {
        // A remote store's scans fetch ahead.
        let places = [Place::Folder, Place::SameDisk, Place::Apart(SimulatedDisk::remote())];
        run(Rig::at(places[seed as usize % 3].clone()), seed, 200);
    }
}

#[test]
fn a_seed_replays_to_the_byte() {
    let files = || {
        let disk = run(Rig::new(), 7, 200).disk;
        disk.files().into_iter().map(|path| (disk.contents(&path).unwrap(), path)).collect::<Vec<_>>()
    };
    assert!(files() == files());
}
