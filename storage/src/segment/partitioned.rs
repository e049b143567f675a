//! Dividing sorted rows among a table's partitions.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef};
use arrow::compute::interleave;
use es2_catalog::TableDef;
use es2_types::Result;
use es2_types::column::size_bytes;
use es2_types::key::Keys;

use super::spill::Spill;
use super::{Segment, SegmentWriter, Times};
use crate::context::Context;

/// Files that one writer keeps open at most, since many systems allow a process only 1,024.
const MOST_OPEN_FILES: usize = 64;
const OUTPUT_BYTES: usize = 1 << 20;

/// Writes rows, in ascending order of key, as one run of segments for each partition.
///
/// Rows are gathered and then handed out, so that a partition gets many at once. As many partitions as memory allows
/// keep their segment open until the next time; the rows of the others wait in a local file.
pub(crate) struct PartitionWriter {
    context: Arc<Context>,
    def: Arc<TableDef>,
    times: Times,
    /// About how much it will be given, if rows that are too few for a segment in each partition may share one.
    mixable_bytes: Option<usize>,
    is_mixing: bool,
    spill: Spill,
    memory_bytes: usize,
    gathered: Vec<Vec<ArrayRef>>,
    gathered_bytes: usize,
    /// Each partition's rows, as a batch of `gathered` and a row of that.
    rows: BTreeMap<usize, Vec<(usize, usize)>>,
    open: BTreeMap<usize, SegmentWriter>,
    finished: Vec<Arc<Segment>>,
}

impl PartitionWriter {
    pub fn new(context: &Arc<Context>, def: &Arc<TableDef>, times: Times, mixable_bytes: Option<usize>) -> Self {
        Self {
            context: context.clone(),
            def: def.clone(),
            times,
            mixable_bytes,
            is_mixing: false,
            spill: Spill::new(context.env.scratch_folder.clone()),
            memory_bytes: context.config.work_bytes / 4,
            gathered: Vec::new(),
            gathered_bytes: 0,
            rows: BTreeMap::new(),
            open: BTreeMap::new(),
            finished: Vec::new(),
        }
    }

    /// Has all rows share their segments, whatever their partitions.
    pub fn mixing(self, is_mixing: bool) -> Self {
        Self { is_mixing, ..self }
    }

    /// For one of several that work side by side.
    pub fn with_memory(self, memory_bytes: usize) -> Self {
        Self { memory_bytes, ..self }
    }

    /// Appends rows: the table's stored columns, and then any times.
    pub fn write(&mut self, columns: Vec<ArrayRef>) -> Result<()> {
        let Some(partitioner) = self.def.partitioner.as_ref().filter(|it| it.count() > 1 && !self.is_mixing) else {
            return self.writer(0).write(columns);
        };
        let encoded = Keys::from_columns(partitioner.columns.iter().map(|&column| &columns[column]))?;
        for (row, partition) in partitioner.partitions_of(&encoded).enumerate() {
            self.rows.entry(partition).or_default().push((self.gathered.len(), row));
        }
        self.gathered_bytes += size_bytes(&columns) + encoded.len() * size_of::<(usize, usize)>();
        self.gathered.push(columns);
        if self.gathered_bytes < self.memory_bytes / 2 { Ok(()) } else { self.hand_out(false) }
    }

    fn writer(&mut self, partition: usize) -> &mut SegmentWriter {
        self.open.entry(partition).or_insert_with(|| SegmentWriter::new(&self.context, &self.def, self.times))
    }

    fn hand_out(&mut self, is_last: bool) -> Result<()> {
        let (gathered, rows) = (std::mem::take(&mut self.gathered), std::mem::take(&mut self.rows));
        let all_bytes =
            self.mixable_bytes.take().map(|it| if is_last { self.gathered_bytes } else { it.max(self.gathered_bytes) });
        if all_bytes.is_some_and(|all_bytes| all_bytes < rows.len() * self.context.config.least_partition_bytes) {
            self.is_mixing = true;
            return gathered.into_iter().try_for_each(|columns| self.writer(0).write(columns));
        }
        let row_bytes = std::mem::take(&mut self.gathered_bytes) / rows.values().map(Vec::len).sum::<usize>().max(1);
        let source = |column: usize| gathered.iter().map(|batch| &*batch[column]).collect();
        let sources: Vec<Vec<&dyn Array>> = (0..gathered.first().map_or(0, Vec::len)).map(source).collect();
        // An open segment holds a row group, encoded.
        let by_memory = self.memory_bytes / self.context.config.row_group_bytes.max(1);
        let most_open = by_memory.min(MOST_OPEN_FILES / self.def.groups.columns.len()).max(1);
        // Ranges of the key's first columns come one after another, so one that got no row is done.
        let idle: Vec<_> = self.open.keys().copied().filter(|partition| !rows.contains_key(partition)).collect();
        idle.into_iter().try_for_each(|partition| self.close(partition))?;
        for (partition, rows) in rows {
            let has_room = is_last || self.open.contains_key(&partition) || self.open.len() < most_open;
            let waits = !has_room || self.spill.has(partition);
            for part in rows.chunks((OUTPUT_BYTES / row_bytes.max(1)).max(1)) {
                let columns = sources.iter().map(|sources| Ok(interleave(sources, part)?)).collect::<Result<_>>()?;
                if waits { self.spill.push(partition, columns) } else { self.writer(partition).write(columns) }?;
            }
            if is_last {
                self.close(partition)?;
            }
        }
        if self.spill.is_full(self.memory_bytes) { self.empty_spill() } else { Ok(()) }
    }

    fn empty_spill(&mut self) -> Result<()> {
        let spill = std::mem::replace(&mut self.spill, Spill::new(self.context.env.scratch_folder.clone()));
        spill.partitions().try_for_each(|partition| {
            spill.read(partition, |columns| self.writer(partition).write(columns))?;
            self.close(partition)
        })
    }

    fn close(&mut self, partition: usize) -> Result<()> {
        self.finished
            .extend(self.open.remove(&partition).map(SegmentWriter::finish).transpose()?.into_iter().flatten());
        Ok(())
    }

    /// The segments, synced. Those with the same home have key ranges that are apart.
    pub fn finish(mut self) -> Result<Vec<Arc<Segment>>> {
        if !self.rows.is_empty() {
            self.hand_out(true)?;
        }
        self.empty_spill()?;
        while let Some(&partition) = self.open.keys().next() {
            self.close(partition)?;
        }
        Ok(self.finished)
    }
}
