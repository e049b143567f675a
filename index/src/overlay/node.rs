//! An index node: for each overlay a zone, the entries that meet it, and the neighbours.

use std::collections::{BTreeMap, HashMap, HashSet};

use parking_lot::RwLock;
use roaring::RoaringBitmap;

use super::{Entry, Group, NodeId, Region, Reply, Request, Shape, Topic};
use crate::boxes::{self, Boxes};

/// One machine's part of all overlays.
#[derive(Default)]
pub struct IndexNode(RwLock<HashMap<Shape, Station>>);

#[derive(Default)]
struct Station {
    zone: Option<Region>,
    /// A part of the zone has come to it, and the entries have not.
    is_filling: bool,
    /// Entries were lost with another node.
    has_gaps: bool,
    neighbours: BTreeMap<NodeId, Region>,
    topics: HashMap<Topic, Entries>,
}

struct Entries {
    all: Vec<Entry>,
    known: HashSet<Entry>,
    tree: Box<dyn Boxes>,
}

impl IndexNode {
    /// Does what a request asks.
    pub fn answer(&self, shape: Shape, request: Request) -> Reply {
        if let Request::LookUp(topic, region) = &request {
            return self
                .0
                .read()
                .get(&shape)
                .map_or(Reply::Ask(None), |station| station.look_up(shape, *topic, region));
        }
        let mut stations = self.0.write();
        let station = stations.entry(shape).or_default();
        match request {
            Request::LookUp(..) => {}
            Request::Publish(part, entry) => {
                return match station.route(shape, &part).cloned() {
                    Ok(zone) => {
                        station.keep(entry);
                        Reply::Found(zone, None)
                    }
                    Err(nearer) => Reply::Ask(nearer),
                };
            }
            Request::Forget(topic) => drop(station.topics.remove(&topic)),
            Request::Release(kept) => return station.release(kept),
            Request::Assign(zone) => {
                // An earlier filling that never came is a gap.
                station.has_gaps |= std::mem::replace(&mut station.is_filling, true);
                station.zone = Some(zone);
            }
            Request::Fill(entries, are_all) => {
                entries.into_iter().for_each(|entry| station.keep(entry));
                (station.is_filling, station.has_gaps) = (false, station.has_gaps || !are_all);
            }
            Request::Complete => (station.is_filling, station.has_gaps) = (false, false),
            Request::Meet(nodes) => nodes.into_iter().for_each(|(node, zone)| match zone {
                Some(zone) => drop(station.neighbours.insert(node, zone)),
                None => drop(station.neighbours.remove(&node)),
            }),
            Request::Weigh => return station.weigh(),
        }
        Reply::Done
    }
}

impl Station {
    fn is_complete(&self) -> bool {
        !self.is_filling && !self.has_gaps
    }

    /// Its zone if that has the region's corner, and otherwise the neighbour to ask.
    fn route(&self, group: impl Group, region: &Region) -> Result<&Region, Option<NodeId>> {
        let corner = region.corner();
        let own = self.zone.as_ref().map_or(u128::MAX, |zone| group.distance(zone, &corner));
        self.zone.as_ref().filter(|_| own == 0).ok_or_else(|| {
            let nearest = self.neighbours.iter().map(|(&node, zone)| (group.distance(zone, &corner), node)).min();
            nearest.filter(|&(distance, _)| distance < own).map(|(_, node)| node)
        })
    }

    fn look_up(&self, shape: Shape, topic: Topic, region: &Region) -> Reply {
        let zone = match self.route(shape, region) {
            Ok(zone) => zone.clone(),
            Err(nearer) => return Reply::Ask(nearer),
        };
        let mut partitions = RoaringBitmap::new();
        if let Some(Entries { all, tree, .. }) = self.topics.get(&topic) {
            let mut found = |number: u32| {
                let entry = &all[number as usize];
                partitions.extend(entry.region.meets(region).then_some(entry.partition));
            };
            tree.search(&region.extent(), &mut found);
        }
        Reply::Found(zone, self.is_complete().then_some(partitions))
    }

    fn keep(&mut self, entry: Entry) {
        let empty = || Entries {
            all: Vec::new(),
            known: HashSet::new(),
            tree: boxes::load(entry.region.0.len(), [].into_iter()),
        };
        let entries = self.topics.entry(entry.topic).or_insert_with(empty);
        if entries.known.insert(entry.clone()) {
            entries.tree.insert(&entry.region.extent(), entries.all.len() as u32);
            entries.all.push(entry);
        }
    }

    fn release(&mut self, kept: Option<Region>) -> Reply {
        let (was_complete, mut released) = (self.zone.is_some() && self.is_complete(), Vec::new());
        for entry in std::mem::take(&mut self.topics).into_values().flat_map(|entries| entries.all) {
            let kept = kept.as_ref().filter(|zone| zone.meets(&entry.region));
            if kept.is_none_or(|zone| zone.hull(&entry.region) != *zone) {
                released.push(entry.clone());
            }
            kept.into_iter().for_each(|_| self.keep(entry.clone()));
        }
        (self.is_filling, self.has_gaps) = (false, kept.is_some() && !was_complete);
        self.zone = kept;
        Reply::Released(released, was_complete)
    }

    fn weigh(&self) -> Reply {
        let entries = || self.topics.values().flat_map(|entries| &entries.all);
        let middle = |(dimension, &(least, greatest)): (usize, &(u64, u64))| {
            let mut corners: Vec<_> = entries().map(|entry| entry.region.0[dimension].0.max(least)).collect();
            corners.sort_unstable();
            corners.get(corners.len() / 2).copied().unwrap_or(least.midpoint(greatest))
        };
        Reply::Load(
            entries().count(),
            self.zone.iter().flat_map(|zone| zone.0.iter().enumerate().map(middle)).collect(),
        )
    }
}
