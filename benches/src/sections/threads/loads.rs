//! The loads with which threads are measured.

use fastrand::Rng;

pub const KEY_COUNT: u32 = 300_000;
pub const VALUE: &str = "0123456789abcdef0123456789abcdef";
/// The client puts a new number of as many digits in its place, each time that it sends a pipeline.
pub const SERIAL: &str = "__serial__";
pub const CHANNEL_COUNT: u32 = 1000;

/// As a job library's scripts do, it builds a key from its arguments.
pub const SCRIPT: &str = "local job = ARGV[1] .. redis.call('INCR', KEYS[1]) % 100 \
    redis.call('HSET', job, 'data', ARGV[2]) redis.call('LPUSH', KEYS[2], job) \
    return redis.call('HGET', redis.call('RPOP', KEYS[2]), 'data')";

/// Who else takes part.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Company {
    Nobody,
    /// A replica that drops what it is sent.
    Replica,
    /// The server is a replica, and the load comes from its primary.
    Primary,
    /// One subscriber to each channel, on 16 connections.
    Subscribers,
    /// Every connection has CLIENT TRACKING on.
    Trackers,
}

pub struct Load {
    pub name: &'static str,
    pub title: &'static str,
    pub flags: &'static [&'static str],
    pub maxmemory_mb: Option<usize>,
    pub company: Company,
    /// The next few commands of a connection with this number. `SHA` stands for that of [`SCRIPT`].
    pub commands: fn(usize, &mut Rng) -> Vec<String>,
}

const fn load(name: &'static str, title: &'static str, commands: fn(usize, &mut Rng) -> Vec<String>) -> Load {
    Load { name, title, flags: &[], maxmemory_mb: None, company: Company::Nobody, commands }
}

fn key(rng: &mut Rng) -> String {
    format!("key:{}", rng.u32(..KEY_COUNT))
}

fn set(_: usize, rng: &mut Rng) -> Vec<String> {
    vec![format!("SET {} {VALUE}", key(rng))]
}

fn script(prefix: String) -> Vec<String> {
    vec![format!("EVALSHA SHA 2 {prefix}id {prefix}wait {prefix} {VALUE}")]
}

pub const LOADS: &[Load] = &[
    load("get", "GET", |_, rng| vec![format!("GET {}", key(rng))]),
    load("plain-set", "SET", set),
    Load { flags: &["--appendonly", "yes", "--auto-aof-rewrite-percentage", "0"], ..load("logged", "SET, AOF", set) },
    Load {
        flags: &["--maxmemory-policy", "allkeys-lru"],
        maxmemory_mb: Some(40),
        ..load("evicting", "SET, evicting", |_, _| vec![format!("SET key:{SERIAL} {}", "x".repeat(500))])
    },
    load("reliable", "Reliable queues, no hash tags", |n, _| {
        let (queue, working) = (format!("queue:{n}"), format!("working:{}", 7 * n + 3));
        let moved = format!("LMOVE {queue} {working} RIGHT LEFT");
        vec![format!("LPUSH {queue} {VALUE}"), moved, format!("LREM {working} 1 {VALUE}")]
    }),
    load("tagged", "Scripts under `bull:{NAME}:`", |n, _| script(format!("bull:{{mail{n}}}:"))),
    load("prefixed", "Scripts under `bull:NAME:`", |n, _| script(format!("bull:mail{n}:"))),
    Load { company: Company::Replica, ..load("feeding", "SET with a replica", set) },
    Load { company: Company::Primary, ..load("applying", "A replica applying SET", set) },
    Load {
        company: Company::Subscribers,
        ..load("publish", "PUBLISH on 1,000 channels", |_, rng| {
            vec![format!("PUBLISH channel:{} {VALUE}", rng.u32(..CHANNEL_COUNT))]
        })
    },
    Load {
        company: Company::Trackers,
        ..load("tracking", "Three SETs and a GET, with tracking", |n, rng| {
            [set(n, rng), set(n, rng), set(n, rng), vec![format!("GET {}", key(rng))]].concat()
        })
    },
    load("watch", "WATCH, MULTI, SET, EXEC", |_, rng| {
        let key = key(rng);
        vec![format!("WATCH {key}"), "MULTI".into(), format!("SET {key} {VALUE}"), "EXEC".into()]
    }),
];
