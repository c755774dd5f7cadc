//! CLIENT: naming, listing, unblocking and closing connections.

use hawker_acl::UserId;
use hawker_commands::prelude::*;
use hawker_resp::parse_integer;

use super::{ADMIN, ANY_TIME, ServerCommand, Timing};
use crate::Origin;
use crate::audience::Kind;
use crate::coordinator::call::Call;
use crate::coordinator::connection::{Connection, ReplyMode, State};
use crate::coordinator::pause;
use crate::coordinator::tracking::Mode;
use crate::message::ClientId;
use crate::site::Site;
use crate::survey::{Question, Report};

pub(super) const COMMANDS: &[ServerCommand] = &[
    ServerCommand::of(Command::container("client")).docs("2.4.0", "", "Asks about connections, and changes them."),
    ServerCommand::new("client|id", 2, ANY_TIME, id).timing(Timing::AtOnce).docs("5.0.0", "", "Gives the connection's id."),
    ServerCommand::new("client|getname", 2, ANY_TIME, getname).timing(Timing::AtOnce).docs("2.6.9", "", "Gives the connection's name."),
    ServerCommand::new("client|setname", 3, ANY_TIME, setname).docs("2.6.9", "connection-name", "Names the connection."),
    ServerCommand::new("client|setinfo", 4, ANY_TIME, setinfo)
        .docs("7.2.0", "<LIB-NAME libname|LIB-VER libver>", "Says which library the client uses."),
    ServerCommand::new("client|info", 2, ANY_TIME, info).docs("6.2.0", "", "Describes the connection."),
    ServerCommand::new("client|list", -2, ADMIN, list).docs(
        "2.4.0",
        "[TYPE <NORMAL|MASTER|REPLICA|PUBSUB>] [ID client-id:int [client-id:int ...]]",
        "Describes the open connections.",
    ),
    ServerCommand::new("client|kill", -3, ADMIN, kill).docs(
        "2.4.0",
        "[ID client-id:int] [TYPE <NORMAL|MASTER|REPLICA|PUBSUB>] [USER username] [ADDR address] [LADDR address] [SKIPME <YES|NO>] [MAXAGE seconds:int]",
        "Closes connections.",
    ),
    ServerCommand::new("client|unblock", -3, ADMIN, unblock)
        .docs("5.0.0", "client-id:int [TIMEOUT|ERROR]", "Ends another client's blocking command."),
    ServerCommand::new("client|pause", -3, ADMIN, pause::pause)
        .docs("3.0.0", "timeout:int [WRITE|ALL]", "Holds back all commands, or those that write, for so many milliseconds."),
    ServerCommand::new("client|unpause", 2, ADMIN, pause::unpause).docs("6.2.0", "", "Ends a pause."),
    ServerCommand::new("client|reply", 3, ANY_TIME, set_reply_mode)
        .timing(Timing::AtOnce)
        .docs("3.2.0", "<ON|OFF|SKIP>", "Turns the connection's replies off and on."),
    ServerCommand::new("client|no-evict", 3, ADMIN, no_evict).docs("7.0.0", "<ON|OFF>", "Marks the connection as one to keep."),
    ServerCommand::new("client|no-touch", 3, ANY_TIME, no_touch)
        .timing(Timing::AtOnce)
        .docs("7.2.0", "<ON|OFF>", "Keeps the connection's commands from counting as uses of their keys."),
    ServerCommand::of(Command::help("client|help")),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Class {
    Normal,
    Replica,
    Primary,
    Subscriber,
}

impl Class {
    fn parse(word: &[u8]) -> CommandResult<Class> {
        let classes = [
            ("normal", Class::Normal),
            ("slave", Class::Replica),
            ("replica", Class::Replica),
            ("master", Class::Primary),
            ("pubsub", Class::Subscriber),
        ];
        let class = classes.into_iter().find(|(name, _)| is(word, name));
        class.map(|(_, class)| class).ok_or_else(|| CommandError::UnknownClientType(CommandError::excerpt(word)))
    }
}

/// A client matches if it meets every condition that is given.
#[derive(Debug, Default)]
pub(crate) struct ClientFilter {
    ids: Vec<ClientId>,
    class: Option<Class>,
    address: Option<Vec<u8>>,
    local_address: Option<Vec<u8>>,
    user: Option<UserId>,
    least_age_s: Option<u64>,
    except: Option<ClientId>,
}

impl ClientFilter {
    pub(in crate::coordinator) fn matches(&self, site: &Site, connection: &Connection) -> bool {
        let peer = &connection.details.peer;
        (self.ids.is_empty() || self.ids.contains(&connection.client))
            && self.class.is_none_or(|class| class == connection.class())
            && self.address.as_ref().is_none_or(|address| address == peer.address.as_bytes())
            && self.local_address.as_ref().is_none_or(|address| address == peer.local_address.as_bytes())
            && self.least_age_s.is_none_or(|age_s| seconds_since(site, connection.details.created_ns) >= age_s)
            && self.user.is_none_or(|user| user == connection.login.user)
            && self.except != Some(connection.client)
    }
}

fn seconds_since(site: &Site, then_ns: u64) -> u64 {
    site.time.monotonic_ns.saturating_sub(then_ns) / 1_000_000_000
}

impl Connection {
    fn class(&self) -> Class {
        match self.subscriptions {
            _ if self.is_follower() => Class::Primary,
            _ if self.link().is_some() => Class::Replica,
            Some(_) => Class::Subscriber,
            None => Class::Normal,
        }
    }

    fn flag_letters(&self, site: &Site) -> String {
        let tracking = self.tracking.as_deref();
        let flags = [
            ('O', self.details.is_monitor),
            ('S', self.link().is_some()),
            ('M', self.is_follower()),
            ('P', self.subscriptions.is_some()),
            ('x', self.queue.is_some()),
            ('b', self.is_blocked() || self.is_paused(site)),
            ('t', tracking.is_some()),
            ('R', tracking.is_some_and(|tracking| tracking.is_redirect_broken)),
            ('B', tracking.is_some_and(|tracking| tracking.mode == Mode::Broadcast)),
            ('d', self.watching.as_ref().is_some_and(|watching| watching.watch.claim.is_taken())),
            ('c', self.state == State::Closing),
            ('U', self.details.peer.origin == Origin::UnixSocket),
            ('e', self.details.no_evict),
            ('T', self.details.no_touch),
        ];
        let letters: String = flags.into_iter().filter_map(|(letter, is_set)| is_set.then_some(letter)).collect();
        if letters.is_empty() { "N".into() } else { letters }
    }

    pub(super) fn redirect_id(&self) -> i64 {
        self.tracking.as_ref().map_or(-1, |tracking| tracking.redirect.map_or(0, |(_, client)| client.0 as i64))
    }

    /// Its line in CLIENT LIST.
    pub(in crate::coordinator) fn describe(&self, site: &Site) -> String {
        let details = &self.details;
        let [sub, psub, ssub] = Kind::ALL.map(|kind| self.subscription_count(kind));
        let (multi, multi_bytes) = self.queue.as_ref().map_or((-1, 0), |queue| (queue.len() as i64, queue.bytes));
        let (output_room, unsent_bytes) =
            (self.replies.out.capacity() + self.spare_buffer.capacity(), self.unsent_bytes());
        let fields: [(&str, &dyn std::fmt::Display); 30] = [
            ("id", &self.client.0),
            ("addr", &details.peer.address),
            ("laddr", &details.peer.local_address),
            ("fd", &details.peer.fd),
            ("name", &details.name),
            ("age", &seconds_since(site, details.created_ns)),
            ("idle", &seconds_since(site, self.active_ns)),
            ("flags", &self.flag_letters(site)),
            ("db", &self.db.0),
            ("sub", &sub),
            ("psub", &psub),
            ("ssub", &ssub),
            ("multi", &multi),
            ("qbuf", &self.input.len()),
            ("qbuf-free", &(self.input.capacity() - self.input.len())),
            ("argv-mem", &0),
            ("multi-mem", &multi_bytes),
            ("rbs", &output_room),
            ("rbp", &self.replies.out.len()),
            ("obl", &self.replies.out.len()),
            ("oll", &usize::from(self.writing_bytes > 0)),
            ("omem", &unsent_bytes),
            ("tot-mem", &self.heap_bytes()),
            ("events", &if self.writing_bytes > 0 { "rw" } else { "r" }),
            ("cmd", &self.last_command.map_or("NULL", |command| site.table[command].name)),
            ("user", &String::from_utf8_lossy(site.user_name(self.login.user))),
            ("redir", &self.redirect_id()),
            ("resp", &if self.protocol == Protocol::Resp3 { 3 } else { 2 }),
            ("lib-name", &details.library_name),
            ("lib-ver", &details.library_version),
        ];
        fields.map(|(name, value)| format!("{name}={value}")).join(" ") + "\n"
    }

    pub(in crate::coordinator) fn heap_bytes(&self) -> usize {
        let buffers =
            self.input.capacity() + self.spare_buffer.capacity() + self.unsent_bytes().max(self.replies.out.capacity());
        size_of::<Connection>() + buffers + self.queue.as_ref().map_or(0, |queue| queue.bytes)
    }
}

/// Text that cannot break a line of CLIENT LIST.
pub(super) fn printable(word: &[u8]) -> Option<String> {
    word.iter().all(u8::is_ascii_graphic).then(|| String::from_utf8_lossy(word).into())
}

pub(super) fn on_or_off(word: &[u8]) -> CommandResult<bool> {
    if is(word, "on") || is(word, "off") { Ok(is(word, "on")) } else { Err(CommandError::Syntax) }
}

fn id(call: &mut Call, _: Args, reply: &mut Reply) -> CommandResult {
    reply.integer(call.connection().client.0);
    Ok(())
}

fn getname(call: &mut Call, _: Args, reply: &mut Reply) -> CommandResult {
    reply.optional_bulk(Some(call.connection().details.name.as_bytes()).filter(|name| !name.is_empty()));
    Ok(())
}

fn setname(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    call.connection().details.name = printable(args.at(2)).ok_or(CommandError::BadClientName)?;
    reply.ok();
    Ok(())
}

fn setinfo(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    let (details, attribute) = (&mut call.connection().details, args.at(2));
    let field = match attribute {
        _ if is(attribute, "lib-name") => &mut details.library_name,
        _ if is(attribute, "lib-ver") => &mut details.library_version,
        _ => return Err(CommandError::UnknownClientAttribute(CommandError::excerpt(attribute))),
    };
    *field = printable(args.at(3)).ok_or_else(|| CommandError::BadClientAttribute(CommandError::excerpt(attribute)))?;
    reply.ok();
    Ok(())
}

fn info(call: &mut Call, _: Args, reply: &mut Reply) -> CommandResult {
    reply.verbatim(call.coordinator.connection(call.id).describe(call.site).as_bytes());
    Ok(())
}

fn list(call: &mut Call, args: Args, _: &mut Reply) -> CommandResult {
    let mut filter = ClientFilter::default();
    if args.len() == 4 && is(args.at(2), "type") {
        filter.class = Some(Class::parse(args.at(3))?);
    } else if args.len() > 3 && is(args.at(2), "id") {
        let ids = args.iter().skip(3).map(|word| parse_integer(word).map(|id| ClientId(id as u64)));
        filter.ids = ids.collect::<Option<_>>().ok_or(CommandError::BadClientId)?;
    } else if args.len() > 2 {
        return Err(CommandError::Syntax);
    }
    call.ask_cores(Question::Describe(filter), |call, _, reply| {
        let lines = call
            .reports
            .drain(..)
            .filter_map(|report| if let Report::Clients(lines) = report { Some(lines) } else { None });
        let mut lines: Vec<_> = lines.flatten().collect();
        lines.sort_unstable();
        reply.verbatim(lines.into_iter().map(|(_, line)| line).collect::<String>().as_bytes());
        Ok(())
    });
    Ok(())
}

fn kill_filter(site: &Site, args: Args, asker: ClientId) -> CommandResult<ClientFilter> {
    if args.len() == 3 {
        return Ok(ClientFilter { address: Some(args.at(2).into()), ..ClientFilter::default() });
    }
    let (mut words, mut filter) =
        (Words::from(args, 2), ClientFilter { except: Some(asker), ..ClientFilter::default() });
    while let Some(option) = words.next() {
        let value = words.value()?;
        let positive = |error| {
            parse_integer(value).and_then(|number| u64::try_from(number).ok()).filter(|&number| number > 0).ok_or(error)
        };
        match &option.to_ascii_lowercase()[..] {
            b"id" => filter.ids = vec![ClientId(positive(CommandError::ClientIdNotPositive)?)],
            b"maxage" if parse_integer(value).is_none() => return Err(CommandError::MaxAgeNotAnInteger),
            b"maxage" => filter.least_age_s = Some(positive(CommandError::BadMaxAge)?),
            b"type" => filter.class = Some(Class::parse(value)?),
            b"addr" => filter.address = Some(value.into()),
            b"laddr" => filter.local_address = Some(value.into()),
            b"user" => {
                let user = site.access.users.find(value).map(|(id, _)| id);
                filter.user = Some(user.ok_or_else(|| CommandError::NoSuchUser(CommandError::excerpt(value)))?);
            }
            b"skipme" if is(value, "yes") || is(value, "no") => filter.except = is(value, "yes").then_some(asker),
            _ => return Err(CommandError::Syntax),
        }
    }
    Ok(filter)
}

/// Like CLIENT UNBLOCK, it acts only once every shard has passed its ticket, so an earlier push still gets its waiter.
fn kill(call: &mut Call, args: Args, _: &mut Reply) -> CommandResult {
    kill_filter(call.site, args, ClientId::default())?;
    call.ask_shards(|call, args, _| {
        let asker = call.connection().client;
        call.ask_cores(Question::Kill { filter: kill_filter(call.site, args, asker)?, asker }, |call, args, reply| {
            match (args.len(), call.reported_count()) {
                (3, 0) => return Err(CommandError::NoSuchClient),
                (3, _) => reply.ok(),
                (_, count) => reply.integer(count),
            }
            Ok(())
        });
        Ok(())
    });
    Ok(())
}

fn unblock_question(args: Args) -> CommandResult<Question> {
    let with_error = match args.get(3) {
        _ if args.len() > 4 => return Err(CommandError::subcommand_syntax(args)),
        Some(reason) if !is(reason, "timeout") && !is(reason, "error") => return Err(CommandError::UnblockReason),
        reason => reason.is_some_and(|reason| is(reason, "error")),
    };
    Ok(Question::Unblock { client: ClientId(integer(args.at(2))? as u64), with_error })
}

fn unblock(call: &mut Call, args: Args, _: &mut Reply) -> CommandResult {
    unblock_question(args)?;
    call.ask_shards(|call, args, _| {
        call.ask_cores(unblock_question(args)?, |call, _, reply| {
            reply.integer(call.reported_count());
            Ok(())
        });
        Ok(())
    });
    Ok(())
}

fn set_reply_mode(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    let connection = call.connection();
    if !is(args.at(2), "skip") && on_or_off(args.at(2))? {
        connection.reply_mode = ReplyMode::On;
        connection.replies.set_muted(false);
        reply.ok();
    } else if connection.reply_mode != ReplyMode::Off {
        connection.reply_mode = if is(args.at(2), "skip") { ReplyMode::SkipNext } else { ReplyMode::Off };
    }
    Ok(())
}

fn no_evict(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    call.connection().details.no_evict = on_or_off(args.at(2))?;
    reply.ok();
    Ok(())
}

fn no_touch(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    call.connection().details.no_touch = on_or_off(args.at(2))?;
    reply.ok();
    Ok(())
}
