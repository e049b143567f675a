//! Splitting a chunk into cells, a block of records at a time.

use es2_types::excerpt;

use super::Dialect;

/// A block ends at either, so that it stays in the processor's cache while each column is converted.
const BLOCK_ROWS: usize = 2048;
const BLOCK_CELLS: usize = 1 << 16;
const BLOCK_BYTES: usize = 1 << 20;

#[derive(Clone, Copy)]
struct Span {
    start: u32,
    end: u32,
    is_quoted: bool,
}

/// What is wrong with a record.
#[derive(Debug)]
pub(crate) struct Malformed {
    pub line: u64,
    /// The index of the cell at fault.
    pub cell: Option<usize>,
    pub cause: String,
}

/// Records that all have `width` cells.
pub(crate) struct Block<'a> {
    bytes: &'a [u8],
    spans: &'a [Span],
    width: usize,
    /// The line on which each record starts.
    pub lines: &'a [u64],
    pub size_bytes: usize,
}

impl<'a> Block<'a> {
    /// The cells of one column. A bare empty cell is `None`.
    #[inline]
    pub fn column(&self, index: usize) -> impl Iterator<Item = Option<&'a [u8]>> + use<'a> {
        let bytes = self.bytes;
        self.spans.chunks_exact(self.width).map(move |row| row[index].text(bytes))
    }
}

impl Span {
    #[inline]
    fn text(self, bytes: &[u8]) -> Option<&[u8]> {
        (self.start < self.end || self.is_quoted).then(|| &bytes[self.start as usize..self.end as usize])
    }
}

/// Reads the records of one chunk, undoubling quotes in place.
pub(crate) struct Splitter<'a> {
    bytes: &'a mut [u8],
    dialect: Dialect,
    pub(super) position: usize,
    pub(super) line: u64,
    /// Everything before this is UTF-8.
    valid_until: usize,
    spans: Vec<Span>,
    lines: Vec<u64>,
    /// Is reported after the records before it, which may have a fault of their own.
    fault: Option<Malformed>,
    /// Records of only delimiters that were left out.
    pub empty_rows: u64,
}

impl<'a> Splitter<'a> {
    pub fn new(bytes: &'a mut [u8], dialect: Dialect, line: u64) -> Self {
        let valid_until = simdutf8::compat::from_utf8(bytes).map_or_else(|error| error.valid_up_to(), str::len);
        Self {
            bytes,
            dialect,
            position: 0,
            line,
            valid_until,
            spans: Vec::new(),
            lines: Vec::new(),
            fault: None,
            empty_rows: 0,
        }
    }

    /// The next block; `None` at the end. Blank lines are left out unless a record has one cell, and so with
    /// `skips_empty` are records whose cells are all empty.
    pub fn next_block(&mut self, width: usize, skips_empty: bool) -> Result<Option<Block<'_>>, Malformed> {
        self.spans.clear();
        self.lines.clear();
        let start = self.position;
        while self.fault.is_none()
            && self.position < self.bytes.len().min(start + BLOCK_BYTES)
            && self.lines.len() < BLOCK_ROWS
            && self.spans.len() < BLOCK_CELLS
        {
            let (line, first) = (self.line, self.spans.len());
            self.fault = self.record(width).err();
            let cells = &self.spans[first..];
            let is_empty = || cells.iter().all(|span| span.start == span.end && !span.is_quoted);
            if self.fault.is_some() || width > 1 && self.is_blank(cells) {
            } else if (skips_empty || cells.len() != width) && is_empty() {
                self.empty_rows += u64::from(width > 1);
            } else if cells.len() == width {
                self.lines.push(line);
                continue;
            } else {
                self.fault = Some(self.miscount(line, cells, width));
            }
            self.spans.truncate(first);
        }
        match self.fault.take_if(|_| self.lines.is_empty()) {
            Some(fault) => Err(fault),
            None if self.position == start => Ok(None),
            None => Ok(Some(Block {
                bytes: self.bytes,
                spans: &self.spans,
                width,
                lines: &self.lines,
                size_bytes: self.position - start,
            })),
        }
    }

    /// The cells of the next record that is not a blank line, and the line that it starts on.
    pub(super) fn next_record(&mut self, most_cells: usize) -> Result<Option<(u64, Vec<String>)>, Malformed> {
        while self.position < self.bytes.len() {
            let line = self.line;
            self.spans.clear();
            self.record(most_cells)?;
            if !self.is_blank(&self.spans) {
                return Ok(Some((line, self.spans.iter().map(|&span| self.lossy(span)).collect())));
            }
        }
        Ok(None)
    }

    fn is_blank(&self, cells: &[Span]) -> bool {
        matches!(cells, [only] if !only.is_quoted && only.text(self.bytes).is_none_or(|text| text.trim_ascii().is_empty()))
    }

    fn lossy(&self, span: Span) -> String {
        String::from_utf8_lossy(span.text(self.bytes).unwrap_or_default()).into_owned()
    }

    #[cold]
    fn miscount(&self, line: u64, cells: &[Span], width: usize) -> Malformed {
        let (cell, cause) = match cells.get(width) {
            Some(&extra) => {
                let (extra, delimiter) = (excerpt(&self.lossy(extra)), char::from(self.dialect.delimiter));
                (
                    None,
                    format!(
                        "{extra} comes after the last of the {width} columns; put quotes around a cell that has {delimiter:?} in it"
                    ),
                )
            }
            None => {
                let last = cells.last().map_or(String::new(), |&last| excerpt(&self.lossy(last)));
                (
                    Some(cells.len()),
                    format!("the row ends after {last}, with {} of the {width} cells that it needs", cells.len()),
                )
            }
        };
        Malformed { line, cell, cause }
    }

    /// Appends the spans of one record, but no more than one past `most_cells`.
    #[inline]
    fn record(&mut self, most_cells: usize) -> Result<(), Malformed> {
        let Dialect { delimiter, newline, has_quotes, is_padded } = self.dialect;
        let (line, first) = (self.line, self.spans.len());
        loop {
            let (bytes, start) = (&*self.bytes, self.position);
            let mut content = start;
            while bytes.get(content).is_some_and(|&byte| self.dialect.is_space(byte)) {
                content += 1;
            }
            let (span, end) = if has_quotes && bytes.get(content) == Some(&b'"') {
                self.quoted(content + 1).map_err(|cause| Malformed {
                    line,
                    cell: Some(self.spans.len() - first),
                    cause,
                })?
            } else {
                let end = content + find_either(&bytes[content..], delimiter, newline);
                let mut last = end;
                while last > start && bytes[last - 1] == b'\r' && bytes.get(end) != Some(&delimiter) {
                    last -= 1;
                }
                while is_padded && last > content && bytes[last - 1] == b' ' {
                    last -= 1;
                }
                (
                    Span { start: if is_padded { content } else { start } as u32, end: last as u32, is_quoted: false },
                    end,
                )
            };
            if end > self.valid_until {
                let cause = format!(
                    "{} is not UTF-8; name the file's encoding, as in --encoding windows-1252",
                    excerpt(&self.lossy(span))
                );
                return Err(Malformed { line, cell: Some(self.spans.len() - first), cause });
            }
            // Elsewhere a line end of the other kind joins two records, whose cells are then too many.
            let stray = if newline == b'\r' { Some(b'\n') } else { (most_cells == 1).then_some(b'\r') };
            if stray
                .is_some_and(|stray| !span.is_quoted && span.text(self.bytes).is_some_and(|text| text.contains(&stray)))
            {
                let cause =
                    format!("{} has a line end of another kind than the first line's", excerpt(&self.lossy(span)));
                return Err(Malformed { line, cell: Some(self.spans.len() - first), cause });
            }
            if self.spans.len() - first <= most_cells {
                self.spans.push(span);
            }
            self.position = (end + 1).min(self.bytes.len());
            if self.bytes.get(end) != Some(&delimiter) {
                self.line += 1;
                return Ok(());
            }
        }
    }

    /// The cell whose text begins at `start`, and the position of the delimiter or line end after it.
    fn quoted(&mut self, start: usize) -> Result<(Span, usize), String> {
        let (bytes, dialect) = (&mut *self.bytes, self.dialect);
        let (mut read, mut written) = (start, start);
        loop {
            let Some(length) = memchr::memchr2(b'"', dialect.newline, &bytes[read..]) else {
                let text = excerpt(&String::from_utf8_lossy(&bytes[start..written.max(start + 400).min(bytes.len())]));
                return Err(format!("the quote that opens {text} is never closed; the file may be cut off"));
            };
            let found = read + length;
            let is_doubled = bytes[found] == b'"' && bytes.get(found + 1) == Some(&b'"');
            let is_closing = bytes[found] == b'"' && !is_doubled;
            self.line += u64::from(bytes[found] != b'"');
            let kept = length + usize::from(!is_closing);
            if written < read {
                bytes.copy_within(read..read + kept, written);
            }
            (read, written) = (found + 1 + usize::from(is_doubled), written + kept);
            if is_closing {
                break;
            }
        }
        while bytes.get(read).is_some_and(|&byte| dialect.is_space(byte) || byte == b'\r' && dialect.newline != b'\r') {
            read += 1;
        }
        if bytes.get(read).is_some_and(|&byte| byte != dialect.delimiter && byte != dialect.newline) {
            let text = excerpt(&String::from_utf8_lossy(&bytes[start..written]));
            return Err(format!(
                "text follows the quote that closes {text}; write a quote inside a cell as \"\", or use --no-quotes"
            ));
        }
        Ok((Span { start: start as u32, end: written as u32, is_quoted: true }, read))
    }
}

/// The index of the first `a` or `b`, or the length. Most cells are too short for a call to `memchr` to pay, so this
/// looks at eight bytes at a time.
#[inline]
fn find_either(bytes: &[u8], a: u8, b: u8) -> usize {
    const ONES: u64 = u64::from_le_bytes([1; 8]);
    // The lowest bit set is in the first byte that is zero.
    let zero_bytes = |word: u64| word.wrapping_sub(ONES) & !word & (ONES << 7);
    let (words, tail) = bytes.as_chunks::<8>();
    for (index, word) in words.iter().enumerate() {
        let word = u64::from_le_bytes(*word);
        let found = zero_bytes(word ^ (ONES * u64::from(a))) | zero_bytes(word ^ (ONES * u64::from(b)));
        if found != 0 {
            return index * 8 + found.trailing_zeros() as usize / 8;
        }
    }
    words.len() * 8 + tail.iter().take_while(|&&byte| byte != a && byte != b).count()
}
