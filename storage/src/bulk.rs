//! Changes of rows that bypass the log: creating a table, importing segments, deleting very many rows.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use es2_catalog::{TableDef, TableId};
use es2_types::expr::Predicate;
use es2_types::{Error, ErrorKind, Partitioning, Result, Schema, err};
use roaring::RoaringBitmap;

use crate::bulk_commit::{BulkCommit, Caches};
use crate::deletions::Deaths;
use crate::files::FileId;
use crate::indexing::{build_indexes, check_unique};
use crate::members::{Member, NewRuns};
use crate::scan::SegmentRows;
use crate::{Gate, Preview, ScanSpec, Segment, Store, TableState, Timestamp};

/// What a new table of a cluster has, unless it says otherwise.
const NODE_PARTITIONS: u32 = 16;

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
    added: Vec<Member>,
    /// Rows whose keys count as added for the removal, and that are not added. Only the upkeep of a view has these.
    erased: Option<Vec<Arc<Segment>>>,
    removal: Removal,
    last_key: i64,
    /// For each segment looked at so far, the positions that the change hits. Segments never change, so this holds.
    hit: HashMap<FileId, RoaringBitmap>,
}

impl TableChange {
    /// Creates the table, if it `is_new`; deletes rows; and adds segments, as [`Store::sort`] gives them.
    pub fn new(def: Arc<TableDef>, is_new: bool, added: Vec<Arc<Segment>>, removal: Removal) -> Self {
        let added = added.into_iter().map(Member::unplaced).collect();
        Self { def, is_new, added, erased: None, removal, last_key: 0, hit: HashMap::new() }
    }

    /// A change of a view or of one of its parts. [`Removal::SameKeys`] also deletes the rows in `erased`.
    pub fn derived(def: Arc<TableDef>, added: Vec<Arc<Segment>>, erased: Vec<Arc<Segment>>, removal: Removal) -> Self {
        Self { erased: Some(erased), ..Self::new(def, false, added, removal) }
    }

    /// Has the keys that the table generates from now on lie above `last_key`.
    #[must_use]
    pub fn after_key(self, last_key: i64) -> Self {
        Self { last_key, ..self }
    }

    /// Indexes the new segments, and does the reading for the table's present segments, without holding anyone up.
    fn prepare(&mut self, store: &Store) -> Result<()> {
        if !self.is_new && self.erased.is_none() {
            self.def.check_writable()?;
        }
        let context = &store.inner.context;
        let segments = self.added.drain(..).map(|member| member.segment).collect();
        self.added = NewRuns::default().place(context, segments, Default::default());
        build_indexes(context, &mut self.added, context.config.threads)?;
        check_unique(context, &self.def, &self.def.indexes, &self.added, &[])?;
        let members = store.inner.state().unaltered(&self.def).ok().map(|table| table.members.to_vec());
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
                    let existing = member.segment.under(&self.def);
                    let mut named = self.added.iter().map(|added| &added.segment).chain(self.erased.iter().flatten());
                    named
                        .try_fold(RoaringBitmap::new(), |all, named| shared_keys(&existing, named).map(|it| all | it))?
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
                return Err(Refusal::Exists { table: self.def.id, key: member.segment.key_at(first)? });
            }
            doomed.insert(member.segment.id(), positions);
        }
        self.check_indexes(table, &doomed)?;
        Ok(doomed)
    }

    /// The table may have gained indexes since the change was prepared.
    fn check_indexes(&mut self, table: &TableState, doomed: &BTreeMap<FileId, RoaringBitmap>) -> Result<()> {
        let Some(context) = self.added.first().map(|added| added.segment.files[0].context.clone()) else {
            return Ok(());
        };
        self.added = self.added.iter().map(|added| added.under(&table.def)).collect();
        build_indexes(&context, &mut self.added, context.config.threads)?;
        let surviving = |member: &Member| match doomed.get(&member.segment.id()) {
            Some(positions) => Member { dead: Arc::new(&*member.dead | positions), ..member.clone() },
            None => member.clone(),
        };
        let old: Vec<_> = table.members.iter().map(surviving).collect();
        let is_alone = old.iter().all(|member| member.live_rows() == 0);
        let unchecked =
            table.def.indexes.iter().filter(|index| !is_alone || self.def.indexes.iter().all(|own| own.id != index.id));
        check_unique(&context, &table.def, unchecked, &self.added, &old)
    }
}

pub(crate) fn matching(member: &Member, predicate: &Predicate) -> Result<RoaringBitmap> {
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
pub(crate) fn shared_keys(existing: &Arc<Segment>, added: &Arc<Segment>) -> Result<RoaringBitmap> {
    let (reads_existing, mut positions) = (existing.rows() <= added.rows(), RoaringBitmap::new());
    if !existing.may_share_keys(added) {
        return Ok(positions);
    }
    let (smaller, larger) = if reads_existing { (existing, added) } else { (added, existing) };
    let (reader, mut probe) = (smaller.open([])?, larger.probe(0));
    for group in &reader.directory().groups {
        for (key, own) in reader.read_keys(group.rows.clone())?.iter().zip(group.rows.clone()) {
            positions.extend(probe.position(key)?.map(|other| if reads_existing { own } else { other }));
        }
    }
    Ok(positions)
}

impl Store {
    /// Defines a table. It exists once a [`TableChange`] has created it.
    pub fn define(&self, name: &str, schema: &Schema) -> Result<Arc<TableDef>> {
        // A table of one partition would leave all its work to one node.
        let spreads = self.is_node() && *schema.partitioning() == Partitioning::None && !schema.is_replicated();
        let spread = spreads.then(|| schema.clone().partition_by(Partitioning::hash([""; 0], NODE_PARTITIONS)));
        TableDef::new(name, spread.as_ref().unwrap_or(schema), &*self.inner).map(Arc::new)
    }

    /// Commits the changes as one, and returns how many rows each deleted.
    pub fn apply(&self, mut changes: Vec<TableChange>, gate: &impl Gate) -> Result<Vec<u64>, Refusal> {
        self.check_writable()?;
        changes.iter_mut().try_for_each(|change| change.prepare(self))?;
        let tables: Vec<_> = changes.iter().map(|change| change.def.id).collect();
        let joined = changes.iter().filter(|change| change.is_new).flat_map(|change| self.kin_of(&change.def));
        let held: Vec<_> = joined.chain(tables.iter().copied()).collect();
        let outcome = gate.holding(&held, || self.apply_held(changes, gate));
        self.inner.bound_runs();
        outcome.map(|removed| removed[..tables.len()].to_vec())
    }

    /// Adds what the changes do to views. Checkpoints and compactions go on while that is worked out.
    fn add_derived(&self, changes: &mut Vec<TableChange>, gate: &impl Gate) -> Result<(), Refusal> {
        let read: Vec<_> = self.inner.state().views().flat_map(|(_, view)| view.tables.clone()).collect();
        if changes.iter().all(|change| !read.contains(&change.def.id)) {
            return Ok(());
        }
        let changed: Vec<_> = changes.iter().map(|change| change.def.id).collect();
        self.checkpoint_of(&self.inner.snapshot().with_their_views(&changed))?;
        let mut preview = Preview::new(self.inner.snapshot());
        for change in changes.iter_mut().filter(|change| read.contains(&change.def.id)) {
            let doomed = change.doomed(preview.before.state.unaltered(&change.def)?)?;
            preview.add(change.def.id, &change.added, &doomed)?;
        }
        for derived in gate.follow(&preview)? {
            changes.push_mut(derived).prepare(self)?;
        }
        Ok(())
    }

    fn apply_held(&self, mut changes: Vec<TableChange>, gate: &impl Gate) -> Result<Vec<u64>, Refusal> {
        gate.validate()?;
        self.add_derived(&mut changes, gate)?;
        let context = &self.inner.context;
        let is_bare = |it: &TableChange| it.is_new && it.added.is_empty() && self.kin_of(&it.def).is_empty();
        let has_no_rows = changes.iter().all(is_bare);
        let commit = BulkCommit::begin(&self.inner, if has_no_rows { Caches::Kept } else { Caches::Flushed })?;
        let (state, mut doomed) = (commit.state(), Vec::new());
        for change in &mut changes {
            doomed.push(match change.is_new {
                true => state.check_name(&change.def).map(|()| BTreeMap::new())?,
                false => change.doomed(state.unaltered(&change.def)?)?,
            });
        }
        drop(state);
        let removed: Vec<u64> = doomed.iter().map(|doomed| doomed.values().map(RoaringBitmap::len).sum()).collect();
        if removed.iter().all(|&rows| rows == 0)
            && changes.iter().all(|change| !change.is_new && change.added.is_empty())
        {
            return Ok(removed);
        }
        commit.finish(gate, |next, timestamp| {
            for (TableChange { def, is_new, added, last_key, .. }, doomed) in changes.into_iter().zip(doomed) {
                let table =
                    next.tables.entry(def.id).or_insert_with(|| Arc::new(TableState::new(def.clone(), timestamp)));
                added.iter().for_each(|member| table.note_key(&member.segment.meta.max_key));
                table.last_key.fetch_max(last_key, Ordering::Relaxed);
                let added = added.into_iter().map(|member| Member { oldest: timestamp, newest: timestamp, ..member });
                let deaths =
                    doomed.into_iter().map(|(id, positions)| (id, Deaths::all_at(positions, timestamp))).collect();
                let edited = table.edited(
                    context,
                    table.members.iter().cloned().chain(added).collect(),
                    &deaths,
                    next.horizon,
                )?;
                *table = Arc::new(TableState { last_bulk_change: timestamp, ..edited });
                if is_new {
                    next.redefine(def, true)?;
                }
            }
            Ok(())
        })?;
        Ok(removed)
    }
}
