//! Functions that Lua calls, and what they can find out about their callers.

use std::ffi::{CStr, c_int};
use std::mem::MaybeUninit;

use mlua_sys as ffi;

use super::stack::{Kind, Stack};
use crate::limits::NO_MEMORY;
use crate::server::Verdict;
use crate::session::Frame;

/// How many instructions pass between two looks at the clock.
const TICK_INSTRUCTIONS: c_int = 20_000;
/// No layout is so large, so asking for it raises Lua's memory error.
const IMPOSSIBLE_BYTES: usize = isize::MAX as usize;

pub type Native = fn(&mut Stack) -> Outcome;
pub type Outcome = Result<Return, Raise>;

pub enum Return {
    /// So many values from the top of the stack.
    Values(i32),
    /// Whatever the function that this one guards makes of the arguments.
    Guarded,
}

pub enum Raise {
    /// The value on top of the stack.
    Top,
    /// A message, behind the caller's position.
    Message(String),
    /// What is wrong with the argument at this place.
    Argument(i32, String),
}

impl From<&str> for Raise {
    fn from(message: &str) -> Raise {
        Raise::Message(message.into())
    }
}

impl Stack<'_> {
    pub fn push_native(&self, native: Native) {
        self.push_nil();
        self.push_guard(native);
    }

    pub fn add_functions(&self, table: i32, functions: &[(&str, Native)]) {
        for &(name, function) in functions {
            self.push_native(function);
            self.set_field(table, name);
        }
    }

    /// Replaces the function on top, one of Lua's own that has no upvalues, with one that runs `native` first.
    pub fn push_guard(&self, native: Native) {
        // SAFETY: `exchange` checks the stack, and `trampoline` finds the two upvalues that it expects.
        unsafe {
            ffi::lua_pushlightuserdata(self.exchange(0, 1), native as *mut _);
            ffi::lua_pushcclosure(self.exchange(2, 1), trampoline, 2);
        }
    }

    /// Fills the globals with Lua's base, table, string and math libraries.
    pub fn open_standard_libraries(&mut self) {
        for open in [ffi::luaopen_base, ffi::luaopen_table, ffi::luaopen_string, ffi::luaopen_math] {
            // SAFETY: `exchange` checks the stack.
            unsafe { ffi::lua_pushcclosure(self.exchange(0, 1), open, 0) };
            assert!(self.call(0, None), "a standard library opens");
            self.pop(1);
        }
    }

    /// From now on the session is asked, every so often, whether the script may go on.
    pub fn start_ticking(&self) {
        // SAFETY: the state is alive.
        unsafe { ffi::lua_sethook(self.state, Some(tick), ffi::LUA_MASKCOUNT, TICK_INSTRUCTIONS) };
    }

    /// The line that the caller of the running function is at.
    pub fn caller_line(&self) -> Option<i32> {
        self.inspect(1, c"l").map(|record| record.currentline)
    }

    /// Level 0 is the running function, and 1 its caller.
    pub fn frame(&self, level: i32) -> Option<Frame> {
        let record = self.inspect(level, c"Sl")?;
        // SAFETY: "S" sets these to C strings, which live as long as the function runs.
        let text = |start| unsafe { CStr::from_ptr(start) }.to_string_lossy().into_owned();
        Some(Frame {
            is_native: text(record.what) == "C",
            source: text(record.source),
            short_source: text(record.short_src.as_ptr()),
            line: record.currentline,
        })
    }

    fn inspect(&self, level: i32, what: &CStr) -> Option<ffi::lua_Debug> {
        // SAFETY: the record is numbers and raw pointers, for which zero is valid, and these options push nothing.
        unsafe {
            let mut record = MaybeUninit::<ffi::lua_Debug>::zeroed().assume_init();
            let is_found = ffi::lua_getstack(self.state, level, &mut record) != 0
                && ffi::lua_getinfo(self.state, what.as_ptr(), &mut record) != 0;
            is_found.then_some(record)
        }
    }

    /// No allocation is refused while a native function runs, so a loop that keeps its results is stopped here.
    #[inline]
    fn run_within_limit(&mut self, native: Native) -> Outcome {
        let before_bytes = self.shared.used_bytes.get();
        let outcome = native(self);
        let is_over = self.shared.used_bytes.get() > before_bytes.max(self.shared.limit_bytes.get());
        if is_over { Err(NO_MEMORY.into()) } else { outcome }
    }

    /// Leaves the error's value on top.
    #[cold]
    fn push_error(&mut self, raise: Raise) {
        let message = match raise {
            Raise::Top => return assert!(self.top() > 0),
            Raise::Message(message) => message,
            Raise::Argument(place, problem) => {
                let name = self.inspect(0, c"n").map(|record| record.name).filter(|name| !name.is_null());
                // SAFETY: a name is a C string, which lives as long as the function runs.
                let name = name.map_or("?".into(), |name| unsafe { CStr::from_ptr(name) }.to_string_lossy());
                format!("bad argument #{place} to '{name}' ({problem})")
            }
        };
        let caller = self.frame(1).filter(|frame| !frame.is_native);
        let position = caller.map_or(String::new(), |frame| format!("{}:{}: ", frame.short_source, frame.line));
        self.clear();
        self.push_bytes(position + &message);
    }

    #[cold]
    pub fn wrong_kind(&self, place: i32, expected: Kind) -> Raise {
        Raise::Argument(place, format!("{} expected, got {}", expected.name(), self.kind(place).name()))
    }

    #[inline]
    pub fn number_argument(&self, place: i32) -> Result<f64, Raise> {
        self.number(place).ok_or_else(|| self.wrong_kind(place, Kind::Number))
    }

    pub fn optional_number_argument(&self, place: i32) -> Result<Option<f64>, Raise> {
        let is_given = !matches!(self.kind(place), Kind::Absent | Kind::Nil);
        is_given.then(|| self.number_argument(place)).transpose()
    }

    #[inline]
    pub fn string_argument(&self, place: i32) -> Result<&[u8], Raise> {
        self.argument(place).ok_or_else(|| self.wrong_kind(place, Kind::String))
    }
}

unsafe extern "C-unwind" fn trampoline(state: *mut ffi::lua_State) -> c_int {
    // SAFETY: Lua calls this with a fresh frame, and with the upvalues of `push_guard`. Nothing here has a destructor
    // left to run when `lua_error` or the guarded function jumps out.
    unsafe {
        let native: Native = std::mem::transmute(ffi::lua_touserdata(state, ffi::lua_upvalueindex(2)));
        let mut stack = Stack::new(state);
        stack.shared.may_refuse.set(false);
        let outcome = stack.run_within_limit(native).map_err(|raise| stack.push_error(raise));
        stack.shared.may_refuse.set(true);
        match outcome {
            Ok(Return::Values(count)) => count.min(stack.top()),
            Ok(Return::Guarded) => ffi::lua_tocfunction(state, ffi::lua_upvalueindex(1)).expect("it guards one")(state),
            Err(()) => ffi::lua_error(state),
        }
    }
}

unsafe extern "C-unwind" fn tick(state: *mut ffi::lua_State, _: *mut ffi::lua_Debug) {
    // SAFETY: Lua gives a hook `LUA_MINSTACK` free slots. Nothing here has a destructor when the error jumps out.
    unsafe {
        let mut stack = Stack::new(state);
        if stack.with_session(|_, session| session.tick()) == Verdict::Stop {
            stack.with_session(|stack, session| session.note_error_at(stack.frame(0)));
            // From here on every instruction fails, so that no `pcall` can keep the script alive.
            ffi::lua_sethook(state, Some(tick), ffi::LUA_MASKCOUNT, 1);
            // Any other error would run the handler of an `xpcall` inside this hook, where no hook could stop it.
            ffi::lua_newuserdata(state, IMPOSSIBLE_BYTES);
        }
    }
}
