//! A node's changes of the plan. It says what it would have the plan be, and tries again until it is.

use std::sync::Arc;
use std::time::Duration;

use es2_types::{Result, err};

use crate::messages::Refusal;
use crate::node::{Event, Node, State, TICK, wait_unless};
use crate::plan::{NodeId, Plan};

/// What any node could do is left to the first for this long.
const DEFERENCE: Duration = Duration::from_millis(400);

impl Node {
    /// Changes that only this node can make.
    fn amend(&self, state: &mut State, plan: &mut Plan, now: Duration) {
        let Some((lease, _)) = state.session.filter(|(lease, _)| state.leases.contains(lease)) else { return };
        let Some(member) = plan.members.get_mut(&self.id).filter(|member| member.run == self.run) else { return };
        if member.lease.is_none() {
            (member.lease, member.served) = (Some(lease), self.run);
            plan.virtual_nodes.iter_mut().filter(|it| it.primary() == Some(self.id)).for_each(|it| it.crown(self.id));
            return;
        }
        if member.lease != Some(lease) {
            return;
        }
        let unreachable = state.calls.unreachable(now);
        plan.complaints.retain(|(by, of)| *by != self.id || unreachable.contains(of));
        for of in unreachable {
            (plan.is_up(of) && !plan.complaints.contains(&(self.id, of))).then(|| plan.complaints.push((self.id, of)));
        }
        state.amend_claims(self, plan);
        if let Some((_, since)) = plan.authority.filter(|authority| authority.0 == self.id)
            && state.office.as_ref().is_some_and(|office| office.since == since && office.has_resigned)
        {
            plan.authority = None;
        }
        self.amend_seats(state, plan);
    }

    /// Makes backups of the nodes that have caught up, and hands over what another should lead.
    fn amend_seats(&self, state: &mut State, plan: &mut Plan) {
        let (placement, in_use, up) = (plan.placement(), plan.in_use(), plan.up().collect::<Vec<_>>());
        for (&at, replica) in &mut state.replicas {
            let seat = &mut plan.virtual_nodes[at];
            let Some(lead) = replica.lead.as_mut().filter(|_| seat.term == replica.term) else { continue };
            let has_all =
                |node: &NodeId| lead.links.get(node).is_some_and(|it| it.counts && it.acked >= lead.safe.max(Some(0)));
            let ready: Vec<_> = seat.joining.iter().copied().filter(has_all).collect();
            // Each change starts the others over, so it waits for all that are close.
            if !ready.is_empty() && (ready.len() == seat.joining.len() || seat.replicas.len() == 1) {
                seat.joining.retain(|node| !ready.contains(node));
                seat.replicas.extend(ready);
                seat.term += 1;
            }
            let best = placement[at].first().filter(|node| seat.replicas.contains(node));
            let other = seat.replicas.iter().find(|node| in_use.contains(node) && up.contains(node));
            let heir = best.or(other).copied().unwrap_or(self.id);
            // It stops first, since it may never learn whether the plan was stored.
            lead.has_resigned |= heir != self.id;
            lead.has_resigned.then(|| seat.crown(heir));
        }
    }

    /// The plan as it should be, unless it is, and whether this node has changed anything of its own.
    fn next_plan(&self, state: &mut State, now: Duration) -> Option<(Plan, bool)> {
        let before = state.plan.clone();
        let mut common = Plan { revision: before.revision + 1, ..Plan::clone(&before) };
        common.bury(&state.leases);
        // A node that comes back finds its seats as its absence has left them.
        common.settle();
        let mut next = common.clone();
        self.amend(state, &mut next, now);
        let is_own = next != common;
        next.settle();
        next.follow(&before);
        (Plan { revision: before.revision, ..next.clone() } != *before).then_some((next, is_own))
    }

    pub async fn do_duties(self: Arc<Self>) -> Result<()> {
        let (mut seen, mut pending_since) = (None, None);
        loop {
            let due = |state: &mut State, now| {
                let view = Some((state.plan.revision, state.leases.clone(), state.calls.unreachable(now)));
                let is_overdue = pending_since.is_some_and(|since| now >= since + DEFERENCE);
                let is_due = std::mem::take(&mut state.claims.is_due) || is_overdue || view != seen;
                wait_unless(is_due, Event::Duty)?;
                seen = view;
                let in_use = state.plan.in_use();
                let must_resign =
                    state.office.as_ref().is_some_and(|it| !it.has_resigned) && !in_use.contains(&self.id);
                let first =
                    state.plan.members.iter().find(|(_, it)| it.lease.is_some_and(|it| state.leases.contains(&it)));
                let is_first = first.is_none_or(|(&node, _)| node == self.id);
                Ok((self.next_plan(state, now), is_first || is_overdue, must_resign))
            };
            let (next, may_act, must_resign) = self.until(Duration::MAX, due).await.map_err(Refusal::into_error)?;
            if must_resign {
                self.resign_office().await;
                self.state.lock().claims.is_due = true;
                continue;
            }
            pending_since = next.as_ref().and(pending_since.or(Some(self.world.now())));
            let Some((next, _)) = next.filter(|(_, is_own)| *is_own || may_act) else { continue };
            pending_since = None;
            let is_stored = self.store_plan(next).await;
            if is_stored != Ok(true) {
                self.state.lock().claims.is_due = true;
                let spread = if is_stored.is_ok() { TICK / 10 } else { 2 * TICK };
                self.pause(spread.mul_f64((self.world.random() % 1024) as f64 / 1024.0)).await?;
                let _ = self.look_at_registry().await;
            }
        }
    }

    async fn store_plan(self: &Arc<Self>, plan: Plan) -> Result<bool> {
        let (plan, leases) = (Arc::new(plan), self.state.lock().leases.clone());
        let is_stored = self.registry.replace(plan.clone()).await?;
        let state = &mut *self.state.lock();
        if is_stored && plan.revision > state.plan.revision {
            // The leases are from before it, and it has none that was not among them.
            self.take_plan(state, plan, leases);
        }
        Ok(is_stored)
    }

    /// Makes an operator's change of the plan. `change` tells whether there is any.
    pub async fn change_plan(self: &Arc<Self>, change: impl Fn(&mut Plan) -> Result<bool>) -> Result<()> {
        let deadline = self.deadline();
        loop {
            self.look_at_registry().await?;
            let before = self.state.lock().plan.clone();
            let mut plan = Plan { revision: before.revision + 1, ..Plan::clone(&before) };
            if !change(&mut plan)? {
                return Ok(());
            }
            plan.settle();
            plan.follow(&before);
            if self.store_plan(plan).await? {
                return Ok(());
            }
            self.await_news(before.revision, deadline).await.map_err(Refusal::into_error)?;
        }
    }

    /// Has a node hand over all that it has, and leave.
    pub async fn start_draining(self: &Arc<Self>, node: NodeId) -> Result<()> {
        self.change_plan(|plan| {
            let member = plan.members.get_mut(&node).ok_or_else(|| err!(NotFound, "the cluster has no {node}"))?;
            if std::mem::replace(&mut member.is_draining, true) {
                return Ok(false);
            }
            if plan.up().all(|it| plan.members[&it].is_draining) {
                return Err(err!(InvalidInput, "{node} is the last that is up and staying; start another first"));
            }
            if !plan.is_up(node) && plan.virtual_nodes.iter().any(|seat| seat.has(node)) {
                return Err(err!(
                    Unavailable,
                    "{node} is down, and has commits that no node which is up has; start it first"
                ));
            }
            plan.pins.retain(|_, pinned| *pinned != node);
            Ok(true)
        })
        .await
    }
}
