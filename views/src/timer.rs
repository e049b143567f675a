//! The thread that refreshes asynchronous views at their intervals.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use es2_catalog::TableId;
use es2_types::{Result, err};
use foldhash::HashMap;
use parking_lot::{Condvar, Mutex};

use crate::backlog::oldest;
use crate::manager::Manager;
use crate::plan::Plan;

/// Nothing refreshes a view once its database is closed, so closing refreshes those that are due within this.
const CLOSING_LEAD: Duration = Duration::from_secs(10);
/// After a failure, which the next attempt is likely to repeat.
const LEAST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_SLEEP: Duration = Duration::from_secs(3600);

#[derive(Default)]
struct Signal {
    /// Whether it is raised, and whether that is to stop.
    state: Mutex<(bool, bool)>,
    changed: Condvar,
}

pub(crate) struct Timer {
    signal: Arc<Signal>,
    thread: Mutex<Option<JoinHandle<()>>>,
}

/// Each asynchronous view that this process looks after, with its interval.
fn intervals(manager: &Manager) -> Vec<(TableId, Duration)> {
    let Ok(snapshot) = manager.store.catalog() else { return Vec::new() };
    let built = snapshot.views().filter(|(def, view)| view.is_built && manager.store.looks_after(def));
    built.filter_map(|(def, view)| Some((def.id, Duration::from_millis(view.refresh_ms?)))).collect()
}

/// How long the oldest change that a view lacks has waited.
fn age(manager: &Manager, id: TableId) -> Option<Duration> {
    let snapshot = manager.store.snapshot().ok()?;
    let oldest = oldest(&Plan::bind(&snapshot.table(id).ok()?.def, &snapshot).ok()?, &snapshot).ok()??;
    Some(manager.store.clock().now().since(oldest))
}

fn serve(manager: &Manager, signal: &Signal) {
    // Times are spans since this, because an interval may be longer than an `Instant` can reach.
    let (started, mut due) = (Instant::now(), HashMap::<TableId, Duration>::default());
    loop {
        // First, because it can find that a view was finished after all.
        let longest = if manager.drop_abandoned() { LONGEST_SLEEP } else { 10 * LEAST_PAUSE };
        // Nothing wakes it for a view that another node has made, or has looked after.
        let longest = if manager.store.is_node() { LEAST_PAUSE / 4 } else { longest };
        let views = intervals(manager);
        due.retain(|id, _| views.iter().any(|(own, _)| own == id));
        for (id, interval) in views {
            let now = started.elapsed();
            let next = due
                .entry(id)
                .or_insert_with(|| now.saturating_add(interval.saturating_sub(age(manager, id).unwrap_or_default())));
            if *next <= now && !signal.state.lock().1 {
                *next = match manager.refresh(id, false, &|| Ok(())) {
                    Ok(()) => now.saturating_add(interval),
                    Err(_) => {
                        started.elapsed().saturating_add(interval.max(LEAST_PAUSE).max(4 * (started.elapsed() - now)))
                    }
                };
            }
        }
        let sleep = due.values().min().map_or(longest, |next| next.saturating_sub(started.elapsed()).min(longest));
        let mut state = signal.state.lock();
        signal.changed.wait_while_for(&mut state, |(is_raised, _)| !*is_raised, sleep);
        if std::mem::take(&mut *state).1 {
            return;
        }
    }
}

impl Timer {
    /// It has no thread in a reader, or in a database that does no work in the background.
    pub fn start(manager: &Arc<Manager>) -> Result<Self> {
        let (signal, store) = (Arc::<Signal>::default(), &manager.store);
        let (for_thread, manager) = (signal.clone(), manager.clone());
        let spawn = || std::thread::Builder::new().name("es2-views".into()).spawn(move || serve(&manager, &for_thread));
        let thread = (store.config().background && !store.is_read_only()).then(spawn).transpose();
        Ok(Self { signal, thread: thread.map_err(|error| err!(Unavailable, "cannot start a thread: {error}"))?.into() })
    }

    /// Has it look for new views.
    pub fn wake(&self) {
        self.signal.state.lock().0 = true;
        self.signal.changed.notify_one();
    }

    pub fn stop(&self, manager: &Manager) {
        let mut guard = self.thread.lock();
        let Some(thread) = guard.take() else { return };
        manager.store.hurry();
        *self.signal.state.lock() = (true, true);
        self.signal.changed.notify_one();
        let _ = thread.join();
        for (id, interval) in intervals(manager).into_iter().filter(|_| !manager.store.is_node()) {
            if age(manager, id).is_some_and(|age| interval <= age + CLOSING_LEAD) {
                // Its backlog stays if this fails.
                let _ = manager.refresh(id, false, &|| Ok(()));
            }
        }
    }
}
