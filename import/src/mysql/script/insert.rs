//! The rows of an INSERT, into a spool.

use es2_types::tuple::Decoder;
use es2_types::{Error, Result, err, excerpt, limits};

use super::definition::position;
use super::grammar::Literal;
use super::lexer::Lexer;
use super::session::{Session, Written};
use super::token::{Kind as TokenKind, Simple};
use crate::adaptors::spool::{Records, put_cell, too_long};
use crate::mysql::charset::Charset;
use crate::mysql::table::{Column, Fill, Kind, Table};

/// One statement's rows. In the spool, a row has a cell for each of its table's slots.
pub(super) struct Insert<'a> {
    pub session: &'a Session,
    pub table: &'a mut Table,
    pub records: &'a mut Records,
    pub sets_aside: bool,
    /// The slots of generated columns that a row has left out.
    pub omitted: &'a mut Vec<usize>,
}

/// The cells of one row, in the order in which they were written.
#[derive(Default)]
struct Row {
    cells: Vec<u8>,
    ends: Vec<usize>,
    /// The first fault, with the index of its column.
    fault: Option<(Option<usize>, Error)>,
}

impl Row {
    #[inline]
    fn push(&mut self, cell: Option<&[u8]>) {
        put_cell(cell, &mut self.cells);
        self.ends.push(self.cells.len());
    }

    fn fail(&mut self, column: Option<usize>, error: Error, text: &[u8]) {
        self.fault.get_or_insert((column, error));
        self.push(Some(text));
    }

    fn encoded(&self, nth: usize) -> &[u8] {
        &self.cells[nth.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[nth]]
    }

    /// The row for a person.
    fn shown(&self) -> Vec<u8> {
        let cell = |nth: usize| {
            let mut input = Decoder(self.encoded(nth));
            let text = input.varint::<u64>().ok().filter(|&size| size > 0).map(|_| String::from_utf8_lossy(input.0));
            text.map_or("NULL".into(), |text| format!("'{}'", text.replace('\'', "''")))
        };
        format!("({})", (0..self.ends.len()).map(cell).collect::<Vec<_>>().join(",")).into()
    }
}

/// What a column has in a row that gives it no value.
pub(super) fn default_of(column: &Column, session: &Session) -> Result<Option<Vec<u8>>> {
    match &column.fill {
        Fill::Nothing => Ok(None),
        Fill::Value(text) => Ok(Some(text.clone())),
        Fill::Now => session.store_literal(Literal::Now, column, Charset::UTF_8),
        Fill::Expression => Err(err!(InvalidInput, "it has no value, and its default must be computed")),
    }
}

impl Insert<'_> {
    /// Reads what follows the table's name.
    pub fn run(&mut self, lexer: &mut Lexer<'_>) -> Result<()> {
        let column =
            |lexer: &mut Lexer<'_>| lexer.table_name().and_then(|(_, name)| position(lexer, self.table, &name));
        let mut given = if lexer.eat_symbol(b'(')? { lexer.list(column)? } else { Vec::new() };
        let mut row = Row::default();
        if lexer.eat("SET")? {
            while given.is_empty() || lexer.eat_symbol(b',')? {
                let name = lexer.name()?;
                given.push(position(lexer, self.table, &name)?);
                lexer.expect(b'=').and_then(|()| self.value(lexer, given.last().copied(), &mut row))?;
                self.check(lexer, &given)?;
            }
            self.finish(lexer, lexer.first_line, &given, false, &mut row)?;
            return lexer.expect_end();
        }
        if !lexer.eat_any(&["VALUES", "VALUE"])? {
            return Err(lexer.unexpected("VALUES, since only constants are read"));
        }
        if given.is_empty() {
            given.extend((0..self.table.columns.len()).filter(|&index| !self.table.columns[index].is_invisible));
        }
        self.check(lexer, &given)?;
        let is_in_order = given.iter().map(|&index| self.table.columns[index].slot).eq(0..self.table.slots);
        let is_verbatim = |column: &Column| !column.is_auto && self.session.is_verbatim(column, lexer.charset);
        let verbatim: Vec<_> = given.iter().map(|&index| is_verbatim(&self.table.columns[index])).collect();
        loop {
            lexer.eat("ROW").and_then(|_| lexer.expect(b'('))?;
            let line = lexer.line;
            self.values(lexer, &given, &verbatim, &mut row)?;
            let given = if row.ends.is_empty() { &[] } else { &given[..] };
            self.finish(lexer, line, given, is_in_order && !given.is_empty(), &mut row)?;
            if !lexer.eat_symbol(b',')? {
                break;
            }
        }
        // What it says of a key that comes twice has no effect, since that is a bad row.
        if lexer.eat_any(&["ON", "AS"])? { Ok(()) } else { lexer.expect_end() }
    }

    fn check(&self, lexer: &Lexer<'_>, given: &[usize]) -> Result<()> {
        let mut is_seen = vec![false; self.table.columns.len()];
        match given.iter().find(|&&index| std::mem::replace(&mut is_seen[index], true)) {
            Some(&index) => {
                Err(lexer.fault(format_args!("the column {} comes twice", excerpt(&self.table.columns[index].name))))
            }
            None => Ok(()),
        }
    }

    /// Reads a row up to and with its closing bracket.
    #[inline]
    fn values(&mut self, lexer: &mut Lexer<'_>, given: &[usize], verbatim: &[bool], row: &mut Row) -> Result<()> {
        let charset = lexer.charset;
        loop {
            let nth = row.ends.len();
            let is_last = if let Some((value, is_last)) = lexer.simple()? {
                match (value, verbatim.get(nth)) {
                    (Simple::Number(text) | Simple::Text(text), Some(true) | None) => row.push(Some(text)),
                    (Simple::Null, Some(true) | None) => row.push(None),
                    (Simple::Null, _) => self.store(given[nth], None, row),
                    (Simple::Number(text), _) => self.store_written(given[nth], text, Written::Number, row),
                    (Simple::Text(text), _) => self.store_written(given[nth], text, Written::Text(charset), row),
                }
                is_last
            } else if nth == 0 && lexer.eat_symbol(b')')? {
                true
            } else {
                self.value(lexer, given.get(nth).copied(), row)?;
                !lexer.eat_symbol(b',')? && lexer.expect(b')').map(|()| true)?
            };
            if row.cells.len() > limits::ROW_BYTES + (1 << 16) || nth > limits::COLUMNS {
                return Err(if nth > limits::COLUMNS {
                    lexer.fault("the row has too many values")
                } else {
                    lexer.fault(too_long())
                });
            }
            if is_last {
                return Ok(());
            }
        }
    }

    fn value(&mut self, lexer: &mut Lexer<'_>, index: Option<usize>, row: &mut Row) -> Result<()> {
        let shown = lexer.peek()?.shown();
        let mut literal = lexer.literal()?;
        // A missing comma or bracket must not pass for one long expression that is set aside.
        if matches!(lexer.peek()?.kind, TokenKind::Symbol(b'(') | TokenKind::Text | TokenKind::Number)
            && !matches!(literal, Literal::Other(_))
        {
            return Err(lexer.unexpected("a comma"));
        }
        if lexer.skip_item()? {
            literal = Literal::Other(shown.clone());
        }
        let Some((index, column)) = index.map(|index| (index, &self.table.columns[index])) else {
            row.push(Some(shown.as_bytes()));
            return Ok(());
        };
        let stored = match literal {
            Literal::Default => {
                self.fill(index, row);
                return Ok(());
            }
            literal => self.session.store_literal(literal, column, lexer.charset),
        };
        match stored {
            Ok(text) => self.store(index, text.as_deref(), row),
            Err(error) => row.fail(Some(index), error, shown.trim_matches('"').as_bytes()),
        }
        Ok(())
    }

    fn fill(&mut self, index: usize, row: &mut Row) {
        let column = &self.table.columns[index];
        if column.is_generated && !self.omitted.contains(&column.slot) {
            self.omitted.push(column.slot);
        }
        match default_of(column, self.session) {
            Ok(text) => self.store(index, text.as_deref(), row),
            Err(error) => row.fail(Some(index), error, b"DEFAULT"),
        }
    }

    fn store_written(&mut self, index: usize, text: &[u8], written: Written, row: &mut Row) {
        match self.session.store(text, written, &self.table.columns[index]) {
            Ok(stored) => self.store(index, Some(&stored), row),
            Err(error) => row.fail(Some(index), error, text),
        }
    }

    fn store(&mut self, index: usize, text: Option<&[u8]>, row: &mut Row) {
        let column = &self.table.columns[index];
        if !column.is_auto || !matches!(column.kind, Kind::Integer { .. }) {
            return row.push(text);
        }
        let number = text.map(|text| std::str::from_utf8(text).ok().and_then(|text| text.parse::<i128>().ok()));
        if number.is_none() || number == Some(Some(0)) && !self.session.keeps_zero {
            self.table.last_key += 1;
            return row.push(Some(self.table.last_key.to_string().as_bytes()));
        }
        self.table.last_key =
            self.table.last_key.max(number.flatten().filter(|&it| it <= u64::MAX.into()).unwrap_or(0));
        row.push(text);
    }

    #[inline]
    fn finish(
        &mut self,
        lexer: &Lexer<'_>,
        line: u64,
        given: &[usize],
        is_in_order: bool,
        row: &mut Row,
    ) -> Result<()> {
        if row.ends.len() != given.len() {
            row.fault =
                Some((None, err!(InvalidInput, "the row has {} values for {} columns", row.ends.len(), given.len())));
        }
        let mut sources = Vec::new();
        if !is_in_order && row.fault.is_none() {
            sources.resize(self.table.slots, None);
            given.iter().enumerate().for_each(|(nth, &index)| sources[self.table.columns[index].slot] = Some(nth));
            for index in 0..self.table.columns.len() {
                if sources[self.table.columns[index].slot].is_none() {
                    sources[self.table.columns[index].slot] = Some(row.ends.len());
                    self.fill(index, row);
                }
            }
        }
        match row.fault.take() {
            Some((index, error)) => {
                let column = index
                    .map(|index| format!(", column {}", excerpt(&self.table.columns[index].name)))
                    .unwrap_or_default();
                if !self.sets_aside {
                    return Err(error.context(format_args!("{}, line {line}{column}", lexer.name)));
                }
                let error = if column.is_empty() { error } else { error.context(&column[2..]) };
                self.records.push_bad(line, None, &error, &row.shown())?;
            }
            None if is_in_order => self.records.push(line, given.len(), &row.cells)?,
            None => {
                let cells = sources.iter().flat_map(|nth| nth.map_or(&[0][..], |nth| row.encoded(nth)));
                self.records.push(line, sources.len(), &cells.copied().collect::<Vec<_>>())?;
            }
        }
        row.cells.clear();
        row.ends.clear();
        Ok(())
    }
}
