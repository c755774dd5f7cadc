//! What a server command asks of every core.

use std::sync::Arc;

use hawker_acl::User;
use hawker_config::Setting;
use hawker_keyspace::{DbIndex, Destinations, Effects, Stamp};
use hawker_resp::OwnedArgs;
use hawker_script::Library;

use super::client_filter::ClientFilter;
use super::hot_keys::HotKeysQuery;
use super::latency::LogKind;
use crate::base::ids::ClientId;
use crate::base::key::{Key, Set};

#[derive(Debug)]
pub(crate) enum CoreQuery {
    /// Only confirm that the events before this one have been read.
    Confirm,
    Stats {
        with_latency: bool,
    },
    ResetStats,
    SlotLoads(std::ops::Range<usize>),
    /// Apply these values, which have been checked.
    Configure(Vec<(&'static Setting, Vec<u8>)>),
    ChangeAccess(AccessChange),
    Describe(ClientFilter),
    /// Report the ids of all clients, with empty lines.
    ListClients,
    /// Close the clients that match. The one that asks is closed after its reply.
    Kill {
        filter: ClientFilter,
        asker: ClientId,
    },
    Unblock {
        client: ClientId,
        with_error: bool,
    },
    Locate(ClientId),
    /// Hold commands back until this time, and report when the writes that were let through are done.
    Pause {
        scope: PauseScope,
        until_ns: u64,
    },
    Unpause,
    SlowLog {
        kind: LogKind,
        count: usize,
    },
    /// Report the latency spikes, and then forget those of the events named. No names means all.
    Spikes {
        forget: Option<Vec<Vec<u8>>>,
    },
    HotKeys(HotKeysQuery),
    PurgeMemory,
    Sleep {
        until_ns: u64,
    },
    SetActiveExpiry(bool),
    FlushScripts,
    Libraries(LibraryChange),
    /// Keep all writes off these keys, until an event says otherwise. A MIGRATE in a cluster names their slot.
    LockKeys(Option<Arc<Set<Key>>>, Option<u16>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PauseScope {
    Writes,
    All,
}

/// A change that every core makes to its own copy, with the same outcome.
#[derive(Debug)]
pub(crate) enum AccessChange {
    /// A name, and its rules.
    SetUser(OwnedArgs),
    DeleteUsers(OwnedArgs),
    ReplaceUsers(Vec<User>),
    ClearLog,
}

/// Every core applies these in the same order, so all refuse the same ones.
#[derive(Debug)]
pub(crate) enum LibraryChange {
    /// Adds all or none. Adding none with [`Conflicts::FlushFirst`] is a flush.
    Add(Vec<Arc<Library>>, Conflicts),
    Delete(Box<[u8]>),
}

impl LibraryChange {
    /// Logs a change that was made by an event of this round.
    pub fn log(&self, number: u64, destinations: Destinations, effects: &mut Effects) {
        // A shard chooses afresh before its next step.
        effects.wanted = destinations;
        effects.stamp = Stamp { number, place: 0, order: 0 };
        let mut log = |words: &[&[u8]]| {
            effects.log_verbatim(DbIndex(0), [&b"FUNCTION"[..]].iter().chain(words).collect::<OwnedArgs>().args())
        };
        match self {
            LibraryChange::Delete(name) => log(&[b"DELETE", name]),
            LibraryChange::Add(libraries, conflicts) => {
                if *conflicts == Conflicts::FlushFirst {
                    log(&[b"FLUSH"]);
                }
                libraries.iter().for_each(|library| log(&[b"LOAD", b"REPLACE", library.source()]));
            }
        }
    }
}

/// What becomes of a library whose name is taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Conflicts {
    Refuse,
    Replace,
    FlushFirst,
}

impl CoreQuery {
    /// Whether it is wrong unless it finds every client, and so also one that is on its way between two cores.
    pub fn looks_at_all_clients(&self) -> bool {
        matches!(
            self,
            CoreQuery::Stats { .. }
                | CoreQuery::Describe(_)
                | CoreQuery::ListClients
                | CoreQuery::Kill { .. }
                | CoreQuery::Locate(_)
        )
    }
}
