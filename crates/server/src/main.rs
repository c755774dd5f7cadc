//! The Hawker server: everything that touches the operating system.
//!
//! The main thread accepts connections and waits for a signal. The others are workers, which move
//! bytes between sockets, engines and the mesh.

// `crates/clippy.toml` forbids clocks, sockets and files, which are this crate's job.
#![allow(clippy::disallowed_methods, clippy::disallowed_types)]

mod acceptor;
mod cluster;
mod flags;
mod greeting;
mod help;
mod host;
mod logging;
mod net;
mod os;
mod probe;
mod runtime;
mod spill;
mod start_error;
mod store;

use std::process::ExitCode;
use std::sync::Arc;
use std::{env, fs, panic, process};

use hawker_config::Config;
use hawker_engine::{Access, Host};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::acceptor::Acceptor;
use crate::cluster::Member;
use crate::flags::Invocation;
use crate::host::{Prepared, ProcessHost};
use crate::logging::Log;
use crate::net::tls::Tls;
use crate::os::service::Service;
use crate::runtime::Cores;
use crate::start_error::StartError;
use crate::store::Callbacks;

fn main() -> ExitCode {
    abort_on_panic();
    let mut arguments = env::args_os().skip(1).peekable();
    let action = if arguments.next_if_eq("--probe").is_some() { probe } else { serve };
    match flags::parse(arguments, env::vars_os()).and_then(action) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            error.print();
            ExitCode::FAILURE
        }
    }
}

fn probe(invocation: Invocation) -> Result<(), StartError> {
    probe::probe(&invocation.config).map_err(StartError::NotReady)
}

fn serve(Invocation { mut config, config_file, notices }: Invocation) -> Result<(), StartError> {
    // As in Redis, the relative paths of the other settings start there.
    config.dir = env::set_current_dir(&config.dir)
        .and_then(|()| env::current_dir())
        .map_err(|error| StartError::Folder(config.dir.clone(), error))?;
    let log = Log::start(&config)?;
    let access = Access::configure(&config, |path| fs::read(path)).map_err(StartError::Users)?;
    let tls = Tls::new(&config).map_err(StartError::Tls)?;
    let acceptor = Acceptor::bind(&config)?;
    let cluster = config.cluster_enabled.then(|| Member::open(&mut config)).transpose()?;
    let (listeners, given_threads) = (acceptor.listeners.clone(), config.threads);
    let prepared = Prepared { log, tls, listeners, cluster, config_file, given_threads };
    let service = Arc::new(Service::start(&config)?);
    notices.iter().for_each(|notice| tracing::info!("{notice}"));
    let has_logfile = !config.logfile.is_empty();
    start_error::explain_thread_panics(has_logfile);
    resolve_counts(&mut config);
    let outcome = run(config, &access, prepared, acceptor, &service);
    service.finish();
    outcome.inspect_err(|error| error.log_if(has_logfile))
}

fn run(
    config: Config,
    access: &Access,
    prepared: Prepared,
    acceptor: Acceptor,
    service: &Arc<Service>,
) -> Result<(), StartError> {
    raise_descriptor_limit();
    hawker_collections::seed_hashing(os::random::random_seed());
    let config = Arc::new(config);
    let host = Arc::new(ProcessHost::new(&config, prepared)?);
    let cores = Cores::start(&config, access, &(host.clone() as Arc<dyn Host>))?;
    host.set_threads(cores.threads.clone(), cores.io_driver);
    host.spiller.set_cores(cores.notifier(), config.threads, cores.io_driver == "io_uring");
    greeting::log_start(&config, cores.io_driver);
    let addresses = acceptor.addresses();
    let (stopping, ready_service) = (host.clone(), service.clone());
    let member = host.cluster.clone();
    if let Some(member) = &member {
        cluster::start(member, host.tls.clone(), cores.notifier(), host.store.handle.clone())?;
    }
    let callbacks = Callbacks {
        on_ready: Box::new(move || {
            member.iter().for_each(|member| member.note_loaded());
            tracing::info!("Ready to accept connections on {addresses}");
            ready_service.report_ready();
        }),
        stop: Box::new(move || stopping.shut_down()),
    };
    host.store.start(&config, cores.notifier(), callbacks)?;
    acceptor.run_until_stopped(&host, &cores);
    service.report_stopping();
    tracing::info!("Shutting down");
    cores.stop();
    host.store.close();
    host.cluster.iter().for_each(|member| member.close());
    host.spiller.close();
    Ok(())
}

fn resolve_counts(config: &mut Config) {
    if config.cluster_mode == hawker_config::ClusterMode::Enabled {
        // As in Redis, a cluster has only database 0.
        config.databases = 1;
    }
    if config.threads == 0 {
        config.threads = os::usable_cpu_count();
    }
}

/// Every client takes a descriptor, and the usual soft limit is only 1,024.
fn raise_descriptor_limit() {
    if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        // If this is refused, the old limit stands, and clients beyond it are turned away.
        let _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
    }
}

/// A core that unwound would leave the others waiting for it, so every build stops as a whole.
fn abort_on_panic() {
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |info| {
        report(info);
        process::abort();
    }));
}
