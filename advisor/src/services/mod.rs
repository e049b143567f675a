//! Data services, by the denormalization method of Zhou Wei and others (WWW 2008).
//!
//! # Invariants
//!
//! - Each column has one owner.
//! - All that a request writes has one owner. In a transaction, so has all that it reads of what anyone writes.
//! - A table that gains or loses rows, or has no key, is not divided. Any other has its key with each of its parts.

mod clusters;
mod output;
mod remedy;
mod report;
mod rewrite;
mod scaling;
#[cfg(test)]
mod tests;

use es2_types::Result;
pub use output::{as_ddl, as_mermaid, as_text};
use serde::Serialize;

use crate::Application;

/// Some columns that can be kept and scaled apart from all others.
#[derive(Debug, Serialize)]
pub struct Service {
    /// Its name, which follows from its tables.
    #[serde(rename = "service")]
    pub name: String,
    /// What it owns, as `table.column`.
    pub columns: Vec<String>,
    /// Its copies of others' columns, which are never or rarely changed.
    pub replicated: Vec<String>,
    /// Those two as tables.
    pub tables: Vec<Part>,
    /// The names of the requests that come to it.
    pub requests: Vec<String>,
    /// Why its columns are together, and why it has its copies.
    pub reasons: Vec<String>,
    /// How to scale it.
    pub scaling: Scaling,
    /// The statements that run on it and also need other services.
    pub rewrites: Vec<Rewrite>,
}

/// A table, or some columns of one.
#[derive(Debug, Serialize)]
pub struct Part {
    /// No other service has a part of this name.
    pub name: String,
    /// The table that it is of.
    pub table: String,
    /// Its columns, with the key and the copies.
    pub columns: Vec<String>,
    /// Its key.
    pub key: Vec<String>,
    /// The columns by which to partition it; none if it is to be replicated.
    pub partition_by: Vec<String>,
    /// Its CREATE TABLE, and those of its indexes.
    #[serde(skip)]
    definition: String,
}

/// How to scale a service.
#[derive(Debug, Serialize)]
pub struct Scaling {
    /// `replicate` or `partition`.
    pub method: &'static str,
    /// The share of its requests that write.
    pub writes: f64,
    /// What to do, in words.
    pub advice: Vec<String>,
}

/// A statement as simpler ones.
#[derive(Debug, Serialize)]
pub struct Rewrite {
    /// The request that it is of.
    pub request: String,
    /// The statement.
    pub statement: String,
    /// They run in this order, and the application joins their rows.
    pub steps: Vec<Step>,
    /// What it assumes, and what else is left to the application.
    pub notes: Vec<String>,
}

/// A statement on one service.
#[derive(Debug, Serialize)]
pub struct Step {
    /// That service.
    pub service: String,
    /// With the workload's names for the tables.
    pub sql: String,
    /// Where it gets the values that the first statement did not have.
    pub takes: Vec<String>,
}

/// Divides an application's columns into as many services as its requests allow. Those that are written come first.
pub fn advise(application: &Application) -> Result<Vec<Service>> {
    application.check_enough()?;
    let mut clusters = clusters::Clusters::new(application);
    let (holdings, remedies) = remedy::settle(application, &mut clusters);
    Ok(report::services(application, &clusters, &holdings, &remedies))
}
