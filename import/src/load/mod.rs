//! Loading one table's sources into staged segments.
//!
//! Types are guessed from the top of the input, and every later cell still counts. If one disagrees, the pass goes
//! on only to look at the rest, and another pass loads with the right types.

mod convert;
mod duplicates;
mod feed;
mod fields;
mod habits;
mod infer;
mod layout;
mod loader;
mod plan;

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use duplicates::Duplicates;
use es2_storage::{Refusal, Segment, Store};
use es2_types::coerce::shown;
use es2_types::{ErrorKind, Result, err, excerpt};
pub(crate) use feed::side_by_side;
use feed::{Feed, Sizing};
use fields::FieldReader;
use infer::Profile;
pub(crate) use layout::Layout;
use loader::{Loader, Pass};
pub(crate) use plan::Plan;

use crate::adaptors::spool::Spool;
use crate::block::Manner;
use crate::budget::Budget;
use crate::collect::Tally;
use crate::progress::Meter;
use crate::rejects::Rejects;

const SAMPLE_BYTES: usize = 1 << 20;
/// A guess, the truth, the search for duplicates and its outcome, and one to spare.
const MOST_PASSES: usize = 5;

/// One table's import.
pub(crate) struct Load<'a> {
    store: &'a Store,
    pub layout: Layout<'a>,
    meter: &'a Meter<'a>,
    budget: &'a Budget,
    spool: &'a Spool,
    sizing: Sizing,
    /// The last generated key of a new table.
    last_key: AtomicI64,
}

/// A table's rows, sorted and staged.
pub(crate) struct Loaded<'a> {
    pub plan: Plan,
    pub segments: Vec<Arc<Segment>>,
    pub rows: u64,
    pub last_key: i64,
    pub rejects: Rejects<'a>,
    pub notices: Vec<String>,
}

impl<'a> Load<'a> {
    pub fn new(
        store: &'a Store,
        layout: Layout<'a>,
        meter: &'a Meter<'a>,
        budget: &'a Budget,
        spool: &'a Spool,
    ) -> Self {
        meter.expect(layout.input_bytes());
        let sizing = Sizing::new(store.config(), layout.input_bytes(), layout.sources.len());
        Self { store, layout, meter, budget, spool, sizing, last_key: 0.into() }
    }

    fn feed(&self) -> Feed<'_> {
        Feed { layout: &self.layout, sizing: self.sizing, meter: self.meter, budget: self.budget }
    }

    pub fn run(&self) -> Result<Loaded<'a>> {
        let (layout, request, mut profiles) = (&self.layout, self.layout.request, self.sample()?);
        let (mut duplicates, mut is_last) = (None, false);
        for nth in 0..MOST_PASSES {
            self.meter.expect(if nth == 0 { 0 } else { layout.input_bytes() });
            self.last_key.store(0, Ordering::Relaxed);
            let guess = layout.decide(&profiles);
            let is_guessed = |field: usize| layout.fields[field].declared.is_none() && !profiles[field].is_settled();
            let (has_guess, plan) = (!is_last && layout.relevant().any(is_guessed), layout.plan(self.store, &guess));
            // Only the filter or an index can be refused for a type, and so be accepted after all.
            if let Some(error) = plan.as_ref().err().filter(|it| !has_guess || it.kind() != ErrorKind::InvalidInput) {
                return Err(layout.with_reasons(error.clone(), &profiles));
            }
            let (rejects, none) = (Rejects::new(request, self.spool), Duplicates::default());
            let (known, held) = (duplicates.as_ref().unwrap_or(&none), Default::default());
            let pass =
                Pass { plan: plan.as_ref().ok(), duplicates: known, rejects: &rejects, has_guess, is_last, held };
            let (loaders, passed) = self.feed().run(|| Loader::new(self, &pass, FieldReader::new(layout, &profiles)));
            let (mut segments, mut tallies, mut rows) = (Vec::new(), vec![Tally::default(); profiles.len()], 0);
            for Loader { reader, output, rows: own_rows, .. } in loaders {
                profiles.iter_mut().zip(&reader.profiles).for_each(|(all, own)| all.merge(own));
                tallies.iter_mut().zip(reader.tallies).for_each(|(all, own)| all.merge(own));
                segments.extend(output.into_iter().flat_map(|(sorter, _)| sorter.segments));
                rows += own_rows;
            }
            let (held, has_changed) = (pass.held.into_inner().map(|(_, held)| held), layout.decide(&profiles) != guess);
            // With a file for rejects, a bad row stops a pass only because its type was in doubt.
            let was_in_doubt = request.rejects.is_some() && matches!(held, Some(Refusal::Failed(_)));
            if passed.is_ok() && (has_changed || was_in_doubt) {
                is_last = true;
                continue;
            }
            let (passed, plan) = match (passed, plan) {
                // A held failure comes first, unless the types have been found wrong.
                (Err(Refusal::Failed(error)), _) => {
                    return Err(if let Some(Refusal::Failed(held)) = held.filter(|_| !has_changed && !was_in_doubt) {
                        held
                    } else {
                        error
                    });
                }
                (_, Err(error)) => return Err(layout.with_reasons(error, &profiles)),
                (passed, Ok(plan)) => (held.map_or(passed, Err), plan),
            };
            let sorted = passed.and_then(|()| self.sort(segments));
            let may_repeat = match &sorted {
                Ok(_) => {
                    plan.def.indexes.iter().any(|index| index.is_unique)
                        || self.rivals()?.is_some()
                        || request.is_dry_run
                }
                Err(refusal) => matches!(refusal, Refusal::Duplicate { .. }),
            };
            if request.rejects.is_some() && duplicates.is_none() && may_repeat {
                let found = self.find_duplicates(&plan).map_err(|refusal| self.explain(&plan, refusal))?;
                if !duplicates.insert(found).is_empty() {
                    continue;
                }
            }
            let segments = sorted.map_err(|refusal| self.explain(&plan, refusal))?;
            let last_key = if plan.def.schema.is_auto_increment() { layout.template.last_key } else { 0 };
            return Ok(Loaded {
                notices: self.notices(&plan, &profiles, &tallies),
                plan,
                segments,
                rows,
                last_key,
                rejects,
            });
        }
        Err(err!(Conflict, "the input for table {} changed while it was read; import it again", excerpt(&layout.table)))
    }

    /// A merge counts as reading the input once more.
    fn sort(&self, segments: Vec<Arc<Segment>>) -> Result<Vec<Arc<Segment>>, Refusal> {
        let (input_bytes, has_begun) = (self.layout.input_bytes(), Cell::new(false));
        let all_rows = segments.iter().map(|segment| u64::from(segment.rows())).sum::<u64>();
        let _turn = (input_bytes > self.sizing.chunk_bytes as u64).then(|| self.budget.merging.lock());
        let _lease = self.budget.lease(self.sizing.chunk_bytes * 2, self.layout.request)?;
        self.store.sort(segments, &|rows| {
            self.meter.expect(if has_begun.replace(true) { 0 } else { input_bytes });
            self.meter.advance(rows as u64 * input_bytes / all_rows)
        })
    }

    /// Profiles the top of the first source. A fault there is left for the pass to report.
    fn sample(&self) -> Result<Vec<Profile>> {
        let (layout, mut buffer) = (&self.layout, Vec::new());
        let mut reader = FieldReader::new(layout, &layout.profiles());
        if let Some(source) = layout.sources.first().filter(|source| source.head().manner != Manner::Typed)
            && let Some(chunk) = source.chunks(SAMPLE_BYTES.min(self.sizing.chunk_bytes))?(&mut buffer)?
        {
            let _ = (chunk.read)(&mut buffer, &mut |block| {
                Ok(layout.relevant().try_for_each(|it| reader.observe(it, 0, block))?)
            });
        }
        Ok(reader.profiles)
    }

    fn notices(&self, plan: &Plan, profiles: &[Profile], tallies: &[Tally]) -> Vec<String> {
        let (def, layout, table) = (&plan.def, &self.layout, excerpt(&plan.def.name));
        let mut notices: Vec<_> = layout.sources.iter().flat_map(|source| source.notices()).collect();
        notices.extend(plan.notices.iter().map(|notice| format!("table {table}: {notice}")));
        let marks = layout.marks(profiles);
        for (column, name) in def.names.iter().enumerate() {
            let of_column = match plan.sources[column] {
                Some(field) => {
                    let (profile, choice) = (&profiles[field], plan.choices[field]);
                    let why_text = profile.why_text(marks).filter(|_| layout.fields[field].declared.is_none());
                    let own = [
                        why_text.map(|why| format!("it is TEXT, with each cell as written, because {why}")),
                        profile.misfit.as_ref().map(|why| format!("it is {}, to keep every value: {why}", choice.ty)),
                        choice.reading.notice(profile.habits),
                        choice.has_nulls.then(|| "it has lost NOT NULL for its zero dates".into()),
                    ];
                    tallies[field].notices().chain(own.into_iter().flatten()).collect()
                }
                None if def.key == [column] && def.generates_keys() || !layout.request.columns.is_empty() => vec![],
                None => vec![format!("the input lacks it, so it is {}", shown(&def.default_of(column)))],
            };
            notices.extend(of_column.iter().map(|notice| format!("table {table}, column {}: {notice}", excerpt(name))));
        }
        notices
    }

    fn generate_keys(&self, plan: &Plan, count: i64) -> Result<i64> {
        match &self.layout.existing {
            _ if !plan.def.generates_keys() || plan.sources[plan.def.key[0]].is_some() => Ok(0),
            Some(def) if !self.layout.request.is_dry_run => self.store.snapshot()?.table(def.id)?.generate_keys(count),
            _ => Ok(self.last_key.fetch_add(count, Ordering::Relaxed) + 1),
        }
    }
}
