//! The tokens of a script, read as a stream of bytes, since its strings need not be text.

use std::io::Read;

use es2_types::{Error, Result, err, limits};

use super::token::{Kind, Simple, Token};
use crate::mysql::charset::Charset;
use crate::source::unreadable;

const READ_BYTES: usize = 1 << 18;

pub(in crate::mysql) struct Lexer<'a> {
    input: Box<dyn Read + 'a>,
    pub name: &'a str,
    buffer: Vec<u8>,
    position: usize,
    has_ended: bool,
    /// The line of the next byte, of the latest token, and of the statement's first.
    next_line: u64,
    pub line: u64,
    pub first_line: u64,
    peeked: Option<Token>,
    delimiter: Vec<u8>,
    /// It is inside a comment such as `/*!40101 ... */`, whose text counts.
    pub(super) is_in_code: bool,
    is_between_statements: bool,
    /// The statement holds no other, so the start of one shows that a delimiter is missing.
    pub(super) is_simple: bool,
    /// Names of tables are in small letters, however they are written.
    pub(super) folds_names: bool,
    /// The latest token was one after which a verb is none, such as the ON of ON DELETE.
    is_led: bool,
    pub has_escapes: bool,
    pub charset: Charset,
    /// A comment has said that a dump begins, and none that it is complete.
    pub lacks_trailer: bool,
}

fn is_word_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'$' | 0x80..)
}

impl<'a> Lexer<'a> {
    pub fn new(input: impl Read + 'a, name: &'a str) -> Self {
        Self {
            input: Box::new(input),
            name,
            buffer: Vec::new(),
            position: 0,
            has_ended: false,
            next_line: 1,
            line: 1,
            first_line: 1,
            peeked: None,
            delimiter: b";".into(),
            is_in_code: false,
            is_between_statements: true,
            is_simple: false,
            folds_names: false,
            is_led: false,
            has_escapes: true,
            charset: Charset::UTF_8,
            lacks_trailer: false,
        }
    }

    pub fn fault(&self, cause: impl std::fmt::Display) -> Error {
        err!(InvalidInput, "{}, line {}: {cause}", self.name, self.line)
    }

    pub(super) fn cut_off(&self) -> Error {
        self.fault(format_args!(
            "it ends inside the statement that begins on line {}; the file may be cut off",
            self.first_line
        ))
    }

    /// What is ahead: at least `count` bytes, unless the input ends first.
    #[inline]
    fn ahead(&mut self, count: usize) -> Result<&[u8]> {
        if self.buffer.len() - self.position < count && !self.has_ended {
            self.refill()?;
        }
        Ok(&self.buffer[self.position..])
    }

    fn refill(&mut self) -> Result<()> {
        self.buffer.drain(..std::mem::take(&mut self.position));
        let read = (&mut self.input).take(READ_BYTES as u64).read_to_end(&mut self.buffer);
        read.map(|count| self.has_ended = count < READ_BYTES).map_err(|error| unreadable(self.name, &error))
    }

    fn advance(&mut self, count: usize) {
        self.next_line += self.buffer[self.position..][..count].iter().filter(|&&byte| byte == b'\n').count() as u64;
        self.position += count;
    }

    /// Passes over bytes up to the one that `find` finds, keeps them in `text`, and tells whether there is such a byte.
    fn until(&mut self, find: impl Fn(&[u8]) -> Option<usize>, text: &mut Vec<u8>, most_bytes: usize) -> Result<bool> {
        loop {
            let ahead = self.ahead(1)?;
            let (found, is_end) = (find(ahead), ahead.is_empty());
            let count = found.unwrap_or(ahead.len());
            text.extend_from_slice(&ahead[..count.min((most_bytes + 1).saturating_sub(text.len()))]);
            self.advance(count);
            if most_bytes >= limits::ROW_BYTES && text.len() > most_bytes {
                return Err(self.fault(format_args!(
                    "a value is over {} MiB long; is a quote left open?",
                    limits::ROW_BYTES >> 20
                )));
            }
            if found.is_some() || is_end {
                return Ok(!is_end);
            }
        }
    }

    /// The start of the rest of the line.
    fn rest_of_line(&mut self) -> Result<Vec<u8>> {
        let mut text = Vec::new();
        self.until(|ahead| memchr::memchr2(b'\n', b'\r', ahead), &mut text, 100).map(|_| text)
    }

    /// Reads what follows the client's command `DELIMITER`.
    pub(super) fn change_delimiter(&mut self) -> Result<()> {
        let line = self.rest_of_line()?;
        let delimiter =
            line.trim_ascii().split(u8::is_ascii_whitespace).next().filter(|it| (1..16).contains(&it.len()));
        self.delimiter = delimiter.ok_or_else(|| self.fault("DELIMITER needs a few characters after it"))?.into();
        self.is_between_statements = true;
        Ok(())
    }

    pub(super) fn has_own_delimiter(&self) -> bool {
        self.delimiter != b";"
    }

    fn skip_space(&mut self) -> Result<()> {
        loop {
            let (is_between, is_in_code) = (self.is_between_statements, self.is_in_code);
            match *self.ahead(16)? {
                [byte, ..] if byte.is_ascii_whitespace() => self.advance(1),
                // Files that were joined keep their byte-order marks.
                [0xef, 0xbb, 0xbf, ..] if is_between => self.position += 3,
                [b'*', b'/', ..] if is_in_code => (self.position, self.is_in_code) = (self.position + 2, false),
                [b'-', b'-', next, ..] if !is_between && next > b' ' => return Ok(()),
                [b'#', ..] | [b'-', b'-', ..] => match &self.rest_of_line()?[..] {
                    text if text.starts_with(b"-- MySQL dump") || text.starts_with(b"-- MariaDB dump") => {
                        self.lacks_trailer = true
                    }
                    text if text.starts_with(b"-- Dump completed") => self.lacks_trailer = false,
                    _ => {}
                },
                [b'/', b'*', ref rest @ ..] => {
                    let code = rest
                        .strip_prefix(b"!")
                        .or(rest.strip_prefix(b"M!"))
                        .map(|code| (rest.len() - code.len(), code));
                    let code = code.and_then(|(mark, code)| {
                        let digits = code.iter().take(6).take_while(|byte| byte.is_ascii_digit()).count();
                        let version = &code[..if digits < 5 { 0 } else { digits }];
                        // Such a version is for no server.
                        let is_never = version == b"99999" || version == b"999999";
                        (!is_never).then_some(mark + version.len())
                    });
                    self.position += 2 + code.unwrap_or(0);
                    self.is_in_code |= code.is_some();
                    if code.is_none() {
                        self.skip_comment()?;
                    }
                }
                _ => return Ok(()),
            }
        }
    }

    fn skip_comment(&mut self) -> Result<()> {
        self.line = self.next_line;
        while self.until(|ahead| memchr::memchr(b'*', ahead), &mut Vec::new(), 0)? {
            let is_end = self.ahead(2)?.starts_with(b"*/");
            self.position += 1 + usize::from(is_end);
            if is_end {
                return Ok(());
            }
        }
        Err(self.fault("it ends inside a comment; the file may be cut off"))
    }

    fn quoted(&mut self, quote: u8) -> Result<Vec<u8>> {
        let (mut text, escape) = (Vec::new(), if self.has_escapes && quote != b'`' { b'\\' } else { quote });
        self.position += 1;
        while self.until(|ahead| memchr::memchr2(quote, escape, ahead), &mut text, 2 * limits::ROW_BYTES)? {
            match *self.ahead(2)? {
                [b'\\', escaped, ..] => match escaped {
                    b'%' | b'_' => text.extend([b'\\', escaped]),
                    _ => text.push(
                        b"0bnrtZ".iter().position(|&it| it == escaped).map_or(escaped, |at| b"\0\x08\n\r\t\x1a"[at]),
                    ),
                },
                [first, second, ..] if first == second => text.push(quote),
                [b'\\'] => break,
                _ => {
                    self.position += 1;
                    return Ok(text);
                }
            }
            self.advance(2);
        }
        self.line = self.next_line;
        Err(self.cut_off())
    }

    /// A word, a number, or bytes in hex or bits.
    fn bare(&mut self) -> Result<Token> {
        let (mut text, delimiter) = (Vec::new(), self.delimiter[0]);
        let end = |ahead: &[u8]| ahead.iter().position(|&byte| !is_word_byte(byte) || byte == delimiter);
        loop {
            self.until(end, &mut text, 2 * limits::ROW_BYTES + 2)?;
            let (ahead, delimiter) =
                (self.ahead(16).map(|ahead| ahead[..ahead.len().min(16)].to_vec())?, &self.delimiter);
            let is_digits = |text: &[u8]| text.iter().all(u8::is_ascii_digit);
            let goes_on = match ahead[..] {
                _ if ahead.starts_with(delimiter) => false,
                [b'.', ..] => text.len() < 100 && is_digits(&text),
                [b'+' | b'-', b'0'..=b'9', ..] => {
                    matches!(text[..], [b'0'..=b'9' | b'.', .., b'e' | b'E']) && !text.contains(&b'x')
                }
                [byte, ..] => is_word_byte(byte),
                [] => false,
            };
            if !goes_on {
                break;
            }
            text.push(ahead[0]);
            self.position += 1;
        }
        let is_quoted = matches!(text[..], [b'x' | b'X' | b'b' | b'B']) && self.ahead(1)?.starts_with(b"'");
        let (radix, digits) = match &text[..] {
            [radix] if is_quoted => (radix.to_ascii_lowercase(), self.quoted(b'\'')?),
            [b'0', radix @ (b'x' | b'b'), digits @ ..] => (*radix, digits.to_vec()),
            [b'0'..=b'9' | b'.', ..] if text.len() < 400 && String::from_utf8_lossy(&text).parse::<f64>().is_ok() => {
                return Ok(Token { kind: Kind::Number, text });
            }
            _ => return Ok(Token { kind: Kind::Word, text }),
        };
        let bytes = if radix == b'x' {
            hex::decode([&b"0"[..digits.len() % 2], &digits].concat()).ok()
        } else {
            digits.rchunks(8).rev().map(|bits| u8::from_str_radix(std::str::from_utf8(bits).ok()?, 2).ok()).collect()
        };
        match bytes {
            Some(text) => Ok(Token { kind: Kind::Bytes, text }),
            None if is_quoted => Err(self.fault("a value in hex or in bits has another character")),
            None => Ok(Token { kind: Kind::Word, text }),
        }
    }

    fn word(&mut self) -> Result<Token> {
        let token = self.bare()?;
        let is_any = |words: [&str; 4]| words.iter().any(|word| token.is(word));
        let is_led = std::mem::replace(&mut self.is_led, is_any(["OR", "ON", "FOR", "KEY"]));
        let is_verb = !is_led && is_any(["INSERT", "REPLACE", "UPDATE", "DELETE"]);
        // The first two are functions too.
        if self.is_simple && is_verb && !self.ahead(64)?.trim_ascii_start().starts_with(b"(") {
            return Err(self.fault(format_args!(
                "the statement that begins on line {} lacks its end before {}",
                self.first_line,
                token.shown()
            )));
        }
        Ok(token)
    }

    fn lex(&mut self) -> Result<Token> {
        self.skip_space()?;
        let ahead = &self.buffer[self.position..];
        if !ahead.is_empty() {
            self.line = self.next_line;
        }
        if std::mem::take(&mut self.is_between_statements) {
            (self.first_line, self.is_simple) = (self.line, false);
        }
        let (kind, length) = match *ahead {
            [] => (Kind::Eof, 0),
            _ if ahead.starts_with(&self.delimiter) => (Kind::End, self.delimiter.len()),
            [b';', ..] if self.is_simple => (Kind::End, 1),
            [quote @ (b'\'' | b'"'), ..] => return Ok(Token { kind: Kind::Text, text: self.quoted(quote)? }),
            [b'`', ..] => return Ok(Token { kind: Kind::Name, text: self.quoted(b'`')? }),
            // Directly after a name, a point only qualifies it.
            [b'.', b'0'..=b'9', ..] if !self.buffer[..self.position].last().is_some_and(|&last| is_word_byte(last)) => {
                return self.bare();
            }
            [byte, ..] if is_word_byte(byte) => return self.word(),
            [symbol, ..] => (Kind::Symbol(symbol), 1),
        };
        self.position += length;
        self.is_led = matches!(kind, Kind::Symbol(b'@' | b'.'));
        Ok(Token { kind, text: Vec::new() })
    }

    pub fn peek(&mut self) -> Result<&Token> {
        let token = self.peeked.take().map_or_else(|| self.lex(), Ok)?;
        Ok(self.peeked.insert(token))
    }

    /// The statement's next token. It does not get past the statement's end.
    pub fn next(&mut self) -> Result<Token> {
        let token = self.peeked.take().map_or_else(|| self.lex(), Ok)?;
        match token.kind {
            Kind::Eof => Err(self.cut_off()),
            Kind::End => Ok(self.peeked.insert(token).clone()),
            _ => Ok(token),
        }
    }

    /// Passes over the rest of the statement, and its end.
    pub fn finish(&mut self) -> Result<()> {
        while self.next()?.kind != Kind::End {}
        (self.peeked, self.is_between_statements) = (None, true);
        Ok(())
    }

    /// The next value of a row, if it is of the usual sort, and whether `)` and not `,` came after it.
    #[inline]
    pub(super) fn simple(&mut self) -> Result<Option<(Simple<'_>, bool)>> {
        if self.peeked.is_some() {
            return Ok(None);
        }
        self.ahead(READ_BYTES / 16)?;
        let ahead = &self.buffer[self.position..];
        let start = usize::from(ahead.first() == Some(&b' '));
        let (value, end) = match &ahead[start..] {
            [b'\'', rest @ ..] => {
                let near = rest.iter().take(16).position(|byte| matches!(byte, b'\'' | b'\\' | b'\n'));
                match near
                    .or_else(|| memchr::memchr3(b'\'', b'\\', b'\n', rest))
                    .filter(|&length| rest[length] == b'\'')
                {
                    Some(length) => (Simple::Text(&rest[..length]), start + length + 2),
                    None => return Ok(None),
                }
            }
            [b'N', b'U', b'L', b'L', ..] => (Simple::Null, start + 4),
            rest @ ([b'0'..=b'9', ..] | [b'-', b'0'..=b'9', ..]) => {
                let length = 1 + rest[1..].iter().take_while(|byte| matches!(byte, b'0'..=b'9' | b'.')).count();
                (Simple::Number(&rest[..length]), start + length)
            }
            _ => return Ok(None),
        };
        let Some(&after @ (b',' | b')')) = ahead.get(end) else { return Ok(None) };
        self.position += end + 1;
        Ok(Some((value, after == b')')))
    }
}
