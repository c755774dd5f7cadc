//! All the users of a server.

use std::collections::BTreeMap;

use crate::User;
use crate::password::PasswordHash;
use crate::rule::{Dialect, SetUserError};

pub const DEFAULT_USER: &[u8] = b"default";

/// A user's number. A user who is deleted and made again gets a new one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct UserId(u32);

impl UserId {
    pub const DEFAULT: UserId = UserId(0);
}

/// The default user is always among them.
#[derive(Clone, Debug)]
pub struct Users {
    by_id: BTreeMap<UserId, User>,
    by_name: BTreeMap<Vec<u8>, UserId>,
    last_id: UserId,
}

impl Users {
    /// Only the default user, who needs no password and may do everything.
    pub fn new(dialect: Dialect) -> Users {
        Users {
            by_id: [(UserId::DEFAULT, User::open_default(dialect))].into(),
            by_name: [(DEFAULT_USER.into(), UserId::DEFAULT)].into(),
            last_id: UserId::DEFAULT,
        }
    }

    pub fn get(&self, id: UserId) -> Option<&User> {
        self.by_id.get(&id)
    }

    pub fn find(&self, name: &[u8]) -> Option<(UserId, &User)> {
        self.by_name.get(name).map(|id| (*id, &self.by_id[id]))
    }

    pub fn default_user(&self) -> &User {
        &self.by_id[&UserId::DEFAULT]
    }

    /// In the order of their names.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &User> {
        self.by_name.values().map(|id| &self.by_id[id])
    }

    /// The lines of ACL LIST.
    pub fn describe(&self) -> Vec<Vec<u8>> {
        self.iter().map(User::describe).collect()
    }

    /// The user, if there is one of that name who is on and has that password.
    pub fn authenticate(&self, name: &[u8], password: &[u8]) -> Option<UserId> {
        // Hashing comes first, so that the time taken does not show which names exist.
        let given = std::hint::black_box(PasswordHash::of(password));
        self.find(name).filter(|(_, user)| user.accepts(&given)).map(|(id, _)| id)
    }

    /// Applies all the rules to a user, who may be new, or changes nothing.
    pub fn set_user<'a>(
        &mut self,
        dialect: Dialect,
        name: &[u8],
        rules: impl IntoIterator<Item = &'a [u8]>,
    ) -> Result<(), SetUserError> {
        let user = self.find(name).map_or_else(|| User::new(dialect, name), |(_, user)| Ok(user.clone()))?;
        self.insert(user.with_rules(dialect, rules)?);
        Ok(())
    }

    /// Adds a user, or replaces the one of that name.
    pub fn insert(&mut self, user: User) {
        let id = *self.by_name.entry(user.name().into()).or_insert_with(|| {
            self.last_id.0 += 1;
            self.last_id
        });
        self.by_id.insert(id, user);
    }

    /// Tells whether there was such a user, other than the default one.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        name != DEFAULT_USER && self.by_name.remove(name).and_then(|id| self.by_id.remove(&id)).is_some()
    }

    /// Puts the users of a file in the place of all the present ones. Only the default user keeps its number.
    /// If the file does not define that user, it may do everything, behind the password of `requirepass`.
    pub fn replace_all(&mut self, dialect: Dialect, requirepass: &str, users: &[User]) {
        *self = Users { last_id: self.last_id, ..Users::new(dialect) };
        self.require_password(requirepass.as_bytes());
        users.iter().for_each(|user| self.insert(user.clone()));
    }

    /// Does what `requirepass` says.
    pub fn require_password(&mut self, password: &[u8]) {
        self.by_id.get_mut(&UserId::DEFAULT).expect("the default user stays").require_password(password);
    }
}
