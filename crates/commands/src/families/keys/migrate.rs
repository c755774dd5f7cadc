//! MIGRATE, in its three parts: taking copies of the keys, sending them, and removing those that have arrived.

use std::time::Duration;

use hawker_collections::Frozen;
use hawker_config::{ClusterMode, Config};
use hawker_persist::rdb::Dumper;
use hawker_resp::{Frame, encode_request};

use super::dialect::dumper;
use crate::prelude::*;
use crate::{Begin, Find, KeyPosition, KeyPositions, Network, Target, keyword};

const MIGRATED: KeyFlags = KeyFlags::TAKES;

pub(super) const MIGRATE: Command = Command::new("migrate", -6, Flags::WRITE, migrate)
    .migrates()
    .acl(flags!(Acl: KEYSPACE | DANGEROUS))
    .keys(&[
        KeySpec::at(3, MIGRATED),
        KeySpec {
            begin: Begin::Keyword { keyword: "KEYS", from: 6 },
            find: Find::Range { last: -1, step: 1, limit: 0 },
            flags: MIGRATED.union(KeyFlags::INCOMPLETE),
        },
    ])
    .key_finder(find_migrated_keys)
    .docs(
        "2.6.0",
        "host port:int key destination-db:int timeout:int [COPY] [REPLACE] [AUTH password|AUTH2 username password] [KEYS key [key ...]]",
        "Moves keys to another server.",
    );

/// A request of MIGRATE.
pub struct Migration<'a> {
    args: Args<'a>,
    copies: bool,
    replaces: bool,
    credentials: Args<'a>,
    /// Where the keys stand.
    keys: std::ops::Range<usize>,
}

/// The keys that exist, with their times to live. The entries share their memory with the stored ones.
pub struct Export(Vec<(Frozen, u64)>, Dumper);

/// What the other server made of an export.
pub struct Delivery {
    /// The keys that are now to be removed here.
    pub moved_keys: Vec<Vec<u8>>,
    pub result: CommandResult,
}

impl Export {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl<'a> Migration<'a> {
    pub fn parse(args: Args<'a>) -> CommandResult<Migration<'a>> {
        let migration = Migration::parse_options(args)?;
        integer(args.at(5)).and(integer(args.at(4))).map(|_| migration)
    }

    fn parse_options(args: Args<'a>) -> CommandResult<Migration<'a>> {
        let (mut migration, mut index) =
            (Migration { args, copies: false, replaces: false, credentials: Args::default(), keys: 3..4 }, 6);
        while let Some(word) = args.get(index) {
            if is(word, "keys") {
                migration.keys = index + 1..args.len();
                return if args.at(3).is_empty() { Ok(migration) } else { Err(CommandError::MigrateKeyAndKeys) };
            }
            let end = index + keyword(word, &[("copy", 1), ("replace", 1), ("auth", 2), ("auth2", 3)])?;
            if end > args.len() {
                return Err(CommandError::Syntax);
            } else if end > index + 1 {
                migration.credentials = args.slice(index + 1..end);
            }
            migration.copies |= is(word, "copy");
            migration.replaces |= is(word, "replace");
            index = end;
        }
        Ok(migration)
    }

    pub fn keys(&self) -> Args<'a> {
        self.args.slice(self.keys.clone())
    }

    pub fn export(&self, db: &mut View, config: &Config) -> Export {
        let (now_ms, dumper) = (db.now_ms(), dumper(db, config));
        let export = |key| {
            let mut handle = db.handle(key);
            handle.count_read();
            let entry = handle.freeze()?;
            let ttl_ms = entry.deadline_ms().map_or(0, |deadline_ms| deadline_ms.saturating_sub(now_ms).max(1));
            Some((entry, ttl_ms))
        };
        Export(self.keys().iter().filter_map(export).collect(), dumper)
    }

    /// Serialises the keys, sends them, and waits for the answers. It needs no shard.
    pub fn send(&self, Export(entries, dumper): Export, config: &Config, network: &dyn Network) -> Delivery {
        let mut requests = Vec::new();
        if !self.credentials.is_empty() {
            encode_request(&mut requests, [&b"AUTH"[..]].into_iter().chain(self.credentials));
        }
        encode_request(&mut requests, [b"SELECT", self.args.at(4)]);
        // The other node does not own the slot yet.
        let restore: &[u8] = if config.cluster_mode == ClusterMode::Enabled { b"RESTORE-ASKING" } else { b"RESTORE" };
        let encode = |(entry, ttl_ms): (Frozen, u64)| {
            let (ttl_ms, payload) = (ttl_ms.to_string(), dumper.dump_frozen(&entry)?);
            let words = [restore, entry.key(), ttl_ms.as_bytes(), &payload, b"REPLACE"];
            encode_request(&mut requests, &words[..4 + usize::from(self.replaces)]);
            Ok(entry.key().to_vec())
        };
        let sent = match entries.into_iter().map(encode).collect::<CommandResult<Vec<_>>>() {
            Ok(sent) => sent,
            Err(error) => return Delivery { moved_keys: Vec::new(), result: Err(error) },
        };

        let timeout_ms = integer(self.args.at(5)).ok().filter(|&timeout_ms| timeout_ms > 0).unwrap_or(1000);
        let target =
            Target { host: self.args.at(1), port: self.args.at(2), timeout: Duration::from_millis(timeout_ms as u64) };
        let opening = 1 + usize::from(!self.credentials.is_empty());
        let answers = match network.exchange(target, config, &requests, opening + sent.len()) {
            Ok(answers) => answers,
            Err(doing) => return Delivery { moved_keys: Vec::new(), result: Err(CommandError::MigrateFailed(doing)) },
        };
        let refusal = |answer: &Frame| {
            if let Frame::Error(text) = answer {
                Some(CommandError::MigrateRefused(text.as_str().into()))
            } else {
                None
            }
        };
        // After a refused AUTH or SELECT the keys are not where they were meant to go.
        let removes = !self.copies && answers[..opening].iter().all(|answer| refusal(answer).is_none());
        let moved =
            sent.into_iter().zip(&answers[opening..]).filter(|(_, answer)| removes && refusal(answer).is_none());
        let result = answers.iter().find_map(refusal).map_or(Ok(()), Err);
        Delivery { moved_keys: moved.map(|(key, _)| key).collect(), result }
    }
}

fn find_migrated_keys(args: Args, positions: &mut KeyPositions) {
    let indexes = Migration::parse_options(args).into_iter().flat_map(|migration| migration.keys);
    positions.extend(indexes.map(|index| KeyPosition { index, flags: MIGRATED }));
}

/// Inside a transaction or a script, which is one atomic step, the shard waits for the other server.
fn migrate(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let migration = Migration::parse(args)?;
    let config = db.environment.config;
    let export = migration.export(db, config);
    if export.is_empty() {
        reply.status("NOKEY");
        return Ok(());
    }
    let Delivery { moved_keys, result } = migration.send(export, config, db.environment.network);
    moved_keys.iter().for_each(|key| db.handle(key).delete());
    result.map(|()| reply.ok())
}
