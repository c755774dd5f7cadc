//! Where a connection comes from.

/// The two ends of a connection, as CLIENT LIST shows them.
#[derive(Clone, Debug, Default)]
pub struct Peer {
    pub address: String,
    pub local_address: String,
    pub fd: i32,
    pub origin: Origin,
    /// It stands for a request to `http-port`.
    pub is_http: bool,
}

/// Where a client is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Origin {
    #[default]
    Loopback,
    UnixSocket,
    Remote,
}
