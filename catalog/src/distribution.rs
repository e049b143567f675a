//! How a table's values are distributed, and from that what share of its rows meets a condition.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use es2_types::cell::Cell;
use es2_types::expr::{Span, Term, Within};
use es2_types::key::{self, Keys};
use es2_types::tuple::Decoder;

use crate::summary::{SAMPLED_BYTES, Sketch, Summary, is_sampled};

/// A table's sample is thinned to this many rows, and to fewer if they are wide.
const MOST_ROWS: usize = 8192;
const MOST_BYTES: usize = 1 << 20;
const BUCKETS: usize = 100;
const STEPS: usize = 1000;
const FREQUENT_VALUES: usize = 32;
/// A bucket of a histogram on several columns has at most this many rows of the sample.
const JOINT_BUCKET_ROWS: usize = 32;
const MOST_JOINT_HISTOGRAMS: usize = 16;
/// The guess for a condition that statistics say nothing of.
const OPAQUE_SHARE: f64 = 1.0 / 3.0;

/// Merges the summaries of a table's parts.
pub struct Survey {
    thinning: u32,
    /// Each with the number by which it is thinned out.
    sample: Vec<(u32, Vec<u8>)>,
    sketches: Vec<Sketch>,
    parts: u32,
}

impl Survey {
    /// A survey of no part yet.
    pub fn new(columns: usize) -> Self {
        Self { thinning: 0, sample: Vec::new(), sketches: vec![Sketch::default(); columns], parts: 0 }
    }

    /// Adds a part, whose sample has only rows that are alive.
    pub fn add(&mut self, summary: Summary) {
        self.sketches.iter_mut().zip(&summary.sketches).for_each(|(all, own)| all.merge(own));
        self.parts += 1;
        // Every row must have had the same chance, so each gets a level that it survives thinning up to.
        let salt = self.parts.wrapping_mul(0x9e37_79b9);
        let level =
            |position: u32| summary.thinning + (1..32).take_while(|&it| is_sampled(position ^ salt, it)).count() as u32;
        let leveled: Vec<_> = summary.sample.iter().map(|(position, _)| level(*position)).collect();
        self.sample.extend(leveled.into_iter().zip(summary.sample).map(|(level, (_, row))| (level, row)));
        self.thinning = self.thinning.max(summary.thinning);
        loop {
            self.sample.retain(|(level, _)| *level >= self.thinning);
            if self.sample.len() <= MOST_ROWS
                && self.sample.iter().map(|(_, row)| row.len()).sum::<usize>() <= MOST_BYTES
            {
                break;
            }
            self.thinning += 1;
        }
    }

    /// The distribution of a table that has this many rows.
    pub fn finish(self, rows: u64) -> Distribution {
        // A sketch still counts the values of rows that are dead.
        let column = |sketch: &Sketch| Column { distinct: sketch.estimate().min(rows as f64), made: OnceLock::new() };
        let (sample, columns) =
            (self.sample.into_iter().map(|(_, row)| row).collect(), self.sketches.iter().map(column).collect());
        Distribution { rows, is_whole: self.thinning == 0, sample, columns, joint: Mutex::default() }
    }
}

/// The statistics of one table at one time. Each histogram is made from the sample when it is first needed.
pub struct Distribution {
    /// About how many rows there are.
    pub rows: u64,
    /// The sample has every row.
    is_whole: bool,
    /// In the tuple encoding.
    sample: Vec<Vec<u8>>,
    columns: Vec<Column>,
    joint: Mutex<HashMap<Vec<usize>, Arc<Vec<JointBucket>>>>,
}

struct Column {
    distinct: f64,
    /// With where among the sorted sample the value of each of its rows begins and ends.
    made: OnceLock<(Histogram, Vec<(u16, u16)>)>,
}

/// One column's statistics. Values are encoded as in keys, with text cut to 64 bytes.
#[derive(Default)]
pub struct Histogram {
    /// The share of rows that are NULL.
    pub nulls: f64,
    /// How many values there are.
    pub distinct: f64,
    /// The commonest first, each with its share of the rows.
    pub frequent: Vec<(Vec<u8>, f64)>,
    /// From the least value to the greatest, with equally many rows between each two.
    pub bounds: Vec<Vec<u8>>,
    /// Finer bounds, for estimates.
    steps: Keys,
}

/// Its share of the rows, and in each column the least and the greatest rank, as a share too.
struct JointBucket(f64, Vec<(f64, f64)>);

impl Histogram {
    fn new(sorted: &[&[u8]], column: &Column, is_whole: bool) -> Self {
        let values = &sorted[..sorted.partition_point(|value| *value != [key::NULL])];
        let (rows, runs) = (sorted.len().max(1) as f64, values.chunk_by(|a, b| a == b));
        let (seen, is_cut) = (runs.clone().count() as f64, |value: &[u8]| value.len() >= SAMPLED_BYTES + 3);
        let distinct =
            if is_whole && !values.iter().any(|value| is_cut(value)) { seen } else { column.distinct.max(seen) };
        // A value that a sample has only a few times may be there by chance.
        let is_frequent = |run: &&[&[u8]]| run.len() >= if is_whole { 2 } else { 4 } && !is_cut(run[0]);
        let mut frequent: Vec<_> =
            runs.filter(is_frequent).map(|run| (run[0].to_vec(), run.len() as f64 / rows)).collect();
        frequent.sort_by(|a, b| b.1.total_cmp(&a.1));
        frequent.truncate(FREQUENT_VALUES);
        let bounds = |most: usize| {
            let buckets = most.min(values.len().saturating_sub(1)).max(1);
            (0..=buckets).filter_map(move |bound| values.get(bound * values.len().saturating_sub(1) / buckets))
        };
        let (nulls, mut steps) = ((sorted.len() - values.len()) as f64 / rows, Keys::default());
        bounds(STEPS).for_each(|step| steps.push(step));
        Self { nulls, distinct, frequent, bounds: bounds(BUCKETS).map(|bound| bound.to_vec()).collect(), steps }
    }

    /// The share of rows whose value sorts before `mark`.
    fn rank(&self, mark: &[u8]) -> f64 {
        let (mut next, mut end, steps) = (0, self.steps.len(), &self.steps);
        while next < end {
            let middle = next.midpoint(end);
            if steps.get(middle) < mark { next = middle + 1 } else { end = middle }
        }
        let within = match next.checked_sub(1) {
            _ if mark > &[key::NULL][..] => return 1.0,
            None if mark != [key::NULL] => 0.0,
            Some(last) if next < steps.len() => {
                (last as f64 + between(steps.get(last), mark, steps.get(next))) / (steps.len() - 1) as f64
            }
            _ => 1.0,
        };
        within * (1.0 - self.nulls)
    }

    fn share(&self, span: &Span) -> f64 {
        let rare = 1.0 - self.nulls - self.frequent.iter().map(|(_, share)| share).sum::<f64>();
        let one_value = rare.max(0.0) / (self.distinct - self.frequent.len() as f64).max(1.0);
        let frequent: f64 =
            self.frequent.iter().filter(|(value, _)| span.contains(value)).map(|(_, share)| share).sum();
        match span.is_point() {
            true if span.has_null() => self.nulls,
            true if frequent > 0.0 => frequent,
            true => one_value,
            false => (self.rank(&span.end) - self.rank(&span.start)).max(frequent).max(one_value),
        }
    }
}

/// How far `mark` is along the way from `low` to `high`, by the first bytes in which they differ.
fn between(low: &[u8], mark: &[u8], high: &[u8]) -> f64 {
    let shared = low.iter().zip(high).take_while(|(a, b)| a == b).count();
    let number = |bytes: &[u8]| {
        (shared..shared + 15).fold(0_u128, |sum, at| sum << 8 | u128::from(*bytes.get(at).unwrap_or(&0)))
    };
    let from_low = |bytes: &[u8]| number(bytes).saturating_sub(number(low)) as f64;
    (from_low(mark) / from_low(high).max(1.0)).min(1.0)
}

impl Distribution {
    /// About how many values a column has.
    pub fn distinct(&self, column: usize) -> f64 {
        self.columns[column].distinct
    }

    /// A column's statistics.
    pub fn histogram(&self, column: usize) -> &Histogram {
        &self.made(column).0
    }

    fn made(&self, column: usize) -> &(Histogram, Vec<(u16, u16)>) {
        self.columns[column].made.get_or_init(|| {
            let (mut values, mut encoded) = (Keys::default(), Vec::new());
            for mut input in self.sample.iter().map(|row| Decoder(row)) {
                encoded.clear();
                key::encode((0..=column).fold(Cell::Null, |_, _| input.cell().unwrap_or(Cell::Null)), &mut encoded);
                values.push(&encoded);
            }
            let (order, mut ranks, mut start) = (values.order(), vec![(0, 0); values.len()], 0);
            for alike in order.chunk_by(|&a, &b| values.get(a as usize) == values.get(b as usize)) {
                alike.iter().for_each(|&row| ranks[row as usize] = (start, start + alike.len() as u16));
                start += alike.len() as u16;
            }
            let sorted: Vec<_> = order.iter().map(|&row| values.get(row as usize)).collect();
            (Histogram::new(&sorted, &self.columns[column], self.is_whole), ranks)
        })
    }

    /// The memory that it takes, or will once its histograms are made.
    pub fn size_bytes(&self) -> usize {
        let of_column = 4 * self.sample.len() + self.sample.len().min(BUCKETS + STEPS) * 32;
        self.sample.iter().map(|row| row.len() + 32).sum::<usize>() + self.columns.len() * of_column
    }

    /// The share of the rows that meets a term.
    pub fn share(&self, term: &Term) -> f64 {
        let any = |terms: &Vec<Term>| 1.0 - terms.iter().map(|term| 1.0 - self.share(term)).product::<f64>();
        let guesses = term.opaque + term.columns.iter().filter(|within| !within.is_exact).count();
        self.share_within(&term.columns)
            * term.choices.iter().map(any).product::<f64>()
            * OPAQUE_SHARE.powi(guesses.min(8) as i32)
    }

    /// The share of the rows that has such values in all these columns, which may depend on one another.
    fn share_within(&self, columns: &[Within]) -> f64 {
        let alone = |within: &Within| {
            within.spans.iter().map(|span| self.histogram(within.column).share(span)).sum::<f64>().min(1.0)
        };
        let independent = columns.iter().map(alone).product::<f64>();
        if !(2..=8).contains(&columns.len())
            || independent == 0.0
            || columns.iter().any(|within| within.spans.len() > 64)
        {
            return independent;
        }
        let ranks = |within: &Within| {
            let histogram = self.histogram(within.column);
            let of_span = |span: &Span| (histogram.rank(&span.start), histogram.share(span));
            within.spans.iter().map(of_span).map(|(start, share)| (start, start + share)).collect::<Vec<_>>()
        };
        let wanted: Vec<_> = columns.iter().map(ranks).collect();
        let overlap = |(side, spans): (&(f64, f64), &Vec<(f64, f64)>)| {
            (spans.iter().map(|span| (span.1.min(side.1) - span.0.max(side.0)).max(0.0)).sum::<f64>()
                / (side.1 - side.0))
                .min(1.0)
        };
        let buckets = self.joint(columns.iter().map(|within| within.column).collect());
        let joint: f64 = buckets
            .iter()
            .map(|JointBucket(share, sides)| share * sides.iter().zip(&wanted).map(overlap).product::<f64>())
            .sum();
        // What the sample has not seen may still be there.
        joint
            .max(independent.min(1.0 / self.sample.len().max(1) as f64))
            .min(columns.iter().map(alone).fold(1.0, f64::min))
    }

    /// A histogram on several columns: the sample's ranks, halved by each column in turn.
    fn joint(&self, columns: Vec<usize>) -> Arc<Vec<JointBucket>> {
        let mut made = self.joint.lock().unwrap_or_else(PoisonError::into_inner);
        if made.len() >= MOST_JOINT_HISTOGRAMS && !made.contains_key(&columns) {
            made.clear();
        }
        let make = |columns: &Vec<usize>| {
            let ranks: Vec<_> = columns.iter().map(|&column| &self.made(column).1[..]).collect();
            let mut buckets = Vec::new();
            divide(&mut (0..self.sample.len()).collect::<Vec<_>>(), &ranks, 0, &mut buckets);
            Arc::new(buckets)
        };
        made.entry(columns).or_insert_with_key(make).clone()
    }
}

fn divide(rows: &mut [usize], ranks: &[&[(u16, u16)]], depth: usize, buckets: &mut Vec<JointBucket>) {
    let (all, middle) = (ranks[0].len() as f64, rows.len() / 2);
    if rows.len() <= JOINT_BUCKET_ROWS {
        let side = |ranks: &&[(u16, u16)]| {
            let (start, end) =
                rows.iter().fold((u16::MAX, 0), |side, &row| (side.0.min(ranks[row].0), side.1.max(ranks[row].1)));
            (f64::from(start) / all, f64::from(end) / all)
        };
        return buckets.extend(
            (!rows.is_empty()).then(|| JointBucket(rows.len() as f64 / all, ranks.iter().map(side).collect())),
        );
    }
    rows.select_nth_unstable_by_key(middle, |&row| ranks[depth % ranks.len()][row].0);
    let (low, high) = rows.split_at_mut(middle);
    [low, high].into_iter().for_each(|half| divide(half, ranks, depth + 1, buckets));
}
