//! Replication, in both directions. Only reading from the primary and sending a snapshot run as tasks.
//! `docs/replication.md` is the map.

mod facts;
mod halt;
mod replicas;
mod roles;
mod stream;
mod transfer;
mod upstream;
mod waits;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use hawker_commands::CommandError;
use hawker_config::Config;
use hawker_engine::replication::{ReplicationEvent, ReplicationNotice, ReplicationRequest, WaitRequest};
use hawker_engine::store::SnapshotPiece;
use hawker_keyspace::DbIndex;
use replicas::ReplicaStage;
use roles::{Peers, Roles};
use stream::Stream;
use transfer::Transfer;
use upstream::{SnapshotStage, Upstream};
use waits::Waits;

use crate::disk::File;
use crate::handle::StoreHandle;
use crate::history::{Fields, Position};
use crate::input::{Input, JobOutput, LoadError, RoleOrder};
use crate::log::EffectLog;
use crate::mailbox::Mailbox;
use crate::primary_link::{LinkEvent, PrimaryLink};
use crate::time::Instant;

const CHORE_PERIOD: Duration = Duration::from_millis(100);
const CRON_PERIOD: Duration = Duration::from_secs(1);

/// What a full resync needs a job for.
#[derive(Clone, Copy)]
pub enum ResyncNeed {
    Check,
    Load,
    Send,
}

pub struct Replication {
    roles: Roles,
    peers: Peers,
    transfer: Option<Transfer>,
    /// Waits for the stream to come as far as a shutdown's snapshot.
    last_snapshot: Option<Arc<Mailbox<Fields>>>,
    last_cron: Instant,
    last_ping: Instant,
    /// Something has happened that [`Replication::work`] has yet to see.
    is_dirty: bool,
}

impl Replication {
    pub fn new(store: Arc<StoreHandle>, config: Arc<Config>) -> Replication {
        let (roles, now) = (Roles::new(config.replicaof.clone()), store.now());
        let peers = Peers {
            upstream: roles.primary.clone().map(|primary| Upstream::new(store.clone(), primary)),
            stream: Stream::new(store.clone(), config),
            waits: Waits::default(),
            answers: Vec::new(),
            last_replica: now,
        };
        store.status().replication = facts::of(&roles, &peers);
        Replication {
            roles,
            peers,
            transfer: None,
            last_snapshot: None,
            last_cron: now,
            last_ping: now,
            is_dirty: true,
        }
    }

    pub fn reconfigure(&mut self, config: Arc<Config>) {
        let stream = &mut self.peers.stream;
        stream.store.link_timeout_s.store(config.repl_timeout, Relaxed);
        stream.history.append(b"", config.repl_backlog_size);
        (stream.config, self.is_dirty) = (config, true);
    }

    pub fn take(&mut self, event: ReplicationEvent, log: &EffectLog) {
        self.is_dirty = true;
        let Peers { stream, upstream, waits, answers, .. } = &mut self.peers;
        let now = stream.store.now();
        const APPLYING: &str = "the role does not change while commands run";
        match event {
            ReplicationEvent::Request(ReplicationRequest::Wait(_), requester) if upstream.is_some() => {
                answers.push((requester, Err(CommandError::Demoted)));
            }
            ReplicationEvent::Request(ReplicationRequest::Wait(wanted), requester) => {
                waits.add(wanted, Some(requester), log, now)
            }
            ReplicationEvent::Request(request, requester) => self.roles.requests.push_back((request, requester)),
            ReplicationEvent::EndWait { requester, with_error } => waits.end_early(requester, with_error, answers, now),
            ReplicationEvent::Acknowledged(link) => {
                if stream.replicas.confirm(&link, now) {
                    waits.ask_afresh();
                }
            }
            ReplicationEvent::LinkClosed => {}
            ReplicationEvent::RoleChanged(number) => self.roles.count_role_changed(number),
            ReplicationEvent::Applied => upstream.as_mut().expect(APPLYING).note_applied(stream),
            ReplicationEvent::ApplyFailed(what) => upstream.as_mut().expect(APPLYING).note_failed(&what, stream),
            ReplicationEvent::DropPrimary => {
                upstream.iter_mut().filter(|it| it.is_up()).for_each(|it| it.hang_up(Duration::ZERO))
            }
        }
    }

    pub fn take_order(&mut self, order: RoleOrder) {
        (self.roles.order, self.is_dirty) = (Some(order), true);
    }

    pub fn take_link_event(&mut self, link: &Arc<PrimaryLink>, event: LinkEvent) {
        let Peers { upstream, stream, .. } = &mut self.peers;
        if let Some(change) = upstream.as_mut().and_then(|upstream| upstream.take_event(link, event, stream)) {
            self.roles.note_link_change(change, &mut self.peers);
        }
    }

    /// Does all that is due. The primary's commands wait unless `may_apply`. Tells whether more writes are likely to
    /// follow that nobody is waiting for, so that it is better to let them gather.
    pub fn work(&mut self, log: &mut EffectLog, may_apply: bool) -> bool {
        let has_fed = self.take_feed(log);
        if !(std::mem::take(&mut self.is_dirty) | std::mem::take(&mut self.roles.is_dirty) || self.is_active()) {
            return false;
        }
        let now = self.peers.stream.store.now();
        self.peers.stream.replicas.prune(&self.peers.stream.config, now);
        self.roles.take_requests(&mut self.peers);
        let fulfilled = self.roles.advance_order(&mut self.peers);
        self.roles.advance_change(&mut self.peers, log);
        self.order_snapshot(log);
        self.advance_upstream(log, may_apply);
        self.roles.advance_failover(&mut self.peers);
        let Peers { stream, waits, answers, .. } = &mut self.peers;
        // In a pause the replicas confirm by themselves, since asking would move the offset.
        if waits.review(stream, log, answers, now) && !self.roles.is_paused {
            stream.ask_for_confirmations();
        }
        self.keep_time(now);
        self.publish();
        fulfilled.inspect(|order| order.done.send(self.peers.stream.history.offset));
        has_fed && self.peers.waits.is_empty()
    }

    /// How long the store may sleep if nothing comes.
    pub fn poll_timeout(&self) -> Duration {
        let until = |deadline: Instant| (deadline - self.peers.stream.store.now()).min(CHORE_PERIOD);
        match (self.is_dirty || self.roles.is_dirty, self.is_active()) {
            (true, _) => Duration::ZERO,
            (false, true) => self.peers.waits.next_deadline().map_or(CHORE_PERIOD, until),
            (false, false) => Duration::MAX,
        }
    }

    /// A snapshot on its way to a replica would hold up the shutdown.
    pub fn abandon_transfers(&mut self) {
        self.peers.stream.replicas.close_up_to(ReplicaStage::Receiving);
    }

    /// Gives the replicas `shutdown-timeout` to confirm the last writes.
    pub fn await_replicas(&mut self, log: &EffectLog) {
        let Peers { stream, upstream, waits, .. } = &mut self.peers;
        if upstream.is_none() && !stream.replicas.0.is_empty() {
            tracing::info!("Waiting for the replicas to confirm the last writes");
            let timeout = Some(Duration::from_secs(stream.config.shutdown_timeout));
            let wanted = WaitRequest { replicas: 0, is_durable: false, needs_own_disk: false, timeout };
            waits.add(wanted, None, log, stream.store.now());
            self.is_dirty = true;
        }
    }

    pub fn holds_up_shutdown(&self) -> bool {
        self.peers.waits.holds_up_shutdown()
    }

    /// Whether the data is, or may become, the same as another server's.
    pub fn shares_data(&self) -> bool {
        self.roles.shares_data(&self.peers)
    }

    /// Brings the place in the stream of a shutdown's snapshot, which has just been ordered, if that can be told exactly.
    /// With it the server can start as a replica, and resume.
    pub fn locate_last_snapshot(&mut self, log: &mut EffectLog) -> Arc<Mailbox<Fields>> {
        let (place, history) = (Arc::new(Mailbox::default()), &self.peers.stream.history);
        if self.is_steady() && self.peers.upstream.is_none() && history.is_kept() {
            log.await_cut();
            self.last_snapshot = Some(place.clone());
        } else {
            place.send(if self.is_steady() { history.fields() } else { Fields::new() });
        }
        place
    }

    /// The server starts with a snapshot's data.
    pub fn start_at(&mut self, position: Position) {
        if let Some(history) = position.into_history().filter(|_| self.peers.upstream.is_some()) {
            (self.peers.stream.history, self.is_dirty) = (history, true);
        }
    }

    pub fn resync_need(&self) -> Option<ResyncNeed> {
        let is_waiting = self.peers.stream.replicas.count(|replica| replica.stage == ReplicaStage::Waiting) > 0;
        match self.peers.upstream.as_ref().and_then(Upstream::snapshot_stage) {
            Some(SnapshotStage::Checked) => Some(ResyncNeed::Load),
            Some(_) => Some(ResyncNeed::Check),
            None => is_waiting.then_some(ResyncNeed::Send),
        }
    }

    /// Here and in [`Replication::begin_load`], there is no file if the server has turned away from its primary since.
    pub fn begin_check(&mut self) -> Option<Arc<dyn File>> {
        self.peers.upstream.as_mut()?.begin_check()
    }

    pub fn end_check(&mut self, result: Result<(), LoadError>) {
        if let Some(upstream) = &mut self.peers.upstream {
            upstream.end_check(result);
        }
        self.is_dirty = true;
    }

    pub fn begin_load(&mut self) -> Option<Arc<dyn File>> {
        self.is_dirty = true;
        self.peers.upstream.as_mut()?.begin_load(&mut self.peers.stream)
    }

    pub fn end_load(&mut self, result: Result<DbIndex, LoadError>) {
        let upstream = self.peers.upstream.as_mut().expect("the role does not change during a load");
        upstream.end_load(result, &mut self.peers.stream.history);
        self.is_dirty = true;
    }

    /// Starts the job, which ends with [`Input::Finished`]. The shards' pieces are to go to the result.
    pub fn begin_transfer(&mut self) -> Arc<Mailbox<SnapshotPiece>> {
        let pieces = Arc::<Mailbox<_>>::default();
        (self.transfer, self.is_dirty) = (Some(Transfer::new(pieces.clone())), true);
        pieces
    }

    pub fn end_transfer(&mut self) {
        let Peers { stream, waits, .. } = &mut self.peers;
        stream.replicas.end_transfer(stream.store.now());
        waits.ask_afresh();
        self.is_dirty = true;
    }

    /// Whether a snapshot that is ordered now has a place in the stream.
    fn is_steady(&self) -> bool {
        !self.roles.is_changing() && self.peers.upstream.as_ref().is_none_or(|upstream| !upstream.is_applying())
    }

    fn is_active(&self) -> bool {
        self.shares_data()
            || self.roles.is_changing()
            || self.transfer.is_some()
            || !self.peers.stream.replicas.0.is_empty()
            || !self.peers.waits.is_empty()
    }

    fn take_feed(&mut self, log: &mut EffectLog) -> bool {
        let ((mut bytes, cut_at), stream) = (log.take_feed(), &mut self.peers.stream);
        let has_fed = !bytes.is_empty() && stream.history.is_kept();
        if let Some(upstream) = &mut self.peers.upstream {
            // As by an EXEC that writes after its own REPLICAOF. Those of a writable replica are meant to stay local.
            if has_fed && stream.config.replica_read_only {
                const REASON: &str = "this server has taken a write of its own";
                upstream.start_over(REASON.into(), stream);
                if !self.roles.is_changing() {
                    self.roles.abort_failover(REASON, None, &mut self.peers);
                }
            }
            return false;
        }
        if let Some(cut_at) = cut_at {
            stream.pass_on_writes(bytes.split_to(cut_at));
            match self.last_snapshot.take() {
                Some(place) => place.send(stream.history.fields()),
                None => self.transfer.take().expect("a snapshot was ordered").send(stream),
            }
        }
        stream.pass_on_writes(bytes);
        has_fed
    }

    /// Orders the snapshot for replicas, at a moment when its place in the stream can be told.
    fn order_snapshot(&mut self, log: &mut EffectLog) {
        let is_steady = self.is_steady();
        let Some(mut transfer) = self.transfer.take_if(|transfer| is_steady && !transfer.is_ordered()) else { return };
        let stream = &mut self.peers.stream;
        let Some(starts_feeding) = transfer.order(stream) else {
            return stream.store.host.post(Input::Finished(Ok(JobOutput::Nothing)));
        };
        if self.peers.upstream.is_some() {
            // The same core gets the primary's next commands after this.
            return transfer.send(stream);
        }
        if starts_feeding && !stream.history.is_kept() {
            stream.history.keep(stream.store.host.random_id());
        }
        log.await_cut();
        self.transfer = Some(transfer);
    }

    fn advance_upstream(&mut self, log: &EffectLog, may_apply: bool) {
        let (Some(upstream), stream) = (&mut self.peers.upstream, &self.peers.stream) else { return };
        upstream.halt_if_due();
        if may_apply && !self.roles.is_changing() {
            upstream.dial_if_due(stream, self.roles.is_failing_over());
        }
        // What the log cannot write would pile up in memory. A change of role waits for the last commands, though.
        if may_apply && (log.failure().is_none() || self.roles.is_changing()) {
            upstream.apply_next(&stream.history);
        }
        upstream.confirm_synced(&stream.history, log);
    }

    fn keep_time(&mut self, now: Instant) {
        let (roles, Peers { stream, last_replica, .. }) = (&mut self.roles, &mut self.peers);
        if now - self.last_cron >= CRON_PERIOD {
            self.last_cron = now;
            stream.replicas.cron(&stream.config, now);
        }
        // A ping during a change of role would put this server ahead of its successor.
        let is_settled_primary =
            roles.primary.is_none() && !roles.is_changing() && !roles.is_failing_over() && !roles.is_paused;
        if stream.replicas.0.is_empty() {
            self.last_ping = now;
        } else {
            *last_replica = now;
        }
        // A cluster takes a replica at offset 0 for one that is still loading, and sends it no readers.
        let is_first = stream.config.cluster_enabled
            && stream.history.offset == 0
            && stream.replicas.count(|replica| replica.stage == ReplicaStage::Online) > 0;
        let is_due = (now - self.last_ping).as_secs() >= stream.config.repl_ping_replica_period;
        if is_settled_primary && (is_due || is_first) {
            self.last_ping = now;
            stream.say(&["PING"]);
        }
        let is_unused = (1..=(now - *last_replica).as_secs()).contains(&stream.config.repl_backlog_ttl);
        if is_settled_primary && is_unused && stream.history.is_kept() && self.transfer.is_none() {
            tracing::info!("Freeing the backlog, after repl-backlog-ttl without a replica");
            stream.forget();
            roles.begin_change(None, None, &mut self.peers);
        }
    }

    /// Tells the cores, then INFO, and then the clients that wait.
    fn publish(&mut self) {
        let (role, store) = (self.roles.role(&self.peers), &self.peers.stream.store);
        if role != self.roles.told {
            (0..store.core_count()).for_each(|core| store.order(core, ReplicationNotice::SetRole(role.clone())));
            self.roles.told = role;
        }
        let facts = facts::of(&self.roles, &self.peers);
        store.status().replication = facts;
        for (requester, answer) in self.peers.answers.drain(..) {
            store.order(requester.core().index(), ReplicationNotice::Answer(requester, answer));
        }
    }
}
