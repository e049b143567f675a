use es2_catalog::TableDef;
use es2_storage::{Tuple, tuples_to_columns};
use es2_types::cell::Cell;
use es2_types::coerce::{coerce, is_integer};
use es2_types::expr::{Conversion, Formula, exact_column};
use es2_types::tuple::{self, Decoder};
use es2_types::{ColumnSet, Decimal, Error, Expr, Result, Type, Value, err, excerpt};
use smallvec::SmallVec;

use crate::check_row;

/// New values for some columns of a row, each computed from the row as it was.
#[derive(Debug)]
pub struct Update {
    assignments: Vec<(usize, Source)>,
}

/// The commonest assignments, for which binding a formula would take longer than all the rest of a write.
pub enum Plain<'a> {
    /// `c = v`
    Set(&'a Value),
    /// `c = c + v`
    Add(&'a Value),
    /// `c = c - v`
    Subtract(&'a Value),
}

#[derive(Debug)]
enum Source {
    Formula(Box<Formula>),
    /// It has its column's type.
    Value(Value),
    /// The column itself, and units at its scale.
    Increment(usize, i64, Conversion),
}

fn scale_of(ty: Type) -> Option<u8> {
    if let Type::Decimal { scale, .. } = ty { Some(scale) } else { is_integer(ty).then_some(0) }
}

/// A number in the units of a column of exact numbers, if it needs no rounding for that.
fn units(value: &Value, ty: Type) -> Option<i64> {
    let (units, scale) = match value {
        Value::Decimal(decimal) if !is_integer(ty) => (decimal.units().try_into().ok()?, decimal.scale()),
        other => (other.as_i64()?, 0),
    };
    10_i64.checked_pow(scale_of(ty)?.checked_sub(scale)?.into())?.checked_mul(units)
}

impl Source {
    fn columns(&self) -> &[usize] {
        match self {
            Self::Formula(formula) => formula.columns(),
            Self::Value(_) => &[],
            Self::Increment(column, ..) => std::slice::from_ref(column),
        }
    }

    fn evaluate(&self, def: &TableDef, row: &Tuple) -> Result<Value> {
        let (column, step, conversion) = match self {
            Self::Value(value) => return Ok(value.clone()),
            Self::Increment(column, step, conversion) => (*column, *step, *conversion),
            Self::Formula(formula) => {
                let in_arrow =
                    || formula.evaluate(&tuples_to_columns([Some(row)].into_iter(), &def.types, formula.columns())?);
                return formula.evaluate_tuple(row).unwrap_or_else(in_arrow);
            }
        };
        let (ty, mut cells) = (def.types[column], Decoder(row));
        let number = |units: i128| match ty {
            Type::Decimal { scale, .. } => Decimal::new(units, scale).ok().map(Value::Decimal),
            _ => units.try_into().ok().map(Value::BigInt),
        };
        cells.skip(column)?;
        let old = match cells.cell()? {
            Cell::Int(units) => units.into(),
            Cell::Wide(units) => units,
            _ => return Ok(Value::Null),
        };
        if let Some(Ok(sum)) = old.checked_add(step.into()).and_then(number).map(|sum| conversion(sum, ty)) {
            return Ok(sum);
        }
        // A formula tells what is wrong.
        let sum = exact_column(&*def.names[column]) + number(step.into()).unwrap_or(Value::Null);
        Self::Formula(Formula::bind(&sum, def.schema.columns(), ty, conversion)?.into()).evaluate(def, row)
    }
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
        let mut bound: Vec<(usize, Source)> = Vec::with_capacity(assignments.len());
        for (name, expr) in assignments {
            let column = def.column(name)?;
            let formula = if def.key.contains(&column) {
                Err(err!(InvalidInput, "it is part of the key; delete the row and put a new one"))
            } else if bound.iter().any(|(set, _)| *set == column) {
                Err(err!(InvalidInput, "it is set twice"))
            } else {
                Formula::bind(expr, def.schema.columns(), def.types[column], conversion)
            };
            bound.push((column, Source::Formula(formula.map_err(|error| in_column(def, column, error))?.into())));
        }
        Ok(Self { assignments: bound })
    }

    /// The same from plain assignments to distinct columns. `None` if they are left to [`Self::bind_with`].
    pub fn plain<'a>(
        def: &TableDef,
        assignments: impl Iterator<Item = (usize, Plain<'a>)>,
        conversion: Conversion,
    ) -> Option<Self> {
        let bind = |(column, plain): (usize, Plain<'_>)| {
            let ty = (!def.key.contains(&column)).then_some(def.types[column])?;
            let source = match plain {
                Plain::Set(value) => Source::Value(conversion(value.clone(), ty).ok()?),
                Plain::Add(value) => Source::Increment(column, units(value, ty)?, conversion),
                Plain::Subtract(value) => Source::Increment(column, units(value, ty)?.checked_neg()?, conversion),
            };
            Some((column, source))
        };
        assignments.map(bind).collect::<Option<_>>().map(|assignments| Self { assignments })
    }

    /// The updated row, if it meets the table's constraints.
    pub(crate) fn apply(&self, def: &TableDef, row: &Tuple) -> Result<Tuple> {
        let mut values = SmallVec::<[_; 8]>::new();
        for (column, source) in &self.assignments {
            let value = source.evaluate(def, row).map_err(|error| in_column(def, *column, error))?;
            if value.is_null() && !def.stored.field(*column).is_nullable() {
                return Err(def.locate(def.null_violation(*column)));
            }
            values.push((*column, value));
        }
        values.sort_unstable_by_key(|it| it.0);
        let (mut old, mut new, mut next) = (Decoder(row), Vec::with_capacity(row.len() + 16), 0);
        for (column, value) in &values {
            let kept = old.0;
            old.skip(column - next)?;
            new.extend_from_slice(&kept[..kept.len() - old.0.len()]);
            old.cell()?;
            tuple::encode(Cell::of(value), &mut new);
            next = column + 1;
        }
        new.extend_from_slice(old.0);
        let new = Tuple::from(&new[..]);
        check_row(def, &new)?;
        Ok(new)
    }

    /// Each column that it sets, with those that it computes that from.
    pub(crate) fn assignments(&self) -> impl Iterator<Item = (usize, &[usize])> {
        self.assignments.iter().map(|(column, source)| (*column, source.columns()))
    }

    /// Whether it sets any of `columns`.
    pub(crate) fn sets_any(&self, columns: &ColumnSet) -> bool {
        self.assignments.iter().any(|(column, _)| columns.contains(*column))
    }

    /// Replaces `columns` of the updated row by those of the old row that they follow from.
    pub(crate) fn trace_back(&self, columns: &mut ColumnSet) {
        let wanted: Vec<_> = self.assignments.iter().filter(|(column, _)| columns.remove(*column)).collect();
        columns.extend(wanted.iter().flat_map(|(_, source)| source.columns()).copied());
    }

    /// The columns that it sets or reads, except those that it computes from themselves alone, as an increment does.
    pub(crate) fn contested(&self) -> impl Iterator<Item = usize> {
        let others = self.assignments.iter().filter(|(column, source)| source.columns() != [*column]);
        others.flat_map(|(column, source)| source.columns().iter().chain([column]).copied())
    }
}
