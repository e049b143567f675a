//! Timestamps and the local transaction manager (LTM). Internal: programs use the `es2` crate.
//!
//! # Model
//!
//! There is one kind of commit, the [`OneShot`]: a list of keys, each with an action. The LTM gives it a timestamp
//! and runs it after everything with an earlier one, so it never meets a conflict.
//!
//! An [`Interactive`] transaction reads a snapshot and buffers its writes. Its commit is a one-shot that first
//! requires everything it read to be unchanged. All its reads and writes thus hold at its commit timestamp.
//!
//! # Invariants
//!
//! - Timestamps are given out while the log is held, so their order is the log's.
//! - A commit becomes visible, and its caller hears of any outcome, only after everything before it is durable.
//! - A read at time T first raises the authority past T and waits out the commits under way. That is the read
//!   watermark: nothing can later appear below it.

mod authority;
mod distributed;
mod interactive;
mod ltm;
mod one_shot;
mod pending;
mod savepoints;
mod templates;
mod unique;
mod update;
mod upkeep;
mod validation;

pub use distributed::Coordinator;
pub use interactive::{Interactive, Isolation, Planner};
pub use ltm::{AsOf, Leader, Ltm, Ticket, Vote, block_on};
pub use one_shot::{Action, Condition, OneShot, Op, Outcome, check_row, too_large};
pub use templates::{Columns, Step, record_get};
pub use update::{Plain, Update};
pub use upkeep::{Basis, Dependents, Stamp, Upkeep};
pub use validation::{CHANGES, serve_changes};
