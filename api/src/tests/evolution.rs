//! Random changes of a table's columns between writes, against rows in memory that are converted at each change.

use std::collections::BTreeMap;

use es2_storage::Mode;
use es2_types::coerce::coerce;
use fastrand::Rng;

use super::{Rig, seeds, store};
use crate::blocking::{Db, Scan, ScanBuilder};
use crate::{Alter, AsOf, Batch, Partitioning, Row, Schema, Type, Value, col};

const fn decimal(precision: u8, scale: u8) -> Type {
    Type::Decimal { precision, scale }
}

/// Each type widens to those after it.
const CHAINS: [&[Type]; 4] = [
    &[Type::SmallInt, Type::Integer, Type::BigInt, decimal(19, 0), decimal(25, 0), decimal(38, 3)],
    &[Type::SmallInt, Type::Real, Type::Double],
    &[Type::Date, Type::Timestamp],
    &[Type::Text],
];

#[derive(Clone)]
struct Column {
    name: String,
    /// Its type, and those that it can still become.
    chain: &'static [Type],
    default: Value,
}

impl Column {
    fn value(&self, random: &mut Rng) -> Value {
        let value = match self.chain[0] {
            _ if random.u8(..6) == 0 => Value::Null,
            Type::Date | Type::Timestamp => Value::Date(random.i32(-3..3)),
            Type::Text => random.alphabetic().to_string().into(),
            Type::Real | Type::Double => Value::Real(random.i8(-9..9) as f32 / 10.0),
            _ => random.i16(-9..9).into(),
        };
        coerce(value, self.chain[0]).unwrap()
    }
}

/// The values of the columns after the key.
type Rows = BTreeMap<i64, Vec<Value>>;

fn read(mut scan: Scan) -> Rows {
    let rows = std::iter::from_fn(|| scan.next_rows().unwrap()).flatten();
    rows.map(|row| (row.values()[0].as_i64().unwrap(), row.values()[1..].to_vec())).collect()
}

struct World {
    rig: Rig,
    db: Db,
    reader: Db,
    random: Rng,
    columns: Vec<Column>,
    /// The present, and then moments of the past, all in the present columns.
    states: Vec<(Option<AsOf>, Rows)>,
    open_scans: Vec<(Scan, Rows)>,
}

impl World {
    fn alter(&mut self) {
        let (random, columns) = (&mut self.random, &mut self.columns);
        let rows = self.states.iter_mut().flat_map(|(_, rows)| rows.values_mut());
        // Names are few, so one that was given up is soon taken again.
        let name = random.choice(
            ["a", "b", "c", "d", "e"]
                .into_iter()
                .filter(|name| columns.iter().all(|it| it.name != *name))
                .collect::<Vec<_>>(),
        );
        let alter = match (random.u8(..7), name, random.choice(0..columns.len())) {
            (0 | 1, Some(name), _) => {
                let mut column =
                    Column { name: name.into(), chain: random.choice(CHAINS).unwrap(), default: Value::Null };
                column.default = column.value(random);
                rows.for_each(|row| row.push(column.default.clone()));
                let column = columns.push_mut(column);
                Alter::new().add_column(name, column.chain[0], &column.default)
            }
            (2, _, Some(index)) => {
                rows.for_each(|row| drop(row.remove(index)));
                Alter::new().drop_column(columns.remove(index).name)
            }
            (3, Some(name), Some(index)) => {
                Alter::new().rename_column(std::mem::replace(&mut columns[index].name, name.into()), name)
            }
            (4 | 5, _, Some(index)) => {
                let column = &mut columns[index];
                column.chain = &column.chain[random.usize(..column.chain.len())..];
                let values = rows.map(|row| &mut row[index]).chain([&mut column.default]);
                values.for_each(|value| *value = coerce(value.clone(), column.chain[0]).unwrap());
                Alter::new().widen_column(&column.name, column.chain[0])
            }
            _ => {
                let groups = columns.iter().filter(|_| random.bool()).map(|column| [&column.name]).collect::<Vec<_>>();
                let alter =
                    Alter::new().column_groups(groups).partition_by(Partitioning::hash(["k"], random.u32(1..4)));
                if random.bool() { alter.widen_column("k", Type::BigInt) } else { alter }
            }
        };
        self.db.alter_table("t", alter).unwrap();
    }

    fn write(&mut self) {
        let (random, rows, mut batch) = (&mut self.random, &mut self.states[0].1, Batch::new());
        for key in (0..random.usize(1..20)).map(|_| random.i64(0..40)).collect::<Vec<_>>() {
            let (mut row, mut values) = (Row::new().with("k", key), Vec::new());
            for column in &self.columns {
                let given = (random.u8(..5) > 0).then(|| column.value(random));
                row = given.iter().fold(row, |row, value| row.with(column.name.as_str(), value));
                values.push(given.unwrap_or(column.default.clone()));
            }
            batch = match random.u8(..5) {
                0 => (batch.delete("t", key), rows.remove(&key)).0,
                _ => (batch.put("t", row), rows.insert(key, values)).0,
            };
        }
        self.db.apply(batch).unwrap();
    }

    fn verify(&mut self) {
        let random = &mut self.random;
        let (db, (moment, rows)) =
            (if random.bool() { &self.db } else { &self.reader }, random.choice(&self.states).unwrap());
        let scan = moment.iter().copied().fold(db.scan("t"), ScanBuilder::as_of);
        assert_eq!(&read(scan.clone().open().unwrap()), rows);
        let Some(index) = random.choice(0..self.columns.len()) else { return };
        let (name, value) = (&self.columns[index].name, self.columns[index].value(random));
        let equal = rows.values().filter(|row| row[index] == value && !value.is_null()).count();
        assert_eq!(scan.filter(col(name).eq(&value)).count(), Ok(equal as u64), "{name} = {value}");
        for key in 0..40 {
            let found = db.get("t", key, [name]).unwrap().map(|row| row.into_values().remove(0));
            assert_eq!(found.as_ref(), self.states[0].1.get(&key).map(|row| &row[index]));
        }
    }

    fn step(&mut self) {
        match self.random.u8(..20) {
            0..5 => self.write(),
            5..10 => self.alter(),
            10..14 => self.verify(),
            14 => self.states.push((Some(self.rig.mark()), self.states[0].1.clone())),
            15 => self.open_scans.push((self.db.scan("t").open().unwrap(), self.states[0].1.clone())),
            16 => drop(store(&self.db).compact_step().unwrap()),
            17 => self.db.compact().unwrap(),
            18 if self.random.u8(..3) == 0 => {
                assert_eq!(self.db.truncate_table("t"), Ok(std::mem::take(&mut self.states[0].1).len() as u64));
            }
            _ => self.reopen(),
        }
    }

    fn reopen(&mut self) {
        self.open_scans.drain(..).for_each(|(scan, rows)| assert_eq!(read(scan), rows));
        assert_eq!(self.db.check().unwrap(), []);
        self.db.clone().close().unwrap();
        self.db = self.rig.open();
    }
}

pub fn run(rig: Rig, seed: u64, steps: usize) {
    let db = rig.open();
    db.create_table("t", Schema::new().column("k", Type::SmallInt).key(["k"])).unwrap();
    let (reader, random, states) = (rig.try_open(Mode::Read).unwrap(), Rng::with_seed(seed), vec![(None, Rows::new())]);
    let mut world = World { rig, db, reader, random, columns: Vec::new(), states, open_scans: Vec::new() };
    (0..steps).for_each(|_| world.step());
    world.reopen();
    world.verify();
}

#[test]
fn random_changes_of_columns_agree_with_the_model() {
    seeds(20).for_each(|seed| run(Rig::new(), seed, 150));
}
