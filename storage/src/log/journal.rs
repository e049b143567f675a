//! A node's log. It has the frames of a database's, and records that only the cluster can read.

use std::path::Path;
use std::sync::Arc;

use es2_types::tuple::{Decoder, put_bytes, put_varint};
use es2_types::{Result, err};

use super::{EXTENSION, Entry, FOLDER, LogMark, LogReader, LogWriter, remove_before};
use crate::envelope::{Attempt, damaged, unseal};
use crate::fs::{LocalDisk, LocalFolder, Lock, numbered};

/// Within a node's folder.
pub(crate) const NODE_FOLDER: &str = "node";
const OPAQUE: u8 = 2;

impl Entry for Vec<u8> {
    fn encode(&self, sequence: u64, out: &mut Vec<u8>) {
        out.push(OPAQUE);
        put_varint(sequence, out);
        put_bytes(self, out);
    }

    fn decode(input: &mut Decoder<'_>, sequence: u64) -> Result<Self> {
        if input.array()? != [OPAQUE] || input.varint::<u64>()? != sequence {
            return Err(err!(Corrupt, "record {sequence} is missing"));
        }
        input.bytes().map(Into::into)
    }
}

/// It keeps other processes out of its folder.
pub struct Journal {
    disk: Arc<dyn LocalDisk>,
    writer: LogWriter,
    /// The start of the file that is being written.
    mark: LogMark,
    _lock: Lock,
}

/// Where the oldest file begins from which none is missing. Files before a gap were deleted, and came back in a crash.
fn first_mark(disk: &dyn LocalDisk) -> Result<Option<LogMark>> {
    let files = numbered(disk, FOLDER, EXTENSION).attempt("list", disk, FOLDER)?;
    let Some(&[file, ..]) = files.chunk_by(|a, b| a + 1 == *b).next_back() else { return Ok(None) };
    let unknown = LogMark { database: 0, file, sequence: 0 };
    let (path, length) = (unknown.path(), unknown.file_header().len());
    let header = disk.open(&path).and_then(|it| it.read_at(0, length)).attempt("read", disk, &path)?;
    let (name, mut numbers) = (disk.locate(&path), Decoder(unseal(EXTENSION, &header, &disk.locate(&path))?));
    let mut next = || numbers.array().map(u64::from_le_bytes).map_err(|error| damaged(&name, error));
    let (database, _, sequence) = (next()?, next()?, next()?);
    Ok(Some(LogMark { database, file, sequence }))
}

impl Journal {
    /// Where the node whose folder this is keeps it.
    pub fn place(folder: &Path) -> Arc<dyn LocalDisk> {
        Arc::new(LocalFolder::new(folder.join(NODE_FOLDER)))
    }

    /// Opens it, and gives `each` its records. A new one gets `identity`.
    pub fn open(disk: Arc<dyn LocalDisk>, identity: u64, each: impl FnMut(Vec<u8>) -> Result<()>) -> Result<Self> {
        let lock = crate::recovery::lock_folder(&*disk)?;
        let mut reader = LogReader::new(first_mark(&*disk)?.unwrap_or(LogMark::fresh(identity)));
        reader.read(&*disk, 0, each)?;
        let mark = LogMark { file: reader.mark.file.max(1), ..reader.mark };
        Ok(Self { writer: LogWriter::resume(disk.clone(), &reader)?, disk, mark, _lock: lock })
    }

    /// What tells it from every other.
    pub fn identity(&self) -> u64 {
        self.mark.database
    }

    /// Makes records durable, all or none of them.
    pub fn append(&mut self, records: &[Vec<u8>]) -> Result<()> {
        self.writer.append(records)
    }

    /// Starts a new file.
    pub fn rotate(&mut self) -> Result<()> {
        self.writer.rotate().map(|mark| self.mark = mark)
    }

    /// Deletes all files but the last.
    pub fn remove_older(&self) {
        remove_before(&*self.disk, self.mark);
    }
}
