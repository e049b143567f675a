//! The rows written by transactions that have run and are not yet durable.

use es2_catalog::TableId;
use es2_storage::{KeyBytes, Tuple, Write};
use foldhash::HashMap;

/// `None` is a row that was deleted.
#[derive(Default)]
pub(crate) struct Pending(HashMap<TableId, HashMap<KeyBytes, Option<Tuple>>>);

impl Pending {
    /// Lays writes over the earlier ones.
    pub fn extend(&mut self, writes: &[Write]) {
        for writes in writes.chunk_by(|a, b| a.table == b.table) {
            let rows = writes.iter().map(|write| (KeyBytes::from_slice(&write.key), write.row.clone()));
            self.0.entry(writes[0].table).or_default().extend(rows);
        }
    }

    #[inline]
    pub fn get(&self, table: TableId, key: &[u8]) -> Option<&Option<Tuple>> {
        self.0.get(&table)?.get(key)
    }

    pub fn of(&self, table: TableId) -> impl Iterator<Item = (&KeyBytes, &Option<Tuple>)> {
        self.0.get(&table).into_iter().flatten()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
