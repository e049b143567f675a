//! Single rows by key: warm gets and durable commits.

use std::hint::black_box;

use anyhow::{Context, Result};
use es2::{ALL, Batch, Row, Schema, Type};
use fastrand::Rng;

use crate::measure::{ROUND, ROUNDS, Target, figure, medians, rate, rate_of_tasks, rate_of_threads, ratio};
use crate::{Setup, peers};

const ROWS: i64 = 1_000_000;
const WRITERS: usize = 16;
const SQLITE_TABLE: &str = "CREATE TABLE item (id INTEGER PRIMARY KEY, stock INTEGER, price REAL, name TEXT)";
const SQLITE_PUT: &str = "INSERT OR REPLACE INTO item VALUES (?, ?, ?, ?)";

/// A key and 100 bytes, as in `db_bench`.
fn item(id: i64, random: &mut Rng) -> (i64, i64, f64, String) {
    (id, random.i64(..), random.f64(), std::iter::repeat_with(|| random.alphanumeric()).take(84).collect())
}

fn row((id, stock, price, name): (i64, i64, f64, String)) -> Row {
    Row::new().with("id", id).with("stock", stock).with("price", price).with("name", name)
}

fn schema() -> Schema {
    let schema = Schema::new().column("id", Type::BigInt).column("stock", Type::BigInt).column("price", Type::Double);
    schema.column("name", Type::Text).key(["id"])
}

pub fn get(setup: &Setup) -> Result<()> {
    println!("Warm get of a random row of {ROWS}, one thread");
    let (scratch, runtime, mut random) = (setup.scratch()?, tokio::runtime::Runtime::new()?, Rng::with_seed(1));
    let (folder, mut sqlite) = (scratch.path(), peers::sqlite(scratch.path())?);
    let db = runtime.block_on(es2::Db::open(folder.join("es2")))?;
    let table = runtime.block_on(db.create_table("item", schema()))?;
    sqlite.execute_batch(SQLITE_TABLE)?;
    for first in (0..ROWS).step_by(10_000) {
        let (transaction, mut batch) = (sqlite.transaction()?, Batch::new());
        for item in (first..first + 10_000).map(|id| item(id, &mut random)) {
            transaction.prepare_cached(SQLITE_PUT)?.execute(item.clone())?;
            batch = batch.put("item", row(item));
        }
        transaction.commit()?;
        runtime.block_on(db.apply(batch))?;
    }
    sqlite.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")?;
    runtime.block_on(db.compact())?;
    peers::rocksdb(folder, &["--benchmarks=fillseq,compact,readseq"])?;

    let mut select = sqlite.prepare("SELECT * FROM item WHERE id = ?")?;
    let mut sqlite_get = |id: i64| select.query_row([id], |row| <(i64, i64, f64, String)>::try_from(row));
    for id in 0..ROWS {
        sqlite_get(id)?;
        runtime.block_on(table.get(id, ALL))?;
    }
    let es2_get = move |random: &mut Rng| {
        let (table, id) = (table.clone(), random.i64(0..ROWS));
        async move { black_box(table.get(id, ALL).await?).map(drop).context("a row is missing") }
    };
    let duration = format!("--duration={}", ROUND.as_secs());
    let [ours, sqlite, rocksdb] = medians(
        ROUNDS,
        [
            &mut || rate_of_tasks(&runtime, 1, es2_get.clone()),
            &mut || rate(|random| Ok(black_box(sqlite_get(random.i64(0..ROWS))).map(drop)?)),
            &mut || {
                peers::rocksdb(folder, &["--use_existing_db", "--benchmarks=readseq,readrandom,readrandom", &duration])
            },
        ],
    )?;
    for (name, rate) in [("es2", ours), ("SQLite", sqlite), ("RocksDB", rocksdb)] {
        figure(name, rate, "/s");
    }
    ratio("es2 to SQLite", ours / sqlite, Target::AtLeast(2.5));
    ratio("es2 to RocksDB", ours / rocksdb, Target::AtLeast(1.0));
    Ok(())
}

pub fn commit(setup: &Setup) -> Result<()> {
    println!("Durable commit of one row with a random key");
    let (scratch, runtime) = (setup.scratch()?, tokio::runtime::Runtime::new()?);
    let (folder, sqlite) = (scratch.path(), peers::sqlite(scratch.path())?);
    sqlite.execute_batch(SQLITE_TABLE)?;
    let mut insert = sqlite.prepare(SQLITE_PUT)?;
    let new_item = |random: &mut Rng| item(random.i64(0..ROWS), random);
    // Each round has a new database, as db_bench's has, so that no flush runs on into a peer's round.
    let with_threads = |threads: usize| {
        let folder = setup.scratch()?;
        let table = es2::blocking::Db::open(folder.path())?.create_table("item", schema())?;
        rate_of_threads(threads, |random| Ok(table.put(row(new_item(random)))?))
    };
    let with_tasks = |tasks: usize| {
        let folder = setup.scratch()?;
        let table =
            runtime.block_on(async { es2::Db::open(folder.path()).await?.create_table("item", schema()).await })?;
        rate_of_tasks(&runtime, tasks, move |random| {
            let (table, row) = (table.clone(), row(new_item(random)));
            async move { Ok(table.put(row).await?) }
        })
    };
    let (threads, duration) = (format!("--threads={WRITERS}"), format!("--duration={}", ROUND.as_secs()));
    let [thread, task, sqlite, threads, tasks, rocksdb] = medians(
        ROUNDS,
        [
            &mut || with_threads(1),
            &mut || with_tasks(1),
            &mut || rate(|random| Ok(insert.execute(new_item(random)).map(drop)?)),
            &mut || with_threads(WRITERS),
            &mut || with_tasks(WRITERS),
            &mut || peers::rocksdb(folder, &["--benchmarks=fillrandom", "--sync", &threads, &duration]),
        ],
    )?;
    figure("es2, 1 thread", thread, "/s");
    figure("es2, 1 task", task, "/s");
    figure("SQLite, 1 thread", sqlite, "/s");
    figure("es2, 16 threads", threads, "/s");
    figure("es2, 16 tasks", tasks, "/s");
    figure("RocksDB, 16 threads", rocksdb, "/s");
    ratio("1 thread to SQLite", thread / sqlite, Target::AtLeast(1.0));
    ratio("1 task to SQLite", task / sqlite, Target::AtLeast(1.0));
    ratio("16 threads to RocksDB", threads / rocksdb, Target::AtLeast(2.0));
    ratio("16 tasks to RocksDB", tasks / rocksdb, Target::AtLeast(2.0));
    Ok(())
}

pub fn prepared(setup: &Setup) -> Result<()> {
    const AT_ONCE: u32 = 256;
    println!("A prepared SELECT by key beside a get, warm, from one task");
    let (scratch, runtime, mut random) = (setup.scratch()?, tokio::runtime::Runtime::new()?, Rng::with_seed(1));
    let db = runtime.block_on(es2::Db::open(scratch.path()))?;
    let table = runtime.block_on(db.create_table("item", schema()))?;
    for first in (0..ROWS).step_by(10_000) {
        let items = (first..first + 10_000).map(|id| row(item(id, &mut random)));
        runtime.block_on(db.apply(items.fold(Batch::new(), |batch, item| batch.put("item", item))))?;
    }
    runtime.block_on(db.compact())?;
    (0..ROWS).try_for_each(|id| runtime.block_on(table.get(id, ALL)).map(drop))?;
    let (mut session, select) = (db.session(), es2::Statement::new("SELECT * FROM item WHERE id = $1")?);
    for keys in [ROWS, 1000] {
        let get = async |random: &mut Rng| {
            for _ in 0..AT_ONCE {
                black_box(table.get(random.i64(0..keys), ALL).await?).context("a row is missing")?;
            }
            Ok(())
        };
        let mut execute = async |random: &mut Rng| {
            for _ in 0..AT_ONCE {
                let answer = session.execute(&select, &[random.i64(0..keys).into()]).await?;
                black_box(answer.rows().await?).pop().context("a row is missing")?;
            }
            Ok(())
        };
        let [direct, prepared] = medians(
            ROUNDS,
            [&mut || rate(|random| runtime.block_on(get(random))), &mut || {
                rate(|random| runtime.block_on(execute(random)))
            }],
        )?
        .map(|rate| 1e9 / rate / f64::from(AT_ONCE));
        ratio(
            &format!("{keys} keys: SELECT {prepared:.0} ns, get {direct:.0} ns"),
            prepared / direct,
            Target::AtMost(2.0),
        );
    }
    Ok(())
}
