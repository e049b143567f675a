//! Indexes beside SQLite's: the ES² paper's two queries, and what an index costs a commit.

use std::hint::black_box;

use anyhow::{Result, ensure};
use es2::blocking::Db;
use es2::{ALL, AccessPath, Alter, Batch, Decimal, Expr, Import, Index, IndexKind, Row, Value, col};
use fastrand::Rng;
use rusqlite::types::Value as SqlValue;
use rusqlite::{Connection, params_from_iter};

use crate::measure::{ROUNDS, Target, figure, medians, rate, ratio, seconds};
use crate::{Setup, peers, tpch};

/// 1992-01-01, and how many days of orders follow.
pub const FIRST_DAY: i32 = 8035;
pub const DAYS: i32 = 2405;

pub fn import_orders(setup: &Setup, db: &Db) -> Result<()> {
    Ok(db.import(Import::path(tpch::orders(setup)?).key(["o_orderkey"])).map(drop)?)
}

pub fn price(cents: i64) -> Value {
    Decimal::new(cents.into(), 2).map_or(Value::Null, Into::into)
}

/// Copies a table into SQLite, with prices in cents and dates in days, which is what it compares fastest.
fn copy_to(sqlite: &mut Connection, db: &Db, table: &str) -> Result<()> {
    let names: Vec<_> = db.table(table)?.schema().columns().iter().map(|column| column.name().to_owned()).collect();
    let transaction = sqlite.transaction()?;
    transaction.execute_batch(&format!(
        "CREATE TABLE {table} ({} INTEGER PRIMARY KEY, {})",
        names[0],
        names[1..].join(", ")
    ))?;
    let mut insert =
        transaction.prepare(&format!("INSERT INTO {table} VALUES ({})", vec!["?"; names.len()].join(", ")))?;
    let stored = |value: &Value| match value {
        Value::Decimal(number) => SqlValue::Integer(number.units() as i64),
        Value::Date(days) => SqlValue::Integer((*days).into()),
        other => other.as_i64().map_or_else(|| SqlValue::Text(other.to_string()), SqlValue::Integer),
    };
    let mut scan = db.scan(table).open()?;
    while let Some(rows) = scan.next_rows()? {
        rows.iter().try_for_each(|row| insert.execute(params_from_iter(row.values().iter().map(stored))).map(drop))?;
    }
    drop(insert);
    Ok(transaction.commit()?)
}

fn query(statement: &mut rusqlite::Statement<'_>, parameters: impl rusqlite::Params) -> Result<usize> {
    let columns = statement.column_count();
    let rows = statement
        .query_map(parameters, |row| (0..columns).map(|it| row.get(it)).collect::<Result<Vec<SqlValue>, _>>())?;
    Ok(black_box(rows.collect::<Result<Vec<_>, _>>()?).len())
}

pub fn part_by_name(setup: &Setup) -> Result<()> {
    println!("Q1: a part of TPC-H SF1 by its name, warm");
    let scratch = setup.scratch()?;
    let (db, mut sqlite) = (Db::open(scratch.path().join("db"))?, peers::sqlite(scratch.path())?);
    db.import(Import::path(tpch::part(setup)?).key(["p_partkey"]).index(Index::new(IndexKind::Hash, ["p_name"])))?;
    copy_to(&mut sqlite, &db, "part")?;
    sqlite.execute_batch("CREATE INDEX by_name ON part (p_name); ANALYZE; PRAGMA wal_checkpoint(TRUNCATE)")?;
    let (table, mut select) = (db.table("part")?, sqlite.prepare("SELECT * FROM part WHERE p_name = ?")?);
    let names = table
        .get(es2::lit(true), ["p_name"])?
        .iter()
        .map(|row| row.get("p_name"))
        .collect::<Result<Vec<String>, _>>()?;
    let ours = |name: &str| anyhow::Ok(black_box(table.get(col("p_name").eq(name), ALL)?).len());
    for name in &names {
        ensure!(ours(name)? == query(&mut select, [name])?, "the answers differ for {name}");
    }
    let name = |random: &mut Rng| &*names[random.usize(..names.len())];
    let [ours, theirs] = medians(
        ROUNDS,
        [&mut || rate(|it| ours(name(it)).map(drop)), &mut || rate(|it| query(&mut select, [name(it)]).map(drop))],
    )?;
    figure("es2, hash index", ours, "/s");
    figure("SQLite, B-tree", theirs, "/s");
    ratio("to SQLite", ours / theirs, Target::AtLeast(1.0));
    Ok(())
}

/// A hundred dollars and thirty days, where orders are dense.
fn random_box(random: &mut Rng) -> [i64; 4] {
    let (cents, day) = (random.i64(100_000..30_000_000), i64::from(FIRST_DAY + random.i32(0..DAYS - 30)));
    [cents, cents + 10_000, day, day + 30]
}

fn within([least, greatest, first, last]: [i64; 4]) -> Expr {
    let days = col("o_orderdate").between(Value::Date(first as i32), Value::Date(last as i32));
    col("o_totalprice").between(price(least), price(greatest)).and(days)
}

pub fn orders_in_a_box(setup: &Setup) -> Result<()> {
    const COLUMNS: [&str; 3] = ["o_custkey", "o_orderkey", "o_totalprice"];
    println!("Q2: the orders of TPC-H SF1 in a box of price and date, warm");
    let (scratch, kd) = (setup.scratch()?, Index::new(IndexKind::Kd, ["o_totalprice", "o_orderdate"]));
    let mut tables = Vec::new();
    for (folder, index) in [("covering", kd.clone().include(["o_custkey"])), ("plain", kd)] {
        let db = Db::open(scratch.path().join(folder))?;
        import_orders(setup, &db)?;
        db.alter_table("orders", Alter::new().add_index(index))?;
        tables.push((db.table("orders")?, db));
    }
    let mut sqlite = peers::sqlite(scratch.path())?;
    copy_to(&mut sqlite, &tables[0].1, "orders")?;
    let orders = ["o_totalprice, o_orderdate, o_custkey", "o_orderdate, o_totalprice, o_custkey"];
    for (number, columns) in orders.iter().enumerate() {
        sqlite.execute_batch(&format!(
            "CREATE INDEX i{number} ON orders ({columns}); ANALYZE; PRAGMA wal_checkpoint(TRUNCATE)"
        ))?;
    }
    let condition = "o_totalprice BETWEEN ? AND ? AND o_orderdate BETWEEN ? AND ?";
    let prepare = |number| {
        sqlite.prepare(&format!("SELECT {} FROM orders INDEXED BY i{number} WHERE {condition}", COLUMNS.join(", ")))
    };
    let (mut by_price, mut by_date) = (prepare(0)?, prepare(1)?);
    let ours = |table: usize, sides| anyhow::Ok(black_box(tables[table].0.get(within(sides), COLUMNS)?).len());
    let scanned = |sides| {
        let mut scan = tables[0].0.scan().columns(COLUMNS).filter(within(sides)).path(AccessPath::Scan).open()?;
        std::iter::from_fn(|| scan.next().transpose()).map(|batch| Ok(batch?.num_rows())).sum::<Result<usize>>()
    };
    let (mut random, mut rows) = (Rng::with_seed(1), 0);
    for (round, sides) in (0..20_000).map(|round| (round, random_box(&mut random))) {
        let expected = query(&mut by_price, sides)?;
        ensure!(
            [ours(0, sides)?, ours(1, sides)?] == [expected; 2] && (round > 20 || scanned(sides)? == expected),
            "the answers differ"
        );
        rows += expected;
    }
    let [covering, plain, scan, by_price, by_date] = medians(
        ROUNDS,
        [
            &mut || rate(|it| ours(0, random_box(it)).map(drop)),
            &mut || rate(|it| ours(1, random_box(it)).map(drop)),
            &mut || rate(|it| scanned(random_box(it)).map(drop)),
            &mut || rate(|it| query(&mut by_price, random_box(it)).map(drop)),
            &mut || rate(|it| query(&mut by_date, random_box(it)).map(drop)),
        ],
    )?;
    figure("rows in a box", rows as f64 / 20_000.0, "");
    figure("es2, covering kd index", covering, "/s");
    figure("es2, plain kd index", plain, "/s");
    figure("es2, scan", scan, "/s");
    figure("SQLite, covering B-tree by price first", by_price, "/s");
    figure("SQLite, covering B-tree by date first", by_date, "/s");
    ratio("covering to SQLite's best", covering / by_price.max(by_date), Target::AtLeast(3.0));
    ratio("covering to our scan", covering / scan, Target::AtLeast(10.0));
    Ok(())
}

pub fn commit(setup: &Setup) -> Result<()> {
    const LARGE_ROWS: usize = 1000;
    println!("Durable commits that replace random orders of TPC-H SF1, with no index and with one");
    let indexes = [
        None,
        Some(Index::new(IndexKind::Hash, ["o_custkey"])),
        Some(Index::new(IndexKind::BTree, ["o_totalprice"])),
        Some(Index::new(IndexKind::Kd, ["o_totalprice", "o_orderdate"])),
        Some(Index::new(IndexKind::Bitmap, ["o_orderpriority"])),
        Some(Index::new(IndexKind::Hash, ["o_custkey", "o_orderdate", "o_totalprice"]).unique()),
    ];
    let (scratch, mut dbs) = (setup.scratch()?, Vec::new());
    for (number, index) in indexes.iter().enumerate() {
        let db = dbs.push_mut(Db::open(scratch.path().join(number.to_string()))?);
        import_orders(setup, db)?;
        index.iter().try_for_each(|index| db.alter_table("orders", Alter::new().add_index(index.clone())))?;
    }
    let rows = Rng::with_seed(1).choose_multiple(dbs[0].get("orders", col("o_custkey").lt(30_000), ALL)?, 200_000);
    let row = |random: &mut Rng| -> Row { rows[random.usize(..rows.len())].clone() };
    // The checkpoint is where an index's files are written, so it is part of the cost.
    let timed = |db: &Db, commits: usize, rows: usize| {
        let mut random = Rng::new();
        let mut commit = || db.apply((0..rows).fold(Batch::new(), |batch, _| batch.put("orders", row(&mut random))));
        let took = seconds(|| Ok((0..commits).try_for_each(|_| commit().map(drop)).and_then(|()| db.checkpoint())?))?;
        anyhow::Ok(took / commits as f64)
    };
    for (what, commits, rows) in [("one row", 10_000, 1), ("1,000 rows", 100, LARGE_ROWS)] {
        let mut trials: [_; 6] = std::array::from_fn(|number| {
            let (db, timed) = (&dbs[number], &timed);
            move || timed(db, commits, rows)
        });
        let first = trials.iter_mut().map(|trial| trial()).collect::<Result<Vec<_>>>()?;
        let times = medians(ROUNDS, trials.each_mut().map(|trial| trial as crate::measure::Trial<'_>))?;
        figure(&format!("{what}, no index"), times[0] * 1e6, "µs");
        for (index, time) in indexes.iter().flatten().zip(&times[1..]) {
            let what =
                format!("  with a {}{} index, to none", if index.is_unique() { "unique " } else { "" }, index.kind());
            if rows == 1 {
                ratio(&what, time / times[0], Target::AtMost(1.25))
            } else {
                figure(&what, time / times[0], "x")
            }
        }
        figure("  the last in its first round, to none", first[5] / first[0], "x");
    }
    Ok(())
}
