//! The letter case of a query's names.
//!
//! DataFusion matches names exactly. So it gets every name in lower case, in the query and in the tables alike, and the
//! result gets its own names back. Only a name that has several spellings which must be told apart keeps its case.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::common::TableReference;
use es2_catalog::TableDef;
use es2_storage::Snapshot;
use es2_types::Result;
use es2_types::names::{RESERVED_PREFIX, unknown};
use sqlparser::ast::{Ident, Query, Select, SelectItem, SetExpr, TableAlias, TableFactor, Visit, Visitor};

use crate::errors::Placed;
use crate::names::{self, spelled};

/// Everything is listed under its lower case.
#[derive(Default)]
pub(super) struct Spelling {
    /// With the names that the query has for them.
    tables: Vec<(String, Arc<TableDef>)>,
    /// The names of those tables and of their columns, and the names that the query gives.
    stored: HashMap<String, BTreeSet<String>>,
    aliases: HashMap<String, BTreeSet<String>>,
    /// Those of all these that are names of columns.
    columns: HashSet<String>,
    /// The aliases of the result's columns.
    results: HashMap<String, String>,
    quoted: HashSet<String>,
    kept: HashSet<String>,
}

struct Survey<'a>(&'a mut Spelling, &'a Snapshot);

fn note(all: &mut HashMap<String, BTreeSet<String>>, name: String) {
    all.entry(name.to_lowercase()).or_default().insert(name);
}

impl Survey<'_> {
    fn alias(&mut self, alias: &TableAlias) {
        let names = alias.columns.iter().map(|column| &column.name).chain([&alias.name]);
        names.for_each(|name| note(&mut self.0.aliases, spelled(name)));
        self.0.columns.extend(alias.columns.iter().map(|column| column.name.value.to_lowercase()));
    }
}

impl Visitor for Survey<'_> {
    type Break = ();

    fn pre_visit_query(&mut self, query: &Query) -> ControlFlow<()> {
        query.with.iter().flat_map(|with| &with.cte_tables).for_each(|cte| self.alias(&cte.alias));
        ControlFlow::Continue(())
    }

    fn pre_visit_select(&mut self, select: &Select) -> ControlFlow<()> {
        aliases(select).for_each(|alias| note(&mut self.0.aliases, alias));
        self.0.columns.extend(aliases(select).map(|alias| alias.to_lowercase()));
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, factor: &TableFactor) -> ControlFlow<()> {
        let (TableFactor::Table { alias, .. }
        | TableFactor::Derived { alias, .. }
        | TableFactor::NestedJoin { alias, .. }) = factor
        else {
            return ControlFlow::Continue(());
        };
        alias.iter().for_each(|alias| self.alias(alias));
        if let TableFactor::Table { name, .. } = factor
            && let Ok(table) = names::own(name).and_then(|own| self.1.table_named(&spelled(own)))
        {
            self.0.add_table(alias.as_ref().map_or(&table.def.name, |it| &it.name.value), &table.def);
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_ident(&mut self, ident: &Ident) -> ControlFlow<()> {
        self.0.quoted.extend(ident.quote_style.map(|_| ident.value.to_lowercase()));
        ControlFlow::Continue(())
    }
}

pub(super) fn aliases(select: &Select) -> impl Iterator<Item = String> {
    select
        .projection
        .iter()
        .filter_map(|item| if let SelectItem::ExprWithAlias { alias, .. } = item { Some(spelled(alias)) } else { None })
}

fn first_select(body: &SetExpr) -> Option<&Select> {
    match body {
        SetExpr::Select(select) => Some(select),
        SetExpr::Query(query) => first_select(&query.body),
        SetExpr::SetOperation { left, .. } => first_select(left),
        _ => None,
    }
}

impl Spelling {
    pub fn of(query: &Query, snapshot: &Snapshot, target: Option<&Arc<TableDef>>) -> Self {
        let mut spelling = Self::default();
        target.into_iter().for_each(|def| spelling.add_table(&def.name, def));
        let _ = query.visit(&mut Survey(&mut spelling, snapshot));
        spelling.results =
            first_select(&query.body).into_iter().flat_map(aliases).map(|it| (it.to_lowercase(), it)).collect();
        let has_several: Vec<_> =
            spelling.quoted.iter().filter(|lower| spelling.known(lower).len() > 1).cloned().collect();
        spelling.kept.extend(has_several);
        spelling
    }

    fn add_table(&mut self, alias: &str, def: &Arc<TableDef>) {
        let mut seen = HashSet::new();
        self.kept.extend(def.names.iter().map(|name| name.to_lowercase()).filter(|lower| !seen.insert(lower.clone())));
        def.names.iter().map(|name| &**name).chain([&*def.name]).for_each(|name| note(&mut self.stored, name.into()));
        self.columns.extend(seen);
        self.tables.push((alias.to_lowercase(), def.clone()));
    }

    fn known(&self, lower: &str) -> BTreeSet<&String> {
        self.stored.get(lower).into_iter().chain(self.aliases.get(lower)).flatten().collect()
    }

    pub fn is_known(&self, lower: &str) -> bool {
        !self.known(lower).is_empty()
    }

    pub fn is_column(&self, ident: &Ident) -> bool {
        self.columns.contains(&ident.value.to_lowercase())
    }

    /// DataFusion's name for a table or a column.
    pub fn inner(&self, name: &str) -> String {
        Some(name.to_lowercase()).filter(|lower| !self.kept.contains(lower)).unwrap_or_else(|| name.into())
    }

    /// The table that DataFusion means.
    pub fn table(&self, inner: &str) -> Option<&Arc<TableDef>> {
        self.tables.iter().map(|(_, def)| def).find(|def| self.inner(&def.name) == inner)
    }

    pub fn rename(&self, ident: &mut Ident) -> Result<()> {
        let (given, lower) = (spelled(ident), ident.value.to_lowercase());
        let (known, stored) = (self.known(&lower), self.stored.get(&lower));
        let name = match (ident.quote_style, stored.filter(|stored| stored.len() == 1).and_then(BTreeSet::first)) {
            _ if known.is_empty() || known.contains(&given) => given,
            (Some(_), _) => return Err(unknown("name", &given, known.into_iter().map(|it| &**it)).placed(ident.span)),
            (None, only) => only.cloned().unwrap_or(given),
        };
        let inner = self.inner(&name);
        // DataFusion itself makes the ASCII letters of a name without quotes small.
        if ident.quote_style.is_some() || inner != ident.value.to_ascii_lowercase() {
            (ident.value, ident.quote_style) = (inner, Some('"'));
        }
        Ok(())
    }

    /// The name that a column of the result is shown under.
    pub fn outer(&self, table: Option<&TableReference>, inner: &str) -> String {
        let (inner, is_generated) = inner.rsplit_once(RESERVED_PREFIX).map_or((inner, false), |(name, _)| (name, true));
        let tables =
            self.tables.iter().filter(|(alias, _)| table.is_some_and(|it| it.table().to_lowercase() == *alias));
        let own =
            tables.flat_map(|(_, def)| def.names.iter()).find(|name| name.to_lowercase() == inner).map(|name| &**name);
        let given = self.results.get(inner).map(|name| &**name).filter(|_| own.is_none());
        let name = own.or(given).or_else(|| self.known(inner).first().map(|name| &***name));
        name.filter(|_| !is_generated && !self.kept.contains(inner)).unwrap_or(inner).into()
    }

    /// The table of a write, if the query serves one.
    pub fn target(&self) -> Option<&Arc<TableDef>> {
        self.tables.first().map(|(_, def)| def)
    }

    pub fn into_tables(self) -> Vec<Arc<TableDef>> {
        self.tables.into_iter().map(|(_, def)| def).collect()
    }
}
