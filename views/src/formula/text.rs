//! Functions of text, which count in characters.

use es2_types::cell::Cell;
use es2_types::{Result, err};

use super::{Datum, mistyped};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Operation {
    Join,
    Lower,
    Upper,
    Trim,
    Length,
    Left,
    Substring,
    Like { ignores_case: bool },
}

impl Operation {
    pub(super) fn apply(self, operands: &[Cell<'_>]) -> Result<Datum<'static>> {
        let text_at = |at: usize| match operands.get(at) {
            Some(Cell::Bytes(bytes)) => std::str::from_utf8(bytes).map_err(|_| mistyped()),
            _ => Err(mistyped()),
        };
        let text = text_at(0)?;
        let part =
            |skipped: i64, end: i64| text.chars().take(end.max(0) as usize).skip(skipped.max(0) as usize).collect();
        let result: String = match (self, &operands[1..]) {
            (Self::Join, _) => [text, text_at(1)?].concat(),
            (Self::Lower, _) => text.to_lowercase(),
            (Self::Upper, _) => text.to_uppercase(),
            (Self::Trim, _) => text.trim_matches(' ').into(),
            (Self::Length, _) => return Ok(Datum::Borrowed(Cell::Int(text.chars().count() as i64))),
            (Self::Left, &[Cell::Int(count @ ..0)]) => part(0, text.chars().count() as i64 + count),
            (Self::Left, &[Cell::Int(count)]) => part(0, count),
            (Self::Substring, &[Cell::Int(first)]) => part(first.saturating_sub(1), i64::MAX),
            (Self::Substring, &[_, Cell::Int(..0)]) => {
                return Err(err!(InvalidInput, "a substring's length is negative"));
            }
            (Self::Substring, &[Cell::Int(first), Cell::Int(count)]) => {
                part(first.saturating_sub(1), first.saturating_sub(1).saturating_add(count))
            }
            (Self::Like { ignores_case }, _) => return Ok(Datum::of_truth(like(text, text_at(1)?, ignores_case))),
            _ => return Err(mistyped()),
        };
        Ok(Datum::Owned(result.into_bytes()))
    }
}

fn like(text: &str, pattern: &str, ignores_case: bool) -> bool {
    let is_same = |a: char, b: char| {
        a == b || ignores_case && (a.to_lowercase().eq(b.to_lowercase()) || a.to_uppercase().eq(b.to_uppercase()))
    };
    // Only the last % need ever take more.
    let (mut text, mut pattern, mut last_wildcard) = (text.chars(), pattern.chars(), None);
    loop {
        let matches = match pattern.next() {
            Some('%') => last_wildcard.insert((text.clone(), pattern.clone())).1.as_str().is_empty().then_some(true),
            Some('_') => text.next().is_none().then_some(false),
            Some(wanted) => {
                let wanted = if wanted == '\\' { pattern.next().unwrap_or(wanted) } else { wanted };
                (!text.next().is_some_and(|found| is_same(found, wanted))).then_some(false)
            }
            None => Some(text.as_str().is_empty()),
        };
        match (matches, &mut last_wildcard) {
            (None, _) => {}
            (Some(false), Some((taken, rest))) if !taken.as_str().is_empty() => {
                taken.next();
                (text, pattern) = (taken.clone(), rest.clone());
            }
            (Some(outcome), _) => return outcome,
        }
    }
}
