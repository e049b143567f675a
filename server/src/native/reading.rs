//! Scans, and the rows of statements, which a client takes a batch at a time.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{Schema, SchemaRef};
use es2_access::Scan;
use es2_remote::{Handle, Reading};
use es2_sql::Answer;
use es2_types::{Result, err};

use super::rows::Transaction;
use crate::auth::Caller;
use crate::handles::Resource;
use crate::node::analytic;

pub(crate) enum Rows {
    Scan(Scan),
    Answer(tokio::sync::Mutex<Answer>, SchemaRef),
    Ready(parking_lot::Mutex<Option<RecordBatch>>, SchemaRef),
}

impl Resource for Rows {}

impl Rows {
    pub fn of_answer(answer: Answer) -> Self {
        let schema = answer.schema().unwrap_or_else(|| Arc::new(Schema::empty()));
        Self::Answer(answer.into(), schema)
    }

    pub fn of_batch(batch: RecordBatch) -> Self {
        let schema = batch.schema();
        Self::Ready(Some(batch).into(), schema)
    }

    pub fn schema(&self) -> SchemaRef {
        match self {
            Self::Scan(scan) => scan.schema(),
            Self::Answer(_, schema) | Self::Ready(_, schema) => schema.clone(),
        }
    }
}

impl Caller {
    pub fn scan(&self, Reading { request, as_of, transaction }: &Reading) -> Result<Scan> {
        self.within(transaction.as_ref(), |open| self.node.database.scan(&self.rights()?, request, *as_of, open))
    }

    /// Keeps a scan. Reading it keeps its transaction from being idle.
    pub fn hold_scan(&self, scan: Scan, transaction: Option<&Handle>) -> Result<Handle> {
        let transaction = transaction.map(|handle| self.using::<Transaction>(handle)).transpose()?;
        transaction.is_none().then(|| self.check_not_draining()).transpose()?;
        self.hold(Rows::Scan(scan), transaction.as_ref().map(|it| &it.usage))
    }

    /// Divides a scan, by partition if there is no number of parts. Reading one part keeps the others from being idle.
    pub fn split(&self, handle: &Handle, parts: Option<usize>) -> Result<Vec<Handle>> {
        let rows = self.using::<Rows>(handle)?;
        let Rows::Scan(scan) = &*rows else { return Err(err!(InvalidInput, "only a scan can be split")) };
        drop(self.release(handle));
        let parts = parts.map_or_else(|| scan.split_by_partition(), |count| scan.split(count))?;
        parts.into_iter().map(|part| self.hold(Rows::Scan(part), Some(&rows.usage))).collect()
    }

    /// What `finish` makes of the next batch, on a thread for analytics.
    pub async fn next<T: Send + 'static>(
        &self,
        handle: &Handle,
        finish: fn(RecordBatch) -> Result<T>,
    ) -> Result<Option<T>> {
        let rows = self.using::<Rows>(handle)?;
        let ready = match &*rows {
            Rows::Scan(_) => None,
            Rows::Answer(answer, _) => answer.lock().await.next_batch().await?,
            Rows::Ready(batch, _) => batch.lock().take(),
        };
        let node = self.node.clone();
        analytic(move || {
            let batch = if let Rows::Scan(scan) = &*rows { scan.next_batch()? } else { ready };
            batch.inspect(|batch| node.metrics.send_rows(batch.num_rows())).map(finish).transpose()
        })
        .await
    }
}
