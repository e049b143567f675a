//! A table's scan. It opens only when its first rows are wanted, by when the joins above it know their keys. Its
//! partitions then take its pieces in turn.

use std::collections::VecDeque;
use std::fmt;
use std::sync::{Arc, OnceLock, Weak};

use arrow::array::{AsArray, RecordBatch};
use arrow::compute::filter_record_batch;
use arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_plan::coop::make_cooperative;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType, SchedulingType};
use datafusion::physical_plan::metrics::{BaselineMetrics, ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PhysicalExpr, PlanProperties,
};
use es2_access::{AccessPath, BoundScan, Database, OrderRequest, Projection, Scan, ScanRequest};
use es2_catalog::TableDef;
use es2_storage::{Lease, Rows, Sieve, TableView};
use es2_types::{Expr, err};
use parking_lot::Mutex;

use super::join_keys::JoinKeys;
use super::{Plan, operator};
use crate::cancel::Token;
use crate::errors::external;
use crate::run::Transaction;
use crate::{explain, values};

/// Whom a scan is for.
#[derive(Clone)]
pub(crate) struct Reader {
    /// A query that is being stopped must not keep the database open.
    pub database: Weak<Database>,
    pub transaction: Option<Transaction>,
    pub token: Token,
}

/// How a scan gives only the rows that may be among this many first ones of an order.
pub(crate) enum Shortcut {
    Ordered(OrderRequest, u64),
    /// The order is the key's, which each segment is in.
    ByKey(u64),
}

pub(crate) struct Reading {
    pub request: ScanRequest,
    /// Stored columns, with their schema. The first `given` are the scan's result, and the others are for `rest`.
    pub columns: Vec<usize>,
    pub schema: SchemaRef,
    pub given: usize,
    /// The part of the condition that only DataFusion can test.
    pub rest: Option<Arc<dyn PhysicalExpr>>,
    pub shortcut: Option<Shortcut>,
}

struct Shared {
    def: Arc<TableDef>,
    view: Lease<TableView>,
    reader: Reader,
    reading: Reading,
    rows: u64,
    /// With the stored column that each is for.
    joins: Mutex<Vec<(usize, Arc<JoinKeys>)>>,
    /// The access path, once it is known, if it is to be shown.
    path: OnceLock<String>,
}

enum Piece {
    /// With how many more of its rows are wanted.
    Open(Scan, u64),
    Read(Rows),
}

/// The pieces of one pass over the table.
type Pass = OnceLock<es2_types::Result<Mutex<VecDeque<Piece>>>>;

pub(crate) struct ScanExec {
    shared: Arc<Shared>,
    /// Each batch must be of one stretch of keys.
    is_by_stretch: bool,
    /// A plan may be run again. For each partition, how often it has been; and each pass.
    passes: Mutex<(Vec<usize>, Vec<Arc<Pass>>)>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl ScanExec {
    pub fn new(
        database: &Database,
        mut view: TableView,
        reader: Reader,
        mut reading: Reading,
    ) -> es2_types::Result<Self> {
        let def = view.def().clone();
        // A point that no distance can be measured from is left to the sort.
        reading.shortcut =
            reading.shortcut.take().filter(|it| reading.bind(&def, reading.request.clone(), Some(it)).is_ok());
        if let Some(transaction) = &reader.transaction {
            let scan = reading.bind(&def, reading.request.clone(), reading.shortcut.as_ref())?;
            let peek = |open: &mut es2_txn::Interactive| open.peek(&def, scan.spec(), scan.ordered());
            view = transaction.with(|open| open.as_mut().map_or(Ok(view), peek))?;
        }
        let (config, rows) = (database.store.config(), view.estimated_rows());
        // Only a scan in parts gets a partial aggregate, which owners can run.
        let is_large = rows > config.row_group_rows as u64 || view.is_distributed();
        let (threads, is_large) = (
            config.threads.max(1 + usize::from(view.is_distributed())),
            is_large && !matches!(reading.shortcut, Some(Shortcut::Ordered(..))),
        );
        let schema = Arc::new(reading.schema.project(&(0..reading.given).collect::<Vec<_>>())?);
        let partitions = Partitioning::UnknownPartitioning(if is_large { threads } else { 1 });
        let properties = PlanProperties::new(
            EquivalenceProperties::new(schema),
            partitions,
            EmissionType::Incremental,
            Boundedness::Bounded,
        );
        let (view, (joins, path, passes, metrics)) = (database.store.lease(Some(&def.name), view), Default::default());
        let shared = Arc::new(Shared { def, view, reader, reading, rows, joins, path });
        Ok(Self {
            shared,
            is_by_stretch: false,
            passes,
            properties: properties.with_scheduling_type(SchedulingType::Cooperative).into(),
            metrics,
        })
    }

    fn anew(&self, is_by_stretch: bool) -> Plan {
        let (shared, properties, metrics) = (self.shared.clone(), self.properties.clone(), self.metrics.clone());
        Arc::new(Self { shared, is_by_stretch, passes: Mutex::default(), properties, metrics })
    }

    /// Whether it gives all the rows that meet its condition, and depends on nothing else in its plan.
    pub(super) fn stands_alone(&self) -> bool {
        let Shared { reading, reader, joins, .. } = &*self.shared;
        reading.request.limit.is_none()
            && reading.shortcut.is_none()
            && reader.transaction.is_none()
            && joins.lock().is_empty()
    }

    /// All that its rows depend on.
    pub(super) fn outline(&self) -> String {
        let Shared { def, reading: Reading { request, columns, given, rest, .. }, .. } = &*self.shared;
        format!("{:?}", (def.id, def.revision, &request.filter, columns, given, rest.as_ref().map(ToString::to_string)))
    }

    /// Has the owners of the partitions that it would read do a job.
    pub(super) fn ask_owners(
        &self,
        worker: &'static str,
        argument: Vec<u8>,
    ) -> es2_types::Result<Vec<Box<dyn es2_storage::cluster::Part>>> {
        let Shared { def, view, reading, .. } = &*self.shared;
        let spec = reading.bind(def, reading.request.clone(), None)?.spec().clone();
        if reading.request.explains {
            self.shared.open_with(false, None)?;
        }
        view.with(|view| Ok(view.clone()))?.ask_owners(es2_storage::cluster::Job { worker, spec, argument })
    }

    /// The same scan of one owner's part.
    pub(super) fn of_part(&self, database: &Database, view: TableView) -> es2_types::Result<Self> {
        let Reading { request, columns, schema, given, rest, .. } = &self.shared.reading;
        let (request, columns, schema, rest) = (request.clone(), columns.clone(), schema.clone(), rest.clone());
        Self::new(
            database,
            view,
            self.shared.reader.clone(),
            Reading { request, columns, schema, given: *given, rest, shortcut: None },
        )
    }

    /// Lets it leave out the rows whose value in one of its columns is not among a join's keys.
    pub(super) fn filter_by(&self, column: usize, keys: &Arc<JoinKeys>) {
        let Reading { request, shortcut, columns, .. } = &self.shared.reading;
        let mut joins = self.shared.joins.lock();
        let is_new = joins.iter().all(|(own, known)| *own != columns[column] || !Arc::ptr_eq(known, keys));
        if is_new && request.limit.is_none() && shortcut.is_none() {
            joins.push((columns[column], keys.clone()));
        }
    }

    /// The same scan in batches that each have all the rows between their first and their last value of some columns,
    /// if those begin the key, the table is stored in its order, and no index might be quicker.
    pub(super) fn by_stretch(&self, columns: &[usize]) -> Option<Plan> {
        let Shared { def, view, reading, .. } = &*self.shared;
        let prefix = def.key.get(..columns.len())?;
        let is_prefix = prefix.iter().all(|&key| {
            !es2_types::coerce::is_float(def.types[key]) && columns.iter().any(|&column| reading.columns[column] == key)
        });
        let is_plain = reading.request.limit.is_none() && (def.indexes.is_empty() || reading.request.filter.is_none());
        (is_prefix && is_plain && view.with(|view| Ok(view.is_in_key_order())).ok()?).then(|| self.anew(true))
    }
}

impl Reading {
    fn bind(
        &self,
        def: &Arc<TableDef>,
        mut request: ScanRequest,
        shortcut: Option<&Shortcut>,
    ) -> es2_types::Result<BoundScan> {
        if let Some(Shortcut::Ordered(order, count)) = shortcut {
            (request.order, request.limit) = (Some(order.clone()), Some(*count));
        }
        BoundScan::as_requested(&request, Projection::of(def, self.columns.clone()))
    }
}

impl Shared {
    fn open_with(&self, is_by_stretch: bool, shortcut: Option<&Shortcut>) -> es2_types::Result<Scan> {
        let database = self.reader.database.upgrade().ok_or_else(|| err!(Unavailable, "the database is closed"))?;
        let (mut request, mut sieves) = (self.reading.request.clone(), Vec::new());
        for (column, keys) in self.joins.lock().iter() {
            let condition = keys.condition(&self.def, *column, self.rows, self.reader.transaction.is_some());
            request.filter = request.filter.into_iter().chain(condition).reduce(Expr::and);
            sieves.extend(keys.set().map(|keys| Sieve { column: *column, keys }));
        }
        request.path = if is_by_stretch { AccessPath::Scan } else { request.path };
        let scan = self.reading.bind(&self.def, request, shortcut)?;
        if let Some(transaction) = &self.reader.transaction {
            // What is read after the transaction has ended cannot have had a part in it.
            transaction
                .with(|open| Ok(open.as_mut().map(|open| open.note_scan(&self.def, scan.spec(), scan.ordered()))))?;
        }
        let scan = scan.open_for_query(&database, self.view.with(|view| Ok(view.clone()))?, sieves)?;
        if self.reading.request.explains {
            let _ = self.path.set(explain::access_path(scan.plan()));
        }
        Ok(scan)
    }

    fn open(&self, is_by_stretch: bool) -> es2_types::Result<VecDeque<Piece>> {
        let mut scan = self.open_with(is_by_stretch, self.reading.shortcut.as_ref())?;
        let most = match self.reading.shortcut {
            Some(Shortcut::Ordered(OrderRequest::Nearest { .. }, count)) => {
                let found =
                    std::iter::from_fn(|| scan.next_rows().transpose()).collect::<es2_types::Result<Vec<_>>>()?;
                if found.iter().map(|(rows, _)| *rows as u64).sum::<u64>() == count {
                    return Ok(found.into_iter().map(Piece::Read).collect());
                }
                // Rows that have no distance come last, and are wanted too.
                scan = self.open_with(is_by_stretch, None)?;
                u64::MAX
            }
            Some(Shortcut::Ordered(..)) => return Ok([Piece::Open(scan, u64::MAX)].into()),
            Some(Shortcut::ByKey(count)) => count,
            None => u64::MAX,
        };
        let piece = |scan: Scan| {
            scan.is_in_key_order().map(|is_sorted| Piece::Open(scan, if is_sorted { most } else { u64::MAX }))
        };
        scan.pieces()?.into_iter().map(piece).collect()
    }
}

/// One partition's part of a pass.
struct Part {
    shared: Arc<Shared>,
    is_by_stretch: bool,
    pass: Arc<Pass>,
    piece: Option<Piece>,
    schema: SchemaRef,
    batch_rows: usize,
    metrics: BaselineMetrics,
}

impl Part {
    /// There is no row between two pieces, which gives other tasks their turn even if nothing matches.
    fn read(&mut self) -> es2_types::Result<Option<Rows>> {
        self.shared.reader.token.check()?;
        let pieces = self
            .pass
            .get_or_init(|| self.shared.open(self.is_by_stretch).map(Mutex::new))
            .as_ref()
            .map_err(Clone::clone)?;
        let (count, columns) = match self.piece.take().or_else(|| pieces.lock().pop_front()) {
            None => return Ok(None),
            Some(Piece::Read(rows)) => rows,
            Some(Piece::Open(scan, wanted)) => {
                let Some((count, columns)) = scan.next_rows()? else { return Ok(Some(Rows::default())) };
                self.piece = wanted.checked_sub(count as u64 + 1).map(|left| Piece::Open(scan, left + 1));
                (wanted.min(count as u64) as usize, columns)
            }
        };
        Ok(Some((count, columns)))
    }

    fn batches(&mut self) -> Result<Option<Vec<RecordBatch>>> {
        let timer = self.metrics.elapsed_compute().clone();
        let _timing = timer.timer();
        let (count, columns) = match self.read().map_err(external)? {
            Some((0, _)) => return Ok(Some(vec![RecordBatch::new_empty(self.schema.clone())])),
            Some(rows) => rows,
            None => return Ok(None),
        };
        let Reading { schema, rest, given, .. } = &self.shared.reading;
        let mut batch =
            values::batch(schema, count, columns.iter().map(|it| it.slice(0, count)).collect()).map_err(external)?;
        if let Some(rest) = rest {
            let verdicts = rest.evaluate(&batch)?.into_array(count)?;
            let wanted = values::batch(&self.schema, count, batch.columns()[..*given].to_vec()).map_err(external)?;
            batch = filter_record_batch(
                &wanted,
                values::cast(&verdicts, &arrow::datatypes::DataType::Boolean).map_err(external)?.as_boolean(),
            )?;
        }
        let (count, step) = (batch.num_rows(), self.batch_rows);
        self.metrics.record_output(count);
        if count <= step {
            return Ok(Some(vec![batch]));
        }
        let part = |start: usize| {
            let rows = start..count.min(start + step);
            let columns = batch.columns().iter().map(|column| values::copy(column, rows.clone()));
            values::batch(&self.schema, rows.len(), columns.collect::<es2_types::Result<_>>()?)
        };
        (0..count).step_by(step).map(part).collect::<es2_types::Result<_>>().map(Some).map_err(external)
    }
}

/// Has each scan of a plan choose its path, for EXPLAIN.
pub(crate) fn open_scans(plan: &Plan) -> es2_types::Result<()> {
    if let Some(scan) = plan.downcast_ref::<ScanExec>() {
        scan.shared.open_with(scan.is_by_stretch, scan.shared.reading.shortcut.as_ref())?;
    }
    plan.children().into_iter().try_for_each(open_scans)
}

impl fmt::Debug for ScanExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.fmt_as(DisplayFormatType::Default, f)
    }
}

impl DisplayAs for ScanExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Shared { def, reading, joins, path, .. } = &*self.shared;
        let names = |columns: &mut dyn Iterator<Item = usize>| {
            columns.map(|it| def.stored.field(it).name().as_str()).collect::<Vec<_>>().join(", ")
        };
        let kind = if def.view.is_some() { "view" } else { "table" };
        write!(f, "Scan: {kind}={}, path={}", def.name, path.get().map_or("not read", |path| path))?;
        write!(f, ", columns=[{}]", names(&mut reading.columns[..reading.given].iter().copied()))?;
        if let Some(predicate) =
            reading.request.filter.as_ref().and_then(|it| es2_access::encode::predicate(def, it).ok())
        {
            write!(f, ", filter on [{}]", names(&mut predicate.columns().iter().copied()))?;
        }
        reading.rest.iter().try_for_each(|rest| write!(f, ", then {rest}"))?;
        let joins = joins.lock();
        if !joins.is_empty() {
            write!(f, ", join filter on [{}]", names(&mut joins.iter().map(|(column, _)| *column)))?;
        }
        match (&reading.shortcut, reading.request.limit) {
            (Some(Shortcut::ByKey(count)), _) => write!(f, ", limit={count} in each piece"),
            (Some(Shortcut::Ordered(_, count)), _) => write!(f, ", limit={count}"),
            (None, limit) => limit.iter().try_for_each(|count| write!(f, ", limit={count}")),
        }
    }
}

impl ExecutionPlan for ScanExec {
    operator!("Scan");

    fn children(&self) -> Vec<&Plan> {
        Vec::new()
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Plan>) -> Result<Plan> {
        Ok(self.anew(self.is_by_stretch))
    }

    fn reset_state(self: Arc<Self>) -> Result<Plan> {
        Ok(self.anew(self.is_by_stretch))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (runs, passes) = &mut *self.passes.lock();
        runs.resize(runs.len().max(partition + 1), 0);
        runs[partition] += 1;
        passes.resize_with(passes.len().max(runs[partition]), Arc::default);
        let mut part = Part {
            shared: self.shared.clone(),
            is_by_stretch: self.is_by_stretch,
            pass: passes[runs[partition] - 1].clone(),
            piece: None,
            schema: self.schema(),
            batch_rows: context.session_config().batch_size(),
            metrics: BaselineMetrics::new(&self.metrics, partition),
        };
        let batches = std::iter::from_fn(move || part.batches().transpose()).flat_map(|batches| match batches {
            Ok(batches) => batches.into_iter().map(Ok).collect(),
            Err(error) => vec![Err(error)],
        });
        Ok(make_cooperative(Box::pin(RecordBatchStreamAdapter::new(self.schema(), futures::stream::iter(batches)))))
    }
}
