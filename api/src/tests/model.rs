//! Random histories, under random sizes, against a map in memory.

use std::collections::BTreeMap;
use std::time::Duration;

use es2_storage::{Clock, Config, Mode};
use fastrand::Rng;

use super::oracle::{self, COUNTER, Condition, ModelKey, NAMES, Values};
use super::{RETENTION, Rig, seeds, store};
use crate::blocking::{Db, Scan, ScanBuilder, Transaction};
use crate::{ALL, AsOf, Batch, ErrorKind, Import, ImportMode, Row, Value, col};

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
        assert_eq!(scan.clone().count().unwrap(), rows.len() as u64, "{condition:?}");
        Self(scan.open().unwrap().split(random.usize(1..4)).unwrap(), shown(rows.iter().map(Vec::as_slice)), condition)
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
    fn new(seed: u64) -> Self {
        let (mut random, mut rig) = (Rng::with_seed(seed), Rig::new());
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
            ..rig.config
        };
        let db = rig.open();
        db.create_table("t", oracle::schema()).unwrap();
        let reader = random.bool().then(|| rig.try_open(Mode::Read).unwrap());
        Self { rig, db, reader, random, model: Model::new(), past: Vec::new(), open_scans: Vec::new() }
    }

    fn step(&mut self) {
        let Self { rig, db, random, model, .. } = self;
        let (row, condition) = (oracle::values(random), Condition::random(random, 2));
        let key = oracle::key_of(&row);
        match random.u8(..100) {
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
                let found =
                    self.reader.as_ref().filter(|_| random.bool()).unwrap_or(db).get("t", key.clone(), ALL).unwrap();
                assert_eq!(shown(found.iter().map(Row::values)), shown(model.get(&key).map(Vec::as_slice)));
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
            _ => self.reopen(),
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
                5 => {
                    let found = txn.get("t", key.clone(), ALL).unwrap();
                    assert_eq!(shown(found.iter().map(Row::values)), shown(own.get(&key).map(Vec::as_slice)));
                }
                6 => self.open_scans.push(Expectation::open(txn.scan("t"), &own, random)),
                7 => Expectation::open(txn.scan("t"), &own, random).verify(),
                // Moving rows is no change of them, so the commit must not conflict.
                _ => self.db.compact().unwrap(),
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
            Expectation::open(scan, model, &mut self.random).verify();
        }
    }

    fn reopen(&mut self) {
        self.open_scans.drain(..).for_each(Expectation::verify);
        if self.random.bool() {
            self.rig.disk = self.rig.disk.after_power_loss(self.random.u64(..), 0.5);
        }
        self.db.clone().close().unwrap();
        self.db = self.rig.open();
        self.reader = self.random.bool().then(|| self.rig.try_open(Mode::Read).unwrap());
    }
}

fn run(seed: u64) -> World {
    let mut world = World::new(seed);
    (0..200).for_each(|_| world.step());
    world.reopen();
    assert_eq!(world.db.check().unwrap(), []);
    assert_eq!(world.db.describe().unwrap().tables[0].rows, world.model.len() as u64);
    let rows = world.db.get("t", crate::lit(true), ALL).unwrap();
    assert_eq!(shown(rows.iter().map(Row::values)), shown(world.model.values().map(Vec::as_slice)));
    world
}

#[test]
fn random_histories_agree_with_the_model() {
    seeds(40).for_each(|seed| drop(run(seed)));
}

#[test]
fn a_seed_replays_to_the_byte() {
    let files = || {
        let disk = run(7).rig.disk;
        disk.files().into_iter().map(|path| (disk.contents(&path).unwrap(), path)).collect::<Vec<_>>()
    };
    assert!(files() == files());
}
