//! The CLUSTER subcommands that are about keys. Those that describe the server are the engine's.

use hawker_config::{ClusterMode, Config};
use hawker_keyspace::{SLOT_COUNT, hash_slot};
use hawker_resp::OwnedArgs;

use crate::prelude::*;

pub const FAMILY: Family =
    Family {
        name: "cluster",
        acl: Acl::empty(),
        commands: &[
            Command::container("cluster").docs("3.0.0", "", "Asks about the emulated cluster."),
            Command::new("cluster|keyslot", 3, flags!(Flags: LOADING | STALE), keyslot).docs(
                "3.0.0",
                "name",
                "Gives the slot of a key.",
            ),
            Command::new("cluster|countkeysinslot", 3, Flags::STALE, count_keys)
                .route(Route::EveryShard(Merge::Sum))
                .docs("3.0.0", "slot:int", "Counts the keys in a slot."),
            // The count holds for all shards together, so one run must see them all.
            Command::new("cluster|getkeysinslot", 4, Flags::STALE, get_keys).reach(|_| Reach::AnyKey).docs(
                "3.0.0",
                "slot:int count:int",
                "Lists up to so many keys of a slot.",
            ),
        ],
    };

/// The check with which every cluster command begins.
pub fn require_cluster_mode(config: &Config) -> CommandResult {
    if config.cluster_mode == ClusterMode::Off { Err(CommandError::ClusterDisabled) } else { Ok(()) }
}

/// The check of what needs more than one database.
pub fn refuse_in_cluster(config: &Config, what: &'static str) -> CommandResult {
    if config.cluster_mode == ClusterMode::Enabled { Err(CommandError::NotInCluster(what)) } else { Ok(()) }
}

fn keyslot(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    require_cluster_mode(db.environment.config)?;
    reply.integer(hash_slot(args.at(2)));
    Ok(())
}

fn slot(number: i64) -> Option<usize> {
    usize::try_from(number).ok().filter(|&slot| slot < SLOT_COUNT)
}

fn count_keys(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    require_cluster_mode(db.environment.config)?;
    let slot = slot(integer(args.at(2))?).ok_or(CommandError::InvalidSlot)?;
    reply.integer(db.count_keys_in_slot(slot));
    Ok(())
}

fn get_keys(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    require_cluster_mode(db.environment.config)?;
    let (slot, count) = (slot(integer(args.at(2))?), usize::try_from(integer(args.at(3))?).ok());
    let (slot, count) = slot.zip(count).ok_or(CommandError::InvalidSlotOrCount)?;
    let mut keys = OwnedArgs::default();
    for shard in 0..db.shards_in_view() {
        let missing = count - keys.args().len();
        if missing > 0 {
            keys.extend(db.shard(shard).keys_in_slot(slot, missing));
        }
    }
    reply.array_of(keys.args(), Reply::bulk);
    Ok(())
}
