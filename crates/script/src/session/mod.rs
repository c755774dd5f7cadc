//! What one run of a script keeps.

mod json_settings;
mod random;

use hashbrown::HashSet;
use hawker_resp::{OwnedArgs, Protocol};
pub use json_settings::{JsonSettings, Switch};
pub use random::Random;

use crate::flags::ScriptFlags;
use crate::proof::true_line;
use crate::server::{Clock, Propagation, Server, Verdict};

/// A function that is being run.
pub struct Frame {
    pub is_native: bool,
    /// The name of its chunk, such as `@user_script`, and the same as messages show it.
    pub source: String,
    pub short_source: String,
    pub line: i32,
}

/// A function that a library has registered.
#[derive(Default)]
pub struct Registration {
    pub name: String,
    pub description: Option<Vec<u8>>,
    pub flags: ScriptFlags,
}

pub enum Purpose<'a> {
    Run(&'a mut dyn Server),
    /// A library's top level, which may only register functions.
    Load {
        clock: Clock<'a>,
        deadline_ns: u64,
        registered: Vec<Registration>,
        /// Their names, in lower case.
        names: HashSet<String>,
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
    /// The script has called `collectgarbage`, and so may have stopped the collector or changed its pace.
    pub has_used_collector: bool,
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
            has_used_collector: false,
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
