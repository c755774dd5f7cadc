//! Loading the keys of a batch's next requests while none of them is needed yet.

use hawker_collections::hash;
use hawker_commands::{CommandTable, Route};
use hawker_keyspace::Keyspace;

use crate::protocol::op::Requests;

/// Of a request with more keys than this, the first would have left the cache before the last were loaded.
const KEYS_MAX: usize = 8 * Keyspace::PREFETCHED_KEYS;

/// Loads the keys of some requests from the `first` on, and gives the index of the next.
#[inline(never)]
pub(super) fn prefetch(keyspace: &Keyspace, table: &CommandTable, requests: &Requests, first: usize) -> usize {
    // A lone request would wait as long here as it does for its key.
    let is_lone = requests.list.len() == 1 && requests.args(&requests.list[0]).len() <= 3;
    let Some(db) = requests.list.get(first).map(|request| request.op.db).filter(|_| !is_lone) else {
        return usize::MAX;
    };
    if keyspace.is_tiny(db) {
        return first + KEYS_MAX;
    }
    let (mut hashes, mut next) = (smallvec::SmallVec::<[u64; 2 * Keyspace::PREFETCHED_KEYS]>::new(), first);
    for request in requests.list[first..].iter().take_while(|request| request.op.db == db) {
        hashes.push(request.hash);
        if let Route::Split { step, .. } = table[request.op.command].route {
            hashes.extend(requests.args(request).iter().skip(1 + step).step_by(step).take(KEYS_MAX).map(hash));
        }
        next += 1;
        if hashes.len() >= Keyspace::PREFETCHED_KEYS {
            break;
        }
    }
    keyspace.prefetch(db, &hashes);
    next
}
