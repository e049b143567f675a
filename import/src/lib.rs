//! Bulk import. Internal: programs use the `es2` crate.
//!
//! Threads take turns at cutting a chunk off the input, and each parses its chunks and writes them as sorted segments.
//! Segments whose keys overlap are then merged, and one manifest makes them all visible. Until then they are only
//! staged files, which delete themselves.

mod convert;
mod csv;
mod feed;
mod infer;
mod layout;
mod load;
mod manager;
mod request;
mod source;

pub use manager::Importer;
pub use request::{CsvOptions, ImportMode, ImportReport, ImportedTable, Progress, Request};
pub use source::Input;
