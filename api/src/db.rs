use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use es2_access::{BoundBatch, Database, encode};
use es2_catalog::Rights;
use es2_import::Importer;
use es2_remote::{Call, Client, Head, Which, Write};
use es2_storage::{Config, Location, Mode, Snapshot};
use es2_txn::{Leader, OneShot, Outcome, Vote};
use es2_types::err;
use es2_types::selector::Target;

use crate::import::owned;
use crate::remote::{self, key_of, write};
use crate::runner::Runner;
use crate::{
    Alter, Batch, BatchOutcome, Description, Error, ErrorKind, Expr, Key, Options, Result, Row, Schema, Selector, Table,
};

/// An open database. Clones share it, and it closes when the last clone, table, scan and transaction are dropped.
/// That may block for a checkpoint, which [`Db::close`] does not.
#[derive(Clone)]
pub struct Db {
    pub(crate) place: Place,
    pub(crate) runner: Runner,
}

#[derive(Clone)]
pub(crate) enum Place {
    Here(Arc<Shared>),
    /// With the sizes for what the client does itself.
    Server(Arc<Client>, Arc<Config>),
}

pub(crate) struct Shared {
    pub database: Arc<Database>,
    #[cfg(feature = "sql")]
    pub engine: Arc<es2_sql::Engine>,
    pub importer: Importer,
    pub location: String,
}

impl Shared {
    pub fn new(database: Database, importer: Importer, location: String) -> Arc<Self> {
        let database = Arc::new(database);
        Arc::new(Self {
            #[cfg(feature = "sql")]
            engine: es2_sql::Engine::new(database.clone()),
            database,
            importer,
            location,
        })
    }
}

impl fmt::Debug for Db {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let location = match &self.place {
            Place::Here(shared) => &shared.location,
            Place::Server(client, _) => &client.name,
        };
        f.debug_tuple("Db").field(location).finish()
    }
}

impl Db {
    /// Opens the database in a folder for writing, and creates it if there is none. One process may write at a time.
    ///
    /// A store's URL in place of a folder opens for reading only, and each read sees the latest checkpoint.
    ///
    /// `es2://[user[:password]@]host[:port]` connects to a server. `?tls=true` behind it uses TLS, and `?ca=FILE` does so
    /// with that file's certificates in place of the system's. The password may also be in `ES2_PASSWORD`.
    pub async fn open(location: impl AsRef<Path>) -> Result<Self> {
        Self::open_with(location, Options::new()).await
    }

    /// Opens a database with options.
    pub async fn open_with(location: impl AsRef<Path>, options: Options) -> Result<Self> {
        Self::open_for(location.as_ref().into(), options, Runner::Tokio).await
    }

    pub(crate) async fn open_for(location: PathBuf, options: Options, runner: Runner) -> Result<Self> {
        if !es2_remote::is_server(&location) {
            return runner.run(move || Self::open_location(&location, &options, runner)).await;
        }
        let (config, mode) = options.check_for_server().and_then(|()| options.config())?;
        let client = Client::connect(&location.to_string_lossy(), mode == Mode::Read).await?;
        if !options.adjustment.is_empty() {
            client.call::<()>(Call::Adjust(options.adjustment)).await?;
        }
        Ok(Self { place: Place::Server(client, config.into()), runner })
    }

    fn open_location(given: &Path, options: &Options, runner: Runner) -> Result<Self> {
        let (location, (config, mode)) = (Location::parse(given)?, options.config()?);
        let env = options.environment(&location)?;
        let (mode, folder) = match location {
            Location::Folder(folder) => (mode, folder),
            Location::Url(_) => (Mode::Read, std::env::temp_dir()),
        };
        let database = Database::open(env, config, mode)?;
        if !options.adjustment.is_empty() {
            options.adjustment.apply(&database.store)?;
        }
        let (importer, location) = (Importer::new(&database, folder), given.display().to_string());
        Ok(Self { place: Place::Here(Shared::new(database, importer, location)), runner })
    }

    /// Creates an empty table.
    pub async fn create_table(&self, name: &str, schema: Schema) -> Result<Table> {
        if let Some(client) = self.client() {
            return Ok(Table::new(
                self.clone(),
                client.call::<Head>(Call::CreateTable(name.into(), schema)).await?.into_def()?,
            ));
        }
        let name = name.to_owned();
        Ok(Table::new(
            self.clone(),
            self.work(move |database| database.create_table(&Rights::default(), &name, &schema)).await?,
        ))
    }

    /// Changes a table's definition while it is in use. Scans and transactions that are open keep the one that they
    /// began with, and such a transaction conflicts if it writes, unless only the layout has changed.
    ///
    /// Only a new key, new partitioning or new column groups rewrite the table, and a new index reads it. Reads and
    /// writes go on meanwhile.
    pub async fn alter_table(&self, table: &str, alter: Alter) -> Result<()> {
        if let Some(client) = self.client() {
            return client.call(Call::Alter(table.into(), alter)).await;
        }
        let table = table.to_owned();
        self.work(move |database| database.alter_table(&Rights::default(), &table, &alter)).await
    }

    /// Deletes all a table's rows without reading them, and returns how many there were.
    pub async fn truncate_table(&self, table: &str) -> Result<u64> {
        if let Some(client) = self.client() {
            return client.call(Call::Truncate(table.into())).await;
        }
        let table = table.to_owned();
        self.work(move |database| database.truncate_table(&Rights::default(), &table)).await
    }

    /// Drops a table that no view uses, and its past with it. Scans and transactions that are open can still read it.
    pub async fn drop_table(&self, table: &str) -> Result<()> {
        if let Some(client) = self.client() {
            return client.call(Call::Drop { name: table.into(), is_view: false }).await;
        }
        let table = table.to_owned();
        self.work(move |database| database.drop_one(&Rights::default(), &table, false)).await
    }

    /// A handle on a table, which spares a hot loop the search for its name.
    pub async fn table(&self, name: &str) -> Result<Table> {
        if let Some(client) = self.client() {
            return Ok(Table::new(
                self.clone(),
                client.call::<Head>(Call::Table(Which::Named(name.into()))).await?.into_def()?,
            ));
        }
        Ok(Table::new(self.clone(), self.snapshot().await?.table_named(name)?.def.clone()))
    }

    /// Reads `columns`, or [`ALL`](crate::ALL), of the row with a key or of the rows that meet a condition.
    pub async fn get<S: Selector>(
        &self,
        table: &str,
        rows: S,
        columns: impl IntoIterator<Item: AsRef<str>>,
    ) -> Result<S::Found> {
        if let Some(client) = self.client() {
            return Box::pin(remote::get(client, None, Which::Named(table.into()), rows.into(), owned(columns))).await;
        }
        let snapshot = self.snapshot().await?;
        let columns = es2_access::Projection::new(&snapshot.table_named(table)?.def, columns)?;
        self.get_in(snapshot, rows.into(), columns).await
    }

    /// Inserts a row, or replaces the one with its key.
    pub async fn put(&self, table: &str, row: Row) -> Result<()> {
        if let Some(client) = self.client() {
            return write(client, None, Which::Named(table.into()), Write::Put(row)).await.map(drop);
        }
        self.table(table).await?.put(row).await
    }

    /// Inserts a row, unless its key is taken, and returns the key, which may have been generated.
    pub async fn insert(&self, table: &str, row: Row) -> Result<Key> {
        if let Some(client) = self.client() {
            return write(client, None, Which::Named(table.into()), Write::Insert(row)).await.map(key_of);
        }
        self.table(table).await?.insert(row).await
    }

    /// Sets columns of the row with a key to expressions over that row, and returns how many rows that was: 0 or 1.
    pub async fn update<N: Into<String>, E: Into<Expr>>(
        &self,
        table: &str,
        key: impl Into<Key>,
        assignments: impl IntoIterator<Item = (N, E)>,
    ) -> Result<u64> {
        if let Some(client) = self.client() {
            return Ok(write(
                client,
                None,
                Which::Named(table.into()),
                Write::Update(Target::Key(key.into()), encode::assignments(assignments)),
            )
            .await?
            .changed);
        }
        self.table(table).await?.update(key, assignments).await
    }

    /// Deletes the row with a key or the rows that meet a condition, and returns how many there were.
    pub async fn delete(&self, table: &str, rows: impl Selector) -> Result<u64> {
        if let Some(client) = self.client() {
            return Ok(write(client, None, Which::Named(table.into()), Write::Delete(rows.into())).await?.changed);
        }
        self.table(table).await?.delete(rows).await
    }

    /// Runs a batch as one transaction.
    pub async fn apply(&self, batch: Batch) -> Result<BatchOutcome> {
        if let Some(client) = self.client() {
            return client.call(Call::Apply(batch)).await;
        }
        const QUICK_STEPS: usize = 256;
        let batch = Arc::new(batch);
        loop {
            let (snapshot, batch) = (self.snapshot().await?, batch.clone());
            let (bound, commit) = self
                .runner
                .run_unless(batch.len() <= QUICK_STEPS, move || BoundBatch::bind(&batch, &snapshot, &Rights::default()))
                .await?;
            if let Some(outcome) = unless_altered(self.commit(commit).await) {
                return bound.finish(outcome?);
            }
        }
    }

    /// The epoch, the settings, the open snapshots, and each table's schema, sizes and statistics.
    pub async fn describe(&self) -> Result<Description> {
        if let Some(client) = self.client() {
            return client.call(Call::Describe(None)).await;
        }
        self.work(|database| database.describe(&Rights::default(), None)).await
    }

    /// [`Self::describe`] with only one table.
    pub async fn describe_table(&self, table: &str) -> Result<Description> {
        if let Some(client) = self.client() {
            return client.call(Call::Describe(Some(table.into()))).await;
        }
        let table = table.to_owned();
        self.work(move |database| database.describe(&Rights::default(), Some(&table))).await
    }

    /// Writes every commit into segments, and rewrites each table without its dead rows. Their space comes back once
    /// no read can see them: after the retention, or after [`Self::discard_history`]. Compaction also runs by itself.
    pub async fn compact(&self) -> Result<()> {
        if let Some(client) = self.client() {
            return client.call(Call::Compact).await;
        }
        self.work(|database| database.store.compact()).await
    }

    /// Writes every commit into the store now, and not when the checkpoint interval is over.
    pub async fn checkpoint(&self) -> Result<()> {
        if let Some(client) = self.client() {
            return client.call(Call::Checkpoint).await;
        }
        self.work(|database| database.store.checkpoint()).await
    }

    /// Gives up reading the database as of any time before now. Open scans and transactions are not affected.
    pub async fn discard_history(&self) -> Result<()> {
        if let Some(client) = self.client() {
            return client.call(Call::DiscardHistory).await;
        }
        self.work(|database| database.store.discard_history()).await
    }

    /// Reads and verifies every file, recomputes every view, and returns what is wrong: nothing, if the database is sound.
    pub async fn check(&self) -> Result<Vec<Error>> {
        if let Some(client) = self.client() {
            return client.call(Call::Check).await;
        }
        self.work(|database| database.check()).await
    }

    /// Closes the database for all its clones, and ends open scans and transactions. It is closed even if this fails,
    /// as it may on a full disk or while its store is down, and no commit depends on it.
    /// Of a server, it closes only the connection.
    pub async fn close(self) -> Result<()> {
        match self.client() {
            Some(client) => client.close(),
            None => self.work(Database::close).await?,
        }
        Ok(())
    }

    #[inline]
    pub(crate) fn client(&self) -> Option<&Arc<Client>> {
        if let Place::Server(client, _) = &self.place { Some(client) } else { None }
    }

    /// For work that a server would have been asked to do by now.
    #[inline]
    pub(crate) fn shared(&self) -> Result<&Arc<Shared>> {
        if let Place::Here(shared) = &self.place {
            Ok(shared)
        } else {
            Err(err!(InvalidInput, "a server cannot do this"))
        }
    }

    #[inline]
    pub(crate) fn database(&self) -> Result<&Database> {
        Ok(&self.shared()?.database)
    }

    pub(crate) async fn work<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Database) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let shared = self.shared()?.clone();
        self.runner.run(move || work(&shared.database)).await
    }

    pub(crate) async fn snapshot(&self) -> Result<Snapshot> {
        let store = &self.database()?.store;
        if store.is_read_only() { self.work(|database| database.store.snapshot()).await } else { store.snapshot() }
    }

    pub(crate) async fn commit(&self, mut commit: OneShot) -> Result<Outcome> {
        let database = self.database()?;
        if self.runner == Runner::Inline {
            return database.commit(commit);
        }
        commit.record(database.store.recorder());
        let snapshot = self.snapshot().await?;
        let is_warm = commit.is_warm(&snapshot);
        if commit.is_read_only() {
            return self.runner.run_unless(is_warm, move || commit.read(&snapshot)).await;
        }
        let commit = self
            .runner
            .run_unless(is_warm, move || if is_warm { Ok(commit) } else { commit.warm_up(&snapshot).map(|()| commit) })
            .await?;
        match database.ltm.submit(commit, Leader::Thread)?.vote().await? {
            Vote::Committed(outcome) => Ok(outcome),
            Vote::Restart(commit) => self.work(move |database| database.commit(commit)).await,
        }
    }
}

/// `None` if a write that names its rows must be bound and tried again. Only a change of its table makes one conflict.
pub(crate) fn unless_altered<T>(outcome: Result<T>) -> Option<Result<T>> {
    (!outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::Conflict)).then_some(outcome)
}
