//! The tables, from their definitions.

use std::ops::ControlFlow;

use es2_types::{Result, err, excerpt, limits};
use sqlparser::ast::{
    AlterTableOperation, ColumnDef, ColumnOption, Expr, ForeignKeyConstraint, Ident, IndexColumn, IndexType,
    ReferentialAction, Statement, TableConstraint, visit_expressions,
};

use crate::dump::{self, Subject};
use crate::script::{Script, at};
use crate::tables::{Change, Column, ColumnId, Index, TEXT_BYTES, Tables, last_part};

type ForeignKeys = Vec<(Vec<ColumnId>, ForeignKeyConstraint)>;

fn plain(columns: &[IndexColumn]) -> Option<Vec<&Ident>> {
    columns.iter().map(|it| if let Expr::Identifier(name) = &it.column.expr { Some(name) } else { None }).collect()
}

impl Tables {
    pub fn of_script(script: &Script) -> Result<Self> {
        let (script, has_triggers) = dump::without_data(script);
        let (mut all, mut foreign_keys) = (Self { has_triggers, ..Self::default() }, Vec::new());
        let mut pieces = script.pieces()?.into_iter().map(dump::respelled);
        while let Some(piece) = pieces.next() {
            match dump::subject(&piece) {
                Subject::Table => {
                    let simplified = || piece.begins("CREATE TABLE").then(|| dump::simplified(&piece).parse().ok())?;
                    let statement = piece.parse().or_else(|error| simplified().ok_or(error))?;
                    all.define(statement, &mut foreign_keys).map_err(|it| at(it, piece.start()))?;
                }
                Subject::View(name) => all.views.push(name),
                Subject::Trigger { has_body } => {
                    all.has_triggers = true;
                    has_body.then(|| pieces.find(|it| it.begins("END")));
                }
                Subject::Other => {}
            }
        }
        // One may refer to a table that is defined later, or not here at all.
        for (columns, ForeignKeyConstraint { foreign_table, referred_columns, on_delete, on_update, .. }) in
            foreign_keys
        {
            if let Ok(other) = all.table(last_part(&foreign_table)?) {
                let named = all.columns_named(other, &referred_columns)?;
                let theirs = if named.is_empty() { all.tables[other].key.clone() } else { named };
                for (own, theirs) in columns.into_iter().zip(theirs) {
                    use ReferentialAction::{Cascade, SetDefault, SetNull};
                    let (sets, acts) = (Change::Sets(own), |it| matches!(it, Some(Cascade | SetNull | SetDefault)));
                    let deletion =
                        if on_delete == Some(Cascade) { Change::Deletes(all.columns[own].table) } else { sets };
                    all.effects.extend(acts(on_delete).then_some((Change::Deletes(other), deletion)));
                    all.effects.extend(acts(on_update).then_some((Change::Sets(theirs), sets)));
                    all.references.push((own, theirs));
                }
            }
        }
        if all.tables.is_empty() { Err(err!(InvalidInput, "it has no CREATE TABLE")) } else { Ok(all) }
    }

    fn define(&mut self, statement: Statement, foreign_keys: &mut ForeignKeys) -> Result<()> {
        match statement {
            Statement::CreateTable(create) => {
                let table = self.create(last_part(&create.name)?, &create.columns, foreign_keys)?;
                create.constraints.into_iter().try_for_each(|it| self.constrain(table, it, foreign_keys))?;
            }
            Statement::AlterTable(alter) if !self.is_view(last_part(&alter.name)?) => {
                for operation in alter.operations {
                    match operation {
                        AlterTableOperation::AddConstraint { constraint, .. } => {
                            self.constrain(self.table(last_part(&alter.name)?)?, constraint, foreign_keys)?;
                        }
                        AlterTableOperation::OwnerTo { .. } | AlterTableOperation::AlterColumn { .. } => {}
                        _ => {
                            return Err(err!(
                                InvalidInput,
                                "ALTER TABLE may only add constraints here; change CREATE TABLE"
                            ));
                        }
                    }
                }
            }
            Statement::CreateIndex(index) if !self.is_view(last_part(&index.table_name)?) => {
                let is_unique = index.unique && index.predicate.is_none();
                let table = self.table(last_part(&index.table_name)?)?;
                self.add_index(table, &index.columns, is_unique, index.using == Some(IndexType::Hash))?;
            }
            Statement::AlterTable(_) | Statement::CreateIndex(_) => {}
            _ => {
                return Err(err!(InvalidInput, "a schema defines tables, indexes and views, and this is none of them"));
            }
        }
        Ok(())
    }

    fn create(&mut self, name: &Ident, columns: &[ColumnDef], foreign_keys: &mut ForeignKeys) -> Result<usize> {
        if self.tables.iter().any(|table| table.name == name.value) {
            return Err(err!(InvalidInput, "table {} is defined twice", excerpt(&name.value)));
        }
        if !(1..=limits::COLUMNS).contains(&columns.len()) {
            return Err(err!(
                InvalidInput,
                "table {} must list 1 to {} columns",
                excerpt(&name.value),
                limits::COLUMNS
            ));
        }
        let table = self.tables.len();
        let column = |def: &ColumnDef| {
            let data_type = def.data_type.to_string();
            let kept =
                def.options.iter().filter(|it| matches!(it.option, ColumnOption::NotNull | ColumnOption::Default(_)));
            let is_text =
                ["CHAR", "TEXT", "BLOB", "BINARY", "BYTEA", "JSON"].iter().any(|word| data_type.contains(word));
            let most_bytes = data_type.split(['(', ')']).nth(1).and_then(|length| length.parse::<u32>().ok());
            let text_bytes = is_text.then(|| most_bytes.map_or(TEXT_BYTES, |most| f64::from(most) / 2.0));
            let options = kept.map(|it| format!(" {}", it.option)).collect();
            Column { table, name: def.name.value.clone(), data_type, options, text_bytes, distinct: None }
        };
        self.add_table(&name.value, columns.iter().map(column));
        for (id, def) in self.tables[table].columns.clone().zip(columns) {
            if self.column(table, &def.name)? != id {
                return Err(at(
                    err!(InvalidInput, "column {} comes twice", excerpt(&def.name.value)),
                    def.name.span.start,
                ));
            }
            for option in &def.options {
                let unique = Index { columns: vec![id], is_unique: true, is_hash: false };
                match &option.option {
                    ColumnOption::PrimaryKey(_) => self.tables[table].key = vec![id],
                    ColumnOption::Unique(_) => self.tables[table].indexes.push(unique),
                    ColumnOption::ForeignKey(key) => foreign_keys.push((vec![id], key.clone())),
                    ColumnOption::OnUpdate(_) => {
                        let others = self.tables[table].columns.clone();
                        self.effects.extend(others.map(|other| (Change::Sets(other), Change::Sets(id))));
                    }
                    ColumnOption::Generated { generation_expr: Some(formula), .. } => {
                        let _ = visit_expressions(formula, |expr| {
                            if let Expr::Identifier(name) = expr
                                && let Ok(source) = self.column(table, name)
                            {
                                self.effects.push((Change::Sets(source), Change::Sets(id)));
                            }
                            ControlFlow::<()>::Continue(())
                        });
                    }
                    _ => {}
                }
            }
        }
        Ok(table)
    }

    /// One on expressions is left out.
    fn add_index(&mut self, table: usize, columns: &[IndexColumn], is_unique: bool, is_hash: bool) -> Result<()> {
        let columns = plain(columns).map(|names| self.columns_named(table, names)).transpose()?;
        self.tables[table].indexes.extend(columns.map(|columns| Index { columns, is_unique, is_hash }));
        Ok(())
    }

    fn constrain(&mut self, table: usize, constraint: TableConstraint, foreign_keys: &mut ForeignKeys) -> Result<()> {
        match constraint {
            TableConstraint::PrimaryKey(key) => {
                self.tables[table].key = self.columns_named(table, plain(&key.columns).unwrap_or_default())?;
            }
            TableConstraint::Unique(unique) => self.add_index(table, &unique.columns, true, false)?,
            TableConstraint::Index(index) => self.add_index(table, &index.columns, false, false)?,
            TableConstraint::ForeignKey(key) => foreign_keys.push((self.columns_named(table, &key.columns)?, key)),
            _ => {}
        }
        Ok(())
    }
}
