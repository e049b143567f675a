//! SQL, on DataFusion. Internal: programs use the `es2` crate.
//!
//! A statement takes one of two ways. One that names its rows by a key or an index goes straight to the OLTP interface.
//! Any other is a query for DataFusion, which reads only through the OLAP interface and never writes: UPDATE, DELETE
//! and INSERT ask it for keys or rows, and write those themselves.
//!
//! Everything here blocks, except reading an [`Answer`]. Queries run on threads of their own.

mod answer;
mod cancel;
mod commands;
mod direct;
mod engine;
mod errors;
mod execution;
mod explain;
mod functions;
mod names;
mod parameters;
pub mod passwords;
mod query;
mod run;
mod schema;
mod script;
mod session;
mod settings;
mod statement;
mod syntax;
mod template;
mod values;
mod write;

pub use answer::{Answer, Shape};
pub use cancel::{Canceller, Token};
pub use commands::{CopyFormat, CopyOptions};
pub use engine::{Engine, runtime};
pub use parameters::{Parameter, text_elements};
pub use query::{PgType, SERVER_VERSION};
pub use run::Copied;
pub use script::{Piece, Script};
pub use session::{QUICK_BYTES, Session, Step, sample};
pub use statement::Prepared;
