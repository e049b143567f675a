//! Scans. No key is compared with another: a scan is the segments without their hidden positions, and then the
//! write caches without theirs.

mod segment_rows;
mod write_cache_rows;

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, BooleanBufferBuilder};
use arrow::buffer::BooleanBuffer;
use arrow::compute::FilterBuilder;
use es2_types::Result;
use es2_types::expr::Predicate;
use es2_types::key::KeyRange;
use roaring::RoaringBitmap;

pub(crate) use segment_rows::{SegmentRows, Step};

use crate::files::FileId;
use crate::state::Member;
use crate::write_cache::CHUNK_VERSIONS;
use crate::{TableView, Timestamp};

/// What a scan returns.
#[derive(Clone, Debug, Default)]
pub struct ScanSpec {
    /// Stored columns, in the order wanted.
    pub columns: Vec<usize>,
    /// The condition that rows must meet.
    pub predicate: Option<Predicate>,
}

/// Some rows of a scan. The count stands apart because there may be no column.
pub type Rows = (usize, Vec<ArrayRef>);

#[derive(Clone)]
enum Morsel {
    Segment(SegmentRows),
    /// Versions of the view's layer with this index, in commit order.
    Versions(usize, Range<usize>),
    /// Keys of the view's layer with this index.
    KeyRange(usize, KeyRange),
    /// Keys to look up, the last first.
    Keys(Vec<Vec<u8>>),
}

impl Morsel {
    fn rows(&self) -> usize {
        match self {
            Self::Segment(segment) => segment.rows.len(),
            Self::Versions(_, versions) => versions.len(),
            Self::KeyRange(..) | Self::Keys(_) => 1,
        }
    }

    /// Takes off the first `rows`, which must be fewer than all.
    fn split_front(&mut self, rows: usize) -> Option<Self> {
        let mut front = self.clone();
        match (&mut front, self) {
            (Self::Segment(front), Self::Segment(rest)) => {
                rest.rows.start += rows as u32;
                front.rows.end = rest.rows.start;
            }
            (Self::Versions(_, front), Self::Versions(_, rest)) => {
                rest.start += rows;
                front.end = rest.start;
            }
            _ => return None,
        }
        Some(front)
    }
}

/// A scan, or a part of one.
pub struct Cursor {
    view: TableView,
    spec: Arc<ScanSpec>,
    morsels: VecDeque<Morsel>,
}

impl TableView {
    /// Plans a scan.
    pub fn scan(self, spec: ScanSpec) -> Result<Cursor> {
        let (table, predicate) = (&self.table, spec.predicate.as_ref());
        let keys = predicate.filter(|_| self.past.is_none()).and_then(|predicate| predicate.keys(&table.def.key));
        let mut morsels = VecDeque::new();
        if let Some(keys) = keys {
            morsels.push_back(Morsel::Keys(keys.into_iter().rev().collect()));
            return Ok(Cursor { view: self, spec: Arc::new(spec), morsels });
        }
        let time = self.past.unwrap_or(Timestamp::END);
        let mut revived = self.alive_at(time)?;
        let history = table.history.iter().filter(|member| member.last_death > time);
        let may_match =
            |member: &&Member| member.oldest <= time && predicate.is_none_or(|it| member.segment.may_match(it));
        for member in table.members.iter().chain(history).filter(may_match) {
            let dead = revived
                .remove(&member.segment.id())
                .map_or(member.dead.clone(), |alive| (&*member.dead - alive).into());
            if dead.len() < member.segment.rows().into() {
                morsels.push_back(Morsel::Segment(SegmentRows::new(member, dead, time)));
            }
        }
        let range = predicate.map(|predicate| predicate.key_range(&table.def.key)).unwrap_or_default();
        morsels.extend(self.layers.iter().enumerate().map(|(index, layer)| {
            // Following keys costs far more a row than reading columns does, so it is for ranges that are short.
            let is_short =
                range != KeyRange::default() && layer.cache.versions.read().keys_in(&range).count() < CHUNK_VERSIONS;
            if is_short { Morsel::KeyRange(index, range.clone()) } else { Morsel::Versions(index, 0..layer.prefix) }
        }));
        Ok(Cursor { view: self, spec: Arc::new(spec), morsels })
    }

    /// The dead positions that were not yet dead at `time`.
    fn alive_at(&self, time: Timestamp) -> Result<HashMap<FileId, RoaringBitmap>> {
        let mut alive: HashMap<_, RoaringBitmap> = HashMap::new();
        for file in self.table.deaths.iter().filter(|file| file.latest > time) {
            for (segment, deaths) in file.read()? {
                *alive.entry(segment).or_default() |= deaths.after(time);
            }
        }
        Ok(alive)
    }
}

impl Cursor {
    /// The next rows, of which there is at least one. After an error, the scan must not go on.
    pub fn next_rows(&mut self) -> Result<Option<Rows>> {
        let (view, spec) = (&self.view, &*self.spec);
        while let Some(morsel) = self.morsels.front_mut() {
            let step = match morsel {
                Morsel::Segment(segment) => segment.next(&view.layers, spec)?.map(|step| (step.count, step.columns)),
                Morsel::Versions(layer, versions) => write_cache_rows::by_version(view, *layer, versions, spec)?,
                Morsel::KeyRange(layer, range) => write_cache_rows::by_key(view, *layer, range, spec)?,
                Morsel::Keys(keys) => write_cache_rows::look_up(view, keys, spec)?,
            };
            match step {
                Some((0, _)) => {}
                Some(rows) => return Ok(Some(rows)),
                None => drop(self.morsels.pop_front()),
            }
        }
        Ok(None)
    }

    /// Divides what is left into `count` consecutive parts of about equal size, some of which may be empty.
    pub fn split(mut self, count: usize) -> Vec<Self> {
        let mut rows_left: usize = self.morsels.iter().map(Morsel::rows).sum();
        let part = |parts_left: usize| {
            let (mut wanted, mut morsels) = (rows_left.div_ceil(parts_left), VecDeque::new());
            while let Some(next) = self.morsels.front_mut().filter(|_| wanted > 0) {
                let front = if next.rows() > wanted { next.split_front(wanted) } else { None };
                let Some(taken) = front.or_else(|| self.morsels.pop_front()) else { break };
                (wanted, rows_left) = (wanted.saturating_sub(taken.rows()), rows_left - taken.rows());
                morsels.push_back(taken);
            }
            Self { view: self.view.clone(), spec: self.spec.clone(), morsels }
        };
        (1..=count.max(1)).rev().map(part).collect()
    }
}

/// Appends a range that starts no earlier than the last one ends, and joins the two if they touch.
pub(crate) fn push_range(ranges: &mut Vec<Range<u32>>, range: Range<u32>) {
    match ranges.last_mut() {
        Some(last) if last.end == range.start => last.end = range.end,
        _ => ranges.push(range),
    }
}

/// One bit for each row of `ranges`, set unless the row is in one of `hidden`.
fn not_hidden(ranges: &[Range<u32>], hidden: &[Arc<RoaringBitmap>]) -> BooleanBuffer {
    let mut mask = BooleanBufferBuilder::new(0);
    for range in ranges {
        let offset = mask.len();
        mask.append_n(range.len(), true);
        for positions in hidden {
            positions
                .range(range.clone())
                .for_each(|position| mask.set_bit(offset + (position - range.start) as usize, false));
        }
    }
    mask.finish()
}

/// The rows of `columns` that are set in `mask`.
pub(crate) fn keep(columns: Vec<ArrayRef>, mask: &BooleanBuffer) -> Result<Vec<ArrayRef>> {
    if columns.is_empty() || mask.count_set_bits() == mask.len() {
        return Ok(columns);
    }
    let filter = FilterBuilder::new(&BooleanArray::new(mask.clone(), None));
    let filter = if columns.len() > 1 { filter.optimize() } else { filter }.build();
    columns.iter().map(|column| Ok(filter.filter(column)?)).collect()
}
