//! The files that Delta logs name. The manifest names them too, so that nothing deletes them.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use es2_catalog::TableId;
use es2_types::Result;
use serde::{Deserialize, Serialize};

use super::actions::Add;
use super::draft::Draft;
use super::log::Log;
use crate::context::Context;
use crate::envelope::Attempt;
use crate::files::{FileId, FileKind, Stage, StoredFile, group_named, table_folder};
use crate::publisher::Publisher;
use crate::store::Inner;
use crate::{TableState, Timestamp};

type Published = BTreeMap<TableId, Arc<Pins>>;

/// What one table's logs need. It may outlast the table.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Pins {
    /// No later group has a log.
    pub groups: usize,
    files: BTreeMap<FileId, Pin>,
}

#[derive(Clone)]
struct Pin {
    file: Arc<StoredFile>,
    /// No version of a later epoch names it.
    epoch: u64,
    /// Since when no latest version names it.
    replaced: Option<Timestamp>,
}

impl PartialEq for Pin {
    fn eq(&self, other: &Self) -> bool {
        (self.epoch, self.replaced) == (other.epoch, other.replaced)
    }
}

/// [`Pins`] in a manifest.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct PinsEntry {
    pub table: TableId,
    groups: usize,
    segments: Vec<(FileId, usize, u64, Option<Timestamp>)>,
    vectors: Vec<(FileId, usize, u64, Option<Timestamp>)>,
}

impl PinsEntry {
    pub fn of(table: TableId, pins: &Pins) -> Self {
        let of_kind = |kind| {
            let pins = pins.files.values().filter(|pin| pin.file.kind == kind);
            pins.map(|pin| (pin.file.id, pin.file.group, pin.epoch, pin.replaced)).collect()
        };
        Self { table, groups: pins.groups, segments: of_kind(FileKind::Segment), vectors: of_kind(FileKind::Vectors) }
    }

    /// A file that the table has too gets one claim for both, so that it also outlasts the table's snapshots.
    pub fn load(self, context: &Arc<Context>, table: Option<&TableState>) -> Pins {
        let members = table.into_iter().flat_map(|table| table.members.iter().chain(&table.history));
        let shared: HashMap<_, _> = members.flat_map(|it| &it.segment.files).map(|file| (file.id, file)).collect();
        let mut files = BTreeMap::new();
        for (kind, entries) in [(FileKind::Segment, self.segments), (FileKind::Vectors, self.vectors)] {
            for (id, group, epoch, replaced) in entries {
                let own = || Arc::new(StoredFile::new(context, (self.table, group), id, kind, Stage::Published));
                let file = shared.get(&id).map_or_else(own, |&file| file.clone());
                files.insert(id, Pin { file, epoch, replaced });
            }
        }
        Pins { groups: self.groups, files }
    }
}

impl Pins {
    pub fn files(&self) -> impl Iterator<Item = &StoredFile> {
        self.files.values().map(|pin| &*pin.file)
    }

    pub fn has(&self, id: FileId) -> bool {
        self.files.contains_key(&id)
    }
}

impl Publisher<'_> {
    /// Stores what `edit` makes of the pins, unless that is no change. No later commit is stamped `floor` or earlier.
    fn edit_pins(&mut self, floor: Timestamp, edit: impl FnOnce(&mut Published)) -> Result<()> {
        let mut next = (*self.inner.state()).clone();
        let before = next.published.clone();
        edit(&mut next.published);
        next.published.retain(|_, pins| pins.groups > 0 || !pins.files.is_empty());
        if next.published == before { Ok(()) } else { self.publish_until(next, self.inner.last_commit().max(floor)) }
    }

    /// Keeps all that the drafts will name. `close` is the end of their epoch, which must stay closed if the clock goes back.
    pub(super) fn pin(&mut self, drafts: &[Draft], epoch: u64, close: Timestamp) -> Result<()> {
        self.edit_pins(close, |published| {
            for draft in drafts {
                let pins = Arc::make_mut(published.entry(draft.def.id).or_default());
                pins.groups = pins.groups.max(draft.log.group + 1);
                for file in &draft.files {
                    pins.files.entry(file.id).or_insert_with(|| Pin { file: file.clone(), epoch, replaced: None });
                }
                let logged = draft.log.contents.files.values().flat_map(Add::files);
                for id in draft.files.iter().map(|file| file.id).chain(logged) {
                    pins.files.entry(id).and_modify(|pin| (pin.epoch, pin.replaced) = (pin.epoch.max(epoch), None));
                }
            }
        })
    }

    /// Starts the retention of what the logs, which are at `epoch`, name no longer.
    pub(super) fn release_replaced(&mut self, drafts: &[Draft], epoch: u64) -> Result<()> {
        let (state, now, tables) =
            (self.inner.state(), self.inner.now(), || drafts.chunk_by(|a, b| a.def.id == b.def.id));
        for groups in tables() {
            let (id, store) = (groups[0].def.id, &*self.inner.context.env.store);
            let mut gone = groups.len()..state.published.get(&id).map_or(0, |pins| pins.groups);
            gone.try_for_each(|group| Log::empty(id, group).remove(store))?;
        }
        self.edit_pins(Timestamp::default(), |published| {
            for groups in tables() {
                let Some(pins) = published.get_mut(&groups[0].def.id).map(Arc::make_mut) else { continue };
                let named: HashSet<_> =
                    groups.iter().flat_map(|it| it.log.contents.files.values()).flat_map(Add::files).collect();
                // Those of a later epoch are of a node that lost its turn, whose commit may be yet to come.
                if pins.files.values().all(|pin| pin.epoch <= epoch) {
                    pins.groups = groups.len();
                }
                for (_, pin) in pins.files.iter_mut().filter(|(id, pin)| pin.epoch <= epoch && !named.contains(id)) {
                    pin.replaced.get_or_insert(now);
                }
            }
        })
    }

    pub(super) fn withdraw(&mut self, id: TableId) -> Result<()> {
        let (store, folder, now) = (&*self.inner.context.env.store, table_folder(id), self.inner.now());
        // Not by the manifest, so that this also clears a log which that has lost track of.
        let names = store.list(&folder).attempt("list", store, &folder)?;
        let groups = names.iter().filter_map(|name| group_named(name));
        // Whoever was replaced as the writer must not remove the logs of the next.
        self.confirm()?;
        groups.chain([0]).try_for_each(|group| Log::empty(id, group).remove(store))?;
        self.edit_pins(Timestamp::default(), |published| {
            if let Some(pins) = published.get_mut(&id).map(Arc::make_mut) {
                pins.groups = 0;
                pins.files.values_mut().for_each(|pin| _ = pin.replaced.get_or_insert(now));
            }
        })
    }
}

impl Inner {
    /// Withdraws the tables that were dropped, and gives up the files whose retention is over.
    pub(super) fn expire_pins(&self) -> Result<()> {
        let state = self.state();
        let dropped = state.published.iter().filter(|(id, pins)| pins.groups > 0 && !state.tables.contains_key(id));
        let (dropped, retention): (Vec<_>, _) =
            (dropped.map(|it| *it.0).collect(), state.settings.publication_retention());
        drop(state);
        dropped.into_iter().try_for_each(|id| self.publisher()?.withdraw(id))?;
        let cutoff = self.now().minus(retention);
        let is_over = |pin: &Pin| pin.replaced.is_some_and(|since| since <= cutoff);
        if !self.state().published.values().any(|pins| pins.files.values().any(is_over)) {
            return Ok(());
        }
        self.publisher()?.edit_pins(Timestamp::default(), |published| {
            published.values_mut().for_each(|pins| Arc::make_mut(pins).files.retain(|_, pin| !is_over(pin)));
        })
    }
}
