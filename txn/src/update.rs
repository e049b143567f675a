use std::collections::BTreeSet;

use es2_catalog::TableDef;
use es2_storage::{Tuple, tuples_to_columns};
use es2_types::cell::Cell;
use es2_types::coerce::coerce;
use es2_types::expr::{Conversion, Formula};
use es2_types::tuple::{self, Decoder};
use es2_types::{Error, Expr, Result, err, excerpt};

use crate::check_row;

/// New values for some columns of a row, each computed from the row as it was.
#[derive(Debug)]
pub struct Update {
    assignments: Vec<(usize, Formula)>,
}

fn in_column(def: &TableDef, column: usize, error: Error) -> Error {
    def.locate(error.context(format_args!("column {}", excerpt(&def.names[column]))))
}

impl Update {
    /// Binds assignments to a table.
    pub fn bind(def: &TableDef, assignments: &[(String, Expr)]) -> Result<Self> {
        Self::bind_with(def, assignments, coerce)
    }

    /// The same, with another way for values to get their columns' types.
    pub fn bind_with(def: &TableDef, assignments: &[(String, Expr)], conversion: Conversion) -> Result<Self> {
        let mut bound: Vec<(usize, Formula)> = Vec::with_capacity(assignments.len());
        for (name, expr) in assignments {
            let column = def.column(name)?;
            let formula = if def.key.contains(&column) {
                Err(err!(InvalidInput, "it is part of the key; delete the row and put a new one"))
            } else if bound.iter().any(|(set, _)| *set == column) {
                Err(err!(InvalidInput, "it is set twice"))
            } else {
                Formula::bind(expr, def.schema.columns(), def.types[column], conversion)
            };
            bound.push((column, formula.map_err(|error| in_column(def, column, error))?));
        }
        Ok(Self { assignments: bound })
    }

    /// The updated row, if it meets the table's constraints.
    pub(crate) fn apply(&self, def: &TableDef, row: &Tuple) -> Result<Tuple> {
        let evaluate = |(column, formula): &(usize, Formula)| {
            let value = match formula.evaluate_tuple(row) {
                Some(value) => value,
                None => formula.evaluate(&tuples_to_columns([Some(row)].into_iter(), &def.types, formula.columns())?),
            };
            match value.map_err(|error| in_column(def, *column, error))? {
                value if value.is_null() && !def.stored.field(*column).is_nullable() => {
                    Err(def.locate(def.null_violation(*column)))
                }
                value => Ok((*column, value)),
            }
        };
        let values = self.assignments.iter().map(evaluate).collect::<Result<Vec<_>>>()?;
        let (mut old, mut new) = (Decoder(row), Vec::with_capacity(row.len() + 16));
        for column in 0..def.types.len() {
            let cell = old.cell()?;
            tuple::encode(
                values.iter().find(|(set, _)| *set == column).map_or(cell, |(_, value)| Cell::of(value)),
                &mut new,
            );
        }
        let new = Tuple::from(&new[..]);
        check_row(def, &new)?;
        Ok(new)
    }

    /// Each column that it sets, with those that it computes that from.
    pub(crate) fn assignments(&self) -> impl Iterator<Item = (usize, &[usize])> {
        self.assignments.iter().map(|(column, formula)| (*column, formula.columns()))
    }

    /// Whether it sets any of `columns`.
    pub(crate) fn sets_any(&self, columns: &BTreeSet<usize>) -> bool {
        self.assignments.iter().any(|(column, _)| columns.contains(column))
    }

    /// Replaces `columns` of the updated row by those of the old row that they follow from.
    pub(crate) fn trace_back(&self, columns: &mut BTreeSet<usize>) {
        let wanted: Vec<_> = self.assignments.iter().filter(|(column, _)| columns.remove(column)).collect();
        columns.extend(wanted.iter().flat_map(|(_, formula)| formula.columns()));
    }

    /// The columns that it sets or reads, except those that it computes from themselves alone, as an increment does.
    pub(crate) fn contested(&self) -> impl Iterator<Item = usize> {
        let others = self.assignments.iter().filter(|(column, formula)| formula.columns() != [*column]);
        others.flat_map(|(column, formula)| formula.columns().iter().chain([column]).copied())
    }
}
