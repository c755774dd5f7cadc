//! The value of `bind`.

use std::fmt::{self, Display};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::InvalidValue;
use crate::syntax::{Syntax, join};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum BindHost {
    Ip(IpAddr),
    /// It is looked up when the sockets are opened.
    Name(String),
}

/// An address to listen on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BindAddress {
    pub host: BindHost,
    /// Written with a leading `-`: it is skipped if the machine does not have it.
    pub optional: bool,
}

impl Display for BindAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.optional { "-" } else { "" })?;
        match &self.host {
            BindHost::Ip(IpAddr::V4(Ipv4Addr::UNSPECIFIED)) => f.write_str("*"),
            BindHost::Ip(IpAddr::V6(Ipv6Addr::UNSPECIFIED)) => f.write_str("::*"),
            BindHost::Ip(ip) => ip.fmt(f),
            BindHost::Name(name) => f.write_str(name),
        }
    }
}

impl BindAddress {
    pub fn ip(&self) -> Option<IpAddr> {
        if let BindHost::Ip(ip) = self.host { Some(ip) } else { None }
    }
}

/// Digits and dots alone are a mistyped address, which a resolver would take for some other one.
fn is_host_name(word: &str) -> bool {
    word.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
        && word.contains(|letter: char| letter.is_ascii_alphabetic())
}

pub(crate) struct Addresses;

impl Syntax<Vec<BindAddress>> for Addresses {
    fn parse(&self, text: &str, _: &Vec<BindAddress>) -> Result<Vec<BindAddress>, InvalidValue> {
        let parse_one = |word: &str| {
            let host = match word.strip_prefix('-').unwrap_or(word) {
                "*" => BindHost::Ip(Ipv4Addr::UNSPECIFIED.into()),
                "::*" => BindHost::Ip(Ipv6Addr::UNSPECIFIED.into()),
                "localhost" => BindHost::Ip(Ipv4Addr::LOCALHOST.into()),
                name if is_host_name(name) => BindHost::Name(name.into()),
                ip => BindHost::Ip(ip.parse().map_err(|_| "argument(s) must be IP addresses or host names")?),
            };
            Ok(BindAddress { host, optional: word.starts_with('-') })
        };
        text.split_whitespace().map(parse_one).collect()
    }

    fn print(&self, value: &Vec<BindAddress>) -> String {
        join(value)
    }
}
