//! A transaction between BEGIN and its end.

use std::sync::Arc;

use es2_access::{BoundScan, Database, Projection};
use es2_catalog::{TableDef, TableId};
use es2_storage::{Gate, Preview, TableChange, Timestamp};
use es2_txn::{Interactive, Isolation};
use es2_types::{Result, err, excerpt};
use sqlparser::ast::{TransactionAccessMode, TransactionMode};

use super::cursors::Cursors;
use crate::run::Transaction;
use crate::settings;
use crate::template::Trail;

const MOST_SAVEPOINTS: usize = 100_000;

pub(super) struct Block {
    pub isolation: Isolation,
    pub is_read_only: bool,
    /// From its first read or write on.
    pub transaction: Option<Transaction>,
    pub created: Vec<Created>,
    pub cursors: Cursors,
    pub trail: Trail,
    /// How many cursors have been declared.
    pub declared: u64,
    /// Each with the numbers of tables that had been created and of cursors that had been declared.
    pub savepoints: Vec<(String, usize, u64)>,
}

impl Block {
    pub fn new(isolation: Isolation) -> Self {
        let (created, cursors, trail, savepoints) = Default::default();
        Self { isolation, is_read_only: false, transaction: None, created, cursors, trail, declared: 0, savepoints }
    }

    /// Uses the transaction, if it has read or written.
    pub fn with<T>(&self, work: impl FnOnce(&mut Option<Interactive>) -> Result<Option<T>>) -> Result<Option<T>> {
        self.transaction.as_ref().map_or(Ok(None), |transaction| transaction.with(work))
    }

    pub fn take(&self) -> Result<Option<Interactive>> {
        self.with(|open| Ok(open.take()))
    }

    pub fn set(&mut self, modes: &[TransactionMode]) -> Result<()> {
        for mode in modes {
            match mode {
                TransactionMode::AccessMode(mode) => self.is_read_only = *mode == TransactionAccessMode::ReadOnly,
                TransactionMode::IsolationLevel(_) if self.transaction.is_some() => {
                    return Err(err!(
                        InvalidInput as InTransaction,
                        "the isolation level must be set before the transaction reads or writes"
                    ));
                }
                TransactionMode::IsolationLevel(level) => self.isolation = settings::isolation(&level.to_string())?,
            }
        }
        Ok(())
    }

    pub fn add_savepoint(&mut self, name: String) -> Result<()> {
        if self.savepoints.len() >= MOST_SAVEPOINTS {
            return Err(err!(InvalidInput as TooLarge, "a transaction may have {MOST_SAVEPOINTS} savepoints at most"));
        }
        self.with(|open| Ok(open.as_mut().map(Interactive::add_savepoint)))?;
        self.savepoints.push((name, self.created.len(), self.declared));
        Ok(())
    }

    /// The tables that every rollback would drop.
    pub fn newest(&self) -> &[Created] {
        &self.created[self.savepoints.last().map_or(0, |savepoint| savepoint.1)..]
    }

    fn savepoint(&self, name: &str) -> Result<usize> {
        let found = self.savepoints.iter().rposition(|(own, ..)| own == name);
        found.ok_or_else(|| err!(NotFound as NoSavepoint, "no savepoint {}", excerpt(name)))
    }

    pub fn release(&mut self, name: &str) -> Result<()> {
        let at = self.savepoint(name)?;
        self.with(|open| Ok(open.as_mut().map(|open| open.release_savepoints(at))))?;
        self.savepoints.truncate(at);
        Ok(())
    }

    pub fn roll_back_to(&mut self, name: &str) -> Result<()> {
        let at = self.savepoint(name)?;
        let (_, tables, declared) = self.savepoints[at];
        self.cursors.retain(|_, (number, _)| *number <= declared);
        self.with(|open| {
            Ok(open.as_mut().map(|it| it.roll_back(at + 1, self.created[tables..].iter().map(|it| it.def.id))))
        })?;
        self.savepoints.truncate(at + 1);
        self.created.truncate(tables);
        Ok(())
    }

    pub fn commit(mut self, database: &Database) -> Result<()> {
        self.trail.record(database.store.recorder(), true);
        self.take()?.map(|open| database.commit(open.into_one_shot()?)).transpose()?;
        self.created.iter_mut().for_each(|table| table.is_kept = true);
        Ok(())
    }
}

impl Drop for Block {
    fn drop(&mut self) {
        // Rows that are still being read must not keep its writes in memory.
        drop(self.take());
    }
}

/// A table that a transaction has made. It exists for everyone at once, and goes again if the transaction is rolled
/// back, unless others have changed it or put rows into it.
pub(super) struct Created {
    pub database: Arc<Database>,
    pub def: Arc<TableDef>,
    pub is_kept: bool,
}

impl Created {
    fn drop_if_empty(&self) -> Result<()> {
        let database = &*self.database;
        let snapshot = database.store.snapshot()?;
        let def = snapshot.check_version(&self.def).and(snapshot.table(self.def.id).map(|it| &it.def))?;
        match BoundScan::of(Projection::of(def, Vec::new()), None)?.open(database, &snapshot)?.next_rows()? {
            Some(_) => Ok(()),
            None => database.store.drop_tables(std::slice::from_ref(def), self),
        }
    }
}

/// For a table that is held already.
impl Gate for Created {
    fn holding<T, E: From<es2_types::Error>>(
        &self,
        _: &[TableId],
        work: impl FnOnce() -> Result<T, E>,
    ) -> Result<T, E> {
        work()
    }

    fn stamp(&self, floor: Timestamp) -> Result<Timestamp> {
        self.database.ltm.stamp(floor)
    }

    fn follow(&self, preview: &Preview) -> Result<Vec<TableChange>> {
        self.database.ltm.follow(preview)
    }
}

impl Drop for Created {
    fn drop(&mut self) {
        // If this fails, an empty table stays.
        let _ = (!self.is_kept).then(|| self.database.ltm.holding(&[self.def.id], || self.drop_if_empty()));
    }
}
