//! Table definitions and statistics. Internal: programs use the `es2` crate.
//!
//! The catalog does no I/O. The manifest stores its entries, so they change atomically with the data.

mod statistics;
mod table;

pub use statistics::ColumnStatistics;
pub use table::{TableDef, TableId};
