//! One set of permissions: commands, and the keys and channels that they may use.

use hawker_commands::glob::matches;
use hawker_commands::{CommandSpec, Flags, KeyFlags};
use hawker_resp::Args;

use crate::command_rules::CommandRules;
use crate::databases::Databases;
use crate::rule::{BadRule, Dialect, is_one_word};

#[derive(Clone, Debug)]
struct KeyPattern {
    pattern: Vec<u8>,
    may_read: bool,
    may_write: bool,
}

/// `None` stands for all keys, or all channels.
#[derive(Clone, Debug)]
pub struct Selector {
    commands: CommandRules,
    keys: Option<Vec<KeyPattern>>,
    channels: Option<Vec<Vec<u8>>>,
    pub(crate) databases: Databases,
}

/// What a selector objects to, with the argument's place. Of several selectors', the greatest is reported.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Objection {
    Database(Option<u32>),
    Command,
    Key(usize),
    Channel(usize),
}

impl Selector {
    pub(crate) fn new(dialect: Dialect) -> Selector {
        let channels = (!dialect.starts_with_all_channels).then(Vec::new);
        Selector {
            commands: CommandRules::new(dialect.table, false),
            keys: Some(Vec::new()),
            channels,
            databases: Databases::default(),
        }
    }

    pub(crate) fn apply(&mut self, dialect: Dialect, rule: &[u8]) -> Result<(), BadRule> {
        match &rule.to_ascii_lowercase()[..] {
            b"allkeys" | b"~*" => self.keys = None,
            b"resetkeys" => self.keys = Some(Vec::new()),
            b"allchannels" | b"&*" => self.channels = None,
            b"resetchannels" => self.channels = Some(Vec::new()),
            b"alldbs" => self.databases = Databases::default(),
            b"resetdbs" => self.databases = Databases::none(),
            [b'd', b'b', b'=', list @ ..] => self.databases = Databases::parse(list)?,
            b"allcommands" => self.commands = CommandRules::new(dialect.table, true),
            b"nocommands" => self.commands = CommandRules::new(dialect.table, false),
            [sign @ (b'+' | b'-'), name @ ..] => self.commands.apply(dialect.table, *sign == b'+', name)?,
            [b'~' | b'%', ..] => self.add_key_pattern(rule)?,
            [b'&', ..] => self.add_channel(&rule[1..])?,
            _ => return Err(BadRule::Syntax),
        }
        Ok(())
    }

    /// Takes `~pattern`, `%R~pattern`, `%W~pattern` or `%RW~pattern`.
    fn add_key_pattern(&mut self, rule: &[u8]) -> Result<(), BadRule> {
        let keys = self.keys.as_mut().ok_or(BadRule::PatternAfterAll("keys", "patterns"))?;
        let tilde = rule.iter().position(|&byte| byte == b'~').ok_or(BadRule::Syntax)?;
        let letters = if tilde == 0 { b"RW".to_vec() } else { rule[1..tilde].to_ascii_uppercase() };
        let pattern = &rule[tilde + 1..];
        if letters.is_empty() || !letters.iter().all(|letter| b"RW".contains(letter)) || !is_one_word(pattern) {
            return Err(BadRule::Syntax);
        }
        let (may_read, may_write) = (letters.contains(&b'R'), letters.contains(&b'W'));
        match keys.iter_mut().find(|known| known.pattern == pattern) {
            Some(known) => (known.may_read, known.may_write) = (known.may_read | may_read, known.may_write | may_write),
            None => keys.push(KeyPattern { pattern: pattern.into(), may_read, may_write }),
        }
        // This is shown as `~*`, after which no pattern could be read back.
        self.keys.take_if(|keys| keys.iter().any(|key| key.pattern == b"*" && key.may_read && key.may_write));
        Ok(())
    }

    fn add_channel(&mut self, pattern: &[u8]) -> Result<(), BadRule> {
        let channels = self.channels.as_mut().ok_or(BadRule::PatternAfterAll("channels", "channels"))?;
        if !is_one_word(pattern) {
            return Err(BadRule::Syntax);
        }
        if !channels.iter().any(|known| known == pattern) {
            channels.push(pattern.into());
        }
        Ok(())
    }

    pub(crate) fn check(&self, row: &CommandSpec, args: Args, db: u32) -> Result<(), Objection> {
        self.databases.check(row, args, db).map_err(Objection::Database)?;
        if !self.allows_command(row, args) {
            return Err(Objection::Command);
        }
        if self.keys.is_some()
            && let Some(key) =
                row.key_positions(args).iter().find(|key| !self.allows_key(args.at(key.index), key.flags))
        {
            return Err(Objection::Key(key.index));
        }
        let (mut channels, is_pattern) = match row.name {
            "publish" | "spublish" => (1..2, false),
            "subscribe" | "ssubscribe" => (1..args.len(), false),
            "psubscribe" => (1..args.len(), true),
            _ => return Ok(()),
        };
        let denied = channels.find(|&index| !self.allows_channel(args.at(index), is_pattern));
        denied.map_or(Ok(()), |index| Err(Objection::Channel(index)))
    }

    pub(crate) fn allows_command(&self, row: &CommandSpec, args: Args) -> bool {
        row.flags.contains(Flags::NO_AUTH) || self.commands.allows(row, args)
    }

    pub(crate) fn allows_key(&self, key: &[u8], flags: KeyFlags) -> bool {
        let reads = flags.contains(KeyFlags::ACCESS);
        let writes = flags.intersects(KeyFlags::INSERT | KeyFlags::UPDATE | KeyFlags::DELETE);
        let fits = |it: &KeyPattern| (it.may_read || !reads) && (it.may_write || !writes) && matches(&it.pattern, key);
        flags.contains(KeyFlags::NOT_KEY) || self.keys.as_ref().is_none_or(|keys| keys.iter().any(fits))
    }

    /// A pattern to subscribe to must be one of the selector's own, letter for letter.
    pub(crate) fn allows_channel(&self, name: &[u8], is_pattern: bool) -> bool {
        let fits = |known: &Vec<u8>| if is_pattern { known == name } else { matches(known, name) };
        self.channels.as_ref().is_none_or(|channels| channels.iter().any(fits))
    }

    pub(crate) fn may_read_any_key(&self) -> bool {
        self.keys.as_ref().is_none_or(|keys| keys.iter().any(|key| key.may_read && key.pattern == b"*"))
    }

    pub(crate) fn allows_everything(&self) -> bool {
        self.keys.is_none() && self.channels.is_none() && self.commands.allows_all() && self.databases.allows_all()
    }

    /// Its commands, keys and channels, each as rules under the name that ACL GETUSER gives them.
    pub fn fields(&self) -> [(&'static str, Vec<u8>); 3] {
        let key_rule = |key: &KeyPattern| {
            let prefix: &[u8] = match (key.may_read, key.may_write) {
                (true, true) => b"~",
                (true, false) => b"%R~",
                (false, _) => b"%W~",
            };
            [prefix, &key.pattern].concat()
        };
        let keys = self.keys.as_ref().map(|keys| keys.iter().map(key_rule).collect());
        let channels = self.channels.as_ref().map(|all| all.iter().map(|name| [b"&", &name[..]].concat()).collect());
        let join = |rules: Option<Vec<Vec<u8>>>, all: &str| rules.map_or(all.into(), |rules| rules.join(&b' '));
        [("commands", self.commands.describe()), ("keys", join(keys, "~*")), ("channels", join(channels, "&*"))]
    }

    /// Its rule about databases, unless it allows all.
    pub fn database_rule(&self) -> Option<Vec<u8>> {
        self.databases.describe()
    }

    /// The rules that make it, whatever `acl-pubsub-default` is.
    pub(crate) fn describe(&self) -> Vec<u8> {
        let [commands, keys, channels] = self.fields().map(|(_, rules)| rules);
        let reset = if self.channels.is_some() { b"resetchannels".to_vec() } else { Vec::new() };
        [keys, reset, channels, self.database_rule().unwrap_or_default(), commands]
            .into_iter()
            .filter(|part| !part.is_empty())
            .collect::<Vec<_>>()
            .join(&b' ')
    }
}
