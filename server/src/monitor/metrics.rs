//! Counts and latencies.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use es2_types::{Error, ErrorKind};
use parking_lot::Mutex;

use crate::net::Protocol;
use crate::node::OnDrop;

/// The first ends at 16 µs, each is twice as long as the one before, and the last has no end.
pub(super) const BUCKETS: usize = 23;
const FIRST_BUCKET_MICROS: u64 = 16;
/// Rates are those of this many seconds.
pub(super) const WINDOW_S: usize = 60;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Work {
    Get,
    Select,
    Write,
    Commit,
    Scan,
    Load,
    Other,
}

pub(super) const WORKS: [&str; 7] = ["get", "select", "write", "commit", "scan", "load", "other"];

pub(super) type Counts = [[u64; BUCKETS]; WORKS.len()];

pub(super) fn bucket_end(bucket: usize) -> Option<Duration> {
    (bucket + 1 < BUCKETS).then(|| Duration::from_micros(FIRST_BUCKET_MICROS << bucket))
}

pub(crate) struct Metrics {
    pub(super) started: Instant,
    buckets: [[AtomicU64; BUCKETS]; WORKS.len()],
    pub(super) micros: [AtomicU64; WORKS.len()],
    pub(super) connections: [AtomicU64; Protocol::ALL.len()],
    pub(super) refused: AtomicU64,
    pub(super) denied: AtomicU64,
    pub(super) rows_sent: AtomicU64,
    /// By SQLSTATE.
    pub(super) errors: Mutex<BTreeMap<&'static str, u64>>,
    /// One for each second, the oldest first.
    samples: Mutex<VecDeque<(Instant, Counts)>>,
}

impl Default for Metrics {
    fn default() -> Self {
        let (started, (buckets, micros, connections, refused, denied, rows_sent, errors)) =
            (Instant::now(), Default::default());
        let samples = Mutex::new([(started, Counts::default())].into());
        Self { started, buckets, micros, connections, refused, denied, rows_sent, errors, samples }
    }
}

impl Metrics {
    pub fn observe(&self, work: Work, took: Duration) {
        let micros = took.as_micros() as u64;
        let bucket = micros.div_ceil(FIRST_BUCKET_MICROS).next_power_of_two().ilog2() as usize;
        self.buckets[work as usize][bucket.min(BUCKETS - 1)].fetch_add(1, Relaxed);
        self.micros[work as usize].fetch_add(micros, Relaxed);
    }

    /// Counts an error that a client gets, and logs one that is not the client's own.
    pub fn fail(&self, error: &Error) {
        *self.errors.lock().entry(error.sqlstate()).or_default() += 1;
        if matches!(error.kind(), ErrorKind::Corrupt | ErrorKind::OutcomeUnknown) {
            tracing::error!(sqlstate = error.sqlstate(), error = ?error.to_string());
        }
    }

    /// Counts a connection for as long as the result lives.
    pub fn connect(&self, protocol: Protocol) -> impl Send + use<'_> {
        let count = &self.connections[protocol as usize];
        count.fetch_add(1, Relaxed);
        OnDrop(move || _ = count.fetch_sub(1, Relaxed))
    }

    pub fn refuse(&self) {
        self.refused.fetch_add(1, Relaxed);
    }

    pub fn deny(&self) {
        self.denied.fetch_add(1, Relaxed);
    }

    pub fn send_rows(&self, count: usize) {
        self.rows_sent.fetch_add(count as u64, Relaxed);
    }

    pub(super) fn counts(&self) -> Counts {
        self.buckets.each_ref().map(|buckets| buckets.each_ref().map(|count| count.load(Relaxed)))
    }

    /// Notes the counts, if a second has passed.
    pub fn sample(&self) {
        let mut samples = self.samples.lock();
        if samples.back().is_none_or(|(time, _)| time.elapsed() >= Duration::from_secs(1)) {
            samples.push_back((Instant::now(), self.counts()));
            (samples.len() > WINDOW_S).then(|| samples.pop_front());
        }
    }

    /// The counts of the last minute, and how long that has been.
    pub(super) fn recent(&self) -> (Counts, Duration) {
        let ((since, before), mut counts) =
            (self.samples.lock().front().copied().unwrap_or((self.started, Counts::default())), self.counts());
        counts.as_flattened_mut().iter_mut().zip(before.as_flattened()).for_each(|(now, before)| *now -= before);
        (counts, since.elapsed())
    }
}
