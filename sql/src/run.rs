//! One run of a statement: what it reads from, and with which parameters.

use std::sync::Arc;
use std::time::SystemTime;

use es2_access::{AccessPath, Database};
use es2_catalog::TableDef;
use es2_storage::{Lease, Snapshot};
use es2_txn::Interactive;
use es2_types::{Result, Value, err};
use parking_lot::RwLock;

use crate::Engine;
use crate::cancel::Token;

/// It is `None` once the transaction has ended, while rows that it asked for may still be coming.
pub(crate) type Transaction = Arc<Lease<Option<Interactive>>>;

pub(crate) struct Run<'a> {
    pub engine: &'a Engine,
    pub snapshot: Snapshot,
    /// Is there unless the statement only reads, and by itself.
    pub transaction: Option<Transaction>,
    pub parameters: &'a [Value],
    pub path: AccessPath,
    pub token: Token,
    /// What `now()` is.
    pub started: SystemTime,
}

impl Run<'_> {
    pub fn database(&self) -> &Database {
        &self.engine.database
    }

    /// Uses the transaction, which a statement that writes always has.
    pub fn with<T>(&self, work: impl FnOnce(&mut Interactive) -> Result<T>) -> Result<T> {
        let ended = || err!(InvalidInput, "the transaction has ended");
        self.transaction.as_ref().ok_or_else(ended)?.with(|open| work(open.as_mut().ok_or_else(ended)?))
    }
}

/// Whether a snapshot has just this definition of its table.
#[inline]
pub(crate) fn is_current(snapshot: &Snapshot, def: &Arc<TableDef>) -> bool {
    snapshot.table(def.id).is_ok_and(|table| Arc::ptr_eq(&table.def, def))
}

/// What a prepared statement keeps from one run to the next.
pub(crate) struct Kept<T>(RwLock<Option<Arc<T>>>);

impl<T> Default for Kept<T> {
    fn default() -> Self {
        Self(RwLock::new(None))
    }
}

impl<T> Kept<T> {
    /// Uses it where it is, if it is there.
    #[inline]
    pub fn peek<R>(&self, work: impl FnOnce(&T) -> Option<R>) -> Option<R> {
        work(self.0.read().as_ref()?)
    }

    pub fn get(&self, still_serves: impl FnOnce(&T) -> bool, make: impl FnOnce() -> Result<T>) -> Result<Arc<T>> {
        let kept = self.0.read().clone();
        if let Some(kept) = kept.filter(|kept| still_serves(kept)) {
            return Ok(kept);
        }
        let made = Arc::new(make()?);
        *self.0.write() = Some(made.clone());
        Ok(made)
    }
}
