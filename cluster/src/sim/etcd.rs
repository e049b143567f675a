//! etcd as the protocol relies on it: calls that take effect at one moment, if at all, and leases.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use es2_types::{Result, err};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::machines::Host;
use super::scheduler::OUTSIDE;
use crate::plan::{Lease, Plan};
use crate::world::{Listing, Registry, Task, World};

const TIMEOUT: Duration = Duration::from_millis(1200);

#[derive(Default)]
pub struct Etcd {
    pub plan: Option<Arc<Plan>>,
    /// Each with its length and its end.
    leases: BTreeMap<Lease, (Duration, Duration)>,
    pub counters: BTreeMap<String, (u64, i64)>,
    revision: i64,
    watchers: Vec<oneshot::Sender<()>>,
    down_until: Duration,
}

impl Etcd {
    fn change(&mut self) {
        self.revision += 1;
        self.watchers.drain(..).for_each(|watcher| _ = watcher.send(()));
    }

    /// Takes what another had, whose leases have all ended.
    pub fn restore(&mut self, plan: Plan, counters: BTreeMap<String, (u64, i64)>) {
        (self.plan, self.counters, self.revision) = (Some(plan.into()), counters, 1 << 32);
    }

    /// When it is back, every lease starts over.
    pub fn stop(&mut self, until: Duration) {
        self.down_until = self.down_until.max(until);
        self.leases.values_mut().for_each(|(span, end)| *end = self.down_until + *span);
    }

    pub fn expire(&mut self, now: Duration) {
        if self.leases.extract_if(.., |_, lease| lease.1 < now).count() > 0 {
            self.change();
        }
    }
}

pub struct Client(pub Arc<Host>, pub Arc<Mutex<Etcd>>);

impl Client {
    fn call<T: Send + 'static>(&self, work: impl FnOnce(&mut Etcd, Duration) -> T + Send + 'static) -> Task<Result<T>> {
        let (host, etcd, (sender, receiver)) = (self.0.clone(), self.1.clone(), oneshot::channel());
        let (scheduler, own) = (host.net.scheduler.clone(), host.clone());
        let arrive = move || {
            let (scheduler, mut etcd) = (&own.net.scheduler, etcd.lock());
            if scheduler.now() >= etcd.down_until {
                let outcome = work(&mut etcd, scheduler.now());
                if let Some(delay) = own.way_to_etcd() {
                    scheduler.after(OUTSIDE, delay, move || drop(sender.send(outcome)));
                }
            }
        };
        Box::pin(async move {
            if let Some(delay) = host.way_to_etcd() {
                scheduler.after(OUTSIDE, delay, arrive);
            }
            let answer =
                async { if let Ok(outcome) = receiver.await { outcome } else { std::future::pending().await } };
            (&*host as &dyn World)
                .within(TIMEOUT, answer)
                .await
                .ok_or_else(|| err!(Unavailable, "etcd does not answer"))
        })
    }
}

impl Registry for Client {
    fn list(&self) -> Task<Result<Listing>> {
        self.call(|it, _| Listing {
            plan: it.plan.clone(),
            leases: Arc::new(it.leases.keys().copied().collect()),
            revision: it.revision,
        })
    }

    fn changed(&self, revision: i64) -> Task {
        let (host, mut etcd, (sender, receiver)) = (self.0.clone(), self.1.lock(), oneshot::channel());
        if etcd.revision == revision {
            etcd.watchers.retain(|watcher| !watcher.is_closed());
            etcd.watchers.push(sender);
        }
        Box::pin(async move { _ = (&*host as &dyn World).within(Duration::from_secs(1), receiver).await })
    }

    fn replace(&self, plan: Arc<Plan>) -> Task<Result<bool>> {
        self.call(move |it, _| {
            let follows = it.plan.as_ref().map_or(0, |known| known.revision) + 1 == plan.revision;
            follows.then(|| (it.plan = Some(plan), it.change())).is_some()
        })
    }

    fn grant(&self, span: Duration) -> Task<Result<Lease>> {
        self.call(move |it, now| {
            it.change();
            it.leases.insert(Lease(it.revision), (span, now + span));
            Lease(it.revision)
        })
    }

    fn renew(&self, lease: Lease) -> Task<Result<bool>> {
        self.call(move |it, now| it.leases.get_mut(&lease).map(|(span, end)| *end = now + *span).is_some())
    }

    fn revoke(&self, lease: Lease) -> Task<Result<()>> {
        self.call(move |it, _| it.leases.remove(&lease).into_iter().for_each(|_| it.change()))
    }

    fn counter(&self, name: String) -> Task<Result<(u64, i64)>> {
        self.call(move |it, _| it.counters.get(&name).copied().unwrap_or_default())
    }

    fn set_counter(&self, name: String, version: i64, value: u64) -> Task<Result<bool>> {
        self.call(move |it, _| {
            Some(it.counters.entry(name).or_default())
                .filter(|it| it.1 == version)
                .map(|it| *it = (value, version + 1))
                .is_some()
        })
    }

    fn compact(&self, _: i64) -> Task<Result<()>> {
        self.call(|_, _| ())
    }
}
