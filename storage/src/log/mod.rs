//! The log: numbered files of checksummed frames. A frame is one group of commits, written and synced at once.
//!
//! A frame is written only after the one before it is durable. So only the last can be torn by a crash, and a bad
//! frame with a good one after it is damage, not a crash. So is a log that ends before a record which the
//! manifest vouches for; closing publishes a manifest that vouches for all.

mod journal;
mod reader;
mod record;
mod writer;

use es2_types::Result;
use es2_types::tuple::Decoder;
use serde::{Deserialize, Serialize};

pub use journal::Journal;
pub(crate) use journal::NODE_FOLDER;
pub(crate) use reader::LogReader;
pub use record::{Record, Write};
pub(crate) use writer::LogWriter;

pub(crate) const FOLDER: &str = "log";
const EXTENSION: &str = "log";
const FRAME_MAGIC: [u8; 4] = *b"\xe5es2";
const FRAME_HEADER_BYTES: usize = 16;

/// What a frame has a series of, each with its number.
pub(crate) trait Entry: Sized {
    fn encode(&self, sequence: u64, out: &mut Vec<u8>);

    /// The next one, which must have the number `sequence`.
    fn decode(input: &mut Decoder<'_>, sequence: u64) -> Result<Self>;
}

/// Where a log file starts: everything before it is in segments.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct LogMark {
    /// The log's identity.
    pub database: u64,
    /// 0 in a new database, which has no log file yet.
    pub file: u64,
    /// The number of the file's first record.
    pub sequence: u64,
}

impl LogMark {
    /// The start of a log that has no file yet.
    pub fn fresh(identity: u64) -> Self {
        Self { database: identity, file: 0, sequence: 1 }
    }

    fn path(self) -> String {
        crate::fs::file_name(FOLDER, self.file, EXTENSION)
    }

    fn file_header(self) -> Vec<u8> {
        crate::envelope::seal(EXTENSION, [self.database, self.file, self.sequence].map(u64::to_le_bytes).as_flattened())
    }
}

/// The header's own checksum covers its place too, so a frame inside a user's value is not taken for one.
fn frame_header(file: u64, offset: u64, length: u32, checksum: u32) -> [u8; FRAME_HEADER_BYTES] {
    let mut header = [0; FRAME_HEADER_BYTES];
    header[..4].copy_from_slice(&FRAME_MAGIC);
    header[4..8].copy_from_slice(&length.to_le_bytes());
    header[8..12].copy_from_slice(&checksum.to_le_bytes());
    let mut hasher = crc32fast::Hasher::new();
    [&file.to_le_bytes(), &offset.to_le_bytes(), &header[..12]].iter().for_each(|part| hasher.update(part));
    header[12..].copy_from_slice(&hasher.finalize().to_le_bytes());
    header
}

/// Deletes the files before `mark`.
pub(crate) fn remove_before(disk: &dyn crate::fs::FileSystem, mark: LogMark) {
    crate::fs::remove_before(disk, FOLDER, EXTENSION, mark.file);
}
