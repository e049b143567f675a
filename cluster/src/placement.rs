//! From a key to its virtual node, which is part of the format, and from that to nodes, by consistent hashing.

use std::collections::BTreeMap;
use std::sync::Arc;

use es2_catalog::{Place, TableDef};
use parking_lot::Mutex;
use twox_hash::XxHash64;

use crate::plan::NodeId;

/// A table's partitions begin at a multiple of this, and no node gets more than its share of such a block. So a table
/// of few partitions is spread evenly too.
const BLOCK: usize = 16;

/// The virtual node, of `count`, that has a partition.
pub(crate) fn virtual_node(def: &TableDef, partition: usize, count: usize) -> usize {
    let partitioner = def.partitioner.as_ref().filter(|_| !def.schema.is_replicated());
    let family = XxHash64::oneshot(0, &partitioner.map_or(def.id.0, |it| it.family).to_le_bytes());
    let name = partitioner.map_or(family >> 32, |it| it.name_of(partition));
    (u64::from(family as u32) * BLOCK as u64 + name % count as u64) as usize % count
}

pub(crate) fn partition_of(def: &TableDef, key: &[u8]) -> usize {
    def.partitioner.as_ref().map_or(0, |partitioner| partitioner.partition_of_key(key, &mut Place::new()))
}

/// The virtual node, of `count`, that has an encoded key.
pub fn virtual_node_of_key(def: &TableDef, key: &[u8], count: usize) -> usize {
    virtual_node(def, partition_of(def, key), count)
}

pub(crate) type Placement = Arc<Vec<Vec<NodeId>>>;

/// For each of `count` virtual nodes, the `copies` nodes that should have it, the primary first. Each ranks the nodes
/// by a hash, so one that comes or goes changes little besides its own share.
pub(crate) fn place(nodes: &[NodeId], count: usize, copies: usize) -> Placement {
    type Asked = (Vec<NodeId>, usize, usize);
    static LAST: Mutex<Option<(Asked, Placement)>> = Mutex::new(None);
    let asked = (nodes.to_vec(), count, copies);
    if let Some((_, placement)) = LAST.lock().as_ref().filter(|last| last.0 == asked) {
        return placement.clone();
    }
    let (share, mut led) = (BLOCK.div_ceil(nodes.len().max(1)), Vec::new());
    let of = |number: usize| {
        if number.is_multiple_of(BLOCK) {
            led.clear();
        }
        let mut ranked = nodes.to_vec();
        ranked.sort_by_cached_key(|node| XxHash64::oneshot(number as u64, &node.0.to_le_bytes()));
        if let Some(first) = ranked.iter().position(|node| led.iter().filter(|&it| it == node).count() < share) {
            ranked[..=first].rotate_right(1);
            led.push(ranked[0]);
        }
        ranked[..copies.min(nodes.len())].to_vec()
    };
    let placement: Placement = Arc::new((0..count).map(of).collect());
    *LAST.lock() = Some((asked, placement.clone()));
    placement
}

/// With the virtual nodes that are pinned to one of `nodes` on that and on those after it. So those that are used
/// together share their backups too.
pub(crate) fn pinned(mut placement: Placement, nodes: &[NodeId], pins: &BTreeMap<usize, NodeId>) -> Placement {
    for (&at, node) in pins {
        if let (Ok(first), Some(replicas)) = (nodes.binary_search(node), Arc::make_mut(&mut placement).get_mut(at)) {
            *replicas = nodes.iter().cycle().skip(first).take(replicas.len()).copied().collect();
        }
    }
    placement
}

#[cfg(test)]
mod tests {
    use super::*;

    fn nodes(count: u32) -> Vec<NodeId> {
        (1..=count).map(NodeId).collect()
    }

    #[test]
    fn a_block_is_spread_evenly() {
        for block in place(&nodes(3), 256, 2).chunks(BLOCK) {
            assert!(block.iter().all(|replicas| replicas.len() == 2 && replicas[0] != replicas[1]));
            assert!(nodes(3).iter().all(|node| block.iter().filter(|it| it[0] == *node).count() <= 6));
        }
    }

    #[test]
    fn a_new_node_moves_little_besides_its_share() {
        for count in [3, 10, 40] {
            let (before, after) = (place(&nodes(count), 1024, 2), place(&nodes(count + 1), 1024, 2));
            let copied =
                before.iter().zip(after.iter()).flat_map(|(old, new)| new.iter().filter(|it| !old.contains(it)));
            let (copied, share) = (copied.count(), 2 * 1024 / (count as usize + 1));
            assert!(copied <= 2 * share, "{copied} copies move to make room for {share}");
        }
    }
}
