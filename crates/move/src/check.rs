//! `check`: what a running server has or does that Hawker could not take.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use hawker_commands::absent_feature;
use hawker_engine::command_table;

use crate::report::{Report, quoted};
use crate::server::{Server, figure};
use crate::settings;

const TYPES: [&str; 9] = ["string", "list", "set", "zset", "hash", "stream", "array", "ReJSON-RL", "MBbloom--"];
/// So many keys are named for each type that Hawker lacks.
const EXAMPLES_MAX: usize = 5;
const FILE_NAMES: [&str; 2] = ["hawker.conf", "users.acl"];

pub fn run(server: &mut Server, out: Option<&Path>, report: &mut Report) -> Result<()> {
    let paths = out.map(std::path::absolute).transpose()?.map(|folder| FILE_NAMES.map(|name| folder.join(name)));
    for path in paths.iter().flatten() {
        ensure!(!path.exists(), "{path:?} exists already");
    }
    let info = server.info("server")?;
    let mut versions = ["Hawker", "Valkey", "Redis"].into_iter().filter_map(|product| {
        info.get(&format!("{}_version", product.to_lowercase()))
            .map(|version| format!("{product} {}", version.escape_debug()))
    });
    report.note(format_args!("Server: {}", versions.next().unwrap_or("unknown".into())));

    // The statistics come first, so that they do not show this program's own commands.
    check_commands(server, report)?;
    let config = settings::translate_settings(server, paths.as_ref().map(|[_, users]| users.as_path()), report);
    let users = settings::translate_users(server, report);
    check_keys(server, report)?;

    match (paths, config.zip(users)) {
        (None, _) => {}
        // Without its users, a server would be open to all.
        (Some(_), None) => report.note("No files were written, since the settings or the users could not be read."),
        (Some(paths), Some((config, users))) => {
            for (path, text) in paths.iter().zip([config, users]) {
                write_private(path, &text).with_context(|| format!("cannot write {path:?}"))?;
                report.note(format_args!("Wrote {path:?}"));
            }
        }
    }
    Ok(())
}

/// The files hold passwords.
fn write_private(path: &Path, text: &[u8]) -> std::io::Result<()> {
    fs::create_dir_all(path.parent().expect("the path was joined"))?;
    File::options().write(true).create_new(true).mode(0o600).open(path)?.write_all(text)
}

fn check_commands(server: &mut Server, report: &mut Report) -> Result<()> {
    let statistics = server.info("commandstats")?;
    let calls = statistics
        .iter()
        .filter_map(|(name, figures)| Some((name.strip_prefix("cmdstat_")?, figure(figures, "calls")?)));
    let used: Vec<_> = calls.filter(|&(_, calls)| calls > 0).collect();
    report.note(format_args!("Commands in the statistics: {}", used.len()));
    for (name, calls) in used.into_iter().filter(|(name, _)| command_table().by_full_name(name.as_bytes()).is_none()) {
        let feature = absent_feature(name.as_bytes()).unwrap_or("it");
        report.finding(format_args!(
            "command {}, called {calls} times: Hawker does not have {feature}",
            quoted(name.as_bytes())
        ));
    }
    Ok(())
}

fn check_keys(server: &mut Server, report: &mut Report) -> Result<()> {
    let mut by_type = BTreeMap::<String, (u64, Vec<String>)>::new();
    for (db, total) in server.key_counts()? {
        server.select(db)?;
        let (mut cursor, mut done) = (Some(0), 0);
        while let Some(start) = cursor {
            let keys;
            (cursor, keys) = server.scan(start)?;
            for (key, type_name) in keys.iter().zip(server.types(&keys)?).filter(|(_, name)| name != "none") {
                let (count, examples) = by_type.entry(type_name).or_default();
                *count += 1;
                if examples.len() < EXAMPLES_MAX {
                    examples.push(format!("{} in database {db}", quoted(key)));
                }
            }
            done += keys.len() as u64;
            report.progress(format_args!("Database {db}"), done, total);
        }
    }
    for (type_name, (count, examples)) in by_type {
        if TYPES.contains(&&*type_name) {
            report.note(format_args!("Keys of type {type_name}: {count}"));
        } else {
            let (type_name, examples) = (quoted(type_name.as_bytes()), examples.join(", "));
            report.finding(format_args!(
                "{count} keys of type {type_name}, which Hawker does not have, such as {examples}"
            ));
        }
    }
    Ok(())
}
