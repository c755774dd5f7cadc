//! The commands that ask something of the store.

use hawker_commands::prelude::*;

use super::spec::{ADMIN, ServerCommand};
use crate::base::store::{Refusal, StoreRequest};
use crate::client::call::{Call, InExec};
use crate::client::connection::State;
use crate::protocol::query_result::QueryResult;
use crate::state::core_state::StepCall;

const SAVING: Flags = flags!(Flags: ADMIN | NOSCRIPT | NO_ASYNC_LOADING);

pub(crate) const COMMANDS: &[ServerCommand] = &[
    ServerCommand::new("save", 1, SAVING.union(Flags::NO_MULTI), |call, _, _| ask(call, StoreRequest::Save))
        .in_exec(InExec::AfterEarlierCommands)
        .docs("1.0.0", "", "Writes a snapshot, and answers when it is on disk."),
    ServerCommand::new("bgsave", -1, SAVING, bgsave).in_exec(InExec::AfterEarlierCommands).docs(
        "1.0.0",
        "[SCHEDULE|CANCEL]",
        "Starts writing a snapshot, or gives it up.",
    ),
    ServerCommand::new("bgrewriteaof", 1, SAVING, |call, _, _| ask(call, StoreRequest::RewriteLog))
        .in_exec(InExec::AfterEarlierCommands)
        .docs("1.0.0", "", "Starts replacing the append-only file with a snapshot."),
    ServerCommand::anywhere("lastsave", 1, flags!(Flags: LOADING | STALE | FAST), lastsave)
        .acl(flags!(Acl: ADMIN | DANGEROUS))
        .docs("1.0.0", "", "Gives the Unix time of the last snapshot."),
    ServerCommand::new("shutdown", -1, ADMIN.union(flags!(Flags: NO_MULTI | ALLOW_BUSY)), shutdown).docs(
        "1.0.0",
        "[NOSAVE|SAVE] [NOW] [FORCE] [SAFE] [FAILOVER] [ABORT]",
        "Saves the data, and stops the server.",
    ),
];

fn ask(call: &mut Call, request: StoreRequest) -> CommandResult {
    call.ask_store(request, |call, _, reply| {
        let Some(QueryResult::Stored(answer)) = call.results.pop() else { unreachable!("only the store was asked") };
        reply.status(answer.map_err(|refusal| match refusal {
            Refusal::IsSaving => CommandError::SaveInProgress,
            Refusal::IsRewriting => CommandError::RewriteInProgress,
            Refusal::MustSchedule => CommandError::SaveMustWait,
            Refusal::IsNotSaving => CommandError::NoSaveToCancel,
            Refusal::Failed(reason) => CommandError::StoreFailed(reason.into()),
            Refusal::CannotShutDown => CommandError::CannotShutDown,
        })?);
        Ok(())
    });
    Ok(())
}

fn bgsave(call: &mut Call, args: Args, _: &mut Reply) -> CommandResult {
    let mut words = Words::from(args, 1);
    let request = match words.accept("cancel") {
        true => StoreRequest::CancelSave,
        false => StoreRequest::SaveInBackground { may_wait: words.accept("schedule") },
    };
    words.finish()?;
    ask(call, request)
}

fn lastsave(call: &mut StepCall, _: Args, reply: &mut Reply) -> CommandResult {
    reply.integer(call.core.host.store_facts().last_save_s);
    Ok(())
}

/// DEBUG RELOAD.
pub(crate) fn reload(call: &mut Call, args: Args, _: &mut Reply) -> CommandResult {
    let mut words = Words::from(args, 2);
    let saves_first = !words.accept("nosave");
    words.finish()?;
    ask(call, StoreRequest::Reload { saves_first })
}

/// DEBUG LOADAOF.
pub(crate) fn reload_log(call: &mut Call, _: Args, _: &mut Reply) -> CommandResult {
    ask(call, StoreRequest::ReloadLog)
}

fn shutdown(call: &mut Call, args: Args, _: &mut Reply) -> CommandResult {
    const OPTIONS: [&str; 7] = ["nosave", "save", "now", "force", "safe", "failover", "abort"];
    let mut given = [false; OPTIONS.len()];
    for word in args.slice(1..) {
        given[OPTIONS.iter().position(|option| is(word, option)).ok_or(CommandError::Syntax)?] = true;
    }
    // SAFE only holds back a primary of a real cluster.
    let [skips_save, saves, skips_replicas, despite_errors, _safe, fails_over, aborts] = given;
    if (skips_save && saves) || (aborts && given[..6].contains(&true)) {
        return Err(CommandError::Syntax);
    } else if fails_over && call.core.is_in_cluster() {
        return Err(CommandError::ShutdownFailoverInCluster);
    } else if fails_over {
        return Err(CommandError::ShutdownFailover);
    } else if aborts {
        return Err(CommandError::NoShutdown);
    }
    // The commands behind a slow script would never be finished.
    if skips_save && call.core.busy().is_some() {
        call.core.host.shut_down();
        call.stop(State::Closing);
        return Ok(());
    }
    ask(call, StoreRequest::ShutDown { saves: (saves || skips_save).then_some(saves), despite_errors, skips_replicas })
}
