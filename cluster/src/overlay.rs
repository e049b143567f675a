//! The global level of indexes, over the nodes of a cluster. It tells a reader which virtual nodes it need not ask.
//!
//! Each era has overlays of its own, which begin empty. An owner publishes an index when a reader first wants it, and
//! then says so on the ring. From then on it prepares no value that it has not published: it publishes that with some
//! slack, and the commit restarts at a later time.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Weak};
use std::time::Duration;

use es2_catalog::{IndexDef, TableDef, TableId};
use es2_index::Query;
use es2_index::overlay::{self, Entry, Group, LocalTransport, OverlayManager, Region, Router, Shape, Topic, Transport};
use es2_storage::Timestamp;
use es2_types::expr::Predicate;
use es2_types::key::KeyRange;
use es2_types::{Result, err};
use parking_lot::Mutex;
use twox_hash::XxHash64;

use crate::lead::Lead;
use crate::messages::{Answer, Lookup, Order, Refusal, Reply, Request, Stamp, Write};
use crate::node::{Event, Node, State, unexpected, wait_unless};
use crate::placement::virtual_node;
use crate::plan::{NodeId, Plan};

/// An index node that takes longer is done without.
const WAIT: Duration = Duration::from_millis(500);
/// Past this many points, a virtual node is everywhere on the ring. Past this many boxes, the nearest two are joined.
const MOST_POINTS: usize = 64;
const MOST_BOXES: usize = 16;
/// A reader asks this often who has published since.
const REFRESH: Duration = Duration::from_millis(200);

/// What one virtual node has published of one index.
pub(crate) struct Coverage {
    table: TableId,
    index: Arc<IndexDef>,
    regions: Vec<Region>,
    /// Readers may rely on it. Until then, it just grows with the writes.
    is_binding: bool,
    /// When it last grew. A reader before that may have been told less.
    since: Timestamp,
}

/// An index's coverage as it has to become.
pub(crate) struct Gap(Arc<IndexDef>, Vec<Region>);

fn has(region: &Region, other: &Region) -> bool {
    region.hull(other) == *region
}

/// Makes regions cover one more.
fn widen(shape: Shape, regions: &mut Vec<Region>, new: &Region, has_slack: bool) {
    if regions.iter().any(|region| has(region, new)) {
        return;
    }
    let size = |region: &Region| region.0.iter().map(|side| u128::from(side.1 - side.0)).sum::<u128>();
    let nearest = (0..regions.len()).min_by_key(|&at| size(&regions[at].hull(new)) - size(&regions[at]));
    match nearest {
        Some(_) if shape == Shape::Ring && regions.len() >= MOST_POINTS => *regions = vec![Region::whole(1)],
        Some(at) if shape != Shape::Ring && (has_slack || regions.len() >= MOST_BOXES) => {
            let mut grown = regions[at].hull(new);
            // Values that keep rising would otherwise restart every commit.
            for (side, old) in grown.0.iter_mut().zip(&regions[at].0).filter(|_| has_slack) {
                let slack = (side.1 - side.0) / 2;
                side.0 = if side.0 < old.0 { side.0.saturating_sub(slack) } else { side.0 };
                side.1 = if side.1 > old.1 { side.1.saturating_add(slack) } else { side.1 };
            }
            regions[at] = grown;
        }
        _ => regions.push(new.clone()),
    }
}

impl Lead {
    /// Whether a write at a time could rely on entries that a later reader has not been given.
    pub fn is_before_coverage(&self, era: u64, time: Timestamp, writes: &[Write]) -> bool {
        let is_written = |own: &Coverage| own.since > time && writes.iter().any(|write| write.0 == own.table);
        self.coverage.0 == era && self.coverage.1.values().any(is_written)
    }

    /// What has to be published before some writes may be prepared.
    pub fn gaps(&mut self, era: u64, writes: &[Write]) -> Vec<Gap> {
        let mut gaps = Vec::new();
        for own in self.coverage.1.values_mut().filter(|_| self.coverage.0 == era) {
            let (shape, mut regions) = (es2_index::shape(&own.index), None);
            for row in writes.iter().filter(|write| write.0 == own.table).filter_map(|write| write.2.as_ref()) {
                let point =
                    es2_index::point_of(&own.index, &row.0).unwrap_or_else(|_| Region::whole(shape.dimensions()));
                if !own.regions.iter().any(|region| has(region, &point)) {
                    widen(shape, regions.get_or_insert_with(|| own.regions.clone()), &point, true);
                }
            }
            match regions {
                Some(regions) if own.is_binding => gaps.push(Gap(own.index.clone(), regions)),
                Some(regions) => own.regions = regions,
                None => {}
            }
        }
        gaps
    }
}

/// The virtual nodes that have published an index, a timestamp from after they had, and when that was asked.
type Published = (BTreeSet<usize>, Timestamp, Duration);

/// The overlays of one era. Their zones follow from the nodes in use, so each node works them out for itself.
struct Era {
    number: u64,
    is_member: bool,
    stations: Arc<LocalTransport>,
    manager: OverlayManager,
    wire: Arc<Wire>,
    home: overlay::NodeId,
    routers: Mutex<BTreeMap<Shape, Arc<Router>>>,
    published: Mutex<BTreeMap<u64, Published>>,
}

#[derive(Default)]
pub(crate) struct Overlays(Mutex<Option<Arc<Era>>>);

struct Wire(Weak<Node>, u64);

fn sides(region: &Region) -> Vec<(u64, u64)> {
    region.0.to_vec()
}

impl Transport for Wire {
    fn call(&self, to: overlay::NodeId, shape: Shape, request: overlay::Request) -> Result<overlay::Reply> {
        let node = self.0.upgrade().ok_or_else(crate::world::stopped)?;
        let (topic, region, entry) = match &request {
            overlay::Request::LookUp(topic, region) => (topic.0, sides(region), None),
            overlay::Request::Publish(part, it) => (it.topic.0, sides(part), Some((sides(&it.region), it.partition))),
            _ => return Err(unexpected()),
        };
        let shape =
            if let Shape::Torus(dimensions) = shape { dimensions + 1 } else { usize::from(shape != Shape::Ring) };
        let request = Request::Index(Lookup { era: self.1, shape, topic, region, entry });
        let call = node.call(NodeId(to.0 as u32), request, node.world.now() + WAIT, |plan| plan.era == self.1);
        match node.world.block_on(async { call.await.map_err(Refusal::into_error) })? {
            Reply::Found(zone, found) => {
                Ok(overlay::Reply::Found(Region(zone.into()), found.map(FromIterator::from_iter)))
            }
            Reply::Nearer(nearer) => Ok(overlay::Reply::Ask(nearer.map(overlay::NodeId))),
            _ => Err(unexpected()),
        }
    }
}

impl Era {
    fn new(node: &Arc<Node>, plan: &Plan) -> Option<Self> {
        let (in_use, stations) = (plan.in_use(), Arc::new(LocalTransport::default()));
        let (names, own) = (|| in_use.iter().map(|it| overlay::NodeId(it.0.into())), overlay::NodeId(node.id.0.into()));
        names().for_each(|name| stations.start(name));
        let (first, is_member) = (names().next()?, in_use.contains(&node.id));
        let manager = OverlayManager::new(stations.clone(), first);
        names().for_each(|name| manager.join(name));
        let (wire, home) = (Arc::new(Wire(Arc::downgrade(node), plan.era)), if is_member { own } else { first });
        let (routers, published) = Default::default();
        Some(Self { number: plan.era, is_member, stations, manager, wire, home, routers, published })
    }

    fn router(&self, shape: Shape) -> Arc<Router> {
        let new = || {
            // This cuts the zones.
            self.manager.router(shape, self.home);
            Arc::new(Router::new(shape, self.home, self.wire.clone()))
        };
        self.routers.lock().entry(shape).or_insert_with(new).clone()
    }

    /// Where the virtual nodes that have published an index say so.
    fn register(index: u64) -> (Topic, Region) {
        let at = XxHash64::oneshot(0, &index.to_le_bytes());
        (Topic(2 * index + 1), Region::between(at, at))
    }

    fn publish(&self, index: &IndexDef, at: usize, regions: &[Region]) -> Result<()> {
        let (router, topic) = (self.router(es2_index::shape(index)), Topic(2 * index.id.0));
        regions.iter().try_for_each(|it| router.publish(&Entry { topic, region: it.clone(), partition: at as u32 }))
    }
}

impl Node {
    /// The overlays of an era, if that is the present one.
    fn era(self: &Arc<Self>, number: u64) -> Result<Arc<Era>> {
        let (plan, mut known) = (self.state.lock().plan.clone(), self.overlays.0.lock());
        if known.as_ref().is_none_or(|known| known.number < plan.era) {
            *known = Era::new(self, &plan).map(Arc::new);
        }
        known.clone().filter(|era| era.number == number).ok_or_else(|| err!(Unavailable, "the overlay has changed"))
    }

    pub async fn answer_index(self: &Arc<Self>, it: &Lookup) -> Answer {
        let is_known = |state: &mut State, _| wait_unless(state.plan.era >= it.era, Event::Change);
        self.until(self.world.now() + WAIT, is_known).await?;
        let era = Some(self.era(it.era)?).filter(|era| era.is_member && self.is_up()).ok_or(Refusal::Moved)?;
        let shape = [Shape::Ring, Shape::Ordered].get(it.shape).copied().unwrap_or_else(|| Shape::Torus(it.shape - 1));
        let (topic, region) = (Topic(it.topic), Region(it.region[..].into()));
        let request = match &it.entry {
            Some((whole, at)) => {
                overlay::Request::Publish(region, Entry { topic, region: Region(whole[..].into()), partition: *at })
            }
            None => overlay::Request::LookUp(topic, region),
        };
        era.router(shape);
        match era.stations.call(era.home, shape, request)? {
            overlay::Reply::Found(zone, found) => Ok(Reply::Found(sides(&zone), found.map(|it| it.iter().collect()))),
            overlay::Reply::Ask(nearer) => Ok(Reply::Nearer(nearer.map(|node| node.0))),
            _ => Err(unexpected().into()),
        }
    }

    /// Whether the plan has this process, and not one before it that had entries which this one lacks.
    fn is_up(&self) -> bool {
        let state = self.state.lock();
        state.session.is_some_and(|(lease, _)| state.plan.lease_of(self.id) == Some(lease))
    }

    /// Leaves out the partitions whose virtual nodes are known to have no row that meets a condition. Returns the index
    /// that their owners should publish. It blocks.
    pub fn narrow(
        self: &Arc<Self>,
        stamp: Stamp,
        def: &TableDef,
        predicate: &Predicate,
        wanted: &mut Vec<(u32, usize)>,
    ) -> Option<u64> {
        let term =
            (!def.indexes.is_empty() && wanted.iter().any(|it| it.1 != wanted[0].1)).then(|| predicate.term())?;
        let mut queries = def.indexes.iter().filter_map(|index| Query::new(index, &term));
        let (index, regions) = queries.find_map(|query| Some((query.index.clone(), es2_index::regions(&query)?)))?;
        let (era, id, now) = (self.era(stamp.era).ok()?, index.id.0, self.world.now());
        let (published, since, asked) = era.published.lock().get(&id).cloned().unwrap_or_default();
        if wanted.iter().any(|it| !published.contains(&it.1)) && (asked == Duration::ZERO || now >= asked + REFRESH) {
            era.published.lock().entry(id).or_default().2 = now;
            let (node, era) = (self.clone(), era.clone());
            self.world.spawn_blocking(Box::new(move || drop(node.learn_published(&era, id))));
        }
        // What they published was what they had then. An earlier reader may see rows that were gone by that time.
        if stamp.time > since && wanted.iter().any(|it| published.contains(&it.1)) {
            let router = era.router(es2_index::shape(&index));
            let found = regions.iter().map(|region| router.look_up(Topic(2 * id), region).partitions);
            if let Some(found) = found.into_iter().try_fold(roaring::RoaringBitmap::new(), |all, it| Some(all | it?)) {
                wanted.retain(|&(_, at)| !published.contains(&at) || found.contains(at as u32));
            }
        }
        Some(id)
    }

    fn learn_published(self: &Arc<Self>, era: &Era, index: u64) -> Result<()> {
        let (topic, region) = Era::register(index);
        let found = era.router(Shape::Ring).look_up(topic, &region).partitions.unwrap_or_default();
        if found.len() as usize > era.published.lock().get(&index).map_or(0, |known| known.0.len()) {
            let since = self.world.block_on(self.stamp(1, self.deadline()))?.time;
            let published = (found.iter().map(|at| at as usize).collect(), since, self.world.now());
            era.published.lock().insert(index, published);
        }
        Ok(())
    }

    /// Publishes an index for those of a reader's virtual nodes that have not begun to in this era.
    pub fn start_publishing(self: &Arc<Self>, order: &Order, index: u64) {
        let (state, era) = (&mut *self.state.lock(), order.stamp.era);
        let def = state.base.def(order.table.0).filter(|def| def.revision == order.table.1 && state.plan.era == era);
        let Some((def, index)) =
            def.and_then(|def| Some((def.clone(), def.indexes.iter().find(|it| it.id.0 == index)?.clone())))
        else {
            return;
        };
        for &at in &order.virtual_nodes {
            let Ok(Lead { coverage, .. }) = state.lead(at) else { continue };
            if coverage.0 != era {
                *coverage = (era, BTreeMap::new());
            }
            if let std::collections::btree_map::Entry::Vacant(place) = coverage.1.entry(index.id.0) {
                place.insert(Coverage {
                    table: def.id,
                    index: index.clone(),
                    regions: Vec::new(),
                    is_binding: false,
                    since: Timestamp::default(),
                });
                let (node, def, index) = (self.clone(), def.clone(), index.clone());
                // If it fails, readers go on asking this virtual node.
                self.world.spawn_blocking(Box::new(move || drop(node.publish(era, at, &def, &index))));
            }
        }
    }

    fn with_coverage<T>(
        &self,
        era: u64,
        at: usize,
        index: &IndexDef,
        work: impl FnOnce(&mut Coverage) -> T,
    ) -> Result<T> {
        let mut state = self.state.lock();
        let lead = state.lead(at).ok().filter(|lead| lead.coverage.0 == era);
        lead.and_then(|it| it.coverage.1.get_mut(&index.id.0)).map(work).ok_or_else(|| Refusal::Moved.into_error())
    }

    fn publish(self: &Arc<Self>, era: u64, at: usize, def: &TableDef, index: &IndexDef) -> Result<()> {
        let (_pin, deadline, shape) = (self.pin(None), self.deadline(), es2_index::shape(index));
        let (time, (base, caches)) = self.world.block_on(async {
            let (stamp, all) = (self.stamp(1, deadline).await?, KeyRange::default());
            let fixed = self.fix(stamp, (def.id, &all), &[at], deadline).await.map_err(Refusal::into_error)?;
            Ok((Timestamp(stamp.time.0 - 1), fixed))
        })?;
        let own = (0..def.partitions()).filter(|&it| virtual_node(def, it, self.virtual_nodes) == at);
        let view =
            base.part((def.id, def.revision), (&[at], time), &own.map(|it| it as u32).collect::<Vec<_>>(), caches)?;
        let mut found = Vec::new();
        es2_index::footprint_of(&view, index, |region| widen(shape, &mut found, region, false))?;
        let whole = Region::whole(shape.dimensions());
        let regions = self.with_coverage(era, at, index, |own| {
            found.iter().for_each(|region| widen(shape, &mut own.regions, region, false));
            own.is_binding = true;
            own.regions.clone()
        })?;
        // To be everywhere is no news.
        if regions.contains(&whole) {
            return Ok(());
        }
        let (era, (topic, region)) = (self.era(era)?, Era::register(index.id.0));
        era.publish(index, at, &regions)?;
        era.router(Shape::Ring).publish(&Entry { topic, region, partition: at as u32 })
    }

    /// Publishes what a commit lacked. A reader that was told otherwise is before every write that relies on it.
    pub async fn extend_coverage(self: &Arc<Self>, at: usize, era: u64, gaps: Vec<Gap>) {
        for Gap(index, regions) in gaps {
            let (node, own) = (self.clone(), index.clone());
            let extended = async {
                let known = self.with_coverage(era, at, &index, |it| it.regions.clone())?;
                let new: Vec<_> = regions.into_iter().filter(|region| !known.contains(region)).collect();
                let new = self.world.aside(move || node.era(era)?.publish(&own, at, &new).map(|()| new)).await?;
                let time = self.stamp(1, self.deadline()).await?.time;
                let mut state = self.state.lock();
                let lead = state.lead(at).ok().filter(|lead| lead.coverage.0 == era).ok_or_else(unexpected)?;
                let own = lead.coverage.1.get_mut(&index.id.0).ok_or_else(unexpected)?;
                own.regions.retain(|old| !new.iter().any(|new| has(new, old)));
                own.regions.extend(new);
                own.since = own.since.max(time);
                Ok::<_, es2_types::Error>(())
            };
            // The commit restarts either way, and tries again.
            let _ = extended.await;
        }
    }
}
