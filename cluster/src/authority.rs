//! The timestamp authority, which also gives out generated keys; and how the other nodes ask it.
//!
//! It gives out nothing that it has not first reserved in etcd, and a successor begins above all that is reserved.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use es2_catalog::{TableDef, TableId};
use es2_storage::Timestamp;
use es2_types::{Result, err};

use crate::messages::{Answer, Refusal, Reply, Report, Request, Stamp};
use crate::node::{Event, Halt, Node, State, Step, TICK, unexpected, wait_unless};
use crate::plan::NodeId;

const TIME: &str = "time";
/// No longer than a lease, so that a successor's timestamps are not ahead of its clock.
const RESERVED_SPAN: Duration = Duration::from_secs(3);
const RESERVED_KEYS: u64 = 1024;
const REPORT_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Clone, Copy)]
struct Counter {
    last: u64,
    reserved: u64,
}

/// What the authority knows.
#[derive(Default)]
pub(crate) struct Office {
    /// The revision of the plan that gave it to this node.
    pub since: u64,
    pub has_resigned: bool,
    /// With how often etcd's had been set when it last set it.
    time: Option<(Counter, i64)>,
    keys: BTreeMap<TableId, Counter>,
    reports: BTreeMap<NodeId, Report>,
}

/// A node's side of it. One request is under way at a time, for all who came before it was sent.
#[derive(Default)]
pub(crate) struct Stamps {
    /// Any that it is given from now on is later.
    pub latest: Timestamp,
    /// The times of its open snapshots, with how many have each.
    pins: BTreeMap<Timestamp, usize>,
    /// The number of the batch that is being gathered, how many timestamps it is for, and how many wait for those.
    gathering: (u64, u64, usize),
    is_asking: bool,
    answers: BTreeMap<u64, (Result<Stamp>, usize)>,
    /// For each table: the greatest key that the authority knows of, and hidden keys that it has given and are unused.
    keys: BTreeMap<TableId, (i64, std::ops::Range<i64>)>,
}

/// Keeps every node from dropping what a reader at some time can see.
pub(crate) struct Pin(Arc<Node>, Timestamp);

impl Drop for Pin {
    fn drop(&mut self) {
        let pins = &mut self.0.state.lock().stamps.pins;
        if pins.get_mut(&self.1).is_some_and(|count| (*count -= 1, *count == 0).1) {
            pins.remove(&self.1);
        }
    }
}

/// One who waits for a batch.
struct Ticket<'a>(&'a Node, u64);

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        let stamps = &mut self.0.state.lock().stamps;
        if let Some((_, waiting)) = stamps.answers.get_mut(&self.1) {
            *waiting -= 1;
            (*waiting == 0).then(|| stamps.answers.remove(&self.1));
        }
    }
}

impl Office {
    pub fn new(since: u64) -> Self {
        Self { since, ..Self::default() }
    }
}

impl State {
    fn office(&mut self, node: &Node, now: Duration) -> Step<&mut Office> {
        let has_lease = self.has_lease(node, now);
        let office = self.office.as_mut().filter(|office| !office.has_resigned).ok_or(Halt::Refuse(Refusal::Moved))?;
        wait_unless(has_lease, Event::Change).map(|()| office)
    }
}

impl Node {
    /// Pins a time, or without one every time that it may be given from now on.
    pub fn pin(self: &Arc<Self>, time: Option<Timestamp>) -> Pin {
        let stamps = &mut self.state.lock().stamps;
        let time = time.unwrap_or(stamps.latest);
        *stamps.pins.entry(time).or_default() += 1;
        Pin(self.clone(), time)
    }

    fn grant(&self, state: &mut State, count: u64, seal: Option<u64>, now: Duration) -> Step<Stamp> {
        let (era, catalog, sealed) = (state.plan.era, state.plan.catalog, state.plan.seal.map(|seal| seal.id));
        let (time, _) = state.office(self, now)?.time.as_mut().ok_or(Halt::Wait(Event::Change))?;
        let first = self.store.clock().now().0.max(time.last + 1);
        wait_unless(sealed == seal && first + count <= time.reserved, Event::Change)?;
        time.last = first + count - 1;
        Ok(Stamp { time: Timestamp(first), era, catalog })
    }

    pub async fn give_stamps(&self, count: u64, seal: Option<u64>, deadline: Duration) -> Answer<Stamp> {
        self.until(deadline, |state, now| self.grant(state, count, seal, now)).await
    }

    /// The last of `count` timestamps, which are all later than any that was given out before this call.
    pub async fn stamp(self: &Arc<Self>, count: u64, deadline: Duration) -> Result<Stamp> {
        let last = |first: Stamp, offset: u64| Stamp { time: Timestamp(first.time.0 + offset + count - 1), ..first };
        let (ticket, offset) = {
            let state = &mut *self.state.lock();
            if let Ok(first) = self.grant(state, count, None, self.world.now()) {
                state.stamps.latest = first.time;
                return Ok(last(first, 0));
            }
            let (batch, total, waiting) = &mut state.stamps.gathering;
            let place = (Ticket(self, *batch), *total);
            (*total, *waiting) = (*total + count, *waiting + 1);
            if !std::mem::replace(&mut state.stamps.is_asking, true) {
                self.world.spawn(self.clone().ask_for_stamps());
            }
            place
        };
        let step = |state: &mut State, _| {
            Ok(state.stamps.answers.get(&ticket.1).ok_or(Halt::Wait(Event::Stamp(ticket.1)))?.0.clone())
        };
        let first = self.until(deadline, step).await.map_err(Refusal::into_error)??;
        Ok(last(first, offset))
    }

    fn ask_for_stamps(self: Arc<Self>) -> crate::world::Task {
        Box::pin(async move {
            loop {
                let (batch, count, waiting) = {
                    let stamps = &mut self.state.lock().stamps;
                    stamps.is_asking = stamps.gathering.2 > 0;
                    if !stamps.is_asking {
                        return;
                    }
                    let next = (stamps.gathering.0 + 1, 0, 0);
                    std::mem::replace(&mut stamps.gathering, next)
                };
                let first = match self.ask_authority(self.deadline(), || Request::Stamps { count, seal: None }).await {
                    Ok(Reply::Stamps(first)) => Ok(first),
                    other => Err(other.err().map_or_else(unexpected, Refusal::into_error)),
                };
                let state = &mut *self.state.lock();
                state.stamps.latest = first.as_ref().map_or(state.stamps.latest, |it| it.time.max(state.stamps.latest));
                // Those who gave up before their answer came have left it behind.
                state.stamps.answers = state.stamps.answers.split_off(&batch.saturating_sub(1 << 16));
                state.stamps.answers.insert(batch, (first, waiting));
                state.waiters.wake(Event::Stamp(batch));
            }
        })
    }

    /// Raises a counter in etcd to what `wanted` makes of it. Returns what it was and is, and its version.
    async fn reserve_in(&self, name: &str, wanted: impl Fn(u64) -> u64) -> Result<(Counter, i64)> {
        loop {
            let (last, version) = self.registry.counter(name.into()).await?;
            let reserved = wanted(last).max(last);
            if self.registry.set_counter(name.into(), version, reserved).await? {
                return Ok((Counter { last, reserved }, version + 1));
            }
        }
    }

    /// Keeps time reserved ahead while this node is the authority.
    pub async fn reserve_time(self: Arc<Self>) -> Result<()> {
        let ahead = RESERVED_SPAN.as_micros() as u64;
        loop {
            let due = |state: &mut State, _| {
                let office = state.office.as_ref().filter(|it| !it.has_resigned).ok_or(Halt::Wait(Event::Change))?;
                let own = office.time.map_or(state.base.timestamp().0, |(time, _)| time.last);
                let now = self.store.clock().now().0.max(own);
                wait_unless(office.time.is_none_or(|(it, _)| it.reserved < now + ahead * 2 / 3), Event::Change)?;
                Ok((office.since, now, office.time.is_none()))
            };
            let (since, now, is_first) = self.until(Duration::MAX, due).await.map_err(Refusal::into_error)?;
            let wanted = |last: u64| now.max(if is_first { last } else { 0 }) + ahead;
            let Ok((counter, version)) = self.reserve_in(TIME, wanted).await else {
                self.pause(TICK).await?;
                continue;
            };
            let state = &mut *self.state.lock();
            if let Some(office) = state.office.as_mut().filter(|office| office.since == since) {
                let last = office.time.map_or(counter.last.max(now), |(time, _)| time.last);
                office.time = Some((Counter { last, ..counter }, version));
            }
            state.waiters.wake(Event::Change);
        }
    }

    /// Stops giving out timestamps, and gives back those that it had reserved, unless a successor has taken more.
    pub async fn resign_office(&self) {
        let time = self.state.lock().office.as_mut().and_then(|office| {
            office.has_resigned = true;
            office.time.take()
        });
        if let Some((time, version)) = time {
            let _ = self.registry.set_counter(TIME.into(), version, time.last).await;
        }
    }

    pub async fn give_keys(&self, table: TableId, count: u64, greatest: u64, deadline: Duration) -> Answer {
        loop {
            let step = |state: &mut State, now| {
                let office = state.office(self, now)?;
                let Some(counter) = office.keys.get_mut(&table) else { return Ok(Err((office.since, None))) };
                let last = counter.last.max(greatest).saturating_add(count);
                if last > counter.reserved {
                    return Ok(Err((office.since, Some(last))));
                }
                counter.last = last;
                Ok(Ok(last - count + 1))
            };
            let (since, needed) = match self.until(deadline, step).await? {
                Ok(first) => return Ok(Reply::Key(first)),
                Err(lack) => lack,
            };
            let wanted =
                |last: u64| needed.unwrap_or(last.max(greatest).saturating_add(count)).saturating_add(RESERVED_KEYS);
            let (counter, _) = self.reserve_in(&format!("keys/{}", table.0), wanted).await?;
            if let Some(office) = self.state.lock().office.as_mut().filter(|office| office.since == since) {
                let own = office.keys.entry(table).or_insert(counter);
                own.reserved = own.reserved.max(counter.reserved);
            }
        }
    }

    /// Takes `count` keys above `greatest`, and returns the first. With none, it only tells the authority of that key.
    pub async fn take_keys(self: &Arc<Self>, def: &TableDef, count: i64, greatest: i64) -> Result<i64> {
        {
            let mut state = self.state.lock();
            let (known, spare) = state.stamps.keys.entry(def.id).or_default();
            if count <= spare.end - spare.start && (count > 0 || greatest <= *known) {
                spare.start += count;
                return Ok(spare.start - count);
            }
        }
        // No one sees the order of hidden keys, so they come in blocks.
        let taken = if def.has_hidden_key() { count.saturating_add(RESERVED_KEYS as i64) } else { count };
        let request = || Request::Keys { table: def.id, count: taken as u64, greatest: greatest.max(0) as u64 };
        let Reply::Key(first) = self.ask_authority(self.deadline(), request).await.map_err(Refusal::into_error)? else {
            return Err(unexpected());
        };
        let last = i64::try_from((first - 1).saturating_add(taken as u64));
        let last = last.map_err(|_| def.locate(err!(Constraint, "no key is left to generate")))?;
        let spare = if taken > count { first as i64 + count..last } else { 0..0 };
        self.state.lock().stamps.keys.insert(def.id, (last, spare));
        Ok(first as i64)
    }

    pub fn take_report(&self, from: NodeId, report: &Report) -> Answer {
        let state = &mut *self.state.lock();
        let (office, mut cached_rows) = (state.office.as_mut().ok_or(Refusal::Moved)?, BTreeMap::new());
        office.reports.insert(from, report.clone());
        office.reports.retain(|&node, _| state.plan.is_up(node));
        let rows = office.reports.values().flat_map(|report| &report.cached_rows);
        rows.for_each(|&(table, rows)| *cached_rows.entry(table).or_default() += rows);
        // A node that is cut off can read nothing, so its snapshots do not count.
        let cut_off = state.plan.cut_off();
        let oldest = state.plan.up().filter(|node| !cut_off.contains(node));
        let oldest = oldest.map(|node| office.reports.get(&node).map(|it| it.oldest_snapshot)).min().flatten();
        let cached_rows = cached_rows.into_iter().collect();
        Ok(Reply::Report(Report { oldest_snapshot: oldest.unwrap_or_default(), cached_rows }))
    }

    /// Tells the authority of its snapshots and its write caches, and learns of those of all nodes.
    pub async fn report(self: Arc<Self>) -> Result<()> {
        loop {
            let _ = self.stamp(1, self.deadline()).await;
            let request = || {
                let (state, mut cached_rows) = (self.state.lock(), BTreeMap::new());
                let led = state.replicas.values().filter(|it| it.lead.is_some()).flat_map(|it| &it.tables);
                led.for_each(|(&table, versions)| *cached_rows.entry(table).or_default() += versions.count);
                let oldest_snapshot = state.stamps.pins.keys().copied().take(1).fold(state.stamps.latest, Ord::min);
                Request::Report(Report { oldest_snapshot, cached_rows: cached_rows.into_iter().collect() })
            };
            if let Ok(Reply::Report(summary)) = self.ask_authority(self.deadline(), request).await {
                self.state.lock().summary = summary;
            }
            self.pause(REPORT_INTERVAL).await?;
        }
    }
}
