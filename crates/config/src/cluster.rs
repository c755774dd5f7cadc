//! The values of the settings about clusters.

use std::net::IpAddr;

use crate::InvalidValue;
use crate::syntax::{OneOf, Syntax};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClusterMode {
    Off,
    Emulated,
    /// The server is a node of a Redis Cluster.
    Enabled,
}

/// `cluster-mode`. The third mode is chosen by Redis's own setting, `cluster-enabled`, and is shown there.
pub(crate) struct Emulation;

const EMULATIONS: OneOf<ClusterMode> = OneOf(&[("no", ClusterMode::Off), ("emulated", ClusterMode::Emulated)]);

impl Syntax<ClusterMode> for Emulation {
    fn parse(&self, text: &str, old: &ClusterMode) -> Result<ClusterMode, InvalidValue> {
        EMULATIONS.parse(text, old)
    }

    fn print(&self, mode: &ClusterMode) -> String {
        EMULATIONS.print(if *mode == ClusterMode::Enabled { &ClusterMode::Off } else { mode })
    }
}

/// The name by which cluster clients are told to reach the server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EndpointType {
    Ip,
    Hostname,
    /// None: they keep the host that they asked.
    Unknown,
}

pub(crate) const ENDPOINT_TYPES: OneOf<EndpointType> = OneOf(&[
    ("ip", EndpointType::Ip),
    ("hostname", EndpointType::Hostname),
    ("unknown-endpoint", EndpointType::Unknown),
]);

/// An address or a host name. CLUSTER NODES has no quoting, so it must hold none of that format's separators.
pub(crate) struct HostName;

impl Syntax<String> for HostName {
    fn parse(&self, text: &str, _: &String) -> Result<String, InvalidValue> {
        let is_plain =
            text.len() < 256 && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._:%".contains(&byte));
        if is_plain { Ok(text.into()) } else { Err("argument must be an IP address or a host name".into()) }
    }

    fn print(&self, value: &String) -> String {
        value.clone()
    }
}

/// What is counted for each slot besides its keys.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SlotMetrics {
    pub cpu: bool,
    pub network: bool,
}

pub(crate) struct SlotMetricNames;

impl Syntax<SlotMetrics> for SlotMetricNames {
    fn parse(&self, text: &str, _: &SlotMetrics) -> Result<SlotMetrics, InvalidValue> {
        let text = text.to_ascii_lowercase();
        if !text.split(' ').all(|word| ["no", "yes", "cpu", "net", "mem"].contains(&word)) {
            return Err("argument(s) must be one of the following: no, yes, cpu, net, mem".into());
        }
        let has = |name| text.split(' ').any(|word| word == name || word == "yes");
        Ok(SlotMetrics { cpu: has("cpu"), network: has("net") })
    }

    fn print(&self, metrics: &SlotMetrics) -> String {
        let name = match (metrics.cpu, metrics.network) {
            (true, true) => "yes",
            (true, false) => "cpu",
            (false, true) => "net",
            (false, false) => "no",
        };
        name.into()
    }
}

/// An address of one version of IP, or nothing.
pub(crate) enum Ip {
    V4,
    V6,
}

impl Syntax<String> for Ip {
    fn parse(&self, text: &str, _: &String) -> Result<String, InvalidValue> {
        match (self, text.parse()) {
            (Ip::V4, Ok(IpAddr::V4(_))) | (Ip::V6, Ok(IpAddr::V6(_))) => Ok(text.into()),
            _ if text.is_empty() => Ok(String::new()),
            (Ip::V4, _) => Err("Invalid IPv4 address".into()),
            (Ip::V6, _) => Err("Invalid IPv6 address".into()),
        }
    }

    fn print(&self, value: &String) -> String {
        value.clone()
    }
}
