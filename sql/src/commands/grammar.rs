//! Reading those statements.

use es2_catalog::Privilege;
use es2_types::Result;
use sqlparser::dialect::PostgreSqlDialect;
use sqlparser::keywords::Keyword;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::Token;

use super::{Command, CopyOptions, Grant, copy};
use crate::syntax::{malformed, tokens};

const FIRST_WORDS: [&str; 9] =
    ["alter", "checkpoint", "create", "drop", "grant", "refresh", "revoke", "show", "vacuum"];
/// A longer text is none of them.
const MOST_BYTES: usize = 64 << 10;

pub(super) type Parsed<T> = Result<T, ParserError>;

pub(crate) enum Own {
    Command(Command),
    /// With the query or the INSERT that it stands for.
    Copy(CopyOptions, String),
}

/// The first word, behind any comments.
fn first_word(mut text: &str) -> &str {
    loop {
        text = text.trim_start();
        let Some(end) = [("--", "\n"), ("/*", "*/")].iter().find(|it| text.starts_with(it.0)).map(|it| it.1) else {
            return text.split(|c: char| !c.is_ascii_alphabetic()).next().unwrap_or_default();
        };
        text = text.split_once(end).unwrap_or_default().1;
    }
}

/// Takes the next word if it is one of `words`, and tells which.
pub(super) fn take(parser: &mut Parser<'_>, words: &[&'static str]) -> Option<&'static str> {
    let Token::Word(word) = &parser.peek_token_ref().token else { return None };
    let found = words.iter().find(|own| word.quote_style.is_none() && word.value.eq_ignore_ascii_case(own))?;
    parser.advance_token();
    Some(found)
}

pub(super) fn expect(parser: &mut Parser<'_>, words: &[&'static str]) -> Parsed<&'static str> {
    take(parser, words).map_or_else(|| parser.expected(&words.join(" or ").to_uppercase(), parser.peek_token()), Ok)
}

pub(super) fn is_at_end(parser: &Parser<'_>) -> bool {
    matches!(parser.peek_token_ref().token, Token::EOF | Token::SemiColon)
}

/// `None` if it is for the parser.
pub(crate) fn parse(text: &str) -> Result<Option<Own>> {
    let (first, dialect) = (first_word(text), PostgreSqlDialect {});
    let is_copy = first.eq_ignore_ascii_case("copy") && text.len() <= es2_types::limits::STATEMENT_BYTES;
    if !(is_copy || text.len() <= MOST_BYTES && FIRST_WORDS.iter().any(|word| word.eq_ignore_ascii_case(first))) {
        return Ok(None);
    }
    let mut parser = Parser::new(&dialect).with_tokens_with_locations(tokens(text, &dialect).unwrap_or_default());
    let own = match take(&mut parser, &["copy"]) {
        Some(_) => Some(copy::parse(&mut parser, text)?),
        None => command(&mut parser).map_err(malformed)?.map(Own::Command),
    };
    while parser.consume_token(&Token::SemiColon) {}
    own.map(|own| parser.expect_token(&Token::EOF).map(|_| own).map_err(malformed)).transpose()
}

fn command(parser: &mut Parser<'_>) -> Parsed<Option<Command>> {
    Ok(Some(match take(parser, &FIRST_WORDS) {
        Some("refresh") => {
            parser.expect_keywords(&[Keyword::MATERIALIZED, Keyword::VIEW])?;
            // No refresh holds up a reader.
            take(parser, &["concurrently"]);
            let view = parser.parse_object_name(false)?;
            let _ = parser.parse_keywords(&[Keyword::WITH, Keyword::DATA]);
            Command::Refresh(view)
        }
        Some(verb @ ("create" | "alter" | "drop")) if take(parser, &["user", "role"]).is_some() => user(parser, verb)?,
        Some(verb @ ("grant" | "revoke")) => Command::Grant(grant(parser, verb == "revoke")?),
        Some("show") if take(parser, &["users"]).is_some() => Command::ShowUsers,
        Some("show") if take(parser, &["grants"]).is_some() => Command::ShowGrants,
        Some("show") if take(parser, &["commit"]).is_some() => Command::ShowCommit(string(parser)?),
        Some("vacuum") => vacuum(parser)?,
        Some("checkpoint") => Command::Checkpoint,
        _ => return Ok(None),
    }))
}

fn user(parser: &mut Parser<'_>, verb: &str) -> Parsed<Command> {
    let is_optional = match verb {
        "create" => parser.parse_keywords(&[Keyword::IF, Keyword::NOT, Keyword::EXISTS]),
        _ => parser.parse_keywords(&[Keyword::IF, Keyword::EXISTS]),
    };
    if verb == "drop" {
        return Ok(Command::DropUsers { names: parser.parse_comma_separated(Parser::parse_identifier)?, is_optional });
    }
    let (name, mut password, mut admin) = (parser.parse_identifier()?, None, None);
    take(parser, &["with"]);
    while !is_at_end(parser) {
        if take(parser, &["login", "encrypted"]).is_some() {
            continue;
        }
        match expect(parser, &["password", "admin", "noadmin", "superuser", "nosuperuser"])? {
            "password" => password = Some(string(parser)?),
            word => admin = Some(!word.starts_with("no")),
        }
    }
    Ok(Command::User { name, is_new: verb == "create", is_optional, password, admin })
}

pub(super) fn string(parser: &mut Parser<'_>) -> Parsed<String> {
    let token = parser.next_token();
    match token.token {
        Token::SingleQuotedString(text) | Token::EscapedStringLiteral(text) => Ok(text),
        Token::DollarQuotedString(text) => Ok(text.value),
        // What is there may be a password, and so is not repeated.
        _ => Err(ParserError::ParserError(format!("Expected: text in single quotes{}", token.span.start))),
    }
}

fn grant(parser: &mut Parser<'_>, revokes: bool) -> Parsed<Grant> {
    let all = ["read", "write", "admin", "all", "select", "insert", "update", "delete", "truncate"];
    let words = parser.parse_comma_separated(|parser| expect(parser, &all))?;
    take(parser, &["privileges"]);
    let privileges = words.iter().map(|&word| match word {
        "read" | "select" => Privilege::Read,
        "all" if revokes => Privilege::Read,
        "admin" | "all" => Privilege::Admin,
        _ => Privilege::Write,
    });
    let privilege = if revokes { privileges.min() } else { privileges.max() }.unwrap_or(Privilege::Read);
    expect(parser, &["on"])?;
    let tables = if parser.parse_keywords(&[Keyword::ALL, Keyword::TABLES]) {
        parser.parse_keywords(&[Keyword::IN, Keyword::SCHEMA]).then(|| expect(parser, &["public"])).transpose()?;
        Vec::new()
    } else {
        take(parser, &["table"]);
        parser.parse_comma_separated(|parser| parser.parse_object_name(false))?
    };
    expect(parser, &[if revokes { "from" } else { "to" }])?;
    let is_widened = privilege == Privilege::Write && !words.contains(&"write");
    Ok(Grant { revokes, privilege, is_widened, tables, users: parser.parse_comma_separated(Parser::parse_identifier)? })
}

fn vacuum(parser: &mut Parser<'_>) -> Parsed<Command> {
    const OPTIONS: [&str; 4] = ["full", "analyze", "freeze", "verbose"];
    let options = if parser.consume_token(&Token::LParen) {
        let options = parser.parse_comma_separated(|parser| expect(parser, &OPTIONS))?;
        parser.expect_token(&Token::RParen).map(|_| options)?
    } else {
        std::iter::from_fn(|| take(parser, &OPTIONS)).collect()
    };
    let named = (!is_at_end(parser)).then(|| parser.parse_comma_separated(|parser| parser.parse_object_name(false)));
    let tables = named.transpose()?.unwrap_or_default();
    Ok(Command::Vacuum { tables, is_full: options.contains(&"full"), analyzes: options.contains(&"analyze") })
}
