//! Binding a plan's tables to what one run reads.

use std::fmt;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, Result};
use datafusion::datasource::{MemTable, provider_as_source};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, LogicalPlan, TableScan, TableType};
use datafusion::physical_plan::ExecutionPlan;
use es2_access::{AccessPath, Database, ScanRequest};
use es2_catalog::TableDef;
use es2_storage::Snapshot;

use super::estimates;
use super::filters::Columns;
use super::orders::Top;
use super::provider::{Origin, Source};
use crate::errors::external;
use crate::execution::{Reader, Reading, ScanExec};
use crate::run::Run;
use crate::values;

struct Binder<'a> {
    run: &'a Run<'a>,
    given: Option<&'a RecordBatch>,
    explains: bool,
}

pub(super) fn bind(
    plan: LogicalPlan,
    run: &Run<'_>,
    given: Option<&RecordBatch>,
    explains: bool,
) -> Result<LogicalPlan> {
    Binder { run, given, explains }.bind(plan, None).data()
}

pub(super) fn source_of(scan: &TableScan) -> Option<&Source> {
    scan.source.downcast_ref()
}

impl Binder<'_> {
    fn bind(&self, plan: LogicalPlan, wanted: Option<Top>) -> Result<Transformed<LogicalPlan>> {
        let LogicalPlan::TableScan(scan) = plan else {
            let below = Top::below(&plan, wanted);
            let plan = plan.map_subqueries(|subquery| self.bind(subquery, None))?;
            return plan.transform_data(|plan| plan.map_children(|input| self.bind(input, below.clone())));
        };
        let Some(Source { origin, schema, .. }) = source_of(&scan) else {
            return Ok(Transformed::no(LogicalPlan::TableScan(scan)));
        };
        let (run, schema) = (self.run, schema.clone());
        let in_memory = |batch: Option<&RecordBatch>| {
            let batch =
                batch.map(|it| values::cast_all(&schema, it.num_rows(), it.columns())).transpose().map_err(external)?;
            MemTable::try_new(schema.clone(), vec![batch.into_iter().collect()]).map(Arc::new)
        };
        let provider: Arc<dyn TableProvider> = match origin {
            Origin::Given => in_memory(self.given)?,
            Origin::Catalog(view) => in_memory(Some(&view.read(&run.snapshot).map_err(external)?))?,
            Origin::Table(def) => {
                let (database, snapshot) = (run.engine.database.clone(), run.snapshot.clone());
                let reader = Reader {
                    database: Arc::downgrade(&database),
                    transaction: run.transaction.clone(),
                    token: run.token.clone(),
                };
                Arc::new(Table {
                    def: def.clone(),
                    schema,
                    database,
                    snapshot,
                    reader,
                    path: run.path,
                    explains: self.explains,
                    wanted,
                })
            }
        };
        Ok(Transformed::yes(LogicalPlan::TableScan(TableScan { source: provider_as_source(provider), ..scan })))
    }
}

struct Table {
    def: Arc<TableDef>,
    schema: SchemaRef,
    database: Arc<Database>,
    snapshot: Snapshot,
    reader: Reader,
    path: AccessPath,
    explains: bool,
    wanted: Option<Top>,
}

impl fmt::Debug for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Table").field(&self.def.name).finish()
    }
}

#[async_trait]
impl TableProvider for Table {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&[usize]>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let table = Columns { def: &self.def, schema: &self.schema };
        let (filter, others) = table.divide(filters);
        let mut columns = projection.map_or_else(|| (0..self.schema.fields().len()).collect(), <[usize]>::to_vec);
        let given = columns.len();
        for column in others.iter().flat_map(Expr::column_refs) {
            let column = self.schema.index_of(&column.name)?;
            columns.extend(Some(column).filter(|column| !columns.contains(column)));
        }
        let schema = Arc::new(self.schema.project(&columns)?);
        let rest = conjunction(others)
            .map(|rest| state.create_physical_expr(rest, &DFSchema::try_from(schema.clone())?))
            .transpose()?;
        let view = self.snapshot.view(self.def.id).map_err(external)?;
        let share = || estimates::share(&view, filter.as_ref()).unwrap_or(1.0);
        let wanted = self.wanted.as_ref().filter(|_| rest.is_none());
        let shortcut = wanted.and_then(|it| it.shortcut(table, filters, self.path, view.estimated_rows(), share));
        let limit = limit.filter(|_| rest.is_none()).map(|limit| limit as u64);
        let request = ScanRequest { filter, limit, path: self.path, explains: self.explains, ..ScanRequest::default() };
        let reading = Reading { request, columns, given, schema, rest, shortcut };
        Ok(Arc::new(ScanExec::new(&self.database, view, self.reader.clone(), reading).map_err(external)?))
    }
}
