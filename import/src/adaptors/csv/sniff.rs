//! Finding the delimiter and the header from a file's first records.

use es2_types::number::Number;
use es2_types::{Result, err, limits};

use super::{Dialect, Splitter};
use crate::spelling::is_null_marker;
use crate::{DateOrder, spelling};

const RECORDS: usize = 64;
const DELIMITERS: [u8; 4] = *b",;\t|";
const MOST_TITLES: usize = 20;

/// The first records as one delimiter divides them, each with its line.
struct Sample {
    delimiter: u8,
    newline: char,
    records: Vec<(u64, Vec<String>)>,
    /// The first is malformed. Any such record counts as one cell.
    has_bad_start: bool,
}

fn filled(cells: &[String]) -> usize {
    cells.iter().filter(|cell| !cell.trim().is_empty()).count()
}

fn is_typed(cell: &str) -> bool {
    let cell = cell.trim().as_bytes();
    Number::parse(cell).is_some()
        || ['.', ','].into_iter().any(|mark| spelling::number(cell, mark).is_some())
        || spelling::instant(cell, DateOrder::DayFirst, true).is_some()
}

impl Sample {
    fn new(head: &[u8], dialect: Dialect, line: u64) -> Self {
        // Bytes that are not UTF-8 are reported later, by whoever knows the delimiter.
        let mut copy = String::from_utf8_lossy(head).into_owned().into_bytes();
        let mut splitter = Splitter::new(&mut copy, dialect, line);
        let read: Vec<_> =
            std::iter::from_fn(|| splitter.next_record(limits::COLUMNS).transpose()).take(RECORDS).collect();
        let has_bad_start = matches!(read[..], [Err(_), ..]);
        let records =
            read.into_iter().map(|record| record.unwrap_or_else(|fault| (fault.line, vec![fault.cause]))).collect();
        Self { delimiter: dialect.delimiter, newline: dialect.newline.into(), records, has_bad_start }
    }

    fn agreeing(&self, from: usize, width: usize) -> usize {
        self.records[from..].iter().filter(|record| record.1.len() == width).count()
    }

    /// How many records agree with the first, and then how many cells that has.
    fn fit(&self) -> (usize, usize) {
        match self.records.first().map(|record| record.1.len()) {
            Some(width @ 2..) => (self.agreeing(0, width), width),
            _ => (0, 0),
        }
    }

    /// The index of the first record below a title, and whether that is surely the header.
    fn below_title(&self) -> Option<(usize, bool)> {
        let records = &self.records[..];
        let width =
            records.iter().map(|it| it.1.len()).filter(|&it| it > 1).max_by_key(|&it| (self.agreeing(0, it), it))?;
        let last_line = |(line, cells): &(u64, Vec<String>)| {
            line + cells.iter().map(|cell| cell.matches(self.newline).count() as u64).sum::<u64>()
        };
        let follows_gap =
            |index: usize| filled(&records[index - 1].1) == 0 || records[index].0 > last_line(&records[index - 1]) + 1;
        let is_slight = |cells: &[String]| cells.len() < width || filled(cells) <= 1;
        let is_sparse = |cells: &[String]| is_slight(cells) || 2 * filled(cells) <= width;
        let first = |is_title: &dyn Fn(&[String]) -> bool| records.iter().position(|record| !is_title(&record.1));
        let is_full = |index: usize| index == 1 && filled(&records[index].1) == width && width > 2;
        let index =
            first(&is_sparse).filter(|&it| it > 0 && (follows_gap(it) || is_full(it))).or_else(|| first(&is_slight))?;
        let (top, header, rows) = (&records[0].1, &records[index].1, &records[index + 1..]);
        // As pandas writes a table: the first column has no name.
        let has_index = top.len() == width && top[0].is_empty() && filled(top) + 1 == width;
        if !(1..=MOST_TITLES).contains(&index) || header.len() != width || rows.is_empty() || has_index {
            return None;
        }
        // One cell more than a header of several is a stray delimiter, and the last record may be cut short.
        if filled(top) > 1 && top.len() + 1 == width && !follows_gap(index)
            || 5 * (self.agreeing(index + 1, width) + 1) < 4 * rows.len()
        {
            return None;
        }
        let is_year = |cell: &&String| cell.len() == 4 && cell.starts_with(['1', '2']) && follows_gap(index);
        let is_named = !is_typed(&header[0]) && header.iter().filter(|cell| !is_year(cell)).all(|cell| !is_typed(cell));
        let has_typed = |column: usize| {
            let mut cells = rows.iter().filter_map(|row| row.1.get(column)).filter(|cell| !cell.trim().is_empty());
            !header[column].trim().is_empty() && cells.next().is_some_and(|cell| is_typed(cell))
        };
        let is_sure = is_named && (follows_gap(index) && rows.len() >= index.min(2) || (0..width).any(has_typed));
        // A header may name only some columns, and then the first row that is fuller is no sign of a title.
        (is_sure || !self.has_bad_start && top.len() < width && rows.len() >= index.min(2)).then_some((index, is_sure))
    }
}

/// Whether every row ends with one delimiter more than the header does.
pub(super) fn has_closing_delimiters(head: &[u8], dialect: Dialect, line: u64) -> bool {
    let [(_, header), rows @ ..] = &Sample::new(head, dialect, line).records[..] else { return false };
    let is_closed = |row: &(u64, Vec<String>)| row.1.len() == header.len() + 1 && row.1[header.len()].is_empty();
    // In a short file, or where the sample is cut off, the last row proves nothing.
    rows.len() > 1 && header.len() > 1 && rows[..(rows.len() - 1).max(2)].iter().all(is_closed)
}

/// The line below the header, if it has words only and stands above a column of numbers or dates.
pub(super) fn second_header(head: &[u8], dialect: Dialect, line: u64) -> Option<u64> {
    let [_, (line, cells), rows @ ..] = &Sample::new(head, dialect, line).records[..] else { return None };
    let is_word = |cell: &String| !is_typed(cell) && !is_null_marker(cell.trim().as_bytes());
    let heads_typed = |column: usize| {
        is_word(&cells[column]) && rows.iter().all(|row| row.1.get(column).is_some_and(|it| is_typed(it)))
    };
    (!rows.is_empty() && !cells.iter().any(|cell| is_typed(cell)) && (0..cells.len()).any(heads_typed)).then_some(*line)
}

/// The delimiter, and the line of the header if a title stands above it.
pub(super) fn sniff(
    head: &[u8],
    dialect: Dialect,
    line: u64,
    given: Option<u8>,
    may_have_title: bool,
) -> Result<(u8, Option<u64>)> {
    let delimiters = given.as_ref().map_or(&DELIMITERS[..], std::slice::from_ref);
    let samples: Vec<_> =
        delimiters.iter().map(|&delimiter| Sample::new(head, Dialect { delimiter, ..dialect }, line)).collect();
    let best = samples.iter().map(Sample::fit).max().unwrap_or_default();
    let mut fitting = samples.iter().filter(|sample| best.0 > 0 && sample.fit() == best);
    let is_even = fitting.clone().any(|sample| best.0 > 1 && 2 * best.0 > sample.records.len());
    let titled = samples.iter().filter(|sample| may_have_title && (!is_even || sample.fit() == best));
    let titled = titled.filter_map(|sample| Some((sample, sample.below_title()?)));
    if let Some((sample, (index, is_sure))) =
        titled.max_by_key(|(sample, (index, is_sure))| (*is_sure, sample.records[*index].1.len()))
    {
        let ((header_line, header), delimiter) = (&sample.records[index], char::from(sample.delimiter));
        if is_sure {
            return Ok((sample.delimiter, Some(*header_line)));
        }
        if best.0 <= 1 && given.is_none() {
            let (width, first, skip) = (header.len(), sample.records[0].0, header_line - 1);
            return Err(err!(
                InvalidInput,
                "rows have {width} cells between {delimiter:?} from line {header_line} on, but line {first} has fewer; \
                 use --skip {skip} if that is a title, or else --delimiter to say what separates cells"
            ));
        }
    }
    match [fitting.next(), fitting.next()].map(|sample| sample.map(|it| char::from(it.delimiter))) {
        [Some(one), Some(other)] => {
            Err(err!(InvalidInput, "both {one:?} and {other:?} may separate its cells; say which with --delimiter"))
        }
        [one, _] => Ok((one.map_or(delimiters[0], |one| one as u8), None)),
    }
}
