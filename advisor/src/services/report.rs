//! From columns and remedies to services with names.

use std::collections::{BTreeMap, BTreeSet};

use es2_types::names::in_sql;

use super::clusters::Clusters;
use super::remedy::{Holdings, Remedy, ServiceId};
use super::{Part, Rewrite, Service, Step, scaling};
use crate::requests::Request;
use crate::tables::{ColumnId, Tables};
use crate::{Application, fresh_name};

const PARTITIONS: usize = 16;

/// What one service has of a table.
struct Draft {
    service: ServiceId,
    table: usize,
    name: String,
    columns: Vec<ColumnId>,
}

/// A table that is in one place keeps its name, and a part is named after its first column: `item_stock`.
fn drafts(tables: &Tables, holdings: &Holdings) -> Vec<Draft> {
    let mut parts = BTreeMap::<_, BTreeSet<_>>::new();
    for (service, column) in holdings.owners.iter().copied().zip(0..).chain(holdings.copies.iter().copied()) {
        parts.entry((tables.columns[column].table, service)).or_default().insert(column);
    }
    let mut taken: BTreeSet<_> = tables.tables.iter().map(|table| table.name.to_lowercase()).collect();
    let draft = |((number, service), columns): ((usize, ServiceId), BTreeSet<ColumnId>)| {
        let table = &tables.tables[number];
        let owned: Vec<_> = columns.iter().copied().filter(|&column| holdings.owners[column] == service).collect();
        let mut name = table.name.clone();
        if owned.len() < table.columns.len() {
            let first =
                owned.iter().find(|column| !table.key.contains(column)).map_or("copy", |&it| &tables.columns[it].name);
            let prefix =
                first.split_inclusive('_').next().filter(|it| tables.names(number).all(|name| name.starts_with(it)));
            let own = first[prefix.map_or(0, str::len)..].trim_end_matches(|c: char| c.is_ascii_digit());
            name = fresh_name(&format!("{name}_{own}"), |name| taken.contains(name));
            taken.insert(name.clone());
        }
        Draft { service, table: number, name, columns: columns.into_iter().collect() }
    };
    parts.into_iter().map(draft).collect()
}

fn definition(tables: &Tables, draft: &Draft, options: &str) -> String {
    let (table, name) = (&tables.tables[draft.table], in_sql(&draft.name));
    let column = |&it: &ColumnId| {
        format!("{} {}{}", tables.in_sql([&it]), tables.columns[it].data_type, tables.columns[it].options)
    };
    let key = (!table.key.is_empty()).then(|| format!("PRIMARY KEY ({})", tables.in_sql(&table.key)));
    let lines: Vec<_> = draft.columns.iter().map(column).chain(key).collect();
    let indexes =
        table.indexes.iter().filter(|index| index.columns.iter().all(|it| draft.columns.contains(it))).map(|index| {
            let (unique, kind) =
                (if index.is_unique { "UNIQUE " } else { "" }, if index.is_hash { " USING hash" } else { "" });
            format!("CREATE {unique}INDEX ON {name}{kind} ({});\n", tables.in_sql(&index.columns))
        });
    format!("CREATE TABLE {name} (\n  {}\n){options};\n{}", lines.join(",\n  "), indexes.collect::<String>())
}

/// `keys` has the column by which each table is to be partitioned; a table without one is replicated.
fn parts(tables: &Tables, kinds: &[ColumnId], drafts: &[&Draft], keys: &BTreeMap<usize, ColumnId>) -> Vec<Part> {
    let mut firsts = BTreeMap::new();
    let part = |draft: &&Draft| {
        let key = keys.get(&draft.table).copied();
        let is_plain = |name: &str| name.chars().all(|c| c.is_alphanumeric() || c == '_');
        let options = match key.filter(|&it| tables.is_key(it) && is_plain(&tables.columns[it].name)) {
            None if key.is_some() || !keys.is_empty() && tables.tables[draft.table].key.is_empty() => String::new(),
            None => " WITH (replicated = true)".into(),
            Some(key) => {
                let first: &String =
                    firsts.entry((kinds[key], &tables.columns[key].data_type)).or_insert_with(|| draft.name.clone());
                let rest = match *first == draft.name {
                    true => format!("partitions = {PARTITIONS}"),
                    false => format!("collocate_with = '{}'", first.replace('\'', "''")),
                };
                format!(" WITH (partition_by = 'hash({})', {rest})", tables.columns[key].name)
            }
        };
        let names = |columns: &[ColumnId]| columns.iter().map(|&column| tables.columns[column].name.clone()).collect();
        Part {
            name: draft.name.clone(),
            table: tables.tables[draft.table].name.clone(),
            columns: names(&draft.columns),
            key: names(&tables.tables[draft.table].key),
            partition_by: names(key.as_slice()),
            definition: definition(tables, draft, &options),
        }
    };
    drafts.iter().map(part).collect()
}

pub(super) fn services(
    application: &Application,
    clusters: &Clusters,
    holdings: &Holdings,
    remedies: &[Option<Remedy>],
) -> Vec<Service> {
    let (tables, drafts, kinds) =
        (&application.tables, drafts(&application.tables, holdings), scaling::kinds(application));
    let mut owned = BTreeMap::<ServiceId, BTreeSet<_>>::new();
    holdings
        .owners
        .iter()
        .enumerate()
        .for_each(|(column, &service)| _ = owned.entry(service).or_default().insert(column));
    let mut own_drafts = BTreeMap::<_, Vec<_>>::new();
    drafts.iter().for_each(|draft| own_drafts.entry(draft.service).or_default().push(draft));
    let name = |service: ServiceId| {
        let size = |draft: &&&Draft| draft.columns.iter().filter(|&&it| holdings.owners[it] == service).count();
        own_drafts[&service].iter().rev().max_by_key(size).map(|draft| draft.name.clone()).unwrap_or_default()
    };
    let (mut requests, mut rewrites) = (BTreeMap::<_, Vec<&Request>>::new(), BTreeMap::<_, Vec<_>>::new());
    for ((request, statement), remedy) in application.statements().zip(remedies) {
        let Some(Remedy { host, steps, notes, .. }) = remedy else { continue };
        for service in steps.iter().map(|step| step.service).chain([*host]) {
            let own = requests.entry(service).or_default();
            own.last().is_none_or(|&last| !std::ptr::eq(last, request)).then(|| own.push(request));
        }
        if steps.len() > 1 || steps.len() == 1 && statement.reads.iter().any(|&it| !holdings.has(*host, it)) {
            let steps =
                steps.iter().map(|it| Step { service: name(it.service), sql: it.sql.clone(), takes: it.takes.clone() });
            let rewrite = Rewrite {
                request: request.name.clone(),
                statement: statement.text.clone(),
                steps: steps.collect(),
                notes: notes.clone(),
            };
            rewrites.entry(*host).or_default().push(rewrite);
        }
    }
    let service = |(&service, owned): (&ServiceId, &BTreeSet<ColumnId>)| {
        let held: BTreeSet<_> = own_drafts[&service].iter().flat_map(|draft| &draft.columns).copied().collect();
        let requests = requests.remove(&service).unwrap_or_default();
        let (scaling, keys) = scaling::advise(application, &kinds, (owned, &held), &requests);
        let reasons = clusters.reasons.iter().filter(|reason| holdings.owners[reason.0] == service);
        let service = Service {
            name: name(service),
            columns: owned.iter().map(|&column| tables.full_name(column)).collect(),
            replicated: held.difference(owned).map(|&column| tables.full_name(column)).collect(),
            tables: parts(tables, &kinds, &own_drafts[&service], &keys),
            requests: requests.iter().map(|request| request.name.clone()).collect(),
            reasons: reasons.map(|reason| reason.1.clone()).collect(),
            scaling,
            rewrites: rewrites.remove(&service).unwrap_or_default(),
        };
        (owned.iter().all(|&column| clusters.written[column].is_none()), service)
    };
    let mut services: Vec<_> = owned.iter().map(service).collect();
    services.sort_by_key(|(is_read_only, _)| *is_read_only);
    services.into_iter().map(|(_, service)| service).collect()
}
