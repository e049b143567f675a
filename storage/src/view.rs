//! Reading the database as it was at one timestamp.

use std::sync::Arc;

use es2_catalog::TableId;
use es2_types::key::KeyRange;
use es2_types::{Result, err, names};
use smallvec::SmallVec;

use crate::context::Context;
use crate::state::State;
use crate::write_cache::chunks;
use crate::{KeyBytes, Settings, TableState, Timestamp, Tuple, WriteCache};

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
}

impl Snapshot {
    /// The last commit that it sees is no later than this.
    pub fn timestamp(&self) -> Timestamp {
        self.timestamp
    }

    /// The database's settings.
    pub fn settings(&self) -> &Settings {
        &self.state.settings
    }

    /// The oldest time that can be read now.
    pub fn horizon(&self) -> Timestamp {
        self.state.horizon_at(self.context.env.clock.now())
    }

    /// The database at an earlier time, or at a later one before which nothing more can commit.
    pub fn at(&self, timestamp: Timestamp) -> Result<Self> {
        let horizon = self.horizon();
        if timestamp < horizon {
            let epoch = self.settings().epochs.containing(horizon);
            return Err(err!(
                InvalidInput,
                "{timestamp} is past the retention, or was discarded; the oldest that can be read is {horizon}, or epoch {epoch}"
            ));
        }
        Ok(Self { timestamp: timestamp.min(self.timestamp), is_past: timestamp < self.timestamp, ..self.clone() })
    }

    /// The tables that existed, oldest first.
    pub fn tables(&self) -> impl Iterator<Item = &Arc<TableState>> + Clone {
        self.state.tables.values().filter(|table| table.created <= self.timestamp)
    }

    /// The table that a user means by `name`.
    pub fn table_named(&self, name: &str) -> Result<&Arc<TableState>> {
        let names = self.tables().map(|table| table.def.name.as_str());
        let found = names::position(name, names.clone()).and_then(|index| self.tables().nth(index));
        found.ok_or_else(|| match self.state.tables.values().find(|table| table.def.name == name) {
            Some(later) => later.def.locate(err!(NotFound, "it did not exist before {}", later.created)),
            None => names::unknown("table", name, names),
        })
    }

    /// The table with this identity.
    #[inline]
    pub fn table(&self, id: TableId) -> Result<&Arc<TableState>> {
        let table = self.state.tables.get(&id).filter(|table| table.created <= self.timestamp);
        table.ok_or_else(|| err!(NotFound, "the table did not exist at {}", self.timestamp))
    }

    /// The rows of a table.
    pub fn view(&self, id: TableId) -> Result<TableView> {
        let table = self.table(id)?.clone();
        let caches = table.frozen.iter().chain([&table.active]);
        let layers = caches.map(|cache| Layer { cache: cache.clone(), prefix: cache.prefix_at(self.timestamp) });
        let layers = layers.filter(|layer| layer.prefix > 0).collect();
        Ok(TableView { table, context: self.context.clone(), past: self.is_past.then_some(self.timestamp), layers })
    }

    /// The row of a key. Without `may_read`, it touches no disk. A past snapshot can only be scanned.
    #[inline]
    pub fn lookup(&self, id: TableId, key: &[u8], may_read: bool) -> Result<Lookup<Tuple>> {
        debug_assert!(!self.is_past);
        let table = self.table(id)?;
        for cache in [&table.active].into_iter().chain(&table.frozen).filter(|cache| !cache.is_empty()) {
            if let Some(row) = cache.get(key, cache.prefix_at(self.timestamp)) {
                return Ok(row.map_or(Lookup::Absent, Lookup::Found));
            }
        }
        lookup_in_segments(&self.context, table, key, may_read)
    }

    /// The row of a key.
    pub fn get(&self, id: TableId, key: &[u8]) -> Result<Option<Tuple>> {
        Ok(self.lookup(id, key, true)?.found())
    }

    /// Whether the write caches still have every change of a table since `earlier`.
    pub fn has_writes_since(&self, earlier: &Self, id: TableId) -> bool {
        let (Ok(table), Ok(before)) = (self.table(id), earlier.table(id)) else { return false };
        let mut caches = table.frozen.iter().chain([&table.active]);
        table.last_bulk_change <= earlier.timestamp && caches.any(|cache| Arc::ptr_eq(cache, &before.active))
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

impl<T> Lookup<T> {
    /// The row, if one was found.
    pub fn found(self) -> Option<T> {
        if let Self::Found(row) = self { Some(row) } else { None }
    }
}

#[inline]
fn lookup_in_segments(context: &Context, table: &TableState, key: &[u8], may_read: bool) -> Result<Lookup<Tuple>> {
    if table.members.is_empty() {
        return Ok(Lookup::Absent);
    }
    if let Some(cached) = context.caches.row(table.def.id, key)
        && table.members.by_id(cached.segment).is_some_and(|member| !member.dead.contains(cached.position))
    {
        return Ok(Lookup::Found(cached.row));
    }
    for member in table.members.covering(key).filter(|member| member.live_rows() > 0) {
        match member.segment.find(key, may_read)? {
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
    pub(crate) past: Option<Timestamp>,
    pub(crate) layers: SmallVec<[Layer; 3]>,
}

impl TableView {
    /// Lays what a transaction has written so far over the table. That cache must never be laid over another view.
    #[must_use]
    pub fn with_own_writes(mut self, cache: &Arc<WriteCache>) -> Self {
        self.layers.push(Layer { cache: cache.clone(), prefix: cache.prefix_at(Timestamp::END) });
        self
    }

    pub(crate) fn get(&self, key: &[u8]) -> Result<Option<Tuple>> {
        match self.layers.iter().rev().find_map(|layer| layer.cache.get(key, layer.prefix)) {
            Some(row) => Ok(row),
            None => Ok(lookup_in_segments(&self.context, &self.table, key, true)?.found()),
        }
    }
}
