//! What each of a view's stored columns holds: a group, a total of some argument, or a formula over those.

use std::sync::Arc;

use es2_catalog::{TableDef, Tree, ViewDef};
use es2_storage::KeyBytes;
use es2_types::cell::Cell;
use es2_types::number::MAX_DIGITS;
use es2_types::{Result, Type, Value, err};

use crate::formula::{Binder, Formula};
use crate::syntax::{DEPENDENT, EXACT_SUM, VALUES, WHOLE, as_call, every_row, show};

pub(crate) struct Aggregation {
    /// The type of each stored column.
    pub types: Vec<Type>,
    /// Each column of the key, over a joined row.
    pub groups: Vec<Formula>,
    /// It has no GROUP BY, and so keeps its one row.
    pub is_whole: bool,
    /// The first is that of `count(*)`.
    pub measures: Vec<Measure>,
    /// The other columns, over the groups and the totals of a stored row.
    pub computed: Vec<(usize, Formula)>,
    pub having: Option<Formula>,
}

/// An argument of aggregates, with the stored column of each total that is kept of it.
pub(crate) struct Measure {
    /// It is NULL in a row that a FILTER leaves out.
    pub argument: Formula,
    pub ty: Type,
    pub count: Option<usize>,
    pub sum: Option<usize>,
    pub exact_sum: Option<usize>,
    pub values: Option<usize>,
    pub least: Vec<usize>,
    pub greatest: Option<usize>,
    /// It is under MIN or MAX, and so a group may have many of its values.
    pub is_ranked: bool,
}

/// The key of the one row of a view without GROUP BY.
pub fn only_key(def: &TableDef) -> Option<KeyBytes> {
    def.view.as_deref().filter(|view| is_whole(view)).map(|_| whole_key())
}

pub(crate) fn whole_key() -> KeyBytes {
    crate::refresh::key_of(Cell::Int(1))
}

fn is_whole(view: &ViewDef) -> bool {
    view.key.iter().any(|&column| matches!(as_call(&view.columns[column]), Some((WHOLE, _))))
}

fn sum_type(ty: Type) -> Result<Type> {
    Ok(match ty {
        Type::SmallInt | Type::Integer => Type::BigInt,
        Type::BigInt => Type::Decimal { precision: MAX_DIGITS, scale: 0 },
        Type::Decimal { precision, scale } => Type::Decimal { precision: MAX_DIGITS.min(precision + 10), scale },
        Type::Real | Type::Double => Type::Double,
        _ => return Err(err!(InvalidInput, "a sum or an average needs numbers, not {ty}")),
    })
}

impl Measure {
    fn bind(operands: &[Tree], binder: &Binder<'_>, tables: &[Arc<TableDef>]) -> Result<Self> {
        let tree = operands.first().ok_or_else(crate::refresh::damaged)?;
        let (mut argument, ty) = binder.value(tree).map(|(formula, ty)| (formula.named(|| show(tree, tables)), ty))?;
        if let Some(filter) = operands.get(1) {
            argument = Formula::Case(
                vec![(binder.condition(filter)?.named(|| show(filter, tables)), argument)],
                Formula::Constant(Value::Null).into(),
            );
        }
        let (count, sum, exact_sum, values, least, greatest) = Default::default();
        Ok(Self { argument, ty, count, sum, exact_sum, values, least, greatest, is_ranked: false })
    }

    /// Has a total kept in a column, and returns its type.
    fn keep(&mut self, total: &str, column: usize) -> Result<Type> {
        self.is_ranked |= matches!(total, "min" | "max");
        let (place, ty) = match total {
            "count" => (&mut self.count, Type::BigInt),
            "sum" => (&mut self.sum, sum_type(self.ty)?),
            "max" => (&mut self.greatest, self.ty),
            EXACT_SUM => (&mut self.exact_sum, Type::Binary),
            VALUES => (&mut self.values, Type::Binary),
            _ => {
                self.least.push(column);
                return Ok(self.ty);
            }
        };
        *place = Some(column);
        Ok(ty)
    }
}

impl Aggregation {
    /// `rows` binds trees to a joined row.
    pub fn bind(view: &ViewDef, rows: &Binder<'_>, tables: &[Arc<TableDef>]) -> Result<Self> {
        let (columns, within) =
            (&view.columns, |tree: &Tree, error: es2_types::Error| error.context(show(tree, tables)));
        let (mut kept, mut groups) = (vec![None; columns.len()], Vec::new());
        for &column in &view.key {
            let (formula, ty) = rows.value(&columns[column]).map_err(|error| within(&columns[column], error))?;
            kept[column] = Some(ty);
            groups.push(formula.named(|| show(&columns[column], tables)));
        }
        let all_rows = every_row();
        let mut measures = vec![(&all_rows[..], Measure::bind(&all_rows, rows, tables)?)];
        for (column, tree) in columns.iter().enumerate().filter(|&(at, tree)| !columns[..at].contains(tree)) {
            let Some((total @ ("count" | "sum" | "min" | "max" | DEPENDENT | EXACT_SUM | VALUES), operands)) =
                as_call(tree)
            else {
                continue;
            };
            let measure = match measures.iter().position(|(known, _)| *known == operands) {
                Some(at) => &mut measures[at],
                None => {
                    measures.push_mut((operands, Measure::bind(operands, rows, tables).map_err(|it| within(tree, it))?))
                }
            };
            kept[column] = Some(measure.1.keep(total, column).map_err(|error| within(tree, error))?);
        }
        let leaves = |tree: &Tree| {
            let column = (0..columns.len()).find_map(|at| Some((at, kept[at].filter(|_| columns[at] == *tree)?)));
            match (column, tree) {
                (None, Tree::Column { .. }) => {
                    Err(err!(InvalidInput, "column {} must be in GROUP BY or in an aggregate", show(tree, tables)))
                }
                // The second operand of some calls must stay a constant.
                (_, Tree::Number { .. } | Tree::Text { .. }) => Ok(None),
                _ => Ok(column),
            }
        };
        let (binder, mut types, mut computed) = (Binder::new(&leaves), Vec::new(), Vec::new());
        for (column, tree) in columns.iter().enumerate() {
            types.push(match kept[column] {
                Some(ty) => ty,
                None => binder
                    .value(tree)
                    .map(|(formula, ty)| (computed.push((column, formula.named(|| show(tree, tables)))), ty).1)?,
            });
        }
        let having = |tree| binder.condition(tree).map(|formula| formula.named(|| show(tree, tables)));
        Ok(Self {
            having: view.having.as_ref().map(having).transpose().map_err(|it| it.context("HAVING"))?,
            is_whole: is_whole(view),
            measures: measures.into_iter().map(|(_, measure)| measure).collect(),
            types,
            groups,
            computed,
        })
    }
}
