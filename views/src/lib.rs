//! Aggregate views. Internal: programs use the `es2` crate.
//!
//! # Model
//!
//! A change of a table is rows with weights: 1 for a row that comes and -1 for one that goes. Joined with the view's
//! other tables and added up by group, they make a *change table*. The *refresh operator* adds that to the view.
//!
//! If several tables change, each one's change is joined with the tables before it in the FROM clause as they are
//! after the commit, and with those after it as they were before. The sum of those joins is exactly the difference.
//!
//! A synchronous view does all that within the commit. An asynchronous one has the commit put its rows into a
//! *backlog*, and a later commit applies those and deletes them.
//!
//! # Invariants
//!
//! - At every snapshot, a view with its backlog applied is its query.
//! - Totals are exact, so their order does not matter and what is subtracted leaves no trace.
//! - A synchronous view is written only by commits to its tables, and an asynchronous one only by its one refresh.

mod aggregation;
mod backlog;
mod change_table;
mod check;
mod define;
mod float_sum;
mod formula;
mod join;
mod manager;
mod memo;
mod plan;
mod refresh;
mod rows;
mod segments;
mod spill;
mod syntax;
mod timer;
mod upkeep;
mod values;

pub use aggregation::only_key;
pub use define::Request;
pub use manager::{ViewInfo, Views};
pub use syntax::totals_query;
pub use upkeep::Keeper;
