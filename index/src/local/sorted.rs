//! Hash indexes and B+-trees: entries in the order of their sort keys, in leaves under one root. A segment never
//! changes, so the leaves are full, and two levels are enough for any.

use std::ops::Range;
use std::sync::Arc;

use es2_types::expr::Span;
use es2_types::key::{Keys, head, shared};
use es2_types::tuple::{Decoder, put_bytes, put_varint};
use es2_types::{Result, err};

use super::{Found, Part, Rows, SegmentIndex};
use crate::builder::PartWriter;

/// The decoded size at which a leaf ends.
const LEAF_BYTES: usize = 16 << 10;
const ENTRY_BYTES: usize = 20;
/// A root has no more of a key than this, or than it takes to tell two leaves apart.
const BOUND_BYTES: usize = 64;

/// Sorted keys, with the first eight bytes in which they differ apart, so that a search touches little memory.
#[derive(Default)]
pub(crate) struct Searchable {
    pub keys: Keys,
    shared_bytes: usize,
    heads: Vec<u64>,
}

impl Searchable {
    fn new(keys: Keys) -> Self {
        let ends = keys.iter().next().zip(keys.iter().next_back());
        let shared_bytes = ends.map_or(0, |(first, last)| shared(first, last));
        Self { heads: keys.iter().map(|key| head(&key[shared_bytes..])).collect(), shared_bytes, keys }
    }

    /// How many keys sort before `mark`.
    #[inline]
    pub fn rank(&self, mark: &[u8]) -> usize {
        if self.shared_bytes > 0 {
            let common = &self.keys.get(0)[..self.shared_bytes];
            if !mark.starts_with(common) {
                return if mark < common { 0 } else { self.heads.len() };
            }
        }
        let wanted = head(&mark[self.shared_bytes..]);
        let mut low = self.heads.partition_point(|&head| head < wanted);
        let mut high = match self.heads.get(low + 1) {
            Some(&next) if next == wanted => low + self.heads[low..].partition_point(|&head| head == wanted),
            _ => low + usize::from(self.heads.get(low) == Some(&wanted)),
        };
        while low < high {
            let middle = low.midpoint(high);
            if self.keys.get(middle) < mark { low = middle + 1 } else { high = middle }
        }
        low
    }
}

/// A lower and an upper bound of the keys of each leaf, in turn.
pub(crate) struct Root(pub Searchable);

impl Root {
    pub fn decode(leaves: usize, input: &mut Decoder<'_>) -> Result<Self> {
        let mut keys = Keys::default();
        (0..2 * leaves).try_for_each(|_| input.bytes().map(|key| keys.push(key)))?;
        Ok(Self(Searchable::new(keys)))
    }

    /// The leaves that can have a key of the span.
    #[inline]
    pub fn leaves_of(&self, span: &Span) -> Range<usize> {
        self.0.rank(&span.start) / 2..self.0.rank(&span.end).div_ceil(2)
    }

    #[inline]
    pub fn touch(&self, spans: &[Span], touched: &mut dyn FnMut(Range<usize>)) {
        let mut done = 0;
        for leaves in spans.iter().map(|span| self.leaves_of(span)) {
            if leaves.start.max(done) < leaves.end {
                touched(leaves.start.max(done)..leaves.end);
                done = leaves.end;
            }
        }
    }
}

pub(crate) struct Leaf {
    pub keys: Searchable,
    pub positions: Vec<u32>,
    covers: Keys,
}

impl Leaf {
    fn decode(bytes: &[u8], has_covers: bool) -> Result<(Self, usize)> {
        let (mut input, mut key) = (Decoder(bytes), Vec::new());
        let (mut keys, mut positions, mut covers) = (Keys::default(), Vec::new(), Keys::default());
        while !input.0.is_empty() {
            key.truncate(input.varint()?);
            key.extend_from_slice(input.bytes()?);
            keys.push(&key);
            positions.push(u32::from_le_bytes(input.array()?));
            if has_covers {
                covers.push(input.bytes()?);
            }
        }
        if positions.is_empty() {
            return Err(err!(Corrupt, "a leaf is empty"));
        }
        [&mut keys, &mut covers].into_iter().for_each(Keys::shrink_to_fit);
        positions.shrink_to_fit();
        let size_bytes = keys.size_bytes() + covers.size_bytes() + 12 * positions.len();
        Ok((Self { keys: Searchable::new(keys), positions, covers }, size_bytes))
    }

    #[inline]
    pub fn cover(&self, entry: usize) -> Option<&[u8]> {
        (!self.covers.is_empty()).then(|| self.covers.get(entry))
    }

    /// Its entries in the spans, as stretches.
    #[inline]
    pub fn within<'a>(&'a self, mut spans: &'a [Span]) -> impl Iterator<Item = Range<usize>> + 'a {
        if spans.len() > 1 {
            let (first, last) = (self.keys.keys.get(0), self.keys.keys.get(self.positions.len() - 1));
            spans = &spans[spans.partition_point(|span| &span.end[..] <= first)..];
            spans = &spans[..spans.partition_point(|span| &span.start[..] <= last)];
        }
        spans.iter().map(|span| self.keys.rank(&span.start)..self.keys.rank(&span.end))
    }

    #[inline]
    pub fn visit(&self, spans: &[Span], found: Found<'_>) {
        self.within(spans).flatten().for_each(|entry| found(self.positions[entry], self.cover(entry)));
    }
}

impl SegmentIndex<'_> {
    #[inline]
    pub(crate) fn sorted_leaves(&self, part: &Part, leaves: Range<usize>, each: impl FnMut(Arc<Leaf>)) -> Result<()> {
        self.leaves(part, leaves, |bytes| Leaf::decode(bytes, !self.index.covered.is_empty()), each)
    }

    pub(crate) fn sorted_leaf(&self, part: &Part, number: usize) -> Result<Arc<Leaf>> {
        let mut found = None;
        self.sorted_leaves(part, number..number + 1, |leaf| found = Some(leaf))?;
        found.ok_or_else(|| self.damaged("a leaf is missing"))
    }

    /// Whether its entries are in order and within their root's bounds, calling `entry` with each.
    pub(crate) fn walk_sorted(
        &self,
        part: &Part,
        root: &Root,
        entry: &mut impl FnMut(u32, &[u8], Option<&[u8]>),
    ) -> Result<bool> {
        let (mut is_sound, mut number) = (root.0.keys.iter().is_sorted(), 0);
        self.sorted_leaves(part, 0..part.leaves(), |leaf| {
            let (keys, bounds) = (&leaf.keys.keys, [0, 1].map(|side| root.0.keys.get(2 * number + side)));
            is_sound &= bounds[..1].iter().copied().chain(keys.iter()).chain([bounds[1]]).is_sorted();
            keys.iter().enumerate().for_each(|(at, key)| entry(leaf.positions[at], key, leaf.cover(at)));
            number += 1;
        })?;
        Ok(is_sound)
    }
}

pub(crate) fn build(rows: &Rows, order: &[u32], out: &mut PartWriter<'_>) -> Result<()> {
    let (mut leaf, mut start, mut size_bytes) = (Vec::new(), 0, 0);
    let key_at = |at: usize| rows.keys.get(order[at] as usize);
    // It sorts between an entry and the one before.
    let separator = |at: usize| {
        let needed = at.checked_sub(1).map_or(0, |before| shared(key_at(before), key_at(at)) + 1);
        &key_at(at)[..needed.max(BOUND_BYTES).min(key_at(at).len())]
    };
    for (at, &row) in order.iter().enumerate() {
        let (key, cover) = (key_at(at), rows.cover(row as usize));
        let kept = if at == start { 0 } else { shared(key_at(at - 1), key) };
        put_varint(kept as u64, &mut leaf);
        put_bytes(&key[kept..], &mut leaf);
        leaf.extend_from_slice(&(rows.first + row).to_le_bytes());
        cover.into_iter().for_each(|cover| put_bytes(cover, &mut leaf));
        size_bytes += ENTRY_BYTES + key.len() + cover.map_or(0, <[u8]>::len);
        if at + 1 == order.len() || size_bytes >= LEAF_BYTES.max(8 * key.len()) || at + 1 - start >= out.leaf_entries {
            let greatest = if key.len() > BOUND_BYTES && at + 1 < order.len() { separator(at + 1) } else { key };
            [separator(start), greatest].into_iter().for_each(|bound| put_bytes(bound, &mut out.root));
            out.leaf(at + 1 - start, &std::mem::take(&mut leaf))?;
            (start, size_bytes) = (at + 1, 0);
        }
    }
    Ok(())
}
