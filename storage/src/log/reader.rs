use std::sync::Arc;

use es2_types::tuple::Decoder;
use es2_types::{Result, err};

use super::{EXTENSION, Entry, FOLDER, FRAME_HEADER_BYTES, FRAME_MAGIC, LogMark, frame_header};
use crate::envelope::{Attempt, damaged, io_failure, unseal};
use crate::fs::{FileSystem, LocalDisk, ReadFile, numbered};

const WINDOW_BYTES: usize = 256 << 10;

/// The length and checksum of a frame's payload.
type Header = (usize, u32);

/// Reads the log from a mark on, and again from where it stopped while a writer adds to it.
pub(crate) struct LogReader {
    /// The start of the file being read.
    pub(super) mark: LogMark,
    pub next_sequence: u64,
    /// The last good frame of that file, as offsets. It is empty, at the file's start, until one is read.
    pub(super) last_frame: std::ops::Range<u64>,
    /// That frame's header. If the file no longer has it, an older copy has taken the file's place.
    last_header: Option<Header>,
}

impl LogReader {
    pub fn new(mark: LogMark) -> Self {
        Self { mark, next_sequence: mark.sequence, last_frame: 0..0, last_header: None }
    }

    /// Gives `apply` every record that was added since the last call. Those before `logged_until` must be there.
    pub fn read<E: Entry>(
        &mut self,
        disk: &dyn FileSystem,
        logged_until: u64,
        mut apply: impl FnMut(E) -> Result<()>,
    ) -> Result<()> {
        // Listed first: a file is complete before the next one appears.
        let files = numbered(disk, FOLDER, EXTENSION).attempt("list", disk, FOLDER)?;
        loop {
            let is_last = files.last().is_none_or(|&last| last <= self.mark.file);
            if self.mark.file > 0 {
                self.read_file(disk, is_last, &mut apply)?;
            }
            if is_last && self.next_sequence < logged_until {
                let cause =
                    format!("record {} and any after it are cut off or fail their checksum", self.next_sequence);
                return Err(damaged(&disk.locate(&self.mark.path()), cause));
            }
            if is_last {
                return Ok(());
            }
            (self.mark, self.last_frame) =
                (LogMark { file: self.mark.file + 1, sequence: self.next_sequence, ..self.mark }, 0..0);
        }
    }

    /// Makes what was read durable, if this process may.
    pub fn sync(&self, disk: &dyn LocalDisk) {
        let _ = disk.open_log(&self.mark.path()).and_then(|mut file| file.sync());
    }

    fn read_file<E: Entry>(
        &mut self,
        disk: &dyn FileSystem,
        is_last: bool,
        apply: &mut impl FnMut(E) -> Result<()>,
    ) -> Result<()> {
        let (path, number) = (self.mark.path(), self.mark.file);
        let file = disk.open(&path).attempt("read", disk, &path)?;
        let (name, expected, is_poll) = (disk.locate(&path), self.mark.file_header(), self.last_frame.end > 0);
        let mut window = Window { file, name: name.clone(), number, start: 0, bytes: Vec::new(), step_bytes: 0 };
        let header = window.get(0, expected.len())?;
        if is_last && !is_poll && header.len() < expected.len() && expected.starts_with(header) {
            return Ok(());
        }
        if header != expected {
            unseal(EXTENSION, header, &name)?;
            return Err(damaged(&name, "it is of another database, or does not go on where the file before it ends"));
        }
        if !is_poll {
            (self.last_frame, self.last_header) = (expected.len() as u64..expected.len() as u64, None);
        } else if self.last_header.is_some() && window.header(self.last_frame.start)? != self.last_header {
            return Err(err!(Unavailable, "{name} has lost commits that were read from it; open the database again"));
        }
        let mut has_successor = false;
        loop {
            let offset = self.last_frame.end;
            let Some((header, payload)) = window.frame(offset)? else {
                if has_successor {
                    return Err(damaged(&name, format_args!("the frame at byte {offset} fails its checksum")));
                }
                // A poll mostly ends at the zeros that were written ahead, and searching them each time would be slow.
                let is_at_end = is_poll && window.get(offset, FRAME_HEADER_BYTES)?.iter().all(|&byte| byte == 0);
                has_successor = !is_at_end && window.has_frame_after(offset)?;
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
                E::decode(&mut input, self.next_sequence)
                    .and_then(&mut *apply)
                    .map_err(|error| damaged(&name, error))?;
                self.next_sequence += 1;
            }
            (self.last_frame, self.last_header) = (offset..offset + frame_bytes, Some(header));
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
            // A poll mostly finds nothing, so reads start small.
            self.step_bytes = (self.step_bytes * 16).clamp(512, WINDOW_BYTES);
        }
        let rest = &self.bytes[(offset - self.start) as usize..];
        Ok(&rest[..length.min(rest.len())])
    }

    /// The header at `offset`, if it is good.
    fn header(&mut self, offset: u64) -> Result<Option<Header>> {
        let number = self.number;
        let Ok(header) = <[u8; FRAME_HEADER_BYTES]>::try_from(self.get(offset, FRAME_HEADER_BYTES)?) else {
            return Ok(None);
        };
        let word = |at: usize| u32::from_le_bytes([header[at], header[at + 1], header[at + 2], header[at + 3]]);
        Ok((header == frame_header(number, offset, word(4), word(8))).then(|| (word(4) as usize, word(8))))
    }

    fn frame(&mut self, offset: u64) -> Result<Option<(Header, &[u8])>> {
        let Some((length, checksum)) = self.header(offset)? else { return Ok(None) };
        let payload = self.get(offset + FRAME_HEADER_BYTES as u64, length)?;
        Ok((payload.len() == length && crc32fast::hash(payload) == checksum).then_some(((length, checksum), payload)))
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
