//! Where a stored file's bytes come from: its copy in the disk cache, or else the store.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use es2_types::Result;
use serde::{Deserialize, Serialize};

use crate::envelope::damaged;
use crate::files::StoredFile;
use crate::fs::{CachedFile, ReadFile};

/// A stretch of a file with a checksum of its own.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Piece {
    pub offset: u64,
    pub bytes: u64,
    pub checksum: u32,
}

impl Piece {
    pub fn of(offset: u64, bytes: &[u8]) -> Self {
        Self { offset, bytes: bytes.len() as u64, checksum: crc32fast::hash(bytes) }
    }

    pub fn range(&self) -> Range<u64> {
        self.offset..self.offset + self.bytes
    }

    fn holds(&self, bytes: &[u8]) -> bool {
        bytes.len() as u64 == self.bytes && crc32fast::hash(bytes) == self.checksum
    }
}

pub(crate) struct Source {
    copy: Option<CachedFile>,
    /// It is opened only when the copy lacks something, so what is cached can be read while the store is down.
    original: OnceLock<Arc<dyn ReadFile>>,
}

impl Source {
    /// Unless it `uses_cache`, all its reads go to the store.
    pub fn new(stored: &StoredFile, uses_cache: bool) -> Self {
        let copy = stored.context.env.cache.as_ref().filter(|_| uses_cache).map(|cache| cache.file(stored.id.0));
        Self { copy, original: OnceLock::new() }
    }

    /// Whether it has had to go to the store.
    pub fn has_missed(&self) -> bool {
        self.original.get().is_some()
    }

    pub fn read_original(&self, stored: &StoredFile, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        let file = match self.original.get() {
            Some(file) => Ok(file),
            None => stored.context.env.store.open(&stored.path).map(|file| self.original.get_or_init(|| file)),
        };
        file.and_then(|file| file.read_ranges(ranges)).map_err(|error| stored.read_failure(&error))
    }

    /// What the copy has there, which the caller must verify.
    pub fn read_copy(&self, range: &Range<u64>) -> Option<Bytes> {
        self.copy.as_ref()?.read(range.start, (range.end - range.start) as usize).map(Bytes::from)
    }

    /// Puts verified bytes into the copy.
    pub fn keep(&self, offset: u64, bytes: &[u8]) {
        self.copy.iter().for_each(|copy| copy.write(offset, bytes));
    }

    /// The piece with which the file ends, verified.
    pub fn read_tail(&self, stored: &StoredFile, tail: Piece) -> Result<Bytes> {
        if let Some(bytes) = self.read_copy(&tail.range()).filter(|bytes| tail.holds(bytes)) {
            return Ok(bytes);
        }
        // One byte more, to notice a file that grew.
        let (end, range) = (tail.range().end, tail.offset..tail.range().end + 1);
        let bytes = self.read_original(stored, std::slice::from_ref(&range))?.pop().unwrap_or_default();
        if bytes.len() as u64 != tail.bytes {
            return Err(damaged(&stored.locate(), format_args!("it is not {end} bytes long")));
        }
        if !tail.holds(&bytes) {
            return Err(damaged(&stored.locate(), "its footer fails its checksum"));
        }
        self.keep(tail.offset, &bytes);
        Ok(bytes)
    }

    /// Pieces that follow one another, verified.
    pub fn read_pieces(&self, stored: &StoredFile, pieces: &[Piece]) -> Result<Vec<Bytes>> {
        let Some((first, last)) = pieces.first().zip(pieces.last()) else { return Ok(Vec::new()) };
        let range = first.offset..last.range().end;
        let divided = |bytes: &Bytes| {
            let one = |piece: &Piece| {
                let within = (piece.offset - range.start) as usize..(piece.range().end - range.start) as usize;
                bytes
                    .get(within.clone())
                    .filter(|found| piece.holds(found))
                    .map(|_| bytes.slice(within))
                    .ok_or(piece.offset)
            };
            pieces.iter().map(one).collect::<Result<Vec<_>, _>>()
        };
        if let Some(Ok(found)) = self.read_copy(&range).map(|bytes| divided(&bytes)) {
            return Ok(found);
        }
        let bytes = self.read_original(stored, std::slice::from_ref(&range))?.pop().unwrap_or_default();
        let fault = |offset| damaged(&stored.locate(), format_args!("the block at byte {offset} fails its checksum"));
        divided(&bytes).map_err(fault).inspect(|_| self.keep(range.start, &bytes))
    }
}
