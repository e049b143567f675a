//! Unique indexes: who has a value, and whether new segments bring one twice.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;

use arrow::array::{AsArray, BinaryArray, UInt64Array};
use arrow::datatypes::UInt64Type;
use es2_catalog::IndexDef;
use es2_storage::cluster::Job;
use es2_storage::{KeyBytes, Member, RowRef, Rows, ScanSpec, TableView};
use es2_types::cell::Cell;
use es2_types::key::{self, NULL};
use es2_types::tuple::{Decoder, put_bytes, put_varint};
use es2_types::{Result, err};

use crate::builder::missing;
use crate::local::sorted::Leaf;
use crate::local::{Part, PartRoot};
use crate::query::value_of;
use crate::{Query, SegmentIndex, search_cache};

/// The keys of the rows that have an encoded value without NULL in an index.
pub fn holders(view: &TableView, index: &Arc<IndexDef>, value: &[u8]) -> Result<Vec<KeyBytes>> {
    let (query, mut rows, mut spare_leaves) = (Query::of_value(index, value), Vec::new(), usize::MAX);
    let values = key::decode(value, &index.types)?;
    let may_have = |member: &Member| {
        index.columns.iter().zip(values.values()).all(|(&column, value)| member.may_have(column, Cell::of(value)))
    };
    for (segment, member) in view.members().filter(|(_, member)| may_have(member)) {
        let open = SegmentIndex::open(member, index, true)?.ok_or_else(|| missing(index))?;
        open.search_few(&query, &mut spare_leaves, &mut |position, _| {
            rows.push(RowRef::Position { segment, position })
        })?;
    }
    for layer in 0..view.layer_count() {
        rows.extend(search_cache(view, layer, &query, usize::MAX, usize::MAX)?.into_iter().flat_map(|(rows, _)| rows));
    }
    rows.iter().filter_map(|row| view.key_of(row).transpose()).collect()
}

/// The name of [`serve_holders`].
pub const HOLDERS: &str = "holders";

/// [`holders`] for several values of a table that is distributed: each key, with the number of its value.
pub fn holders_of_all(view: &TableView, index: &IndexDef, values: &[Vec<u8>]) -> Result<Vec<(usize, KeyBytes)>> {
    let (mut argument, mut found) = (Vec::new(), Vec::new());
    if values.is_empty() {
        return Ok(found);
    }
    put_varint(index.id.0, &mut argument);
    values.iter().for_each(|value| put_bytes(value, &mut argument));
    for mut part in view.ask_owners(Job { worker: HOLDERS, spec: ScanSpec::default(), argument })? {
        while let Some((_, columns)) = part.next_rows()? {
            let (numbers, keys) = (columns[0].as_primitive::<UInt64Type>().values(), columns[1].as_binary::<i32>());
            found.extend(numbers.iter().zip(keys.iter().flatten()).map(|(&at, key)| (at as usize, key.into())));
        }
    }
    Ok(found)
}

/// One owner's answer to that.
pub fn serve_holders(view: &TableView, _: &ScanSpec, argument: &[u8]) -> Result<Rows> {
    let (mut input, def, mut numbers, mut keys) = (Decoder(argument), view.def(), Vec::new(), Vec::new());
    let id: u64 = input.varint()?;
    // The past has no look-up by index. A commit that reads it would be too late anyway.
    let index = def.indexes.iter().find(|index| index.id.0 == id).filter(|_| !view.is_past());
    let index = index.ok_or_else(|| err!(Unavailable as Late, "a checkpoint has overtaken the commit"))?;
    for (number, value) in std::iter::from_fn(|| (!input.0.is_empty()).then(|| input.bytes())).enumerate() {
        keys.append(&mut holders(view, index, value?)?);
        numbers.resize(keys.len(), number as u64);
    }
    Ok((keys.len(), vec![Arc::new(UInt64Array::from(numbers)), Arc::new(BinaryArray::from_iter_values(keys))]))
}

/// Goes through the live entries of one part, in order.
struct Walker<'a> {
    member: &'a Member,
    open: &'a SegmentIndex<'a>,
    part: &'a Part,
    /// The present leaf, with its number.
    leaf: Option<(usize, Arc<Leaf>)>,
    next: usize,
}

impl Walker<'_> {
    /// The key of the next live entry that is no less than `least`.
    fn next(&mut self, least: &[u8]) -> Result<Option<&[u8]>> {
        let PartRoot::Sorted(root) = &self.part.root else { return Ok(None) };
        let mut number = (root.0.rank(least) / 2).max(self.leaf.as_ref().map_or(0, |leaf| leaf.0));
        while number < self.part.leaves() {
            if self.leaf.as_ref().is_none_or(|leaf| leaf.0 != number) {
                (self.leaf, self.next) = (Some((number, self.open.sorted_leaf(self.part, number)?)), 0);
            }
            let Some((_, leaf)) = &self.leaf else { break };
            let mut rest = self.next.max(leaf.keys.rank(least))..leaf.positions.len();
            match rest.find(|&entry| self.member.is_live(leaf.positions[entry])) {
                Some(entry) => {
                    self.next = entry;
                    return Ok(self.leaf.as_ref().map(|(_, leaf)| leaf.keys.keys.get(entry)));
                }
                None => number += 1,
            }
        }
        Ok(None)
    }
}

fn open_all<'a>(members: &'a [Member], index: &'a IndexDef) -> Result<Vec<(&'a Member, SegmentIndex<'a>)>> {
    let open = |member| Ok((member, SegmentIndex::open(member, index, true)?.ok_or_else(|| missing(index))?));
    members.iter().filter(|member| member.live_rows() > 0).map(open).collect()
}

fn walkers<'a>(opened: &'a [(&'a Member, SegmentIndex<'a>)]) -> Vec<Walker<'a>> {
    let of_segment = |&(member, ref open): &'a (&'a Member, SegmentIndex<'a>)| {
        open.root.contents.parts.iter().map(move |part| Walker { member, open, part, leaf: None, next: 0 })
    };
    opened.iter().flat_map(of_segment).collect()
}

/// Merges the entries of `new`, and follows along in `old`, of which it reads only the leaves that it must.
pub(crate) fn find_duplicate(index: &IndexDef, new: &[Member], old: &[Member]) -> Result<Option<Vec<u8>>> {
    let (new, old) = (open_all(new, index)?, open_all(old, index)?);
    let (mut new, mut old) = (walkers(&new), walkers(&old));
    // An empty key stands for an old part that has not been looked at.
    let mut heap: BinaryHeap<_> = (0..old.len()).map(|number| Reverse((Vec::new(), number))).collect();
    let (mut merge, mut previous) = (BinaryHeap::new(), Vec::new());
    for (number, walker) in new.iter_mut().enumerate() {
        merge.extend(walker.next(&[])?.map(|key| Reverse((key.to_vec(), number))));
    }
    while let Some(Reverse((key, number))) = merge.pop() {
        while let Some(Reverse((_, behind))) = heap.peek().filter(|Reverse((own, _))| *own < key).cloned() {
            heap.pop();
            heap.extend(old[behind].next(&key)?.map(|own| Reverse((own.to_vec(), behind))));
        }
        let value = value_of(index, &key);
        let is_taken = key == previous || heap.peek().is_some_and(|Reverse((own, _))| *own == key);
        if is_taken && (0..index.types.len()).all(|slot| key::column(value, &index.types, slot) != [NULL]) {
            return Ok(Some(value.to_vec()));
        }
        new[number].next += 1;
        let mut next = std::mem::replace(&mut previous, key);
        if let Some(key) = new[number].next(&[])? {
            key.clone_into(&mut next);
            merge.push(Reverse((next, number)));
        }
    }
    Ok(None)
}
