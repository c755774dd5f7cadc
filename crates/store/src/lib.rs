//! The store: every decision about snapshots, the append-only file and replication.
//!
//! It does no I/O and reads no clock. Its [`Host`] gives it the time, a [`Disk`], a [`Socket`] to the primary and somewhere
//! to run long [`Task`]s, so the simulator runs the very code that ships. `docs/architecture.md` is the map.
//!
//! The modules form layers: each imports only those in the groups above its own.

mod disk;
mod mailbox;
mod time;

mod check;
mod history;
mod log_files;
mod primary_link;
mod status;

mod input;

mod host;

mod handle;

mod load;
mod log;
mod primary_socket;
mod snapshot;

mod primary_reader;

mod replication;

mod plans;

mod jobs;

mod store;

pub use disk::{Disk, File, OpenMode, write_whole};
pub use handle::StoreHandle;
pub use host::{Fatal, Host, Interest, Socket, Task, TaskKind};
pub use input::Input;
pub use log_files::failed_sync_path;
pub use store::Store;
pub use time::Instant;
