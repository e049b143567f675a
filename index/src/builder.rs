//! Building a segment's index files.

use std::sync::Arc;

use es2_catalog::IndexDef;
use es2_storage::{BlockWriter, Config, Indexer, Member};
use es2_types::column::ColumnView;
use es2_types::tuple::{self, put_varint};
use es2_types::{Error, IndexKind, Result, err, excerpt, key};

use crate::local::{Rows, bitmap, kd, sorted};
use crate::overlay::Region;
use crate::query::{to_sort_key, value_of};
use crate::{check, global, unique};

/// What a row takes while its part is sorted, besides its values.
const ROW_OVERHEAD_BYTES: usize = 56;

/// Gives storage the files of all four kinds.
pub struct Builder;

/// Collects one part of a file.
pub(crate) struct PartWriter<'a> {
    out: &'a mut BlockWriter,
    /// A leaf has no more than this.
    pub leaf_entries: usize,
    counts: Vec<usize>,
    pub root: Vec<u8>,
    pub footprint: Vec<Region>,
}

impl PartWriter<'_> {
    pub fn leaf(&mut self, entries: usize, bytes: &[u8]) -> Result<()> {
        self.counts.push(entries);
        self.out.block(bytes)
    }

    fn finish(self, tail: &mut Vec<u8>) {
        put_varint(self.footprint.len() as u64, tail);
        for region in &self.footprint {
            put_varint(region.0.len() as u64, tail);
            region.0.iter().flat_map(|side| [side.0, side.1]).for_each(|bound| put_varint(bound, tail));
        }
        [self.counts.len()].iter().chain(&self.counts).for_each(|&count| put_varint(count as u64, tail));
        tail.extend_from_slice(&self.root);
    }
}

/// Calls `each` with the position, the sort key and the covered columns of all a segment's rows, dead ones too.
pub(crate) fn read_rows(
    member: &Member,
    index: &IndexDef,
    mut each: impl FnMut(u32, &[u8], &[u8]) -> Result<()>,
) -> Result<()> {
    let (mut key, mut cover) = (Vec::new(), Vec::new());
    member.read_all([&index.columns[..], &index.covered].concat(), |first, columns| {
        let views = columns.iter().map(ColumnView::new).collect::<Result<Vec<_>>>()?;
        let (searched, covered) = views.split_at(index.columns.len());
        (0..columns[0].len()).try_for_each(|row| {
            key.clear();
            cover.clear();
            searched.iter().for_each(|view| key::encode(view.cell(row), &mut key));
            covered.iter().for_each(|view| tuple::encode(view.cell(row), &mut cover));
            to_sort_key(index, &mut key);
            each(first + row as u32, &key, &cover)
        })
    })
}

/// Gives `each` a segment's rows in parts that take about `memory_bytes`.
fn read_parts(
    member: &Member,
    index: &IndexDef,
    memory_bytes: usize,
    mut each: impl FnMut(&Rows) -> Result<()>,
) -> Result<()> {
    let (mut rows, mut size_bytes) = (Rows::default(), 0);
    read_rows(member, index, |position, key, cover| {
        rows.keys.push(key);
        if !index.covered.is_empty() {
            rows.covers.push(cover);
        }
        // Its buffers double as they grow.
        size_bytes += ROW_OVERHEAD_BYTES + 2 * (key.len() + cover.len());
        if position + 1 == member.rows() || size_bytes >= memory_bytes {
            size_bytes = 0;
            each(&std::mem::replace(&mut rows, Rows { first: position + 1, ..Rows::default() }))?;
        }
        Ok(())
    })
}

pub(crate) fn missing(index: &IndexDef) -> Error {
    err!(Corrupt, "a segment lacks the index {}; drop the index and add it again", excerpt(&index.name))
}

impl Indexer for Builder {
    fn build(
        &self,
        member: &Member,
        index: &IndexDef,
        config: &Config,
        memory_bytes: usize,
        out: &mut BlockWriter,
    ) -> Result<Vec<u8>> {
        let mut tail = Vec::new();
        read_parts(member, index, memory_bytes, |rows| {
            let mut live = rows.keys.iter().zip(rows.first..).filter(|&(_, position)| member.is_live(position));
            live.try_for_each(|(key, _)| index.check_size(value_of(index, key)))?;
            let (counts, root, footprint) = Default::default();
            let mut part = PartWriter { out, leaf_entries: config.index_leaf_entries.max(1), counts, root, footprint };
            if index.kind == IndexKind::Kd {
                kd::build(index, rows, &mut part)?;
            } else {
                let order = rows.keys.order();
                part.footprint = global::footprint(index, order.iter().map(|&row| rows.keys.get(row as usize)));
                let build = if index.kind == IndexKind::Bitmap { bitmap::build } else { sorted::build };
                build(rows, &order, &mut part)?;
            }
            part.finish(&mut tail);
            Ok(())
        })?;
        Ok(tail)
    }

    fn check(&self, member: &Member, index: &IndexDef) -> Result<()> {
        check::check(member, index)
    }

    fn find_duplicate(&self, index: &Arc<IndexDef>, new: &[Member], old: &[Member]) -> Result<Option<Vec<u8>>> {
        unique::find_duplicate(index, new, old)
    }
}
