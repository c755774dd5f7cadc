//! Bloom filters.

mod create;
mod inspect;
mod items;

use hawker_collections::Bloom;

use crate::BloomError;
use crate::prelude::*;

const STORE: Flags = flags!(Flags: WRITE | DENYOOM);
const LOOK: Flags = flags!(Flags: READONLY | FAST);

#[rustfmt::skip]
pub const FAMILY: Family = Family {
    name: "bf",
    acl: Acl::BLOOM,
    commands: &[
        Command::new("bf.reserve", -4, STORE.union(Flags::FAST), create::reserve).expands().keys(KeySpec::INSERT).docs("1.0.0", "key error-rate:double capacity:int [EXPANSION expansion:int] [NONSCALING]", "Makes an empty Bloom filter."),
        Command::new("bf.add", 3, STORE, items::add).keys(KeySpec::INSERT).docs("1.0.0", "key item", "Adds an item to a Bloom filter, and tells whether it was new."),
        Command::new("bf.madd", -3, STORE, items::madd).keys(KeySpec::INSERT).docs("1.0.0", "key item [item ...]", "Adds items to a Bloom filter."),
        Command::new("bf.insert", -4, STORE, items::insert).expands().keys(KeySpec::INSERT).docs("1.0.0", "key [CAPACITY capacity:int] [ERROR error-rate:double] [EXPANSION expansion:int] [NOCREATE] [NONSCALING] ITEMS item [item ...]", "Adds items to a Bloom filter, and says how to make a missing one."),
        Command::new("bf.exists", 3, LOOK, items::exists).keys(KeySpec::READ).docs("1.0.0", "key item", "Tells whether a Bloom filter may have an item."),
        Command::new("bf.mexists", -3, LOOK, items::mexists).keys(KeySpec::READ).docs("1.0.0", "key item [item ...]", "Tells which of some items a Bloom filter may have."),
        Command::new("bf.card", 2, LOOK, inspect::card).keys(KeySpec::READ).docs("2.4.4", "key", "Counts the items that were added to a Bloom filter."),
        Command::new("bf.info", -2, LOOK, inspect::info).keys(KeySpec::READ).docs("1.0.0", "key [CAPACITY|SIZE|FILTERS|ITEMS|EXPANSION]", "Describes a Bloom filter."),
        Command::new("bf.debug", 2, LOOK, inspect::debug).keys(KeySpec::READ).docs("1.0.0", "key", "Describes each sub-filter of a Bloom filter."),
        Command::new("bf.scandump", 3, LOOK, inspect::scandump).keys(KeySpec::READ).docs("1.0.0", "key iterator:int", "Gives the next chunk of a Bloom filter."),
        Command::new("bf.loadchunk", 4, STORE, create::loadchunk).expands().keys(KeySpec::UPDATE).docs("1.0.0", "key iterator:int data", "Restores a chunk that BF.SCANDUMP gave."),
    ],
};

fn read<'a>(db: &'a mut Context, key: &'a [u8]) -> CommandResult<&'a Bloom> {
    db.read(key)?.ok_or(BloomError::NoKey.into())
}
