use std::sync::Arc;

use es2_storage::{Clock, Timestamp};
use parking_lot::Mutex;

/// Gives out timestamps that follow the clock and never repeat or go back.
pub(crate) struct TimestampAuthority {
    clock: Arc<dyn Clock>,
    last: Mutex<Timestamp>,
}

impl TimestampAuthority {
    pub fn new(clock: Arc<dyn Clock>) -> Self {
        Self { clock, last: Mutex::default() }
    }

    /// A new timestamp that is also later than `floor`.
    pub fn next(&self, floor: Timestamp) -> Timestamp {
        let mut last = self.last.lock();
        *last = self.clock.now().max(Timestamp((*last).max(floor).0 + 1));
        *last
    }

    /// Promises that no timestamp up to `watermark` is given out any more.
    pub fn raise(&self, watermark: Timestamp) {
        let mut last = self.last.lock();
        *last = (*last).max(watermark);
    }
}

#[cfg(test)]
mod tests {
    use es2_storage::ManualClock;

    use super::*;

    #[test]
    fn timestamps_rise_whatever_the_clock_does() {
        let clock = Arc::new(ManualClock::new(Timestamp(100)));
        let authority = TimestampAuthority::new(clock.clone());
        let next = |floor| authority.next(Timestamp(floor)).0;
        assert_eq!([next(0), next(0), next(200)], [100, 101, 201]);
        clock.set(Timestamp(5));
        authority.raise(Timestamp(300));
        assert_eq!(next(0), 301);
        clock.set(Timestamp(900));
        assert_eq!(next(0), 900);
    }
}
