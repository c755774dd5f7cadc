//! What the log says at the start.

use hawker_config::Config;
use nix::unistd::{AccessFlags, access};

pub fn log_start(config: &Config, io_driver: &str) {
    let (version, shards) = (env!("CARGO_PKG_VERSION"), config.threads);
    tracing::info!("Hawker {version} with {shards} shard{}, on {io_driver}", if shards == 1 { "" } else { "s" });

    let state = |is_on| if is_on { "on" } else { "off" };
    let (snapshots, log) = (state(!config.save.is_empty()), state(config.appendonly));
    tracing::info!("Data folder {:?}: scheduled snapshots {snapshots}, append-only file {log}", config.dir);
    if !config.save.is_empty() && access(&config.dir, AccessFlags::W_OK).is_err() {
        tracing::warn!(
            "This user cannot write there, so the first snapshot will fail and stop all writes. \
             Name another folder with --dir, or give --save \"\""
        );
    }

    if config.serves_only_this_machine() {
        tracing::info!("Only this machine is served. To serve a network, start with a password in HAWKER_REQUIREPASS");
    }
}
