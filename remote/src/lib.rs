//! The calls between the Rust client and a server. Internal: programs use the `es2` crate.
//!
//! Each is one gRPC call, with a [`Call`] one way and a `Result` the other, in MessagePack with named fields. So a
//! later release can add calls and optional fields, and must keep those that are here.
//!
//! What lasts from one call to the next is a [`Handle`]. It ends with the connection that made it.

mod address;
mod calls;
mod client;
mod convoy;
mod files;
mod nodes;
#[cfg_attr(not(feature = "grpc"), path = "no_transport.rs")]
mod transport;

pub use address::is_server;
pub use calls::*;
pub use client::{Client, Held, Pending};
pub use files::environment;
