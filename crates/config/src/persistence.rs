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
