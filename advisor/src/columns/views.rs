//! Views, for aggregates that are computed again and again.

use std::collections::{BTreeMap, BTreeSet};

use es2_types::limits;
use es2_types::names::in_sql;

use super::{Advice, LEAST_ROWS, MARGIN, is_served, used, value_ns};
use crate::requests::Request;
use crate::statement::{Block, Term, Test};
use crate::tables::Tables;
use crate::{Application, Sets, fresh_name, listed};

/// Joining or grouping a row; reading a group of a view; and what a view adds to a write.
const ROW_NS: f64 = 10.0;
const GROUP_NS: f64 = 100.0;
const WRITE_NS: f64 = 4000.0;
/// A view with more groups than this share of its rows is a copy of its table.
const MOST_GROUPS: f64 = 0.1;
/// What a view can compute, as the words that stand before a bracket.
const AGGREGATES: [&str; 5] = ["count", "sum", "avg", "min", "max"];
const FUNCTIONS: [&str; 13] = [
    "",
    "filter",
    "cast",
    "nullif",
    "greatest",
    "least",
    "round",
    "floor",
    "ceil",
    "coalesce",
    "date_trunc",
    "date_part",
    "extract",
];

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct View {
    name: String,
    table: usize,
    /// From FROM to before GROUP BY.
    from: String,
    groups: Vec<String>,
}

#[derive(Default)]
struct Benefit<'a> {
    aggregates: BTreeSet<&'a str>,
    tables: BTreeSet<usize>,
    requests: Vec<&'a Request>,
    before_ns: f64,
    after_ns: f64,
}

/// Whether it has no value that the record lacks, and calls only what a view can.
fn can_keep(text: &str) -> bool {
    let (lower, is_word) = (text.to_lowercase(), |c: char| c.is_alphanumeric() || c == '_');
    let mut called = lower.rsplit('(').skip(1).map(|before| before.rsplit(|c| !is_word(c)).next().unwrap_or_default());
    !text.contains(['?', '$'])
        && !lower.contains("distinct ")
        && called.all(|it| AGGREGATES.contains(&it) || FUNCTIONS.contains(&it))
}

/// The view that has a block's groups, with about how many those are. What it selects by equality becomes groups too.
fn candidate(tables: &Tables, block: &Block) -> Option<(View, f64)> {
    let rows = |table: usize| tables.tables[table].rows.unwrap_or(0);
    let largest = block.sources.iter().max_by_key(|source| rows(source.table))?;
    let is_plain = |term: &Term| !term.has_subquery && term.aggregates.iter().all(|call| can_keep(call));
    let is_fit = block.is_grouped()
        && rows(largest.table) >= LEAST_ROWS
        && block.sources.len() <= limits::VIEW_TABLES
        && block.sources.iter().all(|source| !source.is_optional)
        && !is_served(tables, block, largest)
        && block.outputs().chain(block.conditions.iter().map(|it| &it.term)).all(is_plain)
        && block.groups.iter().all(|group| can_keep(&group.text));
    let (mut groups, mut kept, mut joined) = (Vec::new(), Vec::new(), Sets::new(limits::STATEMENT_TABLES));
    let mut columns = BTreeSet::new();
    for condition in block.conditions.iter().filter(|_| is_fit) {
        joined.join(condition.join.into_iter().flatten().map(|used| used.mention));
        match condition.test {
            _ if can_keep(&condition.term.text) => kept.push(format!("({})", condition.term.text)),
            Some((used, Test::Equal | Test::List)) if columns.insert(used) => {
                let source = block.sources.iter().find(|source| source.mention == used.mention)?;
                let table = if block.sources.len() > 1 { format!("{}.", source.name) } else { String::new() };
                groups.push(format!("{table}{}", tables.in_sql([&used.column])));
            }
            _ => return None,
        }
    }
    let is_new =
        |group: &&Term| group.text.contains(['(', ' ']) || group.uses.iter().any(|used| !columns.contains(used));
    groups.extend(block.groups.iter().filter(is_new).map(|group| group.text.clone()));
    columns.extend(block.groups.iter().flat_map(|group| &group.uses));
    // An expression is taken to have at most as many values as a few years have days.
    let is_bare = |used| !block.groups.iter().any(|group| group.uses.contains(used) && group.text.contains('('));
    let distinct = columns
        .iter()
        .map(|used| tables.columns[used.column].distinct.unwrap_or(1).min(if is_bare(used) { u64::MAX } else { 1000 }));
    let count: f64 = distinct.map(|distinct| distinct as f64).product();
    let is_joined = block.sources.iter().all(|source| joined.find(source.mention) == joined.find(largest.mention));
    let (table, by) =
        (&tables.tables[largest.table].name, columns.iter().map(|used| &*tables.columns[used.column].name));
    let name = if columns.is_empty() {
        format!("{table}_totals")
    } else {
        format!("{table}_by_{}", by.collect::<Vec<_>>().join("_"))
    };
    let from = block.sources.iter().map(|source| &*source.text).collect::<Vec<_>>().join(", ");
    let from = if kept.is_empty() { from } else { format!("{from} WHERE {}", kept.join(" AND ")) };
    let view = View { name: fresh_name(&name, |_| false), table: largest.table, from, groups };
    (is_fit && is_joined && count <= MOST_GROUPS * rows(largest.table) as f64).then_some((view, count))
}

pub(super) fn advise(application: &Application) -> Vec<Advice> {
    let (tables, mut candidates) = (&application.tables, BTreeMap::<View, Benefit<'_>>::new());
    for (request, statement) in application.statements().filter(|(_, statement)| statement.writes.is_empty()) {
        let Some((block, (view, groups))) = statement.block.as_ref().and_then(|it| Some((it, candidate(tables, it)?)))
        else {
            continue;
        };
        let benefit = candidates.entry(view).or_default();
        for source in &block.sources {
            let row_ns = ROW_NS + used(block, source).into_iter().map(|column| value_ns(tables, column)).sum::<f64>();
            benefit.before_ns += request.weight * row_ns * tables.tables[source.table].rows.unwrap_or(0) as f64;
            benefit.tables.insert(source.table);
        }
        benefit.after_ns += request.weight * groups * GROUP_NS;
        benefit.aggregates.extend(block.outputs().flat_map(|term| &term.aggregates).map(|call| &**call));
        benefit.requests.push(request);
    }
    let mut taken: Vec<_> = tables.tables.iter().map(|table| table.name.to_lowercase()).collect();
    let advice = |(view, benefit): (View, Benefit<'_>)| {
        let writes: f64 = benefit.tables.iter().map(|&table| application.writes_to(table)).sum();
        let (saved, upkeep) = (benefit.before_ns - benefit.after_ns, writes * WRITE_NS);
        let (reads, name) = (
            benefit.requests.iter().map(|it| it.weight).sum::<f64>(),
            fresh_name(&view.name, |it| taken.iter().any(|own| own == it)),
        );
        taken.push(name.clone());
        // One of that name is taken to be this advice, followed.
        if saved <= MARGIN * upkeep || application.is_recorded && reads < 3.0 || tables.views.contains(&name) {
            return None;
        }
        let mut used_names = Vec::<String>::new();
        let mut item = |text: &str| {
            let words: Vec<_> =
                text.split(|c: char| !c.is_alphanumeric() && c != '_').filter(|it| !it.is_empty()).collect();
            let is_column = !text.contains(['(', ' ']);
            let wanted = if is_column { words.last().copied().unwrap_or_default().into() } else { words.join("_") };
            let own = fresh_name(&wanted, |name| used_names.iter().any(|used| used == name));
            used_names.push(own.clone());
            if text.rsplit('.').next() == Some(&own) { text.into() } else { format!("{text} AS {}", in_sql(&own)) }
        };
        let items: Vec<String> = view.groups.iter().map(|it| &**it).chain(benefit.aggregates).map(&mut item).collect();
        let groups =
            if view.groups.is_empty() { String::new() } else { format!(" GROUP BY {}", view.groups.join(", ")) };
        let (table, names) = (&tables.tables[view.table], listed(benefit.requests.iter().map(|request| &request.name)));
        Some(Advice {
            kind: "view",
            table: table.name.clone(),
            sql: format!(
                "CREATE MATERIALIZED VIEW {} AS SELECT {} FROM {}{groups}",
                in_sql(&name),
                items.join(", "),
                view.from
            ),
            groups: None,
            saving: (saved - upkeep) / benefit.before_ns,
            reason: format!(
                "{reads} aggregates of {} rows, by {names}, against {writes} writes",
                table.rows.unwrap_or(0)
            ),
        })
    };
    candidates.into_iter().filter_map(advice).collect()
}
