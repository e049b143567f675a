//! Compaction. It reads and writes without a lock, and takes the publishing lock only to swap the segments.
//!
//! Rows can die in between. Those that a write cache hides need nothing, because a cache names keys. Those that a
//! checkpoint or an import has marked in an input are looked up by key in the outputs, and die there at the same time.

mod merge;
mod plan;
mod split;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use es2_catalog::{TableDef, TableId};
use es2_types::Result;
use es2_types::key::Keys;

pub(crate) use merge::{chains, merge, merge_chains};
use plan::Plan;
pub(crate) use plan::{Goal, overlapping};

use crate::checkpoint::time_column;
use crate::deletions::{Deaths, deaths_since};
use crate::files::FileId;
use crate::indexing::build_indexes;
use crate::members::{Member, Members, NewRuns};
use crate::scan::SegmentRows;
use crate::segment::{SegmentWriter, Times};
use crate::store::Inner;
use crate::{ScanSpec, TableState, Timestamp};

/// How long to wait for another thread's compaction before looking again.
const POLL: Duration = Duration::from_millis(10);
const MOST_PROBES: usize = 64;

impl Inner {
    /// Runs each table's next step toward `goal`, and tells whether there was any.
    pub(crate) fn compact_step(&self, goal: Goal) -> Result<bool> {
        let tables: Vec<_> = self.state().tables.keys().copied().collect();
        // One table's failure must not keep the others from their turn.
        let mut outcomes: Vec<_> =
            tables.into_iter().map(|table| self.compact_table(table, goal, goal == Goal::Any)).collect();
        outcomes.extend((goal == Goal::Any && !self.context.is_node()).then(|| self.split_step()));
        outcomes.into_iter().try_fold(false, |worked, outcome| Ok(outcome? || worked))
    }

    /// Compacts the tables that have too many runs.
    pub(crate) fn bound_runs(&self) {
        // The caller's own write has succeeded, and a compaction that fails changes nothing.
        while self.compact_step(Goal::FewerRuns).unwrap_or(false) {}
    }

    /// Rewrites the segments that do not have their table's layout. If it cannot, the background goes on with that.
    pub(crate) fn rewrite_outdated(&self, id: TableId) {
        let outdated = || -> HashSet<_> {
            let members = self.state().tables.get(&id).map(|table| table.members.to_vec()).unwrap_or_default();
            members.iter().filter(|member| plan::is_outdated(member)).map(|member| member.segment.id()).collect()
        };
        let at_first = outdated();
        while !outdated().is_disjoint(&at_first) && self.check_running().is_ok() {
            match self.compact_table(id, Goal::Any, false) {
                Ok(true) => {}
                // In a simulation, whoever has those runs goes on only while this waits by the clock.
                Ok(false) if self.context.is_node() => self.context.env.clock.sleep(POLL),
                Ok(false) => std::thread::sleep(POLL),
                Err(_) => return,
            }
        }
    }

    /// Rewrites the segments of a table that `is_unfit`, given its definition, picks out.
    pub(crate) fn rewrite<F: Fn(&Member) -> bool>(&self, id: TableId, is_unfit: impl Fn(&TableDef) -> F) -> Result<()> {
        let unfit = || -> Vec<Member> {
            let Some(table) = self.state().tables.get(&id).cloned() else { return Vec::new() };
            let is_unfit = is_unfit(&table.def);
            table.members.iter().filter(|member| member.live_rows() > 0 && is_unfit(member)).cloned().collect()
        };
        while !unfit().is_empty() {
            let _alone = self.compacting.write();
            let (plans, horizon) = (plan::each(&unfit(), &self.context.config), self.state().horizon_at(&self.context));
            self.check_running().and_then(|()| self.run(id, plans, horizon, &|| self.check_running()))?;
        }
        Ok(())
    }

    /// With `only_own`, a node leaves the partitions of others to them. The owner of the first has the mixed segments.
    fn compact_table(&self, id: TableId, goal: Goal, only_own: bool) -> Result<bool> {
        let Some(_shared) = self.compacting.try_read() else { return Ok(false) };
        let mut busy = self.busy_runs.lock();
        let state = self.state();
        let (Some(table), horizon) = (state.tables.get(&id), state.horizon_at(&self.context)) else {
            return Ok(false);
        };
        let peers = self.context.peers()?.filter(|_| only_own);
        let is_own = |home: &Option<usize>| peers.as_ref().is_none_or(|it| it.owns(&table.def, home.unwrap_or(0)));
        let plans = plan::next(
            table,
            crate::members::homes(&table.def).filter(is_own),
            goal,
            |run| busy.contains(&run),
            &self.context.config,
            horizon,
        );
        let runs: HashSet<_> = plans.iter().flat_map(|plan| &plan.runs).copied().collect();
        busy.extend(&runs);
        drop((busy, state));
        let go_on = || if goal == Goal::FewerSmallFiles { Ok(()) } else { self.check_running() };
        let outcome = self.run(id, plans, horizon, &go_on);
        self.busy_runs.lock().retain(|run| !runs.contains(run));
        outcome.map(|()| !runs.is_empty())
    }

    /// Makes each partition of each table one run without dead rows.
    pub(crate) fn compact_all(&self) -> Result<()> {
        let _alone = self.compacting.write();
        let tables: Vec<_> = self.state().tables.keys().copied().collect();
        for (id, is_mixed) in tables.into_iter().flat_map(|id| [(id, true), (id, false)]) {
            let state = self.state();
            let (Some(table), horizon) = (state.tables.get(&id), state.horizon_at(&self.context)) else {
                continue;
            };
            let homes = crate::members::homes(&table.def).filter(|home| home.is_none() == is_mixed);
            let plans = plan::whole(table, homes, &self.context.config);
            drop(state);
            self.run(id, plans, horizon, &|| self.check_running())?;
        }
        Ok(())
    }

    fn run(&self, id: TableId, plans: Vec<Plan>, horizon: Timestamp, go_on: &dyn Fn() -> Result<()>) -> Result<()> {
        // The table may be altered meanwhile. The outputs follow the definition that the inputs were planned under.
        let planned = plans.iter().flat_map(|plan| plan.groups.iter().flatten().chain(&plan.kept)).next();
        let Some(def) = planned.map(|member| member.segment.def.clone()) else { return Ok(()) };
        // Only the history is kept of this state, so that its write caches can go.
        let Some(deaths) = self.state().tables.get(&id).map(|table| table.deaths.clone()) else { return Ok(()) };
        let (context, mut inputs, mut outputs, mut kept) = (&self.context, Vec::new(), Vec::new(), HashMap::new());
        for plan in plans {
            let run = plan.run.unwrap_or_else(|| context.new_id());
            let mut runs = NewRuns([(plan.home, run)].into_iter().collect());
            kept.extend(plan.kept.iter().map(|member| (member.segment.id(), run)));
            for group in plan.groups {
                let committed = commit_times(&group);
                let times = if committed.1 > horizon { Times::Begin } else { Times::None };
                let merged = merge(context, &def, group.clone(), times, plan.may_mix, &|_| go_on());
                outputs.extend(runs.place(
                    context,
                    merged.map_err(|refusal| refusal.into_corruption(&def))?,
                    committed,
                ));
                inputs.extend(group);
            }
        }
        outputs.chunks_mut(1).try_for_each(|output| go_on().and_then(|()| build_indexes(context, output, 1)))?;
        let input_ids: HashSet<_> = inputs.iter().map(|input| input.segment.id()).collect();
        let died = deaths_since(&deaths, horizon, |id| input_ids.contains(&id))?;
        let history = self.move_to_history(&inputs, died, horizon, go_on)?;

        let mut publisher = self.publisher()?;
        let mut next = (*self.state()).clone();
        next.horizon = next.horizon.max(horizon);
        let Some(table) = next.tables.get_mut(&id) else { return Ok(()) };
        // A change whose outcome was unknown when this was planned may have brought an index.
        if table.def.indexes.iter().any(|index| def.indexes.iter().all(|own| own.id != index.id)) {
            return Ok(());
        }
        let outputs = Members::new(&def, outputs);
        let Some(carried) = carry_over(table, &inputs, &outputs, next.horizon, self.context.is_node())? else {
            return Ok(());
        };
        let others = table.members.iter().filter(|member| !input_ids.contains(&member.segment.id()));
        let others =
            others.map(|it| Member { run: kept.get(&it.segment.id()).copied().unwrap_or(it.run), ..it.clone() });
        let mut edited =
            table.edited(context, others.chain(outputs.iter().cloned()).collect(), &carried, next.horizon)?;
        edited.history.extend(history.iter().map(|member| member.under(&table.def)));
        *table = Arc::new(edited);
        drop((inputs, deaths));
        publisher.publish(next).inspect(|()| _ = self.compactions.fetch_add(1, Ordering::Relaxed))
    }

    /// Copies the dead rows that snapshots from `horizon` on can still see.
    fn move_to_history(
        &self,
        inputs: &[Member],
        mut deaths: HashMap<FileId, Vec<Deaths>>,
        horizon: Timestamp,
        go_on: &dyn Fn() -> Result<()>,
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
            let (mut rows, mut ends) = (SegmentRows::at(input, &deaths.positions), deaths.iter().map(|(_, time)| time));
            while !deaths.positions.is_empty()
                && let Some(mut step) = merge::read_step(input, &mut rows, &all, Times::Begin)?
            {
                go_on()?;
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

/// The deaths that the outputs inherit from the inputs as `table` has them now, or `None` if an input is gone.
fn carry_over(
    table: &TableState,
    inputs: &[Member],
    outputs: &Members,
    horizon: Timestamp,
    is_node: bool,
) -> Result<Option<BTreeMap<FileId, Deaths>>> {
    let mut late = HashMap::new();
    for input in inputs {
        let Some(now) = table.members.by_id(input.segment.id()) else { return Ok(None) };
        if now.dead.len() > input.dead.len() {
            late.insert(input.segment.id(), (input, &*now.dead - &*input.dead));
        }
    }
    // The nodes of a cluster publish their deaths in no order of time.
    let since = late
        .values()
        .map(|(input, _)| if is_node { horizon } else { input.last_death })
        .min()
        .unwrap_or(Timestamp::END)
        .max(horizon);
    let mut recorded = deaths_since(&table.deaths, since, |id| late.contains_key(&id))?;
    let mut carried: BTreeMap<FileId, Vec<(u32, Timestamp)>> = BTreeMap::new();
    let mut probes = HashMap::new();
    for (input, positions) in inputs.iter().filter_map(|input| late.get(&input.segment.id())) {
        let recorded = recorded.remove(&input.segment.id()).unwrap_or_default();
        let times: HashMap<_, _> =
            recorded.iter().flat_map(Deaths::iter).filter(|it| positions.contains(it.0)).collect();
        let (mut rows, spec) =
            (SegmentRows::at(input, positions), ScanSpec { columns: input.segment.def.key.clone(), predicate: None });
        while let Some(step) = rows.next(&[], &spec)? {
            for (key, position) in Keys::from_columns(&step.columns)?.iter().zip(step.positions()) {
                // Each holds a file open.
                if probes.len() >= MOST_PROBES {
                    probes.clear();
                }
                let found = outputs.covering(key).find_map(|Member { segment, .. }| {
                    let probe = probes.entry(segment.id()).or_insert_with(|| segment.probe(0));
                    Some((segment.id(), probe.position(key).transpose()?))
                });
                let (id, moved) =
                    found.ok_or_else(|| table.def.locate(es2_types::err!(Corrupt, "compaction lost a row")))?;
                // A death that has no recorded time is too old for any snapshot to see past.
                carried.entry(id).or_default().push((moved?, times.get(&position).copied().unwrap_or_default()));
            }
        }
    }
    Ok(Some(carried.into_iter().map(|(id, pairs)| (id, Deaths::from_pairs(pairs))).collect()))
}
