//! COPY, which is a query or an INSERT whose rows pass in a format of their own. It never names a file.

use es2_types::{Result, err};
use sqlparser::parser::Parser;
use sqlparser::tokenizer::Token;

use super::Own;
use super::grammar::{Parsed, expect, is_at_end, string, take};
use crate::syntax::{malformed, offset};

/// How rows are written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum CopyFormat {
    Text,
    Csv,
    Binary,
}

/// What a COPY says of its rows.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub struct CopyOptions {
    /// They come from the client.
    pub is_in: bool,
    pub format: CopyFormat,
    pub delimiter: u8,
    pub null: String,
    pub has_header: bool,
    pub quote: u8,
    pub escape: u8,
}

pub(super) fn parse(parser: &mut Parser<'_>, text: &str) -> Result<Own> {
    let here = |parser: &Parser<'_>| offset(text, parser.peek_token_ref().span.start);
    let start = here(parser);
    let is_query = parser.peek_token_ref().token == Token::LParen;
    (!is_query).then(|| parser.parse_object_name(false)).transpose().map_err(malformed)?;
    let (middle, mut depth) = (here(parser), 0);
    while depth > 0 || parser.peek_token_ref().token == Token::LParen {
        match parser.next_token().token {
            Token::LParen => depth += 1,
            Token::RParen => depth -= 1,
            Token::EOF => return Err(err!(InvalidInput as Syntax, "a parenthesis of COPY is not closed")),
            _ => {}
        }
    }
    let (table, list) = (&text[start..middle], text[middle..here(parser)].trim());
    let directions: &[_] = if is_query { &["to"] } else { &["from", "to"] };
    let is_in = expect(parser, directions).map_err(malformed)? == "from";
    if take(parser, &[if is_in { "stdin" } else { "stdout" }]).is_none() {
        return Err(err!(
            Denied,
            "COPY takes only STDIN and STDOUT, and no file or program; use psql's \\copy, es2 import or es2 export"
        ));
    }
    let inner = list.strip_prefix('(').and_then(|it| it.rsplit_once(')')).map(|it| it.0);
    let statement = match inner {
        _ if is_in => format!("INSERT INTO {table} {list}\nSELECT 1"),
        Some(query) if is_query => query.into(),
        columns => format!("SELECT {}\nFROM {table}", columns.unwrap_or("*")),
    };
    Ok(Own::Copy(options(parser, is_in)?, statement))
}

/// Each option's name and value, in the present syntax or in the old one without parentheses.
fn pairs(parser: &mut Parser<'_>) -> Parsed<Vec<(&'static str, String)>> {
    const NAMES: [&str; 10] =
        ["format", "delimiter", "null", "header", "quote", "escape", "freeze", "encoding", "csv", "binary"];
    take(parser, &["with"]);
    let (is_listed, mut pairs) = (parser.consume_token(&Token::LParen), Vec::new());
    while !is_at_end(parser) && parser.peek_token_ref().token != Token::RParen {
        let name = expect(parser, &NAMES)?;
        take(parser, &["as"]);
        let is_bare = !is_listed || matches!(parser.peek_token_ref().token, Token::Comma | Token::RParen);
        pairs.push(match name {
            "csv" | "binary" => ("format", name.into()),
            "header" | "freeze" if is_bare => (name, "true".into()),
            "header" | "freeze" | "format" | "encoding" => {
                (name, parser.next_token().token.to_string().trim_matches(['\'', '"']).to_lowercase())
            }
            _ => (name, string(parser)?),
        });
        let _ = parser.consume_token(&Token::Comma);
    }
    is_listed.then(|| parser.expect_token(&Token::RParen)).transpose().map(|_| pairs)
}

fn options(parser: &mut Parser<'_>, is_in: bool) -> Result<CopyOptions> {
    let pairs = pairs(parser).map_err(malformed)?;
    let given = |name: &str| pairs.iter().rfind(|pair| pair.0 == name).map(|pair| &*pair.1);
    let wrong = |name: &str, rule: &str| err!(InvalidInput as Unsupported, "COPY's {name} must be {rule}");
    let format = match given("format") {
        None | Some("text") => CopyFormat::Text,
        Some("csv") => CopyFormat::Csv,
        Some("binary") => CopyFormat::Binary,
        Some(_) => return Err(wrong("FORMAT", "text, csv or binary")),
    };
    let has_header = match given("header") {
        None | Some("false" | "off" | "0") => false,
        Some("true" | "on" | "1") if format != CopyFormat::Binary => true,
        Some(_) => return Err(wrong("HEADER", "true or false, and is not for binary")),
    };
    if given("encoding").is_some_and(|name| name.replace('-', "") != "utf8") {
        return Err(wrong("ENCODING", "UTF8"));
    }
    let byte = |name: &str, usual: u8| match given(name).map(str::as_bytes) {
        None => Ok(usual),
        Some(&[byte]) if !byte.is_ascii_alphanumeric() && !b"\r\n.".contains(&byte) => Ok(byte),
        Some(_) => Err(wrong(&name.to_uppercase(), "one ASCII character, and no letter, digit, point or line end")),
    };
    let (delimiter, null) = if format == CopyFormat::Csv { (b',', "") } else { (b'\t', "\\N") };
    let (delimiter, quote) = (byte("delimiter", delimiter)?, byte("quote", b'"')?);
    let (escape, null) = (byte("escape", quote)?, given("null").unwrap_or(null).to_owned());
    let taken = if format == CopyFormat::Csv { quote } else { b'\\' };
    if delimiter == taken || null.bytes().any(|byte| [delimiter, b'\r', b'\n'].contains(&byte)) {
        return Err(wrong("DELIMITER", "apart from its quote or backslash and from NULL's text"));
    }
    Ok(CopyOptions { is_in, format, delimiter, null, has_header, quote, escape })
}
