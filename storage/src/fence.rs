//! How a writer learns that it was replaced. Its manifests are fenced without this, but its log is its own, and it
//! would go on acknowledging commits there until its next checkpoint.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use es2_types::{Error, Result, err};
use parking_lot::{Condvar, Mutex};

use crate::context::Context;
use crate::store::Inner;
use crate::{Timestamp, manifest};

/// A commit that finds the last look at the store this old asks for another.
const LOOK_INTERVAL: Duration = Duration::from_secs(1);
/// A writer that commits nothing looks this often, so that its reads do not stay stale.
const IDLE_INTERVAL: Duration = Duration::from_secs(10);
/// If it is this old, as after a pause, the commit also waits for the answer.
const TRUST: Duration = Duration::from_secs(2);
/// But no longer than this, because commits go on while the store is down.
const WAIT: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Fence {
    /// The highest number that this writer has tried to publish.
    expected: AtomicU64,
    look: Mutex<Look>,
    has_looked: Condvar,
}

#[derive(Default)]
struct Look {
    /// When the last one that was answered began.
    time: Timestamp,
    is_wanted: bool,
    /// The store has kept a commit waiting, and has not answered since.
    is_overdue: bool,
}

impl Look {
    /// The clock may have gone back.
    fn age(&self, now: Timestamp) -> Duration {
        now.since(self.time).max(self.time.since(now))
    }
}

impl Fence {
    pub fn expect(&self, number: u64) {
        self.expected.store(number, Ordering::SeqCst);
    }
}

/// Ends the writer's work, and gives the error for that.
pub(crate) fn replaced(context: &Context) -> Error {
    let store = context.env.store.locate("");
    context.end(err!(
        Unavailable,
        "another writer has taken over {store}, without this one's commits since its last checkpoint"
    ))
}

impl Inner {
    /// Fails if this writer was replaced, unless that was a moment ago or the store cannot say.
    pub(crate) fn check_fence(&self) -> Result<()> {
        let (context, fence) = (&self.context, &self.fence);
        if context.is_shared() {
            let (now, mut look) = (context.env.clock.now(), fence.look.lock());
            let age = look.age(now);
            look.is_wanted |= age >= LOOK_INTERVAL;
            if look.is_wanted && !context.config.background {
                drop(look);
                let _ = self.look_at_store();
            } else if look.is_wanted && !look.is_overdue {
                self.signals.look.raise();
                if age >= TRUST {
                    look.is_overdue =
                        fence.has_looked.wait_while_for(&mut look, |look| look.is_wanted, WAIT).timed_out();
                }
            }
        }
        context.check_open()
    }

    pub(crate) fn look_if_due(&self) -> Result<()> {
        let look = self.fence.look.lock();
        let is_due = look.is_wanted || look.age(self.context.env.clock.now()) >= IDLE_INTERVAL;
        drop(look);
        if is_due && self.context.check_open().is_ok() { self.look_at_store() } else { Ok(()) }
    }

    pub(crate) fn look_at_store(&self) -> Result<()> {
        let (env, fence) = (&self.context.env, &self.fence);
        let (time, latest) = (env.clock.now(), manifest::latest_number(&*env.store)?);
        if latest > Some(fence.expected.load(Ordering::SeqCst)) {
            replaced(&self.context);
        }
        *fence.look.lock() = Look { time, is_wanted: false, is_overdue: false };
        fence.has_looked.notify_all();
        Ok(())
    }
}
