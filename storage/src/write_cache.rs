//! The write cache: every version that a table was given since its last checkpoint.
//!
//! Versions are kept in commit order and never changed, so a snapshot is a prefix of them. The lock is held only for
//! bounded steps, which is why a scan delays no writer for long.

use std::any::Any;
use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::ops::{Bound, Deref, Range};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use arrow::array::ArrayRef;
use es2_catalog::IndexId;
use es2_types::column::ColumnBuilder;
use es2_types::tuple::Decoder;
use es2_types::{Result, Type};
use foldhash::quality::RandomState;
use hashbrown::HashTable;
use parking_lot::{Mutex, RwLock};
use smallvec::{SmallVec, smallvec};

use crate::Timestamp;
use crate::shadow::Shadows;

/// An encoded key. One of up to four integers needs no allocation.
pub type KeyBytes = SmallVec<[u8; 36]>;

/// Versions that are read under one hold of the lock, and that scans convert to columns at once.
pub(crate) const CHUNK_VERSIONS: usize = 4096;
/// What a version costs besides its key and row: its entry, its share of the tree and the hash table, and their slack.
const VERSION_OVERHEAD_BYTES: usize = 336;
const NO_VERSION: u32 = u32::MAX;

/// A row in the tuple encoding. It is cheap to clone.
#[derive(Clone, Debug)]
pub struct Tuple {
    bytes: Arc<[u8]>,
    start: usize,
}

impl Tuple {
    /// A row that shares its allocation with the bytes before `start`.
    pub(crate) fn with_prefix(bytes: &[u8], start: usize) -> Self {
        Self { bytes: bytes.into(), start }
    }

    pub(crate) fn prefix(&self) -> &[u8] {
        &self.bytes[..self.start]
    }
}

impl From<&[u8]> for Tuple {
    fn from(bytes: &[u8]) -> Self {
        Self::with_prefix(bytes, 0)
    }
}

impl Deref for Tuple {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes[self.start..]
    }
}

/// The columns at `wanted` of rows whose columns have `types`. A missing row gives NULLs.
pub fn tuples_to_columns<'a>(
    rows: impl ExactSizeIterator<Item = Option<&'a Tuple>>,
    types: &[Type],
    wanted: &[usize],
) -> Result<Vec<ArrayRef>> {
    let mut builders: Vec<_> = wanted.iter().map(|&column| ColumnBuilder::new(types[column], rows.len())).collect();
    let mut cells = vec![es2_types::cell::Cell::Null; wanted.iter().max().map_or(0, |last| last + 1)];
    for row in rows {
        match row {
            Some(row) => {
                let mut input = Decoder(row);
                for cell in &mut cells {
                    *cell = input.cell()?;
                }
            }
            None => cells.fill(es2_types::cell::Cell::Null),
        }
        builders.iter_mut().zip(wanted).for_each(|(builder, &column)| builder.push(cells[column]));
    }
    builders.into_iter().map(ColumnBuilder::finish).collect()
}

/// One write of one key.
#[derive(Clone)]
pub(crate) struct Version {
    pub key: KeyBytes,
    pub timestamp: Timestamp,
    /// `None` for a delete.
    pub row: Option<Tuple>,
    /// It is the key's first version in this cache.
    pub is_first: bool,
}

/// A key that sorts as its bytes do, but mostly by one comparison of integers and not by a call of `memcmp`.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct SortKey([u64; 2], KeyBytes);

impl SortKey {
    #[inline]
    fn new(key: &[u8]) -> Self {
        let (mut head, length) = ([0; 16], key.len().min(16));
        head[..length].copy_from_slice(&key[..length]);
        let head = u128::from_be_bytes(head);
        Self([(head >> 64) as u64, head as u64], KeyBytes::from_slice(key))
    }
}

/// A key in the hash table.
struct Known {
    /// It is kept so that the table grows without a look at the keys.
    hash: u32,
    last_version: u32,
    /// Its place in `of_keys`.
    number: u32,
}

/// The hash table goes by both the low and the high bits.
#[inline]
fn spread(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

#[derive(Default)]
pub(crate) struct Versions {
    /// The indexes of each key's versions, ascending.
    of_keys: Vec<SmallVec<[u32; 4]>>,
    /// Places in `of_keys`. Only ranges and new keys pay for the tree.
    in_order: BTreeMap<SortKey, u32>,
    by_hash: HashTable<Known>,
    hasher: RandomState,
    pub all: Vec<Version>,
    /// For each version, the length of the longest prefix in which it is its key's row; 0 for a delete.
    /// It is apart from `all` so that a scan reads four bytes a version.
    pub current_until: Vec<u32>,
}

impl Versions {
    /// The key's last version within the first `prefix` versions.
    #[inline]
    pub fn find(&self, key: &[u8], prefix: usize) -> Option<usize> {
        let hash = self.hasher.hash_one(key) as u32;
        let known =
            self.by_hash.find(spread(hash), |it| it.hash == hash && *self.all[it.last_version as usize].key == *key)?;
        match known.last_version as usize {
            last if last < prefix => Some(last),
            _ => last_within(&self.of_keys[known.number as usize], prefix),
        }
    }

    fn prefix_at(&self, timestamp: Timestamp) -> usize {
        // Most snapshots are recent, so the search starts at the end, in steps that double.
        let (mut end, mut step) = (self.all.len(), 1);
        while end >= step && self.all[end - step].timestamp > timestamp {
            (end, step) = (end - step, 2 * step);
        }
        let start = (end + 1).saturating_sub(step);
        start + self.all[start..end].partition_point(|version| version.timestamp <= timestamp)
    }

    /// Enters the next version under its key, and gives the one before it.
    fn enter(&mut self, key: &[u8]) -> Option<u32> {
        let (hash, index, all) = (self.hasher.hash_one(key) as u32, self.all.len() as u32, &self.all);
        let is_same = |it: &Known| it.hash == hash && *all[it.last_version as usize].key == *key;
        if let Some(known) = self.by_hash.find_mut(spread(hash), is_same) {
            self.of_keys[known.number as usize].push(index);
            return Some(std::mem::replace(&mut known.last_version, index));
        }
        let number = self.of_keys.len() as u32;
        self.by_hash.insert_unique(spread(hash), Known { hash, last_version: index, number }, |it| spread(it.hash));
        self.in_order.insert(SortKey::new(key), number);
        self.of_keys.push(smallvec![index]);
        None
    }

    /// A delete is told without a look at `all`, which is much larger.
    pub fn row(&self, version: usize) -> Option<Tuple> {
        if self.current_until[version] == 0 { None } else { self.all[version].row.clone() }
    }

    /// The versions of each key, in the order of the keys.
    pub fn by_key(&self) -> impl Iterator<Item = &[u32]> {
        self.in_order.values().map(|&number| &self.of_keys[number as usize][..])
    }

    /// Up to a chunk of the keys in `range`, in order.
    pub fn keys_in<'a>(&'a self, range: &KeyRange) -> impl Iterator<Item = (&'a KeyBytes, &'a [u32])> + use<'a> {
        let end = range.end.as_deref().map_or(Bound::Unbounded, |end| Bound::Excluded(SortKey::new(end)));
        let keys = (!range.is_empty()).then(|| self.in_order.range((Bound::Included(SortKey::new(&range.start)), end)));
        keys.into_iter()
            .flatten()
            .take(CHUNK_VERSIONS)
            .map(|(key, &number)| (&key.1, &self.of_keys[number as usize][..]))
    }
}

#[inline]
pub(crate) fn last_within(versions: &[u32], prefix: usize) -> Option<usize> {
    let count = match versions.last() {
        Some(&last) if (last as usize) < prefix => versions.len(),
        _ => versions.partition_point(|&version| (version as usize) < prefix),
    };
    Some(versions[count.checked_sub(1)?] as usize)
}

pub(crate) use es2_types::key::KeyRange;

/// The versions of one table since a checkpoint, or the writes of one open transaction.
pub struct WriteCache {
    pub(crate) id: u64,
    pub(crate) versions: RwLock<Versions>,
    pub(crate) shadows: Shadows,
    /// The live parts of indexes.
    pub(crate) attachments: Mutex<BTreeMap<IndexId, Arc<dyn Any + Send + Sync>>>,
    size_bytes: AtomicUsize,
}

impl Default for WriteCache {
    fn default() -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let id = NEXT_ID.fetch_add(1, Ordering::Relaxed);
        Self {
            id,
            versions: RwLock::default(),
            shadows: Shadows::default(),
            attachments: Mutex::default(),
            size_bytes: 0.into(),
        }
    }
}

impl WriteCache {
    /// Adds a version no older than any before it, and returns the memory that it takes.
    pub fn insert(&self, key: KeyBytes, timestamp: Timestamp, row: Option<Tuple>) -> usize {
        let spilled_bytes = if key.spilled() { 2 * key.len() } else { 0 };
        let size_bytes = VERSION_OVERHEAD_BYTES + spilled_bytes + row.as_ref().map_or(0, |row| row.len());
        let versions = &mut *self.versions.write();
        debug_assert!(versions.all.last().is_none_or(|last| last.timestamp <= timestamp));
        let index = versions.all.len() as u32;
        let previous = versions.enter(&key);
        if let Some(previous) = previous {
            let until = &mut versions.current_until[previous as usize];
            *until = (*until).min(index);
        }
        versions.current_until.push(if row.is_some() { NO_VERSION } else { 0 });
        versions.all.push(Version { key, timestamp, row, is_first: previous.is_none() });
        self.size_bytes.fetch_add(size_bytes, Ordering::Release);
        size_bytes
    }

    /// The memory that it takes.
    pub fn size_bytes(&self) -> usize {
        self.size_bytes.load(Ordering::Acquire)
    }

    /// Whether it has no version.
    pub fn is_empty(&self) -> bool {
        self.size_bytes() == 0
    }

    /// How many versions are no newer than `timestamp`.
    pub(crate) fn prefix_at(&self, timestamp: Timestamp) -> usize {
        if self.is_empty() { 0 } else { self.versions.read().prefix_at(timestamp) }
    }

    /// A key's state at a time: `None` if it has no version by then, `Some(None)` if it is deleted.
    #[inline]
    pub fn get_at(&self, key: &[u8], timestamp: Timestamp) -> Option<Option<Tuple>> {
        let versions = (!self.is_empty()).then(|| self.versions.read())?;
        let mut version = &versions.all[versions.find(key, usize::MAX)?];
        if version.timestamp > timestamp {
            version = &versions.all[versions.find(key, versions.prefix_at(timestamp))?];
        }
        Some(version.row.clone())
    }

    /// Gives `each` every version, in commit order.
    pub fn each_version(&self, mut each: impl FnMut(&KeyBytes, Timestamp, Option<&Tuple>)) {
        self.versions.read().all.iter().for_each(|version| each(&version.key, version.timestamp, version.row.as_ref()));
    }

    /// When its first version was committed.
    pub(crate) fn oldest(&self) -> Option<Timestamp> {
        self.versions.read().all.first().map(|version| version.timestamp)
    }

    /// The versions that are no newer than `timestamp`, in a cache that no one else writes to.
    pub(crate) fn copy_until(&self, timestamp: Timestamp) -> Self {
        let copy = Self::default();
        for chunk in chunks(0..self.prefix_at(timestamp)) {
            let versions = self.versions.read().all[chunk].to_vec();
            for version in versions {
                copy.insert(version.key, version.timestamp, version.row);
            }
        }
        copy
    }

    /// The key's state within a prefix: `None` if it has no version there, `Some(None)` if it is deleted.
    #[inline]
    pub(crate) fn get(&self, key: &[u8], prefix: usize) -> Option<Option<Tuple>> {
        let versions = self.versions.read();
        Some(versions.all[versions.find(key, prefix)?].row.clone())
    }

    pub(crate) fn rows(&self, indexes: Range<usize>) -> Vec<Option<Tuple>> {
        self.versions.read().all[indexes].iter().map(|version| version.row.clone()).collect()
    }
}

/// `range` in steps of at most one chunk.
pub(crate) fn chunks(range: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    range.clone().step_by(CHUNK_VERSIONS).map(move |start| start..range.end.min(start + CHUNK_VERSIONS))
}
