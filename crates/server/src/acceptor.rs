//! The listening sockets, served by the main thread.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use hawker_config::Config;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use crate::host::ProcessHost;
use crate::net::http;
use crate::net::listener::{Listener, Transport, errno};
use crate::net::listeners::Listeners;
use crate::runtime::Cores;
use crate::start_error::StartError;

/// How many connections one listener yields before the others, and a request to stop, get their turn.
const ACCEPTS_PER_TURN: usize = 64;
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(10);
const WARNING_PERIOD: Duration = Duration::from_secs(10);

pub struct Acceptor {
    pub listeners: Arc<Listeners>,
    failures: AcceptFailures,
}

impl Acceptor {
    pub fn bind(config: &Config) -> Result<Self, StartError> {
        Ok(Self { listeners: Listeners::open(config)?.into(), failures: AcceptFailures::new() })
    }

    pub fn addresses(&self) -> String {
        self.listeners.current().iter().map(|listener| listener.transport.to_string()).collect::<Vec<_>>().join(", ")
    }

    /// Hands new connections to the cores until a signal or SHUTDOWN, and then closes the listeners.
    pub fn run_until_stopped(mut self, host: &ProcessHost, cores: &Cores) {
        let is_ready = |source: &PollFd<'_>| source.any() == Some(true);
        loop {
            let listeners = self.listeners.current();
            let sources = listeners.iter().map(|listener| listener.socket.as_fd());
            let sources = sources.chain([self.listeners.change(), host.stop_request()]);
            let mut sources: Vec<_> = sources.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
            match poll(&mut sources, PollTimeout::NONE) {
                Err(Errno::EINTR) => continue,
                result => result.expect("cannot wait for connections"),
            };
            if sources.last().is_some_and(is_ready) {
                return self.listeners.close();
            }
            for (listener, _) in listeners.iter().zip(&sources).filter(|(_, source)| is_ready(source)) {
                accept_waiting(listener, host, cores, &mut self.failures);
            }
        }
    }
}

fn accept_waiting(listener: &Listener, host: &ProcessHost, cores: &Cores, failures: &mut AcceptFailures) {
    for _ in 0..ACCEPTS_PER_TURN {
        match listener.socket.accept() {
            Ok((socket, address)) => match listener.prepare(socket, &address, &host.tls, host.keepalive_s()) {
                Ok(accepted) if matches!(listener.transport, Transport::Http(_)) => {
                    match http::start(accepted, http::StoreState::of(&host.store.handle.facts())) {
                        Ok(client) => cores.assign(client),
                        Err(error) => tracing::debug!("Dropping an HTTP connection: {error}"),
                    }
                }
                Ok(accepted) => cores.assign(accepted),
                Err(error) => tracing::debug!("Dropping a connection to {}: {error}", listener.transport),
            },
            // The second means that CONFIG SET has just shut the listener down.
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::InvalidInput) => return,
            Err(error) if matches!(error.kind(), ErrorKind::ConnectionAborted | ErrorKind::Interrupted) => {}
            Err(error) => return failures.handle(listener, &error),
        }
    }
}

/// Copes with a failing `accept`, whose listener stays ready and would otherwise be polled in a tight loop.
struct AcceptFailures {
    /// Given up for a moment when descriptors run out, so that the client can be told.
    spare_descriptor: Option<File>,
    last_warning: Option<Instant>,
}

impl AcceptFailures {
    fn new() -> Self {
        Self { spare_descriptor: open_spare(), last_warning: None }
    }

    fn handle(&mut self, listener: &Listener, error: &io::Error) {
        if self.last_warning.is_none_or(|last| last.elapsed() > WARNING_PERIOD) {
            self.last_warning = Some(Instant::now());
            tracing::warn!("Cannot accept a connection: {error}");
        }
        if matches!(errno(error), Errno::EMFILE | Errno::ENFILE) && self.spare_descriptor.take().is_some() {
            // The client may be gone already, and then there is nobody to tell.
            let _ = listener
                .socket
                .accept()
                .and_then(|(mut client, _)| client.write(b"-ERR max number of clients reached\r\n"));
        } else {
            thread::sleep(PAUSE_AFTER_FAILURE);
        }
        self.spare_descriptor = self.spare_descriptor.take().or_else(open_spare);
    }
}

fn open_spare() -> Option<File> {
    File::open("/").ok()
}
