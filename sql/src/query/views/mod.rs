//! Answering a query from a synchronous view.
//!
//! The view's own query is planned as any other is, so expressions that are written alike come out equal. An aggregate
//! can be read from the view if it has the view's tables and conditions, and if its groups and further conditions follow
//! from the view's groups. Where they are coarser, the view's totals are aggregated again.

mod block;
mod periods;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use arrow::datatypes::DataType;
use block::Block;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, Result};
use datafusion::functions_aggregate::min_max::{max, min};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{
    Aggregate, Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, Projection, cast, lit, when,
};
use es2_catalog::{TableDef, TableId, ViewDef};
use es2_types::Type;
use parking_lot::Mutex;
use sqlparser::ast::Statement;

use super::Query;
use super::provider::Source;
use crate::functions::exact_sum;
use crate::run::{Run, is_current};
use crate::values::query_type;

/// The views that have what a run would find in their tables.
pub(super) fn usable(run: &Run<'_>) -> es2_types::Result<Vec<Arc<TableDef>>> {
    let mut usable = Vec::new();
    for (def, view) in run.snapshot.views().filter(|_| run.path != es2_access::AccessPath::Scan) {
        let has_written = || run.with(|open| Ok(view.tables.iter().any(|&table| open.has_written(table))));
        if view.is_synchronous() && run.snapshot.table(def.id).is_ok() && !(run.transaction.is_some() && has_written()?)
        {
            usable.push(def.clone());
        }
    }
    Ok(usable)
}

/// A view, with what it stores in the terms of a query.
struct Candidate {
    def: Arc<TableDef>,
    block: Block,
    having: Vec<Expr>,
    /// For each of the block's outputs, its stored column if it has one, and its type in a query.
    stored: Vec<Option<(usize, DataType)>>,
    representatives: Vec<(Expr, Expr)>,
}

/// The views that were planned, since that takes as long as planning a query does.
#[derive(Default)]
pub(crate) struct Candidates(Mutex<HashMap<TableId, Arc<Candidate>>>);

impl Candidates {
    fn get(&self, def: &Arc<TableDef>, run: &Run<'_>) -> Option<Arc<Candidate>> {
        let is_current =
            |it: &Candidate| it.block.tables.iter().chain([&it.def]).all(|def| is_current(&run.snapshot, def));
        let known = self.0.lock().get(&def.id).filter(|known| is_current(known)).cloned();
        known.or_else(|| {
            let (new, mut all) = (Arc::new(Candidate::new(def, run)?), self.0.lock());
            all.retain(|_, known| is_current(known));
            all.insert(def.id, new.clone());
            Some(new)
        })
    }
}

fn sorted(mut ids: Vec<TableId>) -> Vec<TableId> {
    ids.sort_unstable();
    ids
}

fn ids(tables: &[Arc<TableDef>]) -> Vec<TableId> {
    sorted(tables.iter().map(|def| def.id).collect())
}

fn named(name: impl Into<String>) -> Expr {
    Expr::Column(Column::from_name(name))
}

impl Candidate {
    /// `None` if its query cannot be planned.
    fn new(def: &Arc<TableDef>, run: &Run<'_>) -> Option<Self> {
        let (text, columns) = es2_views::totals_query(def, &run.snapshot).ok()?;
        let Statement::Query(tree) = crate::syntax::parse(&text).ok()?.statement else { return None };
        let plan = Query::new(*tree, None).analyze(run, Vec::new()).ok()?;
        let LogicalPlan::Projection(projection) = &plan.logical else { return None };
        let (clause, below) = match &*projection.input {
            LogicalPlan::Filter(filter) => (Some(&filter.predicate), &*filter.input),
            other => (None, other),
        };
        let LogicalPlan::Aggregate(aggregate) = below else { return None };
        let block = Block::of(aggregate)?;
        let mut stored = vec![None; block.outputs.len()];
        for (item, column) in projection.expr.iter().zip(columns) {
            let at = aggregate.schema.index_of_column(item.clone().unalias_nested().data.try_as_col()?).ok()?;
            stored[at] = Some((column, aggregate.schema.field(at).data_type().clone()));
        }
        let having = block.having(aggregate, clause).into_iter().collect::<Option<_>>()?;
        Some(Self { def: def.clone(), representatives: block.representatives(), block, having, stored })
    }

    fn represented(&self, expr: &Expr) -> Option<Expr> {
        let represent = |node: Expr| {
            let other = self.representatives.iter().find(|(own, _)| *own == node);
            Ok(other.map_or(Transformed::no(node), |(_, first)| Transformed::yes(first.clone())))
        };
        expr.clone().transform_up(represent).data().ok()
    }

    /// The stored column that has one of its `outputs`, in the type that a query gives that.
    fn find(&self, wanted: &Expr, outputs: std::ops::Range<usize>) -> Option<Expr> {
        let wanted = self.represented(wanted);
        let mut alike = outputs.filter(|&at| self.represented(&self.block.outputs[at]) == wanted);
        let (column, ty) = alike.find_map(|at| self.stored[at].clone())?;
        let own = named(self.def.stored.field(column).name());
        Some(if query_type(self.def.types[column]) == ty { own } else { cast(own, ty) })
    }

    /// An expression in its stored columns, if that follows from its groups.
    fn of_groups(&self, expr: &Expr) -> Option<Expr> {
        let (mut follows, group) = (true, |expr: &Expr| self.find(expr, 0..self.block.groups));
        let truncated = |time: &Expr, truncated: &Expr| {
            group(truncated).filter(|_| matches!(self.block.type_of(time), Some(Type::Timestamp | Type::TimestampTz)))
        };
        let lower = |node: Expr| {
            Ok(match group(&node).or_else(|| periods::from_truncated(&node, truncated)) {
                Some(column) => Transformed::new(column, true, TreeNodeRecursion::Jump),
                None => {
                    follows &= node.try_as_col().is_none();
                    Transformed::no(node)
                }
            })
        };
        expr.clone().transform_down(lower).data().ok().filter(|_| follows)
    }

    fn total(&self, aggregate: &Expr) -> Option<Expr> {
        let totals = self.block.groups..self.block.outputs.len();
        self.find(aggregate, totals.clone()).or_else(|| {
            // To count a column that is never NULL is to count rows.
            let Expr::AggregateFunction(mut call) = aggregate.clone() else { return None };
            let (mention, position) =
                self.block.place_of(&std::mem::replace(call.params.args.first_mut()?, lit(1_i64)))?;
            let counts_rows =
                call.func.name() == "count" && !self.block.tables[mention].stored.field(position).is_nullable();
            self.find(&Expr::AggregateFunction(call), totals).filter(|_| counts_rows)
        })
    }

    /// A plan with the columns of `aggregate`, of which the query reads those that are `used`.
    fn answer(
        &self,
        aggregate: &Aggregate,
        block: &Block,
        having: &[Option<Expr>],
        used: &dyn Fn(usize) -> bool,
    ) -> Option<LogicalPlan> {
        let (own, groups) = (&self.block, &block.outputs[..block.groups]);
        let has_its_rows =
            ids(&own.tables) == ids(&block.tables) && own.conditions.iter().all(|it| block.conditions.contains(it));
        let further = block.conditions.iter().filter(|condition| !own.conditions.contains(condition));
        let further = has_its_rows.then(|| further.map(|it| self.of_groups(it)).collect::<Option<Vec<_>>>())??;
        // The planner adds the columns that follow from a key to the groups, also those that no one reads.
        let is_implied = |at: usize| {
            block.place_of(&groups[at]).is_some_and(|(mention, position)| {
                let key = &block.tables[mention].key;
                !used(at)
                    && !key.contains(&position)
                    && key.iter().all(|&it| groups.contains(&block::column(&block.tables, mention, it)))
            })
        };
        let group = |(at, group)| if is_implied(at) { Some(None) } else { self.of_groups(group).map(Some) };
        let mut items = groups.iter().enumerate().map(group).collect::<Option<Vec<_>>>()?;
        let is_kept = |at: usize| {
            let is_key = self.stored[at].as_ref().is_some_and(|(column, _)| self.def.key.contains(column));
            !is_key || groups.iter().any(|group| self.represented(group) == self.represented(&own.outputs[at]))
        };
        // Without groups there is one row, whatever the further conditions say; with them, none for an empty view.
        let is_alike = (0..own.groups).all(is_kept) && (own.groups > 0 || further.is_empty());
        let has_its_groups = self.having.iter().all(|condition| is_alike && having.contains(&Some(condition.clone())));
        (has_its_groups && (own.groups > 0 || groups.is_empty())).then_some(())?;
        for total in &block.outputs[block.groups..] {
            items.push(Some(self.total(total)?));
        }

        let scan = LogicalPlanBuilder::scan("view", Arc::new(Source::of_view(&self.def)), None);
        let mut plan =
            conjunction(further).into_iter().try_fold(scan.ok()?, LogicalPlanBuilder::filter).ok()?.build().ok()?;
        if !is_alike {
            plan = regroup(plan, &mut items, block)?;
        }
        let shown = items.into_iter().zip(aggregate.schema.iter()).map(|(item, (table, field))| {
            let item = item.filter(|_| !field.data_type().is_null());
            let item =
                item.unwrap_or(lit(datafusion::common::ScalarValue::Null)).cast_to(field.data_type(), plan.schema())?;
            Ok(item.alias_qualified(table.cloned(), field.name()))
        });
        Projection::try_new(shown.collect::<Result<_>>().ok()?, plan.into()).ok().map(LogicalPlan::Projection)
    }
}

/// Aggregates a view's rows by coarser groups, and makes `items` the columns of that.
fn regroup(rows: LogicalPlan, items: &mut [Option<Expr>], block: &Block) -> Option<LogicalPlan> {
    let (mut groups, mut totals) = (Vec::new(), Vec::new());
    for (at, item) in items.iter_mut().enumerate().filter_map(|(at, item)| Some((at, item.as_mut()?))) {
        let name = format!("item {at}");
        let own = std::mem::replace(item, named(&name));
        match &block.outputs[at] {
            Expr::AggregateFunction(call) => totals.push(match call.func.name() {
                "min" => min(own).alias(name),
                "max" => max(own).alias(name),
                function => {
                    if function == "count" {
                        *item = when(item.clone().is_null(), lit(0_i64))
                            .otherwise(cast(item.clone(), DataType::Int64))
                            .ok()?;
                    }
                    exact_sum().call(vec![own]).alias(name)
                }
            }),
            _ => groups.push(own.alias(name)),
        }
    }
    Aggregate::try_new(rows.into(), groups, totals).ok().map(LogicalPlan::Aggregate)
}

/// A select list with a view in place of the aggregate that it is over. `above` leads from that list down to `plan`.
fn replace(
    plan: &LogicalPlan,
    above: &[&LogicalPlan],
    views: &[Arc<Candidate>],
    read: &mut Vec<String>,
) -> Option<LogicalPlan> {
    let input = match plan {
        LogicalPlan::Aggregate(aggregate) if !above.is_empty() => {
            let (block, mut used, mut has_subquery) = (Block::of(aggregate)?, HashSet::new(), false);
            for node in above {
                used.extend(node.expressions().iter().flat_map(Expr::column_refs).map(|column| column.name.clone()));
                node.apply_subqueries(|_| Ok((has_subquery = true, TreeNodeRecursion::Stop).1)).ok()?;
            }
            let clause =
                if let Some(LogicalPlan::Filter(filter)) = above.last() { Some(&filter.predicate) } else { None };
            let (having, used) = (block.having(aggregate, clause), |at| {
                has_subquery || used.contains(aggregate.schema.field(at).name())
            });
            return views.iter().find_map(|view| {
                view.answer(aggregate, &block, &having, &used).inspect(|_| read.push(view.def.name.clone()))
            });
        }
        LogicalPlan::Projection(projection) if above.is_empty() => &projection.input,
        LogicalPlan::Filter(filter) if !above.is_empty() => &filter.input,
        LogicalPlan::Window(window) if !above.is_empty() => &window.input,
        _ => return None,
    };
    let input = replace(input, &[above, &[plan]].concat(), views, read)?;
    plan.clone().map_children(|_| Ok(Transformed::yes(input.clone()))).data().ok()
}

/// The views over the very tables of one of a plan's aggregates, the smallest first.
fn candidates(plan: &LogicalPlan, usable: &[Arc<TableDef>], run: &Run<'_>) -> Result<Vec<Arc<Candidate>>> {
    let mut aggregated = Vec::new();
    plan.apply_with_subqueries(|node| {
        if let LogicalPlan::Aggregate(aggregate) = node {
            aggregated.extend(Block::of(aggregate).map(|block| ids(&block.tables)));
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    let is_wanted = |view: &Arc<ViewDef>| aggregated.contains(&sorted(view.tables.clone()));
    let wanted = usable.iter().filter(|def| def.view.as_ref().is_some_and(is_wanted));
    let mut candidates: Vec<_> = wanted.filter_map(|def| run.engine.views.get(def, run)).collect();
    candidates.sort_by_cached_key(|it| run.snapshot.view(it.def.id).map_or(0, |rows| rows.estimated_rows()));
    Ok(candidates)
}

/// A plan that reads views in place of the aggregates that they have, and the names of those views.
pub(super) fn read_from(
    plan: LogicalPlan,
    usable: &[Arc<TableDef>],
    run: &Run<'_>,
) -> Result<(LogicalPlan, Vec<String>)> {
    let (views, mut read) = (&if usable.is_empty() { Vec::new() } else { candidates(&plan, usable, run)? }, Vec::new());
    if views.is_empty() {
        return Ok((plan, read));
    }
    let replace = |node| Ok(replace(&node, &[], views, &mut read).map_or(Transformed::no(node), Transformed::yes));
    let plan = plan.transform_up_with_subqueries(replace)?;
    // What is above a view's columns must agree with them on which can be NULL.
    let settle =
        |plan: LogicalPlan| plan.transform_up_with_subqueries(|it| it.recompute_schema().map(Transformed::yes));
    Ok((if plan.transformed { settle(plan.data)?.data } else { plan.data }, read))
}
