//! Rows in each output format.

use std::io::{self, BufWriter, IsTerminal, StdoutLock, Write};

use es2::arrow::array::RecordBatch;
use es2::arrow::datatypes::SchemaRef;
use es2::arrow::error::ArrowError;
use es2::arrow::ipc::writer::StreamWriter;
use es2::{Type, Value};
use es2_import::export::text::{write_csv, write_csv_header, write_json_lines};
use es2_types::coerce::is_number;
use es2_types::column::{ColumnView, batch_of, logical_type, schema_of};
use unicode_width::UnicodeWidthStr;

use crate::args::Format;
use crate::{Failure, Outcome};

/// A table's widths come from this many rows, so that the rest need not be held.
const MEASURED_ROWS: usize = 1000;
const MEASURED_BYTES: usize = 1 << 20;
/// A longer cell is printed whole, but does not widen its column.
const WIDEST_COLUMN: usize = 100;

type Out = BufWriter<StdoutLock<'static>>;

pub struct Printer {
    types: Vec<Type>,
    style: Style,
}

enum Style {
    Csv(Out),
    Jsonl(Out),
    Table(Out, Grid),
    Arrow(Box<StreamWriter<Out>>),
}

impl From<ArrowError> for Failure {
    fn from(error: ArrowError) -> Self {
        if let ArrowError::IoError(_, cause) = error { Self::Output(cause) } else { Self::Engine(error.into()) }
    }
}

impl Printer {
    pub fn new(schema: SchemaRef, format: Option<Format>) -> Outcome<Self> {
        let mut out = BufWriter::with_capacity(1 << 16, io::stdout().lock());
        let types =
            schema.fields().iter().map(|field| logical_type(field.data_type())).collect::<es2::Result<Vec<_>>>()?;
        let names = schema.fields().iter().map(|field| field.name().as_str());
        let style = match format.unwrap_or(if io::stdout().is_terminal() { Format::Table } else { Format::Csv }) {
            Format::Csv => write_csv_header(&mut out, names, b',', false).map(|()| Style::Csv(out))?,
            Format::Jsonl => Style::Jsonl(out),
            Format::Table | Format::Ddl | Format::Mermaid => {
                Style::Table(out, Grid::new(names, types.iter().map(|&ty| is_number(ty)).collect()))
            }
            Format::Arrow => Style::Arrow(Box::new(StreamWriter::try_new(out, &schema)?)),
        };
        Ok(Self { types, style })
    }

    pub fn print(&mut self, batch: &RecordBatch) -> Outcome {
        match &mut self.style {
            Style::Arrow(writer) => writer.write(batch)?,
            Style::Csv(out) => write_csv(out, batch, b',', false)?,
            Style::Jsonl(out) => write_json_lines(out, batch)?,
            Style::Table(out, grid) => {
                let views = batch.columns().iter().map(ColumnView::new).collect::<es2::Result<Vec<_>>>()?;
                for row in 0..batch.num_rows() {
                    grid.push(
                        out,
                        views.iter().zip(&self.types).map(|(view, &ty)| view.cell(row).to_value(ty).to_string()),
                    )?;
                }
            }
        }
        Ok(())
    }

    pub fn finish(self) -> Outcome {
        let mut out = match self.style {
            Style::Csv(out) | Style::Jsonl(out) => out,
            Style::Arrow(writer) => writer.into_inner()?,
            Style::Table(mut out, grid) => grid.finish(&mut out).map(|()| out)?,
        };
        Ok(out.flush()?)
    }
}

/// Prints rows whose values have the types of `columns`.
pub fn values(columns: &[(&str, Type)], rows: &[Vec<Value>], format: Option<Format>) -> Outcome {
    let batch = batch_of(schema_of(columns.iter().copied()), rows.iter().map(|row| &row[..]))?;
    let mut printer = Printer::new(batch.schema(), format)?;
    printer.print(&batch)?;
    printer.finish()
}

/// Text in aligned columns under a header.
pub struct Grid {
    is_right_aligned: Vec<bool>,
    /// The header and the first rows, until the widths are known.
    held: Vec<Vec<String>>,
    held_bytes: usize,
    widths: Vec<usize>,
}

impl Grid {
    pub fn new<'a>(names: impl Iterator<Item = &'a str>, is_right_aligned: Vec<bool>) -> Self {
        Self { is_right_aligned, held: vec![names.map(printable).collect()], held_bytes: 0, widths: Vec::new() }
    }

    pub fn push(&mut self, out: &mut impl Write, cells: impl IntoIterator<Item = String>) -> io::Result<()> {
        let cells: Vec<_> = cells.into_iter().map(|cell| printable(&cell)).collect();
        if self.held.is_empty() {
            return self.write(out, &cells);
        }
        self.held_bytes += cells.iter().map(|cell| size_of::<String>() + cell.len()).sum::<usize>();
        self.held.push(cells);
        if self.held.len() > MEASURED_ROWS || self.held_bytes > MEASURED_BYTES { self.release(out) } else { Ok(()) }
    }

    pub fn finish(mut self, out: &mut impl Write) -> io::Result<()> {
        if self.held.is_empty() { Ok(()) } else { self.release(out) }
    }

    fn release(&mut self, out: &mut impl Write) -> io::Result<()> {
        let mut rows = std::mem::take(&mut self.held);
        let width = |column: usize| rows.iter().map(|row| row[column].width().min(WIDEST_COLUMN)).max().unwrap_or(0);
        self.widths = (0..self.is_right_aligned.len()).map(width).collect();
        rows.insert(1, self.widths.iter().map(|&width| "-".repeat(width)).collect());
        rows.iter().try_for_each(|row| self.write(out, row))
    }

    fn write(&self, out: &mut impl Write, cells: &[String]) -> io::Result<()> {
        let padded = cells.iter().zip(&self.widths).zip(&self.is_right_aligned).map(|((cell, width), &is_right)| {
            let padding = " ".repeat(width.saturating_sub(cell.width()));
            if is_right { padding + cell } else { format!("{cell}{padding}") }
        });
        writeln!(out, "{}", padded.collect::<Vec<_>>().join("  ").trim_end_matches(' '))
    }
}

/// Text that a terminal shows and does not obey.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        let reorders = matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        if c.is_control() || reorders { shown.extend(c.escape_default()) } else { shown.push(c) }
    }
    shown
}

/// `1 row`, `2 rows`.
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
