use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Timestamp;

/// The numbering of epochs. An epoch is a stretch of timestamps, so closing one needs no write, and a process that
/// only reads knows them too. A change of length starts a new era and leaves earlier numbers as they were.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Epochs(Vec<Era>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Era {
    first_epoch: u64,
    start: Timestamp,
    length_us: u64,
}

const FIRST_ERA: Era = Era { first_epoch: 0, start: Timestamp(0), length_us: 1_000_000 };

impl Default for Epochs {
    /// One epoch a second, numbered as Unix time is.
    fn default() -> Self {
        Self(vec![FIRST_ERA])
    }
}

impl Epochs {
    fn era(&self, has_begun: impl Fn(&Era) -> bool) -> Era {
        self.0.iter().copied().rfind(has_begun).unwrap_or(FIRST_ERA)
    }

    /// The epoch that `time` lies in.
    pub fn containing(&self, time: Timestamp) -> u64 {
        let era = self.era(|era| era.start <= time);
        era.first_epoch + (time.0 - era.start.0) / era.length_us.max(1)
    }

    /// The last timestamp of `epoch`, which is what a read of it sees.
    pub fn end_of(&self, epoch: u64) -> Timestamp {
        let era = self.era(|era| era.first_epoch <= epoch);
        let elapsed_us = (epoch - era.first_epoch).saturating_add(1).saturating_mul(era.length_us.max(1));
        let end = era.start.plus(Duration::from_micros(elapsed_us - 1));
        let next_era = self.0.iter().find(|era| era.first_epoch > epoch);
        next_era.map_or(end, |next| end.min(Timestamp(next.start.0.saturating_sub(1))))
    }

    /// The length of new epochs.
    pub fn length(&self) -> Duration {
        Duration::from_micros(self.era(|_| true).length_us)
    }

    /// Closes the epoch that `now` lies in, and gives later ones a new length.
    pub fn set_length(&mut self, length: Duration, now: Timestamp) {
        if length != self.length() {
            let now = now.max(self.era(|_| true).start);
            let (first_epoch, start) = (self.containing(now) + 1, Timestamp(now.0 + 1));
            self.0.push(Era { first_epoch, start, length_us: length.as_micros() as u64 });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_length_keeps_the_old_numbers() {
        let mut epochs = Epochs::default();
        epochs.set_length(Duration::from_millis(100), Timestamp(7_400_000));
        let ends = [6, 7, 8, 9].map(|epoch| epochs.end_of(epoch).0);
        assert_eq!(ends, [6_999_999, 7_400_000, 7_500_000, 7_600_000]);
        for epoch in 0..20 {
            assert_eq!(epochs.containing(epochs.end_of(epoch)), epoch);
            assert_eq!(epochs.containing(Timestamp(epochs.end_of(epoch).0 + 1)), epoch + 1);
        }
        assert_eq!(epochs.end_of(u64::MAX), Timestamp::END);
    }
}
