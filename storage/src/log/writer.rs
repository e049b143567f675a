use std::io;
use std::sync::Arc;

use es2_types::{Error, Result, err};

use super::{Entry, FOLDER, FRAME_HEADER_BYTES, LogMark, LogReader, frame_header};
use crate::envelope::{Attempt, io_failure};
use crate::fs::{LocalDisk, LogFile};

/// The file grows by its own size, within these bounds. Zeros are written, because a sync that must also record new
/// blocks or a new length costs twice as much or more.
const GROWTH_BYTES: std::ops::RangeInclusive<u64> = 4 << 10..=2 << 20;
/// The page cache keeps a large write as one unit, and each later sync of a few bytes in it pays for that.
const ZEROS: [u8; 4096] = [0; 4096];
const KEPT_BUFFER_BYTES: usize = 1 << 20;

pub(crate) struct LogWriter {
    disk: Arc<dyn LocalDisk>,
    mark: LogMark,
    file: Box<dyn LogFile>,
    end: u64,
    allocated_bytes: u64,
    next_sequence: u64,
    buffer: Vec<u8>,
    /// Why nothing more may be acknowledged.
    failure: Option<Error>,
}

impl LogWriter {
    /// Goes on where `reader`, having read the whole log, stopped.
    pub fn resume(disk: Arc<dyn LocalDisk>, reader: &LogReader) -> Result<Self> {
        let mark = LogMark { file: reader.mark.file.max(1), ..reader.mark };
        let (path, last_frame) = (mark.path(), reader.last_frame.clone());
        if reader.mark.file == 0 {
            create(&*disk, mark).map_err(|(error, _)| error)?;
        }
        let reopen = || {
            let (source, mut file) = (disk.open(&path)?, disk.open_log(&path)?);
            // What was read may be only in the page cache, and after a failed sync not even marked as unwritten.
            let (offset, tail) = match last_frame.end {
                0 => (0, mark.file_header()),
                end => (last_frame.start, source.read_at(last_frame.start, (end - last_frame.start) as usize)?),
            };
            file.write_at(offset, &tail)?;
            file.sync()?;
            disk.sync_folder(FOLDER)?;
            Ok((file, offset + tail.len() as u64, source.size_bytes()?))
        };
        let (file, end, allocated_bytes) = reopen().attempt("write", &*disk, &path)?;
        let next_sequence = reader.next_sequence;
        Ok(Self { disk, mark, file, end, allocated_bytes, next_sequence, buffer: Vec::new(), failure: None })
    }

    /// Fails once the log has stopped.
    pub fn check(&self) -> Result<()> {
        self.failure.as_ref().map_or(Ok(()), |cause| {
            Err(err!(Unavailable, "the database takes no more writes until it is reopened, because: {cause}"))
        })
    }

    /// Stops the log, and gives the error for the write whose fate is now unknown.
    pub fn stop(&mut self, cause: Error) -> Error {
        let error = err!(OutcomeUnknown, "{cause}; the write may or may not be stored: reopen the database and look");
        self.failure.get_or_insert(cause);
        error
    }

    /// Makes `records` durable.
    pub fn append(&mut self, records: &[impl Entry]) -> Result<()> {
        self.check()?;
        let mut frame = std::mem::take(&mut self.buffer);
        frame.clear();
        frame.resize(FRAME_HEADER_BYTES, 0);
        for (record, sequence) in records.iter().zip(self.next_sequence..) {
            record.encode(sequence, &mut frame);
        }
        let (header, payload) = frame.split_at_mut(FRAME_HEADER_BYTES);
        let length = u32::try_from(payload.len()).map_err(|_| err!(InvalidInput, "a commit may take 4 GiB at most"))?;
        header.copy_from_slice(&frame_header(self.mark.file, self.end, length, crc32fast::hash(payload)));

        // Space comes first, so that a full disk is a clean refusal.
        let end = self.end + frame.len() as u64;
        self.allocate(end).map_err(|error| self.failed("extend", &error))?;
        if let Err(error) = self.file.write_at(self.end, &frame).and_then(|()| self.file.sync()) {
            return Err(self.stop(self.failed("write", &error)));
        }
        self.end = end;
        self.next_sequence += records.len() as u64;
        if frame.capacity() <= KEPT_BUFFER_BYTES {
            self.buffer = frame;
        }
        Ok(())
    }

    fn failed(&self, action: &str, error: &io::Error) -> Error {
        io_failure(action, &self.disk.locate(&self.mark.path()), error)
    }

    fn allocate(&mut self, needed_bytes: u64) -> io::Result<()> {
        if needed_bytes <= self.allocated_bytes {
            return Ok(());
        }
        let goal_bytes = needed_bytes + self.allocated_bytes.clamp(*GROWTH_BYTES.start(), *GROWTH_BYTES.end());
        while self.allocated_bytes < goal_bytes {
            let zeros = &ZEROS[self.allocated_bytes as usize % ZEROS.len()..];
            match self.file.write_at(self.allocated_bytes, zeros) {
                Ok(()) => self.allocated_bytes += zeros.len() as u64,
                Err(error) if self.allocated_bytes < needed_bytes => return Err(error),
                Err(_) => break,
            }
        }
        Ok(())
    }

    /// Starts a new file.
    pub fn rotate(&mut self) -> Result<LogMark> {
        self.check()?;
        let mark = LogMark { file: self.mark.file + 1, sequence: self.next_sequence, ..self.mark };
        self.file = create(&*self.disk, mark).map_err(|(error, may_exist)| {
            // Recovery would expect this file to go on from the old one, so the old one must not grow.
            if may_exist {
                self.stop(error.clone());
            }
            error
        })?;
        let header_bytes = mark.file_header().len() as u64;
        (self.mark, self.end, self.allocated_bytes) = (mark, header_bytes, header_bytes);
        Ok(mark)
    }
}

/// Makes a log file that appears with its header or not at all. The error says whether it may have appeared.
fn create(disk: &dyn LocalDisk, mark: LogMark) -> Result<Box<dyn LogFile>, (Error, bool)> {
    let path = mark.path();
    disk.create_folder(FOLDER).attempt("write", disk, &path).map_err(|error| (error, false))?;
    let failed = |error: &io::Error| io_failure("create", &disk.locate(&path), error);
    disk.publish(&path, &mark.file_header()).map_err(|failure| (failed(&failure.error), failure.may_exist))?;
    disk.open_log(&path).map_err(|error| (failed(&error), true))
}
