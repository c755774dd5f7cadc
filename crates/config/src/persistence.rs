//! The values of the settings for snapshots and the append-only file.

use std::path::{Path, PathBuf};

use crate::InvalidValue;
use crate::syntax::{OneOf, Syntax};

/// A snapshot is due when both have been reached since the last one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SavePoint {
    pub seconds: u64,
    pub changes: u64,
}

impl SavePoint {
    pub(crate) const DEFAULTS: [SavePoint; 3] = [
        SavePoint { seconds: 3600, changes: 1 },
        SavePoint { seconds: 300, changes: 100 },
        SavePoint { seconds: 60, changes: 10_000 },
    ];
}

pub(crate) struct SavePoints;

impl Syntax<Vec<SavePoint>> for SavePoints {
    fn parse(&self, text: &str, _: &Vec<SavePoint>) -> Result<Vec<SavePoint>, InvalidValue> {
        let point = |pair: &[&str]| {
            Some(SavePoint {
                seconds: pair[0].parse().ok().filter(|&seconds| seconds > 0)?,
                changes: pair.get(1)?.parse().ok()?,
            })
        };
        let words: Vec<_> = text.split_whitespace().collect();
        words.chunks(2).map(point).collect::<Option<_>>().ok_or_else(|| "Invalid save parameters".into())
    }

    fn print(&self, points: &Vec<SavePoint>) -> String {
        points.iter().map(|point| format!("{} {}", point.seconds, point.changes)).collect::<Vec<_>>().join(" ")
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SyncPolicy {
    Always,
    EverySecond,
    Never,
}

pub(crate) const SYNC_POLICIES: OneOf<SyncPolicy> =
    OneOf(&[("everysec", SyncPolicy::EverySecond), ("always", SyncPolicy::Always), ("no", SyncPolicy::Never)]);

/// Whose RDB to write, where Redis's and Valkey's differ.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RdbDialect {
    Automatic,
    Redis,
    Valkey,
}

pub(crate) const RDB_DIALECTS: OneOf<RdbDialect> =
    OneOf(&[("auto", RdbDialect::Automatic), ("redis", RdbDialect::Redis), ("valkey", RdbDialect::Valkey)]);

/// Hawker always checks what it loads.
pub(crate) const SANITIZING: OneOf<&str> = OneOf(&[("no", "no"), ("yes", "yes"), ("clients", "clients")]);

pub(crate) struct FileName;

impl Syntax<String> for FileName {
    fn parse(&self, text: &str, _: &String) -> Result<String, InvalidValue> {
        let is_name = !matches!(text, "" | "." | "..") && !text.contains(['/', '\\', '\0']);
        is_name.then(|| text.into()).ok_or_else(|| "argument can't be a path, just a filename".into())
    }

    fn print(&self, name: &String) -> String {
        name.clone()
    }
}

pub(crate) struct Folder;

impl Syntax<PathBuf> for Folder {
    fn parse(&self, text: &str, _: &PathBuf) -> Result<PathBuf, InvalidValue> {
        if text.is_empty() { Err("dir can't be empty".into()) } else { Ok(Path::new(text).into()) }
    }

    fn print(&self, folder: &PathBuf) -> String {
        folder.to_string_lossy().into()
    }
}

/// SHUTDOWN's options, for a signal to use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ShutdownOptions {
    /// With neither `save` nor `nosave`, it follows from the schedule.
    pub saves: Option<bool>,
    pub despite_errors: bool,
    pub skips_replicas: bool,
}

pub(crate) struct ShutdownWords;

impl Syntax<ShutdownOptions> for ShutdownWords {
    fn parse(&self, text: &str, _: &ShutdownOptions) -> Result<ShutdownOptions, InvalidValue> {
        let mut options = ShutdownOptions::default();
        for word in text.to_ascii_lowercase().split_whitespace() {
            match word {
                "save" | "nosave" if options.saves == Some(word != "save") => {
                    return Err("shutdown options SAVE and NOSAVE can't be used simultaneously".into());
                }
                "save" | "nosave" => options.saves = Some(word == "save"),
                "now" => options.skips_replicas = true,
                "force" => options.despite_errors = true,
                "default" | "safe" | "failover" => {}
                _ => return Err("argument(s) must be one of the following: default, save, nosave, now, force".into()),
            }
        }
        Ok(options)
    }

    fn print(&self, options: &ShutdownOptions) -> String {
        let saving = options.saves.map(|saves| if saves { "save" } else { "nosave" });
        let words = [saving, options.skips_replicas.then_some("now"), options.despite_errors.then_some("force")];
        let words: Vec<_> = words.into_iter().flatten().collect();
        if words.is_empty() { "default".into() } else { words.join(" ") }
    }
}
