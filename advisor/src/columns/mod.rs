//! Column groups, indexes and views that would pay. Costs are in nanoseconds, and only their ratios matter.

mod groups;
mod indexes;
mod views;

use std::collections::BTreeSet;

use es2_types::Result;

use crate::Application;
use crate::statement::{Block, Source, Test};
use crate::tables::{ColumnId, Tables};

/// A smaller table is scanned as quickly as anything else is done.
const LEAST_ROWS: u64 = 10_000;
/// What something saves must be this many times what it costs the writers.
const MARGIN: f64 = 2.0;

/// A change that would pay.
#[derive(Debug)]
pub struct Advice {
    /// `column groups`, `index` or `view`.
    pub kind: &'static str,
    /// The table that it is for.
    pub table: String,
    /// The statement that makes it.
    pub sql: String,
    /// The column groups, if it is those.
    pub groups: Option<Vec<Vec<String>>>,
    /// The share of the cost of the statements that it touches which it is expected to save.
    pub saving: f64,
    /// What that rests on.
    pub reason: String,
}

/// Decoding one value of a column, as the optimizer has it.
fn value_ns(tables: &Tables, column: ColumnId) -> f64 {
    tables.columns[column].text_bytes.map_or(3.0, |size_bytes| 6.0 + 0.5 * size_bytes)
}

/// The columns of one table in FROM that a block uses.
fn used(block: &Block, source: &Source) -> BTreeSet<ColumnId> {
    let uses = block.conditions.iter().map(|it| &it.term).chain(block.outputs()).flat_map(|term| &term.uses);
    uses.filter(|used| used.mention == source.mention).map(|used| used.column).collect()
}

/// Whether the key or an index spares a block the scan of one of its tables.
fn is_served(tables: &Tables, block: &Block, source: &Source) -> bool {
    let table = &tables.tables[source.table];
    let is_tested = |column: &ColumnId| block.tests(source).any(|(own, test)| own == *column && test != Test::Half);
    table.key.first().is_some_and(|&first| block.tests(source).any(|test| test.0 == first))
        || table.indexes.iter().any(|index| match index.is_hash {
            true => index.columns.iter().all(|&column| block.names(source, column)),
            false => index.columns.first().is_some_and(is_tested),
        })
}

/// For each kind, the greatest saving first. Indexes and views take a database's statistics.
pub fn advise(application: &Application) -> Result<Vec<Advice>> {
    application.check_enough()?;
    let groups = (0..application.tables.tables.len()).filter_map(|table| groups::advise(application, table)).collect();
    let mut kinds = [groups, indexes::advise(application), views::advise(application)];
    kinds.iter_mut().for_each(|kind| kind.sort_by(|a, b| b.saving.total_cmp(&a.saving)));
    Ok(kinds.into_iter().flatten().collect())
}
