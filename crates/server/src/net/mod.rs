//! Sockets: those that listen, those that the server opens, and the drivers that move their bytes.

pub mod driver;
pub mod http;
pub mod listener;
pub mod listeners;
pub mod migration;
pub mod outbound;
pub mod tls;
