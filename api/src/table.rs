use std::fmt;
use std::sync::Arc;

use es2_access::encode::{self, NewRow};
use es2_access::{BoundScan, Projection};
use es2_catalog::TableDef;
use es2_remote::{Client, Which, Write};
use es2_storage::{KeyBytes, Lookup, Snapshot, TableState};
use es2_txn::{Action, OneShot, Op, Update};
use es2_types::selector::{Found, Target};

use crate::db::unless_altered;
use crate::import::owned;
use crate::remote::{self, key_of, write};
use crate::runner::Runner;
use crate::{Db, Expr, Key, Result, Row, ScanBuilder, Schema, Selector, Value};

/// A table whose name is resolved. Its methods are those of [`Db`], and each is a transaction of its own.
///
/// It follows the table through changes of its columns and of its name.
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

    /// The table's name, as it was when this handle was made.
    pub fn name(&self) -> &str {
        &self.def.name
    }

    /// The table's columns, key, constraints and layout, as they were when this handle was made.
    pub fn schema(&self) -> &Schema {
        &self.def.schema
    }

    /// See [`Db::get`].
    pub async fn get<S: Selector>(&self, rows: S, columns: impl IntoIterator<Item: AsRef<str>>) -> Result<S::Found> {
        if let Some((client, table)) = self.remote() {
            return Box::pin(remote::get(client, None, table, rows.into(), owned(columns))).await;
        }
        let (rows, snapshot) = (rows.into(), self.db.snapshot().await?);
        let columns = Projection::new(&snapshot.table(self.def.id)?.def, columns)?;
        self.db.get_in(snapshot, rows, columns).await
    }

    /// See [`Db::put`].
    pub async fn put(&self, row: Row) -> Result<()> {
        if let Some((client, table)) = self.remote() {
            return write(client, None, table, Write::Put(row)).await.map(drop);
        }
        self.commit(|table| Ok(NewRow::new(table, row.clone())?.into_action(&table.def, true))).await.map(drop)
    }

    /// See [`Db::insert`].
    pub async fn insert(&self, row: Row) -> Result<Key> {
        if let Some((client, table)) = self.remote() {
            return write(client, None, table, Write::Insert(row)).await.map(key_of);
        }
        let mut visible = Key::from(Vec::<Value>::new());
        let bind = |table: &TableState| {
            let row = NewRow::new(table, row.clone())?;
            visible = row.visible_key(&table.def)?;
            Ok(row.into_action(&table.def, false))
        };
        self.commit(bind).await.map(|_| visible)
    }

    /// See [`Db::update`].
    pub async fn update<N: Into<String>, E: Into<Expr>>(
        &self,
        key: impl Into<Key>,
        assignments: impl IntoIterator<Item = (N, E)>,
    ) -> Result<u64> {
        let (key, assignments) = (key.into(), encode::assignments(assignments));
        if let Some((client, table)) = self.remote() {
            return Ok(write(client, None, table, Write::Update(Target::Key(key), assignments)).await?.changed);
        }
        let bind = |TableState { def, .. }: &TableState| {
            let update = Update::bind(def, &assignments)?;
            Ok((encode::key(def, key.clone())?, Action::Update(Arc::new(update))))
        };
        self.commit(bind).await
    }

    /// See [`Db::delete`].
    pub async fn delete(&self, rows: impl Selector) -> Result<u64> {
        if let Some((client, table)) = self.remote() {
            return Ok(write(client, None, table, Write::Delete(rows.into())).await?.changed);
        }
        let condition = match rows.into() {
            Target::Key(key) => {
                return self.commit(|table| Ok((encode::key(&table.def, key.clone())?, Action::Delete))).await;
            }
            Target::Where(condition) => condition,
        };
        loop {
            let def = self.db.snapshot().await?.table(self.def.id)?.def.clone();
            let predicate = encode::predicate(&def, &condition)?;
            if let Some(outcome) =
                unless_altered(self.db.work(move |database| database.delete_where(&def, predicate)).await)
            {
                return outcome;
            }
        }
    }

    /// See [`Db::scan`].
    pub fn scan(&self) -> ScanBuilder {
        let mut scan = self.db.scan(&self.def.name);
        scan.request.id = Some(self.def.id);
        scan
    }

    #[inline]
    fn remote(&self) -> Option<(&Arc<Client>, Which)> {
        self.db.client().map(|client| (client, Which::Known(self.def.id)))
    }

    /// Commits the action that `bind` makes for the table as it is now.
    async fn commit(&self, mut bind: impl FnMut(&TableState) -> Result<(KeyBytes, Action)>) -> Result<u64> {
        let store = &self.db.database()?.store;
        store.check_writable()?;
        loop {
            let mut commit = OneShot::default();
            {
                let snapshot = store.snapshot()?;
                let table = snapshot.table(self.def.id)?;
                let (key, action) = bind(table)?;
                commit.push(Op { table: table.def.clone(), key, action })?;
            }
            if let Some(outcome) = unless_altered(self.db.commit(commit).await) {
                return Ok(outcome?.changed);
            }
        }
    }
}

impl Db {
    pub(crate) async fn get_in<F: Found>(&self, snapshot: Snapshot, rows: Target, columns: Projection) -> Result<F> {
        let key = match rows {
            Target::Key(key) => encode::key(columns.table(), key)?,
            Target::Where(condition) => {
                let scan = BoundScan::of(columns, Some(&condition))?.recorded(&snapshot);
                if let Some(rows) = scan.look_up(self.database()?, &snapshot, self.runner == Runner::Inline)? {
                    return Ok(F::from_rows(rows));
                }
                return self
                    .work(move |database| scan.open(database, &snapshot)?.collect_rows().map(F::from_rows))
                    .await;
            }
        };
        let id = columns.table().id;
        snapshot.table(id)?.reads.note_get();
        es2_txn::record_get(snapshot.recorder(), columns.table(), &key, columns.chosen());
        let row = match snapshot.lookup(id, &key, columns.chosen(), self.runner == Runner::Inline)? {
            Lookup::NotCached => {
                let chosen = columns.chosen().map(<[usize]>::to_vec);
                self.runner.run(move || snapshot.get(id, &key, chosen.as_deref())).await?
            }
            known => known.found(),
        };
        Ok(F::from_rows(row.map(|row| columns.row(&row)).transpose()?))
    }
}
