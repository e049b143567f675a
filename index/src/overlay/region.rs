use smallvec::SmallVec;

/// A box of a group's elements: the least and the greatest in each dimension.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Region(pub SmallVec<[(u64, u64); 2]>);

impl Region {
    /// All elements.
    pub fn whole(dimensions: usize) -> Self {
        Self(SmallVec::from_elem((0, u64::MAX), dimensions))
    }

    /// A stretch of one dimension.
    pub fn between(least: u64, greatest: u64) -> Self {
        Self(SmallVec::from_elem((least, greatest), 1))
    }

    /// Its least element.
    pub(super) fn corner(&self) -> SmallVec<[u64; 2]> {
        self.0.iter().map(|side| side.0).collect()
    }

    pub(super) fn contains(&self, point: &[u64]) -> bool {
        self.0.iter().zip(point).all(|(side, at)| (side.0..=side.1).contains(at))
    }

    /// Whether the two have an element in common.
    pub fn meets(&self, other: &Self) -> bool {
        self.0.iter().zip(&other.0).all(|(own, theirs)| own.0 <= theirs.1 && theirs.0 <= own.1)
    }

    /// What is left outside `zone`, which has its corner.
    pub(super) fn beyond(mut self, zone: &Self) -> Vec<Self> {
        let mut rest = Vec::new();
        for (dimension, &(_, end)) in zone.0.iter().enumerate() {
            if self.0[dimension].1 > end {
                let (within, beyond) = self.cut(dimension, end + 1);
                rest.push(beyond);
                self = within;
            }
        }
        rest
    }

    /// The parts below `at` and from it on, neither of which may be empty.
    pub(super) fn cut(&self, dimension: usize, at: u64) -> (Self, Self) {
        let (mut below, mut above) = (self.clone(), self.clone());
        (below.0[dimension].1, above.0[dimension].0) = (at - 1, at);
        (below, above)
    }

    /// The smallest region around both.
    pub fn hull(&self, other: &Self) -> Self {
        Self(self.0.iter().zip(&other.0).map(|(own, theirs)| (own.0.min(theirs.0), own.1.max(theirs.1))).collect())
    }

    /// As floats in the same order, which are exact around the middle, where small integers are.
    pub(super) fn extent(&self) -> SmallVec<[(f64, f64); 2]> {
        let float = |at: u64| (at ^ 1 << 63) as i64 as f64;
        self.0.iter().map(|side| (float(side.0), float(side.1))).collect()
    }
}
