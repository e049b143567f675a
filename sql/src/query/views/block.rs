//! An aggregate over inner joins, in a form in which two can be compared: a column is named by its table's identity and
//! its place there, whatever a query calls them.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Column, DFSchema, NullEquality};
use datafusion::logical_expr::utils::{grouping_set_to_exprlist, split_conjunction};
use datafusion::logical_expr::{Aggregate, BinaryExpr, Expr, JoinType, LogicalPlan, Operator};
use es2_catalog::TableDef;

use crate::query::provider::Origin;
use crate::query::table::source_of;

pub(super) struct Block {
    /// The FROM clause.
    pub tables: Vec<Arc<TableDef>>,
    /// From ON and WHERE.
    pub conditions: Vec<Expr>,
    /// The aggregate's columns: its groups, and then its aggregates.
    pub outputs: Vec<Expr>,
    pub groups: usize,
}

/// A column of the table with this place in a FROM clause.
pub(super) fn column(tables: &[Arc<TableDef>], mention: usize, position: usize) -> Expr {
    let id = tables[mention].id;
    let earlier = tables[..mention].iter().filter(|def| def.id == id).count();
    Expr::Column(Column::from_name(format!("{}.{earlier}.{position}", id.0)))
}

fn gather(plan: &LogicalPlan, tables: &mut Vec<Arc<TableDef>>, conditions: &mut Vec<Expr>) -> Option<()> {
    match plan {
        LogicalPlan::Filter(filter) => conditions.push(filter.predicate.clone()),
        LogicalPlan::Join(join)
            if join.join_type == JoinType::Inner && join.null_equality == NullEquality::NullEqualsNothing =>
        {
            conditions
                .extend(join.on.iter().map(|(left, right)| left.clone().eq(right.clone())).chain(join.filter.clone()));
        }
        LogicalPlan::SubqueryAlias(alias) if matches!(*alias.input, LogicalPlan::TableScan(_)) => {}
        LogicalPlan::TableScan(scan)
            if scan.projection.is_none() && scan.filters.is_empty() && scan.fetch.is_none() =>
        {
            let Origin::Table(def) = &source_of(scan)?.origin else { return None };
            tables.push(def.clone());
        }
        _ => return None,
    }
    plan.inputs().into_iter().try_for_each(|input| gather(input, tables, conditions))
}

/// An expression without aliases, and with `columns` in place of those of `schema`. `None` unless it follows from
/// those alone.
pub(super) fn restated(expr: &Expr, schema: &DFSchema, columns: &[Expr]) -> Option<Expr> {
    use Expr::*;
    let mut is_plain = true;
    let restate = |node: Expr| {
        is_plain &= !node.is_volatile_node()
            && !matches!(node, Exists(_) | InSubquery(_) | ScalarSubquery(_) | SetComparison(_))
            && !matches!(node, OuterReferenceColumn(..) | GroupingSet(_));
        Ok(Transformed::yes(match node {
            Alias(alias) => *alias.expr,
            Column(column) => columns[schema.index_of_column(&column)?].clone(),
            BinaryExpr(self::BinaryExpr { left, op: Operator::Eq, right }) if left > right => (*right).eq(*left),
            other => other,
        }))
    };
    let restated = (schema.fields().len() == columns.len()).then(|| expr.clone().transform_up(restate).data().ok())?;
    restated.filter(|_| is_plain)
}

impl Block {
    pub fn of(aggregate: &Aggregate) -> Option<Self> {
        let (mut tables, mut conditions) = (Vec::new(), Vec::new());
        gather(&aggregate.input, &mut tables, &mut conditions)?;
        let positions =
            tables.iter().enumerate().flat_map(|(mention, def)| (0..def.names.len()).map(move |at| (mention, at)));
        let columns: Vec<_> = positions.map(|(mention, position)| column(&tables, mention, position)).collect();
        let restate = |expr: &Expr| restated(expr, aggregate.input.schema(), &columns);
        // A group that is named twice is one column.
        let groups = grouping_set_to_exprlist(&aggregate.group_expr).ok()?;
        (groups.len() + aggregate.aggr_expr.len() == aggregate.schema.fields().len()).then_some(())?;
        aggregate.group_expr.iter().all(|group| !matches!(group, Expr::GroupingSet(_))).then_some(())?;
        Some(Self {
            conditions: conditions.iter().flat_map(split_conjunction).map(restate).collect::<Option<_>>()?,
            outputs: groups.iter().copied().chain(&aggregate.aggr_expr).map(restate).collect::<Option<_>>()?,
            groups: groups.len(),
            tables,
        })
    }

    /// The conditions of a HAVING clause that can be compared, each with `None` for one that cannot.
    pub fn having(&self, aggregate: &Aggregate, clause: Option<&Expr>) -> Vec<Option<Expr>> {
        clause
            .into_iter()
            .flat_map(split_conjunction)
            .map(|it| restated(it, &aggregate.schema, &self.outputs))
            .collect()
    }

    /// Each column that its joins make equal to others, with the one that stands for them all.
    pub fn representatives(&self) -> Vec<(Expr, Expr)> {
        let mut classes = Vec::<HashSet<&Expr>>::new();
        for condition in &self.conditions {
            // Floats that are equal may still differ.
            if let Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) = condition
                && [left, right]
                    .iter()
                    .all(|side| self.type_of(side).is_some_and(|ty| !es2_types::coerce::is_float(ty)))
                && self.type_of(left) == self.type_of(right)
            {
                let joined = classes.extract_if(.., |class| class.contains(&**left) || class.contains(&**right));
                let class = joined.flatten().chain([&**left, &**right]).collect();
                classes.push(class);
            }
        }
        let of_class = |class: &HashSet<&Expr>| {
            let first = class.iter().min_by_key(|it| it.to_string()).map(|&it| it.clone()).unwrap_or_default();
            class.iter().map(|&own| (own.clone(), first.clone())).collect::<Vec<_>>()
        };
        classes.iter().flat_map(of_class).collect()
    }

    /// The mention and the position of a plain column.
    pub fn place_of(&self, expr: &Expr) -> Option<(usize, usize)> {
        let position = expr.try_as_col()?.name.rsplit('.').next()?.parse().ok()?;
        (0..self.tables.len())
            .find(|&mention| column(&self.tables, mention, position) == *expr)
            .map(|it| (it, position))
    }

    pub fn type_of(&self, expr: &Expr) -> Option<es2_types::Type> {
        self.place_of(expr).map(|(mention, position)| self.tables[mention].types[position])
    }
}
