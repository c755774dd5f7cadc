//! What the process does on a signal.

use std::io::{self, Read};
use std::os::unix::net::UnixStream;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;

use hawker_config::{Config, ShutdownOptions};
use hawker_store::StoreHandle;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};

/// How SIGTERM and SIGINT, in that order, shut the server down.
#[derive(Default)]
pub struct Signals(Arc<Mutex<[ShutdownOptions; 2]>>);

impl Signals {
    pub fn take_over(config: &Config, store: &Arc<StoreHandle>) -> io::Result<Self> {
        let signals = Self::default();
        signals.reconfigure(config);
        for (index, signal) in [SIGTERM, SIGINT].into_iter().enumerate() {
            let (sender, receiver) = UnixStream::pair()?;
            signal_hook::low_level::pipe::register(signal, sender)?;
            let (options, store) = (signals.0.clone(), store.clone());
            let terminate = move |_| store.terminate(options.lock().unwrap_or_else(PoisonError::into_inner)[index]);
            let listen = move || io::BufReader::new(receiver).bytes().for_each(terminate);
            thread::Builder::new().name("hawker-signals".into()).spawn(listen)?;
        }
        // A file that reaches the process's size limit is then an error, as a full disk is. And as in Redis, a closed
        // terminal does not stop the server. Nothing reads the flags.
        for signal in [SIGXFSZ, SIGHUP] {
            signal_hook::flag::register(signal, Arc::new(AtomicBool::new(false)))?;
        }
        Ok(signals)
    }

    pub fn reconfigure(&self, config: &Config) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) =
            [config.shutdown_on_sigterm, config.shutdown_on_sigint];
    }
}
