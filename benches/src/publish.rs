//! Publishing: its time beside the table's size, and Spark's answers beside es2's while transactions run.

use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use es2::blocking::Db;
use es2::{ALL, Batch, Import, Options, col};
use fastrand::Rng;

use crate::lineitem::KEY;
use crate::measure::{Target, figure, medians, ratio, seconds};
use crate::sql::{Peer, agree, text_of};
use crate::{Setup, hdfs, tpch};

pub fn time(setup: &Setup) -> Result<()> {
    const CHANGES: usize = 1000;
    println!("Publishing lineitem after {CHANGES} updates of rows that are next to each other, with epochs of 1 ms");
    let prepare = |scale| {
        let folder = setup.scratch()?;
        let db = Db::open_with(folder.path(), Options::new().epoch_length(Duration::from_millis(1)))?;
        db.import(Import::path(tpch::lineitem(setup, scale)?).table("lineitem").key(KEY.split(',')))?;
        let first_ms = 1000.0 * seconds(|| Ok(db.publish(ALL).map(drop)?))?;
        figure(&format!("the first time, {} rows", db.scan("lineitem").count()?), first_ms, "ms");
        anyhow::Ok((db, folder))
    };
    let again_ms = |db: &Db| {
        let scan = db.scan("lineitem").columns(KEY.split(',')).filter(col("l_orderkey").gt(fastrand::i64(0..500_000)));
        let (mut scan, mut keys) = (scan.limit(CHANGES as u64).open()?, Vec::new());
        while let Some(more) = scan.next_structs::<(i64, i64)>()? {
            keys.extend(more);
        }
        let update = |batch: Batch, key| batch.update("lineitem", key, [("l_suppkey", col("l_suppkey") + 1)]);
        db.apply(keys.into_iter().fold(Batch::new(), update))?;
        Ok(1000.0 * seconds(|| Ok(db.publish(ALL).map(drop)?))?)
    };
    let (small, large) = (prepare(0.1)?, prepare(1.0)?);
    let [small_ms, large_ms] = medians(21, [&mut || again_ms(&small.0), &mut || again_ms(&large.0)])?;
    figure("again, with its checkpoint, SF0.1", small_ms, "ms");
    figure("again, with its checkpoint, SF1", large_ms, "ms");
    ratio("ten times the rows", large_ms / small_ms, Target::AtMost(2.0));
    Ok(())
}

/// Changes or deletes an order and its lines.
fn transact(db: &Db, random: &mut Rng) -> es2::Result<()> {
    let (key, mut session) = (random.i64(0..18_750) * 32 + 1, db.session());
    let work = match random.u8(..4) {
        0 => format!("DELETE FROM lineitem WHERE l_orderkey = {key}; DELETE FROM orders WHERE o_orderkey = {key}"),
        _ => format!(
            "UPDATE orders SET o_totalprice = o_totalprice + 1 WHERE o_orderkey = {key};
             UPDATE lineitem SET l_quantity = l_quantity + 1, l_discount = 0.06 WHERE l_orderkey = {key};
             UPDATE customer SET c_acctbal = c_acctbal + 1 WHERE c_custkey = {}",
            key % 15_000
        ),
    };
    session.script(&format!("BEGIN; {work}; COMMIT")).map(drop)
}

fn compare(db: &Db, spark: &mut Peer) -> Result<()> {
    let (mut session, mut total_s) = (db.session(), 0.0);
    for (query, number) in tpch::queries()?.iter().zip(1..) {
        let publication = db.publish(ALL)?;
        for it in publication.tables.iter().filter(|it| query.contains(&it.table)) {
            let (name, version, location) = (&it.table, it.version, &it.location);
            spark.run(&format!(
                "CREATE OR REPLACE TEMP VIEW {name} AS SELECT * FROM delta.`{location}` VERSION AS OF {version}"
            ))?;
        }
        // The files that Spark reads are thus no longer the table's, nor those of the latest version.
        (number % 8 == 0).then(|| db.compact().and_then(|()| db.publish(ALL))).transpose()?;
        let (took, theirs) = spark.run(query)?;
        session.script(&format!("SET es2.as_of = '{}'", publication.epoch))?;
        let ours = text_of(&session.sql(query, &[])?.rows()?);
        // Spark rounds a quotient of decimals to 6 places.
        ensure!(agree(&ours, &theirs, |_| 1e-6), "Q{number} differs: {:?} and {:?}", ours.first(), theirs.first());
        println!(
            "  Q{number:<3} agrees in {:>6} rows at epoch {}; Spark took {took:.1} s",
            ours.len(),
            publication.epoch
        );
        total_s += took;
    }
    figure("Spark, all 22", total_s, "s");
    Ok(())
}

pub fn spark(setup: &Setup) -> Result<()> {
    println!("Spark reads TPC-H SF0.1 from HDFS while transactions run");
    let (folder, (namenode, path)) = (setup.scratch()?, hdfs::place(setup)?);
    let db = Db::open_with(folder.path(), Options::new().store(format!("{namenode}{path}")))?;
    for tpch::Table { name, columns, key, csv } in tpch::tables(setup, 0.1)? {
        db.sql(&format!("CREATE TABLE {name} ({columns}, PRIMARY KEY ({key}))"), &[])?;
        db.import(Import::path(&csv).table(name))?;
    }
    let (mut python, jars) = (Command::new(&setup.python), setup.spark.as_ref().context("give --spark")?);
    let mut spark = Peer::start(python.args(["-c", include_str!("../spark.py")]).arg(jars))?;
    let (is_over, mut random, mut commits) = (AtomicBool::new(false), Rng::new(), 0.0);
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            while !is_over.load(Relaxed) {
                commits += transact(&db, &mut random).map(|()| 1.0)?;
                std::thread::sleep(Duration::from_millis(5));
            }
            anyhow::Ok(())
        });
        let outcome = compare(&db, &mut spark);
        is_over.store(true, Relaxed);
        writer.join().map_err(|_| anyhow!("the writer panicked"))?.and(outcome)
    })?;
    figure("transactions meanwhile", commits, "");
    Ok(())
}
