//! CREATE, ALTER and DROP. Each statement is one commit.

mod alter;
mod constraints;
mod create;
mod options;
mod types;
mod view;

use std::sync::Arc;

use es2_catalog::{Alter, Privilege, TableDef};
use es2_types::{ErrorKind, Result, err, excerpt};
use sqlparser::ast::{self, ObjectName, ObjectType, Statement};
pub(crate) use types::{column_type, greatest_length, is_nullable, value_type};
pub(crate) use view::refresh;

use crate::errors::{Placed, refuse, unsupported};
use crate::run::Run;
use crate::{Answer, names};

pub(crate) fn key_name(def: &TableDef) -> String {
    format!("{}_pkey", def.name)
}

/// CHECK constraints keep no name, so they go by their order.
pub(crate) fn check_name(def: &TableDef, index: usize) -> String {
    format!("{}_check{}", def.name, index + 1)
}

pub(crate) fn define(statement: &Statement, run: &Run<'_>) -> Result<Answer> {
    run.database().store.check_writable()?;
    match statement {
        Statement::CreateTable(create) => create::table(create, run),
        Statement::CreateIndex(create) => create_index(create, run),
        Statement::AlterTable(alter) => alter::table(alter, run),
        Statement::CreateView(create) => view::create(create, run),
        Statement::Drop {
            object_type: kind @ (ObjectType::Table | ObjectType::MaterializedView | ObjectType::View),
            cascade,
            if_exists,
            names,
            purge: false,
            temporary: false,
            table: None,
            ..
        } => {
            let (mut defs, mut notices) = (Vec::new(), Vec::new());
            for name in names {
                defs.extend(unless_missing(names::table(&run.snapshot, name), *if_exists, name, &mut notices)?);
            }
            defs.iter().try_for_each(|def| run.rights.check(def, Privilege::Admin))?;
            match kind {
                _ if defs.is_empty() => {}
                ObjectType::Table if *cascade => run.database().drop_with_views(&defs)?,
                _ => run.database().drop_all(&defs, *kind != ObjectType::Table)?,
            }
            Ok(Answer::noting(notices))
        }
        Statement::Drop { object_type: ObjectType::Index, if_exists, names, table, .. } => {
            drop_indexes(names, table.as_ref(), *if_exists, run)
        }
        other => Err(unsupported(other)),
    }
}

/// `None`, with a notice, for what does not exist and `may_be_missing`.
fn unless_missing<T>(
    found: Result<T>,
    may_be_missing: bool,
    name: &dyn std::fmt::Display,
    notices: &mut Vec<String>,
) -> Result<Option<T>> {
    match found {
        Err(error) if may_be_missing && error.kind() == ErrorKind::NotFound => {
            notices.push(is_missing(name));
            Ok(None)
        }
        found => found.map(Some),
    }
}

pub(crate) fn is_missing(name: impl std::fmt::Display) -> String {
    format!("{} does not exist", excerpt(&name.to_string()))
}

fn exists_already(name: &dyn std::fmt::Display) -> String {
    format!("{} exists already, and is left as it is", excerpt(&name.to_string()))
}

/// Fails with a conflict if the table's columns have changed since `def`, which the statement was read against.
fn apply(run: &Run<'_>, def: &Arc<TableDef>, alter: &Alter) -> Result<()> {
    let (database, mut def) = (run.database(), def.clone());
    loop {
        let outcome = database.alter(&run.rights, &def, alter);
        let now = database.store.snapshot().and_then(|snapshot| Ok(snapshot.table(def.id)?.def.clone()));
        match (outcome, now) {
            (Err(error), Ok(now)) if error.kind() == ErrorKind::Conflict && now.version == def.version => def = now,
            (outcome, _) => return outcome,
        }
    }
}

fn create_index(create: &ast::CreateIndex, run: &Run<'_>) -> Result<Answer> {
    refuse([
        (create.predicate.is_some(), "WHERE in an index"),
        (create.nulls_distinct == Some(false), "NULLS NOT DISTINCT"),
        (!create.with.is_empty(), "WITH in an index"),
        (!create.alter_options.is_empty() || create.r#async, "ALGORITHM, LOCK or ASYNC"),
    ])?;
    let (def, name) =
        (names::table(&run.snapshot, &create.table_name)?, create.name.as_ref().map(names::own).transpose()?);
    if let Some(name) = name.filter(|name| create.if_not_exists && find_index(&def, name).is_ok()) {
        return Ok(Answer::noting([exists_already(&name.value)]));
    }
    let index =
        constraints::index(name, create.using.as_ref(), &create.columns, &create.include, &create.index_options)?;
    apply(run, &def, &Alter::new().add_index(if create.unique { index.unique() } else { index }))
        .map(|()| Answer::default())
}

fn find_index<'a>(def: &'a TableDef, name: &ast::Ident) -> Result<&'a str> {
    names::find("index", name, def.indexes.iter().map(|index| &*index.name)).map(|found| &*def.indexes[found].name)
}

fn drop_indexes(indexes: &[ObjectName], table: Option<&ObjectName>, if_exists: bool, run: &Run<'_>) -> Result<Answer> {
    let table = table.map(|name| names::table(&run.snapshot, name)).transpose()?;
    let tables: Vec<_> =
        table.map_or_else(|| run.snapshot.tables().map(|it| it.def.clone()).collect(), |def| vec![def]);
    let (mut alter, mut owner, mut notices) = (Alter::new(), None::<&Arc<TableDef>>, Vec::new());
    for name in indexes.iter().map(names::own) {
        let (name, all) = (name?, tables.iter().flat_map(|def| def.indexes.iter().map(|index| &*index.name)));
        let found = match tables.iter().filter(|def| find_index(def, name).is_ok()).collect::<Vec<_>>()[..] {
            [] => Err(es2_types::names::unknown("index", &name.value, all)),
            [def] if owner.is_none_or(|owner| owner.id == def.id) => Ok(def),
            [_] => Err(err!(InvalidInput, "one statement drops the indexes of one table")),
            _ => Err(err!(InvalidInput, "several tables have an index {}; add ON and the table", excerpt(&name.value))),
        };
        if let Some(def) = unless_missing(found.placed(name.span), if_exists, &name.value, &mut notices)? {
            (alter, owner) = (alter.drop_index(find_index(def, name)?), Some(def));
        }
    }
    owner.map_or(Ok(()), |def| apply(run, def, &alter)).map(|()| Answer::noting(notices))
}
