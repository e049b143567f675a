//! A workload's requests, from a file or from a database's record.

use std::collections::BTreeSet;

use es2_storage::RecordedRequest;
use es2_types::cause::Cause;
use es2_types::{Error, Result, cause_of, err, excerpt};
use sqlparser::dialect::GenericDialect;
use sqlparser::keywords::Keyword;
use sqlparser::parser::Parser;
use sqlparser::tokenizer::{Location, Tokenizer};

use crate::binding::bind;
use crate::one_line;
use crate::script::{Piece, Script, at};
use crate::statement::Statement;
use crate::tables::{ColumnId, Tables};

const MOST_STATEMENTS: usize = 20_000;
const MOST_WEIGHT: f64 = 1e18;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Statement,
    /// Only its writes must take effect as one.
    AtomicSet,
    Transaction,
}

pub(crate) struct Request {
    pub name: String,
    pub kind: Kind,
    pub weight: f64,
    pub statements: Vec<Statement>,
}

impl Request {
    pub fn reads(&self) -> BTreeSet<ColumnId> {
        self.statements.iter().flat_map(|statement| &statement.reads).copied().collect()
    }

    pub fn writes(&self) -> BTreeSet<ColumnId> {
        self.statements.iter().flat_map(|statement| &statement.writes).copied().collect()
    }

    /// That of its first write, or else of its first statement.
    fn title(&self) -> &str {
        self.statements.iter().find(|it| !it.writes.is_empty()).or(self.statements.first()).map_or("", |it| &it.title)
    }

    /// With the statements that the tables no longer allow apart.
    pub fn of_record<'a>(
        tables: &Tables,
        recorded: &'a RecordedRequest,
        number: usize,
    ) -> (Self, Vec<(&'a str, Error)>) {
        let (mut statements, mut faults) = (Vec::new(), Vec::new());
        let read = |text: &str| Script::new("", text).pieces().and_then(|pieces| bind(tables, &pieces[0].parse()?));
        for text in &recorded.statements {
            match read(text) {
                Ok(statement) => statements.push(statement),
                Err(error) => {
                    // Or its table would pass for one that is only read.
                    let whole = written_table(text).filter(|_| cause_of(&error) != Cause::NoColumn);
                    statements.extend(whole.and_then(|table| read(&format!("TRUNCATE {table}")).ok()));
                    faults.push((&**text, error));
                }
            }
        }
        let kind = if recorded.is_transaction { Kind::Transaction } else { Kind::Statement };
        let request = Self { name: String::new(), kind, weight: recorded.count as f64, statements };
        (Self { name: format!("{} #{number}", one_line(request.title())), ..request }, faults)
    }
}

/// The table that a write names first, as it is spelled, even if the rest cannot be read.
fn written_table(text: &str) -> Option<String> {
    let mut tokens = Vec::new();
    let _ = Tokenizer::new(&GenericDialect, text).tokenize_with_location_into_buf(&mut tokens);
    let mut parser = Parser::new(&GenericDialect).with_tokens_with_locations(tokens);
    let verbs: [&[_]; 3] = [&[Keyword::UPDATE], &[Keyword::INSERT, Keyword::INTO], &[Keyword::DELETE, Keyword::FROM]];
    verbs.iter().find(|words| parser.parse_keywords(words))?;
    parser.parse_object_name(false).ok().map(|name| name.to_string())
}

/// A request that is being read.
struct Draft {
    kind: Kind,
    start: Location,
    name: Option<String>,
    weight: Option<f64>,
    statements: Vec<Statement>,
}

impl Draft {
    fn new(kind: Kind, start: Location) -> Self {
        Self { kind, start, name: None, weight: None, statements: Vec::new() }
    }

    fn take_comments(&mut self, piece: &Piece) -> Result<()> {
        for (comment, place) in &piece.comments {
            let (label, value) = comment.split_once([':', '=']).unwrap_or_default();
            match (&*label.trim().to_lowercase(), value.trim()) {
                ("name", name) if !name.is_empty() => self.name = Some(one_line(name)),
                ("weight", value) => {
                    // Words may follow the number, but no more digits: 1 000 is not 1.
                    let (number, rest) = value.split_once(char::is_whitespace).unwrap_or((value, ""));
                    let is_alone = !rest.trim_start().starts_with(|c: char| c.is_ascii_digit());
                    let weight = number.parse().ok().filter(|it| is_alone && (0.0..=MOST_WEIGHT).contains(it));
                    let wrong =
                        || err!(InvalidInput, "a weight is a number such as 120 or 0.5, and not {}", excerpt(value));
                    if self.weight.replace(weight.ok_or_else(|| at(wrong(), *place))?).is_some() {
                        return Err(at(err!(InvalidInput, "the request has a weight already"), *place));
                    }
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn finish(self) -> Option<Request> {
        let Self { kind, start, name, weight, statements } = self;
        let request = Request { name: String::new(), kind, weight: weight.unwrap_or(1.0), statements };
        let name = name.unwrap_or_else(|| format!("{} at line {}", one_line(request.title()), start.line));
        Some(Request { name, ..request }).filter(|request| !request.statements.is_empty())
    }
}

pub(crate) fn of_script(tables: &Tables, script: &Script) -> Result<Vec<Request>> {
    let (mut requests, mut open, pieces) = (Vec::new(), None::<Draft>, script.pieces()?);
    if pieces.len() > MOST_STATEMENTS + 1 {
        return Err(err!(
            InvalidInput,
            "a workload may have {MOST_STATEMENTS} statements at most; give each once, with a weight"
        ));
    }
    for mut piece in pieces.into_iter().filter(|piece| !piece.tokens.is_empty()) {
        let (start, is_atomic) = (piece.start(), piece.begins("BEGIN ATOMIC"));
        if piece.begins("BEGIN") || piece.begins("START TRANSACTION") {
            if let Some(earlier) =
                open.replace(Draft::new(if is_atomic { Kind::AtomicSet } else { Kind::Transaction }, start))
            {
                return Err(at(
                    err!(InvalidInput, "the BEGIN of line {} has had no COMMIT", earlier.start.line),
                    start,
                ));
            }
            // In the standard, no semicolon follows BEGIN ATOMIC.
            let skipped = if is_atomic { 2 } else { piece.parse().map(|_| piece.tokens.len())? };
            piece.tokens.drain(..skipped);
        }
        let begins = |words: &[&str]| words.iter().any(|words| piece.begins(words));
        let is_idle = piece.tokens.is_empty() || begins(&["SET", "SAVEPOINT", "RELEASE", "ROLLBACK TO"]);
        let (ends, is_alone) = (!is_idle && begins(&["COMMIT", "END", "ROLLBACK"]), open.is_none());
        if ends && is_alone {
            return Err(at(err!(InvalidInput, "no BEGIN has come before this"), start));
        }
        let draft = open.get_or_insert_with(|| Draft::new(Kind::Statement, start));
        draft.take_comments(&piece)?;
        if !is_idle {
            let tree = piece.parse()?;
            draft
                .statements
                .extend((!ends).then(|| bind(tables, &tree)).transpose().map_err(|it| at(it, piece.start()))?);
        }
        requests.extend(open.take_if(|_| ends || is_alone).and_then(Draft::finish));
    }
    match open {
        Some(draft) => Err(at(err!(InvalidInput, "this BEGIN has no COMMIT"), draft.start)),
        None if requests.is_empty() => Err(err!(InvalidInput, "it has no statement")),
        None => Ok(requests),
    }
}
