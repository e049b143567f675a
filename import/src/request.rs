use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use es2_types::{Expr, Index, Partitioning};

/// What an import does with the rows that a table has already.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum ImportMode {
    /// Keeps them, and fails if a key is among them.
    #[default]
    Append,
    /// Replaces those with the same keys.
    Upsert,
    /// Deletes them all.
    Replace,
}

/// How to read CSV, where the file does not show it.
#[derive(Clone, Debug, Default)]
pub struct CsvOptions {
    pub(crate) delimiter: Option<char>,
    pub(crate) encoding: Option<String>,
    pub(crate) skip_lines: u64,
    pub(crate) no_header: bool,
    pub(crate) no_quotes: bool,
}

impl CsvOptions {
    /// Finds everything out from the file.
    pub fn new() -> Self {
        Self::default()
    }

    /// The ASCII character between cells. By default it is found among comma, semicolon, tab and bar.
    #[must_use]
    pub fn delimiter(self, delimiter: char) -> Self {
        Self { delimiter: Some(delimiter), ..self }
    }

    /// The encoding, such as `windows-1252`, of a file that is neither UTF-8 nor UTF-16. A byte-order mark overrides it.
    #[must_use]
    pub fn encoding(self, label: impl Into<String>) -> Self {
        Self { encoding: Some(label.into()), ..self }
    }

    /// Ignores this many lines at the top, such as a title.
    #[must_use]
    pub fn skip_lines(self, skip_lines: u64) -> Self {
        Self { skip_lines, ..self }
    }

    /// Whether the first row names the columns, as it does by default. If not, they are the table's in order, or
    /// `column1`, `column2` and so on in a new table.
    #[must_use]
    pub fn header(self, has_header: bool) -> Self {
        Self { no_header: !has_header, ..self }
    }

    /// Whether `"` encloses cells, as it does by default. If not, it is a character like any other.
    #[must_use]
    pub fn quotes(self, has_quotes: bool) -> Self {
        Self { no_quotes: !has_quotes, ..self }
    }
}

/// Is told the bytes read and the bytes in all, from several threads.
pub type Progress = Arc<dyn Fn(u64, u64) + Send + Sync>;

/// What to do with an import's input.
#[derive(Default)]
pub struct Request {
    /// The table for all of it. By default each file goes to the table that has its stem for a name.
    pub table: Option<String>,
    /// The key of a new table.
    pub key: Vec<String>,
    /// How a new table is partitioned.
    pub partitioning: Option<Partitioning>,
    /// The column groups of a new table.
    pub groups: Option<Vec<Vec<String>>>,
    /// The indexes of a new table.
    pub indexes: Vec<Index>,
    /// What becomes of rows that are there.
    pub mode: ImportMode,
    /// The columns to take; none for all.
    pub columns: Vec<String>,
    /// The rows to take.
    pub filter: Option<Expr>,
    /// How to read CSV.
    pub csv: CsvOptions,
    /// Who is told how far it is.
    pub progress: Option<Progress>,
    /// Once set, the import stops, unless it is already committing.
    pub cancelled: Arc<AtomicBool>,
}

/// What an import did.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ImportReport {
    /// One entry for each table.
    pub tables: Vec<ImportedTable>,
    /// What a person should know of how the input was read.
    pub notices: Vec<String>,
}

/// What an import did to one table.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ImportedTable {
    /// The table's name.
    pub name: String,
    /// Whether the import created it.
    pub created: bool,
    /// Rows imported.
    pub rows: u64,
    /// Rows that were there and were replaced or deleted.
    pub replaced_rows: u64,
}
