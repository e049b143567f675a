//! What to compact. Runs of like size are merged, so a row is rewritten, and a key can be in, a number of runs that
//! grows with the logarithm of the table's size.

use std::collections::BTreeMap;

use crate::state::Member;
use crate::{Config, TableState, Timestamp};

/// This many runs of one size class are merged, and each class is this many times larger than the last.
const TIER_RUNS: usize = 4;
const SMALLEST_TIER_BYTES: u64 = 256 << 10;
/// Past this many runs the smallest are merged, whatever their sizes.
const USUAL_RUNS: usize = 12;
/// Past this many, whoever adds a run must merge first. That slows writers to the pace of compaction.
pub(super) const MOST_RUNS: usize = 20;

pub(super) struct Plan {
    /// The runs that it reads or renames, which no other compaction may touch meanwhile.
    pub runs: Vec<u64>,
    /// Each is merged into new segments.
    pub groups: Vec<Vec<Member>>,
    /// Segments that join the output's run as they are.
    pub kept: Vec<Member>,
    /// The output's run, if it is not a new one.
    pub run: Option<u64>,
}

/// The runs with their segments that have live rows.
pub(super) fn live_runs(table: &TableState) -> Vec<Vec<&Member>> {
    let runs = table.members.runs().map(|run| run.iter().filter(|member| member.live_rows() > 0).collect::<Vec<_>>());
    runs.filter(|run| !run.is_empty()).collect()
}

/// The most useful step for a table, apart from the runs that are `busy`.
pub(super) fn next(
    table: &TableState,
    busy: impl Fn(u64) -> bool,
    config: &Config,
    horizon: Timestamp,
) -> Option<Plan> {
    let mut runs = live_runs(table);
    let is_crowded = runs.len() > USUAL_RUNS;
    runs.retain(|run| !busy(run[0].run));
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
        member.dead.len() * share >= member.segment.rows().into()
    };
    if let Some(tier) = tiers.into_values().find(|tier| tier.len() >= TIER_RUNS) {
        return Some(merge(&tier, config, is_wasteful));
    }
    if is_crowded && runs.len() >= 2 {
        return Some(merge(&runs[..runs.len().min(TIER_RUNS)], config, is_wasteful));
    }
    let member = *runs.iter().flatten().find(|member| is_wasteful(member))?;
    Some(Plan { runs: vec![member.run], groups: vec![vec![member.clone()]], kept: Vec::new(), run: Some(member.run) })
}

/// Makes the table one run without dead rows.
pub(super) fn whole(table: &TableState, config: &Config) -> Option<Plan> {
    let plan = merge(&live_runs(table), config, |member| !member.dead.is_empty());
    (plan.runs.len() > 1 || !plan.groups.is_empty()).then_some(plan)
}

/// Makes one run of several, rewriting only segments that overlap, are small, or are `wasteful`.
fn merge(runs: &[Vec<&Member>], config: &Config, wasteful: impl Fn(&Member) -> bool) -> Plan {
    let is_small = |member: &Member| {
        member.live_rows() < config.segment_rows as u64 / 8 && member.live_bytes() < config.segment_bytes as u64 / 8
    };
    let mut plan = Plan { runs: runs.iter().map(|run| run[0].run).collect(), groups: vec![], kept: vec![], run: None };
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
