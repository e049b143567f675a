//! The threads that flush, compact, collect, and look whether the store has another writer.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{Builder, JoinHandle};
use std::time::Duration;

use es2_types::{Error, Result, err};
use parking_lot::{Condvar, Mutex};

use crate::Store;
use crate::compaction::Goal;
use crate::store::Inner;

const TICK: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(crate) struct Signal {
    raised: Mutex<bool>,
    changed: Condvar,
    /// Why the last round of this work failed.
    failure: Mutex<Option<Error>>,
}

impl Signal {
    pub fn raise(&self) {
        *self.raised.lock() = true;
        self.changed.notify_one();
    }

    fn wait(&self, timeout: Duration) {
        let mut raised = self.raised.lock();
        self.changed.wait_while_for(&mut raised, |raised| !*raised, timeout);
        *raised = false;
    }
}

#[derive(Default)]
pub(crate) struct Signals {
    pub flush: Signal,
    pub compact: Signal,
    pub look: Signal,
    collect: Signal,
    /// Closing is near, so no commit waits for the store any more.
    pub is_hurried: AtomicBool,
    stopped: AtomicBool,
}

impl Signals {
    fn all(&self) -> [&Signal; 4] {
        [&self.flush, &self.compact, &self.look, &self.collect]
    }

    pub fn stop(&self) {
        self.stopped.store(true, Ordering::Release);
        self.all().into_iter().for_each(Signal::raise);
    }

    pub fn is_stopped(&self) -> bool {
        self.stopped.load(Ordering::Acquire)
    }
}

impl Store {
    /// Why background work is failing, if it is. It is tried again, and writers are told only once they must wait.
    pub fn background_failure(&self) -> Option<Error> {
        self.inner.signals.all().into_iter().find_map(|signal| signal.failure.lock().clone())
    }
}

type Work = fn(&Inner) -> Result<()>;

pub(crate) fn start(inner: &Arc<Inner>, threads: &mut Vec<JoinHandle<()>>) -> Result<()> {
    let (writes, is_shared) = (!inner.context.read_only, inner.context.is_shared());
    let has_log = writes && !inner.context.is_node();
    let jobs: [(&str, Work, bool); 4] = [
        ("es2-flush", flush, has_log),
        ("es2-compact", compact, writes),
        ("es2-fence", Inner::look_if_due, has_log && is_shared),
        // A reader too has to end snapshots that grow too old.
        ("es2-collect", Inner::collect, true),
    ];
    for (index, (name, work, _)) in jobs.into_iter().enumerate().filter(|(_, job)| job.2) {
        let inner = inner.clone();
        let thread = Builder::new().name(name.into()).spawn(move || repeat(&inner, inner.signals.all()[index], work));
        threads.push(thread.map_err(|error| err!(Unavailable, "cannot start a thread: {error}"))?);
    }
    Ok(())
}

fn repeat(inner: &Inner, signal: &Signal, work: Work) {
    let mut pause = TICK;
    loop {
        signal.wait(pause);
        if inner.signals.is_stopped() {
            return;
        }
        let failure = work(inner).err();
        pause = if failure.is_some() { (pause * 2).min(LONGEST_PAUSE) } else { TICK };
        *signal.failure.lock() = failure;
    }
}

fn flush(inner: &Inner) -> Result<()> {
    let least_bytes = inner.context.config.write_cache_bytes / 2;
    let is_due = || {
        inner.active_bytes.load(Ordering::Acquire) >= least_bytes.max(1)
            || inner.state().frozen_until.is_some()
            || inner.is_in_doubt.load(Ordering::Acquire)
    };
    while is_due() && !inner.signals.is_stopped() {
        inner.checkpoint(least_bytes)?;
    }
    if inner.is_checkpoint_due() && !inner.signals.is_stopped() { inner.checkpoint(0) } else { Ok(()) }
}

fn compact(inner: &Inner) -> Result<()> {
    while !inner.signals.is_stopped() && inner.compact_step(Goal::Any)? {}
    Ok(())
}
