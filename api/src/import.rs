use std::fmt;
use std::io::Read;
use std::ops::ControlFlow;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use arrow::array::RecordBatchReader;
use es2_import::{Input, Request};

use crate::db::Place;
use crate::{
    CsvOptions, Db, Expr, FileFormat, FollowEvent, ImportMode, ImportReport, Index, Partitioning, Result, Type, remote,
};

/// A bulk import of files, streams, Arrow batches or MySQL tables, for [`Db::import`] and [`Db::follow`].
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

pub(crate) fn owned(names: impl IntoIterator<Item: AsRef<str>>) -> Vec<String> {
    names.into_iter().map(|name| name.as_ref().into()).collect()
}

impl Import {
    fn empty() -> Self {
        Self { inputs: Vec::new(), request: Request::default() }
    }

    /// An import of a file, of the files in a folder, or of the files that match a glob.
    pub fn path(path: impl AsRef<Path>) -> Self {
        Self::empty().and_path(path)
    }

    /// An import of a stream, which messages call `name`. Unless it is a dump, it needs [`Self::table`].
    pub fn reader(name: impl Into<String>, reader: impl Read + Send + 'static) -> Self {
        Self::empty().and_reader(name, reader)
    }

    /// An import of Arrow batches, which messages call `name`. It needs [`Self::table`].
    pub fn batches(name: impl Into<String>, batches: impl RecordBatchReader + Send + 'static) -> Self {
        Self::empty().and_batches(name, batches)
    }

    /// An import of a MySQL or MariaDB database, `mysql://user[:password]@host[:port]/database`, from one snapshot.
    pub fn mysql(url: impl Into<String>) -> Self {
        Self::empty().and_mysql(url)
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

    /// Adds Arrow batches.
    pub fn and_batches(mut self, name: impl Into<String>, batches: impl RecordBatchReader + Send + 'static) -> Self {
        self.inputs.push(Input::Batches(name.into(), Box::new(batches)));
        self
    }

    /// Adds a MySQL or MariaDB database.
    pub fn and_mysql(mut self, url: impl Into<String>) -> Self {
        self.inputs.push(Input::Mysql(url.into()));
        self
    }

    /// Takes only these tables of MySQL or of a dump.
    pub fn tables(self, tables: impl IntoIterator<Item: AsRef<str>>) -> Self {
        Self { request: Request { tables: owned(tables), ..self.request }, ..self }
    }

    /// The table for all the input. Where MySQL or a dump has several, and [`Self::tables`] names none, it is also
    /// the one that is taken.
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

    /// Gives a column of the input, or with `table.column` that of one table, another name.
    pub fn rename(mut self, column: impl Into<String>, to: impl Into<String>) -> Self {
        self.request.renames.push((column.into(), to.into()));
        self
    }

    /// Gives a new table's column, named in the same way, a type. A value that does not fit makes a bad row.
    pub fn column_type(mut self, column: impl Into<String>, ty: Type) -> Self {
        self.request.types.push((column.into(), ty));
        self
    }

    /// What the files and streams hold, where neither their names nor their contents show it.
    pub fn format(self, format: FileFormat) -> Self {
        Self { request: Request { format: Some(format), ..self.request }, ..self }
    }

    /// Where the rows are: the member of a JSON object that holds them, the name of their XML element, or the `id` or
    /// the number of an HTML table.
    pub fn records(self, name: impl Into<String>) -> Self {
        Self { request: Request { records: Some(name.into()), ..self.request }, ..self }
    }

    /// Sets bad rows aside in this file, each with the reason. Otherwise the first stops the import.
    pub fn rejects(self, path: impl AsRef<Path>) -> Self {
        Self { request: Request { rejects: Some(path.as_ref().into()), ..self.request }, ..self }
    }

    /// Whether only to read the input, and to report the tables that it would make or fill.
    pub fn dry_run(self, is_dry_run: bool) -> Self {
        Self { request: Request { is_dry_run, ..self.request }, ..self }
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

pub(crate) struct CancelOnDrop(pub Arc<AtomicBool>);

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
        let _cancel = CancelOnDrop(request.cancelled.clone());
        if let Some(client) = self.client() {
            return remote::import(client.clone(), self.runner, inputs, request).await;
        }
        let shared = self.shared()?.clone();
        self.runner.run(move || shared.importer.run(&shared.database, inputs, &request)).await
    }

    /// Copies the tables of an [`Import::mysql`], unless that has been done, and then applies the server's changes.
    /// It goes on until `observe` breaks, the future is dropped, or a change cannot be applied. A later call, also
    /// after a crash, resumes with the very next transaction; with [`ImportMode::Replace`] it copies anew.
    pub async fn follow(
        &self,
        import: Import,
        mut observe: impl FnMut(FollowEvent) -> ControlFlow<()> + Send + 'static,
    ) -> Result<()> {
        let Import { inputs, request } = import;
        let (place, _cancel) = (self.place.clone(), CancelOnDrop(request.cancelled.clone()));
        let follow = move || match place {
            Place::Here(shared) => shared.importer.follow(&shared.database, inputs, &request, &mut observe),
            Place::Server(client, _) => remote::follow(&client, inputs, request, &mut observe),
        };
        self.runner.run(follow).await
    }
}
