//! Checks that need no serial order, and so work on histories of any length.

use std::collections::BTreeMap;

use super::model::blocking_keys;
use crate::history::{Answer, Ending, History, NEVER, Operation, Word};

/// What the audit found: the database, each of its commands, and that command's reply.
pub fn audited(history: &History) -> impl Iterator<Item = (usize, &[Word], &Answer)> {
    let sessions = history
        .sessions
        .iter()
        .filter(|session| session.operations.first().is_some_and(|first| first.sent_ns >= history.rest_ns));
    sessions.flat_map(|session| {
        session.operations.iter().flat_map(Operation::results).map(|(command, answer)| (session.db, command, answer))
    })
}

/// The CLIENT UNBLOCKs that may have ended a wait of the client with this index, each with the index of its own client.
pub fn unblocks_of(history: &History, client: usize) -> impl Iterator<Item = (usize, &Operation)> {
    let all = history
        .sessions
        .iter()
        .enumerate()
        .flat_map(|(by, session)| session.operations.iter().map(move |operation| (by, operation)));
    all.filter(move |(_, operation)| {
        matches!(operation.request.alone(), ["CLIENT", "UNBLOCK", id, _] if id.parse() == Ok(client + 1))
            && operation.answer() != Some(&Answer::Integer(0))
    })
}

/// A wait ends by one thing alone, and a timeout never comes early. Only a wait keeps a request from being answered.
pub fn waits_end_for_a_reason(history: &History) -> Result<(), String> {
    for (client, session) in history.sessions.iter().enumerate() {
        for operation in session.operations.iter().filter(|operation| operation.answer() == Some(&Answer::Nil)) {
            if operation
                .request
                .timeout_ns()
                .is_some_and(|timeout_ns| operation.answered_ns() - operation.sent_ns < timeout_ns)
            {
                return Err(format!("{} timed out early", operation.request));
            }
        }
        let unblocked =
            session.operations.iter().filter(|operation| operation.answer() == Some(&Answer::Unblocked)).count();
        let certain = unblocks_of(history, client).filter(|(_, unblock)| unblock.reply.is_some()).count();
        if unblocked > unblocks_of(history, client).count()
            || (session.ending == Ending::Shutdown && unblocked < certain)
        {
            return Err(format!(
                "client {} was unblocked {unblocked} times, and CLIENT UNBLOCK says {certain}",
                client + 1
            ));
        }
        let unanswered = session.operations.iter().find(|operation| operation.reply.is_none());
        if let Some(operation) = unanswered.filter(|operation| {
            session.ending == Ending::Shutdown
                && operation.request.timeout_ns().is_none()
                && !session.was_served_after_leaving()
        }) {
            return Err(format!("client {} was closed without an answer to {}", client + 1, operation.request));
        }
    }
    Ok(())
}

pub fn nobody_sleeps_on_an_element(history: &History) -> Result<(), String> {
    for session in history.sessions.iter().filter(|session| session.ended_ns > history.rest_ns) {
        let Some(asleep) = session.operations.iter().find(|operation| operation.answered_ns() == NEVER) else {
            continue;
        };
        let command = asleep.request.alone();
        let read = if command[0].starts_with("BZ") { "ZRANGE" } else { "LRANGE" };
        let could_serve = |(db, audit, answer): &(usize, &[Word], &Answer)| {
            *db == session.db
                && audit[0] == read
                && blocking_keys(command).contains(&audit[1])
                && !answer.members().is_empty()
        };
        if let Some((_, audit, answer)) = audited(history).find(could_serve) {
            return Err(format!("{} sleeps while {} holds {answer:?}", asleep.request, audit[1]));
        }
    }
    Ok(())
}

/// Every pushed element is popped once or still there. A connection that was reset may have taken some with it,
/// and so may eviction. An element whose push was refused is never seen.
pub fn elements_are_conserved(history: &History, evicts: bool) -> Result<(), String> {
    // For each element, how often it has come out, and whether it is known to have gone in.
    let mut elements: BTreeMap<&str, (usize, bool)> = BTreeMap::new();
    let mut may_be_lost = 0;
    for session in &history.sessions {
        for operation in session.operations.iter().filter(|operation| operation.answer() != Some(&Answer::Error)) {
            for command in &operation.request.commands {
                match command[..] {
                    ["LPUSH" | "RPUSH", _, ref values @ ..] => {
                        elements.extend(values.iter().map(|&value| (value, (0, operation.reply.is_some()))))
                    }
                    [name, ..]
                        if name.ends_with("POP") && operation.reply.is_none() && session.ending == Ending::Reset =>
                    {
                        may_be_lost += if name == "BLMPOP" { 2 } else { 1 };
                    }
                    _ => {}
                }
            }
        }
    }
    let popped = history.operations().flat_map(Operation::results).flat_map(|(command, answer)| {
        match (command[0], answer.members()) {
            ("LPOP" | "RPOP", _) => std::slice::from_ref(answer),
            ("BLPOP" | "BRPOP", [_, element]) => std::slice::from_ref(element),
            ("BLMPOP", [_, elements]) => elements.members(),
            _ => &[],
        }
    });
    let left =
        audited(history).filter(|(_, command, _)| command[0] == "LRANGE").flat_map(|(.., answer)| answer.members());
    for element in popped.chain(left).filter_map(Answer::as_text) {
        let (count, _) = elements.get_mut(element).ok_or_else(|| format!("{element} was never pushed"))?;
        *count += 1;
        if *count > 1 {
            return Err(format!("{element} was delivered twice"));
        }
    }
    let lost: Vec<_> = elements.iter().filter(|&(_, &state)| state == (0, true)).map(|(element, _)| element).collect();
    if lost.len() > may_be_lost && !evicts { Err(format!("lost elements: {lost:?}")) } else { Ok(()) }
}

/// From the answer to CLIENT PAUSE until its millisecond is over, nothing has an effect to log.
pub fn pauses_stop_all_writes(history: &History) -> Result<(), String> {
    const PAUSE_NS: u64 = 1_000_000;
    for pause in history.operations().filter(|operation| operation.request.alone().starts_with(&["CLIENT", "PAUSE"])) {
        let during = pause.answered_ns()..pause.sent_ns.saturating_add(PAUSE_NS);
        if let Some(written_ns) = history.files.written_ns.iter().find(|written_ns| during.contains(written_ns)) {
            return Err(format!("something was written at {written_ns}, after {} was answered", pause.request));
        }
    }
    Ok(())
}
