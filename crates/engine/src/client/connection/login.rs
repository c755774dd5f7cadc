//! Who a connection is.

use hawker_acl::{UserId, Users};

/// What a client that still owes its password may leave unread, and may have waiting to be run.
pub(crate) const UNAUTHENTICATED_OUTPUT_BYTES_MAX: u64 = 64 << 10;

pub(crate) const UNAUTHENTICATED_INPUT_BYTES_MAX: u64 = 1 << 20;

/// The default is that of a connection to an open server.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Login {
    pub user: UserId,
    /// It has given a password, or it came while none was needed.
    is_authenticated: bool,
    /// It was authenticated before a RESET, and may still have large replies to read.
    pub was_authenticated: bool,
    /// These two follow from the others, and from the users.
    pub needs_password: bool,
    pub is_restricted: bool,
}

impl Login {
    /// A new connection's.
    pub fn initial(users: &Users) -> Login {
        Login { is_authenticated: users.default_user().is_open(), ..Login::default() }.updated(users)
    }

    pub fn after_reset(self, users: &Users) -> Login {
        Login { was_authenticated: self.was_authenticated || self.is_authenticated, ..Login::initial(users) }
    }

    pub fn authenticated_as(self, user: UserId, users: &Users) -> Login {
        Login { user, is_authenticated: true, ..self }.updated(users)
    }

    /// The user whose rights have to be checked, unless they cover everything.
    #[inline]
    pub fn restricted_user(&self) -> Option<UserId> {
        self.is_restricted.then_some(self.user)
    }

    pub fn updated(self, users: &Users) -> Login {
        let needs_password = !self.is_authenticated && !users.default_user().is_open();
        let is_restricted = needs_password || !users.get(self.user).is_some_and(|user| user.is_unrestricted());
        Login { needs_password, is_restricted, ..self }
    }
}
