//! Cutting text into chunks of whole records, by looking only at its quotes.

use std::io::Read;

use es2_types::{Result, err, limits};

use super::Dialect;
use crate::source::unreadable;

/// The lines of a chunk.
pub(crate) struct Lines {
    pub first: u64,
    /// No fewer than its records.
    pub count: u64,
}

pub(crate) struct Chunker {
    input: Box<dyn Read + Send>,
    name: String,
    dialect: Dialect,
    /// The start of a record that the last chunk left over.
    rest: Vec<u8>,
    next_line: u64,
}

impl Chunker {
    pub(super) fn new(input: Box<dyn Read + Send>, name: &str, dialect: Dialect, next_line: u64) -> Self {
        Self { input, name: name.into(), dialect, rest: Vec::new(), next_line }
    }

    /// Fills `bytes` with whole records: about `goal_bytes`, or more for one long record. It is left empty at the end.
    pub fn next(&mut self, bytes: &mut Vec<u8>, mut goal_bytes: usize) -> Result<Lines> {
        bytes.clear();
        bytes.append(&mut self.rest);
        let end = loop {
            let wanted = goal_bytes.saturating_sub(bytes.len()).max(1);
            bytes.reserve_exact(wanted);
            let read = (&mut self.input).take(wanted as u64).read_to_end(bytes);
            if read.map_err(|error| unreadable(&self.name, &error))? < wanted {
                break bytes.len();
            }
            if let Some(end) = last_record_end(bytes, self.dialect) {
                break end;
            }
            if bytes.len() > limits::ROW_BYTES {
                let (name, line, most_mib) = (&self.name, self.next_line, limits::ROW_BYTES >> 20);
                return Err(err!(
                    InvalidInput,
                    "{name}, line {line}: the row is over {most_mib} MiB long; is a quote left open?"
                ));
            }
            goal_bytes = (2 * bytes.len()).min(limits::ROW_BYTES + 1);
        };
        self.rest.extend_from_slice(&bytes[end..]);
        bytes.truncate(end);
        let newlines = memchr::memchr_iter(self.dialect.newline, bytes).count() as u64;
        self.next_line += newlines;
        Ok(Lines { first: self.next_line - newlines, count: newlines + 1 })
    }
}

/// Just past the last line end that is outside quotes. It must agree with the splitter on which quotes open a cell.
pub(super) fn last_record_end(bytes: &[u8], dialect: Dialect) -> Option<usize> {
    let line_end = |stretch: std::ops::Range<usize>| {
        memchr::memrchr(dialect.newline, &bytes[stretch.clone()]).map(|at| stretch.start + at + 1)
    };
    let (mut end, mut outside_from, mut is_inside) = (None, 0, false);
    for quote in memchr::memchr_iter(b'"', if dialect.has_quotes { bytes } else { &[] }) {
        if is_inside {
            (is_inside, outside_from) = (false, quote + 1);
            continue;
        }
        let before = bytes[outside_from..quote].iter().rev().find(|&&byte| !dialect.is_space(byte));
        // Right after a closing quote, this is the second of a doubled one.
        is_inside = before.is_none_or(|&byte| byte == dialect.delimiter || byte == dialect.newline);
        if is_inside {
            end = line_end(outside_from..quote).or(end);
        }
    }
    if is_inside { end } else { line_end(outside_from..bytes.len()).or(end) }
}
