//! The external sort. Each thread makes sorted segments of its rows, and then those that overlap are merged.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef};
use arrow::compute::interleave;
use es2_catalog::{Place, TableDef};
use es2_types::Result;
use es2_types::column::size_bytes;
use es2_types::key::Keys;

use crate::compaction::{merge, overlapping};
use crate::context::Context;
use crate::members::Member;
use crate::segment::{PartitionWriter, Times};
use crate::{Refusal, Segment, Store};

const OUTPUT_BYTES: usize = 1 << 20;

/// A row in the order that is sorted: its partition, its key, and where it is.
type Entry<'a> = (u16, &'a [u8], u32, u32);

/// Rows that come in key order go straight to a segment. Once one does not, rows are gathered and sorted.
pub struct Sorter {
    context: Arc<Context>,
    def: Arc<TableDef>,
    most_bytes: usize,
    /// The writer and the last key of the rows that came in order.
    streaming: Option<(PartitionWriter, Vec<u8>)>,
    gathered: Vec<(Vec<ArrayRef>, Keys)>,
    gathered_bytes: usize,
    /// What it has written, for [`Store::sort`].
    pub segments: Vec<Arc<Segment>>,
}

impl Sorter {
    /// A sorter that gathers up to `most_bytes` of rows.
    pub fn new(store: &Store, def: &Arc<TableDef>, most_bytes: usize) -> Self {
        let (streaming, gathered, gathered_bytes, segments) = Default::default();
        let (context, def) = (store.inner.context.clone(), def.clone());
        Self { context, def, most_bytes, streaming, gathered, gathered_bytes, segments }
    }

    fn writer(&self) -> PartitionWriter {
        let config = &self.context.config;
        let memory_bytes = (config.work_bytes / 4 / config.threads.max(1)).max(self.most_bytes / 2);
        PartitionWriter::new(&self.context, &self.def, Times::None, None).with_memory(memory_bytes).mixing(self.mixes())
    }

    /// Whether dividing its rows is left to [`Store::sort`], because it never holds enough for each partition.
    fn mixes(&self) -> bool {
        self.def.partitions() * self.context.config.least_partition_bytes > self.most_bytes
    }

    /// Takes rows in the table's stored columns, with their keys.
    pub fn push(&mut self, columns: Vec<ArrayRef>, keys: Keys) -> Result<(), Refusal> {
        if self.gathered.is_empty() && self.stream(&columns, &keys)? {
            return Ok(());
        }
        self.gathered_bytes += Self::room_bytes(&columns, &keys);
        self.gathered.push((columns, keys));
        if self.gathered_bytes < self.most_bytes { Ok(()) } else { self.write_gathered() }
    }

    /// Writes the rows if they go on in key order, and tells whether they did.
    pub fn stream(&mut self, columns: &[ArrayRef], keys: &Keys) -> Result<bool> {
        let Some(last_key) = keys.iter().next_back() else { return Ok(true) };
        let previous = self.streaming.as_ref().map(|(_, last)| &last[..]);
        if !previous.into_iter().chain(keys.iter()).is_sorted_by(|a, b| a < b) {
            return self.end_stream().map(|()| false);
        }
        let writer = self.streaming.take().map_or_else(|| self.writer(), |(writer, _)| writer);
        self.streaming.insert((writer, last_key.to_vec())).0.write(columns.to_vec()).map(|()| true)
    }

    /// The memory that rows take while they are sorted.
    pub fn room_bytes(columns: &[ArrayRef], keys: &Keys) -> usize {
        let column_bytes = columns.iter().map(|column| column.get_array_memory_size()).sum::<usize>();
        column_bytes + keys.size_bytes() + keys.len() * size_of::<Entry<'_>>()
    }

    /// Ends the segment of rows that came in order, so that it does not span the keys of another thread's rows.
    pub fn end_stream(&mut self) -> Result<()> {
        self.segments
            .extend(self.streaming.take().map(|(writer, _)| writer.finish()).transpose()?.into_iter().flatten());
        Ok(())
    }

    /// Sorts and writes the rows that it has gathered.
    pub fn write_gathered(&mut self) -> Result<(), Refusal> {
        let gathered = std::mem::take(&mut self.gathered);
        self.gathered_bytes = 0;
        self.write_sorted(&gathered)
    }

    /// Sorts and writes rows that were gathered elsewhere.
    pub fn write_sorted(&mut self, gathered: &[(Vec<ArrayRef>, Keys)]) -> Result<(), Refusal> {
        let mut place = Place::new();
        let partitioner = self.def.partitioner.as_ref().filter(|_| !self.mixes());
        let mut partition = |key| partitioner.map_or(0, |it| it.partition_of_key(key, &mut place) as u16);
        let mut order: Vec<Entry<'_>> = Vec::with_capacity(gathered.iter().map(|(_, keys)| keys.len()).sum());
        for ((_, keys), block) in gathered.iter().zip(0..) {
            order.extend(keys.iter().zip(0..).map(|(key, row)| (partition(key), key, block, row)));
        }
        order.sort_unstable_by(|a, b| (a.0, a.1).cmp(&(b.0, b.1)));
        if let Some(pair) = order.windows(2).find(|pair| pair[0].1 == pair[1].1) {
            return Err(Refusal::Duplicate { table: self.def.id, key: pair[0].1.to_vec() });
        }
        let row_bytes = gathered.iter().map(|(columns, _)| size_bytes(columns)).sum::<usize>() / order.len().max(1);
        let sources = |column: usize| gathered.iter().map(|(columns, _)| &*columns[column]).collect();
        let sources: Vec<Vec<&dyn Array>> = (0..self.def.types.len()).map(sources).collect();
        for partition in order.chunk_by(|a, b| a.0 == b.0) {
            let mut writer = crate::segment::SegmentWriter::new(&self.context, &self.def, Times::None);
            for part in partition.chunks((OUTPUT_BYTES / row_bytes.max(1)).max(1)) {
                let rows: Vec<_> = part.iter().map(|&(.., block, row)| (block as usize, row as usize)).collect();
                let columns = sources.iter().map(|sources| Ok(interleave(sources, &rows)?));
                writer.write(columns.collect::<Result<Vec<ArrayRef>>>()?)?;
            }
            self.segments.extend(writer.finish()?);
        }
        Ok(())
    }
}

impl Store {
    /// Makes one run in each partition of what sorters wrote. `go_on` is told of rows as they are merged, and may
    /// cancel it.
    pub fn sort(
        &self,
        segments: Vec<Arc<Segment>>,
        go_on: &dyn Fn(usize) -> Result<()>,
    ) -> Result<Vec<Arc<Segment>>, Refusal> {
        let Some(def) = segments.first().map(|segment| segment.def.clone()) else { return Ok(segments) };
        // Many short files, or a stretch of input cut into many partitions, must not become as many segments. So
        // neighbours that are tiny are merged too.
        let tiny_bytes = self.config().segment_bytes as u64 / if def.partitions() > 1 { 64 } else { 1024 };
        let is_tiny = |members: &[Member]| members.iter().all(|member| member.segment.meta.decoded_bytes < tiny_bytes);
        let (mut by_home, mut sorted) = (BTreeMap::<_, Vec<_>>::new(), Vec::new());
        // A mixed segment can share a key with any other.
        let has_mixed = segments.iter().any(|segment| segment.home().is_none());
        for segment in segments {
            by_home.entry(segment.home().filter(|_| !has_mixed)).or_default().push(Member::unplaced(segment));
        }
        let is_mixed = |members: &[Member]| members.iter().any(|member| member.home().is_none());
        for members in by_home.into_values() {
            let mut groups = Vec::<Vec<Member>>::new();
            for cluster in overlapping(members) {
                match groups.last_mut() {
                    Some(group) if is_tiny(&group[group.len() - 1..]) && is_tiny(&cluster) => group.extend(cluster),
                    Some(group) if is_mixed(group) && is_mixed(&cluster) => group.extend(cluster),
                    _ => groups.push(cluster),
                }
            }
            for group in groups {
                match group.len() {
                    1 if !is_mixed(&group) => sorted.extend(group.into_iter().map(|member| member.segment)),
                    _ => sorted.extend(merge(&self.inner.context, &def, group, Times::None, false, go_on)?),
                }
            }
        }
        Ok(sorted)
    }
}
