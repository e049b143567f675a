//! The small pieces of MySQL's grammar: keywords, names, lists and constants.

use es2_types::{Error, Result, limits};

use super::lexer::Lexer;
use super::token::{Kind, Token};
use crate::adaptors::spool::too_deep;
use crate::mysql::charset::Charset;

#[derive(Clone, Debug, PartialEq)]
pub(in crate::mysql) enum Literal {
    Null,
    Default,
    Now,
    Number(Vec<u8>),
    /// With its character set, if it names one.
    Text(Vec<u8>, Option<Charset>),
    Bytes(Vec<u8>),
    /// `@name` or `@@name`, in small letters.
    Variable(String),
    /// The parts of a CONCAT.
    Joined(Vec<Literal>),
    /// Anything that must be computed, by its first token.
    Other(String),
}

impl Lexer<'_> {
    pub fn eat(&mut self, word: &str) -> Result<bool> {
        if self.peek()?.is(word) { self.next().map(|_| true) } else { Ok(false) }
    }

    /// Passes over any of `words`, in any order.
    pub(super) fn eat_any(&mut self, words: &[&str]) -> Result<bool> {
        let mut has_eaten = false;
        while words.contains(&&*self.peek()?.word()) {
            has_eaten = self.next().map(|_| true)?;
        }
        Ok(has_eaten)
    }

    pub(super) fn eat_symbol(&mut self, symbol: u8) -> Result<bool> {
        if self.peek()?.kind == Kind::Symbol(symbol) { self.next().map(|_| true) } else { Ok(false) }
    }

    pub(super) fn unexpected(&mut self, wanted: &str) -> Error {
        self.next().map_or_else(
            |error| error,
            |found| match self.peek() {
                // The last token may be half of one.
                Ok(next) if next.kind == Kind::Eof => self.cut_off(),
                _ => self.fault(format_args!("expected {wanted}, not {}", found.shown())),
            },
        )
    }

    pub(super) fn expect(&mut self, symbol: u8) -> Result<()> {
        if self.eat_symbol(symbol)? { Ok(()) } else { Err(self.unexpected(&format!("\"{}\"", char::from(symbol)))) }
    }

    pub(super) fn expect_end(&mut self) -> Result<()> {
        if self.peek()?.kind == Kind::End { Ok(()) } else { Err(self.unexpected("the end of the statement")) }
    }

    /// Whether an item of a list ends here.
    pub(super) fn is_at_break(&mut self) -> Result<bool> {
        Ok(matches!(self.peek()?.kind, Kind::Symbol(b',' | b')') | Kind::End | Kind::Eof))
    }

    /// Passes over a token, and over all that it encloses if it is a bracket.
    pub(super) fn skip_one(&mut self) -> Result<()> {
        let mut depth = 0_usize;
        loop {
            match self.next()?.kind {
                Kind::Symbol(b'(') => depth += 1,
                Kind::Symbol(b')') => depth = depth.saturating_sub(1),
                Kind::End if depth > 0 => return Err(self.fault("a bracket is never closed")),
                _ => {}
            }
            if depth == 0 {
                return Ok(());
            }
        }
    }

    /// Passes over the rest of an item of a list, and tells whether there was any.
    pub(super) fn skip_item(&mut self) -> Result<bool> {
        let has_rest = !self.is_at_break()?;
        while !self.is_at_break()? {
            self.skip_one()?;
        }
        Ok(has_rest)
    }

    /// Dumps switch to such sets around their views and routines, which is harmless.
    pub(super) fn check_charset(&self) -> Result<()> {
        match self.charset {
            Charset::Known(own) if self.charset.hides_ascii() => {
                Err(self.fault(format_args!("the script is in {0}; read it with --encoding {0}", own.name())))
            }
            _ => Ok(()),
        }
    }

    pub(super) fn name(&mut self) -> Result<String> {
        if !matches!(self.peek()?.kind, Kind::Word | Kind::Name | Kind::Text) {
            return Err(self.unexpected("a name"));
        }
        let text = self.next()?.text;
        if text.len() > 4 * limits::NAME_BYTES {
            return Err(self.fault(format_args!("a name may have {} bytes at most", limits::NAME_BYTES)));
        }
        self.charset
            .decode(&text)
            .map(Into::into)
            .map_err(|error| self.fault(format_args!("{error}; name the dump's encoding with --encoding")))
    }

    /// A table's name, with that of its database if it is given.
    pub(super) fn table_name(&mut self) -> Result<(Option<String>, String)> {
        let first = self.folded_name()?;
        Ok(if self.eat_symbol(b'.')? { (Some(first), self.folded_name()?) } else { (None, first) })
    }

    /// The name of a table or of a database.
    pub(super) fn folded_name(&mut self) -> Result<String> {
        self.name().map(|name| if self.folds_names { name.to_lowercase() } else { name })
    }

    /// A statement's first word, past any `SET STATEMENT ... FOR`.
    pub fn verb(&mut self) -> Result<Token> {
        let first = self.next()?;
        if !first.is("SET") || !self.eat("STATEMENT")? {
            return Ok(first);
        }
        while !self.eat("FOR")?
            && let token = self.next()?
            && token.kind != Kind::End
        {
            if token.is("time_zone") || token.is("sql_mode") {
                return Err(self.fault(format_args!(
                    "SET STATEMENT cannot set {}; use a SET before the statement",
                    token.shown()
                )));
            }
        }
        self.next()
    }

    /// Items between commas, up to and with the closing bracket.
    pub(super) fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = Vec::new();
        while !self.eat_symbol(b')')? {
            if !items.is_empty() {
                self.expect(b',')?;
            }
            items.push(item(self)?);
            if items.len() > usize::from(u16::MAX) {
                return Err(self.fault("a list is too long"));
            }
        }
        Ok(items)
    }

    pub(super) fn number<T: std::str::FromStr>(&mut self) -> Result<T> {
        let token = self.peek()?;
        match String::from_utf8_lossy(&token.text).parse().ok().filter(|_| token.kind == Kind::Number) {
            Some(number) => self.next().map(|_| number),
            None => Err(self.unexpected("a whole number in range")),
        }
    }

    /// The name of a variable, after its first `@`.
    pub(super) fn variable(&mut self) -> Result<String> {
        let mark = if self.eat_symbol(b'@')? { "@@" } else { "@" };
        let (scope, name) = self.table_name()?;
        let is_global = scope.is_some_and(|scope| scope.eq_ignore_ascii_case("global"));
        Ok(format!("{mark}{}{}", if is_global { "global." } else { "" }, name.to_lowercase()))
    }

    pub(super) fn literal(&mut self) -> Result<Literal> {
        self.nested_literal(0)
    }

    fn nested_literal(&mut self, depth: usize) -> Result<Literal> {
        if depth > limits::FILE_DEPTH {
            return Err(self.fault(too_deep()));
        }
        if self.is_at_break()? {
            return Err(self.unexpected("a value"));
        }
        let token = self.next()?;
        let (word, other) = (token.word(), Literal::Other(token.shown()));
        let is_constant = |kind| matches!(kind, Kind::Text | Kind::Bytes);
        Ok(match token.kind {
            Kind::Number => Literal::Number(token.text),
            Kind::Bytes => Literal::Bytes(token.text),
            Kind::Text => {
                let mut text = token.text;
                while self.peek()?.kind == Kind::Text && text.len() <= limits::ROW_BYTES {
                    text.extend(self.next()?.text);
                }
                Literal::Text(text, None)
            }
            Kind::Symbol(b'@') => Literal::Variable(self.variable()?),
            Kind::Symbol(sign @ (b'-' | b'+')) => match self.nested_literal(depth + 1)? {
                Literal::Number(digits) if sign == b'+' => Literal::Number(digits),
                Literal::Number(digits) if digits[0] != b'-' => Literal::Number([b"-", &digits[..]].concat()),
                _ => other,
            },
            Kind::Symbol(b'(') => <[_; 1]>::try_from(self.enclosed(depth)?).map_or(other, |[only]| only),
            Kind::Word => match &*word {
                "NULL" => Literal::Null,
                "TRUE" | "FALSE" => Literal::Number(if word == "TRUE" { b"1" } else { b"0" }.into()),
                "DEFAULT" => Literal::Default,
                "N" | "DATE" | "TIME" | "TIMESTAMP" if is_constant(self.peek()?.kind) => {
                    self.nested_literal(depth + 1)?
                }
                _ if word.starts_with('_') && is_constant(self.peek()?.kind) => match self.nested_literal(depth + 1)? {
                    Literal::Text(bytes, _) | Literal::Bytes(bytes) if word == "_BINARY" => Literal::Bytes(bytes),
                    Literal::Text(bytes, _) | Literal::Bytes(bytes) => {
                        Literal::Text(bytes, Some(Charset::named(&word[1..])))
                    }
                    _ => other,
                },
                _ => {
                    let arguments = if self.eat_symbol(b'(')? { self.enclosed(depth)? } else { Vec::new() };
                    self.call(&word, arguments)?.unwrap_or(other)
                }
            },
            _ => other,
        })
    }

    /// The functions in which dumps wrap their constants.
    fn call(&mut self, name: &str, arguments: Vec<Literal>) -> Result<Option<Literal>> {
        use Literal::{Bytes, Number, Text};
        Ok(match (name, &arguments[..]) {
            ("NOW" | "CURRENT_TIMESTAMP" | "LOCALTIME" | "LOCALTIMESTAMP" | "UTC_TIMESTAMP" | "SYSDATE", _) => {
                Some(Literal::Now)
            }
            ("CURDATE" | "CURRENT_DATE" | "UTC_DATE", _) => Some(Literal::Now),
            ("UNHEX", [Text(digits, _)]) => hex::decode(digits).ok().map(Bytes),
            ("CONVERT", [constant @ Text(..)]) => Some(constant.clone()),
            ("CONCAT", _) => Some(Literal::Joined(arguments)),
            ("CONV", [Text(digits, _), Number(from), Number(to)]) if from == b"2" && to == b"10" => {
                let is_plain = !self.eat_symbol(b'+')? || self.next()?.text == b"0";
                u64::from_str_radix(&String::from_utf8_lossy(digits), 2)
                    .ok()
                    .filter(|_| is_plain)
                    .map(|it| Number(it.to_string().into()))
            }
            _ => None,
        })
    }

    /// The items up to a closing bracket.
    fn enclosed(&mut self, depth: usize) -> Result<Vec<Literal>> {
        self.list(|lexer| {
            let mut literal = lexer.eat("SELECT").and_then(|_| lexer.nested_literal(depth + 1))?;
            if lexer.eat("USING")? {
                literal = match (literal, Charset::named(&lexer.name()?)) {
                    (Literal::Bytes(bytes), charset) => Literal::Text(bytes, Some(charset)),
                    (Literal::Text(text, None), charset) if lexer.charset == Charset::Raw => {
                        Literal::Text(text, Some(charset))
                    }
                    (literal, _) => literal,
                };
            }
            Ok(if lexer.skip_item()? { Literal::Other("a bracket".into()) } else { literal })
        })
    }
}
