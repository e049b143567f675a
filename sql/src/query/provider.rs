//! What DataFusion's planner is told of tables, functions and types. Nothing here refers to a snapshot's rows.

use std::cell::{OnceCell, RefCell};
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::TableFunctionArgs;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Constraint, Constraints, DFSchema, Result, TableReference};
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::datasource::provider_as_source;
use datafusion::execution::SessionState;
use datafusion::logical_expr::planner::{ContextProvider, ExprPlanner, TypePlanner};
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{
    AggregateUDF, Expr, HigherOrderUDF, ScalarUDF, TableProviderFilterPushDown, TableSource, WindowUDF,
};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use es2_catalog::TableDef;
use es2_types::names::{RESERVED_PREFIX, unknown};
use es2_types::{err, excerpt};

use super::Spelling;
use super::catalog::{self, View};
use super::postgres::{self, Facts};
use crate::errors::external;
use crate::run::Run;
use crate::values::query_type;
use crate::{functions, names};

/// The schema of the tables that a write's own queries read. They all have the stored columns of its table.
pub(crate) const PRIVATE_SCHEMA: &str = RESERVED_PREFIX;
/// That table itself.
pub(crate) const TARGET: &str = "target";
/// Rows that the write gives.
pub(crate) const ROWS: &str = "rows";
/// The same, each with the row that INSERT proposed in its place.
pub(crate) const PAIRS: &str = "pairs";

pub(crate) fn proposed_name(column: usize) -> String {
    format!("{RESERVED_PREFIX}_excluded_{column}")
}

/// The names of a table's columns, as DataFusion gets them.
pub(super) fn column_names(schema: Option<&str>, table: &str, spelling: &Spelling) -> Option<Vec<String>> {
    let def = match schema.unwrap_or(names::SCHEMA) {
        schema @ (catalog::SCHEMA | postgres::SCHEMA) => {
            return Some(catalog::view(schema, table).ok()?.columns.iter().map(|(name, _)| (*name).into()).collect());
        }
        PRIVATE_SCHEMA => spelling.target(),
        _ => spelling.table(table),
    };
    Some(def?.names.iter().map(|name| spelling.inner(name)).collect())
}

pub(super) enum Origin {
    /// Its columns are the first of the stored ones.
    Table(Arc<TableDef>),
    Given,
    Catalog(&'static View),
}

pub(super) struct Source {
    pub origin: Origin,
    pub schema: SchemaRef,
    constraints: Option<Constraints>,
}

impl Source {
    /// All the stored columns of a view, under their own names.
    pub fn of_view(def: &Arc<TableDef>) -> Self {
        let fields = def.stored.fields().iter().zip(&def.types);
        let fields: Vec<_> = fields.map(|(it, &ty)| Field::new(it.name(), query_type(ty), it.is_nullable())).collect();
        Self { origin: Origin::Table(def.clone()), schema: Arc::new(Schema::new(fields)), constraints: None }
    }
}

impl TableSource for Source {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn constraints(&self) -> Option<&Constraints> {
        self.constraints.as_ref()
    }

    fn supports_filters_pushdown(&self, filters: &[&Expr]) -> Result<Vec<TableProviderFilterPushDown>> {
        let needs_more = |expr: &Expr| {
            use Expr::*;
            Ok(expr.is_volatile_node()
                || matches!(
                    expr,
                    Exists(_) | InSubquery(_) | ScalarSubquery(_) | SetComparison(_) | OuterReferenceColumn(..)
                ))
        };
        let verdict = |filter: &&Expr| match matches!(self.origin, Origin::Table(_)) && !filter.exists(needs_more)? {
            true => Ok(TableProviderFilterPushDown::Exact),
            false => Ok(TableProviderFilterPushDown::Unsupported),
        };
        filters.iter().map(verdict).collect()
    }
}

pub(super) struct Provider<'a> {
    state: &'a SessionState,
    run: &'a Run<'a>,
    /// The tables that it has given the planner.
    pub read: RefCell<Vec<Arc<TableDef>>>,
    /// Is there if a function depends on the catalog or on the session.
    pub facts: OnceCell<Arc<Facts>>,
    spelling: &'a Spelling,
    target: Option<&'a Arc<TableDef>>,
    planners: Vec<Arc<dyn ExprPlanner>>,
}

impl<'a> Provider<'a> {
    pub fn new(
        state: &'a SessionState,
        run: &'a Run<'a>,
        spelling: &'a Spelling,
        target: Option<&'a Arc<TableDef>>,
    ) -> Self {
        let planners = [functions::planner()].into_iter().chain(state.expr_planners().iter().cloned()).collect();
        Self { state, run, read: RefCell::default(), facts: OnceCell::new(), spelling, target, planners }
    }

    fn fields(&self, def: &TableDef, count: usize) -> impl Iterator<Item = Field> {
        let stored = def.stored.fields().iter().zip(&def.types).take(count);
        stored.map(|(field, &ty)| Field::new(self.spelling.inner(field.name()), query_type(ty), field.is_nullable()))
    }

    fn source(&self, name: &TableReference) -> es2_types::Result<Source> {
        let source =
            |origin, fields: Vec<Field>| Source { origin, schema: Arc::new(Schema::new(fields)), constraints: None };
        let schema = name.schema().filter(|_| name.catalog().is_none_or(|it| it == names::CATALOG)).or(name.catalog());
        Ok(match (schema.unwrap_or(names::SCHEMA), name.table(), self.target) {
            (names::SCHEMA, table, _) => {
                let def = self
                    .spelling
                    .table(table)
                    .map_or_else(|| self.run.snapshot.table_named(table).map(|it| &it.def), Ok)?;
                self.read.borrow_mut().push(def.clone());
                let key = Constraints::new_unverified(vec![Constraint::PrimaryKey(def.key.clone())]);
                let fields = self.fields(def, def.names.len()).collect();
                Source {
                    constraints: (!def.has_hidden_key()).then_some(key),
                    ..source(Origin::Table(def.clone()), fields)
                }
            }
            (schema @ (catalog::SCHEMA | postgres::SCHEMA), view, _) => {
                let view = catalog::view(schema, view)?;
                source(
                    Origin::Catalog(view),
                    view.columns.iter().map(|&(name, ty)| Field::new(name, query_type(ty), true)).collect(),
                )
            }
            (PRIVATE_SCHEMA, TARGET, Some(def)) => {
                source(Origin::Table(def.clone()), self.fields(def, usize::MAX).collect())
            }
            (PRIVATE_SCHEMA, table @ (ROWS | PAIRS), Some(def)) => {
                let proposed = self.fields(def, if table == PAIRS { usize::MAX } else { 0 }).enumerate();
                let proposed = proposed.map(|(column, field)| field.with_name(proposed_name(column)));
                source(Origin::Given, self.fields(def, usize::MAX).chain(proposed).collect())
            }
            (schema, ..) => {
                return Err(err!(NotFound, "no schema {}; tables are in {}", excerpt(schema), names::SCHEMA));
            }
        })
    }
}

#[derive(Debug)]
struct Types;

impl TypePlanner for Types {
    fn plan_type(&self, sql: &sqlparser::ast::DataType) -> Result<Option<DataType>> {
        use sqlparser::ast::DataType::{Interval, Time};
        // No column has these types, but a calculation may.
        if matches!(sql, Interval { .. } | Time(..)) {
            return Ok(None);
        }
        crate::schema::value_type(sql).map(|ty| Some(query_type(ty))).map_err(external)
    }
}

impl ContextProvider for Provider<'_> {
    fn get_table_source(&self, name: TableReference) -> Result<Arc<dyn TableSource>> {
        Ok(Arc::new(self.source(&name).map_err(external)?))
    }

    fn get_table_function_source(&self, name: &str, arguments: Vec<Expr>) -> Result<Arc<dyn TableSource>> {
        let all = self.state.table_functions();
        let function = all
            .get(&name.to_lowercase())
            .ok_or_else(|| external(unknown("table function", name, all.keys().map(|it| &**it))))?;
        let simplifier = ExprSimplifier::new(SimplifyContext::builder().build());
        let simplify = |argument| simplifier.simplify(simplifier.coerce(argument, &DFSchema::empty())?);
        let arguments = arguments.into_iter().map(simplify).collect::<Result<Vec<_>>>()?;
        function.create_table_provider_with_args(TableFunctionArgs::new(&arguments, self.state)).map(provider_as_source)
    }

    fn create_cte_work_table(&self, name: &str, schema: SchemaRef) -> Result<Arc<dyn TableSource>> {
        Ok(provider_as_source(Arc::new(CteWorkTable::new(name, schema))))
    }

    fn get_expr_planners(&self) -> &[Arc<dyn ExprPlanner>] {
        &self.planners
    }

    fn get_type_planner(&self) -> Option<Arc<dyn TypePlanner>> {
        Some(Arc::new(Types))
    }

    fn get_function_meta(&self, name: &str) -> Option<Arc<ScalarUDF>> {
        let facts = || self.facts.get_or_init(|| Arc::new(Facts::of(self.run))).clone();
        self.state.scalar_functions().get(name).cloned().or_else(|| Facts::function(name, facts))
    }

    fn get_higher_order_meta(&self, _: &str) -> Option<Arc<HigherOrderUDF>> {
        None
    }

    fn get_aggregate_meta(&self, name: &str) -> Option<Arc<AggregateUDF>> {
        self.state.aggregate_functions().get(name).cloned()
    }

    fn get_window_meta(&self, name: &str) -> Option<Arc<WindowUDF>> {
        self.state.window_functions().get(name).cloned()
    }

    fn get_variable_type(&self, _: &[String]) -> Option<DataType> {
        None
    }

    fn options(&self) -> &ConfigOptions {
        self.state.config_options()
    }

    fn udf_names(&self) -> Vec<String> {
        self.state.scalar_functions().keys().cloned().collect()
    }

    fn higher_order_function_names(&self) -> Vec<String> {
        Vec::new()
    }

    fn udaf_names(&self) -> Vec<String> {
        self.state.aggregate_functions().keys().cloned().collect()
    }

    fn udwf_names(&self) -> Vec<String> {
        self.state.window_functions().keys().cloned().collect()
    }
}
