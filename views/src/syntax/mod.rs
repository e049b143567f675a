//! SQL to a view's trees, and back. Whatever cannot be maintained is refused by name.

mod expression;
mod print;
mod scope;
mod select;

use es2_catalog::Tree;
use es2_types::{Error, err};
pub use print::totals_query;
pub(crate) use print::{query, show};
pub(crate) use select::Select;

/// The aggregates that users write.
pub(crate) const AGGREGATES: [&str; 5] = ["count", "sum", "avg", "min", "max"];
/// A column that has one value in a group, because its table's key is among the groups.
pub(crate) const DEPENDENT: &str = "dependent";
/// Every digit of a sum of floats.
pub(crate) const EXACT_SUM: &str = "exact sum";
/// All the values, in order.
pub(crate) const VALUES: &str = "values";
/// Months, days and microseconds.
pub(crate) const INTERVAL: &str = "interval";
/// The one group of a view without GROUP BY.
pub(crate) const WHOLE: &str = "whole";

pub(crate) fn call(name: &str, operands: impl Into<Vec<Tree>>) -> Tree {
    Tree::Call { call: name.into(), of: operands.into() }
}

/// The name and the operands of a call.
pub(crate) fn as_call(tree: &Tree) -> Option<(&str, &[Tree])> {
    if let Tree::Call { call, of } = tree { Some((call, of)) } else { None }
}

/// The operands of `count(*)`.
pub(crate) fn every_row() -> [Tree; 1] {
    [Tree::Number { number: "1".into() }]
}

pub(crate) fn refused(construct: impl std::fmt::Display) -> Error {
    err!(InvalidInput, "{construct} is not supported in a view")
}

fn refuse<const N: usize>(clauses: [(bool, &str); N]) -> es2_types::Result<()> {
    clauses.into_iter().find(|(is_there, _)| *is_there).map_or(Ok(()), |(_, clause)| Err(refused(clause)))
}
