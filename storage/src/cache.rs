//! The caches of immutable things. No entry can go stale, so none is ever invalidated for correctness.

use std::any::Any;
use std::hash::BuildHasher;
use std::sync::Arc;

use es2_catalog::{GroupSet, TableId};
use es2_types::{Error, err};
use foldhash::quality::RandomState;
use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use quick_cache::OptionsBuilder;
use quick_cache::sync::DefaultLifecycle;

use crate::files::{FileId, StoredFile};
use crate::segment::OpenFile;
use crate::source::Source;
use crate::{Config, Tuple};

/// What a cache and the allocator spend on an entry besides its contents.
const ENTRY_OVERHEAD_BYTES: usize = 288;
/// The same for the row cache, which also remembers keys that it has evicted.
const ROW_OVERHEAD_BYTES: usize = 200;
const USUAL_ROW_BYTES: usize = 320;
/// Each open file holds a descriptor, and many systems allow a process only 1,024.
const MOST_OPEN_FILES: usize = 400;
const MOST_OPEN_INDEXES: u64 = 100;
const USUAL_PAGE_BYTES: usize = 16 << 10;
/// The page cache has as many locks as leave each this much, which is also the largest entry.
const SHARD_BYTES: usize = 32 << 20;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum PageKey {
    /// A page of one column group, for gets.
    Rows(FileId, usize),
    /// Just the keys of such a page, for unique indexes and walks.
    Keys(FileId, usize),
    /// The bloom filter of a row group.
    Bloom(FileId, usize),
    /// One column of a full chunk of a write cache, for scans.
    Chunk {
        cache: u64,
        chunk: usize,
        column: usize,
    },
    /// One column of a row group, as a version of its table has it, for queries.
    Packed {
        segment: FileId,
        group: u32,
        column: u32,
        version: u32,
    },
    /// Some partitions of a table with one set of segments, and the rows of a segment that are in others.
    Part {
        members: u64,
        partitions: u64,
        is_past: bool,
    },
    Foreign {
        segment: FileId,
        revision: u32,
        partitions: u64,
    },
    IndexRoot(FileId),
    IndexBlock(FileId, usize),
    /// The one entry that can go stale, and says when it was made.
    Distribution(TableId),
}

/// What a key stands for, with its size.
type Page = (Arc<dyn Any + Send + Sync>, usize);

#[derive(Clone)]
struct PageWeight;

impl quick_cache::Weighter<PageKey, Page> for PageWeight {
    fn weight(&self, _: &PageKey, page: &Page) -> u64 {
        (page.1 + ENTRY_OVERHEAD_BYTES) as u64
    }
}

/// The error of a read that has no leave to go past the caches. Its caller does it again where it may wait.
pub(crate) fn not_cached() -> Error {
    err!(Unavailable, "it is not in memory")
}

/// Where a row is, its key, and then the row, in one allocation.
#[derive(Clone)]
pub(crate) struct CachedRow {
    /// The entry counts only for a reader in whose view this position is alive.
    pub segment: FileId,
    pub position: u32,
    /// The definition that the row follows, and the groups of it that were read. Other columns are NULL.
    pub revision: u32,
    pub groups: GroupSet,
    pub row: Tuple,
}

#[derive(Clone)]
struct RowWeight;

impl quick_cache::Weighter<u64, CachedRow> for RowWeight {
    fn weight(&self, _: &u64, cached: &CachedRow) -> u64 {
        (ROW_OVERHEAD_BYTES + cached.row.prefix().len() + cached.row.len()) as u64
    }
}

pub(crate) struct Caches {
    pub files: Cache<FileId, Arc<OpenFile>, RandomState>,
    /// Files whose pieces are cached as pages.
    sources: Cache<FileId, Arc<Source>, RandomState>,
    pages: quick_cache::sync::Cache<PageKey, Page, PageWeight, RandomState>,
    /// Apart from the pages, so that no query pushes those out.
    columns: quick_cache::sync::Cache<PageKey, Page, PageWeight, RandomState>,
    /// By a hash of table and key, so that a look-up allocates nothing. The reader compares the key.
    /// Not moka: with a million entries, its pointers cost a get more cache misses than all the rest does.
    rows: quick_cache::sync::Cache<u64, CachedRow, RowWeight, RandomState>,
    hasher: RandomState,
}

fn weight(size_bytes: usize) -> u32 {
    u32::try_from(size_bytes + ENTRY_OVERHEAD_BYTES).unwrap_or(u32::MAX)
}

fn page_cache(size_bytes: usize) -> quick_cache::sync::Cache<PageKey, Page, PageWeight, RandomState> {
    let (items, shards) = (size_bytes / USUAL_PAGE_BYTES + 1, 1 << (size_bytes / SHARD_BYTES).clamp(1, 64).ilog2());
    match OptionsBuilder::new()
        .estimated_items_capacity(items)
        .weight_capacity(size_bytes as u64)
        .shards(shards)
        .build()
    {
        Ok(options) => quick_cache::sync::Cache::with_options(
            options,
            PageWeight,
            RandomState::default(),
            DefaultLifecycle::default(),
        ),
        Err(_) => quick_cache::sync::Cache::with(
            items,
            size_bytes as u64,
            PageWeight,
            RandomState::default(),
            DefaultLifecycle::default(),
        ),
    }
}

impl Caches {
    pub fn new(config: &Config) -> Self {
        let least_bytes = config.metadata_cache_bytes / MOST_OPEN_FILES;
        Self {
            // A scan asks for a segment once for each row group, so one that is new must be let in.
            files: Cache::builder()
                .max_capacity(config.metadata_cache_bytes as u64)
                .eviction_policy(EvictionPolicy::lru())
                .weigher(move |_, file: &Arc<OpenFile>| weight(file.size_bytes().max(least_bytes)))
                .build_with_hasher(RandomState::default()),
            sources: Cache::builder()
                .max_capacity(MOST_OPEN_INDEXES)
                .eviction_policy(EvictionPolicy::lru())
                .build_with_hasher(RandomState::default()),
            pages: page_cache(config.page_cache_bytes),
            columns: page_cache(config.column_cache_bytes),
            rows: quick_cache::sync::Cache::with(
                config.row_cache_bytes / USUAL_ROW_BYTES,
                config.row_cache_bytes as u64,
                RowWeight,
                RandomState::default(),
                DefaultLifecycle::default(),
            ),
            hasher: RandomState::default(),
        }
    }

    pub fn row(&self, table: TableId, key: &[u8]) -> Option<CachedRow> {
        self.rows.get(&self.hasher.hash_one((table, key))).filter(|cached| cached.row.prefix() == key)
    }

    /// It may be wrong now and then, and does not count as a use.
    pub fn may_have_row(&self, table: TableId, key: &[u8]) -> bool {
        self.rows.contains_key(&self.hasher.hash_one((table, key)))
    }

    pub fn keep_row(&self, table: TableId, cached: CachedRow) {
        self.rows.insert(self.hasher.hash_one((table, cached.row.prefix())), cached);
    }

    #[inline]
    fn of(&self, key: PageKey) -> &quick_cache::sync::Cache<PageKey, Page, PageWeight, RandomState> {
        if let PageKey::Packed { .. } = key { &self.columns } else { &self.pages }
    }

    #[inline]
    pub fn get<T: Send + Sync + 'static>(&self, key: PageKey) -> Option<Arc<T>> {
        self.of(key).get(&key)?.0.downcast().ok()
    }

    /// This does not count as a use.
    #[inline]
    pub fn has(&self, key: PageKey) -> bool {
        self.of(key).contains_key(&key)
    }

    pub fn keep<T: Send + Sync + 'static>(&self, key: PageKey, page: T, size_bytes: usize) -> Arc<T> {
        let page = Arc::new(page);
        self.of(key).insert(key, (page.clone(), size_bytes));
        page
    }

    pub fn source(&self, file: &StoredFile) -> Arc<Source> {
        let entry = self.sources.entry(file.id).or_insert_with(|| Arc::new(Source::new(file, true)));
        entry.is_fresh().then(|| self.sources.run_pending_tasks());
        entry.into_value()
    }

    /// Lets go of a file's descriptor, at the latest in [`Self::finish_closing`].
    pub fn close(&self, id: FileId) {
        self.files.invalidate(&id);
        self.sources.invalidate(&id);
    }

    pub fn finish_closing(&self) {
        self.files.run_pending_tasks();
        self.sources.run_pending_tasks();
    }

    /// Moka evicts only every few dozen writes, which is too late for entries this large.
    pub fn keep_file(&self, id: FileId, file: Arc<OpenFile>) {
        self.files.insert(id, file);
        self.files.run_pending_tasks();
    }
}
