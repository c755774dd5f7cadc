//! WAIT and WAITAOF.
//!
//! A write's effects reach the store before its reply reaches the client. So a wait is for all effects that the store has
//! when it hears of the wait, and their offset is known once the merger has released them.

use hawker_commands::{CommandError, CommandResult};
use hawker_engine::replication::{ReplicationReply, WaitRequest};
use hawker_engine::store::Requester;

use super::replicas::ReplicaStage;
use super::stream::Stream;
use crate::log::EffectLog;
use crate::time::Instant;

struct PendingWait {
    /// There is none for the wait before a shutdown.
    requester: Option<Requester>,
    wanted: WaitRequest,
    deadline: Option<Instant>,
    number: u64,
    /// Where its effects end: in the stream, and in the append-only file.
    ends: Option<(u64, u64)>,
}

pub type Answers = Vec<(Requester, CommandResult<ReplicationReply>)>;

#[derive(Default)]
pub struct Waits {
    list: Vec<PendingWait>,
    /// The replicas have been asked to confirm the stream up to here.
    asked_offset: Option<u64>,
}

impl Waits {
    pub fn add(&mut self, wanted: WaitRequest, requester: Option<Requester>, log: &EffectLog, now: Instant) {
        let deadline = wanted.timeout.map(|timeout| now + timeout);
        self.list.push(PendingWait { requester, wanted, deadline, number: log.last_number(), ends: None });
    }

    pub fn is_empty(&self) -> bool {
        self.list.is_empty()
    }

    pub fn holds_up_shutdown(&self) -> bool {
        self.list.iter().any(|wait| wait.requester.is_none())
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.list.iter().filter_map(|wait| wait.deadline).min()
    }

    /// There is a replica that has not been asked.
    pub fn ask_afresh(&mut self) {
        self.asked_offset = None;
    }

    pub fn end_early(&mut self, requester: Requester, with_error: bool, answers: &mut Answers, now: Instant) {
        let Some(index) = self.list.iter().position(|wait| wait.requester == Some(requester)) else { return };
        if with_error {
            self.list.remove(index);
            answers.push((requester, Err(CommandError::Unblocked)));
        } else {
            self.list[index].deadline = Some(now);
        }
    }

    /// The server has become a replica.
    pub fn dismiss(&mut self, answers: &mut Answers) {
        answers.extend(self.list.drain(..).filter_map(|wait| Some((wait.requester?, Err(CommandError::Demoted)))));
    }

    /// Answers those that are over, and tells whether the replicas should be asked to confirm.
    pub fn review(&mut self, stream: &Stream, log: &EffectLog, answers: &mut Answers, now: Instant) -> bool {
        let (write_offset, replicas, mut wanted_offset) = (stream.write_offset, &stream.replicas, None);
        let can_confirm = replicas.count(|replica| replica.stage == ReplicaStage::Online && !replica.is_legacy);
        self.list.retain_mut(|PendingWait { requester, wanted, deadline, number, ends }| {
            if ends.is_none() && log.complete_number() >= *number {
                *ends = Some((write_offset, log.released_bytes()));
            }
            let count = ends.map_or(0, |(offset, _)| replicas.count(|replica| replica.has(offset, wanted.is_durable)));
            let on_own_disk = ends.is_some_and(|(_, bytes)| log.has_synced(bytes));
            let needed = if requester.is_some() { wanted.replicas } else { can_confirm };
            let is_met = ends.is_some() && count >= needed && (on_own_disk || !wanted.needs_own_disk);
            let answer = if wanted.needs_own_disk && !is_met && !log.is_wanted() {
                Err(CommandError::WaitAofWithoutLog)
            } else if is_met || deadline.is_some_and(|deadline| deadline <= now) {
                Ok(ReplicationReply::Confirmed { on_own_disk, replicas: count })
            } else {
                wanted_offset = wanted_offset.max(ends.filter(|_| count < needed).map(|(offset, _)| offset));
                return true;
            };
            answers.extend(requester.map(|requester| (requester, answer)));
            false
        });
        let should_ask = can_confirm > 0 && wanted_offset > self.asked_offset;
        if should_ask {
            self.asked_offset = Some(write_offset);
        }
        should_ask
    }
}
