//! The caches of immutable things. No entry can go stale, so none is ever invalidated for correctness.

use std::hash::BuildHasher;
use std::sync::Arc;

use arrow::array::ArrayRef;
use es2_catalog::TableId;
use es2_types::key::Keys;
use foldhash::quality::RandomState;
use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use parquet::bloom_filter::Sbbf;
use quick_cache::sync::DefaultLifecycle;

use crate::files::FileId;
use crate::segment::SegmentFile;
use crate::{Config, Tuple};

/// What moka and the allocator spend on an entry besides its contents.
const ENTRY_OVERHEAD_BYTES: usize = 288;
/// The same for the row cache, which also remembers keys that it has evicted.
const ROW_OVERHEAD_BYTES: usize = 192;
const USUAL_ROW_BYTES: usize = 320;
/// Each open segment holds a file descriptor, and many systems allow a process only 1,024.
const MOST_OPEN_SEGMENTS: usize = 400;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum PageKey {
    /// A page of a segment, for gets.
    Rows(FileId, usize),
    /// The bloom filter of a row group.
    Bloom(FileId, usize),
    /// One column of a full chunk of a write cache, for scans.
    Chunk { cache: u64, chunk: usize, column: usize },
}

pub(crate) enum Page {
    Rows { keys: Keys, columns: Vec<ArrayRef> },
    Bloom(Sbbf),
    Chunk(ArrayRef),
}

impl Page {
    fn size_bytes(&self) -> usize {
        match self {
            Self::Rows { keys, columns } => {
                keys.size_bytes() + columns.iter().map(|column| column.get_array_memory_size()).sum::<usize>()
            }
            Self::Bloom(filter) => filter.num_blocks() * 32,
            Self::Chunk(column) => column.get_array_memory_size(),
        }
    }
}

/// Where a row is, its key, and then the row, in one allocation.
#[derive(Clone)]
pub(crate) struct CachedRow {
    /// The entry counts only for a reader in whose view this position is alive.
    pub segment: FileId,
    pub position: u32,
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
    pub segments: Cache<FileId, Arc<SegmentFile>, RandomState>,
    pub pages: Cache<PageKey, Arc<Page>, RandomState>,
    /// By a hash of table and key, so that a look-up allocates nothing. The reader compares the key.
    /// Not moka: with a million entries, its pointers cost a get more cache misses than all the rest does.
    rows: quick_cache::sync::Cache<u64, CachedRow, RowWeight, RandomState>,
    hasher: RandomState,
}

fn weight(size_bytes: usize) -> u32 {
    u32::try_from(size_bytes + ENTRY_OVERHEAD_BYTES).unwrap_or(u32::MAX)
}

impl Caches {
    pub fn new(config: &Config) -> Self {
        let least_bytes = config.metadata_cache_bytes / MOST_OPEN_SEGMENTS;
        Self {
            // A scan asks for a segment once for each row group, so one that is new must be let in.
            segments: Cache::builder()
                .max_capacity(config.metadata_cache_bytes as u64)
                .eviction_policy(EvictionPolicy::lru())
                .weigher(move |_, file: &Arc<SegmentFile>| weight(file.size_bytes().max(least_bytes)))
                .build_with_hasher(RandomState::default()),
            pages: Cache::builder()
                .max_capacity(config.page_cache_bytes as u64)
                .weigher(|_, page: &Arc<Page>| weight(page.size_bytes()))
                .build_with_hasher(RandomState::default()),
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

    pub fn keep_row(&self, table: TableId, cached: CachedRow) {
        self.rows.insert(self.hasher.hash_one((table, cached.row.prefix())), cached);
    }

    /// Moka evicts only every few dozen writes, which is too late for entries this large.
    pub fn keep_page(&self, key: PageKey, page: Page) -> Arc<Page> {
        let page = Arc::new(page);
        self.pages.insert(key, page.clone());
        self.pages.run_pending_tasks();
        page
    }

    pub fn keep_segment(&self, id: FileId, file: SegmentFile) -> Arc<SegmentFile> {
        let file = Arc::new(file);
        self.segments.insert(id, file.clone());
        self.segments.run_pending_tasks();
        file
    }
}
