//! XML: a row for each repeated child of the root, with its attributes and the elements below it as columns.
//!
//! Only XML's own five entities and character references are read. Nothing that a DTD names is opened or expanded.

use std::collections::HashMap;

use es2_types::{Error, Result, err, excerpt, limits};
use quick_xml::events::{BytesStart, Event};
use quick_xml::{Reader, XmlVersion};

use super::Opening;
use super::markup::{Gauge, Gauged, declared_encoding};
use super::spool::{NamedRows, Spooled, too_deep, too_long};
use crate::block::{Head, Manner};
use crate::decode;
use crate::source::{Source, unreadable};

enum Token<'a> {
    Start(&'a str, &'a BytesStart<'a>),
    Text(&'a str),
    End,
}

fn invalid(cause: impl std::fmt::Display) -> Error {
    err!(InvalidInput, "{cause}")
}

/// Gives each token to `visit`, with its line and the count of the elements around it.
fn parse(
    source: &Source,
    opening: &Opening<'_>,
    mut visit: impl FnMut(Token<'_>, usize, u64) -> Result<()>,
) -> Result<()> {
    let (gauge, declared) = (Gauge::new(), declared_encoding(source, "encoding")?);
    let mut reader = Reader::from_reader(Gauged::new(opening.text(source, declared.as_deref())?, &gauge));
    reader.config_mut().expand_empty_elements = true;
    let (mut buffer, mut depth, mut has_root) = (Vec::new(), 0, false);
    loop {
        buffer.clear();
        gauge.token_bytes.set(0);
        let line = gauge.line.get();
        let step = match reader.read_event_into(&mut buffer) {
            Err(quick_xml::Error::Io(error)) => return Err(unreadable(&source.name, &error)),
            Err(error) => Err(invalid(error)),
            Ok(Event::Eof) if depth == 0 && has_root => return Ok(()),
            Ok(Event::Eof) => Err(invalid("it ends before its root element does; the file may be cut off")),
            Ok(Event::Start(_)) if depth == limits::FILE_DEPTH => Err(too_deep()),
            Ok(Event::Start(_)) if depth == 0 && has_root => {
                Err(invalid("a second root element begins; put one around them all"))
            }
            Ok(Event::Start(start)) => {
                (depth, has_root) = (depth + 1, true);
                let name = std::str::from_utf8(start.name().into_inner()).map_err(|_| not_utf8());
                name.and_then(|name| visit(Token::Start(name, &start), depth - 1, line))
            }
            Ok(Event::End(_)) => {
                depth -= 1;
                visit(Token::End, depth, line)
            }
            Ok(Event::Text(text)) => {
                text.xml10_content().map_err(|_| not_utf8()).and_then(|it| visit(Token::Text(&it), depth, line))
            }
            Ok(Event::CData(text)) => {
                text.xml10_content().map_err(|_| not_utf8()).and_then(|it| visit(Token::Text(&it), depth, line))
            }
            Ok(Event::GeneralRef(reference)) => {
                let written = format!("&{};", String::from_utf8_lossy(&reference));
                let refused = |_| {
                    invalid(format_args!(
                        "{} is not read: only XML's own entities and numbered characters are",
                        excerpt(&written)
                    ))
                };
                quick_xml::escape::unescape(&written)
                    .map_err(refused)
                    .and_then(|it| visit(Token::Text(&it), depth, line))
            }
            Ok(_) => Ok(()),
        };
        step.map_err(|error| error.context(format_args!("{}, line {line}", source.name)))?;
    }
}

fn not_utf8() -> Error {
    invalid("it is not UTF-8; name the file's encoding with --encoding")
}

/// The commonest child of the root, or the last of those that are as common.
fn find_record(source: &Source, opening: &Opening<'_>) -> Result<String> {
    let mut counts = HashMap::<String, (u64, usize)>::new();
    parse(source, opening, |token, depth, _| {
        if let (Token::Start(name, _), 1) = (token, depth) {
            let order = counts.len();
            match counts.get_mut(name) {
                Some((count, _)) => *count += 1,
                None if order < limits::COLUMNS => _ = counts.insert(name.into(), (1, order)),
                None => {
                    return Err(invalid(format_args!("the root has more than {} kinds of children", limits::COLUMNS)));
                }
            }
        }
        Ok(())
    })?;
    let Some((record, (count, _))) = counts.iter().max_by_key(|(_, count)| **count) else { return Ok(String::new()) };
    let mut others: Vec<_> = counts.keys().filter(|name| *name != record).map(|name| excerpt(name)).collect();
    others.sort();
    others.truncate(10);
    let (name, others) = (&source.name, others.join(", "));
    if *count == 1 && !others.is_empty() {
        return Err(err!(
            InvalidInput,
            "{name}: no child of the root is repeated; name the element that makes a row with --records"
        ));
    }
    if !others.is_empty() {
        opening
            .tell(format!("{name}: each {} is a row, and {others} left out; --records names another", excerpt(record)));
    }
    Ok(record.clone())
}

/// An element of a row that has not ended yet.
#[derive(Default)]
struct Open {
    /// Its column's name: its path from the row, with points between the steps.
    path: String,
    /// With that of the elements inside it.
    text: String,
    has_own_text: bool,
    is_nil: bool,
    has_attributes: bool,
    /// How often each name has come among its children.
    children: HashMap<String, u32>,
}

fn below(path: &str, step: &str) -> String {
    if path.is_empty() { step.into() } else { format!("{path}.{step}") }
}

/// The rows, and for each path whether an attribute or an element had it first.
struct Rows(NamedRows, HashMap<String, bool>);

impl Rows {
    /// Where an attribute and an element have the same name, the later kind says which it is.
    fn set(&mut self, path: &str, is_attribute: bool, text: Option<&str>) -> Result<()> {
        let first = self.1.get(path).copied().unwrap_or_else(|| *self.1.entry(path.into()).or_insert(is_attribute));
        let own = if first == is_attribute {
            path.into()
        } else {
            format!("{path}_{}", if is_attribute { "attribute" } else { "element" })
        };
        let column = self.0.column(&own)?;
        match self.0.set(column, text.map(str::as_bytes))? {
            true => Ok(()),
            false => Err(invalid(format_args!("two values of a row would go to the column {}", excerpt(&own)))),
        }
    }
}

fn start(rows: &mut Rows, path: String, tag: &BytesStart<'_>) -> Result<Open> {
    let mut open = Open { path, ..Open::default() };
    // The parser's own search for an attribute that comes twice takes quadratic time, and `set` finds it too.
    for attribute in tag.attributes().with_checks(false) {
        let attribute = attribute.map_err(invalid)?;
        let name = std::str::from_utf8(attribute.key.into_inner()).map_err(|_| not_utf8())?;
        let value = attribute.normalized_value(XmlVersion::Implicit1_0).map_err(invalid)?;
        if name.ends_with(":nil") {
            open.is_nil = matches!(&*value, "true" | "1");
        } else if name != "xmlns" && !name.starts_with("xmlns:") {
            open.has_attributes = true;
            rows.set(&below(&open.path, name), true, Some(&value))?;
        }
    }
    Ok(open)
}

pub(super) fn open(source: &Source, opening: &Opening<'_>) -> Result<Spooled> {
    let given = opening.request.records.clone();
    let record = given.clone().map_or_else(|| find_record(source, opening), Ok)?;
    let (mut rows, mut stack, mut row_line, mut repeated) =
        (Rows(NamedRows::new(opening.spool), HashMap::new()), Vec::<Open>::new(), 0, None);
    let hint = |error: Error| match error.to_string().contains("columns at most") {
        true => err!(InvalidInput, "{error}; if the rows lie deeper, name their element with --records"),
        false => error,
    };
    let parsed = parse(source, opening, |token, depth, line| {
        match (token, stack.last_mut()) {
            (Token::Start(name, tag), None) if name == record && (given.is_some() || depth == 1) => {
                row_line = line;
                stack.push(start(&mut rows, String::new(), tag)?);
            }
            (Token::Start(name, tag), Some(parent)) => {
                let nth = *parent.children.entry(name.into()).and_modify(|count| *count += 1).or_insert(1);
                let path = below(&parent.path, &if nth == 1 { name.into() } else { format!("{name}_{nth}") });
                repeated = repeated.take().or((nth > 1).then(|| excerpt(name)));
                stack.push(start(&mut rows, path, tag)?);
            }
            (Token::Text(text), Some(open)) if open.text.len() + text.len() > limits::ROW_BYTES => {
                return Err(too_long());
            }
            (Token::Text(text), Some(open)) => {
                open.text += text;
                open.has_own_text |= !text.trim_ascii().is_empty();
            }
            (Token::End, Some(_)) => {
                let Open { path, text, has_own_text, is_nil, has_attributes, children } =
                    stack.pop().unwrap_or_default();
                if has_own_text || !(has_attributes || !children.is_empty() || stack.is_empty()) {
                    rows.set(
                        if stack.is_empty() { &record } else { &path },
                        false,
                        Some(&*text).filter(|_| !is_nil || has_own_text),
                    )?;
                }
                match stack.last_mut() {
                    Some(parent) => parent.text += &text,
                    None => rows.0.end_row(row_line)?,
                }
            }
            _ => {}
        }
        Ok(())
    });
    parsed.map_err(hint)?;
    let (name, Rows(rows, _)) = (&source.name, rows);
    if given.is_some() && rows.records.rows == 0 {
        return Err(err!(NotFound, "{name} has no element {}, which --records names", excerpt(&record)));
    }
    if let Some(repeated) = repeated {
        opening.tell(format!("{name}: {repeated} is repeated within a row, and has a numbered column for each; to make it the row, use --records"));
    }
    opening.notices.lock().extend(decode::notice(source));
    Spooled::new(Head { is_sparse: true, ..Head::new(name.clone(), Manner::Marked, 0, rows.columns) }, rows.records)
}
