//! The tables of a FROM clause, and their columns by name. Names are read as in any other statement.

use std::sync::Arc;

use es2_catalog::{TableDef, Tree};
use es2_storage::Snapshot;
use es2_types::{Result, err, excerpt, limits, names};
use sqlparser::ast::{Ident, TableFactor};

use super::refused;

#[derive(Default)]
pub(super) struct Scope {
    pub tables: Vec<Arc<TableDef>>,
    aliases: Vec<String>,
    /// The columns that USING has joined to an earlier one, which their bare name then means.
    pub merged: Vec<Tree>,
}

pub(super) fn spelled(ident: &Ident) -> String {
    if ident.quote_style.is_some() { ident.value.clone() } else { ident.value.to_lowercase() }
}

pub(super) fn position<'a>(ident: &Ident, mut known: impl Iterator<Item = &'a str> + Clone) -> Option<usize> {
    match ident.quote_style {
        Some(_) => known.position(|name| name == ident.value),
        None => names::position(&spelled(ident), known),
    }
}

impl Scope {
    pub fn add(&mut self, factor: &TableFactor, snapshot: &Snapshot) -> Result<()> {
        let TableFactor::Table { name, alias, .. } = factor else {
            let is_query = matches!(factor, TableFactor::Derived { .. });
            return Err(refused(if is_query { "a subquery".into() } else { excerpt(&factor.to_string()) }));
        };
        let plain = alias.as_ref().map_or_else(|| name.to_string(), |alias| format!("{name} {alias}"));
        let parts: Vec<_> = name.0.iter().filter_map(|part| part.as_ident()).collect();
        let own = match parts[..] {
            _ if plain != factor.to_string() || alias.iter().any(|alias| !alias.columns.is_empty()) => None,
            [own] => Some(own),
            [schema, own] => Some(own).filter(|_| spelled(schema) == "public"),
            _ => None,
        };
        let own = own.ok_or_else(|| refused(excerpt(&factor.to_string())))?;
        let def = &snapshot.table_named(&spelled(own))?.def;
        let alias = alias.as_ref().map_or_else(|| def.name.clone(), |alias| spelled(&alias.name));
        if position(own, [&*def.name].into_iter()).is_none() {
            return Err(names::unknown("table", &own.value, [&*def.name].into_iter()));
        } else if def.view.is_some() {
            return Err(refused(format_args!("another view, {},", excerpt(&def.name))));
        } else if self.aliases.contains(&alias) {
            return Err(err!(InvalidInput, "two tables are called {}; give one another name", excerpt(&alias)));
        } else if self.tables.len() == limits::VIEW_TABLES {
            return Err(err!(InvalidInput, "a view joins {} tables at most", limits::VIEW_TABLES));
        }
        self.tables.push(def.clone());
        self.aliases.push(alias);
        Ok(())
    }

    /// The one column of that name in some of its tables.
    pub fn find(&self, name: &Ident, tables: std::ops::Range<usize>) -> Result<Tree> {
        let names_of = |table: usize| self.tables[table].names.iter().map(|name| &**name);
        let column = |table| {
            position(name, names_of(table)).map(|at| Tree::Column { table, field: self.tables[table].field_ids[at] })
        };
        let mut found = tables.clone().filter_map(column).filter(|it| tables.len() == 1 || !self.merged.contains(it));
        match (found.next(), found.next()) {
            (Some(column), None) => Ok(column),
            (None, _) => Err(names::unknown("column", &name.value, tables.clone().flat_map(names_of))),
            _ => {
                Err(err!(InvalidInput, "more than one table has a column {}; name the table too", excerpt(&name.value)))
            }
        }
    }

    pub fn column(&self, parts: &[Ident]) -> Result<Tree> {
        match parts {
            [name] => self.find(name, 0..self.tables.len()),
            [.., table, name] if parts.len() == 2 || parts.len() == 3 && spelled(&parts[0]) == "public" => {
                let aliases = self.aliases.iter().map(|alias| &**alias);
                let at =
                    position(table, aliases.clone()).ok_or_else(|| names::unknown("table", &table.value, aliases))?;
                self.find(name, at..at + 1)
            }
            _ => Err(refused("a name of so many parts")),
        }
    }
}
