//! What the optimizer tells of a read.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// How a read was done, and how else it could have been.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Explanation {
    /// The paths that were weighed, of which one was chosen.
    pub candidates: Vec<Candidate>,
    /// How many rows the statistics expected.
    pub estimated_rows: u64,
    /// How many there were.
    pub actual_rows: u64,
    /// The time that finding and reading them took, without the weighing of paths.
    pub actual_time: Duration,
}

/// One way to do a read.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Candidate {
    /// What it does, in words for people, which may change.
    pub path: String,
    /// The names of the indexes that it uses.
    pub indexes: Vec<String>,
    /// How many rows it has to look at.
    pub estimated_rows: u64,
    /// The time that it would take on one thread.
    pub estimated_cost: Duration,
    /// Whether the read took it.
    pub is_chosen: bool,
}

impl Candidate {
    pub(super) fn new(
        path: String,
        indexes: &[std::sync::Arc<es2_catalog::IndexDef>],
        rows: f64,
        cost_ns: f64,
        is_chosen: bool,
    ) -> Self {
        let indexes = indexes.iter().map(|index| index.name.clone()).collect();
        Self {
            path,
            indexes,
            estimated_rows: rows.round() as u64,
            estimated_cost: Duration::from_nanos(cost_ns as u64),
            is_chosen,
        }
    }
}
