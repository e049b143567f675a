//! A file of SQL, cut into statements with their comments.

use std::io::Read;
use std::path::Path;

use es2_types::{Error, Result, err, excerpt};
use sqlparser::ast::Statement;
use sqlparser::dialect::{Dialect, GenericDialect, MySqlDialect, PostgreSqlDialect};
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{Location, Token, TokenWithSpan, Tokenizer, Whitespace};

use crate::one_line;

const MOST_BYTES: u64 = 16 << 20;
/// The parser makes a chain of operators as deep as it is long, and this bounds that.
const MOST_TOKENS: usize = 50_000;
const STACK_BYTES: usize = 1 << 30;

/// Runs `work` on a stack that has room for the deepest statement. Only the pages that it uses cost anything.
pub(crate) fn on_large_stack<T>(work: impl FnOnce() -> T) -> T {
    stacker::grow(STACK_BYTES, work)
}

/// The text of a file.
pub struct Script {
    pub(crate) name: String,
    pub(crate) text: String,
}

/// One statement, not yet parsed.
#[derive(Default)]
pub(crate) struct Piece {
    /// Without blanks, comments and its semicolon.
    pub tokens: Vec<TokenWithSpan>,
    /// Each line of those before it, within it, and after it on its last line.
    pub comments: Vec<(String, Location)>,
}

pub(crate) fn at(error: Error, place: Location) -> Error {
    if place.line == 0 || error.position().is_some() { error } else { error.at(place.line as u32, place.column as u32) }
}

impl Script {
    /// One that is in memory.
    pub fn new(name: &str, text: &str) -> Self {
        Self { name: one_line(name), text: text.replace("\r\n", "\n").replace('\r', "\n") }
    }

    /// Reads a file in UTF-8, or in UTF-16 with a byte-order mark.
    pub fn read(path: &Path) -> Result<Self> {
        let (name, mut bytes) = (one_line(&path.to_string_lossy()), Vec::new());
        let read = std::fs::File::open(path).and_then(|file| file.take(MOST_BYTES + 1).read_to_end(&mut bytes));
        if read.map_err(|error| err!(InvalidInput, "cannot read {name}: {error}"))? as u64 > MOST_BYTES {
            return Err(err!(InvalidInput, "{name} is over the limit of {} MiB", MOST_BYTES >> 20));
        }
        let (text, _, is_faulty) = encoding_rs::UTF_8.decode(&bytes);
        match text.find(|c| c == '\0' || is_faulty && c == char::REPLACEMENT_CHARACTER) {
            None => Ok(Self::new(&name, text.trim_end_matches('\x1a'))),
            Some(fault) => {
                let line = 1 + text[..fault].matches('\n').count();
                Err(err!(InvalidInput, "{name}: line {line} is not in UTF-8; save the file in that"))
            }
        }
    }

    /// Puts its name before an error's line.
    pub(crate) fn locate(&self, error: Error) -> Error {
        Error::new(error.kind(), format!("{}: {error}", self.name))
    }

    /// Its statements. The last may have only comments.
    pub(crate) fn pieces(&self) -> Result<Vec<Piece>> {
        // PostgreSQL's dialect would take `?` for an operator.
        let tokens = Tokenizer::new(&GenericDialect, &self.text).tokenize_with_location().map_err(|error| {
            at(err!(InvalidInput as Syntax, "syntax error: {}", one_line(&error.message)), error.location)
        })?;
        let (mut pieces, mut open, mut ended_on) = (Vec::<Piece>::new(), Piece::default(), 0);
        for token in tokens {
            let start = token.span.start;
            match token.token {
                Token::Whitespace(
                    Whitespace::SingleLineComment { comment, .. } | Whitespace::MultiLineComment(comment),
                ) => {
                    let last = pieces.last_mut().filter(|_| open.tokens.is_empty() && start.line == ended_on);
                    last.unwrap_or(&mut open).comments.extend(comment.lines().map(|line| (line.trim().into(), start)));
                }
                Token::Whitespace(_) => {}
                Token::SemiColon if open.tokens.is_empty() => {}
                Token::SemiColon => (ended_on, _) = (start.line, pieces.push(std::mem::take(&mut open))),
                _ if open.tokens.len() >= MOST_TOKENS => {
                    return Err(at(
                        err!(InvalidInput, "a statement may have {MOST_TOKENS} words and signs at most"),
                        start,
                    ));
                }
                _ => open.tokens.push(token),
            }
        }
        pieces.push(open);
        Ok(pieces)
    }
}

fn malformed(error: ParserError) -> Error {
    let (ParserError::TokenizerError(message) | ParserError::ParserError(message)) = error else {
        return err!(InvalidInput, "the statement is nested too deeply");
    };
    let (cause, place) = message.rsplit_once(" at Line: ").unwrap_or((&message, ""));
    let cause: String =
        one_line(cause).replace("Expected:", "expected").replace("found:", "found").chars().take(200).collect();
    let place =
        place.split_once(", Column: ").and_then(|(line, column)| Some((line.parse().ok()?, column.parse().ok()?)));
    let error = err!(InvalidInput as Syntax, "syntax error: {}", cause.replace("found EOF", "found the end"));
    at(error, place.unwrap_or_default().into())
}

impl Piece {
    pub fn start(&self) -> Location {
        self.tokens.first().map_or(Location::empty(), |token| token.span.start)
    }

    /// Whether it begins with these words.
    pub fn begins(&self, words: &str) -> bool {
        let mut tokens = self.tokens.iter().map(|token| &token.token);
        words
            .split(' ')
            .all(|word| matches!(tokens.next(), Some(Token::Word(it)) if it.value.eq_ignore_ascii_case(word)))
    }

    fn parse_as(&self, dialect: &dyn Dialect) -> Result<Statement> {
        let mut parser = Parser::new(dialect).with_recursion_limit(256).with_tokens_with_locations(self.tokens.clone());
        let statement = parser.parse_statement().map_err(malformed)?;
        match parser.next_token() {
            TokenWithSpan { token: Token::EOF, .. } => Ok(statement),
            TokenWithSpan { token, span } => {
                let word = excerpt(&token.to_string());
                Err(at(err!(InvalidInput as Syntax, "syntax error at {word}; is a semicolon missing?"), span.start))
            }
        }
    }

    pub fn parse(&self) -> Result<Statement> {
        let end = self.tokens.last().map_or(Location::empty(), |token| token.span.end);
        let otherwise =
            |error| self.parse_as(&MySqlDialect {}).or_else(|_| self.parse_as(&GenericDialect)).map_err(|_| error);
        self.parse_as(&PostgreSqlDialect {}).or_else(otherwise).map_err(|error| at(error, end))
    }
}
