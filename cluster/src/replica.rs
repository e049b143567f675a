//! One node's copy of a virtual node: the write caches, the prepared commits and the outcomes. It follows from an image
//! and the records after that, the same on every replica and in a replay of the journal.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use es2_catalog::TableId;
use es2_storage::{Timestamp, Tuple, WriteCache};
use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::lead::Lead;
use crate::messages::{Key, Record, Row, Share, Write};
use crate::outcomes::{CommitId, Fate};

/// What a version takes besides its key and row.
const VERSION_BYTES: usize = 288;
/// How long the outcome of a commit can be asked for, memory allowing.
const OUTCOME_SPAN: Duration = Duration::from_secs(5 * 60);

pub(crate) type Version = (Timestamp, Key, Option<Row>);

type OfKey = SmallVec<[(Timestamp, Option<Tuple>); 1]>;

/// All that a replica has.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Image {
    flushed: Timestamp,
    forgotten: Timestamp,
    versions: Vec<(TableId, Vec<Version>)>,
    prepared: Vec<Arc<Share>>,
    outcomes: Vec<(CommitId, Fate)>,
}

/// One table's commits. They come in no order of time, and a scan needs one.
#[derive(Default)]
pub(crate) struct Versions {
    /// Those before which no more can come. Each is older than all its key's `recent` ones.
    settled: Arc<WriteCache>,
    /// Ascending for each key.
    recent: HashMap<Key, OfKey>,
    pub count: u64,
    pub size_bytes: usize,
    pub newest: Timestamp,
}

#[derive(Default)]
pub(crate) struct Replica {
    pub reign: u64,
    /// The latest in which its primary has counted on it.
    pub term: u64,
    pub sequence: u64,
    /// It lacks the versions before this, which are in segments.
    pub flushed: Timestamp,
    /// It may lack the outcomes of ids from before this.
    pub forgotten: Timestamp,
    pub tables: BTreeMap<TableId, Versions>,
    pub prepared: BTreeMap<Timestamp, Arc<Share>>,
    pub outcomes: BTreeMap<CommitId, Fate>,
    /// How many of those say never.
    pub bars: usize,
    /// Is there while it is the primary.
    pub lead: Option<Box<Lead>>,
}

/// A write cache of some versions.
pub(crate) fn cache_of(mut versions: Vec<Version>) -> WriteCache {
    let cache = WriteCache::default();
    fill(&cache, &mut versions);
    cache
}

fn fill(cache: &WriteCache, versions: &mut Vec<Version>) {
    versions.sort_unstable_by(|a, b| (a.0, &a.1).cmp(&(b.0, &b.1)));
    versions.drain(..).for_each(|(time, key, row)| _ = cache.insert(key.0, time, row.map(|row| row.0)));
}

impl Versions {
    fn insert(&mut self, (time, key, row): Version) {
        self.size_bytes += VERSION_BYTES + key.0.len() + row.as_ref().map_or(0, |row| row.0.len());
        (self.count, self.newest) = (self.count + 1, self.newest.max(time));
        let (of_key, version) = (self.recent.entry(key).or_default(), (time, row.map(|row| row.0)));
        match of_key.binary_search_by_key(&time, |version| version.0) {
            Ok(at) => of_key[at] = version,
            Err(at) => of_key.insert(at, version),
        }
    }

    /// A key's last version before a time: `None` if it has none, and `Some(None)` if that is a delete.
    pub fn get(&self, key: &Key, before: Timestamp) -> Option<Option<Tuple>> {
        let recent = self.recent.get(key).and_then(|of_key| of_key.iter().rfind(|version| version.0 < before));
        recent.map(|version| version.1.clone()).or_else(|| self.settled.get_at(&key.0, Timestamp(before.0 - 1)))
    }

    fn recent_before(&self, before: Timestamp) -> impl Iterator<Item = Version> {
        self.recent.iter().flat_map(move |(key, of_key)| {
            of_key.iter().filter(move |it| it.0 < before).map(|(time, row)| (*time, key.clone(), row.clone().map(Row)))
        })
    }

    /// All its versions before a time, in no order.
    pub fn before(&self, before: Timestamp) -> Vec<Version> {
        let mut all: Vec<_> = self.recent_before(before).collect();
        self.settled.each_version(|key, time, row| {
            all.extend((time < before).then(|| (time, Key(key.clone()), row.cloned().map(Row))));
        });
        all
    }

    /// Write caches with its versions before a time, the older first. No more can come before `closed`.
    pub fn caches(&mut self, closed: Timestamp, before: Timestamp) -> [Arc<WriteCache>; 2] {
        fill(&self.settled, &mut self.recent_before(closed).collect());
        self.recent.retain(|_, of_key| {
            of_key.retain(|version| version.0 >= closed);
            !of_key.is_empty()
        });
        // Or each scan would walk the room that they once took.
        self.recent.shrink_to(2 * self.recent.len());
        [self.settled.clone(), Arc::new(cache_of(self.recent_before(before).collect()))]
    }
}

impl Replica {
    pub fn of(image: &Image) -> Self {
        let mut replica = Self { flushed: image.flushed, forgotten: image.forgotten, ..Self::default() };
        for (table, versions) in &image.versions {
            let own = replica.tables.entry(*table).or_default();
            versions.iter().for_each(|version| own.insert(version.clone()));
        }
        replica.prepared = image.prepared.iter().map(|share| (share.time, share.clone())).collect();
        replica.outcomes = image.outcomes.iter().copied().collect();
        replica.bars = image.outcomes.iter().filter(|it| it.1 == Fate::Never).count();
        replica
    }

    pub fn image(&self) -> Arc<Image> {
        Arc::new(Image {
            flushed: self.flushed,
            forgotten: self.forgotten,
            versions: self.tables.iter().map(|(&table, versions)| (table, versions.before(Timestamp::END))).collect(),
            prepared: self.prepared.values().cloned().collect(),
            outcomes: self.outcomes.iter().map(|(&id, &fate)| (id, fate)).collect(),
        })
    }

    pub fn size_bytes(&self) -> usize {
        self.tables.values().map(|versions| versions.size_bytes).sum()
    }

    pub fn apply(&mut self, record: &Record) {
        self.sequence += 1;
        match record {
            Record::Prepare(share) if share.others.is_empty() => self.commit(share),
            Record::Prepare(share) => _ = self.prepared.insert(share.time, share.clone()),
            Record::Finish(time, commits) => {
                self.prepared.remove(time).into_iter().filter(|_| *commits).for_each(|share| self.commit(&share));
            }
            Record::Note(id, fate) => {
                self.bars += usize::from(self.outcomes.insert(*id, *fate).is_none() && *fate == Fate::Never)
            }
        }
    }

    fn commit(&mut self, share: &Share) {
        self.outcomes.insert(share.id, Fate::Committed(share.time));
        for Write(table, key, row) in share.writes.iter().filter(|_| share.time >= self.flushed) {
            self.tables.entry(*table).or_default().insert((share.time, key.clone(), row.clone()));
        }
    }

    /// Drops the versions before `flushed`, and gives back what is to be freed.
    pub fn trim(&mut self, flushed: Timestamp) -> BTreeMap<TableId, Versions> {
        if flushed <= self.flushed {
            return BTreeMap::new();
        }
        let old = std::mem::take(&mut self.tables);
        for (&table, versions) in old.iter().filter(|(_, versions)| versions.newest >= flushed) {
            let own = self.tables.entry(table).or_default();
            for (key, of_key) in &versions.recent {
                let later = of_key.iter().filter(|version| version.0 >= flushed);
                later.for_each(|(time, row)| own.insert((*time, key.clone(), row.clone().map(Row))));
            }
            versions.settled.each_version(|key, time, row| {
                (time >= flushed).then(|| own.insert((time, Key(key.clone()), row.cloned().map(Row))));
            });
        }
        self.flushed = flushed;
        old
    }

    /// Drops old outcomes, or if memory `is_short` all that it can. Every commit before `all_flushed` is finished.
    pub fn forget(&mut self, all_flushed: Timestamp, is_short: bool) {
        let before = if is_short { all_flushed } else { all_flushed.minus(OUTCOME_SPAN) };
        if before > self.forgotten {
            let later = self.outcomes.split_off(&CommitId::first_at(before));
            let earlier = std::mem::replace(&mut self.outcomes, later);
            for (id, fate) in earlier {
                match fate.needed_until(id) >= all_flushed {
                    true => _ = self.outcomes.insert(id, fate),
                    false => self.bars = self.bars.saturating_sub(usize::from(fate == Fate::Never)),
                }
            }
            self.forgotten = before;
        }
    }
}
