//! Deletion vectors. Those of one commit share a file, whose UUID has the file's id, so that it is collected as any is.

use std::io;

use roaring::RoaringBitmap;

use super::actions::Vector;
use crate::files::FileId;
use crate::fs::ReadFile;

const PREFIX: &str = "deletion_vector_";
const UUID_HIGH: u128 = 0x6573_3200_0000_4000 << 64;
const FILE_VERSION: u8 = 1;
const PORTABLE_MAGIC: u32 = 1_681_511_377;

pub(super) fn uuid(bits: u128) -> String {
    let hex = format!("{bits:032x}");
    [0..8, 8..12, 12..16, 16..20, 20..32].map(|part| &hex[part]).join("-")
}

pub(crate) fn file_name(id: FileId) -> String {
    format!("{PREFIX}{}.bin", uuid(UUID_HIGH | u128::from(id.0)))
}

/// The id in a name that [`file_name`] made, or in that of its draft.
pub(crate) fn split_name(name: &str) -> Option<FileId> {
    let (stem, extension) = name.split_once('.')?;
    let id = FileId(u128::from_str_radix(&stem.strip_prefix(PREFIX)?.replace('-', ""), 16).ok()? as u64);
    (file_name(id) == format!("{stem}.bin") && crate::fs::is_kind(extension, "bin")).then_some(id)
}

fn z85(bits: u128) -> String {
    const DIGITS: &[u8; 85] = b"0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#";
    let words = [96, 64, 32, 0].map(|shift| (bits >> shift) as u32);
    let digit = |word: u32, place: u32| char::from(DIGITS[(word / 85_u32.pow(place) % 85) as usize]);
    words.into_iter().flat_map(|word| (0..5).rev().map(move |place| digit(word, place))).collect()
}

/// The hidden positions of one segment, as Delta stores them.
pub(super) struct Hidden {
    bytes: Vec<u8>,
    count: u64,
}

impl Hidden {
    /// `None` if there are none.
    pub fn of(mut positions: RoaringBitmap) -> Option<Self> {
        positions.max()?;
        positions.optimize();
        // One bucket, for the positions whose high half is 0.
        let mut bytes = [&PORTABLE_MAGIC.to_le_bytes()[..], &1_u64.to_le_bytes(), &0_u32.to_le_bytes()].concat();
        // Writing to memory cannot fail.
        let _ = positions.serialize_into(&mut bytes);
        Some(Self { bytes, count: positions.len() })
    }

    /// Tells whether a vector that was published is this one, without reading that.
    pub fn digest(&self) -> String {
        format!("{}-{:016x}", self.count, twox_hash::XxHash3_64::oneshot(&self.bytes))
    }

    /// Adds it to the contents of a file.
    pub fn append(&self, file: FileId, contents: &mut Vec<u8>) -> Vector {
        if contents.is_empty() {
            contents.push(FILE_VERSION);
        }
        let (offset, size_in_bytes) = (contents.len() as u32, self.bytes.len() as u32);
        contents.extend(size_in_bytes.to_be_bytes());
        contents.extend(&self.bytes);
        contents.extend(crc32fast::hash(&self.bytes).to_be_bytes());
        let path_or_inline_dv = z85(UUID_HIGH | u128::from(file.0));
        Vector { storage_type: "u".into(), path_or_inline_dv, offset, size_in_bytes, cardinality: self.count }
    }
}

pub(super) fn is_whole(file: &dyn ReadFile, vector: &Vector) -> io::Result<bool> {
    let bytes = file.read_at(vector.offset.into(), vector.size_in_bytes as usize + 8)?;
    let parts = bytes.split_first_chunk().and_then(|(size, rest)| Some((size, rest.split_last_chunk()?)));
    let is_sound = parts.is_some_and(|(size, (bitmap, checksum))| {
        (u32::from_be_bytes(*size), u32::from_be_bytes(*checksum)) == (vector.size_in_bytes, crc32fast::hash(bitmap))
    });
    Ok(is_sound && file.read_at(0, 1)? == [FILE_VERSION])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_its_own_names_are_taken_for_vectors() {
        let name = file_name(FileId(u64::MAX - 1));
        assert_eq!([&name, &format!("{name}.0123abcd.tmp")].map(|it| split_name(it)), [Some(FileId(u64::MAX - 1)); 2]);
        for other in [name.replace("6573", "7573"), name.replace('-', ""), format!("{name}.copy")] {
            assert_eq!(split_name(&other), None, "{other}");
        }
    }
}
