//! The current releases of Redis and Valkey, which `tests/run` installs.

use std::env;
use std::path::{Path, PathBuf};

use crate::{Launch, has_or_skips};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Peer {
    /// Redis 8.8.0.
    Redis,
    /// Valkey 9.1.0.
    Valkey,
}

impl Peer {
    pub const ALL: [Self; 2] = [Self::Redis, Self::Valkey];

    pub fn name(self) -> &'static str {
        match self {
            Self::Redis => "redis",
            Self::Valkey => "valkey",
        }
    }

    /// Where one of its programs, such as `server`, `cli` or `check-rdb`, is if the peer is installed.
    pub fn program(self, suffix: &str) -> PathBuf {
        let folder = env::var_os("HAWKER_TEST_PEERS").map_or_else(
            || {
                let target = env::var_os("CARGO_TARGET_DIR").unwrap_or("target".into());
                Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(target).join("peers")
            },
            PathBuf::from,
        );
        folder.join(format!("{0}/bin/{0}-{suffix}", self.name()))
    }

    /// The server, with persistence off. If it is not installed, the calling test is reported as skipped.
    #[track_caller]
    pub fn launch(self) -> Option<Launch> {
        let server = self.program("server");
        has_or_skips(server.exists(), &format!("there is no {}", server.display()))
            .then(|| Launch::program(server).flags(["--save", ""]))
    }

    /// Each one that is installed, as [`Self::launch`] gives it.
    pub fn each() -> impl Iterator<Item = (Self, Launch)> {
        Self::ALL.into_iter().filter_map(|peer| Some((peer, peer.launch()?)))
    }
}
