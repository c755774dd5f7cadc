//! Hawker's settings. Each is defined once, in `table.rs`, and that row drives its flag, its line in a
//! configuration file, and CONFIG GET and SET.

mod access;
mod addresses;
mod bloom;
mod cluster;
mod events;
mod example;
mod file;
mod ignored;
mod logging;
mod memory;
mod output_limits;
mod persistence;
mod reader;
mod replication;
mod rewrite;
mod setting;
mod syntax;
mod table;

pub use access::{CertificateField, ClientCertificates, Gate, Supervisor, TlsVersions};
pub use addresses::{BindAddress, BindHost};
pub use cluster::{ClusterMode, EndpointType, SlotMetrics};
pub use events::EventClasses;
pub use example::example_file;
pub use file::{BadText, Line, quote, read_lines};
pub use logging::{LogFormat, LogLevel, TimestampFormat};
pub use memory::{EvictionOrder, EvictionPolicy, Portion};
pub use output_limits::{OutputLimit, OutputLimits};
pub use persistence::{RdbDialect, SavePoint, ShutdownOptions, SyncPolicy};
pub use reader::{Declarations, Problem, Reader, is_directive, nearest_name};
pub use replication::Endpoint;
pub use rewrite::{directive, rewrite};
pub use setting::{InvalidValue, Setting, find};
pub use syntax::{IoDriver, Packing, ScriptLocality};
pub use table::{Config, SETTINGS};
