//! One node's storage. Internal: programs use the `es2` crate.
//!
//! # Model
//!
//! A commit goes to the log and then into its tables' write caches, which keep every version. A checkpoint writes
//! the caches out as segments and publishes a manifest. What a table holds at one time is a [`TableView`].
//!
//! # Invariants
//!
//! - A key is at one position of a segment at most, and of all its positions in a table at most one is not dead.
//! - Every version in a write cache is newer than every row of that table's segments, and the active cache is newer
//!   than the frozen one. So a key in a cache hides the same key in everything below it.
//! - The set of files changes only under the publishing lock, and only once the new manifest is durable.
//!   Whoever needs both takes that lock before the log's.
//! - A file is deleted only when no manifest names it and no snapshot in this process holds it.

mod background;
mod bulk;
mod cache;
mod check;
mod checkpoint;
mod clock;
mod compaction;
mod config;
mod context;
mod deletions;
mod envelope;
mod epochs;
mod files;
mod follower;
pub mod fs;
mod leases;
mod log;
mod manifest;
mod publisher;
mod recovery;
mod scan;
mod segment;
mod shadow;
mod state;
mod store;
mod view;
mod write_cache;

pub use bulk::{Refusal, Removal, TableChange};
pub use clock::{Clock, ManualClock, SystemClock, Timestamp};
pub use config::Config;
pub use context::Environment;
pub use epochs::Epochs;
pub use leases::{Lease, OpenSnapshot};
pub use log::{Record, Write};
pub use scan::{Cursor, Rows, ScanSpec};
pub use segment::{Segment, SegmentWriter};
pub use state::{Settings, TableState, TableSummary};
pub use store::{Committer, Mode, Store};
pub use view::{Lookup, Snapshot, TableView};
pub use write_cache::{KeyBytes, Tuple, WriteCache, tuples_to_columns};
