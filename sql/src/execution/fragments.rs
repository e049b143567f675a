//! Partial aggregates on the nodes that have the rows.
//!
//! A plan cannot be sent, so the query is. Each owner plans it for itself, and runs the part of its plan that reads
//! just like the one that was asked for. If it has none, as after a change of the table, the rows are fetched instead.

use std::collections::VecDeque;
use std::fmt;
use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::coop::make_cooperative;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::recursive_query::RecursiveQueryExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PlanProperties, displayable,
};
use es2_access::{AccessPath, Database, block_on};
use es2_cluster::Feed;
use es2_storage::cluster::Part;
use es2_storage::{Rows, TableView};
use es2_types::cause::Cause;
use es2_types::{Value, cause_of, err};
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{Plan, ScanExec, operator};
use crate::errors::{external, translate};
use crate::values;

/// The name of the worker that runs them.
pub(crate) const FRAGMENT: &str = "partial aggregate";

/// What an owner needs to come to the same plan.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Origin {
    pub query: String,
    pub parameters: Vec<Value>,
    pub started: SystemTime,
    pub path: AccessPath,
    /// All that there is to read of the part that is wanted.
    pub outline: String,
}

pub(crate) fn not_found() -> es2_types::Error {
    err!(InvalidInput as Unsupported, "the query has another plan on this node")
}

/// The scan below a partial aggregate, if nothing between the two needs other rows.
fn scan_below(plan: &Plan) -> Option<&ScanExec> {
    let mut input = plan.downcast_ref::<AggregateExec>().filter(|it| *it.mode() == AggregateMode::Partial)?.input();
    while input.is::<ProjectionExec>() || input.is::<FilterExec>() && input.fetch().is_none() {
        input = input.children()[0];
    }
    input.downcast_ref::<ScanExec>().filter(|scan| scan.stands_alone())
}

fn outline(plan: &Plan) -> Option<String> {
    let (scan, aggregate) = (scan_below(plan)?, plan.downcast_ref::<AggregateExec>()?);
    let arguments = aggregate.aggr_expr().iter().flat_map(|it| it.expressions());
    let arguments: Vec<_> =
        arguments.chain(aggregate.filter_expr().iter().flatten().cloned()).map(|it| it.to_string()).collect();
    let steps = std::iter::successors(Some(plan), |it| it.children().pop()).filter(|it| !it.is::<ScanExec>());
    let steps: String =
        steps.map(|it| format!("{} {:?}", displayable(&**it).one_line(), it.schema().fields())).collect();
    // A subquery's value is only in the process that runs the whole plan.
    Some(format!("{steps} {arguments:?} {}", scan.outline())).filter(|it| !it.contains("scalar_subquery"))
}

/// Has the owners run each partial aggregate of a table's rows.
pub(crate) fn push_to_owners(plan: Plan, origin: &Origin) -> Result<Plan> {
    if plan.exists(|node| Ok(node.is::<RecursiveQueryExec>()))? {
        return Ok(plan);
    }
    let push = |local: Plan| {
        let Some(outline) = outline(&local) else { return Ok(Transformed::no(local)) };
        let argument = rmp_serde::to_vec_named(&Origin { outline, ..origin.clone() }).unwrap_or_default();
        let properties = local.properties().clone();
        Ok(Transformed::yes(Arc::new(OwnersExec { local, argument, parts: Arc::default(), properties }) as Plan))
    };
    plan.transform_up(push).data()
}

/// Runs the part of an owner's own plan that has an outline, on its rows.
pub(crate) fn run_fragment(
    plan: &Plan,
    wanted: &str,
    (database, view): (&Database, TableView),
    context: Arc<TaskContext>,
) -> es2_types::Result<Feed> {
    let mut found = None;
    let _ = plan.exists(|node| {
        Ok(outline(node).is_some_and(|it| it == wanted && found.insert(node.clone()).is::<AggregateExec>()))
    });
    let own = |node: Plan| match node.downcast_ref::<ScanExec>() {
        Some(scan) => Ok(Transformed::yes(Arc::new(scan.of_part(database, view.clone()).map_err(external)?) as Plan)),
        None => Ok(Transformed::no(node)),
    };
    let plan = found.ok_or_else(not_found)?.transform_up(own).data().map_err(|error| translate(&error))?;
    let streams = (0..plan.output_partitioning().partition_count()).map(move |it| plan.execute(it, context.clone()));
    let mut batches =
        futures::stream::iter(streams).try_flatten().try_filter(|it| std::future::ready(it.num_rows() > 0));
    Ok(Box::new(move || {
        let batch = block_on(batches.next()).transpose().map_err(|error| translate(&error))?;
        Ok(batch.map(|batch| (batch.num_rows(), batch.columns().to_vec())))
    }))
}

/// Each owner's first rows and the rest; `None` if one of them could not do it.
type Parts = es2_types::Result<Option<Mutex<VecDeque<(Rows, Box<dyn Part>)>>>>;

struct OwnersExec {
    /// The same on rows that are fetched.
    local: Plan,
    argument: Vec<u8>,
    parts: Arc<OnceLock<Parts>>,
    properties: Arc<PlanProperties>,
}

fn ask(local: &Plan, argument: Vec<u8>) -> Parts {
    let mut begun = VecDeque::new();
    for mut part in scan_below(local).ok_or_else(not_found)?.ask_owners(FRAGMENT, argument)? {
        match part.next_rows() {
            Err(error) if cause_of(&error) == Cause::Unsupported => return Ok(None),
            first => begun.extend(first?.map(|rows| (rows, part))),
        }
    }
    Ok(Some(begun.into()))
}

impl fmt::Debug for OwnersExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.fmt_as(DisplayFormatType::Default, f)
    }
}

impl DisplayAs for OwnersExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let is_local = matches!(self.parts.get(), Some(Ok(None)));
        f.write_str(if is_local { "OnOwners: refused, so the rows were fetched" } else { "OnOwners" })
    }
}

impl ExecutionPlan for OwnersExec {
    operator!("OnOwners");

    fn children(&self) -> Vec<&Plan> {
        vec![&self.local]
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Plan>) -> Result<Plan> {
        let (local, argument) = (children.swap_remove(0), self.argument.clone());
        Ok(Arc::new(Self { properties: local.properties().clone(), local, argument, parts: Arc::default() }))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (local, argument, shared, schema) =
            (self.local.clone(), self.argument.clone(), self.parts.clone(), self.schema());
        let begin = async move {
            if shared.get_or_init(|| ask(&local, argument)).as_ref().map_err(|it| external(it.clone()))?.is_none() {
                return local.execute(partition, context).map(StreamExt::boxed);
            }
            let next = move || -> es2_types::Result<Option<Rows>> {
                let Some(Ok(Some(parts))) = shared.get() else { return Ok(None) };
                let Some((rows, mut part)) = parts.lock().pop_front() else { return Ok(None) };
                part.next_rows()?.map(|later| (later, part)).into_iter().for_each(|it| parts.lock().push_front(it));
                Ok(Some(rows))
            };
            let batch = move |rows: es2_types::Result<Rows>| {
                rows.and_then(|it| values::batch(&schema, it.0, it.1)).map_err(external)
            };
            Ok(futures::stream::iter(std::iter::from_fn(move || next().transpose()).map(batch)).boxed())
        };
        let batches = futures::stream::once(begin).try_flatten();
        Ok(make_cooperative(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches))))
    }
}
