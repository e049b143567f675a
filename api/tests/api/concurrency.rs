//! Many tasks on one database.

use std::pin::pin;
use std::task::{Context, Waker};

use es2::{ALL, Batch, Db, ErrorKind, Options, Result, Row, Schema, Type, col};

const ACCOUNTS: i64 = 8;

async fn bank(folder: &tempfile::TempDir) -> Db {
    let db = Db::open_with(folder.path(), Options::new().memory_bytes(16 << 20)).await.unwrap();
    let schema = Schema::new().column("id", Type::BigInt).column("balance", Type::BigInt).key(["id"]);
    let table = db.create_table("account", schema).await.unwrap();
    for id in 0..ACCOUNTS {
        table.put(Row::new().with("id", id).with("balance", 100)).await.unwrap();
    }
    db
}

async fn balances(db: &Db) -> Result<Vec<i64>> {
    db.get("account", es2::lit(true), ["balance"]).await?.iter().map(|row| row.get("balance")).collect()
}

async fn in_tasks<F: Future<Output = Result<()>> + Send + 'static>(db: &Db, client: impl Fn(Db, u64) -> F) {
    for task in (0..16).map(|seed| tokio::spawn(client(db.clone(), seed))).collect::<Vec<_>>() {
        task.await.unwrap().unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_snapshot_has_the_same_total_and_no_overdraft() {
    let folder = tempfile::tempdir().unwrap();
    in_tasks(&bank(&folder).await, async |db, seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        for _ in 0..150 {
            let (from, to, amount) = (random.i64(0..ACCOUNTS), random.i64(0..ACCOUNTS), random.i64(1..80));
            let (take, give) = ([("balance", col("balance") - amount)], [("balance", col("balance") + amount)]);
            if random.bool() {
                let batch = Batch::new().require("account", from, col("balance").ge(amount));
                let outcome = db.apply(batch.update("account", from, take).update("account", to, give)).await;
                assert!(outcome.err().is_none_or(|error| error.kind() == ErrorKind::Constraint));
            } else {
                let (take, give) = (&take, &give);
                db.transact(|mut txn| async move {
                    let taken =
                        txn.update("account", col("id").eq(from).and(col("balance").ge(amount)), take.clone()).await?;
                    if taken == 0 { Ok(0) } else { txn.update("account", to, give.clone()).await }
                })
                .await?;
            }
            let seen = balances(&db).await?;
            assert!(seen.iter().sum::<i64>() == ACCOUNTS * 100 && seen.iter().all(|&balance| balance >= 0), "{seen:?}");
        }
        Ok(())
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn increments_never_conflict_and_none_is_lost() {
    let folder = tempfile::tempdir().unwrap();
    let db = bank(&folder).await;
    in_tasks(&db, async |db, _| {
        for _ in 0..300 {
            let mut txn = db.begin().await?;
            txn.update("account", 0, [("balance", col("balance") + 1)]).await?;
            txn.commit().await?;
            db.update("account", 0, [("balance", col("balance") + 1)]).await?;
        }
        Ok(())
    })
    .await;
    assert_eq!(db.get("account", 0, ALL).await.unwrap().unwrap().get("balance"), Ok(100 + 16 * 600));
}

#[tokio::test]
async fn transact_gives_up_after_its_attempts_and_rolls_back_on_an_error() {
    let folder = tempfile::tempdir().unwrap();
    let (db, mut attempts) = (&bank(&folder).await, 0);
    let always_overtaken = db.transact(|mut txn| {
        attempts += 1;
        async move {
            txn.get("account", 0, ALL).await?;
            db.update("account", 0, [("balance", col("balance") + 1)]).await?;
            txn.delete("account", 1).await
        }
    });
    assert_eq!((always_overtaken.await.unwrap_err().kind(), attempts), (ErrorKind::Conflict, 100));
    let failing =
        db.transact(|mut txn| async move { txn.delete("account", 1).await.and(txn.delete("nowhere", 1).await) });
    assert_eq!(failing.await.unwrap_err().kind(), ErrorKind::NotFound);
    assert_eq!(db.scan("account").count().await, Ok(ACCOUNTS as u64));
}

#[tokio::test]
async fn work_that_commits_by_itself_is_done_once() {
    let folder = tempfile::tempdir().unwrap();
    let db = bank(&folder).await;
    for ending in [Ok(()), Err(es2::Error::new(ErrorKind::Conflict, "from something else"))] {
        let ending = &ending;
        let outcome = db.transact(|mut txn| async move {
            txn.update("account", 0, [("balance", col("balance") + 1)]).await?;
            txn.commit().await.and(ending.clone())
        });
        assert_eq!(&outcome.await, ending);
    }
    assert_eq!(db.get("account", 0, ALL).await.unwrap().unwrap().get("balance"), Ok(102));
}

#[tokio::test]
async fn a_cancelled_call_of_next_loses_no_row() {
    let folder = tempfile::tempdir().unwrap();
    let mut scan = bank(&folder).await.scan("account").open().await.unwrap();
    let first = match pin!(scan.next()).poll(&mut Context::from_waker(Waker::noop())) {
        std::task::Poll::Ready(batch) => Some(batch),
        std::task::Poll::Pending => None,
    };
    let batch = match first {
        Some(batch) => batch,
        None => scan.next().await,
    };
    assert_eq!(batch.unwrap().unwrap().num_rows(), ACCOUNTS as usize);
}
