//! What a script's `SET` statements change, and its constants as the server would store them.

use std::borrow::Cow;
use std::collections::HashMap;
use std::time::UNIX_EPOCH;

use arrow::array::timezone::Tz;
use chrono::{DateTime, TimeZone};
use es2_types::time::{DAY_MICROS, parse_timestamp};
use es2_types::{Result, Value, err, excerpt};

use super::grammar::Literal;
use super::lexer::Lexer;
use super::token::Kind as TokenKind;
use crate::mysql::charset::Charset;
use crate::mysql::table::{Column, Kind, may_hide};
use crate::mysql::values::{enum_text, set_text, time_text};

const MOST_VARIABLES: usize = 4096;
const MOST_JOINED_BYTES: usize = 1 << 16;

/// How a server reads statements, where servers differ.
#[derive(Clone, Copy, Default)]
pub(in crate::mysql) struct Customs {
    /// Names of tables and databases know no letter case.
    pub folds_names: bool,
    /// REFERENCES in a column's definition makes no foreign key.
    pub ignores_inline_references: bool,
}

impl Customs {
    pub fn fold(self, name: String) -> String {
        if self.folds_names { name.to_lowercase() } else { name }
    }
}

#[derive(Default)]
pub(in crate::mysql) struct Session {
    pub customs: Customs,
    variables: HashMap<String, Literal>,
    /// `None` for UTC.
    zone: Option<Tz>,
    pub has_named_zone: bool,
    /// A 0 for an auto-increment column is kept.
    pub keeps_zero: bool,
    /// The file's encoding, whatever the script says.
    pub fixed_charset: Option<Charset>,
    /// The file was turned into UTF-8 as a whole, and so were any raw bytes in it.
    pub is_transcoded: bool,
}

/// A constant's bytes, and how they were written.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Written {
    Number,
    Text(Charset),
    Bytes,
}

impl Session {
    pub fn new(customs: Customs) -> Self {
        Self { customs, ..Self::default() }
    }

    fn resolve(&self, literal: Literal) -> Literal {
        match literal {
            Literal::Variable(name) => match self.variables.get(&name) {
                Some(value) => value.clone(),
                None if name == "@@sql_mode" => Literal::Text(Vec::new(), None),
                None if name.starts_with("@@") && name.ends_with("time_zone") => Literal::Text(b"SYSTEM".into(), None),
                None if name.starts_with("@@") => Literal::Other(excerpt(&name)),
                None => Literal::Null,
            },
            Literal::Joined(parts) => {
                let join = |all: Vec<u8>, part| match self.resolve(part) {
                    Literal::Text(text, None) if all.len() + text.len() <= MOST_JOINED_BYTES => {
                        Some([all, text].concat())
                    }
                    _ => None,
                };
                parts
                    .into_iter()
                    .try_fold(Vec::new(), join)
                    .map_or(Literal::Other("CONCAT".into()), |all| Literal::Text(all, None))
            }
            literal => literal,
        }
    }

    /// Passes over a query. A variable that it sets is known no more.
    pub(super) fn skip_query(&mut self, lexer: &mut Lexer<'_>) -> Result<()> {
        let mut is_after_into = false;
        loop {
            match lexer.next()? {
                token if token.kind == TokenKind::End => return Ok(()),
                token if token.kind == TokenKind::Symbol(b'@') => {
                    let name = lexer.variable()?;
                    if is_after_into && !name.starts_with("@@") || lexer.eat_symbol(b':')? {
                        self.assign(name.clone(), Literal::Other(excerpt(&name)), lexer)?;
                    }
                }
                token => is_after_into = token.is("INTO") || is_after_into && token.kind == TokenKind::Symbol(b','),
            }
        }
    }

    /// Reads what follows `SET`.
    pub fn set(&mut self, lexer: &mut Lexer<'_>) -> Result<()> {
        loop {
            lexer.eat_any(&["SESSION", "LOCAL"])?;
            let name =
                if lexer.eat_symbol(b'@')? { lexer.variable()? } else { format!("@@{}", lexer.name()?.to_lowercase()) };
            let is_names = matches!(&*name, "@@names" | "@@charset") || name == "@@character" && lexer.eat("SET")?;
            let name = if is_names { "@@character_set_client".into() } else { name };
            lexer.eat_symbol(b':')?;
            if is_names || lexer.eat_symbol(b'=')? {
                let token = lexer.peek()?;
                let is_bare = matches!(token.kind, TokenKind::Word | TokenKind::Name)
                    && name.starts_with("@@")
                    && !token.is("DEFAULT")
                    && !token.is("CONCAT");
                let value =
                    if is_bare { Literal::Text(lexer.next()?.text, None) } else { self.resolve(lexer.literal()?) };
                let is_computed = lexer.skip_item()? && !is_names;
                self.assign(name.clone(), if is_computed { Literal::Other(excerpt(&name)) } else { value }, lexer)?;
            }
            if lexer.skip_item().and_then(|_| lexer.eat_symbol(b',').map(|has_more| !has_more))? {
                return Ok(());
            }
        }
    }

    fn assign(&mut self, name: String, value: Literal, lexer: &mut Lexer<'_>) -> Result<()> {
        let text = if let Literal::Text(text, _) = &value { String::from_utf8_lossy(text) } else { Cow::Borrowed("") };
        match &*name {
            "@@character_set_client" => {
                lexer.charset =
                    self.fixed_charset.unwrap_or(if text.is_empty() { Charset::UTF_8 } else { Charset::named(&text) });
            }
            // Those that are computed leave out or add other modes than these two.
            "@@sql_mode" if matches!(value, Literal::Other(_)) => return Ok(()),
            "@@sql_mode" => {
                let modes = text.to_uppercase();
                (lexer.has_escapes, self.keeps_zero) =
                    (!modes.contains("NO_BACKSLASH_ESCAPES"), modes.contains("NO_AUTO_VALUE_ON_ZERO"));
            }
            "@@time_zone" if matches!(value, Literal::Other(_)) => {
                return Err(lexer.fault("the time zone must be a constant"));
            }
            "@@time_zone" => {
                self.has_named_zone = !text.is_empty() && !text.eq_ignore_ascii_case("SYSTEM");
                // MySQL takes an hour of one digit.
                let zone = if text.len() == 5 && text.starts_with(['+', '-']) {
                    format!("{}0{}", &text[..1], &text[1..])
                } else {
                    text.to_string()
                };
                let is_utc = !self.has_named_zone || matches!(&*zone, "+00:00" | "UTC");
                let parsed = (!is_utc).then(|| zone.parse()).transpose();
                self.zone = parsed.map_err(|_| lexer.fault(format_args!("{} is not a time zone", excerpt(&text))))?;
            }
            "@@standard_conforming_strings" | "@@client_encoding" => {
                return Err(lexer
                    .fault("this is a script for PostgreSQL, and only MySQL's can be read; export its tables as CSV"));
            }
            _ => {}
        }
        if self.variables.len() == MOST_VARIABLES && !self.variables.contains_key(&name) {
            return Err(lexer.fault(format_args!("a script may have {MOST_VARIABLES} variables at most")));
        }
        self.variables.insert(name, value);
        Ok(())
    }

    /// Whether [`Self::store`] changes no value of a column that is written as a plain number or string.
    pub(super) fn is_verbatim(&self, column: &Column, charset: Charset) -> bool {
        match column.kind {
            Kind::Integer { .. }
            | Kind::Float
            | Kind::Double
            | Kind::Decimal { precision: ..=38, .. }
            | Kind::Date
            | Kind::DateTime(_) => true,
            Kind::Timestamp(_) => self.zone.is_none(),
            Kind::Text(_) | Kind::Json => charset == Charset::UTF_8,
            _ => false,
        }
    }

    /// A constant as the server would print it from a column; `None` for NULL. The caller handles `DEFAULT`.
    pub(super) fn store_literal(&self, literal: Literal, column: &Column, charset: Charset) -> Result<Option<Vec<u8>>> {
        let (text, written) = match self.resolve(literal) {
            Literal::Null | Literal::Default => return Ok(None),
            Literal::Number(digits) => (digits, Written::Number),
            Literal::Text(text, own) => (text, Written::Text(own.filter(|_| !self.is_transcoded).unwrap_or(charset))),
            Literal::Bytes(bytes) => (bytes, Written::Bytes),
            Literal::Now => {
                let micros = UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs() as i64 * 1_000_000);
                let now = if column.kind == Kind::Date {
                    Value::Date((micros / DAY_MICROS) as i32)
                } else {
                    Value::Timestamp(micros)
                };
                return Ok(Some(now.to_string().replace('T', " ").into()));
            }
            Literal::Joined(_) => return Err(err!(InvalidInput, "the value must be computed")),
            Literal::Other(what) | Literal::Variable(what) => {
                return Err(err!(
                    InvalidInput,
                    "the value that begins with {what} must be computed, and only constants are read"
                ));
            }
        };
        self.store(&text, written, column).map(|text| Some(text.into_owned()))
    }

    /// What the server would refuse is left as it is, for the conversion to report.
    pub(super) fn store<'a>(&self, text: &'a [u8], written: Written, column: &Column) -> Result<Cow<'a, [u8]>> {
        let as_number = || {
            let digits = &text[text.iter().take_while(|&&byte| byte == 0).count()..];
            (digits.len() <= 8).then(|| digits.iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte)))
        };
        let decoded = || match written {
            Written::Bytes | Written::Text(Charset::Raw) => column.charset.unwrap_or(Charset::UTF_8).decode(text),
            Written::Number => Charset::UTF_8.decode(text),
            Written::Text(charset) => charset
                .decode(text)
                .map_err(|error| err!(InvalidInput, "{error}; name the dump's encoding with --encoding")),
        };
        let number = || String::from_utf8_lossy(text).parse::<u64>().ok();
        let unknown = |what: &str| {
            err!(InvalidInput, "{} is not among the values of its {what}", excerpt(&String::from_utf8_lossy(text)))
        };
        let stored = match &column.kind {
            Kind::Binary { .. }
                if self.is_transcoded
                    && written != Written::Number
                    && std::str::from_utf8(text).is_ok_and(|it| !it.is_ascii()) =>
            {
                return Err(err!(
                    InvalidInput,
                    "raw bytes do not survive in a dump that is not UTF-8; make it with --hex-blob"
                ));
            }
            Kind::Binary { most_bytes, is_padded: true } if (text.len() as u64) < *most_bytes => {
                return Ok([text, &vec![0; *most_bytes as usize - text.len()]].concat().into());
            }
            Kind::Binary { .. } => None,
            Kind::Bit(_) if written != Written::Number => as_number().map(|number| number.to_string()),
            Kind::Integer { .. } | Kind::Float | Kind::Double | Kind::Decimal { .. } if written == Written::Bytes => {
                as_number().map(|number| number.to_string())
            }
            Kind::Decimal { precision: 39.., scale } => Some(wide_decimal(&String::from_utf8_lossy(text), *scale)?),
            Kind::Year => number()
                .filter(|&year| year < 100 && (year > 0 || written != Written::Number && text.len() < 4))
                .map(|year| (year + if year < 70 { 2000 } else { 1900 }).to_string()),
            Kind::Time(digits) => Some(time(&String::from_utf8_lossy(text), *digits)?),
            Kind::Timestamp(_) => self.zone.and_then(|zone| {
                let (micros, is_zoned) = parse_timestamp(text)?;
                let local = DateTime::from_timestamp_micros(micros).filter(|_| !is_zoned)?.naive_utc();
                Some(
                    zone.from_local_datetime(&local)
                        .earliest()
                        .map_or(format!("{local} in {zone}"), |it| it.naive_utc().to_string()),
                )
            }),
            Kind::Enum(labels) => {
                let text = decoded()?;
                let label =
                    find_label(labels, &text).filter(|_| written != Written::Number).map(|index| labels[index].clone());
                Some(
                    label
                        .or_else(|| may_hide(labels).then(|| text.to_string()).filter(|it| !it.is_ascii()))
                        .or_else(|| enum_text(labels, if text.is_empty() { 0 } else { number()? }))
                        .ok_or_else(|| unknown("ENUM"))?,
                )
            }
            Kind::Set(labels) => {
                let text = decoded()?;
                let mut parts = text.split(',').filter(|part| !part.is_empty());
                let bits = parts
                    .try_fold(0_u64, |bits, part| Some(bits | 1_u64.checked_shl(find_label(labels, part)? as u32)?));
                Some(
                    bits.filter(|_| written != Written::Number)
                        .or_else(number)
                        .and_then(|bits| set_text(labels, bits))
                        .ok_or_else(|| unknown("SET"))?,
                )
            }
            Kind::Text(_) | Kind::Json => match decoded()? {
                Cow::Owned(text) => Some(text),
                Cow::Borrowed(_) => None,
            },
            _ => None,
        };
        Ok(stored.map_or(text.into(), |stored| stored.into_bytes().into()))
    }
}

fn find_label(labels: &[String], text: &str) -> Option<usize> {
    let alike = || labels.iter().position(|label| label.to_lowercase() == text.trim_end_matches(' ').to_lowercase());
    labels.iter().position(|label| label == text).or_else(alike)
}

/// A decimal with as many decimals as its column has.
fn wide_decimal(text: &str, scale: u8) -> Result<String> {
    let (is_negative, digits) = text.strip_prefix('-').map_or((false, text), |digits| (true, digits));
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    let is_number =
        whole.len() + fraction.len() > 0 && whole.bytes().chain(fraction.bytes()).all(|byte| byte.is_ascii_digit());
    let (whole, fraction, scale) = (whole.trim_start_matches('0'), fraction.trim_end_matches('0'), usize::from(scale));
    if !is_number || fraction.len() > scale {
        return Err(err!(InvalidInput, "{} is not a number with up to {scale} decimals", excerpt(text)));
    }
    let sign = if is_negative && whole.len() + fraction.len() > 0 { "-" } else { "" };
    Ok(format!("{sign}{whole:0>1}{}{fraction:0<scale$}", if scale > 0 { "." } else { "" }))
}

/// A TIME, from `[-][D ]H:MM[:SS[.F]]` or `[-]HHMMSS[.F]`.
fn time(text: &str, digits: u8) -> Result<String> {
    let parse = || {
        let (is_negative, rest) = text.strip_prefix('-').map_or((false, text), |rest| (true, rest));
        let (days, rest) = rest.split_once(' ').unwrap_or(("0", rest));
        let (clock, fraction) = rest.split_once('.').unwrap_or((rest, ""));
        let fraction = Some(fraction.trim_end_matches('0')).filter(|it| it.len() <= usize::from(digits.min(6)))?;
        let [hours, minutes, seconds] =
            match clock.split(':').map(|part| part.parse::<u32>().ok()).collect::<Option<Vec<_>>>()?[..] {
                [packed] => [packed / 10_000, packed / 100 % 100, packed % 100],
                [hours, minutes] => [hours, minutes, 0],
                [hours, minutes, seconds] => [hours, minutes, seconds],
                _ => return None,
            };
        let parts = [
            hours.checked_add(u32::from(days.parse::<u8>().ok()?) * 24)?,
            minutes,
            seconds,
            format!("{fraction:0<6}").parse().ok()?,
        ];
        (parts[0] <= 838 && minutes < 60 && seconds < 60).then(|| time_text(is_negative, parts, digits))
    };
    parse().ok_or_else(|| err!(InvalidInput, "{} is not a TIME with up to {digits} decimals", excerpt(text)))
}
