//! Rows in an order: that of a B+-tree, or of their distance from a point. Each segment and write cache gives its rows
//! in that order, and those streams are merged.

use std::cmp::{Ordering, Reverse};
use std::collections::BinaryHeap;
use std::ops::Range;
use std::sync::Arc;

use es2_catalog::{IndexDef, TableDef};
use es2_storage::{Feed, Member, Pick, RowRef, Source, TableView};
use es2_types::cell::Cell;
use es2_types::column::ColumnView;
use es2_types::expr::{Mark, Predicate};
use es2_types::{IndexKind, Result, Type, key};

use crate::builder::{missing, read_rows};
use crate::local::{PartRoot, kd};
use crate::{Query, SegmentIndex, live, ordinal};

/// The first batch is small, for a scan that wants few rows. Later ones are large, so that a page is decoded for many.
const FIRST_BATCH_ROWS: usize = 16;
const BATCH_ROW_BYTES: usize = 512;

/// A sort key, and the row that has it.
type Keyed = (Mark, RowRef);

/// One source's rows, which come a batch at a time.
#[derive(Clone)]
struct Stream {
    /// The next last.
    ready: Vec<Keyed>,
    more: More,
}

#[derive(Clone)]
enum More {
    None,
    /// Stretches of a part's leaves, the next last.
    Leaves {
        segment: usize,
        part: usize,
        left: Vec<Range<usize>>,
    },
    /// A segment without the index, which only a read of the past meets; with the last entry that it has given.
    Unindexed {
        segment: usize,
        last: Option<(Mark, u32)>,
    },
    /// A part's leaves by their distance, the next last, with how many were listed; and the points that were read.
    Near {
        segment: usize,
        part: usize,
        left: Vec<(f64, u32)>,
        listed: usize,
        points: BinaryHeap<Reverse<(u64, u32)>>,
    },
}

#[derive(Clone)]
struct Merge {
    query: Option<Arc<Query>>,
    point: Arc<[f64]>,
    is_descending: bool,
    uses_covers: bool,
    streams: Vec<Stream>,
    /// Each stream that has a row ready, by that row's key. It is filled by the first call.
    heap: Option<BinaryHeap<Head>>,
    batch_rows: usize,
    most_batch_rows: usize,
}

/// The greatest comes next. Among equal keys that is the first stream, so that every path breaks ties alike.
#[derive(Clone, PartialEq, Eq)]
struct Head(Mark, usize, bool);

impl Ord for Head {
    fn cmp(&self, other: &Self) -> Ordering {
        (if self.2 { self.0.cmp(&other.0) } else { other.0.cmp(&self.0) }).then(other.1.cmp(&self.1))
    }
}

impl PartialOrd for Head {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Merge {
    fn new(view: &TableView, query: Option<Query>, streams: Vec<Stream>) -> Self {
        let row_bytes = BATCH_ROW_BYTES
            + 16 * view.def().types.len()
            + view.members().map(|it| it.1.row_bytes()).max().unwrap_or(0);
        let most_batch_rows = (view.config().work_bytes / 4 / row_bytes).clamp(1, 1 << 18);
        let (point, is_descending, uses_covers, heap) = Default::default();
        let batch_rows = FIRST_BATCH_ROWS.min(most_batch_rows);
        Self {
            query: query.map(Arc::new),
            point,
            is_descending,
            uses_covers,
            streams,
            heap,
            batch_rows,
            most_batch_rows,
        }
    }

    /// The head of a stream, after reading on if it has no row ready.
    fn head(&mut self, view: &TableView, number: usize) -> Result<Option<Head>> {
        let batch_rows = (self.most_batch_rows / self.streams.len()).max(FIRST_BATCH_ROWS);
        let Stream { ready, more } = &mut self.streams[number];
        if let (Some(query), More::Unindexed { segment, last }, true) = (&self.query, &mut *more, ready.is_empty()) {
            let entries = next_entries(view.member(*segment), query, last.as_ref(), self.is_descending, batch_rows)?;
            *last = entries.last().cloned();
            ready.extend(
                entries
                    .into_iter()
                    .rev()
                    .map(|(key, position)| (key, RowRef::Position { segment: *segment, position })),
            );
            if ready.len() < batch_rows {
                *more = More::None;
            }
        }
        while ready.is_empty()
            && let (Some(query), &mut (More::Leaves { segment, part, .. } | More::Near { segment, part, .. })) =
                (&self.query, &mut *more)
        {
            let index = &*query.index;
            let open = SegmentIndex::open(view.member(segment), index, true)?.ok_or_else(|| missing(index))?;
            let part = &open.root.contents.parts[part];
            let is_done = match (&mut *more, &part.root) {
                (More::Leaves { left, .. }, _) => {
                    let next =
                        left.last_mut().and_then(|it| if self.is_descending { it.next_back() } else { it.next() });
                    left.pop_if(|leaves| leaves.start == leaves.end);
                    for leaf in next.map(|number| open.sorted_leaf(part, number)).transpose()?.iter() {
                        let row = |at: usize| {
                            view.row_ref(
                                segment,
                                leaf.positions[at],
                                index,
                                leaf.cover(at).filter(|_| self.uses_covers),
                            )
                        };
                        ready.extend(
                            leaf.within(&query.spans).flatten().map(|at| (leaf.keys.keys.get(at).into(), row(at))),
                        );
                    }
                    if !self.is_descending {
                        ready.reverse();
                    }
                    left.is_empty()
                }
                (More::Near { left, listed, points, .. }, PartRoot::Kd(root)) => {
                    if left.is_empty() && *listed < part.leaves() {
                        *left = root.tree(&index.types).nearest(&self.point, 4 * *listed + 8).split_off(*listed);
                        *listed += left.len();
                        left.reverse();
                    }
                    // The tree adds the same squares in another order, so its bound is lowered past any rounding.
                    let bound = left.last().map_or(u64::MAX, |(distance, _)| (distance * (1.0 - 1e-12)).to_bits());
                    if let Some(&Reverse((distance, position))) = points.peek().filter(|point| point.0.0 < bound) {
                        ready.push((distance.to_be_bytes()[..].into(), RowRef::Position { segment, position }));
                        points.pop();
                    } else if let Some((_, leaf)) = left.pop() {
                        open.kd_leaves(part, leaf as usize..leaf as usize + 1, |leaf| {
                            let point = |(at, &position)| {
                                Some(Reverse((
                                    kd::distance(leaf.point(at), &index.types, &self.point)?.to_bits(),
                                    position,
                                )))
                            };
                            points.extend(leaf.positions.iter().enumerate().filter_map(point));
                        })?;
                    }
                    left.is_empty() && points.is_empty() && *listed == part.leaves()
                }
                _ => true,
            };
            if is_done {
                *more = More::None;
            }
        }
        Ok(ready.last_mut().map(|(key, _)| Head(std::mem::take(key), number, self.is_descending)))
    }
}

/// The `count` entries of a query that follow `last`, by a pass over all a segment's rows.
fn next_entries(
    member: &Member,
    query: &Query,
    last: Option<&(Mark, u32)>,
    is_descending: bool,
    count: usize,
) -> Result<Vec<(Mark, u32)>> {
    let (mut entries, order) =
        (Vec::new(), |a: &(Mark, u32), b: &(Mark, u32)| if is_descending { b.cmp(a) } else { a.cmp(b) });
    let keep_first = |entries: &mut Vec<_>| {
        entries.sort_by(order);
        entries.truncate(count);
    };
    read_rows(member, &query.index, |position, key, _| {
        let (entry, span) =
            ((key.into(), position), query.spans.get(query.spans.partition_point(|span| &span.end[..] <= key)));
        if span.is_some_and(|span| span.contains(key)) && last.is_none_or(|last| order(last, &entry).is_lt()) {
            entries.push(entry);
            (entries.len() >= 2 * count).then(|| keep_first(&mut entries));
        }
        Ok(())
    })?;
    keep_first(&mut entries);
    Ok(entries)
}

impl Feed for Merge {
    fn next(&mut self, view: &TableView) -> Result<Option<Pick>> {
        let mut heap = match self.heap.take() {
            Some(heap) => heap,
            None => (0..self.streams.len())
                .filter_map(|number| self.head(view, number).transpose())
                .collect::<Result<_>>()?,
        };
        let mut rows = Vec::new();
        while rows.len() < self.batch_rows
            && let Some(Head(_, number, _)) = heap.pop()
        {
            rows.extend(self.streams[number].ready.pop().map(|(_, row)| row));
            heap.extend(self.head(view, number)?);
        }
        (self.heap, self.batch_rows) = (Some(heap), (4 * self.batch_rows).min(self.most_batch_rows));
        Ok((!rows.is_empty()).then_some(Pick::Rows { rows, is_exact: false }))
    }

    fn fork(&self) -> Box<dyn Feed> {
        Box::new(self.clone())
    }
}

/// The rows that can meet a condition, in the order of a B+-tree. If it `uses_covers`, they come from the index alone.
pub fn in_order(
    view: &TableView,
    index: &Arc<IndexDef>,
    predicate: Option<&Predicate>,
    is_descending: bool,
    uses_covers: bool,
) -> Result<Box<dyn Feed>> {
    let query =
        predicate.and_then(|predicate| Query::new(index, &predicate.term())).unwrap_or_else(|| Query::whole(index));
    let (mut streams, whole) = (Vec::new(), |mut ready: Vec<Keyed>| {
        if !is_descending {
            ready.reverse();
        }
        Stream { ready, more: More::None }
    });
    for segment in view.candidates(predicate) {
        let Some(open) = SegmentIndex::open(view.member(segment), index, true)? else {
            streams.push(Stream { ready: Vec::new(), more: More::Unindexed { segment, last: None } });
            continue;
        };
        for of_part in open.stretches(&query).chunk_by(|a, b| a.0 == b.0) {
            let mut left: Vec<_> = of_part.iter().map(|(_, leaves)| leaves.clone()).collect();
            if !is_descending {
                left.reverse();
            }
            streams.push(Stream { ready: Vec::new(), more: More::Leaves { segment, part: of_part[0].0, left } });
        }
    }
    for layer in 0..view.layer_count() {
        let mut ready = Vec::new();
        live::visit(view, layer, &query, usize::MAX, &mut |key, version| {
            ready.push((key.into(), RowRef::Version { layer, version }));
            true
        })?;
        streams.push(whole(ready));
    }
    Ok(Box::new(Merge { is_descending, uses_covers, ..Merge::new(view, Some(query), streams) }))
}

/// A search for the rows that are nearest to a point.
#[derive(Clone, Debug)]
pub struct Nearest {
    columns: Vec<usize>,
    types: Vec<Type>,
    point: Vec<f64>,
}

impl Nearest {
    /// The search by some columns, each with the point's coordinate in it.
    pub fn new(def: &TableDef, mut coordinates: Vec<(usize, f64)>) -> Self {
        // Sums of floats depend on their order, which must be the same on every path.
        let order =
            Self::index_on(def, &coordinates.iter().map(|it| it.0).collect::<Vec<_>>()).map(|index| &index.columns);
        coordinates
            .sort_by_key(|(column, _)| order.map_or(Some(*column), |order| order.iter().position(|it| it == column)));
        let (columns, point): (Vec<_>, _) = coordinates.into_iter().unzip();
        Self { types: columns.iter().map(|&column| def.types[column]).collect(), columns, point }
    }

    /// A value as a coordinate: a date in days, and a timestamp in seconds.
    pub fn coordinate(cell: Cell<'_>, ty: Type) -> f64 {
        let mut encoded = Vec::new();
        key::encode(cell, &mut encoded);
        if cell.is_null() { f64::NAN } else { ordinal::coordinate(ordinal::of(&encoded, ty), ty) }
    }

    fn index_on<'a>(def: &'a TableDef, columns: &[usize]) -> Option<&'a Arc<IndexDef>> {
        let is_on = |own: &[usize]| own.len() == columns.len() && columns.iter().all(|column| own.contains(column));
        def.indexes.iter().find(|index| index.kind == IndexKind::Kd && is_on(&index.columns))
    }

    /// The kd index that can serve it.
    pub fn index<'a>(&self, def: &'a TableDef) -> Option<&'a Arc<IndexDef>> {
        Self::index_on(def, &self.columns)
    }

    /// The columns that the distance is measured in.
    pub fn columns(&self) -> &[usize] {
        &self.columns
    }

    /// Rows by ascending distance, among which are the `count` nearest that meet the condition.
    pub fn feed(
        &self,
        view: &TableView,
        predicate: Option<&Predicate>,
        count: usize,
        uses_index: bool,
    ) -> Result<Box<dyn Feed>> {
        let (index, mut streams) = (self.index(view.def()).filter(|_| uses_index), Vec::new());
        let segments = view.candidates(predicate).into_iter().map(Source::Segment);
        for source in segments.chain((0..view.layer_count()).map(Source::Layer)) {
            if let (Source::Segment(segment), Some(index)) = (source, index)
                && let Some(open) = SegmentIndex::open(view.member(segment), index, true)?
            {
                let near = |part| More::Near { segment, part, left: Vec::new(), listed: 0, points: BinaryHeap::new() };
                streams.extend(
                    (0..open.root.contents.parts.len()).map(|part| Stream { ready: Vec::new(), more: near(part) }),
                );
            } else {
                streams.push(Stream { ready: self.nearest_in(view, source, predicate, count)?, more: More::None });
            }
        }
        let merge = Merge::new(view, index.map(Query::whole), streams);
        Ok(Box::new(Merge { point: self.point[..].into(), batch_rows: count.clamp(1, merge.most_batch_rows), ..merge }))
    }

    /// Bytes that sort as a row's distance does, from its encoded coordinates.
    pub fn rank(&self, encoded: &[u8]) -> [u8; 8] {
        let distance = kd::distance(ordinal::of_columns(encoded, &self.types), &self.types, &self.point);
        distance.map_or(u64::MAX, f64::to_bits).to_be_bytes()
    }

    /// The nearest rows of one source, by reading all of it; the nearest last.
    fn nearest_in(
        &self,
        view: &TableView,
        source: Source,
        predicate: Option<&Predicate>,
        count: usize,
    ) -> Result<Vec<Keyed>> {
        let (mut nearest, mut encoded) = (BinaryHeap::new(), Vec::new());
        view.read_source(source, self.columns.clone(), predicate, |numbers, columns| {
            let views = columns.iter().map(ColumnView::new).collect::<Result<Vec<_>>>()?;
            for (row, &number) in numbers.iter().enumerate() {
                encoded.clear();
                views.iter().for_each(|view| key::encode(view.cell(row), &mut encoded));
                let Some(distance) = kd::distance(ordinal::of_columns(&encoded, &self.types), &self.types, &self.point)
                else {
                    continue;
                };
                if nearest.len() < count
                    || nearest.peek().is_some_and(|farthest| (distance.to_bits(), number) < *farthest)
                {
                    nearest.push((distance.to_bits(), number));
                    (nearest.len() > count).then(|| nearest.pop());
                }
            }
            Ok(())
        })?;
        let keyed = |(distance, number): (u64, u32)| (distance.to_be_bytes()[..].into(), source.row(number));
        Ok(nearest.into_sorted_vec().into_iter().rev().map(keyed).collect())
    }
}
