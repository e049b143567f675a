//! Requests and their replies, over messages that may be lost; and which nodes have stopped answering.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;

use crate::messages::{Answer, Message, Refusal, Request};
use crate::node::{Event, Halt, Node, PATIENCE, State, TICK, wait_unless};
use crate::plan::{NodeId, Plan};
use crate::world::Task;

const FIRST_RETRY: Duration = Duration::from_millis(300);
const LONGEST_RETRY: Duration = Duration::from_secs(4);
/// A node that owes an answer and has said nothing for this long is pinged, and after the second span complained of.
const DOUBT: Duration = Duration::from_millis(250);
const SILENCE: Duration = Duration::from_secs(2);
/// A node that hears nothing from one asks this many others, to learn which of the two is cut off.
const WITNESSES: usize = 3;

/// How long it may take to send something, on a slow network, and to store it.
pub(crate) fn transfer_time(size_bytes: usize) -> Duration {
    Duration::from_micros(size_bytes as u64 / 10)
}

#[derive(Default)]
pub(crate) struct Calls {
    /// It begins at a random number, so that no reply to an earlier process is taken for one to this.
    pub last_id: u64,
    replies: BTreeMap<u64, Option<Answer>>,
    /// Those of others that are being answered.
    running: BTreeSet<(NodeId, u64)>,
    /// Since when each has owed an answer and said nothing.
    owing: BTreeMap<NodeId, Duration>,
    last_tick: Duration,
    last_ping: Duration,
}

impl Calls {
    pub fn hear(&mut self, from: NodeId) {
        self.owing.remove(&from);
    }

    pub fn expect(&mut self, from: NodeId, now: Duration, size_bytes: usize) {
        let due = now + transfer_time(size_bytes);
        let since = self.owing.entry(from).or_insert(due);
        // Pings wait behind a large message.
        if due > now + DOUBT {
            *since = due.max(*since);
        }
    }

    fn silent_for(&self, now: Duration, span: Duration) -> impl Iterator<Item = NodeId> {
        self.owing.iter().filter(move |(_, since)| now > **since + span).map(|(&node, _)| node)
    }

    pub fn silent(&self, now: Duration) -> impl Iterator<Item = NodeId> {
        self.silent_for(now, SILENCE)
    }

    /// Those, and with them the ones that were asked because of them and have not answered either.
    pub fn unreachable(&self, now: Duration) -> Vec<NodeId> {
        self.silent(now).next().map_or(Vec::new(), |_| self.silent_for(now, SILENCE / 2).collect())
    }
}

/// Forgets a call when its caller does.
struct Awaited<'a>(&'a Node, u64);

impl Drop for Awaited<'_> {
    fn drop(&mut self) {
        self.0.state.lock().calls.replies.remove(&self.1);
    }
}

impl Node {
    /// A future whose type does not depend on the handlers, some of which make calls themselves.
    fn handled(self: &Arc<Self>, from: NodeId, request: Arc<Request>, deadline: Duration) -> Task<Answer> {
        let node = self.clone();
        Box::pin(async move { node.handle(from, &request, deadline.min(node.deadline())).await })
    }

    pub fn answer(self: &Arc<Self>, state: &mut State, from: NodeId, id: u64, request: Arc<Request>) {
        if state.calls.running.insert((from, id)) {
            let (node, answer) = (self.clone(), self.handled(from, request, Duration::MAX));
            self.world.spawn(Box::pin(async move {
                let (answer, mut state) = (answer.await, node.state.lock());
                state.calls.running.remove(&(from, id));
                // A node that is stopping has a successor to ask.
                let answer = if state.end.is_some() { answer.or(Err(Refusal::Moved)) } else { answer };
                node.send(&state.plan, from, Message::Reply(id, answer));
            }));
        }
    }

    pub fn take_reply(&self, state: &mut State, id: u64, reply: Answer) {
        if let Some(slot) = state.calls.replies.get_mut(&id) {
            slot.get_or_insert(reply);
            state.waiters.wake(Event::Reply(id));
        }
    }

    /// Asks a node until it answers, or is no longer `the_one`. Every request may be made twice.
    pub async fn call(
        self: &Arc<Self>,
        to: NodeId,
        request: Request,
        deadline: Duration,
        is_the_one: impl Fn(&Plan) -> bool,
    ) -> Answer {
        let (size_bytes, request) = (request.size_bytes(), Arc::new(request));
        if to == self.id {
            return self.handled(to, request, deadline).await;
        }
        let (awaited, lease) = {
            let mut state = self.state.lock();
            let id = state.calls.last_id.wrapping_add(1);
            state.calls.last_id = id;
            state.calls.replies.insert(id, None);
            (Awaited(self, id), state.plan.lease_of(to))
        };
        let (id, mut retry_at, mut retry) = (awaited.1, Duration::ZERO, FIRST_RETRY);
        let step = |state: &mut State, now| {
            if let Some(reply) = state.calls.replies.get_mut(&id).and_then(Option::take) {
                return reply.map_err(Halt::Refuse);
            }
            if lease.is_none() || state.plan.lease_of(to) != lease || !is_the_one(&state.plan) {
                return Err(Halt::Refuse(Refusal::Moved));
            }
            if state.calls.silent_for(now, PATIENCE).any(|node| node == to) {
                return Err(self.overdue(state, now).into());
            }
            if now >= retry_at {
                (retry_at, retry) = (now + retry + transfer_time(size_bytes), (2 * retry).min(LONGEST_RETRY));
                state.calls.expect(to, now, size_bytes);
                self.send(&state.plan, to, Message::Call(id, request.clone()));
            }
            Err(Halt::Wait(Event::Reply(id)))
        };
        self.until(deadline, step).await
    }

    /// Waits until the plan changes, or for a moment.
    pub async fn await_news(&self, revision: u64, deadline: Duration) -> Answer<()> {
        let soon = self.world.now() + TICK / 2;
        let step = |state: &mut State, now| {
            (now < deadline).then_some(()).ok_or_else(|| self.overdue(state, now))?;
            wait_unless(state.plan.revision > revision || now >= soon, Event::Change)
        };
        self.until(deadline, step).await
    }

    /// Asks the primaries of some virtual nodes, each once for all its own, and follows them as they move. It looks
    /// for them until `deadline`, and waits for one that answers pings until `last`.
    pub async fn ask_primaries(
        self: &Arc<Self>,
        mut left: Vec<usize>,
        (deadline, last): (Duration, Duration),
        request: impl Fn(&[usize]) -> Request,
    ) -> Vec<(Vec<usize>, Answer)> {
        let mut answers = Vec::new();
        while !left.is_empty() {
            let (plan, mut groups) = (self.state.lock().plan.clone(), BTreeMap::<_, Vec<_>>::new());
            left.drain(..).for_each(|it| groups.entry(plan.primary(it)).or_default().push(it));
            left = groups.remove(&None).unwrap_or_default();
            let calls = groups.into_iter().filter_map(|(to, own)| {
                let (to, request) = (to?, request(&own));
                Some(async move {
                    let is_the_one = |plan: &Plan| own.iter().all(|&it| plan.primary(it) == Some(to));
                    let answer = self.call(to, request, last, is_the_one).await;
                    (own, answer)
                })
            });
            for (own, answer) in join_all(calls.collect::<Vec<_>>()).await {
                match answer {
                    Err(Refusal::Moved) => left.extend(own),
                    answer => answers.push((own, answer)),
                }
            }
            if !left.is_empty()
                && let Err(refusal) = self.await_news(plan.revision, deadline).await
            {
                answers.push((std::mem::take(&mut left), Err(refusal)));
            }
        }
        answers
    }

    /// The same for the timestamp authority.
    pub async fn ask_authority(self: &Arc<Self>, deadline: Duration, request: impl Fn() -> Request) -> Answer {
        loop {
            let plan = self.state.lock().plan.clone();
            if let Some((to, _)) = plan.authority {
                match self.call(to, request(), deadline, |now| now.authority == plan.authority).await {
                    Err(Refusal::Moved) => {}
                    answer => return answer,
                }
            }
            self.await_news(plan.revision, deadline).await?;
        }
    }

    pub fn watch_peers(&self, state: &mut State, now: Duration) {
        let (calls, plan) = (&mut state.calls, &state.plan);
        // After a pause of its own, it has not been listening.
        let lost = now.saturating_sub(std::mem::replace(&mut calls.last_tick, now)).saturating_sub(2 * TICK);
        calls.owing.retain(|&node, since| (*since += lost, plan.is_up(node)).1);
        let doubted: Vec<_> = calls.silent_for(now, DOUBT).collect();
        if !doubted.is_empty() && now >= calls.last_ping + DOUBT {
            calls.last_ping = now;
            let others = plan.up().filter(|node| *node != self.id && !doubted.contains(node));
            for node in others.take(WITNESSES).chain(doubted.iter().copied()) {
                calls.expect(node, now, 0);
                self.send(plan, node, Message::Ping);
            }
        }
    }
}
