//! What the clients asked and were told, and when.

use std::fmt;
use std::sync::LazyLock;

use hawker_resp::Frame;

use crate::padding::Padding;
use crate::script::ScriptStyle;
use crate::store::disk::VirtualDisk;

/// Every word of a workload is a constant, so the model copies and compares them cheaply.
pub type Word = &'static str;
pub type Command = Vec<Word>;

pub const NEVER: u64 = u64::MAX;

pub fn number(value: usize) -> Word {
    static NUMBERS: LazyLock<Vec<String>> = LazyLock::new(|| (0..40_000).map(|value| value.to_string()).collect());
    &NUMBERS[value]
}

/// A reply. Errors are not told apart, except for the one that CLIENT UNBLOCK causes.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Answer {
    Nil,
    Integer(i64),
    Text(String),
    Array(Vec<Answer>),
    Error,
    Unblocked,
}

impl Answer {
    pub fn text(word: &str) -> Answer {
        Answer::Text(word.into())
    }

    pub fn texts<'a>(words: impl IntoIterator<Item = &'a Word>) -> Answer {
        Answer::Array(words.into_iter().map(|word| Answer::text(word)).collect())
    }

    pub fn members(&self) -> &[Answer] {
        if let Answer::Array(members) = self { members } else { &[] }
    }

    pub fn as_text(&self) -> Option<&str> {
        if let Answer::Text(text) = self { Some(text) } else { None }
    }
}

impl From<Frame> for Answer {
    fn from(frame: Frame) -> Answer {
        match frame {
            Frame::Status(text) => Answer::Text(text),
            Frame::Bulk(bytes) => Answer::Text(String::from_utf8_lossy(&bytes).into()),
            Frame::Error(text) if text.starts_with("UNBLOCKED client") => Answer::Unblocked,
            Frame::Error(_) => Answer::Error,
            Frame::Integer(value) => Answer::Integer(value),
            Frame::NullBulk | Frame::NullArray | Frame::Null => Answer::Nil,
            Frame::Array(members) | Frame::Push(members) => {
                Answer::Array(members.into_iter().map(Answer::from).collect())
            }
            other => Answer::Text(format!("{other:?}")),
        }
    }
}

impl fmt::Debug for Answer {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Answer::Nil => f.write_str("nil"),
            Answer::Integer(value) => write!(f, ":{value}"),
            Answer::Text(text) => f.write_str(text),
            Answer::Array(members) => f.debug_list().entries(members).finish(),
            Answer::Error => f.write_str("error"),
            Answer::Unblocked => f.write_str("unblocked"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    Single,
    Exec,
    Script(ScriptStyle),
    /// Separate commands between CLIENT REPLY OFF and ON, so that only the last word is answered.
    Muted,
}

/// One command, or one transaction or script.
#[derive(Clone, Debug)]
pub struct Request {
    pub form: Form,
    pub commands: Vec<Command>,
}

impl Request {
    pub fn single(command: Command) -> Request {
        Request { form: Form::Single, commands: vec![command] }
    }

    /// The commands as they are sent. The last one's reply is the request's.
    pub fn on_the_wire(&self, padding: Padding) -> Vec<Vec<String>> {
        let padded = |command: &Command| {
            let is_score = |index| command[0] == "ZADD" && index == 2;
            let word =
                |(index, word): (usize, &Word)| if is_score(index) { word.to_string() } else { padding.add(word) };
            command.iter().enumerate().map(word).collect()
        };
        let (first, last) = match self.form {
            Form::Single => return vec![padded(&self.commands[0])],
            Form::Script(style) => {
                return vec![style.eval(&self.commands, &self.commands.iter().map(padded).collect::<Vec<_>>())];
            }
            Form::Exec => (vec!["MULTI"], vec!["EXEC"]),
            Form::Muted => (vec!["CLIENT", "REPLY", "OFF"], vec!["CLIENT", "REPLY", "ON"]),
        };
        let mut commands: Vec<_> = [&first].into_iter().chain(&self.commands).chain([&last]).map(padded).collect();
        if let Some(words) = self.server_command() {
            commands.insert(2, words.split(' ').map(String::from).collect());
        }
        commands
    }

    /// Some transactions are sent with a server command behind their first, which makes them run in stages.
    fn server_command(&self) -> Option<&'static str> {
        match (self.form, self.commands.len()) {
            (Form::Exec, 3) => Some("CLIENT NO-TOUCH OFF"),
            (Form::Exec, 4) => Some("SLOWLOG LEN"),
            _ => None,
        }
    }

    /// The reply without that of the server command, which the model does not know.
    pub fn own_part_of(&self, mut reply: Frame) -> Frame {
        if let (Frame::Array(members), Some(_)) = (&mut reply, self.server_command()) {
            assert!(matches!(members.remove(1), Frame::Status(_) | Frame::Integer(_)), "the server command has run");
        }
        reply
    }

    pub fn reply_count(&self) -> usize {
        if self.form == Form::Exec { self.commands.len() + 2 + usize::from(self.server_command().is_some()) } else { 1 }
    }

    /// The command, if it is not in a transaction.
    pub fn alone(&self) -> &[Word] {
        if self.form == Form::Single { &self.commands[0] } else { &[] }
    }

    /// How long the request may block.
    pub fn timeout_ns(&self) -> Option<u64> {
        let timeout_s = match self.alone() {
            ["BLPOP" | "BRPOP" | "BLMOVE" | "BZPOPMIN", .., seconds] | ["BLMPOP" | "BZMPOP", seconds, ..] => {
                seconds.parse().ok()?
            }
            ["XREAD", "BLOCK", ms, ..] | ["XREADGROUP", _, _, _, "BLOCK", ms, ..] => ms.parse::<f64>().ok()? / 1000.0,
            _ => return None,
        };
        Some(if timeout_s == 0.0 { NEVER } else { (timeout_s * 1e9f64).round() as u64 })
    }
}

impl fmt::Display for Request {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let commands: Vec<_> = self.commands.iter().map(|command| command.join(" ")).collect();
        match self.form {
            Form::Single => f.write_str(&commands[0]),
            form => write!(f, "{form:?} {{ {} }}", commands.join("; ")),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Operation {
    pub request: Request,
    pub sent_ns: u64,
    /// When the reply left the server, and what it was.
    pub reply: Option<(u64, Answer)>,
    /// The length of the log at that moment.
    pub logged_bytes: usize,
}

impl Operation {
    pub fn answered_ns(&self) -> u64 {
        self.reply.as_ref().map_or(NEVER, |(answered_ns, _)| *answered_ns)
    }

    pub fn answer(&self) -> Option<&Answer> {
        self.reply.as_ref().map(|(_, answer)| answer)
    }

    /// Each command that is known to have run, with its own reply.
    pub fn results(&self) -> impl Iterator<Item = (&[Word], &Answer)> {
        let answers = self.answer().map_or(&[][..], |answer| {
            if self.request.form == Form::Single { std::slice::from_ref(answer) } else { answer.members() }
        });
        self.request.commands.iter().map(Vec::as_slice).zip(answers)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// The client stops sending, and reads until the server closes.
    Shutdown,
    /// The socket is gone at once, with whatever was on its way.
    Reset,
}

/// One connection's life.
#[derive(Clone, Debug)]
pub struct Session {
    pub db: usize,
    pub operations: Vec<Operation>,
    /// Messages and invalidations, each with the number of replies that came before it.
    pub pushes: Vec<(usize, Answer)>,
    pub ending: Ending,
    /// When the client ended it, and when the server had closed it.
    pub ended_ns: u64,
    pub closed_ns: u64,
}

impl Session {
    /// Whether the client left during a blocking command that was then served. What it had sent behind that is dropped.
    pub fn was_served_after_leaving(&self) -> bool {
        let last = self.operations.iter().rfind(|operation| operation.reply.is_some());
        last.is_some_and(|last| last.request.timeout_ns().is_some() && last.answered_ns() > self.ended_ns)
    }
}

/// What the store has written.
#[derive(Default)]
pub struct Files {
    /// Every command, those that a rewrite has replaced too.
    pub log: Vec<u8>,
    /// When the cores handed effects over.
    pub written_ns: Vec<u64>,
    /// The disk, if it has a snapshot and the log since then.
    pub rewritten: Option<VirtualDisk>,
}

/// The clients' sessions, by client id less one.
pub struct History {
    pub sessions: Vec<Session>,
    /// When everything had come to rest. The sessions that began then only read what is left.
    pub rest_ns: u64,
    pub files: Files,
}

impl History {
    pub fn operations(&self) -> impl Iterator<Item = &Operation> {
        self.sessions.iter().flat_map(|session| &session.operations)
    }
}
