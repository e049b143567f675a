//! Join-time filters. A hash join reads all of its left side first, so its keys can narrow the scans on its right.
//!
//! A filter on a column passes through an operator if what that gives for the rows which the filter keeps does not
//! depend on the rows which it drops. It need not drop any, because the join tests every row anyway.

use std::fmt;
use std::sync::{Arc, OnceLock};

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::compute::{cast, max, min};
use arrow::datatypes::{DataType, Int64Type, TimeUnit};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{JoinType, NullEquality, Result, ScalarValue};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::expressions::{CastExpr, Column};
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::{HashJoinExec, PartitionMode};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::recursive_query::RecursiveQueryExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PhysicalExpr, PlanProperties,
};
use es2_catalog::TableDef;
use es2_storage::KeySet;
use es2_types::expr::exact_column;
use es2_types::{Expr, IndexKind, Value};
use futures::{StreamExt, TryStreamExt};

use super::runs::RunsExec;
use super::{Plan, ScanExec, operator};
use crate::values::from_scalar;

/// So few keys also become a condition, which the table's key or an index can serve.
const FEW_KEYS: usize = 256;
/// That pays if the table has this many rows for each.
const ROWS_PER_KEY: u64 = 1024;
/// A set of more keys would take long to make, and drop little.
const MOST_KEYS: usize = 1 << 22;

/// The values of one of a join's keys on its left side, once that has been read.
#[derive(Default)]
pub(super) struct JoinKeys(OnceLock<Found>);

struct Found {
    set: Option<Arc<KeySet>>,
    few: Option<Vec<Value>>,
}

impl JoinKeys {
    pub fn set(&self) -> Option<Arc<KeySet>> {
        self.0.get()?.set.clone()
    }

    /// In a transaction it always pays, because then less counts as read.
    pub fn condition(&self, def: &TableDef, column: usize, rows: u64, in_transaction: bool) -> Option<Expr> {
        let few = self.0.get()?.few.as_ref()?;
        let is_led_to =
            def.key[0] == column || def.indexes.iter().any(|it| it.kind != IndexKind::Kd && it.columns[0] == column);
        let pays = in_transaction || is_led_to && few.len() as u64 * ROWS_PER_KEY <= rows;
        let condition = exact_column(&**def.names.get(column).filter(|_| pays)?).is_in(few);
        es2_access::encode::predicate(def, &condition).is_ok().then_some(condition)
    }

    fn fill(&self, arrays: &[ArrayRef]) -> Result<()> {
        let count: usize = arrays.iter().map(|array| array.len() - array.null_count()).sum();
        let rows = arrays
            .iter()
            .flat_map(|array| (0..array.len()).filter(|&row| array.is_valid(row)).map(move |row| (array, row)));
        let values = rows.map(|(array, row)| from_scalar(&ScalarValue::try_from_array(array, row).ok()?));
        let few = (count <= FEW_KEYS).then(|| values.collect()).flatten();
        let mut set = None;
        if arrays.iter().all(|array| is_integral(array.data_type())) {
            let arrays = arrays.iter().map(|array| cast(array, &DataType::Int64)).collect::<Result<Vec<_>, _>>()?;
            let arrays = || arrays.iter().map(|array| array.as_primitive::<Int64Type>());
            let bounds = arrays().filter_map(min).min().zip(arrays().filter_map(max).max());
            let values = arrays().flat_map(|array| array.iter().flatten());
            set = bounds.map(|(least, greatest)| Arc::new(KeySet::new(values, count, least, greatest)));
        }
        let _ = self.0.set(Found { set, few });
        Ok(())
    }
}

fn is_integral(ty: &DataType) -> bool {
    ty.is_signed_integer() || matches!(ty, DataType::Date32 | DataType::Timestamp(TimeUnit::Microsecond, _))
}

pub(crate) fn has_hash_join(plan: &Plan) -> bool {
    plan.exists(|node| Ok(node.is::<HashJoinExec>())).unwrap_or(false)
}

pub(crate) fn filter_by_joins(plan: Plan) -> Result<Plan> {
    // Its joins are run again and again, with other keys.
    if plan.exists(|node| Ok(node.is::<RecursiveQueryExec>()))? {
        return Ok(plan);
    }
    let connect = |node: Plan| {
        use JoinType::*;
        let Some(join) = node.downcast_ref::<HashJoinExec>().filter(|it| it.mode == PartitionMode::CollectLeft) else {
            return Ok(Transformed::no(node));
        };
        let mut keys = Vec::new();
        if is_plain(join) && matches!(join.join_type, Inner | Left | LeftSemi | LeftAnti | LeftMark | RightSemi) {
            for (left, right) in &join.on {
                let (found, ty) = (Arc::<JoinKeys>::default(), left.data_type(&join.left.schema())?);
                if !ty.is_floating()
                    && column_of(right, &join.right).is_some_and(|column| push(&join.right, column, &found))
                {
                    keys.push((left.clone(), found));
                }
            }
        }
        let (input, properties) = (join.left.clone(), join.left.properties().clone());
        keys.retain(|_| input.output_partitioning().partition_count() == 1);
        let children = vec![Arc::new(KeysExec { input, keys, properties }) as Plan, join.right.clone()];
        Ok(Transformed::yes(Arc::new(join.builder().with_new_children(children)?.build()?) as Plan))
    };
    plan.transform_up(connect).data()
}

fn is_plain(join: &HashJoinExec) -> bool {
    !join.null_aware && join.null_equality == NullEquality::NullEqualsNothing
}

/// The column of `input` whose values an expression has.
pub(super) fn column_of(expr: &Arc<dyn PhysicalExpr>, input: &Plan) -> Option<usize> {
    match expr.downcast_ref::<CastExpr>() {
        Some(cast) if *cast.cast_type() == DataType::Int64 => {
            column_of(cast.expr(), input).filter(|&column| input.schema().field(column).data_type().is_signed_integer())
        }
        _ => expr.downcast_ref::<Column>().map(Column::index),
    }
}

/// Hands the keys to every scan that they can narrow, and tells whether there is one.
fn push(plan: &Plan, column: usize, keys: &Arc<JoinKeys>) -> bool {
    if let Some(scan) = plan.downcast_ref::<ScanExec>() {
        scan.filter_by(column, keys);
        return true;
    }
    if let Some(join) = plan.downcast_ref::<HashJoinExec>().filter(|it| is_plain(it) && it.fetch().is_none()) {
        return push_through_join(join, column, keys);
    }
    let (children, None) = (plan.children(), plan.fetch()) else { return false };
    let [input] = children[..] else { return false };
    let group = |it: &AggregateExec| {
        let groups = Some(it.group_expr()).filter(|groups| groups.is_single() && it.limit_options().is_none())?;
        column_of(&groups.expr().get(column)?.0, input)
    };
    let below = if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
        column_of(&projection.expr()[column].expr, input)
    } else if let Some(filter) = plan.downcast_ref::<FilterExec>() {
        Some(filter.projection().as_ref().map_or(column, |columns| columns[column]))
    } else if let Some(runs) = plan.downcast_ref::<RunsExec>() {
        runs.groups.get(column).copied()
    } else if plan.is::<KeysExec>() || plan.is::<RepartitionExec>() || plan.is::<CoalescePartitionsExec>() {
        Some(column)
    } else {
        plan.downcast_ref().and_then(group)
    };
    below.is_some_and(|column| push(input, column, keys))
}

fn push_through_join(join: &HashJoinExec, column: usize, keys: &Arc<JoinKeys>) -> bool {
    use JoinType::*;
    let (column, width) = (join.projection.as_ref().map_or(column, |it| it[column]), join.left.schema().fields().len());
    let (is_left, column) = match join.join_type {
        Inner | Left | LeftSemi | LeftAnti | LeftMark if column < width => (true, column),
        Inner | Right if column >= width => (false, column - width),
        RightSemi | RightAnti => (false, column),
        _ => return false,
    };
    let (own, other) = if is_left { (&join.left, &join.right) } else { (&join.right, &join.left) };
    let pairs = join.on.iter().map(|(left, right)| if is_left { (left, right) } else { (right, left) });
    let equal =
        pairs.filter(|(key, _)| column_of(key, own) == Some(column)).filter_map(|(_, key)| column_of(key, other));
    equal.fold(push(own, column, keys), |has_scan, column| push(other, column, keys) | has_scan)
}

/// A join's left side. It starts only when it is wanted, so that the keys of the joins above it are known by then.
struct KeysExec {
    input: Plan,
    keys: Vec<(Arc<dyn PhysicalExpr>, Arc<JoinKeys>)>,
    properties: Arc<PlanProperties>,
}

impl fmt::Debug for KeysExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.fmt_as(DisplayFormatType::Default, f)
    }
}

impl DisplayAs for KeysExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "JoinKeys: [{}]", self.keys.iter().map(|(key, _)| key.to_string()).collect::<Vec<_>>().join(", "))
    }
}

impl ExecutionPlan for KeysExec {
    operator!("JoinKeys");

    fn children(&self) -> Vec<&Plan> {
        vec![&self.input]
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Plan>) -> Result<Plan> {
        Ok(Arc::new(Self {
            input: children.swap_remove(0),
            keys: self.keys.clone(),
            properties: self.properties.clone(),
        }))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (input, keys) = (self.input.clone(), self.keys.clone());
        let batches = futures::stream::once(async move { input.execute(partition, context) }).try_flatten().boxed();
        let state = (batches, keys.into_iter().map(|(key, found)| (key, found, Vec::new())).collect::<Vec<_>>(), 0);
        let stream = futures::stream::try_unfold(state, |(mut batches, mut keys, rows)| async move {
            let Some(batch) = batches.try_next().await? else {
                return keys.iter().try_for_each(|(_, found, arrays)| found.fill(arrays)).map(|()| None);
            };
            let rows = rows + batch.num_rows();
            keys.retain(|_| rows <= MOST_KEYS);
            for (key, _, arrays) in &mut keys {
                arrays.push(key.evaluate(&batch)?.into_array(batch.num_rows())?);
            }
            Ok(Some((batch, (batches, keys, rows))))
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), stream)))
    }
}
