//! Bulk import and export. Internal: programs use the `es2` crate.
//!
//! An adaptor presents a source as chunks of rows that can be read again. Threads take turns at cutting off a chunk,
//! and each converts its chunks and writes them as sorted segments. Segments whose keys overlap are then merged, and
//! one manifest makes them all visible. Until then they are only staged files, which delete themselves.

mod adaptors;
mod block;
mod budget;
mod collect;
mod decode;
mod elsewhere;
pub mod export;
mod load;
mod manager;
mod mysql;
mod progress;
mod rejects;
mod request;
mod source;
mod spelling;
mod template;

pub use adaptors::json::members as json_members;
pub use elsewhere::{FileLabel, Outgoing, Rejects, Sources};
pub use manager::Importer;
pub use mysql::address::Login;
pub use mysql::{FollowEvent, passwords, without_password};
pub use request::{CsvOptions, DateOrder, FileFormat, ImportMode, ImportReport, ImportedTable, Progress, Request};
pub use source::Input;
