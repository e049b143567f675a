//! What INSERT, UPDATE, DELETE and TRUNCATE write.

use es2_types::{Result, err};
use sqlparser::ast::{
    self, Assignment, AssignmentTarget, BinaryOperator, Expr, FromTable, Ident, OnConflictAction, OnInsert,
    TableObject, UpdateTableFromKind,
};

use super::{Binder, Outputs, Rows, bare, is_same, unsupported};
use crate::tables::{Change, last_part};

impl Binder<'_> {
    pub(super) fn replace_rows(&mut self, table: usize) {
        self.statement.writes.extend(self.tables.tables[table].columns.clone());
        self.statement.replaces.insert(table);
    }

    /// The first table of a write, which is the one that it changes.
    fn target(&self) -> Result<usize> {
        match self.scope.tables.first() {
            Some(&(_, Rows::Table { table, .. })) => Ok(table),
            _ => Err(err!(InvalidInput, "only a table can be written to")),
        }
    }

    fn assign(&mut self, assignments: &[Assignment]) -> Result<()> {
        for Assignment { target, value } in assignments {
            let (names, term) = match target {
                AssignmentTarget::ColumnName(name) => (std::slice::from_ref(name), self.term(value)?),
                AssignmentTarget::Tuple(names) => (&names[..], self.term(value)?),
            };
            for name in names {
                // MySQL may set the columns of any table that it joins.
                let qualifier = name.0.iter().rev().nth(1).and_then(|part| part.as_ident());
                let table = match self
                    .scope
                    .tables
                    .iter()
                    .find(|it| qualifier.is_some_and(|own| is_same(&own.value, &it.0.value)))
                {
                    Some(&(_, Rows::Table { table, .. })) => table,
                    _ => self.target()?,
                };
                let column = self.tables.column(table, last_part(name)?)?;
                let is_step =
                    matches!(bare(value), Expr::BinaryOp { op: BinaryOperator::Plus | BinaryOperator::Minus, .. });
                self.statement
                    .counters
                    .extend((is_step && term.uses.iter().any(|it| it.column == column)).then_some(column));
                self.statement.writes.insert(column);
                self.changes.insert(Change::Sets(column));
            }
        }
        Ok(())
    }

    fn insert(&mut self, insert: &ast::Insert) -> Result<()> {
        let TableObject::TableName(name) = &insert.table else { return Err(unsupported("this INSERT")) };
        insert.source.iter().try_for_each(|source| self.query(source).map(drop))?;
        let table = self.mention(name, insert.table_alias.as_ref().map(|it| &it.alias), false)?;
        insert.columns.iter().try_for_each(|name| self.tables.column(table, last_part(name)?).map(drop))?;
        self.replace_rows(table);
        self.scope.tables.push((Ident::new("excluded"), Rows::Derived(None)));
        self.assign(&insert.assignments)?;
        match &insert.on {
            Some(OnInsert::DuplicateKeyUpdate(assignments)) => self.assign(assignments)?,
            Some(OnInsert::OnConflict(on)) if let OnConflictAction::DoUpdate(update) = &on.action => {
                self.assign(&update.assignments).and_then(|()| self.walk(&update.selection))?;
            }
            _ => {}
        }
        self.scope.tables.pop();
        self.scope.is_intricate = true;
        Ok(())
    }

    pub(super) fn write(&mut self, statement: &ast::Statement) -> Result<Outputs> {
        let (selection, order, returning) = match statement {
            ast::Statement::Insert(insert) => self.insert(insert).map(|()| (&None, &[][..], &insert.returning))?,
            ast::Statement::Update(update) => {
                self.from(std::slice::from_ref(&update.table))?;
                if let Some(UpdateTableFromKind::AfterSet(from) | UpdateTableFromKind::BeforeSet(from)) = &update.from {
                    self.from(from)?;
                }
                self.assign(&update.assignments)?;
                (&update.selection, &update.order_by[..], &update.returning)
            }
            ast::Statement::Delete(delete) if delete.tables.is_empty() => {
                let (FromTable::WithFromKeyword(from) | FromTable::WithoutKeyword(from)) = &delete.from;
                self.from(from).and_then(|()| self.from(delete.using.as_deref().unwrap_or_default()))?;
                self.replace_rows(self.target()?);
                self.changes.insert(Change::Deletes(self.target()?));
                (&delete.selection, &delete.order_by[..], &delete.returning)
            }
            ast::Statement::Truncate(truncate) => {
                for target in &truncate.table_names {
                    self.mention(&target.name, None, false).map(|table| self.replace_rows(table))?;
                }
                (&None, &[][..], &None)
            }
            _ => {
                return Err(err!(
                    InvalidInput,
                    "a workload has SELECT, INSERT, UPDATE, DELETE and TRUNCATE, and this is none of them"
                ));
            }
        };
        selection.iter().try_for_each(|expr| self.conditions(expr, false))?;
        order.iter().try_for_each(|by| self.walk(by).map(drop))?;
        self.items(returning.as_deref().unwrap_or_default())
    }
}
