//! TLS, by rustls. It sits between a driver and the engine, so it is the same on every driver.

mod session;
mod settings;

use std::sync::{Arc, PoisonError, RwLock};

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
        let tls = Self(RwLock::new(None));
        tls.reload(config).map(|()| tls)
    }

    /// Reads the certificates and the key again, or changes nothing.
    pub fn reload(&self, config: &Config) -> Result<(), String> {
        let loaded = (config.tls_port != 0).then(|| settings::server_config(config)).transpose()?;
        *self.0.write().unwrap_or_else(PoisonError::into_inner) = loaded.map(Arc::new);
        Ok(())
    }

    pub fn accept(&self) -> Result<Box<Session>, rustls::Error> {
        let config = self.0.read().unwrap_or_else(PoisonError::into_inner).clone().expect("tls-port is set");
        Ok(Box::new(Session::new(ServerConnection::new(config)?.into())))
    }
}
