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
use es2_access::{BoundScan, Database, Projection, ScanRequest};
use es2_catalog::{TableDef, TableId};
use es2_storage::{Snapshot, TableState};
use es2_types::expr::exact_column;
use es2_types::{Expr, Result, err};
use serde::{Deserialize, Serialize};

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

/// Opens a scan of the rows to export, each time on the same snapshot.
pub type Reader<'a> = &'a dyn Fn(ScanRequest) -> Result<Box<dyn Iterator<Item = Result<RecordBatch>>>>;

/// What is known of an export before any row is read.
#[derive(Serialize, Deserialize)]
pub struct Outline {
    table: TableId,
    /// In the form that is written beside the rows.
    definition: String,
    notices: Vec<String>,
}

/// The rows to export, which can be read more than once.
struct Selection<'a> {
    reader: Reader<'a>,
    scan: ScanRequest,
    request: &'a ExportRequest,
    definition: Exported,
    work_bytes: usize,
}

impl Selection<'_> {
    /// Gives each batch to `visit`, and counts the rows.
    fn read(&self, mut visit: impl FnMut(&RecordBatch) -> Result<()>) -> Result<u64> {
        (self.reader)(self.scan.clone())?.try_fold(0, |count, batch| {
            go_on(&self.request.cancelled).map_err(|error| error.context("the export"))?;
            batch.and_then(|batch| visit(&batch).map(|()| count + batch.num_rows() as u64))
        })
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
    let snapshot = db.store.snapshot()?;
    let outline = outline(db, &snapshot, snapshot.table_named(table)?, &request.columns)?;
    let reader: Reader<'_> = &|request| {
        let scan = BoundScan::bind(&request, &snapshot)?.open(db, &snapshot)?;
        Ok(Box::new(std::iter::from_fn(move || scan.next_batch().transpose())))
    };
    write(outline, reader, destination, request, db.store.config().work_bytes)
}

/// The outline of an export of some columns, or of all.
pub fn outline(db: &Database, snapshot: &Snapshot, state: &TableState, columns: &[String]) -> Result<Outline> {
    let mut notices = Vec::new();
    let shaped = |&column: &usize| {
        let name = &*state.def.names[column];
        Shaped { former: name, name, ty: state.def.types[column], has_nulls: false }
    };
    let shaped: Vec<_> = Projection::new(&state.def, columns)?.columns().iter().map(shaped).collect();
    let schema = Template { schema: state.def.schema.clone(), last_key: 0 }.reshape(&shaped, &[], &mut Vec::new());
    let schema = if has_null_group(db, snapshot, &state.def)? {
        notices.push("a group of the view is NULL, so the copy has no key".into());
        schema.key([""; 0])
    } else {
        schema
    };
    let last_key = if schema.is_auto_increment() { state.greatest_key() } else { 0 };
    let table = detached(&state.def.name, &schema)?;
    let definition = file::json(&Exported { version: Exported::VERSION, table, last_key, guarded: false })?;
    Ok(Outline { table: state.def.id, definition, notices })
}

/// Writes the rows that `reader` gives, and holds no more than about `work_bytes` of them.
pub fn write(
    Outline { table, definition, mut notices }: Outline,
    reader: Reader<'_>,
    destination: Destination,
    request: &ExportRequest,
    work_bytes: usize,
) -> Result<ExportReport> {
    let (columns, filter) = (request.columns.clone(), request.filter.clone());
    let scan = ScanRequest { id: Some(table), columns, filter, ..ScanRequest::default() };
    // A wrong condition is told before the destination is touched.
    drop(reader(ScanRequest { limit: Some(0), ..scan.clone() })?);
    let definition = Exported::parse(definition.as_bytes(), "the table's definition")?;
    let definition = Exported { guarded: request.is_for_spreadsheet, ..definition };
    let selection = Selection { reader, scan, request, definition, work_bytes };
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
