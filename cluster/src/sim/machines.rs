//! Machines that run real nodes on simulated disks, and the network between them.

use std::collections::{BTreeMap, BTreeSet};
use std::pin::Pin;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use es2_storage::fs::SimulatedDisk;
use es2_storage::{Clock, Config, Environment, Sharing, Store, Timestamp};
use es2_txn::{Ltm, Planner};
use es2_views::Keeper;
use parking_lot::Mutex;

use super::etcd::{Client, Etcd};
use super::scheduler::{OUTSIDE, Scheduler, Work};
use crate::membership::Start;
use crate::messages::Message;
use crate::node::{Guard, Node};
use crate::plan::NodeId;
use crate::world::{Task, World, stopped};
use crate::{Cluster, Settings};

/// 2027, which is where the clocks begin.
const EPOCH_US: i64 = 1_800_000_000_000_000;

#[derive(Default)]
pub struct Weather {
    /// The shares of messages that are lost, repeated, and up to two seconds late.
    pub lost: f64,
    pub repeated: f64,
    pub late: f64,
    /// From which machine nothing gets to which. `None` is etcd.
    pub cuts: BTreeSet<(usize, Option<usize>)>,
    /// How long a node is busy with each message that it sends or receives.
    pub message_cost: Duration,
}

pub struct Net {
    pub scheduler: Arc<Scheduler>,
    pub weather: Mutex<Weather>,
    hosts: Mutex<BTreeMap<usize, Weak<Host>>>,
    /// For each machine, the messages that it has sent and received.
    pub counts: Mutex<BTreeMap<usize, (u64, u64)>>,
}

/// One process of a machine.
pub struct Host {
    pub net: Arc<Net>,
    pub machine: usize,
    pub process: usize,
    /// That of its clock for spans.
    rate: f64,
    /// How far its time of day is off.
    pub offset_us: AtomicI64,
    node: OnceLock<Weak<Node>>,
}

impl Net {
    fn delay(&self, from: usize, to: Option<usize>) -> Option<Duration> {
        let (weather, scheduler) = (self.weather.lock(), &self.scheduler);
        let is_lost =
            weather.cuts.contains(&(from, to)) || scheduler.chance(weather.lost / if to.is_some() { 1.0 } else { 4.0 });
        let late = if scheduler.chance(weather.late) { scheduler.millis(1, 2000) } else { Duration::ZERO };
        // A connection keeps its order, so only bad weather changes that.
        let jitter = if weather.repeated > 0.0 { scheduler.below(200) } else { 0 };
        (!is_lost).then(|| Duration::from_micros(100 + jitter) + late)
    }

    fn count(&self, host: &Host, is_sent: bool) {
        let (mut counts, cost) = (self.counts.lock(), self.weather.lock().message_cost);
        let (sent, received) = counts.entry(host.machine).or_default();
        *if is_sent { sent } else { received } += 1;
        (!cost.is_zero()).then(|| self.scheduler.pause(host.process, cost));
    }
}

impl Host {
    pub fn way_to_etcd(&self) -> Option<Duration> {
        self.net.delay(self.machine, None).map(|delay| delay + Duration::from_micros(500))
    }
}

impl World for Host {
    fn now(&self) -> Duration {
        self.net.scheduler.now().mul_f64(self.rate)
    }

    fn sleep(&self, span: Duration) -> Task {
        self.net.scheduler.sleep(span.div_f64(self.rate))
    }

    fn spawn(&self, task: Task) {
        self.net.scheduler.spawn(self.process, task);
    }

    fn spawn_blocking(&self, work: Work) {
        let scheduler = &self.net.scheduler;
        let is_slow = scheduler.chance(self.net.weather.lock().late);
        scheduler.start(
            self.process,
            Duration::from_micros(50 + scheduler.below(if is_slow { 300_000 } else { 100 })),
            work,
        );
    }

    fn wait(&self, task: Pin<&mut dyn Future<Output = ()>>) {
        self.net.scheduler.wait(self.process, task);
    }

    fn send(&self, to: NodeId, address: &str, message: Message) {
        let (net, machine) = (&self.net, address.parse().unwrap());
        let (from, host) =
            (self.node.get().and_then(Weak::upgrade), net.hosts.lock().get(&machine).and_then(Weak::upgrade));
        let Some((from, host)) = from.map(|node| node.id).zip(host).filter(|_| !net.scheduler.is_dead(self.process))
        else {
            return;
        };
        net.count(self, true);
        let copies = 1 + usize::from(net.scheduler.chance(net.weather.lock().repeated));
        for delay in (0..copies).filter_map(|_| net.delay(self.machine, Some(machine))) {
            let (own, message) = (host.clone(), message.clone());
            net.scheduler.after(host.process, delay, move || {
                own.net.count(&own, false);
                own.node
                    .get()
                    .and_then(Weak::upgrade)
                    .filter(|node| node.id == to)
                    .inspect(|node| node.receive(from, [message]));
            });
        }
    }

    fn random(&self) -> u64 {
        self.net.scheduler.below(u64::MAX)
    }
}

impl Clock for Host {
    fn now(&self) -> Timestamp {
        Timestamp((EPOCH_US + World::now(self).as_micros() as i64 + self.offset_us.load(Relaxed)) as u64)
    }

    fn sleep(&self, span: Duration) {
        // A thread of a dead process may be polling for what another of them has yet to give up.
        let process = if self.net.scheduler.is_dead(self.process) { OUTSIDE } else { self.process };
        self.net.scheduler.wait(process, World::sleep(self, span).as_mut());
    }
}

/// What a server has of a node.
pub struct Running {
    pub host: Arc<Host>,
    pub cluster: Arc<Cluster>,
    pub store: Arc<Store>,
    pub ltm: Arc<Ltm>,
}

pub struct Machine {
    disk: SimulatedDisk,
    pub journal: SimulatedDisk,
    pub host: Option<Arc<Host>>,
    pub running: Option<Arc<Running>>,
}

pub struct Site {
    pub scheduler: Arc<Scheduler>,
    pub net: Arc<Net>,
    pub etcd: Arc<Mutex<Etcd>>,
    pub store: SimulatedDisk,
    pub config: Config,
    settings: Settings,
    pub machines: Mutex<Vec<Machine>>,
}

pub fn planner() -> Planner {
    Arc::new(|view, spec| view.scan(spec))
}

pub fn ltm_of(store: &Arc<Store>, cluster: Option<Arc<Cluster>>) -> (Arc<Ltm>, Arc<Keeper>) {
    let keeper = Arc::new(Keeper::new(store.clone(), planner()));
    (Ltm::start(store.clone(), keeper.clone(), cluster.map(|it| it as _)).unwrap().into(), keeper)
}

impl Site {
    pub fn new(
        seed: u64,
        config: Config,
        (virtual_nodes, backups): (usize, usize),
        missing: Option<Guard>,
    ) -> Arc<Self> {
        let (scheduler, etcd, (weather, hosts, counts)) =
            (Scheduler::new(seed), Arc::<Mutex<Etcd>>::default(), Default::default());
        let (own, leases) = (scheduler.clone(), etcd.clone());
        let expire = async move {
            loop {
                own.sleep(own.millis(1, 500)).await;
                leases.lock().expire(own.now());
            }
        };
        scheduler.spawn(OUTSIDE, Box::pin(expire));
        let settings = Settings::new(String::new(), String::new(), Some(backups)).unwrap();
        let (net, settings) = (
            Net { scheduler: scheduler.clone(), weather, hosts, counts },
            Settings { virtual_nodes, missing, ..settings },
        );
        let (store, machines) = (SimulatedDisk::remote(), Mutex::default());
        Arc::new(Self { scheduler, net: net.into(), etcd, store, config, settings, machines })
    }

    pub fn add_machine(&self) -> usize {
        let mut machines = self.machines.lock();
        machines.push(Machine {
            disk: SimulatedDisk::default(),
            journal: SimulatedDisk::default(),
            host: None,
            running: None,
        });
        machines.len() - 1
    }

    /// A new process, and its machine's folder with the shared store.
    pub fn environment(&self, machine: usize) -> (Arc<Host>, Environment) {
        let (scheduler, net) = (&self.scheduler, self.net.clone());
        let (rate, offset_us) = (0.96 + scheduler.below(80) as f64 / 1000.0, 0.into());
        let host =
            Arc::new(Host { net, machine, process: scheduler.new_process(), rate, offset_us, node: OnceLock::new() });
        let env = Environment::on_disk(self.machines.lock()[machine].disk.clone(), host.clone(), host.random());
        let sharing = Some(Sharing { url: "sim://store".into(), cache_bytes: 0 });
        (host, Environment { store: Arc::new(self.store.clone()), sharing, ..env })
    }

    /// Starts a node on a machine, unless one is running there.
    pub fn boot(self: &Arc<Self>, machine: usize) {
        if self.machines.lock()[machine].host.is_some() {
            return;
        }
        let (site, (host, env)) = (self.clone(), self.environment(machine));
        self.net.hosts.lock().insert(machine, Arc::downgrade(&host));
        self.machines.lock()[machine].host = Some(host.clone());
        let settings = Settings { peer_address: machine.to_string(), ..self.settings.clone() };
        let disk = Arc::new(self.machines.lock()[machine].journal.clone());
        let registry = Arc::new(Client(host.clone(), self.etcd.clone()));
        let start = Start { world: host.clone(), registry, settings, env, config: self.config.clone(), disk };
        host.clone().spawn_blocking(Box::new(move || {
            let cluster = match Cluster::start(start) {
                Ok(cluster) => Arc::new(cluster),
                Err(error) => {
                    assert_eq!(error.kind(), es2_types::ErrorKind::Unavailable, "{error}");
                    // As a supervisor would.
                    return site.scheduler.clone().after(host.process, Duration::from_millis(200), move || {
                        site.crash(machine);
                        site.boot(machine);
                    });
                }
            };
            host.node.set(Arc::downgrade(&cluster.node)).unwrap();
            let (store, process) = (cluster.store().clone(), host.process);
            let running = Running { host, ltm: ltm_of(&store, Some(cluster.clone())).0, cluster, store };
            (!site.scheduler.is_dead(process)).then(|| site.machines.lock()[machine].running = Some(running.into()));
        }));
    }

    /// Takes a machine's power away.
    pub fn crash(&self, machine: usize) {
        let (seed, survival) = (self.scheduler.below(u64::MAX), self.scheduler.below(3) as f64 / 2.0);
        let mut machines = self.machines.lock();
        let [disk, journal] =
            [&machines[machine].disk, &machines[machine].journal].map(|it| it.after_power_loss(seed, survival));
        let Machine { host, running, .. } =
            std::mem::replace(&mut machines[machine], Machine { disk, journal, host: None, running: None });
        drop(machines);
        host.iter().for_each(|host| self.scheduler.kill(host.process));
        host.and_then(|host| host.node.get()?.upgrade()).inspect(|node| node.end(&mut node.state.lock(), stopped()));
        drop(running);
    }

    pub fn running(&self) -> Vec<Arc<Running>> {
        self.machines.lock().iter().filter_map(|machine| machine.running.clone()).collect()
    }

    /// Whether `count` nodes are up, and every virtual node is where it should be.
    pub fn is_settled(&self, count: usize) -> bool {
        self.etcd.lock().plan.as_ref().is_some_and(|plan| {
            let placed = |(seat, wanted): (&crate::plan::Seat, &Vec<NodeId>)| {
                seat.primary() == wanted.first().copied()
                    && seat.replicas.len() == wanted.len()
                    && seat.joining.is_empty()
            };
            plan.in_use().len() == count && plan.virtual_nodes.iter().zip(plan.placement().iter()).all(placed)
        })
    }

    pub fn run_until(&self, most: Duration, what: &str, holds: impl Fn() -> bool) {
        let end = self.scheduler.now() + most;
        while !holds() {
            assert!(self.scheduler.now() < end, "{what} did not come about: {:?}", self.etcd.lock().plan);
            self.scheduler.run_for(Duration::from_millis(20));
        }
    }

    /// Runs work that blocks on a node, while all else goes on.
    pub fn on<T: Send + 'static>(&self, node: &Arc<Running>, work: impl FnOnce(&Running) -> T + Send + 'static) -> T {
        let (outcome, own) = (Arc::new(Mutex::new(None)), node.clone());
        let slot = outcome.clone();
        node.host.spawn_blocking(Box::new(move || {
            let outcome = work(&own);
            *slot.lock() = Some(outcome);
        }));
        self.run_until(Duration::from_secs(60), "the end of a call", || outcome.lock().is_some());
        outcome.lock().take().unwrap()
    }

    pub fn end(&self) {
        let count = self.machines.lock().len();
        (0..count).for_each(|machine| self.crash(machine));
        self.scheduler.end();
    }
}
