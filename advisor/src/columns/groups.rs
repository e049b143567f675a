//! Column groups. A read by key that misses the cache decodes a page of every column in each group that it needs, and
//! a scan only its own columns, so only the former count.

use std::collections::{BTreeMap, BTreeSet};

use es2_types::limits;
use es2_types::names::in_sql;

use super::{Advice, used, value_ns};
use crate::Application;
use crate::tables::{ColumnId, Tables};

const PAGE_ROWS: f64 = 1024.0;
/// Starting to read one column, and finding a key in one more file.
const COLUMN_NS: f64 = 8000.0;
const GROUP_NS: f64 = 15_000.0;
/// Writing a row's key once more, and again in compactions.
const WRITE_NS: f64 = 200.0;
/// A rewrite of the table is not worth less than the first share, nor one more group less than the second.
const LEAST_SAVING: f64 = 0.1;
const LEAST_GROUP_SAVING: f64 = 0.02;
/// Of recorded reads by key, for one table.
const LEAST_READS: f64 = 30.0;
/// Rarer sets of columns count as reads of all.
const MOST_PATTERNS: usize = 31;
const MOST_ATOMS: usize = 128;

/// Columns, with a bit for each pattern that reads any of them.
#[derive(Clone, Default)]
struct Group {
    columns: Vec<ColumnId>,
    readers: u32,
    page_ns: f64,
}

struct Model<'a> {
    tables: &'a Tables,
    /// The columns that some reads need, and their weight. The last is of those that need all.
    patterns: Vec<(BTreeSet<ColumnId>, f64)>,
    key_ns: f64,
    writes: f64,
}

fn page_ns<'a>(tables: &Tables, columns: impl IntoIterator<Item = &'a ColumnId>) -> f64 {
    columns.into_iter().map(|&column| COLUMN_NS + PAGE_ROWS * value_ns(tables, column)).sum()
}

impl Model<'_> {
    fn group(&self, columns: Vec<ColumnId>) -> Group {
        let reads = self.patterns.iter().map(|pattern| columns.iter().any(|column| pattern.0.contains(column)));
        let readers = reads.enumerate().fold(0, |all, (at, reads)| all | u32::from(reads) << at);
        Group { readers, page_ns: page_ns(self.tables, &columns), columns }
    }

    fn cost(&self, readers: u32, page_ns: f64) -> f64 {
        let reads = self.patterns.iter().enumerate().filter(|(at, _)| readers >> at & 1 == 1).map(|it| it.1.1);
        reads.sum::<f64>() * (self.key_ns + page_ns) + self.writes * WRITE_NS
    }

    fn total(&self, groups: &[Group]) -> f64 {
        groups.iter().map(|group| self.cost(group.readers, group.page_ns)).sum()
    }

    /// Begins with the columns that are always read together, and joins the two that lose least by it.
    fn search(&self, columns: &BTreeSet<ColumnId>) -> Vec<Group> {
        let mut alike = BTreeMap::<_, Vec<_>>::new();
        columns.iter().for_each(|&column| alike.entry(self.group(vec![column]).readers).or_default().push(column));
        let mut atoms: Vec<_> = alike.into_values().collect();
        let rest = atoms.split_off(atoms.len().min(MOST_ATOMS)).concat();
        let mut groups: Vec<_> =
            atoms.into_iter().chain([rest]).filter(|it| !it.is_empty()).map(|it| self.group(it)).collect();
        loop {
            let loss = |(a, b): (usize, usize)| {
                let (one, other) = (&groups[a], &groups[b]);
                let apart = self.cost(one.readers, one.page_ns) + self.cost(other.readers, other.page_ns);
                (self.cost(one.readers | other.readers, one.page_ns + other.page_ns) - apart, a, b)
            };
            let pairs = (0..groups.len()).flat_map(|b| (0..b).map(move |a| (a, b)));
            match pairs.map(loss).min_by(|a, b| a.0.total_cmp(&b.0)) {
                Some((loss, a, b))
                    if loss < LEAST_GROUP_SAVING * self.total(&groups) || groups.len() > limits::COLUMN_GROUPS =>
                {
                    let columns = [groups.remove(b).columns, std::mem::take(&mut groups[a].columns)].concat();
                    groups[a] = self.group(BTreeSet::from_iter(columns).into_iter().collect());
                }
                _ => return groups,
            }
        }
    }
}

/// The weight of the reads by key for each set of columns. An update reads them all.
fn patterns(application: &Application, number: usize, all: &BTreeSet<ColumnId>) -> Vec<(BTreeSet<ColumnId>, f64)> {
    let (table, mut weights) = (&application.tables.tables[number], BTreeMap::<_, f64>::new());
    for (request, statement) in application.statements() {
        let Some(block) = &statement.block else { continue };
        let updates = !statement.replaces.contains(&number) && !statement.writes.is_disjoint(all);
        for source in block.sources.iter().filter(|source| source.table == number) {
            if updates || table.key.iter().all(|&column| block.names(source, column)) {
                *weights.entry(if updates { all.clone() } else { &used(block, source) & all }).or_default() +=
                    request.weight;
            }
        }
    }
    let mut patterns: Vec<_> = weights.into_iter().filter(|pattern| !pattern.0.is_empty()).collect();
    patterns.sort_by(|a, b| b.1.total_cmp(&a.1));
    let rare = patterns.split_off(patterns.len().min(MOST_PATTERNS));
    patterns.push((all.clone(), rare.iter().map(|pattern| pattern.1).sum()));
    patterns
}

pub(super) fn advise(application: &Application, number: usize) -> Option<Advice> {
    let (tables, table) = (&application.tables, &application.tables.tables[number]);
    let all: BTreeSet<_> = table.columns.clone().filter(|column| !table.key.contains(column)).collect();
    let patterns = patterns(application, number, &all);
    let reads: f64 = patterns.iter().map(|pattern| pattern.1).sum();
    if table.key.is_empty() || reads <= 0.0 || application.is_recorded && reads < LEAST_READS {
        return None;
    }
    let (key_ns, writes) = (GROUP_NS + page_ns(tables, &table.key), application.writes_to(number));
    let model = Model { tables, patterns, key_ns, writes };
    let unnamed =
        all.iter().copied().filter(|column| !table.groups.iter().any(|group| group.contains(column))).collect();
    let present: Vec<_> =
        table.groups.iter().cloned().chain([unnamed]).filter(|it| !it.is_empty()).map(|it| model.group(it)).collect();
    let mut best = model.search(&all);
    let saving = Some(1.0 - model.total(&best) / model.total(&present)).filter(|&saving| saving >= LEAST_SAVING)?;
    // The one that is read least stays unnamed, so that new columns join it.
    best.sort_by(|a, b| model.cost(b.readers, 0.0).total_cmp(&model.cost(a.readers, 0.0)));
    best.pop();
    let names = |group: &Group| group.columns.iter().map(|&it| tables.columns[it].name.clone()).collect::<Vec<_>>();
    let groups: Vec<_> = best.iter().map(names).collect();
    let text = groups.iter().map(|group| group.join(",")).collect::<Vec<_>>().join("; ").replace('\'', "''");
    let whole: f64 = model.patterns.iter().filter(|pattern| pattern.0 == all).map(|pattern| pattern.1).sum();
    let is_spellable = groups.iter().flatten().all(|name| !name.contains([',', ';']) && name.trim() == name);
    let caveat = if is_spellable { "" } else { "; SQL cannot list these names, so use --apply" };
    Some(Advice {
        kind: "column groups",
        table: table.name.clone(),
        sql: format!("ALTER TABLE {} SET (column_groups = '{text}')", in_sql(&table.name)),
        groups: Some(groups),
        saving,
        reason: format!(
            "of {reads} reads and updates by key, {} need only some columns; it pays where they miss the cache{caveat}",
            reads - whole
        ),
    })
}
