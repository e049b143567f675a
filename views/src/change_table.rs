//! The change table: for each group, what its totals gain or lose. It spills to the disk when it outgrows its memory.

use std::collections::BTreeMap;

use arrow::datatypes::i256;
use es2_storage::{KeyBytes, Snapshot, TableView};
use es2_txn::Basis;
use es2_types::cell::Cell;
use es2_types::{Error, Result, err, key, limits};
use foldhash::HashMap;
use smallvec::SmallVec;

use crate::Keeper;
use crate::float_sum::FloatSum;
use crate::formula::{Datum, units};
use crate::join::{Join, Side};
use crate::plan::Query;
use crate::rows::Rows;
use crate::spill::{Runs, Sorted};

/// What an entry takes in the map and in the sort, besides its totals and a long key.
const ENTRY_BYTES: usize = 192;
/// Past this many kinds of failure, others are counted as one.
const MOST_FAILURES: usize = 1024;

/// What one measure gains.
#[derive(Clone, Default)]
pub(crate) struct Total {
    /// Of values that are not NULL.
    pub count: i64,
    pub units: i256,
    pub floats: Option<Box<FloatSum>>,
}

/// A group's entry has its key. The entries of its values follow, under that, the measure's number and the value.
pub(crate) enum Change {
    Totals(Box<[Total]>),
    Count(i64),
}

impl Change {
    pub fn merge(&mut self, other: Self) {
        match (self, other) {
            (Self::Count(count), Self::Count(more)) => *count += more,
            (Self::Totals(totals), Self::Totals(more)) => {
                for (total, Total { count, units, floats }) in totals.iter_mut().zip(more) {
                    (total.count, total.units) = (total.count + count, total.units.wrapping_add(units));
                    floats.into_iter().for_each(|floats| total.floats.get_or_insert_default().merge(*floats));
                }
            }
            _ => {}
        }
    }
}

/// Fails if the work is to be given up.
pub(crate) type GoOn<'a> = &'a dyn Fn() -> Result<()>;

pub(crate) struct ChangeTable<'a> {
    pub keeper: &'a Keeper,
    pub go_on: GoOn<'a>,
    query: &'a Query,
    entries: HashMap<KeyBytes, Change>,
    size_bytes: usize,
    runs: Runs,
    /// The weight of the joined rows for which a formula failed, by the message. Rows that came and went again, and
    /// pairs that never were there together, cancel out, so only those that are left are an error.
    failures: BTreeMap<String, i64>,
    /// What each weight is multiplied by.
    pub sign: i64,
    key: Vec<u8>,
}

/// Appends what tells the values of a measure from those of the group's others.
pub(crate) fn append_measure(number: usize, key: &mut Vec<u8>) {
    key.extend_from_slice(&(number as u16).to_be_bytes());
}

impl<'a> ChangeTable<'a> {
    pub fn new(query: &'a Query, keeper: &'a Keeper, go_on: GoOn<'a>) -> Self {
        let (entries, size_bytes, runs, failures, key) = Default::default();
        Self { keeper, go_on, query, entries, size_bytes, runs, failures, sign: 1, key }
    }

    pub fn fail(&mut self, error: Error, weight: i64) {
        let (message, is_full) = (error.to_string(), self.failures.len() >= MOST_FAILURES);
        let known = Some(message).filter(|message| !is_full || self.failures.contains_key(message));
        *self.failures.entry(known.unwrap_or_else(|| "a calculation fails".into())).or_default() += weight * self.sign;
    }

    /// Sets the key to a joined row's group, and gives its measures' arguments.
    fn evaluate<'c>(&mut self, cells: &[Cell<'c>], arguments: &mut SmallVec<[Datum<'c>; 8]>) -> Result<()>
    where
        'a: 'c,
    {
        self.key.clear();
        for group in &self.query.aggregation.groups {
            key::encode(group.evaluate(cells)?.cell(), &mut self.key);
        }
        for measure in &self.query.aggregation.measures {
            let argument = measure.argument.evaluate(cells)?;
            if matches!(argument.cell(), Cell::Bytes(bytes) if bytes.len() > limits::KEY_BYTES && measure.is_ranked) {
                return Err(err!(InvalidInput, "a value of MIN or MAX may take {} bytes at most", limits::KEY_BYTES));
            }
            arguments.push(argument);
        }
        key::check_size(&self.key).map_err(|error| error.context("a group"))
    }

    /// Counts a joined row that meets the view's conditions.
    #[inline]
    pub fn add(&mut self, cells: &[Cell<'_>], weight: i64) -> Result<()> {
        let (measures, mut arguments) = (&self.query.aggregation.measures, SmallVec::new());
        if let Err(error) = self.evaluate(cells, &mut arguments) {
            self.fail(error, weight);
            return Ok(());
        }
        let weight = weight * self.sign;
        let add_to = |change: &mut Change| {
            let Change::Totals(totals) = change else { return };
            for ((total, measure), argument) in totals.iter_mut().zip(measures).zip(&arguments) {
                total.count += if argument.cell().is_null() { 0 } else { weight };
                match (argument.cell(), units(argument.cell())) {
                    _ if measure.sum.is_none() => {}
                    (Cell::Float(value), _) => total.floats.get_or_insert_default().add(value, weight),
                    (_, Some(units)) if weight == 1 => total.units = total.units.wrapping_add(i256::from_i128(units)),
                    (_, Some(units)) => {
                        total.units = total.units.wrapping_add(i256::from_i128(units).wrapping_mul(weight.into()))
                    }
                    _ => {}
                }
            }
        };
        match self.entries.get_mut(&self.key[..]) {
            Some(change) => add_to(change),
            None => add_to(self.insert_group()),
        }
        let group_bytes = self.key.len();
        for (number, (measure, argument)) in measures.iter().zip(&arguments).enumerate() {
            if measure.values.is_some() && !argument.cell().is_null() {
                self.key.truncate(group_bytes);
                append_measure(number, &mut self.key);
                key::encode(argument.cell(), &mut self.key);
                let new = || (self.size_bytes += ENTRY_BYTES + self.key.len(), Change::Count(0)).1;
                self.entries.entry(KeyBytes::from_slice(&self.key)).or_insert_with(new).merge(Change::Count(weight));
            }
        }
        if self.size_bytes > self.keeper.budget_bytes() {
            self.size_bytes = 0;
            self.runs.add(std::mem::take(&mut self.entries), self.keeper.store.scratch_folder())?;
        }
        Ok(())
    }

    fn insert_group(&mut self) -> &mut Change {
        let measures = &self.query.aggregation.measures;
        let floats = measures.iter().filter(|measure| measure.exact_sum.is_some()).count();
        self.size_bytes += ENTRY_BYTES * (1 + floats) + self.key.len() + measures.len() * size_of::<Total>();
        let zero = || Change::Totals(vec![Total::default(); measures.len()].into());
        self.entries.entry(KeyBytes::from_slice(&self.key)).or_insert_with(zero)
    }

    /// Adds what a change of each source does to the view. `basis` has that change already if it `is_after`.
    pub fn add_changes(&mut self, changes: &[Rows], basis: &Basis<'_>, is_after: bool) -> Result<()> {
        let (query, sign) = (self.query, if is_after { -1 } else { 1 });
        let change_of = |mention: usize| &changes[query.mentions[mention].source];
        for first in (0..query.mentions.len()).filter(|&mention| !change_of(mention).is_empty()) {
            let side = |other| Side { basis, extra: ((other > first) == is_after).then(|| (change_of(other), sign)) };
            Join::new(query, first, side)?.feed_once(change_of(first), self)?;
        }
        Ok(())
    }

    /// Adds all the joined rows of a snapshot, which makes it the view itself.
    pub fn add_all(&mut self, snapshot: &Snapshot) -> Result<()> {
        let (query, basis) = (self.query, Basis::of(snapshot));
        if query.aggregation.is_whole {
            self.key = crate::aggregation::whole_key().to_vec();
            self.insert_group();
        }
        let tables =
            (0..query.mentions.len()).map(|mention| Ok((mention, snapshot.view(query.source_of(mention).def.id)?)));
        let tables = tables.collect::<Result<Vec<_>>>()?;
        let may_have_rows =
            |it: &TableView| it.is_distributed() || it.layer_count() > 0 || it.members().next().is_some();
        let has_rows = tables.iter().all(|(_, table)| may_have_rows(table));
        // From the largest, the others are mostly found by their keys.
        let largest = tables.into_iter().max_by_key(|(_, table)| table.estimated_rows());
        let Some((first, table)) = largest.filter(|_| has_rows) else { return Ok(()) };
        let mut join = Join::new(query, first, |_| Side { basis: &basis, extra: None })?;
        query.source_of(first).read(table, 1, |rows| join.feed(rows, self))
    }

    /// Its entries in the order of their keys, unless a formula fails for a row that the view would have.
    pub fn finish(self) -> Result<Sorted> {
        match self.failures.iter().find(|(_, weight)| **weight > 0).filter(|_| self.failures.values().sum::<i64>() > 0)
        {
            Some((message, _)) => Err(err!(InvalidInput, "{message}")),
            None => self.runs.finish(self.entries),
        }
    }
}
