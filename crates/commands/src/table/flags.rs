//! The flag sets of a row. Lower-cased, their names are those that COMMAND and ACL use, in Redis's order.

use bitflags::bitflags;

bitflags! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Flags: u32 {
        const WRITE = 1;
        const READONLY = 1 << 1;
        const DENYOOM = 1 << 2;
        const ADMIN = 1 << 3;
        const PUBSUB = 1 << 4;
        const NOSCRIPT = 1 << 5;
        const BLOCKING = 1 << 6;
        const LOADING = 1 << 7;
        const STALE = 1 << 8;
        const SKIP_MONITOR = 1 << 9;
        const SKIP_SLOWLOG = 1 << 10;
        const ASKING = 1 << 11;
        const FAST = 1 << 12;
        const NO_AUTH = 1 << 13;
        const NO_MANDATORY_KEYS = 1 << 14;
        const NO_ASYNC_LOADING = 1 << 15;
        const NO_MULTI = 1 << 16;
        const ALLOW_BUSY = 1 << 17;
        /// Not a write, but it may send messages or write through a script. COMMAND does not show this.
        const MAY_REPLICATE = 1 << 18;
    }

    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Acl: u32 {
        const KEYSPACE = 1;
        const READ = 1 << 1;
        const WRITE = 1 << 2;
        const SET = 1 << 3;
        const SORTEDSET = 1 << 4;
        const LIST = 1 << 5;
        const HASH = 1 << 6;
        const STRING = 1 << 7;
        const BITMAP = 1 << 8;
        const HYPERLOGLOG = 1 << 9;
        const GEO = 1 << 10;
        const STREAM = 1 << 11;
        const PUBSUB = 1 << 12;
        const ADMIN = 1 << 13;
        const FAST = 1 << 14;
        const SLOW = 1 << 15;
        const BLOCKING = 1 << 16;
        const DANGEROUS = 1 << 17;
        const CONNECTION = 1 << 18;
        const TRANSACTION = 1 << 19;
        const SCRIPTING = 1 << 20;
        const ARRAY = 1 << 21;
        const JSON = 1 << 22;
        const BLOOM = 1 << 23;
    }

    /// What a command does with a key: one of the first four, and any of the rest.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct KeyFlags: u16 {
        const RO = 1;
        const RW = 1 << 1;
        const OW = 1 << 2;
        const RM = 1 << 3;
        const ACCESS = 1 << 4;
        const UPDATE = 1 << 5;
        const INSERT = 1 << 6;
        const DELETE = 1 << 7;
        const NOT_KEY = 1 << 8;
        const INCOMPLETE = 1 << 9;
        const VARIABLE_FLAGS = 1 << 10;
    }
}

/// The usual combinations. They stand apart from the flags above, which COMMAND lists by name.
impl KeyFlags {
    pub(crate) const READS: KeyFlags = KeyFlags::RO.union(KeyFlags::ACCESS);
    pub(crate) const OVERWRITES: KeyFlags = KeyFlags::OW.union(KeyFlags::UPDATE);
    pub(crate) const TAKES: KeyFlags = KeyFlags::RW.union(KeyFlags::ACCESS).union(KeyFlags::DELETE);
}

impl Flags {
    pub(crate) fn implied_categories(self) -> Acl {
        let mut acl = if self.contains(Flags::FAST) { Acl::FAST } else { Acl::SLOW };
        acl.set(Acl::WRITE, self.contains(Flags::WRITE));
        // The read-only forms of EVAL and FCALL are in @scripting alone.
        acl.set(Acl::READ, self.contains(Flags::READONLY) && !self.contains(Flags::NO_MANDATORY_KEYS));
        acl.set(Acl::ADMIN | Acl::DANGEROUS, self.contains(Flags::ADMIN));
        acl.set(Acl::PUBSUB, self.contains(Flags::PUBSUB));
        acl.set(Acl::BLOCKING, self.contains(Flags::BLOCKING));
        acl
    }
}

/// Joins flags in a constant, where `|` cannot be used: `flags!(Flags: WRITE | FAST)`.
#[macro_export]
macro_rules! flags {
    ($type:ident: $($name:ident)|+) => { $type::empty()$(.union($type::$name))+ };
}
