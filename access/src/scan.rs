//! The OLAP interface: open, next and close. Closing is dropping.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::datatypes::{Field, Schema, SchemaRef};
use es2_catalog::TableDef;
use es2_storage::{Cursor, Lease, Rows, ScanSpec, Snapshot, Store};
use es2_types::{Error, Expr, Result, Row};
use parking_lot::Mutex;

use crate::encode::{self, Projection};
use crate::translate::{self, Pairing};

/// A scan as a user describes it.
#[derive(Clone, Debug, Default)]
pub struct ScanRequest {
    /// The table's name.
    pub table: String,
    /// The columns wanted; none for all.
    pub columns: Vec<String>,
    /// The condition that rows must meet.
    pub filter: Option<Expr>,
    /// The most rows wanted.
    pub limit: Option<u64>,
    /// Only the number of rows is wanted.
    pub counts: bool,
}

/// A scan whose names are resolved.
pub struct BoundScan {
    def: Arc<TableDef>,
    spec: ScanSpec,
    shape: Shape,
}

/// What the parts of a scan share.
struct Shape {
    projection: Projection,
    schema: SchemaRef,
    rows_left: AtomicU64,
}

impl BoundScan {
    /// Resolves a request's names.
    pub fn bind(request: &ScanRequest, snapshot: &Snapshot) -> Result<Self> {
        let def = &snapshot.table_named(&request.table)?.def;
        let projection = Projection::new(def, &request.columns)?;
        let projection = if request.counts { Projection::of(def, Vec::new()) } else { projection };
        let mut bound = Self::of(projection, request.filter.as_ref())?;
        bound.shape.rows_left = request.limit.unwrap_or(u64::MAX).into();
        Ok(bound)
    }

    /// A scan of some columns of the rows that meet a condition.
    pub fn of(projection: Projection, filter: Option<&Expr>) -> Result<Self> {
        let (def, columns) = (projection.def.clone(), projection.columns());
        let predicate = filter.map(|filter| encode::predicate(&def, filter)).transpose()?;
        let fields = columns.iter().map(|&column| def.stored.field(column));
        let fields: Vec<_> = fields.map(|it| Field::new(it.name(), it.data_type().clone(), it.is_nullable())).collect();
        let shape = Shape { projection, schema: Arc::new(Schema::new(fields)), rows_left: u64::MAX.into() };
        Ok(Self { def, spec: ScanSpec { columns, predicate }, shape })
    }

    /// Opens it on a snapshot.
    pub fn open(self, store: &Store, snapshot: &Snapshot) -> Result<Scan> {
        self.open_with(store, |def, spec| snapshot.view(def.id)?.scan(spec))
    }

    /// Opens it on the cursor that `plan` gives.
    pub fn open_with(
        self,
        store: &Store,
        plan: impl FnOnce(&Arc<TableDef>, ScanSpec) -> Result<Cursor>,
    ) -> Result<Scan> {
        let cursor = store.lease(Some(&self.def.name), plan(&self.def, self.spec)?);
        Ok(Scan { cursor, shape: Arc::new(self.shape), failure: Mutex::default() })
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

    /// How to take its rows apart into keys and values.
    pub fn pairing(&self) -> Result<Pairing> {
        Pairing::new(&self.shape.projection)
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

    /// Divides the remaining rows into parts that share the snapshot and the limit.
    pub fn split(&self, count: usize) -> Result<Vec<Self>> {
        self.failure.lock().clone().map_or(Ok(()), Err)?;
        let part =
            |cursor| Self { cursor: self.cursor.sibling(cursor), shape: self.shape.clone(), failure: Mutex::default() };
        Ok(self.cursor.take()?.split(count).into_iter().map(part).collect())
    }
}
