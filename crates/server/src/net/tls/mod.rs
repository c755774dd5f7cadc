//! TLS, by rustls. It sits between a driver and the engine, so it is the same on every driver.

mod client;
mod names;
mod session;
mod settings;

use std::net::IpAddr;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Instant;

pub use client::connect;
use hawker_config::{ClientCertificates, Config};
use rustls::{ClientConfig, ClientConnection, ServerConfig, ServerConnection};
pub use session::{Delivery, Received, Session};

/// ring builds in seconds with nothing but a C compiler. rustls deprecates it for its lack of post-quantum algorithms.
#[allow(deprecated)]
pub fn cryptography() -> rustls::crypto::CryptoProvider {
    rustls::crypto::ring::default_provider()
}

/// What new connections to `tls-port` are served with. Open ones keep what they began with.
pub struct Tls(Mutex<Loaded>);

/// For the two ends of a link of the cluster bus.
type BusConfigs = (Arc<ServerConfig>, Arc<ClientConfig>);

struct Loaded {
    server: Option<Arc<ServerConfig>>,
    bus: Option<BusConfigs>,
    /// What it was made from, and when the files were last read.
    config: Config,
    read_at: Instant,
}

impl Loaded {
    fn new(config: &Config) -> Result<Loaded, String> {
        Ok(Loaded {
            server: load(config)?,
            bus: load_for_bus(config)?,
            config: config.clone(),
            read_at: Instant::now(),
        })
    }

    fn reload_if_due(&mut self) {
        if (1..=self.read_at.elapsed().as_secs()).contains(&self.config.tls_auto_reload_interval) {
            self.read_at = Instant::now();
            match Loaded::new(&self.config) {
                Ok(loaded) => *self = loaded,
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

    /// For a link of the cluster bus that is dialled to this address, or else accepted. There is none without `tls-cluster`.
    pub fn for_bus(&self, dialled: Option<IpAddr>) -> Result<Option<Session>, rustls::Error> {
        let mut loaded = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        loaded.reload_if_due();
        let Some((server, client)) = loaded.bus.clone() else { return Ok(None) };
        Ok(Some(Session::new(match dialled {
            Some(ip) => ClientConnection::new(client, ip.into())?.into(),
            None => ServerConnection::new(server)?.into(),
        })))
    }
}

fn load(config: &Config) -> Result<Option<Arc<ServerConfig>>, String> {
    config.tls_replication.then(|| client::client_config(config)).transpose()?;
    (config.tls_port != 0).then(|| settings::server_config(config).map(Arc::new)).transpose()
}

/// The bus has no password, so a certificate is all that keeps strangers out.
fn load_for_bus(config: &Config) -> Result<Option<BusConfigs>, String> {
    if !(config.cluster_enabled && config.tls_cluster) {
        return Ok(None);
    }
    let strict = Config { tls_auth_clients: ClientCertificates::Required, ..config.clone() };
    Ok(Some((settings::server_config(&strict)?.into(), client::client_config(config)?.into())))
}
