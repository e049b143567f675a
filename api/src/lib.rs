//! es2 serves transactions and analytics from one copy of the data.
//!
//! ```
//! use es2::{ALL, Db, Row, Schema, Type, col};
//!
//! # #[tokio::main]
//! # async fn main() -> es2::Result<()> {
//! # let folder = tempfile::tempdir().unwrap();
//! let db = Db::open(folder.path()).await?;
//! let schema = Schema::new().column("id", Type::BigInt).column("status", Type::Text).column("total", Type::BigInt);
//! db.create_table("orders", schema.key(["id"])).await?;
//!
//! db.put("orders", Row::new().with("id", 1).with("status", "open").with("total", 40)).await?;
//! let order = db.get("orders", 1, ALL).await?;
//! assert_eq!(order.unwrap().get::<String>("status")?, "open");
//!
//! let mut txn = db.begin().await?;
//! txn.update("orders", 1, [("total", col("total") + 2)]).await?;
//! txn.commit().await?;
//!
//! let mut scan = db.scan("orders").columns(["total"]).filter(col("status").eq("open")).open().await?;
//! while let Some(batch) = scan.next().await? {
//!     assert_eq!(batch.num_rows(), 1);
//! }
//! scan.close().await?;
//! db.close().await
//! # }
//! ```
//!
//! [`Db`] is for tokio, and [`blocking::Db`] is the same for programs without it. A write is durable when its call
//! returns. If its future is dropped before that, it takes effect as a whole or not at all.

mod backup;
pub mod blocking;
mod cluster;
mod db;
mod export;
mod import;
mod options;
mod publish;
mod remote;
mod runner;
mod scan;
#[cfg(feature = "sql")]
mod sql;
mod table;
#[cfg(test)]
mod tests;
mod transaction;
mod view;
mod workload;

pub use arrow;
pub use db::Db;
pub use es2_access::{
    AccessPath, Batch, BatchOutcome, Candidate, ColumnInfo, Description, Explanation, IndexInfo, PartitionInfo,
    SnapshotInfo, TableInfo,
};
pub use es2_catalog::Alter;
pub use es2_cluster::{ClusterStatus, NodeState, NodeStatus, PartitionStatus};
pub use es2_import::export::ExportReport;
pub use es2_import::{CsvOptions, DateOrder, FileFormat, FollowEvent, ImportMode, ImportReport, ImportedTable};
#[cfg(feature = "sql")]
pub use es2_sql::Canceller;
pub use es2_storage::{BackupReport, DeltaTable, Publication, RecordedRequest, SampledTransaction, Workload};
pub use es2_txn::{AsOf, Isolation};
pub use es2_types::{
    Column, Decimal, Error, ErrorKind, Expr, ForeignKey, Index, IndexKind, Key, Partitioning, Result, Row, Schema,
    Selector, Type, Value, col, lit,
};
pub use es2_views::ViewInfo;
pub use export::Export;
pub use import::Import;
pub use options::Options;
pub use scan::{Scan, ScanBuilder};
#[cfg(feature = "sql")]
pub use sql::{Answer, Session, Statement};
pub use table::Table;
pub use transaction::Transaction;
pub use view::View;

/// The list that stands for all columns, or all tables: the empty one.
pub const ALL: [&str; 0] = [];
