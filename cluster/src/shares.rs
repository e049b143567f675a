//! Replicated tables. Every node has the segments; it copies the write cache, with the owner's promise that nothing is
//! written for a while, and reads without a message until then. A writer waits for the promises to end.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use es2_catalog::TableId;
use es2_storage::{Lookup, Snapshot, Timestamp, Tuple, WriteCache};
use es2_types::key::KeyRange;

use crate::messages::{Answer, Copied, Reply, Request, Stamp, Wanted};
use crate::node::{Node, State};
use crate::replica::cache_of;

const PROMISE: Duration = Duration::from_millis(250);
/// No promise is made this soon after a write, or for a larger write cache.
const QUIET: Duration = Duration::from_secs(1);
const MOST_BYTES: usize = 4 << 20;

struct Copy {
    era: u64,
    flushed: Timestamp,
    until: Timestamp,
    /// `None` if the owner refused, and is not to be asked again until then.
    cache: Option<Arc<WriteCache>>,
}

#[derive(Default)]
pub(crate) struct Copies(BTreeMap<TableId, Copy>);

impl Copies {
    pub fn clear(&mut self) {
        self.0.clear();
    }
}

impl Node {
    pub fn is_replicated(&self, table: TableId) -> bool {
        self.state.lock().base.def(table).is_some_and(|def| def.schema.is_replicated())
    }

    pub async fn give_copy(&self, stamp: Stamp, table: TableId, at: usize, deadline: Duration) -> Answer {
        let step = |state: &mut State, now| {
            state.serve_at(self, at, stamp, now)?;
            let is_of_era = state.plan.era == stamp.era;
            let is_small = state.replicas[&at].tables.get(&table).is_none_or(|it| it.size_bytes <= MOST_BYTES);
            let lead = state.lead(at)?;
            let is_idle = lead.blocker(Timestamp::END, |it| it.writes_within(table, &KeyRange::default())).is_none();
            let marks = lead.tables.entry(table).or_default();
            if !(is_of_era && is_small && is_idle && marks.last_write.plus(QUIET) < stamp.time) {
                return Ok(None);
            }
            marks.promised = marks.promised.max(stamp.time.plus(PROMISE));
            let (until, replica) = (marks.promised, &state.replicas[&at]);
            let versions = replica.tables.get(&table).map(|it| it.before(Timestamp::END)).unwrap_or_default();
            Ok(Some(Copied { flushed: replica.flushed, until, versions }))
        };
        self.until(deadline, step).await.map(Reply::Copy)
    }

    /// The segments and the write cache of a replicated table, if this node may read them at a time without asking.
    /// A promise needs to last only for its era: a write in a later one is later than every reader of this.
    pub async fn copy_of(
        self: &Arc<Self>,
        stamp: Stamp,
        table: TableId,
        at: usize,
    ) -> Option<(Snapshot, Arc<WriteCache>)> {
        let look = || {
            let state = self.state.lock();
            if state.plan.primary(at) == Some(self.id) || state.plan.era != stamp.era {
                return Some(None);
            }
            let copy = state.copies.0.get(&table).filter(|copy| copy.era == stamp.era && stamp.time <= copy.until)?;
            let fits = state.base.marks().is_some_and(|marks| marks.flushed[at] == copy.flushed);
            Some(copy.cache.clone().filter(|_| fits).map(|cache| (state.base.clone(), cache)))
        };
        if let Some(known) = look() {
            return known;
        }
        let (soon, request) =
            (self.world.now() + QUIET, |_: &[usize]| Request::Copy { stamp, table, virtual_node: at });
        let copy = match self.ask_primaries(vec![at], (soon, soon), request).await.pop()?.1 {
            Ok(Reply::Copy(Some(Copied { flushed, until, versions }))) => {
                Copy { era: stamp.era, flushed, until, cache: Some(Arc::new(cache_of(versions))) }
            }
            _ => Copy { era: stamp.era, flushed: Timestamp::default(), until: stamp.time.plus(PROMISE), cache: None },
        };
        self.state.lock().copies.0.insert(table, copy);
        look().flatten()
    }

    /// A row of a replicated table; `None` if its owner has to be asked.
    pub async fn read_copy(self: &Arc<Self>, stamp: Stamp, wanted: &Wanted) -> Answer<Option<Option<Tuple>>> {
        let (Wanted { virtual_node: at, table, key, .. }, time) = (wanted.clone(), Timestamp(stamp.time.0 - 1));
        let Some((base, cache)) = self.copy_of(stamp, table.0, at).await else { return Ok(None) };
        if let Some(row) = cache.get_at(&key.0, time) {
            return Ok(Some(row));
        }
        Ok(Some(match base.stored_row(table, (at, time), &key.0, false)? {
            Lookup::NotCached => {
                self.world.aside(move || base.stored_row(table, (at, time), &key.0, true)).await?.found()
            }
            known => known.found(),
        }))
    }
}
