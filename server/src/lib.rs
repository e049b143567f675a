//! The server: gRPC, Arrow Flight and the PostgreSQL protocol. Internal: programs run `es2 serve`.
//!
//! # Model
//!
//! A few threads serve all connections, and do only what needs neither the disk nor the planner. Other work goes to
//! threads that may block. Queries and scans run on a third set, which gives way to the first two.
//!
//! # Invariants
//!
//! - Rights are checked on the definition that the work then uses, and never on a name.
//! - No path comes from a client. What it uploads gets a number, in a folder that is emptied at every start.
//! - Whatever holds a snapshot for a client ends with its connection, or after the idle timeout.

mod auth;
mod cluster;
mod config;
mod flight;
mod grpc;
mod handles;
mod monitor;
mod native;
mod net;
mod node;
mod pg;
mod process;
mod publish;
mod rebalance;
mod statements;

pub use config::{Cluster, Config, Limits, Log, Publish, Tls};
pub use process::{Server, serve};
