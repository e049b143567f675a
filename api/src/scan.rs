use std::fmt;
use std::pin::Pin;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use es2_access::{Database, OrderRequest, Pairing, Projection, ScanRequest};
use es2_catalog::Rights;
use es2_remote::Call;
use es2_storage::Rows;
use es2_types::err;
use serde::de::DeserializeOwned;

use crate::remote::RemoteScan;
use crate::runner::Runner;
use crate::{AccessPath, AsOf, Db, Explanation, Expr, Key, Result, Row, Transaction, Value};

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
    pub(crate) request: ScanRequest,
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

    /// Reads the table as it was at a moment within the retention, with the columns that it has now. It cannot be used in a transaction.
    pub fn as_of(self, moment: AsOf) -> Self {
        Self { as_of: Some(moment), ..self }
    }

    /// Overrules the optimizer.
    pub fn path(mut self, path: AccessPath) -> Self {
        self.request.path = path;
        self
    }

    /// Gives the rows in the order of a B+-tree's columns: NaN after the numbers, and NULL last.
    pub fn in_order_of(mut self, index: &str) -> Self {
        self.request.order = Some(OrderRequest::Index { name: index.into(), is_descending: false });
        self
    }

    /// Gives the rows in the reverse of that order.
    pub fn in_reverse_order_of(mut self, index: &str) -> Self {
        self.request.order = Some(OrderRequest::Index { name: index.into(), is_descending: true });
        self
    }

    /// Gives the `count` rows that are nearest to a point, the nearest first, of those that meet the condition. A kd
    /// index on just the point's columns spares it a scan.
    ///
    /// The distance is Euclidean, in 64-bit floats, with dates in days and timestamps in seconds. A row with NULL or
    /// NaN in one of the columns has none, and is left out. Of rows that are equally near, any may come first.
    pub fn nearest<N: Into<String>, V: Into<Value>>(
        mut self,
        point: impl IntoIterator<Item = (N, V)>,
        count: u64,
    ) -> Self {
        let point = point.into_iter().map(|(column, value)| (column.into(), value.into())).collect();
        self.request.order = Some(OrderRequest::Nearest { point, count });
        self
    }

    /// Opens the scan on a snapshot that has every commit acknowledged so far. It holds up no writer.
    pub async fn open(self) -> Result<Scan> {
        let db = self.db.clone();
        let source = match db.client() {
            Some(client) => Source::Server(RemoteScan::open(client, self.reading()?).await?),
            None => Source::Here(self.run(Ok).await?),
        };
        Ok(Scan { source: source.into(), db, reading: None })
    }

    fn reading(self) -> Result<es2_remote::Reading> {
        let transaction = self.transaction.as_ref().map_or(Ok(None), Transaction::handle)?;
        Ok(es2_remote::Reading { request: self.request, as_of: self.as_of, transaction })
    }

    /// Opens it in this process, and does `work` with it.
    async fn run<T: Send + 'static>(self, work: fn(es2_access::Scan) -> Result<T>) -> Result<T> {
        let Self { db, request, as_of, transaction } = self;
        let open = move |database: &Database| match transaction {
            Some(transaction) => {
                transaction.with(|open| database.scan(&Rights::default(), &request, as_of, Some(open)))
            }
            None => database.scan(&Rights::default(), &request, as_of, None),
        };
        db.work(move |database| work(open(database)?)).await
    }

    /// Counts the rows, reading no column that the condition does not need.
    pub async fn count(mut self) -> Result<u64> {
        self.request.counts = true;
        match self.db.client().cloned() {
            Some(client) => client.call(Call::Count(self.reading()?)).await,
            None => self.run(|scan| scan.count()).await,
        }
    }

    /// Runs the scan, discards its rows, and tells how it was planned and what it found.
    pub async fn explain(mut self) -> Result<Explanation> {
        self.request.explains = true;
        match self.db.client().cloned() {
            Some(client) => client.call(Call::Explain(self.reading()?)).await,
            None => self.run(|scan| scan.explain()).await,
        }
    }

    /// The same for [`Self::count`], which may take another path.
    pub async fn explain_count(mut self) -> Result<Explanation> {
        self.request.counts = true;
        self.explain().await
    }
}

enum Source {
    Here(es2_access::Scan),
    Server(RemoteScan),
}

impl Source {
    fn projection(&self) -> &Projection {
        match self {
            Self::Here(scan) => scan.projection(),
            Self::Server(scan) => &scan.projection,
        }
    }

    async fn next_rows(self: Arc<Self>, runner: Runner) -> Result<Option<Rows>> {
        if let Self::Server(scan) = &*self {
            return scan.next_rows().await;
        }
        runner.run(move || if let Self::Here(scan) = &*self { scan.next_rows() } else { Ok(None) }).await
    }

    /// By partition, without a number of parts.
    async fn split(&self, parts: Option<usize>) -> Result<Vec<Self>> {
        Ok(match self {
            Self::Here(scan) => parts
                .map_or_else(|| scan.split_by_partition(), |it| scan.split(it))?
                .into_iter()
                .map(Self::Here)
                .collect(),
            Self::Server(scan) => scan.split(parts).await?.into_iter().map(Self::Server).collect(),
        })
    }
}

type Reading = Pin<Box<dyn Future<Output = Result<Option<Rows>>> + Send + Sync>>;

/// An open scan, or a part of one. Rows come in no promised order unless one was asked for, and no batch is empty.
/// Dropping it closes it.
///
/// A call for the next rows may be cancelled: the call after it gets those rows.
pub struct Scan {
    source: Arc<Source>,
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
        match &*self.source {
            Source::Here(scan) => scan.schema(),
            Source::Server(scan) => scan.schema.clone(),
        }
    }

    async fn read(&mut self) -> Result<Option<Rows>> {
        let rows = self.reading.get_or_insert_with(|| Box::pin(self.source.clone().next_rows(self.db.runner))).await;
        self.reading = None;
        rows
    }

    /// The next rows as an Arrow batch; `None` at the end.
    pub async fn next(&mut self) -> Result<Option<RecordBatch>> {
        self.read().await?.map(|(_, columns)| Ok(RecordBatch::try_new(self.schema(), columns)?)).transpose()
    }

    /// The next rows one by one.
    pub async fn next_rows(&mut self) -> Result<Option<Vec<Row>>> {
        self.read().await?.map(|rows| es2_access::rows(self.source.projection(), &rows)).transpose()
    }

    /// The next rows as pairs of a key and the other columns. The scan's columns must include the key's.
    pub async fn next_pairs(&mut self) -> Result<Option<Vec<(Key, Row)>>> {
        let pairing = Pairing::new(self.source.projection())?;
        Ok(self.next_rows().await?.map(|rows| rows.into_iter().map(|row| pairing.split(row)).collect()))
    }

    /// The next rows as structs, by name, or as tuples, by position.
    pub async fn next_structs<T: DeserializeOwned>(&mut self) -> Result<Option<Vec<T>>> {
        self.next_rows().await?.map(|rows| rows.iter().map(Row::deserialize).collect()).transpose()
    }

    /// Divides the remaining rows into 1 to 4,096 parts of about equal size, for threads or tasks to read side by side.
    /// Rows that come in an order all go to the first.
    pub async fn split(mut self, parts: usize) -> Result<Vec<Scan>> {
        // Rows that a cancelled call was reading go to the first part.
        let unclaimed = match self.reading.take() {
            Some(reading) => reading.await?,
            None => None,
        };
        let mut reading = unclaimed.map(|rows| Box::pin(std::future::ready(Ok(Some(rows)))) as Reading);
        let part = |source| Scan { source: Arc::new(source), db: self.db.clone(), reading: reading.take() };
        Ok(self.source.split(Some(parts)).await?.into_iter().map(part).collect())
    }

    /// Divides the remaining rows into one part for each of the table's partitions, in their order. In collocated tables, rows
    /// that agree in their partition columns are in parts of the same number.
    pub async fn split_by_partition(self) -> Result<Vec<Scan>> {
        if self.reading.is_some() {
            return Err(err!(
                InvalidInput,
                "a scan cannot be split by partition while a cancelled call holds some of its rows"
            ));
        }
        let part = |source| Scan { source: Arc::new(source), db: self.db.clone(), reading: None };
        Ok(self.source.split(None).await?.into_iter().map(part).collect())
    }

    /// Lets go of the snapshot.
    pub async fn close(self) -> Result<()> {
        if let Source::Server(scan) = &*self.source {
            // If the server is out of reach, the scan ends with the connection.
            return scan.held.client.call(Call::Release(scan.held.handle())).await.or(Ok(()));
        }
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
