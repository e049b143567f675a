//! The top of a file: its dialect and its header. What the file leaves open is an error that names the option.

use std::io::{self, Read};

use std::sync::atomic::{AtomicU64, Ordering};

use es2_types::number::Number;
use es2_types::{Error, Result, err, excerpt, limits};

use super::split::Malformed;
use super::{Chunker, Dialect, Splitter, sniff};
use crate::adaptors::Opening;
use crate::block::{Adaptor, Chunk, Chunks, Head, Manner, Offer};
use crate::export::text::{delimiter_of, write_csv_header};
use crate::source::{Source, unreadable};
use crate::template::Exported;
use crate::{CsvOptions, decode};

/// The header must end within this.
const HEAD_BYTES: usize = 1 << 20;

pub(crate) struct CsvFile {
    source: Source,
    dialect: Dialect,
    head: Head,
    encoding: Option<String>,
    data_offset: usize,
    data_line: u64,
    /// Whether rows of only empty cells are left out, and how many the latest pass has.
    skips_empty: bool,
    empty_rows: AtomicU64,
}

impl CsvFile {
    pub fn open(source: Source, opening: &Opening<'_>) -> Result<Self> {
        let (request, exported) = (opening.request, Exported::beside(&source)?);
        let options = &request.csv;
        let top = source.start(decode::open(&source, options.encoding.as_deref())?, HEAD_BYTES)?;
        let (newline, has_quotes) = (newline(top.trim_ascii_start()), !options.no_quotes);
        let mut file = Self {
            head: Head::new(source.name.clone(), Manner::Delimited, source.size_bytes, Vec::new()),
            source,
            dialect: Dialect {
                delimiter: b',',
                newline,
                has_quotes,
                is_padded: false,
                is_guarded: false,
                is_closed: false,
            },
            encoding: options.encoding.clone(),
            data_offset: 0,
            data_line: 1,
            skips_empty: false,
            empty_rows: 0.into(),
        };
        let is_described = exported.is_some_and(|(exported, name)| {
            let is_described = file.adopt(&exported, &top, options);
            opening.tell(exported.notice(&name, is_described));
            is_described
        });
        if !is_described {
            file.find_dialect(&top, opening)?;
            file.read_header(&top, opening)?;
            // In one column such a row is a blank line, which only a column that takes NULL can mean as a row.
            let (snapshot, table) = (opening.store.snapshot()?, request.table.as_ref().or(file.source.stem.as_ref()));
            let takes_null = match table.and_then(|table| snapshot.table_named(table).ok()) {
                Some(table) => table.def.schema.columns().iter().all(|column| column.is_nullable()),
                None => request.key.is_empty(),
            };
            file.skips_empty = !options.keeps_empty_rows && (file.head.columns.len() > 1 || !takes_null);
        }
        file.head.delimiter = file.dialect.delimiter.into();
        Ok(file)
    }

    /// Takes the columns from the export that wrote the file, if its header is still as that wrote it.
    fn adopt(&mut self, exported: &Exported, top: &[u8], options: &CsvOptions) -> bool {
        let (delimiter, mut header) = (delimiter_of(self.source.name.as_ref()), Vec::new());
        let _ =
            write_csv_header(&mut header, exported.table.names.iter().map(|name| &**name), delimiter, exported.guarded);
        // An editor or a version control system may have changed the line ends.
        if !top.starts_with(&header) {
            header.insert(header.len() - 1, b'\r');
        }
        let is_plain = !options.no_header && !options.no_quotes && options.skip_lines.is_none_or(|lines| lines == 0);
        if !top.starts_with(&header)
            || !is_plain
            || options.delimiter.is_some_and(|given| given != char::from(delimiter))
        {
            return false;
        }
        self.dialect = Dialect { delimiter, newline: b'\n', is_guarded: exported.guarded, ..self.dialect };
        (self.data_offset, self.data_line) = (header.len(), 1 + memchr::memchr_iter(b'\n', &header).count() as u64);
        (self.head.columns, self.head.template) = (exported.offers(), Some(exported.template()));
        true
    }

    fn skip_line(&mut self, top: &[u8], is_skipped: impl FnOnce(&[u8]) -> bool) -> bool {
        let line = top[self.data_offset..]
            .split_inclusive(|&byte| byte == self.dialect.newline)
            .next()
            .filter(|it| is_skipped(it));
        line.inspect(|line| (self.data_offset, self.data_line) = (self.data_offset + line.len(), self.data_line + 1))
            .is_some()
    }

    fn find_dialect(&mut self, top: &[u8], opening: &Opening<'_>) -> Result<()> {
        let options = &opening.request.csv;
        while self.data_line <= options.skip_lines.unwrap_or(0) && self.skip_line(top, |_| true) {}
        while !options.no_header && self.skip_line(top, |line| line.iter().all(|byte| b"\r\n".contains(byte))) {}
        // Excel's way of naming the delimiter.
        let mut declared = None;
        self.skip_line(top, |line| {
            if let [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', delimiter, rest @ ..] = line.trim_ascii_start() {
                declared = rest.trim_ascii().is_empty().then_some(char::from(*delimiter));
            }
            declared.is_some()
        });
        let given = options.delimiter.or(declared);
        if let Some(given) = given.filter(|given| !given.is_ascii() || "\"\r\n".contains(*given)) {
            return Err(err!(
                InvalidInput,
                "{given:?} cannot be the delimiter; it must be ASCII, and no quote or line end"
            ));
        }
        let (rest, may_have_title) = (&top[self.data_offset..], options.skip_lines.is_none() && !options.no_header);
        let sniffed = sniff::sniff(rest, self.dialect, self.data_line, given.map(|it| it as u8), may_have_title);
        let (delimiter, header_line) = sniffed.map_err(|error| error.context(&self.source.name))?;
        self.dialect.delimiter = delimiter;
        if let Some((line, first)) = header_line.zip(Some(self.data_line)) {
            while self.data_line < line && self.skip_line(top, |_| true) {}
            let title = excerpt(String::from_utf8_lossy(rest).lines().next().unwrap_or_default());
            opening.tell(format!(
                "{}: line {line} was taken as the header, and lines {first} to {} were left out as a title, {title}; --skip says otherwise",
                self.source.name, line - 1
            ));
        }
        Ok(())
    }

    fn malformed(&self, fault: Malformed) -> Error {
        err!(InvalidInput, "{}: {}", self.head.place(fault.line, fault.cell), fault.cause)
    }

    fn read_header(&mut self, top: &[u8], opening: &Opening<'_>) -> Result<()> {
        let (name, mut rest) = (self.source.name.clone(), top[self.data_offset..].to_vec());
        let mut splitter = Splitter::new(&mut rest, self.dialect, self.data_line);
        let first = splitter.next_record(limits::COLUMNS).map_err(|fault| self.malformed(fault))?;
        let (line, cells) = first.ok_or_else(|| {
            err!(InvalidInput, "{name} is empty from line {} on: it has no header and no row", self.data_line)
        })?;
        let place = self.head.place(line, None);
        if cells.len() > limits::COLUMNS {
            return Err(err!(InvalidInput, "{place}: a table may have {} columns at most", limits::COLUMNS));
        }
        if opening.request.csv.no_header {
            (self.head.columns, self.head.is_positional) = (vec![Offer::untyped(String::new()); cells.len()], true);
            return Ok(());
        }
        self.dialect.is_closed = sniff::has_closing_delimiters(&top[self.data_offset..], self.dialect, self.data_line);
        if let Some(second) = sniff::second_header(&top[self.data_offset..], self.dialect, self.data_line) {
            opening.tell(format!("{name}: line {second} was read as a row, though it looks like units or another header; see --skip and --where"));
        }
        (self.data_offset, self.data_line) = (self.data_offset + splitter.position, splitter.line);
        if self.data_offset == HEAD_BYTES {
            return Err(err!(
                InvalidInput,
                "{place}: the header does not end within the first {} MiB",
                HEAD_BYTES >> 20
            ));
        }
        // A stray mark is left where a file that had one was put inside quotes, or was given a second.
        let names: Vec<_> =
            cells.iter().map(|cell| cell.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}')).collect();
        let named = names.iter().filter(|name| !name.is_empty()).count();
        if named == 0 || cells.len() > 2 && named == 1 {
            return Err(err!(
                InvalidInput,
                "{place}: most columns have no name; use --skip if this is a title, or --no-header"
            ));
        }
        if cells.len() > 1 && cells[1..].iter().all(|cell| cell.starts_with(' ')) {
            self.dialect.is_padded = true;
            opening.tell(format!(
                "{name}: the header has a space after each delimiter, so spaces around bare cells were dropped"
            ));
        }
        if names.iter().any(|name| Number::parse(name.as_bytes()).is_some()) {
            opening
                .tell(format!("{place} was taken as the header, though it has numbers; use --no-header if it is data"));
        }
        self.head.columns = names.into_iter().map(|name| Offer::untyped(name.into())).collect();
        Ok(())
    }
}

impl Adaptor for CsvFile {
    fn head(&self) -> &Head {
        &self.head
    }

    fn chunks(&self, goal_bytes: usize) -> Result<Chunks<'_>> {
        let (name, mut input) = (&self.source.name, decode::open(&self.source, self.encoding.as_deref())?);
        io::copy(&mut (&mut input).take(self.data_offset as u64), &mut io::sink())
            .map_err(|error| unreadable(name, &error))?;
        let mut chunker = Chunker::new(input, name, self.dialect, self.data_line);
        self.empty_rows.store(0, Ordering::Relaxed);
        Ok(Box::new(move |buffer| {
            let lines = chunker.next(buffer, goal_bytes)?;
            Ok((!buffer.is_empty()).then(|| {
                Chunk::new(Some(lines.count), move |buffer, visit| {
                    let (mut splitter, width) =
                        (Splitter::new(buffer, self.dialect, lines.first), self.head.columns.len());
                    while let Some(block) =
                        splitter.next_block(width, self.skips_empty).map_err(|fault| self.malformed(fault))?
                    {
                        visit(&block)?;
                    }
                    self.empty_rows.fetch_add(splitter.empty_rows, Ordering::Relaxed);
                    Ok(())
                })
            }))
        }))
    }

    fn notices(&self) -> Vec<String> {
        let (name, count) = (&self.source.name, self.empty_rows.load(Ordering::Relaxed));
        let empty = (count > 0).then(|| {
            format!("{name}: rows of only empty cells were left out, {count} in all; --keep-empty-rows keeps them")
        });
        decode::notice(&self.source).into_iter().chain(empty).collect()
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
