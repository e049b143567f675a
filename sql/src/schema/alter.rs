//! ALTER TABLE. Its actions take effect as one, and each sees those before it.

use es2_catalog::{Alter, Privilege, TableDef, handing_over};
use es2_types::{Result, Value, err, excerpt};
use sqlparser::ast::{self, AlterColumnOperation, AlterTableOperation, Ident, RenameTableNameKind};

use super::constraints::{Part, Reader, default};
use super::options::Options;
use super::types::{column_type, is_of_type, not_null_check};
use super::{apply, check_name, exists_already, find_index, key_name, unless_missing};
use crate::Answer;
use crate::errors::{Placed, refuse, unsupported};
use crate::names::{self, spelled};
use crate::run::Run;

pub(super) fn table(statement: &ast::AlterTable, run: &Run<'_>) -> Result<Answer> {
    let is_view = statement.table_type == Some(crate::syntax::VIEW);
    refuse([(
        statement.location.is_some() || statement.on_cluster.is_some() || statement.table_type.is_some() && !is_view,
        "this kind of ALTER TABLE",
    )])?;
    let mut notices = Vec::new();
    let Some(def) = unless_missing(
        names::table(&run.snapshot, &statement.name),
        statement.if_exists,
        &statement.name,
        &mut notices,
    )?
    else {
        return Ok(Answer::noting(notices));
    };
    if is_view && def.view.is_none() {
        return Err(err!(InvalidInput, "{} is a table; change it as one, with ALTER TABLE", excerpt(&def.name)));
    }
    run.rights.check(&def, Privilege::Admin)?;
    if let [AlterTableOperation::OwnerTo { new_owner: ast::Owner::Ident(user) }] = &statement.operations[..] {
        return apply(run, &def, &handing_over(crate::commands::find_user(run, user)?)).map(|()| Answer::default());
    }
    let (mut reader, mut alter) = (Reader { run, table: def.name.clone(), parts: Vec::new(), notices }, Alter::new());
    for operation in &statement.operations {
        let so_far = run.database().store.preview(&def, &alter)?;
        // CHECK constraints are numbered, and must keep their numbers for the whole statement.
        let is_by_number = matches!(operation, AlterTableOperation::DropConstraint { .. });
        alter = action(alter, operation, if is_by_number { &def } else { &so_far }, &mut reader)?;
        alter = reader.parts.drain(..).fold(alter, |alter, part| match part {
            Part::Key(columns) => alter.add_key(columns),
            Part::Index(index) => alter.add_index(index),
            Part::Check(condition) => alter.add_check(condition),
            Part::Foreign(key) => alter.add_foreign_key(key),
        });
    }
    apply(run, &def, &alter).map(|()| reader.into_answer())
}

fn action(mut alter: Alter, operation: &AlterTableOperation, def: &TableDef, reader: &mut Reader<'_>) -> Result<Alter> {
    use AlterTableOperation::*;
    let own = |name: &Ident| names::column(def, name).map(|column| &*def.names[column]);
    Ok(match operation {
        AddColumn { if_not_exists: true, column_def, .. } if own(&column_def.name).is_ok() => {
            reader.notices.push(exists_already(&column_def.name.value));
            alter
        }
        AddColumn { column_def, .. } if own(&column_def.name).is_ok() => {
            return Err(def
                .locate(err!(Constraint as ColumnExists, "column {} exists already", excerpt(&column_def.name.value)))
                .placed(column_def.name.span));
        }
        AddColumn { column_def, column_position: None, .. } => {
            let column = reader.column(column_def)?;
            refuse([(column.is_generated, "adding a generated column")]).placed(column_def.name.span)?;
            let now = Value::TimestampTz(
                reader.run.started.duration_since(std::time::UNIX_EPOCH).map_or(0, |it| it.as_micros() as i64),
            );
            let value = column.default.clone().map_or_else(|| es2_types::coerce::assign(now, column.ty), Ok)?;
            alter = if column.is_nullable {
                alter.add_column(&column.name, column.ty, value)
            } else {
                alter.add_not_null(&column.name, column.ty, value)
            };
            if column.default.is_none() { alter.set_default_now(column.name) } else { alter }
        }
        DropColumn { column_names, if_exists, .. } => {
            for name in column_names {
                alter = unless_missing(own(name), *if_exists, &name.value, &mut reader.notices)?
                    .into_iter()
                    .fold(alter, Alter::drop_column);
            }
            alter
        }
        RenameColumn { old_column_name, new_column_name } => {
            alter.rename_column(own(old_column_name)?, spelled(new_column_name))
        }
        RenameTable { table_name: RenameTableNameKind::To(name) | RenameTableNameKind::As(name) } => {
            alter.rename(spelled(names::own(name)?))
        }
        AlterColumn { column_name, op } => {
            column(alter, names::column(def, column_name)?, op, def, reader).placed(column_name.span)?
        }
        ModifyColumn { col_name, data_type, options, column_position: None } if options.is_empty() => {
            retype(alter, own(col_name)?, data_type, def).placed(col_name.span)?
        }
        AddConstraint { constraint, not_valid: false } => reader.constraint(constraint).map(|()| alter)?,
        DropConstraint { name, if_exists, .. } => {
            let dropped = drop_constraint(alter.clone(), name, def);
            unless_missing(dropped, *if_exists, &name.value, &mut reader.notices)?.unwrap_or(alter)
        }
        DropForeignKey { name, .. } => alter.drop_foreign_key(spelled(name)),
        DropIndex { name } => alter.drop_index(find_index(def, name)?),
        SetOptionsParens { options } => {
            let Options { partitioning, groups, replicated } =
                Options::read(options, reader.run.parameters, &mut reader.notices)?;
            alter = groups
                .into_iter()
                .fold(partitioning.into_iter().fold(alter, Alter::partition_by), Alter::column_groups);
            replicated.into_iter().fold(alter, Alter::replicated)
        }
        other => return Err(unsupported(other)),
    })
}

fn column(
    alter: Alter,
    column: usize,
    operation: &AlterColumnOperation,
    def: &TableDef,
    reader: &mut Reader<'_>,
) -> Result<Alter> {
    let name = &*def.names[column];
    let not_null = not_null_check(name);
    let has_check = def.schema.checks().contains(&not_null);
    Ok(match operation {
        AlterColumnOperation::SetDataType { data_type, using: None, .. } => retype(alter, name, data_type, def)?,
        AlterColumnOperation::SetDefault { value } => match default(value, def.types[column], reader.run)? {
            Some(value) => alter.set_default(name, value),
            None => alter.set_default_now(name),
        },
        AlterColumnOperation::DropDefault => alter.set_default(name, Value::Null),
        AlterColumnOperation::SetNotNull if has_check || !def.stored.field(column).is_nullable() => alter,
        // Rows of the past may have NULL there, and can still be read.
        AlterColumnOperation::SetNotNull => {
            reader.notices.push(format!("column {} is kept from NULL by a CHECK constraint", excerpt(name)));
            alter.add_check(not_null)
        }
        AlterColumnOperation::DropNotNull if has_check => alter.drop_check(not_null).drop_not_null(name),
        AlterColumnOperation::DropNotNull => alter.drop_not_null(name),
        other => return Err(unsupported(other)),
    })
}

fn retype(alter: Alter, name: &str, sql: &ast::DataType, def: &TableDef) -> Result<Alter> {
    let kind = column_type(sql)?;
    refuse([(kind.is_serial, "making a column generated")])?;
    let alter = def.schema.checks().iter().filter(|check| is_of_type(check, name)).fold(alter, Alter::drop_check);
    Ok(kind.check(name).into_iter().fold(alter.widen_column(name, kind.ty), Alter::add_check))
}

fn drop_constraint(alter: Alter, name: &Ident, def: &TableDef) -> Result<Alter> {
    if !def.has_hidden_key() && spelled(name) == key_name(def) {
        return Err(def.locate(err!(InvalidInput, "its key cannot be dropped")).placed(name.span));
    }
    let unique =
        def.indexes.iter().filter(|it| it.is_unique).map(|it| (it.name.clone(), alter.clone().drop_index(&it.name)));
    let foreign =
        def.schema.foreign_keys().iter().map(|it| (it.name().into(), alter.clone().drop_foreign_key(it.name())));
    let checks =
        def.schema.checks().iter().enumerate().map(|(at, it)| (check_name(def, at), alter.clone().drop_check(it)));
    let mut all: Vec<_> = unique.chain(foreign).chain(checks).collect();
    let found = names::find("constraint", name, all.iter().map(|(name, _)| &**name))?;
    Ok(all.swap_remove(found).1)
}
