//! One parallel pass over a table's sources.

use es2_storage::{Config, Refusal};
use es2_types::Result;
use parking_lot::Mutex;

use super::layout::Layout;
use crate::block::{Block, Chunk, Chunks};
use crate::budget::Budget;
use crate::progress::Meter;

/// A chunk of sorted input becomes a segment, so fewer threads are better than smaller chunks than this.
const CHUNK_BYTES: std::ops::RangeInclusive<usize> = 8 << 20..=64 << 20;
/// A thread holds its chunk, the row group that it writes, and rows to sort of twice a chunk's size.
const CHUNKS_PER_THREAD: usize = 4;

/// How a pass divides its share of memory.
#[derive(Clone, Copy)]
pub(super) struct Sizing {
    pub threads: usize,
    pub chunk_bytes: usize,
}

impl Sizing {
    pub fn new(config: &Config, input_bytes: u64, sources: usize) -> Self {
        let threads = (config.work_bytes / CHUNKS_PER_THREAD / CHUNK_BYTES.start()).clamp(1, config.threads.max(1));
        let most_bytes = (config.work_bytes / CHUNKS_PER_THREAD / threads).clamp(1, *CHUNK_BYTES.end());
        // Equal chunks, as many for each thread, let the threads finish together.
        let rounds = input_bytes.div_ceil((most_bytes * threads) as u64).max(1);
        let even_bytes = (input_bytes / (rounds * threads as u64)) as usize;
        let chunk_bytes = (even_bytes + even_bytes / 64).max(*CHUNK_BYTES.start()).min(most_bytes);
        // Sizes may be estimates, so only a source that is far smaller than a chunk does without the other threads.
        Self { threads: threads.min(sources + (8 * input_bytes / chunk_bytes as u64) as usize).max(1), chunk_bytes }
    }
}

/// What one thread does with its chunks.
pub(super) trait Worker: Send {
    /// Is called in the order of the input, with no fewer than the chunk's rows if that is known.
    fn start_chunk(&mut self, _most_rows: Option<u64>) -> Result<()> {
        Ok(())
    }

    fn block(&mut self, source: usize, block: &Block<'_>) -> Result<(), Refusal>;

    fn end_chunk(&mut self) -> Result<(), Refusal> {
        Ok(())
    }

    fn finish(&mut self) -> Result<(), Refusal> {
        Ok(())
    }
}

/// Calls `work` on each of `items`, on as many threads as can be started.
pub(crate) fn side_by_side<T: Send>(items: &mut [T], work: impl Fn(&mut T) + Sync) {
    std::thread::scope(|scope| {
        let (mut items, work) = (items.iter_mut(), &work);
        let own = items.next();
        for item in items {
            let _ = std::thread::Builder::new().name("es2-import".into()).spawn_scoped(scope, move || work(item));
        }
        own.into_iter().for_each(work);
    });
}

pub(super) struct Feed<'a> {
    pub layout: &'a Layout<'a>,
    pub sizing: Sizing,
    pub meter: &'a Meter<'a>,
    pub budget: &'a Budget,
}

#[derive(Default)]
struct Position<'a> {
    source: usize,
    chunks: Option<Chunks<'a>>,
    count: u64,
    /// The failure in the earliest chunk.
    failure: Option<(u64, Refusal)>,
}

impl Position<'_> {
    fn fail(&mut self, chunk: u64, failure: Refusal) {
        if self.failure.as_ref().is_none_or(|(earlier, _)| chunk < *earlier) {
            self.failure = Some((chunk, failure));
        }
    }
}

impl<'a> Feed<'a> {
    /// Runs the pass. It returns the workers, and the input's first fault.
    pub fn run<W: Worker>(&self, new_worker: impl Fn() -> W) -> (Vec<W>, Result<(), Refusal>) {
        let position = Mutex::new(Position::default());
        let mut workers: Vec<W> = std::iter::repeat_with(new_worker).take(self.sizing.threads).collect();
        // If a thread cannot be started, the others do its share.
        side_by_side(&mut workers, |worker| {
            let mut chunk = u64::MAX;
            if let Err(failure) = self.work(worker, &position, &mut chunk) {
                position.lock().fail(chunk, failure);
            }
        });
        (workers, position.into_inner().failure.map_or(Ok(()), |(_, failure)| Err(failure)))
    }

    fn work(&self, worker: &mut impl Worker, position: &Mutex<Position<'a>>, number: &mut u64) -> Result<(), Refusal> {
        let (mut buffer, mut lease) = (Vec::new(), None);
        loop {
            if lease.is_none() || self.budget.is_wanted() {
                buffer = Vec::new();
                drop(lease.take());
                lease = Some(self.budget.lease(2 * self.sizing.chunk_bytes, self.layout.request)?);
            }
            let mut at = position.lock();
            // Chunks before a failed one are finished all the same: they may hold an earlier fault.
            if at.failure.is_some() {
                return Ok(());
            }
            (*number, at.count) = (at.count, at.count + 1);
            let taken = self.take_chunk(&mut at, &mut buffer, worker);
            let Ok(taken) = taken.map_err(|error| at.fail(*number, error.into())) else { return Ok(()) };
            let source = at.source;
            drop(at);
            let Some(chunk) = taken else {
                drop((buffer, lease));
                return worker.finish();
            };
            (chunk.read)(&mut buffer, &mut |block| {
                self.layout.request.go_on()?;
                worker.block(source, block)?;
                Ok(self.meter.advance(block.size_bytes as u64)?)
            })?;
            worker.end_chunk()?;
        }
    }

    fn take_chunk(
        &self,
        at: &mut Position<'a>,
        buffer: &mut Vec<u8>,
        worker: &mut impl Worker,
    ) -> Result<Option<Chunk<'a>>> {
        while let Some(source) = self.layout.sources.get(at.source) {
            let chunks = match &mut at.chunks {
                Some(chunks) => chunks,
                unopened => unopened.insert(source.chunks(self.sizing.chunk_bytes)?),
            };
            if let Some(chunk) = chunks(buffer)? {
                return worker.start_chunk(chunk.most_rows).map(|()| Some(chunk));
            }
            (at.source, at.chunks) = (at.source + 1, None);
        }
        Ok(None)
    }
}
