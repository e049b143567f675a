//! The overlay manager: one instance of each shape, over the same nodes, for all the indexes that need it.
//!
//! It is told of a node that has died, and not left to guess. A node that it cannot reach and that still runs could go
//! on answering for a zone that is no longer its own, so whoever holds the membership must fence it first.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use es2_types::Result;
use parking_lot::Mutex;

use super::zones::Zones;
use super::{Group, NodeId, Region, Reply, Request, Router, Shape, Topic, Transport};

/// A zone is moved while the greatest load is this many times that of the lightest two partners.
const SKEW: usize = 3;

/// Keeps the overlays of a set of nodes.
pub struct OverlayManager {
    transport: Arc<dyn Transport>,
    state: Mutex<(BTreeSet<NodeId>, BTreeMap<Shape, Overlay>)>,
}

struct Overlay {
    shape: Shape,
    transport: Arc<dyn Transport>,
    zones: Zones,
    /// What each node was last told of its neighbours.
    neighbours: BTreeMap<NodeId, BTreeSet<NodeId>>,
    /// What each node weighed when it was last asked.
    loads: BTreeMap<NodeId, (usize, Vec<u64>)>,
}

impl OverlayManager {
    /// A manager with one node.
    pub fn new(transport: Arc<dyn Transport>, first: NodeId) -> Self {
        Self { transport, state: Mutex::new(([first].into(), BTreeMap::new())) }
    }

    /// A way from `home` into the overlay of a shape, which is set up if no index has needed it yet.
    pub fn router(&self, shape: Shape, home: NodeId) -> Router {
        let (nodes, overlays) = &mut *self.state.lock();
        overlays.entry(shape).or_insert_with(|| {
            let (zones, neighbours, loads) = Default::default();
            let mut overlay = Overlay { shape, transport: self.transport.clone(), zones, neighbours, loads };
            nodes.iter().for_each(|&node| overlay.join(node));
            overlay
        });
        Router::new(shape, home, self.transport.clone())
    }

    /// Gives a node a zone of each overlay.
    pub fn join(&self, node: NodeId) {
        let (nodes, overlays) = &mut *self.state.lock();
        if nodes.insert(node) {
            overlays.values_mut().for_each(|overlay| overlay.join(node));
        }
    }

    /// Hands a node's zones to others. If it is dead, they answer "every partition" until [`Self::complete`].
    pub fn leave(&self, node: NodeId) {
        let (nodes, overlays) = &mut *self.state.lock();
        if nodes.remove(&node) {
            overlays.values_mut().for_each(|overlay| overlay.leave(node));
        }
    }

    /// Moves nodes from where there are few entries to where there are many, and returns how many.
    pub fn rebalance(&self) -> usize {
        self.state.lock().1.values_mut().map(Overlay::rebalance).sum()
    }

    /// Tells the nodes that every entry has been published since the last of them died.
    pub fn complete(&self) -> Result<()> {
        let state = self.state.lock();
        state.1.values().try_for_each(|overlay| overlay.tell_all(&Request::Complete))
    }

    /// Drops an index's entries.
    pub fn forget(&self, shape: Shape, topic: Topic) -> Result<()> {
        self.state.lock().1.get(&shape).map_or(Ok(()), |overlay| overlay.tell_all(&Request::Forget(topic)))
    }

    /// How many entries each node has in one overlay.
    pub fn loads(&self, shape: Shape) -> Vec<usize> {
        let mut state = self.state.lock();
        state.1.get_mut(&shape).map(|it| it.weigh_all().values().map(|load| load.0).collect()).unwrap_or_default()
    }
}

impl Overlay {
    fn call(&self, node: NodeId, request: Request) -> Result<Reply> {
        self.transport.call(node, self.shape, request)
    }

    fn tell_all(&self, request: &Request) -> Result<()> {
        self.zones.iter().try_for_each(|(node, _)| self.call(node, request.clone()).map(drop))
    }

    fn weigh(&mut self, node: NodeId) {
        match self.call(node, Request::Weigh) {
            Ok(Reply::Load(count, middle)) if self.zones.of(node).is_some() => self.loads.insert(node, (count, middle)),
            _ => self.loads.remove(&node),
        };
    }

    fn weigh_all(&mut self) -> &BTreeMap<NodeId, (usize, Vec<u64>)> {
        self.zones.iter().map(|(node, _)| node).collect::<Vec<_>>().into_iter().for_each(|node| self.weigh(node));
        &self.loads
    }

    /// Where a node's zone can be cut in the middle of its load, trying the dimensions in turn.
    fn middle(&self, node: NodeId) -> Option<(usize, u64)> {
        let (zone, (_, middle), first) = (self.zones.of(node)?, self.loads.get(&node)?, self.zones.depth(node));
        let mut dimensions = (first..first + zone.0.len()).map(|dimension| dimension % zone.0.len());
        dimensions
            .find_map(|it| middle.get(it).filter(|&&at| zone.0[it].0 < at && at <= zone.0[it].1).map(|&at| (it, at)))
    }

    /// The node with the greatest load that can be cut, or among equals the one that was cut least.
    fn heaviest(&self) -> Option<(NodeId, usize)> {
        let divisible = self.loads.iter().filter(|(node, _)| self.middle(**node).is_some());
        let heaviest = divisible.max_by_key(|(node, load)| (load.0, std::cmp::Reverse(self.zones.depth(**node))));
        heaviest.map(|(&node, load)| (node, load.0))
    }

    fn join(&mut self, node: NodeId) {
        let whole = Region::whole(self.shape.dimensions());
        if self.zones.iter().next().is_none() {
            self.zones.begin(node, whole.clone());
            // Entries are lost with the last node.
            let is_first = self.neighbours.is_empty();
            let _ = self
                .call(node, Request::Assign(whole))
                .and_then(|_| self.call(node, Request::Fill(Vec::new(), is_first)));
            return self.introduce(&[node]);
        }
        let seat = self.shape.seat(node);
        let seated = seat.and_then(|at| {
            self.zones.iter().find(|(_, zone)| zone.0[0].0 < at && zone.contains(&[at])).map(|it| (it.0, (0, at)))
        });
        let place = seated.or_else(|| {
            self.weigh_all();
            self.heaviest().and_then(|(old, _)| Some((old, self.middle(old)?)))
        });
        // Where all entries are at one point, the widest zone is halved.
        let widest = || {
            let sides =
                self.zones.iter().flat_map(|(node, zone)| zone.0.iter().enumerate().map(move |side| (node, side)));
            let (old, (dimension, side)) = sides.max_by_key(|(_, (_, side))| side.1 - side.0)?;
            Some((old, (dimension, side.0.midpoint(side.1) + 1)))
        };
        if let Some((old, (dimension, at))) = place.or_else(widest) {
            self.zones.cut(old, node, dimension, at);
            self.hand_over(old, node);
        }
    }

    fn leave(&mut self, node: NodeId) {
        let Some(heir) = self.zones.partner(node).or_else(|| self.zones.stand_in(node)) else {
            self.zones.take(node);
            let _ = self.call(node, Request::Release(None));
            return;
        };
        if self.zones.partner(node).is_none() {
            self.leave(heir);
        }
        self.zones.give(node, heir);
        self.hand_over(node, heir);
    }

    /// Moves the entries of what `from` no longer has to `to`. A step that fails leaves `to` incomplete.
    fn hand_over(&mut self, from: NodeId, to: NodeId) {
        let (entries, are_all) = match self.call(from, Request::Release(self.zones.of(from).cloned())) {
            Ok(Reply::Released(entries, are_all)) => (entries, are_all),
            _ => (Vec::new(), false),
        };
        if let Some(zone) = self.zones.of(to).cloned() {
            let assigned = self.call(to, Request::Assign(zone.clone()));
            self.introduce(&[to, from]);
            let entries = entries.into_iter().filter(|entry| entry.region.meets(&zone)).collect();
            let _ = assigned.and_then(|_| self.call(to, Request::Fill(entries, are_all)));
        }
        [from, to].into_iter().for_each(|node| self.weigh(node));
    }

    /// Tells the nodes whose zones have changed of their neighbours, and all who lead to them of the change.
    fn introduce(&mut self, changed: &[NodeId]) {
        let all: BTreeSet<_> = self.zones.iter().map(|(node, _)| node).chain(changed.iter().copied()).collect();
        let others: Vec<_> = all.iter().copied().collect();
        for &node in &all {
            let (own, known) = (self.zones.of(node), self.neighbours.entry(node).or_default());
            let news = if changed.contains(&node) { &others[..] } else { changed }.iter().filter_map(|&other| {
                let zone = self.zones.of(other).filter(|zone| own.is_some_and(|own| self.shape.leads(own, zone)));
                let was_known = known.remove(&other);
                known.extend(zone.map(|_| other));
                (was_known || zone.is_some()).then(|| (other, zone.cloned()))
            });
            let news: Vec<_> = news.collect();
            if !news.is_empty() {
                // A node that misses this only routes worse.
                let _ = self.call(node, Request::Meet(news));
            }
        }
    }

    fn rebalance(&mut self) -> usize {
        let (is_seated, nodes) = (self.shape.seat(NodeId(0)).is_some(), self.weigh_all().len());
        let mut moves = 0;
        // Entries that span a cut count on both sides, so the load need not fall with each move.
        while !is_seated && moves < 2 * nodes {
            let pair = |(&node, load): (&NodeId, &(usize, _))| {
                Some((load.0 + self.loads.get(&self.zones.partner(node)?)?.0, node))
            };
            let Some(((_, heavy), (light, node))) = self.heaviest().zip(self.loads.iter().filter_map(pair).min())
            else {
                break;
            };
            if heavy <= SKEW * light.max(1) {
                break;
            }
            self.leave(node);
            let Some((old, (dimension, at))) = self.heaviest().and_then(|(old, _)| Some((old, self.middle(old)?)))
            else {
                self.join(node);
                break;
            };
            self.zones.cut(old, node, dimension, at);
            self.hand_over(old, node);
            moves += 1;
        }
        moves
    }
}
