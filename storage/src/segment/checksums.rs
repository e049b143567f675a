//! Parquet files get no checksums from their writer. Here each block of one gets its own, so that any range can be
//! verified by reading little more than it.

use std::io::{self, Write};
use std::ops::Range;

use bytes::{Buf, Bytes};
use crc32fast::Hasher;
use parquet::errors::ParquetError;
use parquet::file::reader::{ChunkReader, Length};

use crate::fs::NewFile;

pub(super) const BLOCK_BYTES: u64 = 4096;

/// Checksums what passes through: block by block until [`Self::start_tail`], then as one piece.
pub(super) struct ChecksumWriter {
    file: io::BufWriter<Box<dyn NewFile>>,
    pub written_bytes: u64,
    blocks: Option<Vec<u32>>,
    hasher: Hasher,
}

impl ChecksumWriter {
    pub fn new(file: Box<dyn NewFile>) -> Self {
        let file = io::BufWriter::with_capacity(256 << 10, file);
        Self { file, written_bytes: 0, blocks: Some(Vec::new()), hasher: Hasher::new() }
    }

    /// The checksums of the blocks so far, of which the last may be short.
    pub fn start_tail(&mut self) -> Vec<u32> {
        let mut blocks = self.blocks.take().unwrap_or_default();
        if !self.written_bytes.is_multiple_of(BLOCK_BYTES) {
            blocks.push(std::mem::take(&mut self.hasher).finalize());
        }
        blocks
    }

    /// Syncs the file and gives the tail's checksum.
    pub fn finish(&mut self) -> io::Result<u32> {
        self.file.flush()?;
        self.file.get_mut().sync()?;
        Ok(self.hasher.clone().finalize())
    }
}

impl Write for ChecksumWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let room = (BLOCK_BYTES - self.written_bytes % BLOCK_BYTES) as usize;
        let count = self.file.write(&bytes[..bytes.len().min(room)])?;
        self.hasher.update(&bytes[..count]);
        self.written_bytes += count as u64;
        if let Some(blocks) = self.blocks.as_mut().filter(|_| count == room) {
            blocks.push(std::mem::take(&mut self.hasher).finalize());
        }
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Widens ranges to whole blocks, and joins those that then touch.
pub(super) fn whole_blocks(mut ranges: Vec<Range<u64>>, end: u64) -> Vec<Range<u64>> {
    ranges.sort_unstable_by_key(|range| range.start);
    let mut joined: Vec<Range<u64>> = Vec::new();
    for range in ranges {
        let range = range.start / BLOCK_BYTES * BLOCK_BYTES..range.end.next_multiple_of(BLOCK_BYTES).min(end);
        match joined.last_mut() {
            Some(last) if range.start <= last.end => last.end = last.end.max(range.end),
            _ => joined.push(range),
        }
    }
    joined
}

/// Verified pieces of a file, by ascending offset. The Parquet reader sees no other bytes.
#[derive(Clone, Default)]
pub(super) struct Verified {
    pub file_bytes: u64,
    pub pieces: Vec<(u64, Bytes)>,
}

impl Verified {
    pub fn get(&self, range: &Range<u64>) -> Option<Bytes> {
        let length = (range.end - range.start) as usize;
        self.from(range.start).filter(|rest| rest.len() >= length).map(|rest| rest.slice(..length))
    }

    fn from(&self, start: u64) -> Option<Bytes> {
        let (offset, piece) = self.pieces.get(self.pieces.partition_point(|piece| piece.0 <= start).checked_sub(1)?)?;
        (start - offset <= piece.len() as u64).then(|| piece.slice((start - offset) as usize..))
    }
}

fn not_fetched(start: u64) -> ParquetError {
    ParquetError::General(format!("byte {start} is outside the pages that its index gives"))
}

impl Length for Verified {
    fn len(&self) -> u64 {
        self.file_bytes
    }
}

impl ChunkReader for Verified {
    type T = bytes::buf::Reader<Bytes>;

    fn get_read(&self, start: u64) -> Result<Self::T, ParquetError> {
        self.from(start).map(Buf::reader).ok_or_else(|| not_fetched(start))
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes, ParquetError> {
        self.get(&(start..start + length as u64)).ok_or_else(|| not_fetched(start))
    }
}
