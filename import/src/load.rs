//! Loading one table's files into staged segments.
//!
//! Types are guessed from the top of the input, and every later cell still counts. If one disagrees, the pass goes
//! on only to look at the rest, and a second pass loads with the right types.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};

use es2_storage::{Refusal, Segment, Sorter, Store};
use es2_types::coerce::shown;
use es2_types::{Error, ErrorKind, Result, err, excerpt};
use parking_lot::Mutex;

use crate::convert::{Converter, Tally};
use crate::csv::{Block, Chunk, Splitter};
use crate::feed::{Feed, Meter, Sizing, Worker};
use crate::infer::Profile;
use crate::layout::{Layout, Plan};

const SAMPLE_BYTES: usize = 1 << 20;

/// One table's import.
pub(crate) struct Load<'a> {
    store: &'a Store,
    pub layout: Layout<'a>,
    meter: &'a Meter,
    /// The last generated key of a new table.
    last_key: AtomicI64,
}

/// A table's rows, sorted and staged.
pub(crate) struct Loaded {
    pub plan: Plan,
    pub segments: Vec<Arc<Segment>>,
    pub notices: Vec<String>,
}

impl<'a> Load<'a> {
    pub fn new(store: &'a Store, layout: Layout<'a>, meter: &'a Meter) -> Self {
        Self { store, layout, meter, last_key: 0.into() }
    }

    fn input_bytes(&self) -> u64 {
        self.layout.files.iter().map(|file| file.source.size_bytes).sum()
    }

    fn feed(&self) -> Feed<'_> {
        let Layout { request, files, existing, .. } = &self.layout;
        // Such a row could only be refused, and spreadsheets leave them behind.
        let skips_empty = existing
            .as_ref()
            .map_or(!request.key.is_empty(), |def| def.schema.columns().iter().any(|it| !it.is_nullable()));
        Feed {
            request,
            files,
            sizing: Sizing::new(self.store.config(), self.input_bytes()),
            skips_empty,
            meter: self.meter,
        }
    }

    pub fn run(&self) -> Result<Loaded> {
        let (layout, mut profiles) = (&self.layout, self.sample()?);
        for is_second in [false, true] {
            let guess = layout.decide(&profiles);
            let may_change = !is_second && layout.inferred().any(|field| !profiles[field].is_settled());
            let plan = layout.plan(self.store, &guess);
            // Only the filter can be refused for a type, and so be accepted after all.
            if let Some(error) = plan.as_ref().err().filter(|it| !may_change || it.kind() != ErrorKind::InvalidInput) {
                return Err(layout.with_reasons(error.clone(), &profiles));
            }
            let doubt = Doubt { may_change, is_raised: plan.is_err().into(), failure: Mutex::default() };
            let feed = self.feed();
            let passed = feed.run(|| Loader {
                load: self,
                doubt: &doubt,
                converter: Converter::new(layout, &profiles),
                output: plan
                    .as_ref()
                    .ok()
                    .map(|plan| (plan, Sorter::new(self.store, &plan.def, 2 * feed.sizing.chunk_bytes))),
                next_key: 0,
            });
            let (mut segments, mut tallies) = (Vec::new(), vec![Tally::default(); profiles.len()]);
            let empty_rows = passed.map(|(loaders, empty_rows)| {
                for Loader { converter, output, .. } in loaders {
                    profiles.iter_mut().zip(&converter.profiles).for_each(|(all, own)| all.merge(own));
                    tallies.iter_mut().zip(converter.tallies).for_each(|(all, own)| all.merge(own));
                    segments.extend(output.into_iter().flat_map(|(_, sorter)| sorter.segments));
                }
                empty_rows
            });
            if empty_rows.is_ok() && layout.decide(&profiles) != guess {
                self.meter.total_bytes.fetch_add(self.input_bytes(), Ordering::Relaxed);
                continue;
            }
            let (empty_rows, plan) = match (empty_rows, plan) {
                (Err(Refusal::Failed(error)), _) => return Err(error),
                (_, Err(error)) => return Err(layout.with_reasons(error, &profiles)),
                (empty_rows, Ok(plan)) => (doubt.failure.into_inner().map_or(empty_rows, Err), plan),
            };
            let sorted = empty_rows.and_then(|empty_rows| Ok((self.sort(segments)?, empty_rows)));
            let (segments, empty_rows) = sorted.map_err(|refusal| self.explain(&plan, refusal))?;
            return Ok(Loaded { notices: self.notices(&plan, &profiles, &tallies, empty_rows), plan, segments });
        }
        Err(err!(Conflict, "the input for table {} changed while it was read; import it again", excerpt(&layout.table)))
    }

    /// A merge counts as reading the input once more.
    fn sort(&self, segments: Vec<Arc<Segment>>) -> Result<Vec<Arc<Segment>>, Refusal> {
        let (request, input_bytes, has_begun) = (self.layout.request, self.input_bytes(), Cell::new(false));
        let all_rows = segments.iter().map(|segment| u64::from(segment.rows())).sum::<u64>();
        self.store.sort(segments, &|rows| {
            self.meter.total_bytes.fetch_add(if has_begun.replace(true) { 0 } else { input_bytes }, Ordering::Relaxed);
            self.meter.advance(request, rows as u64 * input_bytes / all_rows);
            request.go_on()
        })
    }

    /// Profiles the top of the first file. A fault there is left for the pass to report.
    fn sample(&self) -> Result<Vec<Profile>> {
        let mut converter = Converter::new(&self.layout, &vec![Profile::default(); self.layout.fields.len()]);
        if let Some(file) = self.layout.files.first().filter(|_| self.layout.inferred().next().is_some()) {
            let mut chunk = Chunk::default();
            file.chunks()?.next(&mut chunk, SAMPLE_BYTES.min(self.feed().sizing.chunk_bytes))?;
            let mut splitter = Splitter::new(&mut chunk.bytes, file.dialect, chunk.first_line);
            while let Ok(Some(block)) = splitter.next_block(file.names.len(), true) {
                converter.observe(0, &block);
            }
        }
        Ok(converter.profiles)
    }

    fn notices(&self, plan: &Plan, profiles: &[Profile], tallies: &[Tally], empty_rows: u64) -> Vec<String> {
        let (def, table) = (&plan.def, excerpt(&plan.def.name));
        let mut notices = Vec::new();
        for (column, name) in def.names.iter().enumerate() {
            let of_column = match plan.sources[column] {
                Some(field) => {
                    let is_new = self.layout.existing.is_none();
                    let why_text = profiles[field].why_text().filter(|_| is_new);
                    let why_text = why_text.map(|why| format!("it is TEXT, with each cell as written, because {why}"));
                    tallies[field].notices().chain(why_text).collect()
                }
                None if def.key == [column] && def.generates_keys() || !self.layout.request.columns.is_empty() => {
                    vec![]
                }
                None => vec![format!("the input lacks it, so it is {}", shown(&def.default_of(column)))],
            };
            notices.extend(of_column.iter().map(|notice| format!("table {table}, column {}: {notice}", excerpt(name))));
        }
        notices.extend(
            (empty_rows > 0)
                .then(|| format!("table {table}: rows of only empty cells were left out, {empty_rows} in all")),
        );
        notices
    }

    /// The error for a refusal. Segments know no lines, so a key at fault is looked for in the input.
    pub fn explain(&self, plan: &Plan, refusal: Refusal) -> Error {
        let (key, is_in_table) = match refusal {
            Refusal::Failed(error) => return error,
            Refusal::Duplicate { key, .. } => (key, false),
            Refusal::Exists { key, .. } => (key, true),
        };
        let (found, profiles) = (Mutex::new(Vec::new()), vec![Profile::default(); self.layout.fields.len()]);
        let wanted = if is_in_table { 1 } else { 2 };
        // Whatever stops this pass, what it found until then is worth telling.
        let _ = self.feed().run(|| Finder {
            plan,
            converter: Converter::new(&self.layout, &profiles),
            key: &key,
            wanted,
            found: &found,
        });
        let mut found = found.into_inner();
        found.sort();
        let place = |&(file, line, _): &(usize, u64, String)| self.layout.files[file].place(line, None);
        match &found[..] {
            [first, ..] if is_in_table => {
                let table = excerpt(&plan.def.name);
                err!(
                    Constraint,
                    "{}: table {table} already has the key {}; use --mode upsert to replace such rows",
                    place(first),
                    first.2
                )
            }
            [first, second, ..] => {
                let earlier = if first.0 == second.0 { format!("line {}", first.1) } else { place(first) };
                err!(
                    Constraint,
                    "{}: duplicate key {}, which is also on {earlier}; remove one row, or choose another --key",
                    place(second),
                    first.2
                )
            }
            _ => plan.def.locate(err!(Constraint, "the input has a duplicate key")),
        }
    }

    fn generate_keys(&self, plan: &Plan, count: i64) -> Result<i64> {
        match &self.layout.existing {
            _ if !plan.def.generates_keys() || plan.sources[plan.def.key[0]].is_some() => Ok(0),
            Some(def) => self.store.snapshot()?.table(def.id)?.generate_keys(count),
            None => Ok(self.last_key.fetch_add(count, Ordering::Relaxed) + 1),
        }
    }
}

/// Holds back a failure that other types might not have.
struct Doubt {
    may_change: bool,
    is_raised: AtomicBool,
    failure: Mutex<Option<Refusal>>,
}

struct Loader<'a> {
    load: &'a Load<'a>,
    doubt: &'a Doubt,
    converter: Converter<'a>,
    /// `None` once it only looks.
    output: Option<(&'a Plan, Sorter)>,
    next_key: i64,
}

impl<'a> Loader<'a> {
    /// Runs a step of loading, and tells whether it succeeded.
    fn step(
        &mut self,
        work: impl FnOnce(&mut Converter<'a>, &'a Plan, &mut Sorter) -> Result<(), Refusal>,
    ) -> Result<bool, Refusal> {
        let Some((plan, sorter)) = &mut self.output else { return Ok(false) };
        let Err(refusal) = work(&mut self.converter, plan, sorter) else { return Ok(true) };
        if !self.doubt.may_change
            || matches!(&refusal, Refusal::Failed(error) if error.kind() == ErrorKind::Unavailable)
        {
            return Err(refusal);
        }
        self.doubt.failure.lock().get_or_insert(refusal);
        self.doubt.is_raised.store(true, Ordering::Relaxed);
        self.output = None;
        Ok(false)
    }
}

impl Worker for Loader<'_> {
    fn start_chunk(&mut self, most_rows: u64) -> Result<()> {
        self.output.take_if(|_| self.doubt.is_raised.load(Ordering::Relaxed));
        self.next_key =
            self.output.as_ref().map_or(Ok(0), |(plan, _)| self.load.generate_keys(plan, most_rows as i64))?;
        Ok(())
    }

    fn block(&mut self, file: usize, block: &Block<'_>) -> Result<(), Refusal> {
        let first_key = self.next_key;
        self.next_key = first_key.saturating_add(block.lines.len() as i64);
        if !self.step(|converter, plan, sorter| {
            let rows = converter.convert(plan, file, block, first_key)?;
            sorter.push(rows.columns, rows.keys)
        })? {
            self.converter.observe(file, block);
        }
        Ok(())
    }

    fn end_chunk(&mut self) -> Result<(), Refusal> {
        self.step(|_, _, sorter| Ok(sorter.end_stream()?)).map(drop)
    }

    fn finish(&mut self) -> Result<(), Refusal> {
        self.step(|_, _, sorter| sorter.write_gathered()).map(drop)
    }
}

/// Finds the first rows that have a key.
struct Finder<'a> {
    plan: &'a Plan,
    converter: Converter<'a>,
    key: &'a [u8],
    wanted: usize,
    /// File, line, and the key as text.
    found: &'a Mutex<Vec<(usize, u64, String)>>,
}

impl Worker for Finder<'_> {
    fn start_chunk(&mut self, _: u64) -> Result<()> {
        if self.found.lock().len() < self.wanted { Ok(()) } else { Err(err!(Constraint, "the key is found")) }
    }

    fn block(&mut self, file: usize, block: &Block<'_>) -> Result<(), Refusal> {
        let (def, rows) = (&self.plan.def, self.converter.convert(self.plan, file, block, 0)?);
        for (row, _) in rows.keys.iter().enumerate().filter(|(_, key)| *key == self.key).take(self.wanted) {
            let key = def.describe(def.key.iter().map(|&column| (column, &rows.columns[column])), row)?;
            self.found.lock().push((file, rows.lines[row], key));
        }
        Ok(())
    }

    fn end_chunk(&mut self) -> Result<(), Refusal> {
        Ok(())
    }

    fn finish(&mut self) -> Result<(), Refusal> {
        Ok(())
    }
}
