//! Table definitions and statistics. Internal: programs use the `es2` crate.
//!
//! The catalog does no I/O. The manifest stores its entries, so they change atomically with the data.

mod alter;
mod distribution;
mod groups;
mod index;
mod partitions;
mod statistics;
mod stored;
mod summary;
mod table;
mod users;
mod view;
mod widening;

pub use alter::{Alter, altered, handing_over};
pub use distribution::{Distribution, Histogram, Survey};
pub use groups::{GroupSet, Groups};
pub use index::{IndexDef, IndexId};
pub use partitions::{Partitioner, Place};
pub use statistics::ColumnStatistics;
pub use summary::{Sketch, Summary};
pub use table::{Surroundings, TableDef, TableId};
pub use users::{Privilege, Rights, User, UserId, Users};
pub use view::{JoinPath, Tree, ViewDef};
pub use widening::{keeps_cells, widen_cell};
