//! Transactions that read lists and append to them, and a checker that looks for a cycle among their dependencies.
//!
//! Each element is appended once, so a list that was read names the transaction that wrote it, and the one before.
//! A history is strictly serializable if its dependencies, together with the order in real time, have no cycle.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use fastrand::Rng;

use super::{Rig, seeds, state_of, store};
use crate::blocking::{Db, Transaction};
use crate::{ALL, Batch, ErrorKind, Isolation, Row, Schema, Type, col};

const KEYS: i64 = 12;

/// A key and a state of its list. A key without a row has the empty list.
type Version = (i64, String);

#[derive(Clone, Copy, PartialEq)]
enum Level {
    Serializable,
    Snapshot,
    Unvalidated,
}

#[derive(Default)]
struct Record {
    began: u64,
    ended: u64,
    /// Versions that others wrote.
    reads: Vec<Version>,
    /// For each key that it appended to, the version that it found and the one that it left.
    writes: HashMap<i64, (String, String)>,
}

struct Client<'a> {
    db: &'a Db,
    level: Level,
    /// Real time, and the source of elements.
    ticks: &'a AtomicU64,
    random: Rng,
    open: Option<(Transaction, Record)>,
    committed: Vec<Record>,
}

fn list_of(row: Option<&Row>) -> String {
    row.map_or(String::new(), |row| row.get("list").unwrap())
}

impl<'a> Client<'a> {
    fn new(db: &'a Db, level: Level, ticks: &'a AtomicU64, seed: u64) -> Self {
        Self { db, level, ticks, random: Rng::with_seed(seed), open: None, committed: Vec::new() }
    }

    fn tick(&self) -> u64 {
        self.ticks.fetch_add(1, SeqCst)
    }

    fn step(&mut self) {
        let (key, now) = (self.random.i64(0..KEYS), self.tick());
        let Some((mut txn, mut record)) = self.open.take() else {
            let isolation = if self.level == Level::Snapshot { Isolation::Snapshot } else { Isolation::Serializable };
            self.open = Some((self.db.begin_with(isolation).unwrap(), Record { began: now, ..Record::default() }));
            return;
        };
        let mut observe = |key: i64, list: String| match record.writes.get(&key) {
            Some((_, own)) => assert_eq!(&list, own, "a transaction must see its own writes"),
            None => record.reads.push((key, list)),
        };
        match self.random.u8(..12) {
            0..2 => observe(key, list_of(txn.get("lists", key, ["list"]).unwrap().as_ref())),
            choice @ (2 | 3) => {
                // By a range of keys, or by a condition on another column. Rows that are missing count as read too.
                let (keys, condition) = match choice {
                    2 => ((key..KEYS.min(key + 3)).collect::<Vec<_>>(), col("k").between(key, key + 2)),
                    _ => ((key % 4..KEYS).step_by(4).collect(), col("class").eq(key % 4)),
                };
                let rows = txn.get("lists", condition, ALL).unwrap();
                keys.into_iter().for_each(|key| observe(key, list_of(rows.iter().find(|row| row.get("k") == Ok(key)))));
            }
            4..7 => {
                let old = list_of(txn.get("lists", key, ["list"]).unwrap().as_ref());
                observe(key, old.clone());
                let new = format!("{old} {now}");
                if old.is_empty() || self.random.bool() {
                    txn.put("lists", Row::new().with("k", key).with("class", key % 4).with("list", &new)).unwrap();
                } else {
                    assert_eq!(txn.update("lists", key, [("list", &new)]), Ok(1));
                }
                record.writes.entry(key).or_insert((old, String::new())).1 = new;
            }
            7 => self.meanwhile(key),
            _ => return self.commit(txn, record),
        }
        self.open = Some((txn, record));
    }

    /// Something else that happens while the transaction is open.
    fn meanwhile(&mut self, key: i64) {
        match self.random.u8(..12) {
            0 => store(self.db).checkpoint().unwrap(),
            1 => self.db.compact().unwrap(),
            _ => {
                let (began, keys) = (self.tick(), [key, (key + 1) % KEYS]);
                let rows = self
                    .db
                    .apply(keys.iter().fold(Batch::new(), |batch, &key| batch.get("lists", key, ALL)))
                    .unwrap()
                    .rows;
                let reads = keys.into_iter().zip(rows).map(|(key, row)| (key, list_of(row.as_ref()))).collect();
                self.committed.push(Record { began, ended: self.tick(), reads, ..Record::default() });
            }
        }
    }

    fn commit(&mut self, txn: Transaction, record: Record) {
        let outcome = if self.level == Level::Unvalidated {
            self.db.0.database().unwrap().commit(state_of(txn).into_unvalidated_one_shot().unwrap()).map(drop)
        } else {
            txn.commit()
        };
        match outcome {
            Ok(()) => self.committed.push(Record { ended: self.tick(), ..record }),
            Err(error) => assert!(error.kind() == ErrorKind::Conflict && !record.writes.is_empty(), "{error}"),
        }
    }
}

fn has_cycle(history: &[Record]) -> bool {
    let (mut writers, mut overwriters) = (HashMap::new(), HashMap::<Version, Vec<usize>>::new());
    for (index, record) in history.iter().enumerate() {
        for (&key, (old, new)) in &record.writes {
            writers.insert((key, new.clone()), index);
            overwriters.entry((key, old.clone())).or_default().push(index);
        }
    }
    let later = |record: &Record| (0..history.len()).filter(|&other| record.ended < history[other].began).collect();
    let mut successors: Vec<Vec<usize>> = history.iter().map(later).collect();
    // Every append reads first, so write-write dependencies are among the write-read ones.
    for (reader, record) in history.iter().enumerate() {
        for version in &record.reads {
            if !version.1.is_empty() {
                successors[*writers.get(version).expect("a read saw what no commit left")].push(reader);
            }
            successors[reader]
                .extend(overwriters.get(version).into_iter().flatten().filter(|&&writer| writer != reader));
        }
    }
    let mut waits_for = vec![0; history.len()];
    successors.iter().flatten().for_each(|&successor| waits_for[successor] += 1);
    let mut ready: Vec<_> = (0..history.len()).filter(|&index| waits_for[index] == 0).collect();
    while let Some(index) = ready.pop() {
        for &successor in &successors[index] {
            waits_for[successor] -= 1;
            ready.extend((waits_for[successor] == 0).then_some(successor));
        }
    }
    waits_for.iter().any(|&count| count > 0)
}

/// Runs clients, and returns what they committed, with a last transaction that reads every list.
fn history(level: Level, seed: u64, in_threads: bool) -> Vec<Record> {
    let mut rig = Rig::new();
    (rig.config.background, rig.config.write_cache_bytes) = (in_threads, 20_000);
    let (db, ticks, mut random) = (rig.open(), AtomicU64::new(0), Rng::with_seed(seed));
    let schema = Schema::new().column("k", Type::BigInt).column("class", Type::BigInt).column("list", Type::Text);
    db.create_table("lists", schema.key(["k"])).unwrap();
    let mut clients = [(); 5].map(|()| Client::new(&db, level, &ticks, random.u64(..)));
    if in_threads {
        std::thread::scope(|scope| {
            clients.iter_mut().for_each(|client| drop(scope.spawn(|| (0..600).for_each(|_| client.step()))))
        });
    } else {
        (0..1000).for_each(|_| clients[random.usize(..5)].step());
    }
    let reads = (0..KEYS).map(|key| (key, list_of(db.get("lists", key, ALL).unwrap().as_ref()))).collect();
    let last = Record { began: u64::MAX, ended: u64::MAX, reads, ..Record::default() };
    let history: Vec<_> = clients.into_iter().flat_map(|client| client.committed).chain([last]).collect();
    assert!(history.iter().filter(|record| !record.writes.is_empty()).count() > 10, "too little was committed to tell");
    history
}

#[test]
fn seeded_interleavings_have_no_cycle() {
    assert!(seeds(30).all(|seed| !has_cycle(&history(Level::Serializable, seed, false))));
}

#[test]
fn threads_with_background_work_make_no_cycle() {
    assert!(seeds(8).all(|seed| !has_cycle(&history(Level::Serializable, seed, true))));
}

#[test]
fn without_validation_the_checker_finds_a_cycle() {
    assert!(seeds(5).all(|seed| has_cycle(&history(Level::Unvalidated, seed, false))));
}

#[test]
fn snapshot_isolation_allows_cycles_but_loses_no_append() {
    let histories: Vec<_> = (0..10).map(|seed| history(Level::Snapshot, seed, false)).collect();
    assert!(histories.iter().any(|history| has_cycle(history)));
    for history in &histories {
        let last = &history.last().unwrap().reads;
        assert!(
            history
                .iter()
                .flat_map(|record| &record.writes)
                .all(|(&key, (_, new))| last[key as usize].1.starts_with(new))
        );
    }
}
