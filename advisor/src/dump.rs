//! What a dump has besides the definitions of tables.

use sqlparser::tokenizer::{Token, TokenWithSpan};

use crate::script::{Piece, Script};

const IGNORED: &str = "ANALYZE BEGIN COMMENT COMMIT DELETE DO DROP GRANT INSERT LOCK PRAGMA REFRESH REVOKE SELECT SET \
    START UNLOCK USE";
const OBJECTS: &str = "AGGREGATE CAST COLLATION DATABASE DOMAIN EVENT EXTENSION FUNCTION OPERATOR POLICY PROCEDURE \
    PRIVILEGES PUBLICATION ROLE SCHEMA SEQUENCE STATISTICS TYPE USER";
/// What ALTER TABLE may do without a change to the columns or the keys.
const SETTINGS: &str = "ALTER ATTACH CLUSTER DISABLE ENABLE ENGINE FORCE OWNER REPLICA SET";

/// What a statement of a schema is about.
pub(crate) enum Subject {
    /// Or it is unknown, and the parser will say so.
    Table,
    /// Or anything else that can be read and has no columns to place.
    View(String),
    /// `has_body` if its statements follow it, up to an END.
    Trigger {
        has_body: bool,
    },
    Other,
}

fn is_among(word: &str, words: &str) -> bool {
    words.split(' ').any(|known| known.eq_ignore_ascii_case(word))
}

fn keyword(token: &Token) -> &str {
    if let Token::Word(word) = token
        && word.quote_style.is_none()
    {
        &word.value
    } else {
        ""
    }
}

/// The last part of the name that they begin with, and what follows that.
fn name<'a>(mut tokens: &'a [&'a Token]) -> (String, &'a [&'a Token]) {
    loop {
        tokens = match tokens {
            [first, rest @ ..] if is_among(keyword(first), "IF NOT EXISTS ONLY") => rest,
            [_, Token::Period, rest @ ..] => rest,
            [Token::Word(word), rest @ ..] => return (word.value.clone(), rest),
            _ => return (String::new(), tokens),
        };
    }
}

/// By its first words, since the parser does not know all that servers write.
pub(crate) fn subject(piece: &Piece) -> Subject {
    let tokens: Vec<_> = piece.tokens.iter().map(|it| &it.token).collect();
    let verb = tokens.first().map_or("SET", |first| keyword(first));
    let is_kind =
        |it: &&Token| is_among(keyword(it), "INDEX RULE TABLE TRIGGER VIEW") || is_among(keyword(it), OBJECTS);
    let Some(at) = tokens.iter().take(20).position(is_kind).filter(|_| is_among(verb, "ALTER CREATE")) else {
        return if is_among(verb, IGNORED) { Subject::Other } else { Subject::Table };
    };
    let (name, rest) = name(&tokens[at + 1..]);
    let goes_on = |words| rest.first().is_some_and(|next| is_among(keyword(next), words));
    match (is_among(verb, "CREATE"), &*keyword(tokens[at]).to_uppercase()) {
        (true, "VIEW") => Subject::View(name),
        (true, "TRIGGER" | "RULE") => {
            Subject::Trigger { has_body: rest.iter().any(|it| is_among(keyword(it), "BEGIN")) }
        }
        (true, "TABLE") if goes_on("PARTITION USING") => Subject::View(name),
        (false, "TABLE") if goes_on(SETTINGS) && !rest.windows(2).any(adds_constraint) => Subject::Other,
        (_, "TABLE") | (true, "INDEX") => Subject::Table,
        _ => Subject::Other,
    }
}

/// Turns SQLite's `[name]` into a quoted name, and drops the ONLY of PostgreSQL's `ON ONLY`.
pub(crate) fn respelled(mut piece: Piece) -> Piece {
    for mut next in std::mem::take(&mut piece.tokens) {
        let tokens = &mut piece.tokens;
        let follows =
            |tokens: &[TokenWithSpan], word| tokens.last().is_some_and(|it| is_among(keyword(&it.token), word));
        if next.token == Token::RBracket
            && let Some(open) = tokens.iter().rposition(|it| keyword(&it.token).is_empty())
            && tokens[open].token == Token::LBracket
            && open + 1 < tokens.len()
            && !follows(&tokens[..open], "ARRAY")
        {
            let words: Vec<_> = tokens[open + 1..].iter().map(|it| keyword(&it.token)).collect();
            next = TokenWithSpan::new(Token::make_word(&words.join(" "), Some('"')), tokens[open].span);
            tokens.truncate(open);
        }
        if !(is_among(keyword(&next.token), "ONLY") && follows(tokens, "ON")) {
            tokens.push(next);
        }
    }
    piece
}

/// A CREATE TABLE without its options and without words that the parser lacks, and with a type for every column.
pub(crate) fn simplified(piece: &Piece) -> Piece {
    let (mut tokens, mut depth, mut in_item) = (Vec::<TokenWithSpan>::new(), 0, 0);
    for (at, next) in piece.tokens.iter().enumerate() {
        let ends_item = depth == 1 && matches!(next.token, Token::Comma | Token::RParen);
        if ends_item && in_item == 1 {
            tokens.push(TokenWithSpan::new(Token::make_keyword("TEXT"), next.span));
        }
        if depth == 1 && in_item > 1 && is_among(keyword(&next.token), "BINARY INVISIBLE VISIBLE ZEROFILL") {
            continue;
        }
        tokens.push(next.clone());
        in_item = if ends_item || depth == 0 { 0 } else { in_item + 1 };
        depth += i32::from(next.token == Token::LParen) - i32::from(next.token == Token::RParen);
        // What follows may also be a statement, after a semicolon that is missing.
        if ends_item && depth == 0 && !piece.tokens[at..].iter().any(|it| is_among(keyword(&it.token), "ALTER CREATE"))
        {
            break;
        }
    }
    Piece { tokens, comments: Vec::new() }
}

fn adds_constraint(pair: &[&Token]) -> bool {
    *pair[0] == Token::Comma && is_among(keyword(pair[1]), "ADD")
}

fn begins(text: &str, words: &str) -> bool {
    text.get(..words.len()).is_some_and(|start| start.eq_ignore_ascii_case(words))
}

fn statement_bytes(text: &str, has_escapes: bool) -> usize {
    let (mut bytes, mut quote) = (text.bytes().enumerate(), None);
    while let Some((at, byte)) = bytes.next() {
        match (quote, byte) {
            (None, b';') => return at + 1,
            (None, b'\'' | b'"' | b'`') => quote = Some(byte),
            (Some(_), b'\\') if has_escapes => _ = bytes.next(),
            (Some(open), _) if open == byte => quote = None,
            _ => {}
        }
    }
    text.len()
}

/// Up to the end of the first line that `is_last`.
fn lines_bytes(text: &str, is_last: impl Fn(&str) -> bool) -> usize {
    let mut bytes = 0;
    text.split_inclusive('\n').inspect(|line| bytes += line.len()).any(|line| is_last(line.trim()));
    bytes
}

/// Without what is for a client and is not SQL, and without rows; every other line keeps its number. It tells whether
/// a trigger was among that.
pub(crate) fn without_data(script: &Script) -> (Script, bool) {
    let is_mysql = script.text.contains("ENGINE=") || script.text.contains("INSERT INTO `");
    let (mut rest, mut text, mut is_between, mut has_trigger) = (&*script.text, String::new(), true, false);
    while let Some(line) = rest.split_inclusive('\n').next() {
        let own = line.trim();
        let skipped = match own {
            _ if own.starts_with("# ") || own.bytes().all(|byte| byte == b'#') && !own.is_empty() => line.len(),
            _ if !is_between => 0,
            _ if own.starts_with('\\') => line.len(),
            _ if begins(own, "COPY ") && own.ends_with("FROM stdin;") => lines_bytes(rest, |it| it == "\\."),
            _ if begins(own, "DELIMITER ") => lines_bytes(rest, |it| it.eq_ignore_ascii_case("DELIMITER ;")),
            _ if begins(own, "INSERT INTO ") => statement_bytes(rest, is_mysql),
            _ => 0,
        };
        let (passed, after) = rest.split_at(if skipped > 0 { skipped } else { line.len() });
        if skipped > 0 {
            has_trigger |= begins(own, "DELIMITER ") && passed.split_whitespace().any(|it| is_among(it, "TRIGGER"));
            text.extend(passed.matches('\n'));
        } else {
            is_between = own.ends_with(';') || is_between && (own.is_empty() || own.starts_with("--"));
            text.push_str(passed);
        }
        rest = after;
    }
    (Script { name: script.name.clone(), text }, has_trigger)
}
