//! The commands of Redis, Valkey and their usual modules that Hawker does not have.

use crate::is;

/// Each feature, and its commands. A name that ends in `.` or `|` stands for all that begin so.
const FEATURES: &[(&str, &str)] = &[
    ("vector sets", "vadd vcard vdim vemb vgetattr vinfo vismember vlinks vrandmember vrange vrem vsetattr vsim"),
    ("search", "ft. _ft. search."),
    ("time series", "ts. timeseries."),
    ("probabilistic types other than Bloom filters", "cf. cms. topk. tdigest."),
    ("loadable modules", "module|load module|loadex module|unload"),
    ("the Lua debugger", "script|debug"),
    ("import mode", "client|import-source"),
    (
        "atomic slot migration",
        "trimslots cluster|migration cluster|syncslots cluster|cancelslotmigrations cluster|getslotmigrations \
         cluster|migrateslots",
    ),
    ("Valkey's commands on whole slots", "clusterscan cluster|flushslot"),
];

/// The ACL categories of those features.
const CATEGORIES: &str = "search timeseries cuckoo cms topk tdigest";

/// The feature that a `command` or a `command|subcommand` belongs to, if it is one that Hawker does not have.
pub fn absent_feature(name: &[u8]) -> Option<&'static str> {
    let fits = |known: &str| match known.ends_with(['.', '|']) {
        true => name.len() > known.len() && is(&name[..known.len()], known),
        false => is(name, known),
    };
    FEATURES.iter().find(|(_, names)| names.split_whitespace().any(fits)).map(|&(feature, _)| feature)
}

pub fn is_absent_category(name: &[u8]) -> bool {
    CATEGORIES.split(' ').any(|known| is(name, known))
}
