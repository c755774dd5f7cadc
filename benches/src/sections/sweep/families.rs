//! What the sweep sends. A row leaves its keys about as it found them.
//!
//! `#` is the number of a random element, from 1 on, and `NAME` and `PLACE` are its name and its coordinates. `SIZE` is
//! how many elements there are.

pub struct Family {
    pub name: &'static str,
    /// Run for each element, and then `finish` once.
    pub fill: &'static str,
    pub finish: &'static [&'static str],
    pub rows: &'static [&'static str],
}

pub const FAMILIES: &[Family] = &[
    Family {
        name: "strings",
        fill: "SET NAME #",
        finish: &[],
        rows: &[
            "GET NAME",
            "SET NAME # EX 1000",
            "SET NAME # NX GET",
            "INCR NAME",
            "INCRBYFLOAT float 0.5",
            "GETEX NAME EX 1000",
            "GETDEL NAME; SETNX NAME #",
            "MGET NAME NAME a b c",
            "APPEND NAME 0; GETRANGE NAME 0 3; SET NAME #",
            "SETRANGE text # x",
            "STRLEN NAME",
        ],
    },
    Family {
        name: "keys",
        fill: "SET NAME #",
        finish: &[],
        rows: &[
            "EXISTS NAME",
            "TYPE NAME",
            "EXPIRE NAME 1000; TTL NAME; PERSIST NAME",
            "DEL NAME; SET NAME #",
            "RENAME NAME other; RENAME other NAME",
            "COPY NAME other REPLACE",
            "DUMP NAME",
            "RANDOMKEY",
            "SCAN 0 COUNT 10",
            "*KEYS NAME*",
        ],
    },
    Family {
        name: "bitmaps",
        fill: "SETRANGE k #0 0123456789",
        finish: &[],
        rows: &[
            "SETBIT k # 1",
            "GETBIT k #",
            "BITFIELD k INCRBY u8 # 1",
            "*BITCOUNT k",
            "*BITPOS k 1 #",
            "*BITOP XOR other k k",
        ],
    },
    Family {
        name: "hyperloglog",
        fill: "PFADD k NAME; PFADD other #",
        finish: &[],
        rows: &["PFADD k NAME", "PFCOUNT k", "*PFCOUNT k other", "*PFMERGE merged k other"],
    },
    Family {
        name: "lists",
        fill: "RPUSH k NAME",
        finish: &[],
        rows: &[
            "RPUSH k NAME; LPOP k",
            "LMOVE k k LEFT RIGHT",
            "LPUSH k a b c; LMPOP 1 k LEFT COUNT 3",
            "LRANGE k 0 99",
            "LLEN k",
            "LINDEX k #",
            "LSET k -# NAME",
            "LPUSH k NAME; LTRIM k 1 -1",
            "*LPOS k NAME",
            "*LREM k 1 NAME; RPUSH k NAME",
            "*LINSERT k BEFORE NAME x; LREM k 1 x",
            "*SORT k ALPHA LIMIT 0 10",
        ],
    },
    Family {
        name: "hashes",
        fill: "HSET k NAME #",
        finish: &[],
        rows: &[
            "HGET k NAME",
            "HSET k NAME #",
            "HSET k NAME longer-value; HSET k NAME #",
            "HDEL k NAME; HSET k NAME #",
            "HINCRBY k NAME 1",
            "HMGET k NAME a NAME b",
            "HRANDFIELD k",
            "HLEN k",
            "HSCAN k 0 COUNT 10",
            "HSET new a 1 b 2 c 3 d 4 e 5; DEL new",
            "HEXPIRE k 1000 FIELDS 1 NAME; HPERSIST k FIELDS 1 NAME",
            "*HGETALL k",
            "*HKEYS k",
        ],
    },
    Family {
        name: "sets",
        fill: "SADD k NAME; SADD other NAME",
        finish: &[],
        rows: &[
            "SISMEMBER k NAME",
            "SREM k NAME; SADD k NAME",
            "SMISMEMBER k NAME a b",
            "SMOVE k third NAME; SMOVE third k NAME",
            "SRANDMEMBER k",
            "SADD third NAME; SPOP third",
            "SSCAN k 0 COUNT 10",
            "*SMEMBERS k",
            "*SINTERCARD 2 k other",
            "*SINTER k other",
            "*SUNIONSTORE third k other",
            "*SDIFF k other",
        ],
    },
    Family {
        name: "integer-sets",
        fill: "SADD k #; SADD other #",
        finish: &[],
        rows: &["SISMEMBER k #", "SREM k #; SADD k #", "*SMEMBERS k", "*SINTERSTORE third k other"],
    },
    Family {
        name: "sorted-sets",
        fill: "ZADD k # NAME; ZADD other # NAME",
        finish: &[],
        rows: &[
            "ZSCORE k NAME",
            "ZRANK k NAME",
            "ZINCRBY other 1.5 NAME",
            "ZREM k NAME; ZADD k # NAME",
            "ZADD k 0 first; ZPOPMIN k",
            "ZADD k 0 first; ZRANGEBYSCORE k 0 0 LIMIT 0 1; ZREM k first",
            "ZADD k 0 first; ZREMRANGEBYSCORE k 0 0",
            "ZRANGE k # +inf BYSCORE LIMIT 0 10 WITHSCORES",
            "ZREVRANGE k 0 9",
            "ZCOUNT k # +inf",
            "ZRANDMEMBER k",
            "ZSCAN k 0 COUNT 10",
            "*ZRANGE k 0 -1 WITHSCORES",
            "*ZUNIONSTORE third 2 k other",
            "*ZINTERSTORE third 2 k other",
            "*ZDIFF 2 k other",
        ],
    },
    Family {
        name: "geo",
        fill: "GEOADD k PLACE NAME",
        finish: &[],
        rows: &[
            "GEOADD k PLACE NAME",
            "GEOPOS k NAME",
            "GEODIST k NAME NAME",
            "GEOHASH k NAME",
            "GEOSEARCH k FROMMEMBER NAME BYRADIUS 2 km ASC",
        ],
    },
    Family {
        name: "streams",
        fill: "XADD k #-0 field NAME",
        finish: &["XGROUP CREATE k group 0"],
        rows: &[
            "XRANGE k # + COUNT 10",
            "XREVRANGE k + - COUNT 10",
            "XREAD COUNT 1 STREAMS k #",
            "XLEN k",
            "XGROUP SETID k group #-0; XREADGROUP GROUP group me COUNT 1 STREAMS k >; XACK k group #-0",
            "XPENDING k group - + 10",
            "XAUTOCLAIM k group me 0 # COUNT 1",
            "XADD k MAXLEN ~ SIZE * field NAME",
        ],
    },
    Family {
        name: "arrays",
        fill: "ARSET k # NAME",
        finish: &[],
        rows: &["ARGET k #", "ARSET k # NAME", "ARDEL k #; ARSET k # NAME", "ARGETRANGE k 1 10"],
    },
    Family {
        name: "scripts",
        fill: "SET NAME #",
        finish: &[],
        rows: &[
            "EVALSHA get-key 1 NAME",
            "EVALSHA json-encode 0 NAME",
            "EVALSHA json-decode 0",
            "EVALSHA msgpack-pack 0 NAME",
            "EVALSHA msgpack-unpack 0 NAME",
        ],
    },
];

macro_rules! with_job {
    ($code:literal) => {
        concat!(
            "local job = {id = 12345, name = ARGV[1], delay = 0.25, tags = {'mail', 'daily', 'eu'}, ",
            "body = string.rep('some text ', 30)} ",
            $code
        )
    };
}

/// A row names a script in place of its digest.
pub const SCRIPTS: &[(&str, &str)] = &[
    ("get-key", "return redis.call('GET', KEYS[1])"),
    ("json-encode", with_job!("return cjson.encode(job)")),
    (
        "json-decode",
        r#"return cjson.decode('{"id":12345,"name":"welcome","delay":0.25,"tags":["mail","daily","eu"],"to":{"a":1}}').id"#,
    ),
    ("msgpack-pack", with_job!("return cmsgpack.pack(job)")),
    ("msgpack-unpack", with_job!("return cmsgpack.unpack(cmsgpack.pack(job)).id")),
];
