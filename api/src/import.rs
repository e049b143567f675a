use std::fmt;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use es2_import::{Input, Request};

use crate::{CsvOptions, Db, Expr, ImportMode, ImportReport, Index, Partitioning, Result};

/// A bulk import of CSV, for [`Db::import`].
///
/// Each file goes to the table that has its stem for a name, unless [`Self::table`] names one for all. A table that
/// does not exist is created, with the types that hold every cell without loss.
#[must_use]
pub struct Import {
    inputs: Vec<Input>,
    request: Request,
}

impl fmt::Debug for Import {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Import").finish_non_exhaustive()
    }
}

fn owned(names: impl IntoIterator<Item: AsRef<str>>) -> Vec<String> {
    names.into_iter().map(|name| name.as_ref().into()).collect()
}

impl Import {
    fn empty() -> Self {
        Self { inputs: Vec::new(), request: Request::default() }
    }

    /// An import of a file, of the CSV files in a folder, or of the files that match a glob.
    pub fn path(path: impl AsRef<Path>) -> Self {
        Self::empty().and_path(path)
    }

    /// An import of a stream, which messages call `name`. It needs [`Self::table`].
    pub fn reader(name: impl Into<String>, reader: impl Read + Send + 'static) -> Self {
        Self::empty().and_reader(name, reader)
    }

    /// Adds a file, a folder or a glob.
    pub fn and_path(mut self, path: impl AsRef<Path>) -> Self {
        self.inputs.push(Input::Path(path.as_ref().into()));
        self
    }

    /// Adds a stream.
    pub fn and_reader(mut self, name: impl Into<String>, reader: impl Read + Send + 'static) -> Self {
        self.inputs.push(Input::Stream(name.into(), Box::new(reader)));
        self
    }

    /// The table for all the input.
    pub fn table(self, name: impl Into<String>) -> Self {
        Self { request: Request { table: Some(name.into()), ..self.request }, ..self }
    }

    /// The key of a new table. Without one, it gets a hidden key.
    pub fn key(self, columns: impl IntoIterator<Item: AsRef<str>>) -> Self {
        Self { request: Request { key: owned(columns), ..self.request }, ..self }
    }

    /// How a new table is partitioned.
    pub fn partition_by(self, partitioning: Partitioning) -> Self {
        Self { request: Request { partitioning: Some(partitioning), ..self.request }, ..self }
    }

    /// The column groups of a new table, as [`Schema::column_groups`](crate::Schema::column_groups) gives them.
    pub fn column_groups(self, groups: impl IntoIterator<Item: IntoIterator<Item: AsRef<str>>>) -> Self {
        Self { request: Request { groups: Some(groups.into_iter().map(owned).collect()), ..self.request }, ..self }
    }

    /// Adds an index to a new table, built with the import. A table that exists must have it already.
    pub fn index(mut self, index: Index) -> Self {
        self.request.indexes.push(index);
        self
    }

    /// What becomes of the rows that the table has already.
    pub fn mode(self, mode: ImportMode) -> Self {
        Self { request: Request { mode, ..self.request }, ..self }
    }

    /// Takes only these columns of the input.
    pub fn columns(self, columns: impl IntoIterator<Item: AsRef<str>>) -> Self {
        Self { request: Request { columns: owned(columns), ..self.request }, ..self }
    }

    /// Takes only the rows that meet this condition, and any given before. It may test any column of the input.
    pub fn filter(mut self, condition: Expr) -> Self {
        self.request.filter = self.request.filter.into_iter().chain([condition]).reduce(Expr::and);
        self
    }

    /// How to read CSV, where the file does not show it.
    pub fn csv(self, csv: CsvOptions) -> Self {
        Self { request: Request { csv, ..self.request }, ..self }
    }

    /// Calls `report`, from several threads, with the bytes read and the bytes in all. The second number grows if a
    /// file must be read again, or sorted.
    pub fn on_progress(self, report: impl Fn(u64, u64) + Send + Sync + 'static) -> Self {
        Self { request: Request { progress: Some(Arc::new(report)), ..self.request }, ..self }
    }
}

struct CancelOnDrop(Arc<AtomicBool>);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

impl Db {
    /// Runs an import. All its rows, in all its tables, become visible at once; after an error, none does.
    /// Dropping the future cancels it, unless it is already committing. It fails with a conflict if a table's
    /// columns or name change meanwhile.
    pub async fn import(&self, import: Import) -> Result<ImportReport> {
        let Import { inputs, request } = import;
        let (shared, _cancel) = (self.shared.clone(), CancelOnDrop(request.cancelled.clone()));
        self.runner.run(move || shared.importer.run(&shared.database, inputs, request)).await
    }
}
