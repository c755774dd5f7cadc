//! What is measured. A new case is one row.

pub struct Case {
    pub name: &'static str,
    pub shards: usize,
    /// As redis-benchmark takes it. `__rand_int__` becomes one of `KEY_COUNT` numbers, and `__sha__` stands for
    /// `script`. [`BULLMQ`] runs that library instead, and a request is then one job.
    pub command: &'static str,
    pub script: Option<&'static str>,
    /// Other clients run this case meanwhile. The table gives the slowdown against a run without them.
    pub beside: Option<&'static Case>,
    pub pipeline: usize,
    /// In each round.
    pub requests: u64,
    /// Run for each of the numbers before the first round.
    pub fill: Option<&'static str>,
    /// For both servers.
    pub flags: &'static [&'static str],
}

pub const KEY_COUNT: u64 = 1_000_000;
pub const CLIENT_COUNT: usize = 50;

const SET: &str = "SET key:__rand_int__ xxx";
const GET: &str = "GET key:__rand_int__";
const MGET: &str = "MGET key:__rand_int__ key:__rand_int__ key:__rand_int__ key:__rand_int__";
const LPUSH: &str = "LPUSH queue __rand_int__";

const PIPELINED: Case = Case {
    name: "",
    shards: 1,
    command: GET,
    script: None,
    beside: None,
    pipeline: 32,
    requests: 1_000_000,
    fill: Some(SET),
    flags: &[],
};
const UNPIPELINED: Case = Case { pipeline: 1, requests: 100_000, ..PIPELINED };

const fn logged(name: &'static str, pipeline: usize, flags: &'static [&'static str]) -> Case {
    Case { name, command: SET, pipeline, requests: if pipeline > 1 { 500_000 } else { 50_000 }, flags, ..PIPELINED }
}

const NEVER: &[&str] = &["--appendonly", "yes", "--auto-aof-rewrite-percentage", "0", "--appendfsync", "no"];
const EVERY_SECOND: &[&str] =
    &["--appendonly", "yes", "--auto-aof-rewrite-percentage", "0", "--appendfsync", "everysec"];
const ALWAYS: &[&str] = &["--appendonly", "yes", "--auto-aof-rewrite-percentage", "0", "--appendfsync", "always"];

pub const BULLMQ: &str = "BullMQ";

/// A rate limiter, whose one key is declared.
const DECLARED: Case = Case {
    command: "EVALSHA __sha__ 1 rate:__rand_int__ 3600",
    script: Some(
        "local count = redis.call('INCR', KEYS[1])
         if count == 1 then redis.call('EXPIRE', KEYS[1], ARGV[1]) end
         return count",
    ),
    requests: 320_000,
    fill: None,
    ..PIPELINED
};
/// It stores a job under a name that it works out, as job queues do.
const UNDECLARED: Case = Case {
    command: "EVALSHA __sha__ 1 ids job: __rand_int__",
    script: Some(
        "local id = redis.call('INCR', KEYS[1]) % 100000
         redis.call('HSET', ARGV[1] .. id, 'data', cjson.encode({id = id, input = ARGV[2]}))
         return id",
    ),
    requests: 160_000,
    ..DECLARED
};
const JOBS: Case = Case { command: BULLMQ, requests: 10_000, fill: None, ..PIPELINED };
const SCRIPT_STREAM: &Case = &Case { pipeline: 1, ..UNDECLARED };

pub const CASES: &[Case] = &[
    Case { name: "set-p32-1shard", command: SET, ..PIPELINED },
    Case { name: "get-p32-1shard", ..PIPELINED },
    Case { name: "get-p1-1shard", ..UNPIPELINED },
    Case { name: "lpush-p32-1shard", command: LPUSH, fill: None, ..PIPELINED },
    Case { name: "set-p32-2shards", command: SET, shards: 2, ..PIPELINED },
    Case { name: "get-p32-2shards", shards: 2, ..PIPELINED },
    Case { name: "get-p1-2shards", shards: 2, ..UNPIPELINED },
    Case { name: "mget4-p32-2shards", command: MGET, shards: 2, requests: 320_000, ..PIPELINED },
    logged("aof-no-p32", 32, NEVER),
    logged("aof-everysec-p32", 32, EVERY_SECOND),
    logged("aof-always-p32", 32, ALWAYS),
    logged("aof-no-p1", 1, NEVER),
    logged("aof-everysec-p1", 1, EVERY_SECOND),
    logged("aof-always-p1", 1, ALWAYS),
    Case { shards: 2, ..logged("aof-everysec-2shards", 32, EVERY_SECOND) },
    Case { name: "declared-p32-1shard", ..DECLARED },
    Case { name: "declared-p32-2shards", shards: 2, ..DECLARED },
    Case { name: "undeclared-p32-1shard", ..UNDECLARED },
    Case { name: "undeclared-p32-2shards", shards: 2, ..UNDECLARED },
    Case { name: "bullmq-1shard", ..JOBS },
    Case { name: "bullmq-2shards", shards: 2, ..JOBS },
    Case { name: "beside-scripts-1shard", beside: Some(SCRIPT_STREAM), ..UNPIPELINED },
    Case { name: "beside-scripts-2shards", shards: 2, beside: Some(SCRIPT_STREAM), ..UNPIPELINED },
];
