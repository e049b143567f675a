//! JSON: an array of objects, or objects one after another. Each member is a column, and nested values stay JSON.

use std::borrow::Cow;
use std::io::{BufRead, BufReader, Read};

use es2_types::time::parse_timestamp;
use es2_types::{Error, Result, Type, err, excerpt, limits};
use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::Opening;
use super::spool::{NamedRows, Spooled, too_deep};
use crate::block::{Head, Manner};
use crate::source::{Source, has_extension, unpacked, unreadable};
use crate::template::Exported;

/// Escapes, or hex for binary, make a record longer than its row.
const RECORD_BYTES: usize = 2 * limits::ROW_BYTES;

pub(super) fn open(source: &Source, opening: &Opening<'_>) -> Result<Spooled> {
    let exported = Exported::beside(source)?;
    let top = source.start(
        crate::decode::open(source, Some(opening.request.csv.encoding.as_deref().unwrap_or("utf-8")))?,
        1 << 16,
    )?;
    let is_named_lines = has_extension(&unpacked(source.name.as_ref()), &["jsonl", "ndjson"]);
    let mut lines = top.split(|&byte| byte == b'\n').filter(|line| !line.trim_ascii().is_empty());
    let first = lines.next().unwrap_or_default().trim_ascii();
    let (is_closed, has_next) = (first.ends_with(b"}"), lines.next().map(|second| second.starts_with(b"{")));
    let has_lines = is_closed && has_next == Some(true)
        || is_named_lines && first != b"{" && (is_closed || has_next != Some(false));
    let path: Vec<_> = opening.request.records.iter().flat_map(|path| path.split('.')).collect();
    let new = || {
        let input = BufReader::with_capacity(1 << 16, opening.text(source, Some("utf-8"))?);
        let (record, rows) = (Vec::new(), NamedRows::new(opening.spool));
        Ok::<_, Error>(Parser {
            input,
            name: &source.name,
            opening,
            line: 1,
            record,
            rows,
            has_text: Vec::new(),
            array: None,
        })
    };
    let mut parser = new()?;
    match parser.peek()? {
        Some(b'{') if !path.is_empty() => {
            while parser.peek()?.is_some() {
                parser.descend(&path)?;
            }
        }
        Some(b'[') => parser.array().and_then(|()| parser.end())?,
        Some(b'{') if !has_lines && exported.is_none() && parser.only_member()? => {}
        _ => {
            parser = new()?;
            while parser.peek()?.is_some() {
                parser.row(has_lines)?;
            }
        }
    }
    if let Some(member) = parser.array.filter(|_| parser.rows.records.rows == 1 && exported.is_none()) {
        let name = &source.name;
        opening.tell(format!(
            "{name} is one object, and so one row; to have a row for each object in {member}, use --records {member}"
        ));
    }
    let mut head = Head::new(source.name.clone(), Manner::Literal, 0, parser.rows.columns);
    head.columns
        .iter_mut()
        .zip(parser.has_text)
        .for_each(|(offer, has_text)| offer.ty = has_text.then_some(Type::Text));
    head.is_sparse = true;
    if let Some((exported, name)) = exported {
        let offers = exported.offers();
        let is_described =
            head.columns.is_empty() || head.columns.iter().map(|it| &it.name).eq(offers.iter().map(|it| &it.name));
        opening.tell(exported.notice(&name, is_described));
        if is_described {
            (head.columns, head.template) = (offers, Some(exported.template()));
        }
    }
    Spooled::new(head, parser.rows.records)
}

struct Parser<'a, R> {
    input: BufReader<R>,
    name: &'a str,
    opening: &'a Opening<'a>,
    line: u64,
    /// The text of the latest value.
    record: Vec<u8>,
    rows: NamedRows,
    /// For each column, whether it has a string that must stay one.
    has_text: Vec<bool>,
    /// A member that holds an array of objects.
    array: Option<String>,
}

impl<R: Read> Parser<'_, R> {
    fn fault(&self, cause: impl std::fmt::Display) -> Error {
        err!(InvalidInput, "{}, line {}: {cause}", self.name, self.line)
    }

    /// The next byte that is not white space.
    fn peek(&mut self) -> Result<Option<u8>> {
        loop {
            let ahead = self.input.fill_buf().map_err(|error| unreadable(self.name, &error))?;
            let spaces = ahead.iter().take_while(|byte| byte.is_ascii_whitespace()).count();
            self.line += ahead[..spaces].iter().filter(|&&byte| byte == b'\n').count() as u64;
            let next = ahead.get(spaces).copied();
            self.input.consume(spaces);
            if next.is_some() || spaces == 0 {
                return Ok(next);
            }
        }
    }

    fn take(&mut self, byte: u8) -> Result<bool> {
        let is_next = self.peek()? == Some(byte);
        self.input.consume(is_next.into());
        Ok(is_next)
    }

    fn expect(&mut self, byte: u8) -> Result<()> {
        match self.peek()? {
            Some(next) if next == byte => self.take(byte).map(drop),
            Some(next) => {
                Err(self.fault(format_args!("expected {:?}, not \"{}\"", char::from(byte), next.escape_ascii())))
            }
            None => Err(self.fault(format_args!("it ends before {:?}; the file may be cut off", char::from(byte)))),
        }
    }

    fn end(&mut self) -> Result<()> {
        self.peek()?.map_or(Ok(()), |_| Err(self.fault("more text follows the end of the JSON")))
    }

    /// Reads a value's text, without checking more than its brackets. With `ends_at_line`, it has at most a line.
    fn value(&mut self, ends_at_line: bool) -> Result<()> {
        let is_bare = !matches!(self.peek()?, Some(b'{' | b'[' | b'"'));
        let (mut depth, mut is_quoted, mut is_escaped) = (0_usize, false, false);
        self.record.clear();
        loop {
            let ahead = self.input.fill_buf().map_err(|error| unreadable(self.name, &error))?;
            let end = ahead.iter().enumerate().find_map(|(at, &byte)| {
                match byte {
                    b'\n' if ends_at_line => return Some(at),
                    b',' | b']' | b'}' | b'\n' if is_bare && !ends_at_line => {
                        return Some(at.max(self.record.is_empty().into()));
                    }
                    _ if is_bare => return None,
                    _ if is_escaped => is_escaped = false,
                    b'\\' if is_quoted => is_escaped = true,
                    b'"' => is_quoted = !is_quoted,
                    b'{' | b'[' if !is_quoted => depth += 1,
                    b'}' | b']' if !is_quoted => depth = depth.saturating_sub(1),
                    _ => return None,
                }
                (depth == 0 && !is_quoted || depth > limits::FILE_DEPTH).then_some(at + 1)
            });
            let (length, is_done) = (end.unwrap_or(ahead.len()), end.is_some() || ahead.is_empty());
            self.record.extend_from_slice(&ahead[..length]);
            self.input.consume(length);
            if depth > limits::FILE_DEPTH {
                return Err(self.fault(too_deep()));
            }
            if self.record.len() > RECORD_BYTES {
                let most_mib = RECORD_BYTES >> 20;
                return Err(self.fault(format_args!(
                    "a value is over {most_mib} MiB long; if the rows are in a member of it, name that with --records"
                )));
            }
            if is_done {
                self.line += memchr::memchr_iter(b'\n', &self.record).count() as u64;
                return Ok(());
            }
        }
    }

    fn array(&mut self) -> Result<()> {
        self.expect(b'[')?;
        let mut has_more = self.peek()? != Some(b']');
        while has_more && self.peek()?.is_some() {
            self.row(false)?;
            has_more = self.take(b',')? && self.peek()? != Some(b']');
        }
        self.expect(b']')
    }

    fn member_name(&mut self) -> Result<String> {
        self.value(false)?;
        let name =
            serde_json::from_slice(&self.record).map_err(|_| self.fault("expected the name of a member, in quotes"))?;
        self.expect(b':').map(|()| name)
    }

    /// Reads the rows at `path` below the next value, and passes over the rest of it.
    fn descend(&mut self, path: &[&str]) -> Result<()> {
        let Some((wanted, below)) = path.split_first() else { return self.array() };
        self.expect(b'{')?;
        let (mut is_found, mut has_more) = (false, self.peek()? != Some(b'}'));
        while has_more {
            let is_wanted = self.member_name()? == *wanted;
            if is_wanted { self.descend(below) } else { self.value(false) }?;
            (is_found, has_more) = (is_found || is_wanted, self.take(b',')?);
        }
        self.expect(b'}')?;
        if is_found {
            Ok(())
        } else {
            Err(err!(NotFound, "{} has no member {}, which --records names", self.name, excerpt(wanted)))
        }
    }

    /// Reads the file as `{"name": [rows]}`, and tells whether it is that.
    fn only_member(&mut self) -> Result<bool> {
        self.expect(b'{')?;
        if self.member_name().is_err() || self.peek()? != Some(b'[') {
            return Ok(false);
        }
        let ahead = self.input.buffer()[1..].trim_ascii_start();
        if ahead.first().is_some_and(|&first| first != b'{') {
            return Ok(false);
        }
        self.array()?;
        Ok(self.take(b'}')? && self.peek()?.is_none())
    }

    fn row(&mut self, ends_at_line: bool) -> Result<()> {
        let line = self.line;
        self.value(ends_at_line)?;
        let place = |error: Error| error.context(format_args!("{}, line {line}", self.name));
        let Err(error) =
            read_object(&self.record, &mut self.rows, &mut self.has_text, &mut self.array).map_err(place)?
        else {
            return self.rows.end_row(line);
        };
        // An object that never ends takes the rest of the file with it.
        let is_cut_off = !ends_at_line && self.input.buffer().is_empty() && error.to_string().contains("cut off");
        if self.opening.request.rejects.is_none() || is_cut_off {
            return Err(place(error));
        }
        self.rows.drop_row();
        self.rows.records.push_bad(line, None, &error, &self.record)
    }
}

/// Gives the present row an object's members. The inner error is that of a bad row.
fn read_object(
    text: &[u8],
    rows: &mut NamedRows,
    has_text: &mut Vec<bool>,
    array: &mut Option<String>,
) -> Result<Result<()>> {
    let shown = |text: &[u8]| excerpt(&String::from_utf8_lossy(&text[..text.len().min(400)]));
    let mended;
    let parsed = match serde_json::from_slice::<Object<'_>>(text) {
        Err(error) => {
            mended = quote_non_finite(text);
            serde_json::from_slice(&mended).map_err(|_| error)
        }
        parsed => parsed,
    };
    let members = match parsed {
        Ok(Object(members)) => members,
        Err(_) if std::str::from_utf8(text).is_err_and(|error| error.error_len().is_some()) => {
            return Ok(Err(err!(
                InvalidInput,
                "{} is not UTF-8; name the file's encoding with --encoding",
                shown(text)
            )));
        }
        Err(error) if error.is_eof() => {
            return Ok(Err(err!(InvalidInput, "{} does not end; it may be cut off", shown(text))));
        }
        Err(error) => return Ok(Err(err!(InvalidInput, "{} is not a JSON object: {error} of it", shown(text)))),
    };
    for (Text(name), raw) in members {
        let (column, raw) = (rows.column(&name)?, raw.get());
        let (cell, is_text) = match raw.as_bytes() {
            [b'n', ..] => (None, false),
            [b'"', ..] => {
                let Ok(Text(text)) = serde_json::from_str(raw) else {
                    return Ok(Err(err!(
                        InvalidInput,
                        "{} in {} has half a character",
                        shown(raw.as_bytes()),
                        excerpt(&name)
                    )));
                };
                // JSON has no other way to write these.
                let is_typed =
                    parse_timestamp(text.as_bytes()).is_some() || matches!(&*text, "NaN" | "Infinity" | "-Infinity");
                (Some(text), !is_typed)
            }
            [b'[', rest @ ..] if array.is_none() && rest.trim_ascii_start().starts_with(b"{") => {
                *array = Some(excerpt(&name));
                (Some(raw.into()), true)
            }
            bytes => (Some(raw.into()), matches!(bytes, [b'[' | b'{', ..])),
        };
        has_text.resize(rows.columns.len(), false);
        has_text[column] |= is_text;
        if !rows.set(column, cell.as_deref().map(str::as_bytes))? {
            return Ok(Err(err!(InvalidInput, "the object has the member {} twice", excerpt(&name))));
        }
    }
    Ok(Ok(()))
}

/// Puts quotes around the bare `NaN` and `Infinity` that Python writes.
fn quote_non_finite(mut text: &[u8]) -> Vec<u8> {
    let (mut mended, mut is_quoted) = (Vec::with_capacity(text.len()), false);
    while let [first, ..] = *text {
        let word =
            [&b"NaN"[..], b"Infinity", b"-Infinity"].into_iter().find(|word| !is_quoted && text.starts_with(word));
        let length = word.map_or(1 + usize::from(first == b'\\'), <[u8]>::len).min(text.len());
        let quote = &b"\""[..word.is_some().into()];
        [quote, &text[..length], quote].into_iter().for_each(|part| mended.extend_from_slice(part));
        (text, is_quoted) = (&text[length..], is_quoted ^ (first == b'"'));
    }
    mended
}

#[derive(serde::Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

/// An object's members in order, with any that comes twice, and with every digit of their numbers.
struct Object<'a>(Vec<(Text<'a>, &'a RawValue)>);

impl<'de> Deserialize<'de> for Object<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Object(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Object<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("one object such as {\"id\": 1}")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}

/// The members of the JSON object `text` in order, each with the text of its value.
pub fn members(text: &[u8]) -> serde_json::Result<Vec<(String, &str)>> {
    let Object(members) = serde_json::from_slice(text)?;
    Ok(members.into_iter().map(|(name, raw)| (name.0.into_owned(), raw.get())).collect())
}
