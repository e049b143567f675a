//! Scanning a segment, one row group at a time: skip pages by their bounds, test the condition on its own columns,
//! and only then read the other columns, from the pages that have a match.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanBufferBuilder};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::Int64Type;
use es2_types::Result;
use es2_types::expr::Predicate;
use roaring::RoaringBitmap;

use super::read_ahead::ReadAhead;
use super::sifter::{Sifted, Sifter};
use super::{ScanSpec, keep, not_hidden, push_range};
use crate::members::Member;
use crate::segment::{SegmentReader, Times};
use crate::view::Layer;
use crate::{Segment, Timestamp};

/// How many row groups a scan has fetched ahead of it.
pub(super) const READ_AHEAD: usize = 3;

/// The positions of a segment that a scan has yet to read.
#[derive(Clone)]
pub(crate) struct SegmentRows {
    pub(super) segment: Arc<Segment>,
    pub(super) rows: Range<u32>,
    dead: Arc<RoaringBitmap>,
    /// The snapshot's time, if some rows were committed after it or replaced before.
    time: Option<Timestamp>,
    /// The open files and all that hides their rows, from the first step on.
    opened: Option<(SegmentReader, Vec<Arc<RoaringBitmap>>)>,
    /// A step ends with the page that has this many rows, or else with the row group.
    step_rows: u32,
    /// The positions that an index has chosen, and whether they are known to meet the condition.
    only: Option<Arc<RoaringBitmap>>,
    is_exact: bool,
    ahead: ReadAhead,
    /// Whether the last step needed the columns that the condition does not test, from most of its pages.
    pub(super) is_dense: bool,
    /// Is there if a query reads it. Its steps then have no positions.
    pub(super) sifter: Option<Arc<Sifter>>,
    sifted: Option<Sifted>,
}

/// The outcome of one step.
#[derive(Default)]
pub(crate) struct Step {
    pub count: usize,
    pub columns: Vec<ArrayRef>,
    pub(super) ranges: Vec<Range<u32>>,
    /// Which rows of `ranges` matched.
    pub(super) mask: Option<BooleanBuffer>,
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
        Self { time, step_rows: u32::MAX, ..Self::in_steps(&segment, dead) }
    }

    /// All the rows that are not in `dead`, a few pages at a time.
    pub fn in_steps(segment: &Arc<Segment>, dead: Arc<RoaringBitmap>) -> Self {
        const STEP_BYTES: u64 = 1 << 20;
        let step_rows =
            (STEP_BYTES * u64::from(segment.rows()) / segment.meta.decoded_bytes.max(1)).clamp(1, 8192) as u32;
        let (rows, ahead) = (0..segment.rows(), ReadAhead::default());
        Self {
            rows,
            segment: segment.clone(),
            dead,
            time: None,
            opened: None,
            step_rows,
            only: None,
            is_exact: false,
            ahead,
            is_dense: false,
            sifter: None,
            sifted: None,
        }
    }

    /// Reads just the rows at `positions`.
    pub fn at(member: &Member, positions: &RoaringBitmap) -> Self {
        Self::in_steps(&member.segment, Arc::new(member.positions_except(positions)))
    }

    /// Reads no other positions than these. If it `is_exact`, it does not test them.
    pub(super) fn only(self, positions: RoaringBitmap, is_exact: bool) -> Self {
        let rows =
            positions.min().zip(positions.max()).map_or(0..0, |(first, last)| first..self.rows.end.min(last + 1));
        Self { rows, only: Some(Arc::new(positions)), is_exact, ..self }
    }

    /// The whole count at once, if that needs no row to be read.
    fn count(&mut self, layers: &[Layer], spec: &ScanSpec) -> Result<Option<usize>> {
        let is_free = self.is_exact && spec.columns.is_empty() && self.time.is_none();
        let Some(mut positions) = self.only.as_deref().filter(|_| is_free).map(|only| only - &*self.dead) else {
            return Ok(None);
        };
        for layer in layers {
            positions -= &*layer.cache.hidden_in_segment(layer.prefix, &self.segment, 0)?;
        }
        Ok(Some(positions.range_cardinality(std::mem::take(&mut self.rows)) as usize))
    }

    /// Starts to open the segment and to fetch its first rows.
    pub(super) fn start_ahead(&mut self, spec: &ScanSpec, is_dense: bool) {
        self.ahead.request(&self.segment, self.rows.clone(), &self.only, spec, is_dense);
    }

    /// If it waits for a remote store: how many of the fetches that a scan keeps ahead fall past its end.
    pub(super) fn spare_fetches(&self) -> usize {
        let Some((reader, _)) = self.opened.as_ref().filter(|it| it.0.is_cold() || self.ahead.has_begun()) else {
            return 0;
        };
        let left = reader
            .directory()
            .groups
            .iter()
            .filter(|it| it.rows.end > self.rows.start && it.rows.start < self.rows.end);
        READ_AHEAD.saturating_sub(left.count())
    }

    /// The next step, which may have no row; `None` at the end. Every call must have the same `spec`.
    pub fn next(&mut self, layers: &[Layer], spec: &ScanSpec) -> Result<Option<Step>> {
        match self.sifted.as_mut().map(Sifted::next).transpose()?.flatten() {
            Some(step) => return Ok(Some(step)),
            None => self.sifted = None,
        }
        if let Some(only) = &self.only {
            self.rows.start = only.range(self.rows.start..).next().unwrap_or(u32::MAX).min(self.rows.end);
        }
        if self.rows.is_empty() {
            return Ok(None);
        }
        if let Some(count) = self.count(layers, spec)? {
            return Ok(Some(Step { count, ..Step::default() }));
        }
        let untested = self.is_exact.then(|| spec.untested());
        let spec = untested.as_ref().unwrap_or(spec);
        let (segment, start) = (&self.segment, self.rows.start);
        let fetched = self.ahead.take(start);
        let (reader, hidden) = match &mut self.opened {
            Some(opened) => opened,
            unopened => {
                let (reader, mut hidden) = (segment.open(spec.involved())?, vec![self.dead.clone()]);
                // A history segment's rows ended before any write cache began.
                for layer in layers.iter().filter(|_| segment.meta.times != Times::BeginAndEnd) {
                    hidden.push(layer.cache.hidden_in_segment(layer.prefix, segment, reader.first_group())?);
                }
                unopened.insert((reader, hidden))
            }
        };
        fetched.into_iter().for_each(|fetched| reader.receive(fetched));
        let (reader, directory) = (&*reader, reader.directory());
        let group = directory.group_of_row(start);
        if reader.is_cold() || self.ahead.has_begun() {
            // A merge has many inputs, and each gets less.
            let depth = if self.step_rows == u32::MAX { READ_AHEAD } else { 1 };
            let is_dense = self.is_dense || spec.predicate.is_none() && self.dead.len() < u64::from(segment.rows() / 2);
            let later = directory.groups[group + 1..].iter().map(|next| &next.rows);
            for next in later
                .filter(|&rows| self.only.as_ref().is_none_or(|it| it.range(rows.clone()).next().is_some()))
                .take(depth)
            {
                self.ahead.request(segment, next.start..self.rows.end, &self.only, spec, is_dense);
            }
        }
        let last = start.saturating_add(self.step_rows).min(directory.groups[group].rows.end) - 1;
        let rows = start..directory.page_rows(directory.page_of_row(last)).end.min(self.rows.end);
        (self.rows.start, self.is_dense) = (rows.end, false);

        let ranges = pages_to_read(reader, rows, self.only.as_deref(), spec.predicate.as_ref());
        let candidates: usize = ranges.iter().map(|rows| rows.len()).sum();
        let mut mask = not_hidden(&ranges, hidden);
        if let Some(only) = &self.only {
            mask = &mask & &!&not_hidden(&ranges, std::slice::from_ref(only));
        }
        let (ranges, mut mask) = pages_with_a_match(reader, &ranges, &mask);
        if let Some(time) = self.time.filter(|_| !ranges.is_empty()) {
            mask = &mask & &existed_at(reader, &ranges, time)?;
        }
        if let Some(sifter) = self.sifter.as_ref().filter(|it| it.serves(reader, &ranges, spec)) {
            let sifted = sifter.sift(reader, &ranges, &mask, spec)?;
            (self.is_dense, self.sifted) = (sifted.is_dense, Some(sifted));
            return Ok(Some(Step::default()));
        }
        let tested = spec.tested();
        let tested_columns = reader.read(&ranges, tested)?;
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
        let (ranges, mask) = pages_with_a_match(reader, &ranges, &mask);
        self.is_dense = 2 * mask.len() > candidates;
        let others: Vec<_> = spec.columns.iter().copied().filter(|column| slot(column).is_none()).collect();
        let mut others = keep(reader.read(&ranges, &others)?, &mask)?.into_iter();
        let columns =
            spec.columns.iter().filter_map(|column| if slot(column).is_some() { reused.next() } else { others.next() });
        Ok(Some(Step { count, columns: columns.collect(), ranges, mask: Some(mask) }))
    }
}

/// The parts of `rows`, all in one row group, on pages that have one of `only`, or else whose bounds can match.
pub(super) fn pages_to_read(
    reader: &SegmentReader,
    rows: Range<u32>,
    only: Option<&RoaringBitmap>,
    predicate: Option<&Predicate>,
) -> Vec<Range<u32>> {
    let Some(only) = only else { return reader.matching_pages(rows, predicate) };
    let (directory, mut ranges, mut start) = (reader.directory(), Vec::new(), rows.start);
    while let Some(position) = only.range(start..rows.end).next() {
        let page = directory.page_rows(directory.page_of_row(position));
        start = page.end.min(rows.end);
        push_range(&mut ranges, page.start.max(rows.start)..start);
    }
    ranges
}

/// The parts of `ranges` on pages that have a row set in `mask`, and the mask of those parts.
pub(super) fn pages_with_a_match(
    reader: &SegmentReader,
    ranges: &[Range<u32>],
    mask: &BooleanBuffer,
) -> (Vec<Range<u32>>, BooleanBuffer) {
    let (mut kept, mut kept_mask, mut offset) = (Vec::new(), BooleanBufferBuilder::new(mask.len()), 0);
    for range in ranges {
        for page in reader.directory().page_of_row(range.start)..=reader.directory().page_of_row(range.end - 1) {
            let page = reader.directory().page_rows(page);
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

fn existed_at(reader: &SegmentReader, ranges: &[Range<u32>], time: Timestamp) -> Result<BooleanBuffer> {
    let columns: Vec<_> = (reader.segment.begin_column()..).take(reader.segment.meta.times as usize).collect();
    let times = reader.read(ranges, &columns)?;
    let times: Vec<&[i64]> = times.iter().map(|column| &column.as_primitive::<Int64Type>().values()[..]).collect();
    let (begins, ends, time) =
        (times.first().ok_or_else(|| reader.damaged("it has no commit times"))?, times.get(1), time.0 as i64);
    Ok(BooleanBuffer::collect_bool(begins.len(), |row| begins[row] <= time && ends.is_none_or(|ends| time < ends[row])))
}
