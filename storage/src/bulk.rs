//! Changes that bypass the log: creating a table, importing segments, deleting very many rows.
//! Their one timestamped record is a manifest.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use es2_catalog::{TableDef, TableId};
use es2_types::expr::Predicate;
use es2_types::{Error, ErrorKind, Result, Schema, err, excerpt};
use roaring::RoaringBitmap;

use crate::compaction::{merge, overlapping};
use crate::deletions::Deaths;
use crate::files::FileId;
use crate::scan::SegmentRows;
use crate::segment::Times;
use crate::state::Member;
use crate::{ScanSpec, Segment, SegmentWriter, Store, TableState, Timestamp};

/// Why rows cannot be loaded.
#[derive(Debug)]
pub enum Refusal {
    /// Two of the new rows have this encoded key.
    Duplicate {
        /// The table that they are for.
        table: TableId,
        /// The key.
        key: Vec<u8>,
    },
    /// A new row has an encoded key that the table has already.
    Exists {
        /// The table.
        table: TableId,
        /// The key.
        key: Vec<u8>,
    },
    /// Anything else.
    Failed(Error),
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl Refusal {
    /// The error where no key can come twice unless the database is damaged.
    pub fn into_corruption(self, def: &TableDef) -> Error {
        match self {
            Self::Duplicate { key, .. } | Self::Exists { key, .. } => {
                def.locate(err!(Corrupt, "two live rows have the encoded key {}", hex::encode(key)))
            }
            Self::Failed(error) => error,
        }
    }
}

/// Which of a table's rows a change deletes.
pub enum Removal {
    /// None. The change is refused if it adds a key that is there.
    Nothing,
    /// Those whose keys it adds.
    SameKeys,
    /// All.
    All,
    /// Those that meet a condition.
    Where(Predicate),
}

/// A change to one table.
pub struct TableChange {
    def: Arc<TableDef>,
    is_new: bool,
    added: Vec<Arc<Segment>>,
    removal: Removal,
    /// For each segment looked at so far, the positions that the change hits. Segments never change, so this holds.
    hit: HashMap<FileId, RoaringBitmap>,
}

impl TableChange {
    /// Creates the table, if it `is_new`; deletes rows; and adds segments, whose key ranges must be apart.
    pub fn new(def: Arc<TableDef>, is_new: bool, added: Vec<Arc<Segment>>, removal: Removal) -> Self {
        Self { def, is_new, added, removal, hit: HashMap::new() }
    }

    /// The table.
    pub fn table(&self) -> TableId {
        self.def.id
    }

    /// Does the reading that [`Store::apply`] would do for the table's present segments, without holding anyone up.
    pub fn prepare(&mut self, store: &Store) -> Result<()> {
        let members = store.inner.state().tables.get(&self.def.id).map(|table| table.members.to_vec());
        members.iter().flatten().try_for_each(|member| match self.live_hits(member) {
            // The condition may have failed on a row that a write cache hides. `apply` tries again without those.
            Err(error) if error.kind() == ErrorKind::InvalidInput => Ok(()),
            outcome => outcome.map(drop),
        })
    }

    fn live_hits(&mut self, member: &Member) -> Result<RoaringBitmap> {
        let id = member.segment.id();
        if !self.hit.contains_key(&id) && member.live_rows() > 0 {
            let positions = match &self.removal {
                Removal::All => member.positions_except(&member.dead),
                Removal::Where(predicate) => matching(member, predicate)?,
                Removal::Nothing | Removal::SameKeys => {
                    let mut added = self.added.iter().filter(|added| added.overlaps(&member.segment));
                    added.try_fold(RoaringBitmap::new(), |all, added| {
                        shared_keys(&member.segment, added).map(|it| all | it)
                    })?
                }
            };
            self.hit.insert(id, positions);
        }
        Ok(self.hit.get(&id).map(|positions| positions - &*member.dead).unwrap_or_default())
    }

    /// The positions that die in each segment.
    fn doomed(&mut self, table: &TableState) -> Result<BTreeMap<FileId, RoaringBitmap>, Refusal> {
        let mut doomed = BTreeMap::new();
        for member in table.members.iter() {
            let positions = self.live_hits(member)?;
            let Some(first) = positions.min() else { continue };
            if matches!(self.removal, Removal::Nothing) {
                let keys = member.segment.read_keys(&*member.segment.open()?, first..first + 1)?;
                return Err(Refusal::Exists { table: self.def.id, key: keys.get(0).to_vec() });
            }
            doomed.insert(member.segment.id(), positions);
        }
        Ok(doomed)
    }
}

fn matching(member: &Member, predicate: &Predicate) -> Result<RoaringBitmap> {
    let mut rows = SegmentRows::new(member, member.dead.clone(), Timestamp::END);
    let (spec, mut positions) =
        (ScanSpec { columns: Vec::new(), predicate: Some(predicate.clone()) }, RoaringBitmap::new());
    while member.segment.may_match(predicate)
        && let Some(step) = rows.next(&[], &spec)?
    {
        positions.extend(step.positions());
    }
    Ok(positions)
}

/// The positions in `existing` of the keys that `added` has too. The smaller is read, and looked up in the larger.
fn shared_keys(existing: &Segment, added: &Segment) -> Result<RoaringBitmap> {
    let reads_existing = existing.rows() <= added.rows();
    let (smaller, larger) = if reads_existing { (existing, added) } else { (added, existing) };
    let (file, mut probe, mut positions) = (smaller.open()?, larger.probe(), RoaringBitmap::new());
    for group in &file.directory.groups {
        for (key, own) in smaller.read_keys(&file, group.rows.clone())?.iter().zip(group.rows.clone()) {
            positions.extend(probe.position(key)?.map(|other| if reads_existing { own } else { other }));
        }
    }
    Ok(positions)
}

impl Store {
    /// Defines a table. It exists once a [`TableChange`] has created it.
    pub fn define(&self, name: &str, schema: &Schema) -> Result<Arc<TableDef>> {
        Ok(Arc::new(TableDef::new(TableId(self.inner.context.new_id()), name, schema)?))
    }

    /// Starts segments for a [`TableChange`].
    pub fn segment_writer(&self, def: &Arc<TableDef>) -> SegmentWriter {
        SegmentWriter::new(&self.inner.context, def, Times::None)
    }

    /// Merges those of the segments that overlap. `go_on` is told of rows as they are done, and may cancel it.
    pub fn sort(
        &self,
        segments: Vec<Arc<Segment>>,
        go_on: &dyn Fn(usize) -> Result<()>,
    ) -> Result<Vec<Arc<Segment>>, Refusal> {
        let members = segments.into_iter().map(|it| Member::new(it, 0, Timestamp::default(), Timestamp::default()));
        // Many short files must not become as many segments, so neighbours that are tiny are merged too.
        let is_tiny = |members: &[Member]| {
            members.iter().all(|it| it.segment.meta.decoded_bytes < self.config().segment_bytes as u64 / 1024)
        };
        let (mut groups, mut sorted) = (Vec::<Vec<Member>>::new(), Vec::new());
        for cluster in overlapping(members.collect()) {
            match groups.last_mut() {
                Some(group) if is_tiny(&group[group.len() - 1..]) && is_tiny(&cluster) => group.extend(cluster),
                _ => groups.push(cluster),
            }
        }
        for group in groups {
            match &group[..] {
                [first, _, ..] => {
                    sorted.extend(merge(&self.inner.context, &first.segment.def.clone(), group, Times::None, go_on)?)
                }
                _ => sorted.extend(group.into_iter().map(|member| member.segment)),
            }
        }
        Ok(sorted)
    }

    /// Commits the changes as one, and returns how many rows each deleted. The caller keeps other commits away from
    /// these tables meanwhile. `stamp` gives a timestamp later than its argument.
    pub fn apply(
        &self,
        mut changes: Vec<TableChange>,
        stamp: impl FnOnce(Timestamp) -> Timestamp,
    ) -> Result<Vec<u64>, Refusal> {
        let (inner, context) = (&self.inner, &self.inner.context);
        let mut publisher = inner.publisher()?;
        // Segments must be older than the write caches, so these tables' caches must be empty.
        let is_cached = |change: &TableChange| {
            inner
                .state()
                .tables
                .get(&change.def.id)
                .is_some_and(|table| table.frozen.is_some() || !table.active.is_empty())
        };
        if changes.iter().any(is_cached) {
            inner.checkpoint_with(&mut publisher, 0)?;
        }
        let mut next = (*inner.state()).clone();
        let mut doomed = Vec::new();
        for change in &mut changes {
            if change.is_new {
                if next.tables.values().any(|table| table.def.name == change.def.name) {
                    return Err(err!(Constraint, "the table {} exists already", excerpt(&change.def.name)).into());
                }
                next.tables.insert(change.def.id, Arc::new(TableState::new(change.def.clone(), Timestamp::END)));
            }
            let table =
                next.tables.get(&change.def.id).ok_or_else(|| change.def.locate(err!(NotFound, "it is gone")))?;
            doomed.push(change.doomed(table)?);
        }
        let removed: Vec<u64> = doomed.iter().map(|doomed| doomed.values().map(RoaringBitmap::len).sum()).collect();
        if changes
            .iter()
            .zip(&removed)
            .all(|(change, &removed)| !change.is_new && change.added.is_empty() && removed == 0)
        {
            return Ok(removed);
        }

        // With the log held no commit is under way, so this one takes its place in the order of timestamps.
        let mut log = inner.log()?;
        next.horizon = next.horizon_at(context.env.clock.now());
        let timestamp = stamp(inner.last_commit().max(next.horizon));
        for (change, doomed) in changes.into_iter().zip(doomed) {
            let Some(table) = next.tables.get_mut(&change.def.id) else { continue };
            change.added.iter().for_each(|segment| table.note_key(&segment.meta.max_key));
            let run = context.new_id();
            let added = change.added.into_iter().map(|segment| Member::new(segment, run, timestamp, timestamp));
            let deaths = doomed.into_iter().map(|(id, positions)| (id, Deaths::all_at(positions, timestamp))).collect();
            let edited =
                table.edited(context, table.members.iter().cloned().chain(added).collect(), &deaths, next.horizon)?;
            *table =
                Arc::new(TableState { created: table.created.min(timestamp), last_bulk_change: timestamp, ..edited });
        }
        publisher.commit(next, &mut log, timestamp)?;
        Ok(removed)
    }

    /// Merges runs until no table has too many. Call it after [`Self::apply`], once other commits may go on.
    pub fn bound_runs(&self) {
        self.inner.bound_runs();
    }
}
