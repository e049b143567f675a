use std::fmt;
use std::io::Write;
use std::path::Path;

use es2_import::export::{Destination, ExportRequest, export};

use crate::db::Place;
use crate::import::{CancelOnDrop, owned};
use crate::{Db, ExportReport, Expr, FileFormat, ImportMode, Result, remote};

/// Where one snapshot of a table goes, for [`Db::export`].
#[must_use]
pub struct Export {
    destination: Destination,
    request: ExportRequest,
}

impl fmt::Debug for Export {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Export").finish_non_exhaustive()
    }
}

impl Export {
    fn to(destination: Destination) -> Self {
        Self { destination, request: ExportRequest::default() }
    }

    /// An export to a file, in the format that its extension names. It replaces any file there once it is whole.
    /// Beside CSV and JSON Lines goes a file with the table's definition, which ends in `.es2-schema`.
    pub fn path(path: impl AsRef<Path>) -> Self {
        Self::to(Destination::Path(path.as_ref().into()))
    }

    /// An export to a stream, by default as CSV.
    pub fn writer(writer: impl Write + Send + 'static) -> Self {
        Self::to(Destination::Stream(Box::new(writer)))
    }

    /// An export to a table in a MySQL or MariaDB database, which is created if there is none.
    pub fn mysql(url: impl Into<String>) -> Self {
        Self::to(Destination::Mysql(url.into()))
    }

    /// Takes only these columns.
    pub fn columns(mut self, columns: impl IntoIterator<Item: AsRef<str>>) -> Self {
        self.request.columns = owned(columns);
        self
    }

    /// Takes only the rows that meet this condition, and any given before.
    pub fn filter(mut self, condition: Expr) -> Self {
        self.request.filter = self.request.filter.into_iter().chain([condition]).reduce(Expr::and);
        self
    }

    /// CSV, JSON Lines, Parquet or Arrow, whatever the file's name.
    pub fn format(mut self, format: FileFormat) -> Self {
        self.request.format = Some(format);
        self
    }

    /// Whether CSV is meant for a spreadsheet. It then has a byte-order mark, and text that could be taken for a
    /// formula has an apostrophe in front.
    pub fn for_spreadsheet(mut self, is_for_spreadsheet: bool) -> Self {
        self.request.is_for_spreadsheet = is_for_spreadsheet;
        self
    }

    /// The table's name in MySQL, if it is not to be its own.
    pub fn table(mut self, name: impl Into<String>) -> Self {
        self.request.table = Some(name.into());
        self
    }

    /// What becomes of the rows that MySQL's table has already.
    pub fn mode(mut self, mode: ImportMode) -> Self {
        self.request.mode = mode;
        self
    }
}

impl Db {
    /// Writes one snapshot of a table. After an error, or if the future is dropped, a file or MySQL is as it was.
    pub async fn export(&self, table: &str, to: Export) -> Result<ExportReport> {
        let (Export { destination, request }, table) = (to, table.to_owned());
        let _cancel = CancelOnDrop(request.cancelled.clone());
        let place = self.place.clone();
        let work = move || match place {
            Place::Here(shared) => export(&shared.database, &table, destination, &request),
            Place::Server(client, config) => remote::export(&client, table, destination, &request, &config),
        };
        self.runner.run(work).await
    }
}
