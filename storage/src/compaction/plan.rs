//! What to compact. Runs of like size are merged, so a row is rewritten, and a key can be in, a number of runs that
//! grows with the logarithm of the table's size. Each partition is planned on its own, and so are the mixed segments.

use std::collections::{BTreeMap, BTreeSet};

use crate::members::Member;
use crate::{Config, TableState, Timestamp};

/// This many runs of one size class are merged, and each class is this many times larger than the last.
const TIER_RUNS: usize = 4;
const SMALLEST_TIER_BYTES: u64 = 256 << 10;
/// Past this many runs the smallest are merged, whatever their sizes.
const USUAL_RUNS: usize = 12;
/// Past this many, whoever adds a run must merge first. That slows writers to the pace of compaction.
const MOST_RUNS: usize = 20;
/// One step takes on further partitions until it has this much to rewrite, so that they share a manifest.
const STEP_BYTES: u64 = 256 << 20;
/// The most that closing merges at once.
const CLOSING_BYTES: u64 = 8 << 20;

/// What a step is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Goal {
    /// Whatever is most useful.
    Any,
    /// Only to merge where there are too many runs. A writer waits for it.
    FewerRuns,
    /// Only to merge what is small, so that a series of short processes leaves few files.
    FewerSmallFiles,
}

pub(super) struct Plan {
    /// The partition of its segments, unless they are mixed.
    pub home: Option<usize>,
    /// Whether its output may be mixed, if that is small.
    pub may_mix: bool,
    /// The runs that it reads or renames, which no other compaction may touch meanwhile.
    pub runs: Vec<u64>,
    /// Each is merged into new segments.
    pub groups: Vec<Vec<Member>>,
    /// Segments that join the output's run as they are.
    pub kept: Vec<Member>,
    /// The output's run, if it is not a new one.
    pub run: Option<u64>,
}

impl Plan {
    fn size_bytes(&self) -> u64 {
        self.groups.iter().flatten().map(Member::live_bytes).sum()
    }
}

/// The runs with their segments that have live rows.
fn live_runs(table: &TableState, home: Option<usize>) -> Vec<Vec<&Member>> {
    let runs =
        table.members.runs(home).map(|run| run.iter().filter(|member| member.live_rows() > 0).collect::<Vec<_>>());
    runs.filter(|run| !run.is_empty()).collect()
}

/// Whether a segment has another layout than its table asks for.
pub(super) fn is_outdated(member: &Member) -> bool {
    member.live_rows() > 0 && (member.segment.is_misplaced() || member.segment.is_misgrouped())
}

/// The plans of the next step for a table, apart from the runs that are `busy`.
pub(super) fn next(
    table: &TableState,
    homes: impl Iterator<Item = Option<usize>>,
    goal: Goal,
    busy: impl Fn(u64) -> bool,
    config: &Config,
    horizon: Timestamp,
) -> Vec<Plan> {
    let plans = homes.filter_map(|home| {
        let (misplaced, mut runs): (Vec<_>, Vec<_>) =
            live_runs(table, home).into_iter().partition(|run| run[0].segment.is_misplaced());
        let count = runs.len();
        runs.retain(|run| !busy(run[0].run));
        match goal {
            Goal::Any => divide(misplaced.into_iter().filter(|run| !busy(run[0].run)).collect(), &runs, config)
                .or_else(|| merge_alike(runs, count > USUAL_RUNS, config, horizon)),
            Goal::FewerRuns if count > MOST_RUNS => merge_alike(runs, true, config, horizon),
            Goal::FewerRuns => None,
            Goal::FewerSmallFiles => {
                merge_alike(runs, false, config, horizon).filter(|it| it.size_bytes() <= CLOSING_BYTES)
            }
        }
    });
    one_step(plans)
}

/// The plans of the next step toward rewriting each of some segments in its place.
pub(super) fn each(members: &[Member], config: &Config) -> Vec<Plan> {
    one_step(members.iter().map(|member| alone(member, config)))
}

fn alone(member: &Member, config: &Config) -> Plan {
    Plan { run: Some(member.run), ..merge(&[vec![member]], config, |_| true) }
}

fn one_step(plans: impl Iterator<Item = Plan>) -> Vec<Plan> {
    let mut planned_bytes = 0;
    let plans = plans.take_while(|plan| {
        let has_room = planned_bytes < STEP_BYTES;
        planned_bytes += plan.size_bytes();
        has_room
    });
    plans.collect()
}

/// Puts rows into their partitions: those of a former partitioning, and those of mixed runs that have grown enough.
fn divide<'a>(mut misplaced: Vec<Vec<&'a Member>>, others: &[Vec<&'a Member>], config: &Config) -> Option<Plan> {
    let has_misplaced = !misplaced.is_empty();
    misplaced.extend(others.iter().filter(|run| run[0].segment.home().is_none()).cloned());
    let members = || misplaced.iter().flatten();
    let spanned: BTreeSet<_> = members().flat_map(|member| member.segment.partitions.clone()).collect();
    let is_large = members().map(|member| member.live_bytes()).sum::<u64>()
        >= (spanned.len() * config.least_partition_bytes) as u64;
    (has_misplaced || is_large && !misplaced.is_empty())
        .then(|| Plan { may_mix: !is_large, ..merge(&misplaced, config, |_| true) })
}

fn merge_alike(mut runs: Vec<Vec<&Member>>, is_crowded: bool, config: &Config, horizon: Timestamp) -> Option<Plan> {
    let size_bytes = |run: &[&Member]| run.iter().map(|member| member.live_bytes()).sum::<u64>();
    runs.sort_by_cached_key(|run| size_bytes(run));
    let mut tiers: BTreeMap<u32, Vec<Vec<&Member>>> = BTreeMap::new();
    for run in &runs {
        let tier = (size_bytes(run) / SMALLEST_TIER_BYTES).checked_ilog(TIER_RUNS as u64).map_or(0, |log| log + 1);
        tiers.entry(tier).or_default().push(run.clone());
    }
    // Rows that died within the retention only move to history, so rewriting for them returns no space yet.
    let is_wasteful = |member: &Member| {
        let share = if member.last_death <= horizon { 4 } else { 2 };
        member.dead.len() * share >= member.segment.rows().into() || is_outdated(member)
    };
    if let Some(tier) = tiers.into_values().find(|tier| tier.len() >= TIER_RUNS) {
        return Some(merge(&tier, config, is_wasteful));
    }
    if is_crowded && runs.len() >= 2 {
        return Some(merge(&runs[..runs.len().min(TIER_RUNS)], config, is_wasteful));
    }
    runs.iter().flatten().find(|member| is_wasteful(member)).map(|member| alone(member, config))
}

/// Makes each of `homes` one run, with only the table's present rows and columns.
pub(super) fn whole(table: &TableState, homes: impl Iterator<Item = Option<usize>>, config: &Config) -> Vec<Plan> {
    let is_untidy = |member: &Member| {
        !member.dead.is_empty()
            || is_outdated(member)
            || member.segment.home().is_none()
            || member.segment.has_former_columns()
    };
    let plans = homes.map(|home| Plan { may_mix: false, ..merge(&live_runs(table, home), config, is_untidy) });
    plans.filter(|plan| plan.runs.len() > 1 || !plan.groups.is_empty()).collect()
}

/// Makes one run of several, rewriting only segments that overlap, are small, or are `wasteful`.
fn merge(runs: &[Vec<&Member>], config: &Config, wasteful: impl Fn(&Member) -> bool) -> Plan {
    let is_small = |member: &Member| {
        member.live_rows() < config.segment_rows as u64 / 8 && member.live_bytes() < config.segment_bytes as u64 / 8
    };
    let (home, ids) = (runs.first().and_then(|run| run[0].segment.home()), runs.iter().map(|run| run[0].run));
    let mut plan = Plan { home, may_mix: true, runs: ids.collect(), groups: vec![], kept: vec![], run: None };
    // No output may span a kept segment, so each of those ends a group.
    let mut groups = vec![Vec::new()];
    for cluster in overlapping(runs.iter().flatten().copied().cloned().collect()) {
        match (&cluster[..], groups.last_mut()) {
            ([only], _) if !is_small(only) && !wasteful(only) => groups.extend([cluster, Vec::new()]),
            (_, Some(group)) => group.extend(cluster),
            (_, None) => {}
        }
    }
    for group in groups {
        match &group[..] {
            [] => {}
            [only] if !wasteful(only) => plan.kept.extend(group),
            _ => plan.groups.push(group),
        }
    }
    plan
}

/// Divides segments, in key order, into the smallest sets whose key ranges are apart.
pub(crate) fn overlapping(mut members: Vec<Member>) -> Vec<Vec<Member>> {
    members.sort_by(|a, b| a.segment.meta.min_key.cmp(&b.segment.meta.min_key));
    let (mut clusters, mut end): (Vec<Vec<Member>>, Vec<u8>) = (Vec::new(), Vec::new());
    for member in members {
        let overlaps = member.segment.meta.min_key <= end;
        end = end.max(member.segment.meta.max_key.clone());
        match clusters.last_mut() {
            Some(cluster) if overlaps => cluster.push(member),
            _ => clusters.push(vec![member]),
        }
    }
    clusters
}
