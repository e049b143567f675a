//! Indexes, for conditions that now take a scan.

use std::collections::BTreeMap;

use es2_types::limits;
use es2_types::names::in_sql;

use super::{Advice, LEAST_ROWS, MARGIN, is_served, used, value_ns};
use crate::statement::{Block, Source, Test};
use crate::tables::{ColumnId, Tables};
use crate::{Application, listed};

/// No value is recorded, so a range is taken to have this share of the rows, and a list this many values.
const RANGE_SHARE: f64 = 0.01;
const LIST_VALUES: f64 = 10.0;
const PAGE_ROWS: f64 = 1024.0;
/// A read through an index before its first row, and what an index adds to a write.
const SEARCH_NS: f64 = 10_000.0;
const WRITE_NS: f64 = 12_000.0;

/// Its table, its columns and its kind.
type Index = (usize, Vec<ColumnId>, &'static str);

/// The index for a block's conditions on one table, and what a read costs without and with it.
fn candidate(tables: &Tables, block: &Block, source: &Source) -> Option<(Index, f64, f64)> {
    let rows = tables.tables[source.table]
        .rows
        .filter(|&rows| rows >= LEAST_ROWS && !is_served(tables, block, source))? as f64;
    let (mut equal, mut bounds) = (BTreeMap::new(), BTreeMap::<_, u32>::new());
    for (column, test) in block.tests(source) {
        let share = 1.0 / tables.columns[column].distinct?.max(1) as f64;
        match test {
            Test::Equal => _ = equal.insert(column, share),
            Test::List => _ = equal.insert(column, (LIST_VALUES * share).min(1.0)),
            Test::Half => *bounds.entry(column).or_default() += 1,
            Test::Between => *bounds.entry(column).or_default() += 2,
        }
    }
    let mut ranges: Vec<_> =
        bounds.into_iter().filter(|it| it.1 >= 2 && !equal.contains_key(&it.0)).map(|it| it.0).collect();
    let is_box =
        equal.is_empty() && ranges.len() > 1 && ranges.iter().all(|&it| tables.columns[it].text_bytes.is_none());
    ranges.truncate(if is_box { limits::KD_COLUMNS } else { 1 });
    let mut equal = Vec::from_iter(equal);
    equal.sort_by(|a, b| a.1.total_cmp(&b.1));
    // Once few rows are left, a further column only keeps the index from serving other queries.
    let (mut columns, mut share) = (Vec::new(), 1.0);
    for (column, own) in equal.into_iter().chain(ranges.iter().map(|&it| (it, RANGE_SHARE))).take(limits::INDEX_COLUMNS)
    {
        if columns.is_empty() || share * rows > 10.0 {
            columns.push(column);
            share *= own;
        }
    }
    let kind = match columns.iter().filter(|column| ranges.contains(column)).count() {
        0 => "hash",
        1 => "btree",
        _ => "kd",
    };
    let decoding_ns =
        |columns: &mut dyn Iterator<Item = ColumnId>| rows * columns.map(|it| value_ns(tables, it)).sum::<f64>();
    // Either way, the pages that have a match are decoded.
    let pages = -(-share * PAGE_ROWS).exp_m1();
    let matches_ns = pages * decoding_ns(&mut used(block, source).into_iter().filter(|it| !columns.contains(it)));
    let (scan_ns, index_ns) = (decoding_ns(&mut columns.iter().copied()), SEARCH_NS + 10.0 * share * rows);
    (!columns.is_empty()).then_some(((source.table, columns, kind), scan_ns + matches_ns, index_ns + matches_ns))
}

pub(super) fn advise(application: &Application) -> Vec<Advice> {
    let (tables, mut candidates) = (&application.tables, BTreeMap::<Index, (f64, f64, Vec<_>)>::new());
    for (request, block) in application.statements().filter_map(|(request, it)| Some((request, it.block.as_ref()?))) {
        for (index, before_ns, after_ns) in block.sources.iter().filter_map(|source| candidate(tables, block, source)) {
            let (before, after, requests) = candidates.entry(index).or_default();
            (*before, *after) = (*before + request.weight * before_ns, *after + request.weight * after_ns);
            requests.push(request);
        }
    }
    // A B+-tree also serves what is asked of its first columns.
    for index in Vec::from_iter(candidates.keys().cloned()) {
        let covers = |other: &&Index| {
            **other != index && other.0 == index.0 && other.2 == "btree" && other.1.starts_with(&index.1)
        };
        if let Some(wider) = candidates.keys().find(covers).cloned().filter(|_| index.2 != "kd")
            && let Some(((before, after, requests), own)) = candidates.remove(&index).zip(candidates.get_mut(&wider))
        {
            *own = (own.0 + before, own.1 + after, [&own.2[..], &requests].concat());
        }
    }
    let advice =
        |((number, columns, kind), (before, after, requests)): (Index, (f64, f64, Vec<&crate::requests::Request>))| {
            let (table, writes) = (&tables.tables[number], application.writes_to(number));
            let (saved, upkeep) = (before - after, writes * WRITE_NS);
            let (reads, names) =
                (requests.iter().map(|it| it.weight).sum::<f64>(), listed(requests.iter().map(|it| &it.name)));
            let is_habit = !application.is_recorded || reads >= 3.0;
            (is_habit && saved > MARGIN * upkeep && saved > before / 3.0).then(|| Advice {
                kind: "index",
                table: table.name.clone(),
                sql: format!("CREATE INDEX ON {} USING {kind} ({})", in_sql(&table.name), tables.in_sql(&columns)),
                groups: None,
                saving: (saved - upkeep) / before,
                reason: format!(
                    "{reads} scans of {} rows, by {names}, against {writes} writes",
                    table.rows.unwrap_or(0)
                ),
            })
        };
    candidates.into_iter().filter_map(advice).collect()
}
