//! One run of a script: what it asks of the server, and what it keeps meanwhile.

use bitflags::bitflags;
use hawker_commands::CommandError;
use hawker_resp::{Args, OwnedArgs, Protocol};

use crate::libraries::{JsonSettings, Random};
use crate::library::Registration;
use crate::lua::Frame;
use crate::proof::true_line;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    GoOn,
    Stop,
}

bitflags! {
    /// Where a script's writes are passed on to, as `redis.set_repl` chooses.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Propagation: u8 {
        const AOF = 1;
        const REPLICAS = 2;
    }
}

/// How a script makes one call.
#[derive(Clone, Copy, Debug)]
pub struct Caller {
    pub protocol: Protocol,
    pub propagation: Propagation,
    /// Known only in a proven script, and only if [`Server::may_defer`].
    pub is_result_unused: bool,
}

/// The encoded reply, which may be an error. There is none if the script has been killed.
pub type CallResult<'a> = Option<&'a [u8]>;

/// The server, as a running script sees it.
pub trait Server {
    /// Runs a command. There is at least one word.
    fn call(&mut self, words: Args, caller: Caller) -> CallResult<'_>;
    /// Whether the script's user may run this command.
    fn permits(&mut self, words: Args) -> Result<bool, CommandError>;
    /// Whether it is worth finding out which results are unused.
    fn may_defer(&self) -> bool;
    /// Called every few thousand instructions.
    fn tick(&mut self) -> Verdict;
    fn clock_ns(&self) -> u64;
}

/// Monotonic nanoseconds.
pub type Clock<'a> = &'a dyn Fn() -> u64;

pub enum Purpose<'a> {
    Run(&'a mut dyn Server),
    /// A library's top level, which may only register functions.
    Load {
        clock: Clock<'a>,
        deadline_ns: u64,
        registered: Vec<Registration>,
    },
}

/// What outlasts a run.
#[derive(Default)]
pub struct Scratch {
    pub words: OwnedArgs,
    pub bytes: Vec<u8>,
    pub random: Random,
}

pub struct Session<'a> {
    pub purpose: Purpose<'a>,
    pub scratch: &'a mut Scratch,
    pub protocol: Protocol,
    pub propagation: Propagation,
    pub json: JsonSettings,
    /// The chunk and line at which the error that ends the script was raised.
    pub error_position: Option<(String, i32)>,
    pub is_stopped: bool,
}

impl<'a> Session<'a> {
    pub fn new(purpose: Purpose<'a>, scratch: &'a mut Scratch) -> Session<'a> {
        Session {
            purpose,
            scratch,
            protocol: Protocol::Resp2,
            propagation: Propagation::all(),
            json: JsonSettings::default(),
            error_position: None,
            is_stopped: false,
        }
    }

    pub fn note_error_at(&mut self, frame: Option<Frame>) {
        self.error_position = frame.map(|frame| (frame.source, true_line(frame.line)));
    }

    pub fn tick(&mut self) -> Verdict {
        self.is_stopped = self.is_stopped
            || match &mut self.purpose {
                Purpose::Run(server) => server.tick() == Verdict::Stop,
                Purpose::Load { clock, deadline_ns, .. } => clock() > *deadline_ns,
            };
        if self.is_stopped { Verdict::Stop } else { Verdict::GoOn }
    }
}

impl Purpose<'_> {
    pub fn server(&mut self) -> &mut dyn Server {
        let Purpose::Run(server) = self else { panic!("a library's top level cannot reach the server") };
        *server
    }
}
