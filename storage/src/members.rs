//! A table's segments, arranged by partition and by run.
//!
//! A segment's *home* is the partition that has all its rows. It is *mixed* if it has none: it is too small to divide,
//! or the partitions have changed since it was written.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arrow::array::ArrayRef;
use es2_catalog::{IndexId, Place, TableDef};
use es2_types::Result;
use es2_types::cell::Cell;
use es2_types::expr::Predicate;
use foldhash::HashMap;
use roaring::RoaringBitmap;

use crate::context::Context;
use crate::files::FileId;
use crate::scan::SegmentRows;
use crate::{IndexFile, ScanSpec, Segment, Timestamp};

/// A segment as part of a table.
#[derive(Clone)]
pub struct Member {
    pub(crate) segment: Arc<Segment>,
    /// The key ranges of a run's segments do not overlap, whatever their homes come to be.
    pub(crate) run: u64,
    /// No row was committed before this.
    pub(crate) oldest: Timestamp,
    /// No row was committed after this. It serves as the commit time of rows that do not have their own.
    pub(crate) newest: Timestamp,
    pub(crate) dead: Arc<RoaringBitmap>,
    /// No row died after this.
    pub(crate) last_death: Timestamp,
    /// At most one for each index of its definition.
    pub(crate) indexes: Vec<Arc<IndexFile>>,
}

impl Member {
    pub(crate) fn new(segment: Arc<Segment>, run: u64, oldest: Timestamp, newest: Timestamp) -> Self {
        Self {
            segment,
            run,
            oldest,
            newest,
            dead: Arc::default(),
            last_death: Timestamp::default(),
            indexes: Vec::new(),
        }
    }

    /// A segment that is only to be merged.
    pub(crate) fn unplaced(segment: Arc<Segment>) -> Self {
        Self::new(segment, 0, Timestamp::default(), Timestamp::default())
    }

    pub(crate) fn under(&self, def: &Arc<TableDef>) -> Self {
        let indexes = self.indexes.iter().filter(|file| def.indexes.iter().any(|index| index.id == file.meta.index));
        Self { segment: self.segment.under(def), indexes: indexes.cloned().collect(), dead: self.dead.clone(), ..*self }
    }

    /// A number that no other segment has.
    pub fn id(&self) -> u64 {
        self.segment.id().0
    }

    /// The partition that has all its rows, if one has.
    #[inline]
    pub fn home(&self) -> Option<usize> {
        self.segment.home()
    }

    /// How many rows it has, dead ones too.
    #[inline]
    pub fn rows(&self) -> u32 {
        self.segment.rows()
    }

    /// Whether a position is not dead. A write cache may still hide it.
    #[inline]
    pub fn is_live(&self, position: u32) -> bool {
        !self.dead.contains(position)
    }

    /// Its file of an index.
    #[inline]
    pub fn index(&self, index: IndexId) -> Option<&IndexFile> {
        self.indexes.iter().find(|file| file.meta.index == index).map(|file| &**file)
    }

    /// The decoded size of its average row.
    pub fn row_bytes(&self) -> usize {
        (self.segment.meta.decoded_bytes / u64::from(self.rows().max(1))) as usize
    }

    /// The size of its files, without those of indexes.
    pub fn file_bytes(&self) -> u64 {
        self.segment.file_bytes()
    }

    /// For the first file that a read of `columns` needs: whether it is open, and the share that the disk cache has.
    pub fn readiness(&self, columns: impl Iterator<Item = usize>) -> (bool, f64) {
        let group = self.segment.groups_of(columns)[0];
        let file = &self.segment.files[group];
        (file.context.caches.files.contains_key(&file.id), file.share_on_disk(self.segment.meta.files[group].bytes))
    }

    /// Whether any row can meet a condition, by the statistics in the manifest.
    pub fn may_match(&self, predicate: &Predicate) -> bool {
        self.segment.may_match(predicate)
    }

    /// The same for a value in a column.
    pub fn may_have(&self, column: usize, value: Cell<'_>) -> bool {
        self.segment.statistics()[column].zone().may_have(value)
    }

    /// The share of its rows that are on pages whose bounds let them meet a condition.
    pub fn share_of_pages(&self, predicate: &Predicate) -> Result<f64> {
        let reader = self.segment.open(predicate.columns().iter().copied())?;
        let pages =
            reader.directory().groups.iter().flat_map(|it| reader.matching_pages(it.rows.clone(), Some(predicate)));
        Ok(pages.map(|rows| rows.len()).sum::<usize>() as f64 / f64::from(self.rows().max(1)))
    }

    /// Gives `each` some columns of all its rows, dead ones too, a few at a time and with the first one's position.
    pub fn read_all(&self, columns: Vec<usize>, mut each: impl FnMut(u32, &[ArrayRef]) -> Result<()>) -> Result<()> {
        let (mut rows, spec, mut first) =
            (SegmentRows::in_steps(&self.segment, Arc::default()), ScanSpec { columns, predicate: None }, 0);
        while let Some(step) = rows.next(&[], &spec)? {
            each(first, &step.columns)?;
            first += step.count as u32;
        }
        Ok(())
    }

    /// How many of its rows are not dead.
    #[inline]
    pub fn live_rows(&self) -> u64 {
        u64::from(self.segment.rows()).saturating_sub(self.dead.len())
    }

    pub(crate) fn live_bytes(&self) -> u64 {
        self.segment.meta.decoded_bytes * self.live_rows() / u64::from(self.segment.rows().max(1))
    }

    /// All its positions, dead or not, but those in `positions`.
    pub(crate) fn positions_except(&self, positions: &RoaringBitmap) -> RoaringBitmap {
        let mut all = RoaringBitmap::new();
        all.insert_range(0..self.segment.rows());
        all - positions
    }
}

/// Numbers the runs of new segments, one for each home.
#[derive(Default)]
pub(crate) struct NewRuns(pub HashMap<Option<usize>, u64>);

impl NewRuns {
    /// `segments` must be seen under the definition that they were written under.
    pub fn place(
        &mut self,
        context: &Context,
        segments: Vec<Arc<Segment>>,
        (oldest, newest): (Timestamp, Timestamp),
    ) -> Vec<Member> {
        let member = |segment: Arc<Segment>| {
            let run = *self.0.entry(segment.home()).or_insert_with(|| context.new_id());
            Member::new(segment, run, oldest, newest)
        };
        segments.into_iter().map(member).collect()
    }
}

/// The segments that hold a table's current rows: the mixed ones and then each partition's, by run and then by key.
#[derive(Clone, Default)]
pub(crate) struct Members {
    all: Vec<Member>,
    /// A run whose segments have come to have several homes counts as one in each.
    runs: Vec<Range<usize>>,
    /// Where the mixed runs end, and then each partition's.
    ends: Vec<usize>,
    by_id: HashMap<FileId, usize>,
    /// Tells it from every other set in this process.
    pub generation: u64,
}

impl Members {
    pub fn new(def: &Arc<TableDef>, mut all: Vec<Member>) -> Self {
        static GENERATIONS: AtomicU64 = AtomicU64::new(1);
        all.iter_mut()
            .filter(|member| !Arc::ptr_eq(&member.segment.def, def))
            .for_each(|member| *member = member.under(def));
        let run = |member: &Member| (member.segment.home(), member.run);
        all.sort_by(|a, b| (run(a), &a.segment.meta.min_key).cmp(&(run(b), &b.segment.meta.min_key)));
        let mut end = 0;
        let runs = all.chunk_by(|a, b| run(a) == run(b)).map(|run| {
            end += run.len();
            end - run.len()..end
        });
        let runs: Vec<_> = runs.collect();
        let ends = homes(def).map(|home| runs.partition_point(|run| all[run.start].segment.home() <= home)).collect();
        let by_id = all.iter().enumerate().map(|(index, member)| (member.segment.id(), index)).collect();
        Self { runs, ends, by_id, all, generation: GENERATIONS.fetch_add(1, Ordering::Relaxed) }
    }

    /// The runs of a partition, or the mixed ones, the oldest first.
    #[inline]
    pub fn runs(&self, home: Option<usize>) -> impl DoubleEndedIterator<Item = &[Member]> {
        let end = |index: usize| self.ends.get(index).copied().unwrap_or(0);
        let runs = home.map_or(0..end(0), |partition| end(partition)..end(partition + 1));
        self.runs[runs].iter().map(|run| &self.all[run.clone()])
    }

    #[inline]
    pub fn by_id(&self, id: FileId) -> Option<&Member> {
        self.by_id.get(&id).map(|&index| &self.all[index])
    }

    /// The segments that may hold `key`, mostly the newest first.
    pub fn covering<'a>(&'a self, key: &[u8]) -> impl Iterator<Item = &'a Member> {
        let partitioner = self.all.first().and_then(|member| member.segment.def.partitioner.as_ref());
        let partition = partitioner.map_or(0, |partitioner| partitioner.partition_of_key(key, &mut Place::new()));
        self.runs(None).rev().chain(self.runs(Some(partition)).rev()).filter_map(move |run| {
            let member = run.get(run.partition_point(|member| &member.segment.meta.max_key[..] < key))?;
            (&member.segment.meta.min_key[..] <= key && member.segment.partitions.contains(&partition))
                .then_some(member)
        })
    }
}

/// No partition, and then each.
pub(crate) fn homes(def: &TableDef) -> impl Iterator<Item = Option<usize>> + use<> {
    [None].into_iter().chain((0..def.partitions()).map(Some))
}

impl std::ops::Deref for Members {
    type Target = [Member];

    fn deref(&self) -> &[Member] {
        &self.all
    }
}
