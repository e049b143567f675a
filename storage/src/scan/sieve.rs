//! Join keys as filters for the scan on the join's other side.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

/// A set with a wider range of values than this many bits for each is hashed, unless the range is small anyway.
const BITS_PER_KEY: u64 = 64;
const SMALL_BITS: u64 = 1 << 24;
const HASHED_BITS_PER_KEY: u64 = 16;

/// Says that only the rows with one of some values in a column are wanted.
#[derive(Clone, Serialize, Deserialize)]
pub struct Sieve {
    /// A stored column of integers, dates or timestamps.
    pub column: usize,
    /// The values.
    pub keys: Arc<KeySet>,
}

/// A set of integers, which may claim to have others too.
#[derive(Serialize, Deserialize)]
pub struct KeySet {
    least: i64,
    /// The bit that values outside the range fall on, and which is never set; `None` if values are hashed.
    outside: Option<u64>,
    shift: u32,
    words: Vec<u64>,
}

impl KeySet {
    /// The set of `count` values, from `least` to `greatest`.
    pub fn new(values: impl Iterator<Item = i64>, count: usize, least: i64, greatest: i64) -> Self {
        let (count, span) = (count as u64, greatest.abs_diff(least));
        let outside = (span < SMALL_BITS.max(count * BITS_PER_KEY)).then(|| span + 1);
        let bits = outside.map_or((count * HASHED_BITS_PER_KEY).max(1 << 16).next_power_of_two(), |last| last + 1);
        let mut set = Self { least, outside, shift: 64 - bits.ilog2(), words: vec![0; bits.div_ceil(64) as usize] };
        for value in values {
            let bit = set.bit(value);
            set.words[(bit / 64) as usize] |= 1 << (bit % 64);
        }
        set
    }

    #[inline(always)]
    fn bit(&self, value: i64) -> u64 {
        match self.outside {
            Some(outside) => (value.wrapping_sub(self.least) as u64).min(outside),
            None => (value as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> self.shift,
        }
    }

    #[inline(always)]
    pub(super) fn may_have(&self, value: i64) -> bool {
        let bit = self.bit(value);
        self.words[(bit / 64) as usize] >> (bit % 64) & 1 == 1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_set_has_its_values_and_few_others() {
        for values in [[-3, 0, 60], [i64::MIN, 7, i64::MAX], [i64::MAX - 2, i64::MAX - 1, i64::MAX]] {
            let set = KeySet::new(values.into_iter(), 3, values[0], values[2]);
            assert!(values.iter().all(|&value| set.may_have(value)));
            assert!((-500..500).chain([i64::MIN + 1]).filter(|&value| set.may_have(value)).count() <= 4);
        }
    }
}
