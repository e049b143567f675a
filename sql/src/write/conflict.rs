//! INSERT ... ON CONFLICT.

use std::collections::{BTreeSet, HashSet};
use std::ops::ControlFlow;
use std::sync::Arc;

use arrow::array::RecordBatch;
use es2_access::{Projection, encode};
use es2_catalog::{IndexDef, TableDef};
use es2_storage::{KeyBytes, Tuple};
use es2_types::expr::exact_column;
use es2_types::{Result, Value, err, lit};
use sqlparser::ast::{self, ConflictTarget, Expr, OnConflictAction, OnInsert, visit_expressions_mut};

use super::Effect;
use super::change::rewrite;
use super::sink::write_row;
use super::target::{Assignments, Clauses, Target};
use crate::errors::{Placed, unsupported};
use crate::query::{PAIRS, Query, proposed_name};
use crate::run::Run;
use crate::{names, schema};

pub(super) struct OnConflict {
    /// Whether a row that has the same key is a conflict, and the unique indexes in which one that has the same value is.
    by_key: bool,
    indexes: Vec<Arc<IndexDef>>,
    update: Option<DoUpdate>,
}

struct DoUpdate {
    assignments: Assignments,
    has_condition: bool,
    /// For the rows that no operation can stand for.
    query: Query,
}

/// The column of the proposed row that an expression is.
fn excluded(def: &TableDef, tree: &Expr) -> Option<Result<usize>> {
    match tree {
        Expr::CompoundIdentifier(parts)
            if let [table, name] = &parts[..]
                && names::spelled(table) == "excluded" =>
        {
            Some(names::column(def, name))
        }
        _ => None,
    }
}

impl DoUpdate {
    fn bind(clause: &ast::DoUpdate, target: &Target) -> Result<Self> {
        let assignments = Assignments::new(&target.scope, &clause.assignments)?;
        let rename = |tree: &mut Expr| match excluded(target.def(), tree) {
            Some(Err(error)) => ControlFlow::Break(error),
            column => {
                column
                    .into_iter()
                    .flatten()
                    .for_each(|column| *tree = Expr::Identifier(names::quoted(&proposed_name(column))));
                ControlFlow::Continue(())
            }
        };
        let (mut items, mut condition) = (assignments.items(target), clause.selection.clone());
        let error =
            visit_expressions_mut(&mut items, rename)
                .break_value()
                .or(visit_expressions_mut(&mut condition, rename).break_value());
        let query =
            error.map_or_else(|| target.query(PAIRS, items, Clauses { condition, ..Clauses::default() }), Err)?;
        Ok(Self { assignments, has_condition: clause.selection.is_some(), query })
    }
}

impl OnConflict {
    pub fn bind(clause: &OnInsert, target: &Target) -> Result<Self> {
        let OnInsert::OnConflict(ast::OnConflict { conflict_target, action }) = clause else {
            return Err(err!(InvalidInput, "{}; use ON CONFLICT", unsupported("ON DUPLICATE KEY UPDATE")));
        };
        let def = target.def();
        let (mut by_key, mut indexes) = (!def.has_hidden_key(), def.indexes.clone());
        indexes.retain(|index| index.is_unique);
        match conflict_target {
            Some(ConflictTarget::Columns(given)) => {
                let columns = given.iter().map(|name| names::column(def, name)).collect::<Result<BTreeSet<_>>>()?;
                let is_on = |own: &[usize]| own.iter().copied().collect::<BTreeSet<_>>() == columns;
                by_key &= is_on(&def.key);
                indexes.retain(|index| !by_key && is_on(&index.columns));
                if !by_key && indexes.is_empty() {
                    let error = err!(InvalidInput, "ON CONFLICT must name the columns of the key or of a unique index");
                    return Err(def.locate(error).placed(given[0].span));
                }
            }
            Some(ConflictTarget::OnConstraint(name)) => {
                let key_name = by_key.then(|| schema::key_name(def));
                let known = indexes.iter().map(|index| &*index.name).chain(key_name.as_deref());
                let found = names::find("unique constraint", names::own(name)?, known)?;
                (by_key, indexes) = (found == indexes.len(), indexes.get(found).cloned().into_iter().collect());
            }
            None if matches!(action, OnConflictAction::DoUpdate(_)) => {
                return Err(err!(
                    InvalidInput,
                    "'DO UPDATE' needs the columns of the key or of a unique index after ON CONFLICT"
                ));
            }
            None => {}
        }
        let update =
            if let OnConflictAction::DoUpdate(clause) = action { Some(DoUpdate::bind(clause, target)?) } else { None };
        Ok(Self { by_key, indexes, update })
    }

    /// The key of the row that is in a new one's way.
    fn holder(&self, def: &Arc<TableDef>, run: &Run<'_>, key: &KeyBytes, row: &Tuple) -> Result<Option<KeyBytes>> {
        if self.by_key && run.with(|open| open.get(def, key, &[]))?.is_some() {
            return Ok(Some(key.clone()));
        }
        for index in &self.indexes {
            let values = Projection::of(def, index.columns.clone()).row(row)?;
            if values.values().iter().any(Value::is_null) {
                continue;
            }
            let equal = values.names().zip(values.values()).map(|(name, value)| exact_column(name).eq(value));
            let predicate = encode::predicate(def, &equal.reduce(es2_types::Expr::and).unwrap_or(lit(false)))?;
            if let Some(holder) =
                run.with(|open| open.keys_where(def, predicate, usize::MAX))?.and_then(|mut it| it.pop())
            {
                return Ok(Some(holder));
            }
        }
        Ok(None)
    }

    pub fn run(
        &self,
        target: &Target,
        run: &Run<'_>,
        rows: &mut dyn Iterator<Item = Result<(KeyBytes, Tuple)>>,
    ) -> Result<Effect> {
        let (def, returned, all) = (target.def(), target.returned(), (0..target.def().types.len()).collect::<Vec<_>>());
        let (mut effect, mut written, mut pairs, mut is_checked) =
            (Effect::default(), HashSet::new(), (Vec::new(), Vec::new()), false);
        for row in rows {
            run.token.check()?;
            let (key, row) = row?;
            let (holder, proposed) = (self.holder(def, run, &key, &row)?, Projection::of(def, all.clone()).row(&row)?);
            let special = |tree: &Expr| excluded(def, tree)?.ok().map(|column| proposed.values()[column].clone());
            let mut operation = None;
            // A mistake in the clause is told whether or not a row conflicts.
            if let Some(update) = self.update.as_ref().filter(|_| holder.is_some() || !is_checked) {
                operation = update
                    .assignments
                    .operation(&target.scope, run.parameters, &special)
                    .filter(|_| !update.has_condition);
                is_checked = is_checked || operation.is_some() || update.query.shape(run).map(|_| true)?;
            }
            if self.update.is_some() && !written.insert(holder.clone().unwrap_or_else(|| key.clone())) {
                return Err(
                    def.locate(err!(InvalidInput, "ON CONFLICT DO UPDATE would write a row twice; give each row once"))
                );
            }
            match (holder, operation) {
                (None, _) => {
                    write_row(run, def, key, &row, false)?;
                    effect.changed += 1;
                    effect.rows.extend(returned.is_some().then_some(row));
                }
                (Some(_), _) if self.update.is_none() => {}
                (Some(holder), Some(operation)) => run.with(|open| {
                    effect.changed += open.write(def, vec![holder.clone()], &operation)?;
                    effect.rows.extend(
                        returned.as_ref().map(|columns| open.get(def, &holder, columns)).transpose()?.flatten(),
                    );
                    Ok(())
                })?,
                (Some(holder), None) => {
                    pairs.0.extend(run.with(|open| open.get(def, &holder, &all))?);
                    pairs.1.push(row);
                }
            }
        }
        if let Some(DoUpdate { assignments, query, .. }) = self.update.as_ref().filter(|_| !pairs.0.is_empty()) {
            let columns = [target.batch(&pairs.0)?.columns(), target.batch(&pairs.1)?.columns()].concat();
            let given = RecordBatch::try_from_iter(columns.into_iter().map(|column| ("", column)))?;
            let Effect { changed, rows, .. } =
                rewrite(target, run, assignments, query.run(run, Some(&given))?, false, false)?;
            effect.changed += changed;
            effect.rows.extend(rows);
        }
        Ok(effect)
    }
}
