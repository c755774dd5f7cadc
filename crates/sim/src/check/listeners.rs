//! What subscribers and caching clients must have been told.

use std::collections::BTreeMap;

use super::invariants::audited;
use crate::history::{Answer, History, Operation};

/// One PUBLISH: its client, its place among that client's, and the request that it was in.
struct Publication<'a> {
    client: usize,
    place: usize,
    operation: &'a Operation,
}

/// A confirmed subscriber gets every message once. Messages keep their publisher's order, and the order of real time.
pub fn messages_arrive_in_order(history: &History) -> Result<(), String> {
    let mut published = BTreeMap::new();
    for (client, session) in history.sessions.iter().enumerate() {
        let commands = session
            .operations
            .iter()
            .flat_map(|operation| operation.request.commands.iter().map(move |command| (operation, command)));
        for (place, (operation, command)) in commands.enumerate().filter(|(_, (_, command))| command[0] == "PUBLISH") {
            published.insert(command[2], Publication { client, place, operation });
        }
    }
    for session in &history.sessions {
        let Some(subscribe) =
            session.operations.first().filter(|first| matches!(first.request.alone(), ["SUBSCRIBE" | "PSUBSCRIBE", _]))
        else {
            continue;
        };
        let heard: Vec<&str> = session.pushes.iter().filter_map(|(_, push)| push.members().last()?.as_text()).collect();
        for (index, later) in heard.iter().enumerate() {
            let second = published.get(later).ok_or_else(|| format!("{later} was never published"))?;
            for (earlier, first) in heard[..index].iter().map(|earlier| (earlier, &published[earlier])) {
                if (first.client == second.client && first.place >= second.place)
                    || second.operation.answered_ns() < first.operation.sent_ns
                {
                    return Err(format!("a subscriber heard {earlier} before {later}"));
                }
            }
        }
        let is_due = |operation: &Operation| operation.sent_ns > subscribe.answered_ns() && operation.reply.is_some();
        if let Some((missed, _)) =
            published.iter().find(|(payload, publication)| is_due(publication.operation) && !heard.contains(payload))
        {
            return Err(format!("a subscriber missed {missed}"));
        }
    }
    Ok(())
}

/// At rest, whatever a tracking client has read and not been told to forget is still so.
pub fn caches_are_current(history: &History) -> Result<(), String> {
    for session in &history.sessions {
        if !session.operations.iter().any(|operation| operation.request.alone() == ["CLIENT", "TRACKING", "ON"]) {
            continue;
        }
        for (_, command, truth) in audited(history).filter(|(_, command, _)| command[0] == "GET") {
            let Some(last) = session.operations.iter().rposition(|operation| operation.request.alone() == command)
            else {
                continue;
            };
            let invalidates =
                |keys: &Answer| *keys == Answer::Nil || keys.members().contains(&Answer::text(command[1]));
            let is_forgotten =
                session.pushes.iter().any(|(replies, push)| *replies > last && invalidates(&push.members()[1]));
            if !is_forgotten && session.operations[last].answer() != Some(truth) {
                return Err(format!("a client still caches an old value of {}", command[1]));
            }
        }
    }
    Ok(())
}
