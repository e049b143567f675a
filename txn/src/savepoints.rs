//! What takes a transaction's writes back to an earlier state. Its reads stay noted, as its client has seen them.

use es2_catalog::TableId;
use es2_storage::KeyBytes;
use foldhash::HashMap;

use crate::interactive::Buffered;

/// The state that keys had when a savepoint was made; `None` for one that was not yet written.
type Earlier = HashMap<(TableId, KeyBytes), Option<Buffered>>;

/// Each has the keys that were written while it was the last.
#[derive(Default)]
pub(crate) struct Savepoints {
    stack: Vec<Earlier>,
    pub size_bytes: usize,
}

fn size_bytes(key: &[u8], state: Option<&Buffered>) -> usize {
    state.map_or(0, |state| state.size_bytes(key))
}

impl Savepoints {
    pub fn push(&mut self) {
        self.stack.push(Earlier::default());
    }

    /// Called before a key is written.
    pub fn keep(&mut self, table: TableId, key: &KeyBytes, state: impl FnOnce() -> Option<Buffered>) {
        if let Some(last) = self.stack.last_mut() {
            last.entry((table, key.clone()))
                .or_insert_with(|| state().inspect(|state| self.size_bytes += state.size_bytes(key)));
        }
    }

    /// Leaves the first `count`.
    pub fn release(&mut self, count: usize) {
        for (id, state) in self.stack.split_off(count.min(self.stack.len())).into_iter().flatten() {
            match self.stack.last_mut().filter(|last| !last.contains_key(&id)) {
                Some(last) => drop(last.insert(id, state)),
                None => self.size_bytes -= size_bytes(&id.1, state.as_ref()),
            }
        }
    }

    /// Leaves the first `count`, and takes out the states that keys had when the last of those was made.
    pub fn unwind(&mut self, count: usize) -> Earlier {
        self.release(count);
        let earlier = self.stack.last_mut().map(std::mem::take).unwrap_or_default();
        self.size_bytes -= earlier.iter().map(|((_, key), state)| size_bytes(key, state.as_ref())).sum::<usize>();
        earlier
    }
}
