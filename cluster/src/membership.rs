//! Joining a cluster, staying in it, and leaving it.

use std::collections::BTreeSet;
use std::sync::{Arc, Weak};
use std::time::Duration;

use es2_storage::cluster::Peers;
use es2_storage::fs::LocalDisk;
use es2_storage::{Config, Environment, Store};
use es2_types::{ErrorKind, Result, err};
use parking_lot::Mutex;
use tracing::{info, warn};

use crate::authority::Office;
use crate::journal::{Entry, Journaling, Recovered, recover};
use crate::node::{Event, Guard, Node, PATIENCE, State, TICK, wait_unless};
use crate::plan::{FORMAT, Lease, Member, NodeId, Plan, Seat};
use crate::world::{Listing, Registry, Task, World, stopped};

/// A node that etcd has not heard from for this long is down.
pub(crate) const LEASE_SPAN: Duration = Duration::from_secs(3);
/// It trusts its lease for less, because its clock may run slower than etcd's.
const TRUSTED_SPAN: Duration = Duration::from_millis(2700);
const RENEWAL: Duration = Duration::from_millis(400);
const MOST_BACKUPS: usize = 4;

/// What a node is told at its start.
#[derive(Clone)]
pub struct Settings {
    /// Where other nodes reach it.
    pub peer_address: String,
    /// Where clients do.
    pub client_address: String,
    /// How many backups each virtual node has from now on. `None` leaves that as it is, and is 1 for a new cluster.
    pub backups: Option<usize>,
    /// How many virtual nodes a new cluster gets.
    pub(crate) virtual_nodes: usize,
    #[cfg(test)]
    pub(crate) missing: Option<Guard>,
}

impl Settings {
    /// With the usual number of virtual nodes.
    pub fn new(peer_address: String, client_address: String, backups: Option<usize>) -> Result<Self> {
        if let Some(backups) = backups.filter(|&it| it > MOST_BACKUPS) {
            return Err(err!(InvalidInput, "backups must be from 0 to {MOST_BACKUPS}, and is {backups}"));
        }
        Ok(Self {
            peer_address,
            client_address,
            backups,
            virtual_nodes: 256,
            #[cfg(test)]
            missing: None,
        })
    }

    #[cfg(test)]
    pub(crate) fn lacks(&self, guard: Guard) -> bool {
        self.missing == Some(guard)
    }

    #[cfg(not(test))]
    pub(crate) fn lacks(&self, _: Guard) -> bool {
        false
    }
}

/// All that a node starts from.
pub(crate) struct Start {
    pub world: Arc<dyn World>,
    pub registry: Arc<dyn Registry>,
    pub settings: Settings,
    pub env: Environment,
    pub config: Config,
    pub disk: Arc<dyn LocalDisk>,
}

impl Start {
    /// The cluster's plan, after founding the cluster if there is none.
    fn find_plan(&self, recovered: &Recovered) -> Result<(Arc<Plan>, Listing)> {
        let (world, store) = (&self.world, self.env.store.locate(""));
        let (mut refusal, deadline) = (None, world.now() + PATIENCE);
        loop {
            // After a loss of power, etcd is starting too.
            let listing = match world.block_on(self.registry.list()) {
                Err(error) if error.kind() == ErrorKind::Unavailable && world.now() < deadline => {
                    world.block_for(2 * TICK)?;
                    continue;
                }
                listing => listing?,
            };
            match (listing.plan.clone(), recovered.joined) {
                (plan, Some((cluster, _))) if plan.as_ref().is_none_or(|plan| plan.identity != cluster) => {
                    let advice = "give the etcd and the store that it had, or use a new folder";
                    return Err(err!(
                        InvalidInput,
                        "the folder is of another cluster than that of {store} in this etcd; {advice}"
                    ));
                }
                (Some(plan), _) => return Ok((plan, listing)),
                (None, _) => refusal.take().map_or(Ok(()), Err)?,
            }
            // Another node may have founded it since that listing.
            refusal = Store::check_adoptable(&self.env, &es2_index::Builder).err();
            if refusal.is_none() {
                let (identity, backups) = (world.random(), self.settings.backups.unwrap_or(1));
                let virtual_nodes = vec![Seat::default(); self.settings.virtual_nodes];
                let plan =
                    Plan { format: FORMAT, identity, revision: 1, era: 1, backups, virtual_nodes, ..Plan::default() };
                world.block_on(self.registry.replace(plan.into()))?;
            }
        }
    }

    /// Has the plan name this process as the folder's, once any before it has lost its lease.
    fn enrol(&self, recovered: &Recovered) -> Result<(NodeId, Arc<Plan>, Listing)> {
        let (world, journal, deadline) = (&self.world, recovered.journal.identity(), self.world.now() + 2 * PATIENCE);
        loop {
            let (before, listing) = self.find_plan(recovered)?;
            let mut plan = Plan { revision: before.revision + 1, ..Plan::clone(&before) };
            if plan.catalog == 0 {
                let cluster = (plan.identity, plan.virtual_nodes.len());
                (plan.next_run, plan.catalog) =
                    (Store::adopt(&self.env, &self.config, &es2_index::Builder, cluster)?, 1);
            }
            plan.bury(&listing.leases);
            plan.settle();
            let known =
                plan.members.iter().find(|(_, member)| member.journal == journal).map(|(&id, it)| (id, it.clone()));
            let id = match &known {
                Some((id, member)) if member.lease.is_some() && world.now() >= deadline => {
                    return Err(err!(
                        Unavailable,
                        "{id} is running at {}, with a copy of this folder",
                        member.peer_address
                    ));
                }
                Some((_, member)) if member.lease.is_some() => {
                    world.block_for(2 * TICK)?;
                    continue;
                }

                Some((id, member)) if member.served > recovered.joined.map_or(0, |joined| joined.1) => {
                    let advice = "drain it, and start a node in a new folder";
                    return Err(err!(
                        Corrupt,
                        "the folder is an old copy of that of {id}, and may lack commits; {advice}"
                    ));
                }
                Some((id, _)) => *id,
                None => NodeId((plan.last_node += 1, plan.last_node).1),
            };
            let Settings { peer_address, client_address, backups, .. } = self.settings.clone();
            let (served, is_draining) = known.map_or((0, false), |(_, it)| (it.served, it.is_draining));
            let member =
                Member { journal, run: plan.next_run, served, peer_address, client_address, lease: None, is_draining };
            plan.members.insert(id, member);
            (plan.next_run, plan.backups) = (plan.next_run + 1, backups.unwrap_or(plan.backups));
            plan.follow(&before);
            let plan = Arc::new(plan);
            if world.block_on(self.registry.replace(plan.clone()))? {
                return Ok((id, plan, listing));
            }
            world.block_for(Duration::from_micros(world.random() % 20_000))?;
        }
    }

    /// Recovers the folder's replicas and starts a node. It blocks, but not until the node is up.
    pub fn run(self) -> Result<Arc<Node>> {
        Store::check_node_folder(&self.env, &es2_index::Builder)?;
        let mut recovered = recover(self.disk.clone(), self.world.random())?;
        let (id, plan, listing) = self.enrol(&recovered)?;
        let Self { world, registry, settings, env, config, .. } = self;
        let run = plan.members[&id].run;
        recovered.journal.append(&[Entry::Joined(plan.identity, run).encode()])?;
        let link = Arc::new(crate::engine::Link::default());
        let peers: Weak<dyn Peers> = Arc::downgrade(&link) as _;
        let store = Arc::new(Store::open_node(env, config, &es2_index::Builder, (peers, run))?);
        let base = store.catalog()?;
        if base.marks().is_none_or(|it| (it.cluster, it.flushed.len()) != (plan.identity, plan.virtual_nodes.len())) {
            return Err(err!(InvalidInput, "the store is not the one that this cluster had; was it replaced?"));
        }
        let mut state = State {
            plan: plan.clone(),
            leases: listing.leases,
            session: None,
            base,
            wanted_manifest: 0,
            replicas: recovered.replicas,
            led_bytes: 0,
            checkpointed: world.now(),
            has_most_outcomes: false,
            marks: Default::default(),
            journal: Journaling::new(recovered.journal, recovered.size_bytes),
            calls: Default::default(),
            office: None,
            stamps: Default::default(),
            claims: Default::default(),
            jobs: Default::default(),
            copies: Default::default(),
            summary: Default::default(),
            waiters: Default::default(),
            end: None,
            failure: None,
        };
        state.calls.last_id = world.random();
        state.replicas.retain(|&at, _| at < plan.virtual_nodes.len());
        let (virtual_nodes, overlays, state) = (plan.virtual_nodes.len(), Default::default(), Mutex::new(state));
        let node = Arc::new(Node { id, run, virtual_nodes, settings, world, registry, store, overlays, link, state });
        let _ = node.link.0.set(Arc::downgrade(&node));
        node.absorb_into(&mut node.state.lock());
        let tasks: [Task<Result<()>>; 9] = [
            Box::pin(node.clone().tick()),
            Box::pin(node.clone().keep_lease()),
            Box::pin(node.clone().watch_registry()),
            Box::pin(node.clone().do_duties()),
            Box::pin(node.clone().reserve_time()),
            Box::pin(node.clone().report()),
            Box::pin(node.clone().follow_manifests()),
            Box::pin(node.clone().checkpoint_when_due()),
            Box::pin(node.clone().lift_seals()),
        ];
        for task in tasks {
            let own = node.clone();
            // Each fails when the node ends, and the node cannot go on without any.
            node.world
                .spawn(Box::pin(async move { task.await.unwrap_or_else(|it| own.end(&mut own.state.lock(), it)) }));
        }
        Ok(node)
    }
}

impl Node {
    async fn keep_lease(self: Arc<Self>) -> Result<()> {
        let mut was_failing = false;
        loop {
            let (asked, session) = (self.world.now(), self.state.lock().session);
            let lease = match session {
                Some((lease, _)) => self.registry.renew(lease).await.map(|lasts| lasts.then_some(lease)),
                None => self.registry.grant(LEASE_SPAN).await.map(Some),
            };
            if let (false, Err(cause)) = (std::mem::replace(&mut was_failing, lease.is_err()), &lease) {
                warn!(%cause, "the lease cannot be renewed");
            }
            if let Ok(lease) = lease {
                let state = &mut *self.state.lock();
                state.session = lease.filter(|_| state.end.is_none()).map(|lease| (lease, asked + TRUSTED_SPAN));
                if lease.is_none() {
                    warn!("the lease with etcd has ended, and other nodes have taken over; joining again");
                    self.take_plan(state, state.plan.clone(), state.leases.clone());
                }
                session.is_none().then(|| state.call_duties());
                state.waiters.wake(Event::Change);
            }
            self.pause(if matches!(lease, Ok(Some(_))) { RENEWAL } else { 2 * TICK }).await?;
        }
    }

    pub async fn look_at_registry(self: &Arc<Self>) -> Result<i64> {
        let Listing { plan, leases, revision } = self.registry.list().await?;
        let state = &mut *self.state.lock();
        match plan.filter(|plan| plan.identity == state.plan.identity) {
            Some(plan) if plan.revision >= state.plan.revision => self.take_plan(state, plan, leases),
            Some(_) => {}
            None => self.end(state, err!(Unavailable, "etcd has lost the cluster's plan")),
        }
        Ok(revision)
    }

    async fn watch_registry(self: Arc<Self>) -> Result<()> {
        loop {
            match self.look_at_registry().await {
                Ok(revision) => self.registry.changed(revision).await,
                Err(_) => self.pause(2 * TICK).await?,
            }
            self.state.lock().end.clone().map_or(Ok(()), Err)?;
        }
    }

    pub fn take_plan(self: &Arc<Self>, state: &mut State, plan: Arc<Plan>, leases: Arc<BTreeSet<Lease>>) {
        let before = std::mem::replace(&mut state.plan, plan.clone());
        state.leases = leases;
        for (&node, member) in plan.members.iter().filter(|(node, _)| plan.is_up(**node) != before.is_up(**node)) {
            info!(node = node.0, address = %member.client_address, "a node is {}", if plan.is_up(node) { "up" } else { "down" });
        }
        match plan.members.get(&self.id) {
            None => self.end(state, err!(Unavailable as Shutdown, "the node has been drained")),
            Some(member) if member.run != self.run => {
                self.end(state, err!(Unavailable, "another process has started with a copy of this node's folder"));
            }
            Some(_) => {}
        }
        let is_up = state.end.is_none() && state.session.is_some_and(|it| plan.lease_of(self.id) == Some(it.0));
        let since = plan.authority.filter(|authority| is_up && authority.0 == self.id).map(|authority| authority.1);
        if since != state.office.as_ref().map(|office| office.since) {
            state.office = since.map(Office::new);
        }
        self.follow_plan(state, self.world.now());
        state.waiters.wake_all();
    }

    /// Waits until it is up, and for a while until it has its share.
    pub async fn await_ready(self: &Arc<Self>) -> Result<()> {
        let is_up = |state: &mut State, now| wait_unless(state.has_lease(self, now), Event::Change);
        self.until(self.deadline() + PATIENCE, is_up).await.map_err(|it| it.into_error())?;
        let has_share = |state: &mut State, _| {
            let mut seats = state.plan.virtual_nodes.iter();
            wait_unless(!seats.any(|seat| seat.joining.contains(&self.id)), Event::Change)
        };
        let _ = self.until(self.world.now() + PATIENCE / 2, has_share).await;
        // Or its first commits would get ids from 1970.
        let _ = self.stamp(1, self.world.now() + PATIENCE / 2).await;
        Ok(())
    }

    /// Stops answering and gives up its lease, so that others take over at once.
    pub async fn leave(&self) {
        self.resign_office().await;
        let (session, jobs) = {
            let state = &mut *self.state.lock();
            self.end(state, stopped());
            (state.session.take(), std::mem::take(&mut state.jobs))
        };
        drop(jobs);
        if let Some((lease, _)) = session {
            let _ = self.registry.revoke(lease).await;
        }
        self.close_journal().await;
    }
}
