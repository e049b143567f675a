//! Values, rows, keys, schemas, expressions and errors. Internal: programs use the `es2` crate.
//!
//! `es2` re-exports the types named at this crate's root, so their methods are public API. What the engine
//! alone needs is a free function or a type in one of the public modules.

pub mod cause;
pub mod cell;
pub mod coerce;
pub mod column;
mod column_set;
mod data_type;
mod decimal;
mod error;
pub mod expr;
mod foreign_key;
mod index;
pub mod key;
pub mod layout;
pub mod limits;
pub mod names;
pub mod number;
mod partitioning;
pub mod row;
mod row_de;
mod row_ser;
mod schema;
pub mod selector;
pub mod time;
pub mod tuple;
mod value;

pub use column_set::ColumnSet;
pub use data_type::Type;
pub use decimal::Decimal;
pub use error::{Error, ErrorKind, Result, cause_of, caused, excerpt, message_of, with_commit_id};
pub use expr::{Expr, col, lit};
pub use foreign_key::ForeignKey;
pub use index::{Index, IndexKind};
pub use key::Key;
pub use partitioning::Partitioning;
pub use row::Row;
pub use schema::{Column, Schema};
pub use selector::Selector;
pub use value::Value;
