//! Changing the server's role: REPLICAOF, FAILOVER, and the other side of a FAILOVER.

use std::collections::VecDeque;

use hawker_commands::{CommandError, CommandResult};
use hawker_config::Endpoint;
use hawker_engine::replication::{
    Failover, ReplicationNotice, ReplicationReply, ReplicationRequest, ReplicationRole, SyncRequest,
};
use hawker_engine::store::Requester;

use super::replicas::{Replica, ReplicaStage};
use super::stream::Stream;
use super::upstream::{LinkChange, Upstream};
use super::waits::{Answers, Waits};
use crate::input::RoleOrder;
use crate::log::EffectLog;
use crate::time::Instant;

/// What a change of role affects.
pub struct Peers {
    pub stream: Stream,
    /// While there is one, the stream is the primary's and not made of this server's effects.
    pub upstream: Option<Upstream>,
    pub waits: Waits,
    /// They leave once INFO shows what they say.
    pub answers: Answers,
    /// When there last was a replica, or this server became a primary.
    pub last_replica: Instant,
}

/// A change that holds only once every core has made it, and all that they admitted before is in the stream.
struct RoleChange {
    primary: Option<Endpoint>,
    requester: Option<Requester>,
    /// How many cores have yet to answer. They are told once the old primary's last commands have run.
    missing: Option<usize>,
    number: u64,
}

/// Writes are paused until it ends.
struct PendingFailover {
    failover: Failover,
    deadline: Option<Instant>,
    has_asked: bool,
}

pub struct Roles {
    /// As the cores have been told.
    pub primary: Option<Endpoint>,
    pub told: ReplicationRole,
    change: Option<RoleChange>,
    failover: Option<PendingFailover>,
    pub requests: VecDeque<(ReplicationRequest, Requester)>,
    /// A cluster's order, until it holds.
    pub order: Option<RoleOrder>,
    /// By such an order.
    pub is_paused: bool,
    /// A change has begun or ended, so there is more to do at once.
    pub is_dirty: bool,
}

impl Roles {
    pub fn new(primary: Option<Endpoint>) -> Roles {
        let told = ReplicationRole { primary: primary.clone(), ..ReplicationRole::default() };
        Roles {
            primary,
            told,
            change: None,
            failover: None,
            requests: VecDeque::new(),
            order: None,
            is_paused: false,
            is_dirty: false,
        }
    }

    pub fn is_changing(&self) -> bool {
        self.change.is_some()
    }

    pub fn is_failing_over(&self) -> bool {
        self.failover.is_some()
    }

    /// Whether the data is, or may become, the same as another server's.
    pub fn shares_data(&self, peers: &Peers) -> bool {
        peers.stream.history.is_kept() || self.primary.is_some()
    }

    pub fn role(&self, peers: &Peers) -> ReplicationRole {
        let Stream { replicas, config, store, .. } = &peers.stream;
        ReplicationRole {
            primary: self.primary.clone(),
            is_link_up: peers.upstream.as_ref().is_some_and(Upstream::is_up),
            is_feeding: self.shares_data(peers),
            is_failing_over: self.failover.is_some() || self.is_paused,
            good_replicas: replicas.good_count(config, store.now()),
        }
    }

    /// Takes the requests that may depend on the role, unless that is changing.
    pub fn take_requests(&mut self, peers: &mut Peers) {
        while self.change.is_none()
            && let Some((request, requester)) = self.requests.pop_front()
        {
            let answer = match request {
                ReplicationRequest::Follow(primary) => self.follow(primary, requester, peers),
                ReplicationRequest::Sync(sync) if sync.hands_over => self.take_over(*sync, requester, peers),
                ReplicationRequest::Sync(sync) => self.attach(*sync, peers).map(Some),
                ReplicationRequest::Failover(failover) => self.begin_failover(failover, requester, peers),
                ReplicationRequest::AbortFailover if self.failover.is_none() => Err(CommandError::NoFailover),
                ReplicationRequest::AbortFailover => {
                    self.abort_failover("a client asked for that", Some(requester), peers);
                    Ok(None)
                }
                ReplicationRequest::Wait(_) => unreachable!("a wait is taken as it comes"),
            };
            peers.answers.extend(answer.transpose().map(|answer| (requester, answer)));
        }
    }

    /// Begins the change that a cluster's order asks for, and gives the order back once no more is needed.
    pub fn advance_order(&mut self, peers: &mut Peers) -> Option<RoleOrder> {
        let order = self.order.as_ref().filter(|_| self.change.is_none())?;
        if order.primary == self.primary && order.is_paused == self.is_paused {
            return self.order.take();
        }
        self.is_paused = order.is_paused;
        self.begin_change(order.primary.clone(), None, peers);
        None
    }

    fn attach(&self, sync: SyncRequest, peers: &mut Peers) -> CommandResult<ReplicationReply> {
        if self.failover.is_some() {
            return Err(CommandError::SyncDuringFailover);
        } else if peers.upstream.as_ref().is_some_and(|upstream| !upstream.is_up()) {
            return Err(CommandError::SyncWithoutPrimary);
        }
        peers.waits.ask_afresh();
        Ok(peers.stream.attach(sync))
    }

    /// Here and below, `None` means that the answer comes later.
    fn follow(
        &mut self,
        primary: Option<Endpoint>,
        requester: Requester,
        peers: &mut Peers,
    ) -> CommandResult<Option<ReplicationReply>> {
        match (&self.primary, &primary) {
            _ if self.failover.is_some() => return Err(CommandError::FollowDuringFailover),
            (None, None) => return Ok(Some(ReplicationReply::Done)),
            (Some(old), Some(new)) if old.is_same(new) => {
                peers.upstream.iter_mut().for_each(Upstream::retry_now_if_halted);
                return Ok(Some(ReplicationReply::AlreadyFollowing));
            }
            _ => self.begin_change(primary, Some(requester), peers),
        }
        Ok(None)
    }

    fn take_over(
        &mut self,
        sync: SyncRequest,
        requester: Requester,
        peers: &mut Peers,
    ) -> CommandResult<Option<ReplicationReply>> {
        let own_id = peers.stream.history.id.as_bytes();
        if self.primary.is_none() {
            return Err(CommandError::HandoverToPrimary);
        } else if !sync.resumes.as_ref().is_some_and(|(id, _)| id.eq_ignore_ascii_case(own_id)) {
            return Err(CommandError::HandoverOfOtherHistory);
        }
        self.begin_change(None, None, peers);
        self.requests
            .push_front((ReplicationRequest::Sync(Box::new(SyncRequest { hands_over: false, ..sync })), requester));
        Ok(None)
    }

    pub fn begin_change(&mut self, primary: Option<Endpoint>, requester: Option<Requester>, peers: &mut Peers) {
        peers.upstream.iter_mut().for_each(Upstream::leave);
        (self.change, self.is_dirty) = (Some(RoleChange { primary, requester, missing: None, number: 0 }), true);
    }

    pub fn count_role_changed(&mut self, number: u64) {
        let change = self.change.as_mut().expect("the cores were told to switch");
        (change.missing, change.number) = (change.missing.map(|missing| missing - 1), change.number.max(number));
    }

    pub fn advance_change(&mut self, peers: &mut Peers, log: &mut EffectLog) {
        let (Some(change), store) = (&mut self.change, peers.stream.store.clone()) else { return };
        if change.missing.is_none() && peers.upstream.as_ref().is_none_or(Upstream::is_idle) {
            (change.missing, self.primary) = (Some(store.core_count()), change.primary.clone());
            if peers.upstream.is_some() {
                peers.upstream = self.primary.clone().map(|primary| Upstream::new(store.clone(), primary));
                if peers.upstream.is_none() {
                    promote(peers, log);
                }
            }
            self.told = self.role(peers);
            (0..store.core_count())
                .for_each(|core| store.order(core, ReplicationNotice::ChangeRole(self.told.clone())));
        } else if change.missing == Some(0) && log.complete_number() >= change.number {
            peers.answers.extend(change.requester.map(|requester| (requester, Ok(ReplicationReply::Done))));
            (self.change, self.is_dirty) = (None, true);
            if let Some(primary) = self.primary.clone().filter(|_| peers.upstream.is_none()) {
                tracing::info!("This server is now a replica of {primary}");
                peers.upstream = Some(Upstream::new(store, primary));
                peers.stream.replicas.close_up_to(ReplicaStage::Loading);
                peers.waits.dismiss(&mut peers.answers);
            }
        }
    }

    fn begin_failover(
        &mut self,
        failover: Failover,
        requester: Requester,
        peers: &mut Peers,
    ) -> CommandResult<Option<ReplicationReply>> {
        let replicas = &peers.stream.replicas.0;
        let stage_of = |target| replicas.iter().find(|replica| replica.address.is_same(target)).map(|it| it.stage);
        match failover.target.as_ref().map(stage_of) {
            _ if self.failover.is_some() => Err(CommandError::FailoverInProgress),
            _ if self.primary.is_some() => Err(CommandError::FailoverOfReplica),
            _ if replicas.is_empty() => Err(CommandError::FailoverWithoutReplicas),
            stage if failover.is_forced && (stage.is_none() || failover.timeout.is_none()) => {
                Err(CommandError::FailoverForce)
            }
            Some(None) => Err(CommandError::FailoverToStranger),
            Some(Some(stage)) if stage < ReplicaStage::Loading => Err(CommandError::FailoverToOffline),
            _ => {
                let deadline = failover.timeout.map(|timeout| peers.stream.store.now() + timeout);
                self.failover = Some(PendingFailover { failover, deadline, has_asked: false });
                self.begin_change(None, Some(requester), peers);
                Ok(None)
            }
        }
    }

    /// A FAILOVER ends with the first answer of its target, or with the lack of one.
    pub fn note_link_change(&mut self, change: LinkChange, peers: &mut Peers) {
        match change {
            LinkChange::Accepted => self.failover = None,
            LinkChange::Failed => self.abort_failover("the target did not take over", None, peers),
        }
    }

    pub fn abort_failover(&mut self, reason: &str, requester: Option<Requester>, peers: &mut Peers) {
        if self.failover.take().is_some() {
            tracing::warn!("FAILOVER is abandoned: {reason}");
            self.begin_change(None, requester, peers);
        }
    }

    /// Becomes a replica of the first target that has every write.
    pub fn advance_failover(&mut self, peers: &mut Peers) {
        let Some(pending) = self.failover.as_mut().filter(|_| self.change.is_none() && self.primary.is_none()) else {
            return;
        };
        let (Failover { target, is_forced, .. }, stream) = (&pending.failover, &mut peers.stream);
        let is_ready = |replica: &&Replica| {
            replica.has(stream.write_offset, false)
                && target.as_ref().is_none_or(|target| target.is_same(&replica.address))
        };
        let is_late = pending.deadline.is_some_and(|deadline| deadline <= stream.store.now());
        let ready = stream.replicas.0.iter().find(is_ready).map(|replica| replica.address.clone());
        match ready.or(target.clone().filter(|_| is_late && *is_forced)) {
            Some(successor) => self.begin_change(Some(successor), None, peers),
            None if is_late => self.abort_failover("no replica caught up in time", None, peers),
            None if !std::mem::replace(&mut pending.has_asked, true) => stream.ask_for_confirmations(),
            None => {}
        }
    }
}

fn promote(Peers { stream, waits, last_replica, .. }: &mut Peers, log: &mut EffectLog) {
    stream.branch(stream.store.host.random_id());
    tracing::info!("This server is now a primary, from offset {} on", stream.history.offset);
    (stream.write_offset, *last_replica) = (stream.history.offset, stream.store.now());
    // The stream was another server's until now, so the merger cannot know which database it has selected.
    log.start_feed_afresh();
    waits.ask_afresh();
}
