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

pub use batch::{Batch, BatchOutcome, BoundBatch, first_key, first_table, may_generate_keys, writes};
pub use database::Database;
pub use describe::{ColumnInfo, Description, IndexInfo, PartitionInfo, SnapshotInfo, TableInfo};
pub use encode::Projection;
pub use es2_txn::block_on;
pub use optimizer::{AccessPath, Candidate, Explanation, FewRows, Optimizer};
pub use scan::{BoundScan, OrderRequest, Scan, ScanRequest};
pub use translate::{Pairing, rows};
