//! What a statement gives back.

use std::collections::VecDeque;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use es2_access::block_on;
use es2_types::column::{ColumnView, batch_of, schema_of, size_bytes};
use es2_types::row::{self, Names};
use es2_types::{Error, Result, Row, Type, Value, err};
use futures::{Stream, StreamExt};
use tokio::sync::mpsc;
use tokio::task::AbortHandle;

use crate::cancel::Token;
use crate::engine::runtime;
use crate::errors::fault;

/// How many batches a query is ahead of its reader at most.
const QUEUED_BATCHES: usize = 2;

/// The columns of a result.
#[derive(Debug)]
#[allow(missing_docs)]
pub struct Shape {
    pub names: Names,
    pub types: Vec<Type>,
    pub schema: SchemaRef,
}

impl Shape {
    /// From their names and types.
    pub fn new<N: AsRef<str>>(columns: impl IntoIterator<Item = (N, Type)>) -> Arc<Self> {
        let (names, types): (Vec<Arc<str>>, Vec<_>) =
            columns.into_iter().map(|(name, ty)| (name.as_ref().into(), ty)).unzip();
        let schema = schema_of(names.iter().map(|name| &**name).zip(types.iter().copied()));
        Arc::new(Self { names: Arc::new(names), types, schema })
    }

    /// A batch of these columns as rows.
    pub fn rows(&self, batch: &RecordBatch) -> Result<Vec<Row>> {
        let views = batch.columns().iter().map(ColumnView::new).collect::<Result<Vec<_>>>()?;
        let values = |at: usize| views.iter().zip(&self.types).map(|(view, &ty)| view.cell(at).to_value(ty)).collect();
        Ok((0..batch.num_rows()).map(|at| row::from_parts(self.names.clone(), values(at))).collect())
    }
}

/// `Ok(None)` is the end. A task that stops without sending that has failed.
type Channel = mpsc::Receiver<Result<Option<RecordBatch>>>;

/// Batches that a task makes. Dropping it stops the task.
pub(crate) struct Batches {
    ready: VecDeque<RecordBatch>,
    coming: Option<(Channel, AbortHandle, Token)>,
    /// Going on after an error would skip rows, so the error is given again.
    failure: Option<Error>,
}

impl Batches {
    pub fn of(ready: Vec<RecordBatch>) -> Self {
        Self { ready: ready.into(), coming: None, failure: None }
    }

    /// Those that are ready, and then the stream's, which runs on the threads for queries.
    pub fn spawn(
        ready: Vec<RecordBatch>,
        stream: impl Stream<Item = Result<RecordBatch>> + Send + 'static,
        token: Token,
    ) -> Result<Self> {
        let ((sender, receiver), own) = (mpsc::channel(QUEUED_BATCHES), token.clone());
        let send = async move {
            let mut stream = Box::pin(stream);
            let last = loop {
                match stream.next().await.transpose() {
                    Ok(Some(batch)) if batch.num_rows() == 0 => {}
                    Ok(Some(batch)) => drop(sender.send(Ok(Some(batch))).await),
                    last => break last,
                }
            };
            // Whoever hears of the end may count on the snapshot being free.
            drop(stream);
            drop(sender.send(last).await);
        };
        let task = runtime()?.spawn(async move {
            tokio::select! {
                biased;
                _ = own.cancelled() => {}
                () = send => {}
            }
        });
        Ok(Self { ready: ready.into(), coming: Some((receiver, task.abort_handle(), token)), failure: None })
    }

    /// Waits until there is a batch, or the end.
    pub async fn wait(&mut self) -> Result<()> {
        if let Some((receiver, _, token)) =
            self.coming.as_mut().filter(|_| self.ready.is_empty() && self.failure.is_none())
        {
            let next = tokio::select! {
                biased;
                error = token.cancelled() => Err(error),
                next = receiver.recv() => next.unwrap_or_else(|| token.check().and(Err(fault()))),
            };
            match next {
                Ok(Some(batch)) => self.ready.push_back(batch),
                Ok(None) => self.coming = None,
                Err(error) => self.failure = Some(error),
            }
        }
        self.failure.clone().map_or(Ok(()), Err)
    }

    async fn read(&mut self) -> Result<Option<RecordBatch>> {
        self.wait().await.map(|()| self.ready.pop_front())
    }
}

impl Iterator for Batches {
    type Item = Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        block_on(self.read()).transpose()
    }
}

impl Drop for Batches {
    fn drop(&mut self) {
        self.coming.iter().for_each(|(_, task, _)| task.abort());
    }
}

enum Body {
    Rows(Vec<Row>),
    Batches(Box<Batches>),
}

/// A statement's rows, and what else it has to tell.
pub struct Answer {
    shape: Option<Arc<Shape>>,
    body: Body,
    /// How many rows it wrote, if it is of a kind that writes rows.
    pub changed: Option<u64>,
    /// What was done otherwise than it was asked, or not at all.
    pub notices: Vec<String>,
    /// The table that it has made.
    pub(crate) created: Option<es2_catalog::TableId>,
}

impl Default for Answer {
    fn default() -> Self {
        Self { shape: None, body: Body::Rows(Vec::new()), changed: None, notices: Vec::new(), created: None }
    }
}

impl Answer {
    #[inline]
    pub(crate) fn of_rows(shape: Arc<Shape>, rows: Vec<Row>) -> Self {
        Self { shape: Some(shape), body: Body::Rows(rows), changed: None, notices: Vec::new(), created: None }
    }

    pub(crate) fn of_batches(shape: Arc<Shape>, batches: Batches) -> Self {
        Self { shape: Some(shape), body: Body::Batches(batches.into()), ..Self::default() }
    }

    /// Rows that another process gives: `first`, and then those of any stream.
    pub fn of_stream(
        shape: Arc<Shape>,
        first: Option<RecordBatch>,
        rest: Option<impl Stream<Item = Result<RecordBatch>> + Send + 'static>,
        token: Token,
    ) -> Result<Self> {
        let ready = first.into_iter().collect();
        let batches = if let Some(rest) = rest { Batches::spawn(ready, rest, token)? } else { Batches::of(ready) };
        Ok(Self::of_batches(shape, batches))
    }

    pub(crate) fn of_values<'a>(
        columns: impl IntoIterator<Item = (&'a str, Type)>,
        rows: impl IntoIterator<Item = Vec<Value>>,
    ) -> Self {
        let shape = Shape::new(columns);
        let rows = rows.into_iter().map(|values| row::from_parts(shape.names.clone(), values)).collect();
        Self::of_rows(shape, rows)
    }

    /// One column of text.
    pub(crate) fn of_lines(name: &str, lines: impl IntoIterator<Item: Into<Value>>) -> Self {
        Self::of_values([(name, Type::Text)], lines.into_iter().map(|line| vec![line.into()]))
    }

    /// The same as [`Self::schema`].
    pub fn shape(&self) -> Option<Arc<Shape>> {
        self.shape.clone()
    }

    /// How many rows it has left, if it has them all already.
    pub fn rows_left(&self) -> Option<usize> {
        match &self.body {
            Body::Rows(rows) => Some(rows.len()),
            Body::Batches(it) => it.coming.is_none().then(|| it.ready.iter().map(RecordBatch::num_rows).sum()),
        }
    }

    pub(crate) fn noting(notices: impl IntoIterator<Item: Into<String>>) -> Self {
        Self { notices: notices.into_iter().map(Into::into).collect(), ..Self::default() }
    }

    /// The columns of its rows; `None` if the statement is of a kind that gives none.
    pub fn schema(&self) -> Option<SchemaRef> {
        self.shape.as_ref().map(|shape| shape.schema.clone())
    }

    /// Takes up to `most_rows` off its front, or all, as an answer of their own.
    pub(crate) fn take(&mut self, most_rows: Option<usize>) -> Result<Self> {
        const MOST_BYTES: usize = 256 << 20;
        let body = match (&mut self.body, most_rows) {
            (body, None) => std::mem::replace(body, Body::Rows(Vec::new())),
            (Body::Rows(rows), Some(count)) => Body::Rows(rows.drain(..count.min(rows.len())).collect()),
            (Body::Batches(batches), Some(mut count)) => {
                let (mut taken, mut taken_bytes) = (Vec::new(), 0);
                while count > 0
                    && let Some(batch) = batches.next().transpose()?
                {
                    let rows = count.min(batch.num_rows());
                    (rows < batch.num_rows())
                        .then(|| batches.ready.push_front(batch.slice(rows, batch.num_rows() - rows)));
                    (count, taken_bytes) = (count - rows, taken_bytes + size_bytes(batch.columns()));
                    taken.push(batch.slice(0, rows));
                    if count > 0 && taken_bytes > MOST_BYTES {
                        let error = err!(InvalidInput as TooLarge, "the rows take over 256 MiB; fetch fewer, or ALL");
                        return Err(batches.failure.insert(error).clone());
                    }
                }
                Body::Batches(Batches::of(taken).into())
            }
        };
        Ok(Self { shape: self.shape(), body, ..Self::default() })
    }

    /// The next rows, as a batch. If the call is cancelled, the next one gets them.
    pub async fn next_batch(&mut self) -> Result<Option<RecordBatch>> {
        match (&mut self.body, &self.shape) {
            (Body::Batches(batches), _) => batches.read().await,
            (Body::Rows(rows), Some(shape)) if !rows.is_empty() => {
                batch_of(shape.schema.clone(), std::mem::take(rows).iter().map(Row::values)).map(Some)
            }
            _ => Ok(None),
        }
    }

    /// The same, one by one.
    #[inline]
    pub async fn next_rows(&mut self) -> Result<Option<Vec<Row>>> {
        match (&mut self.body, &self.shape) {
            (Body::Rows(rows), _) => Ok(Some(std::mem::take(rows)).filter(|rows| !rows.is_empty())),
            (Body::Batches(batches), Some(shape)) => batches.read().await?.map(|batch| shape.rows(&batch)).transpose(),
            _ => Ok(None),
        }
    }
}
