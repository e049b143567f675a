//! One parallel pass over a table's files.

use std::sync::atomic::{AtomicU64, Ordering};

use es2_storage::{Config, Refusal};
use es2_types::{Result, err};
use parking_lot::Mutex;

use crate::Request;
use crate::csv::{Block, Chunk, Chunker, CsvFile, Splitter};

/// A chunk of sorted input becomes a segment, so fewer threads are better than smaller chunks than this.
const CHUNK_BYTES: std::ops::RangeInclusive<usize> = 8 << 20..=64 << 20;
/// A thread holds its chunk, rows to sort of twice that size, and the row group that it writes.
const CHUNKS_PER_THREAD: usize = 4;

/// How a pass divides its share of memory.
#[derive(Clone, Copy)]
pub(crate) struct Sizing {
    pub threads: usize,
    pub chunk_bytes: usize,
}

impl Sizing {
    pub fn new(config: &Config, input_bytes: u64) -> Self {
        let threads = (config.work_bytes / CHUNKS_PER_THREAD / CHUNK_BYTES.start()).clamp(1, config.threads.max(1));
        let most_bytes = (config.work_bytes / CHUNKS_PER_THREAD / threads).clamp(1, *CHUNK_BYTES.end());
        // Equal chunks, as many for each thread, let the threads finish together.
        let rounds = input_bytes.div_ceil((most_bytes * threads) as u64).max(1);
        let even_bytes = (input_bytes / (rounds * threads as u64)) as usize;
        Self { threads, chunk_bytes: (even_bytes + even_bytes / 64).max(*CHUNK_BYTES.start()).min(most_bytes) }
    }
}

/// What one thread does with its chunks.
pub(crate) trait Worker: Send {
    /// Is called in the order of the input, with no fewer than the chunk's rows.
    fn start_chunk(&mut self, most_rows: u64) -> Result<()>;
    fn block(&mut self, file: usize, block: &Block<'_>) -> Result<(), Refusal>;
    fn end_chunk(&mut self) -> Result<(), Refusal>;
    fn finish(&mut self) -> Result<(), Refusal>;
}

/// Counts the bytes of a whole import, which has several tables and may read some twice.
pub(crate) struct Meter {
    pub read_bytes: AtomicU64,
    pub total_bytes: AtomicU64,
}

impl Meter {
    pub fn advance(&self, request: &Request, bytes: u64) {
        let (read_bytes, total_bytes) =
            (self.read_bytes.fetch_add(bytes, Ordering::Relaxed), self.total_bytes.load(Ordering::Relaxed));
        request.progress.iter().for_each(|progress| progress((read_bytes + bytes).min(total_bytes), total_bytes));
    }
}

pub(crate) struct Feed<'a> {
    pub request: &'a Request,
    pub files: &'a [CsvFile],
    pub sizing: Sizing,
    /// Whether rows of only empty cells are left out.
    pub skips_empty: bool,
    pub meter: &'a Meter,
}

#[derive(Default)]
struct Position {
    file: usize,
    chunker: Option<Chunker>,
    chunks: u64,
    /// The failure in the earliest chunk.
    failure: Option<(u64, Refusal)>,
    empty_rows: u64,
}

impl Request {
    pub(crate) fn go_on(&self) -> Result<()> {
        if self.cancelled.load(Ordering::Relaxed) { Err(err!(Unavailable, "the import was cancelled")) } else { Ok(()) }
    }
}

impl Feed<'_> {
    /// Runs the pass. It returns the workers and how many empty rows were left out, or the input's first fault.
    pub fn run<W: Worker>(&self, new_worker: impl Fn() -> W) -> Result<(Vec<W>, u64), Refusal> {
        let position = Mutex::new(Position::default());
        let mut workers: Vec<W> = std::iter::repeat_with(new_worker).take(self.sizing.threads).collect();
        std::thread::scope(|scope| {
            let mut workers = workers.iter_mut();
            let own = workers.next();
            for worker in workers {
                // If a thread cannot be started, the others do its share.
                let _ = std::thread::Builder::new()
                    .name("es2-import".into())
                    .spawn_scoped(scope, || self.work(worker, &position));
            }
            own.into_iter().for_each(|worker| self.work(worker, &position));
        });
        let Position { failure, empty_rows, .. } = position.into_inner();
        failure.map_or(Ok((workers, empty_rows)), |(_, failure)| Err(failure))
    }

    fn work(&self, worker: &mut impl Worker, position: &Mutex<Position>) {
        let mut chunk = Chunk::default();
        loop {
            let mut at = position.lock();
            // Chunks before a failed one are finished all the same: they may hold an earlier fault.
            if at.failure.is_some() {
                return;
            }
            let number = at.chunks;
            at.chunks += 1;
            let outcome = match self.take_chunk(&mut at, &mut chunk, worker) {
                Ok(Some(file)) => {
                    parking_lot::MutexGuard::unlocked(&mut at, || self.parse(file, &mut chunk, worker).map(Some))
                }
                Ok(None) => parking_lot::MutexGuard::unlocked(&mut at, || worker.finish().map(|()| None)),
                Err(error) => Err(error.into()),
            };
            match outcome {
                Ok(Some(empty_rows)) => at.empty_rows += empty_rows,
                Ok(None) => return,
                Err(_) if at.failure.as_ref().is_some_and(|(earlier, _)| *earlier < number) => {}
                Err(failure) => at.failure = Some((number, failure)),
            }
        }
    }

    fn take_chunk(&self, at: &mut Position, chunk: &mut Chunk, worker: &mut impl Worker) -> Result<Option<usize>> {
        while let Some(file) = self.files.get(at.file) {
            let chunker = match &mut at.chunker {
                Some(chunker) => chunker,
                unopened => unopened.insert(file.chunks()?),
            };
            chunker.next(chunk, self.sizing.chunk_bytes)?;
            if !chunk.bytes.is_empty() {
                return worker.start_chunk(chunk.lines).map(|()| Some(at.file));
            }
            (at.file, at.chunker) = (at.file + 1, None);
        }
        Ok(None)
    }

    fn parse(&self, index: usize, chunk: &mut Chunk, worker: &mut impl Worker) -> Result<u64, Refusal> {
        let file = &self.files[index];
        let mut splitter = Splitter::new(&mut chunk.bytes, file.dialect, chunk.first_line);
        while let Some(block) =
            splitter.next_block(file.names.len(), self.skips_empty).map_err(|fault| file.malformed(fault))?
        {
            self.request.go_on()?;
            worker.block(index, &block)?;
            self.meter.advance(self.request, block.size_bytes as u64);
        }
        worker.end_chunk()?;
        Ok(splitter.empty_rows)
    }
}
