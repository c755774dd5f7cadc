//! The commands of replication. The store does the work, and these check their arguments and word its answers.

use std::sync::Arc;
use std::time::Duration;

use hawker_commands::number;
use hawker_commands::prelude::*;
use hawker_config::Endpoint;
use hawker_resp::{parse_integer, split_words};

use super::spec::{ADMIN, ANY_TIME, ServerCommand};
use crate::base::replication::{
    Failover, ReplicaLink, ReplicationEvent, ReplicationReply, ReplicationRequest, SyncRequest, WaitRequest,
};
use crate::client::call::{Call, InExec, Stage, Timing};
use crate::client::connection::{ReplyMode, State};
use crate::protocol::query_result::QueryResult;
use crate::state::core_state::{CoreState, StepCall};

const CHANGES_ROLE: Flags = flags!(Flags: ADMIN | NOSCRIPT | STALE);
const FOLLOWS: Flags = CHANGES_ROLE.union(Flags::NO_ASYNC_LOADING);
const SYNCS: Flags = flags!(Flags: ADMIN | NOSCRIPT | NO_ASYNC_LOADING | NO_MULTI);

pub(crate) const COMMANDS: &[ServerCommand] = &[
    ServerCommand::new("replicaof", 3, FOLLOWS, replicaof).in_exec(InExec::AfterEarlierCommands).docs(
        "5.0.0",
        "<host port:int|NO ONE>",
        "Makes the server a replica of another, or with NO ONE a primary.",
    ),
    ServerCommand::new("slaveof", 3, FOLLOWS, replicaof).in_exec(InExec::AfterEarlierCommands).docs(
        "1.0.0",
        "<host port:int|NO ONE>",
        "The old name of REPLICAOF.",
    ),
    ServerCommand::new("role", 1, ANY_TIME.union(Flags::FAST), role).acl(flags!(Acl: ADMIN | DANGEROUS)).docs(
        "2.8.12",
        "",
        "Says whether the server is a primary or a replica, and how far the stream has come.",
    ),
    ServerCommand::new("failover", -1, CHANGES_ROLE, failover).in_exec(InExec::Last).docs(
        "6.2.0",
        "[TO host port:int [FORCE]] [ABORT] [TIMEOUT milliseconds:int]",
        "Changes places with a replica, once that has every write.",
    ),
    ServerCommand::new("replconf", -1, ADMIN.union(Flags::ALLOW_BUSY), replconf).timing(Timing::AtOnce).docs(
        "3.0.0",
        "",
        "Lets a replica describe itself, and confirm what it has.",
    ),
    ServerCommand::new("sync", 1, SYNCS, sync).docs("1.0.0", "", "Asks for a snapshot, and every write after it."),
    ServerCommand::new("psync", -3, SYNCS, sync).docs(
        "2.8.0",
        "replicationid offset:int",
        "Asks for the writes from an offset on, or failing that for a snapshot first.",
    ),
];

pub(crate) const WAITS: &[ServerCommand] = &[
    ServerCommand::new("wait", 3, Flags::empty(), wait)
        .in_step(wait_in_step)
        .in_exec(InExec::AfterEarlierCommands)
        .docs("3.0.0", "numreplicas:int timeout:int", "Waits until so many replicas have the writes so far."),
    ServerCommand::new("waitaof", 4, Flags::empty(), wait)
        .in_step(wait_in_step)
        .in_exec(InExec::AfterEarlierCommands)
        .docs(
            "7.2.0",
            "numlocal:int numreplicas:int timeout:int",
            "Waits until the writes so far are synced to the append-only file, here and on so many replicas.",
        ),
];

fn ask(call: &mut Call, request: ReplicationRequest) -> CommandResult {
    call.ask_replication(request, |call, _, reply| {
        let is_unchanged = take_outcome(call)? == ReplicationReply::AlreadyFollowing;
        reply.status(if is_unchanged { "OK Already connected to specified master" } else { "OK" });
        Ok(())
    });
    Ok(())
}

fn replicaof(call: &mut Call, args: Args, _: &mut Reply) -> CommandResult {
    if call.core.host.cluster_node().is_some() {
        return Err(CommandError::ReplicaOfInCluster);
    }
    if is(args.at(1), "no") && is(args.at(2), "one") {
        return ask(call, ReplicationRequest::Follow(None));
    }
    if call.connection().link().is_some() {
        return Err(CommandError::NotForReplicas);
    }
    let port = parse_integer(args.at(2)).and_then(|port| port.try_into().ok()).ok_or(CommandError::BadPrimaryPort)?;
    let host = Endpoint::host_from(args.at(1)).ok_or(CommandError::BadPrimaryHost)?;
    ask(call, ReplicationRequest::Follow(Some(Endpoint { host, port })))
}

fn failover(call: &mut Call, args: Args, _: &mut Reply) -> CommandResult {
    if call.core.host.cluster_node().is_some() {
        return Err(CommandError::FailoverInCluster);
    }
    if args.len() == 2 && is(args.at(1), "abort") {
        return ask(call, ReplicationRequest::AbortFailover);
    }
    let (mut words, mut failover) = (Words::from(args, 1), Failover { target: None, timeout: None, is_forced: false });
    while let Some(word) = words.next() {
        if is(word, "timeout") && failover.timeout.is_none() {
            let timeout_ms = u64::try_from(integer(words.value()?)?).ok().filter(|&timeout_ms| timeout_ms > 0);
            failover.timeout = Some(Duration::from_millis(timeout_ms.ok_or(CommandError::FailoverTimeout)?));
        } else if is(word, "to") && failover.target.is_none() {
            let (host, port) = (words.value()?, integer(words.value()?)?);
            // No replica has port 0, so the store refuses it in its turn.
            let (host, port) = (String::from_utf8_lossy(host).into(), port.try_into().unwrap_or(0));
            failover.target = Some(Endpoint { host, port });
        } else if is(word, "force") && !failover.is_forced {
            failover.is_forced = true;
        } else {
            return Err(CommandError::Syntax);
        }
    }
    ask(call, ReplicationRequest::Failover(failover))
}

fn role(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    if settle_stream(call, write_role) { Ok(()) } else { write_role(call, args, reply) }
}

fn write_role(call: &mut Call, _: Args, reply: &mut Reply) -> CommandResult {
    let facts = call.core.host.store_facts().replication;
    if let Some((primary, state)) = facts.primary {
        reply.array(5);
        reply.bulk(b"slave");
        reply.bulk(primary.host.as_bytes());
        reply.integer(i64::from(primary.port));
        reply.bulk(state.as_bytes());
        reply.integer(if state == "connected" { facts.offset as i64 } else { -1 });
    } else {
        reply.array(3);
        reply.bulk(b"master");
        reply.integer(facts.offset);
        reply.array_of(&facts.replicas, |reply, (address, offset)| {
            reply.array(3);
            reply.bulk(address.host.as_bytes());
            reply.bulk_integer(address.port.into());
            reply.bulk_integer(*offset as i64);
        });
    }
    Ok(())
}

fn replconf(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    if args.len().is_multiple_of(2) {
        return Err(CommandError::Syntax);
    }
    let replica = call.clients.connections[call.id].replica.get_or_insert_default();
    let offset_in = |word: &[u8]| u64::try_from(parse_integer(word)?).ok();
    for (option, value) in args.slice(1..).pairs() {
        let handshake = &mut replica.handshake;
        match &option.to_ascii_lowercase()[..] {
            b"listening-port" => handshake.port = integer(value)?.try_into().unwrap_or(0),
            b"ip-address" if value.len() > 255 => return Err(CommandError::LongReplicaHost(value.len())),
            b"ip-address" => handshake.host = Some(Endpoint::host_from(value).ok_or(CommandError::Syntax)?),
            b"capa" => {
                handshake.takes_end_mark |= is(value, "eof");
                handshake.takes_new_id |= is(value, "psync2");
                handshake.is_hawker |= is(value, "hawker");
            }
            b"version" => {
                let numbers = value.split(|&byte| byte == b'.').map(|number| u8::try_from(parse_integer(number)?).ok());
                let Some(&[major, _, _]) = numbers.collect::<Option<Vec<_>>>().as_deref() else {
                    return Err(CommandError::UnknownReplicaVersion(CommandError::excerpt(value)));
                };
                handshake.major_version = Some(major);
            }
            b"rdb-only" => match integer(value)? {
                flag @ (0 | 1) => handshake.wants_snapshot_only = flag == 1,
                _ => return Err(CommandError::NotAFlag),
            },
            b"rdb-filter-only" => {
                let filters = split_words(value).ok_or(CommandError::NoSnapshotFilter)?;
                if let Some(filter) = filters.args().iter().find(|filter| !is(filter, "functions")) {
                    return Err(CommandError::UnknownSnapshotFilter(CommandError::excerpt(filter)));
                }
                handshake.wants_functions_only = true;
            }
            b"ack" => {
                let synced = args.slice(1..).pairs().find(|(option, _)| is(option, "fack"));
                if let Some((link, offset)) = replica.link.clone().zip(offset_in(value)) {
                    let synced_offset = synced.and_then(|(_, offset)| offset_in(offset));
                    if link.acknowledge(offset, synced_offset) {
                        call.core.tell_store(ReplicationEvent::Acknowledged(link));
                    }
                }
                return Ok(());
            }
            // The store has seen it in the stream, and answers once the commands around it have run.
            b"getack" => return Ok(()),
            _ => return Err(CommandError::UnknownReplconfOption(CommandError::excerpt(option))),
        }
    }
    reply.ok();
    Ok(())
}

fn sync(call: &mut Call, args: Args, _: &mut Reply) -> CommandResult {
    let connection = &mut call.clients.connections[call.id];
    if connection.link().is_some() || connection.details.is_monitor {
        return Ok(());
    }
    let resumes = args.get(2).map(integer).transpose()?.map(|offset| (args.at(1).into(), offset));
    let replica = connection.replica.get_or_insert_default();
    let handshake = replica.handshake.clone();
    let peer_host = connection.details.peer.address.rsplit_once(':').map_or("", |(host, _)| host);
    let host = handshake.host.clone().unwrap_or_else(|| peer_host.trim_matches(['[', ']']).into());
    let link = Arc::new(ReplicaLink {
        core: call.core.id,
        client: connection.client,
        written_bytes: 0.into(),
        is_closed: false.into(),
        acknowledged: None.into(),
    });
    replica.link = Some(link.clone());
    let (address, hands_over) =
        (Endpoint { host, port: handshake.port }, args.get(3).is_some_and(|word| is(word, "failover")));
    call.ask_replication(
        ReplicationRequest::Sync(Box::new(SyncRequest { link, address, handshake, resumes, hands_over })),
        attached,
    );
    Ok(())
}

/// From here on the connection is sent only what the store feeds it.
fn attached(call: &mut Call, _: Args, _: &mut Reply) -> CommandResult {
    let outcome = take_outcome(call).inspect_err(|_| call.connection().replica.get_or_insert_default().link = None)?;
    let counters = &mut call.core.stats.counters;
    if let ReplicationReply::SendsSnapshot { could_not_resume } = outcome {
        counters.sync_full += 1;
        counters.sync_partial_err += u64::from(could_not_resume);
    } else {
        counters.sync_partial_ok += 1;
    }
    call.connection().reply_mode = ReplyMode::Off;
    Ok(())
}

fn parse_wait(core: &CoreState, args: Args) -> CommandResult<WaitRequest> {
    let is_durable = args.len() == 4;
    if core.is_replica() && !is_durable {
        return Err(CommandError::WaitOnReplica);
    }
    let needs_own_disk = match is_durable.then(|| integer(args.at(1))).transpose()? {
        None | Some(0) => false,
        Some(1) => true,
        Some(_) => return Err(CommandError::NotAFlag),
    };
    let count = args.at(args.len() - 2);
    let replicas = if is_durable { number::count(count)? } else { integer(count)?.max(0) as usize };
    let timeout = number::timeout_from_ms(args.at(args.len() - 1), core.time.unix_us() / 1000)?;
    if core.is_replica() {
        return Err(CommandError::WaitAofOnReplica);
    }
    if needs_own_disk && !core.config.appendonly {
        return Err(CommandError::WaitAofWithoutLog);
    }
    Ok(WaitRequest { replicas, is_durable, needs_own_disk, timeout: timeout.map(Duration::from_millis) })
}

fn write_confirmations(args: Args, on_own_disk: bool, replicas: usize, reply: &mut Reply) {
    if args.len() == 4 {
        reply.array(2);
        reply.integer(on_own_disk);
    }
    reply.integer(replicas);
}

fn wait(call: &mut Call, args: Args, _: &mut Reply) -> CommandResult {
    let mut wanted = parse_wait(call.core, args)?;
    if call.is_in_transaction() || call.connection().state != State::Open {
        (wanted.replicas, wanted.needs_own_disk) = (0, false);
    }
    let requester = call.ask_replication(ReplicationRequest::Wait(wanted), |call, args, reply| {
        let was_waiting = call.connection().replica.as_mut().and_then(|replica| replica.waits_as.take()).is_some();
        match take_outcome(call) {
            Ok(ReplicationReply::Confirmed { on_own_disk, replicas }) => {
                write_confirmations(args, on_own_disk, replicas, reply)
            }
            Ok(outcome) => unreachable!("{outcome:?} does not answer a wait"),
            Err(error) => {
                if was_waiting && error == CommandError::Demoted {
                    call.stop(State::Closing);
                }
                return Err(error);
            }
        }
        Ok(())
    });
    if wanted.replicas > 0 || wanted.needs_own_disk {
        call.connection().replica.get_or_insert_default().waits_as = Some(requester);
    }
    Ok(())
}

/// WAIT or WAITAOF for a script, which cannot wait, and whose own writes nobody has yet.
fn wait_in_step(call: &mut StepCall, args: Args, reply: &mut Reply) -> CommandResult {
    let (core, has_written) = (&*call.core, call.has_written);
    let is_durable = parse_wait(core, args)?.is_durable;
    let caught_up = core.host.store_facts().replication.caught_up[usize::from(is_durable)];
    write_confirmations(args, false, if has_written { 0 } else { caught_up }, reply);
    Ok(())
}

fn take_outcome(call: &mut Call) -> CommandResult<ReplicationReply> {
    let Some(QueryResult::Replication(outcome)) = call.results.pop() else { unreachable!("only the store was asked") };
    outcome
}

/// Has the store bring its offset up to every write that has been answered. Tells whether that takes a query.
pub(crate) fn settle_stream(call: &mut Call, then: Stage) -> bool {
    let is_needed = call.core.role.is_feeding && !call.core.is_replica();
    if is_needed {
        let wanted = WaitRequest { replicas: 0, is_durable: false, needs_own_disk: false, timeout: None };
        call.ask_replication(ReplicationRequest::Wait(wanted), then);
    }
    is_needed
}
