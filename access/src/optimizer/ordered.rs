//! Reads that want their rows in an order.

use std::sync::Arc;

use es2_catalog::{IndexDef, TableDef};
use es2_index::{Nearest, in_order};
use es2_storage::{ScanSpec, TableView, Work};
use es2_types::cell::Cell;
use es2_types::coerce::{coerce, is_number, shown};
use es2_types::{IndexKind, Result, Type, Value, err, excerpt, limits};

use super::few::covers;
use super::{AccessPath, Candidate, Explanation, Optimizer, Plan, Wishes};
use crate::OrderRequest;

/// Measuring a row's distance in a scan, and fetching one that an index has chosen, for each column.
const DISTANCE_NS: f64 = 25.0;
const FETCH_NS: f64 = 4000.0;
const ENTRY_NS: f64 = 300.0;

#[derive(Clone)]
pub(crate) enum Order {
    Index { index: Arc<IndexDef>, is_descending: bool },
    Nearest(Nearest),
}

impl Order {
    pub fn bind(def: &TableDef, request: &OrderRequest) -> Result<Self> {
        let order = match request {
            OrderRequest::Index { name, is_descending } => Self::of_index(def, name, *is_descending),
            OrderRequest::Nearest { point, count } => Self::nearest(def, point, *count),
        };
        order.map_err(|error| def.locate(error))
    }

    fn of_index(def: &TableDef, name: &str, is_descending: bool) -> Result<Self> {
        let index = def.index(name)?.clone();
        if index.kind != IndexKind::BTree {
            return Err(err!(
                InvalidInput,
                "{} is a {} index; only a btree has an order",
                excerpt(&index.name),
                index.kind
            ));
        }
        Ok(Self::Index { index, is_descending })
    }

    fn nearest(def: &TableDef, point: &[(String, Value)], count: u64) -> Result<Self> {
        if !(1..=limits::KD_COLUMNS).contains(&point.len()) || count > limits::NEAREST_ROWS as u64 {
            let (columns, rows) = (limits::KD_COLUMNS, limits::NEAREST_ROWS);
            return Err(err!(
                InvalidInput,
                "a search for the nearest has 1 to {columns} columns, and gives {rows} rows at most"
            ));
        }
        let mut coordinates = Vec::new();
        for (name, value) in point {
            let column = def.column(name)?;
            let ty = match def.types[column] {
                ty @ (Type::Date | Type::Timestamp | Type::TimestampTz) => ty,
                ty if is_number(ty) => Type::Double,
                ty => {
                    return Err(err!(
                        InvalidInput,
                        "a distance is in numbers, dates and timestamps, and {} is {ty}",
                        excerpt(name)
                    ));
                }
            };
            let coordinate = Nearest::coordinate(Cell::of(&coerce(value.clone(), ty)?), ty);
            if !coordinate.is_finite() {
                return Err(err!(
                    InvalidInput,
                    "no distance can be measured from {} = {}",
                    excerpt(name),
                    shown(value)
                ));
            }
            if coordinates.iter().any(|&(own, _)| own == column) {
                return Err(err!(InvalidInput, "the point names {} twice", excerpt(name)));
            }
            coordinates.push((column, coordinate));
        }
        Ok(Self::Nearest(Nearest::new(def, coordinates)))
    }

    /// The columns that it goes by.
    pub fn columns(&self) -> &[usize] {
        match self {
            Self::Index { index, .. } => &index.columns,
            Self::Nearest(nearest) => nearest.columns(),
        }
    }
}

impl Optimizer {
    pub(super) fn plan_ordered(
        &self,
        view: &TableView,
        spec: &ScanSpec,
        wishes: &Wishes,
        order: &Order,
    ) -> Result<Plan> {
        let (predicate, rows) = (spec.predicate.as_ref(), view.estimated_rows() as f64);
        let needs_share = |_: &_| wishes.explains || matches!(order, Order::Nearest(_));
        let share = predicate
            .filter(needs_share)
            .map(|it| view.distribution(false).map(|all| all.share(&it.term())))
            .transpose()?
            .unwrap_or(1.0);
        let wanted = wishes.limit.map_or(rows * share, |limit| (limit as f64).min(rows * share));
        let (columns, visited) = (spec.involved().count() as f64, (wanted.max(1.0) / share.max(1e-9)).min(rows));
        // Rows are fetched in ever larger batches, which come to share their pages.
        let fetch_ns =
            |count: f64| count * ENTRY_NS + columns * FETCH_NS * count.min(8.0 * rows / view.config().page_rows as f64);
        let (feed, indexes, candidates) = match order {
            Order::Index { index, is_descending } => {
                let indexes = vec![index.clone()];
                let candidate = Candidate::new("ordered index scan".into(), &indexes, visited, fetch_ns(visited), true);
                (
                    in_order(view, index, predicate, *is_descending, covers(index, spec, false))?,
                    indexes,
                    vec![candidate],
                )
            }
            Order::Nearest(nearest) => {
                let indexes: Vec<_> = nearest.index(view.def()).cloned().into_iter().collect();
                let scan_ns = rows
                    * (4.0 * spec.tested().len() as f64 + share * DISTANCE_NS * nearest.columns().len() as f64)
                    + fetch_ns(wanted);
                let is_cheaper =
                    wishes.path == AccessPath::Index || wishes.path == AccessPath::Auto && fetch_ns(visited) < scan_ns;
                let uses_index = is_cheaper && !indexes.is_empty();
                let by_index =
                    Candidate::new("nearest by index".into(), &indexes, visited, fetch_ns(visited), uses_index);
                let by_scan = Candidate::new("nearest by scan".into(), &[], rows, scan_ns, !uses_index);
                let candidates = [by_scan, by_index].into_iter().take(1 + indexes.len()).collect();
                let feed = nearest.feed(view, predicate, wishes.limit.unwrap_or(0) as usize, uses_index)?;
                (feed, if uses_index { indexes } else { Vec::new() }, candidates)
            }
        };
        let explanation = Explanation { candidates, estimated_rows: wanted.round() as u64, ..Explanation::default() };
        Ok(Plan { work: vec![Work::Feed(feed, None)], indexes, explanation })
    }
}
