//! Secondary indexes. Internal: programs use the `es2` crate.
//!
//! # Model
//!
//! The *local* level is one immutable file for each segment and index, from values to positions, and for each write
//! cache a live part, from values to versions. Neither knows which rows are dead: the table's own visibility decides
//! that, so an index cannot disagree with it.
//!
//! The *global* level is an [`overlay`] from values to the partitions that may hold them. It is a superset, and can be
//! rebuilt from the local level.

mod boxes;
mod builder;
mod check;
mod global;
mod live;
mod local;
mod ordered;
mod ordinal;
pub mod overlay;
mod query;
mod unique;

pub use builder::Builder;
pub use global::{GlobalLevel, footprint_of, point_of, regions, shape};
pub use live::search_cache;
pub use local::{CoveredFeed, Extent, Hits, SegmentIndex};
pub use ordered::{Nearest, in_order};
pub use query::Query;
pub use unique::{HOLDERS, holders, holders_of_all, serve_holders};
