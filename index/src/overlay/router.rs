//! The one router. It asks node after node, each nearer than the last, and remembers where it found each zone.

use std::collections::VecDeque;
use std::sync::Arc;

use es2_types::{Result, err};
use parking_lot::Mutex;
use roaring::RoaringBitmap;

use super::{Entry, NodeId, Region, Reply, Request, Shape, Topic, Transport};

/// Tables of neighbours that are being changed can lead in a circle.
const MOST_HOPS: usize = 4096;
const REMEMBERED_ZONES: usize = 2048;

/// The result of a look-up.
#[derive(Debug)]
pub struct Answer {
    /// No other partition has a key in the region. `None` stands for every partition.
    pub partitions: Option<RoaringBitmap>,
    /// How many requests it took.
    pub hops: usize,
}

/// One node's way into one overlay.
pub struct Router {
    shape: Shape,
    home: NodeId,
    transport: Arc<dyn Transport>,
    /// The latest first.
    remembered: Mutex<VecDeque<(Region, NodeId)>>,
}

impl Router {
    /// A router that starts at `home` whenever it knows no better.
    pub fn new(shape: Shape, home: NodeId, transport: Arc<dyn Transport>) -> Self {
        Self { shape, home, transport, remembered: Mutex::default() }
    }

    /// The partitions that may have a key in a region.
    pub fn look_up(&self, topic: Topic, region: &Region) -> Answer {
        let (mut partitions, mut hops) = (Some(RoaringBitmap::new()), 0);
        let reached = self.cover(
            region,
            &mut hops,
            |part| Request::LookUp(topic, part.clone()),
            |found| {
                partitions = partitions.take().zip(found).map(|(all, found)| all | found);
            },
        );
        Answer { partitions: partitions.filter(|_| reached.is_ok()), hops }
    }

    /// Has every later look-up that meets the entry's region find its partition. After an error, try again.
    pub fn publish(&self, entry: &Entry) -> Result<()> {
        self.cover(&entry.region, &mut 0, |part| Request::Publish(part.clone(), entry.clone()), drop)
    }

    /// Sends a request to the owner of each part of `region`.
    fn cover(
        &self,
        region: &Region,
        hops: &mut usize,
        request: impl Fn(&Region) -> Request,
        mut answered: impl FnMut(Option<RoaringBitmap>),
    ) -> Result<()> {
        // The owner of one part has that of the next for a neighbour, or nearly.
        let mut parts = vec![(region.clone(), self.home)];
        while let Some((part, near)) = parts.pop() {
            let corner = part.corner();
            let known = self.remembered.lock().iter().find(|(zone, _)| zone.contains(&corner)).map(|(_, node)| *node);
            let mut starts = known.into_iter().chain([near]).chain((near != self.home).then_some(self.home));
            let found = starts.find_map(|start| self.walk(start, hops, &|| request(&part)));
            let (owner, zone, partitions) =
                found.ok_or_else(|| err!(Unavailable, "no index node answers for a key now"))?;
            let mut remembered = self.remembered.lock();
            if known != Some(owner) || !remembered.iter().any(|(known, _)| *known == zone) {
                remembered.retain(|(known, _)| !known.meets(&zone));
                remembered.push_front((zone.clone(), owner));
                remembered.truncate(REMEMBERED_ZONES);
            }
            answered(partitions);
            parts.extend(part.beyond(&zone).into_iter().map(|rest| (rest, owner)));
        }
        Ok(())
    }

    fn walk(
        &self,
        mut node: NodeId,
        hops: &mut usize,
        request: &dyn Fn() -> Request,
    ) -> Option<(NodeId, Region, Option<RoaringBitmap>)> {
        for _ in 0..MOST_HOPS {
            *hops += 1;
            match self.transport.call(node, self.shape, request()).ok()? {
                Reply::Found(zone, partitions) => return Some((node, zone, partitions)),
                Reply::Ask(nearer) => node = nearer?,
                _ => break,
            }
        }
        None
    }
}
