//! HTML: a table for each `<table>`, with the text that a browser shows in its cells.

use es2_types::{Result, err, excerpt, limits};
use html5gum::{DefaultEmitter, IoReader, StartTag, Token, Tokenizer};

use super::markup::{Gauge, Gauged, declared_encoding};
use super::spool::{Records, Spooled, put_cell, too_deep, too_long};
use super::{Opening, Part};
use crate::block::{Head, Manner, Offer};
use crate::decode;
use crate::source::{Source, unreadable};

/// Elements that begin a new line of a cell's text.
const BLOCKS: [&str; 18] = [
    "p",
    "div",
    "li",
    "pre",
    "table",
    "h1",
    "h2",
    "h3",
    "h4",
    "h5",
    "h6",
    "dd",
    "dt",
    "hr",
    "blockquote",
    "address",
    "section",
    "figure",
];
/// Elements that have no end tag.
const VOID: [&str; 10] = ["br", "hr", "img", "input", "link", "meta", "col", "wbr", "source", "area"];
const UNENDED: [&str; 4] = ["p", "li", "dd", "dt"];
/// Elements that make a table. Whatever is open inside a cell ends with it.
const FRAME: [&str; 7] = ["table", "thead", "tbody", "tfoot", "tr", "td", "th"];

#[derive(Clone, Default)]
struct Cell {
    text: Vec<u8>,
    is_heading: bool,
    /// Its text is that of the cell before it, which covers several columns.
    is_spanned: bool,
    /// The rows below that it also covers.
    more_rows: usize,
}

struct Table {
    /// Its `id`, and its place among the page's tables from 1.
    id: Option<String>,
    number: usize,
    names: Vec<String>,
    /// Whether rows may still belong to the header.
    is_at_top: bool,
    is_in_head: bool,
    is_in_foot: bool,
    foot_rows: u64,
    title_rows: u64,
    /// It only lays out other tables.
    has_tables: bool,
    records: Records,
    width: usize,
    /// The cells of the row above, and the present row with its line.
    above: Vec<Cell>,
    row: Option<(u64, Vec<Cell>)>,
    /// The present cell, and how many columns it covers.
    cell: Option<(Cell, usize)>,
}

fn attribute<'a>(tag: &'a StartTag<()>, name: &str) -> Option<&'a str> {
    std::str::from_utf8(&tag.attributes.get(name.as_bytes())?.value).ok()
}

impl Table {
    /// Adds the cells that reach down from the row above to the row's next columns.
    fn inherit(&mut self, to_end: bool) {
        let Some((_, row)) = &mut self.row else { return };
        let end =
            if to_end { self.above.iter().rposition(|cell| cell.more_rows > 0).map_or(0, |last| last + 1) } else { 0 };
        while let Some(cell) = self.above.get(row.len()).filter(|cell| cell.more_rows > 0 || row.len() < end) {
            row.push(
                cell.more_rows
                    .checked_sub(1)
                    .map_or_else(Cell::default, |more_rows| Cell { more_rows, ..cell.clone() }),
            );
        }
    }

    fn start_cell(&mut self, tag: &StartTag<()>, line: u64) -> Result<()> {
        self.end_cell()?;
        self.row.get_or_insert((line, Vec::new()));
        self.inherit(false);
        let span = |name| attribute(tag, name).and_then(|it| it.trim().parse::<usize>().ok()).unwrap_or(1);
        // As in browsers, 0 rows are all the rest, and 1,000 columns the most.
        let cell =
            Cell { is_heading: tag.name == b"th", more_rows: span("rowspan").wrapping_sub(1), ..Cell::default() };
        self.cell = Some((cell, span("colspan").clamp(1, 1000)));
        Ok(())
    }

    fn end_cell(&mut self) -> Result<()> {
        let (Some((mut cell, columns)), Some((_, row))) = (self.cell.take(), &mut self.row) else { return Ok(()) };
        let text = std::str::from_utf8(&cell.text);
        cell.text = text
            .map_err(|_| err!(InvalidInput, "it is not UTF-8; name the file's encoding with --encoding"))?
            .trim()
            .into();
        if row.len() + columns > limits::COLUMNS {
            return Err(err!(InvalidInput, "a table may have {} columns at most", limits::COLUMNS));
        }
        if row.iter().map(|cell| cell.text.len()).sum::<usize>() + columns * cell.text.len() > limits::ROW_BYTES {
            return Err(too_long());
        }
        row.extend((0..columns).map(|nth| Cell { is_spanned: nth > 0, ..cell.clone() }));
        Ok(())
    }

    fn end_row(&mut self, has_header: bool) -> Result<()> {
        self.end_cell()?;
        self.inherit(true);
        let Some((line, row)) = self.row.take() else { return Ok(()) };
        let is_heading = self.is_in_head || row.iter().all(|cell| cell.is_heading || cell.text.is_empty());
        let is_title = row.len() > 1 && row[1..].iter().all(|cell| cell.is_spanned);
        // Outside <thead>, a header has another row only where a heading is still to be divided.
        let is_divided = !is_title
            && is_heading
            && self
                .above
                .iter()
                .zip(&row)
                .any(|(above, cell)| above.more_rows > 0 || above.is_spanned && !cell.text.is_empty());
        if row.iter().all(|cell| cell.text.is_empty()) {
        } else if has_header && self.is_at_top && self.names.is_empty() && is_title {
            self.title_rows += 1;
        } else if has_header && self.is_at_top && (self.is_in_head || is_divided || self.names.is_empty()) {
            self.names.resize(self.names.len().max(row.len()), String::new());
            for (name, cell) in self.names.iter_mut().zip(&row) {
                let text = String::from_utf8_lossy(&cell.text).replace('\n', " ");
                if !name.ends_with(&text) {
                    *name = format!("{name} {text}").trim().into();
                }
            }
            self.is_at_top = is_heading;
        } else if self.is_in_foot {
            self.foot_rows += 1;
        } else {
            let mut cells = Vec::new();
            row.iter().for_each(|cell| put_cell(Some(&*cell.text).filter(|text| !text.is_empty()), &mut cells));
            self.records.push(line, row.len(), &cells)?;
            (self.is_at_top, self.width) = (false, self.width.max(row.len()));
        }
        self.above = row;
        Ok(())
    }

    /// Adds text to the present cell, with each run of white space as one space unless it `is_verbatim`.
    fn write(&mut self, text: &[u8], is_verbatim: bool) -> Result<()> {
        let Some((Cell { text: own, .. }, _)) = &mut self.cell else { return Ok(()) };
        for &byte in text {
            match byte {
                b'\n' if is_verbatim && own.last() == Some(&b' ') => own.splice(own.len() - 1.., *b"\n").for_each(drop),
                _ if is_verbatim || !byte.is_ascii_whitespace() => own.push(byte),
                _ if own.last().is_some_and(|last| !last.is_ascii_whitespace()) => own.push(b' '),
                _ => {}
            }
        }
        if own.len() > limits::ROW_BYTES { Err(too_long()) } else { Ok(()) }
    }
}

struct Page<'a> {
    opening: &'a Opening<'a>,
    open: Vec<Table>,
    done: Vec<Table>,
    count: usize,
    /// The element that a browser does not show, and how many of its name are open.
    hidden: Option<(Vec<u8>, usize)>,
    is_verbatim: bool,
}

impl Page<'_> {
    fn start_table(&mut self, tag: &StartTag<()>) -> Result<()> {
        if self.open.len() == limits::FILE_DEPTH {
            return Err(too_deep());
        }
        self.open.iter_mut().for_each(|outer| outer.has_tables = true);
        self.count += 1;
        let (names, is_in_head, is_in_foot, foot_rows, title_rows, has_tables, width, above, row, cell) =
            Default::default();
        let (id, number, records) =
            (attribute(tag, "id").map(Into::into), self.count, Records::new(self.opening.spool));
        self.open.push(Table {
            id,
            number,
            names,
            is_at_top: true,
            is_in_head,
            is_in_foot,
            foot_rows,
            title_rows,
            has_tables,
            records,
            width,
            above,
            row,
            cell,
        });
        Ok(())
    }

    fn token(&mut self, token: Token, line: u64) -> Result<()> {
        let (name, start) = match &token {
            Token::StartTag(tag) => (&tag.name[..], Some(tag)),
            Token::EndTag(tag) => (&tag.name[..], None),
            Token::String(text) if self.hidden.is_none() => {
                return self.open.last_mut().map_or(Ok(()), |table| table.write(text, self.is_verbatim));
            }
            _ => return Ok(()),
        };
        let is_among = |names: &[&str]| names.iter().any(|it| it.as_bytes() == name);
        let is_hidden = |tag: &StartTag<()>| {
            let style = attribute(tag, "style").unwrap_or_default().replace(' ', "").to_lowercase();
            is_among(&["script", "style", "template"])
                || tag.attributes.contains_key(&b"hidden"[..])
                || style.contains("display:none")
        };
        match &mut self.hidden {
            _ if is_among(&FRAME) => self.hidden = None,
            // These need no end tag: the next of their kind ends them, and so does their parent's end.
            Some((own, _))
                if UNENDED.iter().any(|it| it.as_bytes() == own)
                    && (is_among(&UNENDED) || start.is_none() && is_among(&["ul", "ol", "dl", "div"])) =>
            {
                self.hidden = start.filter(|tag| is_hidden(tag)).map(|_| (name.into(), 1));
            }
            Some((own, open)) if own == name => *open = if start.is_some() { *open + 1 } else { *open - 1 },
            None if start.is_some_and(is_hidden) && !is_among(&VOID) => self.hidden = Some((name.into(), 1)),
            _ => {}
        }
        if self.hidden.take_if(|(_, open)| *open == 0).is_some() || self.hidden.is_some() {
            return Ok(());
        }
        let has_header = !self.opening.request.csv.no_header;
        match (name, start, self.open.last_mut()) {
            // Or 10<sup>6</sup> would be 106.
            (b"sup" | b"sub", Some(_), Some(table)) => table.write(if name == b"sup" { b"^" } else { b"_" }, false)?,
            (b"table", Some(tag), _) => self.start_table(tag)?,
            (b"table", None, Some(table)) => {
                table.end_row(has_header).and_then(|()| table.records.flush())?;
                self.done.extend(self.open.pop().filter(|table| !table.names.is_empty() || table.records.rows > 0));
            }
            (b"td" | b"th", Some(tag), Some(table)) => table.start_cell(tag, line)?,
            (b"td" | b"th", None, Some(table)) => table.end_cell()?,
            (b"tr", _, Some(table)) => {
                table.end_row(has_header).map(|()| table.row = start.map(|_| (line, Vec::new())))?
            }
            (b"thead" | b"tbody" | b"tfoot", _, Some(table)) => {
                table.end_row(has_header)?;
                (table.is_in_head, table.is_in_foot) =
                    (name == b"thead" && start.is_some(), name == b"tfoot" && start.is_some());
                table.above.clear();
            }
            (b"br", _, Some(table)) => table.write(b"\n", true)?,
            (_, _, Some(table)) if is_among(&BLOCKS) => {
                self.is_verbatim = name == b"pre" && start.is_some();
                if table.cell.as_ref().is_some_and(|(cell, _)| !cell.text.ends_with(b"\n")) {
                    table.write(b"\n", true)?;
                }
            }
            _ => {}
        }
        Ok(())
    }
}

fn parse(source: &Source, opening: &Opening<'_>) -> Result<Vec<Table>> {
    let (gauge, declared, mut emitter) =
        (Gauge::new(), declared_encoding(source, "charset")?, DefaultEmitter::default());
    emitter.naively_switch_states(true);
    let input = IoReader::new(Gauged::new(opening.text(source, declared.as_deref())?, &gauge));
    let mut page = Page { opening, open: Vec::new(), done: Vec::new(), count: 0, hidden: None, is_verbatim: false };
    let place = || format!("{}, line {}", source.name, gauge.line.get());
    for token in Tokenizer::new_with_emitter(input, emitter) {
        let token = token.map_err(|error| unreadable(&source.name, &error))?;
        if !matches!(token, Token::Error(_)) {
            gauge.token_bytes.set(0);
        }
        page.token(token, gauge.line.get()).map_err(|error| error.context(place()))?;
    }
    if !page.open.is_empty() {
        return Err(err!(InvalidInput, "{}: it ends inside a table; the file may be cut off", place()));
    }
    page.done.sort_by_key(|table| table.number);
    Ok(page.done)
}

pub(super) fn open(source: &Source, opening: &Opening<'_>) -> Result<Vec<Part>> {
    let (name, request, mut tables) = (&source.name, opening.request, parse(source, opening)?);
    let known = tables
        .iter()
        .take(20)
        .map(|it| it.id.as_deref().map_or(it.number.to_string(), excerpt))
        .collect::<Vec<_>>()
        .join(", ");
    match &request.records {
        Some(wanted) => tables.retain(|table| table.id.as_ref() == Some(wanted) || table.number.to_string() == *wanted),
        None => tables.retain(|table| !table.has_tables || table.records.rows > 0),
    }
    if tables.is_empty() {
        return Err(if known.is_empty() {
            err!(NotFound, "{name} has no table")
        } else {
            err!(NotFound, "{name} has no such table; it has {known}")
        });
    }
    let (count, mut ids) = (tables.len(), std::collections::HashSet::new());
    tables.iter_mut().for_each(|table| _ = table.id.take_if(|id| !ids.insert(id.clone())));
    if count > 1 && (request.table.is_some() || source.stem.is_none()) {
        return Err(err!(InvalidInput, "{name} has {count} tables; choose one with --records, among {known}"));
    }
    opening.notices.lock().extend(decode::notice(source));
    let part = |Table { id, number, mut names, foot_rows, title_rows, has_tables, records, width, .. }| {
        if foot_rows > 0 {
            opening.tell(format!("{name}: the footer of table {number} was left out, {foot_rows} of its rows"));
        }
        if title_rows > 0 {
            opening.tell(format!("{name}: the title of table {number} was left out, {title_rows} of its rows"));
        }
        if has_tables {
            opening.tell(format!("{name}: the cells of table {number} lack the tables inside them"));
        }
        names.resize(names.len().max(width), String::new());
        // A heading that covers several columns names them all.
        for column in (1..names.len()).rev() {
            let earlier = names[..column].iter().filter(|other| **other == names[column] && !other.is_empty()).count();
            names[column] += &if earlier > 0 { format!("_{}", earlier + 1) } else { String::new() };
        }
        let head = Head::new(name.clone(), Manner::Marked, 0, names.into_iter().map(Offer::untyped).collect());
        let own = |stem: &String| {
            if count == 1 { stem.clone() } else { format!("{stem}_{}", id.unwrap_or(number.to_string())) }
        };
        let adaptor = Box::new(Spooled::new(Head { is_positional: request.csv.no_header, ..head }, records)?);
        Ok(Part { table: source.stem.as_ref().map(own), adaptor })
    };
    tables.into_iter().map(part).collect()
}
