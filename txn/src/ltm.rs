//! The LTM: a queue of one-shots, run one after another in groups that share a sync.
//!
//! One leader at a time runs a group. A caller that may block leads for itself when no one else does, which spares a
//! lone writer two thread switches. Otherwise the LTM's own thread leads.

use std::collections::{HashSet, VecDeque};
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant, SystemTime};

use es2_catalog::TableId;
use es2_storage::{Committer, Gate, Preview, Record, Snapshot, Store, TableChange, Timestamp, Write};
use es2_types::{Error, Result, err};
use parking_lot::{Condvar, Mutex, MutexGuard};
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;

use crate::authority::TimestampAuthority;
use crate::pending::Pending;
use crate::{Basis, Coordinator, OneShot, Outcome, Upkeep};

/// A group ends at either, so that no commit waits long for the others.
const GROUP_BYTES: usize = 4 << 20;
const GROUP_COMMITS: usize = 1024;
/// About what a sync takes on a fast disk, and so the most that sharing one can be worth.
const GATHERING: Duration = Duration::from_micros(100);

/// A moment in the past.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum AsOf {
    /// The close of an epoch. A read of the current epoch waits until it closes.
    Epoch(u64),
    /// A time of day.
    Time(SystemTime),
}

impl std::str::FromStr for AsOf {
    type Err = Error;

    /// Reads an epoch, or a time in ISO 8601, which is in UTC unless it has a zone.
    fn from_str(text: &str) -> Result<Self> {
        if let Ok(epoch) = text.parse() {
            return Ok(Self::Epoch(epoch));
        }
        // Clocks print nanoseconds, and commits are stamped to the microsecond.
        let text = match text.split_once(['.', ',']) {
            Some((seconds, rest)) => {
                let (fraction, zone) = rest.split_at(rest.bytes().take_while(u8::is_ascii_digit).count());
                format!("{seconds}.{fraction:.6}{zone}")
            }
            None => text.into(),
        };
        let (micros, _) = es2_types::time::parse_timestamp(text.as_bytes())
            .ok_or_else(|| err!(InvalidInput, "expected an epoch, or a time such as 2026-05-31T14:30:00Z"))?;
        Ok(Self::Time(SystemTime::UNIX_EPOCH + Duration::from_micros(micros.max(0) as u64)))
    }
}

/// Who runs a commit when no group is under way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Leader {
    /// The caller, which may block.
    Caller,
    /// The LTM's thread.
    Thread,
}

/// The LTM's answer to a commit that did not fail.
pub enum Vote {
    /// It is durable and visible.
    Committed(Outcome),
    /// It has not run. Its coordinator warms it up and submits it again.
    Restart(OneShot),
}

/// A vote to come.
pub struct Ticket(oneshot::Receiver<Result<Vote>>);

impl Ticket {
    /// Waits for the vote. A commit whose ticket is dropped may still take place.
    pub async fn vote(self) -> Result<Vote> {
        self.0
            .await
            .unwrap_or_else(|_| Err(err!(OutcomeUnknown, "the commit was abandoned; reopen the database and look")))
    }
}

struct Queued {
    commit: OneShot,
    reply: oneshot::Sender<Result<Vote>>,
}

#[derive(Default)]
struct Queue {
    waiting: VecDeque<Queued>,
    leader: Option<Leader>,
    /// Tables that a bulk change has to itself. Commits that write to them stay in the queue.
    held: HashSet<TableId>,
    is_closed: bool,
}

impl Queue {
    fn may_run(&self, queued: &Queued) -> bool {
        self.held.is_empty()
            || queued.commit.is_holder
            || !queued.commit.written_tables().any(|table| self.held.contains(&table))
    }

    fn has_work(&self) -> bool {
        self.waiting.iter().any(|queued| self.may_run(queued))
    }

    fn take_next(&mut self) -> Option<Queued> {
        self.waiting.remove(self.waiting.iter().position(|queued| self.may_run(queued))?)
    }
}

struct Shared {
    store: Arc<Store>,
    upkeep: Arc<dyn Upkeep>,
    authority: TimestampAuthority,
    queue: Mutex<Queue>,
    thread_leads: Condvar,
    released: Condvar,
}

/// The local transaction manager. Dropping it closes it.
pub struct Ltm {
    shared: Arc<Shared>,
    thread: Mutex<Option<JoinHandle<()>>>,
    /// Is there on a node of a cluster, whose commits take their places in the order with their keys' owners.
    coordinator: Option<Arc<dyn Coordinator>>,
}

/// Waits for a future that needs no runtime.
pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    // Inside a tokio task, a channel would otherwise wait for the task to yield, which it cannot.
    pollster::block_on(tokio::task::coop::unconstrained(future))
}

fn closed() -> Error {
    err!(Unavailable, "the database is closed")
}

impl Ltm {
    /// Starts managing the commits of `store`.
    pub fn start(
        store: Arc<Store>,
        upkeep: Arc<dyn Upkeep>,
        coordinator: Option<Arc<dyn Coordinator>>,
    ) -> Result<Self> {
        let authority = TimestampAuthority::new(store.clock().clone());
        let shared = Arc::new(Shared {
            store,
            upkeep,
            authority,
            queue: Mutex::default(),
            thread_leads: Condvar::new(),
            released: Condvar::new(),
        });
        let for_thread = shared.clone();
        let thread = std::thread::Builder::new().name("es2-commit".into()).spawn(move || for_thread.serve());
        let thread = thread.map_err(|error| err!(Unavailable, "cannot start a thread: {error}"))?;
        Ok(Self { shared, thread: Mutex::new(Some(thread)), coordinator })
    }

    /// Queues a commit.
    pub fn submit(&self, commit: OneShot, leader: Leader) -> Result<Ticket> {
        let (shared, (reply, outcome)) = (&*self.shared, oneshot::channel());
        shared.store.check_writable()?;
        if self.coordinator.is_some() {
            let _ = reply.send(Ok(Vote::Restart(commit)));
            return Ok(Ticket(outcome));
        }
        let mut queue = shared.queue.lock();
        if queue.is_closed {
            return Err(closed());
        }
        // Each caller waits for its own commit, so only those who gave up could make the queue grow without bound.
        if queue.waiting.len() % GROUP_COMMITS == GROUP_COMMITS - 1 {
            queue.waiting.retain(|queued| !queued.reply.is_closed());
        }
        queue.waiting.push_back(Queued { commit, reply });
        if queue.leader.is_none() {
            if leader == Leader::Caller {
                queue.leader = Some(leader);
                MutexGuard::unlocked(&mut queue, || shared.run_group());
            }
            shared.hand_over(&mut queue);
        }
        Ok(Ticket(outcome))
    }

    /// Runs a commit for its reads alone, if it was sent back because its views wanted rows from the disk.
    fn rehearse(&self, commit: &mut OneShot, snapshot: &Snapshot) {
        if let Some(Some(views)) = commit.was_cold.then(|| self.shared.upkeep.views(snapshot)) {
            // Only the outcome in its group counts.
            let _ = commit.run(&Basis::of(snapshot), Some((&*views, &|| Ok(Timestamp::default()))));
        }
    }

    /// Runs a one-shot, and waits for it.
    pub fn commit(&self, mut commit: OneShot) -> Result<Outcome> {
        let store = &self.shared.store;
        if let Some(coordinator) = &self.coordinator {
            return coordinator.clone().commit(commit, &*self.shared.upkeep);
        }
        if commit.is_read_only() {
            return commit.read(&store.snapshot()?);
        }
        loop {
            store.snapshot().and_then(|now| commit.warm_up(&now).map(|()| self.rehearse(&mut commit, &now)))?;
            match block_on(self.submit(commit, Leader::Caller)?.vote())? {
                Vote::Committed(outcome) => return Ok(outcome),
                Vote::Restart(again) => commit = again,
            }
        }
    }

    /// The latest of the clock and the last commit.
    pub fn now(&self, snapshot: &Snapshot) -> Timestamp {
        self.shared.store.clock().now().max(snapshot.timestamp())
    }

    /// The database as it was.
    pub fn snapshot_as_of(&self, moment: AsOf) -> Result<Snapshot> {
        self.await_close(moment).and_then(|(latest, time)| latest.at(time))
    }

    /// Waits until nothing more can commit by a moment, and returns the latest snapshot and that moment's time.
    pub fn await_close(&self, moment: AsOf) -> Result<(Snapshot, Timestamp)> {
        let store = &self.shared.store;
        let latest = store.snapshot()?;
        let (epochs, now) = (&latest.settings().epochs, self.now(&latest));
        let current = epochs.containing(now);
        let time = match moment {
            AsOf::Epoch(epoch) if epoch <= current => epochs.end_of(epoch),
            AsOf::Epoch(epoch) => {
                return Err(err!(InvalidInput, "epoch {epoch} has not begun; the current one is {current}"));
            }
            AsOf::Time(time) if Timestamp::from_system(time) <= now => Timestamp::from_system(time),
            AsOf::Time(time) => {
                return Err(err!(InvalidInput, "{} is in the future; it is now {now}", Timestamp::from_system(time)));
            }
        };
        drop(latest);
        if time > now {
            store.clock().sleep(time.since(now));
        }
        store.between_commits(|| self.shared.authority.raise(time));
        let mut latest = store.snapshot()?;
        // The clock that gives a cluster its timestamps may be behind this one.
        if latest.is_distributed() && latest.timestamp() < time {
            store.clock().sleep(time.since(latest.timestamp()).min(Duration::from_secs(1)));
            latest = store.snapshot()?;
            if latest.timestamp() < time {
                return Err(err!(
                    InvalidInput,
                    "{time} is in the future; the cluster's time is {}",
                    latest.timestamp()
                ));
            }
        }
        Ok((latest, time))
    }

    /// Finishes the commits that can run, and takes no more.
    pub fn close(&self) {
        let mut thread = self.thread.lock();
        self.shared.store.hurry();
        self.shared.queue.lock().is_closed = true;
        self.shared.thread_leads.notify_one();
        if let Some(thread) = thread.take() {
            let _ = thread.join();
        }
    }
}

/// Tables that are held until it is dropped.
struct Hold<'a>(&'a Shared, Vec<TableId>);

impl Drop for Hold<'_> {
    fn drop(&mut self) {
        let mut queue = self.0.queue.lock();
        queue.held.retain(|table| !self.1.contains(table));
        self.0.released.notify_all();
        if queue.leader.is_none() {
            self.0.hand_over(&mut queue);
        }
    }
}

impl Gate for Ltm {
    fn holding<T, E: From<Error>>(&self, tables: &[TableId], work: impl FnOnce() -> Result<T, E>) -> Result<T, E> {
        let shared = &*self.shared;
        let wanted = || shared.store.catalog().map_or_else(|_| tables.to_vec(), |it| it.with_their_views(tables));
        while let Some(coordinator) = &self.coordinator {
            let all = wanted();
            let _hold = (!all.is_empty()).then(|| coordinator.clone().hold(all.clone())).transpose()?;
            if wanted().iter().all(|table| all.contains(table)) {
                return work();
            }
        }
        loop {
            let (all, mut queue) = (wanted(), shared.queue.lock());
            shared.released.wait_while(&mut queue, |queue| all.iter().any(|table| queue.held.contains(table)));
            queue.held.extend(&all);
            drop(queue);
            let hold = Hold(shared, all);
            // A group is chosen with the log held, so once that is free, none has a write to these tables.
            shared.store.between_commits(|| ());
            // A view may have come meanwhile. None can from now on, since that takes a hold on its tables.
            if wanted().iter().all(|table| hold.1.contains(table)) {
                return work();
            }
        }
    }

    fn follow(&self, preview: &Preview) -> Result<Vec<TableChange>> {
        self.shared.upkeep.follow_bulk(preview, &|| self.stamp(preview.before.timestamp()))
    }

    fn stamp(&self, floor: Timestamp) -> Result<Timestamp> {
        self.coordinator.clone().map_or_else(|| Ok(self.shared.authority.next(floor)), Coordinator::stamp)
    }
}

impl Drop for Ltm {
    fn drop(&mut self) {
        self.close();
    }
}

impl Shared {
    /// Ends a leader's turn.
    fn hand_over(&self, queue: &mut Queue) {
        queue.leader = queue.has_work().then_some(Leader::Thread);
        if queue.leader.is_some() || queue.is_closed {
            self.thread_leads.notify_one();
        }
    }

    fn serve(&self) {
        let mut queue = self.queue.lock();
        loop {
            match queue.leader {
                Some(Leader::Thread) => {
                    let callers = MutexGuard::unlocked(&mut queue, || self.run_group());
                    self.gather(&mut queue, callers);
                    self.hand_over(&mut queue);
                }
                None if queue.is_closed => {
                    return queue.waiting.drain(..).for_each(|it| drop(it.reply.send(Err(closed()))));
                }
                _ => self.thread_leads.wait(&mut queue),
            }
        }
    }

    /// Gives the callers that were just answered a moment to come back. Without it they and those who waited meanwhile
    /// would take turns for good, in two groups of half the size.
    fn gather(&self, queue: &mut MutexGuard<'_, Queue>, callers: usize) {
        let started = Instant::now();
        while callers > 1 && queue.waiting.len() < callers && started.elapsed() < GATHERING {
            MutexGuard::unlocked(queue, std::thread::yield_now);
        }
    }

    /// Returns how many callers there are: those that it answered and those that came meanwhile.
    fn run_group(&self) -> usize {
        let run = || self.store.committer().and_then(|it| self.commit_group(it));
        // Those who wait must be told of a panic too, and not be left without a leader.
        let outcome = std::panic::catch_unwind(AssertUnwindSafe(run));
        outcome.unwrap_or_else(|_| Err(err!(Unavailable, "a fault in es2 stopped the commit"))).unwrap_or_else(
            |error| {
                let mut queue = self.queue.lock();
                std::iter::from_fn(|| queue.take_next()).for_each(|queued| drop(queued.reply.send(Err(error.clone()))));
                0
            },
        )
    }

    fn commit_group(&self, mut committer: Committer<'_>) -> Result<usize> {
        let (snapshot, floor, next) = (committer.snapshot(), committer.floor(), || self.queue.lock().take_next());
        let (mut pending, mut records, mut replies) = (Pending::default(), Vec::<Record>::new(), Vec::new());
        let (mut size_bytes, mut pending_records) = (0, 0);
        let (views, stamp) = (self.upkeep.views(&snapshot), || self.authority.next(floor));
        while size_bytes < GROUP_BYTES
            && replies.len() < GROUP_COMMITS
            && let Some(Queued { mut commit, reply }) = next()
        {
            if commit.takes_restart(&snapshot) {
                let _ = reply.send(Ok(Vote::Restart(commit)));
                continue;
            }
            // Only now, so that the last commit of a group, which may be a very large one, is not copied.
            records[pending_records..].iter().for_each(|record| pending.extend(&record.writes));
            pending_records = records.len();
            let basis = Basis { pending: Some(&pending), may_read: commit.was_cold, ..Basis::of(&snapshot) };
            let earlier = || Ok(stamp());
            let outcome = commit.run(&basis, views.as_deref().map(|views| (views, &earlier as _)));
            if basis.is_cold.get() {
                commit.was_cold = true;
                let _ = reply.send(Ok(Vote::Restart(commit)));
                continue;
            }
            let outcome = outcome.map(|(outcome, writes)| {
                size_bytes += writes.iter().map(Write::size_bytes).sum::<usize>();
                records.extend((!writes.is_empty()).then(|| Record { timestamp: stamp(), writes }));
                Vote::Committed(outcome)
            });
            replies.push((reply, outcome, records.len() > pending_records));
        }
        views.iter().for_each(|views| views.gather(&mut records));
        let appended = committer.append(records);
        drop(committer);
        let callers = replies.len() + self.queue.lock().waiting.len();
        for (reply, outcome, wrote) in replies {
            // One that wrote nothing may have seen writes that are now lost, so its outcome does not stand either.
            let _ = reply.send(match &appended {
                Ok(()) => outcome,
                Err(error) if wrote => Err(error.clone()),
                Err(error) => Err(err!(Unavailable, "a commit before this one failed: {error}")),
            });
        }
        Ok(callers)
    }
}
