//! A primary's records go to its backups in order. Each reign begins with an image, which replaces all that they had,
//! so no two histories are ever compared.

use std::sync::Arc;
use std::time::Duration;

use crate::calls::transfer_time;
use crate::journal::Entry;
use crate::lead::{Lead, Link, Stage};
use crate::messages::{Answer, Message, Position, Record, Refusal};
use crate::node::{Event, Guard, Halt, Node, State, wait_unless};
use crate::plan::NodeId;
use crate::replica::{Image, Replica};

const FIRST_PATIENCE: Duration = Duration::from_millis(250);
const LONGEST_PATIENCE: Duration = Duration::from_secs(2);
/// New replicas get about this much in each tick, so that commits still get through.
const COPIED_BYTES: usize = 8 << 20;

/// A record that some primary has made.
#[derive(Clone, Copy)]
pub(crate) struct Proposal {
    virtual_node: usize,
    reign: u64,
    sequence: u64,
}

impl State {
    /// The last record of a virtual node that it leads.
    pub fn last_proposal(&self, virtual_node: usize) -> Proposal {
        let (reign, sequence) = self.replicas.get(&virtual_node).map_or((0, 0), |it| (it.reign, it.sequence));
        Proposal { virtual_node, reign, sequence }
    }
}

fn position(virtual_node: usize, replica: &Replica) -> Position {
    Position { virtual_node, reign: replica.reign, term: replica.term, sequence: replica.sequence }
}

impl Node {
    /// Makes its replicas and its leads what the plan says.
    pub fn follow_plan(self: &Arc<Self>, state: &mut State, now: Duration) {
        let (plan, mut has_begun) = (state.plan.clone(), false);
        let is_up = state.end.is_none() && state.session.is_some_and(|it| plan.lease_of(self.id) == Some(it.0));
        state.replicas.retain(|&at, replica| {
            let stays = plan.virtual_nodes.get(at).is_some_and(|seat| seat.has(self.id) || seat.term < replica.term);
            (!stays).then(|| state.journal.push(Some(Entry::Drop(at)), None));
            let leads = stays && is_up && plan.virtual_nodes[at].reign == replica.reign;
            replica.lead.take_if(|_| !leads);
            stays
        });
        for (at, seat) in plan.virtual_nodes.iter().enumerate().filter(|it| is_up && it.1.primary() == Some(self.id)) {
            let replica = state.replicas.entry(at).or_default();
            if replica.reign < seat.reign {
                (replica.reign, replica.term) = (seat.reign, seat.term);
                replica.lead = Some(Box::new(Lead::of(replica, now)));
                state.journal.push(Some(Entry::Reign(at, seat.reign)), Some((self.id, position(at, replica))));
                has_begun = true;
            }
            let Some(lead) = &mut replica.lead else { continue };
            // One that was told to leave may have dropped its copy, so whoever joins starts over in each term.
            let is_same_term = std::mem::replace(&mut replica.term, seat.term) == seat.term;
            lead.links.retain(|node, _| seat.replicas.contains(node) || is_same_term && seat.joining.contains(node));
            for &node in seat.replicas[1..].iter().chain(&seat.joining) {
                let (counts, patience) = (seat.replicas.contains(&node), FIRST_PATIENCE);
                let new = Link { since: seat.term, image: None, acked: None, counts, retry_at: now, patience };
                lead.links.entry(node).or_insert(new);
            }
            self.advance(state, at);
        }
        if has_begun {
            self.absorb_into(state);
            self.start_journal(state);
            self.world.spawn(Box::pin(self.clone().find_floors()));
        }
        self.resend(state, now);
    }

    /// Gives each new reign a timestamp that is later than all that the reigns before it have read or refused.
    async fn find_floors(self: Arc<Self>) {
        let lacks = |replica: &Replica| replica.lead.as_ref().is_some_and(|lead| lead.floor.is_none());
        loop {
            let (era, new) = {
                let state = self.state.lock();
                let new = state.replicas.iter().filter(|(_, it)| lacks(it)).map(|(&at, it)| (at, it.reign));
                (state.plan.era, new.collect::<Vec<_>>())
            };
            if new.is_empty() {
                return;
            }
            let Some(stamp) = self.stamp(1, self.deadline()).await.ok().filter(|stamp| stamp.era >= era) else {
                self.world.sleep(Duration::from_millis(5)).await;
                continue;
            };
            let state = &mut *self.state.lock();
            for (at, reign) in new {
                let lead = state.replicas.get_mut(&at).filter(|it| it.reign == reign).and_then(|it| it.lead.as_mut());
                lead.into_iter().for_each(|lead| _ = lead.floor.get_or_insert(stamp.time));
            }
            return state.waiters.wake(Event::Change);
        }
    }

    /// Applies a record to a virtual node that it leads, and sends it to its journal and its backups.
    pub fn propose(self: &Arc<Self>, state: &mut State, virtual_node: usize, record: Record, now: Duration) {
        let Some(replica) = state.replicas.get_mut(&virtual_node) else { return };
        replica.apply(&record);
        let (position, size_bytes) = (position(virtual_node, replica), record.size_bytes());
        let Some(lead) = &mut replica.lead else { return };
        for (&to, link) in lead.links.iter_mut().filter(|(_, link)| link.image.is_some()) {
            if link.acked == Some(position.sequence - 1) {
                link.retry_at = now + link.patience;
            }
            link.retry_at += transfer_time(size_bytes);
            state.calls.expect(to, now, size_bytes);
            self.send(&state.plan, to, Message::Append(position, record.clone()));
        }
        lead.tail.push_back(record.clone());
        state.led_bytes += size_bytes;
        self.store_record(state, record, (self.id, position));
    }

    /// No one waits for the end of a commit, which follows from the records before it. So that shares a later sync.
    fn store_record(self: &Arc<Self>, state: &mut State, record: Record, told: (NodeId, Position)) {
        let is_awaited = !matches!(record, Record::Finish(..));
        state.journal.push(Some(Entry::Record(told.1.virtual_node, record)), Some(told));
        is_awaited.then(|| self.start_journal(state));
    }

    /// Waits until a record is on every replica.
    pub async fn await_safe(&self, proposal: Proposal, deadline: Duration) -> Answer<()> {
        let Proposal { virtual_node, reign, sequence } = proposal;
        let step = |state: &mut State, _| {
            let replica = state.replicas.get(&virtual_node).filter(|replica| replica.reign == reign);
            let lead = replica.and_then(|replica| replica.lead.as_ref()).ok_or(Halt::Refuse(Refusal::Moved))?;
            wait_unless(lead.safe >= Some(sequence), Event::Safe(virtual_node))
        };
        self.until(deadline, step).await
    }

    fn advance(&self, state: &mut State, virtual_node: usize) {
        let Some(Replica { lead: Some(lead), sequence, .. }) = state.replicas.get_mut(&virtual_node) else { return };
        let counted = lead.links.values().filter(|link| link.counts && !self.settings.lacks(Guard::Replication));
        let safe = counted.map(|link| link.acked).fold(lead.durable, Ord::min);
        if safe > lead.safe {
            lead.safe = safe;
            let ended = lead.writers.extract_if(.., |_, it| matches!(it.stage, Stage::Alone(own) if Some(own) <= safe));
            ended.for_each(|(time, _)| state.waiters.wake(Event::Finished(virtual_node, time)));
            state.waiters.wake(Event::Safe(virtual_node));
        }
        let needed = lead.links.values().filter_map(|link| link.acked.or(link.image)).fold(*sequence, Ord::min);
        lead.tail.drain(..lead.tail.len().saturating_sub((*sequence - needed) as usize));
    }

    pub fn take_ack(&self, state: &mut State, from: NodeId, at: Position, now: Duration) {
        let replica = state.replicas.get_mut(&at.virtual_node).filter(|replica| replica.reign == at.reign);
        let Some(lead) = replica.and_then(|replica| replica.lead.as_mut()) else { return };
        if from == self.id {
            lead.durable = lead.durable.max(Some(at.sequence));
        } else if let Some(link) = lead.links.get_mut(&from)
            && at.term >= link.since
            && link.image.is_some_and(|image| image <= at.sequence)
            && link.acked < Some(at.sequence)
        {
            (link.acked, link.patience) = (Some(at.sequence), FIRST_PATIENCE);
            link.retry_at = link.retry_at.max(now + FIRST_PATIENCE);
            link.counts = true;
            if !state.plan.virtual_nodes[at.virtual_node].replicas.contains(&from) {
                state.waiters.wake(Event::Duty);
                state.claims.is_due = true;
            }
        }
        self.advance(state, at.virtual_node);
    }

    pub fn take_lack(&self, state: &mut State, from: NodeId, at: Position) {
        let replica = state.replicas.get_mut(&at.virtual_node).filter(|replica| replica.reign == at.reign);
        let link = replica.and_then(|replica| replica.lead.as_mut()?.links.get_mut(&from));
        // Otherwise it is about a record that overtook the image.
        if let Some(link) = link.filter(|link| link.acked.is_some_and(|acked| acked < at.sequence)) {
            (link.acked, link.image) = (None, None);
        }
    }

    /// Sends the images that are due, and again whatever has not been acknowledged in time.
    pub fn resend(&self, state: &mut State, now: Duration) {
        let mut copied_bytes = 0;
        for (&virtual_node, replica) in &mut state.replicas {
            let (sequence, mut image) = (replica.sequence, None);
            let Some(mut lead) = replica.lead.take() else { continue };
            for (&to, link) in lead.links.iter_mut().filter(|(_, it)| it.acked < Some(sequence) && now >= it.retry_at) {
                let (last, mut size_bytes) = (position(virtual_node, replica), 0);
                if let Some(acked) = link.acked {
                    let lacking = lead.tail.iter().skip(lead.tail.len().saturating_sub((sequence - acked) as usize));
                    for (record, sequence) in lacking.zip(acked + 1..) {
                        size_bytes += record.size_bytes();
                        self.send(&state.plan, to, Message::Append(Position { sequence, ..last }, record.clone()));
                    }
                } else if link.counts || copied_bytes < COPIED_BYTES {
                    size_bytes = replica.size_bytes() + 32 * replica.outcomes.len();
                    copied_bytes += size_bytes;
                    // An earlier one that does arrive will do, if the records since are still there.
                    link.image.get_or_insert(sequence);
                    let image = image.get_or_insert_with(|| replica.image());
                    self.send(&state.plan, to, Message::Image(last, image.clone()));
                } else {
                    continue;
                }
                state.calls.expect(to, now, size_bytes);
                link.retry_at = now + link.patience + transfer_time(size_bytes);
                link.patience = (2 * link.patience).min(LONGEST_PATIENCE);
            }
            replica.lead = Some(lead);
        }
    }

    /// Whether a primary's message comes after that primary has been replaced.
    fn is_fenced(&self, state: &State, at: Position) -> bool {
        let (seat, own) = (state.plan.virtual_nodes.get(at.virtual_node), state.replicas.get(&at.virtual_node));
        seat.is_none_or(|seat| at.reign < seat.reign) || own.is_some_and(|own| at.reign < own.reign)
    }

    pub fn append(self: &Arc<Self>, state: &mut State, from: NodeId, at: Position, record: Record) {
        if self.is_fenced(state, at) {
            return;
        }
        let Some(replica) = state.replicas.get_mut(&at.virtual_node).filter(|replica| replica.reign == at.reign) else {
            return self.send(&state.plan, from, Message::Lacks(at));
        };
        replica.term = replica.term.max(at.term);
        if at.sequence == replica.sequence + 1 {
            replica.apply(&record);
            self.store_record(state, record, (from, at));
        } else if at.sequence == replica.sequence {
            state.journal.push(None, Some((from, at)));
            self.start_journal(state);
        }
    }

    pub fn take_image(self: &Arc<Self>, state: &mut State, from: NodeId, at: Position, image: Arc<Image>) {
        let is_unwanted = |seat: &crate::plan::Seat| at.term <= seat.term && !seat.has(self.id);
        if self.is_fenced(state, at) || is_unwanted(&state.plan.virtual_nodes[at.virtual_node]) {
            return;
        }
        let (replica, mut entry) = (state.replicas.entry(at.virtual_node).or_default(), None);
        let term = replica.term.max(at.term);
        if (replica.reign, replica.sequence) < (at.reign, at.sequence) {
            *replica = Replica { reign: at.reign, sequence: at.sequence, ..Replica::of(&image) };
            state.base.marks().into_iter().for_each(|marks| drop(replica.trim(marks.flushed[at.virtual_node])));
            entry = Some(Entry::Image(at.virtual_node, at.reign, at.sequence, image));
        }
        replica.term = term;
        state.journal.push(entry, Some((from, Position { sequence: replica.sequence, ..at })));
        self.start_journal(state);
    }
}
