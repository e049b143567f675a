//! Decides which requests are sampled. For one that is not, it writes nothing that threads share.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

const SLOTS: usize = 4096;
const PROBES: usize = 4;
/// A slot has the upper bits of a shape, and in these about how often that has come.
const COUNT: u64 = (1 << 24) - 1;
/// This many of a shape are sampled before the share is halved, and about as many each time after.
const STEP: u32 = 256;

pub(super) struct Sampler(Box<[AtomicU64]>);

impl Sampler {
    pub fn new() -> Self {
        Self((0..SLOTS + PROBES).map(|_| AtomicU64::new(0)).collect())
    }

    /// How many requests this one stands for, if it is sampled. `rarest` is a power of two.
    #[inline]
    pub fn sample(&self, shape: u64, rarest: u32) -> Option<u32> {
        let (tag, slots) = (shape & !COUNT, &self.0[shape as usize % SLOTS..][..PROBES]);
        let Some((slot, value)) = slots.iter().map(|it| (it, it.load(Relaxed))).find(|it| it.1 & !COUNT == tag) else {
            slots.iter().min_by_key(|slot| slot.load(Relaxed) & COUNT)?.store(tag | 1, Relaxed);
            return Some(1);
        };
        let count = (value & COUNT) as u32;
        let interval = (count / STEP + 1).next_power_of_two().min(rarest);
        let is_sampled = fastrand::u32(..) & (interval - 1) == 0;
        is_sampled.then(|| slot.store(tag | u64::from(count + interval).min(COUNT), Relaxed)).map(|()| interval)
    }

    pub fn clear(&self) {
        self.0.iter().for_each(|slot| slot.store(0, Relaxed));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_counts_frequent_shapes_by_few_samples_and_misses_no_rare_one() {
        fastrand::seed(1);
        let (sampler, frequent) = (Sampler::new(), fastrand::u64(..));
        let weights: Vec<_> = (0..1_000_000).filter_map(|_| sampler.sample(frequent, 1024)).collect();
        assert!(weights.len() < 4000 && (900_000..1_100_000).contains(&weights.iter().sum::<u32>()));
        assert!((0..100_000).all(|_| sampler.sample(fastrand::u64(..), 1024) == Some(1)));
        assert!((0..1000).filter_map(|_| sampler.sample(frequent, 1024)).count() < 10, "it has lost its slot");
    }
}
