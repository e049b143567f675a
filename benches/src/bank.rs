//! Transactions: transfers between accounts, and one key that everyone updates.

use std::hint::black_box;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result, anyhow, ensure};
use es2::{ALL, Batch, Db, ErrorKind, Row, Schema, Type, col};
use fastrand::Rng;
use tokio::runtime::Runtime;

use crate::measure::{ROUNDS, Target, figure, medians, rate_of_tasks, rate_of_threads, ratio};
use crate::{Setup, peers};

const ACCOUNTS: i64 = 100_000;
const OPENING: i64 = 1_000_000;
const CLIENTS: usize = 16;

async fn open_bank(folder: &std::path::Path) -> Result<Db> {
    let db = Db::open(folder.join("es2")).await?;
    db.create_table("account", Schema::new().column("id", Type::BigInt).not_null("balance", Type::BigInt).key(["id"]))
        .await?;
    db.apply(
        (0..ACCOUNTS)
            .fold(Batch::new(), |batch, id| batch.put("account", Row::new().with("id", id).with("balance", OPENING))),
    )
    .await?;
    db.compact().await?;
    Ok(db)
}

async fn total(db: &Db) -> Result<i64> {
    let rows = db.get("account", es2::lit(true), ["balance"]).await?;
    Ok(rows.iter().map(|row| row.get::<i64>("balance")).sum::<es2::Result<_>>()?)
}

fn pick(random: &mut Rng) -> (i64, i64, i64) {
    let from = random.i64(0..ACCOUNTS);
    (from, (from + random.i64(1..ACCOUNTS)) % ACCOUNTS, random.i64(1..100))
}

/// A round of transfers on a new bank, which must end with the money that it began with.
fn round<F: Future<Output = es2::Result<()>> + Send + 'static>(
    setup: &Setup,
    runtime: &Runtime,
    transfer: fn(Db, (i64, i64, i64)) -> F,
) -> Result<f64> {
    let scratch = setup.scratch()?;
    let db = runtime.block_on(open_bank(scratch.path()))?;
    let for_clients = db.clone();
    let rate = rate_of_tasks(runtime, CLIENTS, move |random| {
        let transfer = transfer(for_clients.clone(), pick(random));
        async { Ok(transfer.await?) }
    })?;
    ensure!(runtime.block_on(total(&db))? == ACCOUNTS * OPENING, "money was made or lost");
    Ok(rate)
}

async fn interactive(db: Db, (from, to, amount): (i64, i64, i64)) -> es2::Result<()> {
    db.transact(|mut txn| async move {
        let balance = txn.get("account", from, ["balance"]).await?.map_or(Ok(0), |row| row.get::<i64>("balance"))?;
        if balance >= amount {
            txn.update("account", from, [("balance", balance - amount)]).await?;
            txn.update("account", to, [("balance", col("balance") + amount)]).await?;
        }
        Ok(())
    })
    .await
}

async fn one_shot(db: Db, (from, to, amount): (i64, i64, i64)) -> es2::Result<()> {
    let batch = Batch::new()
        .require("account", from, col("balance").ge(amount))
        .update("account", from, [("balance", col("balance") - amount)])
        .update("account", to, [("balance", col("balance") + amount)]);
    db.apply(batch).await.map(drop)
}

pub fn transfers(setup: &Setup) -> Result<()> {
    println!("Durable transfers among {ACCOUNTS} accounts, each checking the balance first, {CLIENTS} clients");
    let (scratch, runtime) = (setup.scratch()?, Runtime::new()?);
    let sqlite = peers::sqlite(scratch.path())?;
    sqlite.execute_batch(&format!(
        "CREATE TABLE account (id INTEGER PRIMARY KEY, balance INTEGER NOT NULL);
         WITH RECURSIVE ids(id) AS (SELECT 0 UNION ALL SELECT id + 1 FROM ids LIMIT {ACCOUNTS})
         INSERT INTO account SELECT id, {OPENING} FROM ids"
    ))?;
    // SQLite has one writer at a time. Sharing a connection spares it busy waits and keeps its cache warm.
    let sqlite = Mutex::new(sqlite);
    let sqlite_transfer = |random: &mut Rng| {
        let ((from, to, amount), peer) = (pick(random), sqlite.lock().map_err(|_| anyhow!("a client panicked"))?);
        peer.prepare_cached("BEGIN IMMEDIATE")?.execute([])?;
        let balance: i64 =
            peer.prepare_cached("SELECT balance FROM account WHERE id = ?")?.query_row([from], |row| row.get(0))?;
        if balance >= amount {
            peer.prepare_cached("UPDATE account SET balance = ? WHERE id = ?")?.execute([balance - amount, from])?;
            peer.prepare_cached("UPDATE account SET balance = balance + ? WHERE id = ?")?.execute([amount, to])?;
        }
        Ok(peer.prepare_cached("COMMIT")?.execute([]).map(drop)?)
    };
    let [interactive, one_shot, shared, alone] = medians(
        ROUNDS,
        [
            &mut || round(setup, &runtime, interactive),
            &mut || round(setup, &runtime, one_shot),
            &mut || rate_of_threads(CLIENTS, sqlite_transfer),
            &mut || rate_of_threads(1, sqlite_transfer),
        ],
    )?;
    figure("es2, interactive", interactive, "/s");
    figure("es2, one-shot", one_shot, "/s");
    figure("SQLite", shared, "/s");
    figure("SQLite, 1 client", alone, "/s");
    ratio("interactive to SQLite's better figure", interactive / shared.max(alone), Target::AtLeast(4.0));
    ratio("one-shot to SQLite's better figure", one_shot / shared.max(alone), Target::AtLeast(4.0));
    Ok(())
}

pub fn hot_key(setup: &Setup) -> Result<()> {
    const UPDATES: usize = 1_000_000;
    println!("One counter that {CLIENTS} clients raise in interactive transactions, without retries");
    let (scratch, runtime) = (setup.scratch()?, Runtime::new()?);
    let (db, counts) = (runtime.block_on(open_bank(scratch.path()))?, Arc::new([0, 0].map(AtomicU64::new)));
    let for_clients = (db.clone(), counts.clone());
    let rate = rate_of_tasks(&runtime, CLIENTS, move |_| {
        let (db, counts) = for_clients.clone();
        async move {
            let mut txn = db.begin().await?;
            txn.update("account", 0, [("balance", col("balance") + 1)]).await?;
            let outcome = txn.commit().await;
            let is_aborted = outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::Conflict);
            counts[usize::from(is_aborted)].fetch_add(1, Relaxed);
            if is_aborted { Ok(()) } else { Ok(outcome?) }
        }
    })?;
    ensure!(
        runtime.block_on(total(&db))? == ACCOUNTS * OPENING + counts[0].load(Relaxed) as i64,
        "an increment was lost"
    );
    figure("commits", rate, "/s");
    figure("aborts", counts[1].load(Relaxed) as f64, "    target: none");

    println!("Get of a key that was updated {UPDATES} times, beside keys updated once and never");
    let raise = |batch: Batch, id: i64| batch.update("account", id, [("balance", col("balance") + 1)]);
    for _ in 0..UPDATES / 1000 {
        runtime.block_on(db.apply(std::iter::repeat_n(1, 1000).fold(Batch::new(), raise)))?;
    }
    runtime.block_on(db.apply(raise(Batch::new(), 2)))?;
    let table = runtime.block_on(db.table("account"))?;
    let gets = |id: i64| {
        let table = table.clone();
        rate_of_tasks(&runtime, 1, move |_| {
            let table = table.clone();
            async move { black_box(table.get(id, ALL).await?).map(drop).context("a row is missing") }
        })
    };
    let [hot, once, never] = medians(ROUNDS, [&mut || gets(1), &mut || gets(2), &mut || gets(3)])?;
    figure("updated a million times", hot, "/s");
    figure("updated once", once, "/s");
    figure("never updated", never, "/s");
    ratio("to the quicker of the other two, allowing 5% for noise", hot / once.max(never), Target::AtLeast(0.95));
    Ok(())
}
