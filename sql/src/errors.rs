//! Errors: from DataFusion's to es2's, and to their place in the statement.

use std::panic::AssertUnwindSafe;

use arrow::error::ArrowError;
use datafusion::common::{DataFusionError, SchemaError};
use es2_types::cause::Cause;
use es2_types::{Error, ErrorKind, Result, cause_of, caused, err, excerpt, names};
use sqlparser::dialect::PostgreSqlDialect;
use sqlparser::tokenizer::{Span, Token};

use crate::syntax;

const MESSAGE_CHARS: usize = 400;

pub(crate) trait Placed {
    /// Gives an error a place, unless it has one.
    fn placed(self, span: Span) -> Self;
}

impl Placed for Error {
    fn placed(self, Span { start, .. }: Span) -> Self {
        if self.position().is_some() || start.line == 0 {
            self
        } else {
            self.at(start.line as u32, start.column as u32)
        }
    }
}

impl<T> Placed for Result<T> {
    fn placed(self, span: Span) -> Self {
        self.map_err(|error| error.placed(span))
    }
}

/// The error for a part of a statement, which is shown as it was written.
pub(crate) fn unsupported(part: impl std::fmt::Display) -> Error {
    err!(InvalidInput as Unsupported, "{} is not supported", excerpt(part.to_string().trim()))
}

/// Refuses the first of some clauses that is there.
pub(crate) fn refuse<const N: usize>(clauses: [(bool, &str); N]) -> Result<()> {
    clauses.into_iter().find(|(is_there, _)| *is_there).map_or(Ok(()), |(_, clause)| Err(unsupported(clause)))
}

/// Points an error that has no place at the last word or text that its message quotes, if the statement has that,
/// or else at the clause that it names.
pub(crate) fn point(error: Error, statement: &str) -> Error {
    if error.position().is_some() || !matches!(error.kind(), ErrorKind::InvalidInput | ErrorKind::NotFound) {
        return error;
    }
    let (message, tokens) = (error.to_string(), syntax::tokens(statement, &PostgreSqlDialect {}).unwrap_or_default());
    let cause = message.split("; ").next().unwrap_or_default();
    let quoted: Vec<_> = ['\'', '"'].into_iter().flat_map(|quote| cause.split(quote).skip(1).step_by(2)).collect();
    let find = |wanted: &str| {
        tokens.iter().find(|token| match &token.token {
            Token::Word(word) => word.value.eq_ignore_ascii_case(wanted),
            Token::SingleQuotedString(text) => text == wanted,
            _ => false,
        })
    };
    let first_word = |text: &str| find(text.split([' ', '(']).next().unwrap_or_default());
    let token = quoted.into_iter().rev().find_map(|text| find(text).or_else(|| first_word(text)));
    let hints = [
        ("filter", "where"),
        ("WHERE", "where"),
        ("ORDER BY", "order"),
        ("rder by", "order"),
        ("GROUP BY", "group"),
        ("LIMIT", "limit"),
        ("OFFSET", "offset"),
    ];
    let token =
        token.or_else(|| hints.into_iter().filter(|(hint, _)| cause.contains(hint)).find_map(|(_, word)| find(word)));
    token.map_or(error.clone(), |token| error.placed(token.span))
}

pub(crate) fn external(error: Error) -> DataFusionError {
    DataFusionError::External(Box::new(error))
}

pub(crate) fn fault() -> Error {
    err!(Unavailable, "a fault in es2 or in DataFusion stopped the statement")
}

/// Runs a part of DataFusion, whose panic must not end the caller's program.
pub(crate) fn guarded<T>(work: impl FnOnce() -> Result<T, DataFusionError>) -> Result<T> {
    let work = || syntax::on_large_stack(|| work().map_err(|error| translate(&error)));
    std::panic::catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err(fault()))
}

pub(crate) fn is_out_of_memory(error: &Error) -> bool {
    cause_of(error) == Cause::OutOfMemory
}

const NO_SUBQUERY: &str = "this subquery is not supported here; write it as a join";
const OUT_OF_MEMORY: &str = "the query needs more memory than the budget leaves it";

pub(crate) fn translate(error: &DataFusionError) -> Error {
    let first = error.iter().next().unwrap_or(error);
    let diagnostic = first.diagnostic().or(error.diagnostic());
    let translated = match first.find_root() {
        DataFusionError::External(cause) => cause.downcast_ref().cloned().unwrap_or_else(|| invalid(cause)),
        DataFusionError::SchemaError(cause, _) => match &**cause {
            SchemaError::FieldNotFound { field, valid_fields } => {
                let known = valid_fields.iter().map(|it| it.name()).filter(|it| !it.contains(names::RESERVED_PREFIX));
                match &field.relation {
                    Some(table)
                        if valid_fields
                            .iter()
                            .all(|it| it.relation.as_ref().is_none_or(|it| it.table() != table.table())) =>
                    {
                        err!(NotFound as NoTable, "no table {} is in the FROM clause here", excerpt(table.table()))
                    }
                    _ if valid_fields.is_empty() => {
                        err!(NotFound as NoColumn, "no column {} (text goes in single quotes)", excerpt(&field.name))
                    }
                    _ => names::unknown("column", &field.name, known.filter(|name| *name != field.name)),
                }
            }
            SchemaError::AmbiguousReference { field } => {
                err!(InvalidInput, "more than one table has a column {}; name the table too", excerpt(&field.name))
            }
            other => invalid(other),
        },
        DataFusionError::ResourcesExhausted(cause) => {
            err!(Unavailable as OutOfMemory, "{OUT_OF_MEMORY}; raise the budget ({})", invalid(cause))
        }
        DataFusionError::IoError(cause) => err!(Unavailable, "cannot spill to the disk: {cause}"),
        DataFusionError::ArrowError(cause, _) => from_arrow(cause),
        DataFusionError::ExecutionJoin(_) => fault(),
        DataFusionError::Plan(what)
            if what.contains("orrelated scalar subquery") || what.contains("orrelated column") =>
        {
            invalid(NO_SUBQUERY)
        }
        DataFusionError::NotImplemented(what)
            if ["<subquery>", "Subquery", "OuterReference"].iter().any(|it| what.contains(it)) =>
        {
            invalid(NO_SUBQUERY)
        }
        DataFusionError::NotImplemented(what) => {
            caused(invalid(format_args!("not supported: {what}")), Cause::Unsupported)
        }
        DataFusionError::Plan(cause) if cause.starts_with("Invalid function") => {
            caused(invalid(cause), Cause::NoFunction)
        }
        DataFusionError::Plan(cause) | DataFusionError::Execution(cause) | DataFusionError::Internal(cause) => {
            invalid(cause)
        }
        other => invalid(other.message()),
    };
    match diagnostic.and_then(|it| it.span).filter(|_| translated.position().is_none()) {
        Some(span) if span.start.line > 0 => translated.at(span.start.line as u32, span.start.column as u32),
        _ => translated,
    }
}

pub(crate) fn from_arrow(error: &ArrowError) -> Error {
    match error {
        ArrowError::DivideByZero => caused(invalid("division by zero"), Cause::DivisionByZero),
        ArrowError::ArithmeticOverflow(cause) => {
            caused(invalid(format_args!("the result of a calculation is out of range ({cause})")), Cause::OutOfRange)
        }
        ArrowError::CastError(cause) | ArrowError::ParseError(cause) | ArrowError::InvalidArgumentError(cause) => {
            caused(invalid(cause), Cause::BadValue)
        }
        ArrowError::IoError(_, cause) => err!(Unavailable, "cannot spill to the disk: {cause}"),
        other => invalid(other),
    }
}

/// One short line, with es2's names for types and none of its hidden ones.
fn invalid(cause: impl std::fmt::Display) -> Error {
    let cause = cause.to_string();
    let cause =
        cause.rsplit("Error during planning: ").next().unwrap_or_default().replace("While expanding wildcard, ", "");
    let asides = ["\n\tCandidate functions", ". No function matches", ", currently only", " { ", ". Hint: Please try"];
    let cause = asides.iter().fold(&*cause, |cause, aside| cause.split(aside).next().unwrap_or_default());
    let mut message: String = cause.chars().map(|c| if c.is_control() { ' ' } else { c }).take(MESSAGE_CHARS).collect();
    for (arrow, own) in [
        ("Utf8View", "TEXT"),
        ("Utf8", "TEXT"),
        ("Int16", "SMALLINT"),
        ("Int32", "INTEGER"),
        ("Int64", "BIGINT"),
        ("Float32", "REAL"),
        ("Float64", "DOUBLE"),
        ("Decimal128", "DECIMAL"),
        ("Date32", "DATE"),
        ("Boolean", "BOOLEAN"),
    ] {
        message = message.replace(arrow, own);
    }
    if message.chars().nth(1).is_some_and(char::is_lowercase) {
        message.get_mut(..1).into_iter().for_each(str::make_ascii_lowercase);
    }
    Error::new(ErrorKind::InvalidInput, message.trim())
}
