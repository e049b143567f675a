//! Merges the live rows of segments by key. It is compaction's rewrite and the second half of an import's sort.

use std::collections::VecDeque;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef};
use arrow::compute::interleave;
use es2_catalog::TableDef;
use es2_types::Result;
use es2_types::key::Keys;

use crate::checkpoint::time_column;
use crate::context::Context;
use crate::members::Member;
use crate::scan::SegmentRows;
use crate::segment::{PartitionWriter, SegmentWriter, Times};
use crate::{Refusal, ScanSpec, Segment};

/// What one input holds, unless it is very wide: its step of pages, their keys, and its footer.
const INPUT_BYTES: usize = 6 << 20;
const MOST_INPUT_FILES: usize = 128;
const OUTPUT_ROWS: usize = 8192;

/// Merges `members` into one run for each partition, or one for all if it `may_mix` and they are small. It takes
/// several passes if memory is short. `go_on` is told of the rows of the last pass, and may cancel it.
pub(crate) fn merge(
    context: &Arc<Context>,
    def: &Arc<TableDef>,
    members: Vec<Member>,
    times: Times,
    may_mix: bool,
    go_on: &dyn Fn(usize) -> Result<()>,
) -> Result<Vec<Arc<Segment>>, Refusal> {
    let fetched_bytes = if context.env.store.is_remote() { context.config.row_group_bytes / 2 } else { 0 };
    let input_bytes = INPUT_BYTES.max(def.types.len() * (16 << 10)) + fetched_bytes;
    let fan_in = (context.config.work_bytes / input_bytes).min(MOST_INPUT_FILES / def.groups.columns.len()).max(3);
    let mixable_bytes = may_mix.then(|| members.iter().map(|member| member.live_bytes() as usize).sum());
    let (mut chains, all) = (chains(members), (0..def.types.len()).collect::<Vec<_>>());
    while chains.len() > fan_in {
        // An early pass takes no more than it must for the last one to take all the rest.
        let (count, mut writer) = (fan_in.min(chains.len() - fan_in + 1), SegmentWriter::new(context, def, times));
        merge_chains(def, chains.drain(..count), &all, times, |columns| go_on(0).and_then(|()| writer.write(columns)))?;
        chains.push_back(writer.finish()?.into_iter().map(Member::unplaced).collect());
    }
    let mut writer = PartitionWriter::new(context, def, times, mixable_bytes);
    merge_chains(def, chains.into_iter(), &all, times, |columns| {
        go_on(columns[0].len()).and_then(|()| writer.write(columns))
    })?;
    Ok(writer.finish()?)
}

/// Divides segments into as few sequences with ascending keys as can be.
pub(crate) fn chains(mut members: Vec<Member>) -> VecDeque<Vec<Member>> {
    members.sort_by(|a, b| a.segment.meta.min_key.cmp(&b.segment.meta.min_key));
    let mut chains: VecDeque<Vec<Member>> = VecDeque::new();
    for member in members {
        match chains.iter_mut().find(|chain| chain.last().is_some_and(|last| !last.segment.overlaps(&member.segment))) {
            Some(chain) => chain.push(member),
            None => chains.push_back(vec![member]),
        }
    }
    chains
}

/// Gives `emit` the live rows in key order: `columns`, which must include the key's, and then any commit times.
pub(crate) fn merge_chains(
    def: &TableDef,
    chains: impl Iterator<Item = Vec<Member>>,
    columns: &[usize],
    times: Times,
    mut emit: impl FnMut(Vec<ArrayRef>) -> Result<()>,
) -> Result<(), Refusal> {
    let key_slots: Vec<_> = def.key.iter().filter_map(|key| columns.iter().position(|column| column == key)).collect();
    let mut inputs: Vec<_> = chains.map(|chain| Input { chain: chain.into(), ..Input::default() }).collect();
    loop {
        inputs.iter_mut().try_for_each(|input| input.fill(columns, &key_slots, times))?;
        inputs.retain(|input| input.next < input.keys.len());
        // Every row up to the least of the inputs' last keys is in memory now.
        let Some(bound) = inputs.iter().map(|input| input.keys.get(input.keys.len() - 1)).min() else { return Ok(()) };
        let ends: Vec<_> =
            inputs.iter().map(|input| input.keys.search(bound).map_or_else(|end| end, |at| at + 1)).collect();
        let mut order = Vec::new();
        for (index, (input, &end)) in inputs.iter().zip(&ends).enumerate() {
            order.extend((input.next..end).map(|row| (input.keys.get(row), (index, row))));
        }
        // The stable sort finds the sorted stretches and merges them.
        order.sort_by(|a, b| a.0.cmp(b.0));
        if let Some(pair) = order.windows(2).find(|pair| pair[0].0 == pair[1].0) {
            return Err(Refusal::Duplicate { table: def.id, key: pair[0].0.to_vec() });
        }
        for part in order.chunks(OUTPUT_ROWS) {
            let rows: Vec<_> = part.iter().map(|&(_, row)| row).collect();
            let column = |slot: usize| {
                let sources: Vec<&dyn Array> = inputs.iter().map(|input| &*input.columns[slot]).collect();
                Ok(interleave(&sources, &rows)?)
            };
            emit((0..inputs[0].columns.len()).map(column).collect::<Result<_>>()?)?;
        }
        inputs.iter_mut().zip(ends).for_each(|(input, end)| input.next = end);
    }
}

#[derive(Default)]
struct Input {
    chain: VecDeque<Member>,
    rows: Option<SegmentRows>,
    columns: Vec<ArrayRef>,
    keys: Keys,
    next: usize,
}

impl Input {
    /// Reads on if all that was read is used up.
    fn fill(&mut self, columns: &[usize], key_slots: &[usize], times: Times) -> Result<()> {
        while self.next == self.keys.len()
            && let Some(member) = self.chain.front()
        {
            let rows = self.rows.get_or_insert_with(|| SegmentRows::in_steps(&member.segment, member.dead.clone()));
            match read_step(member, rows, columns, times)? {
                Some(step) if step.count == 0 => {}
                Some(step) => {
                    self.keys = Keys::from_columns(key_slots.iter().map(|&slot| &step.columns[slot]))?;
                    (self.columns, self.next) = (step.columns, 0);
                }
                None => (self.rows, _) = (None, self.chain.pop_front()),
            }
        }
        Ok(())
    }
}

/// The next rows of a member, with their commit times if `times` asks for any, whether it stores them or not.
pub(super) fn read_step(
    member: &Member,
    rows: &mut SegmentRows,
    columns: &[usize],
    times: Times,
) -> Result<Option<crate::scan::Step>> {
    let (wants_times, has_times) = (times != Times::None, member.segment.meta.times != Times::None);
    let begin = (wants_times && has_times).then(|| member.segment.begin_column());
    let mut step =
        rows.next(&[], &ScanSpec { columns: columns.iter().copied().chain(begin).collect(), predicate: None })?;
    if let Some(step) = step.as_mut().filter(|_| wants_times && !has_times) {
        step.columns.push(time_column(std::iter::repeat_n(member.newest, step.count)));
    }
    Ok(step)
}
