//! One running server: its engines, its store, and the driver of its sockets.

use fastrand::Rng;
use hawker_config::Config;
use hawker_engine::{AfterOutput, Bounds, ConnectionId, Output, Peer};
use hawker_store::Fatal;

use crate::cluster::Cluster;
use crate::history::NEVER;
use crate::store::disk::VirtualDisk;
use crate::store::network::SharedConnection;
use crate::store::{SharedNetwork, VirtualStore, endpoint_of, lock};
use crate::trace::Trace;

struct Accepted {
    connection: SharedConnection,
    core: usize,
    id: ConnectionId,
    has_input_ended: bool,
    /// An output that is in the pipe. It counts as written once the pipe is not stalled.
    writing: Option<Output>,
}

impl Accepted {
    fn due_ns(&self) -> u64 {
        let connection = self.connection.lock();
        let read_ns = if self.has_input_ended { NEVER } else { connection.to_server.due_ns() };
        read_ns.min(if self.writing.is_some() { connection.to_dialler.stalled_until_ns } else { NEVER })
    }
}

pub struct Process {
    server: usize,
    network: SharedNetwork,
    cluster: Cluster,
    pub store: VirtualStore,
    sockets: Vec<Accepted>,
    /// By core.
    frozen_until_ns: Vec<u64>,
}

impl Process {
    pub fn start(
        server: usize,
        config: Config,
        network: &SharedNetwork,
        disk: &VirtualDisk,
        rng: &mut Rng,
    ) -> Result<Process, Fatal> {
        let queued_bytes_max = if rng.u32(..4) == 0 { rng.usize(50..500) } else { usize::MAX };
        let store = VirtualStore::start(server, &config, network, disk, queued_bytes_max)?;
        let (frozen_until_ns, now_ns) = (vec![0; config.threads], lock(network).now_ns);
        let mut cluster = Cluster::new(config, rng.u64(..), now_ns, Some(store.handle.clone()));
        let bounds = Bounds {
            in_flight_commands: rng.u32(2..64),
            snapshot_step_bytes: rng.usize(1..400),
            pooled_ops: rng.u32(1..4),
            placement_uses: 1,
            placement_period_ns: rng.u64(1..5_000_000),
            ..Bounds::default()
        };
        cluster.cores.iter_mut().for_each(|core| core.engine.set_bounds(bounds));
        lock(network).backlogs[server] = Some(Vec::new());
        Ok(Process { server, network: network.clone(), cluster, store, sockets: Vec::new(), frozen_until_ns })
    }

    /// Adds when each of its threads next has something to do: first the cores, and then the store and its tasks.
    pub fn list_due_ns(&self, due_ns: &mut Vec<u64>) {
        let (first, queues) = (due_ns.len(), lock(&self.store.queues));
        due_ns.extend(self.cluster.cores.iter().enumerate().map(|(index, core)| {
            let is_called = !queues.notices[index].is_empty() || queues.is_woken[index];
            if is_called || core.has_mail() || core.engine.has_work() {
                0
            } else {
                core.engine.poll_deadline().unwrap_or(NEVER)
            }
        }));
        drop(queues);
        let cores = &mut due_ns[first..];
        self.sockets.iter().for_each(|socket| cores[socket.core] = cores[socket.core].min(socket.due_ns()));
        if lock(&self.network).backlogs[self.server].as_ref().is_some_and(|backlog| !backlog.is_empty()) {
            cores.fill(0);
        }
        cores.iter_mut().zip(&self.frozen_until_ns).for_each(|(due_ns, frozen_ns)| *due_ns = (*due_ns).max(*frozen_ns));
        due_ns.extend(self.store.due_ns());
    }

    pub fn freeze(&mut self, thread: usize, until_ns: u64) {
        match thread.checked_sub(self.cluster.cores.len()) {
            Some(index) => self.store.freeze(index, until_ns),
            None => self.frozen_until_ns[thread] = until_ns,
        }
    }

    pub fn step(&mut self, thread: usize, now_ns: u64, rng: &mut Rng) -> Result<(), Fatal> {
        match thread.checked_sub(self.cluster.cores.len()) {
            Some(index) => return self.store.step(index, now_ns, rng),
            None if self.cluster.cores[thread].has_mail() && rng.u32(..4) == 0 => {
                self.cluster.deliver(thread, None, rng, now_ns, &mut Trace::off());
            }
            None => {
                self.begin_turn(thread, now_ns, rng);
                if rng.u32(..4) > 0 {
                    self.end_turn(thread, now_ns, rng);
                }
            }
        }
        Ok(())
    }

    /// As the real driver does, it hands over the time, the mail, the store's notices and then what the sockets bring.
    fn begin_turn(&mut self, core: usize, now_ns: u64, rng: &mut Rng) {
        lock(&self.store.queues).is_woken[core] = false;
        self.cluster.cores[core].tell_time(now_ns);
        while self.cluster.cores[core].has_mail() {
            self.cluster.deliver(core, None, rng, now_ns, &mut Trace::off());
        }
        let (engine, notices) =
            (&mut self.cluster.cores[core].engine, std::mem::take(&mut lock(&self.store.queues).notices[core]));
        notices.into_iter().for_each(|notice| engine.handle_notice(notice));
        let dialled = lock(&self.network).backlogs[self.server].as_mut().and_then(Vec::pop);
        if let Some(connection) = dialled {
            let address = connection.lock().from.map(|from| endpoint_of(from).to_string()).unwrap_or_default();
            let id = engine.handle_connect(Peer { address, ..Peer::default() });
            self.sockets.push(Accepted { connection, core, id, has_input_ended: false, writing: None });
        }
        self.sockets.retain_mut(|socket| {
            if socket.core != core {
                return true;
            }
            let connection = &mut *socket.connection.lock();
            if let Some(output) = socket.writing.take_if(|_| connection.to_dialler.stalled_until_ns <= now_ns) {
                engine.handle_written(socket.id, output.bytes);
                if output.then == AfterOutput::Close {
                    connection.to_dialler.close();
                    engine.handle_close(socket.id);
                    return false;
                }
            }
            while let Some(piece) = connection.to_server.receive(now_ns).filter(|_| !socket.has_input_ended) {
                socket.has_input_ended = piece.is_empty();
                if piece.is_empty() {
                    engine.handle_end_of_input(socket.id)
                } else {
                    engine.handle_input(socket.id, &piece)
                }
            }
            true
        });
    }

    fn end_turn(&mut self, core: usize, now_ns: u64, rng: &mut Rng) {
        self.cluster.publish(core, now_ns, &mut Trace::off());
        self.cluster.send(core, usize::MAX);
        let engine = &mut self.cluster.cores[core].engine;
        while let Some(output) = engine.poll_output() {
            let index = self.sockets.iter().position(|socket| (socket.core, socket.id) == (core, output.connection));
            let index = index.expect("an output is for an open connection");
            if output.then == AfterOutput::Abort {
                self.sockets.remove(index).connection.lock().to_dialler.close();
                engine.handle_close(output.connection);
            } else {
                let Accepted { connection, writing, .. } = &mut self.sockets[index];
                let connection = &mut *connection.lock();
                connection.to_dialler.send(&output.bytes.to_vec(), now_ns, connection.delay_ns, rng);
                assert!(writing.replace(output).is_none(), "a connection has one output at a time");
            }
        }
    }

    /// Lets each core finish its turn, as the real server does before it closes the store.
    pub fn stop(mut self, now_ns: u64, rng: &mut Rng) -> Result<(), Fatal> {
        for core in 0..self.cluster.cores.len() {
            self.begin_turn(core, now_ns, rng);
            self.end_turn(core, now_ns, rng);
        }
        self.close_sockets();
        self.store.close()
    }

    pub fn kill(mut self) {
        self.close_sockets();
    }

    fn close_sockets(&mut self) {
        let waiting = lock(&self.network).backlogs[self.server].take().into_iter().flatten();
        let connections = self.sockets.drain(..).map(|socket| socket.connection).chain(waiting);
        connections.for_each(|connection| connection.lock().to_dialler.close());
    }
}
