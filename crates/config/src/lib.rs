//! Hawker's settings. Each is defined once, in `table.rs`, and that row drives its flag, its line in a
//! configuration file, and CONFIG GET and SET.

mod events;
mod file;
mod memory;
mod output_limits;
mod setting;
mod syntax;
mod table;

pub use events::EventClasses;
pub use file::{FileError, apply_file, example_file};
pub use memory::{EvictionOrder, EvictionPolicy, Portion};
pub use output_limits::{OutputLimit, OutputLimits};
pub use setting::{InvalidValue, Setting, find};
pub use syntax::{BindAddress, IoDriver, LogLevel, ScriptLocality};
pub use table::{Config, SETTINGS};
