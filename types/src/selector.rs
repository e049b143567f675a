//! Naming rows by key or by condition with one argument.

use serde::{Deserialize, Serialize};

use crate::{Expr, Key, Row};

/// Names rows: a key, such as `7` or `(2013, "UA")`, or a condition, such as `col("status").eq("open")`.
///
/// A get by key gives an `Option<Row>`, and a get by condition a `Vec<Row>`.
pub trait Selector: Into<Target> {
    /// What a get returns.
    type Found: Found;
}

/// The rows that a call is about. `es2` does not export it, which keeps [`Selector`] closed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Target {
    /// The one with this key.
    Key(Key),
    /// Those that meet this condition.
    Where(Expr),
}

/// What a get returns.
pub trait Found: Send + 'static {
    /// From the rows that were found.
    fn from_rows(rows: impl IntoIterator<Item = Row>) -> Self;
}

impl Found for Option<Row> {
    #[inline]
    fn from_rows(rows: impl IntoIterator<Item = Row>) -> Self {
        rows.into_iter().next()
    }
}

impl Found for Vec<Row> {
    fn from_rows(rows: impl IntoIterator<Item = Row>) -> Self {
        rows.into_iter().collect()
    }
}

impl<K: Into<Key>> From<K> for Target {
    fn from(key: K) -> Self {
        Self::Key(key.into())
    }
}

impl From<Expr> for Target {
    fn from(condition: Expr) -> Self {
        Self::Where(condition)
    }
}

impl<K: Into<Key>> Selector for K {
    type Found = Option<Row>;
}

impl Selector for Expr {
    type Found = Vec<Row>;
}
