//! The first step: what the writes and the transactions keep together, and how the rest is grouped.

use std::collections::{BTreeMap, BTreeSet};

use crate::requests::Kind;
use crate::tables::ColumnId;
use crate::{Application, Sets, listed};

pub(super) struct Clusters {
    sets: Sets,
    /// See [`Application::write_weights`].
    pub written: Vec<Option<f64>>,
    /// Each for the service that has its column.
    pub reasons: Vec<(ColumnId, String)>,
}

/// Some columns for people, with a table's name alone if they are all of it.
pub(super) fn described(application: &Application, columns: &BTreeSet<ColumnId>) -> String {
    let tables = &application.tables;
    let of_table = |table: usize| {
        let (table, own) = (&tables.tables[table], columns.range(tables.tables[table].columns.clone()));
        let is_whole = own.clone().count() == table.columns.len();
        if is_whole { vec![table.name.clone()] } else { own.map(|&column| tables.full_name(column)).collect() }
    };
    listed(BTreeSet::from_iter(columns.iter().map(|&it| tables.columns[it].table)).into_iter().flat_map(of_table))
}

impl Clusters {
    pub fn new(application: &Application) -> Self {
        let written = application.write_weights();
        let mut clusters = Self { sets: Sets::new(written.len()), written, reasons: Vec::new() };
        clusters.join_written(application);
        clusters.join_read_only(application);
        clusters
    }

    pub fn join(&mut self, columns: &BTreeSet<ColumnId>, reason: impl FnOnce() -> String) {
        if let (true, Some(&first)) = (self.sets.join(columns.iter().copied()), columns.first()) {
            self.reasons.push((first, reason()));
        }
    }

    fn join_written(&mut self, application: &Application) {
        for table in &application.tables.tables {
            let (all, is_written) =
                (table.columns.clone().collect(), table.columns.clone().any(|it| self.written[it].is_some()));
            if table.key.is_empty() && is_written {
                self.join(&all, || format!("{} has no key by which its parts could be joined", table.name));
            }
            // Their service has to enforce it.
            for index in table
                .indexes
                .iter()
                .filter(|it| it.is_unique && it.columns.iter().any(|&it| self.written[it].is_some()))
                .collect::<Vec<_>>()
            {
                let columns = index.columns.iter().copied().filter(|it| !table.key.contains(it)).collect();
                self.join(&columns, || format!("{} are unique together", described(application, &columns)));
            }
        }
        let mut requests: Vec<_> = application.requests.iter().collect();
        // Those that bind the most give the best reasons.
        requests.sort_by_key(|request| std::cmp::Reverse(request.writes().len()));
        for request in requests {
            let (writes, name) = (request.writes(), &request.name);
            let is_bound = |column: &ColumnId| request.kind == Kind::Transaction && self.written[*column].is_some();
            let reads: BTreeSet<_> = request.reads().difference(&writes).copied().filter(is_bound).collect();
            let what = [("writes", &writes), ("reads", &reads)].into_iter().filter(|it| !it.1.is_empty());
            let what = || {
                what.clone()
                    .map(|it| format!("{} {}", it.0, described(application, it.1)))
                    .collect::<Vec<_>>()
                    .join(", and ")
            };
            let kind = ["the statement", "the atomic set", "the transaction"][request.kind as usize];
            let is_first =
                writes.len() == 1 && reads.is_empty() && !self.reasons.iter().any(|it| writes.contains(&it.0));
            self.reasons.extend(
                writes.first().filter(|_| is_first).map(|&column| (column, format!("{kind} {name} {}", what()))),
            );
            self.join(&(&writes | &reads), || format!("{kind} {name} {}", what()));
        }
    }

    fn join_read_only(&mut self, application: &Application) {
        let (tables, mut readers) = (&application.tables, vec![Vec::new(); self.written.len()]);
        for (number, request) in application.requests.iter().enumerate() {
            request.reads().into_iter().for_each(|column| readers[column].push(number));
        }
        let mut is_grouped = vec![false; self.written.len()];
        for table in tables.tables.iter().filter(|table| table.columns.clone().all(|it| self.written[it].is_none())) {
            let how = if table.columns.clone().all(|it| readers[it].is_empty()) { "uses" } else { "writes" };
            self.sets.join(table.columns.clone());
            self.reasons.push((table.columns.start, format!("no request {how} {}", table.name)));
            is_grouped[table.columns.clone()].fill(true);
        }
        // A search needs its columns at once, where a read by key can fetch them one service after another.
        for (request, statement) in application.statements() {
            let Some(block) = statement.block.as_ref().filter(|_| statement.writes.is_empty()) else { continue };
            let mut filters = block.conditions.iter().filter(|it| it.join.is_none()).flat_map(|it| &it.term.uses);
            if statement.reads.iter().all(|&it| self.written[it].is_none())
                && filters.any(|it| !tables.is_key(it.column))
            {
                let columns =
                    statement.reads.iter().copied().filter(|&it| is_grouped[it] || !tables.is_key(it)).collect();
                self.join(&columns, || {
                    format!("{} searches {}, which no request writes", request.name, described(application, &columns))
                });
            }
        }
        for table in tables.tables.iter().filter(|table| !table.key.is_empty() && !is_grouped[table.columns.start]) {
            let mut alike = BTreeMap::<_, BTreeSet<_>>::new();
            for column in table.columns.clone().filter(|it| self.written[*it].is_none() && !table.key.contains(it)) {
                alike.entry(&readers[column][..]).or_default().insert(column);
            }
            let weight = |readers: &[usize]| readers.iter().map(|&it| application.requests[it].weight).sum::<f64>();
            // Columns that no one reads go with those that are read least.
            let unread = alike.remove(&[][..]).unwrap_or_default();
            let least = alike.keys().copied().min_by(|a, b| weight(a).total_cmp(&weight(b))).unwrap_or_default();
            alike.entry(least).or_default().extend(unread);
            for (readers, columns) in alike {
                let names = listed(readers.iter().map(|&it| &application.requests[it].name));
                let read =
                    if readers.is_empty() { "or reads them".into() } else { format!("them; they are read by {names}") };
                let reason = format!("{}: no request writes {read}", described(application, &columns));
                self.sets.join(columns.iter().copied());
                self.reasons.extend(columns.first().map(|&first| (first, reason)));
            }
        }
    }

    /// For each column, its service, which is known by its first column.
    pub fn owners(&mut self, application: &Application) -> Vec<ColumnId> {
        let mut owners: Vec<_> = (0..self.written.len()).map(|column| self.sets.find(column)).collect();
        for table in &application.tables.tables {
            let others = || table.columns.clone().filter(|column| !table.key.contains(column));
            if table.key.iter().all(|&it| self.written[it].is_none())
                && let Some(part) = others().find(|&it| self.written[it].is_none()).or_else(|| others().next())
            {
                table.key.iter().for_each(|&column| owners[column] = owners[part]);
            }
        }
        owners
    }
}
