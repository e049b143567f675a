//! A table in parts: each owner's own partitions, as a view that has no other rows; and a scan of all the parts.

use std::collections::HashMap;
use std::hash::BuildHasher;
use std::sync::Arc;

use es2_catalog::{Place, TableId};
use es2_types::key::{KeyRange, Keys};
use es2_types::{Result, err};
use roaring::RoaringBitmap;

use crate::cache::PageKey;
use crate::files::FileId;
use crate::members::{Member, Members};
use crate::view::Layer;
use crate::{KeyBytes, Lookup, Rows, ScanSpec, Sieve, Snapshot, TableState, TableView, Timestamp, Tuple, WriteCache};

/// What the owners are to do with their parts of a table.
#[derive(Clone)]
pub struct Job {
    /// The name under which every node has the code for it.
    pub worker: &'static str,
    /// The columns and the condition. Partitions that cannot meet that are left out.
    pub spec: ScanSpec,
    /// What else the worker needs.
    pub argument: Vec<u8>,
}

/// The rows that a job gives for some partitions.
pub trait Part: Send + Sync {
    /// The next rows; `None` at the end.
    fn next_rows(&mut self) -> Result<Option<Rows>>;

    /// See [`Cursor::for_query`](crate::Cursor::for_query).
    fn for_query(&mut self, _sieves: &[Sieve]) {}

    /// The same rows as a part for each partition.
    fn by_partition(&self) -> Result<Vec<(usize, Box<dyn Part>)>>;
}

/// What makes a table's state that of some of its partitions.
pub(crate) struct Restriction {
    /// The positions of other partitions' rows, which are dead at all times.
    pub foreign: HashMap<FileId, Arc<RoaringBitmap>>,
    pub whole: Arc<TableState>,
    partitions: Vec<u32>,
}

/// The positions of a segment's rows whose keys `is_chosen` accepts.
fn positions_where(member: &Member, mut is_chosen: impl FnMut(&[u8]) -> bool) -> Result<RoaringBitmap> {
    let mut positions = RoaringBitmap::new();
    member.read_all(member.segment.def.key.clone(), |first, columns| {
        let keys = Keys::from_columns(columns)?;
        positions.extend(keys.iter().zip(first..).filter(|(key, _)| is_chosen(key)).map(|(_, position)| position));
        Ok(())
    })?;
    Ok(positions)
}

fn hash_of(partitions: &[u32]) -> u64 {
    foldhash::quality::FixedState::default().hash_one(partitions)
}

impl Snapshot {
    /// The table in the revision of its definition that a snapshot has.
    fn table_in(&self, id: TableId, revision: u32) -> Result<&Arc<TableState>> {
        let mut known = self.state.tables.get(&id).into_iter().chain(self.state.retired.iter().map(|it| &it.table));
        known
            .find(|table| (table.def.id, table.def.revision) == (id, revision))
            .ok_or_else(|| err!(Conflict, "a table was altered or dropped meanwhile; try again"))
    }

    /// Whether the segments may have a change that a reader of `virtual_nodes` at `timestamp` must not see.
    fn is_later_than(&self, timestamp: Timestamp, virtual_nodes: &[usize]) -> Result<bool> {
        if timestamp < self.state.horizon {
            return Err(err!(Unavailable, "the snapshot at {timestamp} is past the retention; open a new one"));
        }
        Ok(self.marks().is_some_and(|marks| {
            marks.last_bulk > timestamp || virtual_nodes.iter().any(|&it| marks.flushed[it].0 > timestamp.0 + 1)
        }))
    }

    /// A key's row in the segments, as a reader of its virtual node at `timestamp` sees them.
    pub fn stored_row(
        &self,
        (id, revision): (TableId, u32),
        (virtual_node, timestamp): (usize, Timestamp),
        key: &[u8],
        may_read: bool,
    ) -> Result<Lookup<Tuple>> {
        let (table, is_past) = (self.table_in(id, revision)?, self.is_later_than(timestamp, &[virtual_node])?);
        match is_past {
            false => crate::view::lookup_in_segments(&self.context, table, key, es2_catalog::GroupSet::ALL, may_read),
            true if may_read => self.view_of(table.clone(), timestamp, true).get_past(key),
            true => Ok(Lookup::NotCached),
        }
    }

    /// Some partitions of a table at `timestamp`. `caches` have what their `virtual_nodes` have not flushed.
    pub fn part(
        &self,
        (id, revision): (TableId, u32),
        (virtual_nodes, timestamp): (&[usize], Timestamp),
        partitions: &[u32],
        caches: Vec<Arc<WriteCache>>,
    ) -> Result<TableView> {
        let (whole, is_past) = (self.table_in(id, revision)?, self.is_later_than(timestamp, virtual_nodes)?);
        let mut view = self.view_of(self.restricted(whole, partitions, is_past)?, timestamp, is_past);
        let layers = caches.into_iter().map(|cache| Layer { prefix: cache.prefix_at(timestamp), cache });
        view.layers = layers.filter(|layer| layer.prefix > 0).collect();
        let flushed = |marks: &super::Marks| virtual_nodes.iter().map(|&it| marks.flushed[it]).max();
        view.cached_since = self.marks().and_then(|it| flushed(it).max(Some(Timestamp(it.last_bulk.0 + 1))));
        Ok(view)
    }

    /// Only the past needs the history, whose segments all have to be read to be divided.
    fn restricted(&self, whole: &Arc<TableState>, partitions: &[u32], is_past: bool) -> Result<Arc<TableState>> {
        let (caches, def) = (&self.context.caches, &whole.def);
        let key = PageKey::Part { members: whole.members.generation, partitions: hash_of(partitions), is_past };
        let is_same = |it: &Restriction| it.partitions == partitions && Arc::ptr_eq(&it.whole, whole);
        if let Some(known) = caches.get::<TableState>(key).filter(|it| it.restriction.as_deref().is_some_and(is_same)) {
            return Ok(known);
        }
        let (mut foreign, is_own) = (HashMap::new(), |it: usize| partitions.binary_search(&(it as u32)).is_ok());
        let mut divide = |members: &[Member]| -> Result<Vec<Member>> {
            let mut own = Vec::new();
            for member in members.iter().filter(|member| member.segment.partitions.clone().any(is_own)) {
                if member.segment.partitions.clone().all(is_own) {
                    own.push(member.clone());
                } else if is_past || member.live_rows() > 0 {
                    let positions = self.foreign_rows(member, partitions)?;
                    own.push(Member { dead: Arc::new(&*member.dead | &*positions), ..member.clone() });
                    foreign.insert(member.segment.id(), positions);
                }
            }
            Ok(own)
        };
        let (members, history) = (divide(&whole.members)?, divide(if is_past { &whole.history } else { &[] })?);
        let bitmap_bytes: usize = members.iter().chain(&history).map(|it| it.dead.serialized_size()).sum();
        let size_bytes = (members.len() + history.len()) * 2 * size_of::<Member>() + bitmap_bytes;
        let restriction = Some(Restriction { foreign, whole: whole.clone(), partitions: partitions.into() }.into());
        let table = TableState { members: Members::new(def, members), history, restriction, ..(**whole).clone() };
        Ok(caches.keep(key, table, size_bytes))
    }

    fn foreign_rows(&self, member: &Member, partitions: &[u32]) -> Result<Arc<RoaringBitmap>> {
        let (caches, def, mut place) = (&self.context.caches, &member.segment.def, Place::new());
        let key =
            PageKey::Foreign { segment: member.segment.id(), revision: def.revision, partitions: hash_of(partitions) };
        if let Some(known) = caches.get::<(Vec<u32>, Arc<RoaringBitmap>)>(key).filter(|it| it.0 == partitions) {
            return Ok(known.1.clone());
        }
        let mut partition = |key: &[u8]| def.partitioner.as_ref().map_or(0, |it| it.partition_of_key(key, &mut place));
        let positions = positions_where(member, |key| partitions.binary_search(&(partition(key) as u32)).is_err())?;
        let size_bytes = positions.serialized_size();
        Ok(caches.keep(key, (partitions.to_vec(), Arc::new(positions)), size_bytes).1.clone())
    }
}

impl TableView {
    /// Whether other nodes have its rows, so that it can only be read by [`Self::ask_owners`].
    #[inline]
    pub fn is_distributed(&self) -> bool {
        self.owners.is_some()
    }

    /// Whether it is one owner's part of a table.
    pub fn is_part(&self) -> bool {
        self.table.restriction.is_some()
    }

    /// Has each owner do a job on its part.
    pub fn ask_owners(&self, job: Job) -> Result<Vec<Box<dyn Part>>> {
        let owners = self.owners.as_ref().ok_or_else(|| err!(InvalidInput, "the table has no owners to ask"))?;
        owners.ask(self, job)
    }

    /// What a transaction has written in a range of a table that is distributed.
    pub fn own_writes(&self, range: &KeyRange) -> Vec<(KeyBytes, Option<Tuple>)> {
        let (mut range, mut writes) = (range.clone(), Vec::new());
        while let Some(Layer { cache, prefix }) = self.layers.last() {
            let versions = cache.versions.read();
            let mut last = None;
            for (key, of_key) in versions.keys_in(&range) {
                let own = crate::write_cache::last_within(of_key, *prefix);
                writes.extend(own.map(|at| (key.clone(), versions.all[at].row.clone())));
                last = Some(key);
            }
            let Some(last) = last else { break };
            range.skip_through(last);
        }
        writes
    }

    /// Lays a transaction's writes over a part.
    pub fn under_writes(mut self, writes: Vec<(KeyBytes, Option<Tuple>)>) -> Result<Self> {
        if writes.is_empty() {
            return Ok(self);
        }
        let cache = Arc::new(WriteCache::default());
        writes.into_iter().for_each(|(key, row)| _ = cache.insert(key, Timestamp::default(), row));
        // No write cache hides a row of the history, which cannot be searched by key.
        if self.is_past() {
            let mut table = (*self.table).clone();
            for member in table.history.iter_mut().filter(|member| member.last_death > self.timestamp) {
                let hidden = positions_where(member, |key| cache.get(key, usize::MAX).is_some())?;
                member.dead = Arc::new(&*member.dead | hidden);
            }
            self.table = Arc::new(table);
        }
        Ok(self.with_own_writes(&cache))
    }

    /// The keys in a range of a part that were written after `earlier`, if its write caches have them all.
    pub fn keys_written_after(&self, earlier: Timestamp, range: &KeyRange) -> Option<Vec<KeyBytes>> {
        self.cached_since.filter(|since| since.0 <= earlier.0 + 1)?;
        let mut keys = Vec::new();
        for Layer { cache, prefix } in &self.layers {
            let (first, versions) = (cache.prefix_at(earlier).min(*prefix), cache.versions.read());
            keys.extend(versions.all[first..*prefix].iter().map(|it| &it.key).filter(|it| range.contains(it)).cloned());
        }
        Some(keys)
    }
}
