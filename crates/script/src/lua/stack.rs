//! The values of one call.
//!
//! Places count from 1, or back from -1. Every method checks the places, kinds and room that Lua takes on trust, and
//! that is the reason behind each `SAFETY: checked`.

use std::cell::Cell;
use std::ffi::{CStr, c_int, c_void};
use std::ptr::null_mut;

use mlua_sys as ffi;

use super::memory::Shared;
use crate::limits::{SOURCE_BYTES_MAX, SOURCE_TOO_LARGE};
use crate::session::Session;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// An argument that was not given.
    Absent,
    Nil,
    Boolean,
    /// The only userdata is `cjson.null`.
    Null,
    Number,
    String,
    Table,
    Function,
    Thread,
}

impl Kind {
    pub fn name(self) -> &'static str {
        ["no value", "nil", "boolean", "userdata", "number", "string", "table", "function", "thread"][self as usize]
    }
}

pub struct Stack<'a> {
    pub(super) state: *mut ffi::lua_State,
    pub(super) shared: &'a Shared,
    /// Only methods that take `&mut self` disturb the arguments, so their bytes can be held across the others.
    arguments: i32,
    top: Cell<i32>,
    room: Cell<i32>,
}

impl Stack<'_> {
    /// The table of the host's own values, which scripts cannot reach.
    pub const REGISTRY: i32 = ffi::LUA_REGISTRYINDEX;
    pub const GLOBALS: i32 = ffi::LUA_GLOBALSINDEX;

    /// # Safety
    /// `state` is a thread of a [`super::Lua`], has `LUA_MINSTACK` free slots, and is not otherwise used meanwhile.
    #[inline]
    pub(super) unsafe fn new(state: *mut ffi::lua_State) -> Self {
        let mut shared = null_mut();
        // SAFETY: the caller vouches for the state, whose allocator's data is its `Shared`.
        let (top, shared) = unsafe {
            ffi::lua_getallocf(state, &mut shared);
            (ffi::lua_gettop(state), &*shared.cast::<Shared>())
        };
        Stack { state, shared, arguments: top, top: Cell::new(top), room: Cell::new(top + ffi::LUA_MINSTACK) }
    }

    /// Lends out the running script's session.
    #[inline]
    pub fn with_session<R>(&mut self, work: impl FnOnce(&mut Self, &mut Session) -> R) -> R {
        let mut session = self.shared.session.take().expect("Lua code runs in a session, which is lent once");
        // SAFETY: `Lua::enter` holds the session's borrow, and the pointer is out of its cell while this one lives.
        // `work` takes a session of any lifetime, so it can neither keep nor replace what the session borrows.
        let result = work(self, unsafe { session.as_mut() });
        self.shared.session.set(Some(session));
        result
    }

    /// How much more memory the script may take.
    #[inline]
    pub fn spare_bytes(&self) -> usize {
        self.shared.limit_bytes.get().saturating_sub(self.shared.used_bytes.get())
    }

    #[inline]
    pub fn argument_count(&self) -> i32 {
        self.arguments
    }

    #[inline]
    pub fn top(&self) -> i32 {
        self.top.get()
    }

    /// Whether so many more values fit. Code that nests without a fixed bound asks this first.
    #[inline]
    pub fn has_room(&self, values: i32) -> bool {
        let wanted = self.top() + values;
        // SAFETY: growing the stack cannot raise, since allocation does not fail.
        wanted <= self.room.get()
            || (unsafe { ffi::lua_checkstack(self.state, values) } != 0 && {
                self.room.set(wanted);
                true
            })
    }

    /// Accounts for an operation that takes some values off the top and puts others there.
    #[inline]
    pub(super) fn exchange(&self, taken: i32, given: i32) -> *mut ffi::lua_State {
        assert!(self.top() - taken >= self.arguments && self.has_room(given - taken), "the Lua stack is in bounds");
        self.top.set(self.top() - taken + given);
        self.state
    }

    #[inline]
    pub fn kind(&self, place: i32) -> Kind {
        if place > self.top() {
            return Kind::Absent;
        }
        let is_valid = place != 0 && (-place <= self.top() || place == Self::REGISTRY || place == Self::GLOBALS);
        assert!(is_valid, "the place is on the Lua stack");
        // SAFETY: checked.
        match unsafe { ffi::lua_type(self.state, place) } {
            ffi::LUA_TNIL => Kind::Nil,
            ffi::LUA_TBOOLEAN => Kind::Boolean,
            ffi::LUA_TNUMBER => Kind::Number,
            ffi::LUA_TSTRING => Kind::String,
            ffi::LUA_TTABLE => Kind::Table,
            ffi::LUA_TFUNCTION => Kind::Function,
            ffi::LUA_TTHREAD => Kind::Thread,
            _ => Kind::Null,
        }
    }

    #[inline]
    fn value(&self, place: i32) -> c_int {
        assert!(place != 0 && place.abs() <= self.top(), "the place is on the Lua stack");
        place
    }

    #[inline]
    fn table(&self, place: i32) -> c_int {
        assert!(self.kind(place) == Kind::Table, "the value is a table");
        place
    }

    /// Whether the value is neither nil nor false.
    #[inline]
    pub fn is_true(&self, place: i32) -> bool {
        // SAFETY: checked.
        unsafe { ffi::lua_toboolean(self.state, self.value(place)) != 0 }
    }

    pub fn is_registry(&self, place: i32) -> bool {
        // SAFETY: checked.
        unsafe { ffi::lua_rawequal(self.state, self.value(place), Self::REGISTRY) != 0 }
    }

    /// A number, or a string that spells one.
    #[inline]
    pub fn number(&self, place: i32) -> Option<f64> {
        if place > self.top() {
            return None;
        }
        // SAFETY: checked.
        unsafe {
            let number = ffi::lua_tonumber(self.state, self.value(place));
            (number != 0.0 || ffi::lua_isnumber(self.state, place) != 0).then_some(number)
        }
    }

    /// A string's bytes. A number is turned into a string in its place.
    #[inline]
    pub fn bytes(&mut self, place: i32) -> Option<&[u8]> {
        (place <= self.top()).then(|| self.text(place))?
    }

    /// As [`Stack::bytes`], for an argument.
    #[inline]
    pub fn argument(&self, place: i32) -> Option<&[u8]> {
        (1..=self.arguments).contains(&place).then(|| self.text(place))?
    }

    /// The callers see to it that the value stays on the stack for as long as its bytes are borrowed.
    #[inline]
    fn text(&self, place: i32) -> Option<&[u8]> {
        let mut len = 0;
        // SAFETY: checked, and Lua neither moves nor frees a string that is on the stack.
        unsafe {
            let start = ffi::lua_tolstring(self.state, self.value(place), &mut len);
            (!start.is_null()).then(|| std::slice::from_raw_parts(start.cast(), len))
        }
    }

    #[inline]
    pub fn push_nil(&self) {
        // SAFETY: checked.
        unsafe { ffi::lua_pushnil(self.exchange(0, 1)) }
    }

    pub fn push_null(&self) {
        // SAFETY: checked.
        unsafe { ffi::lua_pushlightuserdata(self.exchange(0, 1), null_mut()) }
    }

    #[inline]
    pub fn push_boolean(&self, value: bool) {
        // SAFETY: checked.
        unsafe { ffi::lua_pushboolean(self.exchange(0, 1), value.into()) }
    }

    #[inline]
    pub fn push_number(&self, value: f64) {
        // SAFETY: checked.
        unsafe { ffi::lua_pushnumber(self.exchange(0, 1), value) }
    }

    #[inline]
    pub fn push_bytes(&self, bytes: impl AsRef<[u8]>) {
        let bytes = bytes.as_ref();
        // SAFETY: checked, and Lua copies the bytes.
        unsafe { ffi::lua_pushlstring_(self.exchange(0, 1), bytes.as_ptr().cast(), bytes.len()) }
    }

    /// Pushes an empty table with room for so many items, and gives its place.
    #[inline]
    pub fn push_table(&self, items: usize) -> i32 {
        // SAFETY: checked.
        unsafe { ffi::lua_createtable(self.exchange(0, 1), items.min(1 << 24) as c_int, 0) };
        self.top()
    }

    /// Pushes an empty table with room for a few named fields, and gives its place.
    #[inline]
    pub fn push_record(&self, fields: u8) -> i32 {
        // SAFETY: checked.
        unsafe { ffi::lua_createtable(self.exchange(0, 1), 0, fields.into()) };
        self.top()
    }

    #[inline]
    pub fn push_copy(&self, place: i32) {
        assert!(self.kind(place) != Kind::Absent, "the value exists");
        // SAFETY: checked.
        unsafe { ffi::lua_pushvalue(self.exchange(0, 1), place) }
    }

    #[inline]
    pub fn pop(&self, values: i32) {
        assert!(values >= 0);
        // SAFETY: checked.
        unsafe { ffi::lua_settop(self.exchange(values, 0), self.top()) }
    }

    /// Drops everything, the arguments too.
    #[inline]
    pub fn clear(&mut self) {
        self.arguments = 0;
        self.pop(self.top());
    }

    /// Moves the top value to `place`, over what is there.
    pub fn replace(&mut self, place: i32) {
        let place = if place == Self::GLOBALS {
            self.table(-1);
            place
        } else {
            self.value(place)
        };
        // SAFETY: checked.
        unsafe { ffi::lua_replace(self.exchange(1, 0), place) }
    }

    /// What `#` gives for a table.
    pub fn length(&self, table: i32) -> usize {
        // SAFETY: checked.
        unsafe { ffi::lua_objlen(self.state, self.table(table)) }
    }

    /// Pushes `table[index]`, and gives its kind.
    #[inline]
    pub fn get_item(&self, table: i32, index: i32) -> Kind {
        let table = self.table(table);
        // SAFETY: checked.
        unsafe { ffi::lua_rawgeti_(self.exchange(0, 1), table, index) };
        self.kind(-1)
    }

    /// Moves the top value to `table[index]`.
    #[inline]
    pub fn set_item(&self, table: i32, index: i32) {
        let table = self.table(table);
        // SAFETY: checked.
        unsafe { ffi::lua_rawseti_(self.exchange(1, 0), table, index) }
    }

    /// Pushes `table[name]`, and gives its kind. The table's place must not count from the top.
    #[inline]
    pub fn get_field(&self, table: i32, name: &str) -> Kind {
        self.push_bytes(name);
        let table = self.table(table);
        // SAFETY: checked.
        unsafe { ffi::lua_rawget_(self.state, table) };
        self.kind(-1)
    }

    /// Moves the top value to `table[name]`. The table's place must not count from the top.
    #[inline]
    pub fn set_field(&self, table: i32, name: &str) {
        self.push_bytes(name);
        let table = self.table(table);
        // SAFETY: checked, and the key is a string.
        unsafe {
            ffi::lua_insert(self.exchange(2, 0), -2);
            ffi::lua_rawset(self.state, table);
        }
    }

    /// Moves the top two values into the table, as a key and its value. Gives false if the key is nil or NaN.
    #[inline]
    pub fn set_pair(&self, table: i32) -> bool {
        let (table, kind) = (self.table(table), self.kind(-2));
        if kind == Kind::Nil || (kind == Kind::Number && self.number(-2).is_some_and(f64::is_nan)) {
            self.pop(2);
            return false;
        }
        // SAFETY: checked.
        unsafe { ffi::lua_rawset(self.exchange(2, 0), table) };
        true
    }

    /// Calls `visit` with each key at -2 and its value at -1. It must leave both as they are, and change no table.
    #[inline]
    pub fn for_each_pair<E>(&mut self, table: i32, mut visit: impl FnMut(&mut Self) -> Result<(), E>) -> Result<(), E> {
        assert!(self.table(table) > 0 && self.has_room(2));
        let top = self.top();
        self.push_nil();
        // SAFETY: checked, and the key on top is nil or the one that the table last gave.
        while unsafe { ffi::lua_next(self.state, table) } != 0 {
            self.top.set(top + 2);
            let result = visit(self);
            self.pop(self.top() - top - if result.is_ok() { 1 } else { 0 });
            result?;
        }
        self.top.set(top);
        Ok(())
    }

    /// Pushes the value's metatable, if it has one.
    #[inline]
    pub fn get_metatable(&self, place: i32) -> bool {
        // SAFETY: checked.
        let has_one = self.has_room(1) && unsafe { ffi::lua_getmetatable(self.state, self.value(place)) } != 0;
        self.exchange(0, has_one.into());
        has_one
    }

    /// Makes the top value the table's metatable.
    pub fn set_metatable(&self, table: i32) {
        let (table, _) = (self.table(table), self.table(-1));
        // SAFETY: checked.
        unsafe { ffi::lua_setmetatable(self.exchange(1, 0), table) };
    }

    /// Compiles source text and pushes its function, or else pushes the message.
    pub fn load_source(&self, source: &[u8], name: &CStr) -> bool {
        if source.len() > SOURCE_BYTES_MAX {
            self.push_bytes(SOURCE_TOO_LARGE);
            return false;
        }
        // With a blank in front, what looks like bytecode goes to the parser, which refuses it.
        let disarmed = source.starts_with(&ffi::LUA_SIGNATURE[..1]).then(|| [b" ", source].concat());
        self.load(disarmed.as_deref().unwrap_or(source), name)
    }

    /// Pushes the function of bytecode that [`Stack::dump`] made, or else a message.
    pub fn load_bytecode(&self, code: &crate::proof::Bytecode) -> bool {
        self.load(code.as_bytes(), c"=bytecode")
    }

    fn load(&self, chunk: &[u8], name: &CStr) -> bool {
        // The parser does not shield the name from the collector. This copy, which is the same string, does.
        self.push_bytes(name.to_bytes());
        assert!(self.has_room(1));
        self.shared.may_refuse.set(true);
        // SAFETY: checked, and loading catches its own errors.
        unsafe {
            let status = ffi::luaL_loadbuffer(self.state, chunk.as_ptr().cast(), chunk.len(), name.as_ptr());
            self.shared.may_refuse.set(false);
            ffi::lua_remove(self.state, -2);
            status == ffi::LUA_OK
        }
    }

    /// The bytecode of the function on top.
    pub fn dump(&self) -> Vec<u8> {
        unsafe extern "C-unwind" fn write(
            _: *mut ffi::lua_State,
            at: *const c_void,
            len: usize,
            to: *mut c_void,
        ) -> c_int {
            if len > 0 {
                // SAFETY: Lua passes `len` readable bytes, and the vector that `dump` gave it.
                unsafe { (*to.cast::<Vec<u8>>()).extend_from_slice(std::slice::from_raw_parts(at.cast(), len)) };
            }
            0
        }
        let mut code = Vec::new();
        assert!(self.kind(-1) == Kind::Function);
        // SAFETY: checked.
        unsafe { ffi::lua_dump_(self.state, write, (&raw mut code).cast()) };
        code
    }

    /// Calls the function that lies under so many arguments, and leaves its first result or its error in their place.
    /// `handler` is the place of a function that sees an error where it is raised.
    pub fn call(&mut self, arguments: i32, handler: Option<i32>) -> bool {
        let handler = handler.map_or(0, |place| self.value(place));
        self.protected_call(arguments, 1, handler)
    }

    /// Calls the first argument with the others. All its results, or its error, take their place.
    pub fn call_arguments(&mut self) -> bool {
        self.arguments = 0;
        self.protected_call(self.top() - 1, ffi::LUA_MULTRET, 0)
    }

    fn protected_call(&mut self, arguments: i32, results: c_int, handler: c_int) -> bool {
        assert!(arguments >= 0);
        self.shared.may_refuse.set(true);
        // SAFETY: checked, and the call catches its own errors.
        unsafe {
            let status = ffi::lua_pcall(self.exchange(arguments + 1, 1), arguments, results, handler);
            self.shared.may_refuse.set(false);
            self.top.set(ffi::lua_gettop(self.state));
            status == ffi::LUA_OK
        }
    }

    /// Pushes a boolean under all other values.
    pub fn prepend(&mut self, value: bool) {
        self.push_boolean(value);
        // SAFETY: there is a first value.
        unsafe { ffi::lua_insert(self.state, 1) }
    }

    /// Sets the collector going at Lua's default pace.
    pub fn reset_collector(&self) {
        for (option, percent) in [(ffi::LUA_GCSETPAUSE, 200), (ffi::LUA_GCSETSTEPMUL, 200), (ffi::LUA_GCRESTART, 0)] {
            // SAFETY: these only set numbers.
            unsafe { ffi::lua_gc(self.state, option, percent) };
        }
    }

    pub fn collect_garbage(&self) {
        // SAFETY: there are no finalizers to raise an error.
        unsafe { ffi::lua_gc(self.state, ffi::LUA_GCCOLLECT, 0) };
    }
}
