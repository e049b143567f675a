//! Deleting a cluster's files. Any node may be reading any of them, so only one deletes, and by the manifest.

use std::collections::{HashMap, HashSet};

use es2_types::Result;

use crate::{Store, files};

impl Store {
    /// Deletes the files that have been obsolete for the grace period and that no snapshot can need, and those that a
    /// process has left behind. `has_ended` tells that of an id. No later manifest names either, so that needs no turn.
    pub fn sweep(&self, has_ended: impl Fn(u64) -> bool) -> Result<()> {
        let context = &self.inner.context;
        let (store, Some(peers)) = (&*context.env.store, context.peers()?) else { return Ok(()) };
        self.inner.load_latest()?;
        // Other files are swept even if this fails, and it is tried again in the next round.
        let _ = self.inner.tend_publications();
        let (state, oldest_snapshot) = (self.inner.state(), peers.oldest_snapshot());
        // A snapshot may have taken its segments from a manifest that was a moment old.
        let cutoff = context.env.clock.now().min(oldest_snapshot).minus(context.config.grace);
        let named: HashSet<_> = state.files().map(|file| file.id).collect();
        let obsolete: HashMap<_, _> = state.obsolete.iter().copied().collect();
        let mut gone: HashSet<_> = state.obsolete.iter().filter(|it| it.1 < cutoff).map(|it| it.0).collect();
        for (id, path) in files::list(store)?.into_values().flatten().filter(|(id, _)| !named.contains(id)) {
            context.check_open()?;
            if obsolete.get(&id).map_or_else(|| has_ended(id.0), |&since| since < cutoff)
                && store.remove(&path).is_err()
            {
                gone.remove(&id);
            }
        }
        // Readers of the store are at its checkpoint.
        let needed_from = oldest_snapshot.min(state.checkpointed);
        if gone.is_empty() && state.retired.iter().all(|retired| retired.until >= needed_from) {
            return Ok(());
        }
        let mut publisher = self.inner.publisher()?;
        let mut next = (*self.inner.state()).clone();
        next.obsolete.retain(|(id, _)| !gone.contains(id));
        next.retired.retain(|retired| retired.until >= needed_from);
        publisher.publish(next)
    }
}
