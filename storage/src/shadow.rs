//! Which rows of a segment, or of an older write cache, the keys of a write cache hide.
//!
//! A commit names keys and looks nothing up. Their old positions are found here, in sorted batches, when a scan or a
//! flush first needs them, and remembered. The answer depends only on the keys and the segment, so it stays right
//! through flushes and compactions.

use std::collections::HashMap;
use std::sync::Arc;

use es2_types::Result;
use parking_lot::Mutex;
use roaring::RoaringBitmap;

use crate::files::FileId;
use crate::write_cache::{CHUNK_VERSIONS, KeyRange, chunks};
use crate::{KeyBytes, Segment, Timestamp, WriteCache};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Target {
    Segment(FileId),
    Cache(u64),
}

#[derive(Default)]
pub(crate) struct Shadows(Mutex<HashMap<Target, Arc<Mutex<Shadow>>>>);

#[derive(Default)]
struct Shadow {
    /// The versions that were looked up.
    prefix: usize,
    /// A key's first version and the position that it hides, by ascending version.
    hits: Vec<(u32, u32)>,
    positions: Arc<RoaringBitmap>,
}

impl Shadow {
    fn extend(&mut self, prefix: usize, mut hits: Vec<(u32, u32)>) {
        if !hits.is_empty() {
            Arc::make_mut(&mut self.positions).extend(hits.iter().map(|&(_, position)| position));
            hits.sort_unstable();
            self.hits.append(&mut hits);
        }
        self.prefix = prefix;
    }

    fn within(&self, prefix: usize) -> Arc<RoaringBitmap> {
        let mut positions = self.positions.clone();
        for &(_, position) in self.hits.iter().rev().take_while(|&&(version, _)| version as usize >= prefix) {
            Arc::make_mut(&mut positions).remove(position);
        }
        positions
    }
}

impl WriteCache {
    fn shadow(&self, target: Target) -> Arc<Mutex<Shadow>> {
        self.shadows.0.lock().entry(target).or_default().clone()
    }

    /// The positions in `segment`, dead or not, of the keys in the first `prefix` versions. Keys are read from
    /// the file of `group`.
    pub(crate) fn hidden_in_segment(
        &self,
        prefix: usize,
        segment: &Segment,
        group: usize,
    ) -> Result<Arc<RoaringBitmap>> {
        let shadow = self.shadow(Target::Segment(segment.id()));
        let mut shadow = shadow.lock();
        if shadow.prefix < prefix {
            let (new, mut range, mut hits) = (shadow.prefix..prefix, segment.key_range(), Vec::new());
            let mut probe = segment.probe(group);
            loop {
                let (keys, more) = self.new_keys(&new, &mut range);
                for (key, version) in keys {
                    hits.extend(probe.position(&key)?.map(|position| (version, position)));
                }
                if !more {
                    break;
                }
            }
            shadow.extend(prefix, hits);
        }
        Ok(shadow.within(prefix))
    }

    /// Some of the keys in `range` whose first version is among `new`, sorted, and whether `range` has more.
    fn new_keys(&self, new: &std::ops::Range<usize>, range: &mut KeyRange) -> (Vec<(KeyBytes, u32)>, bool) {
        let versions = self.versions.read();
        if new.len() <= CHUNK_VERSIONS {
            let firsts = versions.all[new.clone()].iter().zip(new.start as u32..);
            let firsts = firsts.filter(|(version, _)| version.is_first && range.contains(&version.key));
            let mut keys: Vec<_> = firsts.map(|(version, index)| (version.key.clone(), index)).collect();
            drop(versions);
            keys.sort_unstable();
            return (keys, false);
        }
        let (mut keys, mut last) = (Vec::new(), None);
        for (key, of_key) in versions.keys_in(range) {
            last = Some(key);
            if new.contains(&(of_key[0] as usize)) {
                keys.push((key.clone(), of_key[0]));
            }
        }
        (keys, last.inspect(|last| range.skip_through(last)).is_some())
    }

    /// The positions that this cache hides in `segment`, each with the time from which it does. Nothing may write to
    /// the cache any more.
    pub(crate) fn deaths_in(&self, segment: &Segment) -> Result<Vec<(u32, Timestamp)>> {
        self.hidden_in_segment(self.prefix_at(Timestamp::END), segment, 0)?;
        let shadow = self.shadow(Target::Segment(segment.id()));
        let (shadow, versions) = (shadow.lock(), self.versions.read());
        Ok(shadow
            .hits
            .iter()
            .map(|&(version, position)| (position, versions.all[version as usize].timestamp))
            .collect())
    }

    /// The versions of `older` that the keys in the first `prefix` versions hide. Every reader that sees any version
    /// of this cache has the same `older_prefix`.
    pub(crate) fn hidden_in_cache(&self, prefix: usize, older: &WriteCache, older_prefix: usize) -> Arc<RoaringBitmap> {
        let shadow = self.shadow(Target::Cache(older.id));
        let mut shadow = shadow.lock();
        for new in chunks(shadow.prefix..prefix) {
            let (keys, _) = self.new_keys(&new, &mut KeyRange::default());
            let older = older.versions.read();
            let found =
                keys.iter().filter_map(|(key, version)| Some((*version, older.find(key, older_prefix)? as u32)));
            shadow.extend(new.end, found.collect());
        }
        shadow.within(prefix)
    }
}
