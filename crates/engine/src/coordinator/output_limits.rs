//! The limits on what a client leaves unread, which hold before a reply is built.
//!
//! Shards build a connection's replies at the same time, so they charge each large one to a budget that they share with
//! its coordinator. A reply that would break the budget is not built, and its client is closed.

use std::sync::Arc;

use hawker_config::{Config, OutputLimit};
use hawker_resp::{Budget, BufferChain};

use super::connection::{Connection, State};
use super::login::UNAUTHENTICATED_OUTPUT_BYTES_MAX;
use super::patrol::client_limit_bytes;
use super::replies::Sort;
use super::{ConnectionId, Coordinator};
use crate::message::{OpFlags, ReplyTo};
use crate::site::Site;

const NO_LIMIT: OutputLimit = OutputLimit { hard_bytes: u64::MAX, soft_bytes: 0, soft_seconds: 0 };
/// A connection with a limit starts with so many commands in flight. The pops among them take their elements even if
/// the client is then closed, so it gets more only while its replies prove to be small.
const FIRST_LIMITED_WINDOW: u32 = 16;

/// A coordinator's end of a connection's budget.
pub(super) struct OutputBudget {
    shared: Arc<Budget>,
    limit_bytes: u64,
    /// The part of the charges that is for replies that have come here.
    arrived_bytes: usize,
}

impl Connection {
    fn output_limit(&self, config: &Config) -> OutputLimit {
        if self.login.needs_password && !self.login.was_authenticated {
            return OutputLimit { hard_bytes: UNAUTHENTICATED_OUTPUT_BYTES_MAX, soft_bytes: 0, soft_seconds: 0 };
        }
        // The store applies a replica's limit, since it holds a part of what the replica is owed.
        if self.link().is_some() || self.is_replaying() {
            return NO_LIMIT;
        }
        let limits = &config.client_output_buffer_limit;
        if self.subscriptions.is_some() { limits.pubsub } else { limits.normal }
    }

    /// Where no limit is set, a client's commands wait while it has much left to read.
    #[inline]
    pub(super) fn is_far_ahead_of_reader(&self, site: &Site) -> bool {
        self.unsent_bytes() > site.bounds.unread_bytes && self.output_limit(&site.config).hard_bytes == 0
    }

    fn is_over_output_limit(&mut self, site: &Site) -> bool {
        let (limit, unsent_bytes) = (self.output_limit(&site.config), self.unsent_bytes() as u64);
        if limit.soft_bytes == 0 || unsent_bytes < limit.soft_bytes {
            self.over_soft_limit_since_ns = None;
        } else {
            let since_ns = *self.over_soft_limit_since_ns.get_or_insert(site.time.monotonic_ns);
            if site.time.monotonic_ns - since_ns > limit.soft_seconds * 1_000_000_000 {
                return true;
            }
        }
        limit.hard_bytes > 0 && unsent_bytes >= limit.hard_bytes
    }

    /// Brings the budget up to date before commands are sent.
    #[inline]
    pub(super) fn review_budget(&mut self, site: &Site) {
        if site.limits_output || self.subscriptions.is_some() || self.budget.is_some() {
            self.set_budget(site);
        }
    }

    fn set_budget(&mut self, site: &Site) {
        let hard_bytes = Some(self.output_limit(&site.config).hard_bytes).filter(|&bytes| bytes > 0);
        let evicted_bytes = client_limit_bytes(site).filter(|_| !self.details.no_evict && !self.is_replaying());
        let limit_bytes = hard_bytes.into_iter().chain(evicted_bytes).min().unwrap_or(u64::MAX);
        self.op_flags.set(OpFlags::BUDGETED, limit_bytes < u64::MAX);
        if self.budget.is_none() && limit_bytes < u64::MAX {
            // The last connection with this id had all its answers before the id was free.
            let shared = site.gauges.reply_budget(site.core, self.id).clone();
            shared.reset();
            self.budget = Some(Box::new(OutputBudget { shared, limit_bytes: 0, arrived_bytes: 0 }));
            self.window = self.window.min(FIRST_LIMITED_WINDOW);
        }
        if let Some(budget) = self.budget.as_mut().filter(|budget| budget.limit_bytes != limit_bytes) {
            budget.limit_bytes = limit_bytes;
            budget.shared.set_limit(limit_bytes);
        }
        self.settle_budget();
    }

    /// Makes the charge for the replies that have come here equal to what is unsent of them.
    #[inline]
    pub(super) fn settle_budget(&mut self) {
        if let Some(budget) = &mut self.budget {
            let unsent_bytes = self.replies.unsent_bytes() + self.writing_bytes;
            let earlier_bytes = std::mem::replace(&mut budget.arrived_bytes, unsent_bytes);
            if earlier_bytes != unsent_bytes {
                budget.shared.charge(unsent_bytes as i64 - earlier_bytes as i64);
            }
        }
    }

    /// Keeps so few commands in flight that replies of this size would take half of what it may leave unread.
    fn narrow_window(&mut self, site: &Site, reply_bytes: usize) {
        let limit_bytes = self.budget.as_ref().map_or(u64::MAX, |budget| budget.limit_bytes);
        let fitting = limit_bytes.min(site.bounds.unread_bytes as u64) / 2 / reply_bytes.max(1) as u64;
        self.window = fitting.clamp(1, self.window.into()) as u32;
    }
}

impl Coordinator {
    /// Takes a shard's reply that does not lie in its parcel.
    pub fn answer_large(&mut self, site: &mut Site, reply_to: ReplyTo, chain: Box<BufferChain>, is_charged: bool) {
        let (connection, reply_bytes) = (self.connection(reply_to.connection), chain.len());
        if let Some(budget) = connection.budget.as_mut().filter(|_| is_charged) {
            budget.arrived_bytes += reply_bytes;
        }
        connection.narrow_window(site, reply_bytes);
        if connection.is_blocked_in(reply_to.slot) {
            connection.replies.append_large(*chain, Sort::Reply);
            self.answer(reply_to, b"");
        } else if connection.forsaken == Some(reply_to.slot) {
            self.answer(reply_to, b"");
        } else {
            connection.replies.fill_large(reply_to.slot, chain);
            self.count_answer(reply_to.connection);
        }
        self.note_client_growth(site, reply_bytes);
    }

    /// A shard has not built a reply, because it is muted or would have broken the budget.
    pub fn answer_refused(&mut self, site: &mut Site, reply_to: ReplyTo) {
        let connection = self.connection(reply_to.connection);
        if connection.forsaken != Some(reply_to.slot) && connection.replies.wants(reply_to.slot, Sort::Reply) {
            let limit_bytes = connection.budget.as_ref().map(|budget| budget.limit_bytes);
            if limit_bytes == Some(connection.output_limit(&site.config).hard_bytes) {
                self.close_for_output_limit(site, reply_to.connection);
            } else {
                self.evict_client(site, reply_to.connection);
            }
        }
        self.answer(reply_to, b"");
    }

    #[inline]
    pub(super) fn enforce_output_limit(&mut self, site: &mut Site, id: ConnectionId) {
        let connection = self.connection(id);
        if connection.state < State::Aborting && connection.is_over_output_limit(site) {
            self.close_for_output_limit(site, id);
        }
    }

    #[cold]
    fn close_for_output_limit(&mut self, site: &mut Site, id: ConnectionId) {
        tracing::warn!(client = self.connection(id).client.0, "closing a client that reached its output buffer limit");
        site.stats.counters.client_output_buffer_limit_disconnections += 1;
        self.stop(site, id, State::Aborting);
    }
}
