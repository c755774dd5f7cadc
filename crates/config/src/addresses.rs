//! The value of `bind`.

use std::fmt::{self, Display};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::InvalidValue;
use crate::syntax::{Syntax, join};

/// An address to listen on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BindAddress {
    pub ip: IpAddr,
    /// Written with a leading `-`: it is skipped if the machine does not have it.
    pub optional: bool,
}

impl Display for BindAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.optional { "-" } else { "" })?;
        match self.ip {
            IpAddr::V4(Ipv4Addr::UNSPECIFIED) => f.write_str("*"),
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) => f.write_str("::*"),
            ip => ip.fmt(f),
        }
    }
}

pub(crate) struct Addresses;

impl Syntax<Vec<BindAddress>> for Addresses {
    fn parse(&self, text: &str, _: &Vec<BindAddress>) -> Result<Vec<BindAddress>, InvalidValue> {
        let parse_one = |word: &str| {
            let ip = match word.strip_prefix('-').unwrap_or(word) {
                "*" => Ipv4Addr::UNSPECIFIED.into(),
                "::*" => Ipv6Addr::UNSPECIFIED.into(),
                "localhost" => Ipv4Addr::LOCALHOST.into(),
                ip => ip.parse().map_err(|_| "argument(s) must be IP addresses")?,
            };
            Ok(BindAddress { ip, optional: word.starts_with('-') })
        };
        text.split_whitespace().map(parse_one).collect()
    }

    fn print(&self, value: &Vec<BindAddress>) -> String {
        join(value)
    }
}
