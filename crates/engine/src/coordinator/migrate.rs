//! MIGRATE outside a transaction. Its keys are locked, copied, sent from another thread, removed and unlocked, and no
//! shard waits for the other server meanwhile.

use std::sync::Arc;

use hawker_commands::prelude::*;
use hawker_commands::{Delivery, Migration};
use hawker_resp::OwnedArgs;

use super::call::Call;
use super::route::send_work;
use crate::key::{Key, KeyRef};
use crate::message::{Letter, Work};
use crate::store::{Notice, Requester};
use crate::survey::{Question, Report};

fn keys_in<'a, C: FromIterator<Key>>(call: &mut Call, names: impl IntoIterator<Item = &'a [u8]>) -> C {
    let db = call.connection().db;
    names.into_iter().map(|name| KeyRef { db, name }.into()).collect()
}

fn checked(args: Args) -> Migration {
    Migration::parse(args).unwrap_or_else(|_| panic!("the first stage has checked the request"))
}

pub(super) fn lock(call: &mut Call, args: Args, _: &mut Reply) -> CommandResult {
    let keys = keys_in(call, Migration::parse(args)?.keys());
    call.ask_cores(Question::LockKeys(Arc::new(keys)), export);
    Ok(())
}

/// Every core now holds writes back, and those that it had admitted have earlier tickets than this.
fn export(call: &mut Call, args: Args, _: &mut Reply) -> CommandResult {
    let (keys, db) = (keys_in(call, checked(args).keys()), call.connection().db);
    let reply_to = call.begin_survey(1, send);
    send_work(call.site, keys, Work::Export { request: args.into(), db, reply_to }, None);
    Ok(())
}

fn send(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    let Some(Report::Exported(export)) = call.reports.pop() else { unreachable!("only the keys were asked for") };
    if export.is_empty() {
        reply.status("NOKEY");
        return unlock(call, args, reply);
    }
    let (request, config, host) = (OwnedArgs::from(args), call.site.config.clone(), call.site.host.clone());
    let requester = Requester(call.address());
    let job = move || Notice::Migrated(requester, checked(request.args()).send(export, &config, &*host));
    if call.site.host.run_in_background(call.site.core, Box::new(job)).is_err() {
        return unlock(call, args, reply).and(Err(CommandError::MigrateFailed("connecting to the client")));
    }
    call.begin_survey(1, remove);
    Ok(())
}

fn remove(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    let Some(Report::Migrated(Delivery { moved_keys, result })) = call.reports.pop() else {
        unreachable!("only the other server was asked")
    };
    // A server that has become a replica meanwhile holds what its primary says.
    let allowed = if call.site.is_replica() && !moved_keys.is_empty() { call.site.admit_write() } else { Ok(()) };
    if moved_keys.is_empty() || allowed.is_err() {
        unlock(call, args, reply)?;
    } else {
        let (keys, client) = (keys_in(call, moved_keys.iter().map(Vec::as_slice)), call.connection().client);
        let reply_to = call.begin_survey(1, unlock);
        send_work(call.site, keys, Work::Remove { client, reply_to }, None);
    }
    result.and(allowed).map(|()| reply.ok())
}

fn unlock(call: &mut Call, _: Args, _: &mut Reply) -> CommandResult {
    call.site.round.post_to_all(&Letter::UnlockKeys(call.address()));
    Ok(())
}
