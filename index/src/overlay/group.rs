//! The three overlays. The elements of each are vectors of integers modulo 2⁶⁴, under addition.

use twox_hash::XxHash64;

use super::{NodeId, Region};

/// What the router and the manager need to know of an overlay.
pub trait Group: Send + Sync {
    /// How many integers an element has.
    fn dimensions(&self) -> usize;
    /// What a generator may add to any one of them.
    fn generators(&self) -> &[u64];
    /// Where a node joins, if that goes by its name. Otherwise it takes half of the greatest load, and zones are moved
    /// when the load is skewed.
    fn seat(&self, _node: NodeId) -> Option<u64> {
        None
    }

    /// How far a zone is from a point. From any zone, some generator leads nearer.
    fn distance(&self, zone: &Region, point: &[u64]) -> u128 {
        let goes_back = self.generators().contains(&u64::MAX);
        let along = |(&(least, greatest), &at): (&(u64, u64), &u64)| match at.wrapping_sub(greatest) {
            _ if (least..=greatest).contains(&at) => 0,
            forward if goes_back => forward.min(least.wrapping_sub(at)),
            forward => forward,
        };
        zone.0.iter().zip(point).map(along).map(u128::from).sum()
    }

    /// Whether a generator leads from an element of one zone into the other.
    fn leads(&self, from: &Region, to: &Region) -> bool {
        let mut apart = from.0.iter().zip(&to.0).filter(|(from, to)| from.1 < to.0 || to.1 < from.0);
        let (Some((from, to)), None) = (apart.next(), apart.next()) else { return false };
        let (nearest, farthest) = (to.0.wrapping_sub(from.1), to.1.wrapping_sub(from.0));
        self.generators()
            .get(self.generators().partition_point(|&step| step < nearest))
            .is_some_and(|&step| step <= farthest)
    }
}

/// Which overlay an index lives on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Shape {
    /// Chord, for hashed values.
    Ring,
    /// For ranges of values, in their order.
    Ordered,
    /// Like CAN, for boxes in this many dimensions.
    Torus(usize),
}

/// The powers of two, and then their negatives, ascending.
const JUMPS: [u64; 127] = {
    let (mut jumps, mut power) = ([0; 127], 0);
    while power < 64 {
        (jumps[power], jumps[126 - power]) = (1 << power, (1_u64 << power).wrapping_neg());
        power += 1;
    }
    jumps
};

impl Group for Shape {
    fn dimensions(&self) -> usize {
        if let Self::Torus(dimensions) = self { *dimensions } else { 1 }
    }

    fn generators(&self) -> &[u64] {
        match self {
            Self::Ring => &JUMPS[..64],
            Self::Ordered => &JUMPS,
            Self::Torus(_) => &[1, u64::MAX],
        }
    }

    fn seat(&self, node: NodeId) -> Option<u64> {
        (*self == Self::Ring).then(|| XxHash64::oneshot(0, &node.0.to_le_bytes()))
    }
}
