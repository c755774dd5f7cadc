//! The threads, sockets and file on which [`hawker_cluster`] runs.
//!
//! One thread serves the bus, and waits for nothing but the sync of `nodes.conf`, so a busy core never makes the node look
//! dead. Another brings the cores and the store into line with what the node has decided, and runs CLUSTER subcommands.

mod bus;
mod file;
mod link;
mod member;
mod reconciler;

use std::sync::Arc;
use std::{io, thread};

use hawker_store::StoreHandle;
pub use member::Member;

use crate::net::tls::Tls;
use crate::runtime::CoreNotifier;

/// Both threads wait for [`Member::note_loaded`]. A primary that loads for long is thus replaced, as in Redis.
pub fn start(member: &Arc<Member>, tls: Arc<Tls>, cores: CoreNotifier, store: Arc<StoreHandle>) -> io::Result<()> {
    let bus = bus::Bus::new(member.clone(), tls, cores.clone(), store.clone());
    let reconciler = reconciler::Reconciler::new(member.clone(), cores, store);
    thread::Builder::new().name("hawker-bus".into()).spawn(move || bus.run())?;
    thread::Builder::new().name("hawker-cluster".into()).spawn(move || reconciler.run()).map(drop)
}
