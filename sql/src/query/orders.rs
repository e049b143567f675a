//! ORDER BY with LIMIT: how a scan can give only rows that may be among the first. They are still sorted afterwards.

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::logical_expr::{BinaryExpr, Expr, LogicalPlan, Operator, SortExpr};
use es2_access::{AccessPath, OrderRequest};
use es2_types::{IndexKind, limits};

use super::filters::Columns;
use crate::execution::Shortcut;
use crate::functions::DISTANCE;
use crate::values::from_scalar;

/// Fetching a row that an index has chosen costs about as much as scanning this many.
const FETCH_ROWS: f64 = 300.0;
/// So few rows are fetched, whatever the table's size.
const FEW_ROWS: f64 = 128.0;

/// The first rows in an order, which is in the columns of some plan.
#[derive(Clone, Debug)]
pub(super) struct Top {
    order: Vec<SortExpr>,
    count: usize,
}

impl Top {
    /// What is wanted of a plan's input, if `wanted` is of the plan.
    pub fn below(plan: &LogicalPlan, wanted: Option<Self>) -> Option<Self> {
        let input = |at: usize| match plan {
            LogicalPlan::Projection(projection) => Some(projection.expr[at].clone().unalias()),
            LogicalPlan::SubqueryAlias(alias) => Some(Expr::from(alias.input.schema().qualified_field(at))),
            _ => None,
        };
        match plan {
            LogicalPlan::Sort(sort) => {
                let order = sort.expr.iter().map(|it| it.with_expr(it.expr.clone().unalias_nested().data)).collect();
                sort.fetch.map(|count| Self { order, count })
            }
            LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) => {
                let Self { order, count } = wanted?;
                let replace = |expr: Expr| match expr
                    .try_as_col()
                    .map(|it| plan.schema().index_of_column(it))
                    .transpose()?
                    .and_then(input)
                {
                    Some(inner) => Ok(Transformed::yes(inner)),
                    None => Ok(Transformed::no(expr)),
                };
                let lowered =
                    |sort: SortExpr| Some(SortExpr { expr: sort.expr.transform_up(replace).data().ok()?, ..sort });
                Some(Self { order: order.into_iter().map(lowered).collect::<Option<_>>()?, count })
            }
            _ => None,
        }
    }

    /// `filters` are all in the scan's condition, which `share` of the table's `rows` meet.
    pub fn shortcut(
        &self,
        table: Columns<'_>,
        filters: &[Expr],
        path: AccessPath,
        rows: u64,
        share: impl Fn() -> f64,
    ) -> Option<Shortcut> {
        let count = self.count as u64;
        if let Some(nearest) = self.nearest(table).filter(|_| path != AccessPath::Scan) {
            return Some(Shortcut::Ordered(nearest, count));
        }
        let pinned = filters.iter().filter_map(|filter| match filter {
            Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) if right.as_literal().is_some() => {
                table.compared(left)
            }
            _ => None,
        });
        let pinned: Vec<_> = pinned.collect();
        let wanted = self
            .order
            .iter()
            .map(|sort| table.position(&sort.expr).map(|column| (column, sort)))
            .collect::<Option<Vec<_>>>()?;
        let wanted: Vec<_> = wanted.into_iter().filter(|(column, _)| !pinned.contains(column)).collect();
        let is_descending = !wanted.first()?.1.asc;
        let follows = |columns: &[usize]| {
            let mut free = columns.iter().filter(|column| !pinned.contains(column));
            wanted.iter().all(|(column, sort)| {
                let has_nulls_right = sort.nulls_first == is_descending || !table.schema.field(*column).is_nullable();
                free.next() == Some(column) && sort.asc != is_descending && has_nulls_right
            })
        };
        let indexes =
            table.def.indexes.iter().filter(|index| index.kind == IndexKind::BTree && follows(&index.columns));
        let wins = |index: &&std::sync::Arc<es2_catalog::IndexDef>| match path {
            AccessPath::Auto => {
                let is_all_wanted = pinned.len() == filters.len()
                    && index.columns.get(..pinned.len()).is_some_and(|it| it.iter().all(|it| pinned.contains(it)));
                let visited = if is_all_wanted { count as f64 } else { (count as f64 / share()).min(rows as f64) };
                visited <= FEW_ROWS.max(rows as f64 / FETCH_ROWS)
            }
            path => path == AccessPath::Index,
        };
        match indexes.into_iter().find(wins) {
            Some(index) => {
                Some(Shortcut::Ordered(OrderRequest::Index { name: index.name.clone(), is_descending }, count))
            }
            None => (!is_descending && follows(&table.def.key)).then_some(Shortcut::ByKey(count)),
        }
    }

    fn nearest(&self, table: Columns<'_>) -> Option<OrderRequest> {
        let [SortExpr { expr: Expr::ScalarFunction(call), asc: true, nulls_first: false }] = &self.order[..] else {
            return None;
        };
        let (columns, point) = (call.name() == DISTANCE).then(|| call.args.split_at(call.args.len() / 2))?;
        let column = |expr: &Expr| {
            table.position(
                if let Expr::Cast(cast) = expr
                    && cast.field.data_type() == &arrow::datatypes::DataType::Float64
                {
                    &cast.expr
                } else {
                    expr
                },
            )
        };
        let columns = columns.iter().map(column).collect::<Option<Vec<_>>>()?;
        let is_on = |own: &[usize]| own.len() == columns.len() && own.iter().all(|column| columns.contains(column));
        table.def.indexes.iter().find(|index| index.kind == IndexKind::Kd && is_on(&index.columns))?;
        let coordinate = |(&column, value): (&usize, &Expr)| {
            Some((table.def.names[column].to_string(), from_scalar(value.as_literal()?)?))
        };
        let point = columns.iter().zip(point).map(coordinate).collect::<Option<_>>()?;
        (self.count <= limits::NEAREST_ROWS).then_some(OrderRequest::Nearest { point, count: self.count as u64 })
    }
}
