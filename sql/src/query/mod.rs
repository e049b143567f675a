//! Queries for DataFusion. Its logical plan is kept; each run binds that to a snapshot, orders its joins by the
//! statistics of the moment, and makes the physical plan.

mod catalog;
mod constants;
mod estimates;
mod expressions;
mod filters;
mod formats;
mod joins;
mod orders;
mod postgres;
mod provider;
mod rewrite;
mod scopes;
mod spelling;
mod table;
mod views;

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Field};
pub(crate) use catalog::describe;
pub(crate) use constants::{Constants, numbered};
use datafusion::common::Result as Planned;
use datafusion::common::alias::AliasGenerator;
use datafusion::common::config::ConfigOptions;
use datafusion::execution::{FunctionRegistry, SessionState};
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::optimize_projections::OptimizeProjections;
use datafusion::optimizer::push_down_limit::PushDownLimit;
use datafusion::optimizer::simplify_expressions::SimplifyExpressions;
use datafusion::optimizer::{Optimizer, OptimizerConfig, OptimizerContext, OptimizerRule};
use datafusion::physical_plan::display::DisplayableExecutionPlan;
use datafusion::physical_plan::metrics::MetricType;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use datafusion::sql::planner::{PlannerContext, SqlToRel};
use es2_access::block_on;
use es2_catalog::{Privilege, TableDef};
use es2_cluster::{Assignment, Feed};
use es2_types::cause::Cause;
use es2_types::{Result, caused};
pub(crate) use expressions::{arguments, name_of};
use futures::{StreamExt, TryStreamExt};
pub use postgres::{PgType, SERVER_VERSION};
use provider::Provider;
pub(crate) use provider::{PAIRS, PRIVATE_SCHEMA, ROWS, TARGET, proposed_name};
pub(crate) use rewrite::{check_query, check_select};
use spelling::Spelling;
use sqlparser::ast;
use sqlparser::dialect::PostgreSqlDialect;

use crate::answer::{Batches, Shape};
use crate::engine::{Joining, runtime};
use crate::errors::{external, guarded, is_out_of_memory, translate, unsupported};
use crate::execution::Origin;
use crate::run::{Kept, Manner, Run, is_current};
use crate::{Engine, Token, execution, functions, values};
pub(crate) use views::Candidates;

pub(crate) struct Query {
    pub tree: ast::Query,
    /// The table that the names in [`PRIVATE_SCHEMA`] are about, if this query serves a write.
    target: Option<Arc<TableDef>>,
    kept: Kept<Plan>,
    /// It serves no write, so views may answer it.
    may_use_views: bool,
}

/// It holds for these definitions and these types of parameters.
struct Plan {
    logical: LogicalPlan,
    shape: Arc<Shape>,
    tables: Vec<Arc<TableDef>>,
    /// Those that its user must be allowed to read, whichever view answers for them.
    read: Vec<Arc<TableDef>>,
    /// `None` if it has their values in it, or facts of the session, and so serves once.
    parameters: Option<Vec<DataType>>,
    /// The views that it could have read, and the names of those that it reads in place of their tables.
    usable_views: Vec<Arc<TableDef>>,
    views: Vec<String>,
    /// Its query, if other nodes may run parts of it.
    text: Option<String>,
}

impl Query {
    pub fn new(tree: ast::Query, target: Option<Arc<TableDef>>) -> Self {
        Self { tree, target, kept: Kept::default(), may_use_views: false }
    }

    /// A query that is a statement of its own.
    pub fn alone(tree: ast::Query) -> Self {
        Self { may_use_views: true, ..Self::new(tree, None) }
    }

    fn plan(&self, run: &Run<'_>) -> Result<Arc<Plan>> {
        run.check_quick(|| Ok(false)).map_err(|error| caused(error, Cause::WouldPlan))?;
        let parameters: Vec<_> = run.parameters.iter().map(|value| values::to_scalar(value).data_type()).collect();
        let usable = if self.may_use_views { views::usable(run)? } else { Vec::new() };
        let plan = self.kept.get(
            |plan| {
                plan.parameters.as_ref() == Some(&parameters)
                    && plan.tables.iter().all(|def| is_current(&run.snapshot, def))
                    && plan.usable_views.iter().map(Arc::as_ptr).eq(usable.iter().map(Arc::as_ptr))
            },
            || guarded(|| self.make_plan(run, parameters.clone(), usable.clone())),
        )?;
        plan.read.iter().try_for_each(|def| run.rights.check(def, Privilege::Read)).map(|()| plan)
    }

    /// Its plan with the types settled, and nothing optimized yet.
    fn analyze(&self, run: &Run<'_>, parameters: Vec<DataType>) -> Planned<Plan> {
        let (state, mut tree) = (run.engine.state(Joining::Hash).map_err(external)?, self.tree.clone());
        postgres::adapt(&mut tree, &run.snapshot);
        let spelling = Spelling::of(&tree, &run.snapshot, self.target.as_ref());
        rewrite::for_datafusion(&mut tree, &spelling, state).map_err(external)?;
        let provider = Provider::new(state, run, &spelling, self.target.as_ref());
        let fields = parameters.iter().map(|ty| Some(Field::new("", ty.clone(), true).into()));
        let mut context = PlannerContext::new().with_prepare_param_data_types(fields.collect());
        let statement = ast::Statement::Query(tree.into());
        let logical = SqlToRel::new(&provider).sql_statement_to_plan_with_context(statement, &mut context)?;
        let (logical, is_general) = match functions::align_types(logical.clone())? {
            Some(logical) => (logical, true),
            None => {
                let bound = functions::align_types(with_values(logical, run)?)?;
                (bound.ok_or_else(|| external(unsupported("a parameter of text here")))?, false)
            }
        };
        let logical = state.analyzer().execute_and_check(logical, state.config_options(), |_, _| {})?;
        let columns = logical.schema().iter();
        let shape = Shape::new(
            columns.map(|(table, it)| (spelling.outer(table, it.name()), values::result_type(it.data_type()))),
        );
        if shape.types.is_empty() {
            return Err(external(unsupported("SELECT with no column")));
        }
        let (read, is_general) = (provider.read.take(), is_general && provider.facts.get().is_none());
        let (logical, tables, parameters) =
            (functions::correct(logical)?, spelling.into_tables(), is_general.then_some(parameters));
        Ok(Plan { logical, shape, tables, read, parameters, usable_views: Vec::new(), views: Vec::new(), text: None })
    }

    fn make_plan(&self, run: &Run<'_>, parameters: Vec<DataType>, usable_views: Vec<Arc<TableDef>>) -> Planned<Plan> {
        let (state, plan) = (run.engine.state(Joining::Hash).map_err(external)?, self.analyze(run, parameters)?);
        let (logical, views) = views::read_from(plan.logical, &usable_views, run)?;
        let logical = state.optimizer().optimize(logical, &Timeless(state, Arc::default()), |_, _| {})?;
        let text = (self.may_use_views && run.snapshot.is_distributed()).then(|| self.tree.to_string());
        Ok(Plan { logical, usable_views, views, text, ..plan })
    }

    /// Its columns.
    pub fn shape(&self, run: &Run<'_>) -> Result<Arc<Shape>> {
        Ok(self.plan(run)?.shape.clone())
    }

    /// Runs it until it has its first rows. `given` are those of [`ROWS`] or [`PAIRS`].
    pub fn run(&self, run: &Run<'_>, given: Option<&RecordBatch>) -> Result<(Arc<Shape>, Batches)> {
        let plan = self.plan(run)?;
        Ok((plan.shape.clone(), plan.start(run, given, false)?.1))
    }

    pub fn explain(&self, run: &Run<'_>, analyzes: bool) -> Result<String> {
        let plan = self.plan(run)?;
        let views: String =
            plan.views.iter().map(|name| format!("Answered from the materialized view {name}\n")).collect();
        if !analyzes {
            let physical = plan.physical(run, None, Joining::Hash, true)?;
            execution::open_scans(&physical)?;
            return Ok(format!("{views}{}", DisplayableExecutionPlan::new(&*physical).indent(false)));
        }
        let (physical, mut batches) = plan.start(run, None, true)?;
        batches.try_for_each(|batch| batch.map(drop))?;
        let shown = DisplayableExecutionPlan::with_metrics(&*physical).set_metric_types(vec![MetricType::Summary]);
        let spilled_bytes = spilled_bytes(&physical);
        let spilled = if spilled_bytes > 0 { format!("Spilled {spilled_bytes} bytes") } else { String::new() };
        Ok(format!("{views}{}{spilled}", shown.indent(false)))
    }
}

/// Runs the part of a query that another node asks for, on this one's part of a table.
pub(crate) fn serve_fragment(engine: &Engine, Assignment { view, snapshot, argument, .. }: Assignment) -> Result<Feed> {
    let origin: Origin = rmp_serde::from_slice(&argument).map_err(|_| execution::not_found())?;
    let plan = || {
        let tree = sqlparser::parser::Parser::new(&PostgreSqlDialect {})
            .try_with_sql(&origin.query)
            .ok()?
            .parse_query()
            .ok()?;
        let run = Run {
            manner: Manner::Usual,
            rights: Default::default(),
            settings: &Default::default(),
            engine,
            snapshot,
            transaction: None,
            parameters: &origin.parameters,
            path: origin.path,
            token: Token::of(&Default::default()),
            started: origin.started,
        };
        Query::alone(*tree).plan(&run).and_then(|plan| plan.physical(&run, None, Joining::Hash, false)).ok()
    };
    let plan = plan().ok_or_else(execution::not_found)?;
    execution::run_fragment(&plan, &origin.outline, (&engine.database, view), engine.context(Joining::Hash)?)
}

/// The settings for a plan that is kept, and in which `now()` must therefore stay as it is.
struct Timeless<'a>(&'a SessionState, Arc<AliasGenerator>);

impl OptimizerConfig for Timeless<'_> {
    fn query_execution_start_time(&self) -> Option<chrono::DateTime<chrono::Utc>> {
        None
    }

    fn alias_generator(&self) -> &Arc<AliasGenerator> {
        &self.1
    }

    fn options(&self) -> Arc<ConfigOptions> {
        self.0.config_options().clone()
    }

    fn function_registry(&self) -> Option<&dyn FunctionRegistry> {
        Some(self.0)
    }
}

fn with_values(plan: LogicalPlan, run: &Run<'_>) -> Planned<LogicalPlan> {
    if run.parameters.is_empty() {
        return Ok(plan);
    }
    plan.with_param_values(run.parameters.iter().map(values::to_scalar).collect::<Vec<_>>())
}

fn spilled_bytes(plan: &Arc<dyn ExecutionPlan>) -> usize {
    let own = plan.metrics().and_then(|metrics| metrics.spilled_bytes());
    plan.children().into_iter().map(spilled_bytes).chain(own).sum()
}

impl Plan {
    fn physical(
        &self,
        run: &Run<'_>,
        given: Option<&RecordBatch>,
        joining: Joining,
        explains: bool,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let (state, _entered) = (run.engine.state(joining)?, runtime()?.enter());
        guarded(|| {
            let context = OptimizerContext::new_with_config_options(state.config_options().clone());
            let context = context.with_query_execution_start_time(run.started.into()).with_max_passes(1);
            let apply = |rules: Vec<Arc<dyn OptimizerRule + Send + Sync>>, plan| {
                Optimizer::with_rules(rules).optimize(plan, &context, |_, _| {})
            };
            let mut logical = with_values(self.logical.clone(), run)?;
            logical = apply(vec![Arc::new(SimplifyExpressions::new()), Arc::new(PushDownLimit::new())], logical)?;
            let ordered = joins::order(logical, &run.snapshot)?;
            logical = if ordered.transformed {
                apply(vec![Arc::new(OptimizeProjections::new())], ordered.data)?
            } else {
                ordered.data
            };
            logical = table::bind(logical, run, given, explains)?;
            let plan = block_on(DefaultPhysicalPlanner::default().create_physical_plan(&logical, state))?;
            let plan =
                execution::filter_by_joins(execution::let_long_sorts_spill(plan, run.database().store.config())?)?;
            let Some(query) = self.text.clone() else { return Ok(plan) };
            let (parameters, outline) = (run.parameters.to_vec(), String::new());
            execution::push_to_owners(
                plan,
                &Origin { query, parameters, started: run.started, path: run.path, outline },
            )
        })
    }

    fn start(
        &self,
        run: &Run<'_>,
        given: Option<&RecordBatch>,
        explains: bool,
    ) -> Result<(Arc<dyn ExecutionPlan>, Batches)> {
        let attempt = |joining: Joining, physical: Arc<dyn ExecutionPlan>| {
            let (context, plan, schema) = (run.engine.context(joining)?, physical.clone(), self.shape.schema.clone());
            let stream =
                futures::stream::once(async move { execute_stream(plan, context) }).try_flatten().map(move |batch| {
                    batch
                        .map_err(|error| translate(&error))
                        .and_then(|it| values::cast_all(&schema, it.num_rows(), it.columns()))
                });
            let mut batches = Batches::spawn(Vec::new(), stream, run.token.clone())?;
            block_on(batches.wait()).map(|()| (physical, batches))
        };
        let physical = self.physical(run, given, Joining::Hash, explains)?;
        let has_hash_join = execution::has_hash_join(&physical);
        match attempt(Joining::Hash, physical) {
            Err(error) if has_hash_join && is_out_of_memory(&error) => {
                attempt(Joining::Merge, self.physical(run, given, Joining::Merge, explains)?)
            }
            outcome => outcome,
        }
    }
}
