//! What must be true of the log and the snapshot.

use hawker_config::Config;
use hawker_engine::store::{LoadChunk, Notice};
use hawker_engine::{Engine, Peer, Restrictions};
use hawker_keyspace::DbIndex;
use hawker_persist::rdb::{Record, Records, Version};
use hawker_resp::{Frame, encode_request};

use crate::cluster::Cluster;
use crate::history::{Answer, History};
use crate::plan::Plan;

/// A client is told of a push, or given an element, only once the log has it.
pub fn answers_follow_the_log(plan: &Plan, history: &History) -> Result<(), String> {
    let occurrences = |logged_bytes: usize, text: &str| {
        history.files.log[..logged_bytes].windows(text.len()).filter(|window| *window == text.as_bytes()).count()
    };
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

/// The whole log gives the live state, and so does the snapshot with the log after it.
pub fn files_give_the_live_state(plan: &Plan, history: &History) -> Result<(), String> {
    let log = &history.files.log;
    let from_start = plan.config.appendonly.then(|| ("the log", &[][..], &log[..]));
    let from_snapshot =
        history.files.snapshot.iter().map(|(records, cut)| ("the snapshot and the log", &records[..], &log[*cut..]));
    for (source, records, commands) in from_start.into_iter().chain(from_snapshot) {
        let mut server = Recovered::new(plan, history.rest_ns, records, commands);
        for operation in history.operations().filter(|operation| operation.sent_ns >= history.rest_ns) {
            let answer = server.ask(&operation.request.on_the_wire());
            if Some(&answer) != operation.answer() {
                let log = String::from_utf8_lossy(commands).replace("\r\n", " ");
                return Err(format!("from {source}, {} gives {answer:?}. The log is: {log}", operation.request));
            }
        }
    }
    Ok(())
}

/// A server of one shard that has started from some files.
struct Recovered {
    engine: Engine,
    client: hawker_engine::ConnectionId,
    number: u64,
}

impl Recovered {
    fn new(plan: &Plan, now_ns: u64, records: &[u8], commands: &[u8]) -> Recovered {
        let config =
            Config { threads: 1, databases: plan.config.databases, latency_tracking: false, ..Config::default() };
        let mut engine = Cluster::new(config, plan.seed, now_ns).cores.remove(0).engine;
        engine.handle_notice(Notice::Restrict(Restrictions::LOADING, true));
        let (mut reader, mut db) = (Records::new(records, Version::NEWEST), DbIndex(0));
        while let unread @ [_, ..] = reader.rest() {
            if let Record::Select(number) = reader.next_record().expect("the snapshot is sound") {
                db = DbIndex(number as u32);
            } else {
                let records = unread[..unread.len() - reader.rest().len()].to_vec();
                engine.handle_notice(Notice::Load(LoadChunk {
                    db,
                    version: Version::NEWEST,
                    records,
                    offsets: vec![0],
                    keeps_expired: true,
                }));
            }
        }
        engine.handle_notice(Notice::Replay(commands.into()));
        let mut server = Recovered { client: engine.handle_connect(Peer::default()), engine, number: now_ns };
        server.run();
        server.engine.handle_notice(Notice::Restrict(Restrictions::LOADING, false));
        server
    }

    fn run(&mut self) -> Vec<u8> {
        let (mut round, mut bytes) = (Vec::new(), Vec::new());
        while self.engine.has_work() {
            self.engine.poll_round(&mut round);
            self.number += 1;
            round.drain(..).for_each(|(_, batch)| self.engine.handle_batch(self.number, batch));
            while let Some(output) = self.engine.poll_output() {
                bytes.extend(&output.bytes);
                self.engine.handle_written(output.connection, output.bytes);
            }
        }
        bytes
    }

    /// Gives the reply to the last command.
    fn ask(&mut self, commands: &[Vec<impl AsRef<[u8]>>]) -> Answer {
        let mut answer = Answer::Nil;
        for command in commands {
            let mut request = Vec::new();
            encode_request(&mut request, command);
            self.engine.handle_input(self.client, &request);
            answer = Frame::decode(&self.run()).ok().flatten().expect("a command is answered").0.into();
        }
        answer
    }
}
