//! One user.

use hawker_commands::{CommandError, CommandSpec, KeyFlags, Reach, is};
use hawker_resp::Args;

use crate::password::PasswordHash;
use crate::rule::{BadRule, Dialect, SetUserError, is_one_word, join_selectors, split_at_blanks};
use crate::selector::Objection;
use crate::{DEFAULT_USER, Denial, Selector};

#[derive(Clone, Debug)]
pub struct User {
    name: Vec<u8>,
    is_on: bool,
    takes_any_password: bool,
    /// It is only remembered: payloads are checked for every user.
    skips_sanitizing: bool,
    passwords: Vec<PasswordHash>,
    /// The user's own rules, and then those in parentheses.
    selectors: Vec<Selector>,
    is_unrestricted: bool,
}

impl User {
    /// A user who is off, and may do nothing.
    pub(crate) fn new(dialect: Dialect, name: &[u8]) -> Result<User, SetUserError> {
        if !is_one_word(name) {
            return Err(SetUserError::BadName);
        }
        Ok(User {
            name: name.into(),
            is_on: false,
            takes_any_password: false,
            skips_sanitizing: false,
            passwords: Vec::new(),
            selectors: vec![Selector::new(dialect)],
            is_unrestricted: false,
        })
    }

    /// The default user of a server on which nothing is configured.
    pub(crate) fn open_default(dialect: Dialect) -> User {
        let rules = split_at_blanks(b"on nopass ~* &* +@all");
        User::new(dialect, DEFAULT_USER).and_then(|user| user.with_rules(dialect, rules)).expect("the rules are valid")
    }

    pub(crate) fn with_rules<'a>(
        mut self,
        dialect: Dialect,
        words: impl IntoIterator<Item = &'a [u8]>,
    ) -> Result<User, SetUserError> {
        join_selectors(words)?.iter().try_for_each(|rule| self.apply_rule(dialect, rule))?;
        Ok(self)
    }

    /// Applies one rule, or one whole selector.
    pub(crate) fn apply_rule(&mut self, dialect: Dialect, rule: &[u8]) -> Result<(), SetUserError> {
        self.apply(dialect, rule).map_err(|reason| SetUserError::Rule(CommandError::excerpt(rule), reason))?;
        self.is_unrestricted = self.selectors.iter().any(Selector::allows_everything);
        Ok(())
    }

    fn apply(&mut self, dialect: Dialect, rule: &[u8]) -> Result<(), BadRule> {
        let from_hex = |text| PasswordHash::from_hex(text).ok_or(BadRule::BadHash);
        match rule {
            [] => {}
            [b'>', password @ ..] => self.add_password(PasswordHash::of(password)),
            [b'#', hash @ ..] => self.add_password(from_hex(hash)?),
            [b'<', password @ ..] => self.remove_password(PasswordHash::of(password))?,
            [b'!', hash @ ..] => self.remove_password(from_hex(hash)?)?,
            [b'(', rules @ .., b')'] => {
                let mut selector = Selector::new(dialect);
                split_at_blanks(rules).try_for_each(|rule| selector.apply(dialect, rule))?;
                self.selectors.push(selector);
            }
            _ => match &rule.to_ascii_lowercase()[..] {
                word @ (b"on" | b"off") => self.is_on = word == b"on",
                b"nopass" => self.require_password(b""),
                b"resetpass" => (self.takes_any_password, self.passwords) = (false, Vec::new()),
                b"sanitize-payload" => self.skips_sanitizing = false,
                b"skip-sanitize-payload" => self.skips_sanitizing = true,
                b"clearselectors" => self.selectors.truncate(1),
                b"reset" => *self = User::new(dialect, &self.name).expect("the name was checked"),
                _ => self.selectors[0].apply(dialect, rule)?,
            },
        }
        Ok(())
    }

    /// Makes this the only password, as `requirepass` does. An empty one means that none is needed.
    pub(crate) fn require_password(&mut self, password: &[u8]) {
        self.takes_any_password = password.is_empty();
        self.passwords = if password.is_empty() { Vec::new() } else { vec![PasswordHash::of(password)] };
    }

    fn add_password(&mut self, hash: PasswordHash) {
        self.takes_any_password = false;
        if !self.passwords.contains(&hash) {
            self.passwords.push(hash);
        }
    }

    fn remove_password(&mut self, hash: PasswordHash) -> Result<(), BadRule> {
        self.passwords.remove(self.passwords.iter().position(|&known| known == hash).ok_or(BadRule::NoSuchPassword)?);
        Ok(())
    }

    pub fn name(&self) -> &[u8] {
        &self.name
    }

    pub fn takes_any_password(&self) -> bool {
        self.takes_any_password
    }

    /// Whether a connection can be this user without logging in.
    pub fn is_open(&self) -> bool {
        self.is_on && self.takes_any_password
    }

    pub fn is_on(&self) -> bool {
        self.is_on
    }

    /// Whether [`User::check`] allows everything.
    pub fn is_unrestricted(&self) -> bool {
        self.is_unrestricted
    }

    pub(crate) fn accepts(&self, given: &PasswordHash) -> bool {
        self.is_on & (self.takes_any_password | given.is_among(&self.passwords))
    }

    /// Whether the user may run a request of the right arity. One selector must allow all of it.
    pub fn check(&self, row: &CommandSpec, args: Args, db: u32) -> Result<(), Denial> {
        if self.is_unrestricted {
            return Ok(());
        }
        let reads_any_key = || matches!(row.name, "sort" | "sort_ro") && row.reach_of(args) == Reach::AnyKey;
        let (mut objection, mut lacks_only_reach) = (Objection::Database(None), false);
        for selector in &self.selectors {
            match selector.check(row, args, db) {
                Ok(()) if selector.may_read_any_key() || !reads_any_key() => return Ok(()),
                Ok(()) => lacks_only_reach = true,
                Err(other) => objection = objection.max(other),
            }
        }
        Err(match objection {
            _ if lacks_only_reach => Denial::SortOption(sort_option_with_pattern(args)),
            Objection::Database(named) => Denial::Database(named.map_or(row.name.into(), |db| db.to_string())),
            Objection::Command => Denial::Command(row.name),
            Objection::Key(index) => Denial::Key(args.at(index).into()),
            Objection::Channel(index) => Denial::Channel(args.at(index).into()),
        })
    }

    /// Whether a command that is blocked on `keys`, and may move something to `target`, is still allowed.
    pub fn check_wait(&self, row: &CommandSpec, db: u32, keys: Args, target: Option<&[u8]>) -> Result<(), Denial> {
        let flags = |index: usize| row.key_specs.get(index).map_or(KeyFlags::empty(), |spec| spec.flags);
        let keys = keys.iter().map(|key| (key, flags(0))).chain(target.map(|key| (key, flags(1))));
        let mut denial = Denial::Command(row.name);
        for selector in self.selectors.iter().filter(|selector| selector.allows_command(row, Args::new(&[], &[]))) {
            match keys.clone().find(|&(key, flags)| !selector.allows_key(key, flags)) {
                _ if !selector.databases.allows(db) => denial = Denial::Database(row.name.into()),
                Some((key, _)) => denial = Denial::Key(key.into()),
                None => return Ok(()),
            }
        }
        Err(denial)
    }

    /// Whether any selector lets the user read this key, so that a report may name it.
    pub fn may_read(&self, db: u32, key: &[u8]) -> bool {
        self.selectors.iter().any(|it| it.databases.allows(db) && it.allows_key(key, KeyFlags::ACCESS))
    }

    /// Whether the user may stay subscribed to a channel or a pattern.
    pub fn may_listen_to(&self, name: &[u8], is_pattern: bool) -> bool {
        self.selectors.iter().any(|selector| selector.allows_channel(name, is_pattern))
    }

    pub fn flags(&self) -> Vec<&'static str> {
        let sanitizing = if self.skips_sanitizing { "skip-sanitize-payload" } else { "sanitize-payload" };
        let state = if self.is_on { "on" } else { "off" };
        [Some(state), self.takes_any_password.then_some("nopass"), Some(sanitizing)].into_iter().flatten().collect()
    }

    pub fn password_hashes(&self) -> Vec<String> {
        self.passwords.iter().map(|hash| hash.to_hex()).collect()
    }

    /// The user's own permissions, and the selectors in parentheses.
    pub fn selectors(&self) -> (&Selector, &[Selector]) {
        (&self.selectors[0], &self.selectors[1..])
    }

    /// Its line in ACL LIST and in an ACL file.
    pub(crate) fn describe(&self) -> Vec<u8> {
        let (own, others) = self.selectors();
        let mut words = vec![b"user".to_vec(), self.name.clone()];
        words.extend(self.flags().into_iter().map(Vec::from));
        words.extend(self.password_hashes().iter().map(|hash| format!("#{hash}").into_bytes()));
        words.push(own.describe());
        words.extend(others.iter().map(|selector| [b"(", &selector.describe()[..], b")"].concat()));
        words.join(&b' ')
    }
}

fn sort_option_with_pattern(args: Args) -> &'static str {
    let mut options = args.iter().zip(args.iter().skip(1)).skip(2);
    let first = options.find(|(option, value)| is(option, "get") || (is(option, "by") && value.contains(&b'*')));
    if first.is_some_and(|(option, _)| is(option, "by")) { "BY" } else { "GET" }
}
