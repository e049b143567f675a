//! The connection manager: of all the nodes that this one talks to, it stays connected to those that it talks to most.

use std::collections::BTreeMap;

/// All counts are halved after this many uses for each place, so that old habits fade.
const HALF_LIFE: u64 = 64;

pub(super) struct Connections<K, T> {
    most: usize,
    uses: u64,
    /// It outlasts a connection, so that one which is wanted again and again is not the first to go again.
    scores: BTreeMap<K, u64>,
    open: BTreeMap<K, T>,
}

impl<K: Ord + Copy, T> Connections<K, T> {
    pub fn new(most: usize) -> Self {
        Self { most: most.max(1), uses: 0, scores: BTreeMap::new(), open: BTreeMap::new() }
    }

    /// The connection for a key. If there is none that `fits`, one is opened, in place of the least useful if need be.
    pub fn get(&mut self, key: K, fits: impl FnOnce(&T) -> bool, open: impl FnOnce() -> T) -> &T {
        self.uses += 1;
        if self.uses.is_multiple_of(HALF_LIFE * self.most as u64) {
            self.scores.retain(|_, score| (*score /= 2, *score > 0).1);
        }
        *self.scores.entry(key).or_default() += 1;
        if !self.open.get(&key).is_some_and(fits) && self.open.remove(&key).is_none() && self.open.len() >= self.most {
            let least = self.open.keys().copied().min_by_key(|key| self.scores.get(key));
            least.and_then(|least| self.open.remove(&least));
        }
        self.open.entry(key).or_insert_with(open)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_busiest_stay_open_among_many_rare_ones_and_habits_change() {
        let (mut connections, mut random) = (Connections::new(8), fastrand::Rng::with_seed(1));
        for busy in [0..6, 100..106] {
            let mut reopened = 0;
            for round in 0..20_000 {
                let key = if random.u8(..10) < 7 { random.u32(busy.clone()) } else { random.u32(200..400) };
                connections.get(key, |()| true, || reopened += u32::from(busy.contains(&key) && round > 10_000));
                assert!(connections.open.len() <= 8);
            }
            assert_eq!(reopened, 0);
        }
    }

    #[test]
    fn one_that_no_longer_fits_is_replaced_alone() {
        let mut connections = Connections::new(2);
        for (key, address) in [(1, "a"), (2, "b"), (1, "c")] {
            assert_eq!(*connections.get(key, |it| *it == address, || address), address);
        }
        assert_eq!(connections.open.len(), 2);
    }
}
