//! DataFusion keeps the first rows of an order in a heap, which cannot spill. Where they are many, all are sorted.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::physical_plan::limit::LocalLimitExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use es2_storage::Config;

use super::Plan;

/// The guess for a row in the heap, with its part of the batches that the heap has not let go of.
const HEAP_ROW_BYTES: usize = 4096;

pub(crate) fn let_long_sorts_spill(plan: Plan, config: &Config) -> Result<Plan> {
    let most_rows = config.work_bytes / config.threads / HEAP_ROW_BYTES;
    let replace = |node: Plan| {
        let Some((sort, rows)) = node.downcast_ref::<SortExec>().and_then(|it| Some((it, it.fetch()?))) else {
            return Ok(Transformed::no(node));
        };
        if rows <= most_rows {
            return Ok(Transformed::no(node));
        }
        Ok(Transformed::yes(Arc::new(LocalLimitExec::new(Arc::new(sort.with_fetch(None)), rows)) as Plan))
    };
    plan.transform_up(replace).data()
}
