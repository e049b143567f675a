use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use es2_access::encode::{self, NewRow};
use es2_access::{BoundScan, Projection};
use es2_catalog::TableDef;
use es2_remote::{Call, Client, Handle, Held, Which, Write, Written};
use es2_storage::{KeyBytes, Lease, SystemClock};
use es2_txn::{Action, Interactive, Update};
use es2_types::err;
use es2_types::selector::{Found, Target};
use parking_lot::Mutex;

use crate::import::owned;
use crate::remote::{self, key_of};
use crate::{Db, ErrorKind, Expr, Isolation, Key, Result, Row, ScanBuilder, Selector};

const MOST_ATTEMPTS: u32 = 100;
const FIRST_PAUSE: Duration = Duration::from_micros(50);
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

impl Db {
    /// Begins a strictly serializable transaction.
    pub async fn begin(&self) -> Result<Transaction> {
        self.begin_with(Isolation::Serializable).await
    }

    /// Begins a transaction at the given level.
    pub async fn begin_with(&self, isolation: Isolation) -> Result<Transaction> {
        let open = match self.client() {
            Some(client) => Open::OnServer(client.hold(client.call(Call::Begin(isolation)).await?)),
            None => {
                let (snapshot, database) = (self.snapshot().await?, self.database()?);
                Open::Here(database.store.lease(None, database.begin(snapshot, isolation)))
            }
        };
        Ok(Transaction { db: self.clone(), stage: Arc::new(Mutex::new(Stage::Open(open))) })
    }

    /// Runs `work` in a serializable transaction and commits it. After a conflict it runs it again, up to 100 times
    /// in all. Any other error rolls the transaction back and is returned. `work` may also end the transaction itself.
    ///
    /// ```
    /// # async fn example(db: es2::Db) -> es2::Result<()> {
    /// db.transact(|mut txn| async move {
    ///     let open = txn.scan("orders").filter(es2::col("status").eq("open")).count().await?;
    ///     txn.update("totals", "open", [("orders", open)]).await
    /// })
    /// .await?;
    /// # Ok(())
    /// # }
    /// ```
    pub async fn transact<T, F: Future<Output = Result<T>>>(
        &self,
        mut work: impl FnMut(Transaction) -> F,
    ) -> Result<T> {
        let mut attempts = 0;
        loop {
            let transaction = self.begin().await?;
            let outcome = work(transaction.clone()).await;
            let outcome = match (outcome, transaction.end(Stage::RolledBack)) {
                (Ok(value), Stage::Open(open)) => self.commit_open(open).await.map(|()| value),
                // Whatever came after its own commit, the work must not be done twice.
                (outcome, Stage::Committed) => return outcome,
                (outcome, _) => outcome,
            };
            attempts += 1;
            match outcome {
                Err(error) if error.kind() == ErrorKind::Conflict && attempts < MOST_ATTEMPTS => drop(error),
                outcome => return outcome,
            }
            // Rivals that retry in step would meet again, so from the second conflict on each waits a random while.
            if attempts > 1 {
                let pause =
                    FIRST_PAUSE.saturating_mul(1 << attempts.min(16)).min(LONGEST_PAUSE).mul_f64(fastrand::f64());
                let clock = self.database().map_or_else(|_| Arc::new(SystemClock) as _, |it| it.store.clock().clone());
                let sleep = move || {
                    clock.sleep(pause);
                    Ok(())
                };
                self.runner.run(sleep).await?;
            }
        }
    }

    async fn commit_open(&self, open: Open) -> Result<()> {
        let open = match open {
            Open::Here(open) => open.take()?,
            Open::OnServer(held) => return held.spend(Call::Commit).await,
        };
        let commit = self.runner.run_unless(open.commits_quickly(), move || open.into_one_shot()).await?;
        self.commit(commit).await.map(drop)
    }
}

/// An interactive transaction. It reads one snapshot and its own writes, which no one else sees before the commit.
///
/// A call that fails changes nothing, and the transaction can go on. Dropping it, and any clones, rolls it back.
#[derive(Clone)]
pub struct Transaction {
    db: Db,
    stage: Arc<Mutex<Stage>>,
}

enum Open {
    Here(Lease<Interactive>),
    OnServer(Held),
}

enum Stage {
    Open(Open),
    /// Or it may be, because its commit is under way or has an unknown outcome.
    Committed,
    RolledBack,
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction").finish_non_exhaustive()
    }
}

fn ended() -> crate::Error {
    err!(InvalidInput, "the transaction has already been committed or rolled back")
}

impl Transaction {
    /// See [`Db::get`]. Only changes to the columns named can make the commit conflict.
    pub async fn get<S: Selector>(
        &mut self,
        table: &str,
        rows: S,
        columns: impl IntoIterator<Item: AsRef<str>>,
    ) -> Result<S::Found> {
        if let Some(client) = self.db.client() {
            return Box::pin(remote::get(
                client,
                self.handle()?,
                Which::Named(table.into()),
                rows.into(),
                owned(columns),
            ))
            .await;
        }
        let def = self.def(table)?;
        let columns = Projection::new(&def, columns)?;
        let rows = match rows.into() {
            Target::Key(key) => {
                let key = encode::key(&def, key)?;
                let get = move |open: &mut Interactive, def: &Arc<TableDef>, key: KeyBytes| {
                    open.snapshot().table(def.id)?.reads.note_get();
                    open.get(def, &key, &columns.columns())?.iter().map(|row| columns.row(row)).collect()
                };
                self.on_key(def, key, true, get).await?
            }
            Target::Where(condition) => {
                let (scan, this) = (BoundScan::of(columns, Some(&condition))?, self.clone());
                self.db.work(move |database| this.with(|open| scan.open_in(database, open))?.collect_rows()).await?
            }
        };
        Ok(S::Found::from_rows(rows))
    }

    /// See [`Db::put`].
    pub async fn put(&mut self, table: &str, row: Row) -> Result<()> {
        if let Some(client) = self.db.client() {
            return self.send(client, table, Write::Put(row)).await.map(drop);
        }
        let (def, row) = self.encode(table, row)?;
        let (key, action) = row.into_action(&def, true);
        self.write_key(def, key, action).await.map(drop)
    }

    /// See [`Db::insert`].
    pub async fn insert(&mut self, table: &str, row: Row) -> Result<Key> {
        if let Some(client) = self.db.client() {
            return self.send(client, table, Write::Insert(row)).await.map(key_of);
        }
        let (def, row) = self.encode(table, row)?;
        let (visible, (key, action)) = (row.visible_key(&def)?, row.into_action(&def, false));
        self.write_key(def, key, action).await.map(|_| visible)
    }

    /// Sets columns of the row with a key, or of the rows that meet a condition, and returns how many there are.
    ///
    /// Unless the transaction reads the results, they are computed at commit, from the rows as they are then. So
    /// `("n", col("n") + 1)` does not conflict with other changes of `n`.
    pub async fn update<N: Into<String>, E: Into<Expr>>(
        &mut self,
        table: &str,
        rows: impl Selector,
        assignments: impl IntoIterator<Item = (N, E)>,
    ) -> Result<u64> {
        if let Some(client) = self.db.client() {
            return Ok(self
                .send(client, table, Write::Update(rows.into(), encode::assignments(assignments)))
                .await?
                .changed);
        }
        let def = self.def(table)?;
        let update = Update::bind(&def, &encode::assignments(assignments))?;
        self.write(def, rows.into(), Action::Update(Arc::new(update))).await
    }

    /// See [`Db::delete`].
    pub async fn delete(&mut self, table: &str, rows: impl Selector) -> Result<u64> {
        if let Some(client) = self.db.client() {
            return Ok(self.send(client, table, Write::Delete(rows.into())).await?.changed);
        }
        self.write(self.def(table)?, rows.into(), Action::Delete).await
    }

    /// Starts to describe a scan that sees the writes made before it is opened. All its rows count as read.
    pub fn scan(&mut self, table: &str) -> ScanBuilder {
        let mut scan = self.db.scan(table);
        scan.transaction = Some(self.clone());
        scan
    }

    /// Makes the writes durable and visible, or fails with [`ErrorKind::Conflict`] if what was read has changed.
    /// A transaction that wrote nothing never conflicts. A value that a unique index would have twice fails it here,
    /// with [`ErrorKind::Constraint`].
    pub async fn commit(self) -> Result<()> {
        let Stage::Open(open) = self.end(Stage::Committed) else { return Err(ended()) };
        self.db.commit_open(open).await.inspect_err(|error| {
            if error.kind() != ErrorKind::OutcomeUnknown {
                *self.stage.lock() = Stage::RolledBack;
            }
        })
    }

    /// Discards the writes.
    pub async fn rollback(self) -> Result<()> {
        match self.end(Stage::RolledBack) {
            Stage::Committed => Err(ended()),
            // If the server is out of reach, the transaction ends with the connection.
            Stage::Open(Open::OnServer(held)) => held.spend(Call::Release).await.or(Ok(())),
            _ => Ok(()),
        }
    }

    /// Moves it to `end` if it is open, and returns the stage that it had.
    fn end(&self, end: Stage) -> Stage {
        match &mut *self.stage.lock() {
            open @ Stage::Open(_) => std::mem::replace(open, end),
            Stage::Committed => Stage::Committed,
            Stage::RolledBack => Stage::RolledBack,
        }
    }

    pub(crate) fn with<T>(&self, work: impl FnOnce(&mut Interactive) -> Result<T>) -> Result<T> {
        if let Stage::Open(Open::Here(open)) = &*self.stage.lock() { open.with(work) } else { Err(ended()) }
    }

    /// Its name on its server.
    pub(crate) fn handle(&self) -> Result<Option<Handle>> {
        if let Stage::Open(Open::OnServer(held)) = &*self.stage.lock() { Ok(Some(held.handle())) } else { Err(ended()) }
    }

    async fn send(&self, client: &Client, table: &str, write: Write) -> Result<Written> {
        remote::write(client, self.handle()?, Which::Named(table.into()), write).await
    }

    fn def(&self, table: &str) -> Result<Arc<TableDef>> {
        self.with(|open| Ok(open.snapshot().table_named(table)?.def.clone()))
    }

    fn encode(&self, table: &str, row: Row) -> Result<(Arc<TableDef>, NewRow)> {
        self.with(|open| {
            let table = open.snapshot().table_named(table)?;
            Ok((table.def.clone(), NewRow::new(table, row)?))
        })
    }

    async fn on_key<T: Send + 'static>(
        &self,
        def: Arc<TableDef>,
        key: KeyBytes,
        reads: bool,
        work: impl FnOnce(&mut Interactive, &Arc<TableDef>, KeyBytes) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let is_quick = !reads
            || self.db.runner == crate::runner::Runner::Inline
            || self.with(|open| Ok(open.is_warm(def.id, &key)))?;
        let this = self.clone();
        self.db.runner.run_unless(is_quick, move || this.with(|open| work(open, &def, key))).await
    }

    async fn write_key(&self, def: Arc<TableDef>, key: KeyBytes, action: Action) -> Result<u64> {
        self.db.database()?.store.check_writable()?;
        let reads = !matches!(action, Action::Put(_));
        self.on_key(def, key, reads, move |open, def, key| open.write(def, vec![key], &action)).await
    }

    async fn write(&self, def: Arc<TableDef>, rows: Target, action: Action) -> Result<u64> {
        match rows {
            Target::Key(key) => self.write_key(def.clone(), encode::key(&def, key)?, action).await,
            Target::Where(condition) => {
                self.db.database()?.store.check_writable()?;
                let (predicate, this) = (encode::predicate(&def, &condition)?, self.clone());
                self.db.runner.run(move || this.with(|open| open.write_where(&def, predicate, &action))).await
            }
        }
    }
}
