//! How many rows a part of a plan gives, from the catalog's statistics. Only the order of joins depends on it.

use datafusion::common::{DFSchema, JoinType, Result};
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{Expr, Join, LogicalPlan, TableScan};
use es2_access::encode;
use es2_storage::{Snapshot, TableView};

use super::filters::Columns;
use super::provider::Origin;
use super::table::source_of;
use crate::errors::external;

/// The guess for a condition that statistics say nothing of, and for rows that are not a table's.
pub(super) const OPAQUE_SHARE: f64 = 0.25;
const OPAQUE_ROWS: f64 = 1000.0;

/// Where a column's values come from. A filter leaves it as it is: it takes rows away, and the chance of each to find
/// a partner in a join stays the same.
#[derive(Clone, Copy)]
pub(super) struct Domain {
    pub distinct: f64,
    /// The rows that those values are in.
    pub rows: f64,
}

#[derive(Clone)]
pub(super) struct Estimate {
    pub rows: f64,
    /// One for each column.
    pub domains: Vec<Domain>,
}

/// The share of a table's rows that meets a condition.
pub(super) fn share(view: &TableView, filter: Option<&es2_types::Expr>) -> es2_types::Result<f64> {
    let Some(filter) = filter else { return Ok(1.0) };
    Ok(view.distribution(false)?.share(&encode::predicate(view.def(), filter)?.term()))
}

/// The share of all pairs of rows that agree in some columns. Those may be the parts of one key.
pub(super) fn matching_share(pairs: impl Iterator<Item = (Domain, Domain)>) -> f64 {
    let (mut product, mut greatest, mut rows) = (1.0, 1.0_f64, f64::INFINITY);
    for (left, right) in pairs {
        let distinct = left.distinct.max(right.distinct);
        (product, greatest, rows) = (product * distinct, greatest.max(distinct), rows.min(left.rows).min(right.rows));
    }
    1.0 / product.min(rows).max(greatest)
}

impl Estimate {
    fn unknown(rows: f64, schema: &DFSchema) -> Self {
        Self { rows, domains: vec![Domain { distinct: rows, rows }; schema.fields().len()] }
    }

    /// That of an expression over these rows.
    pub fn domain(&self, expr: &Expr, schema: &DFSchema) -> Domain {
        let domains =
            expr.column_refs().into_iter().filter_map(|it| self.domains.get(schema.maybe_index_of_column(it)?));
        let widest = domains.max_by(|a, b| a.distinct.total_cmp(&b.distinct));
        widest.copied().unwrap_or(Domain { distinct: 1.0, rows: self.rows })
    }

    /// That of a plan, from those of its inputs.
    pub fn of(plan: &LogicalPlan, inputs: Vec<Self>, snapshot: &Snapshot) -> Result<Self> {
        let at_most = |input: &Self, most: Option<usize>| Self {
            rows: most.map_or(input.rows, |it| input.rows.min(it as f64)),
            ..input.clone()
        };
        let mut estimate = match (plan, &inputs[..]) {
            (LogicalPlan::TableScan(scan), _) => Self::of_scan(scan, snapshot).map_err(external)?,
            (LogicalPlan::Join(join), [left, right]) => Self::of_join(join, left, right),
            (LogicalPlan::Projection(it), [input]) => Self {
                rows: input.rows,
                domains: it.expr.iter().map(|expr| input.domain(expr, it.input.schema())).collect(),
            },
            (LogicalPlan::Filter(it), [input]) => {
                Self { rows: input.rows * opaque_share(Some(&it.predicate)), ..input.clone() }
            }
            (LogicalPlan::Aggregate(it), [input]) => {
                let domains: Vec<_> = it.group_expr.iter().map(|expr| input.domain(expr, it.input.schema())).collect();
                let groups = domains.iter().map(|domain| domain.distinct).product::<f64>();
                let domains =
                    domains.iter().map(|domain| Domain { rows: domain.rows.min(groups), ..*domain }).collect();
                Self { rows: groups.min(input.rows), domains }
            }
            (LogicalPlan::Sort(it), [input]) => at_most(input, it.fetch),
            (LogicalPlan::Limit(it), [input]) => at_most(
                input,
                it.fetch
                    .as_ref()
                    .and_then(|it| crate::values::from_scalar(it.as_literal()?)?.as_i64()?.try_into().ok()),
            ),
            (LogicalPlan::Values(it), _) => Self::unknown(it.values.len() as f64, plan.schema()),
            (LogicalPlan::EmptyRelation(_), _) => Self::unknown(1.0, plan.schema()),
            (_, [input]) => input.clone(),
            (_, []) => Self::unknown(OPAQUE_ROWS, plan.schema()),
            _ => Self::unknown(inputs.iter().map(|input| input.rows).sum(), plan.schema()),
        };
        let rows = estimate.rows.max(1.0);
        estimate.domains.resize(plan.schema().fields().len(), Domain { distinct: rows, rows });
        Ok(Self { rows, ..estimate })
    }

    fn of_scan(scan: &TableScan, snapshot: &Snapshot) -> es2_types::Result<Self> {
        let Some((Origin::Table(def), schema)) = source_of(scan).map(|source| (&source.origin, &source.schema)) else {
            return Ok(Self::unknown(OPAQUE_ROWS, &scan.projected_schema));
        };
        let view = snapshot.view(def.id)?;
        let ((filter, others), distribution) =
            (Columns { def, schema }.divide(&scan.filters), view.distribution(false)?);
        let rows = (distribution.rows as f64).max(1.0);
        let domain = |column: usize| Domain {
            distinct: if def.key == [column] { rows } else { distribution.distinct(column).max(1.0) },
            rows,
        };
        let columns = scan.projection.clone().unwrap_or_else(|| (0..schema.fields().len()).collect());
        let share = share(&view, filter.as_ref())? * OPAQUE_SHARE.powi(others.len().min(4) as i32);
        Ok(Self { rows: rows * share, domains: columns.into_iter().map(domain).collect() })
    }

    fn of_join(join: &Join, left: &Self, right: &Self) -> Self {
        use JoinType::*;
        let pairs =
            join.on.iter().map(|(a, b)| (left.domain(a, join.left.schema()), right.domain(b, join.right.schema())));
        let matches = left.rows * right.rows * matching_share(pairs) * opaque_share(join.filter.as_ref());
        let both = [&left.domains[..], &right.domains].concat();
        let unmatched = |side: &Self| side.rows * (1.0 - matches / side.rows).max(OPAQUE_SHARE);
        let (rows, domains) = match join.join_type {
            Inner => (matches, both),
            Left => (matches.max(left.rows), both),
            Right => (matches.max(right.rows), both),
            Full => (matches.max(left.rows).max(right.rows), both),
            LeftSemi => (matches.min(left.rows), left.domains.clone()),
            RightSemi => (matches.min(right.rows), right.domains.clone()),
            LeftAnti => (unmatched(left), left.domains.clone()),
            RightAnti => (unmatched(right), right.domains.clone()),
            LeftMark => (left.rows, left.domains.clone()),
            RightMark => (right.rows, right.domains.clone()),
        };
        Self { rows, domains }
    }
}

fn opaque_share(condition: Option<&Expr>) -> f64 {
    OPAQUE_SHARE.powi(condition.map_or(0, |it| split_conjunction(it).len().min(4) as i32))
}
