//! The memory that all of a database's imports share.
//!
//! Half is leased to the threads that read, in the order in which they ask. Half holds the write caches, where rows
//! that did not come in key order wait to be sorted. A cache's capacity follows its table's size and its rate of
//! arrival, but has a floor, since short runs make many files. When the floors add up to too much, the least
//! deserving caches are suspended: their rows go to the local disk, and come back when it is their turn to be sorted.

use std::collections::{BTreeMap, VecDeque};
use std::fs::File;
use std::io::{BufWriter, Seek};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow::array::{ArrayRef, RecordBatch};
use arrow::error::ArrowError;
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use es2_catalog::TableDef;
use es2_storage::{Refusal, Sorter};
use es2_types::Result;
use es2_types::key::Keys;
use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::Request;
use crate::source::no_room;

type Rows = (Vec<ArrayRef>, Keys);

pub(crate) struct Budget {
    half_bytes: usize,
    /// Where suspended caches and other temporary files go.
    pub folder: PathBuf,
    state: Mutex<State>,
    freed: Condvar,
    /// Held for a large merge, which sizes itself as if it were alone.
    pub merging: Mutex<()>,
}

#[derive(Default)]
struct State {
    last_id: u64,
    leased_bytes: usize,
    waiting: VecDeque<u64>,
    caches: BTreeMap<u64, Contents>,
    /// Rows that have left their caches and are being sorted.
    sorting_bytes: usize,
}

struct Contents {
    def: Arc<TableDef>,
    table_bytes: u64,
    since: Instant,
    arrived_bytes: u64,
    held: Vec<Rows>,
    held_bytes: usize,
    spilled: Option<StreamWriter<BufWriter<File>>>,
    spilled_bytes: usize,
}

impl Contents {
    fn rate(&self) -> f64 {
        // A cache that has just begun must not seem to fill at once.
        self.arrived_bytes as f64 / (self.since.elapsed().as_secs_f64() + 0.1)
    }
}

impl State {
    fn used_bytes(&self) -> usize {
        self.sorting_bytes + self.caches.values().map(|cache| cache.held_bytes).sum::<usize>()
    }

    /// Each cache's part of the memory: half by its table's size, and half by its rate.
    fn shares(&self) -> impl Iterator<Item = (u64, f64)> {
        let sum = |of: fn(&Contents) -> f64| self.caches.values().map(of).sum::<f64>().max(1.0);
        let (sizes, rates) = (sum(|cache| cache.table_bytes as f64), sum(Contents::rate));
        self.caches
            .iter()
            .map(move |(&id, cache)| (id, (cache.table_bytes as f64 / sizes + cache.rate() / rates) / 2.0))
    }
}

impl Budget {
    pub fn new(work_bytes: usize, folder: PathBuf) -> Self {
        let (state, freed, merging) = Default::default();
        Self { half_bytes: work_bytes / 2, folder, state, freed, merging }
    }

    /// Waits for memory to read with.
    pub fn lease(&self, bytes: usize, request: &Request) -> Result<Lease<'_>> {
        let (bytes, mut state) = (bytes.min(self.half_bytes), self.state.lock());
        state.last_id += 1;
        let (ticket, mut outcome) = (state.last_id, Ok(()));
        state.waiting.push_back(ticket);
        while outcome.is_ok()
            && (state.waiting.front() != Some(&ticket) || state.leased_bytes + bytes > self.half_bytes)
        {
            self.freed.wait_for(&mut state, Duration::from_millis(100));
            outcome = request.go_on();
        }
        state.waiting.retain(|other| *other != ticket);
        self.freed.notify_all();
        outcome?;
        state.leased_bytes += bytes;
        Ok(Lease { budget: self, bytes })
    }

    /// Whether a thread waits for a lease.
    pub fn is_wanted(&self) -> bool {
        !self.state.lock().waiting.is_empty()
    }

    /// Suspends the least deserving cache that holds rows, and tells whether there was one.
    fn suspend_one(&self, state: &mut State, spared: Option<u64>) -> Result<bool> {
        let holding = state.shares().filter(|(id, _)| state.caches[id].held_bytes > 0 && Some(*id) != spared);
        let least = holding.min_by(|a, b| a.1.total_cmp(&b.1));
        let Some(cache) = least.and_then(|(id, _)| state.caches.get_mut(&id)) else { return Ok(false) };
        // After a failure the file is of no use, and its rows' own import must hear of that.
        let spilled = cache.spilled.take();
        let write = || {
            let mut writer = match spilled {
                Some(writer) => writer,
                None if cache.spilled_bytes > 0 => return Err(lost()),
                None => StreamWriter::try_new_buffered(tempfile::tempfile_in(&self.folder)?, &cache.def.stored)?,
            };
            for (columns, _) in &cache.held {
                writer.write(&RecordBatch::try_new(cache.def.stored.clone(), columns.clone())?)?;
            }
            Ok(writer)
        };
        cache.spilled = Some(write().map_err(|error| no_room(&self.folder, error))?);
        cache.spilled_bytes += std::mem::take(&mut cache.held_bytes);
        cache.held = Vec::new();
        Ok(true)
    }
}

fn lost() -> ArrowError {
    ArrowError::IpcError("an earlier write failed".into())
}

pub(crate) struct Lease<'a> {
    budget: &'a Budget,
    bytes: usize,
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        self.budget.state.lock().leased_bytes -= self.bytes;
        self.budget.freed.notify_all();
    }
}

/// One thread's rows of one table, on their way to a sorter.
pub(crate) struct WriteCache<'a> {
    budget: &'a Budget,
    def: Arc<TableDef>,
    table_bytes: u64,
    most_bytes: usize,
    /// It has a share only from its first rows until it is finished.
    id: Option<u64>,
    is_empty: bool,
}

impl<'a> WriteCache<'a> {
    pub fn new(budget: &'a Budget, def: &Arc<TableDef>, table_bytes: u64, most_bytes: usize) -> Self {
        Self { budget, def: def.clone(), table_bytes, most_bytes, id: None, is_empty: true }
    }

    pub fn is_empty(&self) -> bool {
        self.is_empty
    }

    /// Takes rows, and tells whether it is full.
    pub fn push(&mut self, columns: Vec<ArrayRef>, keys: Keys) -> Result<bool> {
        let (budget, bytes) = (self.budget, Sorter::room_bytes(&columns, &keys));
        let mut state = budget.state.lock();
        state.last_id += u64::from(self.id.is_none());
        let id = *self.id.get_or_insert(state.last_id);
        let cache = state.caches.entry(id).or_insert_with(|| {
            let (arrived_bytes, held, held_bytes, spilled, spilled_bytes) = Default::default();
            let (def, table_bytes, since) = (self.def.clone(), self.table_bytes, Instant::now());
            Contents { def, table_bytes, since, arrived_bytes, held, held_bytes, spilled, spilled_bytes }
        });
        cache.held.push((columns, keys));
        cache.held_bytes += bytes;
        cache.arrived_bytes += bytes as u64;
        self.is_empty = false;
        let own_bytes = cache.held_bytes + cache.spilled_bytes;
        let share = state.shares().find(|share| share.0 == id && state.caches.len() > 1).map_or(1.0, |share| share.1);
        if own_bytes >= ((budget.half_bytes as f64 * share) as usize).clamp(self.most_bytes / 2, self.most_bytes) {
            return Ok(true);
        }
        while state.used_bytes() > budget.half_bytes && budget.suspend_one(&mut state, None)? {}
        Ok(false)
    }

    /// Gives all its rows to `sort`, once there is room for those on the disk.
    pub fn drain(&mut self, sort: impl FnOnce(&[Rows]) -> Result<(), Refusal>) -> Result<(), Refusal> {
        let (Some(id), budget) = (self.id, self.budget) else { return Ok(()) };
        let mut state = budget.state.lock();
        self.make_room(&mut state, id)?;
        let Some(cache) = state.caches.get_mut(&id) else { return Ok(()) };
        let (mut rows, spilled, has_spilled) =
            (std::mem::take(&mut cache.held), cache.spilled.take(), cache.spilled_bytes > 0);
        let bytes = std::mem::take(&mut cache.held_bytes) + std::mem::take(&mut cache.spilled_bytes);
        state.sorting_bytes += bytes;
        drop(state);
        let _sorting = Sorting { budget, bytes };
        self.is_empty = true;
        if has_spilled {
            let resume = || {
                let mut file =
                    spilled.ok_or_else(lost)?.into_inner()?.into_inner().map_err(|error| error.into_error())?;
                file.rewind()?;
                StreamReader::try_new_buffered(file, None)?.collect::<Result<Vec<_>, _>>()
            };
            for batch in resume().map_err(|error| no_room(&budget.folder, error))? {
                rows.push((batch.columns().to_vec(), self.def.keys(&batch)?));
            }
        }
        sort(&rows)
    }

    /// Those that it waits for are sorting, and wait for nothing.
    fn make_room(&self, state: &mut MutexGuard<'_, State>, id: u64) -> Result<()> {
        while let Some(needed_bytes @ 1..) = state.caches.get(&id).map(|cache| cache.spilled_bytes)
            && state.used_bytes() + needed_bytes > self.budget.half_bytes
        {
            if !self.budget.suspend_one(state, Some(id))? {
                if state.sorting_bytes == 0 {
                    break;
                }
                self.budget.freed.wait(state);
            }
        }
        Ok(())
    }

    /// Gives up its share, and any rows.
    pub fn close(&mut self) {
        self.id.take().and_then(|id| self.budget.state.lock().caches.remove(&id));
    }
}

impl Drop for WriteCache<'_> {
    fn drop(&mut self) {
        self.close();
    }
}

struct Sorting<'a> {
    budget: &'a Budget,
    bytes: usize,
}

impl Drop for Sorting<'_> {
    fn drop(&mut self) {
        self.budget.state.lock().sorting_bytes -= self.bytes;
        self.budget.freed.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::{AsArray, Int64Array};
    use arrow::datatypes::Int64Type;
    use es2_types::{Schema, Type};

    use super::*;
    use crate::template::detached;

    const CACHE_BYTES: usize = 1 << 20;

    fn fixture() -> (Budget, Arc<TableDef>) {
        let def = detached("t", &Schema::new().column("k", Type::BigInt).key(["k"])).unwrap();
        (Budget::new(2 * CACHE_BYTES, std::env::temp_dir()), Arc::new(def))
    }

    fn push(cache: &mut WriteCache<'_>, nth: i64) -> bool {
        let columns: Vec<ArrayRef> = vec![Arc::new(Int64Array::from_iter_values(nth * 100..(nth + 1) * 100))];
        let keys = Keys::from_columns(&columns).unwrap();
        cache.push(columns, keys).unwrap()
    }

    #[test]
    fn caches_that_outgrow_the_budget_are_suspended_and_lose_no_row() {
        let (budget, def) = fixture();
        let mut caches: Vec<_> = (1..=6).map(|size| WriteCache::new(&budget, &def, size << 20, CACHE_BYTES)).collect();
        for nth in 0..60 {
            assert!(caches.iter_mut().all(|cache| !push(cache, nth)));
            assert!(budget.state.lock().used_bytes() <= CACHE_BYTES);
        }
        let spilled: Vec<_> = budget.state.lock().caches.values().map(|cache| cache.spilled_bytes > 0).collect();
        assert_eq!((spilled[0], spilled[5]), (true, false), "the smallest table gives way");
        for cache in &mut caches {
            let sort = |rows: &[Rows]| {
                let mut all: Vec<_> =
                    rows.iter().flat_map(|it| it.0[0].as_primitive::<Int64Type>().values().to_vec()).collect();
                all.sort();
                assert!(all.into_iter().eq(0..6000) && budget.state.lock().used_bytes() <= CACHE_BYTES);
                Ok(())
            };
            cache.drain(sort).unwrap();
        }
        assert_eq!(budget.state.lock().used_bytes(), 0);
    }

    #[test]
    fn the_larger_and_quicker_table_gets_the_larger_cache() {
        let (budget, def) = fixture();
        let [mut small, mut large] = [1, 99].map(|size| WriteCache::new(&budget, &def, size << 20, CACHE_BYTES));
        push(&mut small, 0);
        let large_pushes = (0..).take_while(|&nth| !push(&mut large, nth)).count();
        large.drain(|_| Ok(())).unwrap();
        let small_pushes = (1..).take_while(|&nth| !push(&mut small, nth)).count();
        assert!(2 * large_pushes > 3 * small_pushes, "{large_pushes} and {small_pushes}");
    }

    #[test]
    fn a_lease_waits_for_room_unless_it_is_cancelled() {
        let ((budget, _), request) = (fixture(), Request::default());
        let all = budget.lease(usize::MAX, &request).unwrap();
        assert!(budget.lease(1, &Request { cancelled: Arc::new(true.into()), ..Request::default() }).is_err());
        std::thread::scope(|scope| {
            let waiter = scope.spawn(|| budget.lease(1, &request).is_ok());
            while !budget.is_wanted() {
                std::thread::yield_now();
            }
            drop(all);
            assert!(waiter.join().unwrap());
        });
    }
}
