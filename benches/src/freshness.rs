//! How stale a scan's rows are by the time it ends, in the two measures of the ES² paper (Cao et al.).
//!
//! A scan reads version i of a row, written at t1. When the scan ends, the row's latest version is j, written at t2.
//! The version difference is j - i, and the time delay is t2 - t1.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use es2::arrow::array::AsArray;
use es2::arrow::datatypes::Int64Type;
use es2::blocking::Db;
use es2::{ALL, Batch, Row, Schema, Type, col};
use fastrand::Rng;

use crate::Setup;
use crate::measure::figure;

const ROWS: usize = 1_000_000;
const UPDATES_PER_SECOND: u32 = 5000;
const WARM_UP: Duration = Duration::from_secs(2);
const SCANS: usize = 40;

/// Normal around the middle key, with a standard deviation of 100 keys.
fn skewed(random: &mut Rng) -> usize {
    let normal = (-2.0 * (1.0 - random.f64()).ln()).sqrt() * (std::f64::consts::TAU * random.f64()).cos();
    (ROWS as f64 / 2.0 + 100.0 * normal) as usize
}

pub fn run(setup: &Setup) -> Result<()> {
    measure(setup, "uniform", |random| random.usize(..ROWS))?;
    measure(setup, "skewed", skewed)
}

/// A row's version, and when it was written in microseconds.
type Version = (i64, i64);

fn measure(setup: &Setup, name: &str, pick: fn(&mut Rng) -> usize) -> Result<()> {
    println!("Freshness of {SCANS} scans of {ROWS} rows under {name} updates");
    let scratch = setup.scratch()?;
    let db = Db::open(scratch.path())?;
    db.create_table(
        "t",
        ["id", "version", "written_us"]
            .iter()
            .fold(Schema::new(), |it, name| it.column(*name, Type::BigInt))
            .key(["id"]),
    )?;
    for first in (0..ROWS as i64).step_by(100_000) {
        let row = |id: i64| Row::new().with("id", id).with("version", 0).with("written_us", 0);
        db.apply((first..first + 100_000).fold(Batch::new(), |batch, id| batch.put("t", row(id))))?;
    }
    db.compact()?;

    let (started, is_over) = (Instant::now(), AtomicBool::new(false));
    let update = || {
        // Each update's row and time, and when it was acknowledged.
        let (mut random, mut log) = (Rng::with_seed(1), Vec::new());
        while !is_over.load(Relaxed) {
            std::thread::sleep(
                (Duration::from_secs(log.len() as u64) / UPDATES_PER_SECOND).saturating_sub(started.elapsed()),
            );
            let (id, now_us) = (pick(&mut random), started.elapsed().as_micros() as i64);
            db.update("t", id as i64, [("version", col("version") + 1), ("written_us", now_us.into())])?;
            log.push((id, now_us, started.elapsed()));
        }
        anyhow::Ok(log)
    };
    let (log, scans) = std::thread::scope(|scope| {
        let updater = scope.spawn(update);
        std::thread::sleep(WARM_UP);
        let scans =
            (0..SCANS).map(|_| Ok((started.elapsed(), scan(&db)?, started.elapsed()))).collect::<Result<Vec<_>>>();
        is_over.store(true, Relaxed);
        anyhow::Ok((updater.join().map_err(|_| anyhow!("the updater panicked"))??, scans?))
    })?;

    let (mut latest, mut pending) = (vec![(0, 0); ROWS], log.iter().peekable());
    let (mut differences, mut delays_ms, mut scan_ms) = (Vec::new(), Vec::new(), 0.0);
    for (opened, seen, ended) in &scans {
        let mut advance = |latest: &mut [Version], until: &Duration| {
            while let Some(&(id, written_us, _)) = pending.next_if(|update| update.2 <= *until) {
                latest[id] = (latest[id].0 + 1, written_us);
            }
        };
        advance(&mut latest, opened);
        ensure!(seen.iter().zip(&latest).all(|(seen, latest)| seen >= latest), "a scan missed an acknowledged commit");
        advance(&mut latest, ended);
        for (seen, latest) in seen.iter().zip(&latest).filter(|(seen, latest)| seen < latest) {
            differences.push((latest.0 - seen.0) as f64);
            delays_ms.push((latest.1 - seen.1) as f64 / 1000.0);
        }
        scan_ms += (*ended - *opened).as_secs_f64() * 1000.0 / SCANS as f64;
    }
    figure("updates", log.len() as f64 / log.last().map_or(1.0, |update| update.2.as_secs_f64()), "/s");
    figure("a scan takes", scan_ms, "ms");
    figure("rows that changed during a scan", differences.len() as f64 / SCANS as f64, "");
    for (what, values, unit) in [("version difference", differences, ""), ("time delay", delays_ms, "ms")] {
        figure(&format!("{what}, maximum"), values.iter().copied().fold(0.0, f64::max), unit);
        println!(
            "  {:<56} {:>12.6} {unit}",
            format!("{what}, average over all rows"),
            values.iter().sum::<f64>() / (ROWS * SCANS) as f64
        );
    }
    Ok(())
}

fn scan(db: &Db) -> Result<Vec<Version>> {
    let (mut scan, mut seen) = (db.scan("t").columns(ALL).open()?, vec![(-1, 0); ROWS]);
    while let Some(batch) = scan.next()? {
        let [ids, versions, times] = [0, 1, 2].map(|column| batch.column(column).as_primitive::<Int64Type>().values());
        ids.iter()
            .zip(versions.iter().zip(times))
            .for_each(|(&id, (&version, &time))| seen[id as usize] = (version, time));
    }
    Ok(seen)
}
