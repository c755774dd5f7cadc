//! /live and /ready, which need no password and so tell nothing but their status.

use hawker_engine::store::StoreFacts;
use hawker_resp::Frame;

use super::client::Client;
use super::{Response, TEXT};

/// With an argument, an HTTP request's PING needs no password.
const PROBE: &[&[u8]] = &[b"PING", b"probe"];

/// What the store knew when the request came.
#[derive(Clone, Copy)]
pub struct StoreState {
    /// The server is a replica that has stopped following its primary.
    pub is_halted: bool,
    /// It is a replica that has no link, or has yet to get the data.
    lacks_primary: bool,
}

impl StoreState {
    pub fn of(StoreFacts { replication, .. }: &StoreFacts) -> StoreState {
        StoreState {
            is_halted: replication.halt_reason.is_some(),
            lacks_primary: replication.primary.as_ref().is_some_and(|(_, state)| *state != "connected"),
        }
    }
}

fn verdict(is_well: bool) -> Response {
    if is_well {
        Response::ok(TEXT, "OK\n".into())
    } else {
        Response::refusal("503 Service Unavailable", "Unavailable")
    }
}

/// Any answer will do, since a restart would cure neither a load nor a full server.
pub(super) fn live(client: &mut Client) -> Response {
    verdict(client.exchange(PROBE).is_ok())
}

/// A server that is loading, busy or full answers with an error.
pub(super) fn ready(client: &mut Client, store: StoreState) -> Response {
    // A server that cannot save still serves reads, and is the only place where the latest writes are.
    let is_serving = |reply| !matches!(reply, Frame::Error(error) if !error.starts_with("MISCONF"));
    verdict(!store.is_halted && !store.lacks_primary && client.exchange(PROBE).is_ok_and(is_serving))
}
