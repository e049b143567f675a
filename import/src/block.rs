//! What an adaptor gives: a head that names the columns, and chunks that yield blocks of rows.

use arrow::array::ArrayRef;
use es2_storage::Refusal;
use es2_types::{Error, Result, Type, excerpt};

use crate::collect::Collector;
use crate::template::Template;

/// A block ends at any of these, so that it stays in the processor's cache while each column is converted.
pub(crate) const BLOCK_ROWS: usize = 2048;
pub(crate) const BLOCK_CELLS: usize = 1 << 16;
pub(crate) const BLOCK_BYTES: usize = 1 << 20;

/// A column as its source offers it.
#[derive(Clone, Debug)]
pub(crate) struct Offer {
    /// Empty if the source gives it none.
    pub name: String,
    /// `None` if it is to be inferred.
    pub ty: Option<Type>,
    /// The type that it gets if `ty` turns out not to hold a value.
    pub fallback: Option<Type>,
}

impl Offer {
    pub fn untyped(name: String) -> Self {
        Self { name, ty: None, fallback: None }
    }
}

/// How a source's cells come to have types.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Manner {
    /// Text as people type it.
    Delimited,
    /// The same, but an empty cell cannot be told from empty text.
    Marked,
    /// Text whose numbers and dates have one spelling.
    Literal,
    /// Values that have types already.
    Typed,
}

pub(crate) struct Head {
    /// What messages call the source.
    pub name: String,
    /// What its rows are found by: "line" or "row".
    pub unit: &'static str,
    pub size_bytes: u64,
    pub columns: Vec<Offer>,
    pub manner: Manner,
    /// Whether its columns are only those that its rows happen to have.
    pub is_sparse: bool,
    /// Whether its columns are the table's in order, whatever their names.
    pub is_positional: bool,
    /// What separates the cells of a row that is shown.
    pub delimiter: char,
    pub template: Option<Template>,
}

impl Head {
    pub fn new(name: String, manner: Manner, size_bytes: u64, columns: Vec<Offer>) -> Self {
        let (unit, delimiter) = ("line", ',');
        Self {
            name,
            unit,
            size_bytes,
            columns,
            manner,
            is_sparse: false,
            is_positional: false,
            delimiter,
            template: None,
        }
    }

    pub fn column_name(&self, cell: usize) -> Option<&str> {
        self.columns.get(cell).map(|offer| &*offer.name).filter(|name| !name.is_empty())
    }

    /// Where a cell or a row is, for a message.
    pub fn place(&self, line: u64, cell: Option<usize>) -> String {
        let column =
            cell.map(|cell| format!(", column {}", self.column_name(cell).map_or((cell + 1).to_string(), excerpt)));
        format!("{}, {} {line}{}", self.name, self.unit, column.unwrap_or_default())
    }
}

/// The rows that one source has for one table. Each reading gives the same rows with the same numbers.
pub(crate) trait Adaptor: Send + Sync {
    fn head(&self) -> &Head;
    /// Its rows from the start, in chunks of about `goal_bytes`.
    fn chunks(&self, goal_bytes: usize) -> Result<Chunks<'_>>;
    /// What a person should know, once it has been read.
    fn notices(&self) -> Vec<String> {
        Vec::new()
    }
}

/// Cuts off the next chunk while other threads wait, perhaps into the calling thread's buffer.
pub(crate) type Chunks<'a> = Box<dyn FnMut(&mut Vec<u8>) -> Result<Option<Chunk<'a>>> + Send + 'a>;
pub(crate) type Visit<'a> = &'a mut dyn FnMut(&Block<'_>) -> Result<(), Refusal>;
type ReadChunk<'a> = Box<dyn FnOnce(&mut Vec<u8>, Visit<'_>) -> Result<(), Refusal> + 'a>;

pub(crate) struct Chunk<'a> {
    /// No fewer than its rows, if that is known.
    pub most_rows: Option<u64>,
    /// Gives its blocks. It gets the same buffer, and runs beside other threads.
    pub read: ReadChunk<'a>,
}

impl<'a> Chunk<'a> {
    pub fn new(most_rows: Option<u64>, read: impl FnOnce(&mut Vec<u8>, Visit<'_>) -> Result<(), Refusal> + 'a) -> Self {
        Self { most_rows, read: Box::new(read) }
    }
}

/// A row that cannot be imported.
#[derive(Clone, Debug)]
pub(crate) struct BadRow {
    pub number: u64,
    pub line: u64,
    /// The index of the cell at fault.
    pub cell: Option<usize>,
    pub error: Error,
    /// The row, for the file of rejects.
    pub text: String,
}

pub(crate) struct Block<'a> {
    pub cells: Cells<'a>,
    /// Where each row is, in its head's unit.
    pub lines: &'a [u64],
    /// What tells each row from the source's others. They ascend.
    pub numbers: &'a [u64],
    /// The records among them that could not be divided into cells.
    pub malformed: &'a [BadRow],
    pub size_bytes: usize,
}

#[derive(Clone, Copy)]
pub(crate) enum Cells<'a> {
    Text(Texts<'a>),
    Typed(&'a dyn Typed),
}

/// Rows whose source knows what their values are.
pub(crate) trait Typed {
    /// Gives one column to `collector`, or returns it whole if it has the collector's type already.
    fn column(&self, cell: usize, collector: &mut Collector) -> Result<Option<ArrayRef>>;
}

/// Where a cell's text is.
#[derive(Clone, Copy, Default)]
pub(crate) struct Span {
    pub start: u32,
    pub end: u32,
    /// If it is empty, it is empty text and not NULL.
    pub is_quoted: bool,
}

impl Span {
    #[inline]
    pub fn text(self, bytes: &[u8]) -> Option<&[u8]> {
        (self.start < self.end || self.is_quoted).then(|| &bytes[self.start as usize..self.end as usize])
    }
}

/// Rows of `width` cells each.
#[derive(Clone, Copy)]
pub(crate) struct Texts<'a> {
    pub bytes: &'a [u8],
    pub spans: &'a [Span],
    pub width: usize,
}

impl<'a> Texts<'a> {
    /// The cells of one column, with `None` for NULL.
    #[inline]
    pub fn column(self, index: usize) -> impl Iterator<Item = Option<&'a [u8]>> {
        self.spans.chunks_exact(self.width).map(move |row| row[index].text(self.bytes))
    }
}
