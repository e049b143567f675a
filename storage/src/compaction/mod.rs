//! Compaction. It reads and writes without a lock, and takes the publishing lock only to swap the segments.
//!
//! Rows can die in between. Those that a write cache hides need nothing, because a cache names keys. Those that a
//! checkpoint or an import has marked in an input are looked up by key in the outputs, and die there at the same time.

mod merge;
mod plan;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use es2_catalog::TableId;
use es2_types::Result;
use es2_types::key::Keys;
use roaring::RoaringBitmap;

pub(crate) use merge::{chains, merge, merge_chains};
use plan::Plan;
pub(crate) use plan::overlapping;

use crate::checkpoint::time_column;
use crate::deletions::{Deaths, deaths_since};
use crate::files::FileId;
use crate::scan::SegmentRows;
use crate::segment::Times;
use crate::state::{Member, Members};
use crate::store::Inner;
use crate::{ScanSpec, SegmentWriter, TableState, Timestamp};

impl Inner {
    /// Runs the most useful compaction, if there is one to run.
    pub(crate) fn compact_step(&self) -> Result<bool> {
        let tables: Vec<_> = self.state().tables.keys().copied().collect();
        // One table's failure must not keep the others from their turn.
        let outcomes: Vec<_> = tables.into_iter().map(|table| self.compact_table(table)).collect();
        outcomes.into_iter().try_fold(false, |worked, outcome| Ok(outcome? || worked))
    }

    /// Compacts the tables that have too many runs.
    pub(crate) fn bound_runs(&self) {
        let crowded =
            || self.state().tables.values().find(|it| plan::live_runs(it).len() > plan::MOST_RUNS).map(|it| it.def.id);
        while let Some(table) = crowded() {
            // The caller's own write has succeeded, and a compaction that fails changes nothing.
            if !self.compact_table(table).unwrap_or(false) {
                break;
            }
        }
    }

    fn compact_table(&self, id: TableId) -> Result<bool> {
        let Some(_shared) = self.compacting.try_read() else { return Ok(false) };
        let mut busy = self.busy_runs.lock();
        let state = self.state();
        let (Some(table), horizon) = (state.tables.get(&id), state.horizon_at(self.context.env.clock.now())) else {
            return Ok(false);
        };
        let Some(plan) = plan::next(table, |run| busy.contains(&run), &self.context.config, horizon) else {
            return Ok(false);
        };
        busy.extend(&plan.runs);
        drop((busy, state));
        let runs = plan.runs.clone();
        let outcome = self.run(id, plan, horizon);
        self.busy_runs.lock().retain(|run| !runs.contains(run));
        outcome.map(|()| true)
    }

    /// Makes each table one run without dead rows.
    pub(crate) fn compact_all(&self) -> Result<()> {
        let _alone = self.compacting.write();
        let tables: Vec<_> = self.state().tables.keys().copied().collect();
        for id in tables {
            let state = self.state();
            let horizon = state.horizon_at(self.context.env.clock.now());
            let plan = state.tables.get(&id).and_then(|table| plan::whole(table, &self.context.config));
            drop(state);
            plan.map_or(Ok(()), |plan| self.run(id, plan, horizon))?;
        }
        Ok(())
    }

    fn run(&self, id: TableId, plan: Plan, horizon: Timestamp) -> Result<()> {
        // Only the definition and the history are kept of this state, so that its write caches can go.
        let Some((def, deaths)) = self.state().tables.get(&id).map(|it| (it.def.clone(), it.deaths.clone())) else {
            return Ok(());
        };
        let (context, run) = (&self.context, plan.run.unwrap_or_else(|| self.context.new_id()));
        let mut outputs = Vec::new();
        for group in &plan.groups {
            let (oldest, newest) = commit_times(group);
            let times = if newest > horizon { Times::Begin } else { Times::None };
            let merged = merge(context, &def, group.clone(), times, &|_| self.check_running());
            let merged = merged.map_err(|refusal| refusal.into_corruption(&def))?;
            outputs.extend(merged.into_iter().map(|segment| Member::new(segment, run, oldest, newest)));
        }
        let inputs: Vec<_> = plan.groups.into_iter().flatten().collect();
        let input_ids: HashSet<_> = inputs.iter().map(|input| input.segment.id()).collect();
        let history =
            self.move_to_history(&inputs, deaths_since(&deaths, horizon, |id| input_ids.contains(&id))?, horizon)?;

        let mut publisher = self.publisher()?;
        let mut next = (*self.state()).clone();
        next.horizon = next.horizon.max(horizon);
        let Some(table) = next.tables.get_mut(&id) else { return Ok(()) };
        let outputs = Members::new(outputs);
        let Some(carried) = carry_over(table, &inputs, &outputs, next.horizon)? else { return Ok(()) };
        let kept: HashSet<_> = plan.kept.iter().map(|member| member.segment.id()).collect();
        let others = table.members.iter().filter(|member| !input_ids.contains(&member.segment.id()));
        let others =
            others.map(|it| Member { run: if kept.contains(&it.segment.id()) { run } else { it.run }, ..it.clone() });
        let mut edited =
            table.edited(context, others.chain(outputs.iter().cloned()).collect(), &carried, next.horizon)?;
        edited.history.extend(history);
        *table = Arc::new(edited);
        drop((inputs, deaths));
        publisher.publish(next)
    }

    /// Copies the dead rows that snapshots from `horizon` on can still see.
    fn move_to_history(
        &self,
        inputs: &[Member],
        mut deaths: HashMap<FileId, Vec<Deaths>>,
        horizon: Timestamp,
    ) -> Result<Vec<Member>> {
        let Some(def) = inputs.first().map(|input| &input.segment.def) else { return Ok(Vec::new()) };
        let (mut writer, mut last_death) = (SegmentWriter::new(&self.context, def, Times::BeginAndEnd), horizon);
        let all: Vec<_> = (0..def.types.len()).collect();
        for input in inputs {
            let deaths = deaths.remove(&input.segment.id()).unwrap_or_default();
            // A row that died after the plan was made is among the live rows that were merged.
            let deaths =
                deaths.iter().flat_map(Deaths::iter).filter(|&(at, time)| time > horizon && input.dead.contains(at));
            let deaths = Deaths::from_pairs(deaths.collect());
            last_death = last_death.max(deaths.latest());
            let (mut rows, mut ends) = (rows_at(input, &deaths.positions), deaths.iter().map(|(_, time)| time));
            while !deaths.positions.is_empty()
                && let Some(mut step) = merge::read_step(input, &mut rows, &all, Times::Begin)?
            {
                self.check_running()?;
                if step.count > 0 {
                    step.columns.push(time_column(ends.by_ref().take(step.count)));
                    writer.write(step.columns)?;
                }
            }
        }
        let (oldest, newest) = commit_times(inputs);
        Ok(writer.finish()?.into_iter().map(|it| Member { last_death, ..Member::new(it, 0, oldest, newest) }).collect())
    }
}

fn commit_times(members: &[Member]) -> (Timestamp, Timestamp) {
    let times = members.iter().map(|member| (member.oldest, member.newest));
    times.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1))).unwrap_or_default()
}

/// Reads just the rows at `positions`.
fn rows_at(member: &Member, positions: &RoaringBitmap) -> SegmentRows {
    SegmentRows::in_steps(&member.segment, Arc::new(member.positions_except(positions)))
}

/// The deaths that the outputs inherit from the inputs as `table` has them now, or `None` if an input is gone.
fn carry_over(
    table: &TableState,
    inputs: &[Member],
    outputs: &Members,
    horizon: Timestamp,
) -> Result<Option<BTreeMap<FileId, Deaths>>> {
    let mut late = HashMap::new();
    for input in inputs {
        let Some(now) = table.members.by_id(input.segment.id()) else { return Ok(None) };
        if now.dead.len() > input.dead.len() {
            late.insert(input.segment.id(), (input, &*now.dead - &*input.dead));
        }
    }
    let since = late.values().map(|(input, _)| input.last_death).min().unwrap_or(Timestamp::END).max(horizon);
    let mut recorded = deaths_since(&table.deaths, since, |id| late.contains_key(&id))?;
    let mut carried: BTreeMap<FileId, Vec<(u32, Timestamp)>> = BTreeMap::new();
    let mut probes: HashMap<_, _> =
        outputs.iter().map(|output| (output.segment.id(), output.segment.probe())).collect();
    for (input, positions) in inputs.iter().filter_map(|input| late.get(&input.segment.id())) {
        let recorded = recorded.remove(&input.segment.id()).unwrap_or_default();
        let times: HashMap<_, _> =
            recorded.iter().flat_map(Deaths::iter).filter(|it| positions.contains(it.0)).collect();
        let (mut rows, spec) =
            (rows_at(input, positions), ScanSpec { columns: table.def.key.clone(), predicate: None });
        while let Some(step) = rows.next(&[], &spec)? {
            for (key, position) in Keys::from_columns(&step.columns)?.iter().zip(step.positions()) {
                let output = outputs.covering(key).next().map(|output| output.segment.id());
                let found = output.and_then(|id| Some((id, probes.get_mut(&id)?.position(key).transpose()?)));
                let (id, moved) =
                    found.ok_or_else(|| table.def.locate(es2_types::err!(Corrupt, "compaction lost a row")))?;
                // A death that has no recorded time is too old for any snapshot to see past.
                carried.entry(id).or_default().push((moved?, times.get(&position).copied().unwrap_or_default()));
            }
        }
    }
    Ok(Some(carried.into_iter().map(|(id, pairs)| (id, Deaths::from_pairs(pairs))).collect()))
}
