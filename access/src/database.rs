use std::sync::Arc;

use es2_catalog::TableDef;
use es2_storage::{Config, Environment, Mode, Removal, Store, TableChange};
use es2_txn::{Action, Interactive, Isolation, Leader, Ltm, OneShot, Outcome, Vote};
use es2_types::expr::Predicate;
use es2_types::{ErrorKind, Result, Schema};

/// A delete by condition first tries this often without holding up other writers.
const OPTIMISTIC_ATTEMPTS: usize = 3;

/// One open database: its storage and its LTM. Dropping it closes it.
pub struct Database {
    /// Declared first, so that it finishes its commits before the store closes.
    pub ltm: Ltm,
    /// Its storage.
    pub store: Arc<Store>,
}

impl Database {
    /// Opens a database.
    pub fn open(env: Environment, config: Config, mode: Mode) -> Result<Self> {
        let store = Arc::new(Store::open(env, config, mode)?);
        Ok(Self { ltm: Ltm::start(store.clone())?, store })
    }

    /// Closes it now, whoever else still holds it.
    pub fn close(&self) -> Result<()> {
        self.ltm.close();
        self.store.close()
    }

    /// Creates an empty table.
    pub fn create_table(&self, name: &str, schema: &Schema) -> Result<Arc<TableDef>> {
        let def = self.store.define(name, schema)?;
        let change = TableChange::new(def.clone(), true, Vec::new(), Removal::Nothing);
        self.ltm.apply(vec![change]).map_err(|refusal| refusal.into_corruption(&def))?;
        Ok(def)
    }

    /// Runs a one-shot, and waits for it.
    pub fn commit(&self, mut commit: OneShot) -> Result<Outcome> {
        if commit.is_read_only() {
            return commit.read(&self.store.snapshot()?);
        }
        loop {
            commit.warm_up(&self.store.snapshot()?)?;
            match crate::block_on(self.ltm.submit(commit, Leader::Caller)?.vote())? {
                Vote::Committed(outcome) => return Ok(outcome),
                Vote::Restart(again) => commit = again,
            }
        }
    }

    /// Deletes the rows that meet a condition, however many, as one transaction that never fails with a conflict.
    pub fn delete_where(&self, def: &Arc<TableDef>, predicate: Predicate) -> Result<u64> {
        self.store.check_writable()?;
        // In a write cache, a key takes some thirty times its own size.
        let most_bytes = self.store.config().write_cache_bytes / 256;
        for _ in 0..OPTIMISTIC_ATTEMPTS {
            let mut transaction = Interactive::new(self.store.snapshot()?, Isolation::Serializable);
            let Some(keys) = transaction.keys_where(def, predicate.clone(), most_bytes)? else { break };
            let deleted = transaction.write(def, keys, &Action::Delete)?;
            match self.commit(transaction.into_one_shot()?) {
                Err(error) if error.kind() == ErrorKind::Conflict => {}
                outcome => return outcome.map(|_| deleted),
            }
        }
        let change = TableChange::new(def.clone(), false, Vec::new(), Removal::Where(predicate));
        Ok(self.ltm.apply(vec![change]).map_err(|refusal| refusal.into_corruption(def))?.iter().sum())
    }
}
