//! What a condition says about where its rows can be. Every answer errs toward "may match".

use std::cmp::Ordering::{Equal, Greater, Less};

use super::Comparison;
use super::bound::{Bound, Predicate};
use crate::cell::Cell;
use crate::key::{self, KeyRange};

/// What is known of one column in a page or a segment.
#[derive(Clone, Copy, Debug)]
pub struct Zone<'a> {
    /// No value is less. NULL means unknown.
    pub min: Cell<'a>,
    /// No value is greater. NULL means unknown.
    pub max: Cell<'a>,
    /// Some row may be NULL.
    pub has_null: bool,
    /// Some row may have a value.
    pub has_value: bool,
}

impl Zone<'_> {
    /// A zone that rules nothing out.
    pub const UNKNOWN: Zone<'static> = Zone { min: Cell::Null, max: Cell::Null, has_null: true, has_value: true };

    /// Whether some row may have a value.
    pub fn may_have(&self, value: Cell<'_>) -> bool {
        self.may_hold(Comparison::Eq, value)
    }

    fn may_hold(&self, comparison: Comparison, constant: Cell<'_>) -> bool {
        let (low, high) = (self.min.compare(constant), self.max.compare(constant));
        let possible = match comparison {
            Comparison::Eq => low != Some(Greater) && high != Some(Less),
            Comparison::Ne => low != Some(Equal) || high != Some(Equal),
            Comparison::Lt => !matches!(low, Some(Greater | Equal)),
            Comparison::Le => low != Some(Greater),
            Comparison::Gt => !matches!(high, Some(Less | Equal)),
            Comparison::Ge => high != Some(Less),
        };
        possible && self.has_value && !constant.is_null()
    }
}

/// More look-ups than this are left to a scan.
const MOST_KEYS: usize = 1024;

/// One way to satisfy a condition: the value that it requires of each key column, if any.
type Pins<'a> = Vec<Option<Cell<'a>>>;

impl Predicate {
    /// Whether a row within `zones`, which follow [`Self::columns`], can satisfy the condition.
    pub fn may_match(&self, zones: &[Zone<'_>]) -> bool {
        may_be(true, &self.root, zones)
    }

    /// The encoded keys, sorted, outside which no row matches, if the condition names a few whole keys.
    pub fn keys(&self, key_columns: &[usize]) -> Option<Vec<Vec<u8>>> {
        let encode = |pins: Pins<'_>| {
            let mut encoded = Vec::new();
            pins.into_iter().try_for_each(|cell| cell.map(|cell| key::encode(cell, &mut encoded)))?;
            Some(encoded)
        };
        let mut keys = self.pins(&self.root, key_columns).into_iter().map(encode).collect::<Option<Vec<_>>>()?;
        keys.sort();
        keys.dedup();
        Some(keys)
    }

    /// A range of keys outside which no row matches: from equalities on the key's first columns, and bounds on the next.
    pub fn key_range(&self, key_columns: &[usize]) -> KeyRange {
        let mut terms = Vec::new();
        conjuncts(&self.root, &mut terms);
        let mut prefix = Vec::new();
        for &column in key_columns {
            // A strict bound is taken as inclusive, which only widens the range.
            let bounds = |comparisons: &'static [Comparison]| {
                let terms =
                    terms.iter().filter(move |term| self.columns[term.0] == column && comparisons.contains(&term.1));
                terms.map(|term| {
                    let mut bound = prefix.clone();
                    key::encode(term.2, &mut bound);
                    bound
                })
            };
            let low = bounds(&[Comparison::Eq, Comparison::Ge, Comparison::Gt]).max();
            let high = bounds(&[Comparison::Eq, Comparison::Le, Comparison::Lt]).min();
            match (low, high) {
                (Some(low), Some(high)) if low == high => prefix = low,
                (low, high) => return KeyRange::between(low.unwrap_or(prefix.clone()), high.unwrap_or(prefix)),
            }
        }
        KeyRange::between(prefix.clone(), prefix)
    }

    fn pins<'a>(&self, node: &'a Bound, key_columns: &[usize]) -> Vec<Pins<'a>> {
        let free = || vec![vec![None; key_columns.len()]];
        let pin = |slot: usize, cell: Cell<'a>| -> Pins<'a> {
            key_columns.iter().map(|&column| (column == self.columns[slot]).then_some(cell)).collect()
        };
        let ways = match node {
            Bound::Compare(Comparison::Eq, left, right) => match (&**left, &**right) {
                (Bound::Column(slot), Bound::Literal(value, _)) => vec![pin(*slot, Cell::of(value))],
                _ => free(),
            },
            Bound::In(needle, values) => match **needle {
                Bound::Column(slot) => {
                    values.iter().take(MOST_KEYS + 1).map(|value| pin(slot, Cell::of(value))).collect()
                }
                _ => free(),
            },
            Bound::Or(nodes) => {
                nodes.iter().flat_map(|node| self.pins(node, key_columns)).take(MOST_KEYS + 1).collect()
            }
            Bound::And(nodes) => nodes.iter().fold(free(), |so_far, node| {
                let next = self.pins(node, key_columns);
                if so_far.len() * next.len() > MOST_KEYS {
                    return so_far;
                }
                // Where two operands pin one column, either will do: the rows found are filtered afterwards.
                let both = |a: &Pins<'a>, b: &Pins<'a>| a.iter().zip(b).map(|(a, b)| a.or(*b)).collect();
                so_far.iter().flat_map(|a| next.iter().map(move |b| both(a, b))).collect()
            }),
            _ => free(),
        };
        if ways.len() > MOST_KEYS || ways.iter().any(|pins| pins.iter().all(Option::is_none)) { free() } else { ways }
    }
}

/// The comparisons of a column's slot with a constant that must all hold.
fn conjuncts<'a>(node: &'a Bound, terms: &mut Vec<(usize, Comparison, Cell<'a>)>) {
    match node {
        Bound::And(nodes) => nodes.iter().for_each(|node| conjuncts(node, terms)),
        Bound::Compare(comparison, left, right) => {
            if let (Bound::Column(slot), Bound::Literal(value, _)) = (&**left, &**right) {
                terms.push((*slot, *comparison, Cell::of(value)));
            }
        }
        _ => {}
    }
}

/// Whether `node` can have the value `truth`. NULL is neither.
fn may_be(truth: bool, node: &Bound, zones: &[Zone<'_>]) -> bool {
    match node {
        Bound::Literal(value, _) => Cell::of(value).compare(Cell::Int(truth.into())) == Some(Equal),
        Bound::Column(slot) => zones[*slot].may_hold(Comparison::Eq, Cell::Int(truth.into())),
        Bound::Not(node) => may_be(!truth, node, zones),
        Bound::And(nodes) | Bound::Or(nodes) => {
            let needs_all = truth == matches!(node, Bound::And(_));
            let possible = |node: &Bound| may_be(truth, node, zones);
            if needs_all { nodes.iter().all(possible) } else { nodes.iter().any(possible) }
        }
        Bound::IsNull(node) => match **node {
            Bound::Column(slot) if truth => zones[slot].has_null,
            Bound::Column(slot) => zones[slot].has_value,
            _ => true,
        },
        Bound::Compare(comparison, left, right) => match (&**left, &**right) {
            (Bound::Column(slot), Bound::Literal(value, _)) => {
                zones[*slot].may_hold(if truth { *comparison } else { comparison.negated() }, Cell::of(value))
            }
            _ => true,
        },
        Bound::In(needle, values) => match **needle {
            Bound::Column(slot) if truth => {
                let zone = &zones[slot];
                let first = values.partition_point(|value| zone.min.compare(Cell::of(value)) == Some(Greater));
                values.get(first).is_some_and(|value| zone.may_hold(Comparison::Eq, Cell::of(value)))
            }
            _ => true,
        },
        _ => true,
    }
}

impl Comparison {
    pub(super) fn negated(self) -> Self {
        match self {
            Self::Eq => Self::Ne,
            Self::Ne => Self::Eq,
            Self::Lt => Self::Ge,
            Self::Le => Self::Gt,
            Self::Gt => Self::Le,
            Self::Ge => Self::Lt,
        }
    }
}
