//! A snapshot of the cluster: one timestamp, at which the owners are asked for rows.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use es2_catalog::{TableDef, TableId};
use es2_storage::cluster::{Job, Owners, Part, READ_AHEAD};
use es2_storage::{Lookup, Snapshot, TableView, Timestamp, Tuple};
use es2_types::Result;
use foldhash::HashMap;
use parking_lot::Mutex;

use crate::authority::Pin;
use crate::calls::transfer_time;
use crate::messages::{Answer, Key, Refusal, Reply, Request, Stamp, Wanted};
use crate::node::{Node, State, unexpected};
use crate::placement::virtual_node_of_key;

/// A transaction often reads a key again to write it. This many rows are remembered for that.
const KEPT_ROWS: usize = 2 * READ_AHEAD;

pub(crate) struct Moment {
    pub node: Arc<Node>,
    pub stamp: Stamp,
    pub pin: Arc<Pin>,
    /// If it is a commit's: how long its reservations last.
    span: Option<Duration>,
    seen: Mutex<Seen>,
}

#[derive(Default)]
struct Seen {
    rows: HashMap<(TableId, Key), Option<Tuple>>,
    reserved: BTreeSet<usize>,
    has_ended: bool,
    /// Why the commit has to restart, if a read has found that out.
    refusal: Option<Refusal>,
}

impl Node {
    /// A new snapshot, at the last of `count` timestamps.
    pub async fn moment(
        self: &Arc<Self>,
        count: u64,
        deadline: Duration,
        span: Option<Duration>,
    ) -> Result<(Arc<Moment>, Snapshot)> {
        let pin = Arc::new(self.pin(None));
        loop {
            let stamp = self.stamp(count, deadline).await?;
            let loaded = |state: &mut State, _| state.need_manifest(stamp.catalog).map(|()| state.base.clone());
            let base = self.until(deadline, loaded).await.map_err(Refusal::into_error)?;
            // Otherwise its definitions are already those of a later time.
            if base.marks().is_none_or(|marks| marks.last_bulk < stamp.time) {
                let moment = Arc::new(Moment { node: self.clone(), stamp, pin, span, seen: Mutex::default() });
                return Ok((moment.clone(), base.with_owners(Timestamp(stamp.time.0 - 1), moment)));
            }
        }
    }

    /// One at a time that another snapshot has pinned, or that is within the retention.
    pub fn moment_at(self: &Arc<Self>, stamp: Stamp) -> Arc<Moment> {
        let pin = Arc::new(self.pin(Some(Timestamp(stamp.time.0 - 1))));
        Arc::new(Moment { node: self.clone(), stamp, pin, span: None, seen: Mutex::default() })
    }
}

impl Moment {
    /// Makes it a snapshot like any other, and gives the virtual nodes at which it may have a place among the writers.
    pub fn end(&self) -> Vec<usize> {
        std::mem::replace(&mut *self.seen.lock(), Seen { has_ended: true, ..Seen::default() })
            .reserved
            .into_iter()
            .collect()
    }

    pub fn refusal(&self) -> Option<Refusal> {
        self.seen.lock().refusal.clone()
    }

    /// Reads and reserves keys, with one message for each owner, and remembers their rows.
    pub async fn fetch(&self, wanted: Vec<Wanted>, deadline: Duration) -> Answer<()> {
        let rows = self.read(wanted, deadline).await?;
        self.seen.lock().rows.extend(rows);
        Ok(())
    }

    /// Waits for the rows of some keys, which come in no order, and remembers them.
    fn read_now(&self, def: &TableDef, keys: Vec<Key>) -> Result<Vec<Option<Tuple>>> {
        // A commit reads a view's row to write it.
        let reserves = self.span.is_some() && (def.view.is_some() || def.is_part) && !self.seen.lock().has_ended;
        let (node, table) = (&self.node, (def.id, def.revision));
        let wanted = |key: Key| Wanted {
            virtual_node: virtual_node_of_key(def, &key.0, node.virtual_nodes),
            table,
            key,
            reads: true,
            reserves,
        };
        let rows = node
            .world
            .block_on(async { Ok(self.read(keys.into_iter().map(wanted).collect(), node.deadline()).await) })?;
        let mut seen = self.seen.lock();
        let rows = rows.map_err(|refusal| seen.refusal.insert(refusal).clone().into_error())?;
        (self.span.is_none() && seen.rows.len() >= KEPT_ROWS).then(|| seen.rows.clear());
        seen.rows.extend(rows.iter().cloned());
        Ok(rows.into_iter().map(|(_, row)| row).collect())
    }

    async fn read(&self, wanted: Vec<Wanted>, deadline: Duration) -> Answer<Vec<((TableId, Key), Option<Tuple>)>> {
        let (node, stamp, count) = (&self.node, self.stamp, wanted.len());
        let (mut rows, mut asked) = (Vec::with_capacity(count), BTreeMap::<usize, Vec<_>>::new());
        let is_written = |table| wanted.iter().any(|it| it.reserves && it.table == table);
        let mut copied: Vec<_> = wanted.chunk_by(|a, b| a.table == b.table).map(|it| it[0].table).collect();
        copied.sort_unstable();
        copied.dedup();
        copied.retain(|&table| node.is_replicated(table.0) && !is_written(table));
        for wanted in wanted {
            if copied.contains(&wanted.table)
                && let Some(row) = Box::pin(node.read_copy(stamp, &wanted)).await?
            {
                rows.push(((wanted.table.0, wanted.key), row));
                continue;
            }
            asked.entry(wanted.virtual_node).or_default().push(wanted);
        }
        let reserved = asked.iter().filter(|(_, keys)| keys.iter().any(|key| key.reserves));
        self.seen.lock().reserved.extend(reserved.map(|(&at, _)| at));
        let (of, slack) =
            (|own: &[usize]| own.iter().flat_map(|at| &asked[at]).cloned().collect(), transfer_time(1000 * count));
        let request =
            |own: &[usize]| Request::Read { stamp, keys: of(own), span: self.span.unwrap_or_default() + slack };
        let deadlines = (deadline, deadline + slack);
        for (own, answer) in node.ask_primaries(asked.keys().copied().collect(), deadlines, request).await {
            let Reply::Rows(found) = answer? else { return Err(unexpected().into()) };
            let keys = own.iter().flat_map(|at| &asked[at]).filter(|key| key.reads);
            rows.extend(keys.zip(found).map(|(it, row)| ((it.table.0, it.key.clone()), row.map(|row| row.0))));
        }
        Ok(rows)
    }
}

impl Owners for Moment {
    fn get(&self, def: &Arc<TableDef>, key: &[u8], may_read: bool) -> Result<Lookup<Tuple>> {
        let name = (def.id, Key(key.into()));
        let as_found = |row: Option<Tuple>| row.map_or(Lookup::Absent, Lookup::Found);
        let known = self.seen.lock().rows.get(&name).cloned();
        if known.is_some() || !may_read {
            return Ok(known.map_or(Lookup::NotCached, as_found));
        }
        let rows = self.read_now(def, vec![name.1])?;
        Ok(as_found(rows.into_iter().next().ok_or_else(unexpected)?))
    }

    fn read_ahead(&self, def: &Arc<TableDef>, keys: &mut dyn Iterator<Item = &[u8]>) -> Result<()> {
        let mut keys: Vec<_> = keys.map(|key| (def.id, Key(key.into()))).collect();
        // One alone gains nothing, and its reader may be one that must not wait.
        if keys.len() < 2 {
            return Ok(());
        }
        let mut seen = self.seen.lock();
        (self.span.is_none() && seen.rows.len() + keys.len() >= KEPT_ROWS).then(|| seen.rows.clear());
        keys.retain(|name| !seen.rows.contains_key(name));
        drop(seen);
        self.read_now(def, keys.into_iter().map(|name| name.1).collect()).map(drop)
    }

    fn ask(&self, view: &TableView, job: Job) -> Result<Vec<Box<dyn Part>>> {
        crate::gather::plan(self, view, job)
    }

    fn cached_rows(&self, table: TableId) -> u64 {
        self.node.state.lock().summary.cached_rows.iter().find(|it| it.0 == table).map_or(0, |it| it.1)
    }

    fn at(&self, timestamp: Timestamp) -> Arc<dyn Owners> {
        // What holds for an era says nothing of the time before it.
        self.node.moment_at(Stamp { time: Timestamp(timestamp.0 + 1), era: 0, ..self.stamp })
    }
}
