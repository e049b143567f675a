//! Reading the database as it was at one timestamp.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use es2_catalog::{GroupSet, TableDef, TableId};
use es2_types::key::KeyRange;
use es2_types::{Result, err, names};
use roaring::RoaringBitmap;
use smallvec::SmallVec;

use crate::cluster::Owners;
use crate::context::Context;
use crate::files::FileId;
use crate::state::State;
use crate::write_cache::chunks;
use crate::{Config, KeyBytes, Member, Reads, Settings, TableState, Timestamp, Tuple, WriteCache};

/// The outcome of a look-up that may not be allowed to read from disk.
pub enum Lookup<T> {
    /// The row.
    Found(T),
    /// There is no such row.
    Absent,
    /// The caches cannot tell.
    NotCached,
}

/// All tables at one timestamp. It keeps the files and write caches that it needs.
#[derive(Clone)]
pub struct Snapshot {
    pub(crate) state: Arc<State>,
    pub(crate) context: Arc<Context>,
    pub(crate) timestamp: Timestamp,
    /// It is older than its state, so segments may hold rows that it must not see and lack rows that it must.
    pub(crate) is_past: bool,
    /// Is there if other nodes have its rows.
    pub(crate) owners: Option<Arc<dyn Owners>>,
}

impl Snapshot {
    /// The last commit that it sees is no later than this.
    pub fn timestamp(&self) -> Timestamp {
        self.timestamp
    }

    /// Whether it is of a time before the latest commit, and so has to scan for a key.
    pub fn is_past(&self) -> bool {
        self.is_past
    }

    /// The database's settings.
    pub fn settings(&self) -> &Settings {
        &self.state.settings
    }

    /// The time up to which the store holds every commit, once that is known.
    pub fn checkpointed(&self) -> Option<Timestamp> {
        (self.state.checkpointed > Timestamp::default()).then_some(self.state.checkpointed)
    }

    /// Whether it is of a store alone, or of a backup, and so may lack the latest commits.
    fn lacks_log(&self) -> bool {
        self.context.env.local.is_none() || self.state.lineage.role == crate::manifest::Role::Backup
    }

    /// It has every commit up to this. A manifest also knows of later ones, which are only in the log.
    pub(crate) fn whole_until(&self) -> Timestamp {
        if self.lacks_log() { self.state.checkpointed } else { self.timestamp }
    }

    /// In a cluster's store, the nodes have flushed up to different times. Only the earliest has no part of a commit.
    pub(crate) fn whole(self) -> Self {
        let is_past = self.state.marks.is_some() && self.state.checkpointed < self.timestamp;
        if !is_past {
            return self;
        }
        let (timestamp, mut state) = (self.state.checkpointed, self.state.clone());
        // A table that was altered or dropped since is as it was before the first such change.
        for retired in self.state.retired.iter().rev().filter(|it| it.until > timestamp) {
            Arc::make_mut(&mut state).tables.insert(retired.table.def.id, retired.table.clone());
        }
        Self { timestamp, is_past, state, ..self }
    }

    /// The oldest time that can be read now.
    pub fn horizon(&self) -> Timestamp {
        self.state.oldest_at(self.context.env.clock.now())
    }

    /// The database at an earlier time, or at a later one before which nothing more can commit.
    pub fn at(&self, timestamp: Timestamp) -> Result<Self> {
        if self.lacks_log() && timestamp > self.whole_until() {
            let checkpoint = self.whole_until();
            return Err(err!(
                InvalidInput,
                "{timestamp} is after the last commit that this store is known to hold, at {checkpoint}"
            ));
        }
        let horizon = self.horizon();
        if timestamp < horizon {
            let epoch = self.settings().epochs.containing(horizon);
            return Err(err!(
                InvalidInput,
                "{timestamp} is past the retention, or was discarded; the oldest that can be read is {horizon}, or epoch {epoch}"
            ));
        }
        let (is_past, timestamp) = (self.is_past || timestamp < self.timestamp, timestamp.min(self.timestamp));
        Ok(Self { timestamp, is_past, owners: self.owners.as_ref().map(|it| it.at(timestamp)), ..self.clone() })
    }

    /// The tables and views that existed, oldest first.
    pub fn tables(&self) -> impl Iterator<Item = &Arc<TableState>> + Clone {
        self.state.tables.values().filter(|table| table.created <= self.timestamp && table.def.is_visible())
    }

    /// The table that a user means by `name`.
    pub fn table_named(&self, name: &str) -> Result<&Arc<TableState>> {
        let names = self.tables().map(|table| table.def.name.as_str());
        let found = names::position(name, names.clone()).and_then(|index| self.tables().nth(index));
        found.ok_or_else(|| {
            match self.state.tables.values().find(|table| table.def.name == name && table.def.is_visible()) {
                Some(later) => too_early(later),
                None => names::unknown("table", name, names),
            }
        })
    }

    /// The table with this identity.
    #[inline]
    pub fn table(&self, id: TableId) -> Result<&Arc<TableState>> {
        let table = self.state.tables.get(&id).filter(|table| table.created <= self.timestamp);
        table.ok_or_else(|| match self.state.tables.get(&id) {
            Some(later) => too_early(later),
            None => err!(NotFound, "the table was dropped"),
        })
    }

    /// The rows of a table.
    pub fn view(&self, id: TableId) -> Result<TableView> {
        Ok(TableView {
            owners: self.owners.clone(),
            ..self.view_of(self.table(id)?.clone(), self.timestamp, self.is_past)
        })
    }

    #[inline]
    pub(crate) fn view_of(&self, table: Arc<TableState>, timestamp: Timestamp, is_past: bool) -> TableView {
        let caches = table.frozen.iter().chain([&table.active]);
        let layers = caches.map(|cache| Layer { cache: cache.clone(), prefix: cache.prefix_at(timestamp) });
        let layers = layers.filter(|layer| layer.prefix > 0).collect();
        let (context, revived) = (self.context.clone(), OnceLock::new());
        TableView { table, context, timestamp, is_past, layers, revived, owners: None, cached_since: None }
    }

    /// Fails with a conflict unless rows that follow `def` are still rows of its table.
    #[inline]
    pub fn check_version(&self, def: &TableDef) -> Result<()> {
        let is_same = self.state.tables.get(&def.id).is_some_and(|table| table.def.version == def.version);
        if is_same { Ok(()) } else { Err(def.was_altered()) }
    }

    /// The row of a key. Columns that are not in the groups of `columns` may be NULL in it; `None` stands for all.
    /// Without `may_read`, it touches no disk.
    #[inline]
    pub fn lookup(&self, id: TableId, key: &[u8], columns: Option<&[usize]>, may_read: bool) -> Result<Lookup<Tuple>> {
        let table = self.table(id)?;
        match &self.owners {
            Some(owners) => return owners.get(&table.def, key, may_read),
            None if self.is_past && may_read => return self.view(id)?.get_past(key),
            None if self.is_past => return Ok(Lookup::NotCached),
            None => {}
        }
        if let Some(row) = self.written(table, key) {
            return Ok(row.map_or(Lookup::Absent, Lookup::Found));
        }
        let groups = columns.map_or(GroupSet::ALL, |columns| table.def.groups.needed_for(columns.iter().copied()));
        lookup_in_segments(&self.context, table, key, groups, may_read)
    }

    /// A key's state in the write caches: `None` if they do not have it, `Some(None)` if it is deleted.
    #[inline]
    pub fn written(&self, table: &TableState, key: &[u8]) -> Option<Option<Tuple>> {
        [&table.active].into_iter().chain(&table.frozen).find_map(|cache| cache.get_at(key, self.timestamp))
    }

    /// [`Self::lookup`] that may read.
    pub fn get(&self, id: TableId, key: &[u8], columns: Option<&[usize]>) -> Result<Option<Tuple>> {
        Ok(self.lookup(id, key, columns, true)?.found())
    }

    /// Whether the write caches still have every change of a table since `earlier`.
    pub fn has_writes_since(&self, earlier: &Self, id: TableId) -> bool {
        let (Ok(table), Ok(before)) = (self.table(id), earlier.table(id)) else { return false };
        let mut caches = table.frozen.iter().chain([&table.active]);
        self.owners.is_none()
            && table.last_bulk_change <= earlier.timestamp
            && caches.any(|cache| Arc::ptr_eq(cache, &before.active))
    }

    /// The keys in `range` that were written after `earlier`, as far as [`Self::has_writes_since`].
    pub fn keys_written_since(&self, earlier: &Self, id: TableId, range: &KeyRange) -> Result<Vec<KeyBytes>> {
        let table = self.table(id)?;
        let mut keys = Vec::new();
        for cache in table.frozen.iter().chain([&table.active]) {
            for chunk in chunks(cache.prefix_at(earlier.timestamp)..cache.prefix_at(self.timestamp)) {
                let versions = cache.versions.read();
                keys.extend(versions.all[chunk].iter().map(|it| &it.key).filter(|key| range.contains(key)).cloned());
            }
        }
        keys.sort_unstable();
        keys.dedup();
        Ok(keys)
    }
}

fn too_early(table: &TableState) -> es2_types::Error {
    table.def.locate(err!(
        NotFound,
        "it did not exist before {}, or not with its present key and constraints",
        table.created
    ))
}

impl<T> Lookup<T> {
    /// The row, if one was found.
    pub fn found(self) -> Option<T> {
        if let Self::Found(row) = self { Some(row) } else { None }
    }
}

#[inline]
pub(crate) fn lookup_in_segments(
    context: &Context,
    table: &TableState,
    key: &[u8],
    mut groups: GroupSet,
    may_read: bool,
) -> Result<Lookup<Tuple>> {
    if table.members.is_empty() {
        return Ok(Lookup::Absent);
    }
    if let Some(cached) = context.caches.row(table.def.id, key)
        && cached.revision == table.def.revision
        && table.members.by_id(cached.segment).is_some_and(|member| !member.dead.contains(cached.position))
    {
        if cached.groups.covers(groups) {
            return Ok(Lookup::Found(cached.row));
        }
        // Or reads of two groups would take turns at pushing each other out.
        groups = groups | cached.groups;
    }
    for member in table.members.covering(key).filter(|member| member.live_rows() > 0) {
        match member.segment.find(key, groups, may_read)? {
            Lookup::Found(found) if !member.dead.contains(found.position) => {
                context.caches.keep_row(table.def.id, found.clone());
                return Ok(Lookup::Found(found.row));
            }
            Lookup::NotCached => return Ok(Lookup::NotCached),
            _ => {}
        }
    }
    Ok(Lookup::Absent)
}

/// The first versions of a write cache.
#[derive(Clone)]
pub(crate) struct Layer {
    pub cache: Arc<WriteCache>,
    pub prefix: usize,
}

/// One table at one timestamp: its segments, and over them the write caches, the oldest first.
#[derive(Clone)]
pub struct TableView {
    pub(crate) table: Arc<TableState>,
    pub(crate) context: Arc<Context>,
    pub(crate) timestamp: Timestamp,
    is_past: bool,
    /// The dead positions that were not yet dead, once a read of the past has wanted them.
    pub(crate) revived: OnceLock<Arc<HashMap<FileId, RoaringBitmap>>>,
    pub(crate) layers: SmallVec<[Layer; 3]>,
    /// Is there if other nodes have its rows. Its only layer is then a transaction's own.
    pub(crate) owners: Option<Arc<dyn Owners>>,
    /// In an owner's part: its layers have every change from this time on.
    pub(crate) cached_since: Option<Timestamp>,
}

impl TableView {
    /// The table's definition.
    #[inline]
    pub fn def(&self) -> &Arc<TableDef> {
        &self.table.def
    }

    /// The database's sizes and switches.
    pub fn config(&self) -> &Config {
        &self.context.config
    }

    /// How often the table was read.
    #[inline]
    pub fn reads(&self) -> &Reads {
        &self.table.reads
    }

    /// Whether its store is across a network.
    pub fn is_remote(&self) -> bool {
        self.context.env.store.is_remote()
    }

    /// Whether it is older than its segments, which may then hold rows that it does not see and that are not dead.
    #[inline]
    pub fn is_past(&self) -> bool {
        self.is_past
    }

    /// It is the same for two views only if they have the same segments, and 0 only if there is none.
    #[inline]
    pub fn generation(&self) -> u64 {
        self.table.members.generation
    }

    /// The segments that have rows which are not dead, with their numbers.
    #[inline]
    pub fn members(&self) -> impl Iterator<Item = (usize, &Member)> {
        self.table.members.iter().enumerate().filter(|(_, member)| member.live_rows() > 0)
    }

    /// Whether all its rows are in segments whose key ranges are apart. Then no row that a batch of a scan lacks has a
    /// key between two of the batch's, and meets the condition.
    pub fn is_in_key_order(&self) -> bool {
        let mut ranges: Vec<_> =
            self.members().map(|(_, it)| (&it.segment.meta.min_key, &it.segment.meta.max_key)).collect();
        ranges.sort_unstable();
        self.layers.is_empty()
            && !self.is_past
            && self.owners.is_none()
            && ranges.windows(2).all(|pair| pair[0].1 < pair[1].0)
    }

    /// The segment with a number. Those of the table's history come last.
    #[inline]
    pub fn member(&self, segment: usize) -> &Member {
        self.table.members.get(segment).unwrap_or_else(|| &self.table.history[segment - self.table.members.len()])
    }

    /// Lays what a transaction has written so far over the table. That cache must never be laid over another view.
    #[must_use]
    pub fn with_own_writes(mut self, cache: &Arc<WriteCache>) -> Self {
        self.layers.push(Layer { cache: cache.clone(), prefix: cache.prefix_at(Timestamp::END) });
        self
    }

    pub(crate) fn get(&self, key: &[u8], groups: GroupSet) -> Result<Option<Tuple>> {
        match self.layers.iter().rev().find_map(|layer| layer.cache.get(key, layer.prefix)) {
            Some(row) => Ok(row),
            None => Ok(lookup_in_segments(&self.context, &self.table, key, groups, true)?.found()),
        }
    }
}
