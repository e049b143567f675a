//! Reading delimited text: decode it, cut it into chunks of whole records, and split those into cells.
//!
//! The `csv` crate cannot serve here. It does not tell a quoted empty cell from a bare one, it accepts a file that
//! ends inside quotes, and it cannot say where a record ends without parsing all of it.

mod chunks;

mod head;
mod sniff;
mod split;
#[cfg(test)]
mod tests;

use chunks::Chunker;
pub(crate) use head::CsvFile;
use split::Splitter;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Dialect {
    pub delimiter: u8,
    /// LF, which may have CRs before it, or CR alone.
    pub newline: u8,
    pub has_quotes: bool,
    /// Spaces around a bare cell are layout, as in `a, b, c`.
    pub is_padded: bool,
    /// An export has put an apostrophe before what a spreadsheet would take for a formula.
    pub is_guarded: bool,
    /// A delimiter may follow the last cell of a row.
    pub is_closed: bool,
}

impl Dialect {
    /// Whether `byte` may stand between a delimiter and a quote.
    fn is_space(self, byte: u8) -> bool {
        byte == b' ' && self.delimiter != b' '
    }
}
