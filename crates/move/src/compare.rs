//! `compare`: the keys that differ between two servers, while writes go on.
//!
//! Two reads are never of the same moment, so a key that looks different is read again: on the primary, then on the
//! replica once that has caught up, and then on the primary again. It differs if it stays the same on each, and unlike
//! the other's, for several rounds.

use std::collections::BTreeSet;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use redis::cmd;

use crate::fingerprint::{self, Fingerprint};
use crate::report::{Report, quoted};
use crate::server::{Key, Server};

const ROUNDS_MAX: usize = 10;
const ROUNDS_TO_CONFIRM: usize = 3;
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(60);
/// How long a write is given to reach a server that is no replica of the other.
const UNLINKED_DELAY: Duration = Duration::from_millis(100);

/// A key that has not yet been seen the same on both.
struct Suspect {
    key: Key,
    /// On the leader and on the follower, and for how many rounds it has been just so.
    seen: Option<[Fingerprint; 2]>,
    rounds: usize,
}

struct Pair {
    /// The one that takes the writes, and then the other.
    servers: [Server; 2],
    pause_ms: Option<u32>,
}

pub fn run(mut servers: [Server; 2], pause_ms: Option<u32>, report: &mut Report) -> Result<()> {
    let [source, target] = &mut servers;
    let run_id = |server: &mut Server| server.info("server").map(|mut info| info.remove("run_id"));
    let id = run_id(source)?;
    ensure!(id.is_none() || id != run_id(target)?, "the source and the target are the same server");
    let is_replica = |server: &mut Server| {
        server.info("replication").map(|info| info.get("role").is_some_and(|role| role == "slave"))
    };
    if is_replica(source)? && !is_replica(target)? {
        servers.reverse();
    }

    let counts = [servers[0].key_counts()?, servers[1].key_counts()?];
    let (mut pair, mut compared) = (Pair { servers, pause_ms }, 0);
    for &db in counts.iter().flat_map(|counts| counts.keys()).collect::<BTreeSet<_>>() {
        pair.servers.iter_mut().try_for_each(|server| server.select(db))?;
        let mut reported = BTreeSet::new();
        for side in [0, 1] {
            let (mut cursor, mut done) = (Some(0), 0);
            while let Some(start) = cursor {
                let mut keys;
                (cursor, keys) = pair.servers[side].scan(start)?;
                done += keys.len() as u64;
                // Those that the leader has were compared in its own pass.
                if side == 1 {
                    let mut types = pair.servers[0].types(&keys)?.into_iter();
                    keys.retain(|_| types.next().is_some_and(|name| name == "none"));
                }
                keys.retain(|key| !reported.contains(key));
                compared += keys.len();
                for (key, difference) in pair.compare(keys)? {
                    report.finding(format_args!("database {db}, key {}: {difference}", quoted(&key)));
                    reported.insert(key);
                }
                let total = counts[side].get(&db).copied().unwrap_or(0);
                report.progress(format_args!("Database {db} of {}", pair.servers[side].name), done, total);
            }
        }
    }
    report.note(format_args!("Keys compared: {compared}"));
    Ok(())
}

impl Pair {
    /// Those of the keys that differ or keep changing, each with what is wrong.
    fn compare(&mut self, keys: Vec<Key>) -> Result<Vec<(Key, String)>> {
        let [leader, follower] = &mut self.servers;
        let first_look = fingerprint::read(leader, &keys)?.into_iter().zip(fingerprint::read(follower, &keys)?);
        let unlike = keys.into_iter().zip(first_look).filter(|(_, (a, b))| !are_same(a, b));
        let mut suspects: Vec<_> = unlike.map(|(key, _)| Suspect { key, seen: None, rounds: 0 }).collect();

        let mut findings = Vec::new();
        for _ in 0..ROUNDS_MAX {
            self.look_again(&mut suspects)?;
            findings.extend(suspects.extract_if(.., |suspect| suspect.rounds == ROUNDS_TO_CONFIRM));
        }
        if let Some(pause_ms) = self.pause_ms.filter(|_| !suspects.is_empty()) {
            let until = Instant::now() + Duration::from_millis(pause_ms.into());
            self.servers[0].ask::<()>(cmd("CLIENT").arg("PAUSE").arg(pause_ms).arg("WRITE"))?;
            let outcome = self.look_again(&mut suspects);
            let stood_still = Instant::now() < until;
            if stood_still {
                self.servers[0].ask::<()>(cmd("CLIENT").arg("UNPAUSE"))?;
            }
            outcome?;
            findings.extend(suspects.extract_if(.., |suspect| stood_still && suspect.rounds > 0));
        }
        let advice = if self.pause_ms.is_some() { "a longer --pause" } else { "--pause" };
        let changing =
            suspects.into_iter().map(|it| (it.key, format!("it keeps changing, and needs {advice} to be compared")));
        let differing = findings.into_iter().map(|it| (it.key, self.describe(&it.seen.expect("it was confirmed"))));
        Ok(differing.chain(changing).collect())
    }

    /// Drops the suspects that turn out the same, and counts the rounds for which the others have stood still.
    fn look_again(&mut self, suspects: &mut Vec<Suspect>) -> Result<()> {
        if suspects.is_empty() {
            return Ok(());
        }
        let keys: Vec<_> = suspects.iter().map(|suspect| suspect.key.clone()).collect();
        let before = fingerprint::read(&mut self.servers[0], &keys)?;
        self.catch_up()?;
        let followed = fingerprint::read(&mut self.servers[1], &keys)?;
        let mut looks = before.into_iter().zip(followed).zip(fingerprint::read(&mut self.servers[0], &keys)?);
        suspects.retain_mut(|suspect| {
            let ((before, followed), after) = looks.next().expect("each key was read");
            if are_same(&before, &followed) || are_same(&after, &followed) {
                return false;
            }
            let seen = (are_same(&before, &after) && followed.value.is_some()).then_some([before, followed]);
            suspect.rounds = if seen.is_none() {
                0
            } else if seen == suspect.seen {
                suspect.rounds + 1
            } else {
                1
            };
            suspect.seen = seen;
            true
        });
        Ok(())
    }

    /// Waits until the follower has all that the leader has now.
    fn catch_up(&mut self) -> Result<()> {
        let position = |server: &mut Server| {
            let mut info = server.info("replication")?;
            let offset = ["slave_repl_offset", "master_repl_offset"]
                .iter()
                .find_map(|name| info.get(*name)?.parse::<u64>().ok());
            anyhow::Ok((info.remove("master_replid"), offset))
        };
        let ((history, wanted), deadline) = (position(&mut self.servers[0])?, Instant::now() + CATCH_UP_TIMEOUT);
        loop {
            match position(&mut self.servers[1])? {
                (own, _) if own != history => break sleep(UNLINKED_DELAY),
                (_, reached) if reached >= wanted => break,
                _ => sleep(Duration::from_millis(1)),
            }
            let [leader, follower] = &self.servers;
            ensure!(Instant::now() < deadline, "{} does not catch up with {}", follower.name, leader.name);
        }
        Ok(())
    }

    fn describe(&self, [a, b]: &[Fingerprint; 2]) -> String {
        let [first, second] = self.servers.each_ref().map(|server| &server.name);
        match (&*a.type_name, &*b.type_name) {
            (_, "none") => format!("only {first} has it"),
            ("none", _) => format!("only {second} has it"),
            (x, y) if x != y => format!("a {} on {first}, and a {} on {second}", x.escape_debug(), y.escape_debug()),
            _ if a.value != b.value => "the values differ".into(),
            _ => format!("PEXPIRETIME is {} on {first}, and {} on {second}", a.deadline_ms, b.deadline_ms),
        }
    }
}

fn are_same(a: &Fingerprint, b: &Fingerprint) -> bool {
    a == b && a.value.is_some()
}
