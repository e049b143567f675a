//! The exact sum of floats. It is rounded only when it is read, so adding a value and taking it away leaves nothing.

use es2_types::Result;
use es2_types::cell::Cell;
use es2_types::tuple::{self, Decoder};
use num_bigint::{BigInt, Sign};

/// The exponent of the least double.
const LEAST_EXPONENT: i64 = -1074;

#[derive(Clone, Debug, Default)]
pub(crate) struct FloatSum {
    /// The finite values add up to `digits` times two to the power of `exponent`.
    digits: BigInt,
    exponent: i64,
    /// How many values are NaN, infinite, and minus infinite.
    others: [i64; 3],
}

impl FloatSum {
    pub fn add(&mut self, value: f64, weight: i64) {
        if !value.is_finite() {
            self.others[if value.is_nan() { 0 } else { 1 + usize::from(value < 0.0) }] += weight;
        } else if value != 0.0 {
            let (biased, fraction) = ((value.to_bits() >> 52 & 0x7ff) as i64, value.to_bits() & ((1 << 52) - 1));
            let digits = i128::from(if biased == 0 { fraction } else { fraction | 1 << 52 }) * i128::from(weight);
            self.add_digits((if value < 0.0 { -digits } else { digits }).into(), LEAST_EXPONENT + (biased - 1).max(0));
        }
    }

    fn add_digits(&mut self, digits: BigInt, exponent: i64) {
        if self.digits.sign() == Sign::NoSign {
            (self.digits, self.exponent) = (digits, exponent);
        } else if exponent >= self.exponent {
            self.digits += digits << (exponent - self.exponent);
        } else {
            self.digits <<= std::mem::replace(&mut self.exponent, exponent) - exponent;
            self.digits += digits;
        }
    }

    pub fn merge(&mut self, other: Self) {
        self.others = std::array::from_fn(|kind| self.others[kind] + other.others[kind]);
        self.add_digits(other.digits, other.exponent);
    }

    /// The nearest double, or the even one of two.
    pub fn rounded(&self) -> f64 {
        match self.others.map(|count| count > 0) {
            [true, ..] | [_, true, true] => return f64::NAN,
            [_, true, _] => return f64::INFINITY,
            [.., true] => return f64::NEG_INFINITY,
            _ => {}
        }
        // A last bit that stands for all that are cut off makes the one conversion round as the whole would.
        let (magnitude, cut) = (self.digits.magnitude(), self.digits.bits().saturating_sub(64));
        let has_rest = magnitude.trailing_zeros().is_some_and(|zeros| zeros < cut);
        let head = ((magnitude >> cut).iter_u64_digits().next().unwrap_or(0) | u64::from(has_rest)) as f64;
        // In two steps, since the power alone may be out of range. A result below the normal doubles is exact.
        let (exponent, power) = (self.exponent + cut as i64, |it: i64| f64::from_bits(((it + 1023) as u64) << 52));
        let value = head * power(exponent / 2) * power(exponent - exponent / 2);
        if self.digits.sign() == Sign::Minus { -value } else { value }
    }

    /// Equal sums have equal bytes.
    pub fn encode(&self, out: &mut Vec<u8>) {
        let zeros = self.digits.trailing_zeros();
        tuple::encode(Cell::Bytes(&(&self.digits >> zeros.unwrap_or(0)).to_signed_bytes_le()), out);
        let exponent = zeros.map_or(0, |zeros| self.exponent + zeros as i64);
        [exponent].into_iter().chain(self.others).for_each(|number| tuple::encode(Cell::Int(number), out));
    }

    pub fn decode(input: &mut Decoder<'_>) -> Result<Self> {
        use Cell::{Bytes, Int};
        match [(); 5].map(|()| input.cell()) {
            [Ok(Bytes(digits)), Ok(Int(exponent @ LEAST_EXPONENT..2000)), Ok(Int(a)), Ok(Int(b)), Ok(Int(c))] => {
                Ok(Self { digits: BigInt::from_signed_bytes_le(digits), exponent, others: [a, b, c] })
            }
            _ => Err(crate::refresh::damaged()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sum(values: impl IntoIterator<Item = (f64, i64)>) -> f64 {
        let (mut sum, mut bytes) = (FloatSum::default(), Vec::new());
        values.into_iter().for_each(|(value, weight)| sum.add(value, weight));
        sum.encode(&mut bytes);
        FloatSum::decode(&mut Decoder(&bytes)).unwrap().rounded()
    }

    #[test]
    fn two_values_add_up_as_the_processor_has_it_whatever_came_and_went() {
        let mut random = fastrand::Rng::with_seed(1);
        for round in 0..20_000 {
            let a = f64::from_bits(random.u64(..) >> if round % 5 == 0 { 11 } else { 0 });
            let near = f64::from_bits(a.to_bits() ^ random.u64(..) >> random.u32(4..64) ^ random.u64(..2) << 63);
            let passing = f64::from_bits(random.u64(..));
            let (found, expected) = (sum([(passing, 3), (a, 1), (near, 1), (passing, -3)]), a + near);
            assert!(found == expected || found.is_nan() && expected.is_nan(), "{a:e} + {near:e} is not {found:e}");
        }
    }

    #[test]
    fn infinities_come_and_go() {
        let inf = f64::INFINITY;
        assert_eq!(sum([(f64::MAX, 2)]), inf);
        assert_eq!(sum([(f64::MAX, 2), (-f64::MAX, 1)]), f64::MAX);
        assert!(sum([(inf, 1), (-inf, 1)]).is_nan());
        assert_eq!(sum([(inf, 1), (-inf, 1), (f64::NAN, 1), (inf, -1), (f64::NAN, -1)]), -inf);
    }
}
