//! Reads of a few rows, by their keys or through one index.

use std::sync::Arc;

use es2_catalog::IndexDef;
use es2_index::{Query, SegmentIndex, search_cache};
use es2_storage::{KeyBytes, RowRef, ScanSpec, TableView, Tuple, Work};
use es2_types::expr::Term;
use es2_types::{IndexKind, Result};
use roaring::RoaringBitmap;

use super::{Candidate, Explanation, Optimizer, Plan};

const MOST_ROWS: usize = 64;
/// Besides the two that any search may need of each part.
const SPARE_LEAVES: usize = 16;
/// What a row costs by its key or by its position, if it is in memory.
const ROW_NS: f64 = 2000.0;

/// Rows that were found with no scan.
pub struct FewRows {
    /// They have at least the columns that were asked for, and may be more than a limit.
    pub rows: Vec<Tuple>,
    /// The index that gave them, in no order; or else they are in that of their keys.
    pub index: Option<Arc<IndexDef>>,
    /// The last one's key, if no later row was looked at.
    pub last: Option<KeyBytes>,
}

/// All the rows that one index has for a condition.
pub(super) struct Few {
    index: Arc<IndexDef>,
    rows: Vec<RowRef>,
    is_exact: bool,
    /// The versions that the index has not taken in yet.
    unindexed: Vec<Work>,
}

impl Few {
    pub fn into_plan(self, view: &TableView, explains: bool) -> Plan {
        let (indexes, count) = (vec![self.index], self.rows.len() as f64);
        let cost_ns = ROW_NS * (count + view.members().count() as f64 / 4.0);
        let candidates = explains
            .then(|| Candidate::new("index look-up".into(), &indexes, count, cost_ns, true))
            .into_iter()
            .collect();
        let work = [Work::Rows(self.rows, self.is_exact)].into_iter().chain(self.unindexed).collect();
        Plan { work, indexes, explanation: Explanation { candidates, ..Explanation::default() } }
    }
}

pub(super) fn by_keys(keys: Vec<Vec<u8>>) -> Plan {
    let candidates =
        vec![Candidate::new("key look-up".into(), &[], keys.len() as f64, ROW_NS * keys.len() as f64, true)];
    Plan {
        work: vec![Work::Keys(keys)],
        indexes: Vec::new(),
        explanation: Explanation { candidates, ..Explanation::default() },
    }
}

/// Whether an index has a copy of every column that a read needs of its entries.
pub(super) fn covers(index: &IndexDef, spec: &ScanSpec, is_exact: bool) -> bool {
    let mut needed = spec.columns.iter().chain(if is_exact { &[][..] } else { spec.tested() });
    !index.covered.is_empty() && needed.all(|column| index.covered.contains(column))
}

/// How many versions one read adds to the live part of an index. It costs about what a scan of them all would.
pub(super) fn most_new(view: &TableView, layer: usize, index: &IndexDef) -> usize {
    (view.version_count(layer) / if index.kind == IndexKind::Kd { 64 } else { 16 }).max(256)
}

impl Optimizer {
    /// The rows that meet a condition, if they are few, and an index gives just those. Without `may_read`, it uses
    /// only what is in memory.
    #[inline]
    pub fn look_up(&self, view: &TableView, spec: &ScanSpec, may_read: bool) -> Option<FewRows> {
        let term = spec.predicate.as_ref().filter(|_| !view.def().indexes.is_empty() && !view.is_distributed())?.term();
        // Whatever fails here is done again as a scan, which tells why.
        let few =
            self.find_few(view, spec, &term, may_read).ok()?.filter(|few| few.is_exact && few.unindexed.is_empty())?;
        let rows = view.tuples(&few.rows, spec.columns.iter().copied(), may_read).ok()?;
        view.reads().note_scan([few.index.id]);
        Some(FewRows { rows, index: Some(few.index), last: None })
    }

    /// The same, or by the order of the keys. If it is given, only the `first` rows in that order are wanted.
    pub fn few_rows(&self, view: &TableView, spec: &ScanSpec, first: Option<usize>, may_read: bool) -> Option<FewRows> {
        let walk = || {
            let (mut keys, rows): (Vec<_>, Vec<_>) = view.walk(spec, first, may_read)?.into_iter().unzip();
            Some(FewRows { last: keys.pop().filter(|_| Some(rows.len()) == first), rows, index: None })
        };
        // Under a limit, a walk may go far before it gives up.
        match first {
            Some(_) => self.look_up(view, spec, may_read).or_else(walk),
            None => walk().or_else(|| self.look_up(view, spec, may_read)),
        }
    }

    #[inline]
    pub(super) fn find_few(
        &self,
        view: &TableView,
        spec: &ScanSpec,
        term: &Term,
        may_read: bool,
    ) -> Result<Option<Few>> {
        let indexes = view.def().indexes.iter().filter(|index| index.kind != IndexKind::Bitmap && !view.is_past());
        let mut queries: smallvec::SmallVec<[_; 2]> = indexes.filter_map(|index| Query::new(index, term)).collect();
        queries.sort_by_key(|query| {
            let is_slab = query.index.kind == IndexKind::Kd && query.used.len() < query.index.columns.len();
            (is_slab, std::cmp::Reverse(query.used.len()), !covers(&query.index, spec, query.settles(term)))
        });
        queries
            .iter()
            .find_map(|query| self.search(view, spec, query, query.settles(term), may_read).transpose())
            .transpose()
    }

    #[inline]
    fn search(
        &self,
        view: &TableView,
        spec: &ScanSpec,
        query: &Query,
        is_exact: bool,
        may_read: bool,
    ) -> Result<Option<Few>> {
        let (index, partitions) = (&query.index, self.global.partitions(view, query, may_read)?);
        let (is_covering, mut rows, mut candidates) = (covers(index, spec, is_exact), Vec::new(), None);
        let mut spare_leaves = SPARE_LEAVES;
        for (segment, member) in view.members().filter(|(_, member)| is_among(&partitions, member.home())) {
            // Statistics take longer to ask than a root that is in memory does.
            let is_closed = !member.index(index.id).is_some_and(|file| file.is_open());
            if is_closed
                && candidates
                    .get_or_insert_with(|| view.candidates(spec.predicate.as_ref()))
                    .binary_search(&segment)
                    .is_err()
            {
                continue;
            }
            let Some(open) = SegmentIndex::open(member, index, may_read)? else { return Ok(None) };
            let mut found = |position: u32, cover: Option<&[u8]>| {
                if rows.len() <= MOST_ROWS && member.is_live(position) {
                    rows.push(view.row_ref(segment, position, index, cover.filter(|_| is_covering)));
                }
            };
            if !open.search_few(query, &mut spare_leaves, &mut found)? || rows.len() > MOST_ROWS {
                return Ok(None);
            }
        }
        let mut unindexed = Vec::new();
        for layer in 0..view.layer_count() {
            let most_new = if may_read { most_new(view, layer, index) } else { MOST_ROWS };
            let Some((found, left)) = search_cache(view, layer, query, most_new, 4 * MOST_ROWS)? else {
                return Ok(None);
            };
            rows.extend(found);
            unindexed.extend((!left.is_empty()).then_some(Work::Versions(layer, left)));
        }
        Ok(Some(Few { index: index.clone(), rows, is_exact, unindexed }))
    }
}

/// Whether a segment with this home is to be searched, given the global level's answer.
#[inline]
pub(super) fn is_among(partitions: &Option<RoaringBitmap>, home: Option<usize>) -> bool {
    partitions.as_ref().zip(home).is_none_or(|(partitions, home)| partitions.contains(home as u32))
}
