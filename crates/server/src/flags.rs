//! Where the settings come from: a configuration file, then `HAWKER_*` variables, then flags.

use std::ffi::{OsStr, OsString};
use std::fmt::Display;
use std::io::{self, Read, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::{fs, process};

use hawker_acl::{Dialect, read_declared_users};
use hawker_commands::{absent_feature, glob};
use hawker_config::{BadText, Config, Declarations, Line, Reader, find, is_directive, nearest_name, read_lines};
use hawker_engine::command_table;
use hawker_resp::{OwnedArgs, split_words};

use crate::help;
use crate::start_error::StartError;

#[derive(Debug)]
pub struct Invocation {
    pub config: Config,
    /// An absolute path.
    pub config_file: Option<PathBuf>,
    /// For the log, once there is one.
    pub notices: Vec<String>,
}

/// Reads the arguments after the program's name. `--help` and its kin print and end the process.
pub fn parse(
    arguments: impl IntoIterator<Item = OsString>,
    variables: impl IntoIterator<Item = (OsString, OsString)>,
) -> Result<Invocation, StartError> {
    let arguments: Vec<_> = arguments.into_iter().map(OsString::into_vec).collect();
    Sources::default().read(&arguments, variables).map_err(StartError::Settings)
}

#[derive(Default)]
struct Sources {
    reader: Reader,
    notices: Vec<String>,
    /// Reading goes on after a problem, so that all are reported at once.
    problems: Vec<String>,
    open_files: Vec<PathBuf>,
}

impl Sources {
    fn read(
        mut self,
        arguments: &[Vec<u8>],
        variables: impl IntoIterator<Item = (OsString, OsString)>,
    ) -> Result<Invocation, String> {
        let (file, flags) = match arguments.split_first() {
            Some((file, flags)) if file == b"-" || !file.starts_with(b"-") => (Some(as_path(file)), flags),
            _ => (None, arguments),
        };
        let flags = group_flags(flags)?;
        let outcome = file.map_or(Ok(()), |file| self.read_config_file(file));
        self.note(outcome);
        for (name, value) in variables {
            let outcome = self.read_variable(name.as_bytes(), value.as_bytes());
            self.note(outcome);
        }
        for flag in flags {
            let words = flag.args();
            let is_file_misplaced = file.is_none() && words.len() > 2 && words.at(words.len() - 1).ends_with(b".conf");
            let hint = if is_file_misplaced { ". A configuration file goes before the flags" } else { "" };
            let outcome = self.apply(&flag);
            self.note(outcome.map_err(|problem| format!("--{}: {problem}{hint}", words.at(0).escape_ascii())));
        }
        match &self.problems[..] {
            [] => {}
            [problem] => return Err(problem.clone()),
            all => return Err(format!("{} problems in the settings:\n  {}", all.len(), all.join("\n  "))),
        }
        if !self.reader.ignored.is_empty() {
            self.notices.push(format!("These settings have no effect in Hawker: {}", self.reader.ignored.join(", ")));
        }
        let config_file = file.filter(|&file| file != "-").and_then(|file| std::path::absolute(file).ok());
        Ok(Invocation { config: self.reader.finish(), config_file, notices: self.notices })
    }

    fn note(&mut self, outcome: Result<(), String>) {
        self.problems.extend(outcome.err().filter(|problem| !self.problems.contains(problem)));
    }

    /// The engine reads users and new names later, when their lines are no longer known.
    fn check_declaration(&self, name: &[u8]) -> Result<(), String> {
        let (config, table) = (&self.reader.config, command_table());
        let Declarations { users, renamed_commands } = &config.declarations;
        match &name.to_ascii_lowercase()[..] {
            b"user" => {
                let (last, earlier) = users.split_last().expect("the line was added");
                if earlier.iter().any(|other| other.args().at(0) == last.args().at(0)) {
                    return Err(format!("Duplicate user '{}' found", last.args().at(0).escape_ascii()));
                }
                read_declared_users(Dialect::new(table, config), std::slice::from_ref(last)).map(drop)
            }
            b"rename-command" | b"rename_command" => {
                let ((old, _), earlier) = renamed_commands.split_last().expect("the line was added");
                let is_known = table.by_name(old.as_bytes()).is_some()
                    || absent_feature(old.as_bytes()).is_some()
                    || earlier.iter().any(|(_, new)| new.eq_ignore_ascii_case(old));
                is_known.then_some(()).ok_or_else(|| format!("rename-command {old:?}: no such command"))
            }
            _ => Ok(()),
        }
    }

    fn apply(&mut self, words: &OwnedArgs) -> Result<(), String> {
        let words = words.args();
        let is_include = words.at(0).eq_ignore_ascii_case(b"include");
        if !is_include && !words.at(0).eq_ignore_ascii_case(b"flagfile") {
            self.reader.apply(words).map_err(|problem| problem.to_string())?;
            return self.check_declaration(words.at(0));
        }
        if words.len() != 2 {
            return Err(format!("{} takes one path", words.at(0).escape_ascii()));
        }
        let path = as_path(words.at(1));
        if is_include {
            expand(&self.as_redis_finds(path)).iter().try_for_each(|path| self.read_config_file(path))
        } else {
            self.within(path, Self::read_flag_file)
        }
    }

    /// Reads a file, unless that is what is being done already.
    fn within(&mut self, path: &Path, read: fn(&mut Self, &Path, &[u8]) -> Result<(), BadText>) -> Result<(), String> {
        let (bytes, identity) = (read_file(path)?, path.canonicalize().unwrap_or(path.into()));
        if self.open_files.contains(&identity) {
            return Err("the files include each other".into());
        }
        self.open_files.push(identity);
        let outcome = read(self, path, &bytes);
        self.open_files.pop();
        outcome.map_err(|error| format!("{path:?}, {error}"))
    }

    /// Redis changes its directory as it reads `dir`, so later paths start there.
    fn as_redis_finds(&self, path: &Path) -> PathBuf {
        find("dir").map_or(path.into(), |dir| Path::new(&dir.get(&self.reader.config)).join(path))
    }

    fn read_config_file(&mut self, path: &Path) -> Result<(), String> {
        self.within(path, |sources, path, bytes| {
            for line in read_lines(bytes)? {
                let line = line.map_err(|error| format!("{path:?}, {error}"));
                let outcome = line.and_then(|line| sources.apply(&line.words).map_err(at_line(path, line.number)));
                sources.note(outcome);
            }
            Ok(())
        })
    }

    fn read_flag_file(&mut self, path: &Path, bytes: &[u8]) -> Result<(), BadText> {
        for (number, line) in Line::unsplit(bytes)? {
            let applied = group_flags(&[line]).and_then(|flags| flags.iter().try_for_each(|flag| self.apply(flag)));
            self.note(applied.map_err(at_line(path, number)));
        }
        Ok(())
    }

    fn read_variable(&mut self, variable: &[u8], value: &[u8]) -> Result<(), String> {
        let Some(name) = variable.strip_prefix(b"HAWKER_") else { return Ok(()) };
        // Kubernetes and Docker describe a service called hawker in variables such as these.
        if name.starts_with(b"SERVICE_") || name.starts_with(b"PORT_") || value.starts_with(b"tcp://") {
            return Ok(());
        }
        let variable = variable.escape_ascii();
        if !is_directive(name) && nearest_name(name).is_none() {
            self.notices.push(format!("The variable {variable} names no setting"));
            return Ok(());
        }
        directive(name, &[value])
            .and_then(|words| self.apply(&words))
            .map_err(|problem| format!("{variable}: {problem}"))
    }
}

fn as_path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

fn at_line<P: Display>(path: &Path, number: usize) -> impl Fn(P) -> String {
    move |problem| format!("{path:?}, line {number}: {problem}")
}

fn read_file(path: &Path) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    let result = if path == "-" { io::stdin().read_to_end(&mut bytes).map(|_| bytes) } else { fs::read(path) };
    result.map_err(|error| format!("cannot read {path:?}: {error}"))
}

/// The files that a path with wildcards stands for, in order. There may be none.
fn expand(pattern: &Path) -> Vec<PathBuf> {
    let has_wildcard = |path: &Path| path.as_os_str().as_bytes().iter().any(|byte| b"*?[".contains(byte));
    let (Some(parent), Some(name), true) = (pattern.parent(), pattern.file_name(), has_wildcard(pattern)) else {
        return vec![pattern.into()];
    };
    let is_match = |found: &[u8]| {
        glob::matches(name.as_bytes(), found) && (!found.starts_with(b".") || name.as_bytes().starts_with(b"."))
    };
    let entries = expand(parent).into_iter().filter_map(|folder| fs::read_dir(Path::new(".").join(folder)).ok());
    let found = entries.flatten().flatten().filter(|entry| is_match(entry.file_name().as_bytes()));
    let mut paths: Vec<_> = found.map(|entry| entry.path()).collect();
    paths.sort();
    paths
}

/// Splits `--name`, `--name=value` or `--name value` after the name.
fn split_flag(argument: &[u8]) -> Option<(&[u8], &[u8])> {
    let flag = argument.strip_prefix(b"--")?;
    Some(flag.split_at(flag.iter().position(|&byte| byte == b'=' || byte.is_ascii_whitespace()).unwrap_or(flag.len())))
}

/// Turns flags into directives. As in Redis, a value is all the words up to the next flag, so
/// `--bind 127.0.0.1 -::1` needs no quotes.
fn group_flags(arguments: &[Vec<u8>]) -> Result<Vec<OwnedArgs>, String> {
    let (mut arguments, mut directives) = (arguments.iter().map(Vec::as_slice).peekable(), Vec::new());
    while let Some(argument) = arguments.next() {
        match argument {
            b"-h" | b"--help" => print_and_exit(help::short()),
            b"--help-all" => print_and_exit(help::long()),
            b"--generate" => {
                let text = arguments.next().and_then(|what| help::generate(str::from_utf8(what).ok()?));
                print_and_exit(text.ok_or("--generate takes man, bash, zsh or fish")?)
            }
            b"-v" | b"-V" | b"--version" => print_and_exit(concat!("hawker ", env!("CARGO_PKG_VERSION"), "\n")),
            _ => {}
        }
        let (name, attached) =
            split_flag(argument).ok_or("a flag has two dashes and a whole name, as in --port 7000")?;
        let quoted = if attached.starts_with(b"=") { Some(OwnedArgs::default()) } else { split_words(attached) };
        let quoted = quoted.ok_or_else(|| format!("--{}: unbalanced quotes", name.escape_ascii()))?;
        let mut values: Vec<_> = attached.strip_prefix(b"=").into_iter().chain(quoted.args()).collect();
        // A password may begin with two dashes.
        let is_value = |word: &[u8], is_first: bool| {
            split_flag(word).is_none_or(|(next, _)| is_first && name != b"save" && !is_directive(next))
        };
        while let Some(word) = arguments.next_if(|word| is_value(word, values.is_empty())) {
            values.push(word);
        }
        directives.push(directive(name, &values)?);
    }
    Ok(directives)
}

/// The directive that a flag or a variable stands for.
fn directive(name: &[u8], values: &[&[u8]]) -> Result<OwnedArgs, String> {
    let mut words = OwnedArgs::from_iter([name]);
    let is_switch = find(name).is_some_and(|setting| matches!(&*setting.get(&Config::default()), "yes" | "no"));
    let takes_words = matches!(&name.to_ascii_lowercase()[..], b"user" | b"rename-command" | b"rename_command");
    match values {
        [] if is_switch => words.push(b"yes"),
        [line] if takes_words => words.extend(split_words(line).ok_or("unbalanced quotes")?.args()),
        _ => words.extend(values),
    }
    Ok(words)
}

fn print_and_exit(text: impl AsRef<[u8]>) -> ! {
    // The reader may have seen enough, as `head` has.
    let _ = io::stdout().write_all(text.as_ref());
    process::exit(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse_line(line: &str) -> Result<Config, String> {
        let invocation = parse(line.split(' ').map(OsString::from), []);
        invocation.map(|invocation| invocation.config).map_err(|error| error.to_string())
    }

    #[test]
    fn every_spelling_of_a_flag_is_taken() {
        for line in [
            "--multi_exec_squash false",
            "--multi-exec-squash=no",
            "--MULTI-exec_squash No",
            "--multi_exec_squash\t'no'",
            "--multi_exec_squash --multi-exec-squash FALSE",
        ] {
            assert_eq!(
                parse_line(line),
                Ok(Config { multi_exec_squash: false, ..Reader::default().finish() }),
                "{line}"
            );
        }
    }

    #[test]
    fn only_loopback_is_bound_unless_others_could_be_served() {
        let cases = [
            ("--port 1", "127.0.0.1 -::1"),
            ("--requirepass x", "* -::*"),
            ("--protected-mode no", "* -::*"),
            ("--bind *", "*"),
        ];
        for (line, addresses) in cases {
            assert_eq!(find("bind").unwrap().get(&parse_line(line).unwrap()), addresses, "{line}");
        }
    }

    #[test]
    fn a_value_may_be_empty_negative_or_several_words() {
        let line = "--bind 127.0.0.2 -::1 --save  --list-max-ziplist-size -5 --save= --save --requirepass --x";
        let config = parse_line(line).unwrap();
        assert_eq!(find("bind").unwrap().get(&config), "127.0.0.2 -::1");
        assert_eq!((config.list_max_listpack_size, &*config.requirepass), (-5, "--x"));
    }

    #[test]
    fn a_bare_save_turns_snapshots_off_in_a_file_too() {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, "save 900 1\nsave\n").unwrap();
        assert_eq!(parse([file.path().into()], []).unwrap().config.save, []);
    }

    #[test]
    fn a_list_may_come_as_one_argument_with_quotes_of_its_own() {
        for (name, value, expected) in [
            ("save", r#""""#, ""),
            ("save", "''", ""),
            ("save", r#""900 1" '300 10'"#, "900 1 300 10"),
            ("bind", r#""127.0.0.1" "-::1""#, "127.0.0.1 -::1"),
            ("replicaof", r#""primary" "6379""#, "primary 6379"),
            ("requirepass", r#""""#, r#""""#),
        ] {
            let config = parse([format!("--{name}").into(), value.into()], []).unwrap().config;
            assert_eq!(find(name).unwrap().get(&config), expected, "{name} {value}");
        }
    }

    #[test]
    fn a_mistake_is_explained_in_one_line() {
        for (line, explanation) in [
            ("--prot 1", "--prot: unknown setting 'prot'; did you mean 'port'?"),
            ("--port", "--port: port needs a value"),
            ("--port --threads 1", "--port: port needs a value"),
            ("--port 1\n2", "--port: port: argument couldn't be parsed into an integer"),
            ("-p 1", "a flag has two dashes"),
            ("--port 1 redis.conf", "A configuration file goes before the flags"),
            ("/no/such/file", r#"cannot read "/no/such/file""#),
        ] {
            let error = parse_line(line).unwrap_err();
            assert!(error.contains(explanation) && !error.contains('\n'), "{line}: {error}");
        }
    }
}
