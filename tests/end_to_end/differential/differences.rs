//! Where Hawker may answer otherwise than a peer. Each entry has its reason.

use super::generate::Request;
use super::{Mismatch, Oracle};

type Test = fn(&Mismatch) -> bool;

const FROM_ALL: &[(&str, Test)] = &[
    ("the current peers refuse a cursor that is empty or has a sign", |m| {
        m.theirs.contains("invalid cursor")
            && m.request.0.iter().any(|word| word.starts_with(['-', '+']) || word.is_empty())
    }),
    ("SPOP picks at random", |m| m.is("spop") && m.probe.is_some()),
    ("DUMP uses other encodings, which Redis reads", |m| m.is("dump") && m.has_no_error() && !m.ours.contains("nil")),
    ("SORT BY leaves a set's members, and ties under ALPHA, in no order", |m| {
        m.is("sort sort_ro")
            && m.request.has("by")
            && (m.request.has("alpha") || !m.is_on_ordered_key())
            && m.has_no_error()
    }),
    ("BLMPOP has a shorter, direction-first form here", |m| {
        let is_direction_first = ["left", "right"].contains(&&*m.request.word(2).to_lowercase());
        m.is("blmpop") && (is_direction_first || m.ours == "Status +QUEUED")
    }),
    ("a score that is no geohash names no defined place", |m| {
        let has_plain_scores = m.request.0.iter().any(|word| word.starts_with("sorted-set"));
        m.request.name().starts_with("geo") && has_plain_scores && m.has_no_error()
    }),
];

const FROM_OLD_REDIS: &[(&str, Test)] = &[
    ("7.0 lets a huge timeout overflow", |m| m.ours.contains("timeout is out of range") && m.has_huge_number()),
    ("7.2 names the command in this error", |m| m.ours.contains("Unbalanced") && m.theirs.contains("Unbalanced")),
    ("7.2 adds a consumer even if it gets nothing", |m| {
        m.is("xreadgroup xclaim xautoclaim") && m.differs_by_idle_consumers()
    }),
    ("7.2 keeps a stream's last id above its deleted ones", |m| m.ours.contains("current max_deleted_entry_id")),
    ("7.0 miscounts what a group has read once entries are gone", |m| {
        m.ours.contains("\"lag\"") && m.ours.split("entries-read").next() == m.theirs.split("entries-read").next()
    }),
    ("WITHSCORE came in 7.2", |m| m.is("zrank zrevrank") && m.request.0.len() > 3),
    ("NOVALUES came in 7.4", |m| m.is("hscan") && m.request.has("novalues")),
    ("NOSCORES came in Valkey 8", |m| m.is("zscan") && m.request.has("noscores")),
    ("XREAD's + came in 7.4", |m| m.is("xread") && m.request.has("+")),
    ("Valkey 8 lets BITCOUNT leave out its end", |m| m.is("bitcount") && m.request.0.len() == 3),
    ("7.4 checks a bit range before it looks at the key", |m| {
        m.is("bitcount bitpos") && m.ours.contains("-ERR") && m.theirs_ignored_the_key()
    }),
];

const FROM_REDIS: &[(&str, Test)] = &[
    ("8.8 lets a huge index overflow", |m| m.is("lset") && m.has_huge_number() && m.ours.contains("out of range")),
    ("8.8 words a bad list of fields otherwise than 7.4", |m| {
        m.is("hexpire hpexpire hexpireat hpexpireat") && m.are_both_errors() && m.ours.to_lowercase().contains("fields")
    }),
    ("8.8 names + in this error", |m| m.ours.contains("Unbalanced") && m.theirs.contains("Unbalanced")),
    ("8.8 has an error of its own for this id", |m| {
        m.theirs.contains("The + ID is meaningless") && m.are_both_errors()
    }),
    ("8.8 no longer sorts an empty string as 0", |m| {
        m.is("sort sort_ro") && m.theirs.contains("converted into double") && !m.ours.starts_with("Error")
    }),
    ("NOSCORES is Valkey's", |m| m.is("zscan") && m.request.has("noscores")),
    ("Valkey 8 lets BITCOUNT leave out its end", |m| m.is("bitcount") && m.request.0.len() == 3),
];

const FROM_VALKEY: &[(&str, Test)] = &[
    ("Valkey takes no hexadecimal coordinate", |m| m.request.has("0x10") && m.theirs.contains("not a valid float")),
    ("the errors are in Redis's words", |m| m.are_both_errors() && !m.is("delifeq")),
    ("Valkey takes an option of HSETEX twice", |m| m.is("hsetex") && m.ours.contains("Only one of")),
    ("Valkey checks HSETEX's time after its conditions", |m| {
        m.is("hsetex") && m.ours.starts_with("Error") && m.theirs == "Integer 0"
    }),
    ("Valkey lets a huge count of fields overflow", |m| m.is("hsetex") && m.has_huge_number()),
];

pub fn explain(mismatch: &Mismatch) -> bool {
    let own = match mismatch.oracle {
        Oracle::OldRedis => FROM_OLD_REDIS,
        Oracle::Redis => FROM_REDIS,
        Oracle::Valkey => FROM_VALKEY,
    };
    FROM_ALL.iter().chain(own).any(|(_, applies)| applies(mismatch))
}

/// A SET whose deadline has passed stores a key that then expires. The current peers remove the key instead.
pub fn keys_with_other_events(request: &Request, oracle: Oracle) -> Vec<&str> {
    let is_past = request.0.windows(2).any(|pair| pair[0].to_lowercase().ends_with("xat") && pair[1].len() < 10);
    if oracle != Oracle::OldRedis && request.name() == "set" && is_past { request.written_keys() } else { Vec::new() }
}

impl Mismatch {
    /// Whether the command is one of these.
    fn is(&self, names: &str) -> bool {
        names.split(' ').any(|name| name == self.request.name())
    }

    fn is_on_ordered_key(&self) -> bool {
        ["list", "sorted-set"].iter().any(|family| self.request.word(1).starts_with(family))
    }

    pub fn are_both_errors(&self) -> bool {
        self.ours.starts_with("Error") && self.theirs.starts_with("Error")
    }

    fn has_no_error(&self) -> bool {
        !self.ours.starts_with("Error") && !self.theirs.starts_with("Error")
    }

    fn differs_by_idle_consumers(&self) -> bool {
        let without_them = |text: &str| {
            let parts =
                text.split("[\"name\" ").map(|part| match part.split_once(" \"pel-count\" 0 \"pending\" []]") {
                    Some((name, rest)) if !name.contains(' ') => rest,
                    _ => part,
                });
            parts.collect::<String>().replace(' ', "")
        };
        self.probe.is_some() && without_them(&self.ours) == without_them(&self.theirs)
    }

    fn has_huge_number(&self) -> bool {
        self.request.0.iter().any(|word| word.parse::<f64>().is_ok_and(|number| number.abs() > 1e15))
    }

    /// Whether the peer answered as it does for a key that is missing or of another type.
    fn theirs_ignored_the_key(&self) -> bool {
        self.theirs.contains("WRONGTYPE") || matches!(&*self.theirs, "Integer 0" | "Integer -1")
    }
}
