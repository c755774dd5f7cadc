//! The command line: an optional configuration file, then one flag for each row of the settings table.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use clap::{Arg, ArgAction, Command, value_parser};
use hawker_config::{Config, SETTINGS, Setting};

use crate::StartError;

const FILE: &str = "CONFIG_FILE";

#[derive(Debug)]
pub struct Invocation {
    pub config: Config,
    /// An absolute path.
    pub config_file: Option<PathBuf>,
}

/// Reads the arguments, the program's name first. `--help` and `--version` print and end the process.
pub fn parse(arguments: impl IntoIterator<Item = OsString>) -> Result<Invocation, StartError> {
    let matches = command().try_get_matches_from(normalize(arguments)).map_err(usage_error)?;
    let mut config = Config::default();
    let config_file = matches.get_one::<PathBuf>(FILE).map(|path| read_file(path, &mut config)).transpose()?;
    for setting in SETTINGS {
        for value in matches.get_many::<OsString>(setting.name).into_iter().flatten() {
            let refusal = |reason| StartError::Settings(format!("--{} {value:?}: {reason}", setting.name));
            setting.set(&mut config, value.as_bytes()).map_err(refusal)?;
        }
    }
    Ok(Invocation { config, config_file })
}

fn command() -> Command {
    let defaults = Config::default();
    let flag = |setting: &Setting| {
        let help = setting.help().collect::<Vec<_>>().join("\n");
        Arg::new(setting.name)
            .long(setting.name)
            .value_name("VALUE")
            .value_parser(value_parser!(OsString))
            .action(ArgAction::Append)
            .help(format!("{help}\n[default: {:?}]", setting.get(&defaults)))
            .hide(setting.is_ignored())
    };
    Command::new("hawker")
        .version(env!("CARGO_PKG_VERSION"))
        .about(env!("CARGO_PKG_DESCRIPTION"))
        .override_usage("hawker [CONFIG_FILE] [--name value]...")
        .after_help("Write --name value or --name=value. In names, - and _ are alike.")
        .next_line_help(true)
        .arg(Arg::new(FILE).value_parser(value_parser!(PathBuf)).help("Settings, one to a line. Flags override them."))
        .args(SETTINGS.iter().map(flag))
}

/// Rewrites each setting as one `--name=value`, under the name that the table gives it. As in Redis, a value is
/// all the words up to the next flag, so `--bind 127.0.0.1 -::1` needs no quotes.
fn normalize(arguments: impl IntoIterator<Item = OsString>) -> Vec<OsString> {
    let mut arguments = arguments.into_iter().peekable();
    let mut normalized = Vec::new();
    while let Some(argument) = arguments.next() {
        let flag = argument.as_bytes().strip_prefix(b"--").unwrap_or_default();
        let (name, attached) = flag.split_at(flag.iter().position(|&byte| byte == b'=').unwrap_or(flag.len()));
        let Some(setting) = hawker_config::find(name) else {
            normalized.push(if argument == "-v" { "--version".into() } else { argument });
            continue;
        };
        let mut flag = OsString::from(format!("--{}", setting.name));
        flag.push(std::ffi::OsStr::from_bytes(attached));
        let mut separator = if attached.is_empty() { "=" } else { " " };
        while let Some(word) = arguments.next_if(|word| !word.as_bytes().starts_with(b"--")) {
            flag.push(std::mem::replace(&mut separator, " "));
            flag.push(word);
        }
        normalized.push(flag);
    }
    normalized
}

fn usage_error(error: clap::Error) -> StartError {
    if !error.use_stderr() {
        error.exit();
    }
    let text = error.to_string();
    let lines =
        text.lines().filter_map(|line| line.strip_prefix("error: ").or(line.trim_start().strip_prefix("tip: ")));
    StartError::Settings(lines.filter(|line| !line.starts_with("to pass")).collect::<Vec<_>>().join("; "))
}

fn read_file(path: &Path, config: &mut Config) -> Result<PathBuf, StartError> {
    let text = std::fs::read(path).map_err(|error| StartError::Settings(format!("cannot read {path:?}: {error}")))?;
    hawker_config::apply_file(config, &text).map_err(|error| StartError::Settings(format!("{path:?}, {error}")))?;
    Ok(std::path::absolute(path)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse_line(line: &str) -> Result<Config, String> {
        let arguments = ["hawker"].into_iter().chain(line.split(' ')).map(OsString::from);
        parse(arguments).map(|invocation| invocation.config).map_err(|error| error.to_string())
    }

    #[test]
    fn every_spelling_of_a_flag_is_taken() {
        for line in [
            "--multi_exec_squash false",
            "--multi-exec-squash=no",
            "--MULTI-exec_squash No",
            "--multi_exec_squash=yes --multi-exec-squash FALSE",
        ] {
            assert_eq!(parse_line(line), Ok(Config { multi_exec_squash: false, ..Config::default() }), "{line}");
        }
    }

    #[test]
    fn a_value_may_be_empty_negative_or_several_words() {
        let config = parse_line("--bind 127.0.0.2 -::1 --save  --list-max-ziplist-size -5 --save=").unwrap();
        assert_eq!(hawker_config::find("bind").unwrap().get(&config), "127.0.0.2 -::1");
        assert_eq!(config.list_max_listpack_size, -5);
    }

    #[test]
    fn a_mistake_is_explained_in_one_line() {
        for (line, explanation) in [
            ("--prot 1", "a similar argument exists: '--port'"),
            ("--port", "a value is required for '--port"),
            ("--port --threads 1", "a value is required for '--port"),
            ("--port 1\n2", r#"--port "1\n2": argument couldn't be parsed into an integer"#),
            ("/no/such/file", r#"cannot read "/no/such/file""#),
        ] {
            let error = parse_line(line).unwrap_err();
            assert!(error.contains(explanation) && !error.contains('\n'), "{line}: {error}");
        }
    }
}
