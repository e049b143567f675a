//! The OLAP interface: open, next and close. Closing is dropping.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::datatypes::{Field, Schema, SchemaRef};
use es2_catalog::{Privilege, Rights, TableId};
use es2_storage::{Cursor, Lease, Rows, ScanSpec, Sieve, Snapshot, TableView};
use es2_txn::{AsOf, Columns, Interactive, Step};
use es2_types::{Error, Expr, Result, Row, Value, err};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::encode::{self, Projection};
use crate::optimizer::{Order, Wishes};
use crate::{AccessPath, Database, Explanation, translate};

const MOST_PARTS: usize = 4096;

/// A scan as a user describes it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ScanRequest {
    /// The table's name.
    pub table: String,
    /// The table, if it is known already, whatever its name is now.
    pub id: Option<TableId>,
    /// The columns wanted; none for all.
    pub columns: Vec<String>,
    /// The condition that rows must meet.
    pub filter: Option<Expr>,
    /// The most rows wanted.
    pub limit: Option<u64>,
    /// Only the number of rows is wanted.
    pub counts: bool,
    /// How to find the rows.
    pub path: AccessPath,
    /// The order that they are to come in.
    pub order: Option<OrderRequest>,
    /// It is to keep its plan, for [`Scan::explain`].
    pub explains: bool,
}

/// An order as a user describes it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[allow(missing_docs)]
pub enum OrderRequest {
    Index { name: String, is_descending: bool },
    Nearest { point: Vec<(String, Value)>, count: u64 },
}

/// A scan whose names are resolved.
pub struct BoundScan {
    spec: ScanSpec,
    projection: Projection,
    wishes: Wishes,
}

/// What the parts of a scan share.
struct Shape {
    projection: Projection,
    schema: SchemaRef,
    rows_left: AtomicU64,
    /// Its rows are the first of an order, and so no part could tell which are its own.
    is_ranked: bool,
    explanation: Explanation,
}

impl Database {
    /// Opens a scan of the present, of the past or in a transaction.
    pub fn scan(
        &self,
        rights: &Rights,
        request: &ScanRequest,
        as_of: Option<AsOf>,
        transaction: Option<&mut Interactive>,
    ) -> Result<Scan> {
        let bind = |snapshot: &Snapshot| {
            let scan = BoundScan::bind(request, snapshot)?;
            rights.check(&scan.projection.def, Privilege::Read).map(|()| scan)
        };
        match (transaction, as_of) {
            (Some(_), Some(_)) => {
                Err(err!(InvalidInput, "a scan in a transaction cannot read another time than the transaction's"))
            }
            (Some(open), None) => bind(open.snapshot())?.open_in(self, open),
            (None, _) => {
                let snapshot = as_of.map_or_else(|| self.store.snapshot(), |moment| self.ltm.snapshot_as_of(moment))?;
                bind(&snapshot)?.recorded(&snapshot).open(self, &snapshot)
            }
        }
    }
}

impl BoundScan {
    /// Resolves a request's names.
    pub fn bind(request: &ScanRequest, snapshot: &Snapshot) -> Result<Self> {
        let def = &request.id.map_or_else(|| snapshot.table_named(&request.table), |id| snapshot.table(id))?.def;
        let projection = Projection::new(def, &request.columns)?;
        Self::as_requested(request, if request.counts { Projection::of(def, Vec::new()) } else { projection })
    }

    /// [`Self::bind`] with `projection` in place of the request's table and columns.
    pub fn as_requested(request: &ScanRequest, projection: Projection) -> Result<Self> {
        let def = &projection.def;
        let order = request.order.as_ref().map(|order| Order::bind(def, order)).transpose()?;
        let count = if let Some(OrderRequest::Nearest { count, .. }) = request.order { Some(count) } else { None };
        let limit = request.limit.into_iter().chain(count).min();
        let wishes =
            Wishes { path: request.path, limit, order, asked_order: request.order.clone(), explains: request.explains };
        Ok(Self { wishes, ..Self::of(projection, request.filter.as_ref())? })
    }

    /// A scan of some columns of the rows that meet a condition.
    #[inline]
    pub fn of(projection: Projection, filter: Option<&Expr>) -> Result<Self> {
        let predicate = filter.map(|filter| encode::predicate(&projection.def, filter)).transpose()?;
        Ok(Self { spec: ScanSpec { columns: projection.columns(), predicate }, projection, wishes: Wishes::default() })
    }

    /// All its rows, if an index has them at once. Without `may_read`, it touches no disk.
    #[inline]
    pub fn look_up(&self, database: &Database, snapshot: &Snapshot, may_read: bool) -> Result<Option<Vec<Row>>> {
        let found = database.optimizer.look_up(&snapshot.view(self.projection.def.id)?, &self.spec, may_read);
        found.map(|few| few.rows.iter().map(|row| self.projection.row(row)).collect()).transpose()
    }

    /// Enters it in the workload record, as a request of its own.
    #[inline]
    #[must_use]
    pub fn recorded(self, snapshot: &Snapshot) -> Self {
        let step = Step::Scan(Columns::Listed(Some(&self.spec.columns)), self.spec.predicate.as_ref());
        snapshot.recorder().into_iter().for_each(|recorder| step.record(recorder, &self.projection.def));
        self
    }

    /// What it returns.
    pub fn spec(&self) -> &ScanSpec {
        &self.spec
    }

    /// The columns that its order goes by.
    pub fn ordered(&self) -> &[usize] {
        self.wishes.order.as_ref().map_or(&[], Order::columns)
    }

    /// Opens it on a snapshot.
    pub fn open(self, database: &Database, snapshot: &Snapshot) -> Result<Scan> {
        let view = snapshot.view(self.projection.def.id)?;
        self.open_on(database, view, None)
    }

    /// Opens it in a transaction.
    pub fn open_in(self, database: &Database, transaction: &mut Interactive) -> Result<Scan> {
        let view = transaction.view(&self.projection.def, &self.spec, self.ordered())?;
        self.open_on(database, view, None)
    }

    /// Opens it for a query engine, which takes only [`Scan::next_rows`] of it. See [`Cursor::for_query`].
    pub fn open_for_query(self, database: &Database, view: TableView, sieves: Vec<Sieve>) -> Result<Scan> {
        self.open_on(database, view, Some(sieves))
    }

    fn open_on(self, database: &Database, view: TableView, sieves: Option<Vec<Sieve>>) -> Result<Scan> {
        let Self { spec, projection, wishes } = self;
        let fields =
            spec.columns.iter().map(|&column| projection.def.stored.field(column)).zip(projection.names.iter());
        let fields: Vec<_> =
            fields.map(|(it, name)| Field::new(&**name, it.data_type().clone(), it.is_nullable())).collect();
        let (cursor, explanation) = database.optimizer.open_as(view, spec, &wishes)?;
        let cursor =
            database.store.lease(Some(&projection.def.name), sieves.into_iter().fold(cursor, Cursor::for_query));
        let (rows_left, is_ranked) =
            (wishes.limit.unwrap_or(u64::MAX).into(), wishes.order.is_some() && wishes.limit.is_some());
        let shape = Shape { projection, schema: Arc::new(Schema::new(fields)), rows_left, is_ranked, explanation };
        Ok(Scan { cursor, shape: Arc::new(shape), failure: Mutex::default() })
    }
}

/// An open scan, or a part of one.
pub struct Scan {
    cursor: Lease<Cursor>,
    shape: Arc<Shape>,
    /// Going on after an error would skip rows, so the error is given again.
    failure: Mutex<Option<Error>>,
}

impl Scan {
    /// The columns of its batches.
    pub fn schema(&self) -> SchemaRef {
        self.shape.schema.clone()
    }

    /// The columns of its table that it has.
    pub fn projection(&self) -> &Projection {
        &self.shape.projection
    }

    /// The next rows as a batch; `None` at the end.
    pub fn next_batch(&self) -> Result<Option<RecordBatch>> {
        self.next_rows()?.map(|rows| self.to_batch(rows)).transpose()
    }

    /// The next rows; `None` at the end.
    pub fn next_rows(&self) -> Result<Option<Rows>> {
        let (mut failure, rows_left) = (self.failure.lock(), &self.shape.rows_left);
        if let Some(error) = &*failure {
            return Err(error.clone());
        }
        let next = self
            .cursor
            .with(|cursor| if rows_left.load(Ordering::Relaxed) == 0 { Ok(None) } else { cursor.next_rows() });
        let Some((count, columns)) = next.inspect_err(|error| *failure = Some(error.clone()))? else { return Ok(None) };
        let take = |left: u64| Some(left.saturating_sub(count as u64));
        let (Ok(left) | Err(left)) = rows_left.fetch_update(Ordering::Relaxed, Ordering::Relaxed, take);
        let count = left.min(count as u64) as usize;
        Ok((count > 0).then(|| (count, columns.iter().map(|column| column.slice(0, count)).collect())))
    }

    /// What [`Self::next_rows`] gave, as a batch.
    pub fn to_batch(&self, (count, columns): Rows) -> Result<RecordBatch> {
        Ok(RecordBatch::try_new_with_options(
            self.schema(),
            columns,
            &RecordBatchOptions::new().with_row_count(Some(count)),
        )?)
    }

    /// What [`Self::next_rows`] gave, as rows.
    pub fn to_rows(&self, rows: &Rows) -> Result<Vec<Row>> {
        translate::rows(&self.shape.projection, rows)
    }

    /// All the remaining rows.
    pub fn collect_rows(&self) -> Result<Vec<Row>> {
        let mut all = Vec::new();
        while let Some(rows) = self.next_rows()? {
            all.append(&mut self.to_rows(&rows)?);
        }
        Ok(all)
    }

    /// How many rows remain.
    pub fn count(&self) -> Result<u64> {
        std::iter::from_fn(|| self.next_rows().transpose()).map(|rows| Ok(rows?.0 as u64)).sum()
    }

    /// How it was planned, if that was to be kept.
    pub fn plan(&self) -> &Explanation {
        &self.shape.explanation
    }

    /// Whether its rows are sure to come in the order of their keys.
    pub fn is_in_key_order(&self) -> Result<bool> {
        self.cursor.with(|cursor| Ok(cursor.is_in_key_order()))
    }

    /// Divides the remaining rows into pieces for threads to take in turn.
    pub fn pieces(&self) -> Result<Vec<Self>> {
        self.divide(Cursor::pieces)
    }

    /// Reads the remaining rows, and tells how.
    pub fn explain(&self) -> Result<Explanation> {
        let started = Instant::now();
        Ok(Explanation {
            actual_rows: self.count()?,
            actual_time: self.shape.explanation.actual_time + started.elapsed(),
            ..self.shape.explanation.clone()
        })
    }

    /// Divides the remaining rows into parts that share the snapshot and the limit.
    pub fn split(&self, count: usize) -> Result<Vec<Self>> {
        if !(1..=MOST_PARTS).contains(&count) {
            return Err(err!(InvalidInput, "a scan splits into 1 to {MOST_PARTS} parts, not {count}"));
        }
        self.divide(|cursor| cursor.split(count))
    }

    /// The same, with a part for each partition.
    pub fn split_by_partition(&self) -> Result<Vec<Self>> {
        if self.shape.is_ranked {
            return Err(err!(InvalidInput, "a scan of the first rows in an order cannot be split by partition"));
        }
        self.divide(Cursor::split_by_partition)
    }

    fn divide(&self, parts: impl FnOnce(Cursor) -> Vec<Cursor>) -> Result<Vec<Self>> {
        self.failure.lock().clone().map_or(Ok(()), Err)?;
        let part =
            |cursor| Self { cursor: self.cursor.sibling(cursor), shape: self.shape.clone(), failure: Mutex::default() };
        Ok(parts(self.cursor.take()?).into_iter().map(part).collect())
    }
}
