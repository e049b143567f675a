use std::sync::Arc;

use es2_types::Result;
use es2_types::tuple::Decoder;

use super::{EXTENSION, FOLDER, FRAME_HEADER_BYTES, FRAME_MAGIC, LogMark, Record, frame_header};
use crate::envelope::{Attempt, damaged, io_failure, unseal};
use crate::fs::{FileSystem, ReadFile, numbered};

const WINDOW_BYTES: usize = 256 << 10;

/// Reads the log from a mark on, and again from where it stopped while a writer adds to it.
pub(crate) struct LogReader {
    /// The start of the file being read.
    pub(super) mark: LogMark,
    pub(super) next_sequence: u64,
    /// The last good frame of that file, as offsets. It is empty, at the file's start, until one is read.
    pub(super) last_frame: std::ops::Range<u64>,
}

impl LogReader {
    pub fn new(mark: LogMark) -> Self {
        Self { mark, next_sequence: mark.sequence, last_frame: 0..0 }
    }

    /// Gives `apply` every record that was added since the last call. With `thorough`, it also searches what
    /// follows the last good frame for proof of damage.
    pub fn read(
        &mut self,
        disk: &dyn FileSystem,
        thorough: bool,
        mut apply: impl FnMut(Record) -> Result<()>,
    ) -> Result<()> {
        // Listed first: a file is complete before the next one appears.
        let files = numbered(disk, FOLDER, EXTENSION).attempt("list", disk, FOLDER)?;
        loop {
            let is_last = files.last().is_none_or(|&last| last <= self.mark.file);
            if self.mark.file > 0 {
                self.read_file(disk, thorough, is_last, &mut apply)?;
            }
            if is_last {
                return Ok(());
            }
            (self.mark, self.last_frame) = (LogMark { file: self.mark.file + 1, sequence: self.next_sequence }, 0..0);
        }
    }

    fn read_file(
        &mut self,
        disk: &dyn FileSystem,
        thorough: bool,
        is_last: bool,
        apply: &mut impl FnMut(Record) -> Result<()>,
    ) -> Result<()> {
        let (path, number) = (self.mark.path(), self.mark.file);
        let file = disk.open(&path).attempt("read", disk, &path)?;
        // A poll mostly finds nothing, so its first read is small.
        let step_bytes = if self.last_frame.end == 0 { WINDOW_BYTES } else { 512 };
        let mut window = Window { file, name: disk.locate(&path), number, start: 0, bytes: Vec::new(), step_bytes };
        let name = window.name.clone();
        if self.last_frame.end == 0 {
            let expected = self.mark.file_header();
            let header = window.get(0, expected.len())?;
            if is_last && header.len() < expected.len() && expected.starts_with(header) {
                return Ok(());
            }
            unseal(EXTENSION, header, &name)?;
            if header != expected {
                let before = disk.locate(&LogMark { file: number - 1, ..self.mark }.path());
                return Err(damaged(&name, format_args!("it does not go on where {before} ends")));
            }
            self.last_frame = expected.len() as u64..expected.len() as u64;
        }
        let mut has_successor = false;
        loop {
            let offset = self.last_frame.end;
            let Some(payload) = window.frame(offset)? else {
                if has_successor {
                    return Err(damaged(&name, format_args!("the frame at byte {offset} fails its checksum")));
                }
                has_successor = thorough && window.has_frame_after(offset)?;
                if !has_successor {
                    return Ok(());
                }
                // A writer may have been in the middle of this frame. Now it is past it, so a second read decides.
                window.bytes.clear();
                continue;
            };
            has_successor = false;
            let (frame_bytes, mut input) = ((FRAME_HEADER_BYTES + payload.len()) as u64, Decoder(payload));
            while !input.0.is_empty() {
                Record::decode(&mut input, self.next_sequence)
                    .and_then(&mut *apply)
                    .map_err(|error| damaged(&name, error))?;
                self.next_sequence += 1;
            }
            self.last_frame = offset..offset + frame_bytes;
        }
    }
}

/// A buffered stretch of one log file.
struct Window {
    file: Arc<dyn ReadFile>,
    name: String,
    number: u64,
    start: u64,
    bytes: Vec<u8>,
    step_bytes: usize,
}

impl Window {
    /// Up to `length` bytes at `offset`.
    fn get(&mut self, offset: u64, length: usize) -> Result<&[u8]> {
        if offset < self.start || offset + length as u64 > self.start + self.bytes.len() as u64 {
            let read = self.file.read_at(offset, length.max(self.step_bytes));
            (self.start, self.bytes) = (offset, read.map_err(|error| io_failure("read", &self.name, &error))?);
            self.step_bytes = WINDOW_BYTES;
        }
        let rest = &self.bytes[(offset - self.start) as usize..];
        Ok(&rest[..length.min(rest.len())])
    }

    /// The length and checksum of the payload, if a good header is at `offset`.
    fn header(&mut self, offset: u64) -> Result<Option<(usize, u32)>> {
        let number = self.number;
        let Ok(header) = <[u8; FRAME_HEADER_BYTES]>::try_from(self.get(offset, FRAME_HEADER_BYTES)?) else {
            return Ok(None);
        };
        let word = |at: usize| u32::from_le_bytes([header[at], header[at + 1], header[at + 2], header[at + 3]]);
        Ok((header == frame_header(number, offset, word(4), word(8))).then(|| (word(4) as usize, word(8))))
    }

    fn frame(&mut self, offset: u64) -> Result<Option<&[u8]>> {
        let Some((length, checksum)) = self.header(offset)? else { return Ok(None) };
        let payload = self.get(offset + FRAME_HEADER_BYTES as u64, length)?;
        Ok((payload.len() == length && crc32fast::hash(payload) == checksum).then_some(payload))
    }

    fn has_frame_after(&mut self, offset: u64) -> Result<bool> {
        let mut start = offset + 1;
        loop {
            let stretch = self.get(start, WINDOW_BYTES)?;
            let length = stretch.len() as u64;
            let candidates: Vec<usize> = memchr::memchr_iter(FRAME_MAGIC[0], stretch).collect();
            for at in candidates {
                if self.header(start + at as u64)?.is_some() {
                    return Ok(true);
                }
            }
            if length < WINDOW_BYTES as u64 {
                return Ok(false);
            }
            start += length;
        }
    }
}
