//! Scanning a segment, one row group at a time: skip pages by their bounds, test the condition on its own columns,
//! and only then read the other columns, from the pages that have a match.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanBufferBuilder};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::Int64Type;
use es2_types::Result;
use roaring::RoaringBitmap;

use super::{ScanSpec, keep, not_hidden, push_range};
use crate::segment::{SegmentFile, Times};
use crate::state::Member;
use crate::view::Layer;
use crate::{Segment, Timestamp};

/// The positions of a segment that a scan has yet to read.
#[derive(Clone)]
pub(crate) struct SegmentRows {
    segment: Arc<Segment>,
    pub(super) rows: Range<u32>,
    dead: Arc<RoaringBitmap>,
    /// The snapshot's time, if some rows were committed after it or replaced before.
    time: Option<Timestamp>,
    /// The open file and all that hides its rows, from the first step on.
    opened: Option<(Arc<SegmentFile>, Vec<Arc<RoaringBitmap>>)>,
    /// A step ends with the page that has this many rows, or else with the row group.
    step_rows: u32,
}

/// The outcome of one step.
#[derive(Default)]
pub(crate) struct Step {
    pub count: usize,
    pub columns: Vec<ArrayRef>,
    ranges: Vec<Range<u32>>,
    /// Which rows of `ranges` matched.
    mask: Option<BooleanBuffer>,
}

impl Step {
    pub fn positions(&self) -> impl Iterator<Item = u32> {
        let all = self.ranges.iter().flat_map(Range::clone);
        all.zip(self.mask.iter().flatten()).filter_map(|(position, matched)| matched.then_some(position))
    }
}

impl SegmentRows {
    pub fn new(member: &Member, dead: Arc<RoaringBitmap>, time: Timestamp) -> Self {
        let segment = member.segment.clone();
        let time = (member.newest > time || segment.meta.times == Times::BeginAndEnd).then_some(time);
        Self { rows: 0..segment.rows(), segment, dead, time, opened: None, step_rows: u32::MAX }
    }

    /// All the rows that are not in `dead`, a few pages at a time.
    pub fn in_steps(segment: &Arc<Segment>, dead: Arc<RoaringBitmap>) -> Self {
        const STEP_BYTES: u64 = 1 << 20;
        let step_rows =
            (STEP_BYTES * u64::from(segment.rows()) / segment.meta.decoded_bytes.max(1)).clamp(1, 8192) as u32;
        Self { rows: 0..segment.rows(), segment: segment.clone(), dead, time: None, opened: None, step_rows }
    }

    /// The next step, which may have no row; `None` at the end.
    pub fn next(&mut self, layers: &[Layer], spec: &ScanSpec) -> Result<Option<Step>> {
        if self.rows.is_empty() {
            return Ok(None);
        }
        let segment = &self.segment;
        let (file, hidden) = match &mut self.opened {
            Some(opened) => opened,
            unopened => {
                let mut hidden = vec![self.dead.clone()];
                // A history segment's rows ended before any write cache began.
                for layer in layers.iter().filter(|_| segment.meta.times != Times::BeginAndEnd) {
                    hidden.push(layer.cache.hidden_in_segment(layer.prefix, segment)?);
                }
                unopened.insert((segment.open()?, hidden))
            }
        };
        let (directory, start) = (&file.directory, self.rows.start);
        let last =
            start.saturating_add(self.step_rows).min(directory.groups[directory.group_of_row(start)].rows.end) - 1;
        let end = directory.page_rows(directory.page_of_row(last)).end;
        let rows = start..end.min(self.rows.end);
        self.rows.start = rows.end;

        let ranges = match &spec.predicate {
            Some(predicate) => segment.matching_pages(file, rows, predicate),
            None => vec![rows],
        };
        let (ranges, mut mask) = pages_with_a_match(file, &ranges, &not_hidden(&ranges, hidden));
        if let Some(time) = self.time.filter(|_| !ranges.is_empty()) {
            mask = &mask & &existed_at(segment, file, &ranges, time)?;
        }
        let tested = spec.predicate.as_ref().map_or(&[][..], |predicate| predicate.columns());
        let tested_columns = file.read(&ranges, tested)?;
        if let Some(predicate) = spec.predicate.as_ref().filter(|_| !ranges.is_empty()) {
            mask = predicate.select(&tested_columns, &mask)?;
        }
        let count = mask.count_set_bits();
        if count == 0 {
            return Ok(Some(Step::default()));
        }

        let slot = |column: &usize| tested.iter().position(|tested| tested == column);
        let reused = spec.columns.iter().filter_map(slot).map(|slot| tested_columns[slot].clone());
        let mut reused = keep(reused.collect(), &mask)?.into_iter();
        let (ranges, mask) = pages_with_a_match(file, &ranges, &mask);
        let others: Vec<_> = spec.columns.iter().copied().filter(|column| slot(column).is_none()).collect();
        let mut others = keep(file.read(&ranges, &others)?, &mask)?.into_iter();
        let columns =
            spec.columns.iter().filter_map(|column| if slot(column).is_some() { reused.next() } else { others.next() });
        Ok(Some(Step { count, columns: columns.collect(), ranges, mask: Some(mask) }))
    }
}

/// The parts of `ranges` on pages that have a row set in `mask`, and the mask of those parts.
fn pages_with_a_match(
    file: &SegmentFile,
    ranges: &[Range<u32>],
    mask: &BooleanBuffer,
) -> (Vec<Range<u32>>, BooleanBuffer) {
    let (mut kept, mut kept_mask, mut offset) = (Vec::new(), BooleanBufferBuilder::new(mask.len()), 0);
    for range in ranges {
        for page in file.directory.page_of_row(range.start)..=file.directory.page_of_row(range.end - 1) {
            let page = file.directory.page_rows(page);
            let rows = page.start.max(range.start)..page.end.min(range.end);
            let bits = mask.slice(offset, rows.len());
            offset += rows.len();
            if bits.count_set_bits() > 0 {
                push_range(&mut kept, rows);
                kept_mask.append_buffer(&bits);
            }
        }
    }
    (kept, kept_mask.finish())
}

fn existed_at(segment: &Segment, file: &SegmentFile, ranges: &[Range<u32>], time: Timestamp) -> Result<BooleanBuffer> {
    let columns: Vec<_> = (segment.begin_column()..).take(segment.meta.times as usize).collect();
    let times = file.read(ranges, &columns)?;
    let times: Vec<&[i64]> = times.iter().map(|column| &column.as_primitive::<Int64Type>().values()[..]).collect();
    let (begins, ends, time) =
        (times.first().ok_or_else(|| file.damaged("it has no commit times"))?, times.get(1), time.0 as i64);
    Ok(BooleanBuffer::collect_bool(begins.len(), |row| begins[row] <= time && ends.is_none_or(|ends| time < ends[row])))
}
