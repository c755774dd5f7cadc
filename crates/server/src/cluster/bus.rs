//! The thread that moves bytes between the bus's sockets and the node.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;
use hawker_cluster::wire::Publication;
use hawker_cluster::{Action, LinkId, ReplicationStatus};
use hawker_engine::store::Notice;
use hawker_store::StoreHandle;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, poll};
use socket2::Socket;

use super::link::{CHUNK_BYTES, Link};
use super::member::{Member, Work, now_ms};
use crate::net::tls::Tls;
use crate::runtime::CoreNotifier;

/// Other nodes' messages are dropped while so many bytes of them wait for the cores. The bus cannot wait with them, since
/// pings come on the same links.
const UNDELIVERED_BYTES_MAX: usize = 256 << 20;
/// What a message takes besides its channel and payload, roughly.
const MESSAGE_OVERHEAD_BYTES: usize = 256;
const ACCEPTS_PER_TURN: usize = 64;
/// A listener that fails, as for want of descriptors, stays readable.
const ACCEPT_PAUSE_MS: u64 = 100;

pub struct Bus {
    member: Arc<Member>,
    tls: Arc<Tls>,
    cores: CoreNotifier,
    store: Arc<StoreHandle>,
    links: BTreeMap<LinkId, Link>,
    undelivered_bytes: Arc<AtomicUsize>,
    is_dropping: bool,
    accepts_from_ms: u64,
    /// The node's version of which the reconciler has been told.
    told_version: u64,
}

/// A payload that counts as undelivered until the last core has let go of it.
struct Counted {
    payload: Bytes,
    bytes: usize,
    total: Arc<AtomicUsize>,
}

impl AsRef<[u8]> for Counted {
    fn as_ref(&self) -> &[u8] {
        &self.payload
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.total.fetch_sub(self.bytes, SeqCst);
    }
}

impl Bus {
    pub fn new(member: Arc<Member>, tls: Arc<Tls>, cores: CoreNotifier, store: Arc<StoreHandle>) -> Bus {
        let (links, undelivered_bytes) = Default::default();
        Bus {
            member,
            tls,
            cores,
            store,
            links,
            undelivered_bytes,
            is_dropping: false,
            accepts_from_ms: 0,
            told_version: 0,
        }
    }

    pub fn run(mut self) {
        self.member.loaded.wait();
        let mut buffer = vec![0; CHUNK_BYTES];
        loop {
            let due_ms = self.act();
            let (is_called, ready) = self.wait(due_ms);
            let (offset, synced) = self.store.progress();
            let synced_with =
                synced.map(|(primary, silence)| ((primary.host, primary.port), silence.as_millis() as u64));
            self.member.cluster().set_replication(ReplicationStatus { offset, synced_with });
            if is_called {
                self.accept();
            }
            for id in ready {
                let outcome = self.read(id, &mut buffer);
                self.close_if_failed(id, outcome);
            }
        }
    }

    /// Does all that the node asks, and gives the time by which to come back.
    fn act(&mut self) -> u64 {
        self.member.is_bus_woken.store(false, SeqCst);
        let mut cluster = self.member.cluster();
        cluster.handle_timeout();
        let actions: Vec<_> = std::iter::from_fn(|| cluster.poll_action()).collect();
        let (version, due_ms) = (cluster.version(), cluster.poll_timeout());
        drop(cluster);
        if std::mem::replace(&mut self.told_version, version) != version {
            self.member.give(Work::Changed);
            self.member.save();
        }
        for action in actions {
            match action {
                Action::Connect { link, host, port } => {
                    let dialled =
                        Link::dial(&host, port, &self.tls).map(|dialled| _ = self.links.insert(link, dialled));
                    self.close_if_failed(link, dialled);
                }
                Action::Send(link, bytes) => _ = self.links.entry(link).and_modify(|link| link.queue.push_back(bytes)),
                Action::Close(link) => _ = self.links.remove(&link),
                Action::Deliver(publication) => self.deliver(publication),
            }
        }
        let written: Vec<_> = self.links.iter_mut().map(|(&id, link)| (id, link.write())).collect();
        for (id, outcome) in written.into_iter().filter(|(_, outcome)| !matches!(outcome, Ok(0))) {
            let outcome = outcome.map(|bytes| self.member.cluster().handle_written(id, bytes));
            self.close_if_failed(id, outcome);
        }
        due_ms
    }

    /// Tells whether a listener is ready, and which links are.
    fn wait(&self, due_ms: u64) -> (bool, Vec<LinkId>) {
        let writing = |link: &Link| if link.wants_to_write() { PollFlags::POLLOUT } else { PollFlags::empty() };
        let links = self.links.values().map(|link| PollFd::new(link.socket.as_fd(), PollFlags::POLLIN | writing(link)));
        let listeners = self.member.listeners.iter().filter(|_| now_ms() >= self.accepts_from_ms).map(Socket::as_fd);
        let others = [self.member.bus_waker.as_fd()].into_iter().chain(listeners);
        let mut sources: Vec<_> = links.chain(others.map(|fd| PollFd::new(fd, PollFlags::POLLIN))).collect();
        match poll(&mut sources, u16::try_from(due_ms.saturating_sub(now_ms())).unwrap_or(u16::MAX)) {
            Err(Errno::EINTR) => return (false, Vec::new()),
            result => result.expect("cannot wait for the cluster bus"),
        };
        let is_ready = |source: &PollFd<'_>| source.any() != Some(false);
        let (links, others) = sources.split_at(self.links.len());
        if is_ready(&others[0]) {
            _ = self.member.bus_waker.read();
        }
        let ready = self.links.keys().zip(links).filter(|(_, source)| is_ready(source));
        (others[1..].iter().any(is_ready), ready.map(|(&id, _)| id).collect())
    }

    fn accept(&mut self) {
        for listener in &self.member.clone().listeners {
            for _ in 0..ACCEPTS_PER_TURN {
                match listener.accept() {
                    Ok((socket, _)) => _ = self.admit(socket).inspect_err(log_failure),
                    Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                    Err(error) => {
                        log_failure(&error);
                        self.accepts_from_ms = now_ms() + ACCEPT_PAUSE_MS;
                        break;
                    }
                }
            }
        }
    }

    fn admit(&mut self, socket: Socket) -> io::Result<()> {
        let ends = socket.local_addr()?.as_socket().zip(socket.peer_addr()?.as_socket());
        let ((local, remote), link) = (ends.ok_or(ErrorKind::Unsupported)?, Link::accept(socket, &self.tls)?);
        let id = self.member.cluster().handle_accepted(local.ip(), remote.ip()).ok_or(ErrorKind::QuotaExceeded)?;
        self.links.insert(id, link);
        Ok(())
    }

    fn read(&mut self, id: LinkId, buffer: &mut [u8]) -> io::Result<()> {
        let link = self.links.get_mut(&id).expect("it was just polled");
        if link.is_connecting {
            link.finish_connecting()?;
            self.member.cluster().handle_connected(id);
        }
        link.read(buffer, |bytes| self.member.cluster().handle_input(id, bytes))
    }

    fn close_if_failed(&mut self, id: LinkId, outcome: io::Result<()>) {
        if let Err(error) = outcome {
            log_failure(&error);
            self.links.remove(&id);
            self.member.cluster().handle_closed(id);
        }
    }

    fn deliver(&mut self, Publication { channel, payload, is_sharded }: Publication) {
        let is_full = self.undelivered_bytes.load(SeqCst) > UNDELIVERED_BYTES_MAX;
        if !std::mem::replace(&mut self.is_dropping, is_full) && is_full {
            tracing::warn!("Dropping messages that were published on other nodes, since the cores are far behind");
        }
        if !is_full {
            let (bytes, total) =
                (channel.len() + payload.len() + MESSAGE_OVERHEAD_BYTES, self.undelivered_bytes.clone());
            total.fetch_add(bytes, SeqCst);
            let payload = Bytes::from_owner(Counted { payload, bytes, total });
            self.cores.notify(0, Notice::Published(Publication { channel, payload, is_sharded }));
        }
    }
}

/// A node that is down is dialled ten times a second.
fn log_failure(error: &io::Error) {
    tracing::debug!("A link of the cluster bus has failed: {error}");
}
