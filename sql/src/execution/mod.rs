//! es2's own operators in DataFusion's physical plans.

mod fragments;
mod join_keys;
mod long_sorts;
mod memory;
mod runs;
mod scan;
mod spill;

pub(crate) use fragments::{FRAGMENT, Origin, not_found, push_to_owners, run_fragment};
pub(crate) use join_keys::{filter_by_joins, has_hash_join};
pub(crate) use long_sorts::let_long_sorts_spill;
pub(crate) use memory::{Memory, Share};
pub(crate) use runs::AggregateRuns;
pub(crate) use scan::{Reader, Reading, ScanExec, Shortcut, open_scans};
pub(crate) use spill::SpillFiles;

type Plan = std::sync::Arc<dyn datafusion::physical_plan::ExecutionPlan>;

/// Writes the methods of an operator that has no expression for DataFusion to look at.
macro_rules! operator {
    ($name:literal) => {
        fn name(&self) -> &str {
            $name
        }

        fn properties(&self) -> &Arc<datafusion::physical_plan::PlanProperties> {
            &self.properties
        }

        fn apply_expressions(
            &self,
            _: &mut dyn FnMut(
                &Arc<dyn datafusion::physical_plan::PhysicalExpr>,
            ) -> Result<datafusion::common::tree_node::TreeNodeRecursion>,
        ) -> Result<datafusion::common::tree_node::TreeNodeRecursion> {
            Ok(datafusion::common::tree_node::TreeNodeRecursion::Continue)
        }
    };
}
use operator;
