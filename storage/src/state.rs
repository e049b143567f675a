//! The database's tables and files at one moment. A state never changes, except that its active write caches grow.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use es2_catalog::{ColumnStatistics, TableDef, TableId, Users};
use es2_types::{Result, Type, err, key};
use serde::{Deserialize, Serialize};

use crate::cluster::{Marks, Peers, Restriction, Retired};
use crate::context::Context;
use crate::deletions::{Deaths, DeathsFile, write_dead};
use crate::delta::Pins;
use crate::files::{FileId, SmallFile, StoredFile};
use crate::log::LogMark;
use crate::manifest::Lineage;
use crate::members::{Member, Members};
use crate::{Epochs, IndexFile, Reads, Record, Timestamp, WriteCache};

/// About what a version takes in the live part of an index besides any text, which a read may make at any time.
const LIVE_ENTRY_BYTES: usize = 96;

/// What is stored with the database and holds for everyone who opens it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    /// How far back reads may go.
    pub retention_ms: u64,
    /// The numbering of epochs.
    pub epochs: Epochs,
    /// How long a commit stays in the log alone.
    #[serde(default = "usual_checkpoint_interval_ms")]
    pub checkpoint_interval_ms: u64,
    /// Who may sign in to its server.
    #[serde(default, skip_serializing_if = "Users::is_empty")]
    pub users: Users,
    /// See [`Self::publication_retention`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub publication_retention_ms: Option<u64>,
}

impl Settings {
    /// How long a published version can be read after the next has replaced it.
    pub fn publication_retention(&self) -> Duration {
        self.publication_retention_ms.map_or(Duration::from_secs(60 * 60), Duration::from_millis)
    }
}

fn usual_checkpoint_interval_ms() -> u64 {
    30 * 1000
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            retention_ms: 15 * 60 * 1000,
            epochs: Epochs::default(),
            checkpoint_interval_ms: usual_checkpoint_interval_ms(),
            users: Users::default(),
            publication_retention_ms: None,
        }
    }
}

#[derive(Clone)]
pub(crate) struct State {
    pub tables: BTreeMap<TableId, Arc<TableState>>,
    pub settings: Settings,
    pub lineage: Lineage,
    /// The log from here on is not yet in segments.
    pub log: LogMark,
    /// Every commit up to this is in segments.
    pub checkpointed: Timestamp,
    /// While there are frozen write caches: where the log goes on after them, and their last commit.
    pub frozen_until: Option<(LogMark, Timestamp)>,
    /// Versions that only snapshots before this could see may be gone.
    pub horizon: Timestamp,
    /// The files that went out of use within the grace period, and when.
    pub obsolete: Vec<(FileId, Timestamp)>,
    /// Is there in a cluster's store.
    pub marks: Option<Arc<Marks>>,
    pub retired: Vec<Retired>,
    pub published: BTreeMap<TableId, Arc<Pins>>,
    /// That of its manifest, on a node.
    pub number: u64,
    /// No id that its manifest has, or that one before it had, is this high.
    pub next_id: u64,
}

impl State {
    /// A database with no table.
    pub fn new(lineage: Lineage, log: LogMark) -> Self {
        let (tables, settings, checkpointed, frozen_until, horizon, obsolete, marks, retired) = Default::default();
        Self {
            tables,
            settings,
            lineage,
            log,
            checkpointed,
            frozen_until,
            horizon,
            obsolete,
            marks,
            retired,
            published: BTreeMap::new(),
            number: 0,
            next_id: 0,
        }
    }

    /// The oldest time that can be read when the clock shows `now`.
    pub fn oldest_at(&self, now: Timestamp) -> Timestamp {
        self.horizon.max(now.minus(Duration::from_millis(self.settings.retention_ms)))
    }

    /// The time before which versions may be dropped now.
    pub fn horizon_at(&self, context: &Context) -> Timestamp {
        self.unneeded(context, self.oldest_at(context.env.clock.now()))
    }

    /// `wanted`, or an earlier time that a publication, a cluster's snapshots or the readers of its store still need.
    pub fn unneeded(&self, context: &Context, wanted: Timestamp) -> Timestamp {
        if context.holds_horizon.load(Ordering::SeqCst) {
            return self.horizon;
        }
        let Some(peers) = context.peers.get() else { return wanted };
        let oldest = peers.upgrade().map(|peers| peers.oldest_snapshot()).unwrap_or_default();
        self.horizon.max(wanted.min(oldest).min(self.checkpointed))
    }

    pub fn files(&self) -> impl Iterator<Item = &StoredFile> {
        let tables = self.tables.values().chain(self.retired.iter().map(|it| &it.table));
        tables.flat_map(|table| table.files()).chain(self.published.values().flat_map(|pins| pins.files()))
    }

    /// Adds a durable record to the write caches, and returns the memory that it takes.
    pub fn apply(&self, record: Record) -> Result<usize> {
        let (mut size_bytes, mut value) = (0, Vec::new());
        for write in record.writes {
            let table = self.tables.get(&write.table).filter(|table| table.def.version == write.schema_version);
            let table =
                table.ok_or_else(|| err!(Corrupt, "a record names table {}, which is unknown", write.table.0))?;
            if write.row.is_some() {
                table.note_key(&write.key);
            }
            for index in &table.def.indexes {
                let has_text = index.types.iter().any(|ty| matches!(ty, Type::Text | Type::Binary));
                value.clear();
                write.row.iter().filter(|_| has_text).try_for_each(|row| index.value_of(row, &mut value).map(drop))?;
                size_bytes += LIVE_ENTRY_BYTES + value.len();
            }
            size_bytes += table.active.insert(write.key, record.timestamp, write.row);
        }
        Ok(size_bytes)
    }
}

/// One table in a state.
#[derive(Clone)]
pub struct TableState {
    /// Its definition.
    pub def: Arc<TableDef>,
    /// It cannot be read as of any time before this.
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
    /// How often it was read.
    pub reads: Arc<Reads>,
    /// Is there on a node, whose keys must differ from those of the others.
    pub(crate) peers: Option<Weak<dyn Peers>>,
    pub(crate) restriction: Option<Arc<Restriction>>,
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
    /// For each partition, the size of its segments, with an equal share of the mixed ones that it may have rows in.
    pub partition_bytes: Vec<u64>,
    /// For each index, the size of its files.
    pub index_bytes: Vec<u64>,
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
            reads: Arc::default(),
            peers: None,
            restriction: None,
        }
    }

    /// Takes `count` keys that no committed row has had, and returns the first.
    pub fn generate_keys(&self, count: i64) -> Result<i64> {
        if let Some(peers) = self.peers.as_ref().filter(|_| count > 0) {
            let first = crate::cluster::reach(peers)?.generate_keys(&self.def, count, self.greatest_key())?;
            self.last_key.fetch_max(first + (count - 1), Ordering::Relaxed);
            return Ok(first);
        }
        let last = self.last_key.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |last| last.checked_add(count));
        last.map(|last| last.saturating_add(1))
            .map_err(|_| self.def.locate(err!(Constraint, "no key is left to generate")))
    }

    /// The greatest key that it has generated or been given.
    pub fn greatest_key(&self) -> i64 {
        self.last_key.load(Ordering::Relaxed)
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
        let mut partition_bytes = vec![0; self.def.partitions()];
        for member in &current {
            statistics.iter_mut().zip(member.segment.statistics()).for_each(|(all, own)| all.merge(own));
            let shares = &mut partition_bytes[member.segment.partitions.clone()];
            let share_bytes = member.segment.file_bytes() / shares.len() as u64;
            shares.iter_mut().for_each(|size_bytes| *size_bytes += share_bytes);
        }
        let bytes = |member: &Member| member.segment.file_bytes();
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
            partition_bytes,
            index_bytes: self
                .def
                .indexes
                .iter()
                .map(|index| self.members.iter().filter_map(|it| it.index(index.id)).map(IndexFile::size_bytes).sum())
                .collect(),
            statistics,
        }
    }

    /// The write caches that are not empty, the older first.
    pub(crate) fn caches(&self) -> impl Iterator<Item = &Arc<WriteCache>> {
        self.frozen.iter().chain([&self.active]).filter(|cache| !cache.is_empty())
    }

    pub(crate) fn small_files(&self) -> impl Iterator<Item = &Arc<SmallFile>> {
        self.dead_file.iter().chain(self.deaths.iter().map(|deaths| &deaths.file))
    }

    pub(crate) fn files(&self) -> impl Iterator<Item = &StoredFile> {
        let segments = self.members.iter().chain(&self.history).flat_map(|member| &member.segment.files);
        let indexes = self.members.iter().flat_map(|member| &member.indexes).map(|index| &index.file);
        segments.map(|file| &**file).chain(indexes).chain(self.small_files().map(|small| &small.file))
    }

    /// The same rows under another definition with the same key. If its columns differ, the write caches must be empty.
    pub(crate) fn redefined(&self, def: Arc<TableDef>) -> Self {
        let history = self.history.iter().map(|member| member.under(&def)).collect();
        Self { members: Members::new(&def, self.members.to_vec()), history, def, ..self.clone() }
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
        next.members = Members::new(&self.def, members);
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
