//! The global level: which partitions can have an entry of a query.
//!
//! Each index file has a footprint, a few regions of its overlay around all its entries. Those of a table's segments
//! are published when a read first wants them. Write caches are not divided by partition, and are always searched.

use std::sync::Arc;

use es2_catalog::{IndexDef, IndexId};
use es2_storage::TableView;
use es2_types::expr::Span;
use es2_types::{IndexKind, Result};
use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use roaring::RoaringBitmap;
use twox_hash::XxHash64;

use crate::overlay::{Entry, Group, LocalTransport, NodeId, OverlayManager, Region, Router, Shape, Topic};
use crate::query::{HASH_BYTES, to_sort_key};
use crate::{Query, SegmentIndex, ordinal};

/// A part with more values than this has the whole ring for its footprint.
const RING_POINTS: usize = 64;
const ORDERED_RANGES: usize = 16;
/// A query of more spans is not worth as many look-ups.
const MOST_LOOK_UPS: usize = 64;
/// Past this, the publications that were used longest ago are dropped.
const MOST_PUBLICATIONS: usize = 256;
const HOME: NodeId = NodeId(0);

/// The overlay that an index is on.
pub fn shape(index: &IndexDef) -> Shape {
    match index.kind {
        IndexKind::Hash | IndexKind::Bitmap => Shape::Ring,
        IndexKind::Kd => Shape::Torus(index.columns.len()),
        _ => Shape::Ordered,
    }
}

/// The key-assignment policy: where on its overlay a sort key lies.
pub(crate) fn point(index: &IndexDef, key: &[u8]) -> Region {
    let at = match index.kind {
        IndexKind::Kd => return Region(ordinal::of_columns(key, &index.types).map(|(at, _)| (at, at)).collect()),
        IndexKind::Hash => key.iter().take(HASH_BYTES).fold(0, |hash, &byte| hash << 8 | u64::from(byte)) << 32,
        IndexKind::Bitmap => XxHash64::oneshot(0, key),
        _ => ordinal::of(key, index.types[0]),
    };
    Region::between(at, at)
}

/// Regions around sort keys, which ascend.
pub(crate) fn footprint<'a>(index: &IndexDef, keys: impl Iterator<Item = &'a [u8]>) -> Vec<Region> {
    let mut previous = None;
    let mut points = keys.filter(|&key| previous.replace(key) != Some(key)).map(|key| point(index, key).0[0].0);
    if shape(index) == Shape::Ring {
        let first: Vec<_> = points.by_ref().take(RING_POINTS).map(|at| Region::between(at, at)).collect();
        return if points.next().is_some() { vec![Region::whole(1)] } else { first };
    }
    // The ranges that the widest gaps leave between them.
    let points: Vec<_> = points.collect();
    let mut gaps: Vec<_> = points.windows(2).map(|pair| (pair[0], pair[1])).filter(|gap| gap.0 < gap.1).collect();
    if gaps.len() >= ORDERED_RANGES {
        gaps.select_nth_unstable_by_key(ORDERED_RANGES - 1, |gap| std::cmp::Reverse((gap.1 - gap.0, gap.0)));
        gaps.truncate(ORDERED_RANGES - 1);
        gaps.sort_unstable();
    }
    let starts = points.first().copied().into_iter().chain(gaps.iter().map(|gap| gap.1));
    starts
        .zip(gaps.iter().map(|gap| gap.0).chain(points.last().copied()))
        .map(|(start, end)| Region::between(start, end))
        .collect()
}

/// Where on its overlay a row's entry lies.
pub fn point_of(index: &IndexDef, row: &[u8]) -> Result<Region> {
    let mut value = Vec::new();
    index.value_of(row, &mut value)?;
    to_sort_key(index, &mut value);
    Ok(point(index, &value))
}

/// Gives `each` regions that together have all the entries of a view.
pub fn footprint_of(view: &TableView, index: &IndexDef, mut each: impl FnMut(&Region)) -> Result<()> {
    for member in view.candidates(None).into_iter().map(|segment| view.member(segment)) {
        match SegmentIndex::open(member, index, true)? {
            Some(open) => open.root.contents.footprint.iter().for_each(&mut each),
            None => each(&Region::whole(shape(index).dimensions())),
        }
    }
    for layer in 0..view.layer_count() {
        let rows = view.versions(layer, 0..view.version_count(layer));
        rows.iter().flatten().try_for_each(|row| point_of(index, row).map(|point| each(&point)))?;
    }
    Ok(())
}

/// The regions that have a query's entries, unless that is about all of them.
pub fn regions(query: &Query) -> Option<Vec<Region>> {
    let index = &*query.index;
    let region = |span: &Span| match shape(index) {
        Shape::Ring => span.is_point().then(|| point(index, &span.start)),
        Shape::Ordered => {
            Some(Region::between(ordinal::of(&span.start, index.types[0]), ordinal::of(&span.end, index.types[0])))
        }
        Shape::Torus(_) => Some(Region(query.sides.iter().map(|side| side.unwrap_or((0, u64::MAX))).collect())),
    };
    query.spans.iter().map(|span| region(span).filter(|_| query.spans.len() <= MOST_LOOK_UPS)).collect()
}

/// What was published of one index, for one revision of its table's partitions.
struct Publication {
    topic: Topic,
    router: Router,
    segments: HashSet<u64>,
    /// The set of segments that was last found to be all among them.
    generation: u64,
}

/// With when it was last used.
type Kept = (u64, Shape, Arc<Mutex<Publication>>);

#[derive(Default)]
struct Publications {
    all: HashMap<(IndexId, u32), Kept>,
    clock: u64,
}

/// The global level of one process, which is an overlay of one node.
pub struct GlobalLevel {
    manager: OverlayManager,
    publications: Mutex<Publications>,
}

impl Default for GlobalLevel {
    fn default() -> Self {
        let transport = Arc::new(LocalTransport::default());
        transport.start(HOME);
        Self { manager: OverlayManager::new(transport, HOME), publications: Mutex::default() }
    }
}

impl GlobalLevel {
    /// The partitions whose present segments can have an entry of the query; `None` for all.
    pub fn partitions(&self, view: &TableView, query: &Query, may_read: bool) -> Result<Option<RoaringBitmap>> {
        let Some(regions) =
            (view.def().partitions() > 1 && !view.is_past() && !view.is_part()).then(|| regions(query)).flatten()
        else {
            return Ok(None);
        };
        let publication = self.publication(view, &query.index);
        // Another read is publishing, and may take a while.
        let Some(mut publication) = publication.try_lock() else { return Ok(None) };
        if publication.generation != view.generation() {
            self.publish(&mut publication, view, &query.index, may_read)?;
        }
        let found = regions.iter().map(|region| publication.router.look_up(publication.topic, region).partitions);
        Ok(found.into_iter().try_fold(RoaringBitmap::new(), |all, found| Some(all | found?)))
    }

    fn publication(&self, view: &TableView, index: &IndexDef) -> Arc<Mutex<Publication>> {
        let Publications { all, clock } = &mut *self.publications.lock();
        *clock += 1;
        let (used, _, publication) = all.entry((index.id, view.def().revision)).or_insert_with(|| {
            let (shape, segments) = (shape(index), HashSet::default());
            let publication =
                Publication { topic: Topic(*clock), router: self.manager.router(shape, HOME), segments, generation: 0 };
            (0, shape, Arc::new(publication.into()))
        });
        *used = *clock;
        let publication = publication.clone();
        // One that is in use stays, or its reader would take what is forgotten for what is not there.
        let idle = all.iter().filter(|(_, it)| all.len() > MOST_PUBLICATIONS && Arc::strong_count(&it.2) == 1);
        if let Some((_, shape, oldest)) =
            idle.min_by_key(|(_, it)| it.0).map(|(&key, _)| key).and_then(|key| all.remove(&key))
        {
            let _ = self.manager.forget(shape, oldest.lock().topic);
        }
        publication
    }

    fn publish(&self, publication: &mut Publication, view: &TableView, index: &IndexDef, may_read: bool) -> Result<()> {
        publication.generation = 0;
        // Most of it is of segments that are gone. A read of an older snapshot publishes its own again.
        if publication.segments.len() > 2 * view.members().count() + 16 {
            publication.segments.clear();
            self.manager.forget(shape(index), publication.topic)?;
        }
        for (_, member) in view.members() {
            if publication.segments.contains(&member.id()) {
                continue;
            }
            // A mixed segment is searched whatever the answer is.
            if let Some((home, open)) = member.home().zip(SegmentIndex::open(member, index, may_read)?) {
                let entry = |region: &Region| Entry {
                    topic: publication.topic,
                    region: region.clone(),
                    partition: home as u32,
                };
                open.root
                    .contents
                    .footprint
                    .iter()
                    .try_for_each(|region| publication.router.publish(&entry(region)))?;
            }
            publication.segments.insert(member.id());
        }
        publication.generation = view.generation();
        Ok(())
    }
}
