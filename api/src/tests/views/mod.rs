//! Views against their recomputation, which is done here with nothing of the engine but its scans.

mod faults;
mod histories;

use std::collections::BTreeMap;
use std::time::Duration;

use es2_access::{BoundScan, ScanRequest};
use es2_storage::{Snapshot, Timestamp};
use fastrand::Rng;

use super::store;
use crate::blocking::{Db, Transaction};
use crate::{Result, Row, Schema, Type, View};

/// Each has a key `id`, a link `to` the next table, and a value `v`.
const TABLES: [&str; 3] = ["events", "products", "categories"];
/// How many keys each has.
const KEYS: [i64; 3] = [120, 8, 4];

type Cells = Vec<Option<i64>>;
type Grouped = (Cells, Option<i64>);

struct Shape {
    name: &'static str,
    query: &'static str,
    /// The tables that it joins, each by the `to` of the one before: to its `id`, or else to its `to`.
    chain: &'static [(usize, bool)],
    /// A joined row's group and value, unless it is left out.
    row: fn(&[&Cells]) -> Option<Grouped>,
    least_rows: i64,
}

const TOTALS: &str = "count(*) AS n, count(X) AS known, sum(X) AS total, avg(X) AS mean, min(X) AS low, max(X) AS high";

const SHAPES: [Shape; 4] = [
    Shape {
        name: "by_category",
        query: "SELECT c.v AS a, p.v AS b, TOTALS(e.v) FROM events e JOIN products p ON e.\"to\" = p.id, categories c \
                WHERE p.\"to\" = c.id AND e.id % 7 <> 0 GROUP BY a, b",
        chain: &[(0, true), (1, true), (2, true)],
        row: |rows| (rows[0][0].unwrap() % 7 != 0).then(|| (vec![rows[2][2], rows[1][2]], rows[0][2])),
        least_rows: 1,
    },
    Shape {
        name: "busy",
        query: "SELECT e.\"to\", TOTALS(e.v + p.v) FROM events e JOIN products p ON e.\"to\" = p.id GROUP BY 1 HAVING count(*) > 5",
        chain: &[(0, true), (1, true)],
        row: |rows| Some((vec![rows[0][1]], rows[0][2].zip(rows[1][2]).map(|(a, b)| a + b))),
        least_rows: 6,
    },
    Shape {
        name: "everything",
        query: "SELECT TOTALS(v) FROM events",
        chain: &[(0, true)],
        row: |rows| Some((vec![], rows[0][2])),
        least_rows: 0,
    },
    Shape {
        name: "rivals",
        query: "SELECT a.v, TOTALS(b.id) FROM products a JOIN products b USING (\"to\") GROUP BY a.v",
        chain: &[(1, true), (1, false)],
        row: |rows| Some((vec![rows[0][2]], rows[1][0])),
        least_rows: 1,
    },
];

impl Shape {
    fn view(&self, interval: Option<Duration>) -> View {
        let (before, rest) = self.query.split_once("TOTALS(").unwrap();
        let (argument, after) = rest.split_once(')').unwrap();
        interval
            .into_iter()
            .fold(View::new(format!("{before}{}{after}", TOTALS.replace('X', argument))), View::refresh_every)
    }

    fn recompute(&self, tables: &[Vec<Cells>]) -> Vec<String> {
        let mut joined: Vec<Vec<&Cells>> = tables[self.chain[0].0].iter().map(|row| vec![row]).collect();
        for &(table, by_id) in &self.chain[1..] {
            let pairs = joined.iter().flat_map(|rows| tables[table].iter().map(move |next| (rows, next)));
            let is_linked = |(rows, next): &(&Vec<&Cells>, &Cells)| {
                rows[rows.len() - 1][1].is_some_and(|to| Some(to) == next[usize::from(!by_id)])
            };
            joined = pairs.filter(is_linked).map(|(rows, next)| [&rows[..], &[next]].concat()).collect();
        }
        let mut groups = BTreeMap::<Cells, Vec<Option<i64>>>::from_iter((self.least_rows == 0).then(Default::default));
        joined
            .iter()
            .filter_map(|rows| (self.row)(rows))
            .for_each(|(group, value)| groups.entry(group).or_default().push(value));
        let line = |(group, all): (Cells, Vec<Option<i64>>)| {
            let known: Vec<_> = all.iter().flatten().copied().collect();
            let sum = known.iter().copied().reduce(|a, b| a + b);
            let text = |cell: Option<i64>| cell.map_or("NULL".into(), |it| it.to_string());
            let mean = sum.map_or("NULL".into(), |sum| format!("{:?}", sum as f64 / known.len() as f64));
            let counts = [Some(all.len() as i64), Some(known.len() as i64), sum];
            let ends = [known.iter().min(), known.iter().max()].map(|end| text(end.copied()));
            group.into_iter().chain(counts).map(text).chain([mean]).chain(ends).collect::<Vec<_>>().join("|")
        };
        sorted(groups.into_iter().filter(|(_, all)| all.len() as i64 >= self.least_rows).map(line))
    }
}

fn sorted(lines: impl Iterator<Item = String>) -> Vec<String> {
    let mut lines: Vec<_> = lines.collect();
    lines.sort();
    lines
}

fn read(db: &Db, snapshot: &Snapshot, table: &str) -> Result<Vec<Row>> {
    BoundScan::bind(&ScanRequest { table: table.into(), ..ScanRequest::default() }, snapshot)?
        .open(db.0.database().unwrap(), snapshot)?
        .collect_rows()
}

/// Fails unless each view that a snapshot has equals its query: there, or at the time that it says it is of. Returns
/// how many were behind.
fn verify(db: &Db, snapshot: &Snapshot) -> Result<usize> {
    let mut behind = 0;
    for table in snapshot.tables().filter(|table| table.def.view.is_some()) {
        let (name, info) = (&table.def.name, db.0.database().unwrap().views.describe(&table.def, snapshot)?.unwrap());
        assert!(info.refresh_interval.is_some() || info.as_of.is_none(), "{name} is behind");
        // The past of a backlog is not kept.
        if info.refresh_interval.is_some() && snapshot.is_past() {
            continue;
        }
        behind += usize::from(info.as_of.is_some());
        let then = info.as_of.map_or(Ok(snapshot.clone()), |time| snapshot.at(Timestamp::from_system(time)))?;
        let cells = |row: &Row| row.values().iter().map(crate::Value::as_i64).collect();
        let tables = TABLES
            .iter()
            .map(|table| Ok(read(db, &then, table)?.iter().map(cells).collect()))
            .collect::<Result<Vec<_>>>()?;
        let line = |row: &Row| row.values().iter().map(ToString::to_string).collect::<Vec<_>>().join("|");
        let shape = SHAPES.iter().find(|shape| name.starts_with(shape.name)).unwrap();
        assert_eq!(sorted(read(db, snapshot, name)?.iter().map(line)), shape.recompute(&tables), "{name}");
    }
    Ok(behind)
}

/// The same for the present, also once every view is refreshed.
fn verify_all(db: &Db) {
    for _ in ["as they are", "refreshed"] {
        let snapshot = store(db).snapshot().unwrap();
        verify(db, &snapshot).unwrap();
        assert_eq!(db.check().unwrap(), []);
        snapshot.views().for_each(|(def, _)| db.refresh_view(&def.name).unwrap());
    }
    assert_eq!(verify(db, &store(db).snapshot().unwrap()).unwrap(), 0);
}

fn schema() -> Schema {
    Schema::new().column("id", Type::BigInt).column("to", Type::Integer).column("v", Type::BigInt).key(["id"])
}

fn link(table: usize, random: &mut Rng) -> Option<i64> {
    (random.u8(..8) > 0).then(|| random.i64(0..=KEYS[(table + 1).min(2)]))
}

fn value(table: usize, random: &mut Rng) -> Option<i64> {
    (random.u8(..5) > 0).then(|| if table == 0 { random.i64(-500..500) } else { random.i64(0..3) })
}

fn row(table: usize, id: i64, random: &mut Rng) -> Row {
    Row::new().with("id", id).with("to", link(table, random)).with("v", value(table, random))
}

/// Some keys of a table, as CSV.
fn import(table: usize, random: &mut Rng) -> crate::Import {
    let text = |cell: Option<i64>| cell.map(|it| it.to_string()).unwrap_or_default();
    let share = random.u8(1..=4);
    let line = |id| {
        (random.u8(..4) < share).then(|| format!("{id},{},{}\n", text(link(table, random)), text(value(table, random))))
    };
    let lines: String = (0..KEYS[table]).filter_map(line).collect();
    crate::Import::reader("rows", std::io::Cursor::new(format!("id,to,v\n{lines}")))
        .table(TABLES[table])
        .mode(crate::ImportMode::Upsert)
}

/// A few random writes to any of the tables.
fn scribble(txn: &mut Transaction, random: &mut Rng) -> Result<()> {
    for _ in 0..1 << random.u8(..4) {
        let table = [0, 0, 0, 1, 1, 2][random.usize(..6)];
        let (name, id) = (TABLES[table], random.i64(0..KEYS[table]));
        match random.u8(..10) {
            0..=4 => txn.put(name, row(table, id, random))?,
            5 => _ = txn.delete(name, id)?,
            6 | 7 => _ = txn.update(name, id, [("to", link(table, random))])?,
            8 => _ = txn.update(name, id, [("v", (crate::col("v") + 1) % 400)])?,
            _ => _ = txn.delete(name, crate::col("to").eq(id))?,
        }
    }
    Ok(())
}
