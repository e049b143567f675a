//! The optimizer's plan beside the forced ones, from one row to all.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use es2::blocking::Db;
use es2::{AccessPath, Alter, Expr, Index, IndexKind, Options, Value, col};

use crate::Setup;
use crate::indexes::{DAYS, FIRST_DAY, import_orders, price};
use crate::measure::{Target, medians, ratio};

const SHARES: [f64; 8] = [1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 0.5, 1.0];
const SHAPES: [(&str, Option<&[&str]>); 3] =
    [("count", None), ("one column", Some(&["o_orderkey"])), ("all columns", Some(&[]))];
const PATHS: [AccessPath; 3] = [AccessPath::Auto, AccessPath::Scan, AccessPath::Index];
const LEAST_TIME: Duration = Duration::from_millis(25);

/// For each kind of index that takes ranges, conditions that about each share of the orders meets.
fn conditions(db: &Db) -> Result<Vec<(&'static str, Expr)>> {
    let (mut scan, mut prices) = (db.scan("orders").columns(["o_totalprice"]).in_order_of("price").open()?, Vec::new());
    while let Some(rows) = scan.next_rows()? {
        prices.extend(rows.into_iter().flat_map(es2::Row::into_values));
    }
    let middle = |share: f64, size: f64| [(1.0 - share) / 2.0, (1.0 + share) / 2.0].map(|at| at * size);
    let by_price = |share| {
        let [least, greatest] = middle(share, prices.len() as f64 - 1.0)
            .map(|at| prices.get(at.round() as usize).cloned().unwrap_or(price(0)));
        col("o_totalprice").between(least, greatest)
    };
    let in_box = |share: f64| {
        let [first, last] = middle(share.sqrt(), DAYS.into()).map(|day| Value::Date(FIRST_DAY + day as i32));
        let [least, greatest] = middle(share.sqrt(), 150_000.0).map(|key| key as i64);
        col("o_orderdate").between(first, last).and(col("o_custkey").between(least, greatest))
    };
    let bitmaps = [
        "o_orderstatus = 'P' AND o_orderpriority = '1-URGENT'",
        "o_orderstatus = 'P' OR o_orderpriority = '5-LOW'",
        "o_orderstatus <> 'P'",
    ];
    let ranges =
        SHARES.map(|share| ("btree", by_price(share))).into_iter().chain(SHARES.map(|share| ("kd", in_box(share))));
    ranges.map(Ok).chain(bitmaps.into_iter().map(|condition| Ok(("bitmap", condition.parse()?)))).collect()
}

fn read(db: &Db, condition: &Expr, columns: Option<&[&str]>, path: AccessPath) -> Result<u64> {
    let scan = db.scan("orders").filter(condition.clone()).path(path);
    let Some(columns) = columns else { return Ok(scan.count()?) };
    let mut scan = scan.columns(columns).open()?;
    std::iter::from_fn(|| scan.next().transpose()).map(|batch| Ok(batch?.num_rows() as u64)).sum()
}

/// `open` gives the database for a trial. Unless it `is_cold`, a trial repeats its read.
fn sweep(conditions: &[(&str, Expr)], is_cold: bool, open: &dyn Fn() -> Result<Db>) -> Result<()> {
    println!(
        "  {:<8}{:>9} rows: {:<12}{:>12}{:>12}{:>12} ms, and chosen to best",
        "index", "", "", "chosen", "scan", "index"
    );
    let mut worst: f64 = 0.0;
    for ((kind, condition), (shape, columns)) in conditions.iter().flat_map(|it| SHAPES.map(|shape| (it, shape))) {
        let (started, rows) = (Instant::now(), read(&open()?, condition, columns, AccessPath::Scan)?);
        let rounds = if started.elapsed() < 3 * LEAST_TIME { 15 } else { 7 };
        let mut trials = PATHS.map(|path| {
            move || {
                let (db, started, mut count) = (open()?, Instant::now(), 0.0);
                while count == 0.0 || !is_cold && started.elapsed() < LEAST_TIME {
                    ensure!(read(&db, condition, columns, path)? == rows, "the answers differ");
                    count += 1.0;
                }
                Ok(started.elapsed().as_secs_f64() * 1000.0 / count)
            }
        });
        let [chosen, scan, index] = medians(rounds, trials.each_mut().map(|trial| trial as crate::measure::Trial<'_>))?;
        println!(
            "  {kind:<8}{rows:>9} rows: {shape:<12}{chosen:>12.3}{scan:>12.3}{index:>12.3} {:>6.2}",
            chosen / scan.min(index)
        );
        worst = worst.max(chosen / scan.min(index));
    }
    ratio("the worst of chosen to best", worst, Target::AtMost(1.25));
    Ok(())
}

fn run(setup: &Setup, place: &str, folder: &Path, options: Options) -> Result<()> {
    let db = Db::open_with(folder, options)?;
    import_orders(setup, &db)?;
    let indexes = [
        Index::new(IndexKind::BTree, ["o_totalprice"]).named("price"),
        Index::new(IndexKind::Kd, ["o_orderdate", "o_custkey"]),
        Index::new(IndexKind::Bitmap, ["o_orderstatus"]),
        Index::new(IndexKind::Bitmap, ["o_orderpriority"]),
    ];
    db.alter_table("orders", indexes.into_iter().fold(Alter::new(), Alter::add_index))?;
    let conditions = conditions(&db)?;
    println!("The optimizer on TPC-H SF1 orders {place}, with the same read repeated");
    sweep(&conditions, false, &|| Ok(db.clone()))?;
    println!("The same as the first read of a database that was just opened");
    sweep(&conditions, true, &|| Ok(Db::open_with(folder, Options::new().read_only(true))?))
}

pub fn in_folder(setup: &Setup) -> Result<()> {
    run(setup, "in a folder", setup.scratch()?.path(), Options::new())
}

pub fn on_hdfs(setup: &Setup) -> Result<()> {
    let (namenode, path) = crate::hdfs::place(setup)?;
    run(
        setup,
        "on HDFS with no disk cache",
        setup.scratch()?.path(),
        Options::new().store(format!("{namenode}{path}")).disk_cache_bytes(0),
    )
}
