//! What the sessions of one database share: DataFusion's settings, functions and memory.

use std::sync::{Arc, OnceLock};

use datafusion::execution::disk_manager::{DiskManagerBuilder, DiskManagerMode};

use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::physical_optimizer::optimizer::PhysicalOptimizer;
use datafusion::prelude::SessionConfig;
use es2_access::Database;
use es2_types::{Result, err};
use tokio::runtime::Runtime;

use crate::errors::guarded;
use crate::execution::{AggregateRuns, Memory, SpillFiles};
use crate::functions;
use crate::values::UTC;

/// DataFusion runs a plan by recursion.
const STACK_BYTES: usize = 64 << 20;

/// Or one merge of spilled runs would take all the memory that it can get, and leave others none.
const MERGED_FILES: usize = 16;

/// The threads that all the queries of this process run on, so that none can hold up the caller's runtime.
pub(crate) fn runtime() -> Result<&'static Runtime> {
    static RUNTIME: OnceLock<std::io::Result<Runtime>> = OnceLock::new();
    let start =
        || tokio::runtime::Builder::new_multi_thread().thread_name("es2-query").thread_stack_size(STACK_BYTES).build();
    RUNTIME.get_or_init(start).as_ref().map_err(|error| err!(Unavailable, "cannot start a thread: {error}"))
}

/// How a query joins tables.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Joining {
    /// By a hash table of the smaller side, which cannot spill.
    Hash,
    /// By sorting both sides, which can.
    Merge,
}

/// SQL for one database.
pub struct Engine {
    pub(crate) database: Arc<Database>,
    pub(crate) views: crate::query::Candidates,
    /// Made for the first query.
    states: OnceLock<Result<[SessionState; 2]>>,
}

impl Engine {
    /// It costs nothing until it is used.
    pub fn new(database: Arc<Database>) -> Arc<Self> {
        Arc::new(Self { database, views: Default::default(), states: OnceLock::new() })
    }

    pub(crate) fn state(&self, joining: Joining) -> Result<&SessionState> {
        let states = self.states.get_or_init(|| guarded(|| self.make_states()));
        states.as_ref().map(|states| &states[joining as usize]).map_err(Clone::clone)
    }

    fn make_states(&self) -> datafusion::common::Result<[SessionState; 2]> {
        let (store, own) = (&self.database.store, self.database.store.config());
        let mut config =
            SessionConfig::new().with_create_default_catalog_and_schema(false).with_target_partitions(own.threads);
        // Under a small budget, a few batches of wide rows would be all of it.
        config = config.with_batch_size((own.work_bytes / own.threads / 8192).clamp(256, 8192));
        let options = config.options_mut();
        options.execution.time_zone = Some(UTC.parse()?);
        options.execution.sort_spill_reservation_bytes = (own.work_bytes / own.threads / 8).min(10 << 20);
        options.execution.sort_in_place_threshold_bytes = (own.work_bytes / own.threads / 64).min(1 << 20);
        options.sql_parser.parse_float_as_decimal = true;
        options.sql_parser.collect_spans = true;
        // Scans divide their own work, and joins are ordered and filtered from the catalog's statistics.
        options.optimizer.enable_round_robin_repartition = false;
        options.optimizer.join_reordering = false;
        options.optimizer.repartition_joins = false;
        options.optimizer.enable_dynamic_filter_pushdown = false;
        options.optimizer.enable_join_dynamic_filter_pushdown = false;
        options.optimizer.enable_aggregate_dynamic_filter_pushdown = false;
        // It takes memory for all of a LIMIT at once, outside the budget.
        options.optimizer.enable_topk_aggregation = false;
        let spill = DiskManagerMode::Custom(Arc::new(SpillFiles(store.scratch_folder().into())));
        let environment =
            RuntimeEnvBuilder::new().with_memory_pool(Arc::new(Memory::new(own.work_bytes))).with_disk_manager_builder(
                DiskManagerBuilder::default().with_mode(spill).with_max_spill_merge_fan_in(MERGED_FILES),
            );
        let mut rules = PhysicalOptimizer::new().rules;
        rules.insert(0, Arc::new(AggregateRuns));
        let builder = SessionStateBuilder::new().with_config(config).with_runtime_env(environment.build_arc()?);
        let mut hashing = builder.with_default_features().with_physical_optimizer_rules(rules).build();
        functions::register(&mut hashing)?;
        let mut merging = hashing.clone();
        let options = merging.config_mut().options_mut();
        // DataFusion plans no merge join for one thread.
        options.execution.target_partitions = own.threads.max(2);
        (options.optimizer.repartition_joins, options.optimizer.prefer_hash_join) = (true, false);
        Ok([hashing, merging])
    }
}
