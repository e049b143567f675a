//! Checkpoints: freeze the write caches, write them out, and publish a manifest that lets the old log go.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use arrow::array::{ArrayRef, Int64Array};
use es2_catalog::TableDef;
use es2_types::Result;

use crate::context::Context;
use crate::deletions::Deaths;
use crate::publisher::Publisher;
use crate::segment::Times;
use crate::state::Member;
use crate::store::Inner;
use crate::write_cache::CHUNK_VERSIONS;
use crate::{SegmentWriter, TableState, Timestamp, Tuple, WriteCache, log, tuples_to_columns};

impl Inner {
    /// Checkpoints if the active write caches hold `least_bytes` or more.
    pub(crate) fn checkpoint(&self, least_bytes: usize) -> Result<()> {
        self.checkpoint_with(&mut self.publisher()?, least_bytes)?;
        self.bound_runs();
        Ok(())
    }

    pub(crate) fn checkpoint_with(&self, publisher: &mut Publisher<'_>, least_bytes: usize) -> Result<()> {
        // A checkpoint that failed has left its caches frozen.
        self.flush_frozen(publisher)?;
        if self.active_bytes.load(Ordering::Acquire) >= least_bytes.max(1) {
            self.freeze()?;
            self.flush_frozen(publisher)?;
        }
        Ok(())
    }

    fn freeze(&self) -> Result<()> {
        let mut log = self.log()?;
        let mut next = (*self.state()).clone();
        next.frozen_until = Some(log.rotate()?);
        for table in next.tables.values_mut().filter(|table| !table.active.is_empty()) {
            let table = Arc::make_mut(table);
            table.frozen = Some(std::mem::take(&mut table.active));
        }
        self.current.write().state = Arc::new(next);
        self.active_bytes.store(0, Ordering::Release);
        Ok(())
    }

    fn flush_frozen(&self, publisher: &mut Publisher<'_>) -> Result<()> {
        let mut next = (*self.state()).clone();
        let Some(mark) = next.frozen_until.take() else { return Ok(()) };
        (next.log, next.horizon) = (mark, next.horizon_at(self.context.env.clock.now()));
        for table in next.tables.values_mut() {
            if let Some(cache) = &table.frozen {
                *table = Arc::new(flush(&self.context, table, cache, next.horizon)?);
            }
        }
        publisher.publish(next)?;
        log::remove_before(&*self.context.env.local, mark);
        Ok(())
    }
}

fn flush(context: &Arc<Context>, table: &TableState, cache: &WriteCache, horizon: Timestamp) -> Result<TableState> {
    let mut deaths = BTreeMap::new();
    for member in table.members.iter().filter(|member| member.live_rows() > 0) {
        let mut pairs = cache.deaths_in(&member.segment)?;
        pairs.retain(|&(position, _)| !member.dead.contains(position));
        deaths.insert(member.segment.id(), Deaths::from_pairs(pairs));
    }

    let versions = cache.versions.read();
    let times = versions.all.first().zip(versions.all.last()).map(|(first, last)| (first.timestamp, last.timestamp));
    let (oldest, newest) = times.unwrap_or_default();
    let mut current = RowWriter::new(context, &table.def, if newest > horizon { Times::Begin } else { Times::None });
    let mut history = RowWriter::new(context, &table.def, Times::BeginAndEnd);
    for of_key in versions.by_key.values() {
        for (nth, &index) in of_key.iter().enumerate() {
            let version = &versions.all[index as usize];
            let Some(row) = &version.row else { continue };
            match of_key.get(nth + 1).map(|&next| versions.all[next as usize].timestamp) {
                None => current.push(row, version.timestamp, Timestamp::END)?,
                Some(end) if end > horizon.max(version.timestamp) => history.push(row, version.timestamp, end)?,
                Some(_) => {}
            }
        }
    }
    let run = context.new_id();
    let member = |segment| Member::new(segment, run, oldest, newest);
    let members = table.members.iter().cloned().chain(current.finish()?.into_iter().map(member)).collect();
    let mut next = table.edited(context, members, &deaths, horizon)?;
    next.history.extend(history.finish()?.into_iter().map(|segment| Member { last_death: newest, ..member(segment) }));
    next.frozen = None;
    Ok(next)
}

/// Feeds a [`SegmentWriter`] row by row.
struct RowWriter<'a> {
    writer: SegmentWriter,
    def: &'a TableDef,
    times: Times,
    rows: Vec<(&'a Tuple, [Timestamp; 2])>,
    size_bytes: usize,
    batch_bytes: usize,
}

impl<'a> RowWriter<'a> {
    fn new(context: &Arc<Context>, def: &'a Arc<TableDef>, times: Times) -> Self {
        let (writer, batch_bytes) = (SegmentWriter::new(context, def, times), context.config.row_group_bytes / 4);
        Self { writer, def, times, rows: Vec::new(), size_bytes: 0, batch_bytes }
    }

    fn push(&mut self, row: &'a Tuple, begin: Timestamp, end: Timestamp) -> Result<()> {
        self.rows.push((row, [begin, end]));
        self.size_bytes += row.len() + 8 * self.def.types.len();
        if self.rows.len() < CHUNK_VERSIONS && self.size_bytes < self.batch_bytes { Ok(()) } else { self.write() }
    }

    fn write(&mut self) -> Result<()> {
        let (rows, all) = (std::mem::take(&mut self.rows), (0..self.def.types.len()).collect::<Vec<_>>());
        let mut columns = tuples_to_columns(rows.iter().map(|(row, _)| Some(*row)), &self.def.types, &all)?;
        columns.extend((0..self.times as usize).map(|which| time_column(rows.iter().map(|(_, times)| times[which]))));
        self.size_bytes = 0;
        self.writer.write(columns)
    }

    fn finish(mut self) -> Result<Vec<Arc<crate::Segment>>> {
        self.write()?;
        self.writer.finish()
    }
}

pub(crate) fn time_column(times: impl Iterator<Item = Timestamp>) -> ArrayRef {
    Arc::new(Int64Array::from_iter_values(times.map(|time| time.0 as i64)))
}
