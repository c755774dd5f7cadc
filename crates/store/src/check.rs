//! Checking the commands of a log or a primary before any of them runs.
//!
//! The shards run commands in parallel, so by the time that one fails, later ones have run.

use std::sync::Arc;

use hawker_commands::{CommandError, CommandSpec, CommandTable, DryRun};
use hawker_config::Config;
use hawker_engine::command_table;
use hawker_engine::store::describe_command;
use hawker_persist::{DecodeError, rdb};
use hawker_resp::{Args, parse_integer};
use hawker_script::{Library, Vm};

use crate::time::Instant;

/// The server commands that a log may hold. Any data command may be there too.
const LOGGED: [&str; 5] = ["select", "multi", "exec", "function", "script"];
/// A library has loaded once already, so on a busy machine it gets this many times as long as a client's.
const LIBRARY_PATIENCE: u64 = 60;

/// Ends a library that runs for ever.
pub type Clock = Arc<dyn Fn() -> Instant + Send + Sync>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    Log,
    Primary,
}

pub struct ReplayCheck {
    source: Source,
    /// Hawker logs commands under their original names, and Redis under those of `rename-command`.
    renamed: CommandTable,
    databases: usize,
    dry_run: DryRun,
    clock: Clock,
}

impl ReplayCheck {
    pub fn new(config: &Config, source: Source, clock: Clock) -> ReplayCheck {
        let renamed = command_table().with_renames(&config.declarations.renamed_commands);
        ReplayCheck {
            source,
            clock,
            renamed: renamed.expect("the names were checked at the start"),
            databases: config.databases,
            dry_run: DryRun::new(command_table(), config.databases),
        }
    }

    /// Whether Hawker knows this command and all its options.
    pub fn check(&mut self, args: Args) -> Result<&CommandSpec, DecodeError> {
        let found = command_table().find(args).or_else(|_| self.renamed.find(args)).ok();
        let is_logged = |row: &&CommandSpec| {
            let name = row.name.split('|').next().unwrap_or_default();
            LOGGED.contains(&name)
                || (self.source == Source::Primary && (name == "replconf" || row.name == "cluster|setslot"))
        };
        let Some(row) = found.filter(|row| row.is_data() || is_logged(row)) else {
            return Err(DecodeError::Unsupported(describe_command(hawker_engine::command_table(), None, args)));
        };
        let refused = |error: CommandError| {
            let reason = error.to_string();
            DecodeError::Unsupported(format!(
                "{} ({})",
                describe_command(hawker_engine::command_table(), Some(row), args),
                reason.escape_debug()
            ))
        };
        row.check_arity(args).map_err(refused)?;
        if row.is_data() {
            return self.dry_run.check(row, args).map(|()| row).map_err(refused);
        }
        let checked = match row.name {
            "select" if !parse_integer(args.at(1)).is_some_and(|db| (0..self.databases as i64).contains(&db)) => {
                Err(beyond_databases(args.at(1).escape_ascii()))
            }
            "function|load" => check_library(args.at(args.len() - 1), &*self.clock),
            "function|restore" => {
                let (body, _) = rdb::unseal(args.at(2)).ok_or_else(|| refused(CommandError::BadLibraryPayload))?;
                rdb::libraries(body)?.iter().try_for_each(|source| check_library(source, &*self.clock))
            }
            _ => Ok(()),
        };
        checked.map(|()| row)
    }
}

pub fn beyond_databases(number: impl std::fmt::Display) -> DecodeError {
    DecodeError::Unsupported(format!("keys in database {number}, beyond the setting `databases`"))
}

pub fn check_library(source: &[u8], now: &dyn Fn() -> Instant) -> Result<(), DecodeError> {
    let clock = || now().0.as_nanos() as u64 / LIBRARY_PATIENCE;
    Library::compile(source, command_table(), &mut Vm::new(0), &clock).map(drop).map_err(|error| {
        let first_line = source.split(|&byte| byte == b'\n').next().unwrap_or_default();
        let (name, reason) = (first_line[..first_line.len().min(128)].escape_ascii(), error.to_string());
        DecodeError::Unsupported(format!("the function library \"{name}\" ({})", reason.escape_debug()))
    })
}

#[cfg(test)]
mod tests {
    use hawker_resp::OwnedArgs;

    use super::*;

    #[test]
    fn an_unknown_option_is_found_after_its_known_relatives() {
        let mut check = ReplayCheck::new(&Config::default(), Source::Log, Arc::new(Instant::default));
        let mut verdict = |command: &str| check.check(command.split(' ').collect::<OwnedArgs>().args()).map(drop);
        for (known, unknown) in [
            ("SET k v PXAT 100", "SET k v IFSO 100"),
            ("SET k v nx NX keepttl", "SET k v nx NX keepall"),
            ("LPOP k 1", "LPOP k 1 SOON"),
            ("ZADD k CH NX 1 a", "ZADD k CH NEW 1 a"),
            ("ZUNIONSTORE k 3 a b SOON", "ZUNIONSTORE k 2 a b SOON"),
            ("ZUNIONSTORE k 1 a AGGREGATE MAX", "ZUNIONSTORE k 1 a AGGREGATE MEAN"),
            ("XADD k 1-1 a b c d", "XADD k SOON 5 1-1 c d"),
            ("XTRIM k MAXLEN = 0 LIMIT 5", "XTRIM k MAXLEN = 0 SOON 5"),
            ("XCLAIM k g c 0 1-1 FORCE", "XCLAIM k g c 0 1-1 SOON"),
            ("XGROUP SETID k g 1-1 ENTRIESREAD 1", "XGROUP SETID k g 1-1 SOON 1"),
            ("XDEL k 1-1 1-2", "XDEL k SOON 1-2"),
            ("XGROUP DESTROY k g", "XGROUP SOON k g"),
            ("BITOP AND k a", "BITOP NAND k a"),
            ("LMOVE k b LEFT RIGHT", "LMOVE k b LEFT MIDDLE"),
            ("HPEXPIREAT k 5 NX FIELDS 1 f", "HPEXPIREAT k 5 SOON FIELDS 1 f"),
            ("MOVE k 15", "MOVE k 16"),
            ("RENAME k b", "RENAME k b SOON"),
            ("LSET k 5 v", "RESTORE k 0 payload"),
        ] {
            assert_eq!(verdict(known), Ok(()), "{known}");
            let reason = verdict(unknown).expect_err(unknown).to_string();
            let name = unknown.split(' ').next().unwrap();
            assert!(reason.contains(name) && reason.contains("\"k\""), "{reason}");
        }
        assert!(verdict("FUNCTION LOAD #!js").unwrap_err().to_string().contains("library \"#!js\""));
    }
}
