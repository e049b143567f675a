//! A statement without its values, for the workload record.

use std::fmt::Write;
use std::hash::BuildHasher;
use std::ops::Range;
use std::sync::Arc;

use es2_storage::Recorder;
use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::{Token, TokenWithSpan};

/// Of a longer template only the start is recorded, which tells what it writes to.
const MOST_BYTES: usize = 16 << 10;
const START_BYTES: usize = 512;
/// A transaction's further ones are not recorded.
const MOST_STATEMENTS: usize = 256;
const SIZED_TYPES: [Keyword; 13] = {
    use Keyword::*;
    [
        CHAR,
        CHARACTER,
        DATETIME,
        DEC,
        DECIMAL,
        FLOAT,
        NUMERIC,
        NVARCHAR,
        TIMESTAMP,
        TIMESTAMPTZ,
        VARBINARY,
        VARCHAR,
        VARYING,
    ]
};
const UNITS: [&str; 8] = ["year", "quarter", "month", "week", "day", "hour", "minute", "second"];

pub(crate) struct Template {
    shape: u64,
    text: Box<str>,
    writes: bool,
}

/// What is between two brackets.
#[derive(Default)]
struct Level {
    /// The word before it, and where it begins.
    after: Option<Keyword>,
    start: usize,
    /// Where its first item ends, if it has another.
    first_end: Option<usize>,
    has_name: bool,
    /// The clause that has begun last: VALUES, or BY, in which a number is the position of a column.
    clause: Option<Keyword>,
    /// The last row that was kept of its VALUES.
    row: Option<Range<usize>>,
}

impl Level {
    /// Cuts what only repeats from a list or a row that has just ended.
    fn close(&mut self, inner: &Self, text: &mut String) {
        self.has_name |= inner.has_name;
        if let (Some(Keyword::IN | Keyword::ARRAY), Some(end), false) = (inner.after, inner.first_end, inner.has_name) {
            text.replace_range(end..text.len() - 1, "");
        } else if self.clause == Some(Keyword::VALUES) {
            match self.row.clone() {
                Some(row) if !inner.has_name || text[row.clone()] == text[inner.start..] => text.truncate(row.end),
                _ => self.row = Some(inner.start..text.len()),
            }
        }
    }
}

fn keyword(token: Option<&Token>) -> Option<Keyword> {
    if let Some(Token::Word(word)) = token { Some(word.keyword) } else { None }
}

/// The tokens of its query or its write, if it has one.
fn body(tokens: &[TokenWithSpan]) -> Option<&[TokenWithSpan]> {
    use Keyword::*;
    let start = tokens.iter().position(|it| !matches!(it.token, Token::Whitespace(_)))?;
    let behind = |word| Some(&tokens[tokens.iter().position(|it| keyword(Some(&it.token)) == Some(word))? + 1..]);
    match keyword(Some(&tokens[start].token)) {
        None | Some(SELECT | WITH | INSERT | UPDATE | DELETE | TRUNCATE) => Some(&tokens[start..]),
        Some(PREPARE) => behind(AS),
        Some(DECLARE) => behind(FOR),
        _ => None,
    }
}

impl Template {
    /// `None` unless it may read or write a table of a user's.
    pub fn of(tokens: &[TokenWithSpan]) -> Option<Arc<Self>> {
        use Keyword::*;
        let tokens = body(tokens)?;
        let mut text = String::with_capacity(4 * tokens.len().min(1024));
        let (mut outer, mut level, mut previous) = (Vec::new(), Level::default(), [None, None]);
        let (mut has_table, mut writes) = (false, false);
        for (at, TokenWithSpan { token, .. }) in tokens.iter().enumerate() {
            let follows = |words: &[Keyword]| keyword(previous[0]).is_some_and(|word| words.contains(&word));
            let is_position = |number: &str| {
                let mut next = tokens[at + 1..].iter().filter(|it| !matches!(it.token, Token::Whitespace(_)));
                let ends = |it: &TokenWithSpan| match &it.token {
                    Token::Word(word) => matches!(word.keyword, ASC | DESC | NULLS | HAVING | ORDER | LIMIT | OFFSET),
                    other => matches!(other, Token::Comma | Token::RParen | Token::SemiColon),
                };
                number.len() <= 2
                    && (follows(&[BY]) || previous[0] == Some(&Token::Comma))
                    && next.next().is_none_or(ends)
            };
            match token {
                Token::Whitespace(_) => {
                    (!text.is_empty() && !text.ends_with([' ', '('])).then(|| text.push(' '));
                    continue;
                }
                Token::SemiColon | Token::EOF => {}
                Token::Word(word) if matches!(word.keyword, TRUE | FALSE | NULL) && !follows(&[IS, NOT]) => {
                    text.push('?')
                }
                Token::Word(word) if word.value == "pg_catalog" || word.value == "information_schema" => return None,
                Token::Word(word) => {
                    level.has_name |= word.keyword != DEFAULT;
                    has_table |= matches!(word.keyword, FROM | INTO | UPDATE | TRUNCATE);
                    writes |= matches!(word.keyword, INSERT | UPDATE | DELETE);
                    level.clause = match word.keyword {
                        VALUES | BY => Some(word.keyword),
                        SELECT | HAVING | LIMIT | OFFSET | RETURNING => None,
                        _ => level.clause.filter(|&clause| clause == BY),
                    };
                    level.row = None;
                    match word.quote_style {
                        Some(_) => write!(text, "\"{}\"", word.value.replace('"', "\"\"")).ok()?,
                        None => text.push_str(&word.value),
                    }
                }
                Token::LParen | Token::LBracket => {
                    let inner = Level { after: keyword(previous[0]), start: text.len(), ..Level::default() };
                    outer.push(std::mem::replace(&mut level, inner));
                    text.push(if *token == Token::LParen { '(' } else { '[' });
                }
                Token::RParen | Token::RBracket => {
                    text.push(if *token == Token::RParen { ')' } else { ']' });
                    let inner = std::mem::replace(&mut level, outer.pop()?);
                    level.close(&inner, &mut text);
                }
                Token::Comma => {
                    level.first_end.get_or_insert(text.len());
                    text.push(',');
                }
                Token::Number(number, _)
                    if matches!(level.after, Some(word) if SIZED_TYPES.contains(&word))
                        || level.clause == Some(BY) && is_position(number) =>
                {
                    text.push_str(number);
                }
                Token::SingleQuotedString(unit)
                    if matches!(previous[1], Some(Token::Word(word)) if word.value.starts_with("date_") && previous[0] == Some(&Token::LParen))
                        && UNITS.contains(&&**unit) =>
                {
                    write!(text, "{token}").ok()?;
                }
                Token::Number(..) | Token::Placeholder(_) | Token::SingleQuotedString(_) => {
                    let is_negative = previous[0] == Some(&Token::Minus)
                        && matches!(
                            previous[1],
                            Some(Token::Eq | Token::Lt | Token::Gt | Token::Comma | Token::LParen)
                        );
                    (is_negative && text.ends_with('-')).then(|| text.pop());
                    text.push('?');
                }
                // Whatever is not plainly an operator counts as a value.
                other => {
                    let start = text.len();
                    write!(text, "{other}").ok()?;
                    if !text[start..].bytes().all(|byte| b"+-*/<>=~!@#%^&|.:".contains(&byte)) {
                        text.replace_range(start.., "?");
                    }
                }
            }
            previous = [Some(token), previous[0]];
        }
        text.truncate(text.trim_end().len());
        if text.len() > MOST_BYTES {
            text.replace_range(text.floor_char_boundary(START_BYTES).., " ...");
        }
        let shape = foldhash::quality::FixedState::default().hash_one(&text);
        has_table.then(|| Arc::new(Self { shape, text: text.as_str().into(), writes }))
    }

    /// Records it as a request of its own.
    #[inline]
    pub fn record(&self, recorder: Recorder<'_>) {
        recorder.request(self.shape, || (false, vec![self.text.to_string()]));
    }
}

/// The statements that a transaction has run.
#[derive(Default)]
pub(crate) struct Trail {
    /// Each different one.
    templates: Vec<Arc<Template>>,
    count: usize,
}

impl Trail {
    pub fn add(&mut self, template: &Arc<Template>) {
        self.count += 1;
        if self.templates.len() < MOST_STATEMENTS && self.templates.iter().all(|it| it.shape != template.shape) {
            self.templates.push(template.clone());
        }
    }

    /// Drivers put a transaction around a single statement too, and often roll back one that has only read.
    pub fn record(&self, recorder: Option<Recorder<'_>>, commits: bool) {
        match recorder {
            Some(recorder) if commits && (self.count > 1 || self.templates.iter().any(|it| it.writes)) => {
                let shape = self.templates.iter().fold(1 << 63, |all, template| all ^ template.shape);
                recorder.request(shape, || (true, self.templates.iter().map(|it| it.text.to_string()).collect()));
            }
            Some(recorder) => self.templates.iter().for_each(|template| template.record(recorder)),
            None => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn template(text: &str) -> Option<String> {
        let tokens = crate::syntax::tokens(text, &sqlparser::dialect::PostgreSqlDialect {}).unwrap();
        Template::of(&tokens).map(|template| template.text.to_string())
    }

    #[test]
    fn no_value_stays() {
        for (text, expected) in [
            ("SELECT a /* 7 */ FROM t WHERE b = -7.5 AND c='x' -- 7\n;", "SELECT a FROM t WHERE b = ? AND c=?"),
            ("SELECT E'7', $$7$$, x'07', N'7', U&'7', B'1', $1, true FROM t", "SELECT ?, ?, ?, ?, ?, ?, ?, ? FROM t"),
            ("DELETE FROM t WHERE a IN (1, -2, NULL) OR a IN (b, 7)", "DELETE FROM t WHERE a IN (?) OR a IN (b, ?)"),
            (
                "INSERT INTO t VALUES (1, 'a'), (2, NULL), (3, 'c') RETURNING a",
                "INSERT INTO t VALUES (?, ?) RETURNING a",
            ),
            ("INSERT INTO t VALUES (1, now()), (2, now()), (3, now())", "INSERT INTO t VALUES (?, now())"),
            (
                "SELECT date_trunc('day', a), 7::decimal(9,2) FROM t GROUP BY 1, 7 * b ORDER BY 2 DESC LIMIT 7",
                "SELECT date_trunc('day', a), ?::decimal(9,2) FROM t GROUP BY 1, ? * b ORDER BY 2 DESC LIMIT ?",
            ),
            (r#"PREPARE p AS SELECT "a""b" FROM t WHERE c IS TRUE"#, r#"SELECT "a""b" FROM t WHERE c IS TRUE"#),
        ] {
            assert_eq!(template(text).unwrap(), expected);
        }
        let long = template(&format!("UPDATE t SET a = CASE b {}END", "WHEN 7 THEN 7 ".repeat(2000))).unwrap();
        assert!(long.starts_with("UPDATE t SET a = CASE b WHEN ?") && long.ends_with(" ...") && long.len() < 600);
        for text in ["SELECT 7", "SET a = 7", "CREATE USER u PASSWORD '7'", "SELECT * FROM pg_catalog.pg_class", ")"] {
            assert_eq!(template(text), None);
        }
    }
}
