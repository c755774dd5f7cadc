//! Random requests on a few hot keys. Every value is written once, so a reply says where it came from.

use fastrand::Rng;

use crate::history::{Command, Form, Request, Word, number};
use crate::plan::{Role, START_MS, pick};
use crate::script::ScriptStyle;

const KEYS: [Word; 8] = ["a", "b", "c", "d", "e", "f", "g", "h"];
const TAGGED_KEYS: [Word; 4] = ["{t}a", "{t}b", "{t}c", "{t}d"];
pub const CHANNEL: Word = "news";
/// Values all have five digits, so that they sort alike as numbers and as text.
pub const FIRST_VALUE: usize = 10_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Profile {
    /// Pushes and pops, which lose no element.
    Queues,
    /// Chains and cycles of moves, which lose none either.
    Moves,
    /// Lists and strings, with all that can replace or remove a key.
    Keys,
    Transactions,
    Databases,
    SortedSets,
    Streams,
    Messages,
    /// Queues and moves on a server that is short of memory, and now and then paused.
    Limits,
}

impl Profile {
    pub const ALL: &[Profile] = {
        use Profile::*;
        &[
            Queues,
            Queues,
            Moves,
            Moves,
            Moves,
            Keys,
            Keys,
            Transactions,
            Databases,
            SortedSets,
            Streams,
            Messages,
            Limits,
        ]
    };

    pub fn conserves_elements(self) -> bool {
        matches!(self, Profile::Queues | Profile::Moves | Profile::Limits)
    }

    pub fn role_of(self, client: usize, divides_labour: bool) -> Role {
        match (self, client % 4) {
            (Profile::Messages, 1) => Role::Subscriber,
            (Profile::Messages, 2) => Role::Cacher,
            (Profile::Messages | Profile::Transactions, _) => Role::Worker,
            (_, 0) if divides_labour => Role::Producer,
            _ if divides_labour => Role::Consumer,
            _ => Role::Worker,
        }
    }

    /// The commands that it draws from. A repeated name is drawn more often.
    fn commands(self) -> &'static str {
        match self {
            Profile::Queues => "PUSH PUSH PUSH PUSH BPOP BPOP BPOP BLMPOP POP LRANGE LMOVE UNBLOCK SORT DBSIZE",
            Profile::Moves => "PUSH PUSH PUSH PUSH BLMOVE BLMOVE BLMOVE BLMOVE BPOP LMOVE LRANGE LRANGE UNBLOCK",
            Profile::Keys => {
                "PUSH PUSH PUSH BPOP BPOP BLMOVE RENAME RENAME COPY DEL EXISTS SET MSET MGET EXPIRE EXPIRE FLUSHALL KEYS SORTSTORE LRANGE"
            }
            Profile::Transactions => {
                "SET GET MSET MSET MGET MGET WATCH WATCH WATCH DEL RENAME EXPIRE FLUSHALL KEYS PUSH BLMOVE"
            }
            Profile::Databases => "PUSH PUSH PUSH BPOP BPOP BLMOVE MOVE MOVE SWAPDB FLUSHDB WATCH LRANGE KEYS",
            Profile::SortedSets => {
                "ZADD ZADD ZADD BZPOPMIN BZPOPMIN BZMPOP ZUNIONSTORE ZRANGE SADD SMOVE SUNIONSTORE PUSH BPOP DEL RENAME"
            }
            Profile::Streams => "XADD XADD XADD XADD XREAD XREAD XGROUP XGROUP XREADGROUP XREADGROUP DEL",
            Profile::Limits => "PUSH PUSH PUSH PUSH BPOP BLMOVE BLMOVE LMOVE POP LRANGE SORT PAUSE",
            Profile::Messages => "PUBLISH PUBLISH PUBLISH SET SET MSET RENAME DEL FLUSHALL SORT",
        }
    }
}

pub struct Generator {
    rng: Rng,
    profile: Profile,
    names: Vec<Word>,
    pub keys: Vec<Word>,
    pub client_count: usize,
    next_value: usize,
    /// How many of four groups of commands are scripts, not transactions.
    scripts_in_four: u32,
    pub scripts_may_stray: bool,
    /// Whether some groups are muted. The search for a serial order could not place their commands.
    pub mutes: bool,
}

impl Generator {
    pub fn new(mut rng: Rng, profile: Profile, client_count: usize) -> Generator {
        let mut keys = if rng.u32(..8) == 0 { TAGGED_KEYS.to_vec() } else { KEYS.to_vec() };
        rng.shuffle(&mut keys);
        keys.truncate(rng.usize(2..=4));
        // Leaving some commands out lets the others build up states that they would disturb.
        let all: Vec<Word> = profile.commands().split(' ').collect();
        let left_out = [pick(&mut rng, &all[3..]), pick(&mut rng, &all[3..]), pick(&mut rng, &all[all.len() - 3..])];
        let names = all
            .iter()
            .enumerate()
            .filter(|(index, name)| *index < 5 || !left_out.contains(name))
            .map(|(_, &name)| name)
            .collect();
        // A full server refuses single calls of a script, which the check on elements would take for losses.
        let scripts_in_four = if profile == Profile::Limits { 0 } else { pick(&mut rng, &[0, 1, 2, 4]) };
        Generator {
            rng,
            profile,
            names,
            keys,
            client_count,
            next_value: FIRST_VALUE,
            scripts_in_four,
            scripts_may_stray: false,
            mutes: false,
        }
    }

    pub fn requests(&mut self, role: Role, db: usize, count: usize) -> Vec<Request> {
        let opening = match role {
            Role::Worker | Role::Consumer | Role::Producer if db == 0 => Vec::new(),
            Role::Worker | Role::Consumer | Role::Producer => vec![vec!["SELECT", number(db)]],
            Role::Subscriber => {
                return vec![Request::single(vec![pick(&mut self.rng, &["SUBSCRIBE", "PSUBSCRIBE"]), CHANNEL])];
            }
            Role::Cacher => vec![vec!["HELLO", "3"], vec!["CLIENT", "TRACKING", "ON"]],
        };
        let mut requests: Vec<_> = opening.into_iter().map(Request::single).collect();
        for _ in 0..count {
            let last = requests.last().and_then(|last| last.alone().first().copied()).unwrap_or_default();
            requests.push(self.request(role, db, last));
        }
        requests
    }

    /// `last` is the name of the client's command before this one.
    fn request(&mut self, role: Role, db: usize, last: Word) -> Request {
        let execs_in_ten = if self.profile == Profile::Transactions { 5 } else { 2 };
        if role == Role::Cacher {
            Request::single(vec!["GET", self.key()])
        } else if (last.ends_with("PUSH") || last == "BLMOVE") && self.rng.bool() {
            // What a writer sees right after its reply shows whether the waiters were served first.
            Request { form: Form::Exec, commands: self.keys.iter().map(|key| vec!["LRANGE", key, "0", "-1"]).collect() }
        } else if self.mutes && last != "WATCH" && role != Role::Consumer && self.rng.u32(..4) == 0 {
            // An element that is popped unheard would look lost.
            let mut commands: Vec<_> = (0..self.rng.usize(4..16)).map(|_| self.command(db, Form::Muted)).collect();
            commands.retain(|command| {
                !command[0].contains("POP") && Request::single(command.clone()).timeout_ns().is_none()
            });
            Request { form: Form::Muted, commands }
        } else if last == "WATCH" || (role != Role::Consumer && self.rng.u32(..10) < execs_in_ten) {
            let is_script = last != "WATCH" && self.rng.u32(..4) < self.scripts_in_four;
            let form = if is_script {
                Form::Script(pick(&mut self.rng, ScriptStyle::all(self.scripts_may_stray)))
            } else {
                Form::Exec
            };
            Request { form, commands: (0..self.rng.usize(1..=4)).map(|_| self.command(db, form)).collect() }
        } else {
            let fits =
                |request: &Request| role == Role::Worker || request.timeout_ns().is_some() == (role == Role::Consumer);
            let draws: Vec<_> = (0..6).map(|_| Request::single(self.command(db, Form::Single))).collect();
            draws.iter().find(|request| fits(request)).unwrap_or(&draws[0]).clone()
        }
    }

    fn key(&mut self) -> Word {
        pick(&mut self.rng, &self.keys)
    }

    /// One to three keys, all different.
    fn some_keys(&mut self) -> Vec<Word> {
        let mut keys = self.keys.clone();
        self.rng.shuffle(&mut keys);
        keys.truncate(self.rng.usize(1..=3));
        keys
    }

    fn value(&mut self) -> Word {
        self.next_value += 1;
        number(self.next_value)
    }

    fn one_of(&mut self, words: &[Word]) -> Word {
        pick(&mut self.rng, words)
    }

    fn command(&mut self, db: usize, form: Form) -> Command {
        let (key, other, keys) = (self.key(), self.key(), self.some_keys());
        let (end, other_end) = (self.one_of(&["LEFT", "RIGHT"]), self.one_of(&["LEFT", "RIGHT"]));
        let (timeout_s, timeout_ms) = pick(&mut self.rng, &[("0", "0"), ("0.001", "1"), ("0.004", "4")]);
        let (key_count, ids) = (number(keys.len()), |id| vec![id; keys.len()]);
        match pick(&mut self.rng, &self.names) {
            "WATCH" | "UNBLOCK" | "PAUSE" if form != Form::Single => self.command(db, form),
            "PUSH" => [
                vec![self.one_of(&["LPUSH", "RPUSH"]), key],
                (0..pick(&mut self.rng, &[1, 1, 1, 2, 3])).map(|_| self.value()).collect(),
            ]
            .concat(),
            "POP" => vec![self.one_of(&["LPOP", "RPOP"]), key],
            "BPOP" => [vec![self.one_of(&["BLPOP", "BRPOP"])], keys, vec![timeout_s]].concat(),
            "BLMPOP" => [vec!["BLMPOP", timeout_s, key_count], keys, vec![end, "COUNT", "2"]].concat(),
            "LMOVE" => vec!["LMOVE", key, other, end, other_end],
            "BLMOVE" => vec!["BLMOVE", key, other, end, other_end, timeout_s],
            name @ ("LRANGE" | "ZRANGE") => vec![name, key, "0", "-1"],
            // A pattern could name any key, so these gather all shards.
            "SORT" => vec!["SORT", key, "BY", "weight*"],
            "SORTSTORE" => vec!["SORT", key, "BY", "weight*", "STORE", other],
            "PAUSE" => vec!["CLIENT", "PAUSE", "1", self.one_of(&["WRITE", "ALL"])],
            "UNBLOCK" => vec!["CLIENT", "UNBLOCK", number(self.rng.usize(1..=self.client_count)), "ERROR"],
            name @ ("RENAME" | "COPY") => vec![name, key, other],
            name @ ("DEL" | "EXISTS" | "MGET" | "WATCH") => [vec![name], keys].concat(),
            "GET" => vec!["GET", key],
            name @ ("SET" | "SADD") => vec![name, key, self.value()],
            "MSET" => std::iter::once("MSET").chain(keys.iter().flat_map(|&key| [key, self.value()])).collect(),
            "EXPIRE" => vec!["PEXPIREAT", key, number(START_MS + self.rng.usize(1..4))],
            name @ ("FLUSHALL" | "FLUSHDB" | "DBSIZE") => vec![name],
            "KEYS" => vec!["KEYS", "*"],
            "MOVE" => vec!["MOVE", key, number(1 - db)],
            "SWAPDB" => vec!["SWAPDB", "0", "1"],
            "ZADD" => [vec!["ZADD", key], vec![self.value(); 2]].concat(),
            "BZPOPMIN" => [vec!["BZPOPMIN"], keys, vec![timeout_s]].concat(),
            "BZMPOP" => [vec!["BZMPOP", timeout_s, key_count], keys, vec!["MIN"]].concat(),
            "ZUNIONSTORE" => [vec!["ZUNIONSTORE", key, key_count], keys, vec!["AGGREGATE", "MAX"]].concat(),
            "SMOVE" => vec!["SMOVE", key, other, number(self.rng.usize(FIRST_VALUE..=self.next_value + 3))],
            "SUNIONSTORE" => [vec!["SUNIONSTORE", key], keys].concat(),
            "XADD" => vec!["XADD", key, "0-*", "job", self.value()],
            "XGROUP" => vec!["XGROUP", "CREATE", key, "group", "0", "MKSTREAM"],
            "XREAD" => [vec!["XREAD", "BLOCK", timeout_ms, "STREAMS"], keys.clone(), ids("$")].concat(),
            "XREADGROUP" => {
                [vec!["XREADGROUP", "GROUP", "group", "me", "BLOCK", timeout_ms, "STREAMS"], keys.clone(), ids(">")]
                    .concat()
            }
            "PUBLISH" => vec!["PUBLISH", CHANNEL, self.value()],
            name => panic!("no generator for {name}"),
        }
    }
}

pub fn is_key(word: Word) -> bool {
    KEYS.contains(&word) || TAGGED_KEYS.contains(&word)
}

/// Reads everything that one database holds, whatever the types.
pub fn audit(keys: &[Word], db: usize, is_logged: bool) -> Vec<Request> {
    let reads = |key| {
        [
            vec!["LRANGE", key, "0", "-1"],
            vec!["GET", key],
            vec!["ZRANGE", key, "0", "-1"],
            vec!["SMEMBERS", key],
            vec!["XLEN", key],
        ]
    };
    // A full server would refuse the transaction, and an output limit its reply.
    let mut settings = vec!["CONFIG", "SET", "maxmemory", "0", "client-output-buffer-limit", "normal 0 0 0"];
    // The log may have been turned on in the store alone, and any CONFIG SET would then turn it off.
    settings.extend(if is_logged { &["appendonly", "yes"][..] } else { &[] });
    vec![
        Request::single(settings),
        Request::single(vec!["SELECT", number(db)]),
        Request { form: Form::Exec, commands: keys.iter().copied().flat_map(reads).collect() },
    ]
}
