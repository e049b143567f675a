//! Parameters as PostgreSQL's clients give them: without types, or as arrays and intervals, which no [`Value`] holds.
//!
//! [`Value`]: es2_types::Value

mod inference;
mod scopes;

use es2_types::Result;
pub use inference::Parameter;
pub(crate) use inference::infer;
use sqlparser::dialect::PostgreSqlDialect;
use sqlparser::tokenizer::Token;

use crate::{Prepared, syntax};

impl Prepared {
    /// The same statement with other text for the parameters that `written` has some for, by their index.
    fn rewritten(&self, written: impl Fn(usize) -> Option<String>) -> Result<Self> {
        let (mut text, mut copied, mut offsets) = (String::new(), 0, syntax::offsets(&self.text));
        for token in syntax::tokens(&self.text, &PostgreSqlDialect {})? {
            let Token::Placeholder(name) = &token.token else { continue };
            let Some(other) = syntax::parameter(name).and_then(&written) else { continue };
            let start = offsets(token.span.start);
            text += &self.text[copied..start];
            text += &other;
            copied = start + name.len();
        }
        Self::new(&(text + &self.text[copied..]))
    }

    /// With a parameter for each element of those that are arrays, whose lengths are given.
    pub fn spread(&self, lengths: &[Option<usize>]) -> Result<Self> {
        let firsts = lengths.iter().scan(1, |next, length| Some(std::mem::replace(next, *next + length.unwrap_or(1))));
        let firsts: Vec<_> = firsts.collect();
        self.rewritten(|index| {
            let length = *lengths.get(index)?;
            let names: Vec<_> = (firsts[index]..).take(length.unwrap_or(1)).map(|it| format!("${it}")).collect();
            Some(length.map_or(names.join(""), |_| format!("ARRAY[{}]", names.join(","))))
        })
    }

    /// With a cast around each parameter that is the text of an interval.
    pub fn with_intervals(&self, is_interval: impl Fn(usize) -> bool) -> Result<Self> {
        self.rewritten(|index| is_interval(index).then(|| format!("CAST(${} AS INTERVAL)", index + 1)))
    }
}

/// The elements of an array of one dimension that is written as `{a,"b c",NULL}`.
pub fn text_elements(text: &str) -> Option<Vec<Option<String>>> {
    let mut chars = text.trim().strip_prefix('{')?.strip_suffix('}')?.chars();
    let (mut all, mut element, mut is_quoted, mut was_quoted) = (Vec::new(), String::new(), false, false);
    while !chars.as_str().is_empty() || !all.is_empty() || was_quoted || !element.is_empty() {
        match chars.next() {
            Some('\\') => element.push(chars.next()?),
            Some('"') => (is_quoted, was_quoted) = (!is_quoted, true),
            Some('{') if !is_quoted => return None,
            Some(c) if is_quoted || c != ',' => {
                element.extend((is_quoted || !c.is_whitespace() || !was_quoted && !element.is_empty()).then_some(c))
            }
            end => {
                let (text, was_quoted) = (std::mem::take(&mut element), std::mem::take(&mut was_quoted));
                all.push(if was_quoted {
                    Some(text)
                } else {
                    Some(text.trim_end().into()).filter(|it: &String| !it.eq_ignore_ascii_case("null"))
                });
                if end.is_none() {
                    break;
                }
            }
        }
    }
    (!is_quoted).then_some(all)
}
