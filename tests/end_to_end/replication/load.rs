//! A mixed load whose results depend on time, chance and races, so that only its effects can reproduce them.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread;

use hawker_tests::{Client, Frame, Server, wait_until};

/// The database of the keys that expire within the test.
pub const FLEETING: &str = "3";
const SCRIPT: &str = "local member = redis.call('SPOP', KEYS[1]) or 'none'
                      redis.call('HSET', KEYS[2], member, redis.call('TIME')[2])
                      redis.call('RPUSH', 'queue:' .. ARGV[1], member)";

/// `#` is one of a few numbers, and `%` one of many.
const WRITES: &[&str] = &[
    "SET string:% % | INCR counter:# | APPEND text:# % | INCRBYFLOAT float:# 0.1",
    "MSET string:% % string:% % string:% % | DEL string:% string:%",
    "SET lasting:% % EX 100000 | EXPIRE string:% 100000 | PERSIST string:%",
    "SELECT 3 | SET brief:% % PX 2# | INCR brief:% | EVAL ! 0 | SELECT 0",
    "SELECT 7 | LPUSH elsewhere:# % | LTRIM elsewhere:# 0 20 | SELECT 0",
    "LPUSH queue:# % % | LPUSH queue:# %",
    "MULTI | LPUSH queue:# % | INCR counter:# | SADD set:# % % % | ZADD ranked:# % % | EXEC",
    "SADD set:# % % | SPOP set:# | SUNIONSTORE union:# set:# set:# | COPY union:# copy:# REPLACE",
    "EVAL ? 2 set:# hash:# #",
    "XADD stream:# MAXLEN ~ 50 * job % | PFADD sketch:# % | PUBLISH news %",
];
/// Whatever is in that database gets a short life.
const SHORTEN: &str = "for _, key in ipairs(redis.call('KEYS', '*')) do redis.call('PEXPIRE', key, 30, 'NX') end";
const WAITS: &[&str] = &[
    "BLMOVE queue:# active:# RIGHT LEFT 0.02",
    "BLMOVE active:# done:# RIGHT LEFT 0.02",
    "BRPOP queue:# done:# done:# 0.02",
    "BZPOPMIN ranked:# ranked:# 0.02",
];

pub struct Load(AtomicU64);

impl Load {
    /// Waits until a good deal more has been written.
    #[track_caller]
    pub fn go_on(&self) {
        let goal = self.0.load(Relaxed) + 300;
        wait_until("the load has gone on", || self.0.load(Relaxed) >= goal);
    }
}

fn run_one(client: &mut Client, choices: &[&str], rng: &mut fastrand::Rng) {
    let line = choices[rng.usize(..choices.len())];
    let mut fill = |word: &str| match word {
        "?" => SCRIPT.into(),
        "!" => SHORTEN.into(),
        _ => word.replace('#', &rng.u8(..4).to_string()).replace('%', &rng.u16(..300).to_string()),
    };
    let commands: Vec<Vec<String>> =
        line.split(" | ").map(|command| command.split(' ').map(&mut fill).collect()).collect();
    client.send(&commands);
    for command in commands {
        let reply = client.read();
        let is_own_copy = command[0] == "COPY" && command[1] == command[2];
        assert!(!matches!(reply, Frame::Error(_)) || is_own_copy, "{command:?}: {reply:?}");
    }
}

/// Runs `during` under the load, and then waits until the last short-lived key has expired.
pub fn under_load<R>(server: &Server, during: impl FnOnce(&Load) -> R) -> R {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let (load, is_over) = (&Load(0.into()), &AtomicBool::new(false));
    let result = thread::scope(|scope| {
        for (seed, choices) in (0..).zip([WRITES, WRITES, WAITS, WAITS, WAITS]) {
            let (mut client, mut rng) = (server.client(), fastrand::Rng::with_seed(seed));
            scope.spawn(move || {
                while !is_over.load(Relaxed) {
                    run_one(&mut client, choices, &mut rng);
                    load.0.fetch_add(1, Relaxed);
                }
            });
        }
        let _stop = Stop(is_over);
        load.go_on();
        let result = during(load);
        load.go_on();
        result
    });
    let mut client = server.client();
    client.call(&["SELECT", FLEETING]);
    wait_until("the short-lived keys are gone", || client.run("DBSIZE") == "0");
    result
}
