//! Deciding what to do with one request: refuse it, queue it, run it here or send it to the shards.

use hawker_commands::{CommandError, Flags, Row};
use hawker_resp::{Args, Protocol};

use super::commands::{Timing, command_table, server_command};
use super::connection::{Connection, ReplyMode, State};
use super::replies::Sort;
use super::{ConnectionId, Coordinator, busy, replication, restricted};
use crate::Restrictions;
use crate::site::Site;

/// What a connection does after a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Flow {
    Next,
    /// The next request waits until everything in flight is answered.
    Fence,
    /// This request has not run, and waits until everything in flight is answered.
    Retry,
    /// This request has not run, and waits until the server's restrictions change.
    Suspend,
}

impl Flow {
    #[inline]
    pub fn has_run(self) -> bool {
        matches!(self, Flow::Next | Flow::Fence)
    }
}

/// All that a RESP2 connection may send while it has subscriptions.
const ALLOWED_WHEN_SUBSCRIBED: [&str; 9] =
    ["subscribe", "psubscribe", "ssubscribe", "unsubscribe", "punsubscribe", "sunsubscribe", "ping", "quit", "reset"];

impl Coordinator {
    #[inline]
    pub(super) fn dispatch(&mut self, site: &mut Site, id: ConnectionId, args: Args) -> Flow {
        let found = site.table.find(args);
        let connection = self.connection(id);
        match found {
            Ok(row)
                if connection.is_plain
                    && site.restrictions.is_empty()
                    && row.is_plain
                    && row.check_arity(args).is_ok() =>
            {
                connection.last_command = Some(row.id);
                connection.send(site, row, args)
            }
            found => self.dispatch_with_care(site, id, found, args),
        }
    }

    #[inline(never)]
    fn dispatch_with_care(
        &mut self,
        site: &mut Site,
        id: ConnectionId,
        found: Result<&Row, CommandError>,
        args: Args,
    ) -> Flow {
        let connection = self.connection(id);
        // Hawker logs commands under their original names, and Redis under those of `rename-command`.
        let may_be_renamed = connection.is_replaying() && !site.config.declarations.renamed_commands.is_empty();
        let found = if may_be_renamed { command_table().find(args).or(found) } else { found };
        connection.set_muted(matches!(connection.reply_mode, ReplyMode::Off | ReplyMode::Skipping));
        connection.last_command = found.as_ref().ok().map(|row| row.id);
        let flow = match found {
            Ok(row) if connection.is_replaying() && row.check_arity(args).is_ok() => {
                return self.replay(site, id, row, args);
            }
            // The client of the slow script itself is not refused, and nor is any other whose replies wait for it.
            Ok(_) if site.busy().is_some() && connection.in_flight > 0 => Flow::Retry,
            Ok(row) => match self.admit(site, id, row, args) {
                Ok(()) if self.connection(id).must_wait(site, row) => Flow::Suspend,
                Ok(()) if site.restrictions.intersects(restricted::LIMITS) && self.connection(id).link().is_none() => {
                    self.run_restricted(site, id, row, args)
                }
                Ok(()) => self.run(site, id, row, args),
                Err(error) => self.reject(site, id, Some(row), error),
            },
            Err(_) if is_http(args.at(0)) => {
                tracing::warn!(
                    "closing a client that sent an HTTP request: a web page may be trying to reach this port"
                );
                self.stop(site, id, State::Aborting);
                Flow::Fence
            }
            Err(error) => self.reject(site, id, None, error),
        };
        let connection = self.connection(id);
        if flow.has_run() {
            connection.reply_mode = match connection.reply_mode {
                ReplyMode::SkipNext => ReplyMode::Skipping,
                ReplyMode::Skipping => ReplyMode::Skipped,
                ReplyMode::Skipped => ReplyMode::On,
                lasting => lasting,
            };
            connection.end_command(site);
        }
        // A reply that was written here, or a request that was queued, is checked before the next is.
        self.enforce_input_limit(site, id);
        self.enforce_output_limit(site, id);
        let connection = self.connection(id);
        let must_stop = flow == Flow::Next && connection.is_far_ahead_of_reader(site);
        if must_stop || connection.state > State::InputEnded { Flow::Fence } else { flow }
    }

    /// Runs a command from a log or a primary, which nothing refuses or holds back.
    #[inline]
    fn replay(&mut self, site: &mut Site, id: ConnectionId, row: &Row, args: Args) -> Flow {
        let connection = self.connection(id);
        let is_shown =
            site.restrictions.contains(Restrictions::MONITORED) && connection.is_follower() && !connection.queues(row);
        let flow = if row.is_plain && connection.queue.is_none() {
            connection.send(site, row, args)
        } else {
            self.run(site, id, row, args)
        };
        if is_shown && flow.has_run() {
            let connection = self.connection(id);
            connection.show_to_monitors(site, connection.db, row, args);
        }
        flow
    }

    /// The checks that come before a command is run or queued.
    fn admit(&mut self, site: &mut Site, id: ConnectionId, row: &Row, args: Args) -> Result<(), CommandError> {
        let connection = self.connection(id);
        row.check_arity(args)?;
        if connection.link().is_some() && row.flags.intersects(Flags::WRITE | Flags::READONLY | Flags::MAY_REPLICATE) {
            return Err(CommandError::MonitorUsesKeys);
        }
        connection.authorize(site, row, args)?;
        if connection.details.takes_redirects {
            connection.redirect_to_primary(site, row, args)?;
        }
        busy::admit(site, row, args)?;
        if site.restrictions.contains(Restrictions::LOADING)
            && !connection.flags_of(site, row, args).all.contains(Flags::LOADING)
            && !busy::may_end_script(site, row)
        {
            return Err(CommandError::Loading);
        }
        if let Some(reason) = site.disk_failure.clone()
            && (row.name == "ping" || connection.flags_of(site, row, args).any.contains(Flags::WRITE))
        {
            return Err(CommandError::DiskFailed((*reason).into()));
        }
        if site.restrictions.intersects(replication::REFUSALS) {
            let flags = connection.flags_of(site, row, args);
            replication::admit(site, flags)?;
        }
        if connection.queue.is_some() && row.flags.contains(Flags::NO_MULTI) {
            return Err(CommandError::NotInTransaction);
        }
        if connection.subscriptions.is_some()
            && connection.protocol == Protocol::Resp2
            && !ALLOWED_WHEN_SUBSCRIBED.contains(&row.name)
        {
            return Err(CommandError::Subscribed(row.name));
        }
        Ok(())
    }

    pub(super) fn run(&mut self, site: &mut Site, id: ConnectionId, row: &Row, args: Args) -> Flow {
        let connection = self.connection(id);
        let timing = if row.is_data() { None } else { Some(server_command(row).timing) };
        if connection.queues(row)
            && let Some(queue) = &mut connection.queue
        {
            queue.push(site, row, args);
            self.append(id, Sort::Reply, |reply| reply.raw(b"+QUEUED\r\n"));
            return Flow::Next;
        }
        match timing {
            None if row.name == "ping"
                && args.len() <= 2
                && connection.subscriptions.is_some()
                && connection.protocol == Protocol::Resp2 =>
            {
                site.stats.command(row.id).record(0, false);
                self.append(id, Sort::Reply, |reply| {
                    reply.array(2);
                    reply.bulk(b"pong");
                    reply.bulk(args.get(1).unwrap_or_default());
                });
                Flow::Next
            }
            None if row.migrates && connection.in_flight > 0 => Flow::Retry,
            None if row.migrates => self.call(site, id, row, args, None),
            None => connection.send(site, row, args),
            Some(Timing::Fenced | Timing::FencedControl) if connection.in_flight > 0 => Flow::Retry,
            Some(_) => self.call(site, id, row, args, None),
        }
    }

    #[cold]
    pub(super) fn reject(
        &mut self,
        site: &mut Site,
        id: ConnectionId,
        row: Option<&Row>,
        mut error: CommandError,
    ) -> Flow {
        let connection = self.connection(id);
        if let Some(queue) = &mut connection.queue {
            queue.is_spoilt = true;
        }
        if let Some(row) = row {
            site.stats.command(row.id).rejected += 1;
            if row.name == "exec" {
                connection.queue = None;
                connection.unwatch();
                if !matches!(error, CommandError::Redirect(_)) {
                    let reason = error.to_string();
                    error = CommandError::ExecRefused(reason.strip_prefix("ERR ").unwrap_or(&reason).into());
                }
            }
        }
        self.fail(site, id, &error);
        Flow::Next
    }
}

impl Connection {
    /// Whether the command joins a transaction instead of running.
    pub(super) fn queues(&self, row: &Row) -> bool {
        self.queue.is_some() && (row.is_data() || !server_command(row).timing.skips_queue())
    }

    fn must_wait(&self, site: &Site, row: &Row) -> bool {
        site.restrictions.contains(Restrictions::SHUTTING_DOWN)
            && row.name != "shutdown"
            && self.link().is_none()
            && !busy::may_end_script(site, row)
    }
}

/// A browser can be made to post a form to this port, and the form's body would then run as commands.
fn is_http(name: &[u8]) -> bool {
    hawker_commands::is(name, "post") || hawker_commands::is(name, "host:")
}
