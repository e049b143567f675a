//! A reader's side of a scan. The table is fetched in units of a few partitions, and none of a unit's rows is given out
//! before all have come. So a unit whose owner is lost is simply fetched again from the next.

use std::collections::BTreeMap;
use std::io::{Read, Seek, SeekFrom, Write};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use arrow::ipc::reader::StreamReader;
use es2_catalog::TableDef;
use es2_storage::cluster::{Job, Part};
use es2_storage::{Rows, Sieve, TableView};
use es2_types::{Error, Result, err};
use parking_lot::Mutex;
use serde_bytes::ByteBuf;
use tempfile::SpooledTempFile;
use tokio::sync::oneshot;

use crate::authority::Pin;
use crate::jobs::Detail;
use crate::messages::{Answer, Key, Order, Refusal, Reply, Request, Row, Stamp};
use crate::node::{Node, unexpected};
use crate::placement::{partition_of, virtual_node};
use crate::reads::Moment;

/// A unit takes on more of its owner's partitions until it has about this many rows.
const UNIT_ROWS: u64 = 1 << 20;
/// This many units are fetched at once, or one for each owner if that is fewer.
const MOST_AHEAD: usize = 16;
/// A unit's rows beyond this wait in a file.
const MEMORY_BYTES: usize = 2 << 20;

/// What the units of one job share.
struct Fetch {
    node: Arc<Node>,
    stamp: Stamp,
    _pin: Arc<Pin>,
    def: Arc<TableDef>,
    job: Job,
    index: Option<u64>,
    /// A transaction's own, by partition.
    writes: BTreeMap<u32, Vec<(Key, Option<Row>)>>,
    sieves: OnceLock<Vec<Sieve>>,
    detail: OnceLock<Arc<ByteBuf>>,
}

/// Arrow streams, one after another.
struct Spool {
    file: SpooledTempFile,
    lengths: std::collections::VecDeque<usize>,
    size_bytes: u64,
}

struct Unit {
    partitions: Vec<u32>,
    /// Whether it has been started, and its rows until they are taken.
    arrival: Mutex<(bool, Option<oneshot::Receiver<Result<Spool>>>)>,
}

struct Gathered {
    fetch: Arc<Fetch>,
    units: Arc<[Unit]>,
    number: usize,
    ahead: usize,
    spool: Option<Spool>,
    chunk: Option<StreamReader<std::io::Cursor<Vec<u8>>>>,
}

fn no_room(error: std::io::Error) -> Error {
    err!(Unavailable, "cannot keep a scan's rows in a temporary file: {error}")
}

fn parts_of(fetch: &Arc<Fetch>, units: impl Iterator<Item = Vec<u32>>, ahead: usize) -> Vec<Box<dyn Part>> {
    let units: Arc<[_]> = units.map(|partitions| Unit { partitions, arrival: Mutex::default() }).collect();
    let part =
        |number| Gathered { fetch: fetch.clone(), units: units.clone(), number, ahead, spool: None, chunk: None };
    (0..units.len()).map(|number| Box::new(part(number)) as _).collect()
}

/// Divides a job among the owners of the partitions that can have a match.
pub(crate) fn plan(moment: &Moment, view: &TableView, job: Job) -> Result<Vec<Box<dyn Part>>> {
    let (node, def, predicate) = (&moment.node, view.def(), job.spec.predicate.as_ref());
    if predicate.is_some_and(|predicate| predicate.source().is_none()) {
        return Err(err!(InvalidInput, "a part of a condition cannot be sent to another node"));
    }
    let mut writes = BTreeMap::<_, Vec<_>>::new();
    for (key, row) in view.own_writes(&predicate.map(|it| it.key_range(&def.key)).unwrap_or_default()) {
        writes.entry(partition_of(def, &key) as u32).or_default().push((Key(key), row.map(Row)));
    }
    let matching = view.matching_partitions(predicate).into_iter().enumerate().filter(|(_, matches)| *matches);
    let mut wanted: Vec<_> = matching.map(|(it, _)| (it as u32, virtual_node(def, it, node.virtual_nodes))).collect();
    // The rows that a change has taken out of a condition's reach are not where the overlay says.
    let uses_overlay = predicate.filter(|_| writes.is_empty() && job.worker != es2_txn::CHANGES);
    let index = uses_overlay.and_then(|predicate| node.narrow(moment.stamp, def, predicate, &mut wanted));
    let (plan, mut owners) = (node.state.lock().plan.clone(), BTreeMap::<_, Vec<_>>::new());
    wanted.into_iter().for_each(|(partition, at)| owners.entry(plan.primary(at)).or_default().push(partition));
    let size = (UNIT_ROWS * def.partitions() as u64 / view.estimated_rows().max(1)).clamp(1, 4096) as usize;
    let mut units: Vec<_> = owners.values().flat_map(|own| own.chunks(size).enumerate()).collect();
    units.sort_by_key(|(round, _)| *round);
    let (node, stamp, _pin, def) = (node.clone(), moment.stamp, moment.pin.clone(), def.clone());
    let fetch = Fetch { node, stamp, _pin, def, job, index, writes, sieves: OnceLock::new(), detail: OnceLock::new() };
    Ok(parts_of(&Arc::new(fetch), units.into_iter().map(|(_, it)| it.to_vec()), owners.len().clamp(2, MOST_AHEAD)))
}

impl Fetch {
    fn order(&self, partitions: Vec<u32>) -> Order {
        let (Job { worker, spec, argument }, count) = (&self.job, self.node.virtual_nodes);
        let detail = self.detail.get_or_init(|| {
            let condition = spec.predicate.as_ref().and_then(|predicate| predicate.source().cloned());
            let (columns, sieves, argument) =
                (spec.columns.clone(), self.sieves.get().cloned(), argument.clone().into());
            let detail = Detail { worker: (*worker).into(), columns, condition, sieves, argument };
            Arc::new(rmp_serde::to_vec_named(&detail).unwrap_or_default().into())
        });
        let mut virtual_nodes: Vec<_> =
            partitions.iter().map(|&it| virtual_node(&self.def, it as usize, count)).collect();
        virtual_nodes.sort_unstable();
        virtual_nodes.dedup();
        let range = spec.predicate.as_ref().map(|it| it.key_range(&self.def.key)).unwrap_or_default();
        Order {
            stamp: self.stamp,
            table: (self.def.id, self.def.revision),
            virtual_nodes,
            range: (range.start.into(), range.end.map(Into::into)),
            index: self.index,
            writes: partitions.iter().filter_map(|it| self.writes.get(it)).flatten().cloned().collect(),
            partitions,
            detail: detail.clone(),
        }
    }

    /// Fetches some partitions, following them as they move, until they have come or no one wants them.
    async fn all(&self, mut left: Vec<u32>, is_wanted: impl Fn() -> bool) -> Result<Spool> {
        let (node, mut deadline) = (&self.node, self.node.deadline());
        let file = tempfile::spooled_tempfile_in(MEMORY_BYTES, node.store.scratch_folder());
        let mut spool = Spool { file, lengths: Default::default(), size_bytes: 0 };
        while let Some(&first) = left.first() {
            let plan = node.state.lock().plan.clone();
            let owner = |partition: u32| plan.primary(virtual_node(&self.def, partition as usize, node.virtual_nodes));
            let (own, rest): (Vec<_>, _) = left.iter().partition(|&&partition| owner(partition) == owner(first));
            let (count, size_bytes) = (spool.lengths.len(), spool.size_bytes);
            let (outcome, is_begun);
            (spool, outcome) = self.from(owner(first), self.order(own), spool, &is_wanted).await?;
            is_begun = spool.lengths.len() > count;
            match outcome {
                Ok(()) => (left, deadline) = (rest, node.deadline()),
                Err(Refusal::Moved) => {
                    deadline = if is_begun { node.deadline() } else { deadline };
                    spool.lengths.truncate(count);
                    spool.size_bytes = spool.file.seek(SeekFrom::Start(size_bytes)).map_err(no_room)?;
                    node.await_news(plan.revision, deadline).await.map_err(Refusal::into_error)?;
                }
                Err(refusal) => return Err(refusal.into_error()),
            }
        }
        spool.file.rewind().map_err(no_room).map(|()| spool)
    }

    async fn from(
        &self,
        owner: Option<crate::plan::NodeId>,
        order: Order,
        mut spool: Spool,
        is_wanted: impl Fn() -> bool,
    ) -> Result<(Spool, Answer<()>)> {
        let (node, at) = (&self.node, order.virtual_nodes.clone());
        let may_copy = self.def.schema.is_replicated() && self.job.worker != es2_txn::CHANGES;
        let copy = if may_copy { node.copy_of(self.stamp, self.def.id, at[0]).await } else { None };
        let (owner, mut answer) = match (copy, owner) {
            (Some((base, cache)), _) => (node.id, node.start_job(order, (base, vec![cache]), node.deadline()).await),
            (None, Some(owner)) => {
                let is_the_one = |plan: &crate::plan::Plan| at.iter().all(|&at| plan.primary(at) == Some(owner));
                (owner, node.call(owner, Request::Open(order), Duration::MAX, is_the_one).await)
            }
            (None, None) => return Ok((spool, Err(Refusal::Moved))),
        };
        for number in 1.. {
            let (chunk, cursor) = match answer {
                Ok(Reply::Chunk(chunk, cursor)) => (chunk, cursor),
                other => return Ok((spool, Err(other.err().unwrap_or_else(|| unexpected().into())))),
            };
            let is_small = spool.size_bytes + chunk.len() as u64 <= MEMORY_BYTES as u64 && !spool.file.is_rolled();
            spool.size_bytes += chunk.len() as u64;
            spool.lengths.extend(Some(chunk.len()).filter(|&length| length > 0));
            let keep = move || spool.file.write_all(&chunk).map_err(no_room).map(|()| spool);
            spool = if is_small { keep() } else { node.world.aside(keep).await }?;
            let Some(cursor) = cursor else { break };
            is_wanted().then_some(()).ok_or_else(|| err!(Unavailable, "the scan is closed"))?;
            answer = node.call(owner, Request::Next { cursor, chunk: number }, Duration::MAX, |_| true).await;
        }
        Ok((spool, Ok(())))
    }
}

impl Gathered {
    fn await_spool(&self) -> Result<Spool> {
        let world = &self.fetch.node.world;
        for unit in self.units[self.number..].iter().take(self.ahead) {
            let (is_started, arrival) = &mut *unit.arrival.lock();
            if !std::mem::replace(is_started, true) {
                let ((sender, receiver), fetch, partitions) =
                    (oneshot::channel(), self.fetch.clone(), unit.partitions.clone());
                *arrival = Some(receiver);
                world.spawn(Box::pin(async move {
                    let spool = fetch.all(partitions, || !sender.is_closed()).await;
                    let _ = sender.send(spool);
                }));
            }
        }
        let arrival = self.units[self.number].arrival.lock().1.take();
        let arrival = arrival.ok_or_else(|| err!(Unavailable, "the scan has failed before"))?;
        world.block_on(async { arrival.await.unwrap_or_else(|_| Err(crate::world::stopped())) })
    }
}

impl Part for Gathered {
    fn next_rows(&mut self) -> Result<Option<Rows>> {
        let spool = match self.spool.take() {
            Some(spool) => spool,
            None => self.await_spool()?,
        };
        let spool = self.spool.insert(spool);
        loop {
            if let Some(batch) = self.chunk.as_mut().and_then(Iterator::next).transpose()? {
                return Ok(Some((batch.num_rows(), batch.columns().to_vec())));
            }
            let Some(length) = spool.lengths.pop_front() else { return Ok(None) };
            let mut bytes = vec![0; length];
            spool.file.read_exact(&mut bytes).map_err(no_room)?;
            self.chunk = Some(StreamReader::try_new(std::io::Cursor::new(bytes), None)?);
        }
    }

    fn for_query(&mut self, sieves: &[Sieve]) {
        self.fetch.sieves.get_or_init(|| sieves.into());
    }

    fn by_partition(&self) -> Result<Vec<(usize, Box<dyn Part>)>> {
        if self.spool.is_some() {
            return Err(err!(InvalidInput, "a scan of a cluster can be split by partition only before it is read"));
        }
        let partitions = &self.units[self.number].partitions;
        let parts = parts_of(&self.fetch, partitions.iter().map(|&partition| vec![partition]), MOST_AHEAD / 2);
        Ok(partitions.iter().map(|&partition| partition as usize).zip(parts).collect())
    }
}
