//! The checker. Transactions read lists and append numbers of their own to them, so the final lists show the order of
//! all writes. A history is strictly serializable if its dependencies and its order in real time make no cycle.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::CommitId;

pub type Lists = BTreeMap<i64, Vec<u64>>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Told {
    Committed,
    Failed,
    Unknown,
}

#[derive(Debug)]
pub struct Transaction {
    /// What it appends.
    pub number: u64,
    pub id: Option<CommitId>,
    pub began: Duration,
    pub ended: Duration,
    pub reads: Lists,
    pub appends: BTreeSet<i64>,
    pub told: Told,
}

impl Transaction {
    /// Whether it took effect, unless it did so in part or against what its client was told.
    pub fn took_effect(&self, last: &Lists) -> Result<bool, String> {
        match (self.appends.iter().filter(|key| last[key].contains(&self.number)).count(), self.told) {
            (count, Told::Committed) if count == self.appends.len() => Ok(true),
            (0, Told::Failed | Told::Unknown) => Ok(false),
            (count, Told::Unknown) if count == self.appends.len() => Ok(true),
            (count, _) => Err(format!("{count} of the appends are there of {self:?}")),
        }
    }
}

pub fn check(history: &[Transaction], last: &Lists) -> Result<(), String> {
    let mut made = BTreeMap::new();
    for transaction in history {
        made.extend(transaction.took_effect(last)?.then_some((transaction.number, transaction)));
    }
    let mut earlier: BTreeMap<u64, BTreeSet<u64>> = made.keys().map(|&number| (number, BTreeSet::new())).collect();
    let mut order = |first: u64, then: u64| match earlier.get_mut(&then).filter(|_| made.contains_key(&first)) {
        Some(earlier) => {
            earlier.extend(Some(first).filter(|_| first != then));
            Ok(())
        }
        None => Err(format!("a list has {first} or {then}, which no transaction has appended")),
    };
    for (key, list) in last {
        if list.iter().collect::<BTreeSet<_>>().len() < list.len() {
            return Err(format!("list {key} has a number twice: {list:?}"));
        }
        list.windows(2).try_for_each(|pair| order(pair[0], pair[1]))?;
    }
    for transaction in history {
        for (key, read) in &transaction.reads {
            if !last[key].starts_with(read) {
                return Err(format!("{transaction:?} has read what list {key} does not begin with: {:?}", last[key]));
            }
            if made.contains_key(&transaction.number) {
                read.last().into_iter().try_for_each(|&writer| order(writer, transaction.number))?;
                last[key].get(read.len()).into_iter().try_for_each(|&next| order(transaction.number, next))?;
            }
        }
    }
    for first in made.values().filter(|first| first.told == Told::Committed) {
        made.values().filter(|then| first.ended < then.began).try_for_each(|then| order(first.number, then.number))?;
    }
    while let Some(free) =
        earlier.iter().find(|(_, before)| before.iter().all(|it| !earlier.contains_key(it))).map(|it| *it.0)
    {
        earlier.remove(&free);
    }
    earlier.keys().next().map_or(Ok(()), |number| Err(format!("there is a cycle at or before {:?}", made[number])))
}

#[test]
fn it_finds_stale_reads_write_skew_and_half_a_commit() {
    let made = |number, (began, ended), reads: &[(i64, &[u64])], appends: &[i64]| Transaction {
        number,
        id: None,
        began: Duration::from_secs(began),
        ended: Duration::from_secs(ended),
        reads: reads.iter().map(|(key, list)| (*key, list.to_vec())).collect(),
        appends: appends.iter().copied().collect(),
        told: Told::Committed,
    };
    let last = |a: &[u64], b: &[u64]| Lists::from([(0, a.to_vec()), (1, b.to_vec())]);
    let reader = |span| [made(1, (0, 2), &[], &[0]), made(2, span, &[(0, &[])], &[])];
    assert_eq!(check(&reader((1, 3)), &last(&[1], &[])), Ok(()));
    assert!(check(&reader((3, 4)), &last(&[1], &[])).unwrap_err().contains("cycle"));
    let skew = [made(1, (0, 9), &[(1, &[])], &[0]), made(2, (0, 9), &[(0, &[])], &[1])];
    assert!(check(&skew, &last(&[1], &[2])).unwrap_err().contains("cycle"));
    let half = Transaction { told: Told::Unknown, ..made(1, (0, 1), &[], &[0, 1]) };
    assert!(check(&[half], &last(&[1], &[])).unwrap_err().contains("1 of the appends"));
}
