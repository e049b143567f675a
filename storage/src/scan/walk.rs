//! A few rows in the order of their keys. Unlike a scan, it merges its sources, and reads through the page cache as gets do.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use es2_types::Result;
use es2_types::key::{KeyRange, Keys};

use super::ScanSpec;
use crate::cache::not_cached;
use crate::view::Layer;
use crate::write_cache::last_within;
use crate::{KeyBytes, Member, TableView, Tuple};

/// With more rows to look at, a scan is quicker.
const MOST_ROWS: usize = 256;
/// It looks at up to twice a limit's rows, if that is no greater than this.
const MOST_LIMIT: usize = 512;
/// Deleted keys are quick to pass, and a queue has many before its first row.
const MOST_DELETED: usize = 1 << 16;
/// Each costs a page of keys.
const MOST_SEGMENTS: usize = 32;
/// The keys that are copied under one hold of a write cache's lock.
const STEP_KEYS: usize = 32;

/// What is left of one source. It has a key unless it is done.
enum Head<'a> {
    /// Keys with their rows, or `None` for a delete; and the range that has not been copied yet.
    Layer(&'a Layer, VecDeque<(KeyBytes, Option<Tuple>)>, Option<KeyRange>),
    /// Positions, of which the first is alive; and the keys of its page, with the position of their first.
    Segment(&'a Member, Range<u32>, Option<(u32, Arc<Keys>)>),
}

impl Head<'_> {
    fn key(&self) -> Option<&[u8]> {
        match self {
            Self::Layer(_, keys, _) => keys.front().map(|it| &it.0[..]),
            Self::Segment(_, left, page) => page.as_ref().map(|(first, keys)| keys.get((left.start - first) as usize)),
        }
    }

    fn advance(&mut self, may_read: bool) -> Result<()> {
        match self {
            Self::Layer(_, keys, _) => drop(keys.pop_front()),
            Self::Segment(_, left, _) => left.start += 1,
        }
        self.settle(may_read)
    }

    fn settle(&mut self, may_read: bool) -> Result<()> {
        match self {
            Self::Layer(layer, keys, rest) => {
                while let Some(mut range) = rest.take_if(|_| keys.is_empty()) {
                    let versions = layer.cache.versions.read();
                    for (count, (key, of_key)) in (1..=STEP_KEYS).zip(versions.keys_in(&range)) {
                        let seen = last_within(of_key, layer.prefix);
                        keys.extend(seen.map(|version| (KeyBytes::from_slice(key), versions.row(version))));
                        if count == STEP_KEYS {
                            range.skip_through(key);
                            *rest = Some(range);
                            break;
                        }
                    }
                }
            }
            Self::Segment(member, left, page) => {
                if left.start < left.end && !member.is_live(left.start) {
                    let dead = member.dead.range(left.clone()).zip(left.clone());
                    left.start += dead.take_while(|(dead, position)| dead == position).count() as u32;
                }
                if left.start >= left.end {
                    *page = None;
                } else if page.as_ref().is_none_or(|(first, keys)| left.start >= first + keys.len() as u32) {
                    *page = Some(member.segment.keys_around(left.start, may_read)?);
                }
            }
        }
        Ok(())
    }
}

/// The head with the least key. Of equals it is the first, which hides the others.
fn least<'a, 'b>(heads: &'a [Head<'b>]) -> Option<(&'a [u8], &'a Head<'b>)> {
    heads.iter().filter_map(|head| Some((head.key()?, head))).min_by_key(|it| it.0)
}

impl TableView {
    /// The rows that meet a condition with their keys, in order: all, or the `first` ones. They may lack the columns that
    /// `spec` does not involve. `None` if they are left to a scan, which also tells what is wrong if something is.
    /// Without `may_read`, it touches no disk.
    pub fn walk(&self, spec: &ScanSpec, first: Option<usize>, may_read: bool) -> Option<Vec<(KeyBytes, Tuple)>> {
        let range = spec.predicate.as_ref().map(|it| it.key_range(&self.def().key)).unwrap_or_default();
        let first = first.filter(|&count| count <= MOST_LIMIT);
        if self.is_past() || self.is_distributed() || first.is_none() && range == KeyRange::default() {
            return None;
        }
        let found = self.merge(spec, &range, first, may_read).ok()??;
        self.reads().note_scan([]);
        Some(found)
    }

    fn merge(
        &self,
        spec: &ScanSpec,
        range: &KeyRange,
        first: Option<usize>,
        may_read: bool,
    ) -> Result<Option<Vec<(KeyBytes, Tuple)>>> {
        let partitions = self.matching_partitions(spec.predicate.as_ref());
        let may_match = |member: &&Member| {
            let (segment, meta) = (&member.segment, &member.segment.meta);
            meta.max_key >= range.start
                && range.end.as_ref().is_none_or(|end| meta.min_key < *end)
                && partitions[segment.partitions.clone()].contains(&true)
                && spec.predicate.as_ref().is_none_or(|predicate| member.may_match(predicate))
        };
        // A segment is opened only when the walk gets to its least key.
        let mut waiting: Vec<_> = self.members().map(|it| it.1).filter(may_match).collect();
        waiting.sort_unstable_by_key(|member| std::cmp::Reverse(&member.segment.meta.min_key));
        let of_layer = |layer| Head::Layer(layer, VecDeque::new(), Some(range.clone()));
        let mut heads: Vec<_> = self.layers.iter().rev().map(of_layer).collect();
        heads.iter_mut().try_for_each(|head| head.settle(may_read))?;
        let (columns, mut found) = (spec.involved().collect(), Vec::new());
        let (mut rows_left, mut deleted) = (MOST_ROWS.max(2 * first.unwrap_or(0)), 0);
        while Some(found.len()) != first {
            let is_due = |member: &mut &Member| least(&heads).is_none_or(|it| it.0 >= &member.segment.meta.min_key[..]);
            if let Some(member) = waiting.pop_if(is_due) {
                let positions = member.segment.positions_in(range, first.is_none().then_some(MOST_ROWS), may_read)?;
                let Some(positions) = positions.filter(|_| heads.len() < MOST_SEGMENTS) else { return Ok(None) };
                let mut head = Head::Segment(member, positions, None);
                head.settle(may_read).map(|()| heads.push(head))?;
                continue;
            }
            let Some((key, head)) = least(&heads).filter(|it| range.contains(it.0)) else { break };
            let row = match head {
                Head::Layer(_, keys, _) => keys[0].1.clone(),
                Head::Segment(member, left, _) => {
                    Some(member.segment.row_at(left.start, &columns, may_read)?.ok_or_else(not_cached)?)
                }
            };
            let key = KeyBytes::from_slice(key);
            heads.iter_mut().filter(|head| head.key() == Some(&key)).try_for_each(|head| head.advance(may_read))?;
            match row {
                None if deleted < MOST_DELETED => deleted += 1,
                Some(row) if rows_left > 0 => {
                    let Some(matches) = spec.predicate.as_ref().map_or(Some(true), |it| it.test_tuple(&row)) else {
                        return Ok(None);
                    };
                    found.extend(matches.then_some((key, row)));
                    rows_left -= 1;
                }
                _ => return Ok(None),
            }
        }
        Ok(Some(found))
    }
}
