use std::fmt;
use std::sync::Arc;

use es2_access::encode::{self, NewRow};
use es2_access::{BoundScan, Projection};
use es2_catalog::TableDef;
use es2_storage::{KeyBytes, Lookup, Snapshot};
use es2_txn::{Action, OneShot, Op, Update};
use es2_types::selector::{Found, Target};

use crate::runner::Runner;
use crate::{Db, Expr, Key, Result, Row, ScanBuilder, Schema, Selector};

/// A table whose name is resolved. Its methods are those of [`Db`], and each is a transaction of its own.
#[derive(Clone)]
pub struct Table {
    db: Db,
    def: Arc<TableDef>,
}

impl fmt::Debug for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Table").field(&self.def.name).finish()
    }
}

impl Table {
    pub(crate) fn new(db: Db, def: Arc<TableDef>) -> Self {
        Self { db, def }
    }

    /// The table's name.
    pub fn name(&self) -> &str {
        &self.def.name
    }

    /// The table's columns, key and constraints, as they were when this handle was made.
    pub fn schema(&self) -> &Schema {
        &self.def.schema
    }

    /// See [`Db::get`].
    pub async fn get<S: Selector>(&self, rows: S, columns: impl IntoIterator<Item: AsRef<str>>) -> Result<S::Found> {
        let (rows, columns) = (rows.into(), Projection::new(&self.def, columns)?);
        self.db.get_in(self.db.snapshot().await?, rows, columns).await
    }

    /// See [`Db::put`].
    pub async fn put(&self, row: Row) -> Result<()> {
        let (key, action) = self.encode(row)?.into_action(&self.def, true);
        self.commit(key, action).await.map(drop)
    }

    /// See [`Db::insert`].
    pub async fn insert(&self, row: Row) -> Result<Key> {
        let row = self.encode(row)?;
        let (visible, (key, action)) = (row.visible_key(&self.def)?, row.into_action(&self.def, false));
        self.commit(key, action).await.map(|_| visible)
    }

    /// See [`Db::update`].
    pub async fn update<N: Into<String>, E: Into<Expr>>(
        &self,
        key: impl Into<Key>,
        assignments: impl IntoIterator<Item = (N, E)>,
    ) -> Result<u64> {
        let update = Update::bind(&self.def, &encode::assignments(assignments))?;
        self.commit(encode::key(&self.def, key.into())?, Action::Update(Arc::new(update))).await
    }

    /// See [`Db::delete`].
    pub async fn delete(&self, rows: impl Selector) -> Result<u64> {
        match rows.into() {
            Target::Key(key) => self.commit(encode::key(&self.def, key)?, Action::Delete).await,
            Target::Where(condition) => {
                let (def, predicate) = (self.def.clone(), encode::predicate(&self.def, &condition)?);
                self.db.work(move |database| database.delete_where(&def, predicate)).await
            }
        }
    }

    /// See [`Db::scan`].
    pub fn scan(&self) -> ScanBuilder {
        self.db.scan(&self.def.name)
    }

    fn encode(&self, row: Row) -> Result<NewRow> {
        let store = &self.db.database().store;
        store.check_writable()?;
        NewRow::new(store.snapshot()?.table(self.def.id)?, row)
    }

    async fn commit(&self, key: KeyBytes, action: Action) -> Result<u64> {
        let mut commit = OneShot::default();
        commit.push(Op { table: self.def.clone(), key, action })?;
        Ok(self.db.commit(commit).await?.changed)
    }
}

impl Db {
    pub(crate) async fn get_in<F: Found>(&self, snapshot: Snapshot, rows: Target, columns: Projection) -> Result<F> {
        let key = match rows {
            Target::Key(key) => encode::key(columns.table(), key)?,
            Target::Where(condition) => {
                let scan = BoundScan::of(columns, Some(&condition))?;
                return self
                    .work(move |database| scan.open(&database.store, &snapshot)?.collect_rows().map(F::from_rows))
                    .await;
            }
        };
        let id = columns.table().id;
        let row = match snapshot.lookup(id, &key, self.runner == Runner::Inline)? {
            Lookup::NotCached => self.runner.run(move || snapshot.get(id, &key)).await?,
            known => known.found(),
        };
        Ok(F::from_rows(row.map(|row| columns.row(&row)).transpose()?))
    }
}
