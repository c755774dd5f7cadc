//! MIGRATE outside a transaction. Its keys are locked, copied, sent from another thread, removed and unlocked, and no
//! shard waits for the other server meanwhile.

use std::sync::Arc;

use hawker_commands::prelude::*;
use hawker_commands::{Delivery, Migration};
use hawker_resp::OwnedArgs;

use crate::base::ids::Requester;
use crate::base::key::{Key, KeyRef, Set};
use crate::base::store::Notice;
use crate::client::call::Call;
use crate::client::route::send_work;
use crate::protocol::event::CoreEvent;
use crate::protocol::query::CoreQuery;
use crate::protocol::query_result::QueryResult;
use crate::protocol::transaction::Work;
use crate::state::admission::check_role;
use crate::state::slot_routing::slot_of;

fn keys_in<'a, C: FromIterator<Key>>(call: &mut Call, names: impl IntoIterator<Item = &'a [u8]>) -> C {
    let db = call.connection().db;
    names.into_iter().map(|name| KeyRef { db, name }.into()).collect()
}

fn checked(args: Args) -> Migration {
    Migration::parse(args).unwrap_or_else(|_| panic!("the first stage has checked the request"))
}

pub(crate) fn lock(call: &mut Call, args: Args, _: &mut Reply) -> CommandResult {
    let keys: Set<Key> = keys_in(call, Migration::parse(args)?.keys());
    let slot = keys.first().filter(|_| call.core.is_in_cluster()).map(|key| slot_of(&key.name));
    call.ask_cores(CoreQuery::LockKeys(Some(Arc::new(keys)), slot), export);
    Ok(())
}

/// Every core now holds writes back, and those that it had admitted have earlier tickets than this.
fn export(call: &mut Call, args: Args, _: &mut Reply) -> CommandResult {
    let (keys, db) = (keys_in(call, checked(args).keys()), call.connection().db);
    let reply_to = call.expect_results(1, send);
    send_work(call.core, keys, Work::Export { request: args.into(), db, reply_to }, None);
    Ok(())
}

fn send(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    let Some(QueryResult::Exported(export)) = call.results.pop() else { unreachable!("only the keys were asked for") };
    if export.is_empty() {
        reply.status("NOKEY");
        return unlock(call, args, reply);
    }
    let (request, config, host) = (OwnedArgs::from(args), call.core.config.clone(), call.core.host.clone());
    let requester = Requester(call.address());
    let job = move || Notice::Migrated(requester, checked(request.args()).send(export, &config, &*host));
    if call.core.host.run_in_background(call.core.id, Box::new(job)).is_err() {
        return unlock(call, args, reply).and(Err(CommandError::MigrateFailed("connecting to the client")));
    }
    call.expect_results(1, remove);
    Ok(())
}

fn remove(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    let Some(QueryResult::Migrated(Delivery { moved_keys, result })) = call.results.pop() else {
        unreachable!("only the other server was asked")
    };
    // A server that has become a replica meanwhile holds what its primary says.
    let allowed = if call.core.is_replica() && !moved_keys.is_empty() { check_role(call.core, true) } else { Ok(()) };
    if moved_keys.is_empty() || allowed.is_err() {
        unlock(call, args, reply)?;
    } else {
        let (keys, client) = (keys_in(call, moved_keys.iter().map(Vec::as_slice)), call.connection().client);
        let reply_to = call.expect_results(1, unlock);
        send_work(call.core, keys, Work::Remove { client, reply_to }, None);
    }
    result.and(allowed).map(|()| reply.ok())
}

fn unlock(call: &mut Call, _: Args, _: &mut Reply) -> CommandResult {
    call.core.round.post_to_all(&CoreEvent::UnlockKeys(call.address()));
    Ok(())
}
