//! The node, as the cores and its own two threads share it.

use std::net::SocketAddr;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, mpsc};
use std::time::SystemTime;
use std::{io, process};

use hawker_cluster::wire::Publication;
use hawker_cluster::{Cluster, ClusterError, Time, Viewer};
use hawker_commands::{CommandError, CommandResult};
use hawker_config::{ClusterMode, Config, Endpoint};
use hawker_engine::cluster_node::{ClusterNode, ClusterRequest};
use hawker_engine::slot_map::SlotAnswer;
use hawker_resp::{Args, Reply};
use nix::sys::eventfd::{EfdFlags, EventFd};
use socket2::Socket;

use super::file::NodesFile;
use crate::net::listener::{is_absent, listen};
use crate::net::listeners::resolve;
use crate::os::clock::monotonic_ns;
use crate::os::locking::lock;
use crate::os::random::random_seed;
use crate::start_error::StartError;

/// For the reconciler.
pub enum Work {
    Request(ClusterRequest),
    /// The node's version has grown.
    Changed,
}

pub struct Member {
    cluster: Mutex<Cluster>,
    /// Whoever holds both takes this first.
    file: Mutex<NodesFile>,
    pub(super) listeners: Vec<Socket>,
    pub(super) loaded: OnceLock<()>,
    /// The node's latest version that holds on the cores and in the store.
    pub(super) settled_version: AtomicU64,
    pub(super) bus_waker: EventFd,
    /// The bus has been woken, and has yet to look.
    pub(super) is_bus_woken: AtomicBool,
    pub(super) work: mpsc::Sender<Work>,
    answers: mpsc::Sender<SlotAnswer>,
    /// The reconciler's ends, until it starts.
    pub(super) unread: Mutex<Option<(mpsc::Receiver<Work>, mpsc::Receiver<SlotAnswer>)>>,
}

fn now() -> Time {
    let unix_ms = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
    Time { monotonic_ms: now_ms(), unix_ms }
}

pub fn now_ms() -> u64 {
    monotonic_ns() / 1_000_000
}

pub fn refusal(error: ClusterError) -> CommandError {
    CommandError::Cluster(error.to_string().into())
}

impl Member {
    /// Reads or creates the node's file, and opens the bus's port. A node that was a replica starts as one, so that it can
    /// resume from its snapshot.
    pub fn open(config: &mut Config) -> Result<Arc<Member>, StartError> {
        if config.replicaof.is_some() {
            return Err(StartError::Settings("replicaof directive not allowed in cluster mode".into()));
        }
        config.cluster_mode = ClusterMode::Enabled;
        let listeners = listen_for_bus(config)?;
        let name = config.cluster_config_file.clone();
        let unusable = |reason: &dyn ToString| StartError::NodesFile(name.clone(), reason.to_string());
        let (file, contents) = NodesFile::open(&name).map_err(|error| unusable(&error))?;
        let mut cluster = Cluster::new(Arc::new(config.clone()), &contents, random_seed(), now())
            .map_err(|error| unusable(&error))?;
        cluster.poll_file().map_or(Ok(()), |text| file.write(&text)).map_err(|error| unusable(&error))?;
        tracing::info!("This is node {} of a cluster", cluster.my_id());
        config.replicaof = cluster.routing().upstream.map(|(host, port)| Endpoint { host, port });
        let ((work, unread_work), (answers, unread_answers)) = (mpsc::channel(), mpsc::channel());
        Ok(Arc::new(Member {
            cluster: Mutex::new(cluster),
            file: Mutex::new(file),
            listeners,
            loaded: OnceLock::new(),
            settled_version: AtomicU64::new(0),
            bus_waker: EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK).map_err(io::Error::from)?,
            is_bus_woken: AtomicBool::new(false),
            work,
            answers,
            unread: Mutex::new(Some((unread_work, unread_answers))),
        }))
    }

    /// The node, with its clock set. Nobody waits for anything while holding it.
    pub(super) fn cluster(&self) -> MutexGuard<'_, Cluster> {
        let mut cluster = lock(&self.cluster);
        cluster.set_time(now());
        cluster
    }

    /// Returns once all that the node knew at the call is on the disk. A node that cannot remember its votes must not run.
    pub(super) fn save(&self) {
        let file = lock(&self.file);
        let text = self.cluster().poll_file();
        if let Err(error) = text.map_or(Ok(()), |text| file.write(&text)) {
            tracing::error!("Cannot write the cluster-config-file {:?}, so stopping: {error}", file.path);
            process::exit(1);
        }
    }

    /// Lets no save be under way, or begin, before the process ends.
    pub fn close(&self) {
        self.save();
        std::mem::forget(lock(&self.file));
    }

    pub(super) fn wake_bus(&self) {
        if !self.is_bus_woken.swap(true, SeqCst) {
            self.bus_waker.write(1).expect("the count of wakes does not overflow");
        }
    }

    pub(super) fn give(&self, work: Work) {
        self.work.send(work).expect("the reconciler lasts as long as the process");
    }

    pub fn note_loaded(&self) {
        _ = self.loaded.set(());
    }

    pub fn reconfigure(&self, config: &Config) {
        self.cluster().reconfigure(Arc::new(config.clone()));
        self.give(Work::Changed);
    }

    pub fn take_answer(&self, answer: SlotAnswer) {
        self.answers.send(answer).expect("the reconciler lasts as long as the process");
    }
}

impl ClusterNode for Member {
    fn report(&self, args: Args, viewer: Viewer, may_wait: bool, reply: &mut Reply) -> Option<CommandResult> {
        let cluster = self.cluster();
        let is_ahead = self.loaded.get().is_some() && cluster.version() != self.settled_version.load(SeqCst);
        (!(is_ahead && may_wait)).then(|| cluster.report(args, viewer, reply).map_err(refusal))
    }

    fn submit(&self, request: ClusterRequest) {
        self.give(Work::Request(request));
    }

    fn publish(&self, publication: Publication) {
        lock(&self.cluster).publish(publication);
        self.wake_bus();
    }

    fn link_bytes(&self) -> usize {
        self.cluster().link_bytes()
    }

    fn reset_stats(&self) {
        self.cluster().reset_stats();
    }
}

fn listen_for_bus(config: &Config) -> Result<Vec<Socket>, StartError> {
    let (port, mut listeners) = (hawker_cluster::bus_port(config).ok_or(StartError::NoBusPort)?, Vec::new());
    for bind in &config.bind {
        match resolve(&bind.host).map(|ip| listen(SocketAddr::new(ip, port))) {
            Ok(Ok(socket)) => listeners.push(socket),
            Err(_) if bind.optional => {}
            Ok(Err(error)) if bind.optional && is_absent(&error) => {}
            Err(error) | Ok(Err(error)) => {
                return Err(StartError::Listen(format!("{bind}:{port} for the cluster bus"), error));
            }
        }
    }
    if listeners.is_empty() { Err(StartError::NoAddress) } else { Ok(listeners) }
}
