//! TLS, by rustls. It sits between a driver and the engine, so it is the same on every driver.

mod client;
mod session;
mod settings;

use std::sync::{Arc, PoisonError, RwLock};

pub use client::connect;
use hawker_config::Config;
use rustls::{ServerConfig, ServerConnection};
pub use session::{Received, Session};

/// ring builds in seconds with nothing but a C compiler. rustls deprecates it for its lack of post-quantum algorithms.
#[allow(deprecated)]
pub fn cryptography() -> rustls::crypto::CryptoProvider {
    rustls::crypto::ring::default_provider()
}

/// What new connections to `tls-port` are served with. Open ones keep what they began with.
pub struct Tls(RwLock<Option<Arc<ServerConfig>>>);

impl Tls {
    pub fn new(config: &Config) -> Result<Self, String> {
        load(config).map(|loaded| Self(RwLock::new(loaded)))
    }

    /// Reads the certificates and the key again, and uses them if `listen` then succeeds. Nobody is accepted between.
    pub fn reload_with(&self, config: &Config, listen: impl FnOnce() -> Result<(), String>) -> Result<(), String> {
        let loaded = load(config).map_err(|reason| format!("Unable to update TLS configuration: {reason}"))?;
        let mut current = self.0.write().unwrap_or_else(PoisonError::into_inner);
        listen().map(|()| *current = loaded)
    }

    pub fn accept(&self) -> Result<Box<Session>, rustls::Error> {
        let config = self.0.read().unwrap_or_else(PoisonError::into_inner).clone();
        let config = config.ok_or_else(|| rustls::Error::General("tls-port has just been closed".into()))?;
        Ok(Box::new(Session::new(ServerConnection::new(config)?.into())))
    }
}

fn load(config: &Config) -> Result<Option<Arc<ServerConfig>>, String> {
    config.tls_replication.then(|| client::client_config(config)).transpose()?;
    (config.tls_port != 0).then(|| settings::server_config(config).map(Arc::new)).transpose()
}
