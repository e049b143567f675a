//! TPC-H's largest table: importing it, doing so within a budget, and scanning it after updates.

use std::ffi::OsStr;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use es2::arrow::array::AsArray;
use es2::arrow::datatypes::Decimal128Type;
use es2::blocking::Db;
use es2::{Batch, Import, col};

use crate::measure::{ROUNDS, Target, figure, medians, ratio, seconds};
use crate::tpch::lineitem as csv;
use crate::{Setup, peers};

pub const KEY: &str = "l_orderkey,l_linenumber";
const MIB: f64 = (1 << 20) as f64;

/// The seconds that the command takes to import lineitem into a new database, and its rows.
pub fn import_with(es2: &Path, setup: &Setup, source: &OsStr) -> Result<(f64, u64)> {
    let (db, mut import) = (setup.scratch()?, Command::new(es2));
    import.arg("import").arg(db.path()).arg(source).args(["--table", "lineitem", "--key", KEY]);
    let took = seconds(|| peers::output(&mut import).map(drop))?;
    Ok((took, Db::open(db.path())?.scan("lineitem").count()?))
}

pub fn import(setup: &Setup) -> Result<()> {
    println!("Import of TPC-H SF1 lineitem from CSV");
    let (csv, script) = (csv(setup, 1.0)?, include_str!("../duckdb_load.py"));
    let (mut our_rows, mut their_rows) = (0, 0);
    let mut ours = || {
        let (took, rows) = import_with(&setup.es2, setup, csv.as_os_str())?;
        our_rows = rows;
        Ok(took)
    };
    let mut theirs = || {
        let db = setup.scratch()?;
        let output = peers::output(
            Command::new(&setup.python).args(["-c", script]).arg(db.path().join("peer.duckdb")).arg(&csv),
        )?;
        let (rows, took) = output.trim().split_once(' ').context("DuckDB printed no time")?;
        their_rows = rows.parse()?;
        Ok(took.parse()?)
    };
    let [ours, theirs] = medians(ROUNDS, [&mut ours, &mut theirs])?;
    ensure!(our_rows == their_rows, "es2 has {our_rows} rows and DuckDB {their_rows}");
    figure("es2, with the key, types inferred", ours, "s");
    figure("DuckDB, without a key, types declared", theirs, "s");
    ratio("es2 to DuckDB", ours / theirs, Target::AtMost(1.0));
    if let Some(earlier) = &setup.earlier {
        let time = |es2: &Path| import_with(es2, setup, csv.as_os_str()).map(|(took, _)| took);
        let [now, then] = medians(ROUNDS, [&mut || time(&setup.es2), &mut || time(earlier)])?;
        figure("this build", now, "s");
        figure("the earlier build", then, "s");
        ratio("this build to the earlier", now / then, Target::AtMost(1.0));
    }
    Ok(())
}

pub fn memory(setup: &Setup) -> Result<()> {
    const BUDGET_MIB: f64 = 256.0;
    let csv = csv(setup, 3.6)?;
    let size_mib = csv.metadata()?.len() as f64 / MIB;
    ensure!(size_mib >= 10.0 * BUDGET_MIB, "the file is too small");
    println!("Peak resident memory for a file of {size_mib:.0} MiB, with a budget of {BUDGET_MIB} MiB");
    let peak = |what: &str, db: &Path, command: &str, arguments: &[&str]| {
        let peers::Usage { seconds: took, peak_mib } = peers::usage(setup, db, command, arguments, BUDGET_MIB)?;
        ratio(&format!("{what}: {peak_mib:.0} MiB, {took:.1} s"), peak_mib / BUDGET_MIB, Target::AtMost(2.0));
        anyhow::Ok(())
    };
    let csv = csv.to_str().context("the folder's name is not UTF-8")?;
    let (sorted, unsorted) = (setup.scratch()?, setup.scratch()?);
    peak("import, in key order", sorted.path(), "import", &[csv, "--table", "t", "--key", KEY])?;
    peak(
        "import, not in key order",
        unsorted.path(),
        "import",
        &[csv, "--table", "t", "--key", &format!("l_partkey,{KEY}")],
    )?;
    peak("scan of all columns to CSV", unsorted.path(), "scan", &["t"])
}

pub fn updated_scan(setup: &Setup) -> Result<()> {
    println!("The scan of TPC-H Q6 on SF1, clean and after a tenth of the rows were updated at random");
    let (csv, scratch) = (csv(setup, 1.0)?, setup.scratch()?);
    let db = Db::open(scratch.path())?;
    for table in ["clean", "updated"] {
        db.import(Import::path(&csv).table(table).key(KEY.split(',')))?;
    }
    let (mut keys, mut scan) = (Vec::new(), db.scan("clean").columns(KEY.split(',')).open()?);
    while let Some(more) = scan.next_structs::<(i64, i64)>()? {
        keys.extend(more);
    }
    fastrand::Rng::with_seed(1).shuffle(&mut keys);
    for keys in keys[..keys.len() / 10].chunks(1000) {
        db.apply(
            keys.iter()
                .fold(Batch::new(), |batch, &key| batch.update("updated", key, [("l_suppkey", col("l_suppkey") + 1)])),
        )?;
    }
    let condition: es2::Expr =
        "l_shipdate >= '1994-01-01' AND l_shipdate < '1995-01-01' AND l_discount BETWEEN 0.05 AND 0.07 AND l_quantity < 24".parse()?;
    let revenue = |table: &str| {
        let (mut scan, mut sum) =
            (db.scan(table).columns(["l_extendedprice", "l_discount"]).filter(condition.clone()).open()?, 0);
        while let Some(batch) = scan.next()? {
            let [prices, discounts] =
                [0, 1].map(|column| batch.column(column).as_primitive::<Decimal128Type>().values());
            sum += prices.iter().zip(discounts).map(|(price, discount)| price * discount).sum::<i128>();
        }
        anyhow::Ok(sum)
    };
    let expected = revenue("clean")?;
    let time_ms = |table: &str| {
        seconds(|| (revenue(table)? == expected).then_some(()).context("the answers differ")).map(|took| took * 1000.0)
    };
    let first_ms = time_ms("updated")?;
    let [clean_ms, updated_ms] = medians(21, [&mut || time_ms("clean"), &mut || time_ms("updated")])?;
    let table = db.describe_table("updated")?.tables.remove(0);
    figure("dead rows in segments", table.dead_rows as f64, "");
    figure("write cache", table.write_cache_bytes as f64 / MIB, "MiB");
    figure("clean", clean_ms, "ms");
    figure("updated, the first scan", first_ms, "ms");
    figure("updated", updated_ms, "ms");
    ratio("updated to clean", updated_ms / clean_ms, Target::AtMost(1.25));
    Ok(())
}
