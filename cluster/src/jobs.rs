//! An owner's side of a scan: it fixes its part of a table at the reader's time, and runs a worker on that.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, RecordBatchOptions};
use arrow::datatypes::{Field, Schema};
use arrow::ipc::writer::StreamWriter;
use es2_catalog::TableId;
use es2_storage::{PLAIN_SCAN, Rows, ScanSpec, Sieve, Snapshot, TableView, Timestamp, WriteCache};
use es2_types::expr::Predicate;
use es2_types::key::KeyRange;
use es2_types::{Expr, Result, err};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::lead::Writer;
use crate::messages::{Answer, Order, Refusal, Reply, Stamp};
use crate::node::{Event, Guard, Halt, Node, State};
use crate::placement::{partition_of, virtual_node};

const CHUNK_BYTES: usize = 1 << 20;
/// A reader fetches its chunks without a pause, so one that has not asked for this long is gone.
const IDLE: Duration = Duration::from_secs(30);

/// One owner's share of a job.
pub struct Assignment {
    /// Its part of the table.
    pub view: TableView,
    /// The whole cluster at the same time, though perhaps with later definitions.
    pub snapshot: Snapshot,
    /// The columns and the condition.
    pub spec: ScanSpec,
    /// See [`Cursor::for_query`](es2_storage::Cursor::for_query).
    pub sieves: Option<Vec<Sieve>>,
    /// What the job came with.
    pub argument: Vec<u8>,
}

/// Gives the next rows, all with the same columns; `None` at the end.
pub type Feed = Box<dyn FnMut() -> Result<Option<Rows>> + Send>;

/// The code for one kind of job. It may block.
pub type Worker = Arc<dyn Fn(Assignment) -> Result<Feed> + Send + Sync>;

/// What is the same for every owner of a job.
#[derive(Serialize, Deserialize)]
pub(crate) struct Detail {
    pub worker: String,
    pub columns: Vec<usize>,
    pub condition: Option<Expr>,
    pub sieves: Option<Vec<Sieve>>,
    pub argument: ByteBuf,
}

/// A job that has more to give, with the number of its last chunk and that chunk, which may be asked for again.
type Cursor = Arc<Mutex<(Option<Feed>, u64, Arc<ByteBuf>)>>;

#[derive(Default)]
pub(crate) struct Jobs {
    pub workers: BTreeMap<String, Worker>,
    cursors: BTreeMap<u64, (Cursor, Duration)>,
}

impl Jobs {
    /// Takes out the cursors whose readers are gone.
    pub fn expire(&mut self, now: Duration) -> Vec<Cursor> {
        let is_idle = |_: &u64, it: &mut (Cursor, Duration)| it.1 + IDLE < now && Arc::strong_count(&it.0) == 1;
        self.cursors.extract_if(.., is_idle).map(|(_, (cursor, _))| cursor).collect()
    }
}

/// The workers that storage and transactions ask for.
pub(crate) fn own_workers() -> [(&'static str, Worker); 3] {
    let once = |serve: fn(&TableView, &ScanSpec, &[u8]) -> Result<Rows>| -> Worker {
        Arc::new(move |job| {
            let mut rows = Some(serve(&job.view, &job.spec, &job.argument)?).filter(|rows| rows.0 > 0);
            Ok(Box::new(move || Ok(rows.take())))
        })
    };
    let scan: Worker = Arc::new(|job| {
        let mut cursor = job.sieves.into_iter().fold(job.view.scan(job.spec)?, es2_storage::Cursor::for_query);
        Ok(Box::new(move || cursor.next_rows()))
    });
    [
        (PLAIN_SCAN, scan),
        (es2_index::HOLDERS, once(es2_index::serve_holders)),
        (es2_txn::CHANGES, once(es2_txn::serve_changes)),
    ]
}

/// The next rows of a feed as an Arrow stream. It takes the feed at its end.
fn next_chunk(feed: &mut Option<Feed>) -> Result<Arc<ByteBuf>> {
    let mut writer: Option<StreamWriter<Vec<u8>>> = None;
    while writer.as_ref().is_none_or(|writer| writer.get_ref().len() < CHUNK_BYTES) {
        let Some((count, columns)) = feed.as_mut().map(|feed| feed()).transpose()?.flatten() else {
            *feed = None;
            break;
        };
        let fields: Vec<_> = columns.iter().map(|it| Field::new("", it.data_type().clone(), true)).collect();
        // A few views may point into the text of a whole row group.
        let compact =
            |it: ArrayRef| it.as_string_view_opt().map(|views| Arc::new(views.gc()) as ArrayRef).unwrap_or(it);
        let (columns, options) =
            (columns.into_iter().map(compact), RecordBatchOptions::new().with_row_count(Some(count)));
        let batch = RecordBatch::try_new_with_options(Schema::new(fields).into(), columns.collect(), &options)?;
        match &mut writer {
            Some(writer) => writer,
            None => writer.insert(StreamWriter::try_new(Vec::new(), batch.schema_ref())?),
        }
        .write(&batch)?;
    }
    Ok(Arc::new(writer.map(StreamWriter::into_inner).transpose()?.unwrap_or_default().into()))
}

/// The segments, and the write caches that continue them.
pub(crate) type Fixed = (Snapshot, Vec<Arc<WriteCache>>);

impl Node {
    /// Waits for the earlier writers of a range, and keeps any more from coming.
    pub async fn fix(
        &self,
        stamp: Stamp,
        (table, range): (TableId, &KeyRange),
        virtual_nodes: &[usize],
        deadline: Duration,
    ) -> Answer<Fixed> {
        let (time, mut fixed) = (stamp.time, 0);
        let step = |state: &mut State, now| {
            // Each is closed as soon as it can be, so that its writers cannot keep the scan waiting.
            for &at in &virtual_nodes[fixed..] {
                state.serve_at(self, at, stamp, now)?;
                let lead = state.lead(at)?;
                if let Some(earlier) = lead.blocker(time, |writer| writer.writes_within(table, range)) {
                    return Err(Halt::Wait(Event::Finished(at, earlier)));
                }
                let marks = lead.tables.entry(table).or_default();
                marks.scanned =
                    if self.settings.lacks(Guard::ReadMarks) { marks.scanned } else { marks.scanned.max(time) };
                fixed += 1;
            }
            // All in one step, because a new manifest trims the caches. A lead that came meanwhile began later anyway.
            let mut caches = Vec::new();
            for &at in virtual_nodes {
                state.serve_at(self, at, stamp, now)?;
                let lead = state.lead(at)?;
                if let Some(earlier) = lead.blocker(time, |writer| writer.writes_within(table, range)) {
                    return Err(Halt::Wait(Event::Finished(at, earlier)));
                }
                let is_in_way = |writer: &Writer| writer.writes_within(table, &KeyRange::default());
                let closed = lead.writers.iter().find(|(_, it)| is_in_way(it)).map_or(time, |(&it, _)| it.min(time));
                let closed =
                    closed.min(lead.floor.unwrap_or_default().max(lead.tables.entry(table).or_default().scanned));
                let versions = state.replicas.get_mut(&at).and_then(|replica| replica.tables.get_mut(&table));
                caches.extend(versions.into_iter().flat_map(|versions| versions.caches(closed, time)));
            }
            Ok((state.base.clone(), caches))
        };
        self.until(deadline, step).await
    }

    pub async fn open(self: &Arc<Self>, order: &Order, deadline: Duration) -> Answer {
        let range = KeyRange { start: order.range.0.to_vec(), end: order.range.1.as_ref().map(|end| end.to_vec()) };
        let fixed = self.fix(order.stamp, (order.table.0, &range), &order.virtual_nodes, deadline).await?;
        order.index.into_iter().for_each(|index| self.start_publishing(order, index));
        self.start_job(order.clone(), fixed, deadline).await
    }

    pub async fn start_job(self: &Arc<Self>, order: Order, (base, caches): Fixed, deadline: Duration) -> Answer {
        let detail: Detail = rmp_serde::from_slice(&order.detail).map_err(|_| crate::node::unexpected())?;
        // A node answers a moment before its own start is over.
        let find =
            |state: &mut State, _| state.jobs.workers.get(&detail.worker).cloned().ok_or(Halt::Wait(Event::Change));
        let (node, worker) = (self.clone(), self.until(deadline, find).await?);
        let start = move || {
            let (time, Order { table, virtual_nodes, partitions, .. }) = (Timestamp(order.stamp.time.0 - 1), &order);
            let part = |caches| base.part(*table, (virtual_nodes, time), partitions, caches);
            let mut view = part(caches.clone())?;
            let (def, is_own) = (view.def().clone(), |it: usize| partitions.binary_search(&(it as u32)).is_ok());
            let is_here = |it: usize| virtual_nodes.contains(&virtual_node(&def, it, node.virtual_nodes));
            // Several partitions of a table may share a virtual node, and so its write cache.
            if (0..def.partitions()).any(|it| !is_own(it) && is_here(it)) {
                let divided = caches.iter().map(|cache| {
                    let own = WriteCache::default();
                    cache.each_version(|key, time, row| {
                        is_own(partition_of(&def, key)).then(|| own.insert(key.clone(), time, row.cloned()));
                    });
                    Arc::new(own)
                });
                view = part(divided.collect())?;
            }
            let view =
                view.under_writes(order.writes.into_iter().map(|(key, row)| (key.0, row.map(|it| it.0))).collect())?;
            let predicate = detail.condition.map(|it| Predicate::bind(&it, def.schema.columns())).transpose()?;
            let (spec, snapshot) =
                (ScanSpec { columns: detail.columns, predicate }, base.with_owners(time, node.moment_at(order.stamp)));
            let mut feed = Some(worker(Assignment {
                view,
                snapshot,
                spec,
                sieves: detail.sieves,
                argument: detail.argument.into_vec(),
            })?);
            next_chunk(&mut feed).map(|chunk| (chunk, feed))
        };
        let (chunk, feed) = self.world.aside(start).await?;
        let cursor = feed.is_some().then(|| self.world.random());
        let kept = cursor.map(|id| (id, (Arc::new(Mutex::new((feed, 0, chunk.clone()))), self.world.now())));
        self.state.lock().jobs.cursors.extend(kept);
        Ok(Reply::Chunk(chunk, cursor))
    }

    pub async fn next_chunk(self: &Arc<Self>, id: u64, number: u64) -> Answer {
        let touch = || {
            let (mut state, now) = (self.state.lock(), self.world.now());
            state.jobs.cursors.get_mut(&id).map(|(cursor, used)| (*used = now, cursor.clone()).1)
        };
        let cursor = touch().ok_or(Refusal::Moved)?;
        let next = move || {
            let (feed, last, chunk) = &mut *cursor.lock();
            if number == *last + 1 {
                // After an error it must neither go on nor seem to have ended.
                *last = u64::MAX - 1;
                *chunk = next_chunk(feed)?;
                *last = number;
            }
            let reply = Reply::Chunk(chunk.clone(), feed.as_ref().map(|_| id));
            (number == *last).then_some(reply).ok_or_else(|| err!(Unavailable, "a scan's rows were lost; try again"))
        };
        let reply = self.world.aside(next).await?;
        // If this last chunk is lost, the reader starts over.
        let ended = matches!(reply, Reply::Chunk(_, None)).then(|| self.state.lock().jobs.cursors.remove(&id));
        drop((ended, touch()));
        Ok(reply)
    }
}
