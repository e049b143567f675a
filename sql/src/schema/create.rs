//! CREATE TABLE, with columns or from a query.

use es2_types::{ErrorKind, Result, Schema, Value, err, excerpt};
use sqlparser::ast::helpers::stmt_create_table::CreateTableBuilder;
use sqlparser::ast::{CreateTable, CreateTableOptions};

use super::constraints::{Column, Part, Reader};
use super::exists_already;
use super::options::Options;
use crate::errors::{Placed, refuse};
use crate::query::Query;
use crate::run::Run;
use crate::{Answer, names, write};

/// Refuses any clause but those that are read here, of the many that the parser knows.
fn check(create: &CreateTable) -> Result<()> {
    refuse([
        (create.or_replace, "OR REPLACE"),
        (create.temporary, "TEMPORARY"),
        (create.unlogged, "UNLOGGED"),
        (create.like.is_some(), "LIKE"),
        (create.query.is_some() && !create.columns.is_empty(), "a list of columns before AS"),
    ])?;
    let known = CreateTableBuilder::new(create.name.clone())
        .if_not_exists(create.if_not_exists)
        .columns(create.columns.clone())
        .constraints(create.constraints.clone())
        .table_options(create.table_options.clone())
        .query(create.query.clone());
    let (known, given) = (known.build().to_string(), create.to_string());
    let rest =
        given.char_indices().zip(known.chars().map(Some).chain([None])).find(|((_, own), known)| Some(*own) != *known);
    rest.map_or(Ok(()), |((at, _), _)| Err(crate::errors::unsupported(&given[at..])))
}

fn with_column(schema: Schema, column: &Column) -> Schema {
    let Column { name, ty, .. } = column;
    let schema = if column.is_nullable { schema.column(name, *ty) } else { schema.not_null(name, *ty) };
    match &column.default {
        None => schema.default_now(name),
        Some(Value::Null) => schema,
        Some(value) => schema.default_value(name, value),
    }
}

fn with_part(schema: Schema, part: Part) -> Result<Schema> {
    Ok(match part {
        Part::Key(_) if !schema.key_columns().is_empty() => {
            return Err(err!(InvalidInput, "a table has one \"PRIMARY KEY\""));
        }
        Part::Key(columns) => schema.key(columns),
        Part::Index(index) => schema.index(index),
        Part::Check(condition) => schema.check(condition),
        Part::Foreign(key) => schema.foreign_key(key),
    })
}

pub(super) fn table(create: &CreateTable, run: &Run<'_>) -> Result<Answer> {
    check(create)?;
    let (ident, database) = (names::own(&create.name)?, run.database());
    let (name, exists) =
        (names::spelled(ident), || database.store.snapshot().is_ok_and(|now| names::table(&now, &create.name).is_ok()));
    if exists() {
        let error =
            err!(Constraint as TableExists, "the table {} exists already", excerpt(&ident.value)).placed(ident.span);
        return if create.if_not_exists { Ok(Answer::noting([exists_already(&ident.value)])) } else { Err(error) };
    }
    let mut reader = Reader { run, table: name.clone(), parts: Vec::new(), notices: Vec::new() };
    let columns = create.columns.iter().map(|column| reader.column(column)).collect::<Result<Vec<_>>>()?;
    create.constraints.iter().try_for_each(|constraint| reader.constraint(constraint))?;
    let mut schema = reader.parts.drain(..).try_fold(columns.iter().fold(Schema::new(), with_column), with_part)?;
    for (column, given) in columns.iter().zip(&create.columns).filter(|(column, _)| column.is_generated) {
        if schema.key_columns() != [column.name.clone()] {
            let error = err!(
                InvalidInput,
                "column {} is generated, and so must be the whole PRIMARY KEY",
                excerpt(&column.name)
            );
            return Err(error.placed(given.name.span));
        }
        schema = schema.auto_increment();
    }
    let options = match &create.table_options {
        CreateTableOptions::With(options) | CreateTableOptions::Plain(options) => &options[..],
        CreateTableOptions::None => &[],
        other => return Err(crate::errors::unsupported(other)),
    };
    let Options { partitioning, groups, replicated } = Options::read(options, run.parameters, &mut reader.notices)?;
    schema = schema.partition_by(partitioning.unwrap_or_default()).column_groups(groups.unwrap_or_default());
    schema = schema.replicated(replicated.unwrap_or(false));
    let created = match create.query.as_deref().map(|tree| Query::new(tree.clone(), None)) {
        None => database.create_table(&run.rights, &name, &schema).map(|def| (None, Some(def.id))),
        Some(query) => {
            let shape = query.shape(run)?;
            let schema =
                shape.names.iter().zip(&shape.types).fold(schema, |schema, (name, &ty)| schema.column(&**name, ty));
            write::create_from(run, &database.store.define_as(&run.rights, &name, &schema)?, query.run(run, None)?.1)
                .map(|rows| (Some(rows), None))
        }
    };
    match created {
        Err(error) if create.if_not_exists && error.kind() == ErrorKind::Constraint && exists() => {
            Ok(Answer::noting([exists_already(&ident.value)]))
        }
        created => {
            let mut answer = reader.into_answer();
            (answer.changed, answer.created) = created?;
            Ok(answer)
        }
    }
}
