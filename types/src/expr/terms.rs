//! A condition as ranges of encoded values, which is the form that indexes and histograms can use.
//!
//! NOT is moved inward, where it becomes the other values of a column without NULL. So a term is true or it is not,
//! and needs no third value.

use smallvec::{SmallVec, smallvec};

use super::Comparison;
use super::bound::{Bound, Predicate};
use crate::cell::Cell;
use crate::{Value, key};

/// An encoded value, or a point between two. It sorts as bytes.
pub type Mark = SmallVec<[u8; 24]>;

/// After a value, this sorts past every key that begins with it.
const PAST: u8 = 0xff;
/// The same after the start of a text, which is no whole value.
const PAST_PREFIX: u8 = 0xfe;

/// The encoded values from `start` up to, and without, `end`. It is not empty.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Span {
    /// The least.
    pub start: Mark,
    /// The least that is past it.
    pub end: Mark,
}

impl Span {
    /// One value, or the first columns of a key.
    pub fn point(value: &[u8]) -> Self {
        let mut end = Mark::from_slice(value);
        end.push(PAST);
        Self { start: Mark::from_slice(value), end }
    }

    /// Whether `start` is its only value.
    pub fn is_point(&self) -> bool {
        self.end.split_last() == Some((&PAST, &self.start[..]))
    }

    /// Whether it has NULL, which sorts last.
    pub fn has_null(&self) -> bool {
        self.end[..] > [key::NULL][..]
    }

    /// Whether it has a value, or a key that begins with one.
    pub fn contains(&self, value: &[u8]) -> bool {
        &self.start[..] <= value && value < &self.end[..]
    }
}

/// Ascending and apart.
pub type Spans = SmallVec<[Span; 1]>;

/// Some values of one column.
#[derive(Clone, Debug)]
pub struct Within {
    /// The table's column.
    pub column: usize,
    /// A row with another value does not meet the condition.
    pub spans: Spans,
    /// Every row with one of these does.
    pub is_exact: bool,
}

/// Rows that meet all of some conditions.
#[derive(Clone, Debug, Default)]
pub struct Term {
    /// At most one for each column.
    pub columns: Vec<Within>,
    /// Of each of these, at least one term holds.
    pub choices: Vec<Vec<Term>>,
    /// How many more conditions there are that have no such form.
    pub opaque: usize,
}

impl Term {
    /// What it requires of a column.
    pub fn of(&self, column: usize) -> Option<&Within> {
        self.columns.iter().find(|within| within.column == column)
    }

    fn require(&mut self, new: Within) {
        let Some(old) = self.columns.iter_mut().find(|old| old.column == new.column) else {
            return self.columns.push(new);
        };
        let (mut both, mut theirs) = (Spans::new(), new.spans.iter().peekable());
        for own in &old.spans {
            while let Some(other) = theirs.peek() {
                let (start, end) = ((&own.start).max(&other.start), (&own.end).min(&other.end));
                both.extend((start < end).then(|| Span { start: start.clone(), end: end.clone() }));
                if other.end > own.end {
                    break;
                }
                theirs.next();
            }
        }
        (old.spans, old.is_exact) = (both, old.is_exact && new.is_exact);
    }

    fn require_all(&mut self, other: Self) {
        other.columns.into_iter().for_each(|within| self.require(within));
        self.choices.extend(other.choices);
        self.opaque += other.opaque;
    }

    fn require_any(&mut self, terms: Vec<Self>) {
        let (mut any, mut simple) = (Vec::new(), Vec::<Within>::new());
        for mut term in terms {
            let is_simple = term.choices.is_empty() && term.opaque == 0 && term.columns.len() == 1;
            let Some(new) = term.columns.pop_if(|_| is_simple) else {
                any.push(term);
                continue;
            };
            match simple.iter_mut().find(|old| old.column == new.column) {
                Some(old) => {
                    old.spans.extend(new.spans);
                    old.is_exact &= new.is_exact;
                }
                None => simple.push(new),
            }
        }
        any.extend(
            simple
                .into_iter()
                .map(|it| Self { columns: vec![Within { spans: joined(it.spans), ..it }], ..Self::default() }),
        );
        match any.pop_if(|_| true).zip(Some(any.is_empty())) {
            Some((only, true)) => self.require_all(only),
            last => self.choices.push(any.into_iter().chain(last.map(|last| last.0)).collect()),
        }
    }
}

fn joined(mut spans: Spans) -> Spans {
    spans.sort_unstable_by(|a, b| a.start.cmp(&b.start));
    spans.dedup_by(|next, last| {
        let meets = next.start <= last.end;
        if meets && next.end > last.end {
            last.end = next.end.clone();
        }
        meets
    });
    spans
}

fn point(cell: Cell<'_>) -> Span {
    let mut encoded = Vec::with_capacity(32);
    key::encode(cell, &mut encoded);
    Span::point(&encoded)
}

/// The values that are neither NULL nor in `spans`.
fn others(spans: &[Span]) -> Spans {
    let (mut gaps, mut start): (Spans, Mark) = (Spans::new(), smallvec![key::PRESENT]);
    for span in spans.iter().chain([&point(Cell::Null)]) {
        let start = std::mem::replace(&mut start, span.end.clone());
        gaps.extend((start < span.start).then(|| Span { start, end: span.start.clone() }));
        if span.has_null() {
            break;
        }
    }
    gaps
}

fn compared(comparison: Comparison, value: &Value) -> Spans {
    if value.is_null() {
        return Spans::new();
    }
    let (Span { start: at, end: past }, first, last) =
        (point(Cell::of(value)), smallvec![key::PRESENT], smallvec![key::NULL]);
    let (start, end) = match comparison {
        Comparison::Eq => (at, past),
        Comparison::Ne => return others(&[Span { start: at, end: past }]),
        Comparison::Lt => (first, at),
        Comparison::Le => (first, past),
        Comparison::Gt => (past, last),
        Comparison::Ge => (at, last),
    };
    smallvec![Span { start, end }]
}

/// The texts that begin as a pattern does, and whether it says no more than that.
fn like(pattern: &str) -> Option<(Span, bool)> {
    let (prefix, rest) = pattern.split_at(pattern.find(['%', '_', '\\']).unwrap_or(pattern.len()));
    let mut span = point(Cell::Bytes(prefix.as_bytes()));
    if !rest.is_empty() {
        // Without the two bytes that end a text.
        span.start.truncate(span.start.len() - 2);
        span.end.clone_from(&span.start);
        span.end.push(PAST_PREFIX);
    }
    (rest.is_empty() || !prefix.is_empty()).then_some((span, rest.bytes().all(|byte| byte == b'%')))
}

/// What testing a row against `node` takes, in comparisons of numbers.
fn comparisons(node: &Bound) -> usize {
    match node {
        Bound::Column(_) | Bound::Literal(Value::Null, _) | Bound::IsNull(_) => 0,
        Bound::Literal(value, _) => {
            if let Cell::Bytes(_) = Cell::of(value) {
                4
            } else {
                0
            }
        }
        Bound::And(nodes) | Bound::Or(nodes) => nodes.iter().map(comparisons).sum(),
        Bound::Not(inner) => comparisons(inner),
        Bound::Compare(_, left, right) => 1 + comparisons(left) + comparisons(right),
        Bound::In(operand, values) => 4 + 2 * values.len().max(1).ilog2() as usize + comparisons(operand),
        _ => 10,
    }
}

impl Predicate {
    /// About what testing a row takes, in comparisons of numbers.
    pub fn comparisons(&self) -> usize {
        comparisons(&self.root)
    }

    /// The rows for which it is true.
    pub fn term(&self) -> Term {
        let mut term = Term::default();
        self.add(&self.root, true, &mut term);
        term
    }

    /// By halves if they are many, or a column's ever longer list of spans would be gone through for each.
    fn add_all(&self, nodes: &[Bound], truth: bool, term: &mut Term) {
        if nodes.len() <= 8 {
            return nodes.iter().for_each(|node| self.add(node, truth, term));
        }
        for half in nodes.chunks(nodes.len().div_ceil(2)) {
            let mut own = Term::default();
            self.add_all(half, truth, &mut own);
            term.require_all(own);
        }
    }

    /// Adds that `node` has the value `truth`.
    fn add(&self, node: &Bound, truth: bool, term: &mut Term) {
        let signed = |spans: Spans| if truth { spans } else { others(&spans) };
        let (operand, spans, is_exact) = match node {
            Bound::Not(inner) => return self.add(inner, !truth, term),
            Bound::And(nodes) | Bound::Or(nodes) if truth == matches!(node, Bound::And(_)) || nodes.len() == 1 => {
                return self.add_all(nodes, truth, term);
            }
            Bound::And(nodes) | Bound::Or(nodes) => {
                let alone = |node: &Bound| {
                    let mut term = Term::default();
                    self.add(node, truth, &mut term);
                    term
                };
                return term.require_any(nodes.iter().map(alone).collect());
            }
            Bound::Column(_) => (node, smallvec![point(Cell::Int(truth.into()))], true),
            Bound::IsNull(operand) => (&**operand, signed(smallvec![point(Cell::Null)]), true),
            Bound::In(operand, values) => {
                (&**operand, signed(joined(values.iter().map(|it| point(Cell::of(it))).collect())), true)
            }
            Bound::Compare(comparison, operand, right) if let Bound::Literal(value, _) = &**right => {
                (&**operand, compared(if truth { *comparison } else { comparison.negated() }, value), true)
            }
            Bound::Like { text, pattern, ignore_case: false }
                if let Bound::Literal(Value::Text(pattern), _) = &**pattern
                    && let Some((span, is_exact)) = like(pattern).filter(|like| truth || like.1) =>
            {
                (&**text, signed(smallvec![span]), is_exact)
            }
            _ => return term.opaque += 1,
        };
        match operand {
            Bound::Column(slot) => term.require(Within { column: self.columns[*slot], spans, is_exact }),
            _ => term.opaque += 1,
        }
    }
}
