//! What clients do: lists for the checker, a bank with its audit, and changes of the tables beneath both.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, StringArray};
use es2_catalog::{Alter, TableDef};
use es2_storage::{Gate, Preview, Removal, Snapshot, Sorter, TableChange, Timestamp};
use es2_txn::{Action, Condition, Interactive, Isolation, Ltm, Update};
use es2_types::cell::Cell;
use es2_types::key::Keys;
use es2_types::tuple::Decoder;
use es2_types::{Error, ErrorKind, Partitioning, Result, col};
use parking_lot::Mutex;

use super::history::{Lists, Told, Transaction};
use super::machines::{Running, planner};
use super::tables::{ACCOUNTS, OPENING, def, key_of, one_shot, op, row_of, scan, spec, values};
use crate::under_commit_id;

/// The last is in the replicated table.
const LISTS: i64 = 7;

#[derive(Default)]
pub struct Record {
    last_number: u64,
    pub history: Vec<Transaction>,
    pub transfers: BTreeMap<i64, Told>,
    pub audits: usize,
    keys: BTreeSet<i64>,
    pub faults: Vec<String>,
}

pub struct Client<'a> {
    pub node: &'a Running,
    pub record: &'a Mutex<Record>,
}

/// For tables that are held already.
struct Held<'a>(&'a Ltm);

impl Gate for Held<'_> {
    fn holding<T, E: From<Error>>(
        &self,
        _: &[es2_catalog::TableId],
        work: impl FnOnce() -> Result<T, E>,
    ) -> Result<T, E> {
        work()
    }

    fn stamp(&self, floor: Timestamp) -> Result<Timestamp> {
        self.0.stamp(floor)
    }

    fn follow(&self, preview: &Preview) -> Result<Vec<TableChange>> {
        self.0.follow(preview)
    }
}

fn parse(items: &str) -> Vec<u64> {
    items.split_whitespace().map(|item| item.parse().unwrap()).collect()
}

fn items_of(row: Option<es2_storage::Tuple>) -> String {
    let Some(row) = row else { return String::new() };
    let mut input = Decoder(&row);
    let (_, Cell::Bytes(items)) = (input.cell().unwrap(), input.cell().unwrap()) else { panic!("a list is text") };
    String::from_utf8(items.into()).unwrap()
}

fn list_table(snapshot: &Snapshot, key: i64) -> Result<Arc<TableDef>> {
    def(snapshot, if key == LISTS - 1 { "copied" } else { "lists" })
}

pub fn read_lists(snapshot: &Snapshot) -> Result<Lists> {
    (0..LISTS)
        .map(|key| Ok((key, parse(&items_of(snapshot.get(list_table(snapshot, key)?.id, &key_of(key), None)?)))))
        .collect()
}

/// What is wrong with the bank, the views and the unique index at one snapshot, and the transfers that it has.
pub fn audit(snapshot: &Snapshot) -> Result<(Option<String>, BTreeSet<i64>)> {
    let [accounts, ledger, spent, names] =
        ["accounts", "ledger", "spent", "names"].map(|name| scan(snapshot, name, None));
    let (accounts, ledger, spent, names) = (accounts?, ledger?, spent?, names?);
    let (mut balances, mut totals) = ((0..ACCOUNTS).map(|id| vec![id, OPENING]).collect::<Vec<_>>(), BTreeMap::new());
    for row in &ledger {
        balances[row[1] as usize][1] -= row[3];
        balances[row[2] as usize][1] += row[3];
        *totals.entry(row[1]).or_insert(0) += row[3];
    }
    let (named, mut counts) = (scan(snapshot, "named", None)?, BTreeMap::new());
    for row in scan(snapshot, "ordered", None)?.iter().filter(|row| names.iter().any(|name| name[0] == row[0])) {
        *counts.entry(row[1]).or_insert(0) += 1;
    }
    let is_sound = accounts == balances
        && named.iter().map(|row| (row[0], row[1])).eq(counts)
        && accounts.iter().all(|row| row[1] >= 0)
        && spent.iter().map(|row| (row[0], row[1])).eq(totals)
        && names.iter().map(|row| row[1]).collect::<BTreeSet<_>>().len() == names.len();
    let fault =
        (!is_sound).then(|| format!("an audit found {accounts:?}, {ledger:?}, {spent:?}, {names:?}, {named:?}"));
    Ok((fault, ledger.iter().map(|row| row[0]).collect()))
}

impl Client<'_> {
    fn below(&self, end: i64) -> i64 {
        self.node.host.net.scheduler.below(end as u64) as i64
    }

    fn number(&self) -> u64 {
        let mut record = self.record.lock();
        record.last_number += 1;
        record.last_number
    }

    /// What a client of the node makes of an outcome. If the node has died, it has heard nothing.
    fn told<T>(&self, outcome: &Result<T>) -> Told {
        match outcome.as_ref().map_err(Error::kind) {
            _ if self.node.host.net.scheduler.is_dead(self.node.host.process) => Told::Unknown,
            Ok(_) => Told::Committed,
            Err(ErrorKind::OutcomeUnknown) => Told::Unknown,
            Err(ErrorKind::Conflict | ErrorKind::Unavailable | ErrorKind::Constraint) => Told::Failed,
            Err(_) => {
                self.record.lock().faults.push(format!("a client got {:?}", outcome.as_ref().err()));
                Told::Unknown
            }
        }
    }

    pub fn act(&self) {
        let outcome = match self.below(100) {
            0..40 => self.transact(|client, it| client.use_lists(it)),
            40..42 => self.transact(|client, it| client.append_in_bulk(it)),
            42..66 => self.transfer(),
            66..72 => self.audit(),
            72..82 => self.put_value(),
            82..92 => self.look_up(),
            92..95 => self.claim_name(),
            95 => self.generate_keys(),
            96 => self.repartition(),
            97 => self.node.store.checkpoint(),
            _ => self.node.store.compact_step().and_then(|_| self.node.store.collect()),
        };
        self.told(&outcome);
    }

    fn transact(&self, work: impl FnOnce(&Self, &mut Transaction) -> Result<()>) -> Result<()> {
        let (scheduler, id, (reads, appends)) =
            (&self.node.host.net.scheduler, self.node.cluster.new_commit_id(), Default::default());
        let (number, began) = (self.number(), scheduler.now());
        let mut own = Transaction { number, id: Some(id), began, ended: began, reads, appends, told: Told::Unknown };
        let outcome = under_commit_id(&mut Some(id), || work(self, &mut own));
        let told = self.told(&outcome);
        self.record.lock().history.push(Transaction { ended: scheduler.now(), told, ..own });
        Ok(())
    }

    fn use_lists(&self, own: &mut Transaction) -> Result<()> {
        let snapshot = self.node.store.snapshot()?;
        let mut open = Interactive::new(snapshot.clone(), Isolation::Serializable, planner());
        if self.below(5) == 0 {
            let table = list_table(&snapshot, 0)?;
            let (all, view) = (spec(&table, None), open.view(&table, &spec(&table, None), &[])?);
            let rows = values(&table, view.scan(all)?)?;
            own.reads.extend((0..LISTS - 1).map(|key| (key, Vec::new())));
            own.reads.extend(rows.iter().map(|row| (row[0].to_string().parse().unwrap(), parse(&row[1].to_string()))));
        }
        for key in (0..1 + self.below(3)).map(|_| self.below(LISTS)).collect::<BTreeSet<_>>() {
            // Long enough for a checkpoint to come between.
            if self.below(30) == 0 {
                es2_storage::Clock::sleep(&*self.node.host, self.node.host.net.scheduler.millis(0, 2000));
            }
            let table = list_table(&snapshot, key)?;
            let items = items_of(open.get(&table, &key_of(key), &[0, 1])?);
            own.reads.insert(key, parse(&items));
            if self.below(if key == LISTS - 1 { 8 } else { 2 }) == 0 {
                own.appends.insert(key);
                let row = row_of(&[key.into(), format!("{items} {}", own.number).into()]);
                open.write(&table, vec![key_of(key)], &Action::Put(row))?;
            }
        }
        self.node.ltm.commit(open.into_one_shot()?).map(drop)
    }

    fn append_in_bulk(&self, own: &mut Transaction) -> Result<()> {
        let (store, ltm, key) = (&*self.node.store, &*self.node.ltm, self.below(LISTS));
        ltm.holding(&[list_table(&store.catalog()?, key)?.id], || {
            let snapshot = store.snapshot()?;
            let table = list_table(&snapshot, key)?;
            let items = items_of(snapshot.get(table.id, &key_of(key), None)?);
            own.reads.insert(key, parse(&items));
            own.appends.insert(key);
            let items = StringArray::from(vec![format!("{items} {}", own.number)]);
            let (columns, mut sorter) = (
                [Arc::new(Int64Array::from(vec![key])) as ArrayRef, Arc::new(items)],
                Sorter::new(store, &table, 1 << 20),
            );
            let apply = || {
                sorter.push(columns.to_vec(), Keys::from_columns(&columns[..1])?)?;
                sorter.end_stream()?;
                sorter.write_gathered()?;
                let segments = store.sort(sorter.segments, &|_| Ok(()))?;
                store.apply(vec![TableChange::new(table.clone(), false, segments, Removal::SameKeys)], &Held(ltm))
            };
            apply().map(drop).map_err(|refusal| refusal.into_corruption(&table))
        })
    }

    fn transfer(&self) -> Result<()> {
        let (catalog, id, source) = (self.node.store.catalog()?, self.number() as i64, self.below(ACCOUNTS));
        let (target, amount) = ((source + 1 + self.below(ACCOUNTS - 1)) % ACCOUNTS, 1 + self.below(80));
        let (accounts, ledger) = (def(&catalog, "accounts")?, def(&catalog, "ledger")?);
        let add = |amount: i64| {
            Action::Update(Update::bind(&accounts, &[("balance".into(), col("balance") + amount)]).unwrap().into())
        };
        let is_covered = spec(&accounts, Some(col("balance").ge(amount))).predicate.unwrap();
        let outcome = self.node.ltm.commit(one_shot([
            op(&accounts, source, Action::Require(Condition::Holds(is_covered.into()))),
            op(&accounts, source, add(-amount)),
            op(&accounts, target, add(amount)),
            op(&ledger, id, Action::Insert(row_of(&[id, source, target, amount].map(Into::into)))),
        ]));
        let told = self.told(&outcome);
        self.record.lock().transfers.insert(id, told);
        Ok(())
    }

    fn audit(&self) -> Result<()> {
        let made: BTreeSet<_> =
            self.record.lock().transfers.iter().filter(|it| *it.1 == Told::Committed).map(|it| *it.0).collect();
        let ((fault, seen), mut record) = (audit(&self.node.store.snapshot()?)?, self.record.lock());
        record.faults.extend(fault.or(made.difference(&seen).next().map(|id| format!("an audit lacks transfer {id}"))));
        record.audits += 1;
        Ok(())
    }

    fn indexed(&self) -> &'static str {
        ["ordered", "hashed"][self.below(2) as usize]
    }

    fn put_value(&self) -> Result<()> {
        let (table, id) = (def(&self.node.store.catalog()?, self.indexed())?, self.below(8));
        self.node
            .ltm
            .commit(one_shot([op(&table, id, Action::Put(row_of(&[id.into(), self.below(12).into()])))]))
            .map(drop)
    }

    /// The overlay must hide no row that a scan at the same snapshot finds, also one that is committed in between.
    fn look_up(&self) -> Result<()> {
        let (snapshot, name) = (self.node.store.snapshot()?, self.indexed());
        let found = (0..12).step_by(3).map(|value| scan(&snapshot, name, Some(col("value").is_in(value..value + 3))));
        let (mut found, all) = (found.collect::<Result<Vec<_>>>()?.concat(), scan(&snapshot, name, None)?);
        found.sort_unstable();
        self.record
            .lock()
            .faults
            .extend((found != all).then(|| format!("the index of {name} gave {found:?} of {all:?}")));
        Ok(())
    }

    fn claim_name(&self) -> Result<()> {
        let (table, id) = (def(&self.node.store.catalog()?, "names")?, self.below(6));
        self.node
            .ltm
            .commit(one_shot([op(&table, id, Action::Put(row_of(&[id.into(), self.below(4).into()])))]))
            .map(drop)
    }

    fn generate_keys(&self) -> Result<()> {
        let first = self.node.store.catalog()?.table_named("names")?.generate_keys(3)?;
        let mut record = self.record.lock();
        let twice = (first..first + 3).find(|&key| !record.keys.insert(key));
        record.faults.extend(twice.map(|key| format!("the key {key} was generated twice")));
        Ok(())
    }

    fn repartition(&self) -> Result<()> {
        let table = def(&self.node.store.snapshot()?, ["lists", "accounts"][self.below(2) as usize])?;
        // More partitions than virtual nodes too.
        let partitioning = Partitioning::hash(["id"], [2, 7, 20][self.below(3) as usize]);
        self.node.store.alter(&table, &Alter::new().partition_by(partitioning), &*self.node.ltm)
    }
}
