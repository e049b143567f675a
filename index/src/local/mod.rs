//! One segment's file of one index. It is made of parts, each over as many rows as could be sorted in memory at once.
//! A part is a root, which is in the file's tail, and leaves, which are its blocks. `docs/formats.md` has the bytes.

pub(crate) mod bitmap;
mod covered;
pub(crate) mod kd;
pub(crate) mod sorted;

use std::ops::Range;
use std::sync::Arc;

pub use covered::CoveredFeed;
use es2_catalog::IndexDef;
use es2_storage::{IndexReader, Member, Root};
use es2_types::key::Keys;
use es2_types::tuple::Decoder;
use es2_types::{Error, ErrorKind, IndexKind, Result, err, excerpt};
use roaring::RoaringBitmap;

use crate::Query;
use crate::overlay::Region;

/// The positions in up to this many leaves are sorted sooner than a bit for each row is cleared and read.
const SORTED_LEAVES: usize = 2;

/// The rows that a part is made of.
#[derive(Default)]
pub(crate) struct Rows {
    /// The position of the first.
    pub first: u32,
    /// Their sort keys.
    pub keys: Keys,
    /// Their covered columns as tuples, if the index has any.
    pub covers: Keys,
}

impl Rows {
    pub fn cover(&self, row: usize) -> Option<&[u8]> {
        (!self.covers.is_empty()).then(|| self.covers.get(row))
    }
}

/// An entry's position, and its covered columns if the index has any.
pub(crate) type Found<'a> = &'a mut dyn FnMut(u32, Option<&[u8]>);

pub(crate) struct Part {
    pub rows: Range<u32>,
    pub first_block: usize,
    /// How many entries come before each leaf, and then how many there are.
    pub ranks: Vec<u32>,
    pub root: PartRoot,
}

pub(crate) enum PartRoot {
    /// A hash index or a B+-tree.
    Sorted(sorted::Root),
    Kd(kd::Root),
    Bitmap(bitmap::Root),
}

pub(crate) struct Parts {
    pub parts: Vec<Part>,
    /// Regions of the index's overlay that have all the entries.
    pub footprint: Vec<Region>,
}

impl Parts {
    fn decode(index: &IndexDef, bytes: &[u8]) -> Result<(Self, usize)> {
        let (mut input, mut parts, mut footprint, mut next) = (Decoder(bytes), Vec::new(), Vec::new(), (0, 0));
        while !input.0.is_empty() {
            for _ in 0..input.varint::<u32>()? {
                let sides = 0..input.varint::<u8>()?;
                footprint.push(Region(sides.map(|_| Ok((input.varint()?, input.varint()?))).collect::<Result<_>>()?));
            }
            let (leaves, mut ranks) = (input.varint::<usize>()?, vec![0_u32]);
            for leaf in 0..leaves {
                ranks.push(ranks[leaf].saturating_add(input.varint()?));
            }
            let root = match index.kind {
                IndexKind::Kd => PartRoot::Kd(kd::Root::decode(index, leaves, &mut input)?),
                IndexKind::Bitmap => PartRoot::Bitmap(bitmap::Root::decode(leaves, &mut input)?),
                _ => PartRoot::Sorted(sorted::Root::decode(leaves, &mut input)?),
            };
            let part = parts.push_mut(Part { rows: next.0..next.0 + ranks[leaves], first_block: next.1, ranks, root });
            next = (part.rows.end, next.1 + leaves);
        }
        let tree_bytes = |part: &Part| if let PartRoot::Kd(root) = &part.root { root.size_bytes() } else { 0 };
        let size_bytes = 2 * bytes.len() + 24 * next.1 + parts.iter().map(tree_bytes).sum::<usize>();
        Ok((Self { parts, footprint }, size_bytes))
    }
}

impl Part {
    pub fn leaves(&self) -> usize {
        self.ranks.len() - 1
    }

    /// Calls `touched` with stretches of the leaves that can have an entry of the query. No leaf comes twice.
    #[inline]
    fn touch(&self, query: &Query, is_wide: bool, touched: &mut dyn FnMut(Range<usize>)) {
        match &self.root {
            PartRoot::Sorted(root) => root.touch(&query.spans, touched),
            PartRoot::Kd(root) => root.touch(query, is_wide, touched),
            PartRoot::Bitmap(root) => root.touch(&query.spans, touched),
        }
    }
}

fn with_cure(error: Error, index: &IndexDef) -> Error {
    match error.kind() {
        ErrorKind::Corrupt => err!(Corrupt, "{error}, or drop the index {} and add it again", excerpt(&index.name)),
        _ => error,
    }
}

/// How much of an index a query has to read, as its root tells.
#[derive(Clone, Copy, Debug, Default)]
pub struct Extent {
    /// The leaves.
    pub leaves: usize,
    /// The stretches of them that lie together in the file.
    pub stretches: usize,
    /// Their entries, of which those in the outermost leaves may not match.
    pub entries: usize,
    /// About how many of them match.
    pub expected: f64,
    /// Those in bins at the ends of a stretch that have several values, and so may need their rows tested.
    pub doubtful: usize,
    /// Their size in the file.
    pub size_bytes: u64,
    /// The share of them that is in memory, judged by a few.
    pub cached: f64,
}

/// The positions that an index gives for a condition.
#[derive(Clone, Default)]
pub struct Hits {
    /// No other row meets it.
    pub possible: RoaringBitmap,
    /// These meet the index's part of it, unless that is `None` and all do.
    pub sure: Option<RoaringBitmap>,
}

/// One index of one segment, open.
#[derive(Clone)]
pub struct SegmentIndex<'a> {
    pub(crate) index: &'a IndexDef,
    pub(crate) reader: IndexReader<'a>,
    pub(crate) root: Arc<Root<Parts>>,
}

impl<'a> SegmentIndex<'a> {
    /// `None` if the segment lacks it, as one that only the past needs may. Without `may_read`, any call that would
    /// have to read from disk fails.
    #[inline]
    pub fn open(member: &'a Member, index: &'a IndexDef, may_read: bool) -> Result<Option<Self>> {
        member.index(index.id).map(|file| Self::of(file.reader(may_read), index)).transpose()
    }

    #[inline]
    pub(crate) fn of(reader: IndexReader<'a>, index: &'a IndexDef) -> Result<Self> {
        Ok(Self {
            root: reader.root(|bytes| Parts::decode(index, bytes)).map_err(|it| with_cure(it, index))?,
            index,
            reader,
        })
    }

    pub(crate) fn damaged(&self, cause: &str) -> Error {
        with_cure(self.reader.damaged(cause), self.index)
    }

    /// What a search would read.
    pub fn extent(&self, query: &Query) -> Extent {
        let (mut extent, mut looks) = (Extent::default(), 0.0);
        for part in &self.root.contents.parts {
            part.touch(query, true, &mut |leaves| {
                let blocks = part.first_block + leaves.start..part.first_block + leaves.end;
                (extent.leaves, extent.stretches) = (extent.leaves + leaves.len(), extent.stretches + 1);
                extent.entries += (part.ranks[leaves.end] - part.ranks[leaves.start]) as usize;
                if let PartRoot::Bitmap(root) = &part.root {
                    let is_wide = |&bin: &usize| root.0.keys.get(2 * bin) != root.0.keys.get(2 * bin + 1);
                    let ends = leaves.clone().step_by((leaves.len() - 1).max(1)).filter(is_wide);
                    extent.doubtful += ends.map(|bin| (part.ranks[bin + 1] - part.ranks[bin]) as usize).sum::<usize>();
                }
                let entries = |leaf: usize| f64::from(part.ranks[leaf + 1] - part.ranks[leaf]);
                let all = f64::from(part.ranks[leaves.end] - part.ranks[leaves.start]);
                extent.expected += match &part.root {
                    PartRoot::Kd(root) => leaves.clone().map(|leaf| entries(leaf) * root.overlap(leaf, query)).sum(),
                    PartRoot::Sorted(_) => {
                        (all - entries(leaves.start).midpoint(entries(leaves.end - 1))).max(all / 4.0)
                    }
                    PartRoot::Bitmap(_) => all,
                };
                extent.size_bytes += self.root.size_bytes(blocks.clone());
                for block in blocks.clone().step_by(blocks.len().div_ceil(4)).take_while(|_| extent.stretches <= 16) {
                    (looks, extent.cached) =
                        (looks + 1.0, extent.cached + f64::from(u8::from(self.reader.is_cached(block))));
                }
            });
        }
        Extent { cached: extent.cached / f64::max(looks, 1.0), ..extent }
    }

    /// Calls `found` with each entry of the query, unless that takes more than a leaf or two of each part, and
    /// `spare_leaves` besides. For a bitmap index it returns false too, because that has no entries of its own.
    #[inline]
    pub fn search_few(&self, query: &Query, spare_leaves: &mut usize, found: Found<'_>) -> Result<bool> {
        for part in &self.root.contents.parts {
            let most_leaves = spare_leaves.saturating_add(2);
            let (mut stretches, mut leaves) = (smallvec::SmallVec::<[Range<usize>; 8]>::new(), 0);
            part.touch(query, false, &mut |stretch| {
                leaves += stretch.len();
                stretches.extend((leaves <= most_leaves).then_some(stretch));
            });
            if leaves > most_leaves || leaves > 0 && self.index.kind == IndexKind::Bitmap {
                return Ok(false);
            }
            *spare_leaves -= leaves.saturating_sub(2);
            stretches.into_iter().try_for_each(|leaves| self.visit(part, leaves, query, found))?;
        }
        Ok(true)
    }

    /// The stretches of leaves that a query needs, in the order of the file, each with its part's number.
    pub(crate) fn stretches(&self, query: &Query) -> Vec<(usize, Range<usize>)> {
        let mut stretches = Vec::new();
        for (number, part) in self.root.contents.parts.iter().enumerate() {
            part.touch(query, true, &mut |leaves| stretches.push((number, leaves)));
        }
        stretches.dedup_by(|next, last| {
            (next.0 == last.0 && next.1.start == last.1.end).then(|| last.1.end = next.1.end).is_some()
        });
        stretches
    }

    #[inline]
    pub(crate) fn visit(&self, part: &Part, leaves: Range<usize>, query: &Query, found: Found<'_>) -> Result<()> {
        match part.root {
            PartRoot::Sorted(_) => self.sorted_leaves(part, leaves, |leaf| leaf.visit(&query.spans, found)),
            PartRoot::Kd(_) => self.kd_leaves(part, leaves, |leaf| leaf.visit(&query.sides, found)),
            PartRoot::Bitmap(_) => Ok(()),
        }
    }

    /// Gives `each` some leaves of a part in turn.
    #[inline]
    pub(crate) fn leaves<T: Send + Sync + 'static>(
        &self,
        part: &Part,
        leaves: Range<usize>,
        decode: impl Fn(&[u8]) -> Result<(T, usize)>,
        each: impl FnMut(Arc<T>),
    ) -> Result<()> {
        self.reader
            .blocks(&self.root, part.first_block + leaves.start..part.first_block + leaves.end, decode, each)
            .map_err(|it| with_cure(it, self.index))
    }

    /// The positions of a query's entries, dead or not.
    pub fn search(&self, query: &Query) -> Result<Hits> {
        let (parts, stretches) = (&self.root.contents.parts, self.stretches(query));
        if self.index.kind == IndexKind::Bitmap {
            return self.search_bins(query, stretches);
        }
        if stretches.iter().map(|(_, leaves)| leaves.len()).sum::<usize>() <= SORTED_LEAVES {
            let mut positions = Vec::new();
            stretches.into_iter().try_for_each(|(part, leaves)| {
                self.visit(&parts[part], leaves, query, &mut |at, _| positions.push(at))
            })?;
            positions.sort_unstable();
            return Ok(Hits { possible: positions.into_iter().collect(), sure: None });
        }
        // Setting bits sorts them, and much sooner than inserting them one by one into a roaring bitmap would.
        let mut bits = vec![0_u8; parts.last().map_or(0, |part| part.rows.end.div_ceil(8) as usize)];
        let mut set = |position: u32, _: Option<&[u8]>| {
            bits.get_mut(position as usize / 8).into_iter().for_each(|it| *it |= 1 << (position % 8))
        };
        stretches.into_iter().try_for_each(|(part, leaves)| self.visit(&parts[part], leaves, query, &mut set))?;
        Ok(Hits { possible: RoaringBitmap::from_lsb0_bytes(0, &bits), sure: None })
    }
}
