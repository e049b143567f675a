//! Comparing an index file with its segment, in both directions. It holds one number for each row, whatever their size.

use std::hash::{BuildHasher, RandomState};

use es2_catalog::IndexDef;
use es2_storage::Member;
use es2_types::Result;
use smallvec::SmallVec;

use crate::builder::{missing, read_rows};
use crate::local::{PartRoot, SegmentIndex};
use crate::{global, ordinal};

const UNCLAIMED: u32 = u32::MAX;
const STRAY: &str = "it has an entry that its segment has no row for";

type Point = SmallVec<[(u64, bool); 8]>;

pub(crate) fn check(member: &Member, index: &IndexDef) -> Result<()> {
    let file = member.index(index.id).ok_or_else(|| missing(index))?;
    let (open, hasher) = (SegmentIndex::of(file.uncached_reader(), index)?, RandomState::new());
    let (parts, footprint) = (&open.root.contents.parts, &open.root.contents.footprint);
    let require = |holds: bool, fault: &str| if holds { Ok(()) } else { Err(open.damaged(fault)) };
    require(
        parts.last().map(|part| part.rows.end) == Some(member.rows()),
        "it is not of as many rows as its segment has",
    )?;
    let of_key = |key: &[u8], cover: &[u8]| hasher.hash_one((key, cover)) as u32 >> 1;
    let of_point = |point: Point, cover: &[u8]| hasher.hash_one((point, cover)) as u32 >> 1;

    // What the index says of each row: its bin, or a hash of its entry.
    let mut claims = vec![UNCLAIMED; member.rows() as usize];
    for part in parts {
        let mut are_own = true;
        let mut claim = |at: u32, claim: u32| {
            are_own &= part.rows.contains(&at) && std::mem::replace(&mut claims[at as usize], claim) == UNCLAIMED;
        };
        let is_sound = match &part.root {
            PartRoot::Sorted(root) => {
                open.walk_sorted(part, root, &mut |at, key, cover| claim(at, of_key(key, cover.unwrap_or_default())))?
            }
            PartRoot::Kd(root) => open.walk_kd(part, root, &mut |at, leaf, point| {
                claim(at, of_point(leaf.point(point).collect(), leaf.cover(point).unwrap_or_default()));
            })?,
            PartRoot::Bitmap(root) => {
                let mut numbers = 0..;
                open.bins(part, 0..part.leaves(), |bin| {
                    numbers.next().into_iter().for_each(|number| bin.iter().for_each(|at| claim(at, number)))
                })?;
                root.0.keys.iter().is_sorted()
            }
        };
        require(is_sound, "its entries are not where its root says")?;
        require(are_own, STRAY)?;
    }
    require(!claims.contains(&UNCLAIMED), "it lacks an entry for a row of its segment")?;
    read_rows(member, index, |position, key, cover| {
        let (claim, part) =
            (claims[position as usize], &parts[parts.partition_point(|part| part.rows.end <= position)]);
        let agrees = match &part.root {
            PartRoot::Sorted(_) => claim == of_key(key, cover),
            PartRoot::Kd(_) => claim == of_point(ordinal::of_columns(key, &index.types).collect(), cover),
            PartRoot::Bitmap(root) => {
                (root.0.keys.get(2 * claim as usize)..=root.0.keys.get(2 * claim as usize + 1)).contains(&key)
            }
        };
        let point = global::point(index, key);
        require(agrees, STRAY)?;
        require(footprint.iter().any(|region| region.meets(&point)), "an entry lies outside its footprint")
    })
}
