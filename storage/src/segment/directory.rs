use std::ops::Range;

use es2_types::Result;
use es2_types::key::Keys;
use es2_types::tuple::{Decoder, put_bytes, put_varint};

/// What es2 adds to a Parquet file: checksums, and the way from a key to its page.
#[derive(Default)]
pub(crate) struct Directory {
    pub block_checksums: Vec<u32>,
    /// The position of each page's first row, and then the row count.
    pub page_starts: Vec<u32>,
    pub first_keys: Keys,
    pub groups: Vec<RowGroup>,
}

pub(crate) struct RowGroup {
    pub rows: Range<u32>,
    /// Where in the file the bloom filter of its keys is.
    pub bloom: Range<u64>,
}

impl Directory {
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        put_varint(self.block_checksums.len() as u64, &mut out);
        out.extend(self.block_checksums.iter().flat_map(|checksum| checksum.to_le_bytes()));
        put_varint(self.first_keys.len() as u64, &mut out);
        for (&start, key) in self.page_starts.iter().zip(self.first_keys.iter()) {
            put_varint(start, &mut out);
            put_bytes(key, &mut out);
        }
        put_varint(self.groups.len() as u64, &mut out);
        for group in &self.groups {
            [group.rows.end.into(), group.bloom.start, group.bloom.end]
                .into_iter()
                .for_each(|n: u64| put_varint(n, &mut out));
        }
        out
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let (mut input, mut directory, mut rows) = (Decoder(bytes), Self::default(), 0..0);
        for _ in 0..input.varint::<u64>()? {
            directory.block_checksums.push(u32::from_le_bytes(input.array()?));
        }
        for _ in 0..input.varint::<u64>()? {
            directory.page_starts.push(input.varint()?);
            directory.first_keys.push(input.bytes()?);
        }
        for _ in 0..input.varint::<u64>()? {
            rows = rows.end..input.varint()?;
            directory.groups.push(RowGroup { rows: rows.clone(), bloom: input.varint()?..input.varint()? });
        }
        directory.page_starts.push(rows.end);
        Ok(directory)
    }

    /// The only page that can hold `key`.
    pub fn page_of_key(&self, key: &[u8]) -> Option<usize> {
        self.first_keys.search(key).map_or_else(|after| after.checked_sub(1), Some)
    }

    pub fn page_of_row(&self, position: u32) -> usize {
        self.page_starts.partition_point(|&start| start <= position) - 1
    }

    pub fn page_rows(&self, page: usize) -> Range<u32> {
        self.page_starts[page]..self.page_starts[page + 1]
    }

    pub fn group_of_row(&self, position: u32) -> usize {
        self.groups.partition_point(|group| group.rows.end <= position)
    }

    pub fn size_bytes(&self) -> usize {
        (self.block_checksums.capacity() + self.page_starts.capacity()) * 4 + self.first_keys.size_bytes()
    }
}
