//! How far an import is, and whether it is to go on.

use std::io::{self, Read};
use std::sync::atomic::{AtomicU64, Ordering};

use es2_types::{Result, err};

use crate::Request;

/// Counts the bytes of a whole import, which has several tables and may read some twice.
pub(crate) struct Meter<'a> {
    request: &'a Request,
    read_bytes: AtomicU64,
    total_bytes: AtomicU64,
}

pub(crate) fn go_on(cancelled: &std::sync::atomic::AtomicBool) -> Result<()> {
    if cancelled.load(Ordering::Relaxed) { Err(err!(Unavailable, "it was cancelled")) } else { Ok(()) }
}

impl Request {
    /// Fails if the import was cancelled.
    pub fn go_on(&self) -> Result<()> {
        go_on(&self.cancelled).map_err(|_| err!(Unavailable, "the import was cancelled"))
    }
}

impl<'a> Meter<'a> {
    pub fn new(request: &'a Request) -> Self {
        Self { request, read_bytes: 0.into(), total_bytes: 0.into() }
    }

    /// Adds to what is to be read.
    pub fn expect(&self, bytes: u64) {
        self.total_bytes.fetch_add(bytes, Ordering::Relaxed);
    }

    /// Fails if the import was cancelled.
    pub fn advance(&self, bytes: u64) -> Result<()> {
        let read_bytes = self.read_bytes.fetch_add(bytes, Ordering::Relaxed) + bytes;
        let total_bytes = self.total_bytes.load(Ordering::Relaxed);
        self.request.progress.iter().for_each(|progress| progress(read_bytes.min(total_bytes), total_bytes));
        self.request.go_on()
    }

    /// Counts what is read from `input`, which has about `size_bytes`.
    pub fn watch<R: Read>(&self, input: R, size_bytes: u64) -> Watched<'_, R> {
        self.expect(size_bytes);
        Watched { meter: self, input }
    }
}

pub(crate) struct Watched<'a, R> {
    meter: &'a Meter<'a>,
    input: R,
}

impl<R: Read> Read for Watched<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.input.read(buffer)?;
        self.meter.advance(count as u64).map(|()| count).map_err(io::Error::other)
    }
}
