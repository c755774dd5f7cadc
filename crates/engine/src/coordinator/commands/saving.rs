//! The commands that ask something of the store.

use hawker_commands::keyword;
use hawker_commands::prelude::*;

use super::{ADMIN, ServerCommand};
use crate::coordinator::call::Call;
use crate::coordinator::connection::State;
use crate::store::{Refusal, StoreRequest};
use crate::survey::Report;

const SAVING: Flags = flags!(Flags: ADMIN | NOSCRIPT | NO_ASYNC_LOADING);

pub(super) const COMMANDS: &[ServerCommand] = &[
    ServerCommand::new("save", 1, SAVING.union(Flags::NO_MULTI), |call, _, _| ask(call, StoreRequest::Save)).docs(
        "1.0.0",
        "",
        "Writes a snapshot, and answers when it is on disk.",
    ),
    ServerCommand::new("bgsave", -1, SAVING, bgsave).docs("1.0.0", "[SCHEDULE]", "Starts writing a snapshot."),
    ServerCommand::new("bgrewriteaof", 1, SAVING, |call, _, _| ask(call, StoreRequest::RewriteLog)).docs(
        "1.0.0",
        "",
        "Starts replacing the append-only file with a snapshot.",
    ),
    ServerCommand::new("lastsave", 1, flags!(Flags: LOADING | STALE | FAST), lastsave)
        .acl(flags!(Acl: ADMIN | DANGEROUS))
        .docs("1.0.0", "", "Gives the Unix time of the last snapshot."),
    ServerCommand::new("shutdown", -1, ADMIN.union(flags!(Flags: NO_MULTI | ALLOW_BUSY)), shutdown).docs(
        "1.0.0",
        "[NOSAVE|SAVE] [NOW] [FORCE] [ABORT]",
        "Saves the data, and stops the server.",
    ),
];

fn ask(call: &mut Call, request: StoreRequest) -> CommandResult {
    call.ask_store(request, |call, _, reply| {
        let Some(Report::Stored(answer)) = call.reports.pop() else { unreachable!("only the store was asked") };
        reply.status(answer.map_err(|refusal| match refusal {
            Refusal::IsSaving => CommandError::SaveInProgress,
            Refusal::IsRewriting => CommandError::RewriteInProgress,
            Refusal::MustSchedule => CommandError::SaveMustWait,
            Refusal::Failed(reason) => CommandError::StoreFailed(reason.into()),
            Refusal::CannotShutDown => CommandError::CannotShutDown,
        })?);
        Ok(())
    });
    Ok(())
}

fn bgsave(call: &mut Call, args: Args, _: &mut Reply) -> CommandResult {
    let mut words = Words::from(args, 1);
    let may_wait = words.accept("schedule");
    words.finish()?;
    ask(call, StoreRequest::SaveInBackground { may_wait })
}

fn lastsave(call: &mut Call, _: Args, reply: &mut Reply) -> CommandResult {
    reply.integer(call.site.host.store_facts().last_save_s);
    Ok(())
}

/// DEBUG RELOAD.
pub(super) fn reload(call: &mut Call, args: Args, _: &mut Reply) -> CommandResult {
    let mut words = Words::from(args, 2);
    let saves_first = !words.accept("nosave");
    words.finish()?;
    ask(call, StoreRequest::Reload { saves_first })
}

/// DEBUG LOADAOF.
pub(super) fn reload_log(call: &mut Call, _: Args, _: &mut Reply) -> CommandResult {
    ask(call, StoreRequest::ReloadLog)
}

fn shutdown(call: &mut Call, args: Args, _: &mut Reply) -> CommandResult {
    let mut given = [false; 5];
    for word in args.slice(1..) {
        given[keyword(word, &[("nosave", 0), ("save", 1), ("now", 2), ("force", 3), ("abort", 4)])?] = true;
    }
    let [skips_save, saves, skips_replicas, despite_errors, aborts] = given;
    if (skips_save && saves) || (aborts && given[..4].contains(&true)) {
        return Err(CommandError::Syntax);
    } else if aborts {
        return Err(CommandError::NoShutdown);
    }
    // The commands behind a slow script would never be finished.
    if skips_save && call.site.busy().is_some() {
        call.site.host.shut_down();
        call.coordinator.stop(call.site, call.id, State::Closing);
        return Ok(());
    }
    ask(call, StoreRequest::ShutDown { saves: (saves || skips_save).then_some(saves), despite_errors, skips_replicas })
}
