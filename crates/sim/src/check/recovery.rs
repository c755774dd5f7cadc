//! What must be true of the log and the snapshot.

use fastrand::Rng;
use hawker_config::Config;
use hawker_engine::store::{LoadChunk, Notice, ToStore};
use hawker_engine::{ConnectionId, Peer, Restrictions};
use hawker_keyspace::{DbIndex, Placement};
use hawker_persist::rdb::{Record, Records, Version};
use hawker_resp::{Frame, encode_request};

use crate::cluster::Cluster;
use crate::history::{Answer, History};
use crate::plan::Plan;
use crate::trace::Trace;

/// A client is told of a push, or given an element, only once the log has it.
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
        let mut server = Recovered::new(plan, history.rest_ns, records, commands)
            .map_err(|fault| format!("from {source}, {fault}"))?;
        for operation in history.operations().filter(|operation| operation.sent_ns >= history.rest_ns) {
            let answer = plan.padding.answer(server.ask(&operation.request.on_the_wire(plan.padding)));
            if Some(&answer) != operation.answer() {
                let log = String::from_utf8_lossy(commands).replace("\r\n", " ").replace('~', "");
                return Err(format!("from {source}, {} gives {answer:?}. The log is: {log}", operation.request));
            }
        }
    }
    Ok(())
}

/// A server that has started from some files. It has the limits of the one that wrote them, which must not touch that.
struct Recovered {
    cluster: Cluster,
    client: Option<ConnectionId>,
    rng: Rng,
    now_ns: u64,
}

impl Recovered {
    fn new(plan: &Plan, now_ns: u64, records: &[u8], commands: &[u8]) -> Result<Recovered, String> {
        let config = Config { threads: plan.recovery_threads, appendonly: false, ..plan.config.clone() };
        let placement = Placement { shard_count: config.threads, by_hashtag: config.shard_by_hashtag };
        let cluster = Cluster::new(config, plan.seed, now_ns);
        let mut server = Recovered { cluster, client: None, rng: Rng::with_seed(plan.seed), now_ns };
        server.cluster.cores.iter_mut().for_each(|core| core.engine.set_bounds(plan.bounds));
        server.set_loading(true);
        let (mut reader, mut db, mut chunks) = (Records::new(records, Version::NEWEST), DbIndex(0), 0);
        while let unread @ [_, ..] = reader.rest() {
            match reader.next_record().expect("the snapshot is sound") {
                Record::Select(number) => db = DbIndex(number as u32),
                Record::Key(record) => {
                    let records = unread[..unread.len() - reader.rest().len()].to_vec();
                    let chunk =
                        LoadChunk { db, version: Version::NEWEST, records, offsets: vec![0], keeps_expired: true };
                    server.notify(placement.shard_of(&record.key).index(), Notice::Load(chunk));
                    chunks += 1;
                }
                _ => panic!("the shards write only keys"),
            }
        }
        server.await_store_notices(chunks)?;
        server.notify(0, Notice::Replay(commands.into()));
        server.await_store_notices(1)?;
        server.set_loading(false);
        Ok(server)
    }

    fn notify(&mut self, core: usize, notice: Notice) {
        self.cluster.cores[core].engine.handle_notice(notice);
    }

    fn set_loading(&mut self, is_loading: bool) {
        (0..self.cluster.cores.len())
            .for_each(|core| self.notify(core, Notice::Restrict(Restrictions::LOADING, is_loading)));
    }

    /// Runs until the cores rest, by when they must have told the store so many times that something is loaded.
    fn await_store_notices(&mut self, count: usize) -> Result<(), String> {
        if !self.run().is_empty() {
            return Err("the load has an output".into());
        }
        let told = std::mem::take(&mut *self.cluster.counter.inbox.lock().expect("one thread"));
        let done = told.iter().filter(|input| matches!(input, ToStore::Done(Ok(())))).count();
        let has_failed = told.iter().any(|input| matches!(input, ToStore::ReplayFailed(_)));
        if done == count && !has_failed { Ok(()) } else { Err("the load never ends, or fails".into()) }
    }

    /// Steps the cores in a random order until they rest, and gives what they have written. Time stands still.
    fn run(&mut self) -> Vec<u8> {
        let (cluster, trace, mut bytes) = (&mut self.cluster, &mut Trace::off(), Vec::new());
        loop {
            let is_busy = |&core: &usize| cluster.cores[core].has_mail() || cluster.cores[core].engine.has_work();
            let busy: Vec<_> = (0..cluster.cores.len()).filter(is_busy).collect();
            let Some(core) = self.rng.choice(busy) else { return bytes };
            cluster.deliver(core, None, &mut self.rng, self.now_ns, trace);
            cluster.publish(core, self.now_ns, trace);
            cluster.send(core, usize::MAX);
            let engine = &mut cluster.cores[core].engine;
            while let Some(output) = engine.poll_output() {
                assert_eq!(Some(output.connection), self.client, "a replay has no socket");
                bytes.extend(output.bytes.to_vec());
                engine.handle_written(output.connection, output.bytes);
            }
        }
    }

    /// Gives the reply to the last command.
    fn ask(&mut self, commands: &[Vec<String>]) -> Frame {
        let answer = |command| {
            let (engine, mut request) = (&mut self.cluster.cores[0].engine, Vec::new());
            encode_request(&mut request, command);
            let client = *self.client.get_or_insert_with(|| engine.handle_connect(Peer::default()));
            engine.handle_input(client, &request);
            Frame::decode(&self.run()).ok().flatten().expect("a command is answered").0
        };
        commands.iter().map(answer).reduce(|_, last| last).expect("there is a command")
    }
}
