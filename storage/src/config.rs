use std::time::Duration;

use es2_types::{Result, err};

const LEAST_MEMORY_BYTES: u64 = 16 << 20;

/// Sizes and switches. Users give a memory budget; tests shrink each size on its own.
#[derive(Clone, Debug)]
pub struct Config {
    /// Writers wait for a flush when the active write caches reach this. One starts in the background at half of it.
    pub write_cache_bytes: usize,
    /// Rows that gets found in segments.
    pub row_cache_bytes: usize,
    /// Decoded pages, bloom filters, parts of indexes and statistics.
    pub page_cache_bytes: usize,
    /// Columns of row groups, packed, for queries.
    pub column_cache_bytes: usize,
    /// Open segments with their footers and page indexes.
    pub metadata_cache_bytes: usize,
    /// What an import or a merge may hold, and what all queries together may.
    pub work_bytes: usize,
    /// Rows in a page, unless they are wide.
    pub page_rows: usize,
    /// Rows in a row group at most.
    pub row_group_rows: usize,
    /// Decoded size at which a row group ends early.
    pub row_group_bytes: usize,
    /// The same for each column, if that is more. A footer entry for less data would outweigh it.
    pub column_chunk_bytes: usize,
    /// Size of its footer in memory at which a segment ends early.
    pub footer_bytes: usize,
    /// Rows in a segment at most.
    pub segment_rows: usize,
    /// Decoded size at which a segment ends early.
    pub segment_bytes: usize,
    /// Decoded size that rows must reach in each of their partitions before each gets segments of its own.
    pub least_partition_bytes: usize,
    /// Decoded size at which a range partition splits.
    pub partition_bytes: u64,
    /// Entries in a leaf of an index at most, and bins of a bitmap index.
    pub index_leaf_entries: usize,
    /// Threads for an import.
    pub threads: usize,
    /// Whether threads flush, compact and collect. Without them, all I/O happens inside calls, in a repeatable order.
    pub background: bool,
    /// Whether it adds to the workload record, which takes those threads.
    pub records_workload: bool,
    /// The size of that record.
    pub workload_bytes: usize,
    /// How long obsolete files stay while another process may be reading.
    pub grace: Duration,
    /// The age at which an open snapshot is taken away.
    pub snapshot_age_limit: Duration,
}

fn default_budget_bytes() -> u64 {
    let mut system = sysinfo::System::new();
    system.refresh_memory();
    let container_bytes = system.cgroup_limits().map_or(u64::MAX, |limits| limits.total_memory);
    match system.total_memory().min(container_bytes) {
        0 => 1 << 30,
        total_bytes => (total_bytes / 4).max(LEAST_MEMORY_BYTES),
    }
}

impl Config {
    /// For the budget that a user gives, or else a quarter of the machine's or the container's memory.
    pub fn for_memory(memory_bytes: Option<u64>) -> Result<Self> {
        match memory_bytes.unwrap_or_else(default_budget_bytes) {
            budget_bytes @ ..LEAST_MEMORY_BYTES => {
                Err(err!(InvalidInput, "a memory budget of {budget_bytes} bytes is too small; the least is 16 MiB"))
            }
            budget_bytes => Ok(Self::for_budget(usize::try_from(budget_bytes).unwrap_or(usize::MAX))),
        }
    }

    /// Divides a memory budget. The write caches count twice: one set fills while the other is flushed.
    pub fn for_budget(budget_bytes: usize) -> Self {
        let share = |percent: usize| budget_bytes / 100 * percent;
        Self {
            // Capped, because every open replays this much of the log.
            write_cache_bytes: share(12).min(256 << 20),
            row_cache_bytes: share(8),
            page_cache_bytes: share(16),
            column_cache_bytes: share(12),
            metadata_cache_bytes: share(10),
            work_bytes: share(30),
            page_rows: 1024,
            row_group_rows: 64 << 10,
            row_group_bytes: share(3).min(32 << 20),
            column_chunk_bytes: 4 << 10,
            footer_bytes: share(2),
            segment_rows: 1 << 20,
            segment_bytes: 256 << 20,
            least_partition_bytes: 1 << 20,
            partition_bytes: 1 << 30,
            index_leaf_entries: 1024,
            threads: std::thread::available_parallelism().map_or(1, Into::into),
            background: true,
            records_workload: true,
            workload_bytes: share(2).clamp(1 << 20, 4 << 20),
            grace: Duration::from_secs(10 * 60),
            snapshot_age_limit: Duration::from_secs(6 * 60 * 60),
        }
    }
}
