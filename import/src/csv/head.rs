//! The top of a file: its dialect and its header. What the file leaves open is an error that names the option.

use std::io::{self, Read};

use es2_types::number::Number;
use es2_types::{Error, Result, err, excerpt, limits};

use super::split::Malformed;
use super::{Chunker, Dialect, Splitter, decode};
use crate::CsvOptions;
use crate::source::{Source, unreadable};

/// The header must end within this.
const HEAD_BYTES: usize = 1 << 20;
const SNIFFED_RECORDS: usize = 64;
const DELIMITERS: [u8; 4] = *b",;\t|";

pub(crate) struct CsvFile {
    pub source: Source,
    pub dialect: Dialect,
    /// Empty for a column that the header gives no name, and for all where there is no header.
    pub names: Vec<String>,
    pub has_header: bool,
    encoding: Option<String>,
    data_offset: u64,
    data_line: u64,
}

impl CsvFile {
    pub fn open(source: Source, options: &CsvOptions, notices: &mut Vec<String>) -> Result<Self> {
        let (name, mut head) = (source.name.clone(), Vec::new());
        let read = decode::open(&source, options.encoding.as_deref())?.take(HEAD_BYTES as u64).read_to_end(&mut head);
        let is_whole = read.map_err(|error| unreadable(&name, &error))? < HEAD_BYTES;
        let dialect = Dialect {
            delimiter: b',',
            newline: newline(head.trim_ascii_start()),
            has_quotes: !options.no_quotes,
            is_padded: false,
        };
        let mut file = Self {
            source,
            dialect,
            names: Vec::new(),
            has_header: !options.no_header,
            encoding: options.encoding.clone(),
            data_offset: 0,
            data_line: 1,
        };
        let mut lines = head.split_inclusive(|&byte| byte == dialect.newline).peekable();
        let mut skipped: Vec<_> =
            lines.by_ref().take(usize::try_from(options.skip_lines).unwrap_or(usize::MAX)).collect();
        skipped.extend(std::iter::from_fn(|| {
            lines.next_if(|line| line.iter().all(|byte| b"\r\n".contains(byte)) && !options.no_header)
        }));
        // Excel's way of naming the delimiter.
        let declared = lines.peek().and_then(|line| match line.trim_ascii_start() {
            [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', delimiter, rest @ ..] if rest.trim_ascii().is_empty() => {
                Some(char::from(*delimiter))
            }
            _ => None,
        });
        skipped.extend(declared.and_then(|_| lines.next()));
        (file.data_offset, file.data_line) = (skipped.concat().len() as u64, 1 + skipped.len() as u64);
        let head = &head[file.data_offset as usize..];

        file.dialect.delimiter = match options.delimiter.or(declared) {
            Some(delimiter) if delimiter.is_ascii() && !"\"\r\n".contains(delimiter) => delimiter as u8,
            Some(delimiter) => {
                return Err(err!(
                    InvalidInput,
                    "{delimiter:?} cannot be the delimiter; it must be ASCII, and no quote or line end"
                ));
            }
            None => file.sniff(head)?,
        };
        file.read_header(head, is_whole, notices)?;
        Ok(file)
    }

    /// The records after the header.
    pub fn chunks(&self) -> Result<Chunker> {
        let (name, mut input) = (&self.source.name, decode::open(&self.source, self.encoding.as_deref())?);
        io::copy(&mut (&mut input).take(self.data_offset), &mut io::sink())
            .map_err(|error| unreadable(name, &error))?;
        Ok(Chunker::new(input, name, self.dialect, self.data_line))
    }

    /// Where a cell or a row is, for a message.
    pub fn place(&self, line: u64, cell: Option<usize>) -> String {
        let column = cell.map(|cell| match self.names.get(cell).filter(|name| !name.is_empty()) {
            Some(name) => format!(", column {}", excerpt(name)),
            None => format!(", column {}", cell + 1),
        });
        format!("{}, line {line}{}", self.source.name, column.unwrap_or_default())
    }

    pub fn malformed(&self, fault: Malformed) -> Error {
        err!(InvalidInput, "{}: {}", self.place(fault.line, fault.cell), fault.cause)
    }

    /// The line and the number of cells of each of the first records.
    fn widths(&self, head: &[u8], delimiter: u8) -> Vec<(u64, usize)> {
        // Bytes that are not UTF-8 are reported later, by whoever knows the delimiter.
        let mut copy = String::from_utf8_lossy(head).into_owned().into_bytes();
        let mut splitter = Splitter::new(&mut copy, Dialect { delimiter, ..self.dialect }, self.data_line);
        let records = std::iter::from_fn(|| splitter.next_record(limits::COLUMNS).ok().flatten());
        records.take(SNIFFED_RECORDS).map(|(line, cells)| (line, cells.len())).collect()
    }

    fn sniff(&self, head: &[u8]) -> Result<u8> {
        let (name, tried) = (&self.source.name, DELIMITERS.map(|delimiter| (delimiter, self.widths(head, delimiter))));
        // How many records agree with the first, and then how many cells that has.
        let fit = |widths: &[(u64, usize)]| match widths.first() {
            Some(&(_, first @ 2..)) => (widths.iter().filter(|record| record.1 == first).count(), first),
            _ => (0, 0),
        };
        let best = tried.iter().map(|(_, widths)| fit(widths)).max().unwrap_or_default();
        // Below a title, records agree with each other and not with the first.
        for (delimiter, widths) in tried.iter().filter(|(_, widths)| best.0 <= 1 && widths.len() > 2) {
            let title = widths.iter().take(10).take_while(|record| record.1 < widths[widths.len() - 2].1).count();
            if let [(line, width), rest @ ..] = &widths[title..]
                && title > 0
                // One cell more than a header of several is a stray delimiter.
                && (widths[0].1 == 1 || widths[0].1 + 1 < *width)
                && rest.len() >= title.min(2)
                && rest.iter().rev().skip(1).all(|record| record.1 == *width)
                && rest.iter().any(|record| record.1 == *width)
            {
                let (first, delimiter, skip) = (widths[0].0, char::from(*delimiter), line - 1);
                return Err(err!(
                    InvalidInput,
                    "{name}: rows have {width} cells between {delimiter:?} from line {line} on, but line {first} has fewer; \
                     use --skip {skip} if that is a title, or else --delimiter to say what separates cells"
                ));
            }
        }
        let mut fitting =
            tried.iter().filter(|(_, widths)| best.0 > 0 && fit(widths) == best).map(|(it, _)| char::from(*it));
        match (fitting.next(), fitting.next()) {
            (Some(one), Some(other)) => Err(err!(
                InvalidInput,
                "{name}: both {one:?} and {other:?} may separate its cells; say which with --delimiter"
            )),
            (one, _) => Ok(one.unwrap_or(',') as u8),
        }
    }

    fn read_header(&mut self, head: &[u8], is_whole: bool, notices: &mut Vec<String>) -> Result<()> {
        let (name, mut copy) = (self.source.name.clone(), head.to_vec());
        let mut splitter = Splitter::new(&mut copy, self.dialect, self.data_line);
        let first = splitter.next_record(limits::COLUMNS).map_err(|fault| self.malformed(fault))?;
        let (line, cells) = first.ok_or_else(|| {
            err!(InvalidInput, "{name} is empty from line {} on: it has no header and no row", self.data_line)
        })?;
        let place = self.place(line, None);
        if cells.len() > limits::COLUMNS {
            return Err(err!(InvalidInput, "{place}: a table may have {} columns at most", limits::COLUMNS));
        }
        if !self.has_header {
            self.names = vec![String::new(); cells.len()];
            return Ok(());
        }
        if splitter.position == head.len() && !is_whole {
            return Err(err!(
                InvalidInput,
                "{place}: the header does not end within the first {} MiB",
                HEAD_BYTES >> 20
            ));
        }
        (self.data_offset, self.data_line) = (self.data_offset + splitter.position as u64, splitter.line);
        // A stray mark is left where a file that had one was put inside quotes, or was given a second.
        let trim = |cell: &String| cell.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}').to_owned();
        self.names = cells.iter().map(trim).collect();
        let named = self.names.iter().filter(|name| !name.is_empty()).count();
        if named == 0 || cells.len() > 2 && named == 1 {
            return Err(err!(
                InvalidInput,
                "{place}: most columns have no name; use --skip if this is a title, or --no-header"
            ));
        }
        if cells.len() > 1 && cells[1..].iter().all(|cell| cell.starts_with(' ')) {
            self.dialect.is_padded = true;
            notices.push(format!(
                "{name}: the header has a space after each delimiter, so spaces around bare cells were dropped"
            ));
        }
        if self.names.iter().any(|name| Number::parse(name.as_bytes()).is_some()) {
            notices
                .push(format!("{place} was taken as the header, though it has numbers; use --no-header if it is data"));
        }
        Ok(())
    }
}

/// CR if the first line end outside quotes is a CR alone, and otherwise LF.
fn newline(head: &[u8]) -> u8 {
    let mut is_inside = false;
    let outside_quotes = head.iter().position(|&byte| {
        is_inside ^= byte == b'"';
        !is_inside && matches!(byte, b'\r' | b'\n')
    });
    let first = outside_quotes.or_else(|| memchr::memchr2(b'\r', b'\n', head));
    match first.map(|at| head[at..].iter().find(|&&byte| byte != b'\r')) {
        None | Some(Some(b'\n')) => b'\n',
        Some(_) => b'\r',
    }
}
