//! Holds on tables, the turn to publish, and the seal of a bulk commit. Each is a line in the plan, which ends with its
//! node's lease. A node only says here what it wants; its duties make the plan agree.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use es2_catalog::TableId;
use es2_storage::Timestamp;
use es2_storage::cluster::Turn;
use es2_types::{Error, Result, err};
use futures::future::join_all;

use crate::messages::{Refusal, Reply, Request};
use crate::node::{Event, Halt, Node, PATIENCE, State, TICK, unexpected, wait_unless};
use crate::plan::{Claim, Lease, NodeId, Plan, Seal};

#[derive(Default)]
pub(crate) struct Claims {
    last_id: u64,
    /// Each with the lease that it was made under.
    own: BTreeMap<u64, (Lease, Option<Vec<TableId>>)>,
    sealing: Option<(Lease, Seal)>,
    /// The last seal whose outcome this node knows.
    decided: Option<u64>,
    /// The last manifest that every node must have before its next transaction.
    required: u64,
    /// Something has changed that the plan should have.
    pub is_due: bool,
    pub is_flushing: bool,
}

impl State {
    /// The tables that this node has been granted.
    pub fn held(&self, node: NodeId) -> Vec<TableId> {
        let granted = self.claims.own.iter().filter(|(id, _)| self.plan.is_granted(node, **id));
        granted.flat_map(|(_, (_, tables))| tables.iter().flatten().copied()).collect()
    }

    pub fn call_duties(&mut self) {
        self.claims.is_due = true;
        self.waiters.wake(Event::Duty);
    }

    /// Makes a plan have this node's claims and its seal, and no others of its.
    pub fn amend_claims(&self, node: &Node, plan: &mut Plan) {
        let (claims, lease, count) = (&self.claims, plan.lease_of(node.id), plan.claims.len());
        plan.claims.retain(|claim| claim.node != node.id || claims.own.contains_key(&claim.id));
        if plan.claims.len() < count {
            plan.manifest = plan.manifest.max(self.base.manifest());
        }
        for (&id, (_, tables)) in claims.own.iter().filter(|(_, own)| Some(own.0) == lease) {
            let claim = Claim { node: node.id, id, tables: tables.clone() };
            (!plan.claims.contains(&claim)).then(|| plan.claims.push(claim));
        }
        let sealing = claims.sealing.filter(|own| Some(own.0) == lease).map(|own| own.1);
        plan.seal = match plan.seal {
            Some(seal) if Some(seal.id) == claims.decided => None,
            Some(seal) if seal.node == Some(node.id) && Some(seal) != sealing => Some(Seal { node: None, ..seal }),
            other => other.or(sealing),
        };
        plan.catalog = plan.catalog.max(claims.required);
        plan.manifest = plan.manifest.max(plan.catalog);
    }
}

/// A claim, which ends when it is dropped.
pub(crate) struct Claimed {
    node: Arc<Node>,
    id: u64,
    lease: Lease,
}

impl Drop for Claimed {
    fn drop(&mut self) {
        let mut state = self.node.state.lock();
        state.claims.own.remove(&self.id);
        state.call_duties();
    }
}

fn lost() -> Error {
    err!(Unavailable, "the node lost its lease while it was at work; try again")
}

impl Node {
    /// Waits, for as long as others keep it, until this node has some tables or else the turn to publish.
    pub async fn claim(self: &Arc<Self>, tables: Option<Vec<TableId>>) -> Result<Claimed> {
        let make = |state: &mut State, now| {
            let (lease, _) = state.session.filter(|_| state.has_lease(self, now)).ok_or(Halt::Wait(Event::Change))?;
            state.claims.last_id += 1;
            state.claims.own.insert(state.claims.last_id, (lease, tables.clone()));
            state.call_duties();
            Ok((state.claims.last_id, lease))
        };
        let (id, lease) = self.until(self.deadline(), make).await.map_err(Refusal::into_error)?;
        let claimed = Claimed { node: self.clone(), id, lease };
        let is_granted = |state: &mut State, now: Duration| {
            let (_, until) = state.session.filter(|session| session.0 == lease).ok_or_else(lost)?;
            (now < until + PATIENCE).then_some(()).ok_or_else(|| self.overdue(state, now))?;
            // A turn that was lost with an earlier lease may still be in use here.
            let is_next = tables.is_some() || state.claims.own.range(..id).all(|(_, own)| own.1.is_some());
            wait_unless(is_next && state.plan.is_granted(self.id, id), Event::Change)
        };
        self.until(Duration::MAX, is_granted).await.map_err(Refusal::into_error).map(|()| claimed)
    }

    /// Holds tables. Every write to them that is yet to be finished then has an earlier timestamp than the next.
    pub async fn hold(self: &Arc<Self>, tables: Vec<TableId>) -> Result<Claimed> {
        let claimed = self.claim(Some(tables)).await?;
        self.bring_up_all().await.map(|()| claimed)
    }

    /// Waits until every node that is at work has this one's plan, and its catalog.
    async fn bring_up_all(self: &Arc<Self>) -> Result<()> {
        let (plan, deadline) = (self.state.lock().plan.clone(), self.deadline());
        let calls = plan.up().map(|to| {
            let is_at_work = move |plan: &Plan| {
                plan.complaints.is_empty()
                    || !plan.cut_off().contains(&to)
                    || plan.virtual_nodes.iter().any(|seat| seat.primary() == Some(to))
            };
            self.call(to, Request::CatchUp { revision: plan.revision }, deadline, is_at_work)
        });
        // One that is no longer at work can begin again only by a later plan.
        join_all(calls.collect::<Vec<_>>()).await.into_iter().try_for_each(|answer| match answer {
            Ok(_) | Err(Refusal::Moved) => Ok(()),
            Err(refusal) => Err(refusal.into_error()),
        })
    }

    /// Finds out the outcome of each bulk commit that its node has left in doubt.
    pub async fn lift_seals(self: Arc<Self>) -> Result<()> {
        loop {
            let abandoned = |state: &mut State, _| {
                let seal = state.plan.seal.filter(|seal| seal.node.is_none() && Some(seal.id) != state.claims.decided);
                let rank = state.plan.up().position(|node| node == self.id);
                seal.zip(rank).ok_or(Halt::Wait(Event::Change))
            };
            let (seal, rank) = self.until(Duration::MAX, abandoned).await.map_err(Refusal::into_error)?;
            self.pause(4 * TICK * rank.min(10) as u32).await?;
            if self.state.lock().plan.seal != Some(seal) {
                continue;
            }
            let node = self.clone();
            match self.world.aside(move || node.store.fence(seal.manifest)).await {
                Ok(number) => {
                    let mut state = self.state.lock();
                    (state.claims.decided, state.claims.required) = (Some(seal.id), number.max(state.claims.required));
                    state.call_duties();
                }
                Err(_) => self.pause(4 * TICK).await?,
            }
        }
    }
}

/// The turn to publish, for work that blocks.
pub(crate) struct Publishing {
    claimed: Option<Claimed>,
    node: Arc<Node>,
    seal: Option<u64>,
    is_in_doubt: bool,
    required: u64,
}

impl Publishing {
    pub fn new(claimed: Claimed) -> Self {
        Self { node: claimed.node.clone(), claimed: Some(claimed), seal: None, is_in_doubt: false, required: 0 }
    }
}

impl Turn for Publishing {
    fn seal(&mut self, manifest: u64) -> Result<Timestamp> {
        let (node, lease) = (&self.node, self.claimed.as_ref().ok_or_else(lost)?.lease);
        let seal = Seal { id: *self.seal.insert(node.world.random()), manifest, node: Some(node.id) };
        let is_sealed = |state: &mut State, _| {
            // What it has held under another lease, others may have written to since.
            let is_unbroken = state.claims.own.values().all(|own| own.0 == lease);
            (is_unbroken && state.session.is_some_and(|it| it.0 == lease)).then_some(()).ok_or_else(lost)?;
            state.claims.sealing.replace((lease, seal)).is_none().then(|| state.call_duties());
            wait_unless(state.plan.seal == Some(seal), Event::Change)
        };
        let stamp = async {
            node.until(node.deadline(), is_sealed).await?;
            node.ask_authority(node.deadline(), || Request::Stamps { count: 1, seal: Some(seal.id) }).await
        };
        match node.world.block_on(async { stamp.await.map_err(Refusal::into_error) })? {
            Reply::Stamps(stamp) => Ok(stamp.time),
            _ => Err(unexpected()),
        }
    }

    fn set_in_doubt(&mut self, is_in_doubt: bool) {
        self.is_in_doubt = is_in_doubt;
    }

    fn require(&mut self, manifest: u64) {
        self.required = manifest;
    }
}

impl Drop for Publishing {
    fn drop(&mut self) {
        let (node, required) = (&self.node, self.required);
        {
            let state = &mut *node.state.lock();
            node.absorb_into(state);
            state.claims.sealing = None;
            state.claims.required = state.claims.required.max(required);
            if self.seal.is_some() && !self.is_in_doubt && !std::thread::panicking() {
                state.claims.decided = self.seal;
            }
        }
        self.claimed = None;
        // Its timestamps would tell every node too. This is for those that look a name up without one.
        if required > 0 {
            let _ = node.world.block_on(async {
                let is_known = |state: &mut State, _| wait_unless(state.plan.catalog >= required, Event::Change);
                node.until(node.deadline(), is_known).await.map_err(Refusal::into_error)?;
                node.bring_up_all().await
            });
        }
    }
}
