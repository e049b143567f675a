//! Bad rows that are set aside, and the file that they go to.

use std::io::{self, Write};
use std::path::Path;

use es2_types::{Result, err};
use parking_lot::Mutex;

use crate::adaptors::spool::{Extent, Spool};
use crate::block::{BadRow, Head};
use crate::export::target::Pending;
use crate::export::text::{guarded, write_csv_text};
use crate::source::{format_by_name, shown};
use crate::{FileFormat, Request};

const COLUMNS: [&str; 5] = ["source", "line", "column", "reason", "row"];

/// The bad rows of one pass over a table's input. Threads find them in any order.
pub(crate) struct Rejects<'a> {
    spool: &'a Spool,
    is_json: bool,
    /// With the source and the number of each one's first row.
    extents: Mutex<Vec<((usize, u64), Extent)>>,
}

pub(crate) fn is_json(path: &Path) -> bool {
    format_by_name(path) == Some(FileFormat::Json)
}

impl<'a> Rejects<'a> {
    pub fn new(request: &Request, spool: &'a Spool) -> Self {
        Self { spool, is_json: request.rejects.as_deref().is_some_and(is_json), extents: Mutex::default() }
    }

    pub fn rows(&self) -> u64 {
        self.extents.lock().iter().map(|(_, extent)| extent.rows).sum()
    }

    pub fn add(&self, source: usize, head: &Head, rows: &[BadRow]) -> Result<()> {
        let (Some(first), mut bytes) = (rows.first(), Vec::new()) else { return Ok(()) };
        for row in rows {
            let (column, reason) = (row.cell.and_then(|cell| head.column_name(cell)), row.error.to_string());
            if self.is_json {
                let cells = [(&*head.name).into(), row.line.into(), column.into(), reason.into(), (&*row.text).into()];
                let member = |(name, cell): (&&str, serde_json::Value)| format!("\"{name}\":{cell}");
                bytes.extend(
                    format!("{{{}}}\n", COLUMNS.iter().zip(cells).map(member).collect::<Vec<_>>().join(",")).bytes(),
                );
                continue;
            }
            let cells = [&head.name, &row.line.to_string(), column.unwrap_or_default(), &reason, &row.text];
            for (cell, end) in cells.into_iter().zip(*b",,,,\n") {
                // People open this file in a spreadsheet, and its cells come from anywhere.
                let _ = (!cell.is_empty()).then(|| write_csv_text(&mut bytes, &guarded(cell.as_bytes())));
                bytes.push(end);
            }
        }
        let extent = self.spool.append(&bytes, rows.len() as u64)?;
        self.extents.lock().push(((source, first.number), extent));
        Ok(())
    }
}

/// Writes the bad rows of all tables, each table's in the order of its input.
pub(crate) fn write<'a>(file: &mut Pending, path: &Path, tables: impl Iterator<Item = &'a Rejects<'a>>) -> Result<()> {
    let failed = |error: io::Error| err!(Unavailable, "cannot write {}: {error}", shown(path));
    if !is_json(path) {
        writeln!(file, "{}", COLUMNS.join(",")).map_err(failed)?;
    }
    let mut bytes = Vec::new();
    for table in tables {
        let mut extents = table.extents.lock();
        extents.sort_by_key(|(first, _)| *first);
        for (_, extent) in extents.iter() {
            table.spool.read(extent, &mut bytes)?;
            file.write_all(&bytes).map_err(failed)?;
        }
    }
    Ok(())
}
