//! Reading delimited text: decode it, cut it into chunks of whole records, and split those into cells.
//!
//! The `csv` crate cannot serve here. It does not tell a quoted empty cell from a bare one, it accepts a file that
//! ends inside quotes, and it cannot say where a record ends without parsing all of it.

mod chunks;
mod decode;
mod head;
mod split;
#[cfg(test)]
mod tests;

pub(crate) use chunks::{Chunk, Chunker};
pub(crate) use head::CsvFile;
pub(crate) use split::{Block, Splitter};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Dialect {
    pub delimiter: u8,
    /// LF, which may have CRs before it, or CR alone.
    pub newline: u8,
    pub has_quotes: bool,
    /// Spaces around a bare cell are layout, as in `a, b, c`.
    pub is_padded: bool,
}

impl Dialect {
    /// Whether `byte` may stand between a delimiter and a quote.
    fn is_space(self, byte: u8) -> bool {
        byte == b' ' && self.delimiter != b' '
    }
}
