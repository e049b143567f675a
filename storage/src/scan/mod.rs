//! Scans. No key is compared with another: a scan is the segments without their hidden positions, and then the
//! write caches without theirs. Only a [walk](TableView::walk) over a few rows merges them.

mod chosen;
mod packed;
mod partitions;
mod read_ahead;
mod segment_rows;
mod sieve;
mod sifter;
mod walk;
mod write_cache_rows;

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, BooleanBufferBuilder};
use arrow::buffer::BooleanBuffer;
use arrow::compute::FilterBuilder;
use es2_types::expr::Predicate;
use es2_types::key::KeyRange;
use es2_types::{Error, Result};
use parking_lot::Mutex;
use roaring::RoaringBitmap;

pub use chosen::{Feed, Pick, RowRef, Source};
use partitions::Only;
pub(crate) use segment_rows::{SegmentRows, Step};
pub use sieve::{KeySet, Sieve};
use sifter::Sifter;

use crate::cluster::{Job, Part};
use crate::files::FileId;
use crate::segment::Times;
use crate::write_cache::CHUNK_VERSIONS;
use crate::{Member, Segment, TableView, Timestamp};

/// The worker that does [`TableView::scan`].
pub const PLAIN_SCAN: &str = "scan";

/// What a scan returns.
#[derive(Clone, Debug, Default)]
pub struct ScanSpec {
    /// Stored columns, in the order wanted.
    pub columns: Vec<usize>,
    /// The condition that rows must meet.
    pub predicate: Option<Predicate>,
}

impl ScanSpec {
    /// The columns that the condition tests.
    pub fn tested(&self) -> &[usize] {
        self.predicate.as_ref().map_or(&[], Predicate::columns)
    }

    /// Those, and then the ones that it returns.
    pub fn involved(&self) -> impl Iterator<Item = usize> {
        self.tested().iter().chain(&self.columns).copied()
    }

    fn untested(&self) -> Self {
        Self { columns: self.columns.clone(), predicate: None }
    }
}

/// Some rows of a scan. The count stands apart because there may be no column.
pub type Rows = (usize, Vec<ArrayRef>);

/// One part of a plan.
pub enum Work {
    /// To scan a segment or a write cache.
    Scan(Source),
    /// To scan some versions of a write cache.
    Versions(usize, Range<usize>),
    /// To read some rows, and test them unless that is `true`.
    Rows(Vec<RowRef>, bool),
    /// To read what a feed chooses: of one segment, if that is given.
    Feed(Box<dyn Feed>, Option<usize>),
    /// To look up encoded keys. The view must be of the present.
    Keys(Vec<Vec<u8>>),
}

#[derive(Clone)]
enum Morsel {
    Segment(Box<SegmentRows>),
    /// Versions of the view's layer with this index, in commit order.
    Versions(usize, Range<usize>),
    /// Keys of the view's layer with this index.
    KeyRange(usize, KeyRange),
    /// Keys to look up, the last first.
    Keys(Vec<Vec<u8>>),
    Rows(Vec<RowRef>, bool),
    Feed(Box<dyn Feed>, Option<Arc<Segment>>),
    /// Rows from other nodes, with their partition if they have only one.
    Part(Arc<Mutex<Box<dyn Part>>>, Option<usize>),
    Failure(Error),
}

impl Morsel {
    fn rows(&self) -> usize {
        match self {
            Self::Segment(segment) => segment.rows.len(),
            Self::Versions(_, versions) => versions.len(),
            Self::Feed(_, Some(segment)) => segment.rows() as usize,
            Self::KeyRange(..) | Self::Keys(_) | Self::Rows(..) | Self::Feed(_, None) => 1,
            Self::Part(..) | Self::Failure(_) => 1,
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
    only: Option<Only>,
    /// Is there if a query reads it.
    sifter: Option<Arc<Sifter>>,
    morsels: VecDeque<Morsel>,
}

impl TableView {
    /// The few keys outside which no row meets a condition, if it names them and they can be looked up.
    pub fn named_keys(&self, predicate: Option<&Predicate>) -> Option<Vec<Vec<u8>>> {
        predicate.filter(|_| !self.is_past())?.keys(&self.def().key)
    }

    /// Plans a scan that uses no index.
    pub fn scan(self, spec: ScanSpec) -> Result<Cursor> {
        if self.is_distributed() {
            let parts = self.ask_owners(Job { worker: PLAIN_SCAN, spec: spec.clone(), argument: Vec::new() })?;
            return Ok(self.scan_parts(spec, parts));
        }
        let plan = self
            .named_keys(spec.predicate.as_ref())
            .map_or_else(|| self.whole(spec.predicate.as_ref()), |keys| vec![Work::Keys(keys)]);
        self.scan_by(spec, plan)
    }

    /// A scan of the rows that its owners give.
    pub fn scan_parts(self, spec: ScanSpec, parts: Vec<Box<dyn Part>>) -> Cursor {
        let morsels = parts.into_iter().map(|part| Morsel::Part(Arc::new(part.into()), None)).collect();
        Cursor { view: self, spec: Arc::new(spec), only: None, sifter: None, morsels }
    }

    /// The plan that scans every segment and write cache that can have a match.
    pub fn whole(&self, predicate: Option<&Predicate>) -> Vec<Work> {
        let segments = self.candidates(predicate).into_iter().map(Source::Segment);
        segments.chain((0..self.layers.len()).map(Source::Layer)).map(Work::Scan).collect()
    }

    /// The segments that can have a row which it sees and which meets a condition.
    pub fn candidates(&self, predicate: Option<&Predicate>) -> Vec<usize> {
        let (time, partitions) = (self.time(), self.matching_partitions(predicate));
        let may_match = |(_, member): &(usize, &Member)| {
            member.oldest <= time
                && (member.last_death > time
                    || member.live_rows() > 0 && member.segment.meta.times != Times::BeginAndEnd)
                && partitions[member.segment.partitions.clone()].contains(&true)
                && predicate.is_none_or(|predicate| member.may_match(predicate))
        };
        self.table
            .members
            .iter()
            .chain(&self.table.history)
            .enumerate()
            .filter(may_match)
            .map(|(segment, _)| segment)
            .collect()
    }

    /// Opens a scan by a plan, which must give each row that meets the condition once.
    pub fn scan_by(self, spec: ScanSpec, plan: Vec<Work>) -> Result<Cursor> {
        let morsel = |work| {
            Ok(match work {
                Work::Scan(Source::Segment(segment)) => Morsel::Segment(self.rows_of(segment)?.into()),
                Work::Scan(Source::Layer(index)) => {
                    let (layer, range) =
                        (&self.layers[index], spec.predicate.as_ref().map(|it| it.key_range(&self.def().key)));
                    // Following keys costs far more a row than reading columns does, so it is for ranges that are short.
                    let is_short = |range: &KeyRange| {
                        *range != KeyRange::default()
                            && layer.cache.versions.read().keys_in(range).count() < CHUNK_VERSIONS
                    };
                    range
                        .filter(is_short)
                        .map_or(Morsel::Versions(index, 0..layer.prefix), |range| Morsel::KeyRange(index, range))
                }
                Work::Versions(layer, versions) => Morsel::Versions(layer, versions),
                Work::Rows(rows, is_exact) => Morsel::Rows(rows, is_exact),
                Work::Feed(feed, segment) => {
                    Morsel::Feed(feed, segment.map(|segment| self.member(segment).segment.clone()))
                }
                Work::Keys(keys) => Morsel::Keys(keys.into_iter().rev().collect()),
            })
        };
        let morsels = plan.into_iter().map(morsel).collect::<Result<_>>()?;
        Ok(Cursor { view: self, spec: Arc::new(spec), only: None, sifter: None, morsels })
    }

    fn time(&self) -> Timestamp {
        if self.is_past() { self.timestamp } else { Timestamp::END }
    }

    /// A reader of the rows of a segment that it sees.
    fn rows_of(&self, segment: usize) -> Result<SegmentRows> {
        let member = self.member(segment);
        Ok(SegmentRows::new(member, self.dead_in(member)?, self.time()))
    }

    /// The positions of a segment that had died by its time.
    pub(crate) fn dead_in(&self, member: &Member) -> Result<Arc<RoaringBitmap>> {
        let (mut dead, time) = (member.dead.clone(), self.time());
        if member.last_death > time && !dead.is_empty() {
            let revived = match self.revived.get() {
                Some(revived) => revived,
                None => self.alive_at(time).map(|alive| self.revived.get_or_init(|| Arc::new(alive)))?,
            };
            revived.get(&member.segment.id()).into_iter().for_each(|alive| dead = Arc::new(&*dead - alive));
        }
        Ok(dead)
    }

    /// For each partition, whether a row of it can meet a condition.
    pub fn matching_partitions(&self, predicate: Option<&Predicate>) -> Vec<bool> {
        let def = &self.table.def;
        def.partitioner
            .as_ref()
            .zip(predicate)
            .map_or(vec![true; def.partitions()], |(it, predicate)| it.matching(predicate))
    }

    /// The dead positions that were not yet dead at `time`.
    fn alive_at(&self, time: Timestamp) -> Result<HashMap<FileId, RoaringBitmap>> {
        let mut alive: HashMap<_, RoaringBitmap> = HashMap::new();
        for file in self.table.deaths.iter().filter(|file| file.latest > time) {
            for (segment, deaths) in file.read()? {
                *alive.entry(segment).or_default() |= deaths.after(time);
            }
        }
        for (segment, foreign) in self.table.restriction.iter().flat_map(|it| &it.foreign) {
            alive.entry(*segment).and_modify(|alive| *alive -= &**foreign);
        }
        Ok(alive)
    }
}

impl Cursor {
    /// The next rows, of which there is at least one. After an error, the scan must not go on.
    pub fn next_rows(&mut self) -> Result<Option<Rows>> {
        while let Some(morsel) = self.morsels.front() {
            let rows = match self.only.clone().filter(|_| morsel.home(&self.view.table.def).is_none()) {
                Some(only) => match self.step(&only.spec)? {
                    (0, _) => continue,
                    rows => only.select(&self.view.table.def, rows)?,
                },
                None => self.step(&self.spec.clone())?,
            };
            match rows {
                (0, _) => {}
                (count, columns) if self.sifter.is_some() => {
                    return Ok(Some((count, columns.iter().map(packed::as_view).collect::<Result<_>>()?)));
                }
                rows => return Ok(Some(rows)),
            }
        }
        Ok(None)
    }

    /// Reads on in the first morsel, or drops that if it is done. There may be no row, and then no column.
    fn step(&mut self, spec: &ScanSpec) -> Result<Rows> {
        let (view, mut morsels) = (&self.view, self.morsels.iter_mut());
        let step = match morsels.next() {
            Some(Morsel::Segment(segment)) => {
                segment.sifter.clone_from(&self.sifter);
                let step = segment.next(&view.layers, spec)?;
                let is_dense = segment.is_dense || spec.predicate.is_none();
                for next in morsels.take(segment.spare_fetches()) {
                    if let Morsel::Segment(next) = next {
                        next.start_ahead(spec, is_dense);
                    }
                }
                step
            }
            Some(Morsel::Versions(layer, versions)) => write_cache_rows::by_version(view, *layer, versions, spec)?,
            Some(Morsel::KeyRange(layer, range)) => write_cache_rows::by_key(view, *layer, range, spec)?,
            Some(Morsel::Keys(keys)) => write_cache_rows::look_up(view, keys, spec)?,
            Some(Morsel::Rows(rows, is_exact)) => {
                let rows = view.gather(rows, &if *is_exact { spec.untested() } else { spec.clone() })?;
                self.morsels.pop_front();
                return Ok(rows);
            }
            Some(Morsel::Feed(feed, _)) => match feed.next(view)? {
                Some(pick) => return self.put_in_front(pick, spec).map(|()| Rows::default()),
                None => None,
            },
            Some(Morsel::Part(part, _)) => match part.lock().next_rows()? {
                Some(rows) => return Ok(rows),
                None => None,
            },
            Some(Morsel::Failure(error)) => return Err(error.clone()),
            None => None,
        };
        if step.is_none() {
            self.morsels.pop_front();
        }
        Ok(step.map(|step| (step.count, step.columns)).unwrap_or_default())
    }

    fn put_in_front(&mut self, pick: Pick, spec: &ScanSpec) -> Result<()> {
        match pick {
            Pick::Rows { rows, is_exact } => self.morsels.push_front(Morsel::Rows(rows, is_exact)),
            Pick::Positions { segment, mut possible, sure } => {
                let (rows, is_exact) =
                    (self.view.rows_of(segment)?, sure.as_ref().is_none_or(|it| it.len() == possible.len()));
                // A count reads only the rows that are in doubt. Anything else would then decode pages twice.
                if let Some(sure) = sure.filter(|_| spec.columns.is_empty() && !is_exact) {
                    possible -= &sure;
                    self.morsels.push_front(Morsel::Segment(rows.clone().only(sure, true).into()));
                }
                self.morsels.push_front(Morsel::Segment(rows.only(possible, is_exact).into()));
            }
        }
        Ok(())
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
            self.with(morsels)
        };
        (1..=count.max(1)).rev().map(part).collect()
    }

    fn with(&self, morsels: VecDeque<Morsel>) -> Self {
        let (only, sifter) = (self.only.clone(), self.sifter.clone());
        Self { view: self.view.clone(), spec: self.spec.clone(), only, sifter, morsels }
    }

    /// Has it read through the cache of packed columns, and give text as Arrow's views. It may leave out rows that a
    /// sieve lacks.
    #[must_use]
    pub fn for_query(self, sieves: Vec<Sieve>) -> Self {
        for morsel in &self.morsels {
            if let Morsel::Part(part, _) = morsel {
                part.lock().for_query(&sieves);
            }
        }
        Self { sifter: Some(Arc::new(Sifter::new(self.view.def(), &self.spec, sieves))), ..self }
    }

    /// Divides what is left into pieces of a few row groups.
    pub fn pieces(mut self) -> Vec<Self> {
        let config = self.view.config();
        let (size, threads, mut pieces) = (2 * config.row_group_rows, config.threads, Vec::new());
        // A piece fetches ahead only within itself.
        if self.view.is_remote() && !self.view.is_distributed() {
            return self.split(threads);
        }
        while let Some(next) = self.morsels.front_mut() {
            let front = if next.rows() > size { next.split_front(size) } else { None };
            let piece = front.or_else(|| self.morsels.pop_front());
            pieces.push(self.with(piece.into_iter().collect()));
        }
        pieces
    }

    /// Whether its rows are sure to come in the order of their keys.
    pub fn is_in_key_order(&self) -> bool {
        self.morsels.len() == 1
            && matches!(&self.morsels[0], Morsel::Segment(it) if it.segment.meta.times != Times::BeginAndEnd)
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
