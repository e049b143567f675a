//! The database's tables and files at one moment. A state never changes, except that its active write caches grow.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use es2_catalog::{ColumnStatistics, TableDef, TableId};
use es2_types::{Result, err, key};
use foldhash::HashMap;
use roaring::RoaringBitmap;
use serde::{Deserialize, Serialize};

use crate::context::Context;
use crate::deletions::{Deaths, DeathsFile, write_dead};
use crate::files::{FileId, SmallFile, StoredFile};
use crate::log::LogMark;
use crate::{Epochs, Record, Segment, Timestamp, WriteCache};

/// What is stored with the database and holds for everyone who opens it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    /// How far back reads may go.
    pub retention_ms: u64,
    /// The numbering of epochs.
    pub epochs: Epochs,
}

impl Default for Settings {
    fn default() -> Self {
        Self { retention_ms: 15 * 60 * 1000, epochs: Epochs::default() }
    }
}

#[derive(Clone)]
pub(crate) struct State {
    pub tables: BTreeMap<TableId, Arc<TableState>>,
    pub settings: Settings,
    /// The log from here on is not yet in segments.
    pub log: LogMark,
    /// While there are frozen write caches: where the log goes on after them.
    pub frozen_until: Option<LogMark>,
    /// Versions that only snapshots before this could see may be gone.
    pub horizon: Timestamp,
    /// The files that went out of use within the grace period, and when.
    pub obsolete: Vec<(FileId, Timestamp)>,
}

impl State {
    /// The oldest time that can be read when the clock shows `now`.
    pub fn horizon_at(&self, now: Timestamp) -> Timestamp {
        self.horizon.max(now.minus(Duration::from_millis(self.settings.retention_ms)))
    }

    pub fn files(&self) -> impl Iterator<Item = &StoredFile> {
        self.tables.values().flat_map(|table| table.files())
    }

    /// Adds a durable record to the write caches, and returns the memory that it takes.
    pub fn apply(&self, record: Record) -> Result<usize> {
        let mut size_bytes = 0;
        for write in record.writes {
            let table = self.tables.get(&write.table).filter(|table| table.def.version == write.schema_version);
            let table =
                table.ok_or_else(|| err!(Corrupt, "a record names table {}, which is unknown", write.table.0))?;
            if write.row.is_some() {
                table.note_key(&write.key);
            }
            size_bytes += table.active.insert(write.key, record.timestamp, write.row);
        }
        Ok(size_bytes)
    }
}

/// A segment as part of a table.
#[derive(Clone)]
pub(crate) struct Member {
    pub segment: Arc<Segment>,
    /// The key ranges of a run's segments do not overlap.
    pub run: u64,
    /// No row was committed before this.
    pub oldest: Timestamp,
    /// No row was committed after this. It serves as the commit time of rows that do not have their own.
    pub newest: Timestamp,
    pub dead: Arc<RoaringBitmap>,
    /// No row died after this.
    pub last_death: Timestamp,
}

impl Member {
    pub fn new(segment: Arc<Segment>, run: u64, oldest: Timestamp, newest: Timestamp) -> Self {
        Self { segment, run, oldest, newest, dead: Arc::default(), last_death: Timestamp::default() }
    }

    pub fn live_rows(&self) -> u64 {
        u64::from(self.segment.rows()).saturating_sub(self.dead.len())
    }

    pub fn live_bytes(&self) -> u64 {
        self.segment.meta.decoded_bytes * self.live_rows() / u64::from(self.segment.rows().max(1))
    }

    /// All its positions, dead or not, but those in `positions`.
    pub fn positions_except(&self, positions: &RoaringBitmap) -> RoaringBitmap {
        let mut all = RoaringBitmap::new();
        all.insert_range(0..self.segment.rows());
        all - positions
    }
}

/// The segments that hold a table's current rows, ordered by run and then by key.
#[derive(Clone, Default)]
pub(crate) struct Members {
    all: Vec<Member>,
    runs: Vec<Range<usize>>,
    by_id: HashMap<FileId, usize>,
}

impl Members {
    pub fn new(mut all: Vec<Member>) -> Self {
        all.sort_by(|a, b| (a.run, &a.segment.meta.min_key).cmp(&(b.run, &b.segment.meta.min_key)));
        let mut end = 0;
        let runs = all.chunk_by(|a, b| a.run == b.run).map(|run| {
            end += run.len();
            end - run.len()..end
        });
        let by_id = all.iter().enumerate().map(|(index, member)| (member.segment.id(), index)).collect();
        Self { runs: runs.collect(), by_id, all }
    }

    pub fn runs(&self) -> impl DoubleEndedIterator<Item = &[Member]> {
        self.runs.iter().map(|run| &self.all[run.clone()])
    }

    pub fn by_id(&self, id: FileId) -> Option<&Member> {
        self.by_id.get(&id).map(|&index| &self.all[index])
    }

    /// The segments whose range holds `key`, the newest first.
    pub fn covering<'a>(&'a self, key: &'a [u8]) -> impl Iterator<Item = &'a Member> {
        self.runs().rev().filter_map(move |run| {
            let member = run.get(run.partition_point(|member| &member.segment.meta.max_key[..] < key))?;
            (&member.segment.meta.min_key[..] <= key).then_some(member)
        })
    }
}

impl std::ops::Deref for Members {
    type Target = [Member];

    fn deref(&self) -> &[Member] {
        &self.all
    }
}

/// One table in a state.
#[derive(Clone)]
pub struct TableState {
    /// Its definition.
    pub def: Arc<TableDef>,
    pub(crate) created: Timestamp,
    /// When an import or a bulk delete last changed it, which the write caches do not show.
    pub(crate) last_bulk_change: Timestamp,
    pub(crate) members: Members,
    pub(crate) dead_file: Option<Arc<SmallFile>>,
    /// Segments of versions that were replaced, each needed until its `last_death`.
    pub(crate) history: Vec<Member>,
    pub(crate) deaths: Vec<DeathsFile>,
    pub(crate) frozen: Option<Arc<WriteCache>>,
    pub(crate) active: Arc<WriteCache>,
    /// The greatest key that was generated or written, if the engine generates this table's keys.
    pub(crate) last_key: Arc<AtomicI64>,
}

/// A table's sizes and statistics.
#[derive(Clone, Debug)]
pub struct TableSummary {
    /// Segments with current rows.
    pub segments: usize,
    /// Rows in them that are dead.
    pub dead_rows: u64,
    /// Size of the files that current reads use.
    pub file_bytes: u64,
    /// Size of the files that only reads of the past use.
    pub history_bytes: u64,
    /// Memory of the write caches.
    pub write_cache_bytes: u64,
    /// For each stored column, over the rows in segments, dead ones too.
    pub statistics: Vec<ColumnStatistics>,
}

impl TableState {
    pub(crate) fn new(def: Arc<TableDef>, created: Timestamp) -> Self {
        Self {
            def,
            created,
            last_bulk_change: created,
            members: Members::default(),
            dead_file: None,
            history: Vec::new(),
            deaths: Vec::new(),
            frozen: None,
            active: Arc::default(),
            last_key: Arc::default(),
        }
    }

    /// Takes `count` keys that no committed row has had, and returns the first.
    pub fn generate_keys(&self, count: i64) -> Result<i64> {
        let last = self.last_key.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |last| last.checked_add(count));
        last.map(|last| last.saturating_add(1))
            .map_err(|_| self.def.locate(err!(Constraint, "no key is left to generate")))
    }

    /// Keeps generated keys above one that a row has.
    pub fn note_key(&self, key: &[u8]) {
        if let Some(number) = key::decode_integer(key).filter(|_| self.def.generates_keys()) {
            self.last_key.fetch_max(number, Ordering::Relaxed);
        }
    }

    /// Its sizes and statistics.
    pub fn summary(&self) -> TableSummary {
        let (current, spent): (Vec<_>, Vec<_>) = self.members.iter().partition(|member| member.live_rows() > 0);
        let mut statistics = vec![ColumnStatistics::default(); self.def.types.len()];
        for member in &current {
            statistics.iter_mut().zip(&member.segment.meta.statistics).for_each(|(all, own)| all.merge(own));
        }
        let bytes = |member: &Member| member.segment.meta.files[0].bytes;
        TableSummary {
            segments: current.len(),
            dead_rows: current.iter().map(|member| member.dead.len()).sum(),
            file_bytes: current
                .into_iter()
                .map(bytes)
                .chain(self.dead_file.iter().map(|file| file.reference.bytes))
                .sum(),
            history_bytes: (spent.into_iter().chain(&self.history).map(bytes))
                .chain(self.deaths.iter().map(|deaths| deaths.file.reference.bytes))
                .sum(),
            write_cache_bytes: self.frozen.iter().chain([&self.active]).map(|cache| cache.size_bytes() as u64).sum(),
            statistics,
        }
    }

    pub(crate) fn files(&self) -> impl Iterator<Item = &StoredFile> {
        let small = self.dead_file.iter().chain(self.deaths.iter().map(|deaths| &deaths.file));
        self.members
            .iter()
            .chain(&self.history)
            .map(|member| &member.segment.file)
            .chain(small.map(|small| &small.file))
    }

    /// Whether it keeps files that no read at `horizon` or later needs.
    pub(crate) fn has_expired(&self, horizon: Timestamp) -> bool {
        self.deaths.iter().any(|deaths| deaths.latest <= horizon)
            || self.history.iter().any(|member| member.last_death <= horizon)
            || self.members.iter().any(|member| member.last_death <= horizon && member.live_rows() == 0)
    }

    /// The table with these members, of which the positions in `deaths` die, and without what expired by `horizon`.
    pub(crate) fn edited(
        &self,
        context: &Arc<Context>,
        mut members: Vec<Member>,
        deaths: &BTreeMap<FileId, Deaths>,
        horizon: Timestamp,
    ) -> Result<Self> {
        let mut next = self.clone();
        for member in &mut members {
            if let Some(deaths) = deaths.get(&member.segment.id()).filter(|deaths| !deaths.positions.is_empty()) {
                let dead = Arc::make_mut(&mut member.dead);
                *dead |= &deaths.positions;
                dead.optimize();
                member.last_death = member.last_death.max(deaths.latest());
            }
        }
        members.retain(|member| member.last_death > horizon || member.live_rows() > 0);
        next.members = Members::new(members);
        next.history.retain(|member| member.last_death > horizon);
        next.deaths.retain(|deaths| deaths.latest > horizon);
        next.deaths.extend(DeathsFile::write(context, self.def.id, deaths, horizon)?);
        // Positions only ever die, so equal counts mean equal bitmaps.
        let dead_counts = |members: &[Member]| -> BTreeMap<FileId, u64> {
            members.iter().map(|member| (member.segment.id(), member.dead.len())).filter(|count| count.1 > 0).collect()
        };
        if dead_counts(&next.members) != dead_counts(&self.members) {
            next.dead_file = write_dead(context, self.def.id, &next.members)?;
        }
        Ok(next)
    }
}
