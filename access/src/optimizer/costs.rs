//! What reading one segment costs, in nanoseconds of one thread. The constants are from release builds on TPC-H. Only
//! their ratios matter, which differ less among machines than those of the store do, so only the store is measured.

use es2_index::{Extent, Query, SegmentIndex};
use es2_storage::{Member, ReadCosts, ScanSpec, TableView};
use es2_types::expr::Term;
use es2_types::{IndexKind, Result, Type};

use super::few::covers;
use super::selection::Selection;

/// Decoding a value of a fixed width; and one of text, with each of its bytes.
const VALUE_NS: f64 = 3.0;
const TEXT_NS: f64 = 6.0;
const TEXT_BYTE_NS: f64 = 0.5;
/// Comparing a value with a constant.
const TEST_NS: f64 = 0.9;
/// Starting to read one column of a row group.
const CHUNK_NS: f64 = 8000.0;
/// Decoding a segment's footer, for each of its pages and columns.
const FOOTER_NS: f64 = 40.0;
/// Finding an entry in a leaf and sorting its position; and decoding it first.
const ENTRY_NS: f64 = 4.5;
const POINT_NS: f64 = 9.0;
const ENTRY_LOAD_NS: f64 = 25.0;
/// The entries in a leaf of a kd index.
const KD_LEAF: f64 = 256.0;
/// The same for each byte of a bitmap.
const BITMAP_NS: f64 = 0.5;
const BITMAP_LOAD_NS: f64 = 0.5;
/// Marking a position among the rows of its page.
const POSITION_NS: f64 = 6.0;
/// Making a row of an index's copy.
const COPY_NS: f64 = 120.0;
/// An index's root is fetched only for queries with no greater share of the rows. Histograms tell enough of others.
const ROOT_SHARE: f64 = 0.2;
/// The bounds of a segment's pages are asked only if an index would cost more than asking does.
const PAGE_BOUNDS_NS: f64 = 50_000.0;

/// The cost of one way to read a segment.
#[derive(Clone, Copy, Default)]
pub(super) struct Cost {
    pub ns: f64,
    /// On top of that, to bring parts of indexes into memory, where they would stay.
    pub loading_ns: f64,
    /// How many it looks at.
    pub rows: f64,
    /// Its rows are to come from an index's copy.
    pub is_covered: bool,
}

/// What all the segments of one read have in common.
pub(super) struct Model<'a> {
    pub view: &'a TableView,
    pub spec: &'a ScanSpec,
    pub term: &'a Term,
    /// What testing a row comes to, in comparisons.
    pub tests: f64,
    pub store: ReadCosts,
    /// Of the rows, that meet the condition.
    pub share: f64,
    pub limit: Option<u64>,
}

/// The share of some equal places that `count` things fall on, if they fall at random.
fn share_hit(count: f64, places: f64) -> f64 {
    -(-count / places.max(1.0)).exp_m1()
}

/// One segment, as one read sees it.
pub(super) struct Weighing<'a> {
    model: &'a Model<'a>,
    member: &'a Member,
    rows: f64,
    page_rows: f64,
    /// The share of its pages whose bounds let them have a match.
    pub open_share: f64,
    is_open: bool,
    on_disk: f64,
    text_bytes: f64,
}

impl<'a> Weighing<'a> {
    pub fn new(model: &'a Model<'a>, member: &'a Member) -> Self {
        let (types, (is_open, on_disk)) = (&model.view.def().types, member.readiness(model.spec.involved()));
        let texts = types.iter().filter(|ty| matches!(ty, Type::Text | Type::Binary)).count();
        let text_bytes = member.row_bytes().saturating_sub(8 * (types.len() - texts)) as f64 / texts.max(1) as f64;
        let (rows, page_rows) = (f64::from(member.rows()), model.view.config().page_rows as f64);
        Self { model, member, rows, page_rows, open_share: 1.0, is_open, on_disk, text_bytes }
    }

    /// Asks the bounds of its pages, if that could tell against an index that costs this much.
    pub fn refine(&mut self, index_ns: f64) -> Result<()> {
        let opening_ns = if self.is_open { 0.0 } else { self.opening_ns() };
        // A scan that wins anyway opens its segments ahead of time, which is sooner than here.
        let could_tell = index_ns > PAGE_BOUNDS_NS + opening_ns && (self.is_open || index_ns < self.scan().ns);
        if let Some(predicate) = self.model.spec.predicate.as_ref().filter(|_| could_tell) {
            (self.open_share, self.is_open) = (self.member.share_of_pages(predicate)?, true);
        }
        Ok(())
    }

    fn value_ns(&self, column: usize) -> f64 {
        match self.model.view.def().types.get(column) {
            Some(Type::Text | Type::Binary) => TEXT_NS + TEXT_BYTE_NS * self.text_bytes,
            _ => VALUE_NS,
        }
    }

    /// Of `requests` that are made together in each of `rounds`, for `size_bytes` in all.
    fn transfer_ns(&self, on_disk: f64, rounds: f64, requests: f64, size_bytes: f64) -> f64 {
        let at = |costs: ReadCosts| {
            rounds * costs.random_ns + (requests - rounds).max(0.0) * costs.sorted_ns + size_bytes * costs.sequential_ns
        };
        on_disk * at(ReadCosts::LOCAL) + (1.0 - on_disk) * at(self.model.store)
    }

    fn opening_ns(&self) -> f64 {
        let entries = self.rows / self.page_rows * self.model.view.def().types.len() as f64;
        entries * FOOTER_NS + self.transfer_ns(self.on_disk, 2.0, 2.0, entries * 40.0)
    }

    /// Of reading some columns in a share of the pages that can have a match.
    fn columns_ns(&self, columns: impl Iterator<Item = usize>, share: f64) -> f64 {
        let (count, row_ns) = columns.fold((0.0, 0.0), |sum, column| (sum.0 + 1.0, sum.1 + self.value_ns(column)));
        let (rows, all_ns) = (
            self.rows * self.open_share,
            (0..self.model.view.def().types.len()).map(|it| self.value_ns(it)).sum::<f64>(),
        );
        let groups = (rows / self.model.view.config().row_group_rows as f64).ceil();
        let (pages, size_bytes) =
            (share * rows / self.page_rows, self.member.file_bytes() as f64 * self.open_share * row_ns / all_ns);
        let read_groups = groups * share_hit(pages, groups).max(share).min(count);
        // Pages that are close share a request, so a few of them never cost more than all do.
        let sparse_ns = self.transfer_ns(self.on_disk, read_groups, pages * count, size_bytes * share);
        let dense_ns = self.transfer_ns(
            self.on_disk,
            read_groups,
            read_groups * count,
            size_bytes * read_groups / groups.max(1.0),
        );
        share * rows * row_ns + read_groups * count * CHUNK_NS + sparse_ns.min(dense_ns)
    }

    fn matches(&self) -> f64 {
        self.rows * self.model.share.min(self.open_share)
    }

    fn pages_with(&self, rows: f64) -> f64 {
        share_hit(rows, self.rows * self.open_share / self.page_rows)
    }

    /// Of testing the rows in a share of the pages, and reading the other columns of those that match.
    fn testing_ns(&self, share: f64) -> f64 {
        let spec = self.model.spec;
        let others = spec.columns.iter().copied().filter(|column| !spec.tested().contains(column));
        self.columns_ns(spec.tested().iter().copied(), share)
            + share * self.rows * self.open_share * TEST_NS * self.model.tests
            + self.columns_ns(others, self.pages_with(self.matches()).min(share))
    }

    /// The share of its reading that is done before a limit is reached.
    fn until_limit(&self, step_rows: f64) -> f64 {
        self.model
            .limit
            .map_or(1.0, |limit| (limit as f64 / self.matches().max(1.0)).max(step_rows / self.rows).min(1.0))
    }

    fn step_rows(&self) -> f64 {
        self.model.view.config().row_group_rows as f64
    }

    pub fn scan(&self) -> Cost {
        let ns = if self.is_open { 0.0 } else { self.opening_ns() }
            + self.testing_ns(1.0) * self.until_limit(self.step_rows());
        Cost { ns, rows: self.rows * self.open_share, ..Cost::default() }
    }

    /// What a query reads of an index.
    fn extent(&self, query: &Query, share: f64) -> Result<Option<(Extent, f64)>> {
        let Some(file) = self.member.index(query.index.id) else { return Ok(None) };
        let is_wide = query.index.kind != IndexKind::Bitmap && share > ROOT_SHARE;
        let extent = match is_wide && !file.is_open() {
            true => Extent {
                leaves: 1,
                // A box cuts through a kd index's order about once for each leaf along one of its sides.
                stretches: if query.index.kind == IndexKind::Kd {
                    (share * self.rows / KD_LEAF).sqrt() as usize + 1
                } else {
                    1
                },
                entries: (share * self.rows) as usize,
                expected: share * self.rows,
                size_bytes: (share * file.size_bytes() as f64) as u64,
                ..Extent::default()
            },
            false => {
                SegmentIndex::open(self.member, &query.index, true)?.map(|open| open.extent(query)).unwrap_or_default()
            }
        };
        Ok(Some((extent, file.share_on_disk())))
    }

    /// `None` if the segment lacks one of the indexes.
    pub fn selection(&self, selection: &Selection) -> Result<Option<Cost>> {
        let (mut cost, mut doubtful, mut entries) =
            (Cost { rows: selection.share * self.rows, ..Cost::default() }, 0.0, 0.0);
        for (query, share) in selection.queries() {
            let Some((extent, on_disk)) = self.extent(query, share)? else { return Ok(None) };
            let (count, size_bytes, stretches) =
                (extent.entries as f64, extent.size_bytes as f64, extent.stretches as f64);
            // Histograms know better than a root what share of a single leaf is wanted.
            let found =
                if extent.leaves > 2 * extent.stretches { extent.expected } else { (share * self.rows).min(count) };
            let sorting_ns = (self.rows / 16.0).min(count * ENTRY_LOAD_NS);
            let (search_ns, decoding_ns) = match query.index.kind {
                IndexKind::Bitmap => (size_bytes * BITMAP_NS, size_bytes * BITMAP_LOAD_NS),
                IndexKind::Kd => (count * POINT_NS + sorting_ns, count * ENTRY_LOAD_NS),
                _ => (found * ENTRY_NS + sorting_ns, count * ENTRY_LOAD_NS),
            };
            let loading_ns =
                (decoding_ns + self.transfer_ns(on_disk, stretches, stretches, size_bytes)) * (1.0 - extent.cached);
            // Decoded, it takes about four times its size, and must leave room for others.
            let stays = 16.0 * size_bytes < self.model.view.config().page_cache_bytes as f64;
            *if stays { &mut cost.loading_ns } else { &mut cost.ns } += loading_ns;
            cost.ns += search_ns;
            entries += found;
            doubtful += extent.doubtful as f64;
        }
        let (spec, only) = (self.model.spec, selection.only_query());
        cost.rows = if only.is_some() { entries } else { cost.rows.min(entries) }.max(doubtful);
        let (is_exact, pages) = (selection.is_exact && doubtful == 0.0, self.pages_with(cost.rows));
        let opening_ns = if self.is_open { 0.0 } else { self.opening_ns() * cost.rows.min(1.0) };
        let reading_ns = match (spec.columns.is_empty() && selection.is_exact, is_exact) {
            (true, true) => 0.0,
            (true, false) => opening_ns + self.testing_ns(self.pages_with(doubtful)),
            (false, true) => {
                opening_ns + cost.rows * POSITION_NS + self.columns_ns(spec.columns.iter().copied(), pages)
            }
            (false, false) => opening_ns + cost.rows * POSITION_NS + self.testing_ns(pages),
        };
        let by_position = Cost { ns: cost.ns + reading_ns * self.until_limit(self.step_rows()), ..cost };
        if self.model.view.is_past() || !only.is_some_and(|query| covers(&query.index, spec, selection.is_exact)) {
            return Ok(Some(by_position));
        }
        let until_limit = self.until_limit(self.page_rows);
        let covered = Cost {
            ns: (cost.ns + cost.rows * COPY_NS) * until_limit,
            loading_ns: cost.loading_ns * until_limit,
            is_covered: true,
            ..cost
        };
        Ok(Some(if covered.ns < by_position.ns { covered } else { by_position }))
    }
}
