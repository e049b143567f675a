//! What has been recorded, as it is kept and as users see it.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use crate::{Snapshot, Timestamp};

/// What an allocation and the pointer to it take.
const OVERHEAD_BYTES: usize = 48;

/// A sample of what a database has been asked to do. It has no value from any row or statement, although its files
/// have those by which rows are partitioned into ranges.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Workload {
    /// Each kind of request, the most frequent first.
    pub requests: Vec<RecordedRequest>,
    /// About how many requests were of kinds for which there was no room.
    pub dropped: u64,
    /// The latest transactions, the oldest first. Outside a cluster, only their partitioned tables count.
    pub transactions: Vec<SampledTransaction>,
}

/// A statement, or the statements of a transaction.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RecordedRequest {
    /// Each different one, in SQL with `?` for every value. Calls by key and scans are put into SQL too.
    pub statements: Vec<String>,
    /// Whether it is a transaction of several steps.
    pub is_transaction: bool,
    /// How often it was made: exact up to 256 in a process, and then an estimate.
    pub count: u64,
}

/// The partitions that a transaction has read or written by key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SampledTransaction {
    /// When it ran.
    pub time: SystemTime,
    /// How many it stands for.
    pub weight: u32,
    /// Each as its table and its present number. Collocated tables have the name of the oldest of them.
    pub partitions: Vec<(String, u32)>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Request {
    pub is_transaction: bool,
    pub statements: Vec<String>,
}

/// A place in a family of collocated tables; or a table that has no partitions, and nothing.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Spot(pub u64, #[serde(with = "hex::serde")] pub Vec<u8>);

/// A transaction's time, its weight, and a place in each of its partitions.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Visit(pub Timestamp, pub u32, pub Vec<Spot>);

impl Request {
    fn size_bytes(&self) -> usize {
        OVERHEAD_BYTES + self.statements.iter().map(|it| OVERHEAD_BYTES + it.len()).sum::<usize>()
    }
}

impl Visit {
    fn size_bytes(&self) -> usize {
        OVERHEAD_BYTES + self.2.iter().map(|spot| OVERHEAD_BYTES + spot.1.len()).sum::<usize>()
    }
}

/// A workload record. Requests and visits each get half its size.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(from = "Stored", into = "Stored")]
pub struct Record {
    requests: BTreeMap<Request, u64>,
    request_bytes: usize,
    dropped: u64,
    visits: VecDeque<Visit>,
    visit_bytes: usize,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Stored {
    requests: Vec<(Request, u64)>,
    dropped: u64,
    visits: VecDeque<Visit>,
}

impl From<Stored> for Record {
    fn from(Stored { requests, dropped, visits }: Stored) -> Self {
        let requests = BTreeMap::from_iter(requests);
        let request_bytes = requests.keys().map(Request::size_bytes).sum();
        Self { requests, request_bytes, dropped, visit_bytes: visits.iter().map(Visit::size_bytes).sum(), visits }
    }
}

impl From<Record> for Stored {
    fn from(record: Record) -> Self {
        Self { requests: record.requests.into_iter().collect(), dropped: record.dropped, visits: record.visits }
    }
}

impl Record {
    pub(super) fn is_empty(&self) -> bool {
        self.requests.is_empty() && self.visits.is_empty() && self.dropped == 0
    }

    pub(super) fn count(&mut self, request: Request, count: u64, limit_bytes: usize) {
        let size_bytes = request.size_bytes();
        let own = self.requests.entry(request).or_insert_with(|| (self.request_bytes += size_bytes, 0).1);
        *own = own.saturating_add(count);
        if self.request_bytes <= limit_bytes / 2 {
            return;
        }
        // Many at once, so that a stream of new kinds does not pay for a sort with each.
        let mut ranked = Vec::from_iter(std::mem::take(&mut self.requests));
        ranked.sort_by_key(|(_, count)| std::cmp::Reverse(*count));
        while self.request_bytes > limit_bytes / 8 * 3
            && let Some((rarest, count)) = ranked.pop()
        {
            self.request_bytes -= rarest.size_bytes();
            self.dropped = self.dropped.saturating_add(count);
        }
        self.requests = ranked.into_iter().collect();
    }

    pub(super) fn add(&mut self, visit: Visit, limit_bytes: usize) {
        self.visit_bytes += visit.size_bytes();
        self.visits.push_back(visit);
        while self.visit_bytes > limit_bytes / 2
            && let Some(oldest) = self.visits.pop_front()
        {
            self.visit_bytes -= oldest.size_bytes();
        }
    }

    /// Adds another's. The visits that stay are the latest of both, and so span a time that both have in full.
    pub fn merge(&mut self, other: Self, limit_bytes: usize) {
        self.dropped = self.dropped.saturating_add(other.dropped);
        other.requests.into_iter().for_each(|(request, count)| self.count(request, count, limit_bytes));
        let mut visits = Vec::from_iter(self.visits.drain(..).chain(other.visits));
        visits.sort_by_key(|visit| visit.0);
        self.visit_bytes = 0;
        visits.into_iter().for_each(|visit| self.add(visit, limit_bytes));
    }

    /// With the partitions that the tables have now. What was of a partitioning that is gone is left out.
    pub fn resolve(self, catalog: &Snapshot) -> Workload {
        let mut families = HashMap::new();
        for def in catalog.tables().map(|table| &table.def) {
            let partitioner = def.partitioner.as_ref().filter(|_| !def.schema.is_replicated());
            families.entry(partitioner.map_or(def.id.0, |it| it.family)).or_insert((&def.name, partitioner));
        }
        let partition = |Spot(family, place): Spot| {
            let (name, partitioner) = families.get(&family).filter(|it| it.1.is_some() != place.is_empty())?;
            let number = partitioner.map_or(Some(0), |it| Some(it.partition(&place)).filter(|&at| at < it.count()))?;
            Some((String::clone(name), number as u32))
        };
        let transaction = |Visit(time, weight, spots)| {
            let partitions: Vec<_> = spots.into_iter().filter_map(partition).collect();
            (!partitions.is_empty()).then(|| SampledTransaction { time: time.to_system(), weight, partitions })
        };
        let request =
            |(Request { is_transaction, statements }, count)| RecordedRequest { statements, is_transaction, count };
        let mut requests: Vec<_> = self.requests.into_iter().map(request).collect();
        requests.sort_by_key(|request| std::cmp::Reverse(request.count));
        Workload {
            requests,
            dropped: self.dropped,
            transactions: self.visits.into_iter().filter_map(transaction).collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_keeps_the_frequent_and_the_latest_within_its_size() {
        let (mut record, request) =
            (Record::default(), |text| Request { is_transaction: false, statements: vec![text] });
        for number in 0..10_000 {
            record.count(request("frequent".into()), 1, 20_000);
            record.count(request(number.to_string()), 1, 20_000);
            record.add(Visit(Timestamp(number), 1, vec![Spot(1, vec![0; 4])]), 20_000);
            assert!(record.request_bytes + record.visit_bytes <= 20_000);
        }
        assert_eq!(record.requests[&request("frequent".into())], 10_000);
        assert_eq!(record.requests.values().sum::<u64>() + record.dropped, 20_000);
        assert_eq!((record.visits.len(), record.visits[99].0), (100, Timestamp(9999)));
    }
}
