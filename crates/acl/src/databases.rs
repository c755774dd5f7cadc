//! Which databases a selector allows, as Valkey's `db=`, `alldbs` and `resetdbs` say.

use std::collections::BTreeSet;

use hawker_commands::{Acl, CommandSpec, KeyFlags, Reach};
use hawker_resp::{Args, parse_integer};

use crate::rule::BadRule;

/// `None` stands for all.
#[derive(Clone, Debug, Default)]
pub(crate) struct Databases(Option<BTreeSet<u32>>);

impl Databases {
    pub fn none() -> Databases {
        Databases(Some(BTreeSet::new()))
    }

    /// Reads what follows `db=`.
    pub fn parse(list: &[u8]) -> Result<Databases, BadRule> {
        let parse_one = |word| match parse_integer(word).ok_or(BadRule::Syntax)? {
            number @ 0..=0x7fff_ffff => Ok(number as u32),
            _ => Err(BadRule::DatabaseOutOfRange),
        };
        Ok(Databases(Some(list.split(|&byte| byte == b',').map(parse_one).collect::<Result<_, _>>()?)))
    }

    pub fn allows_all(&self) -> bool {
        self.0.is_none()
    }

    pub fn allows(&self, db: u32) -> bool {
        self.0.as_ref().is_none_or(|allowed| allowed.contains(&db))
    }

    /// What a request would use that is not allowed: a database that it names, or else `None` for the selected one or all.
    pub fn check(&self, row: &CommandSpec, args: Args, selected: u32) -> Result<(), Option<u32>> {
        if self.allows_all() {
            return Ok(());
        }
        let number = |index| parse_integer(args.at(index));
        let (named, uses_selected) = match (row.name, row.reach_of(args)) {
            ("flushall" | "queues" | "debug|digest", _) => return Err(None),
            ("select", _) => ([number(1), None], false),
            ("swapdb", _) => ([number(1), number(2)], false),
            (_, Reach::AlsoDatabase(other)) => ([Some(other), None], true),
            (_, reach) => {
                let has_keys = row.key_specs.iter().any(|spec| !spec.flags.contains(KeyFlags::NOT_KEY));
                let has_data = row.categories.intersects(Acl::KEYSPACE | Acl::READ | Acl::WRITE);
                ([None, None], has_keys || has_data || reach == Reach::AnyKey)
            }
        };
        // The command itself refuses a number that is no database's.
        let mut named = named.into_iter().flatten().filter_map(|number| u32::try_from(number).ok());
        match named.find(|&db| !self.allows(db)) {
            None if !uses_selected || self.allows(selected) => Ok(()),
            denied => Err(denied),
        }
    }

    /// Its rule, unless it allows all. That rule is left out, so that Redis can read the line too.
    pub fn describe(&self) -> Option<Vec<u8>> {
        let numbers: Vec<_> = self.0.as_ref()?.iter().map(u32::to_string).collect();
        Some(if numbers.is_empty() { "resetdbs".into() } else { format!("db={}", numbers.join(",")).into() })
    }
}
