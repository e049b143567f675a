//! Scanning a row group for a query, from the cache of packed columns. The parts of the condition and the sieves are
//! tested one after another, each on the rows that are left, and only then are the other columns touched.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use arrow::array::BooleanBufferBuilder;
use arrow::buffer::BooleanBuffer;
use es2_catalog::TableDef;
use es2_types::expr::Predicate;
use es2_types::{Result, Type};
use foldhash::HashMap;

use super::packed::{Packed, Picks};
use super::segment_rows::pages_with_a_match;
use super::{ScanSpec, Sieve, Step, keep};
use crate::cache::PageKey;
use crate::segment::SegmentReader;

/// Rows are tested and given this many at a time, so that their arrays stay in the processor's cache.
const STEP_ROWS: usize = 8192;
/// A column that is not cached is decoded whole if one in this many of its pages is needed.
const DENSE: usize = 4;
/// Once fewer than one in this many rows are left, they are tested one by one.
const SPARSE: usize = 5;
/// A sieve that has let this share of this many rows through is not worth its time.
const IDLE_SHARE: f64 = 0.8;
const IDLE_ROWS: u64 = 1 << 17;

/// What all the pieces of a query's scan share.
pub(super) struct Sifter {
    tests: Vec<Test>,
}

struct Test {
    kind: Kind,
    /// For a row, in comparisons of integers.
    cost: f64,
    seen: AtomicU64,
    passed: AtomicU64,
}

enum Kind {
    Condition(Predicate),
    Sieve(Sieve),
}

impl Test {
    fn share(&self) -> f64 {
        (self.passed.load(Relaxed) + 1) as f64 / (self.seen.load(Relaxed) + 2) as f64
    }
}

/// The rows of a row group that are yet to be given.
#[derive(Clone)]
pub(super) struct Sifted {
    columns: Vec<Arc<Packed>>,
    rows: Picks,
    /// Whether its columns were needed from most pages.
    pub is_dense: bool,
}

impl Sifted {
    pub fn next(&mut self) -> Result<Option<Step>> {
        let left = self.rows.len();
        if left == 0 {
            return Ok(None);
        }
        let count = left.div_ceil(left.div_ceil(STEP_ROWS));
        let picks = self.rows.slice(0, count);
        self.rows = self.rows.slice(count, left - count);
        let columns = self.columns.iter().map(|column| column.give(&picks)).collect::<Result<_>>()?;
        Ok(Some(Step { count, columns, ..Step::default() }))
    }
}

/// One row group's columns, each taken from the cache or decoded when it is first needed.
struct Group<'a> {
    reader: &'a SegmentReader,
    number: usize,
    rows: Range<u32>,
    loaded: HashMap<usize, Arc<Packed>>,
}

impl<'a> Group<'a> {
    fn at(reader: &'a SegmentReader, position: u32) -> Self {
        let number = reader.directory().group_of_row(position);
        Self { reader, number, rows: reader.directory().groups[number].rows.clone(), loaded: HashMap::default() }
    }

    fn key(&self, column: usize) -> PageKey {
        let (segment, version) = (self.reader.segment.id(), self.reader.segment.def.version);
        PageKey::Packed { segment, group: self.number as u32, column: column as u32, version }
    }

    fn has(&self, column: usize) -> bool {
        self.loaded.contains_key(&column) || self.reader.segment.files[0].context.caches.has(self.key(column))
    }

    fn is_dense(&self, ranges: &[Range<u32>]) -> bool {
        ranges.iter().map(|rows| rows.len()).sum::<usize>() * DENSE >= self.rows.len()
    }

    fn load(&mut self, columns: &[usize]) -> Result<Vec<Arc<Packed>>> {
        let (caches, mut missing) = (&self.reader.segment.files[0].context.caches, Vec::new());
        for &column in columns {
            match self.loaded.get(&column).cloned().or_else(|| caches.get(self.key(column))) {
                Some(packed) => drop(self.loaded.insert(column, packed)),
                None => missing.push(column),
            }
        }
        if !missing.is_empty() {
            for (array, column) in
                self.reader.read(std::slice::from_ref(&self.rows), &missing)?.into_iter().zip(missing)
            {
                let packed = Packed::new(array)?;
                let size_bytes = packed.size_bytes();
                self.loaded.insert(column, caches.keep(self.key(column), packed, size_bytes));
            }
        }
        Ok(columns.iter().map(|column| self.loaded[column].clone()).collect())
    }
}

/// A test with one row group's columns.
struct Ready {
    columns: Vec<Arc<Packed>>,
    /// For each code, if it has one column with few values.
    verdicts: Option<[bool; 256]>,
}

impl Kind {
    fn ready(&self, group: &mut Group<'_>) -> Result<Ready> {
        let predicate = match self {
            Self::Sieve(sieve) => return Ok(Ready { columns: group.load(&[sieve.column])?, verdicts: None }),
            Self::Condition(predicate) => predicate,
        };
        let columns = group.load(predicate.columns())?;
        let values = if let [only] = &columns[..] { only.coded_values()? } else { None };
        // A value that no wanted row has must not fail the scan.
        let verdicts =
            values.and_then(|it| predicate.select(std::slice::from_ref(&it), &BooleanBuffer::new_set(it.len())).ok());
        Ok(Ready {
            columns,
            verdicts: verdicts.map(|it| std::array::from_fn(|code| code < it.len() && it.value(code))),
        })
    }

    /// Which of `picks` pass. It may say anything of those that are not `wanted`.
    fn run(&self, ready: &Ready, picks: &Picks, wanted: &BooleanBuffer) -> Result<BooleanBuffer> {
        match (self, ready.verdicts.as_ref().and_then(|verdicts| ready.columns[0].judge(verdicts, picks))) {
            (_, Some(passed)) => Ok(passed),
            (Self::Sieve(sieve), _) => ready.columns[0].may_be_in(&sieve.keys, picks),
            (Self::Condition(predicate), _) => {
                predicate.select(&ready.columns.iter().map(|it| it.get(picks)).collect::<Result<Vec<_>>>()?, wanted)
            }
        }
    }
}

impl Sifter {
    pub fn new(def: &TableDef, spec: &ScanSpec, sieves: Vec<Sieve>) -> Self {
        let condition = |part: Predicate| {
            let is_text = part.columns().iter().any(|&column| matches!(def.types[column], Type::Text | Type::Binary));
            (part.comparisons() as f64 * if is_text { 4.0 } else { 1.0 }, Kind::Condition(part))
        };
        let tests = spec.predicate.iter().flat_map(Predicate::parts).map(condition);
        let tests = tests.chain(sieves.into_iter().map(|sieve| (2.0, Kind::Sieve(sieve))));
        Self { tests: tests.map(|(cost, kind)| Test { kind, cost, seen: 0.into(), passed: 0.into() }).collect() }
    }

    /// Whether it is the quicker way to read these ranges of a row group.
    pub fn serves(&self, reader: &SegmentReader, ranges: &[Range<u32>], spec: &ScanSpec) -> bool {
        ranges
            .first()
            .map(|first| Group::at(reader, first.start))
            .is_some_and(|group| group.is_dense(ranges) || spec.involved().all(|column| group.has(column)))
    }

    /// The tests that are to be made, those first that drop the most rows for their cost.
    fn order(&self, spec: &ScanSpec) -> Vec<&Test> {
        let is_made = |test: &&Test| match test.kind {
            Kind::Condition(_) => spec.predicate.is_some(),
            Kind::Sieve(_) => test.seen.load(Relaxed) < IDLE_ROWS || test.share() < IDLE_SHARE,
        };
        let mut tests: Vec<_> =
            self.tests.iter().filter(is_made).map(|it| (it.cost / (1.0 - it.share()), it)).collect();
        tests.sort_by(|a, b| a.0.total_cmp(&b.0));
        tests.into_iter().map(|(_, test)| test).collect()
    }

    /// The rows that pass, of those in `ranges` that are set in `mask`. There is at least one range.
    pub fn sift(
        &self,
        reader: &SegmentReader,
        ranges: &[Range<u32>],
        mask: &BooleanBuffer,
        spec: &ScanSpec,
    ) -> Result<Sifted> {
        let (mut group, tests) = (Group::at(reader, ranges[0].start), self.order(spec));
        let (mut ready, mut rows, mut offset) = (Vec::new(), Vec::new(), 0);
        if tests.is_empty() && mask.count_set_bits() == group.rows.len() {
            return Ok(Sifted { columns: group.load(&spec.columns)?, rows: Picks::All(0..mask.len()), is_dense: true });
        }
        for range in ranges {
            for start in range.clone().step_by(STEP_ROWS) {
                let (first, count) = (start - group.rows.start, STEP_ROWS.min((range.end - start) as usize));
                let (mut picks, mut wanted) =
                    (Picks::All(first as usize..first as usize + count), mask.slice(offset, count));
                let mut left = wanted.count_set_bits();
                offset += count;
                for (number, test) in tests.iter().enumerate() {
                    if left == 0 {
                        break;
                    }
                    if number == ready.len() {
                        ready.push(test.kind.ready(&mut group)?);
                    }
                    if left * SPARSE < picks.len() {
                        let mut fewer = Vec::with_capacity(left);
                        append(&mut fewer, &picks, &wanted);
                        (picks, wanted) = (Picks::Some(fewer.into()), BooleanBuffer::new_set(left));
                    }
                    wanted = &wanted & &test.kind.run(&ready[number], &picks, &wanted)?;
                    test.seen.fetch_add(left as u64, Relaxed);
                    left = wanted.count_set_bits();
                    test.passed.fetch_add(left as u64, Relaxed);
                }
                rows.reserve(left);
                append(&mut rows, &picks, &wanted);
            }
        }
        gather(group, rows, &spec.columns)
    }
}

fn append(rows: &mut Vec<u32>, picks: &Picks, wanted: &BooleanBuffer) {
    match picks {
        Picks::All(all) if wanted.count_set_bits() * 8 > all.len() * 7 => {
            let first = all.start as u32;
            wanted.set_slices().for_each(|(start, end)| rows.extend(first + start as u32..first + end as u32));
        }
        Picks::All(all) => rows.extend(wanted.set_indices_u32().map(|row| all.start as u32 + row)),
        Picks::Some(some) => rows.extend(wanted.set_indices().map(|row| some[row])),
    }
}

fn gather(mut group: Group<'_>, rows: Vec<u32>, columns: &[usize]) -> Result<Sifted> {
    if rows.is_empty() {
        return Ok(Sifted { columns: Vec::new(), rows: Picks::All(0..0), is_dense: false });
    }
    if !columns.iter().all(|&column| group.has(column)) {
        let mut mask = BooleanBufferBuilder::new(group.rows.len());
        mask.append_n(group.rows.len(), false);
        rows.iter().for_each(|&row| mask.set_bit(row as usize, true));
        let (ranges, mask) = pages_with_a_match(group.reader, std::slice::from_ref(&group.rows), &mask.finish());
        if !group.is_dense(&ranges) {
            let arrays = keep(group.reader.read(&ranges, columns)?, &mask)?;
            let columns = arrays.into_iter().map(|array| Arc::new(Packed::Plain(array))).collect();
            return Ok(Sifted { columns, rows: Picks::All(0..rows.len()), is_dense: false });
        }
    }
    let rows = if rows.len() == group.rows.len() { Picks::All(0..rows.len()) } else { Picks::Some(rows.into()) };
    Ok(Sifted { columns: group.load(columns)?, rows, is_dense: true })
}
