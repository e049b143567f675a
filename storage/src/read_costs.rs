//! The micro-benchmark of a store's reads.

use std::time::Instant;

use es2_types::Result;

use crate::Member;
use crate::source::Source;

const SMALL_BYTES: u64 = 4096;
const LARGE_BYTES: u64 = 2 << 20;
const RANDOM_READS: u64 = 5;
const SORTED_READS: u64 = 16;

/// What reading from a store costs, in nanoseconds.
#[derive(Clone, Copy, Debug)]
pub struct ReadCosts {
    /// For each byte of a long read.
    pub sequential_ns: f64,
    /// For a short read on its own.
    pub random_ns: f64,
    /// For each of several short reads that are asked for at once, in the order of their offsets.
    pub sorted_ns: f64,
}

impl ReadCosts {
    /// A local disk's cache in memory, and the guess for a local store until it has been measured.
    pub const LOCAL: Self = Self { sequential_ns: 0.15, random_ns: 1500.0, sorted_ns: 1500.0 };
    /// The guess for a remote store.
    pub const REMOTE: Self = Self { sequential_ns: 1.5, random_ns: 500_000.0, sorted_ns: 200_000.0 };
}

impl Member {
    /// Times a few reads of its first file, past the disk cache. `None` if that is too small to tell.
    pub fn time_reads(&self, seed: u64) -> Result<Option<ReadCosts>> {
        let (file, size_bytes) = (&self.segment.files[0], self.segment.meta.files[0].bytes);
        let (source, mut random) = (Source::new(file, false), fastrand::Rng::with_seed(seed));
        if size_bytes < 4 * SORTED_READS * SMALL_BYTES {
            return Ok(None);
        }
        let timed = |length: u64, offsets: &[u64]| {
            let (ranges, started): (Vec<_>, _) =
                (offsets.iter().map(|&offset| offset..offset + length).collect(), Instant::now());
            source.read_original(file, &ranges).map(|_| started.elapsed().as_nanos() as f64)
        };
        // The first read opens the file, and is the slowest, so the median leaves it out.
        let mut random_ns = (0..RANDOM_READS)
            .map(|_| timed(SMALL_BYTES, &[random.u64(..size_bytes - SMALL_BYTES)]))
            .collect::<Result<Vec<_>>>()?;
        random_ns.sort_by(f64::total_cmp);
        let (random_ns, stride, large_bytes) =
            (random_ns[random_ns.len() / 2], size_bytes / SORTED_READS, LARGE_BYTES.min(size_bytes));
        let offsets: Vec<_> =
            (0..SORTED_READS).map(|read| read * stride + random.u64(..stride - SMALL_BYTES)).collect();
        let sorted_ns = timed(SMALL_BYTES, &offsets)? / SORTED_READS as f64;
        let large_ns = timed(large_bytes, &[random.u64(..=size_bytes - large_bytes)])?;
        Ok(Some(ReadCosts {
            sequential_ns: (large_ns - random_ns).max(large_ns / 2.0) / large_bytes as f64,
            random_ns,
            sorted_ns,
        }))
    }
}
