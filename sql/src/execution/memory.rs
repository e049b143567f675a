//! The memory of all a database's queries.
//!
//! What cannot spill comes first, and what can shares the rest, or at least half, equally. In DataFusion's own pools a sort may hold all
//! there is when the merge above it needs its first batch, which fails the query. Here the merge gets it, and the sort
//! spills the next time that it grows.

use std::fmt;
use std::sync::Arc;

use datafusion::common::{DataFusionError, Result};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation};
use parking_lot::Mutex;

/// An operator may always hold this share, without which it could not even spill.
const LEAST_SHARE: usize = 16;

#[derive(Debug)]
pub(crate) struct Memory {
    size_bytes: usize,
    used: Mutex<Used>,
}

#[derive(Debug, Default)]
struct Used {
    spillers: usize,
    /// By those that cannot spill, and by those that can.
    bytes: [usize; 2],
}

impl Memory {
    pub fn new(size_bytes: usize) -> Self {
        Self { size_bytes, used: Mutex::default() }
    }
}

fn kind(reservation: &MemoryReservation) -> usize {
    reservation.consumer().can_spill().into()
}

impl fmt::Display for Memory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} bytes for queries", self.size_bytes)
    }
}

impl MemoryPool for Memory {
    fn name(&self) -> &str {
        "es2"
    }

    fn register(&self, consumer: &MemoryConsumer) {
        self.used.lock().spillers += usize::from(consumer.can_spill());
    }

    fn unregister(&self, consumer: &MemoryConsumer) {
        self.used.lock().spillers -= usize::from(consumer.can_spill());
    }

    fn grow(&self, reservation: &MemoryReservation, bytes: usize) {
        self.used.lock().bytes[kind(reservation)] += bytes;
    }

    fn shrink(&self, reservation: &MemoryReservation, bytes: usize) {
        self.used.lock().bytes[kind(reservation)] -= bytes;
    }

    fn try_grow(&self, reservation: &MemoryReservation, bytes: usize) -> Result<()> {
        let mut used = self.used.lock();
        let left = self.size_bytes.saturating_sub(used.bytes[0]);
        let is_small =
            reservation.size() + bytes <= self.size_bytes / LEAST_SHARE && used.bytes[0] < 2 * self.size_bytes;
        let fits = match reservation.consumer().can_spill() {
            true if reservation.size() == 0 => bytes <= self.size_bytes,
            true => is_small || reservation.size() + bytes <= left.max(self.size_bytes / 2) / used.spillers.max(1),
            // Merges hold a few batches of each sorted run, whose buffers are mostly counted already.
            false if reservation.consumer().name().contains("Merge") => {
                bytes <= left || reservation.size() + bytes <= self.size_bytes
            }
            false => bytes <= left || is_small,
        };
        if !fits {
            return Err(DataFusionError::ResourcesExhausted(format!(
                "{} could not get {bytes} bytes more",
                reservation.consumer().name()
            )));
        }
        used.bytes[kind(reservation)] += bytes;
        Ok(())
    }

    fn reserved(&self) -> usize {
        self.used.lock().bytes.iter().sum()
    }

    fn memory_limit(&self) -> MemoryLimit {
        MemoryLimit::Finite(self.size_bytes)
    }
}

/// The memory of one query, which also counts toward that of all.
#[derive(Debug)]
pub(crate) struct Share {
    pub own: Memory,
    pub all: Arc<dyn MemoryPool>,
}

impl Share {
    fn both(&self) -> [&dyn MemoryPool; 2] {
        [&self.own, &*self.all]
    }
}

impl fmt::Display for Share {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.own.fmt(f)
    }
}

impl MemoryPool for Share {
    fn name(&self) -> &str {
        self.own.name()
    }

    fn register(&self, consumer: &MemoryConsumer) {
        self.both().iter().for_each(|pool| pool.register(consumer));
    }

    fn unregister(&self, consumer: &MemoryConsumer) {
        self.both().iter().for_each(|pool| pool.unregister(consumer));
    }

    fn grow(&self, reservation: &MemoryReservation, bytes: usize) {
        self.both().iter().for_each(|pool| pool.grow(reservation, bytes));
    }

    fn shrink(&self, reservation: &MemoryReservation, bytes: usize) {
        self.both().iter().for_each(|pool| pool.shrink(reservation, bytes));
    }

    fn try_grow(&self, reservation: &MemoryReservation, bytes: usize) -> Result<()> {
        self.own.try_grow(reservation, bytes)?;
        self.all.try_grow(reservation, bytes).inspect_err(|_| self.own.shrink(reservation, bytes))
    }

    fn reserved(&self) -> usize {
        self.own.reserved()
    }

    fn memory_limit(&self) -> MemoryLimit {
        self.own.memory_limit()
    }
}
