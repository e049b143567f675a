//! Gets, writes and transactions.

use std::sync::Arc;

use es2_access::encode::{self, NewRow};
use es2_access::{Batch, BatchOutcome, BoundBatch, BoundScan, Projection};
use es2_catalog::Privilege;

use es2_remote::{Handle, Which, Write, Written};
use es2_storage::{Lease, Snapshot, TableState};
use es2_txn::{Action, Interactive, Isolation, OneShot, Op, Update};
use es2_types::column::size_bytes;
use es2_types::selector::Target;
use es2_types::{ErrorKind, Key, Result, Row, err};

use crate::auth::Caller;
use crate::handles::Resource;

use crate::node::stopping;

pub(super) type Transaction = Lease<Interactive>;

impl Resource for Transaction {}

/// The rows that a write is about.
pub(super) enum Chosen {
    Key(es2_storage::KeyBytes),
    Where(es2_types::expr::Predicate),
}

/// A write's rows and action, and the key of a row that it gives.
pub(super) fn bind(table: &TableState, write: &Write) -> Result<(Chosen, Action, Option<Key>)> {
    let def = &table.def;
    let (rows, action) = match write {
        Write::Put(row) | Write::Insert(row) => {
            let row = NewRow::new(table, row.clone())?;
            let (visible, (key, action)) =
                (row.visible_key(def)?, row.into_action(def, matches!(write, Write::Put(_))));
            return Ok((Chosen::Key(key), action, Some(visible)));
        }
        Write::Update(rows, assignments) => (rows, Action::Update(Arc::new(Update::bind(def, assignments)?))),
        Write::Delete(rows) => (rows, Action::Delete),
    };
    let chosen = match rows {
        Target::Key(key) => Chosen::Key(encode::key(def, key.clone())?),
        Target::Where(condition) => Chosen::Where(encode::predicate(def, condition)?),
    };
    Ok((chosen, action, None))
}

/// Runs a write that names its rows again while changes of its table overtake it, as nothing else makes it conflict.
fn until_unaltered<T>(attempt: impl Fn() -> Result<T>) -> Result<T> {
    loop {
        match attempt() {
            Err(error) if error.kind() == ErrorKind::Conflict => {}
            outcome => return outcome,
        }
    }
}

impl Caller {
    pub fn snapshot(&self) -> Result<Snapshot> {
        self.node.database.store.snapshot()
    }

    /// For names and definitions. It never waits.
    pub fn catalog(&self) -> Result<Snapshot> {
        self.node.database.store.catalog()
    }

    pub fn table(&self, snapshot: &Snapshot, which: &Which, needed: Privilege) -> Result<Arc<TableState>> {
        let table = match which {
            Which::Named(name) => snapshot.table_named(name)?,
            Which::Known(id) => snapshot.table(*id)?,
        };
        self.rights()?.check(&table.def, needed).map(|()| table.clone())
    }

    /// Uses a transaction, if one is named.
    pub(super) fn within<T>(
        &self,
        handle: Option<&Handle>,
        work: impl FnOnce(Option<&mut Interactive>) -> Result<T>,
    ) -> Result<T> {
        match handle {
            Some(handle) => self.using::<Transaction>(handle)?.with(|open| work(Some(open))),
            None => work(None),
        }
    }

    pub fn get(
        &self,
        transaction: Option<&Handle>,
        table: &Which,
        rows: Target,
        columns: &[String],
    ) -> Result<Vec<Row>> {
        let (database, most_bytes) = (&self.node.database, self.node.message_bytes());
        self.within(transaction, |open| {
            let snapshot = open.as_ref().map_or_else(|| self.snapshot(), |open| Ok(open.snapshot().clone()))?;
            let table = self.table(&snapshot, table, Privilege::Read)?;
            let (def, columns) = (&table.def, Projection::new(&table.def, columns)?);
            let condition = match rows {
                Target::Where(condition) => condition,
                Target::Key(key) => {
                    let key = encode::key(def, key)?;
                    table.reads.note_get();
                    let row = match open {
                        Some(open) => open.get(def, &key, &columns.columns())?,
                        None => {
                            es2_txn::record_get(snapshot.recorder(), def, &key, columns.chosen());
                            snapshot.get(def.id, &key, columns.chosen())?
                        }
                    };
                    return row.iter().map(|row| columns.row(row)).collect();
                }
            };
            let scan = BoundScan::of(columns, Some(&condition))?;
            let scan = if let Some(open) = open {
                scan.open_in(database, open)
            } else {
                scan.recorded(&snapshot).open(database, &snapshot)
            }?;
            let (mut all, mut held_bytes) = (Vec::new(), 0);
            while let Some(rows) = scan.next_rows()? {
                held_bytes += size_bytes(&rows.1) + rows.0 * rows.1.len() * size_of::<es2_types::Value>();
                if held_bytes > most_bytes {
                    return Err(err!(
                        InvalidInput as TooLarge,
                        "the rows take over {most_bytes} bytes; read them by a scan"
                    ));
                }
                all.append(&mut scan.to_rows(&rows)?);
            }
            Ok(all)
        })
    }

    pub fn write(&self, transaction: Option<&Handle>, table: &Which, write: &Write) -> Result<Written> {
        let database = &self.node.database;
        let alone = || {
            let table = self.table(&self.catalog()?, table, Privilege::Write)?;
            let ((rows, action, key), def) = (bind(&table, write)?, table.def.clone());
            drop(table);
            let changed = match (rows, action) {
                (Chosen::Key(key), action) => {
                    let mut commit = OneShot::default();
                    commit.push(Op { table: def, key, action }).and_then(|()| database.commit(commit))?.changed
                }
                (Chosen::Where(predicate), Action::Delete) => database.delete_where(&def, predicate)?,
                _ => return Err(err!(InvalidInput, "an update by a condition needs a transaction")),
            };
            Ok(Written { changed, key })
        };
        self.within(transaction, |open| {
            let Some(open) = open else { return until_unaltered(alone) };
            let table = self.table(open.snapshot(), table, Privilege::Write)?;
            let (rows, action, key) = bind(&table, write)?;
            let changed = match rows {
                Chosen::Key(key) => open.write(&table.def, vec![key], &action)?,
                Chosen::Where(predicate) => open.write_where(&table.def, predicate, &action)?,
            };
            Ok(Written { changed, key })
        })
    }

    pub fn apply(&self, batch: &Batch) -> Result<BatchOutcome> {
        until_unaltered(|| {
            let (bound, commit) = BoundBatch::bind(batch, &self.catalog()?, &self.rights()?)?;
            bound.finish(self.node.database.commit(commit)?)
        })
    }

    /// Fails once the server waits for what is open to end.
    pub fn check_not_draining(&self) -> Result<()> {
        if *self.node.is_draining.borrow() { Err(stopping()) } else { Ok(()) }
    }

    pub async fn begin(&self, isolation: Isolation) -> Result<Handle> {
        let (database, own) = (&self.node.database, self.clone());
        self.check_not_draining()?;
        let snapshot = if database.cluster.is_some() {
            crate::node::blocking(move || own.snapshot()).await
        } else {
            self.snapshot()
        };
        self.hold(database.store.lease(None, database.begin(snapshot?, isolation)), None)
    }

    pub fn commit(&self, transaction: &Handle) -> Result<()> {
        let open = self.using::<Transaction>(transaction)?.take();
        drop(self.release(transaction));
        self.node.database.commit(open?.into_one_shot()?).map(drop)
    }
}
