//! The loads that redis-benchmark makes. A new case is one row.

pub struct Case {
    pub name: &'static str,
    pub title: &'static str,
    /// As redis-benchmark takes it. `__rand_int__` becomes one of `key_count` numbers, and `__sha__` stands for
    /// `script`. [`BULLMQ`] runs that library instead, and a request is then one job.
    pub command: &'static str,
    pub script: Option<&'static str>,
    pub key_count: u64,
    pub pipeline: u64,
    /// In each round.
    pub requests: u64,
    pub fill: Fill,
    pub access: Access,
    /// For all servers.
    pub flags: &'static [&'static str],
    /// Whether each of Hawker's shards keeps a thread of its own.
    pub is_spread: bool,
}

/// How the clients connect.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Open,
    /// As a user who may touch only some keys, with only some commands.
    Rules,
    Tls,
}

/// A command that prepares the keys.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fill {
    Nothing,
    /// Run for each key, unless an earlier case did.
    Keys(&'static str),
    /// Run so often that no list runs dry if every request takes an element.
    Elements(&'static str),
    /// Every key gets a string of so many bytes.
    Strings(usize),
}

pub const SET: &str = "SET key:__rand_int__ xxx";
const LPUSH: &str = "LPUSH list:__rand_int__ xxx";

pub const GET_P32: Case = Case {
    name: "get-p32",
    title: "GET, pipeline 32, 1M keys",
    command: "GET key:__rand_int__",
    script: None,
    key_count: 1_000_000,
    pipeline: 32,
    requests: 400_000,
    fill: Fill::Keys(SET),
    access: Access::Open,
    flags: &[],
    is_spread: false,
};
pub const GET_P1: Case = Case { name: "get-p1", title: "GET, no pipeline", pipeline: 1, requests: 30_000, ..GET_P32 };
const LPUSH_P32: Case = Case {
    name: "lpush-p32",
    title: "LPUSH, pipeline 32, 1,000 keys",
    command: LPUSH,
    key_count: 1000,
    fill: Fill::Nothing,
    ..GET_P32
};
const MSET_P1: Case = Case {
    name: "mset-p1",
    title: "MSET of 10 random keys, no pipeline",
    command: "MSET key:__rand_int__ xxx key:__rand_int__ xxx key:__rand_int__ xxx key:__rand_int__ xxx \
        key:__rand_int__ xxx key:__rand_int__ xxx key:__rand_int__ xxx key:__rand_int__ xxx key:__rand_int__ xxx \
        key:__rand_int__ xxx",
    requests: 20_000,
    ..GET_P1
};
const LMOVE_P1: Case = Case {
    name: "lmove-p1",
    title: "LMOVE among 8 hot keys, no pipeline",
    command: "LMOVE hot:__rand_int__ hot:__rand_int__ LEFT RIGHT",
    key_count: 8,
    fill: Fill::Elements("LPUSH hot:__rand_int__ xxx"),
    ..MSET_P1
};
const SET_P32: Case = Case { name: "set-p32", title: "SET, pipeline 32, 1M keys", command: SET, ..GET_P32 };
const LMOVE_P32: Case = Case {
    name: "lmove-p32",
    title: "LMOVE among 8 hot keys, pipeline 32",
    pipeline: 32,
    requests: 240_000,
    ..LMOVE_P1
};

pub const LOADS: &[Case] = &[
    SET_P32,
    GET_P32,
    LPUSH_P32,
    Case {
        name: "lpop-p32",
        title: "LPOP, pipeline 32, 1,000 keys",
        command: "LPOP list:__rand_int__",
        fill: Fill::Elements(LPUSH),
        ..LPUSH_P32
    },
    GET_P1,
    MSET_P1,
    Case { name: "mset-p16", title: "MSET of 10 random keys, pipeline 16", pipeline: 16, requests: 48_000, ..MSET_P1 },
    LMOVE_P1,
    LMOVE_P32,
];

const GET_1K: Case = Case {
    name: "get-1k",
    title: "GET of 1 KB, pipeline 16, 100,000 keys",
    key_count: 100_000,
    pipeline: 16,
    requests: 160_000,
    fill: Fill::Strings(1 << 10),
    ..GET_P32
};
const GET_64K: Case = Case {
    name: "get-64k",
    title: "GET of 64 KB, no pipeline, 1,000 keys",
    key_count: 1000,
    pipeline: 1,
    requests: 10_000,
    fill: Fill::Strings(64 << 10),
    ..GET_P32
};
const GET_1M: Case = Case {
    name: "get-1m",
    title: "GET of 1 MB, no pipeline, 100 keys",
    key_count: 100,
    requests: 1000,
    fill: Fill::Strings(1 << 20),
    ..GET_64K
};

pub const VALUES: &[Case] = &[
    Case { name: "set-1k", title: "SET of 1 KB, pipeline 16, 100,000 keys", command: "-t set -d 1024", ..GET_1K },
    GET_1K,
    Case { name: "set-64k", title: "SET of 64 KB, no pipeline, 1,000 keys", command: "-t set -d 65536", ..GET_64K },
    GET_64K,
    Case { name: "set-1m", title: "SET of 1 MB, no pipeline, 100 keys", command: "-t set -d 1048576", ..GET_1M },
    GET_1M,
];

pub const ACCESS: &[Case] = &[
    Case { name: "acl", title: "GET as a user with ACL rules, pipeline 32", access: Access::Rules, ..GET_P32 },
    // Each round has 50 handshakes too, which a short one would mostly measure.
    Case { name: "tls", title: "GET over TLS, pipeline 32", access: Access::Tls, requests: 2_000_000, ..GET_P32 },
];

const fn spread(case: Case) -> Case {
    Case { is_spread: true, ..case }
}

pub const SPREAD: &[Case] = &[spread(SET_P32), spread(GET_P32), spread(LPUSH_P32), spread(GET_P1), spread(LMOVE_P32)];

const fn logged(name: &'static str, title: &'static str, pipeline: u64, flags: &'static [&'static str]) -> Case {
    let requests = if pipeline > 1 { 160_000 } else { 20_000 };
    Case { name, title, command: SET, pipeline, requests, flags, ..GET_P32 }
}

const NEVER: &[&str] = &["--appendonly", "yes", "--auto-aof-rewrite-percentage", "0", "--appendfsync", "no"];
const EVERY_SECOND: &[&str] =
    &["--appendonly", "yes", "--auto-aof-rewrite-percentage", "0", "--appendfsync", "everysec"];
const ALWAYS: &[&str] = &["--appendonly", "yes", "--auto-aof-rewrite-percentage", "0", "--appendfsync", "always"];

pub const AOF: &[Case] = &[
    logged("no-p32", "`no`, pipeline 32", 32, NEVER),
    logged("no-p1", "`no`, no pipeline", 1, NEVER),
    logged("everysec-p32", "`everysec`, pipeline 32", 32, EVERY_SECOND),
    logged("everysec-p1", "`everysec`, no pipeline", 1, EVERY_SECOND),
    logged("always-p32", "`always`, pipeline 32", 32, ALWAYS),
    logged("always-p1", "`always`, no pipeline", 1, ALWAYS),
];

pub const BULLMQ: &str = "BullMQ";

const DECLARED: Case = Case {
    name: "declared-p32",
    title: "A rate limiter on its declared key, pipeline 32",
    command: "EVALSHA __sha__ 1 rate:__rand_int__ 3600",
    script: Some(
        "local count = redis.call('INCR', KEYS[1])
         if count == 1 then redis.call('EXPIRE', KEYS[1], ARGV[1]) end
         return count",
    ),
    requests: 96_000,
    fill: Fill::Nothing,
    ..GET_P32
};
pub const UNDECLARED: Case = Case {
    name: "undeclared-p32",
    title: "Storing a job under a name that it builds, pipeline 32",
    command: "EVALSHA __sha__ 1 ids job: __rand_int__",
    script: Some(
        "local id = redis.call('INCR', KEYS[1]) % 100000
         redis.call('HSET', ARGV[1] .. id, 'data', cjson.encode({id = id, input = ARGV[2]}))
         return id",
    ),
    requests: 64_000,
    ..DECLARED
};

pub const SCRIPTS: &[Case] = &[
    DECLARED,
    UNDECLARED,
    Case {
        name: "bullmq",
        title: "BullMQ, an empty job from adding to completion",
        command: BULLMQ,
        pipeline: 1,
        requests: 3000,
        ..DECLARED
    },
];
