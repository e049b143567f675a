use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use es2_catalog::Rights;
use es2_types::{Expr, Index, Partitioning, Schema, Type};
use serde::{Deserialize, Serialize};

/// What an import does with the rows that a table has already.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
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

/// What a file holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum FileFormat {
    /// CSV, or other delimited text.
    Csv,
    /// JSON Lines. An import also takes an array of objects.
    Json,
    /// XML; only for an import.
    Xml,
    /// HTML with tables; only for an import.
    Html,
    /// Parquet.
    Parquet,
    /// Arrow IPC.
    Arrow,
    /// A MySQL dump or script; only for an import.
    Dump,
}

/// The order of a date's parts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum DateOrder {
    /// 31/05/2024.
    DayFirst,
    /// 05/31/2024.
    MonthFirst,
    /// 24/05/31.
    YearFirst,
}

/// How to read CSV, where the file does not show it. The encoding, the decimal mark and the order of dates also hold
/// for XML and HTML, and the encoding for JSON and dumps.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct CsvOptions {
    pub(crate) delimiter: Option<char>,
    pub(crate) encoding: Option<String>,
    pub(crate) skip_lines: Option<u64>,
    pub(crate) no_header: bool,
    pub(crate) no_quotes: bool,
    pub(crate) decimal_mark: Option<char>,
    pub(crate) date_order: Option<DateOrder>,
    pub(crate) keeps_empty_rows: bool,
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

    /// The encoding, such as `windows-1252`, which is otherwise found from the file. A byte-order mark overrides it.
    #[must_use]
    pub fn encoding(self, label: impl Into<String>) -> Self {
        Self { encoding: Some(label.into()), ..self }
    }

    /// Ignores this many lines at the top, such as a title, and looks for no other title.
    #[must_use]
    pub fn skip_lines(self, skip_lines: u64) -> Self {
        Self { skip_lines: Some(skip_lines), ..self }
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

    /// Whether `.` or `,` begins a number's fraction. The other then only groups thousands.
    #[must_use]
    pub fn decimal_mark(self, mark: char) -> Self {
        Self { decimal_mark: Some(mark), ..self }
    }

    /// How to read a date such as 03/04/2025. With it, years of two digits are read too, as 1969 to 2068.
    #[must_use]
    pub fn date_order(self, order: DateOrder) -> Self {
        Self { date_order: Some(order), ..self }
    }

    /// Whether a row of only empty cells is a row of NULLs. By default it is left out.
    #[must_use]
    pub fn keep_empty_rows(self, keeps_empty_rows: bool) -> Self {
        Self { keeps_empty_rows, ..self }
    }
}

/// Is told the bytes read and the bytes in all, from several threads.
pub type Progress = Arc<dyn Fn(u64, u64) + Send + Sync>;

/// What to do with an import's input.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Request {
    /// The table for all of it. By default each file goes to the table that has its stem for a name.
    pub table: Option<String>,
    /// The tables to take from MySQL or from a dump; none for all.
    pub tables: Vec<String>,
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
    /// Columns of the input, each with the name that it gets.
    pub renames: Vec<(String, String)>,
    /// Columns, each with the type that it gets.
    pub types: Vec<(String, Type)>,
    /// What the files hold, if their names and contents do not show it.
    pub format: Option<FileFormat>,
    /// Where the rows are in JSON, XML or HTML.
    pub records: Option<String>,
    /// How to read CSV.
    pub csv: CsvOptions,
    /// The file for bad rows. Without one, the first stops the import.
    #[serde(skip)]
    pub rejects: Option<PathBuf>,
    /// It only reads and reports.
    pub is_dry_run: bool,
    /// Who is told how far it is.
    #[serde(skip)]
    pub progress: Option<Progress>,
    /// Once set, the import stops, unless it is already committing.
    #[serde(skip)]
    pub cancelled: Arc<AtomicBool>,
    /// Those of whoever asks for it.
    #[serde(skip)]
    pub rights: Rights,
}

/// What an import did.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ImportReport {
    /// One entry for each table.
    pub tables: Vec<ImportedTable>,
    /// What a person should know of how the input was read.
    pub notices: Vec<String>,
}

/// What an import did to one table.
#[derive(Clone, Debug, Serialize, Deserialize)]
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
    /// Rows that were set aside as bad.
    pub rejected_rows: u64,
    /// The table's schema.
    pub schema: Schema,
}
