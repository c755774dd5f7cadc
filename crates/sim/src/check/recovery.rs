//! What must be true of the log and the snapshot.

use std::collections::BTreeMap;

use fastrand::Rng;
use hawker_config::Config;
use hawker_engine::store::Notice;
use hawker_engine::{ConnectionId, Peer, Restrictions};
use hawker_resp::{Frame, encode_request};

use crate::cluster::Cluster;
use crate::history::{Answer, Command, History};
use crate::padding::DIGITS;
use crate::plan::Plan;
use crate::store::VirtualStore;
use crate::store::disk::VirtualDisk;

/// A client is told of a push, or shown or given an element, only once the log has it.
pub fn answers_follow_the_log(plan: &Plan, history: &History) -> Result<(), String> {
    let occurrences =
        |logged_bytes: usize, text: &str| memchr::memmem::find_iter(&history.files.log[..logged_bytes], text).count();
    let mut pops = Vec::new();
    for operation in history.operations().filter(|_| plan.config.appendonly && plan.is_small) {
        for (command, answer) in
            operation.results().filter(|(_, answer)| !matches!(answer, Answer::Nil | Answer::Error | Answer::Unblocked))
        {
            match command {
                // It may have failed.
                _ if answer.as_text() == Some(crate::script::UNUSED) => {}
                ["LPUSH" | "RPUSH" | "SET", _, value, ..] if occurrences(operation.logged_bytes, value) == 0 => {
                    return Err(format!("{} gave {answer:?} before it was logged", operation.request));
                }
                ["GET" | "LRANGE", ..] => {
                    let mut values = answer.members().iter().chain([answer]).filter_map(Answer::as_text);
                    if let Some(value) = values.find(|value| occurrences(operation.logged_bytes, value) == 0) {
                        return Err(format!("{} showed {value} before it was logged", operation.request));
                    }
                }
                ["BLPOP" | "BRPOP" | "BLMOVE", ..] => pops.push(operation),
                _ => {}
            }
        }
    }
    pops.sort_by_key(|operation| operation.answered_ns());
    let logged_pops = |logged_bytes| occurrences(logged_bytes, "POP\r\n") + occurrences(logged_bytes, "LMOVE\r\n");
    match pops.iter().enumerate().find(|(earlier, operation)| logged_pops(operation.logged_bytes) <= *earlier) {
        Some((_, operation)) => Err(format!("{} was served before that was logged", operation.request)),
        None => Ok(()),
    }
}

/// Any start of the log is a state that clients could have seen, so it has no write without those known to be earlier.
pub fn the_log_keeps_the_order_of_writes(history: &History) -> Result<(), String> {
    let mut places = BTreeMap::new();
    for (place, line) in history.files.log.split(|&byte| byte == b'\n').enumerate() {
        line.get(..DIGITS).inspect(|&value| _ = places.entry(value).or_insert(place));
    }
    let mut writes = Vec::new();
    for (client, session) in history.sessions.iter().enumerate() {
        for (turn, operation) in session.operations.iter().enumerate() {
            let place = |command: &Command| match command[..] {
                ["LPUSH" | "RPUSH" | "SET" | "MSET", _, value, ..] => places.get(value.as_bytes()),
                _ => None,
            };
            writes.extend(operation.request.commands.iter().filter_map(place).map(|it| (it, client, turn, operation)));
        }
    }
    writes.sort_by_key(|&(place, ..)| place);
    let (mut last_turns, mut last_sent_ns) = (vec![0; history.sessions.len()], 0);
    for (_, client, turn, operation) in writes {
        if turn < std::mem::replace(&mut last_turns[client], turn) || operation.answered_ns() < last_sent_ns {
            return Err(format!("{} is logged behind a later write", operation.request));
        }
        last_sent_ns = last_sent_ns.max(operation.sent_ns);
    }
    Ok(())
}

/// The whole log gives the live state, and so does the snapshot with the log after it.
pub fn files_give_the_live_state(plan: &Plan, history: &History) -> Result<(), String> {
    let from_start =
        plan.config.appendonly.then(|| ("the log", VirtualDisk::with_log(&plan.config, &history.files.log)));
    let from_snapshot = history.files.rewritten.clone().map(|disk| ("the snapshot and the log", disk));
    for (source, disk) in from_start.into_iter().chain(from_snapshot) {
        let mut server =
            Recovered::new(plan, history.rest_ns, &disk).map_err(|fault| format!("from {source}, {fault}"))?;
        for operation in history.operations().filter(|operation| operation.sent_ns >= history.rest_ns) {
            let answer = plan.padding.answer(server.ask(&operation.request.on_the_wire(plan.padding)));
            if Some(&answer) != operation.answer() {
                let log = String::from_utf8_lossy(&history.files.log).replace("\r\n", " ").replace('~', "");
                return Err(format!("from {source}, {} gives {answer:?}. The log is: {log}", operation.request));
            }
        }
    }
    Ok(())
}

/// A server that has started from some files. It has the limits of the one that wrote them, which must not touch that.
struct Recovered {
    cluster: Cluster,
    store: VirtualStore,
    client: Option<ConnectionId>,
    rng: Rng,
    now_ns: u64,
}

impl Recovered {
    fn new(plan: &Plan, now_ns: u64, disk: &VirtualDisk) -> Result<Recovered, String> {
        let config = Config {
            threads: plan.recovery_threads,
            appendonly: true,
            move_connections: false,
            queue_spill_limit: 0,
            ..plan.config.clone()
        };
        let (mut cluster, store) = Cluster::start(config, plan.bounds, disk, plan.seed, now_ns)?;
        // The data may have loaded whole and be over `maxmemory`. The first request would then rightly evict some.
        let pause = || Notice::Restrict(Restrictions::WRITES_PAUSED, plan.config.maxmemory != 0);
        cluster.cores.iter_mut().for_each(|core| core.engine.handle_notice(pause()));
        Ok(Recovered { cluster, store, client: None, rng: Rng::with_seed(plan.seed), now_ns })
    }

    /// Gives the reply to the last command.
    fn ask(&mut self, commands: &[Vec<String>]) -> Frame {
        let answer = |command| {
            let (engine, mut request) = (&mut self.cluster.cores[0].engine, Vec::new());
            encode_request(&mut request, command);
            let client = *self.client.get_or_insert_with(|| engine.handle_connect(Peer::default()));
            engine.handle_input(client, &request);
            let mut output = Vec::new();
            for _ in 0..2 {
                output.extend(
                    self.cluster.run_to_rest(&mut self.store, self.now_ns, &mut self.rng).expect("the disk works"),
                );
                // A core that waits for a shared gauge, as for the backlog of events, looks at it when it hears the time.
                self.cluster.cores.iter_mut().for_each(|core| core.is_rung = true);
            }
            Frame::decode(&output).ok().flatten().expect("a command is answered").0
        };
        commands.iter().map(answer).reduce(|_, last| last).expect("there is a command")
    }
}
