//! A sample of a segment's rows, and a sketch of each column's distinct values. A table's statistics are made of these
//! when they are wanted, so they follow its segments and cost a commit nothing.

use arrow::array::ArrayRef;
use es2_types::Result;
use es2_types::cell::{Cell, canonical};
use es2_types::column::ColumnView;
use es2_types::tuple::{self, Decoder, put_bytes, put_varint};
use twox_hash::XxHash3_64;

/// Longer text and binary is cut to this in a sample.
pub(crate) const SAMPLED_BYTES: usize = 64;
/// A sample is halved when it reaches either.
const MOST_ROWS: usize = 2048;
const MOST_BYTES: usize = 256 << 10;
/// A sketch has two to the power of this many registers, for an error of about 3%.
const REGISTER_BITS: u32 = 10;

/// A HyperLogLog sketch.
#[derive(Clone)]
pub struct Sketch(Box<[u8; 1 << REGISTER_BITS]>);

/// The finalizer of SplitMix64.
#[inline]
fn mixed(number: u64) -> u64 {
    let number = number.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let number = (number ^ number >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let number = (number ^ number >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    number ^ number >> 31
}

impl Default for Sketch {
    fn default() -> Self {
        Self(Box::new([0; _]))
    }
}

impl Sketch {
    /// Counts a value, unless it is NULL.
    #[inline(always)]
    pub fn add(&mut self, cell: Cell<'_>) {
        let hash = match cell {
            Cell::Null => return,
            Cell::Int(value) => mixed(value as u64),
            Cell::Float(value) => mixed(canonical(value).to_bits()),
            Cell::Wide(value) => mixed(value as u64 ^ ((value >> 64) as u64).rotate_left(32)),
            Cell::Bytes(bytes) => XxHash3_64::oneshot(bytes),
        };
        let register = &mut self.0[(hash >> (64 - REGISTER_BITS)) as usize];
        let rank = (hash << REGISTER_BITS).leading_zeros() as u8 + 1;
        // It is seldom stored, so that a value which comes again does not wait for the last.
        if rank > *register {
            *register = rank;
        }
    }

    pub(crate) fn merge(&mut self, other: &Self) {
        self.0.iter_mut().zip(&*other.0).for_each(|(own, theirs)| *own = (*own).max(*theirs));
    }

    pub(crate) fn estimate(&self) -> f64 {
        let (count, empty) = (self.0.len() as f64, self.0.iter().filter(|&&register| register == 0).count() as f64);
        let raw = 0.7205 * count * count / self.0.iter().map(|&register| 0.5_f64.powi(register.into())).sum::<f64>();
        if raw <= 2.5 * count && empty > 0.0 { count * (count / empty).ln() } else { raw }
    }
}

/// What is known of some rows without reading them.
pub struct Summary {
    /// One row in two to the power of this is in the sample.
    pub(crate) thinning: u32,
    /// Positions with their rows, in the tuple encoding.
    pub sample: Vec<(u32, Vec<u8>)>,
    /// One for each column.
    pub sketches: Vec<Sketch>,
    sample_bytes: usize,
}

/// Rows are chosen by a hash of their position, so that no pattern in the data is in step with the sample.
#[inline]
pub(crate) fn is_sampled(position: u32, thinning: u32) -> bool {
    mixed(position.into()).trailing_zeros() >= thinning
}

impl Summary {
    /// The summary of no row yet.
    pub fn new(columns: usize) -> Self {
        Self { thinning: 0, sample: Vec::new(), sketches: vec![Sketch::default(); columns], sample_bytes: 0 }
    }

    /// Takes rows into account, the first of which has the position `first`.
    pub fn update(&mut self, first: u32, columns: &[ArrayRef]) -> Result<()> {
        let views = columns.iter().take(self.sketches.len()).map(ColumnView::new).collect::<Result<Vec<_>>>()?;
        let rows = columns.first().map_or(0, |column| column.len());
        for (sketch, view) in self.sketches.iter_mut().zip(&views) {
            view.for_each(
                #[inline(always)]
                |cell| sketch.add(cell),
            );
        }
        for (row, position) in (0..rows).zip(first..) {
            if is_sampled(position, self.thinning) {
                let mut encoded = Vec::new();
                views.iter().for_each(|view| tuple::encode(cut(view.cell(row)), &mut encoded));
                self.sample_bytes += encoded.len();
                self.sample.push((position, encoded));
                if self.sample.len() >= MOST_ROWS || self.sample_bytes >= MOST_BYTES && self.sample.len() > 16 {
                    self.thinning += 1;
                    self.sample.retain(|(position, _)| is_sampled(*position, self.thinning));
                    self.sample_bytes = self.sample.iter().map(|(_, row)| row.len()).sum();
                }
            }
        }
        Ok(())
    }

    /// Its stored form.
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        [self.thinning, self.sketches.len() as u32].into_iter().for_each(|number| put_varint(number, &mut out));
        self.sketches.iter().for_each(|sketch| out.extend_from_slice(&*sketch.0));
        for (position, row) in &self.sample {
            put_varint(*position, &mut out);
            put_bytes(row, &mut out);
        }
        out
    }

    /// Reads its stored form.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let mut input = Decoder(bytes);
        let mut summary = Self { thinning: input.varint()?, ..Self::new(0) };
        for _ in 0..input.varint::<u32>()? {
            summary.sketches.push(Sketch(Box::new(input.array()?)));
        }
        while !input.0.is_empty() {
            summary.sample.push((input.varint()?, input.bytes()?.into()));
        }
        Ok(summary)
    }
}

pub(crate) fn cut(cell: Cell<'_>) -> Cell<'_> {
    if let Cell::Bytes(bytes) = cell { Cell::Bytes(&bytes[..bytes.len().min(SAMPLED_BYTES)]) } else { cell }
}
