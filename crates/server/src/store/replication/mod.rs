//! Replication, in both directions. All of it runs on the keeper's thread, except reading from the primary and sending a
//! snapshot. `docs/replication.md` is the map.

mod facts;
mod halt;
mod history;
mod line;
mod replicas;
mod roles;
mod transfer;
mod upstream;
mod waits;
mod wire;

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use bytes::Bytes;
use halt::Cause;
use hawker_commands::CommandError;
use hawker_config::{Config, Endpoint};
use hawker_engine::replication::{Demand, Event, Order, Request, Standing};
use hawker_engine::store::Requester;
use hawker_resp::encode_request;
pub use history::Position;
use history::{Fields, History};
pub use line::{Line, News};
use replicas::{Replicas, Stage};
use roles::{Handover, Switch};
use transfer::Transfer;
pub use upstream::Download;
use upstream::Upstream;
use waits::{Answers, Waits};

use super::Store;
use super::log::Log;

const CHORE_PERIOD: Duration = Duration::from_millis(100);
const PATROL_PERIOD: Duration = Duration::from_secs(1);

pub struct Replication {
    store: Arc<Store>,
    config: Arc<Config>,
    /// As the cores have been told.
    primary: Option<Endpoint>,
    told: Standing,
    /// While there is one, the stream is the primary's and not made of this server's effects.
    upstream: Option<Upstream>,
    history: History,
    /// Where the last write in this server's own stream ends. Pings may follow it.
    write_offset: u64,
    /// The stream was another server's until now, so the merger cannot know which database it has selected.
    needs_select: bool,
    replicas: Replicas,
    transfer: Option<Transfer>,
    /// Waits for the stream to come as far as a shutdown's snapshot.
    last_snapshot: Option<mpsc::Sender<Fields>>,
    waits: Waits,
    switch: Option<Switch>,
    failover: Option<Handover>,
    requests: VecDeque<(Request, Requester)>,
    /// They leave once INFO shows what they say.
    answers: Answers,
    last_patrol: Instant,
    last_ping: Instant,
    last_replica: Instant,
    /// Something has happened that [`Replication::work`] has yet to see.
    is_stirred: bool,
}

impl Replication {
    pub fn new(store: Arc<Store>, config: Arc<Config>) -> Replication {
        let (primary, now) = (config.replicaof.clone(), Instant::now());
        let replication = Replication {
            store,
            config,
            told: Standing { primary: primary.clone(), ..Standing::default() },
            upstream: primary.clone().map(Upstream::new),
            primary,
            history: History::new(),
            write_offset: 0,
            needs_select: false,
            replicas: Replicas::default(),
            transfer: None,
            last_snapshot: None,
            waits: Waits::default(),
            switch: None,
            failover: None,
            requests: VecDeque::new(),
            answers: Vec::new(),
            last_patrol: now,
            last_ping: now,
            last_replica: now,
            is_stirred: true,
        };
        replication.store.status().replication = replication.facts();
        replication
    }

    pub fn reconfigure(&mut self, config: Arc<Config>) {
        self.store.link_timeout_s.store(config.repl_timeout, Relaxed);
        self.history.append(b"", config.repl_backlog_size);
        (self.config, self.is_stirred) = (config, true);
    }

    pub fn take(&mut self, event: Event, log: &Log) {
        self.is_stirred = true;
        match event {
            Event::Request(Request::Wait(_), requester) if self.upstream.is_some() => {
                self.answers.push((requester, Err(CommandError::Demoted)));
            }
            Event::Request(Request::Wait(demand), requester) => self.waits.add(demand, Some(requester), log),
            Event::Request(request, requester) => self.requests.push_back((request, requester)),
            Event::EndWait { requester, with_error } => self.waits.end_early(requester, with_error, &mut self.answers),
            Event::Acknowledged(link) => {
                if self.replicas.confirm(&link) {
                    self.waits.ask_afresh();
                }
            }
            Event::LinkClosed => {}
            Event::Switched(number) => self.count_switched(number),
            Event::Applied => self.note_applied(),
            Event::ApplyFailed(what) => self.note_failed(what),
            Event::DropPrimary => {
                self.upstream.iter_mut().filter(|it| it.is_up()).for_each(|it| it.hang_up(Duration::ZERO))
            }
        }
    }

    /// Does all that is due. The primary's commands wait unless `may_apply`. Tells whether more writes are likely to
    /// follow that nobody is waiting for, so that it is better to let them gather.
    pub fn work(&mut self, log: &mut Log, may_apply: bool) -> bool {
        let has_fed = self.take_feed(log);
        if !std::mem::take(&mut self.is_stirred) && !self.is_active() {
            return false;
        }
        self.replicas.prune(&self.config);
        self.take_requests();
        self.advance_switch(log);
        if std::mem::take(&mut self.needs_select) {
            log.start_feed_afresh();
        }
        self.order_snapshot(log);
        self.advance_upstream(log, may_apply);
        self.advance_failover();
        if self.waits.review(self.write_offset, log, &self.replicas, &mut self.answers) {
            self.ask_for_confirmations();
        }
        self.keep_time();
        self.publish();
        has_fed && self.waits.is_empty()
    }

    /// How long the keeper may sleep if nothing comes.
    pub fn patience(&self) -> Duration {
        let until = |deadline: Instant| deadline.saturating_duration_since(Instant::now()).min(CHORE_PERIOD);
        match (self.is_stirred, self.is_active()) {
            (true, _) => Duration::ZERO,
            (false, true) => self.waits.next_deadline().map_or(CHORE_PERIOD, until),
            (false, false) => Duration::MAX,
        }
    }

    /// A snapshot on its way to a replica would hold up the shutdown.
    pub fn abandon_transfers(&mut self) {
        self.replicas.close_up_to(Stage::Receiving);
    }

    /// Gives the replicas `shutdown-timeout` to confirm the last writes.
    pub fn await_replicas(&mut self, log: &Log) {
        if self.upstream.is_none() && !self.replicas.0.is_empty() {
            tracing::info!("Waiting for the replicas to confirm the last writes");
            let timeout = Some(Duration::from_secs(self.config.shutdown_timeout));
            self.waits.add(Demand { replicas: 0, is_durable: false, needs_own_disk: false, timeout }, None, log);
            self.is_stirred = true;
        }
    }

    pub fn holds_up_shutdown(&self) -> bool {
        self.waits.holds_up_shutdown()
    }

    /// Whether the data is, or may become, the same as another server's.
    pub fn shares_data(&self) -> bool {
        self.history.is_kept() || self.primary.is_some()
    }

    /// Brings the place in the stream of a shutdown's snapshot, which has just been ordered, if that can be told exactly.
    /// With it the server can start as a replica, and resume.
    pub fn locate_last_snapshot(&mut self, log: &mut Log) -> mpsc::Receiver<Fields> {
        let (sender, receiver) = mpsc::channel();
        if self.is_steady() && self.upstream.is_some() {
            _ = sender.send(self.history.fields());
        } else if self.is_steady() && self.history.is_kept() {
            log.await_cut();
            self.last_snapshot = Some(sender);
        }
        receiver
    }

    /// Whether a snapshot that is ordered now has a place in the stream.
    fn is_steady(&self) -> bool {
        self.switch.is_none() && self.upstream.as_ref().is_none_or(|upstream| !upstream.is_applying())
    }

    /// The server starts with a snapshot's data.
    pub fn start_at(&mut self, position: Position) {
        if let Some(history) = position.into_history().filter(|_| self.upstream.is_some()) {
            self.history = history;
        }
    }

    fn is_active(&self) -> bool {
        self.shares_data()
            || self.switch.is_some()
            || self.transfer.is_some()
            || !self.replicas.0.is_empty()
            || !self.waits.is_empty()
    }

    fn take_feed(&mut self, log: &mut Log) -> bool {
        let (mut bytes, cut_at) = log.take_feed();
        let has_fed = !bytes.is_empty() && self.history.is_kept();
        if self.upstream.is_some() {
            // As by an EXEC that writes after its own REPLICAOF. Those of a writable replica are meant to stay local.
            if has_fed && self.config.replica_read_only {
                self.start_over(Cause::Fault, "this server has taken a write of its own".into());
            }
            return false;
        }
        if let Some(cut_at) = cut_at {
            self.pass_on_writes(bytes.split_to(cut_at));
            match self.last_snapshot.take() {
                Some(sender) => _ = sender.send(self.history.fields()),
                None => self.send_snapshot(),
            }
        }
        self.pass_on_writes(bytes);
        has_fed
    }

    fn pass_on_writes(&mut self, bytes: Bytes) {
        if !bytes.is_empty() {
            self.pass_on(bytes);
            self.write_offset = self.history.offset;
        }
    }

    fn pass_on(&mut self, bytes: Bytes) {
        self.history.append(&bytes, self.config.repl_backlog_size);
        self.replicas.feed(&bytes);
    }

    fn say(&mut self, words: &[&str]) {
        let mut command = Vec::new();
        encode_request(&mut command, words);
        self.pass_on(command.into());
    }

    fn ask_for_confirmations(&mut self) {
        self.say(&["REPLCONF", "GETACK", "*"]);
    }

    fn keep_time(&mut self) {
        let now = Instant::now();
        if now - self.last_patrol >= PATROL_PERIOD {
            self.last_patrol = now;
            self.replicas.patrol(&self.config);
        }
        // A ping during a change of role would put this server ahead of its successor.
        let is_settled_primary = self.primary.is_none() && self.switch.is_none() && self.failover.is_none();
        if self.replicas.0.is_empty() {
            self.last_ping = now;
        } else {
            self.last_replica = now;
        }
        if is_settled_primary && (now - self.last_ping).as_secs() >= self.config.repl_ping_replica_period {
            self.last_ping = now;
            self.say(&["PING"]);
        }
        let is_unused = (1..=(now - self.last_replica).as_secs()).contains(&self.config.repl_backlog_ttl);
        if is_settled_primary && is_unused && self.history.is_kept() && self.transfer.is_none() {
            tracing::info!("Freeing the backlog, after repl-backlog-ttl without a replica");
            self.history.forget();
            self.begin_switch(None, None);
        }
    }

    fn standing(&self) -> Standing {
        Standing {
            primary: self.primary.clone(),
            is_link_up: self.upstream.as_ref().is_some_and(Upstream::is_up),
            is_feeding: self.shares_data(),
            is_failing_over: self.failover.is_some(),
            good_replicas: self.replicas.good_count(&self.config),
        }
    }

    /// Tells the cores, then INFO, and then the clients that wait.
    fn publish(&mut self) {
        let standing = self.standing();
        if standing != self.told {
            (0..self.store.core_count()).for_each(|core| self.store.order(core, Order::Stand(standing.clone())));
            self.told = standing;
        }
        let facts = self.facts();
        self.store.status().replication = facts;
        for (requester, answer) in self.answers.drain(..) {
            self.store.order(requester.core().index(), Order::Answer(requester, answer));
        }
    }
}
