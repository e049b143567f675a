use std::fmt;
use std::pin::Pin;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use es2_access::{BoundScan, ScanRequest};
use es2_storage::Rows;
use es2_types::err;
use serde::de::DeserializeOwned;

use crate::{AsOf, Db, Expr, Key, Result, Row, Transaction};

const MOST_PARTS: usize = 4096;

impl Db {
    /// Starts to describe a scan of a table.
    pub fn scan(&self, table: &str) -> ScanBuilder {
        let request = ScanRequest { table: table.into(), ..ScanRequest::default() };
        ScanBuilder { db: self.clone(), request, as_of: None, transaction: None }
    }
}

/// A scan that is not yet open.
#[derive(Clone, Debug)]
#[must_use]
pub struct ScanBuilder {
    db: Db,
    request: ScanRequest,
    as_of: Option<AsOf>,
    pub(crate) transaction: Option<Transaction>,
}

impl ScanBuilder {
    /// Reads only these columns, in this order. With none, it reads all.
    pub fn columns(mut self, columns: impl IntoIterator<Item: AsRef<str>>) -> Self {
        self.request.columns = columns.into_iter().map(|name| name.as_ref().into()).collect();
        self
    }

    /// Reads only the rows that meet this condition, and any given before.
    pub fn filter(mut self, condition: Expr) -> Self {
        self.request.filter = self.request.filter.into_iter().chain([condition]).reduce(Expr::and);
        self
    }

    /// Stops after this many rows, over all the scan's parts.
    pub fn limit(mut self, rows: u64) -> Self {
        self.request.limit = Some(rows);
        self
    }

    /// Reads the table as it was at a moment within the retention. It cannot be used in a transaction.
    pub fn as_of(self, moment: AsOf) -> Self {
        Self { as_of: Some(moment), ..self }
    }

    /// Opens the scan on a snapshot that has every commit acknowledged so far. It holds up no writer.
    pub async fn open(self) -> Result<Scan> {
        let Self { db, request, as_of, transaction } = self;
        let scan = db.work(move |database| match (transaction, as_of) {
            (Some(_), Some(_)) => {
                Err(err!(InvalidInput, "a scan in a transaction cannot read another time than the transaction's"))
            }
            (Some(transaction), None) => transaction.with(|open| {
                BoundScan::bind(&request, open.snapshot())?.open_with(&database.store, |def, spec| open.scan(def, spec))
            }),
            (None, _) => {
                let snapshot =
                    as_of.map_or_else(|| database.store.snapshot(), |moment| database.ltm.snapshot_as_of(moment))?;
                BoundScan::bind(&request, &snapshot)?.open(&database.store, &snapshot)
            }
        });
        Ok(Scan { scan: Arc::new(scan.await?), db, reading: None })
    }

    /// Counts the rows, reading no column that the condition does not need.
    pub async fn count(mut self) -> Result<u64> {
        self.request.counts = true;
        let Scan { scan, db, .. } = self.open().await?;
        db.runner.run(move || scan.count()).await
    }
}

type Reading = Pin<Box<dyn Future<Output = Result<Option<Rows>>> + Send + Sync>>;

/// An open scan, or a part of one. Rows come in no promised order, and no batch is empty. Dropping it closes it.
///
/// A call for the next rows may be cancelled: the call after it gets those rows.
pub struct Scan {
    scan: Arc<es2_access::Scan>,
    db: Db,
    reading: Option<Reading>,
}

impl fmt::Debug for Scan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scan").finish_non_exhaustive()
    }
}

impl Scan {
    /// The columns of its batches.
    pub fn schema(&self) -> SchemaRef {
        self.scan.schema()
    }

    async fn read(&mut self) -> Result<Option<Rows>> {
        let (scan, runner) = (self.scan.clone(), self.db.runner);
        let rows = self.reading.get_or_insert_with(|| Box::pin(runner.run(move || scan.next_rows()))).await;
        self.reading = None;
        rows
    }

    /// The next rows as an Arrow batch; `None` at the end.
    pub async fn next(&mut self) -> Result<Option<RecordBatch>> {
        self.read().await?.map(|rows| self.scan.to_batch(rows)).transpose()
    }

    /// The next rows one by one.
    pub async fn next_rows(&mut self) -> Result<Option<Vec<Row>>> {
        self.read().await?.map(|rows| self.scan.to_rows(&rows)).transpose()
    }

    /// The next rows as pairs of a key and the other columns. The scan's columns must include the key's.
    pub async fn next_pairs(&mut self) -> Result<Option<Vec<(Key, Row)>>> {
        let pairing = self.scan.pairing()?;
        Ok(self.next_rows().await?.map(|rows| rows.into_iter().map(|row| pairing.split(row)).collect()))
    }

    /// The next rows as structs, by name, or as tuples, by position.
    pub async fn next_structs<T: DeserializeOwned>(&mut self) -> Result<Option<Vec<T>>> {
        self.next_rows().await?.map(|rows| rows.iter().map(Row::deserialize).collect()).transpose()
    }

    /// Divides the remaining rows into 1 to 4,096 parts of about equal size, for threads or tasks to read side by side.
    pub async fn split(mut self, parts: usize) -> Result<Vec<Scan>> {
        if !(1..=MOST_PARTS).contains(&parts) {
            return Err(err!(InvalidInput, "a scan splits into 1 to {MOST_PARTS} parts, not {parts}"));
        }
        // Rows that a cancelled call was reading go to the first part.
        let unclaimed = match self.reading.take() {
            Some(reading) => reading.await?,
            None => None,
        };
        let mut reading = unclaimed.map(|rows| Box::pin(std::future::ready(Ok(Some(rows)))) as Reading);
        let part = |scan| Scan { scan: Arc::new(scan), db: self.db.clone(), reading: reading.take() };
        Ok(self.scan.split(parts)?.into_iter().map(part).collect())
    }

    /// Lets go of the snapshot.
    pub async fn close(self) -> Result<()> {
        // It may hold the last claim on write caches or on the database, and freeing those takes a while.
        self.db
            .runner
            .run(move || {
                drop(self);
                Ok(())
            })
            .await
    }
}
