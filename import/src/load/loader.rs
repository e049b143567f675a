//! What one thread does in a pass that loads.

use es2_storage::{Refusal, Sorter};
use es2_types::{ErrorKind, Result};
use parking_lot::Mutex;

use super::Load;
use super::convert::{convert, show};
use super::duplicates::Duplicates;
use super::feed::Worker;
use super::fields::FieldReader;
use super::plan::Plan;
use crate::block::{BadRow, Block};
use crate::budget::WriteCache;
use crate::rejects::Rejects;

/// A source, and the number of one of its rows.
type Place = (usize, u64);

/// What the threads of a pass share.
pub(super) struct Pass<'a> {
    /// `None` if the guessed types make no table, and it only looks.
    pub plan: Option<&'a Plan>,
    pub duplicates: &'a Duplicates,
    pub rejects: &'a Rejects<'a>,
    /// Whether a type is still a guess.
    pub has_guess: bool,
    /// Whether there will be no pass with other types.
    pub is_last: bool,
    /// The earliest failure that other types might not have. Past it, the pass only looks.
    pub held: Mutex<Option<(Place, Refusal)>>,
}

pub(super) struct Loader<'a> {
    load: &'a Load<'a>,
    pass: &'a Pass<'a>,
    pub reader: FieldReader<'a>,
    /// `None` in a dry run, and once it only looks.
    pub output: Option<(Sorter, WriteCache<'a>)>,
    pub rows: u64,
    place: Place,
    /// The chunk's next generated key, if the chunk has taken them all at once.
    next_key: Option<i64>,
}

impl<'a> Loader<'a> {
    pub fn new(load: &'a Load<'a>, pass: &'a Pass<'a>, reader: FieldReader<'a>) -> Self {
        let most_bytes = 2 * load.sizing.chunk_bytes;
        let output = pass.plan.filter(|_| !load.layout.request.is_dry_run).map(|plan| {
            let cache = WriteCache::new(load.budget, &plan.def, load.layout.input_bytes(), most_bytes);
            (Sorter::new(load.store, &plan.def, most_bytes), cache)
        });
        Self { load, pass, reader, output, rows: 0, place: (0, 0), next_key: None }
    }

    /// The plan, unless it only looks from here on.
    fn plan(&mut self) -> Option<&'a Plan> {
        let held = self.pass.held.lock().as_ref().map(|(place, _)| *place);
        self.output.take_if(|_| held.is_some());
        self.pass.plan.filter(|_| held.is_none_or(|place| self.place < place))
    }

    /// Keeps a failure back if other types might not have it.
    fn hold(&mut self, outcome: Result<(), Refusal>) -> Result<(), Refusal> {
        let Err(refusal) = outcome else { return Ok(()) };
        let is_of_data = !matches!(&refusal, Refusal::Failed(error) if error.kind() == ErrorKind::Unavailable);
        let mut held = self.pass.held.lock();
        if !is_of_data || self.pass.is_last || !(self.pass.has_guess || self.reader.has_doubt || held.is_some()) {
            return Err(refusal);
        }
        if held.as_ref().is_none_or(|(place, _)| self.place < *place) {
            *held = Some((self.place, refusal));
        }
        Ok(())
    }

    fn refuse(&self, source: usize, row: &BadRow) -> Refusal {
        row.error.clone().context(self.load.layout.head(source).place(row.line, row.cell)).into()
    }

    fn load(&mut self, plan: &Plan, source: usize, block: &Block<'_>) -> Result<(), Refusal> {
        let count = block.lines.len() as i64;
        let first_key = self.next_key.map_or_else(|| self.load.generate_keys(plan, count), Ok)?;
        self.next_key = self.next_key.map(|key| key.saturating_add(count));
        let mut rows = convert(&mut self.reader, plan, self.pass.duplicates, (source, block), first_key)?;
        let layout = &self.load.layout;
        if let Some(first) = rows.bad.first() {
            if layout.request.rejects.is_none() || self.reader.has_doubt && !self.pass.is_last {
                return Err(self.refuse(source, first));
            }
            show(layout.head(source), block, &mut rows.bad)?;
            self.pass.rejects.add(source, layout.head(source), &rows.bad)?;
        }
        self.rows += rows.keys.len() as u64;
        let Some((sorter, cache)) = &mut self.output else { return Ok(()) };
        if rows.keys.is_empty()
            || cache.is_empty() && sorter.stream(&rows.columns, &rows.keys)?
            || !cache.push(rows.columns, rows.keys)?
        {
            return Ok(());
        }
        cache.drain(|rows| sorter.write_sorted(rows))
    }
}

impl Worker for Loader<'_> {
    fn start_chunk(&mut self, most_rows: Option<u64>) -> Result<()> {
        let keys = self.pass.plan.zip(most_rows).map(|(plan, rows)| self.load.generate_keys(plan, rows as i64));
        keys.transpose().map(|key| self.next_key = key)
    }

    fn block(&mut self, source: usize, block: &Block<'_>) -> Result<(), Refusal> {
        let first = block.numbers.first().or(block.malformed.first().map(|row| &row.number));
        self.place = (source, first.copied().unwrap_or(self.place.1));
        if let Some(plan) = self.plan() {
            let outcome = self.load(plan, source, block);
            self.hold(outcome)?;
        } else {
            self.load.layout.relevant().try_for_each(|field| self.reader.observe(field, source, block))?;
        }
        // No type mends such a row.
        match block.malformed.first().filter(|_| self.load.layout.request.rejects.is_none()) {
            Some(row) => Err(self.refuse(source, row)),
            None => Ok(()),
        }
    }

    fn end_chunk(&mut self) -> Result<(), Refusal> {
        Ok(self.output.as_mut().map_or(Ok(()), |(sorter, _)| sorter.end_stream())?)
    }

    fn finish(&mut self) -> Result<(), Refusal> {
        self.plan();
        let Some((sorter, cache)) = &mut self.output else { return Ok(()) };
        let outcome = cache.drain(|rows| sorter.write_sorted(rows));
        cache.close();
        self.hold(outcome)
    }
}
