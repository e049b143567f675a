//! Rows as CSV and as JSON Lines.

use std::borrow::Cow;
use std::io::{self, Write};
use std::path::Path;

use arrow::array::RecordBatch;
use es2_types::Type;
use es2_types::cell::Cell;
use es2_types::coerce::is_number;
use es2_types::column::{ColumnView, logical_type};

use crate::source::{has_extension, unpacked};

/// The delimiter that a file's name asks for.
pub(crate) fn delimiter_of(path: &Path) -> u8 {
    [("tsv", b'\t'), ("psv", b'|')]
        .into_iter()
        .find(|(it, _)| has_extension(&unpacked(path), &[it]))
        .map_or(b',', |it| it.1)
}

/// Whether a spreadsheet could take text for a formula, after any apostrophes. Those count so that guarding can be undone.
pub(crate) fn needs_guard(text: &[u8]) -> bool {
    let text = &text[text.iter().take_while(|&&byte| byte == b'\'').count()..];
    let wide = ["\u{ff1d}", "\u{ff0b}", "\u{ff0d}", "\u{ff20}"].iter().any(|sign| text.starts_with(sign.as_bytes()));
    wide || matches!(text.first(), Some(b'\t' | b'\r' | b'\n'))
        || matches!(text.trim_ascii_start().first(), Some(b'=' | b'+' | b'-' | b'@'))
}

pub(crate) fn guarded(text: &[u8]) -> Cow<'_, [u8]> {
    if needs_guard(text) { [b"'", text].concat().into() } else { text.into() }
}

/// Quotes whatever an import could otherwise take for NULL, for padding, for a byte-order mark or for another delimiter.
pub(crate) fn write_csv_text(out: &mut impl Write, text: &[u8]) -> io::Result<()> {
    let is_plain =
        !text.is_empty() && text.trim_ascii().len() == text.len() && !text.starts_with("\u{feff}".as_bytes());
    if is_plain && !text.iter().any(|byte| b",\"\r\n;\t|".contains(byte)) {
        return out.write_all(text);
    }
    for part in text.split(|&byte| byte == b'"') {
        [b"\"", part, b"\""].into_iter().try_for_each(|bytes| out.write_all(bytes))?;
    }
    Ok(())
}

/// Writes the line that names the columns.
pub fn write_csv_header<'a>(
    out: &mut impl Write,
    names: impl Iterator<Item = &'a str>,
    delimiter: u8,
    guards: bool,
) -> io::Result<()> {
    write_csv_row(out, names.map(|name| (Cell::Bytes(name.as_bytes()), Type::Text)), delimiter, guards)
}

fn write_csv_row<'a>(
    out: &mut impl Write,
    cells: impl Iterator<Item = (Cell<'a>, Type)>,
    delimiter: u8,
    guards: bool,
) -> io::Result<()> {
    for (index, cell) in cells.enumerate() {
        out.write_all(&[delimiter][..index.min(1)])?;
        match cell {
            (Cell::Null, _) => {}
            (Cell::Bytes(text), Type::Text) if guards => write_csv_text(out, &guarded(text))?,
            (Cell::Float(f64::NEG_INFINITY), _) if guards => out.write_all(b"'-Infinity")?,
            (Cell::Bytes(text), Type::Text) | (Cell::Bytes(text @ []), _) => write_csv_text(out, text)?,
            (cell, ty) => write!(out, "{}", cell.to_value(ty))?,
        }
    }
    out.write_all(b"\n")
}

fn columns(batch: &RecordBatch) -> io::Result<Vec<(ColumnView<'_>, Type)>> {
    let columns =
        batch.columns().iter().map(|column| Ok((ColumnView::new(column)?, logical_type(column.data_type())?)));
    columns.collect::<es2_types::Result<_>>().map_err(io::Error::other)
}

/// Writes a batch as CSV. With `guards`, text that a spreadsheet would compute gets an apostrophe in front.
pub fn write_csv(out: &mut impl Write, batch: &RecordBatch, delimiter: u8, guards: bool) -> io::Result<()> {
    let columns = columns(batch)?;
    (0..batch.num_rows()).try_for_each(|row| {
        write_csv_row(out, columns.iter().map(|(view, ty)| (view.cell(row), *ty)), delimiter, guards)
    })
}

/// Writes a batch as JSON Lines, with every digit of its numbers.
pub fn write_json_lines(out: &mut impl Write, batch: &RecordBatch) -> io::Result<()> {
    let names: Vec<_> =
        batch.schema_ref().fields().iter().map(|it| format!("{}:", serde_json::Value::from(&**it.name()))).collect();
    let columns = columns(batch)?;
    for row in 0..batch.num_rows() {
        for (index, (name, (view, ty))) in names.iter().zip(&columns).enumerate() {
            out.write_all(if index == 0 { b"{" } else { b"," })?;
            out.write_all(name.as_bytes())?;
            match (view.cell(row), *ty) {
                (Cell::Null, _) => out.write_all(b"null")?,
                (Cell::Bytes(text), Type::Text) => serde_json::to_writer(&mut *out, &String::from_utf8_lossy(text))?,
                // JSON has no number for NaN and the infinities.
                (cell @ Cell::Float(float), ty) if !float.is_finite() => write!(out, "\"{}\"", cell.to_value(ty))?,
                (cell, ty) if is_number(ty) || ty == Type::Boolean => write!(out, "{}", cell.to_value(ty))?,
                (cell, ty) => write!(out, "\"{}\"", cell.to_value(ty))?,
            }
        }
        out.write_all(b"}\n")?;
    }
    Ok(())
}
