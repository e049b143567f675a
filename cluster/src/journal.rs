//! A node's journal: all that its replicas have been given, with one sync for whatever has come meanwhile.
//!
//! It is kept short by writing an image of each replica into a new file, and then deleting the older files.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use es2_storage::Journal;
use es2_storage::fs::LocalDisk;
use es2_types::{Result, err};
use serde::{Deserialize, Serialize};

use crate::messages::{Message, Position, Record};
use crate::node::{Event, Node, State};
use crate::plan::NodeId;
use crate::replica::{Image, Replica};

/// A frame ends after this, so that a sync of images keeps no commit waiting long.
const FRAME_BYTES: usize = 4 << 20;

#[derive(Serialize, Deserialize)]
pub(crate) enum Entry {
    /// The cluster that the folder belongs to, and the last run that it knows of.
    Joined(u64, u64),
    /// A virtual node, a reign, and the number of the last record in the image.
    Image(usize, u64, u64, Arc<Image>),
    /// It has become the primary of a virtual node, in this reign.
    Reign(usize, u64),
    Record(usize, Record),
    Drop(usize),
}

impl Entry {
    pub fn encode(&self) -> Vec<u8> {
        // Nothing here is without a form in MessagePack.
        rmp_serde::to_vec(self).unwrap_or_default()
    }
}

/// What a journal had.
pub(crate) struct Recovered {
    pub journal: Journal,
    pub joined: Option<(u64, u64)>,
    pub replicas: BTreeMap<usize, Replica>,
    pub size_bytes: usize,
}

pub(crate) fn recover(disk: Arc<dyn LocalDisk>, identity: u64) -> Result<Recovered> {
    let (mut joined, mut replicas, mut size_bytes) = (None, BTreeMap::<usize, Replica>::new(), 0);
    let journal = Journal::open(disk, identity, |bytes| {
        size_bytes += bytes.len();
        match rmp_serde::from_slice(&bytes).map_err(|error| err!(Corrupt, "a record cannot be read: {error}"))? {
            Entry::Joined(cluster, run) => joined = Some((cluster, run)),
            Entry::Image(at, reign, sequence, image) => {
                replicas.insert(at, Replica { reign, sequence, ..Replica::of(&image) });
            }
            Entry::Reign(at, reign) => replicas.entry(at).or_default().reign = reign,
            // Its image may have been in a file that is deleted. Then a later one has the record too.
            Entry::Record(at, record) => replicas.get_mut(&at).into_iter().for_each(|replica| replica.apply(&record)),
            Entry::Drop(at) => drop(replicas.remove(&at)),
        }
        Ok(())
    })?;
    Ok(Recovered { journal, joined, replicas, size_bytes })
}

type Told = (NodeId, Position);

pub(crate) struct Journaling {
    /// It is taken by the thread that writes.
    journal: Option<Journal>,
    /// Each entry, with whom to tell when it and those before it are durable.
    queue: VecDeque<(Option<Entry>, Option<Told>)>,
    size_bytes: usize,
    rewrite_at_bytes: usize,
    /// While it is being rewritten, the virtual nodes that have no image in the last file.
    unwritten: Option<Vec<usize>>,
}

impl Journaling {
    pub fn new(journal: Journal, size_bytes: usize) -> Self {
        Self { journal: Some(journal), queue: VecDeque::new(), size_bytes, rewrite_at_bytes: 0, unwritten: None }
    }

    pub fn push(&mut self, entry: Option<Entry>, told: Option<Told>) {
        self.queue.push_back((entry, told));
    }
}

impl Node {
    /// Has what is queued written now, and not at the next tick.
    pub fn start_journal(self: &Arc<Self>, state: &mut State) {
        if let Some(journal) = state.journal.journal.take_if(|_| !state.journal.queue.is_empty()) {
            let node = self.clone();
            self.world.spawn_blocking(Box::new(move || {
                // A sync that failed may have stored anything, so the replicas here can vouch for nothing more.
                if let Err(error) = node.write_journal(journal) {
                    node.end(&mut node.state.lock(), error.context("the node's journal has failed"));
                }
            }));
        }
    }

    /// Lets go of the folder, once nothing is being written.
    pub async fn close_journal(&self) {
        let deadline = self.deadline();
        while self.state.lock().journal.journal.take().is_none() && self.world.now() < deadline {
            self.world.sleep(crate::node::TICK / 10).await;
        }
    }

    fn write_journal(self: &Arc<Self>, mut journal: Journal) -> Result<()> {
        let mut queued = VecDeque::new();
        loop {
            let (mut state, mut ends_rewrite) = (self.state.lock(), false);
            if queued.is_empty() {
                let least_bytes = self.store.config().write_cache_bytes / 2;
                let own = &mut state.journal;
                if own.unwritten.is_none() && own.size_bytes > own.rewrite_at_bytes.max(least_bytes) {
                    parking_lot::MutexGuard::unlocked(&mut state, || journal.rotate())?;
                    let (joined, all) = (Entry::Joined(state.plan.identity, self.run), state.replicas.keys().copied());
                    state.journal.unwritten = Some(all.collect());
                    state.journal.size_bytes = 0;
                    state.journal.push(Some(joined), None);
                }
                ends_rewrite = self.queue_image(&mut state);
                queued = std::mem::take(&mut state.journal.queue);
            }
            if queued.is_empty() && !ends_rewrite && state.journal.unwritten.is_none() || state.end.is_some() {
                state.journal.journal = Some(journal);
                return Ok(());
            }
            drop(state);
            let (mut records, mut told, mut size_bytes) = (Vec::new(), BTreeMap::<_, Vec<_>>::new(), 0);
            while (size_bytes < FRAME_BYTES || ends_rewrite)
                && let Some((entry, position)) = queued.pop_front()
            {
                entry.into_iter().for_each(|entry| size_bytes += records.push_mut(entry.encode()).len());
                position.into_iter().for_each(|(to, position)| told.entry(to).or_default().push(position));
            }
            if !records.is_empty() {
                journal.append(&records)?;
            }
            ends_rewrite.then(|| journal.remove_older());
            let (state, now) = (&mut *self.state.lock(), self.world.now());
            state.journal.size_bytes += size_bytes;
            if ends_rewrite {
                state.journal.rewrite_at_bytes = 3 * state.journal.size_bytes;
                state.waiters.wake(Event::Change);
            }
            for (to, positions) in told {
                match to == self.id {
                    true => positions.into_iter().for_each(|position| self.take_ack(state, to, position, now)),
                    false => self.send(&state.plan, to, Message::Acks(positions)),
                }
            }
        }
    }

    /// Adds the next image of a rewrite, and tells whether that is the last.
    fn queue_image(&self, state: &mut State) -> bool {
        let next = state.journal.unwritten.as_mut().and_then(Vec::pop);
        if let Some((at, replica)) = next.and_then(|at| Some((at, state.replicas.get(&at)?))) {
            state.journal.push(Some(Entry::Image(at, replica.reign, replica.sequence, replica.image())), None);
        }
        state.journal.unwritten.take_if(|left| left.is_empty()).is_some()
    }
}
