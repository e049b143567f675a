//! kd indexes: the points are halved by each column in turn down to leaves, and an R*-tree has the leaves' boxes.

use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, OnceLock};

use es2_catalog::IndexDef;
use es2_types::key::Keys;
use es2_types::tuple::{Decoder, put_bytes, put_varint};
use es2_types::{Result, Type, err};
use smallvec::SmallVec;

use super::{Found, Part, Rows, SegmentIndex};
use crate::boxes::{self, Boxes};
use crate::builder::PartWriter;
use crate::overlay::Region;
use crate::query::Sides;
use crate::{Query, ordinal};

const LEAF_POINTS: usize = 256;
const FENCE_POINTS: usize = 16;
/// The boxes that the first halvings make, 16 at most, are a part's footprint.
const FOOTPRINT_DEPTH: usize = 4;

/// Building the R*-tree takes about as long as this many passes over the leaves' boxes, so those come first.
const PASSES: u32 = 32;
/// What a leaf takes in the tree for each column, with its share of the nodes.
const TREE_BYTES: usize = 64;

pub(crate) struct Root {
    /// Each leaf's least and greatest ordinal in each column.
    sides: Vec<(u64, u64)>,
    passes: AtomicU32,
    tree: OnceLock<Box<dyn Boxes>>,
}

impl Root {
    pub fn decode(index: &IndexDef, leaves: usize, input: &mut Decoder<'_>) -> Result<Self> {
        let side = |_| {
            let least = u64::from_le_bytes(input.array()?);
            Ok((least, least.saturating_add(input.varint()?)))
        };
        let sides = (0..leaves * index.types.len()).map(side).collect::<Result<_>>()?;
        Ok(Self { sides, passes: 0.into(), tree: OnceLock::new() })
    }

    pub fn size_bytes(&self) -> usize {
        (TREE_BYTES + 16) * self.sides.len()
    }

    #[inline]
    pub fn tree(&self, types: &[Type]) -> &dyn Boxes {
        &**self.tree.get_or_init(|| {
            let extent =
                |(side, &ty): (&(u64, u64), _)| (ordinal::coordinate(side.0, ty), ordinal::coordinate(side.1, ty));
            let extents: Vec<_> = self.sides.iter().zip(types.iter().cycle()).map(extent).collect();
            boxes::load(types.len(), extents.chunks(types.len()))
        })
    }

    /// The share of a leaf's box that is within a query's.
    pub fn overlap(&self, leaf: usize, query: &Query) -> f64 {
        let sides = self.sides[leaf * query.sides.len()..]
            .iter()
            .zip(&query.sides)
            .filter_map(|(own, side)| Some((own, (*side)?)));
        let length = |least: u64, greatest: u64| greatest.saturating_sub(least) as f64 + 1.0;
        sides.map(|(own, side)| length(own.0.max(side.0), own.1.min(side.1)) / length(own.0, own.1)).product()
    }

    /// If the query `is_wide`, the leaves come in order, and neighbours together.
    #[inline]
    pub fn touch(&self, query: &Query, is_wide: bool, touched: &mut dyn FnMut(Range<usize>)) {
        if query.spans.is_empty() {
            return;
        }
        if !is_wide && (self.tree.get().is_some() || self.passes.fetch_add(1, Ordering::Relaxed) >= PASSES) {
            return self
                .tree(&query.index.types)
                .search(&query.extent, &mut |leaf| touched(leaf as usize..leaf as usize + 1));
        }
        let meets = |own: &[(u64, u64)]| {
            own.iter().zip(&query.sides).all(|(own, side)| side.is_none_or(|side| side.0 <= own.1 && own.0 <= side.1))
        };
        let mut start = None;
        for (leaf, meets) in self.sides.chunks(query.sides.len()).map(meets).chain([false]).enumerate() {
            if meets {
                start.get_or_insert(leaf);
            } else if let Some(start) = start.take() {
                touched(start..leaf);
            }
        }
    }
}

/// Its points ascend in the first column.
pub(crate) struct Leaf {
    /// The first column of every sixteenth point, so that a search touches little memory.
    fences: [u64; LEAF_POINTS / FENCE_POINTS],
    /// Column after column.
    ordinals: Vec<u64>,
    pub positions: Vec<u32>,
    /// For each point, a bit for each column that is NULL; empty if there is none.
    nulls: Vec<u8>,
    covers: Keys,
}

impl Leaf {
    fn decode(bytes: &[u8], index: &IndexDef) -> Result<(Self, usize)> {
        let mut input = Decoder(bytes);
        let (count, mut covers) = (input.varint::<usize>()?.min(bytes.len()), Keys::default());
        let mut ordinals = Vec::with_capacity(count * index.types.len());
        for _ in &index.types {
            let least = u64::from_le_bytes(input.array()?);
            (0..count).try_for_each(|_| input.varint().map(|above| ordinals.push(least.wrapping_add(above))))?;
        }
        let positions: Vec<_> = (0..count).map(|_| input.array().map(u32::from_le_bytes)).collect::<Result<_>>()?;
        let nulls = input.bytes()?.to_vec();
        (0..count)
            .filter(|_| !index.covered.is_empty())
            .try_for_each(|_| input.bytes().map(|cover| covers.push(cover)))?;
        if !nulls.is_empty() && nulls.len() != count {
            return Err(err!(Corrupt, "a leaf is malformed"));
        }
        covers.shrink_to_fit();
        let size_bytes = 8 * ordinals.len() + 4 * positions.capacity() + nulls.len() + covers.size_bytes();
        let fences = std::array::from_fn(|at| ordinals[..count].get(at * FENCE_POINTS).copied().unwrap_or(u64::MAX));
        Ok((Self { fences, ordinals, positions, nulls, covers }, size_bytes))
    }

    #[inline]
    pub fn cover(&self, point: usize) -> Option<&[u8]> {
        (!self.covers.is_empty()).then(|| self.covers.get(point))
    }

    /// A point's ordinal in each column, and whether that is NULL.
    #[inline]
    pub fn point(&self, point: usize) -> impl Iterator<Item = (u64, bool)> {
        let nulls = self.nulls.get(point).copied().unwrap_or(0);
        let ordinals = self.ordinals[point..].iter().step_by(self.positions.len());
        ordinals.zip(0..).map(move |(&ordinal, column)| (ordinal, nulls >> column & 1 == 1))
    }

    #[inline]
    pub fn visit(&self, sides: &Sides, found: Found<'_>) {
        let firsts = &self.ordinals[..self.positions.len()];
        let (least, greatest) = sides[0].unwrap_or((0, u64::MAX));
        let start = self.fences.iter().filter(|&&ordinal| ordinal < least).count().saturating_sub(1) * FENCE_POINTS;
        let has_others = |point: usize| {
            let has = |column: usize, side: (u64, u64)| {
                (side.0..=side.1).contains(&self.ordinals[column * firsts.len() + point])
            };
            sides[1..].iter().zip(1..).all(|(side, column)| side.is_none_or(|side| has(column, side)))
        };
        for (point, _) in
            firsts.iter().enumerate().skip(start).take_while(|it| *it.1 <= greatest).filter(|it| *it.1 >= least)
        {
            if has_others(point) && (self.nulls.is_empty() || is_within(sides, self.point(point))) {
                found(self.positions[point], self.cover(point));
            }
        }
    }
}

#[inline]
pub(crate) fn is_within(sides: &Sides, point: impl Iterator<Item = (u64, bool)>) -> bool {
    sides
        .iter()
        .zip(point)
        .all(|(side, (ordinal, is_null))| side.is_none_or(|side| side.0 <= ordinal && ordinal <= side.1 && !is_null))
}

/// The square of the distance, unless a coordinate is NULL or NaN.
#[inline]
pub(crate) fn distance(point: impl Iterator<Item = (u64, bool)>, types: &[Type], to: &[f64]) -> Option<f64> {
    let along = |(((ordinal, is_null), &ty), to): (((u64, bool), _), &f64)| {
        (!is_null).then(|| (ordinal::coordinate(ordinal, ty) - to).powi(2))
    };
    point.zip(types).zip(to).map(along).sum::<Option<f64>>().filter(|distance| !distance.is_nan())
}

impl SegmentIndex<'_> {
    #[inline]
    pub(crate) fn kd_leaves(&self, part: &Part, leaves: Range<usize>, each: impl FnMut(Arc<Leaf>)) -> Result<()> {
        self.leaves(part, leaves, |bytes| Leaf::decode(bytes, self.index), each)
    }

    /// Whether its points are in order and within their leaves' boxes, calling `entry` with each.
    pub(crate) fn walk_kd(&self, part: &Part, root: &Root, entry: &mut dyn FnMut(u32, &Leaf, usize)) -> Result<bool> {
        let (mut is_sound, mut boxes) = (true, root.sides.chunks(self.index.types.len()));
        self.kd_leaves(part, 0..part.leaves(), |leaf| {
            let sides = boxes.next().unwrap_or_default();
            is_sound &= leaf.ordinals[..leaf.positions.len()].is_sorted();
            for (point, &position) in leaf.positions.iter().enumerate() {
                is_sound &=
                    leaf.point(point).zip(sides).all(|((ordinal, _), side)| (side.0..=side.1).contains(&ordinal));
                entry(position, &leaf, point);
            }
        })?;
        Ok(is_sound)
    }
}

struct Points<'a> {
    rows: &'a Rows,
    /// For each column, each row's.
    ordinals: Vec<Vec<u64>>,
    nulls: Vec<u8>,
}

pub(crate) fn build(index: &IndexDef, rows: &Rows, out: &mut PartWriter<'_>) -> Result<()> {
    let (count, types) = (rows.keys.len(), &index.types);
    let mut points = Points { rows, ordinals: vec![Vec::with_capacity(count); types.len()], nulls: vec![0; count] };
    for (row, value) in rows.keys.iter().enumerate() {
        for (column, (ordinal, is_null)) in ordinal::of_columns(value, types).enumerate() {
            points.ordinals[column].push(ordinal);
            points.nulls[row] |= u8::from(is_null) << column;
        }
    }
    points.divide(&mut (0..count as u32).map(|row| (0, row)).collect::<Vec<_>>(), 0, out).map(drop)
}

impl Points<'_> {
    /// Writes the leaves of some rows, and returns their box. Each row has room beside it for the ordinal to sort by.
    fn divide(&self, order: &mut [(u64, u32)], depth: usize, out: &mut PartWriter<'_>) -> Result<Region> {
        let leaf_points = LEAF_POINTS.min(out.leaf_entries);
        let column = if order.len() <= leaf_points { 0 } else { depth % self.ordinals.len() };
        order.iter_mut().for_each(|(ordinal, row)| *ordinal = self.ordinals[column][*row as usize]);
        let region = if order.len() <= leaf_points {
            order.sort_unstable();
            self.write_leaf(order, out)?
        } else {
            let middle = order.len().div_ceil(leaf_points) / 2 * leaf_points;
            order.select_nth_unstable(middle);
            let (low, high) = order.split_at_mut(middle);
            self.divide(low, depth + 1, out)?.hull(&self.divide(high, depth + 1, out)?)
        };
        if depth == FOOTPRINT_DEPTH || depth < FOOTPRINT_DEPTH && order.len() <= leaf_points {
            out.footprint.push(region.clone());
        }
        Ok(region)
    }

    fn write_leaf(&self, order: &[(u64, u32)], out: &mut PartWriter<'_>) -> Result<Region> {
        let (mut leaf, mut sides, rows) = (Vec::new(), SmallVec::new(), || order.iter().map(|&(_, row)| row as usize));
        put_varint(order.len() as u64, &mut leaf);
        for ordinals in &self.ordinals {
            let (least, greatest) =
                rows().fold((u64::MAX, 0), |side, row| (side.0.min(ordinals[row]), side.1.max(ordinals[row])));
            leaf.extend_from_slice(&least.to_le_bytes());
            rows().for_each(|row| put_varint(ordinals[row] - least, &mut leaf));
            out.root.extend_from_slice(&least.to_le_bytes());
            put_varint(greatest - least, &mut out.root);
            sides.push((least, greatest));
        }
        rows().for_each(|row| leaf.extend_from_slice(&(self.rows.first + row as u32).to_le_bytes()));
        let nulls: Vec<_> = rows().map(|row| self.nulls[row]).collect();
        put_bytes(if nulls.iter().any(|&bits| bits > 0) { &nulls } else { &[] }, &mut leaf);
        rows().filter_map(|row| self.rows.cover(row)).for_each(|cover| put_bytes(cover, &mut leaf));
        out.leaf(order.len(), &leaf).map(|()| Region(sides))
    }
}
