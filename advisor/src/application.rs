//! Tables and the requests that use them.

use std::collections::BTreeSet;

use es2_access::Description;
use es2_storage::Workload;
use es2_types::{Result, err, excerpt, message_of};

use crate::one_line;
use crate::requests::{self, Kind, Request};
use crate::script::{Script, on_large_stack};
use crate::statement::Statement;
use crate::tables::{ColumnId, Tables};

/// Fewer recorded requests than this tell nothing.
const LEAST_REQUESTS: f64 = 30.0;

/// What advice is about.
pub struct Application {
    pub(crate) tables: Tables,
    pub(crate) requests: Vec<Request>,
    /// Its weights count requests, and are not just shares.
    pub(crate) is_recorded: bool,
    /// What was left out, and what is doubtful.
    pub notices: Vec<String>,
}

impl Application {
    fn of_workload(tables: Tables, workload: &Script) -> Result<Self> {
        let requests = on_large_stack(|| requests::of_script(&tables, workload)).map_err(|it| workload.locate(it))?;
        let triggers = "the schema has triggers, whose writes count only if the workload has them beside their causes";
        let notices = Vec::from_iter(tables.has_triggers.then(|| triggers.into()));
        Ok(Self { tables, requests, is_recorded: false, notices })
    }

    /// From CREATE TABLE statements and templates.
    pub fn of_scripts(schema: &Script, workload: &Script) -> Result<Self> {
        Self::of_workload(on_large_stack(|| Tables::of_script(schema)).map_err(|it| schema.locate(it))?, workload)
    }

    /// From a database's tables, and templates.
    pub fn of_database(description: &Description, workload: &Script) -> Result<Self> {
        Self::of_workload(Tables::of_database(description)?, workload)
    }

    /// From a database's tables and its record.
    pub fn of_record(description: &Description, workload: &Workload) -> Result<Self> {
        let (tables, mut requests, mut unfit) = (Tables::of_database(description)?, Vec::new(), Vec::new());
        on_large_stack(|| {
            for (number, recorded) in (1..).zip(&workload.requests) {
                // The rest of a transaction still belongs together.
                let (request, faults) = Request::of_record(&tables, recorded, number);
                requests.extend(Some(request).filter(|it| !it.statements.is_empty()));
                // Drivers ask PostgreSQL's catalog.
                let faults = faults.into_iter().filter(|it| !message_of(&it.1).starts_with("no table \"pg_"));
                unfit.extend(faults.map(|(text, error)| (recorded.count, text, error)));
            }
        });
        let mut notices = Vec::from_iter(unfit.first().map(|(_, first, error)| {
            let count = unfit.iter().fold(0_u64, |sum, it| sum.saturating_add(it.0));
            format!("{count} recorded statements are left out, such as {}: {}", excerpt(first), message_of(error))
        }));
        if workload.dropped > 0 {
            notices.push(format!("{} requests were of rare kinds for which the record had no room", workload.dropped));
        }
        let (once, all) =
            (requests.iter().filter(|it| it.weight <= 1.0).count(), requests.iter().map(|it| it.weight).sum());
        // The share of those that came once is about the chance that the next is of a new kind.
        if all >= LEAST_REQUESTS && once as f64 * 10.0 > all {
            notices.push(format!(
                "{once} of the {all} requests were the only ones of their kind, so more kinds are likely"
            ));
        }
        Ok(Self { tables, requests, is_recorded: true, notices })
    }

    /// Fails if so little has been recorded that advice would be a guess.
    pub(crate) fn check_enough(&self) -> Result<()> {
        let count = self
            .requests
            .iter()
            .filter(|it| !it.reads().is_empty() || !it.writes().is_empty())
            .fold(0.0, |sum, it| sum + it.weight);
        match self.is_recorded && count < LEAST_REQUESTS {
            true => Err(err!(
                InvalidInput,
                "too little has been recorded: {count} requests, and advice takes {LEAST_REQUESTS}; run the application for a while, or give --workload"
            )),
            false => Ok(()),
        }
    }

    /// Each statement with its request.
    pub(crate) fn statements(&self) -> impl Iterator<Item = (&Request, &Statement)> {
        self.requests.iter().flat_map(|request| request.statements.iter().map(move |statement| (request, statement)))
    }

    /// For each column, the weight of the requests that write it; `None` if none does.
    pub(crate) fn write_weights(&self) -> Vec<Option<f64>> {
        let mut weights = vec![None; self.tables.columns.len()];
        for request in &self.requests {
            request.writes().into_iter().for_each(|column| *weights[column].get_or_insert(0.0) += request.weight);
        }
        weights
    }

    /// The weight of the statements that write to a table.
    pub(crate) fn writes_to(&self, table: usize) -> f64 {
        let columns = || self.tables.tables[table].columns.clone();
        self.statements().filter(|(_, it)| it.writes.range(columns()).next().is_some()).map(|it| it.0.weight).sum()
    }

    /// Its requests as a workload file, with the columns that each reads and writes.
    pub fn workload(&self) -> String {
        let columns = |label: &str, columns: BTreeSet<ColumnId>| {
            let names: Vec<_> = columns.into_iter().map(|column| one_line(&self.tables.full_name(column))).collect();
            if names.is_empty() { String::new() } else { format!("-- {label}: {}\n", names.join(", ")) }
        };
        let request = |request: &Request| {
            let body: String = request.statements.iter().map(|statement| format!("{};\n", statement.text)).collect();
            let body = match request.kind {
                Kind::Statement => body,
                Kind::AtomicSet => format!("BEGIN ATOMIC;\n{body}COMMIT;\n"),
                Kind::Transaction => format!("BEGIN;\n{body}COMMIT;\n"),
            };
            let (reads, writes) = (columns("reads", request.reads()), columns("writes", request.writes()));
            format!("-- name: {}\n-- weight: {}\n{reads}{writes}{body}", request.name, request.weight)
        };
        self.requests.iter().map(request).collect::<Vec<_>>().join("\n")
    }
}
