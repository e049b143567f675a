use es2_catalog::TableId;
use es2_types::tuple::{Decoder, put_bytes, put_varint};
use es2_types::{Result, err};

use crate::{KeyBytes, Timestamp, Tuple};

/// One node has all the partitions of a table, so a record need not tell them apart. It has room to, and for a term.
const PARTITION: u32 = 0;
const TERM: u64 = 1;

const COMMIT: u8 = 1;
const DELETE: u8 = 0;
const PUT: u8 = 1;

/// One committed transaction.
#[derive(Clone, Debug)]
pub struct Record {
    /// When it committed.
    pub timestamp: Timestamp,
    /// What it wrote, in order.
    pub writes: Vec<Write>,
}

/// The new state of one key.
#[derive(Clone, Debug)]
pub struct Write {
    /// The table.
    pub table: TableId,
    /// The version of the table's definition that the row follows.
    pub schema_version: u32,
    /// The encoded key.
    pub key: KeyBytes,
    /// The row, or `None` to delete it.
    pub row: Option<Tuple>,
}

impl Write {
    /// The size of its key and row.
    pub fn size_bytes(&self) -> usize {
        self.key.len() + self.row.as_ref().map_or(0, |row| row.len())
    }
}

impl super::Entry for Record {
    fn encode(&self, sequence: u64, out: &mut Vec<u8>) {
        let sections = || self.writes.chunk_by(|a, b| a.table == b.table);
        out.push(COMMIT);
        put_varint(sequence, out);
        out.extend_from_slice(&self.timestamp.0.to_le_bytes());
        put_varint(sections().count() as u64, out);
        for writes in sections() {
            let first = &writes[0];
            for number in [first.table.0, PARTITION.into(), TERM, first.schema_version.into(), writes.len() as u64] {
                put_varint(number, out);
            }
            for write in writes {
                out.push(if write.row.is_some() { PUT } else { DELETE });
                put_bytes(&write.key, out);
                if let Some(row) = &write.row {
                    put_bytes(row, out);
                }
            }
        }
    }

    fn decode(input: &mut Decoder<'_>, sequence: u64) -> Result<Self> {
        if input.array()? != [COMMIT] || input.varint::<u64>()? != sequence {
            return Err(err!(Corrupt, "record {sequence} is missing"));
        }
        let mut record = Self { timestamp: Timestamp(u64::from_le_bytes(input.array()?)), writes: Vec::new() };
        for _ in 0..input.varint::<u64>()? {
            let table = TableId(input.varint()?);
            if (input.varint()?, input.varint()?) != (PARTITION, TERM) {
                return Err(err!(Corrupt, "record {sequence} names an unknown partition or term"));
            }
            let schema_version = input.varint()?;
            for _ in 0..input.varint::<u64>()? {
                let (is_put, key) = (input.array()? == [PUT], input.bytes()?.into());
                let row = if is_put { Some(input.bytes()?.into()) } else { None };
                record.writes.push(Write { table, schema_version, key, row });
            }
        }
        Ok(record)
    }
}
