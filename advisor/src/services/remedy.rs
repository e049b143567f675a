//! The second step: a statement that spans services is rewritten, or else gets copies, or else they are merged.

use std::collections::{BTreeMap, BTreeSet};

use es2_types::names;

use super::clusters::{Clusters, described};
use super::rewrite::{Query, Rewriter, Rewritten, clause, conjunct};
use crate::requests::Request;
use crate::statement::{Statement, Use};
use crate::tables::{ColumnId, Tables};
use crate::{Application, one_line};

/// A column is rarely changed if its writes are at most this share of the reads that want a copy.
const RARE: f64 = 0.1;
/// The time for a rewrite grows steeply with a query's tables.
const MOST_SOURCES: usize = 12;

/// A service, by its first column.
pub(super) type ServiceId = ColumnId;

/// What each service has.
pub(super) struct Holdings {
    pub owners: Vec<ServiceId>,
    pub copies: BTreeSet<(ServiceId, ColumnId)>,
}

impl Holdings {
    fn new(tables: &Tables, owners: Vec<ServiceId>) -> Self {
        let mut holdings = Self { owners, copies: BTreeSet::new() };
        (0..tables.columns.len()).for_each(|column| holdings.add(tables, holdings.owners[column], column));
        holdings
    }

    /// With its table's key.
    fn add(&mut self, tables: &Tables, service: ServiceId, column: ColumnId) {
        let wanted = tables.of(column).key.iter().copied().chain([column]);
        self.copies.extend(wanted.filter(|&it| self.owners[it] != service).map(|it| (service, it)));
    }

    pub fn has(&self, service: ServiceId, column: ColumnId) -> bool {
        self.owners[column] == service || self.copies.contains(&(service, column))
    }
}

/// How a statement is answered.
pub(super) struct Remedy {
    /// Where it runs, or its main part.
    pub host: ServiceId,
    /// What that needs copies of.
    pub missing: BTreeSet<ColumnId>,
    /// None if it stays as it is.
    pub steps: Vec<Query>,
    pub notes: Vec<String>,
}

impl Remedy {
    fn in_one_step(host: ServiceId, missing: BTreeSet<ColumnId>) -> Self {
        Self { host, missing, steps: Vec::new(), notes: Vec::new() }
    }
}

/// A write is made by the owner of what it writes, once the rest has been fetched.
fn for_write(
    (tables, holdings, written): (&Tables, &Holdings, &[Option<f64>]),
    statement: &Statement,
    host: ServiceId,
) -> Remedy {
    let mut foreign = BTreeMap::<_, Vec<_>>::new();
    for &column in statement.reads.iter().filter(|&&column| !holdings.has(host, column)) {
        foreign.entry((tables.columns[column].table, holdings.owners[column])).or_default().push(column);
    }
    let fetch = |((number, service), columns): ((usize, _), Vec<_>)| {
        let table = &tables.tables[number];
        let wanted = tables.in_sql(BTreeSet::from_iter(table.key.iter().chain(&columns)));
        let is_there = |it: &Use| tables.columns[it.column].table == number && holdings.has(service, it.column);
        // With no other table, each condition that the service can test narrows what it gives.
        match statement.block.as_ref().map(|block| (&block.sources[..], &block.conditions)) {
            Some(([only], conditions)) if only.table == number => {
                let terms = conditions.iter().map(|it| &it.term).filter(|it| it.uses.iter().all(is_there));
                let (mut tests, mut takes) = (Vec::from_iter(terms.map(|term| conjunct(&term.text))), Vec::new());
                if tests.is_empty() && !conditions.is_empty() && !table.key.is_empty() {
                    tests.push(format!("({}) IN (?)", tables.in_sql(&table.key)));
                    takes.push("the keys of the rows that meet the write's conditions".into());
                }
                let tests = clause(" WHERE ", tests, " AND ");
                Query { service, sql: format!("SELECT {wanted} FROM {}{tests}", only.text), takes }
            }
            _ => {
                let takes = vec!["the write's conditions on these columns".into()];
                Query { service, sql: format!("SELECT {wanted} FROM {}", names::in_sql(&table.name)), takes }
            }
        }
    };
    let mut remedy = Remedy { steps: foreign.into_iter().map(fetch).collect(), ..Remedy::in_one_step(host, [].into()) };
    if !remedy.steps.is_empty() {
        remedy.steps.sort_by_key(|step| step.takes.len());
        let takes = vec!["the values that have been read, in place of their columns".into()];
        remedy.steps.push(Query { service: host, sql: statement.text.clone(), takes });
        let may_change = statement.reads.iter().any(|&it| !holdings.has(host, it) && written[it].is_some());
        remedy.notes.extend(may_change.then(|| "what has been read may change before the write".into()));
    }
    remedy
}

/// The best remedy, and the columns that it lacks and that change too often for a copy.
fn for_read(
    (tables, holdings, written): (&Tables, &Holdings, &[Option<f64>]),
    (request, statement): (&Request, &Statement),
) -> Option<(Remedy, BTreeSet<ColumnId>)> {
    let mut hosts: Vec<_> = statement.reads.iter().map(|&column| holdings.owners[column]).collect();
    // A transaction's own service spares it a call.
    hosts.splice(..0, request.writes().first().map(|&column| holdings.owners[column]));
    if let Some(&host) = hosts.iter().find(|&&host| statement.reads.iter().all(|&column| holdings.has(host, column))) {
        return Some((Remedy::in_one_step(host, BTreeSet::new()), BTreeSet::new()));
    }
    let mut best = None;
    for host in BTreeSet::from_iter(hosts) {
        let whole = statement.reads.iter().copied().filter(|&column| !holdings.has(host, column)).collect();
        let mut options = vec![(false, Remedy::in_one_step(host, whole), 0)];
        for (block, root, is_lenient) in
            statement.block.iter().filter(|it| it.sources.len() <= MOST_SOURCES).flat_map(|block| {
                (0..block.sources.len()).flat_map(move |root| [false, true].map(|is_lenient| (block, root, is_lenient)))
            })
        {
            let rewritten = Rewriter::new(tables, holdings, block, host, is_lenient).run(root);
            options.extend(rewritten.map(|Rewritten { missing, steps, notes, unfiltered }| {
                (is_lenient, Remedy { host, missing, steps, notes }, unfiltered)
            }));
        }
        for (is_lenient, remedy, unfiltered) in options {
            let is_hot = |column: &ColumnId| written[*column].is_some_and(|weight| weight > RARE * request.weight);
            let hot: BTreeSet<_> = remedy.missing.iter().copied().filter(is_hot).collect();
            // The bits of a float that is not negative sort as it does.
            let upkeep = remedy
                .missing
                .iter()
                .filter_map(|&column| written[column])
                .fold(0.0, |sum, it| sum + it + 1e-9)
                .to_bits();
            let merged = BTreeSet::from_iter(hot.iter().map(|&column| holdings.owners[column])).len();
            let rank = (
                merged,
                merged > 0 && written[host].is_none(),
                is_lenient,
                upkeep,
                remedy.missing.len(),
                unfiltered,
                remedy.steps.len(),
            );
            if best.as_ref().is_none_or(|(best, _)| rank < *best) {
                best = Some((rank, (remedy, hot)));
            }
        }
    }
    best.map(|(_, best)| best)
}

/// Merges what has to be, and gives each statement's remedy in order; none if it uses no column.
pub(super) fn settle(application: &Application, clusters: &mut Clusters) -> (Holdings, Vec<Option<Remedy>>) {
    let (tables, statements) = (&application.tables, Vec::from_iter(application.statements()));
    let mut order: Vec<_> = (0..statements.len()).collect();
    order.sort_by(|&a, &b| statements[b].0.weight.total_cmp(&statements[a].0.weight));
    // Each round but the last leaves fewer services.
    loop {
        let mut holdings = Holdings::new(tables, clusters.owners(application));
        let (mut remedies, mut notes, mut has_merged) = (Vec::from_iter(order.iter().map(|_| None)), Vec::new(), false);
        for &number in &order {
            let (request, statement) = statements[number];
            if let Some(&written) = statement.writes.first() {
                remedies[number] =
                    Some(for_write((tables, &holdings, &clusters.written), statement, holdings.owners[written]));
                continue;
            }
            let Some((remedy, hot)) = for_read((tables, &holdings, &clusters.written), (request, statement)) else {
                continue;
            };
            let (name, host) = (one_line(&request.name), remedy.host);
            if !hot.is_empty() {
                let changing = described(application, &hot);
                let reason =
                    || format!("{name} cannot be rewritten, and a copy of {changing} would be written too often");
                clusters.join(&hot.iter().copied().chain([host]).collect(), reason);
                (holdings, has_merged) = (Holdings::new(tables, clusters.owners(application)), true);
                continue;
            }
            if !remedy.missing.is_empty() {
                let upkeep = match remedy.missing.iter().any(|&column| clusters.written[column].is_some()) {
                    true => "that is rarely written, and each write must then also go to the copy",
                    false => "no request writes that",
                };
                notes.push((
                    host,
                    format!("{name} needs a copy of {}; {upkeep}", described(application, &remedy.missing)),
                ));
                remedy.missing.iter().for_each(|&column| holdings.add(tables, host, column));
            }
            remedies[number] = Some(remedy);
        }
        if !has_merged {
            clusters.reasons.append(&mut notes);
            return (holdings, remedies);
        }
    }
}
