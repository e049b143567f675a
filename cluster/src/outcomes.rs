//! What became of a commit. A client that lost the answer asks by an id that it had beforehand.

use std::cell::Cell;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use es2_storage::Timestamp;
use es2_types::{Error, Result, err, excerpt};
use serde::{Deserialize, Serialize};

use crate::messages::{Answer, Record, Refusal, Reply, Request};
use crate::node::{Event, Halt, Node, State, unexpected};

/// A commit that was said not to have happened is kept from happening for this long.
const BAR_SPAN: Duration = Duration::from_secs(24 * 60 * 60);
/// Every virtual node has each of those.
const MOST_BARS: usize = 4096;

/// A commit's name: about when it was chosen, and a random number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct CommitId(Timestamp, u64);

impl CommitId {
    /// `time` is by the cluster's clock.
    pub fn new(time: Timestamp, random: u64) -> Self {
        Self(time, random)
    }

    pub(crate) fn first_at(time: Timestamp) -> Self {
        Self(time, 0)
    }

    pub(crate) fn time(self) -> Timestamp {
        self.0
    }
}

impl fmt::Display for CommitId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}{:016x}", self.0.0, self.1)
    }
}

impl FromStr for CommitId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let is_whole = text.len() == 32 && text.bytes().all(|it| it.is_ascii_hexdigit());
        let number = u128::from_str_radix(text, 16).ok().filter(|_| is_whole);
        let number =
            number.ok_or_else(|| err!(InvalidInput, "{} is not a commit's id of 32 hex digits", excerpt(text)))?;
        Ok(Self(Timestamp((number >> 64) as u64), number as u64))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Fate {
    Never,
    Forgotten,
    /// It went on to publish a manifest, and only the tables can tell whether it did.
    Bulk,
    Committed(Timestamp),
}

impl Fate {
    pub(crate) fn needed_until(self, id: CommitId) -> Timestamp {
        match self {
            Self::Committed(time) => time,
            _ => id.0.plus(BAR_SPAN),
        }
    }
}

thread_local! {
    static NEXT_ID: Cell<Option<CommitId>> = const { Cell::new(None) };
}

/// Runs work whose first commit, on this thread, is to have an id. That is taken once it cannot serve another.
pub fn under_commit_id<T>(id: &mut Option<CommitId>, work: impl FnOnce() -> T) -> T {
    struct Scope<'a>(&'a mut Option<CommitId>, Option<CommitId>);
    impl Drop for Scope<'_> {
        fn drop(&mut self) {
            *self.0 = NEXT_ID.replace(self.1);
        }
    }
    let outer = NEXT_ID.replace(*id);
    let _scope = Scope(id, outer);
    work()
}

/// Lends `work` the id that this thread's next commit is to have.
pub(crate) fn with_next_id<T>(work: impl FnOnce(&mut Option<CommitId>) -> T) -> T {
    let mut id = NEXT_ID.take();
    let outcome = work(&mut id);
    NEXT_ID.set(id);
    outcome
}

impl Node {
    pub fn new_commit_id(&self) -> CommitId {
        CommitId(self.state.lock().stamps.latest, self.world.random())
    }

    pub async fn decide(
        self: &Arc<Self>,
        id: CommitId,
        fate: Fate,
        virtual_nodes: &[usize],
        deadline: Duration,
    ) -> Answer {
        let mut decided = Vec::new();
        for &at in virtual_nodes {
            let step = |state: &mut State, now| {
                state.serve(self, at, now)?;
                let replica = &state.replicas[&at];
                if let Some(share) = replica.prepared.values().find(|share| share.id == id) {
                    return Err(Halt::Wait(Event::Finished(at, share.time)));
                }
                let (known, is_old) = (replica.outcomes.get(&id).copied(), id.0 < replica.forgotten);
                if known.is_none() && fate == Fate::Never && replica.bars >= MOST_BARS {
                    return Err(err!(
                        Unavailable,
                        "{MOST_BARS} commits have been asked about within a day, which is the limit"
                    )
                    .into());
                }
                known.is_none().then(|| {
                    self.propose(state, at, Record::Note(id, if is_old { Fate::Forgotten } else { fate }), now)
                });
                Ok((state.replicas[&at].outcomes[&id], state.last_proposal(at)))
            };
            decided.push(self.until(deadline, step).await?);
        }
        for &(_, proposal) in &decided {
            self.await_safe(proposal, deadline).await?;
        }
        Ok(Reply::Fates(decided.into_iter().map(|(fate, _)| fate).collect()))
    }

    /// The most that any of some virtual nodes knows of a commit, after giving it `fate` where it had none.
    pub async fn settle_fate(self: &Arc<Self>, id: CommitId, fate: Fate, virtual_nodes: Vec<usize>) -> Result<Fate> {
        let (deadline, mut most, mut failure) = (self.deadline(), Fate::Never, None);
        let request = |own: &[usize]| Request::Decide { id, fate, virtual_nodes: own.into() };
        for (_, answer) in self.ask_primaries(virtual_nodes, (deadline, deadline), request).await {
            match answer.map_err(Refusal::into_error) {
                Ok(Reply::Fates(fates)) => most = fates.into_iter().fold(most, Ord::max),
                other => failure = Some(other.err().unwrap_or_else(unexpected)),
            }
        }
        failure.filter(|_| most < Fate::Bulk).map_or(Ok(most), Err)
    }

    /// Whether a commit took effect. If it did not, it never will.
    pub async fn has_committed(self: &Arc<Self>, id: CommitId) -> Result<bool> {
        if id.0 > self.stamp(1, self.deadline()).await?.time.plus(BAR_SPAN) {
            return Err(err!(InvalidInput, "{id} is not the id of a commit of this cluster"));
        }
        match self.settle_fate(id, Fate::Never, (0..self.virtual_nodes).collect()).await? {
            Fate::Committed(_) => Ok(true),
            Fate::Never => Ok(false),
            Fate::Forgotten => Err(err!(NotFound, "the outcome of commit {id} is no longer known; look at its rows")),
            Fate::Bulk => {
                Err(err!(NotFound, "commit {id} was a bulk change, whose outcome is not kept; look at its table"))
            }
        }
    }

    /// Notes that a commit goes on without the write caches, so that no one is told that it did not happen.
    pub async fn note_bulk(self: &Arc<Self>, id: CommitId) -> Result<()> {
        match self.settle_fate(id, Fate::Bulk, vec![(id.1 % self.virtual_nodes as u64) as usize]).await? {
            Fate::Bulk | Fate::Forgotten => Ok(()),
            _ => Err(Refusal::Barred.into_error()),
        }
    }
}
