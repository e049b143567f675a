//! Rows that wait in a local file until their partition has enough for a segment.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{Cursor, Write};
use std::ops::Range;
use std::path::PathBuf;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use es2_types::{Result, err};

use crate::envelope::io_failure;
use crate::fs::ReadFile;

/// The most that it takes of the disk, give or take one batch.
const MOST_BYTES: u64 = 4 << 30;

/// Its file has no name, so a crash leaves nothing behind.
pub(super) struct Spill {
    folder: PathBuf,
    file: Option<File>,
    size_bytes: u64,
    /// Each partition's batches, with their checksums.
    pieces: BTreeMap<usize, Vec<(Range<u64>, u32)>>,
    piece_count: usize,
}

impl Spill {
    pub fn new(folder: PathBuf) -> Self {
        Self { folder, file: None, size_bytes: 0, pieces: BTreeMap::new(), piece_count: 0 }
    }

    /// The partitions that have rows here.
    pub fn partitions(&self) -> impl Iterator<Item = usize> {
        self.pieces.keys().copied()
    }

    pub fn has(&self, partition: usize) -> bool {
        self.pieces.contains_key(&partition)
    }

    /// Whether its file, or its list of what is in that, has grown to its bound.
    pub fn is_full(&self, memory_bytes: usize) -> bool {
        self.size_bytes >= MOST_BYTES || self.piece_count * size_of::<(Range<u64>, u32)>() >= memory_bytes
    }

    pub fn push(&mut self, partition: usize, columns: Vec<ArrayRef>) -> Result<()> {
        let batch = RecordBatch::try_from_iter_with_nullable(columns.into_iter().map(|column| ("", column, true)))?;
        let mut encoder = StreamWriter::try_new(Vec::new(), &batch.schema())?;
        let bytes = encoder.write(&batch).and_then(|()| encoder.into_inner())?;
        let file = self.file.take().map_or_else(|| tempfile::tempfile_in(&self.folder), Ok);
        let written = file.and_then(|file| self.file.insert(file).write_all(&bytes));
        written.map_err(|error| io_failure("put rows aside in", &self.folder.to_string_lossy(), &error))?;
        let range = self.size_bytes..self.size_bytes + bytes.len() as u64;
        (self.size_bytes, self.piece_count) = (range.end, self.piece_count + 1);
        self.pieces.entry(partition).or_default().push((range, crc32fast::hash(&bytes)));
        Ok(())
    }

    /// Gives `each` a partition's rows in the order in which they came.
    pub fn read(&self, partition: usize, mut each: impl FnMut(Vec<ArrayRef>) -> Result<()>) -> Result<()> {
        let (Some(file), Some(pieces)) = (&self.file, self.pieces.get(&partition)) else { return Ok(()) };
        let folder = self.folder.to_string_lossy();
        for (range, checksum) in pieces {
            let bytes = file.read_at(range.start, (range.end - range.start) as usize);
            let bytes = bytes.map_err(|error| io_failure("read a temporary file in", &folder, &error))?;
            if crc32fast::hash(&bytes) != *checksum {
                return Err(err!(Unavailable, "a temporary file in {folder} did not keep what was written to it"));
            }
            StreamReader::try_new(Cursor::new(bytes), None)?.try_for_each(|batch| each(batch?.columns().to_vec()))?;
        }
        Ok(())
    }
}
