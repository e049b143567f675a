//! The zones of one overlay, as the tree of the cuts that made them. Two that were cut apart can be joined again.

use std::collections::BTreeMap;

use super::{NodeId, Region};

/// The sides taken at each cut, from the whole space down.
type Path = Vec<bool>;

#[derive(Default)]
pub(super) struct Zones {
    owners: BTreeMap<Path, NodeId>,
    zones: BTreeMap<NodeId, (Path, Region)>,
}

impl Zones {
    pub fn iter(&self) -> impl Iterator<Item = (NodeId, &Region)> {
        self.zones.iter().map(|(&node, (_, zone))| (node, zone))
    }

    pub fn of(&self, node: NodeId) -> Option<&Region> {
        self.zones.get(&node).map(|(_, zone)| zone)
    }

    /// How many cuts made a node's zone.
    pub fn depth(&self, node: NodeId) -> usize {
        self.zones.get(&node).map_or(0, |(path, _)| path.len())
    }

    fn set(&mut self, node: NodeId, path: Path, zone: Region) {
        self.owners.insert(path.clone(), node);
        self.zones.insert(node, (path, zone));
    }

    pub fn take(&mut self, node: NodeId) -> Option<(Path, Region)> {
        self.zones.remove(&node).inspect(|(path, _)| self.owners.retain(|own, _| own != path))
    }

    pub fn begin(&mut self, node: NodeId, whole: Region) {
        self.set(node, Path::new(), whole);
    }

    /// Gives `new` the part of `old`'s zone from `at` on.
    pub fn cut(&mut self, old: NodeId, new: NodeId, dimension: usize, at: u64) {
        let Some((path, zone)) = self.take(old) else { return };
        let (below, above) = zone.cut(dimension, at);
        self.set(old, [&path[..], &[false]].concat(), below);
        self.set(new, [&path[..], &[true]].concat(), above);
    }

    /// The path of the other side of a node's last cut.
    fn across(&self, node: NodeId) -> Option<Path> {
        let (side, above) = self.zones.get(&node)?.0.split_last()?;
        Some([above, &[!side]].concat())
    }

    /// The node whose zone makes a box with this one's, if that is not cut further.
    pub fn partner(&self, node: NodeId) -> Option<NodeId> {
        self.owners.get(&self.across(node)?).copied()
    }

    /// A node across this one's last cut that has a partner, and so can be spared.
    pub fn stand_in(&self, node: NodeId) -> Option<NodeId> {
        let across = self.across(node)?;
        let within = self.owners.range(across.clone()..).take_while(|(path, _)| path.starts_with(&across));
        within.max_by_key(|(path, _)| path.len()).map(|(_, &node)| node)
    }

    /// Gives `from`'s zone to `to`, which is its partner or has none.
    pub fn give(&mut self, from: NodeId, to: NodeId) {
        let Some((mut path, mut zone)) = self.take(from) else { return };
        if let Some((_, own)) = self.take(to) {
            (_, zone) = (path.pop(), zone.hull(&own));
        }
        self.set(to, path, zone);
    }
}
