//! The order of joins. Of the tables that inner joins connect, the two parts whose join is estimated to be smallest are
//! joined first, and so on. In every join the smaller side goes to the left, which is the one that is hashed.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchemaRef, JoinConstraint, JoinType, NullEquality, Result};
use datafusion::logical_expr::utils::{conjunction, split_conjunction_owned};
use datafusion::logical_expr::{Expr, Join, LogicalPlan, Projection};
use es2_storage::Snapshot;

use super::estimates::{Domain, Estimate, OPAQUE_SHARE, matching_share};

/// More parts than this keep the order that they were written in.
const MOST_PARTS: usize = 32;

/// Some of the parts that inner joins connect, as bits.
type Parts = u32;

pub(super) fn order(plan: LogicalPlan, snapshot: &Snapshot) -> Result<Transformed<LogicalPlan>> {
    if plan.exists(|node| Ok(matches!(node, LogicalPlan::Join(_))))? {
        return Ok(Transformed::yes(arrange(plan, snapshot)?.0));
    }
    plan.transform_up(|node| node.map_subqueries(|subquery| order(subquery, snapshot)))
}

fn arrange(plan: LogicalPlan, snapshot: &Snapshot) -> Result<(LogicalPlan, Estimate)> {
    if let Some(graph) = inner(&plan).and_then(|_| Graph::of(&plan)) {
        return graph.join_all(plan.schema(), snapshot);
    }
    let mut inputs = Vec::new();
    let plan = plan.map_subqueries(|subquery| order(subquery, snapshot))?.data.map_children(|input| {
        let (input, estimate) = arrange(input, snapshot)?;
        inputs.push(estimate);
        Ok(Transformed::yes(input))
    })?;
    let is_left_larger = matches!(&inputs[..], [left, right] if left.rows > right.rows);
    let estimate = Estimate::of(&plan.data, inputs, snapshot)?;
    match plan.data {
        LogicalPlan::Join(join)
            if is_left_larger
                && !join.null_aware
                && !matches!(join.join_type, JoinType::LeftMark | JoinType::RightMark) =>
        {
            let Join { left, right, on, filter, join_type, join_constraint, schema, null_equality, .. } = join;
            let on = on.into_iter().map(|(left, right)| (right, left)).collect();
            let swapped =
                Join::try_new(right, left, on, filter, join_type.swap(), join_constraint, null_equality, false)?;
            Ok((with_columns(LogicalPlan::Join(swapped), &schema)?, estimate))
        }
        plan => Ok((plan, estimate)),
    }
}

fn with_columns(plan: LogicalPlan, schema: &DFSchemaRef) -> Result<LogicalPlan> {
    let columns = schema.columns().into_iter().map(Expr::Column).collect();
    Projection::try_new_with_schema(columns, Arc::new(plan), schema.clone()).map(LogicalPlan::Projection)
}

fn inner(plan: &LogicalPlan) -> Option<&Join> {
    match plan {
        LogicalPlan::Join(join)
            if join.join_type == JoinType::Inner && join.null_equality == NullEquality::NullEqualsNothing =>
        {
            Some(join)
        }
        LogicalPlan::Projection(it) if it.expr.iter().all(|expr| matches!(expr, Expr::Column(_))) => inner(&it.input),
        _ => None,
    }
}

/// One side of an equality.
struct End {
    expr: Expr,
    parts: Parts,
    /// The same for all the ends that equalities connect.
    class: usize,
}

#[derive(Default)]
struct Graph {
    leaves: Vec<LogicalPlan>,
    ends: Vec<End>,
    equalities: Vec<(usize, usize)>,
    /// The other conditions, with the parts that each needs.
    conditions: Vec<(Expr, Parts)>,
}

struct Tree {
    plan: LogicalPlan,
    estimate: Estimate,
    parts: Parts,
}

impl Tree {
    fn has(&self, parts: Parts) -> bool {
        parts & !self.parts == 0
    }

    fn domain(&self, end: &End) -> Domain {
        self.estimate.domain(&end.expr, self.plan.schema())
    }
}

impl Graph {
    /// `None` if its parts cannot be joined in just any order.
    fn of(plan: &LogicalPlan) -> Option<Self> {
        fn flatten<'a>(plan: &'a LogicalPlan, leaves: &mut Vec<LogicalPlan>, joins: &mut Vec<&'a Join>) {
            let Some(join) = inner(plan) else { return leaves.push(plan.clone()) };
            joins.push(join);
            [&join.left, &join.right].into_iter().for_each(|side| flatten(side, leaves, joins));
        }
        let (mut graph, mut joins, mut owners) = (Self::default(), Vec::new(), HashMap::<Column, Parts>::new());
        flatten(plan, &mut graph.leaves, &mut joins);
        let first = graph.leaves.first().filter(|_| graph.leaves.len() <= MOST_PARTS)?.schema().as_ref().clone();
        // Columns that a projection has hidden so far must not clash with others.
        let all = graph.leaves[1..].iter().try_fold(first, |all, leaf| all.join(leaf.schema()).ok())?;
        all.check_names().ok()?;
        for (number, leaf) in graph.leaves.iter().enumerate() {
            owners.extend(leaf.schema().columns().into_iter().map(|column| (column, 1 << number)));
        }
        let parts = |expr: &Expr| {
            let is_fixed = |it: &Expr| Ok(it.is_volatile_node() || matches!(it, Expr::ScalarSubquery(_)));
            let parts = expr.column_refs().into_iter().try_fold(0, |parts, column| Some(parts | owners.get(column)?));
            parts.filter(|_| !expr.exists(is_fixed).unwrap_or(true))
        };
        for join in joins {
            for (left, right) in &join.on {
                match (parts(left)?, parts(right)?) {
                    (a, b) if a.is_power_of_two() && b.is_power_of_two() && a != b => {
                        graph.connect([(left, a), (right, b)])
                    }
                    // It might no longer be a join's key.
                    _ => return None,
                }
            }
            for condition in join.filter.clone().map(split_conjunction_owned).unwrap_or_default() {
                graph.conditions.push((condition.clone(), parts(&condition)?));
            }
        }
        Some(graph)
    }

    fn connect(&mut self, sides: [(&Expr, Parts); 2]) {
        let [left, right] = sides.map(|(expr, parts)| {
            let number = self.ends.iter().position(|end| end.expr == *expr).unwrap_or(self.ends.len());
            self.ends.extend((number == self.ends.len()).then(|| End { expr: expr.clone(), parts, class: number }));
            number
        });
        let (kept, merged) = (self.ends[left].class, self.ends[right].class);
        self.ends.iter_mut().filter(|end| end.class == merged).for_each(|end| end.class = kept);
        self.equalities.push((left, right));
    }

    /// The equalities between two trees: those that were written, and one that follows for each class that has none.
    fn between(&self, left: &Tree, right: &Tree) -> Vec<(&End, &End)> {
        let written =
            self.equalities.iter().flat_map(|&(a, b)| [(a, b), (b, a)]).map(|(a, b)| (&self.ends[a], &self.ends[b]));
        let mut pairs: Vec<_> = written.filter(|(a, b)| left.has(a.parts) && right.has(b.parts)).collect();
        for a in self.ends.iter().filter(|end| left.has(end.parts)) {
            let other = self.ends.iter().find(|b| b.class == a.class && right.has(b.parts));
            pairs.extend(other.filter(|_| pairs.iter().all(|(own, _)| own.class != a.class)).map(|b| (a, b)));
        }
        pairs
    }

    /// Whether no equality connects two trees, and the rows of their join.
    fn weigh(&self, left: &Tree, right: &Tree) -> (bool, f64) {
        let mut pairs = self.between(left, right);
        pairs.sort_by_key(|(end, _)| end.class);
        pairs.dedup_by_key(|(end, _)| end.class);
        let share = matching_share(pairs.iter().map(|(a, b)| (left.domain(a), right.domain(b))));
        let conditions = self.conditions.iter().filter(|(_, parts)| parts & !(left.parts | right.parts) == 0).count();
        (
            pairs.is_empty(),
            left.estimate.rows * right.estimate.rows * share * OPAQUE_SHARE.powi(conditions.min(4) as i32),
        )
    }

    fn join_all(mut self, schema: &DFSchemaRef, snapshot: &Snapshot) -> Result<(LogicalPlan, Estimate)> {
        let tree = |(number, leaf): (usize, _)| {
            arrange(leaf, snapshot).map(|(plan, estimate)| Tree { plan, estimate, parts: 1_u32 << number })
        };
        let mut trees =
            std::mem::take(&mut self.leaves).into_iter().enumerate().map(tree).collect::<Result<Vec<_>>>()?;
        loop {
            let pairs = (0..trees.len()).flat_map(|b| (0..b).map(move |a| (a, b)));
            let weighed = pairs.map(|(a, b)| (self.weigh(&trees[a], &trees[b]), a, b));
            let Some(((_, rows), a, b)) = weighed.min_by(|(x, ..), (y, ..)| x.0.cmp(&y.0).then(x.1.total_cmp(&y.1)))
            else {
                break;
            };
            let (second, first) = (trees.remove(b), trees.remove(a));
            let (left, right) =
                if first.estimate.rows <= second.estimate.rows { (first, second) } else { (second, first) };
            let on = self.between(&left, &right).into_iter().map(|(a, b)| (a.expr.clone(), b.expr.clone())).collect();
            let parts = left.parts | right.parts;
            let filter = conjunction(self.conditions.extract_if(.., |(_, own)| *own & !parts == 0).map(|(it, _)| it));
            let estimate =
                Estimate { rows: rows.max(1.0), domains: [left.estimate.domains, right.estimate.domains].concat() };
            let (left, right, nulls) = (left.plan.into(), right.plan.into(), NullEquality::NullEqualsNothing);
            let join = Join::try_new(left, right, on, filter, JoinType::Inner, JoinConstraint::On, nulls, false)?;
            trees.push(Tree { plan: LogicalPlan::Join(join), estimate, parts });
        }
        let Tree { plan, estimate, .. } = trees.swap_remove(0);
        let domains =
            schema.columns().into_iter().map(|column| estimate.domain(&Expr::Column(column), plan.schema())).collect();
        Ok((with_columns(plan, schema)?, Estimate { domains, ..estimate }))
    }
}
