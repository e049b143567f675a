//! Whether to replicate a service or to partition it, and by which columns.

use std::collections::{BTreeMap, BTreeSet};

use super::Scaling;
use crate::requests::Request;
use crate::tables::ColumnId;
use crate::{Application, Sets, listed};

/// Every replica makes every write, so with more writes than this share, replicas soon gain nothing.
const MOST_WRITES: f64 = 0.1;
/// A write that spans partitions costs about this many reads that do.
const WRITE_COST: f64 = 2.0;

/// For each column, the first of those that hold the same kind of value, as foreign keys and joins show.
pub(super) fn kinds(application: &Application) -> Vec<ColumnId> {
    let mut sets = Sets::new(application.tables.columns.len());
    let conditions = application.statements().flat_map(|(_, it)| &it.block).flat_map(|block| &block.conditions);
    let joins = conditions.filter_map(|condition| condition.join).map(|[a, b]| (a.column, b.column));
    application.tables.references.iter().copied().chain(joins).for_each(|(a, b)| _ = sets.join([a, b]));
    (0..application.tables.columns.len()).map(|column| sets.find(column)).collect()
}

/// The weight of the statements that a partitioning by each column would send to one partition.
fn pinning(application: &Application, kinds: &[ColumnId], requests: &[&Request]) -> BTreeMap<ColumnId, f64> {
    let mut weights = BTreeMap::new();
    for (request, block) in
        requests.iter().flat_map(|&it| it.statements.iter().flat_map(move |own| Some((it, own.block.as_ref()?))))
    {
        let mut named: BTreeSet<_> = block
            .sources
            .iter()
            .flat_map(|source| {
                application.tables.tables[source.table].columns.clone().filter(|&column| block.names(source, column))
            })
            .collect();
        let known: BTreeSet<_> = named.iter().map(|&column| kinds[column]).collect();
        let joined = block.conditions.iter().filter_map(|condition| condition.join).flatten();
        named.extend(joined.map(|used| used.column).filter(|&column| known.contains(&kinds[column])));
        named.into_iter().for_each(|column| *weights.entry(column).or_default() += request.weight);
    }
    weights
}

/// Gives tables that are written together one kind of key, for as long as that pays.
fn together<'a>(
    application: &Application,
    kinds: &[ColumnId],
    (held, pinning): (&BTreeSet<ColumnId>, &BTreeMap<ColumnId, f64>),
    writers: impl Iterator<Item = &'a &'a Request>,
    mut keys: BTreeMap<usize, ColumnId>,
) -> BTreeMap<usize, ColumnId> {
    let (tables, pinned) = (&application.tables, |column: &ColumnId| pinning.get(column).copied().unwrap_or(0.0));
    let written =
        |it: &&Request| (it.weight, BTreeSet::from_iter(it.writes().iter().map(|&it| tables.columns[it].table)));
    let writers: Vec<_> = writers.map(written).filter(|it| it.1.len() > 1).collect();
    let worth = |keys: &BTreeMap<usize, ColumnId>| {
        let families =
            |own: &BTreeSet<usize>| BTreeSet::from_iter(own.iter().filter_map(|it| Some(kinds[*keys.get(it)?]))).len();
        let spread: f64 = writers.iter().map(|(weight, own)| weight * families(own) as f64).sum();
        keys.values().map(pinned).sum::<f64>() - WRITE_COST * spread
    };
    for (_, own) in &writers {
        for kind in BTreeSet::from_iter(own.iter().filter_map(|table| Some(kinds[*keys.get(table)?]))) {
            let mut next = keys.clone();
            for (&table, key) in next.iter_mut().filter(|(table, _)| own.contains(table)) {
                let alike = held.range(tables.tables[table].columns.clone()).filter(|&&it| kinds[it] == kind);
                *key = alike.copied().max_by(|a, b| pinned(a).total_cmp(&pinned(b))).unwrap_or(*key);
            }
            if next != keys && worth(&next) > worth(&keys) {
                keys = next;
            }
        }
    }
    keys
}

/// With the column by which to partition each table, if it is to be. `held` is all that the service has.
pub(super) fn advise(
    application: &Application,
    kinds: &[ColumnId],
    (owned, held): (&BTreeSet<ColumnId>, &BTreeSet<ColumnId>),
    requests: &[&Request],
) -> (Scaling, BTreeMap<usize, ColumnId>) {
    let (tables, writers) = (&application.tables, || requests.iter().filter(|it| !it.writes().is_disjoint(owned)));
    let all: f64 = requests.iter().map(|request| request.weight).sum();
    let writes =
        if all > 0.0 { (writers().fold(0.0, |sum, it| sum + it.weight) / all * 1000.0).round() / 1000.0 } else { 0.0 };
    let share = format!("{:.1}% of its requests write", 100.0 * writes);
    if writes <= MOST_WRITES {
        let why = if writers().next().is_none() { "it is only read".into() } else { share };
        return (
            Scaling { method: "replicate", writes, advice: vec![format!("replicate it: {why}")] },
            BTreeMap::new(),
        );
    }
    let (pinning, own_tables) =
        (pinning(application, kinds, requests), BTreeSet::from_iter(owned.iter().map(|&it| tables.columns[it].table)));
    // The weight of the requests that write its table together with others which have such a column.
    let company = |column: ColumnId| {
        let share = |request: &&Request| {
            let table_of = |column: &ColumnId| tables.columns[*column].table;
            let (written, used) =
                (BTreeSet::from_iter(request.writes().iter().map(table_of)), &request.writes() | &request.reads());
            let alike: BTreeSet<_> = used.iter().filter(|&&it| kinds[it] == kinds[column]).map(table_of).collect();
            let others = alike.intersection(&written).count().saturating_sub(1);
            if written.contains(&table_of(&column)) { request.weight * others as f64 } else { 0.0 }
        };
        writers().map(share).sum::<f64>()
    };
    let best = |&table: &usize| {
        let rank = |&column: &ColumnId| {
            (
                pinning.get(&column).copied().unwrap_or(0.0) + WRITE_COST * company(column),
                tables.tables[table].key.first() == Some(&column),
            )
        };
        let columns = held.range(tables.tables[table].columns.clone()).rev().copied();
        let candidates =
            columns.filter(|&it| tables.is_key(it) || kinds.iter().filter(|&&kind| kind == kinds[it]).count() > 1);
        Some((table, candidates.max_by(|a, b| rank(a).partial_cmp(&rank(b)).unwrap_or(std::cmp::Ordering::Equal))?))
    };
    let keys = together(application, kinds, (held, &pinning), writers(), own_tables.iter().filter_map(best).collect());
    let mut families = BTreeMap::<_, Vec<_>>::new();
    keys.values().for_each(|&column| families.entry(kinds[column]).or_default().push(column));
    let mut advice = vec![format!("partition it: {share}")];
    for family in families.values() {
        let together = if family.len() > 1 { ", collocated" } else { "" };
        advice.push(format!("by {}{together}", listed(family.iter().map(|&column| tables.full_name(column)))));
    }
    advice.extend(keys.values().filter(|&&column| !tables.is_key(column)).map(|&column| {
        format!("es2 partitions by the key's columns, so put {} into its table's key first", tables.full_name(column))
    }));
    let mut told = BTreeSet::new();
    for request in writers() {
        let family = |column: &ColumnId| keys.get(&tables.columns[*column].table).map(|&key| kinds[key]);
        let (written, counters) = (request.writes(), request.statements.iter().flat_map(|it| &it.counters));
        if BTreeSet::from_iter(written.iter().filter_map(family)).len() > 1 {
            advice.push(format!(
                "{} writes to several of those, and so stays on one node only if they get a key in common",
                request.name
            ));
            // A row that is never inserted or deleted, and only counted down, can be divided.
            let shared = counters
                .filter(|&&it| application.statements().all(|own| !own.1.replaces.contains(&tables.columns[it].table)));
            advice.extend(shared.filter(|&&it| told.insert(it)).map(|&column| {
                format!(
                    "{} is only counted up or down there, so each partition can have a share of it",
                    tables.full_name(column)
                )
            }));
        }
    }
    (Scaling { method: "partition", writes, advice }, keys)
}
