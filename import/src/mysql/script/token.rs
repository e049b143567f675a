//! The pieces that a script is made of.

use es2_types::excerpt;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::mysql) enum Kind {
    Word,
    /// In backticks.
    Name,
    /// A string, with its escapes read.
    Text,
    Number,
    /// Written in hex or in bits.
    Bytes,
    Symbol(u8),
    /// The delimiter.
    End,
    Eof,
}

#[derive(Clone, Debug)]
pub(in crate::mysql) struct Token {
    pub kind: Kind,
    pub text: Vec<u8>,
}

impl Token {
    pub fn is(&self, word: &str) -> bool {
        self.kind == Kind::Word && self.text.eq_ignore_ascii_case(word.as_bytes())
    }

    /// The keyword, in capitals; empty for any other token.
    pub fn word(&self) -> String {
        if self.kind == Kind::Word && self.text.len() < 64 {
            String::from_utf8_lossy(&self.text).to_ascii_uppercase()
        } else {
            String::new()
        }
    }

    pub fn shown(&self) -> String {
        match self.kind {
            Kind::Symbol(symbol) => format!("\"{}\"", symbol.escape_ascii()),
            Kind::End | Kind::Eof => "the end of the statement".into(),
            _ => excerpt(&String::from_utf8_lossy(&self.text[..self.text.len().min(400)])),
        }
    }
}

/// A value that needs no token of its own.
pub(super) enum Simple<'a> {
    Null,
    Number(&'a [u8]),
    Text(&'a [u8]),
}
