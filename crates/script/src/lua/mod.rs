//! A safe face on Lua's C interface.
//!
//! Scripts see the values that native functions raise, and spend most of their time in those functions, so these work
//! on Lua's stack directly.
//!
//! Lua raises an error by `longjmp`, which must not pass over a Rust frame that has work left to do. So no method of
//! [`Stack`] can raise one: tables are accessed raw, allocation does not fail while Rust code runs, and scripts cannot
//! make the userdata that finalizers need. A native function returns its error, and its trampoline raises it.
#![allow(unsafe_code)]

mod memory;
mod native;
mod stack;

use std::ptr::NonNull;
use std::rc::Rc;

use memory::{Shared, allocate};
use mlua_sys as ffi;
pub use native::{Native, Outcome, Raise, Return};
pub use stack::{Kind, Stack};

use crate::session::Session;

/// Lua makes these strings where no handler would catch a refused allocation, and it would then end the process. A string
/// that exists already takes no allocation, so the registry keeps them.
const UNPROTECTED_MESSAGES: [&str; 3] =
    ["C stack overflow", "cannot resume non-suspended coroutine", "error in error handling"];

/// One interpreter.
pub struct Lua {
    state: NonNull<ffi::lua_State>,
    shared: Rc<Shared>,
}

// SAFETY: a Lua state is tied to no thread. The only other pointer to `shared` is the state's own, and `session` is set only
// while `self` is borrowed.
unsafe impl Send for Lua {}

impl Lua {
    /// A state with no libraries.
    pub fn new() -> Lua {
        let shared = Rc::new(Shared::default());
        // SAFETY: `allocate` is given the `Shared` that it expects, which outlives the state.
        let state = unsafe { ffi::lua_newstate(allocate, Rc::as_ptr(&shared).cast_mut().cast()) };
        let mut lua = Lua { state: NonNull::new(state).expect("allocation does not fail"), shared };
        lua.shared.limit_bytes.set(usize::MAX);
        lua.enter(None, |stack| {
            for message in UNPROTECTED_MESSAGES {
                stack.push_boolean(true);
                stack.set_field(Stack::REGISTRY, message);
            }
        });
        lua
    }

    pub fn used_bytes(&self) -> usize {
        self.shared.used_bytes.get()
    }

    /// Whether the limit is near, or has been met since the last time. Lua does not collect garbage for that by itself.
    #[inline]
    pub fn is_short_of_memory(&self) -> bool {
        self.shared.has_refused.take() || self.used_bytes() > self.shared.limit_bytes.get() / 2
    }

    pub fn set_limit(&mut self, limit_bytes: usize) {
        self.shared.limit_bytes.set(limit_bytes);
    }

    /// Works on the state's stack, which starts and ends empty. Native functions can reach `session` meanwhile.
    pub fn enter<R>(&mut self, session: Option<&mut Session>, work: impl FnOnce(&mut Stack) -> R) -> R {
        struct Leave<'a>(&'a Shared);
        impl Drop for Leave<'_> {
            fn drop(&mut self) {
                self.0.session.set(None);
            }
        }
        let _leave = Leave(&self.shared);
        self.shared.session.set(session.map(|session| NonNull::from(session).cast()));
        // SAFETY: the state is alive and borrowed exclusively, and its base frame has `LUA_MINSTACK` free slots.
        let mut stack = unsafe { Stack::new(self.state.as_ptr()) };
        let result = work(&mut stack);
        stack.clear();
        result
    }
}

impl Drop for Lua {
    fn drop(&mut self) {
        // SAFETY: the state is alive, and is not used again.
        unsafe { ffi::lua_close(self.state.as_ptr()) }
    }
}
