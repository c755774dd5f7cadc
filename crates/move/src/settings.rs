//! A running server's settings and users, as files for Hawker.

use std::collections::BTreeMap;
use std::path::Path;

use hawker_acl::{Dialect, read_user_file};
use hawker_config::{Config, SETTINGS, directive, find, quote};
use hawker_engine::command_table;
use redis::cmd;

use crate::report::{Report, quoted};
use crate::server::Server;

/// Two servers on one machine would overwrite each other's files.
const PATHS: [&str; 4] = ["dir", "pidfile", "logfile", "unixsocket"];
/// How the settings of the usual modules begin. Their keys and commands are findings by themselves.
const MODULES: [&str; 6] = ["search-", "ts-", "cf-", "bf.", "json.", "search."];

/// The text of a configuration file, unless the server does not show its settings.
pub fn translate_settings(server: &mut Server, users_path: Option<&Path>, report: &mut Report) -> Option<Vec<u8>> {
    let theirs = server.ask::<BTreeMap<String, Vec<u8>>>(cmd("CONFIG").arg("GET").arg("*"));
    let theirs = theirs.map_err(|error| report.finding(format_args!("the settings cannot be read: {error}"))).ok()?;
    report.note(format_args!("Settings: {}", theirs.len()));
    let (defaults, mut config) = (Config::default(), Config::default());
    for (name, value) in &theirs {
        let problem = match find(name) {
            None if MODULES.iter().any(|start| name.starts_with(start)) => continue,
            None => "Hawker does not know it".into(),
            // Its other name has the same value.
            Some(setting) if setting.name != name && theirs.contains_key(setting.name) => continue,
            Some(setting) => match setting.set(&mut config, value) {
                Ok(()) => continue,
                Err(reason) => reason.to_string(),
            },
        };
        report.finding(format_args!("setting {}: {problem}", quoted(name.as_bytes())));
    }

    let mut text = String::from("# Written by hawker-move. It has the settings that differ from Hawker's defaults.\n");
    for setting in SETTINGS.iter().filter(|setting| setting.has_effect() && setting.name != "aclfile") {
        if setting.get(&config) != setting.get(&defaults) {
            let is_path = PATHS.contains(&setting.name);
            text += if is_path { "# The other server uses this path, so choose one:\n# " } else { "" };
            text += &(directive(setting, &config) + "\n");
        }
    }
    text.extend(users_path.map(|path| format!("aclfile {}\n", quote(path.as_os_str().as_encoded_bytes()))));
    Some(text.into())
}

/// The text of an ACL file, unless the server does not show its users. One that Hawker cannot take is switched off.
pub fn translate_users(server: &mut Server, report: &mut Report) -> Option<Vec<u8>> {
    let lines = server.ask::<Vec<Vec<u8>>>(cmd("ACL").arg("LIST"));
    let lines = lines.map_err(|error| report.finding(format_args!("the users cannot be read: {error}"))).ok()?;
    report.note(format_args!("Users: {}", lines.len()));
    let (dialect, mut text) = (Dialect::new(command_table(), &Config::default()), Vec::new());
    for line in lines {
        match read_user_file(dialect, "", &line) {
            Ok(_) => text.extend(line),
            Err(reason) => {
                let name = line.split(|&byte| byte == b' ').nth(1).unwrap_or_default();
                report.finding(format_args!("user {}: {}", quoted(name), reason.trim_start_matches(":1: ")));
                text.extend([b"user ", name, b" off"].concat());
            }
        }
        text.push(b'\n');
    }
    Some(text)
}
