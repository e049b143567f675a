//! Splitting a chunk into cells, a block of records at a time.

use es2_types::{err, excerpt};

use super::Dialect;
use crate::block::{BLOCK_BYTES, BLOCK_CELLS, BLOCK_ROWS, BadRow, Block, Cells, Span, Texts};
use crate::export::text::needs_guard;

/// What is wrong with a record.
#[derive(Debug)]
pub(crate) struct Malformed {
    pub line: u64,
    /// The index of the cell at fault.
    pub cell: Option<usize>,
    pub cause: String,
}

/// Reads the records of one chunk, undoubling quotes in place.
pub(crate) struct Splitter<'a> {
    bytes: &'a mut [u8],
    dialect: Dialect,
    pub(super) position: usize,
    pub(super) line: u64,
    /// Everything from the present record up to this is UTF-8.
    valid_until: usize,
    spans: Vec<Span>,
    /// The spans of the present record that have doubled quotes.
    doubled: Vec<usize>,
    lines: Vec<u64>,
    malformed: Vec<BadRow>,
    /// The first thing wrong with the present record.
    fault: Option<Malformed>,
    /// A quote that is never closed. It is reported after the records before it, which may have a fault of their own.
    unclosed: Option<Malformed>,
    /// Records of only delimiters that were left out.
    pub empty_rows: u64,
}

fn valid_until(bytes: &[u8], start: usize) -> usize {
    start + simdutf8::compat::from_utf8(&bytes[start..]).map_or_else(|error| error.valid_up_to(), str::len)
}

impl<'a> Splitter<'a> {
    pub fn new(bytes: &'a mut [u8], dialect: Dialect, line: u64) -> Self {
        let (position, spans, doubled, lines, malformed, fault, unclosed, empty_rows) = Default::default();
        let valid_until = valid_until(bytes, 0);
        Self {
            bytes,
            dialect,
            position,
            line,
            valid_until,
            spans,
            doubled,
            lines,
            malformed,
            fault,
            unclosed,
            empty_rows,
        }
    }

    /// The next block; `None` at the end. Blank lines are left out unless a record has one cell, and so with
    /// `skips_empty` are records whose cells are all empty.
    pub fn next_block(&mut self, width: usize, skips_empty: bool) -> Result<Option<Block<'_>>, Malformed> {
        self.spans.clear();
        self.lines.clear();
        self.malformed.clear();
        let start = self.position;
        while self.position < self.bytes.len().min(start + BLOCK_BYTES)
            && self.lines.len() + self.malformed.len() < BLOCK_ROWS
            && self.spans.len() < BLOCK_CELLS
        {
            let (line, first, from) = (self.line, self.spans.len(), self.position);
            self.record(width);
            if self.dialect.is_closed && self.closes(first + width) {
                self.spans.pop();
            }
            let cells = &self.spans[first..];
            let is_empty = || cells.iter().all(|span| span.start == span.end && !span.is_quoted);
            if self.unclosed.is_some() {
            } else if let Some(fault) = self.fault.take() {
                self.set_aside(fault, from);
            } else if width > 1 && self.is_blank(cells) {
            } else if (skips_empty || cells.len() != width) && is_empty() {
                self.empty_rows += u64::from(width > 1);
            } else if cells.len() == width {
                self.lines.push(line);
                self.unquote(first);
                continue;
            } else {
                self.set_aside(self.miscount(line, cells, width), from);
            }
            self.spans.truncate(first);
        }
        match self.unclosed.take_if(|_| self.lines.is_empty() && self.malformed.is_empty()) {
            Some(fault) => Err(fault),
            None if self.position == start => Ok(None),
            None => Ok(Some(Block {
                cells: Cells::Text(Texts { bytes: self.bytes, spans: &self.spans, width }),
                lines: &self.lines,
                numbers: &self.lines,
                malformed: &self.malformed,
                size_bytes: self.position - start,
            })),
        }
    }

    /// The cells of the next record that is not a blank line, and the line that it starts on.
    pub(super) fn next_record(&mut self, most_cells: usize) -> Result<Option<(u64, Vec<String>)>, Malformed> {
        while self.position < self.bytes.len() {
            let line = self.line;
            self.spans.clear();
            self.record(most_cells);
            self.unclosed.take().or(self.fault.take()).map_or(Ok(()), Err)?;
            if !self.is_blank(&self.spans) {
                self.unquote(0);
                return Ok(Some((line, self.spans.iter().map(|&span| self.lossy(span)).collect())));
            }
        }
        Ok(None)
    }

    /// Whether the span at `index` is empty, and ends the record's line.
    fn closes(&self, index: usize) -> bool {
        let is_last = |span: &Span| self.bytes.get(span.end as usize) != Some(&self.dialect.delimiter);
        self.spans.get(index).is_some_and(|span| span.text(self.bytes).is_none() && is_last(span))
    }

    fn is_blank(&self, cells: &[Span]) -> bool {
        matches!(cells, [only] if !only.is_quoted && only.text(self.bytes).is_none_or(|text| text.trim_ascii().is_empty()))
    }

    fn lossy(&self, span: Span) -> String {
        String::from_utf8_lossy(span.text(self.bytes).unwrap_or_default()).into_owned()
    }

    fn shown(&self, span: Span) -> String {
        excerpt(&self.lossy(Span { end: span.end.min(span.start + 400), ..span }))
    }

    #[cold]
    fn set_aside(&mut self, Malformed { line, cell, cause }: Malformed, from: usize) {
        let text = String::from_utf8_lossy(&self.bytes[from..self.position]).trim_end_matches(['\r', '\n']).to_owned();
        self.malformed.push(BadRow { number: line, line, cell, error: err!(InvalidInput, "{cause}"), text });
    }

    #[cold]
    fn miscount(&self, line: u64, cells: &[Span], width: usize) -> Malformed {
        let (cell, cause) = match cells.get(width) {
            Some(&extra) => {
                let (extra, delimiter) = (self.shown(extra), char::from(self.dialect.delimiter));
                let advice = format!("put quotes around a cell that has {delimiter:?} in it");
                (None, format!("{extra} comes after the last of the {width} columns; {advice}"))
            }
            None => {
                let (last, count) = (cells.last().map_or(String::new(), |&last| self.shown(last)), cells.len());
                (Some(count), format!("the row ends after {last}, with {count} of the {width} cells that it needs"))
            }
        };
        Malformed { line, cell, cause }
    }

    #[cold]
    fn blame(&mut self, (line, cell): (u64, usize), span: Span, cause: fn(String) -> String) {
        if self.fault.is_none() {
            self.fault = Some(Malformed { line, cell: Some(cell), cause: cause(self.shown(span)) });
        }
    }

    /// Appends the spans of one record, but no more than one past `most_cells`. It changes no byte.
    #[inline]
    fn record(&mut self, most_cells: usize) {
        let Dialect { delimiter, newline, has_quotes, is_padded, .. } = self.dialect;
        let (line, first) = (self.line, self.spans.len());
        self.doubled.clear();
        loop {
            let (bytes, start, place) = (&*self.bytes, self.position, (line, self.spans.len() - first));
            let mut content = start;
            while bytes.get(content).is_some_and(|&byte| self.dialect.is_space(byte)) {
                content += 1;
            }
            let (span, end) = if has_quotes && bytes.get(content) == Some(&b'"') {
                self.quoted(content + 1, place)
            } else {
                let end = content + find_either(&bytes[content..], delimiter, newline);
                let mut last = end;
                while last > start && bytes[last - 1] == b'\r' && bytes.get(end) != Some(&delimiter) {
                    last -= 1;
                }
                while is_padded && last > content && bytes[last - 1] == b' ' {
                    last -= 1;
                }
                let start = if is_padded { content.min(last) } else { start };
                (Span { start: start as u32, end: last as u32, is_quoted: false }, end)
            };
            self.position = (end + 1).min(self.bytes.len());
            if end > self.valid_until {
                self.blame(place, span, |text| {
                    format!("{text} is not UTF-8; name the file's encoding, as in --encoding windows-1252")
                });
                self.valid_until = valid_until(self.bytes, self.position);
            }
            // Elsewhere a line end of the other kind joins two records, whose cells are then too many.
            let stray = if newline == b'\r' { Some(b'\n') } else { (most_cells == 1).then_some(b'\r') };
            if stray
                .is_some_and(|stray| !span.is_quoted && span.text(self.bytes).is_some_and(|text| text.contains(&stray)))
            {
                self.blame(place, span, |text| format!("{text} has a line end of another kind than the first line's"));
            }
            if place.1 <= most_cells {
                self.spans.push(span);
            }
            if self.bytes.get(end) != Some(&delimiter) {
                self.line += 1;
                return;
            }
        }
    }

    /// The cell whose text begins at `start`, and the position of the delimiter or line end after it.
    fn quoted(&mut self, start: usize, place: (u64, usize)) -> (Span, usize) {
        let (dialect, length, mut read) = (self.dialect, self.bytes.len(), start);
        let span = |end: usize| Span { start: start as u32, end: end as u32, is_quoted: true };
        let follows = |text| {
            format!(
                "text follows the quote that closes {text}; write a quote inside a cell as \"\", or use --no-quotes"
            )
        };
        loop {
            let Some(found) = memchr::memchr2(b'"', dialect.newline, &self.bytes[read..]).map(|at| read + at) else {
                let cause = format!(
                    "the quote that opens {} is never closed; the file may be cut off",
                    self.shown(span(length))
                );
                self.unclosed =
                    Some(self.fault.take().unwrap_or(Malformed { line: place.0, cell: Some(place.1), cause }));
                return (span(length), length);
            };
            read = found + 1;
            if self.bytes[found] != b'"' {
                self.line += 1;
                continue;
            }
            let next = read + self.bytes[read..].iter().take_while(|&&byte| dialect.is_space(byte)).count();
            // The chunker takes any quote that follows as opening the cell again, so this must too.
            if self.bytes.get(next) == Some(&b'"') {
                if next > read {
                    self.blame(place, span(found), follows);
                } else if self.doubled.last() != Some(&self.spans.len()) {
                    self.doubled.push(self.spans.len());
                }
                read = next + 1;
                continue;
            }
            let end = next + find_either(&self.bytes[next..], dialect.delimiter, dialect.newline);
            if self.bytes[next..end].iter().any(|&byte| byte != b'\r' && !dialect.is_space(byte)) {
                self.blame(place, span(found), follows);
            }
            return (span(found), end);
        }
    }

    /// Gives the cells of a sound record, from the span `first` on, their values.
    #[inline]
    fn unquote(&mut self, first: usize) {
        for &index in &self.doubled {
            let Some(span) = self.spans.get_mut(index) else { break };
            let (mut read, mut written, end) = (span.start as usize, span.start as usize, span.end as usize);
            while read < end {
                let kept = memchr::memchr(b'"', &self.bytes[read..end]).map_or(end - read, |at| at + 1);
                self.bytes.copy_within(read..read + kept, written);
                (read, written) = (read + kept + 1, written + kept);
            }
            span.end = written as u32;
        }
        if self.dialect.is_guarded {
            for span in &mut self.spans[first..] {
                let is_guarded = span.text(self.bytes).is_some_and(|text| text.starts_with(b"'") && needs_guard(text));
                span.start += u32::from(is_guarded);
            }
        }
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
