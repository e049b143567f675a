//! MySQL and MariaDB: scripts, a live server, and its binary log.
//!
//! All three learn a table from its `CREATE TABLE`, by one parser, so they give it the same types and the same values.

pub(crate) mod address;
mod charset;
mod fetched;
mod follow;
mod live;
mod ranges;
mod script;
mod table;
mod target;
mod values;

pub use address::{passwords, without_password};
use es2_types::{Result, names};
pub use follow::FollowEvent;
pub(crate) use live::{Live, rows};
pub(crate) use script::read_dumps;
pub(crate) use table::TYPE_COMMENT;
pub(crate) use target::Target;

use crate::Request;

/// A name in MySQL's quotes.
pub(crate) fn quoted(name: &str) -> String {
    format!("`{}`", name.replace('`', "``"))
}

/// The positions among `known` of the tables that a request takes. `--table` alone chooses, unless there is no choice.
fn choose<'a>(request: &Request, known: impl Iterator<Item = &'a str> + Clone) -> Result<Vec<usize>> {
    let count = known.clone().count();
    let wanted = if request.tables.is_empty() && count != 1 { request.table.as_slice() } else { &request.tables };
    let mut chosen = wanted.iter().map(|name| names::find("table", name, known.clone())).collect::<Result<Vec<_>>>()?;
    chosen.sort_unstable();
    chosen.dedup();
    Ok(if wanted.is_empty() { (0..count).collect() } else { chosen })
}

/// Names for a notice.
fn listed(names: &[String]) -> String {
    const SHOWN: usize = 12;
    let more = names.len().checked_sub(SHOWN).filter(|&more| more > 0).map(|more| format!(" and {more} more"));
    names[..names.len().min(SHOWN)].join(", ") + &more.unwrap_or_default()
}
