//! The words that requests are made of: few enough that they often meet, and with every kind of edge.

use fastrand::Rng;
use hawker_commands::{Argument, ArgumentKind};

use super::generate::Request;

/// Ranges by name are defined only where all scores are equal, so those have keys that nothing else touches.
pub const EQUAL_SCORES: &str = "lex";

/// Each family that has a type of key, and a request that fills one. What follows `...` is a syntax to repeat.
pub const FILLERS: &[(&str, &str)] = &[
    (EQUAL_SCORES, "ZADD key ... zero:int member"),
    ("string", "SET key 10"),
    ("bitmap", "SET key a-string-of-more-than-two-words"),
    ("list", "RPUSH key ... element"),
    ("set", "SADD key ... member"),
    ("hash", "HSET key ... field value"),
    ("sorted-set", "ZADD key ... weight:int member"),
    ("geo", "GEOADD key ... longitude:double latitude:double member"),
    ("hyperloglog", "PFADD key ... element"),
    ("stream", "XADD key 1-1 ... field value"),
    ("stream", "XADD key 2-* ... field value"),
    ("stream", "XADD key 2-* ... field value"),
    ("stream", "XGROUP CREATE key g 0"),
    ("stream", "XGROUP CREATECONSUMER key g c"),
    ("stream", "XREADGROUP GROUP g d COUNT 2 STREAMS key >"),
    ("array", "ARINSERT key ... value"),
    ("array", "ARMSET key ... index:int value"),
    ("json", r#"JSON.SET key $ {"a":[1,2.5,[true]],"b":{"a":"text","c":7},"c":false}"#),
    ("bf", "BF.MADD key ... item"),
];

/// Every duration is a multiple of this, so that nothing expires or turns idle during a run.
const LONG_TIME: i64 = 100_000_000;

pub fn has_keys(group: &str) -> bool {
    FILLERS.iter().any(|(known, _)| *known == group)
}

fn pick(rng: &mut Rng, words: &str) -> String {
    rng.choice(words.split(' ').collect::<Vec<_>>()).unwrap().into()
}

/// A word that is probably wrong wherever it stands.
pub fn odd(rng: &mut Rng) -> String {
    let words = " x 0 1 -1 1.5 -0 01 +1 nan inf -inf 1e400 0x10 ( (1 [ - + $ > * NX COUNT LIMIT list:0 \
        2147483648 9223372036854775807 -9223372036854775807 -9223372036854775808 9223372036854775808 \
        18446744073709551615-18446744073709551615";
    pick(rng, words)
}

/// A likely value for an argument, going by its kind and its name.
pub fn value(rng: &mut Rng, group: &str, argument: &Argument) -> String {
    use ArgumentKind::{Double, Integer, Key, Pattern, UnixTime};

    let words = match (&argument.kind, &*argument.name, group) {
        (Key, ..) => {
            let group =
                if rng.u8(..10) == 0 || !has_keys(group) { rng.choice(&FILLERS[1..]).unwrap().0 } else { group };
            return format!("{group}:{}", pick(rng, "0 0 1 1 2"));
        }
        (_, "seconds" | "milliseconds" | "ms", _) if rng.u8(..8) > 0 => {
            return (rng.i64(1..10_000) * LONG_TIME).to_string();
        }
        (_, "seconds" | "milliseconds" | "ms", _) => "0 -1",
        (_, "min-idle-time", _) => "0 0 0 -1 500000000000",
        (UnixTime, ..) => "0 1 4000000000000 4000000000499 4000000000500 5000000000000",
        (Pattern, ..) => "* a* ? [a-c] [^a]* *:[01] s*:? # string:* hash:*->a nosort",
        // The digests of "10" and of "a".
        (_, "ifdeq-digest" | "ifdne-digest", _) => "d0698444ed39c832 E6C632B61E964E1F 0000000000000000",
        (_, "ifeq-value" | "ifne-value", _) => "10 10 a b 1",
        (_, "value", "string") if rng.bool() => "10 a",
        (_, "lowerbound" | "upperbound", _) => "0 5 10 11 12 100 -3 10.5 9223372036854775807 -9223372036854775807",
        (_, "timeout", _) => "0 1 0.01 2.5 0 1 -1",
        (_, "cursor" | "zero", _) => "0",
        (_, "db" | "destination-db" | "index1" | "index2", _) => "0 1 2 3",
        (_, "type", _) => "string list set zset hash stream array LIST",
        (_, "index" | "start" | "end", "array") if rng.u8(..8) == 0 => {
            "4095 4096 700000 9223372036854775808 18446744073709551613 18446744073709551614"
        }
        (ArgumentKind::String, "start" | "end", "array") if rng.bool() => "- +",
        (_, "index" | "start" | "end", "array") => "0 0 1 2 3 4 5 7 12 40 590",
        (_, "value", "array") if rng.bool() => "A Ab 0.1 -0.0 1e3 19.99 0.7000000000000002 9223372036854775807 -inf",
        (_, "regex", _) => r"a ^a$ [0-9]+ ^-?\d\.\d (a|b){2} [[:upper:]] \<1 ( [b-a] a{3,1} (a)\1",
        (_, "path", _) => "$ . $.a a $.b .b.c $.d $.a[0] $.a[-1] $.* $..a $..* $.a[1:] $.a[?(@>1)] $['b','c']",
        (ArgumentKind::String, "value", "json") => r#"1 2.5 "s" true null [] [0.123456789,2] {"a":null,"d":{"a":[]}}"#,
        (_, "error-rate", _) => "0.1 0.01 0.5 1e-9",
        (_, "encoding", _) => "u1 u4 i5 u8 i8 i16 u63 i64 u64",
        (_, "offset", "bitmap") => "0 1 7 8 13 100 300 #0 #2",
        (_, "bit" | "value", "bitmap") => "0 1 0 1 0 1 -3 200",
        (_, "start" | "end", "bitmap") => "0 1 3 9 30 77 1000 -1 -2 -20 -1000",
        // No two places are the same, since those that are equally far away come in no order.
        (_, "longitude", _) => return format!("{}{}", pick(rng, "13.36 13.36 15.0 14. -122.2 179.9"), rng.u32(..)),
        (_, "latitude", _) => return format!("{}{}", pick(rng, "38.11 38.11 37.5 37. -33.1 85.0"), rng.u32(..)),
        (_, "radius" | "width" | "height", _) => "0 1 100 200 5000 100000",
        (_, "group", _) => "g g g g h",
        (_, "consumer", _) => "c d",
        (_, "threshold", _) => "0 1 2 3 5 2-1",
        (_, "start" | "end", "stream") => "- - + + 0 2 2-1 (2-0 (1 5",
        (ArgumentKind::String, name, "stream") if name.ends_with("id") => "0 1-1 1-1 2 2 2-1 2-1 3 5-5 7 9-* $",
        (Double, "min" | "max", _) => "-inf +inf 0 1 (1 2.5 (3 10",
        (_, "min" | "max" | "start" | "stop", "sorted-set") if argument.kind != Integer => {
            "- + - + [a (a [c (d 0 1 -1 3 (1 -inf +inf"
        }
        (Integer, ..) => "0 1 1 2 2 3 5 10 100 -1 -1 -2 -5",
        (Double, ..) => "0 1 2 3 -1 0.1 2.5 -0.25 1e3 1e17 inf -inf",
        _ if rng.u8(..30) == 0 => return "long".repeat(rng.usize(10..40)),
        _ => "a a b b c d ab 1 2 3 10 -7 3.5 ",
    };
    pick(rng, words)
}

/// Whether the outcome is independent of the clock, and small enough to wait for.
pub fn is_repeatable(request: &Request) -> bool {
    let number = |index| request.word(index).parse::<i64>().unwrap_or(0);
    let is_duration = |index: usize| match request.name() {
        "expire" | "pexpire" | "setex" | "psetex" | "hexpire" | "hpexpire" => index == 2,
        "xclaim" | "xautoclaim" if index == 4 => true,
        "expireat" | "hexpireat" => false,
        _ => ["ex", "px", "idle", "claim"].contains(&&*request.word(index - 1).to_lowercase()),
    };
    let is_short = |index| (1..i64::MAX).contains(&number(index)) && number(index) % LONG_TIME != 0;
    let takes_clock_id = request.name() == "xadd" && request.has("*");
    // The entries here are from 1970, so such a record lasts only until the next sweep.
    let is_soon_forgotten = request.name() == "xidmprecord";
    let draws_for_ever = request.name().contains("rand") && number(2) < -1000;
    // Redis 8.8 answers twice if a digest has the wrong length and there is a GET.
    let is_bad_digest =
        |index: usize| request.word(index - 1).to_lowercase().starts_with("ifd") && request.word(index).len() != 16;
    let is_answered_twice = request.has("get") && (1..request.0.len()).any(is_bad_digest);
    // Valkey misses places in a polygon that spans much of the earth.
    let is_far = |word: &String| ["179.9", "-122.2", "-33.1", "85.0"].iter().any(|start| word.starts_with(start));
    let is_vast = request.has("bypolygon") && request.0.iter().any(is_far);
    let is_long_range = request.name() == "argetrange" && (5000..1_000_000).contains(&number(2).abs_diff(number(3)));
    !(takes_clock_id
        || is_long_range
        || is_soon_forgotten
        || is_vast
        || is_answered_twice
        || draws_for_ever
        || (1..request.0.len()).any(|index| is_duration(index) && is_short(index)))
}
