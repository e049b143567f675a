//! Checkpoints: freeze the write caches, write them out, and publish a manifest that lets the old log go.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use arrow::array::{ArrayRef, Int64Array};
use es2_catalog::{GroupSet, TableDef};
use es2_types::Result;

use crate::cache::CachedRow;
use crate::context::Context;
use crate::deletions::Deaths;
use crate::indexing::build_indexes;
use crate::members::{Member, NewRuns};
use crate::publisher::Publisher;
use crate::segment::{PartitionWriter, SegmentWriter, Times};
use crate::store::Inner;
use crate::write_cache::{CHUNK_VERSIONS, Versions};
use crate::{TableState, Timestamp, Tuple, WriteCache, tuples_to_columns};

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
        next.frozen_until = Some((log.rotate()?, self.last_commit()));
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
        let Some((mark, last_commit)) = next.frozen_until.take() else { return Ok(()) };
        (next.log, next.checkpointed, next.horizon) = (mark, last_commit, next.horizon_at(&self.context));
        for table in next.tables.values_mut() {
            if let Some(cache) = &table.frozen {
                *table = Arc::new(flush(&self.context, table, cache, next.horizon)?);
            }
        }
        publisher.publish(next).inspect(|()| _ = self.checkpoints.fetch_add(1, Ordering::Relaxed))
    }

    /// Whether a commit has been in the log alone for the checkpoint interval.
    pub(crate) fn is_checkpoint_due(&self) -> bool {
        let (state, now) = (self.state(), self.context.env.clock.now());
        let interval = Duration::from_millis(state.settings.checkpoint_interval_ms);
        // A commit is ahead of a clock that has gone back.
        state
            .tables
            .values()
            .filter_map(|table| table.active.oldest())
            .any(|time| now.since(time).max(time.since(now)) >= interval)
    }
}

/// The table with the rows of `cache` in new segments, which are files of `context`, and without a frozen cache.
pub(crate) fn flush(
    context: &Arc<Context>,
    table: &TableState,
    cache: &WriteCache,
    horizon: Timestamp,
) -> Result<TableState> {
    write_out(context, &table.def, cache, horizon)?.attach(context, table, cache, horizon)
}

/// The rows of a write cache, in segments that are no table's yet.
pub(crate) struct Written {
    added: Vec<Member>,
    history: Vec<Member>,
    pub newest: Timestamp,
}

impl Written {
    /// The table with them, and without the rows that their cache hides.
    pub fn attach(
        self,
        context: &Arc<Context>,
        table: &TableState,
        cache: &WriteCache,
        horizon: Timestamp,
    ) -> Result<TableState> {
        let mut deaths = BTreeMap::new();
        for member in table.members.iter().filter(|member| member.live_rows() > 0) {
            let mut pairs = cache.deaths_in(&member.segment)?;
            pairs.retain(|&(position, _)| !member.dead.contains(position));
            deaths.insert(member.segment.id(), Deaths::from_pairs(pairs));
        }
        let members = table.members.iter().cloned().chain(self.added).collect();
        let mut next = table.edited(context, members, &deaths, horizon)?;
        next.history.extend(self.history);
        next.frozen = None;
        Ok(next)
    }
}

pub(crate) fn write_out(
    context: &Arc<Context>,
    def: &Arc<TableDef>,
    cache: &WriteCache,
    horizon: Timestamp,
) -> Result<Written> {
    let versions = cache.versions.read();
    let times = versions.all.first().zip(versions.all.last()).map(|(first, last)| (first.timestamp, last.timestamp));
    let (oldest, newest) = times.unwrap_or_default();
    let times = if newest > horizon { Times::Begin } else { Times::None };
    let row_bytes = versions.all.iter().flat_map(|version| &version.row).map(|row| row.len()).sum();
    let mut current_writer = PartitionWriter::new(context, def, times, Some(row_bytes));
    let mut history_writer = SegmentWriter::new(context, def, Times::BeginAndEnd);
    let mut current = RowWriter::new(context, def, times, |columns| current_writer.write(columns));
    let mut history = RowWriter::new(context, def, Times::BeginAndEnd, |columns| history_writer.write(columns));
    for of_key in versions.by_key() {
        for (nth, &index) in of_key.iter().enumerate() {
            let version = &versions.all[index as usize];
            let Some(row) = &version.row else { continue };
            match of_key.get(nth + 1).map(|&next| versions.all[next as usize].timestamp) {
                None => current.push(row, version.timestamp, Timestamp::END)?,
                // Only a cluster's snapshots read the past of a view's parts.
                Some(end) if end > horizon.max(version.timestamp) && (!def.is_part || context.is_node()) => {
                    history.push(row, version.timestamp, end)?
                }
                Some(_) => {}
            }
        }
    }
    current.finish().and_then(|()| history.finish())?;
    let mut added = NewRuns::default().place(context, current_writer.finish()?, (oldest, newest));
    build_indexes(context, &mut added, 1)?;
    renew_cached_rows(context, def, &versions, &added);

    let replaced = |segment| Member { last_death: newest, ..Member::new(segment, 0, oldest, newest) };
    Ok(Written { added, history: history_writer.finish()?.into_iter().map(replaced).collect(), newest })
}

/// Replaces the rows in the row cache whose keys were written, so that those who read them again need not decode a page.
fn renew_cached_rows(context: &Context, def: &TableDef, versions: &Versions, added: &[Member]) {
    // Only then is the order of the keys that of the positions.
    if def.partitioner.is_some() && added.len() > 1 {
        return;
    }
    let current = versions.by_key().filter_map(|of_key| versions.all.get(*of_key.last()? as usize));
    let places = added.iter().flat_map(|member| (0..member.rows()).map(|position| (member.segment.id(), position)));
    let mut bytes = Vec::new();
    for ((key, row), (segment, position)) in current.filter_map(|it| Some((&it.key, it.row.as_ref()?))).zip(places) {
        if context.caches.may_have_row(def.id, key) {
            bytes.clear();
            [&key[..], row].into_iter().for_each(|part| bytes.extend_from_slice(part));
            let (row, revision) = (Tuple::with_prefix(&bytes, key.len()), def.revision);
            context.caches.keep_row(def.id, CachedRow { segment, position, revision, groups: GroupSet::ALL, row });
        }
    }
}

/// Gives `emit` as columns the rows that it gets one by one.
struct RowWriter<'a, F> {
    emit: F,
    def: &'a TableDef,
    times: Times,
    rows: Vec<(&'a Tuple, [Timestamp; 2])>,
    size_bytes: usize,
    batch_bytes: usize,
}

impl<'a, F: FnMut(Vec<ArrayRef>) -> Result<()>> RowWriter<'a, F> {
    fn new(context: &Context, def: &'a TableDef, times: Times, emit: F) -> Self {
        Self { emit, def, times, rows: Vec::new(), size_bytes: 0, batch_bytes: context.config.row_group_bytes / 4 }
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
        (self.emit)(columns)
    }

    fn finish(mut self) -> Result<()> {
        self.write()
    }
}

pub(crate) fn time_column(times: impl Iterator<Item = Timestamp>) -> ArrayRef {
    Arc::new(Int64Array::from_iter_values(times.map(|time| time.0 as i64)))
}
