//! The servers that are compared, and how each is started.

use std::env;
use std::path::PathBuf;
use std::process::Command;

use hawker_tests::{Launch, Server};

use crate::Bench;
use crate::rounds::Rounds;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// The `redis-server` on the path.
    Redis,
    OtherPeer,
    Hawker,
}

#[derive(Clone, Debug)]
pub struct Contender {
    pub name: String,
    pub role: Role,
    /// A peer is a rival of any Hawker that has at least as many.
    pub threads: usize,
    pub launch: Launch,
}

impl Contender {
    /// Redis, then each server in `PEER`, without I/O threads and, if it takes the flags, with them.
    pub fn peers() -> Result<Vec<Self>, String> {
        let name = name_of(&"redis-server".into())?;
        let mut peers = vec![Self { name, role: Role::Redis, threads: 1, launch: Launch::redis() }];
        for path in env::var("PEER").unwrap_or_default().split(',').filter(|path| !path.is_empty()) {
            // A server starts in a folder of its own, where a relative path would mean something else.
            // A link is not followed, since Debian's Redis tells what to be by its name.
            let path = std::path::absolute(path).ok().filter(|path| path.exists()).unwrap_or_else(|| path.into());
            let (name, launch) = (name_of(&path)?, Launch::program(path).flags(["--save", ""]));
            peers.push(Self { name, role: Role::OtherPeer, threads: 1, launch });
        }
        Ok(peers.into_iter().flat_map(|peer| [Some(peer.clone()), peer.with_io_threads()]).flatten().collect())
    }

    fn with_io_threads(self) -> Option<Self> {
        let launch = self.launch.flags(["--io-threads", "2", "--io-threads-do-reads", "yes"]);
        let name = format!("{}, io-threads", self.name);
        launch.try_start().is_ok().then_some(Self { name, role: Role::OtherPeer, threads: 2, launch })
    }

    pub fn hawker(shards: usize, flags: &[String]) -> Self {
        let name = format!("Hawker, {shards} shard{}", if shards == 1 { "" } else { "s" });
        let launch = Launch::hawker(shards).flags(["--save", ""]).flags(flags);
        Self { name, role: Role::Hawker, threads: shards, launch }
    }

    pub fn flags(self, flags: &[&str]) -> Self {
        Self { launch: self.launch.flags(flags), ..self }
    }
}

/// "Valkey 8.0.1" for a server that says "Valkey server v=8.0.1", or else the file's name.
fn name_of(path: &PathBuf) -> Result<String, String> {
    let output = Command::new(path).arg("--version").output();
    let output = output.map_err(|error| format!("cannot run {}: {error}", path.display()))?;
    let text = String::from_utf8_lossy(&output.stdout);
    let words: Vec<_> = text.split_whitespace().collect();
    Ok(match words.iter().find_map(|word| word.strip_prefix("v=")) {
        Some(version) => format!("{} {version}", words[0]),
        None => path.file_name().unwrap_or_default().to_string_lossy().into(),
    })
}

/// Contenders that are running.
pub struct Field {
    pub contenders: Vec<Contender>,
    pub servers: Vec<Server>,
}

impl Field {
    /// Pins each to as many of the first CPUs as it has threads.
    pub fn pinned(bench: &Bench, contenders: impl IntoIterator<Item = Contender>) -> Self {
        let pin = |one: Contender| Contender { launch: one.launch.under(bench.cpus.for_server(one.threads)), ..one };
        Self::unpinned(contenders.into_iter().map(pin).collect())
    }

    pub fn unpinned(contenders: Vec<Contender>) -> Self {
        Self { servers: contenders.iter().map(|contender| contender.launch.start()).collect(), contenders }
    }

    pub fn rounds<T>(&self, count: usize, mut measure: impl FnMut(&Server) -> T) -> Rounds<T> {
        Rounds::take(&self.contenders, count, |index| measure(&self.servers[index]))
    }
}
