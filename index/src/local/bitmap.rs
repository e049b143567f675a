//! Bitmap indexes: a roaring bitmap of positions for each value, or for each bin of values where there are many.
//! The rows of a bin that a condition cuts through are tested against it.

use std::ops::Range;
use std::sync::Arc;

use es2_types::expr::Span;
use es2_types::key::NULL;
use es2_types::tuple::put_bytes;
use es2_types::{Result, err};
use roaring::{MultiOps, RoaringBitmap};

use super::{Hits, Part, PartRoot, Rows, SegmentIndex};
use crate::Query;
use crate::builder::PartWriter;

/// Up to this many values have a bin each. More share about as many bins, with equal counts of rows.
const BINS: usize = 256;

/// Each bin's least and greatest value.
pub(crate) type Root = super::sorted::Root;

fn decode_bin(bytes: &[u8]) -> Result<(RoaringBitmap, usize)> {
    Ok((RoaringBitmap::deserialize_from(bytes).map_err(|error| err!(Corrupt, "{error}"))?, bytes.len() + 512))
}

impl SegmentIndex<'_> {
    pub(crate) fn bins(&self, part: &Part, bins: Range<usize>, each: impl FnMut(Arc<RoaringBitmap>)) -> Result<()> {
        self.leaves(part, bins, decode_bin, each)
    }

    pub(super) fn search_bins(&self, query: &Query, stretches: Vec<(usize, Range<usize>)>) -> Result<Hits> {
        let (mut whole, mut cut) = (Vec::new(), Vec::new());
        for (part, mut bins) in stretches.into_iter().map(|(part, bins)| (&self.root.contents.parts[part], bins)) {
            let PartRoot::Bitmap(root) = &part.root else { continue };
            self.bins(part, bins.clone(), |positions| {
                let bounds = bins.next().map(|bin| [0, 1].map(|side| root.0.keys.get(2 * bin + side)));
                let has_bin =
                    |span: &Span| bounds.is_some_and(|bounds| bounds.iter().all(|bound| span.contains(bound)));
                let first = bounds.map_or(0, |bounds| query.spans.partition_point(|span| &span.end[..] <= bounds[0]));
                if query.spans.get(first).is_some_and(has_bin) { &mut whole } else { &mut cut }.push(positions);
            })?;
        }
        let sure = whole.iter().map(|bin| &**bin).union();
        Ok(match cut.is_empty() {
            true => Hits { possible: sure, sure: None },
            false => Hits { possible: cut.iter().map(|bin| &**bin).union() | &sure, sure: Some(sure) },
        })
    }
}

pub(crate) fn build(rows: &Rows, order: &[u32], out: &mut PartWriter<'_>) -> Result<()> {
    let key = |row: &u32| rows.keys.get(*row as usize);
    let (values, bins) = (order.chunk_by(|a, b| key(a) == key(b)), BINS.min(out.leaf_entries));
    let bin_rows = if values.clone().count() <= bins { 1 } else { order.len().div_ceil(bins) };
    let (mut values, mut bin) = (values.peekable(), Vec::new());
    while let Some(of_value) = values.next() {
        bin.extend_from_slice(of_value);
        // NULL, and a value that fills a bin, get one of their own.
        if bin.len() >= bin_rows || values.peek().is_none_or(|next| next.len() >= bin_rows || key(&next[0]) == [NULL]) {
            [&bin[0], &of_value[0]].into_iter().for_each(|bound| put_bytes(key(bound), &mut out.root));
            bin.sort_unstable();
            let (mut positions, mut bytes): (RoaringBitmap, _) =
                (bin.iter().map(|row| rows.first + row).collect(), Vec::new());
            positions.optimize();
            // Writing to memory cannot fail.
            let _ = positions.serialize_into(&mut bytes);
            out.leaf(bin.len(), &bytes)?;
            bin.clear();
        }
    }
    Ok(())
}
