//! DECLARE, FETCH and CLOSE. A cursor goes forward only, and ends with its transaction.

use std::collections::HashMap;
use std::sync::Arc;

use es2_types::{Error, Result, err, excerpt};
use sqlparser::ast::{self, CloseCursor, FetchDirection, Ident, Statement};

use super::{Session, Stage};
use crate::errors::unsupported;
use crate::{Answer, Shape, names};

const MOST_CURSORS: usize = 256;

/// Each with its number in the transaction.
pub(super) type Cursors = HashMap<String, (u64, Answer)>;

fn missing(name: &str) -> Error {
    err!(NotFound as NoPortal, "no cursor {}; one ends with its transaction", excerpt(name))
}

/// How many rows it asks for; `None` for all.
fn count(direction: &FetchDirection) -> Result<Option<usize>> {
    let number = |limit: &ast::ValueWithSpan| limit.to_string().parse().ok().filter(|&rows| rows > 0);
    let rows = match direction {
        FetchDirection::All | FetchDirection::ForwardAll => return Ok(None),
        FetchDirection::Next | FetchDirection::Forward { limit: None } => Some(1),
        FetchDirection::Count { limit } | FetchDirection::Forward { limit: Some(limit) } => number(limit),
        _ => None,
    };
    rows.map(Some).ok_or_else(|| unsupported(format_args!("FETCH {direction}")))
}

impl Session {
    fn cursors(&mut self) -> Option<&mut Cursors> {
        if let Stage::Open(block) = &mut self.stage { Some(&mut block.cursors) } else { None }
    }

    pub(super) fn declare(&mut self, name: &str, rows: impl FnOnce(&mut Self) -> Result<Answer>) -> Result<Answer> {
        let cursors =
            self.cursors().ok_or_else(|| err!(InvalidInput as NoTransaction, "DECLARE belongs after BEGIN"))?;
        if cursors.contains_key(name) {
            return Err(err!(InvalidInput as Exists, "the cursor {} is open already", excerpt(name)));
        }
        if cursors.len() >= MOST_CURSORS {
            return Err(err!(InvalidInput as TooLarge, "a transaction may have {MOST_CURSORS} cursors at most"));
        }
        let rows = rows(self)?;
        if let Stage::Open(block) = &mut self.stage {
            block.declared += 1;
            block.cursors.insert(name.into(), (block.declared, rows));
        }
        Ok(Answer::default())
    }

    /// The columns of a cursor, if there is one of this name.
    pub fn cursor_shape(&mut self, name: &str) -> Option<Arc<Shape>> {
        self.cursors()?.get(name)?.1.shape()
    }

    pub(super) fn cursor(&mut self, name: &Ident) -> Result<&mut Answer> {
        let name = names::spelled(name);
        self.cursors().and_then(|cursors| cursors.get_mut(&name)).map(|it| &mut it.1).ok_or_else(|| missing(&name))
    }

    pub(super) fn use_cursor(&mut self, statement: &Statement) -> Result<Answer> {
        match statement {
            Statement::Fetch { name, direction, into: None, .. } => return self.cursor(name)?.take(count(direction)?),
            Statement::Close { cursor: CloseCursor::All } => self.cursors().into_iter().for_each(Cursors::clear),
            Statement::Close { cursor: CloseCursor::Specific { name } } => {
                let name = names::spelled(name);
                self.cursors().and_then(|cursors| cursors.remove(&name)).ok_or_else(|| missing(&name))?;
            }
            _ => return Err(unsupported(statement)),
        }
        Ok(Answer::default())
    }
}
