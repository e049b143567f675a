//! Cutting a script into statements as its text arrives, so that one of any length can be run.

use es2_types::{Error, Result, limits};

use crate::syntax::too_long;

/// A script, of which more may come.
#[derive(Default)]
pub struct Script {
    text: String,
    /// Where in `text` the next statement begins, and how far it has been read.
    start: usize,
    read: usize,
    within: Within,
    /// Whether it has more than blanks and comments so far.
    has_content: bool,
    /// The lines before the next statement, and the characters before it on its own.
    passed: (u32, u32),
}

#[derive(Default)]
enum Within {
    #[default]
    Code,
    /// With the text that ends it, and whether a backslash escapes there.
    Quotes(String, bool),
    LineComment,
    Comment(usize),
}

/// One statement of a script.
pub struct Piece {
    /// The statement, from its first word on, without its semicolon.
    pub text: String,
    passed: (u32, u32),
}

impl Piece {
    /// Gives an error its position in the script: that of the statement, if it has none of its own.
    pub fn locate(&self, error: Error) -> Error {
        let (line, column) = error.position().unwrap_or((1, 1));
        error.at(self.passed.0.saturating_add(line), column.saturating_add(if line == 1 { self.passed.1 } else { 0 }))
    }
}

impl Script {
    /// Adds whole lines, or the script's end.
    pub fn push(&mut self, lines: &str) -> Result<()> {
        self.text.drain(..self.start);
        (self.read, self.start) = (self.read - self.start, 0);
        if self.text.len() > limits::STATEMENT_BYTES {
            return Err(too_long().at(self.passed.0.saturating_add(1), self.passed.1.saturating_add(1)));
        }
        self.text.push_str(lines);
        Ok(())
    }

    /// Whether a statement or a comment has begun and not ended, as far as [`Self::next_piece`] has read.
    pub fn is_unfinished(&self) -> bool {
        self.has_content || matches!(self.within, Within::Comment(_))
    }

    /// The next statement that a semicolon ends, or that the text does if that is `the_end`.
    pub fn next_piece(&mut self, the_end: bool) -> Option<Piece> {
        while self.read < self.text.len() {
            let at = self.read;
            let is_code = self.step();
            if is_code && self.text.as_bytes()[at] == b';' {
                match self.cut(at) {
                    Some(piece) => return Some(piece),
                    None => continue,
                }
            }
            if is_code && !self.has_content {
                self.pass(at);
                self.has_content = true;
            }
        }
        if !the_end {
            return None;
        }
        // The parser tells of a comment that does not end.
        self.has_content = self.is_unfinished();
        self.within = Within::Code;
        self.cut(self.text.len())
    }

    fn cut(&mut self, end: usize) -> Option<Piece> {
        let has_content = std::mem::take(&mut self.has_content);
        let piece = has_content.then(|| Piece { text: self.text[self.start..end].into(), passed: self.passed });
        self.pass(self.read);
        piece
    }

    fn pass(&mut self, end: usize) {
        for c in self.text[self.start..end].chars() {
            let (lines, columns) = self.passed;
            self.passed = if c == '\n' { (lines.saturating_add(1), 0) } else { (lines, columns.saturating_add(1)) };
        }
        self.start = end;
    }

    /// Reads on by a character or a delimiter, and tells whether that was code, and not blank.
    fn step(&mut self) -> bool {
        let (before, rest) = self.text.as_bytes().split_at(self.read);
        let is_word = |byte: &u8| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'$' | 0x80..);
        let quotes = |end: &[u8], escapes| Some(Within::Quotes(String::from_utf8_lossy(end).into(), escapes));
        let (length, next) = match (&self.within, rest) {
            (Within::Code, [b'-', b'-', ..]) => (2, Some(Within::LineComment)),
            (Within::Code, [b'/', b'*', ..]) => (2, Some(Within::Comment(1))),
            (Within::Code, [b'\'', ..]) => {
                let escapes = matches!(before, [.., b'e' | b'E']) && !before.iter().rev().nth(1).is_some_and(is_word);
                (1, quotes(b"'", escapes))
            }
            (Within::Code, [b'"' | b'`', ..]) => (1, quotes(&rest[..1], false)),
            (Within::Code, [b'$', tag @ ..]) if !before.last().is_some_and(is_word) => {
                let length = tag.iter().take_while(|&byte| is_word(byte) && *byte != b'$').count();
                let is_tag = tag.get(length) == Some(&b'$') && !tag[0].is_ascii_digit();
                if is_tag { (length + 2, quotes(&rest[..length + 2], false)) } else { (1, None) }
            }
            (Within::Quotes(_, true), [b'\\', _, ..] | [b'\'', b'\'', ..]) => (2, None),
            (Within::Quotes(end, _), _) if rest.starts_with(end.as_bytes()) => (end.len(), Some(Within::Code)),
            (Within::LineComment, [b'\n' | b'\r', ..]) => (1, Some(Within::Code)),
            (Within::Comment(1), [b'*', b'/', ..]) => (2, Some(Within::Code)),
            (Within::Comment(depth), [b'*', b'/', ..]) => (2, Some(Within::Comment(depth - 1))),
            (Within::Comment(depth), [b'/', b'*', ..]) => (2, Some(Within::Comment(depth + 1))),
            _ => (1, None),
        };
        let is_code = matches!((&self.within, &next), (Within::Code, None | Some(Within::Quotes(..))));
        let is_code = is_code && !rest[0].is_ascii_whitespace();
        self.read += length;
        next.into_iter().for_each(|next| self.within = next);
        is_code
    }
}

#[cfg(test)]
mod tests {
    use es2_types::err;

    use super::*;

    #[test]
    fn only_a_semicolon_in_code_ends_a_statement() {
        let statements = [
            "select ';', 'it''s;', '\\'",
            "select E'\\';', E'a'';\\\\', \"a;\", `b;`",
            "select $$;$$, $é$ $$;\n $é$, $1, a$b$",
            "select 1 -- ;\n /* ; /* ; */ ; */ + 2",
            "é",
        ];
        let (mut script, mut pieces) = (Script::default(), Vec::new());
        for line in format!("; -- first;\n {}", statements.join("; ;")).split_inclusive('\n') {
            script.push(line).unwrap();
            pieces.extend(std::iter::from_fn(|| script.next_piece(false)));
        }
        assert!(script.is_unfinished());
        pieces.extend(script.next_piece(true));
        assert_eq!(pieces.iter().map(|piece| &piece.text).collect::<Vec<_>>(), statements);
        assert_eq!(pieces[0].locate(err!(InvalidInput, "x").at(1, 8)).position(), Some((2, 9)));
        assert_eq!(pieces[3].locate(err!(InvalidInput, "x").at(2, 2)).position(), Some((4, 2)));
    }
}
