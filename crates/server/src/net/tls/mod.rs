//! TLS, by rustls. It sits between a driver and the engine, so it is the same on every driver.

mod client;
mod names;
mod session;
mod settings;

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Instant;

pub use client::connect;
use hawker_config::Config;
use rustls::{ServerConfig, ServerConnection};
pub use session::{Delivery, Received, Session};

/// ring builds in seconds with nothing but a C compiler. rustls deprecates it for its lack of post-quantum algorithms.
#[allow(deprecated)]
pub fn cryptography() -> rustls::crypto::CryptoProvider {
    rustls::crypto::ring::default_provider()
}

/// What new connections to `tls-port` are served with. Open ones keep what they began with.
pub struct Tls(Mutex<Loaded>);

struct Loaded {
    server: Option<Arc<ServerConfig>>,
    /// What it was made from, and when the files were last read.
    config: Config,
    read_at: Instant,
}

impl Loaded {
    fn new(config: &Config) -> Result<Loaded, String> {
        Ok(Loaded { server: load(config)?, config: config.clone(), read_at: Instant::now() })
    }

    fn reload_if_due(&mut self) {
        if (1..=self.read_at.elapsed().as_secs()).contains(&self.config.tls_auto_reload_interval) {
            self.read_at = Instant::now();
            match load(&self.config) {
                Ok(server) => self.server = server,
                Err(reason) => tracing::warn!("Keeping the old TLS certificates: {reason}"),
            }
        }
    }
}

impl Tls {
    pub fn new(config: &Config) -> Result<Self, String> {
        Loaded::new(config).map(|loaded| Self(Mutex::new(loaded)))
    }

    /// Reads the certificates and the key again, and uses them if `listen` then succeeds. Nobody is accepted between.
    pub fn reload_with(&self, config: &Config, listen: impl FnOnce() -> Result<(), String>) -> Result<(), String> {
        let loaded = Loaded::new(config).map_err(|reason| format!("Unable to update TLS configuration: {reason}"))?;
        let mut current = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        listen().map(|()| *current = loaded)
    }

    pub fn accept(&self) -> Result<Box<Session>, rustls::Error> {
        let mut loaded = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        loaded.reload_if_due();
        let server =
            loaded.server.clone().ok_or_else(|| rustls::Error::General("tls-port has just been closed".into()))?;
        let mut session = Box::new(Session::new(ServerConnection::new(server)?.into()));
        session.user_field = loaded.config.tls_auth_clients_user;
        Ok(session)
    }
}

fn load(config: &Config) -> Result<Option<Arc<ServerConfig>>, String> {
    config.tls_replication.then(|| client::client_config(config)).transpose()?;
    (config.tls_port != 0).then(|| settings::server_config(config).map(Arc::new)).transpose()
}
