//! The first half of the external sort: one thread's rows to sorted segments.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef};
use arrow::compute::interleave;
use es2_catalog::TableDef;
use es2_storage::{Refusal, Segment, SegmentWriter, Store};
use es2_types::Result;
use es2_types::column::size_bytes;

use crate::convert::Rows;

const OUTPUT_BYTES: usize = 1 << 20;
/// What a row takes in the order that is sorted.
const ENTRY_BYTES: usize = size_of::<(&[u8], u32, u32)>();

/// Rows that come in key order go straight to a segment. Once one does not, rows are gathered and sorted.
pub(crate) struct Sorter<'a> {
    store: &'a Store,
    def: Arc<TableDef>,
    most_bytes: usize,
    /// The writer and the last key of the rows that came in order.
    streaming: Option<(SegmentWriter, Vec<u8>)>,
    gathered: Vec<Rows>,
    gathered_bytes: usize,
    pub segments: Vec<Arc<Segment>>,
}

impl<'a> Sorter<'a> {
    pub fn new(store: &'a Store, def: &Arc<TableDef>, most_bytes: usize) -> Self {
        Self {
            store,
            def: def.clone(),
            most_bytes,
            streaming: None,
            gathered: Vec::new(),
            gathered_bytes: 0,
            segments: Vec::new(),
        }
    }

    pub fn push(&mut self, rows: Rows) -> Result<(), Refusal> {
        let Some(last_key) = rows.keys.iter().next_back() else { return Ok(()) };
        let previous = self.streaming.as_ref().map(|(_, last)| &last[..]);
        if self.gathered.is_empty() && previous.into_iter().chain(rows.keys.iter()).is_sorted_by(|a, b| a < b) {
            let (writer, last) =
                self.streaming.get_or_insert_with(|| (self.store.segment_writer(&self.def), Vec::new()));
            *last = last_key.to_vec();
            return Ok(writer.write(rows.columns)?);
        }
        self.end_stream()?;
        self.gathered_bytes += rows.columns.iter().map(|column| column.get_array_memory_size()).sum::<usize>();
        self.gathered_bytes += rows.keys.size_bytes() + rows.keys.len() * ENTRY_BYTES;
        self.gathered.push(Rows { lines: Vec::new(), ..rows });
        if self.gathered_bytes < self.most_bytes { Ok(()) } else { self.write_gathered() }
    }

    /// Ends the segment of rows that came in order, so that it does not span the keys of another thread's chunk.
    pub fn end_stream(&mut self) -> Result<()> {
        self.segments
            .extend(self.streaming.take().map(|(writer, _)| writer.finish()).transpose()?.into_iter().flatten());
        Ok(())
    }

    pub fn write_gathered(&mut self) -> Result<(), Refusal> {
        let gathered = std::mem::take(&mut self.gathered);
        self.gathered_bytes = 0;
        let mut order = Vec::with_capacity(gathered.iter().map(|rows| rows.keys.len()).sum());
        for (rows, block) in gathered.iter().zip(0_u32..) {
            order.extend(rows.keys.iter().zip(0_u32..).map(|(key, row)| (key, block, row)));
        }
        order.sort_unstable_by(|a, b| a.0.cmp(b.0));
        if let Some(pair) = order.windows(2).find(|pair| pair[0].0 == pair[1].0) {
            return Err(Refusal::Duplicate { table: self.def.id, key: pair[0].0.to_vec() });
        }
        let row_bytes = gathered.iter().map(|rows| size_bytes(&rows.columns)).sum::<usize>() / order.len().max(1);
        let sources = |column: usize| gathered.iter().map(|rows| &*rows.columns[column]).collect();
        let sources: Vec<Vec<&dyn Array>> = (0..self.def.types.len()).map(sources).collect();
        let mut writer = self.store.segment_writer(&self.def);
        for part in order.chunks((OUTPUT_BYTES / row_bytes.max(1)).max(1)) {
            let rows: Vec<_> = part.iter().map(|&(_, block, row)| (block as usize, row as usize)).collect();
            let columns = sources.iter().map(|sources| Ok(interleave(sources, &rows)?));
            writer.write(columns.collect::<Result<Vec<ArrayRef>>>()?)?;
        }
        self.segments.extend(writer.finish()?);
        Ok(())
    }
}
