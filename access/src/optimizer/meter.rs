//! Keeps the costs of the store's reads current, by timing a few now and then.

use std::sync::Arc;
use std::time::{Duration, Instant};

use es2_storage::{Member, ReadCosts, TableView};
use parking_lot::Mutex;

const INTERVAL: Duration = Duration::from_secs(10 * 60);
/// After a measurement that told nothing, because the segment was small or the store was down.
const RETRY: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Meter(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    costs: Option<ReadCosts>,
    /// `None` until the first read, which is not slowed by a measurement: it may be its process's only one.
    due: Option<Instant>,
}

impl Meter {
    /// The latest costs. If a measurement is due, it is made in the background, unless the caller `waits`.
    pub fn costs(&self, view: &TableView, waits: bool) -> ReadCosts {
        let (now, mut state) = (Instant::now(), self.0.lock());
        let is_due = state.due.map_or(waits, |due| due <= now) && view.config().background;
        state.due = Some(if is_due { now + RETRY } else { state.due.unwrap_or(now) });
        drop(state);
        if let Some((_, member)) = view.members().filter(|_| is_due).max_by_key(|(_, member)| member.file_bytes()) {
            let (state, member) = (self.0.clone(), member.clone());
            let thread = std::thread::Builder::new().name("es2-meter".into()).spawn(move || measure(&state, &member));
            let _ = thread.ok().filter(|_| waits).map(std::thread::JoinHandle::join);
        }
        self.0.lock().costs.unwrap_or(if view.is_remote() { ReadCosts::REMOTE } else { ReadCosts::LOCAL })
    }
}

fn measure(state: &Mutex<State>, member: &Member) {
    if let Ok(Some(costs)) = member.time_reads(fastrand::u64(..)) {
        *state.lock() = State { costs: Some(costs), due: Some(Instant::now() + INTERVAL) };
    }
}
