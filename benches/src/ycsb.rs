//! YCSB's workloads A to F beside RocksDB. Both get the same operations, on rows of ten fields of 100 bytes.

use std::hint::black_box;
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use anyhow::{Context, Result, ensure};
use es2::blocking::{Db, Table};
use es2::{ALL, Import, Options, Row, Statement};
use fastrand::Rng;

use crate::measure::{ROUND, Target, busy_cores, figure, median, rate_of_threads, ratio};
use crate::{Setup, peers};

const FIELDS: [&str; 10] = ["f0", "f1", "f2", "f3", "f4", "f5", "f6", "f7", "f8", "f9"];
const FIELD_BYTES: usize = 100;
const THREADS: usize = 16;
const ROUNDS: usize = 3;
/// A round that uses them up begins with them again.
const OPERATIONS: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Read,
    Update,
    /// Of a row that is new, unless the operations have begun again.
    Insert,
    Scan,
    ReadModifyWrite,
    /// Its row's insert may still be under way.
    ReadLatest,
}

/// Each with its usual kind, the percentage of that, and its other kind.
const WORKLOADS: [(char, Kind, u8, Kind); 6] = [
    ('C', Kind::Read, 100, Kind::Read),
    ('B', Kind::Read, 95, Kind::Update),
    ('A', Kind::Read, 50, Kind::Update),
    ('F', Kind::Read, 50, Kind::ReadModifyWrite),
    ('D', Kind::ReadLatest, 95, Kind::Insert),
    ('E', Kind::Scan, 95, Kind::Insert),
];

struct Operation {
    number: u64,
    kind: Kind,
    field: u8,
    length: u8,
}

/// It scatters the rows, so that neither the popular nor the new ones are together.
fn key(number: u64) -> String {
    format!("user{}", number.wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

/// Draws operations on the rows that were loaded, and on those that the same round adds.
struct Source {
    random: Rng,
    /// The running sums of Zipf's weights, with an exponent of 0.99.
    sums: Vec<f64>,
    next_new: u64,
}

impl Source {
    fn new(rows: u64) -> Self {
        let mut sum = 0.0;
        let sums = (1..=rows).map(|rank| {
            sum += (rank as f64).powf(-0.99);
            sum
        });
        Self { random: Rng::with_seed(1), sums: sums.collect(), next_new: rows }
    }

    fn draw(&mut self, (_, usual, percent, other): (char, Kind, u8, Kind), is_zipfian: bool) -> Vec<Operation> {
        let (rows, first_new) = (self.sums.len() as u64, self.next_new);
        let operation = |_| {
            let kind = if self.random.u8(..100) < percent { usual } else { other };
            let drawn = self.random.f64() * self.sums[self.sums.len() - 1];
            let rank =
                if is_zipfian { self.sums.partition_point(|&it| it < drawn) as u64 } else { self.random.u64(..rows) };
            let number = match (kind, self.next_new - first_new) {
                (Kind::Insert, _) => self.next_new,
                (Kind::ReadLatest, added) if rank < added => self.next_new - 1 - rank,
                (Kind::ReadLatest, added) => rows - 1 - (rank - added),
                _ => rank,
            };
            self.next_new += u64::from(kind == Kind::Insert);
            Operation { number, kind, field: self.random.u8(..10), length: self.random.u8(1..=100) }
        };
        (0..OPERATIONS).map(operation).collect()
    }
}

struct Own {
    db: Db,
    table: Table,
    scan: Statement,
    /// Fields are cut from this.
    pool: String,
}

impl Own {
    fn load(folder: &Path, rows: u64, memory_bytes: u64) -> Result<Self> {
        let (mut random, csv) = (Rng::with_seed(2), folder.join("rows.csv"));
        let (pool, mut out): (String, _) =
            ((0..1 << 20).map(|_| random.lowercase()).collect(), BufWriter::new(std::fs::File::create(&csv)?));
        writeln!(out, "id,{}", FIELDS.join(","))?;
        (0..rows).try_for_each(|number| {
            writeln!(out, "{},{}", key(number), FIELDS.map(|_| field(&pool, &mut random)).join(","))
        })?;
        out.flush()?;
        let db = Db::open_with(folder.join("es2"), Options::new().memory_bytes(memory_bytes))?;
        db.import(Import::path(&csv).table("item").key(["id"])).and_then(|_| db.compact())?;
        std::fs::remove_file(csv)?;
        let scan = Statement::new("SELECT * FROM item WHERE id >= $1 ORDER BY id LIMIT $2")?;
        Ok(Self { table: db.table("item")?, db, scan, pool })
    }

    fn run(&self, operation: &Operation, random: &mut Rng) -> Result<()> {
        let (key, kind) = (key(operation.number), operation.kind);
        if matches!(kind, Kind::Read | Kind::ReadModifyWrite | Kind::ReadLatest) {
            ensure!(black_box(self.table.get(&*key, ALL)?).is_some() || kind == Kind::ReadLatest, "a row is missing");
        }
        match kind {
            Kind::Update | Kind::ReadModifyWrite => {
                let change = [(FIELDS[usize::from(operation.field)], field(&self.pool, random))];
                ensure!(self.table.update(key, change)? == 1, "a row is missing");
            }
            Kind::Insert => {
                self.table.put(
                    FIELDS
                        .iter()
                        .fold(Row::new().with("id", key), |row, name| row.with(name, field(&self.pool, random))),
                )?;
            }
            Kind::Scan => {
                let rows =
                    self.db.session().execute(&self.scan, &[key.into(), i64::from(operation.length).into()])?.rows()?;
                ensure!(!black_box(rows).is_empty(), "a row is missing");
            }
            Kind::Read | Kind::ReadLatest => {}
        }
        Ok(())
    }

    fn rate(&self, operations: &[Operation]) -> Result<f64> {
        let next = AtomicUsize::new(0);
        let rate = rate_of_threads(THREADS, |random| {
            self.run(&operations[next.fetch_add(1, Relaxed) % operations.len()], random)
        });
        // So that no work of its own falls into the peer's turn.
        while busy_cores()? > 0.2 {}
        rate
    }
}

fn field<'a>(pool: &'a str, random: &mut Rng) -> &'a str {
    &pool[random.usize(..pool.len() - FIELD_BYTES)..][..FIELD_BYTES]
}

struct Rocksdb(Child);

impl Rocksdb {
    fn load(folder: &Path, rows: u64, memory_bytes: u64) -> Result<Self> {
        let (source, program) = (concat!(env!("CARGO_MANIFEST_DIR"), "/ycsb_rocksdb.cc"), folder.join("ycsb"));
        peers::output(
            Command::new("c++").args(["-std=c++17", "-O2", source, "-lrocksdb", "-pthread", "-o"]).arg(&program),
        )?;
        let mut command = Command::new(program);
        command.arg(folder.join("peer.rocksdb")).args([rows, memory_bytes].map(|it| it.to_string()));
        Ok(Self(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?))
    }

    fn rate(&mut self, folder: &Path, operations: &[Operation]) -> Result<f64> {
        let (path, mut line) = (folder.join("operations"), String::new());
        let bytes = |it: &Operation| [it.number.to_ne_bytes(), [it.kind as u8, it.field, it.length, 0, 0, 0, 0, 0]];
        std::fs::write(&path, operations.iter().flat_map(bytes).flatten().collect::<Vec<_>>())?;
        std::fs::File::open(&path)?.sync_all()?;
        writeln!(self.0.stdin.as_mut().context("RocksDB has no input")?, "{} {}", ROUND.as_millis(), path.display())?;
        BufReader::new(self.0.stdout.as_mut().context("RocksDB has no output")?).read_line(&mut line)?;
        line.trim().parse().context("RocksDB failed")
    }
}

impl Drop for Rocksdb {
    fn drop(&mut self) {
        drop(self.0.wait());
    }
}

fn compare(setup: &Setup, rows: u64, memory_bytes: u64, is_warm: bool) -> Result<()> {
    println!("YCSB on {rows} rows of 1 kB, with {} MiB of memory and {THREADS} threads", memory_bytes >> 20);
    let (scratch, mut source) = (setup.scratch()?, Source::new(rows));
    let own = Own::load(scratch.path(), rows, memory_bytes)?;
    let mut peer = Rocksdb::load(scratch.path(), rows, memory_bytes)?;
    let warming = source.draw(WORKLOADS[0], false);
    (0..3).try_for_each(|_| peer.rate(scratch.path(), &warming).and_then(|_| own.rate(&warming)).map(drop))?;
    for (workload, is_zipfian) in WORKLOADS.into_iter().flat_map(|it| [(it, false), (it, true)]) {
        let mut rates = [Vec::new(), Vec::new()];
        for _ in 0..ROUNDS {
            let operations = source.draw(workload, is_zipfian);
            rates[1].push(peer.rate(scratch.path(), &operations)?);
            rates[0].push(own.rate(&operations)?);
        }
        let [ours, theirs] = rates.map(median);
        let keys = if is_zipfian { "Zipfian" } else { "uniform" };
        let what = format!("{}, {keys}: es2 {ours:.0}/s, RocksDB {theirs:.0}/s", workload.0);
        match is_warm && "ABCF".contains(workload.0) {
            true => ratio(&what, ours / theirs, Target::AtLeast(1.0)),
            false => figure(&what, ours / theirs, "x"),
        }
    }
    Ok(())
}

pub fn warm(setup: &Setup) -> Result<()> {
    compare(setup, 200_000, 4 << 30, true)
}

pub fn cold(setup: &Setup) -> Result<()> {
    compare(setup, 1_350_000, 128 << 20, false)
}
