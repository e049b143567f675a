use std::fmt;

use serde::{Deserialize, Serialize};

use crate::cause::Cause;

/// The result of anything in es2 that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, in terms of what the caller should do next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The request is wrong and changed nothing. Correct it.
    InvalidInput,
    /// The database, table, column or file does not exist.
    NotFound,
    /// A key, a constraint or a condition of the batch forbids the write. Nothing changed.
    Constraint,
    /// A concurrent change got in the way. Nothing changed; try again.
    Conflict,
    /// The disk is full, another process is writing, or the like. Nothing changed; try again later.
    Unavailable,
    /// The write may or may not be stored. Reopen the database and look.
    OutcomeUnknown,
    /// A stored file is damaged or missing. Restore it from a copy.
    Corrupt,
    /// A server refused the password, or the user lacks a grant. Nothing changed.
    Denied,
}

/// An error: a kind for programs and a message for people.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Error {
    kind: ErrorKind,
    cause: Cause,
    message: Box<str>,
    position: Option<(u32, u32)>,
}

impl Error {
    /// Makes an error of the given kind.
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, cause: Cause::Other, message: message.into().into(), position: None }
    }

    /// What the caller should do next.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The code that a PostgreSQL client gets for it, such as `23505` for a duplicate key.
    pub fn sqlstate(&self) -> &'static str {
        self.cause.sqlstate(self.kind)
    }

    /// If a cluster could not tell whether a commit took effect: the name under which it can be asked later.
    pub fn commit_id(&self) -> Option<&str> {
        let (_, id) = self.message.rsplit_once(ASK_LATER).filter(|_| self.kind == ErrorKind::OutcomeUnknown)?;
        id.strip_suffix('\'')
    }

    /// Puts the place where the error happened in front of its message.
    #[must_use]
    pub fn context(self, place: impl fmt::Display) -> Self {
        Self { message: format!("{place}: {}", self.message).into(), ..self }
    }

    /// The line and the column, from 1 and in characters, of the fault in a SQL statement.
    pub fn position(&self) -> Option<(u32, u32)> {
        self.position
    }

    /// Gives it a [`Self::position`], in place of any that it had.
    #[must_use]
    pub fn at(self, line: u32, column: u32) -> Self {
        Self { position: Some((line, column)), ..self }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some((line, column)) = self.position {
            write!(f, "line {line}, column {column}: ")?;
        }
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

impl From<arrow::error::ArrowError> for Error {
    fn from(error: arrow::error::ArrowError) -> Self {
        Self::new(ErrorKind::InvalidInput, error.to_string())
    }
}

const ASK_LATER: &str = "; ask later with SHOW COMMIT '";

/// Gives an error its [`Error::commit_id`], if the outcome is unknown.
pub fn with_commit_id(error: Error, id: impl fmt::Display) -> Error {
    match error.kind == ErrorKind::OutcomeUnknown && error.commit_id().is_none() {
        true => Error { message: format!("{}{ASK_LATER}{id}'", error.message).into(), ..error },
        false => error,
    }
}

/// Gives an error a cause.
pub fn caused(error: Error, cause: Cause) -> Error {
    Error { cause, ..error }
}

/// Why an error is of its kind.
pub fn cause_of(error: &Error) -> Cause {
    error.cause
}

/// What an error says, without its position.
pub fn message_of(error: &Error) -> &str {
    &error.message
}

/// Makes an [`Error`] from the name of a kind, perhaps `as` a cause, and a format string.
#[macro_export]
macro_rules! err {
    ($kind:ident as $cause:ident, $($message:tt)+) => {
        $crate::caused($crate::err!($kind, $($message)+), $crate::cause::Cause::$cause)
    };
    ($kind:ident, $($message:tt)+) => {
        $crate::Error::new($crate::ErrorKind::$kind, format!($($message)+))
    };
}

/// Quotes a user's text for a message: short, on one line, and with no terminal control codes.
pub fn excerpt(text: &str) -> String {
    const SHOWN_CHARS: usize = 80;
    let mut shown = String::from('"');
    let mut chars = text.chars();
    for c in chars.by_ref().take(SHOWN_CHARS) {
        if c.is_control() { shown.extend(c.escape_default()) } else { shown.push(c) }
    }
    shown + if chars.next().is_some() { "...\"" } else { "\"" }
}
