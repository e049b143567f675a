//! An R*-tree of numbered boxes, with a number of dimensions that is known only at run time.

use rstar::primitives::{GeomWithData, Rectangle};
use rstar::{AABB, RTree};

/// Coordinates are clamped to this, so that no volume overflows. That keeps their order, and shortens no distance that
/// serves as a lower bound into a wrong one.
const FARTHEST: f64 = 1e19;

/// A box's least and greatest coordinate in each dimension, of which there are at most 8. NaN is the greatest.
pub(crate) type Extent<'a> = &'a [(f64, f64)];

pub(crate) trait Boxes: Send + Sync {
    fn insert(&mut self, extent: Extent<'_>, number: u32);
    /// Calls `found` with each box that touches `extent`.
    fn search(&self, extent: Extent<'_>, found: &mut dyn FnMut(u32));
    /// The `count` boxes that are nearest to `point`, each with no more than the square of its distance.
    fn nearest(&self, point: &[f64], count: usize) -> Vec<(f64, u32)>;
}

/// A tree of these boxes, numbered from 0.
pub(crate) fn load<'a>(dimensions: usize, boxes: impl Iterator<Item = Extent<'a>>) -> Box<dyn Boxes> {
    match dimensions {
        ..=2 => Box::new(Tree::<2>::load(boxes)),
        3..=4 => Box::new(Tree::<4>::load(boxes)),
        _ => Box::new(Tree::<8>::load(boxes)),
    }
}

struct Tree<const N: usize>(RTree<GeomWithData<Rectangle<[f64; N]>, u32>>);

fn clamped(coordinate: f64) -> f64 {
    if coordinate.is_nan() { FARTHEST } else { coordinate.clamp(-FARTHEST, FARTHEST) }
}

/// Dimensions that are not used span from 0 to 1, which leaves volumes as they are.
fn envelope<const N: usize>(extent: Extent<'_>) -> AABB<[f64; N]> {
    let side = |dimension: usize| extent.get(dimension).copied().unwrap_or((0.0, 1.0));
    AABB::from_corners(std::array::from_fn(|it| clamped(side(it).0)), std::array::from_fn(|it| clamped(side(it).1)))
}

impl<const N: usize> Tree<N> {
    fn load<'a>(boxes: impl Iterator<Item = Extent<'a>>) -> Self {
        let item = |(extent, number)| GeomWithData::new(Rectangle::from_aabb(envelope(extent)), number);
        Self(RTree::bulk_load(boxes.zip(0..).map(item).collect()))
    }
}

impl<const N: usize> Boxes for Tree<N> {
    fn insert(&mut self, extent: Extent<'_>, number: u32) {
        self.0.insert(GeomWithData::new(Rectangle::from_aabb(envelope(extent)), number));
    }

    fn search(&self, extent: Extent<'_>, found: &mut dyn FnMut(u32)) {
        let _ = self.0.locate_in_envelope_intersecting_int(envelope(extent), |item| {
            found(item.data);
            std::ops::ControlFlow::<()>::Continue(())
        });
    }

    fn nearest(&self, point: &[f64], count: usize) -> Vec<(f64, u32)> {
        let point = std::array::from_fn(|dimension| point.get(dimension).map_or(0.0, |&it| clamped(it)));
        let nearest = self.0.nearest_neighbor_iter_with_distance_2(point).take(count);
        nearest.map(|(item, distance)| (distance, item.data)).collect()
    }
}
