//! `es2 demo`: a made-up shop, whose orders are paid in transactions while reports scan them.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use es2::arrow::array::AsArray;
use es2::arrow::datatypes::Decimal128Type;
use es2::blocking::{Db, ScanBuilder};
use es2::{Decimal, Import, Options, Result, col};
use es2_types::err;

use crate::Outcome;

const CUSTOMERS: u64 = 20_000;
const ORDERS: u64 = 500_000;
const CLIENTS: usize = 8;
const REPORTS: u32 = 6;
const REPORT_INTERVAL: Duration = Duration::from_millis(500);

pub fn run(options: Options) -> Outcome {
    let no_room = |error: io::Error| err!(Unavailable, "cannot write the demo's files: {error}");
    let (folder, out) = (tempfile::tempdir().map_err(no_room)?, &mut io::stdout());
    write_shop(folder.path()).map_err(no_room)?;
    let (db, started) = (Db::open_with(folder.path().join("shop.db"), options)?, Instant::now());
    db.import(Import::path(folder.path()).key(["id"]))?;
    writeln!(
        out,
        "Imported {CUSTOMERS} customers and {ORDERS} orders from CSV in {:.2} s.",
        started.elapsed().as_secs_f64()
    )?;
    writeln!(out, "{CLIENTS} clients now pay orders, each in a durable transaction over both tables.")?;
    writeln!(out, "Beside them, a report scans both tables from one snapshot. Its two sums must agree.\n")?;
    writeln!(
        out,
        "{:>9}  {:>10}  {:>14}  {:>18}  {:>9}",
        "payments", "per second", "paid orders", "spent by customers", "report"
    )?;

    let (payments, is_over) = (AtomicU64::new(0), AtomicBool::new(false));
    let client = || {
        while !is_over.load(Relaxed) {
            payments.fetch_add(pay(&db, fastrand::u64(..ORDERS))?, Relaxed);
        }
        Ok::<_, es2::Error>(())
    };
    std::thread::scope(|scope| {
        let (clients, started) = ([(); CLIENTS].map(|()| scope.spawn(client)), Instant::now());
        let reported = (0..REPORTS).try_for_each(|_| {
            std::thread::sleep(REPORT_INTERVAL);
            report(out, &db, payments.load(Relaxed), started.elapsed())
        });
        is_over.store(true, Relaxed);
        clients.into_iter().filter_map(|client| client.join().ok()).collect::<Result<()>>()?;
        reported
    })?;
    writeln!(
        out,
        "\nEvery report agreed. With your own data:\n\n  es2 import shop.db orders.csv --key id\n  es2 scan shop.db orders --where \"total > 100\""
    )?;
    Ok(db.close()?)
}

fn write_shop(folder: &Path) -> io::Result<()> {
    let mut random = fastrand::Rng::with_seed(1);
    let mut customers = BufWriter::new(File::create(folder.join("customers.csv"))?);
    writeln!(customers, "id,city,spent")?;
    for id in 0..CUSTOMERS {
        writeln!(customers, "{id},{},0.00", ["Lagos", "Lima", "Lyon", "Osaka", "Pune"][random.usize(..5)])?;
    }
    let mut orders = BufWriter::new(File::create(folder.join("orders.csv"))?);
    writeln!(orders, "id,customer,placed,status,total")?;
    for id in 0..ORDERS {
        let (customer, month, day, cents) =
            (random.u64(..CUSTOMERS), random.u8(1..=12), random.u8(1..=28), random.u32(100..50_000));
        writeln!(orders, "{id},{customer},2025-{month:02}-{day:02},open,{}.{:02}", cents / 100, cents % 100)?;
    }
    customers.flush().and_then(|()| orders.flush())
}

/// Pays an order if it is open, and returns how many it paid.
fn pay(db: &Db, id: u64) -> Result<u64> {
    db.transact(|txn| {
        let order = txn.get("orders", id, ["status", "customer", "total"])?;
        let Some(order) = order.filter(|order| order.values()[0].as_str() == Some("open")) else { return Ok(0) };
        txn.update("customers", order.value("customer")?, [("spent", col("spent") + order.value("total")?)])?;
        txn.update("orders", id, [("status", "paid")])
    })
}

fn report(out: &mut impl Write, db: &Db, payments: u64, elapsed: Duration) -> Outcome {
    let (started, mut snapshot) = (Instant::now(), db.begin()?);
    let paid = sum(snapshot.scan("orders").columns(["total"]).filter(col("status").eq("paid")))?;
    let spent = sum(snapshot.scan("customers").columns(["spent"]))?;
    let (rate, took_ms) = (payments as f64 / elapsed.as_secs_f64(), started.elapsed().as_secs_f64() * 1000.0);
    writeln!(
        out,
        "{payments:>9}  {rate:>10.0}  {:>14}  {:>18}  {took_ms:>6.1} ms",
        paid.to_string(),
        spent.to_string()
    )?;
    if paid == spent { Ok(()) } else { Err(err!(Corrupt, "the sums disagree").into()) }
}

fn sum(scan: ScanBuilder) -> Result<Decimal> {
    let (mut scan, mut cents) = (scan.open()?, 0);
    while let Some(batch) = scan.next()? {
        cents += es2::arrow::compute::sum(batch.column(0).as_primitive::<Decimal128Type>()).unwrap_or(0);
    }
    Decimal::new(cents, 2)
}
