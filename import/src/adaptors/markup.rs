//! What XML and HTML have in common: they declare their encoding, and their parsers know neither lines nor limits.

use std::cell::Cell;
use std::io::{self, BufRead, BufReader, Read};

use es2_types::{Result, limits};

use crate::decode;
use crate::source::Source;

/// Entities make text longer than its value.
const TOKEN_BYTES: usize = 2 * limits::ROW_BYTES;

/// The value of the first `attribute=` near the top of a file, if it names an encoding that ASCII text can be in.
pub(super) fn declared_encoding(source: &Source, attribute: &str) -> Result<Option<String>> {
    let top = decode::roughly(&source.start(source.open()?, 4096)?).to_lowercase();
    let top = if attribute == "encoding" {
        top.split("?>").next().filter(|it| it.contains("<?xml")).unwrap_or_default()
    } else {
        &top
    };
    let value = top.split(attribute).skip(1).find_map(|rest| rest.trim_start().strip_prefix('='));
    let label =
        value.and_then(|it| it.trim_start_matches(['"', '\'', ' ']).split(['"', '\'', ' ', ';', '>', '/']).next());
    Ok(label.filter(|it| decode::named(it).is_ok_and(|it| it.is_ascii_compatible())).map(Into::into))
}

/// How far a parser has read.
pub(super) struct Gauge {
    pub line: Cell<u64>,
    /// Since the last token. Its parser holds all of that.
    pub token_bytes: Cell<usize>,
}

impl Gauge {
    pub fn new() -> Self {
        Self { line: 1.into(), token_bytes: 0.into() }
    }
}

pub(super) struct Gauged<'a, R> {
    input: BufReader<R>,
    gauge: &'a Gauge,
}

impl<'a, R: Read> Gauged<'a, R> {
    pub fn new(input: R, gauge: &'a Gauge) -> Self {
        Self { input: BufReader::with_capacity(1 << 16, input), gauge }
    }
}

impl<R: Read> BufRead for Gauged<'_, R> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.gauge.token_bytes.get() > TOKEN_BYTES {
            let cause =
                format!("a tag or a text up to line {} is over {} MiB long", self.gauge.line.get(), TOKEN_BYTES >> 20);
            return Err(io::Error::new(io::ErrorKind::InvalidData, cause));
        }
        self.input.fill_buf()
    }

    fn consume(&mut self, count: usize) {
        self.gauge.line.update(|line| line + memchr::memchr_iter(b'\n', &self.input.buffer()[..count]).count() as u64);
        self.gauge.token_bytes.update(|bytes| bytes + count);
        self.input.consume(count);
    }
}

impl<R: Read> Read for Gauged<'_, R> {
    /// It stops before each line end, so that a parser which reads ahead is still on the gauge's line.
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let ahead = self.fill_buf()?;
        let ahead = &ahead[..ahead.len().min(buffer.len())];
        let count = memchr::memchr(b'\n', ahead.get(1..).unwrap_or_default()).map_or(ahead.len(), |at| at + 1);
        buffer[..count].copy_from_slice(&ahead[..count]);
        self.consume(count);
        Ok(count)
    }
}
