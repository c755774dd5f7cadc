//! Reading what the servers hold, and checking that against the ledger.

use hawker_resp::Frame;

use super::client::{DATABASES, KEYS};
use super::ledger::{Holdings, Promises};
use super::world::{Ending, MS, Server, World};

/// Every list of every database.
pub type Contents = Vec<Vec<String>>;

/// Gives none if the server is down. What it gives has passed [`Ledger::holdings`](super::ledger::Ledger::holdings).
pub fn read(world: &mut World, server: usize) -> Result<Option<(Contents, Holdings)>, String> {
    let reads = |db| [format!("SELECT {db}")].into_iter().chain(KEYS.map(|key| format!("LRANGE {key} 0 -1")));
    let commands: Vec<_> =
        ["MULTI".into()].into_iter().chain((0..DATABASES).flat_map(reads)).chain(["EXEC".into()]).collect();
    for _ in 0..1000 {
        let Some(mut replies) = world.call(server, &commands)? else { return Ok(None) };
        if let Some(Frame::Array(results)) = replies.pop() {
            let text = |frame| if let Frame::Bulk(bytes) = frame { String::from_utf8(bytes).ok() } else { None };
            let list =
                |frame| if let Frame::Array(items) = frame { items.into_iter().map(text).collect() } else { None };
            let contents: Contents = results.into_iter().filter_map(list).collect();
            let held =
                world.ledger.holdings(&contents.concat()).map_err(|fault| format!("on server {server}, {fault}"))?;
            world.note(format_args!("server {server} holds {} writes, up to {:?}", held.len(), held.last()));
            return Ok(Some((contents, held)));
        }
        world.run_for(20 * MS)?;
    }
    Err(format!("no progress: server {server} never ends its load"))
}

/// A primary that runs has all that it has answered.
pub fn check_primary(world: &mut World) -> Result<(), String> {
    let due: Vec<_> = world.ledger.writes.iter().map(|write| write.is_on_primary).collect();
    let Some((_, held)) = read(world, world.primary)? else { return Ok(()) };
    let lost = (0..due.len()).find(|&write| due[write] && !held.contains(&write));
    lost.map_or(Ok(()), |write| Err(format!("the primary, server {}, has lost write {write}", world.primary)))
}

/// What the primary must hold when it has started again.
pub fn check_restart(world: &World, held: &Holdings, ending: Ending) -> Result<(), String> {
    let checked = world.ledger.require(held, |write| {
        write.promises.survives_power_cut || (ending < Ending::PowerCut && write.promises.survives_kill)
    });
    checked.map_err(|fault| format!("after a {ending:?} of server {}, {fault}", world.primary))
}

/// Each write is on as many replicas as have confirmed it, less those that may have lost it since in the ways that the
/// manual names. Gives what each holds.
pub fn check_replicas(world: &mut World) -> Result<Vec<(usize, Holdings)>, String> {
    let promised: Vec<(u64, Promises)> =
        world.ledger.writes.iter().map(|write| (write.sent_ns, write.promises)).collect();
    let (primary, mut found) = (world.primary, Vec::new());
    for server in (0..world.servers.len()).filter(|&server| server != primary) {
        found.push((server, read(world, server)?.map(|(_, held)| held)));
    }
    for (write, (sent_ns, promises)) in promised.into_iter().enumerate() {
        let count = |since_ns: fn(&Server) -> u64| {
            let may_count = |(server, held): &&(usize, Option<Holdings>)| {
                since_ns(&world.servers[*server]) >= sent_ns || held.as_ref().is_none_or(|held| held.contains(&write))
            };
            found.iter().filter(may_count).count()
        };
        if count(|it| it.memory_since_ns) < promises.replicas || count(|it| it.files_since_ns) < promises.replica_disks
        {
            return Err(format!("write {write} is on too few replicas, despite {promises:?}"));
        }
    }
    Ok(found.into_iter().filter_map(|(server, held)| Some((server, held?))).collect())
}
