//! What a primary keeps in memory alone: the order of the writers that are under way, and how far its backups are.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::hash::BuildHasher;
use std::time::Duration;

use es2_catalog::TableId;
use es2_storage::Timestamp;
use es2_types::key::KeyRange;

use crate::messages::{Key, Record, Share};
use crate::overlay::Coverage;
use crate::plan::NodeId;
use crate::replica::Replica;

const MARKS: usize = 1 << 16;

/// For each key, the latest time at which it was read. Keys share places, which only makes a writer restart.
pub(crate) struct ReadMarks(Vec<Timestamp>);

impl Default for ReadMarks {
    fn default() -> Self {
        Self(vec![Timestamp::default(); MARKS])
    }
}

impl ReadMarks {
    pub fn of(&mut self, table: TableId, key: &Key) -> &mut Timestamp {
        &mut self.0[foldhash::quality::FixedState::default().hash_one((table, &key.0[..])) as usize % MARKS]
    }
}

/// A transaction that has a place in the order of some keys, and that later readers of those wait for.
pub(crate) struct Writer {
    pub keys: BTreeSet<(TableId, Key)>,
    pub stage: Stage,
}

#[derive(Clone, Copy)]
pub(crate) enum Stage {
    /// Until a time, or until its coordinator is down. Giving its place away only makes it restart.
    Reserved(Duration, NodeId),
    /// In the record with this number, which commits it.
    Alone(u64),
    /// At this time, the others are asked for its outcome.
    Prepared(Duration),
}

/// A primary's stream to a backup, or to a node that is to become one.
pub(crate) struct Link {
    /// The term in which it began. Nothing that was said before counts.
    pub since: u64,
    /// The last record in the last image that was sent.
    pub image: Option<u64>,
    /// The last record that is on its disk, once an image is.
    pub acked: Option<u64>,
    /// No commit is acknowledged without it.
    pub counts: bool,
    pub retry_at: Duration,
    pub patience: Duration,
}

/// What a primary knows of one table.
#[derive(Default)]
pub(crate) struct TableMarks {
    /// No write may be earlier.
    pub scanned: Timestamp,
    /// Nor earlier than this, which may be in the future.
    pub promised: Timestamp,
    pub last_write: Timestamp,
}

#[derive(Default)]
pub(crate) struct Lead {
    /// No write may be earlier. It is `None` until the reign has a timestamp of its own.
    pub floor: Option<Timestamp>,
    /// It is handing over, and answers no more.
    pub has_resigned: bool,
    pub tables: BTreeMap<TableId, TableMarks>,
    pub writers: BTreeMap<Timestamp, Writer>,
    pub refused: BTreeSet<Timestamp>,
    /// What the overlay has been told in an era, for each index.
    pub coverage: (u64, BTreeMap<u64, Coverage>),
    pub links: BTreeMap<NodeId, Link>,
    /// The last records, which some link may lack.
    pub tail: VecDeque<Record>,
    /// The last record on its own disk.
    pub durable: Option<u64>,
    /// The last that every replica has.
    pub safe: Option<u64>,
}

impl Writer {
    pub fn of(share: &Share, stage: Stage) -> Self {
        Self { keys: share.writes.iter().map(|write| (write.0, write.1.clone())).collect(), stage }
    }

    pub fn writes_within(&self, table: TableId, range: &KeyRange) -> bool {
        let first = self.keys.range((table, Key(range.start[..].into()))..).next();
        first.is_some_and(|(own, key)| *own == table && range.contains(&key.0))
    }
}

impl Lead {
    /// The beginning of a reign. What is prepared has lost its coordinator, as far as it knows.
    pub fn of(replica: &Replica, now: Duration) -> Self {
        let writers = replica.prepared.iter().map(|(&time, share)| (time, Writer::of(share, Stage::Prepared(now))));
        Self { writers: writers.collect(), ..Self::default() }
    }

    /// The last writer before a time that is in a reader's way.
    pub fn blocker(&self, before: Timestamp, is_in_way: impl Fn(&Writer) -> bool) -> Option<Timestamp> {
        self.writers.range(..before).rev().find(|(_, writer)| is_in_way(writer)).map(|(&time, _)| time)
    }

    /// Keeps every attempt before a time from being prepared from now on. None may be under way.
    pub fn close(&mut self, before: Timestamp) {
        self.floor = self.floor.max(Some(before));
        self.refused = self.refused.split_off(&before);
    }
}
