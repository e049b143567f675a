//! Time, tasks and threads of many processes, one step at a time, in an order that follows from a seed.
//!
//! Work that blocks runs on real threads, of which only one runs at any time, and only while the scheduler waits for it.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::Pin;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use parking_lot::Mutex;

use crate::world::Task;

pub type Work = Box<dyn FnOnce() + Send>;

/// The test's own, which never stops.
pub const OUTSIDE: usize = 0;

enum Event {
    Poll(u64),
    /// It must not block.
    Run(Work),
    Start(Work),
    Resume(usize),
}

enum Yield {
    Waits,
    Ended(std::thread::Result<()>),
}

#[derive(Default)]
struct Process {
    is_dead: bool,
    paused_until: Duration,
}

struct Thread {
    /// New work, or else leave to go on.
    orders: Sender<Option<Work>>,
    /// The process that it waits in.
    waits_in: Option<usize>,
}

struct Core {
    now: Duration,
    random: fastrand::Rng,
    last_id: u64,
    events: BTreeMap<(Duration, u64), (usize, Event)>,
    tasks: BTreeMap<u64, (usize, Task)>,
    processes: Vec<Process>,
    threads: Vec<Thread>,
    idle: Vec<usize>,
    /// The tasks and the threads that have been woken and have not run yet, with their processes.
    woken: BTreeSet<(usize, Result<u64, usize>)>,
    /// Of the time and the process of every step so far.
    trace: u64,
}

pub struct Scheduler {
    core: Mutex<Core>,
    yields: (Sender<Yield>, Mutex<Receiver<Yield>>),
}

thread_local! {
    static OWN: RefCell<Option<(usize, Receiver<Option<Work>>)>> = const { RefCell::new(None) };
}

struct Alarm(Weak<Scheduler>, usize, Result<u64, usize>);

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        if let Some(scheduler) = self.0.upgrade().filter(|it| it.core.lock().woken.insert((self.1, self.2))) {
            let delay = Duration::from_nanos(scheduler.below(20_000));
            scheduler.push(self.1, delay, self.2.map_or_else(Event::Resume, Event::Poll));
        }
    }
}

impl Scheduler {
    pub fn new(seed: u64) -> Arc<Self> {
        let (now, last_id, events, tasks, threads, idle, woken, trace) = Default::default();
        let (random, processes, (sender, receiver)) =
            (fastrand::Rng::with_seed(seed), vec![Process::default()], channel());
        let core = Core { now, random, last_id, events, tasks, processes, threads, idle, woken, trace };
        Arc::new(Self { core: core.into(), yields: (sender, receiver.into()) })
    }

    pub fn now(&self) -> Duration {
        self.core.lock().now
    }

    pub fn trace(&self) -> u64 {
        self.core.lock().trace
    }

    pub fn below(&self, end: u64) -> u64 {
        self.core.lock().random.u64(..end)
    }

    pub fn chance(&self, share: f64) -> bool {
        self.core.lock().random.f64() < share
    }

    pub fn millis(&self, least: u64, most: u64) -> Duration {
        Duration::from_micros(1000 * least + self.below(1000 * (most - least) + 1))
    }

    pub fn new_process(&self) -> usize {
        let processes = &mut self.core.lock().processes;
        processes.push(Process::default());
        processes.len() - 1
    }

    pub fn is_dead(&self, process: usize) -> bool {
        self.core.lock().processes[process].is_dead
    }

    /// Nothing of it runs for a while.
    pub fn pause(&self, process: usize, span: Duration) {
        let core = &mut *self.core.lock();
        let until = &mut core.processes[process].paused_until;
        *until = (*until).max(core.now) + span;
    }

    /// Its tasks end, and its threads find that whatever they wait for has failed.
    pub fn kill(&self, process: usize) {
        let mut core = self.core.lock();
        core.processes[process] = Process { is_dead: true, ..Process::default() };
        let tasks: Vec<_> = core.tasks.extract_if(.., |_, task| task.0 == process).collect();
        let waiting: Vec<_> =
            (0..core.threads.len()).filter(|&it| core.threads[it].waits_in == Some(process)).collect();
        drop(core);
        drop(tasks);
        waiting.into_iter().for_each(|thread| self.push(process, Duration::ZERO, Event::Resume(thread)));
    }

    fn push(&self, process: usize, delay: Duration, event: Event) {
        let core = &mut *self.core.lock();
        core.last_id += 1;
        core.events.insert((core.now + delay, core.last_id), (process, event));
    }

    pub fn after(&self, process: usize, delay: Duration, work: impl FnOnce() + Send + 'static) {
        self.push(process, delay, Event::Run(Box::new(work)));
    }

    pub fn start(&self, process: usize, delay: Duration, work: Work) {
        self.push(process, delay, Event::Start(work));
    }

    pub fn spawn(&self, process: usize, task: Task) {
        let mut core = self.core.lock();
        core.last_id += 1;
        let id = core.last_id;
        core.tasks.insert(id, (process, task));
        drop(core);
        self.push(process, Duration::from_nanos(self.below(20_000)), Event::Poll(id));
    }

    pub fn sleep(self: &Arc<Self>, span: Duration) -> Task {
        let (own, until, mut is_set) = (self.clone(), self.now() + span, false);
        Box::pin(std::future::poll_fn(move |context| {
            let (now, waker) = (own.now(), context.waker().clone());
            if now < until && !std::mem::replace(&mut is_set, true) {
                own.after(OUTSIDE, until - now, move || waker.wake());
            }
            if now < until { Poll::Pending } else { Poll::Ready(()) }
        }))
    }

    /// On one of its threads: lets others run until the task has ended, or its process has.
    pub fn wait(self: &Arc<Self>, process: usize, mut task: Pin<&mut dyn Future<Output = ()>>) {
        let thread = OWN.with_borrow(|own| own.as_ref().expect("a task has blocked").0);
        let waker = Arc::new(Alarm(Arc::downgrade(self), process, Err(thread))).into();
        while !self.is_dead(process) && task.as_mut().poll(&mut Context::from_waker(&waker)).is_pending() {
            self.core.lock().threads[thread].waits_in = Some(process);
            self.yields.0.send(Yield::Waits).unwrap();
            // The test has failed, and no one is left to say go on.
            if OWN.with_borrow(|own| own.as_ref().unwrap().1.recv()).is_err() {
                return;
            }
        }
    }

    fn new_thread(&self, number: usize) -> Thread {
        let ((orders, received), yields) = (channel::<Option<Work>>(), self.yields.0.clone());
        std::thread::spawn(move || {
            OWN.set(Some((number, received)));
            while let Ok(Some(work)) = OWN.with_borrow(|own| own.as_ref().unwrap().1.recv()) {
                let _ = yields.send(Yield::Ended(catch_unwind(AssertUnwindSafe(work))));
            }
        });
        Thread { orders, waits_in: None }
    }

    fn hand_over(&self, thread: usize, work: Option<Work>) {
        let orders = self.core.lock().threads[thread].orders.clone();
        orders.send(work).unwrap();
        if let Yield::Ended(outcome) = self.yields.1.lock().recv().unwrap() {
            self.core.lock().idle.push(thread);
            outcome.unwrap_or_else(|panic| resume_unwind(panic));
        }
    }

    /// Takes the next step, unless there is none by `end`.
    fn step(self: &Arc<Self>, end: Duration) -> bool {
        let mut core = self.core.lock();
        let Some(next) = core.events.first_entry().filter(|next| next.key().0 <= end) else { return false };
        let ((time, id), (process, event)) = next.remove_entry();
        core.now = time;
        let Process { is_dead, paused_until } = core.processes[process];
        if paused_until > time {
            core.events.insert((paused_until, id), (process, event));
            return true;
        }
        core.trace = (core.trace ^ time.as_nanos() as u64 ^ (process as u64) << 48).wrapping_mul(0x100_0000_01b3);
        match event {
            Event::Poll(id) => _ = core.woken.remove(&(process, Ok(id))),
            Event::Resume(thread) => _ = core.woken.remove(&(process, Err(thread))),
            _ => {}
        }
        match event {
            Event::Resume(thread) if core.threads[thread].waits_in.take_if(|it| *it == process).is_some() => {
                drop(core);
                self.hand_over(thread, None);
            }
            Event::Poll(id) => {
                let task = core.tasks.remove(&id);
                drop(core);
                let waker: Waker = Arc::new(Alarm(Arc::downgrade(self), process, Ok(id))).into();
                if let Some((_, mut task)) = task.filter(|_| !is_dead)
                    && task.as_mut().poll(&mut Context::from_waker(&waker)).is_pending()
                {
                    self.core.lock().tasks.insert(id, (process, task));
                }
            }
            Event::Run(work) if !is_dead => {
                drop(core);
                work();
            }
            Event::Start(work) if !is_dead => {
                let thread = core.idle.pop().unwrap_or_else(|| {
                    let new = self.new_thread(core.threads.len());
                    core.threads.push(new);
                    core.threads.len() - 1
                });
                drop(core);
                self.hand_over(thread, Some(work));
            }
            other => drop((core, other)),
        }
        true
    }

    pub fn run_for(self: &Arc<Self>, span: Duration) {
        let end = self.now() + span;
        while self.step(end) {}
        self.core.lock().now = end;
    }

    /// Ends all processes, and frees what they had.
    pub fn end(self: &Arc<Self>) {
        let count = self.core.lock().processes.len();
        (0..count).for_each(|process| self.kill(process));
        while self.step(Duration::MAX) {}
        self.core.lock().threads.clear();
    }
}
