//! The value of `replicaof`.

use std::fmt::{self, Display};

use crate::InvalidValue;
use crate::syntax::Syntax;

/// Where another server listens.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Endpoint {
    pub host: String,
    pub port: u16,
}

impl Endpoint {
    /// A host's name or address, if it could stand in a line of INFO or of a configuration file.
    pub fn host_from(word: &[u8]) -> Option<String> {
        let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b",=".contains(byte);
        ((1..=255).contains(&word.len()) && word.iter().all(is_plain)).then(|| String::from_utf8_lossy(word).into())
    }

    pub fn is_same(&self, other: &Endpoint) -> bool {
        self.port == other.port && self.host.eq_ignore_ascii_case(&other.host)
    }
}

impl Display for Endpoint {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}:{}", self.host, self.port)
    }
}

pub(crate) struct HostAndPort;

impl Syntax<Option<Endpoint>> for HostAndPort {
    fn parse(&self, text: &str, _: &Option<Endpoint>) -> Result<Option<Endpoint>, InvalidValue> {
        match text.split_whitespace().collect::<Vec<_>>()[..] {
            [] => Ok(None),
            [no, one] if no.eq_ignore_ascii_case("no") && one.eq_ignore_ascii_case("one") => Ok(None),
            [host, port] => Ok(Some(Endpoint {
                host: Endpoint::host_from(host.as_bytes()).ok_or("Invalid master host")?,
                port: port.parse().map_err(|_| "Invalid master port")?,
            })),
            _ => Err("argument must be a host and a port, or 'no one'".into()),
        }
    }

    fn print(&self, value: &Option<Endpoint>) -> String {
        value.as_ref().map_or_else(String::new, |Endpoint { host, port }| format!("{host} {port}"))
    }
}
