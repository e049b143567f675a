//! COPY's three formats.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Seek};
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use bytes::{BufMut, BytesMut};
use es2_sql::{CopyFormat, CopyOptions, PgType, Shape};
use es2_types::coerce::assign;
use es2_types::column::batch_of;
use es2_types::{Error, Result, Type, Value, err, excerpt, limits};

use super::results::put_fields;
use super::values::{of_binary, of_text, put_text, utf8};
use crate::node::no_room;

pub(super) const SIGNATURE: &[u8] = b"PGCOPY\n\xff\r\n\0";
/// A batch ends at either.
const BATCH_VALUES: usize = 64 << 10;
const BATCH_BYTES: usize = 4 << 20;
/// Hex and escapes make a line longer than its row.
const LINE_BYTES: usize = 2 * limits::ROW_BYTES;
const ESCAPES: [(u8, u8); 7] =
    [(b'\\', b'\\'), (b'b', 8), (b'f', 12), (b'n', b'\n'), (b'r', b'\r'), (b't', b'\t'), (b'v', 11)];

pub(super) fn put_row(out: &mut BytesMut, values: &[Value], options: &CopyOptions) {
    let &CopyOptions { format, delimiter, quote, escape, .. } = options;
    if format == CopyFormat::Binary {
        return put_fields(out, values, |_| true);
    }
    let mut text = BytesMut::new();
    for (at, value) in values.iter().enumerate() {
        out.extend((at > 0).then_some(delimiter));
        text.clear();
        put_text(&mut text, value);
        let is_special = |byte: &u8| [delimiter, quote, b'\r', b'\n'].contains(byte);
        match format {
            _ if value.is_null() => out.put_slice(options.null.as_bytes()),
            CopyFormat::Csv if text == options.null.as_bytes() || text == "\\." || text.iter().any(is_special) => {
                out.put_u8(quote);
                text.iter().for_each(|&byte| {
                    out.extend([quote, escape].contains(&byte).then_some(escape).into_iter().chain([byte]))
                });
                out.put_u8(quote);
            }
            CopyFormat::Csv => out.put_slice(&text),
            _ => text.iter().for_each(|&byte| {
                match ESCAPES.iter().find(|it| it.1 == byte).map(|it| it.0).or((byte == delimiter).then_some(byte)) {
                    Some(letter) => out.put_slice(&[b'\\', letter]),
                    None => out.put_u8(byte),
                }
            }),
        }
    }
    out.put_u8(b'\n');
}

type Fields = Vec<Option<Vec<u8>>>;

fn malformed(what: &str) -> Error {
    err!(InvalidInput as BadCopy, "{what}")
}

/// A byte in up to `most` digits, which it takes off `rest`.
fn number(rest: &mut &[u8], radix: u32, most: usize) -> Option<u8> {
    let digits: Vec<_> = rest.iter().take(most).map_while(|&byte| char::from(byte).to_digit(radix)).collect();
    *rest = &rest[digits.len()..];
    digits.into_iter().reduce(|sum, digit| sum * radix + digit).map(|sum| sum as u8)
}

fn text_fields(mut rest: &[u8], options: &CopyOptions) -> Result<Fields> {
    let (mut fields, mut field, mut start) = (Vec::new(), Vec::new(), rest);
    loop {
        let raw = &start[..start.len() - rest.len()];
        match rest.split_off_first().copied() {
            Some(b'\\') => {
                let byte = number(&mut rest, 8, 3).or_else(|| match *rest.split_off_first()? {
                    b'x' => number(&mut rest, 16, 2).or(Some(b'x')),
                    letter => Some(ESCAPES.iter().find(|it| it.0 == letter).map_or(letter, |it| it.1)),
                });
                field.push(byte.ok_or_else(|| malformed("the line ends in a backslash"))?);
            }
            Some(b'\r') => return Err(malformed("a carriage return within a line is written \\r")),
            Some(byte) if byte != options.delimiter => field.push(byte),
            end => {
                fields.push(Some(std::mem::take(&mut field)).filter(|_| raw != options.null.as_bytes()));
                start = rest;
                if end.is_none() {
                    return Ok(fields);
                }
            }
        }
    }
}

struct Reader {
    input: BufReader<File>,
    options: CopyOptions,
    schema: SchemaRef,
    types: Vec<Type>,
    line: u64,
    is_over: bool,
}

impl Reader {
    /// Adds the next line to `line`, and tells how long its end is. `None` at the end of the file.
    fn read_line(&mut self, line: &mut Vec<u8>) -> Result<Option<usize>> {
        let count =
            (&mut self.input).take((LINE_BYTES - line.len()) as u64).read_until(b'\n', line).map_err(no_room)?;
        if line.len() >= LINE_BYTES {
            return Err(err!(InvalidInput as TooLarge, "a line may take {} MiB at most", LINE_BYTES >> 20));
        }
        Ok((count > 0).then(|| usize::from(line.ends_with(b"\n")) + usize::from(line.ends_with(b"\r\n"))))
    }

    fn csv_fields(&mut self, mut line: Vec<u8>, mut end: usize) -> Result<Fields> {
        let CopyOptions { delimiter, quote, escape, .. } = self.options;
        let (mut fields, mut field, mut at, mut is_quoted, mut was_quoted) = (Vec::new(), Vec::new(), 0, false, false);
        loop {
            let (next, after) =
                (line.get(at).copied().filter(|_| is_quoted || at < line.len() - end), line.get(at + 1).copied());
            at += 1;
            match (next, after) {
                (None, _) if is_quoted => {
                    end = self.read_line(&mut line)?.ok_or_else(|| malformed("a quote is not closed"))?;
                    at -= 1;
                }
                (Some(byte), Some(escaped)) if is_quoted && byte == escape && [quote, escape].contains(&escaped) => {
                    field.push(escaped);
                    at += 1;
                }
                (Some(byte), _) if byte == quote => (is_quoted, was_quoted) = (!is_quoted, true),
                (Some(b'\r'), _) if !is_quoted => {
                    return Err(malformed("a carriage return within a line needs quotes"));
                }
                (Some(byte), _) if is_quoted || byte != delimiter => field.push(byte),
                _ => {
                    let is_null = !std::mem::take(&mut was_quoted) && field == self.options.null.as_bytes();
                    fields.push(Some(std::mem::take(&mut field)).filter(|_| !is_null));
                    if next.is_none() {
                        return Ok(fields);
                    }
                }
            }
            if fields.len() > limits::COLUMNS {
                return Ok(fields);
            }
        }
    }

    fn take(&mut self, count: usize) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        (&mut self.input).take(count.min(LINE_BYTES) as u64).read_to_end(&mut bytes).map_err(no_room)?;
        (bytes.len() == count).then_some(bytes).ok_or_else(|| malformed("the data is cut off"))
    }

    fn integer(&mut self, size_bytes: usize) -> Result<i64> {
        let bytes = self.take(size_bytes)?;
        Ok(bytes[1..].iter().fold(i64::from(bytes[0] as i8), |sum, &byte| sum << 8 | i64::from(byte)))
    }

    fn binary_fields(&mut self) -> Result<Option<Fields>> {
        if self.line == 1 {
            let is_signed = self.take(SIGNATURE.len())? == SIGNATURE && self.integer(4)? >> 16 == 0;
            let extension = usize::try_from(self.integer(4)?).ok().filter(|_| is_signed);
            self.take(extension.ok_or_else(|| malformed("the data lacks the header of a binary COPY"))?)?;
        }
        if self.input.fill_buf().map_err(no_room)?.is_empty() {
            return Ok(None);
        }
        let Ok(count) = usize::try_from(self.integer(2)?) else { return self.end() };
        (0..count)
            .map(|_| usize::try_from(self.integer(4)?).ok().map(|length| self.take(length)).transpose())
            .collect::<Result<_>>()
            .map(Some)
    }

    /// Rows behind the mark of the end would be lost in silence.
    fn end(&mut self) -> Result<Option<Fields>> {
        let is_end = self.input.fill_buf().map_err(no_room)?.trim_ascii().is_empty();
        is_end.then_some(None).ok_or_else(|| malformed("there is more behind the mark of the end"))
    }

    fn fields(&mut self) -> Result<Option<Fields>> {
        let mut line = Vec::new();
        self.line += 1;
        if self.options.format == CopyFormat::Binary {
            return self.binary_fields();
        }
        let Some(end) = self.read_line(&mut line)? else { return Ok(None) };
        (self.line == 1 && line.starts_with("\u{feff}".as_bytes())).then(|| line.drain(..3).count());
        match &line[..line.len() - end] {
            b"\\." => self.end(),
            _ if self.options.format == CopyFormat::Csv => self.csv_fields(line, end).map(Some),
            text if text.iter().filter(|&&byte| byte == self.options.delimiter).count() > 1 << 20 => {
                Err(malformed("the line has too many values"))
            }
            text => text_fields(text, &self.options).map(Some),
        }
    }

    fn value(&self, column: usize, field: Option<Vec<u8>>) -> Result<Value> {
        let (ty, Some(bytes)) = (self.types[column], field) else { return Ok(Value::Null) };
        let value = match self.options.format {
            CopyFormat::Binary => of_binary(&bytes, PgType::of(ty)),
            _ => utf8(&bytes).map(|text| of_text(text, ty)),
        };
        let convert = |value| if ty == Type::Binary { es2_types::coerce::coerce(value, ty) } else { assign(value, ty) };
        value
            .and_then(convert)
            .map_err(|it| it.context(format_args!("column {}", excerpt(self.schema.field(column).name()))))
    }

    fn batch(&mut self) -> Result<Option<RecordBatch>> {
        let (width, mut values, mut size_bytes) = (self.types.len(), Vec::new(), 0);
        while !self.is_over && values.len() < BATCH_VALUES && size_bytes < BATCH_BYTES {
            let Some(fields) = self.fields()? else {
                self.is_over = true;
                break;
            };
            if self.line == 1 && self.options.has_header {
                // psql cuts the lines of UTF-16 short, so that all of it may seem to be the header.
                fields.iter().flatten().try_for_each(|name| utf8(name).map(drop))?;
                continue;
            }
            if fields.len() != width {
                return Err(malformed(&format!("it has {} values, and there are {width} columns", fields.len())));
            }
            for (column, field) in fields.into_iter().enumerate() {
                size_bytes += field.as_ref().map_or(0, Vec::len);
                values.push(self.value(column, field)?);
            }
        }
        (!values.is_empty()).then(|| batch_of(self.schema.clone(), values.chunks(width))).transpose()
    }
}

/// The rows in a file, from its start.
pub(super) fn read(
    file: &Arc<File>,
    shape: &Shape,
    options: &CopyOptions,
) -> Box<dyn Iterator<Item = Result<RecordBatch>>> {
    let input = match file.try_clone().and_then(|mut own| own.rewind().map(|()| own)) {
        Ok(own) => BufReader::with_capacity(1 << 16, own),
        Err(error) => return Box::new([Err(no_room(error))].into_iter()),
    };
    let (options, schema, types) = (options.clone(), shape.schema.clone(), shape.types.clone());
    let mut reader = Reader { input, options, schema, types, line: 0, is_over: false };
    Box::new(std::iter::from_fn(move || {
        reader.batch().map_err(|it| it.context(format_args!("COPY, row {}", reader.line))).transpose()
    }))
}
