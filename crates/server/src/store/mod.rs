//! The threads, files and sockets on which [`hawker_store`] runs.
//!
//! One thread writes the log and decides what is done when. Whatever takes long runs on others: one for jobs, such as
//! writing a snapshot or loading, one for syncs, and one for each link to a primary.

mod host;
mod runner;
mod socket;

use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;
use std::{io, process, thread};

use hawker_config::Config;
use hawker_store::{Fatal, Store, StoreHandle};
pub use host::Callbacks;
use host::{Message, StoreHost};
pub use runner::block_on;

use crate::os::locking::lock;
use crate::runtime::CoreNotifier;
use crate::start_error::StartError;

/// Clients are let in after this even if the data is still loading, and are then told so.
const QUIET_START: Duration = Duration::from_millis(250);
/// How long writes for replicas are left to gather, so that the cores need not wake the thread for each.
const FEED_PAUSE: Duration = Duration::from_micros(200);
/// How many inputs share one write to the log, at most.
const INPUTS_MAX: usize = 1000;

pub struct StoreThread {
    pub handle: Arc<StoreHandle>,
    host: Arc<StoreHost>,
    /// The thread's end of the inbox, until it starts.
    unread: Mutex<Option<mpsc::Receiver<Message>>>,
}

impl StoreThread {
    pub fn new(config: &Config) -> StoreThread {
        let (inbox, unread) = mpsc::channel();
        let host = Arc::new(StoreHost::new(inbox));
        StoreThread { handle: Arc::new(StoreHandle::new(host.clone(), config)), host, unread: Mutex::new(Some(unread)) }
    }

    /// Starts loading. A file that cannot be loaded ends the process.
    pub fn start(&self, config: &Config, cores: CoreNotifier, mut callbacks: Callbacks) -> io::Result<()> {
        let ((ready, wait), on_ready) = (mpsc::channel(), callbacks.on_ready);
        callbacks.on_ready = Box::new(move || {
            on_ready();
            _ = ready.send(());
        });
        self.host.start(cores, callbacks)?;
        Store::prepare(&self.handle);
        let (handle, config) = (self.handle.clone(), Arc::new(config.clone()));
        let (inbox, has_logfile) =
            (lock(&self.unread).take().expect("the store starts once"), !config.logfile.is_empty());
        thread::Builder::new().name("hawker-store".into()).spawn(move || {
            // The main thread waits until this is dropped, so after an error the process ends with this thread's status.
            let mut closer = None;
            if let Err(fatal) = Store::start(handle, config).and_then(|store| run(store, &inbox, &mut closer)) {
                exit(fatal, has_logfile);
            }
        })?;
        _ = wait.recv_timeout(QUIET_START);
        Ok(())
    }

    /// Syncs the log and removes any half-written snapshot, just before the process ends.
    pub fn close(&self) {
        let (done, wait) = mpsc::channel();
        self.host.send(Message::Close(done));
        _ = wait.recv();
    }
}

fn run(mut store: Store, inbox: &mpsc::Receiver<Message>, closer: &mut Option<mpsc::Sender<()>>) -> Result<(), Fatal> {
    loop {
        let messages = inbox.recv_timeout(store.poll_timeout()).into_iter().chain(inbox.try_iter().take(INPUTS_MAX));
        store.handle_inputs(messages.map_while(|message| match message {
            Message::Input(input) => Some(input),
            Message::Close(done) => closer.replace(done).and(None),
        }))?;
        if closer.is_some() {
            return store.close();
        } else if store.is_only_feeding() {
            thread::sleep(FEED_PAUSE);
        }
    }
}

fn exit(fatal: Fatal, has_logfile: bool) -> ! {
    let error = match fatal {
        Fatal::CannotLoad(reason) => StartError::Load(reason),
        Fatal::CannotStartLog(reason) => StartError::Write(reason),
        Fatal::LogInUse(reason) => StartError::LogInUse(reason),
        Fatal::CannotLog(reason) => {
            tracing::error!("Cannot log a write, and appendfsync is always, so stopping: {reason}");
            process::exit(1);
        }
    };
    error.log_if(has_logfile);
    error.print();
    process::exit(1);
}
