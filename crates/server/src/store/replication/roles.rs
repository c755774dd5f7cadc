//! Changing the server's role: REPLICAOF, FAILOVER, and the other side of a FAILOVER.

use std::time::Instant;

use hawker_commands::{CommandError, CommandResult};
use hawker_config::Endpoint;
use hawker_engine::replication::{Attachment, Failover, Order, Outcome, Request};
use hawker_engine::store::Requester;

use super::Replication;
use super::replicas::{Replica, Stage};
use super::upstream::Upstream;
use crate::host::random_id;
use crate::store::log::Log;

/// A change that holds only once every core has made it, and all that they admitted before is in the stream.
pub struct Switch {
    primary: Option<Endpoint>,
    requester: Option<Requester>,
    /// How many cores have yet to answer. They are told once the old primary's last commands have run.
    missing: Option<usize>,
    number: u64,
}

/// A FAILOVER. Writes are paused until it ends.
pub struct Handover {
    failover: Failover,
    deadline: Option<Instant>,
    has_asked: bool,
}

impl Replication {
    /// Takes the requests that may depend on the role, unless that is changing.
    pub(super) fn take_requests(&mut self) {
        while self.switch.is_none()
            && let Some((request, requester)) = self.requests.pop_front()
        {
            let answer = match request {
                Request::Follow(primary) => self.follow(primary, requester),
                Request::Attach(attachment) if attachment.hands_over => self.take_over(*attachment, requester),
                Request::Attach(attachment) => self.attach(*attachment).map(Some),
                Request::Failover(failover) => self.begin_failover(failover, requester),
                Request::AbortFailover if self.failover.is_none() => Err(CommandError::NoFailover),
                Request::AbortFailover => {
                    self.abort_failover("a client asked for that", Some(requester));
                    Ok(None)
                }
                Request::Wait(_) => unreachable!("a wait is taken as it comes"),
            };
            self.answers.extend(answer.transpose().map(|answer| (requester, answer)));
        }
    }

    /// Here and below, `None` means that the answer comes later.
    fn follow(&mut self, primary: Option<Endpoint>, requester: Requester) -> CommandResult<Option<Outcome>> {
        match (&self.primary, &primary) {
            _ if self.failover.is_some() => return Err(CommandError::FollowDuringFailover),
            (None, None) => return Ok(Some(Outcome::Done)),
            (Some(old), Some(new)) if old.is_same(new) => {
                self.upstream.iter_mut().for_each(Upstream::retry_now_if_halted);
                return Ok(Some(Outcome::AlreadyFollowing));
            }
            _ => self.begin_switch(primary, Some(requester)),
        }
        Ok(None)
    }

    fn take_over(&mut self, attachment: Attachment, requester: Requester) -> CommandResult<Option<Outcome>> {
        if self.primary.is_none() {
            return Err(CommandError::HandoverToPrimary);
        } else if !attachment
            .resumes
            .as_ref()
            .is_some_and(|(id, _)| id.eq_ignore_ascii_case(self.history.id.as_bytes()))
        {
            return Err(CommandError::HandoverOfOtherHistory);
        }
        self.begin_switch(None, None);
        self.requests
            .push_front((Request::Attach(Box::new(Attachment { hands_over: false, ..attachment })), requester));
        Ok(None)
    }

    pub(super) fn begin_switch(&mut self, primary: Option<Endpoint>, requester: Option<Requester>) {
        self.upstream.iter_mut().for_each(Upstream::leave);
        (self.switch, self.is_stirred) = (Some(Switch { primary, requester, missing: None, number: 0 }), true);
    }

    pub(super) fn count_switched(&mut self, number: u64) {
        let switch = self.switch.as_mut().expect("the cores were told to switch");
        (switch.missing, switch.number) = (switch.missing.map(|missing| missing - 1), switch.number.max(number));
    }

    pub(super) fn advance_switch(&mut self, log: &Log) {
        let Some(switch) = &mut self.switch else { return };
        if switch.missing.is_none() && self.upstream.as_ref().is_none_or(Upstream::is_idle) {
            (switch.missing, self.primary) = (Some(self.store.core_count()), switch.primary.clone());
            if self.upstream.is_some() {
                self.upstream = self.primary.clone().map(Upstream::new);
                if self.upstream.is_none() {
                    self.promote();
                }
            }
            self.told = self.standing();
            (0..self.store.core_count()).for_each(|core| self.store.order(core, Order::Switch(self.told.clone())));
        } else if switch.missing == Some(0) && log.complete_number() >= switch.number {
            self.answers.extend(switch.requester.map(|requester| (requester, Ok(Outcome::Done))));
            (self.switch, self.is_stirred) = (None, true);
            if let Some(primary) = self.primary.clone().filter(|_| self.upstream.is_none()) {
                tracing::info!("This server is now a replica of {primary}");
                self.upstream = Some(Upstream::new(primary));
                self.replicas.close_up_to(Stage::Loading);
                self.waits.dismiss(&mut self.answers);
            }
        }
    }

    fn promote(&mut self) {
        self.history.branch(random_id());
        tracing::info!("This server is now a primary, from offset {} on", self.history.offset);
        // They come back, and learn the new id.
        self.replicas.close_up_to(Stage::Online);
        (self.write_offset, self.needs_select, self.last_replica) = (self.history.offset, true, Instant::now());
        self.waits.ask_afresh();
    }

    fn begin_failover(&mut self, failover: Failover, requester: Requester) -> CommandResult<Option<Outcome>> {
        let stage_of =
            |target| self.replicas.0.iter().find(|replica| replica.address.is_same(target)).map(|it| it.stage);
        match failover.target.as_ref().map(stage_of) {
            _ if self.failover.is_some() => Err(CommandError::FailoverInProgress),
            _ if self.primary.is_some() => Err(CommandError::FailoverOfReplica),
            _ if self.replicas.0.is_empty() => Err(CommandError::FailoverWithoutReplicas),
            stage if failover.is_forced && (stage.is_none() || failover.timeout.is_none()) => {
                Err(CommandError::FailoverForce)
            }
            Some(None) => Err(CommandError::FailoverToStranger),
            Some(Some(stage)) if stage < Stage::Loading => Err(CommandError::FailoverToOffline),
            _ => {
                let deadline = failover.timeout.and_then(|timeout| Instant::now().checked_add(timeout));
                self.failover = Some(Handover { failover, deadline, has_asked: false });
                self.begin_switch(None, Some(requester));
                Ok(None)
            }
        }
    }

    pub(super) fn abort_failover(&mut self, reason: &str, requester: Option<Requester>) {
        tracing::warn!("FAILOVER is abandoned: {reason}");
        self.failover = None;
        self.begin_switch(None, requester);
    }

    /// Becomes a replica of the first target that has every write.
    pub(super) fn advance_failover(&mut self) {
        let Some(handover) = self.failover.as_mut().filter(|_| self.switch.is_none() && self.primary.is_none()) else {
            return;
        };
        let Failover { target, is_forced, .. } = &handover.failover;
        let is_ready = |replica: &&Replica| {
            replica.has(self.write_offset, false)
                && target.as_ref().is_none_or(|target| target.is_same(&replica.address))
        };
        let is_late = handover.deadline.is_some_and(|deadline| deadline <= Instant::now());
        let ready = self.replicas.0.iter().find(is_ready).map(|replica| replica.address.clone());
        match ready.or(target.clone().filter(|_| is_late && *is_forced)) {
            Some(successor) => self.begin_switch(Some(successor), None),
            None if is_late => self.abort_failover("no replica caught up in time", None),
            None if !std::mem::replace(&mut handover.has_asked, true) => self.ask_for_confirmations(),
            None => {}
        }
    }
}
