//! Deleting a cluster's files. Any node may be reading any of them, so only one deletes, and by the manifest.

use std::collections::{HashMap, HashSet};

use es2_types::Result;

use crate::{Store, files};

/// One round ends after this many files, because it has the turn.
const MOST_FILES: usize = 1024;

impl Store {
    /// Deletes the files that have been obsolete for the grace period and that no snapshot can need, and those that a
    /// process has left behind. `has_ended` tells that of an id.
    pub fn sweep(&self, has_ended: impl Fn(u64) -> bool) -> Result<()> {
        let context = &self.inner.context;
        let (store, Some(peers)) = (&*context.env.store, context.peers()?) else { return Ok(()) };
        let listed: Vec<_> = files::list(store)?.into_values().flatten().collect();
        let mut publisher = self.inner.publisher()?;
        let mut next = (*self.inner.state()).clone();
        // A snapshot may have taken its segments from a manifest that was a moment old.
        let cutoff = context.env.clock.now().min(peers.oldest_snapshot()).minus(context.config.grace);
        let named: HashSet<_> = next.files().map(|file| file.id).collect();
        let obsolete: HashMap<_, _> = next.obsolete.iter().copied().collect();
        let (mut stays, mut allowed) = (HashSet::new(), MOST_FILES);
        for (id, path) in listed.iter().filter(|(id, _)| !named.contains(id)) {
            if obsolete.get(id).map_or_else(|| has_ended(id.0), |&since| since < cutoff) {
                let is_gone = allowed > 0 && store.remove(path).is_ok();
                allowed = allowed.saturating_sub(1);
                stays.extend((!is_gone).then_some(*id));
            }
        }
        next.obsolete.retain(|(id, since)| *since >= cutoff || stays.contains(id));
        next.retired.retain(|retired| retired.until >= peers.oldest_snapshot());
        let state = self.inner.state();
        let is_same = (next.obsolete.len(), next.retired.len()) == (state.obsolete.len(), state.retired.len());
        if is_same { Ok(()) } else { publisher.publish(next) }
    }
}
