//! The OLTP and OLAP interfaces: names and values in, rows and batches out. Internal: programs use the `es2` crate.
//!
//! Everything here blocks. What a caller on an async runtime needs to know is whether a call can do without the disk.

mod batch;
mod database;
mod describe;
pub mod encode;
mod optimizer;
mod scan;
mod translate;

pub use batch::{Batch, BatchOutcome, BoundBatch};
pub use database::Database;
pub use describe::{ColumnInfo, Description, IndexInfo, PartitionInfo, SnapshotInfo, TableInfo};
pub use encode::Projection;
pub use optimizer::{AccessPath, Candidate, Explanation, Optimizer};
pub use scan::{BoundScan, OrderRequest, Scan, ScanRequest};
pub use translate::Pairing;

/// Waits for a future that needs no runtime.
pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    // Inside a tokio task, a channel would otherwise wait for the task to yield, which it cannot.
    pollster::block_on(tokio::task::coop::unconstrained(future))
}
