//! What a condition asks of one index.

use std::sync::Arc;

use es2_catalog::IndexDef;
use es2_types::IndexKind;
use es2_types::expr::{Mark, Span, Spans, Term};
use smallvec::{SmallVec, smallvec};
use twox_hash::XxHash64;

use crate::ordinal;

/// Lists of values on several columns multiply, and past this the later columns are left to the condition.
const MOST_SPANS: usize = 4096;
pub(crate) const HASH_BYTES: usize = 4;

/// For each column of a kd index, the least and the greatest ordinal, unless any value and NULL will do.
pub(crate) type Sides = SmallVec<[Option<(u64, u64)>; 4]>;

/// The entries of an index that can meet a condition.
#[derive(Clone, Debug)]
pub struct Query {
    /// The index.
    pub index: Arc<IndexDef>,
    /// The columns that it narrows its entries by.
    pub used: SmallVec<[usize; 4]>,
    /// The columns whose part of the condition every entry that is found meets.
    pub settled: SmallVec<[usize; 4]>,
    /// Of sort keys. A kd index has one that stands for its box, or none if that is empty.
    pub(crate) spans: Spans,
    pub(crate) sides: Sides,
    /// The same box in coordinates, which may have more in it.
    pub(crate) extent: SmallVec<[(f64, f64); 4]>,
}

/// Turns an encoded value into what its index sorts by. A hash index has the value behind its hash.
pub(crate) fn to_sort_key(index: &IndexDef, value: &mut Vec<u8>) {
    if index.kind == IndexKind::Hash {
        let hash = XxHash64::oneshot(0, value).to_be_bytes();
        value.extend_from_slice(&hash[..HASH_BYTES]);
        value.rotate_right(HASH_BYTES);
    }
}

pub(crate) fn value_of<'a>(index: &IndexDef, sort_key: &'a [u8]) -> &'a [u8] {
    &sort_key[if index.kind == IndexKind::Hash { HASH_BYTES } else { 0 }..]
}

impl Query {
    /// What an index can do for a term's ranges, if anything.
    pub fn new(index: &Arc<IndexDef>, term: &Term) -> Option<Self> {
        let (used, settled, spans, sides, extent) = Default::default();
        let mut query = Self { index: index.clone(), used, settled, spans, sides, extent };
        if index.kind == IndexKind::Kd { query.take_box(term) } else { query.take_spans(term) }?;
        Some(query)
    }

    /// The entries with one encoded value.
    pub(crate) fn of_value(index: &Arc<IndexDef>, value: &[u8]) -> Self {
        let mut key = value.to_vec();
        to_sort_key(index, &mut key);
        Self {
            index: index.clone(),
            used: index.columns[..].into(),
            settled: index.columns[..].into(),
            spans: smallvec![Span::point(&key)],
            sides: Sides::new(),
            extent: SmallVec::new(),
        }
    }

    /// All the entries of a B+-tree.
    pub(crate) fn whole(index: &Arc<IndexDef>) -> Self {
        Self { settled: SmallVec::new(), ..Self::of_value(index, &[]) }
    }

    fn take_spans(&mut self, term: &Term) -> Option<()> {
        let (mut used, mut are_points) = (0, true);
        while let Some(within) = self.index.columns.get(used).and_then(|&column| term.of(column)).filter(|_| are_points)
        {
            if used > 0 && self.spans.len() * within.spans.len() > MOST_SPANS {
                break;
            }
            let after = |prefix: &Span, mark: &Mark| Mark::from_iter(prefix.start.iter().chain(mark).copied());
            let longer = |prefix| {
                within.spans.iter().map(move |it| Span { start: after(prefix, &it.start), end: after(prefix, &it.end) })
            };
            self.spans = if used == 0 { within.spans.clone() } else { self.spans.iter().flat_map(longer).collect() };
            self.used.push(within.column);
            self.settled.extend(within.is_exact.then_some(within.column));
            (used, are_points) = (used + 1, within.spans.iter().all(Span::is_point));
        }
        if self.index.kind == IndexKind::Hash {
            (used == self.index.columns.len() && are_points).then_some(())?;
            for span in &mut self.spans {
                let mut key = Vec::with_capacity(span.start.len() + HASH_BYTES);
                key.extend_from_slice(&span.start);
                to_sort_key(&self.index, &mut key);
                *span = Span::point(&key);
            }
            self.spans.sort_unstable_by(|a, b| a.start.cmp(&b.start));
        }
        (used > 0).then_some(())
    }

    fn take_box(&mut self, term: &Term) -> Option<()> {
        let mut is_empty = false;
        for (&column, &ty) in self.index.columns.iter().zip(&self.index.types) {
            let within = term.of(column).filter(|within| !within.spans.iter().any(Span::has_null));
            self.sides.push(within.map(|within| {
                self.used.push(column);
                self.settled
                    .extend((within.is_exact && within.spans.len() == 1 && ordinal::is_exact(ty)).then_some(column));
                let hull = within.spans.iter().filter_map(|span| ordinal::of_span(span, ty)).reduce(|a, b| (a.0, b.1));
                is_empty |= hull.is_none();
                hull.unwrap_or_default()
            }));
            let coordinates = |(least, greatest)| (ordinal::coordinate(least, ty), ordinal::coordinate(greatest, ty));
            self.extent.push(self.sides[self.sides.len() - 1].map_or((f64::NEG_INFINITY, f64::INFINITY), coordinates));
        }
        self.spans.extend((!is_empty).then(|| Span::point(&[])));
        self.sides.iter().any(Option::is_some).then_some(())
    }

    /// Whether every entry that it finds meets the whole term.
    pub fn settles(&self, term: &Term) -> bool {
        term.opaque == 0 && term.choices.is_empty() && term.columns.len() == self.settled.len()
    }
}
