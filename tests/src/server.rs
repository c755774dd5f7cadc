//! Throw-away servers, each on a free loopback port and in a folder of its own.

use std::collections::VecDeque;
use std::ffi::OsString;
use std::fs::{self, File};
use std::net::{Ipv4Addr, TcpListener};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Mutex;
use std::time::{Duration, Instant};
use std::{env, thread};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use crate::{Client, PATIENCE, Process, hawker_binary, wait_until};

const LOG: &str = "log";

/// A loopback port that was free a moment ago, and that none of the last calls has given.
pub fn free_port() -> u16 {
    static RECENT: Mutex<VecDeque<u16>> = Mutex::new(VecDeque::new());
    let mut recent = RECENT.lock().unwrap();
    let any = || TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap().local_addr().unwrap().port();
    let port = std::iter::repeat_with(any).find(|port| !recent.contains(port)).unwrap();
    recent.push_front(port);
    recent.truncate(1000);
    port
}

/// How to start a server.
#[derive(Clone, Debug)]
pub struct Launch {
    /// The program and its first arguments. The address and the port follow, and then `flags`.
    command: Vec<OsString>,
    flags: Vec<OsString>,
}

impl Launch {
    /// Hawker, on the driver that `HAWKER_TEST_IO` names, if that is set. Most tests are light enough for one thread, so
    /// with more than two shards each keeps its own, and the shards really run at the same time.
    pub fn hawker(threads: usize) -> Self {
        let io = env::var("HAWKER_TEST_IO").map(|driver| format!("--io={driver}"));
        Self::program(hawker_binary())
            .flags([format!("--threads={threads}")])
            .flags(io)
            .flags((threads > 2).then_some("--thread-packing=never"))
    }

    /// The `redis-server` on the path, which on Debian is 7.0, with persistence off. [`crate::Peer`] has the current ones.
    pub fn redis() -> Self {
        let is_installed = Command::new("redis-server").arg("--version").output().is_ok();
        assert!(is_installed, "redis-server is needed. On Debian or Ubuntu: sudo apt-get install redis-server");
        Self::program("redis-server").flags(["--save", ""])
    }

    /// Any server that takes Redis's flags, with its default settings.
    pub fn program(path: impl Into<OsString>) -> Self {
        Self { command: vec![path.into()], flags: Vec::new() }
    }

    pub fn flags(mut self, flags: impl IntoIterator<Item: Into<OsString>>) -> Self {
        self.flags.extend(flags.into_iter().map(Into::into));
        self
    }

    /// Flags that those given so far override.
    pub fn defaults(mut self, flags: impl IntoIterator<Item: Into<OsString>>) -> Self {
        self.flags.splice(..0, flags.into_iter().map(Into::into));
        self
    }

    /// Whether it comes from [`Self::redis`].
    pub fn is_redis_on_path(&self) -> bool {
        self.command.iter().any(|word| word == "redis-server")
    }

    /// Keeps the data files in a folder that outlives the server.
    pub fn in_folder(self, folder: impl AsRef<std::path::Path>) -> Self {
        self.flags(["--dir".as_ref(), folder.as_ref().as_os_str()])
    }

    pub fn config_file(mut self, path: impl Into<OsString>) -> Self {
        self.command.push(path.into());
        self
    }

    /// Starts it through a program such as `taskset` or `prlimit`, which must replace itself with the server.
    pub fn under(mut self, wrapper: impl IntoIterator<Item: Into<OsString>>) -> Self {
        self.command.splice(..0, wrapper.into_iter().map(Into::into));
        self
    }

    #[track_caller]
    pub fn start(&self) -> Server {
        let deadline = Instant::now() + PATIENCE;
        loop {
            match self.try_start() {
                Ok(server) => return server,
                // All of a user's processes share one allowance of locked memory, which other tests may be holding.
                Err((_, log)) if log.contains("Cannot allocate memory") && Instant::now() < deadline => {
                    thread::sleep(Duration::from_millis(200));
                }
                Err((status, log)) => panic!("the server did not start ({status}):\n{log}"),
            }
        }
    }

    /// Returns how it ended and all that it printed, if it ends before it is ready.
    pub fn try_start(&self) -> Result<Server, (ExitStatus, String)> {
        loop {
            let port = free_port();
            match self.try_start_on(port) {
                // Something else took the port in the meantime.
                Err((_, log)) if log.contains(&format!(":{port}")) && log.contains("Address already in use") => {}
                outcome => return outcome,
            }
        }
    }

    pub fn try_start_on(&self, port: u16) -> Result<Server, (ExitStatus, String)> {
        let (mut server, mut status) = (self.spawn(port), None);
        wait_until("the server is ready", || {
            status = server.child.try_wait().unwrap();
            status.is_some() || server.log().contains("Ready to accept connections")
        });
        match status {
            None => Ok(server),
            Some(status) => Err((status, server.log())),
        }
    }

    fn spawn(&self, port: u16) -> Server {
        let folder = TempDir::new().unwrap();
        let log = File::create(folder.path().join(LOG)).unwrap();
        let mut command = Command::new(&self.command[0]);
        command.args(&self.command[1..]).args(["--bind", "127.0.0.1", "--port", &port.to_string()]).args(&self.flags);
        for (name, _) in env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"HAWKER_")) {
            command.env_remove(name);
        }
        command.current_dir(&folder).stdin(Stdio::null()).stdout(log.try_clone().unwrap()).stderr(log);
        let child = command.spawn().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        Server { port, child, folder }
    }
}

/// A running server. Dropping it kills it, and prints its log if the test is failing.
#[derive(Debug)]
pub struct Server {
    pub port: u16,
    child: Child,
    folder: TempDir,
}

impl Server {
    /// Hawker with its default settings.
    #[track_caller]
    pub fn start(threads: usize) -> Self {
        Launch::hawker(threads).start()
    }

    #[track_caller]
    pub fn client(&self) -> Client {
        Client::connect(self.port)
    }

    pub fn process(&self) -> Process {
        Process(self.child.id())
    }

    /// All that it has printed, on both streams.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.folder.path().join(LOG)).unwrap()).into_owned()
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id().cast_signed()), signal).unwrap();
    }

    pub fn has_exited(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    #[track_caller]
    pub fn wait_for_exit(&mut self) -> ExitStatus {
        wait_until("the server exits", || self.has_exited());
        self.child.wait().unwrap()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // It may have ended already.
        let _ = self.child.kill();
        let _ = self.child.wait();
        if thread::panicking() {
            eprintln!("The log of the server on port {}:\n{}", self.port, self.log());
        }
    }
}
