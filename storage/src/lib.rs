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
//! - The rows in a write cache follow their table's present definition. A segment's need not.
//! - A file is deleted only when no manifest names it and no snapshot in this process holds it.

mod adjustment;
mod alter;
mod background;
mod backup;
mod bulk;
mod bulk_commit;
mod cache;
mod check;
mod checkpoint;
mod claim;
mod clock;
pub mod cluster;
mod compaction;
mod config;
mod context;
mod deletions;
mod delta;
mod envelope;
mod epochs;
mod exposure;
mod fence;
mod files;
mod follower;
pub mod fs;
mod index_file;
mod indexing;
mod leases;
mod link;
mod location;
mod log;
mod manifest;
mod members;
mod past;
mod publisher;
mod read_costs;
mod recovery;
mod rekey;
mod rights;
mod scan;
mod segment;
mod shadow;
mod sorter;
mod source;
mod state;
mod statistics;
mod store;
mod view;
mod views;
mod workload;
mod write_cache;

pub use adjustment::Adjustment;
pub use backup::BackupReport;
pub use bulk::{Refusal, Removal, TableChange};
pub use bulk_commit::Gate;
pub use clock::{Clock, ManualClock, SystemClock, Timestamp};
pub use config::Config;
pub use context::{Environment, Sharing};
pub use delta::{DeltaTable, Publication};
pub use epochs::Epochs;
pub use exposure::{Activity, OwnFiles, Place, READ_BYTES};
pub use index_file::{BlockWriter, IndexFile, IndexReader, Root};
pub use indexing::Indexer;
pub use leases::{Lease, OpenSnapshot};
pub use location::Location;
pub use log::{Journal, Record, Write};
pub use members::Member;
pub use read_costs::ReadCosts;
pub use scan::{Cursor, Feed, KeySet, PLAIN_SCAN, Pick, RowRef, Rows, ScanSpec, Sieve, Source, Work};
pub use segment::Segment;
pub use sorter::Sorter;
pub use state::{Settings, TableState, TableSummary};
pub use statistics::Reads;
pub use store::{Committer, Mode, Store};
pub use view::{Lookup, Snapshot, TableView};
pub use views::{CatalogMark, Edit, Preview, RowsMark};
pub use workload::{Record as WorkloadRecord, RecordedRequest, Recorder, SampledTransaction, Workload};
pub use write_cache::{KeyBytes, Tuple, WriteCache, tuples_to_columns};
