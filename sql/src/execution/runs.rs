//! Grouping by the first columns of a table's key, with no hash table.
//!
//! A group is then a run of rows. Those that lie within a batch are whole, and are given at once. Only a batch's first
//! and last may go on in another, so their states go to an ordinary final aggregate.

use std::fmt;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, UInt32Array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::kernels::cmp::distinct;
use arrow::compute::take;
use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::EmitTo;
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::stream::{RecordBatchReceiverStreamBuilder, RecordBatchStreamAdapter};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning, PlanProperties,
};
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;

use super::{Plan, ScanExec, operator};
use crate::errors::external;
use crate::values;

/// The rule that puts it in place of a pair of aggregates.
#[derive(Debug)]
pub(crate) struct AggregateRuns;

impl PhysicalOptimizerRule for AggregateRuns {
    fn optimize(&self, plan: Plan, _: &ConfigOptions) -> Result<Plan> {
        plan.transform_up(|node| {
            Ok(RunsExec::replacing(&node).map_or(Transformed::no(node), |it| Transformed::yes(Arc::new(it) as Plan)))
        })
        .data()
    }

    fn name(&self) -> &str {
        "aggregate_runs"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

#[derive(Clone)]
pub(super) struct RunsExec {
    input: Plan,
    /// The columns of the input that it groups by.
    pub groups: Vec<usize>,
    partial: AggregateExec,
    properties: Arc<PlanProperties>,
}

impl RunsExec {
    fn replacing(node: &Plan) -> Option<Self> {
        let last = node
            .downcast_ref::<AggregateExec>()
            .filter(|it| matches!(it.mode(), AggregateMode::Final | AggregateMode::FinalPartitioned))?;
        let partial = last.input().downcast_ref::<AggregateExec>().filter(|it| *it.mode() == AggregateMode::Partial)?;
        let is_plain =
            partial.aggr_expr().iter().all(|it| it.groups_accumulator_supported() && it.order_bys().is_empty());
        let groups = Some(partial.group_expr()).filter(|it| is_plain && it.is_single() && !it.is_empty())?;
        let groups =
            groups.expr().iter().map(|(it, _)| it.downcast_ref().map(Column::index)).collect::<Option<Vec<_>>>()?;
        let input = partial.input().downcast_ref::<ScanExec>()?.by_stretch(&groups)?;
        let (order, one) = (EquivalenceProperties::new(node.schema()), Partitioning::UnknownPartitioning(1));
        let properties = PlanProperties::new(order, one, EmissionType::Both, Boundedness::Bounded).into();
        Some(Self { input, groups, partial: partial.clone(), properties })
    }

    /// The states of a batch's first and last group, and the results of those between.
    fn aggregate(&self, batch: &RecordBatch) -> Result<(RecordBatch, RecordBatch)> {
        let rows = batch.num_rows();
        let mut changes = BooleanBuffer::new_unset(rows - 1);
        for column in self.groups.iter().map(|&column| batch.column(column)) {
            changes = &changes | distinct(&column.slice(0, rows - 1), &column.slice(1, rows - 1))?.values();
        }
        let mut starts: Vec<u32> = [0].into_iter().chain(changes.set_indices_u32().map(|row| row + 1)).collect();
        let (count, edges) = (starts.len(), starts.len().min(2));
        // The last group is numbered 0, so that the two which are not whole come first.
        let (mut numbers, mut number) = (vec![0; rows], 0);
        starts.iter().for_each(|&start| numbers[start as usize] = 1);
        for is_start in &mut numbers[..starts[count - 1] as usize] {
            number += *is_start;
            *is_start = number;
        }
        numbers[starts[count - 1] as usize] = 0;
        starts.rotate_right(1);
        let (starts, mut states, mut results) = (UInt32Array::from(starts), Vec::<ArrayRef>::new(), Vec::new());
        for &column in &self.groups {
            let values = take(batch.column(column), &starts, None)?;
            states.push(values.clone());
            results.push(values.slice(edges, count - edges));
        }
        for (aggregate, filter) in self.partial.aggr_expr().iter().zip(self.partial.filter_expr()) {
            let arguments = aggregate
                .expressions()
                .iter()
                .map(|it| it.evaluate(batch)?.into_array(rows))
                .collect::<Result<Vec<_>>>()?;
            let filter = filter.as_ref().map(|it| it.evaluate(batch)?.into_array(rows)).transpose()?;
            let mut accumulator = aggregate.create_groups_accumulator()?;
            accumulator.update_batch(&arguments, &numbers, filter.as_ref().map(|it| it.as_boolean()), count)?;
            states.extend(accumulator.state(EmitTo::First(edges))?);
            results.push(accumulator.evaluate(EmitTo::All)?);
        }
        let states =
            states.iter().map(|state| values::copy(state, 0..edges).map_err(external)).collect::<Result<_>>()?;
        Ok((RecordBatch::try_new(self.partial.schema(), states)?, RecordBatch::try_new(self.schema(), results)?))
    }

    fn finish(&self, states: Vec<RecordBatch>, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let it = &self.partial;
        let (states, filters) =
            (MemorySourceConfig::try_new_exec(&[states], it.schema(), None)?, vec![None; it.aggr_expr().len()]);
        AggregateExec::try_new(
            AggregateMode::Final,
            it.group_expr().as_final(),
            it.aggr_expr().to_vec(),
            filters,
            states,
            it.input_schema(),
        )?
        .execute(0, context)
    }
}

impl fmt::Debug for RunsExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.fmt_as(DisplayFormatType::Default, f)
    }
}

impl DisplayAs for RunsExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let schema = self.schema();
        let names: Vec<_> = schema.fields().iter().map(|field| field.name().as_str()).collect();
        let (groups, aggregates) = names.split_at(self.groups.len());
        write!(f, "AggregateInKeyOrder: gby=[{}], aggr=[{}]", groups.join(", "), aggregates.join(", "))
    }
}

impl ExecutionPlan for RunsExec {
    operator!("AggregateInKeyOrder");

    fn children(&self) -> Vec<&Plan> {
        vec![&self.input]
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Plan>) -> Result<Plan> {
        let input = children.swap_remove(0);
        // Anything between the two might put rows of several stretches into one batch.
        if !input.is::<ScanExec>() {
            return datafusion::common::internal_err!("{} came between a scan and its aggregate", input.name());
        }
        Ok(Arc::new(Self { input, ..(*self).clone() }))
    }

    fn execute(&self, _: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (partitions, this) = (self.input.output_partitioning().partition_count(), Arc::new(self.clone()));
        let (mut whole, states) =
            (RecordBatchReceiverStreamBuilder::new(self.schema(), 2 * partitions), Arc::<Mutex<Vec<_>>>::default());
        for partition in 0..partitions {
            let (mut input, sender) = (self.input.execute(partition, context.clone())?, whole.tx());
            let (this, states) = (this.clone(), states.clone());
            whole.spawn(async move {
                while let Some(batch) = input.try_next().await? {
                    let Some((edges, results)) = (batch.num_rows() > 0).then(|| this.aggregate(&batch)).transpose()?
                    else {
                        continue;
                    };
                    states.lock().push(edges);
                    if sender.send(Ok(results)).await.is_err() {
                        break;
                    }
                }
                Ok(())
            });
        }
        let edges = futures::stream::once(async move { this.finish(std::mem::take(&mut states.lock()), context) });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), whole.build().chain(edges.try_flatten()))))
    }
}
