//! What the sessions of one database share: DataFusion's settings, functions and memory.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use datafusion::execution::disk_manager::{DiskManagerBuilder, DiskManagerMode};

use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{SessionState, SessionStateBuilder, TaskContext};
use datafusion::physical_optimizer::optimizer::PhysicalOptimizer;
use datafusion::prelude::SessionConfig;
use es2_access::Database;
use es2_types::{Result, err};
use thread_priority::ThreadPriority;
use tokio::runtime::Runtime;

use crate::errors::guarded;
use crate::execution::{AggregateRuns, Memory, Share, SpillFiles};
use crate::functions;
use crate::values::UTC;

/// DataFusion runs a plan by recursion.
const STACK_BYTES: usize = 64 << 20;

/// Or one merge of spilled runs would take all the memory that it can get, and leave others none.
const MERGED_FILES: usize = 16;

/// On the crate's scale from 0 to 99, this is a niceness of 4: two fifths of another thread's share of a busy core.
const LOW_PRIORITY: u8 = 37;

/// This process is a server, whose transactions come before its queries.
static IS_SERVER: AtomicBool = AtomicBool::new(false);

fn give_way() {
    if let (true, Ok(priority)) = (IS_SERVER.load(Ordering::Relaxed), LOW_PRIORITY.try_into()) {
        // Where the system refuses, queries only get an equal share.
        let _ = ThreadPriority::Crossplatform(priority).set_for_current();
    }
}

/// The threads that all the queries of this process run on, so that none can hold up the caller's runtime.
pub fn runtime() -> Result<&'static Runtime> {
    static RUNTIME: OnceLock<std::io::Result<Runtime>> = OnceLock::new();
    let start = || {
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        builder.thread_name("es2-query").thread_stack_size(STACK_BYTES).on_thread_start(give_way).build()
    };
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
    /// The most memory of one query, if that is less than all have.
    query_bytes: Option<usize>,
    /// Made for the first query.
    states: OnceLock<Result<[SessionState; 2]>>,
}

impl Engine {
    /// It costs nothing until it is used.
    pub fn new(database: Arc<Database>) -> Arc<Self> {
        Arc::new(Self { database, views: Default::default(), query_bytes: None, states: OnceLock::new() })
    }

    /// One for a server, where queries give way to other threads and each may have less than all their memory.
    pub fn for_server(database: Arc<Database>, query_bytes: Option<usize>) -> Arc<Self> {
        IS_SERVER.store(true, Ordering::Relaxed);
        let engine = Arc::new(Self { database, views: Default::default(), query_bytes, states: OnceLock::new() });
        if let (Some(cluster), own) = (&engine.database.cluster, Arc::downgrade(&engine)) {
            let serve =
                move |job| crate::query::serve_fragment(&*own.upgrade().ok_or_else(crate::execution::not_found)?, job);
            cluster.offer(crate::execution::FRAGMENT, Arc::new(serve));
        }
        engine
    }

    /// What one query runs in.
    pub(crate) fn context(&self, joining: Joining) -> Result<Arc<TaskContext>> {
        let state = self.state(joining)?;
        let Some(size_bytes) = self.query_bytes else { return Ok(state.task_ctx()) };
        let share = Arc::new(Share { own: Memory::new(size_bytes), all: state.runtime_env().memory_pool.clone() });
        let environment =
            guarded(|| RuntimeEnvBuilder::from_runtime_env(state.runtime_env()).with_memory_pool(share).build_arc())?;
        Ok(Arc::new(TaskContext::from(state).with_runtime(environment)))
    }

    pub(crate) fn state(&self, joining: Joining) -> Result<&SessionState> {
        let states = self.states.get_or_init(|| guarded(|| self.make_states()));
        states.as_ref().map(|states| &states[joining as usize]).map_err(Clone::clone)
    }

    fn make_states(&self) -> datafusion::common::Result<[SessionState; 2]> {
        let (store, own) = (&self.database.store, self.database.store.config());
        let thread_bytes = self.query_bytes.unwrap_or(usize::MAX).min(own.work_bytes) / own.threads;
        let mut config =
            SessionConfig::new().with_create_default_catalog_and_schema(false).with_target_partitions(own.threads);
        // Under a small budget, a few batches of wide rows would be all of it.
        config = config.with_batch_size((thread_bytes / 8192).clamp(256, 8192));
        let options = config.options_mut();
        options.execution.time_zone = Some(UTC.parse()?);
        options.execution.sort_spill_reservation_bytes = (thread_bytes / 8).min(10 << 20);
        options.execution.sort_in_place_threshold_bytes = (thread_bytes / 64).min(1 << 20);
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
