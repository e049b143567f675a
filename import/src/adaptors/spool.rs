//! Rows that wait on the local disk.
//!
//! In JSON, XML, HTML and dumps, the last line can still add a column or a key. So such a source is parsed once, as a
//! stream, and its cells are kept here in a form that several threads can read quickly, and more than once.

use std::collections::HashMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use es2_storage::Refusal;
use es2_types::tuple::{Decoder, put_bytes, put_varint};
use es2_types::{Error, Result, err, limits};
use parking_lot::Mutex;

use crate::block::{
    Adaptor, BLOCK_CELLS, BLOCK_ROWS, BadRow, Block, Cells, Chunk, Chunks, Head, Offer, Span, Texts, Visit,
};
use crate::source::no_room;

const EXTENT_BYTES: usize = 1 << 18;

type Place = (Arc<File>, u64);

/// One file with no name, made when it is first needed, to which threads append.
#[derive(Clone)]
pub(crate) struct Spool {
    folder: PathBuf,
    /// With its length.
    file: Arc<Mutex<Option<Place>>>,
}

#[derive(Clone, Copy)]
pub(crate) struct Extent {
    offset: u64,
    bytes: usize,
    pub rows: u64,
}

impl Spool {
    pub fn new(folder: &Path) -> Self {
        Self { folder: folder.into(), file: Arc::default() }
    }

    /// The file, and where `bytes` more of it begin.
    fn reserve(&self, bytes: usize) -> Result<Place> {
        let mut guard = self.file.lock();
        let (file, end) = match &mut *guard {
            Some(open) => open,
            none => none
                .insert((tempfile::tempfile_in(&self.folder).map_err(|error| no_room(&self.folder, error))?.into(), 0)),
        };
        Ok((file.clone(), std::mem::replace(end, *end + bytes as u64)))
    }

    pub fn append(&self, bytes: &[u8], rows: u64) -> Result<Extent> {
        let (file, offset) = self.reserve(bytes.len())?;
        file.write_all_at(bytes, offset).map_err(|error| no_room(&self.folder, error))?;
        Ok(Extent { offset, bytes: bytes.len(), rows })
    }

    pub fn read(&self, extent: &Extent, into: &mut Vec<u8>) -> Result<()> {
        into.resize(extent.bytes, 0);
        self.reserve(0)?.0.read_exact_at(into, extent.offset).map_err(|error| no_room(&self.folder, error))
    }
}

/// Appends a cell to a row's.
#[inline]
pub(crate) fn put_cell(cell: Option<&[u8]>, row: &mut Vec<u8>) {
    match cell.map_or(0, |text| text.len() + 1) {
        short @ ..0x80 => row.push(short as u8),
        long => put_varint(long as u64, row),
    }
    row.extend_from_slice(cell.unwrap_or_default());
}

/// The records of one table in a spool.
///
/// A record is its line, one more than its count of cells, and the cells; a bad one has 0, its cell, its reason and
/// its text.
#[derive(Clone)]
pub(crate) struct Records {
    spool: Spool,
    extents: Vec<Extent>,
    buffer: Vec<u8>,
    buffered_rows: u64,
    pub rows: u64,
}

impl Records {
    pub fn new(spool: &Spool) -> Self {
        Self { spool: spool.clone(), extents: Vec::new(), buffer: Vec::new(), buffered_rows: 0, rows: 0 }
    }

    /// Adds a row of `count` cells, as [`put_cell`] wrote them. Those that it lacks at its end are absent.
    #[inline]
    pub fn push(&mut self, line: u64, count: usize, cells: &[u8]) -> Result<()> {
        put_varint(line, &mut self.buffer);
        put_varint(count as u64 + 1, &mut self.buffer);
        self.buffer.extend_from_slice(cells);
        self.count()
    }

    pub fn push_bad(&mut self, line: u64, cell: Option<usize>, error: &Error, text: &[u8]) -> Result<()> {
        [line, 0, cell.map_or(0, |cell| cell as u64 + 1)]
            .into_iter()
            .for_each(|number| put_varint(number, &mut self.buffer));
        [error.to_string().as_bytes(), text].into_iter().for_each(|bytes| put_bytes(bytes, &mut self.buffer));
        self.count()
    }

    #[inline]
    fn count(&mut self) -> Result<()> {
        (self.rows, self.buffered_rows) = (self.rows + 1, self.buffered_rows + 1);
        if self.buffer.len() < EXTENT_BYTES { Ok(()) } else { self.write() }
    }

    fn write(&mut self) -> Result<()> {
        if !self.buffer.is_empty() {
            self.extents.push(self.spool.append(&self.buffer, std::mem::take(&mut self.buffered_rows))?);
            self.buffer.clear();
        }
        Ok(())
    }

    /// Writes what it holds, and frees its memory.
    pub fn flush(&mut self) -> Result<()> {
        self.write().map(|()| self.buffer = Vec::new())
    }

    pub fn size_bytes(&self) -> u64 {
        self.extents.iter().map(|extent| extent.bytes as u64).sum()
    }

    /// Reads it back, once it is flushed. A row has a cell for each of `absent`, which also fills in those it lacks.
    pub fn chunks<'a>(&'a self, goal_bytes: usize, absent: &'a [Option<Vec<u8>>], wrap: &'a Wrap) -> Chunks<'a> {
        let (mut rest, mut next_row) = (&self.extents[..], 0);
        Box::new(move |_| {
            let sizes = rest.iter().scan(0, |sum, extent| Some(std::mem::replace(sum, *sum + extent.bytes)));
            let (own, mut first_row);
            (own, rest) = rest.split_at(sizes.take_while(|&before| before < goal_bytes).count());
            let rows = own.iter().map(|extent| extent.rows).sum::<u64>();
            (first_row, next_row) = (next_row, next_row + rows);
            Ok((rows > 0).then(|| {
                Chunk::new(Some(rows), move |buffer, visit| {
                    own.iter().try_for_each(|extent| {
                        self.spool.read(extent, buffer)?;
                        read_blocks(buffer, absent, &mut first_row, &mut |block| wrap(block, visit))
                    })
                })
            }))
        })
    }
}

/// Hands a block of text on, perhaps in another form.
pub(crate) type Wrap = dyn Fn(&Block<'_>, Visit<'_>) -> Result<(), Refusal> + Send + Sync;

fn read_blocks(
    buffer: &mut Vec<u8>,
    absent: &[Option<Vec<u8>>],
    number: &mut u64,
    visit: Visit<'_>,
) -> Result<(), Refusal> {
    let (end, width) = (buffer.len(), absent.len());
    let mut put = |text: &Vec<u8>| {
        buffer.extend_from_slice(text);
        Span { start: (buffer.len() - text.len()) as u32, end: buffer.len() as u32, is_quoted: true }
    };
    let absent: Vec<_> = absent.iter().map(|text| text.as_ref().map_or_else(Span::default, &mut put)).collect();
    let (mut input, mut spans, mut lines, mut numbers) = (Decoder(&buffer[..end]), Vec::new(), Vec::new(), Vec::new());
    while !input.0.is_empty() {
        let (left_bytes, mut malformed) = (input.0.len(), Vec::new());
        while !input.0.is_empty() && lines.len() + malformed.len() < BLOCK_ROWS && spans.len() < BLOCK_CELLS {
            *number += 1;
            let (line, count) = (input.varint()?, input.varint::<usize>()?);
            let Some(count) = count.checked_sub(1) else {
                let cell = input.varint::<usize>()?.checked_sub(1);
                let [reason, text] = [input.bytes()?, input.bytes()?].map(String::from_utf8_lossy);
                malformed.push(BadRow {
                    number: *number,
                    line,
                    cell,
                    error: err!(InvalidInput, "{reason}"),
                    text: text.into(),
                });
                continue;
            };
            for _ in 0..count {
                let size = match input.0 {
                    [short @ ..0x80, rest @ ..] => {
                        input.0 = rest;
                        usize::from(*short)
                    }
                    _ => input.varint()?,
                };
                let (start, length) = ((end - input.0.len()) as u32, size.saturating_sub(1));
                input.0 = input.0.get(length..).ok_or_else(|| err!(Unavailable, "a temporary file is damaged"))?;
                spans.push(Span { start, end: start + length as u32, is_quoted: size > 0 });
            }
            spans.truncate(lines.len() * width + count.min(width));
            spans.extend(absent.iter().skip(count));
            lines.push(line);
            numbers.push(*number);
        }
        let (cells, size_bytes) =
            (Cells::Text(Texts { bytes: buffer, spans: &spans, width }), left_bytes - input.0.len());
        visit(&Block { cells, lines: &lines, numbers: &numbers, malformed: &malformed, size_bytes })?;
        spans.clear();
        lines.clear();
        numbers.clear();
    }
    Ok(())
}

/// A source whose rows are in a spool.
pub(crate) struct Spooled {
    pub head: Head,
    pub records: Records,
    pub absent: Vec<Option<Vec<u8>>>,
    pub wrap: Box<Wrap>,
}

impl Spooled {
    /// One whose cells are text.
    pub fn new(mut head: Head, mut records: Records) -> Result<Self> {
        records.flush()?;
        head.size_bytes = records.size_bytes();
        Ok(Self { absent: vec![None; head.columns.len()], head, records, wrap: Box::new(|block, visit| visit(block)) })
    }
}

impl Adaptor for Spooled {
    fn head(&self) -> &Head {
        &self.head
    }

    fn chunks(&self, goal_bytes: usize) -> Result<Chunks<'_>> {
        Ok(self.records.chunks(goal_bytes, &self.absent, &*self.wrap))
    }
}

/// Gathers rows whose cells have names, and come in any order.
pub(crate) struct NamedRows {
    pub records: Records,
    pub columns: Vec<Offer>,
    positions: HashMap<String, usize>,
    /// For each column, where its cell of the present row is in `texts`; the outer `None` if it has none yet.
    cells: Vec<Option<Option<std::ops::Range<usize>>>>,
    texts: Vec<u8>,
    row: Vec<u8>,
    last: usize,
}

impl NamedRows {
    pub fn new(spool: &Spool) -> Self {
        let (columns, positions, cells, texts, row, last) = Default::default();
        Self { records: Records::new(spool), columns, positions, cells, texts, row, last }
    }

    /// The column of that name, which is new if no row has had it.
    pub fn column(&mut self, name: &str) -> Result<usize> {
        // Most rows have their cells in the same order.
        let next = if self.last + 1 < self.columns.len() { self.last + 1 } else { 0 };
        let known = self.columns.get(next).filter(|offer| offer.name == name).map(|_| next);
        self.last = match known.or_else(|| self.positions.get(name).copied()) {
            Some(column) => column,
            None if self.columns.len() == limits::COLUMNS => {
                return Err(err!(InvalidInput, "a table may have {} columns at most", limits::COLUMNS));
            }
            None => {
                es2_types::names::validate("column", if name.is_empty() { "unnamed" } else { name })?;
                self.positions.insert(name.into(), self.columns.len());
                self.columns.push(Offer::untyped(name.into()));
                self.cells.push(None);
                self.columns.len() - 1
            }
        };
        Ok(self.last)
    }

    /// Gives the present row a cell, and tells whether it had none there.
    pub fn set(&mut self, column: usize, text: Option<&[u8]>) -> Result<bool> {
        if self.cells[column].is_some() {
            return Ok(false);
        }
        if self.texts.len() + text.map_or(0, <[u8]>::len) > limits::ROW_BYTES {
            return Err(too_long());
        }
        self.cells[column] = Some(text.map(|text| self.texts.len()..self.texts.len() + text.len()));
        self.texts.extend_from_slice(text.unwrap_or_default());
        Ok(true)
    }

    pub fn end_row(&mut self, line: u64) -> Result<()> {
        let count = self.cells.iter().rposition(Option::is_some).map_or(0, |last| last + 1);
        self.row.clear();
        for cell in &self.cells[..count] {
            put_cell(cell.clone().flatten().map(|range| &self.texts[range]), &mut self.row);
        }
        self.drop_row();
        self.records.push(line, count, &self.row)
    }

    pub fn drop_row(&mut self) {
        self.cells.fill(None);
        self.texts.clear();
    }
}

pub(crate) fn too_long() -> Error {
    err!(InvalidInput, "the row is over {} MiB long", limits::ROW_BYTES >> 20)
}

pub(crate) fn too_deep() -> Error {
    err!(InvalidInput, "it is nested more than {} levels deep", limits::FILE_DEPTH)
}
