//! ORDER BY and aggregates of a few rows, each of which is a tuple of every table.

use std::cmp::Ordering;
use std::slice::Chunks;
use std::sync::Arc;

use es2_storage::Tuple;
use es2_types::cell::Cell;
use es2_types::coerce::is_float;
use es2_types::{Result, Row, Type, row};
use sqlparser::ast::{self, FunctionArg, FunctionArgExpr, FunctionArguments, OrderBySort, SelectItem};

use super::Scope;
use super::join::Place;
use crate::answer::Shape;
use crate::names;

/// DataFusion has its own order of floats.
fn ordered_column(scopes: &[Scope], tree: &ast::Expr) -> Option<Place> {
    Place::of(scopes, tree).filter(|place| !is_float(place.ty(scopes)))
}

pub(super) struct Sort {
    pub place: Place,
    pub is_descending: bool,
    pub nulls_first: bool,
}

impl Sort {
    pub fn bind(scopes: &[Scope], order: &ast::OrderBy) -> Option<Vec<Self>> {
        let ast::OrderBy { kind: ast::OrderByKind::Expressions(sorts), interpolate: None } = order else { return None };
        let bind = |sort: &ast::OrderByExpr| {
            let is_descending = match sort.options.sort {
                None | Some(OrderBySort::Asc) => false,
                Some(OrderBySort::Desc) => true,
                Some(OrderBySort::Using(_)) => return None,
            };
            let place = ordered_column(scopes, &sort.expr).filter(|_| sort.with_fill.is_none())?;
            Some(Self { place, is_descending, nulls_first: sort.options.nulls_first.unwrap_or(is_descending) })
        };
        sorts.iter().map(bind).collect()
    }

    fn compare(&self, a: Cell<'_>, b: Cell<'_>) -> Ordering {
        let (order, is_reversed) = match a.compare(b) {
            Some(order) => (order, self.is_descending),
            None => (a.is_null().cmp(&b.is_null()), self.nulls_first),
        };
        if is_reversed { order.reverse() } else { order }
    }

    pub fn apply<'a>(order: &[Self], rows: Chunks<'a, Tuple>) -> Result<Vec<&'a [Tuple]>> {
        let keyed = |row| Ok((order.iter().map(|sort| sort.place.cell(row)).collect::<Result<Vec<_>>>()?, row));
        let mut rows = rows.map(keyed).collect::<Result<Vec<_>>>()?;
        rows.sort_by(|(a, _), (b, _)| {
            order
                .iter()
                .zip(a.iter().zip(b))
                .fold(Ordering::Equal, |so_far, (it, (a, b))| so_far.then(it.compare(*a, *b)))
        });
        Ok(rows.into_iter().map(|it| it.1).collect())
    }
}

#[derive(Clone, Copy)]
pub(super) enum Total {
    Count(Option<Place>),
    CountDistinct(Place),
    Sum(Place),
    /// The value that has this order to all others.
    Extreme(Place, Ordering),
}

impl Total {
    fn of(scopes: &[Scope], tree: &ast::Expr) -> Option<(Self, String, Type)> {
        let ast::Expr::Function(ast::Function { name, args: FunctionArguments::List(list), .. }) = tree else {
            return None;
        };
        let ([FunctionArg::Unnamed(argument)], [name]) = (&list.args[..], &name.0[..]) else { return None };
        // So it has no FILTER, OVER or the like.
        let is_distinct = list.duplicate_treatment == Some(ast::DuplicateTreatment::Distinct);
        (tree.to_string() == format!("{name}({}{argument})", if is_distinct { "DISTINCT " } else { "" }))
            .then_some(())?;
        let column = match argument {
            FunctionArgExpr::Expr(tree) => Some(ordered_column(scopes, tree)?),
            FunctionArgExpr::Wildcard => None,
            _ => return None,
        };
        let name = names::spelled(name.as_ident()?);
        let (total, ty) = match (name.as_str(), column.map(|column| (column, column.ty(scopes)))) {
            ("count", Some((column, _))) if is_distinct => (Self::CountDistinct(column), Type::BigInt),
            _ if is_distinct => return None,
            ("count", _) => (Self::Count(column), Type::BigInt),
            ("min", Some((column, ty))) => (Self::Extreme(column, Ordering::Less), ty),
            ("max", Some((column, ty))) => (Self::Extreme(column, Ordering::Greater), ty),
            // No sum of a few rows outgrows these.
            ("sum", Some((column, Type::SmallInt | Type::Integer))) => (Self::Sum(column), Type::BigInt),
            ("sum", Some((column, Type::BigInt))) => (Self::Sum(column), Type::Decimal { precision: 38, scale: 0 }),
            ("sum", Some((column, Type::Decimal { precision: digits @ ..=28, scale }))) => {
                (Self::Sum(column), Type::Decimal { precision: digits + 10, scale })
            }
            _ => return None,
        };
        Some((total, name, ty))
    }

    /// A select list that has nothing else.
    pub fn bind(scopes: &[Scope], items: &[SelectItem]) -> Option<(Vec<Self>, Arc<Shape>)> {
        let (mut totals, mut columns) = (Vec::new(), Vec::<(String, _)>::new());
        for item in items {
            let (total, name, ty) = match item {
                SelectItem::UnnamedExpr(tree) => Self::of(scopes, tree)?,
                SelectItem::ExprWithAlias { expr, alias } => {
                    Self::of(scopes, expr).map(|(total, _, ty)| (total, names::spelled(alias), ty))?
                }
                _ => return None,
            };
            // The planner has its own ways with a name that comes twice.
            let stored = scopes.iter().flat_map(|scope| scope.def.names.iter()).map(|it| &**it);
            let mut taken = columns.iter().map(|it| it.0.as_str()).chain(stored);
            taken.all(|other| other.to_lowercase() != name.to_lowercase()).then_some(())?;
            totals.push(total);
            columns.push((name, ty));
        }
        (!totals.is_empty()).then(|| (totals, Shape::new(columns)))
    }

    pub fn place(self) -> Option<Place> {
        match self {
            Self::Count(column) => column,
            Self::CountDistinct(column) | Self::Sum(column) | Self::Extreme(column, _) => Some(column),
        }
    }

    pub fn apply(totals: &[Self], shape: &Shape, rows: &Chunks<'_, Tuple>) -> Result<Row> {
        let value = |(&total, &ty): (&Self, &Type)| {
            let cells = rows.clone().map(|row| total.place().map_or(Ok(Cell::Int(1)), |place| place.cell(row)));
            let cells = cells.collect::<Result<Vec<_>>>()?.into_iter().filter(|cell| !cell.is_null());
            let units = |cell| match cell {
                Cell::Int(value) => value.into(),
                Cell::Wide(value) => value,
                _ => 0,
            };
            let cell = match total {
                Self::Count(_) => Some(Cell::Int(cells.count() as i64)),
                Self::CountDistinct(_) => {
                    let (mut cells, order) = (cells.collect::<Vec<_>>(), |a: &Cell<'_>, b: &Cell<'_>| a.compare(*b));
                    cells.sort_unstable_by(|a, b| order(a, b).unwrap_or(Ordering::Equal));
                    Some(Cell::Int(cells.chunk_by(|a, b| order(a, b) == Some(Ordering::Equal)).count() as i64))
                }
                Self::Extreme(_, order) => cells.reduce(|a, b| if b.compare(a) == Some(order) { b } else { a }),
                Self::Sum(_) => {
                    let sum = cells.map(units).reduce(|a, b| a + b);
                    sum.map(|sum| if ty == Type::BigInt { Cell::Int(sum as i64) } else { Cell::Wide(sum) })
                }
            };
            Ok(cell.unwrap_or(Cell::Null).to_value(ty))
        };
        Ok(row::from_parts(shape.names.clone(), totals.iter().zip(&shape.types).map(value).collect::<Result<_>>()?))
    }
}
