//! Export: one snapshot of a table, to a file or to MySQL, with its definition so that an import gives the same table.

mod file;
mod mysql;
pub(crate) mod target;
pub mod text;

use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use arrow::array::RecordBatch;
use es2_access::{BoundScan, Database, ScanRequest};
use es2_catalog::TableDef;
use es2_storage::Snapshot;
use es2_types::expr::exact_column;
use es2_types::{Expr, Result, err};

use crate::progress::go_on;
use crate::template::{Exported, Shaped, Template, detached};
use crate::{FileFormat, ImportMode};

/// Where an export goes.
pub enum Destination {
    /// A file.
    Path(PathBuf),
    /// A stream.
    Stream(Box<dyn Write + Send>),
    /// A `mysql://` URL.
    Mysql(String),
}

/// What to export, and how.
#[derive(Default)]
pub struct ExportRequest {
    /// The columns to take; none for all.
    pub columns: Vec<String>,
    /// The rows to take.
    pub filter: Option<Expr>,
    /// The format, if no name shows it.
    pub format: Option<FileFormat>,
    /// CSV is meant for a spreadsheet.
    pub is_for_spreadsheet: bool,
    /// The table's name in MySQL.
    pub table: Option<String>,
    /// What becomes of the rows that MySQL's table has.
    pub mode: ImportMode,
    /// Once set, the export stops.
    pub cancelled: Arc<AtomicBool>,
}

/// What an export did.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ExportReport {
    /// Rows written.
    pub rows: u64,
    /// What a person should know.
    pub notices: Vec<String>,
}

/// The rows to export, which can be read more than once.
struct Selection<'a> {
    db: &'a Database,
    snapshot: Snapshot,
    scan: ScanRequest,
    request: &'a ExportRequest,
    definition: Exported,
}

impl Selection<'_> {
    /// Gives each batch to `visit`, and counts the rows.
    fn read(&self, mut visit: impl FnMut(&RecordBatch) -> Result<()>) -> Result<u64> {
        let (scan, mut count) = (BoundScan::bind(&self.scan, &self.snapshot)?.open(self.db, &self.snapshot)?, 0);
        while let Some(rows) = scan.next_rows()? {
            go_on(&self.request.cancelled).map_err(|error| error.context("the export"))?;
            count += rows.0 as u64;
            visit(&scan.to_batch(rows)?)?;
        }
        Ok(count)
    }
}

/// Whether a row's key has NULL in it, as only that of a view can.
fn has_null_group(db: &Database, snapshot: &Snapshot, def: &TableDef) -> Result<bool> {
    let nullable = def.key.iter().filter(|&&column| def.stored.field(column).is_nullable() && !def.has_hidden_key());
    let filter = nullable.map(|&column| exact_column(&*def.names[column]).is_null()).reduce(Expr::or);
    let request = ScanRequest { id: Some(def.id), filter, counts: true, limit: Some(1), ..ScanRequest::default() };
    Ok(request.filter.is_some() && BoundScan::bind(&request, snapshot)?.open(db, snapshot)?.count()? > 0)
}

/// Exports a table from one snapshot.
pub fn export(db: &Database, table: &str, destination: Destination, request: &ExportRequest) -> Result<ExportReport> {
    let (snapshot, mut notices) = (db.store.snapshot()?, Vec::new());
    let state = snapshot.table_named(table)?.clone();
    let (columns, filter) = (request.columns.clone(), request.filter.clone());
    let scan = ScanRequest { id: Some(state.def.id), columns, filter, ..ScanRequest::default() };
    let shaped = |&column: &usize| {
        let name = &*state.def.names[column];
        Shaped { former: name, name, ty: state.def.types[column], has_nulls: false }
    };
    let shaped: Vec<_> = BoundScan::bind(&scan, &snapshot)?.spec().columns.iter().map(shaped).collect();
    let schema = Template { schema: state.def.schema.clone(), last_key: 0 }.reshape(&shaped, &[], &mut Vec::new());
    let schema = if has_null_group(db, &snapshot, &state.def)? {
        notices.push("a group of the view is NULL, so the copy has no key".into());
        schema.key([""; 0])
    } else {
        schema
    };
    let last_key = if schema.is_auto_increment() { state.greatest_key() } else { 0 };
    let table = detached(&state.def.name, &schema)?;
    let definition = Exported { version: Exported::VERSION, table, last_key, guarded: request.is_for_spreadsheet };
    let selection = Selection { db, snapshot, scan, request, definition };
    let rows = match destination {
        Destination::Mysql(_) if request.is_for_spreadsheet || request.format.is_some() => {
            return Err(err!(InvalidInput, "a format is for a file, and not for MySQL"));
        }
        Destination::Mysql(url) => mysql::write(&selection, &url, &mut notices)?,
        _ if request.table.is_some() || request.mode != ImportMode::Append => {
            return Err(err!(InvalidInput, "--table and --mode are for MySQL; a file is always replaced"));
        }
        Destination::Path(path) => file::write_file(&selection, &path, &mut notices)?,
        Destination::Stream(mut stream) => file::write_stream(&selection, &mut stream)?,
    };
    Ok(ExportReport { rows, notices })
}
