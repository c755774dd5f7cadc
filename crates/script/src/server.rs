//! What a running script asks of the server.

use bitflags::bitflags;
use hawker_commands::CommandError;
use hawker_resp::{Args, BufferChain, Protocol};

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
pub type CallResult<'a> = Option<&'a BufferChain>;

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
