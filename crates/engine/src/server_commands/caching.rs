//! CLIENT TRACKING and its companions.

use bytes::Bytes;
use hawker_commands::prelude::*;

use super::client::on_or_off;
use super::spec::{ANY_TIME, ServerCommand};
use crate::base::ids::ClientId;
use crate::client::call::{Call, InExec, Timing};
use crate::client::connection::tracking::{Tracking, TrackingMode};
use crate::client::listing::redirect_id;
use crate::protocol::query::CoreQuery;
use crate::protocol::query_result::QueryResult;

pub(crate) const COMMANDS: &[ServerCommand] = &[
    ServerCommand::new("client|tracking", -3, ANY_TIME, tracking).in_exec(InExec::BeforeLaterCommands).docs(
        "6.0.0",
        "<ON|OFF> [REDIRECT client-id:int] [PREFIX prefix [PREFIX prefix ...]] [BCAST] [OPTIN] [OPTOUT] [NOLOOP]",
        "Asks to be told when cached keys change.",
    ),
    ServerCommand::new("client|caching", 3, ANY_TIME, caching)
        .timing(Timing::AtOnce)
        .in_exec(InExec::BeforeLaterCommands)
        .docs("6.0.0", "<YES|NO>", "Says whether the next command's keys are cached."),
    ServerCommand::new("client|getredir", 2, ANY_TIME, getredir).docs(
        "6.0.0",
        "",
        "Gives the client that gets the invalidations.",
    ),
    ServerCommand::new("client|trackinginfo", 2, ANY_TIME, trackinginfo).docs(
        "6.2.0",
        "",
        "Describes the connection's tracking.",
    ),
];

#[derive(Default)]
struct Options {
    redirect: Option<ClientId>,
    prefixes: Vec<Bytes>,
    broadcast: bool,
    opt_in: bool,
    opt_out: bool,
    no_loop: bool,
}

impl Options {
    fn parse(args: Args) -> CommandResult<Options> {
        let (mut words, mut options) = (Words::from(args, 3), Options::default());
        while let Some(option) = words.next() {
            match &option.to_ascii_lowercase()[..] {
                b"redirect" if options.redirect.is_some() && !words.rest().is_empty() => {
                    return Err(CommandError::SecondRedirect);
                }
                b"redirect" => options.redirect = Some(ClientId(words.integer()? as u64)),
                b"prefix" => options.prefixes.push(Bytes::copy_from_slice(words.value()?)),
                b"bcast" => options.broadcast = true,
                b"optin" => options.opt_in = true,
                b"optout" => options.opt_out = true,
                b"noloop" => options.no_loop = true,
                _ => return Err(CommandError::Syntax),
            }
        }
        Ok(options)
    }

    /// The mode that they ask for, if it fits the tracking that is already on.
    fn mode(&self, current: Option<&Tracking>) -> CommandResult<TrackingMode> {
        let current_mode = current.map(|tracking| tracking.mode);
        if !self.broadcast && !self.prefixes.is_empty() {
            return Err(CommandError::PrefixWithoutBroadcast);
        }
        if current_mode.is_some_and(|mode| (mode == TrackingMode::Broadcast) != self.broadcast) {
            return Err(CommandError::BroadcastSwitched);
        }
        let mode = match (self.broadcast, self.opt_in, self.opt_out) {
            (true, false, false) => TrackingMode::Broadcast,
            (true, ..) => return Err(CommandError::OptWithBroadcast),
            (_, true, true) => return Err(CommandError::OptInAndOut),
            (_, true, _) => TrackingMode::OptIn,
            (_, _, true) => TrackingMode::OptOut,
            _ => TrackingMode::Reads,
        };
        if matches!(
            (mode, current_mode),
            (TrackingMode::OptIn, Some(TrackingMode::OptOut)) | (TrackingMode::OptOut, Some(TrackingMode::OptIn))
        ) {
            return Err(CommandError::OptSwitched);
        }
        for (index, prefix) in self.prefixes.iter().enumerate() {
            let existing = current.iter().flat_map(|tracking| &tracking.prefixes).map(|other| ("an existing", other));
            let provided = self.prefixes[index + 1..].iter().map(|other| ("another provided", other));
            if let Some((which, other)) =
                existing.chain(provided).find(|(_, other)| other.starts_with(prefix) || prefix.starts_with(other))
            {
                let (prefix, other) = (CommandError::excerpt(prefix), CommandError::excerpt(other));
                return Err(CommandError::PrefixesOverlap(
                    format!("'{prefix}' overlaps with {which} prefix '{other}'").into(),
                ));
            }
        }
        Ok(mode)
    }
}

fn tracking(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    match Options::parse(args)?.redirect {
        Some(client) => call.ask_cores(CoreQuery::Locate(client), switch_tracking),
        None => switch_tracking(call, args, reply)?,
    }
    Ok(())
}

fn switch_tracking(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    let options = Options::parse(args)?;
    let core =
        call.results.iter().find_map(|report| if let QueryResult::Found(core) = report { Some(*core) } else { None });
    let redirect = options
        .redirect
        .map(|client| core.map(|core| (core, client)).ok_or(CommandError::NoRedirectTarget))
        .transpose()?;
    if on_or_off(args.at(2))? {
        let mode = options.mode(call.connection().tracking.as_deref())?;
        let every_key = (mode == TrackingMode::Broadcast && options.prefixes.is_empty()).then(Bytes::new);
        let tracking = call.clients.trackers.start(
            &mut call.clients.connections[call.id],
            call.core,
            options.prefixes.into_iter().chain(every_key).collect(),
        );
        (tracking.mode, tracking.no_loop, tracking.redirect, tracking.is_redirect_broken) =
            (mode, options.no_loop, redirect, false);
    } else {
        call.clients.trackers.stop(&mut call.clients.connections[call.id], call.core);
    }
    reply.ok();
    call.confirm();
    Ok(())
}

fn caching(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    let tracking = call.connection().tracking.as_mut().ok_or(CommandError::CachingWithoutTracking)?;
    let (mode, error) = match args.at(2) {
        word if is(word, "yes") => (TrackingMode::OptIn, CommandError::CachingYes),
        word if is(word, "no") => (TrackingMode::OptOut, CommandError::CachingNo),
        _ => return Err(CommandError::Syntax),
    };
    if tracking.mode != mode {
        return Err(error);
    }
    tracking.is_marked = true;
    reply.ok();
    Ok(())
}

fn getredir(call: &mut Call, _: Args, reply: &mut Reply) -> CommandResult {
    reply.integer(redirect_id(call.connection()));
    Ok(())
}

fn trackinginfo(call: &mut Call, _: Args, reply: &mut Reply) -> CommandResult {
    let connection = call.connection();
    let (off, is_on) = (Tracking::default(), connection.tracking.is_some());
    let Tracking { mode, is_marked, no_loop, is_redirect_broken, prefixes, .. } =
        connection.tracking.as_deref().unwrap_or(&off);
    let flags = [
        (if is_on { "on" } else { "off" }, true),
        ("bcast", *mode == TrackingMode::Broadcast),
        ("optin", *mode == TrackingMode::OptIn),
        ("optout", *mode == TrackingMode::OptOut),
        (if *mode == TrackingMode::OptIn { "caching-yes" } else { "caching-no" }, *is_marked),
        ("noloop", *no_loop),
        ("broken_redirect", *is_redirect_broken),
    ];
    let flags: Vec<_> = flags.into_iter().filter_map(|(name, is_set)| is_set.then_some(name)).collect();
    reply.map(3);
    reply.field("flags").set(flags.len());
    flags.iter().for_each(|flag| reply.bulk(flag.as_bytes()));
    reply.field("redirect").integer(redirect_id(connection));
    reply.field("prefixes").array(prefixes.len());
    prefixes.iter().for_each(|prefix| reply.bulk(prefix));
    Ok(())
}
