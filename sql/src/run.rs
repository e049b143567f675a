//! One run of a statement: what it reads from, and with which parameters.

use std::sync::Arc;
use std::time::SystemTime;

use arrow::array::RecordBatch;
use es2_access::{AccessPath, Database};
use es2_catalog::{Privilege, Rights, TableDef};
use es2_storage::{KeyBytes, Lease, Snapshot};
use es2_txn::Interactive;
use es2_types::{Result, Value, err};
use parking_lot::RwLock;

use crate::cancel::Token;
use crate::settings::Settings;
use crate::{Engine, Shape};

/// It is `None` once the transaction has ended, while rows that it asked for may still be coming.
pub(crate) type Transaction = Arc<Lease<Option<Interactive>>>;

/// Gives the rows of a COPY, in these columns.
pub type Copied<'a> = &'a dyn Fn(&Shape) -> Box<dyn Iterator<Item = Result<RecordBatch>>>;

/// How a statement is run.
#[derive(Clone, Copy)]
pub(crate) enum Manner<'a> {
    Usual,
    /// It fails, having changed nothing, where it would need the disk or the planner.
    Quick,
    /// It is only described, and so begins no transaction.
    Apart,
    /// It is the INSERT of a COPY.
    Copy(Copied<'a>),
}

pub(crate) struct Run<'a> {
    pub manner: Manner<'a>,
    pub rights: Rights,
    pub settings: &'a Settings,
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

    /// Fails a run that is to be quick, unless `is_quick` says that what comes next is.
    pub fn check_quick(&self, is_quick: impl FnOnce() -> Result<bool>) -> Result<()> {
        match matches!(self.manner, Manner::Quick) && !is_quick()? {
            true => Err(err!(Unavailable as WouldBlock, "it would block")),
            false => Ok(()),
        }
    }

    /// The same before a key is read in the transaction.
    pub fn check_warm(&self, def: &Arc<TableDef>, key: &KeyBytes) -> Result<()> {
        self.check_quick(|| self.with(|open| Ok(open.finds_warm(def, key))))
    }

    /// Makes the statistics of some tables anew, or of all that may be read.
    pub fn analyze(&self, named: Vec<Arc<TableDef>>) -> Result<()> {
        // A cluster's are of its segments.
        self.snapshot.is_distributed().then(|| self.database().store.checkpoint()).transpose()?;
        let (snapshot, may_read) =
            (self.database().store.snapshot()?, |def: &TableDef| self.rights.check(def, Privilege::Read));
        named.iter().try_for_each(|def| may_read(def))?;
        let all = snapshot.tables().map(|table| &table.def).filter(|def| named.is_empty() && may_read(def).is_ok());
        named.iter().chain(all).try_for_each(|def| snapshot.view(def.id)?.distribution(true).map(drop))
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
