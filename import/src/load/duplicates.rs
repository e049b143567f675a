//! Rows whose keys are taken. Segments know no lines, so such rows are looked for in the input.

use std::collections::BTreeMap;

use arrow::array::{Array, ArrayRef};
use es2_catalog::TableDef;
use es2_storage::cluster::READ_AHEAD;
use es2_storage::{Refusal, Snapshot};
use es2_types::key::Keys;
use es2_types::{Error, Result, err, excerpt};
use parking_lot::Mutex;
use roaring::RoaringTreemap;
use twox_hash::XxHash3_64;

use super::Load;
use super::convert::convert;
use super::feed::Worker;
use super::fields::FieldReader;
use super::plan::Plan;
use crate::ImportMode;
use crate::adaptors::spool::{Extent, Spool};
use crate::block::Block;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Cause {
    /// The table has the key.
    Exists,
    /// An earlier row has the key, or with `Some` the value in that unique index.
    Repeats(Option<usize>),
}

/// For each source and cause, the numbers of the rows to set aside.
#[derive(Default)]
pub(super) struct Duplicates(BTreeMap<(usize, Cause), RoaringTreemap>);

fn columns_of(def: &TableDef, index: Option<usize>) -> &[usize] {
    index.map_or(&def.key, |index| &def.indexes[index].columns)
}

impl Duplicates {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Takes the last three fields of an [`Entry`].
    fn add(&mut self, source: u64, number: u64, which: u64) {
        self.0.entry((source as usize, Cause::Repeats((which as usize).checked_sub(1)))).or_default().insert(number);
    }

    /// Those among a block's rows, each with its error.
    pub fn among(
        &self,
        def: &TableDef,
        source: usize,
        numbers: &[u64],
        columns: &[ArrayRef],
    ) -> Result<Vec<(usize, Error)>> {
        let mut found = Vec::new();
        for ((_, cause), rows) in self.0.range((source, Cause::Exists)..(source + 1, Cause::Exists)) {
            for row in (0..numbers.len()).filter(|&row| rows.contains(numbers[row])) {
                let index = if let Cause::Repeats(index) = cause { *index } else { None };
                let value =
                    def.describe(columns_of(def, index).iter().map(|&column| (column, &columns[column])), row)?;
                let error = match (cause, index.map(|index| excerpt(&def.indexes[index].name))) {
                    (Cause::Exists, _) => err!(Constraint as Unique, "the table already has the key {value}"),
                    (_, None) => err!(Constraint as Unique, "duplicate key {value}, which an earlier row has"),
                    (_, Some(name)) => {
                        err!(Constraint as Unique, "an earlier row has {value}, and the index {name} is unique")
                    }
                };
                found.push((row, error));
            }
        }
        Ok(found)
    }
}

/// Two hashes of a value, its row's source and number, and 0 for the key or else one more than the index's position.
type Entry = [u64; 5];

impl Load<'_> {
    /// The snapshot whose keys the new rows must not have.
    pub(super) fn rivals(&self) -> Result<Option<Snapshot>> {
        let is_appended = self.layout.request.mode == ImportMode::Append;
        self.layout
            .existing
            .as_ref()
            .filter(|def| is_appended && !def.has_hidden_key())
            .map(|_| self.store.snapshot())
            .transpose()
    }

    /// Finds every row whose key or unique value the table or an earlier row has.
    pub(super) fn find_duplicates(&self, plan: &Plan) -> Result<Duplicates, Refusal> {
        let (spool, extents, found) = (&Spool::new(&self.budget.folder), Mutex::default(), Mutex::default());
        let (rivals, reader) = (self.rivals()?, || FieldReader::new(&self.layout, &self.layout.profiles()));
        self.meter.expect(self.layout.input_bytes());
        self.feed()
            .run(|| Hasher { plan, reader: reader(), rivals: rivals.as_ref(), spool, extents: &extents, found: &found })
            .1?;
        let (extents, mut found, mut bytes) = (extents.into_inner(), found.into_inner(), Vec::new());
        // Each round takes as many of the hashes as fit in memory.
        let all_bytes = extents.iter().map(|extent| extent.rows).sum::<u64>() * size_of::<Entry>() as u64;
        let (round_bytes, request) = ((self.store.config().work_bytes / 4).max(1 << 20), self.layout.request);
        let (rounds, _lease) = (
            all_bytes.div_ceil(round_bytes as u64),
            self.budget.lease(2 * round_bytes.min(all_bytes as usize), request)?,
        );
        let (has_unique, mut contested) =
            (plan.def.indexes.iter().any(|index| index.is_unique), Vec::<[u64; 4]>::new());
        for round in 0..rounds {
            let mut entries = Vec::<Entry>::new();
            for extent in &extents {
                request.go_on().and_then(|()| spool.read(extent, &mut bytes))?;
                let all = bytes.as_chunks::<8>().0.as_chunks::<5>().0.iter().map(|entry| entry.map(u64::from_le_bytes));
                entries.extend(all.filter(|entry| entry[0] % rounds == round));
            }
            entries.sort_unstable();
            for (group, alike) in (round..)
                .step_by(rounds as usize)
                .zip(entries.chunk_by(|a, b| a[..2] == b[..2]).filter(|it| it.len() > 1))
            {
                if has_unique {
                    contested.extend(alike.iter().map(|&[.., source, number, which]| [source, number, which, group]));
                } else {
                    alike[1..].iter().for_each(|&[.., source, number, which]| found.add(source, number, which));
                }
            }
        }
        // A row that is set aside for one value leaves its others to later rows.
        contested.sort_unstable();
        let mut taken = RoaringTreemap::new();
        for claims in contested.chunk_by(|a, b| a[..2] == b[..2]) {
            match claims.iter().find(|[.., group]| taken.contains(*group)) {
                Some(&[source, number, which, _]) => found.add(source, number, which),
                None => taken.extend(claims.iter().map(|[.., group]| *group)),
            }
        }
        Ok(found)
    }

    /// The error for a refusal.
    pub fn explain(&self, plan: &Plan, refusal: Refusal) -> Error {
        let (key, is_in_table) = match refusal {
            Refusal::Failed(error) => return error,
            Refusal::Duplicate { key, .. } => (key, false),
            Refusal::Exists { key, .. } => (key, true),
        };
        let (found, wanted) = (Mutex::new(Vec::new()), if is_in_table { 1 } else { 2 });
        let reader = || FieldReader::new(&self.layout, &self.layout.profiles());
        // Whatever stops this pass, what it found until then is worth telling.
        let _ = self.feed().run(|| Finder { plan, reader: reader(), key: &key, wanted, found: &found });
        let mut found = found.into_inner();
        found.sort();
        let place = |found: &Found| self.layout.head(found.source).place(found.line, None);
        match &found[..] {
            [first, ..] if is_in_table => {
                let (place, table, key) = (place(first), excerpt(&plan.def.name), &first.key);
                err!(
                    Constraint,
                    "{place}: table {table} already has the key {key}; use --mode upsert to replace such rows"
                )
            }
            [first, second, ..] => {
                let unit = self.layout.head(first.source).unit;
                let earlier =
                    if first.source == second.source { format!("{unit} {}", first.line) } else { place(first) };
                let (place, key) = (place(second), &first.key);
                err!(
                    Constraint,
                    "{place}: duplicate key {key}, which is also on {earlier}; remove one row, or choose another --key"
                )
            }
            _ => plan.def.locate(err!(Constraint as Unique, "the input has a duplicate key")),
        }
    }
}

struct Hasher<'a> {
    plan: &'a Plan,
    reader: FieldReader<'a>,
    rivals: Option<&'a Snapshot>,
    spool: &'a Spool,
    extents: &'a Mutex<Vec<Extent>>,
    found: &'a Mutex<Duplicates>,
}

impl Worker for Hasher<'_> {
    fn block(&mut self, source: usize, block: &Block<'_>) -> Result<(), Refusal> {
        let (def, rows) =
            (&self.plan.def, convert(&mut self.reader, self.plan, &Duplicates::default(), (source, block), 0)?);
        let (number, is_given) = (
            |row: usize| block.numbers[rows.origins[row]],
            |columns: &[usize]| {
                !(def.generates_keys() && columns.contains(&def.key[0]) && self.plan.sources[def.key[0]].is_none())
            },
        );
        let mut is_taken = vec![false; rows.keys.len()];
        if let Some(snapshot) = self.rivals.filter(|_| is_given(&def.key)) {
            let mut ahead = rows.keys.iter();
            for (row, key) in rows.keys.iter().enumerate() {
                if row % READ_AHEAD == 0 {
                    snapshot.read_ahead(def.id, ahead.by_ref().take(READ_AHEAD))?;
                }
                is_taken[row] = snapshot.get(def.id, key, Some(&[]))?.is_some();
                if is_taken[row] {
                    self.found.lock().0.entry((source, Cause::Exists)).or_default().insert(number(row));
                }
            }
        }
        let (unique, mut bytes) = ((0..def.indexes.len()).filter(|&index| def.indexes[index].is_unique), Vec::new());
        for index in [None].into_iter().chain(unique.map(Some)).filter(|&index| is_given(columns_of(def, index))) {
            let (columns, which) =
                (columns_of(def, index).iter().map(|&it| &rows.columns[it]), index.map_or(0, |it| it as u64 + 1));
            for (row, value) in Keys::from_columns(columns.clone())?.iter().enumerate() {
                if !is_taken[row] && columns.clone().all(|column| column.is_valid(row)) {
                    let [low, high] = [0, 1].map(|half| XxHash3_64::oneshot_with_seed(2 * which + half, value));
                    let entry: Entry = [low, high, source as u64, number(row), which];
                    bytes.extend(entry.into_iter().flat_map(u64::to_le_bytes));
                }
            }
        }
        let extent = self.spool.append(&bytes, (bytes.len() / size_of::<Entry>()) as u64)?;
        self.extents.lock().push(extent);
        Ok(())
    }
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Found {
    source: usize,
    line: u64,
    key: String,
}

/// Finds the first rows that have a key.
struct Finder<'a> {
    plan: &'a Plan,
    reader: FieldReader<'a>,
    key: &'a [u8],
    wanted: usize,
    found: &'a Mutex<Vec<Found>>,
}

impl Worker for Finder<'_> {
    fn start_chunk(&mut self, _: Option<u64>) -> Result<()> {
        if self.found.lock().len() < self.wanted { Ok(()) } else { Err(err!(Constraint, "the key is found")) }
    }

    fn block(&mut self, source: usize, block: &Block<'_>) -> Result<(), Refusal> {
        let (def, rows) =
            (&self.plan.def, convert(&mut self.reader, self.plan, &Duplicates::default(), (source, block), 0)?);
        for (row, _) in rows.keys.iter().enumerate().filter(|(_, key)| *key == self.key).take(self.wanted) {
            let key = def.describe(def.key.iter().map(|&column| (column, &rows.columns[column])), row)?;
            self.found.lock().push(Found { source, line: block.lines[rows.origins[row]], key });
        }
        Ok(())
    }
}
