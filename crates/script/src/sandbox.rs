//! The globals that scripts see, none of which they can change.
//!
//! Stock Lua has no read-only tables, so each shared table hides behind an empty proxy, and the few functions that pass
//! by metatables are guarded. Other guards keep Lua's own C code within its stack.

use std::ffi::CString;

use hawker_resp::Args;

use crate::api::{self, Scope};
use crate::limits::{NO_MEMORY, SOURCE_BYTES_MAX, SOURCE_TOO_LARGE};
use crate::lua::{Kind, Native, Outcome, Raise, Return, Stack};
use crate::{convert, libraries};

// Indices in Lua's registry.
pub const ERROR_HANDLER: i32 = 1;
const RUNNING_GLOBALS: i32 = 2;
const LOADING_GLOBALS: i32 = 3;
const NEXT: i32 = 4;
const KEYS_NAME: i32 = 5;
const ARGV_NAME: i32 = 6;
pub const FIRST_FREE_SLOT: i32 = 7;

/// Under this key a proxy's metatable has the registry, which no script can put there.
const PROXY_MARK: i32 = 1;
const READ_ONLY: &str = "Attempt to modify a readonly table";
/// Matching takes a C frame for each repetition or capture in the pattern.
const PATTERN_DEPTH_MAX: usize = 5000;
/// Files, the output, environments and finalizers.
const REMOVED: [&str; 6] = ["dofile", "loadfile", "print", "getfenv", "setfenv", "newproxy"];

const GUARDS: &[(Option<&str>, &str, Native)] = &[
    (None, "rawset", refuse_proxy),
    (None, "setmetatable", refuse_proxy),
    (None, "rawget", see_through_proxy),
    (None, "next", see_through_proxy),
    (None, "collectgarbage", note_collector),
    (Some("table"), "insert", refuse_proxy),
    (Some("string"), "find", check_search),
    (Some("string"), "match", check_pattern),
    (Some("string"), "gmatch", check_pattern),
    (Some("string"), "gfind", check_pattern),
    (Some("string"), "gsub", check_pattern),
];

pub fn build(stack: &mut Stack) {
    stack.open_standard_libraries();
    stack.push_copy(Stack::GLOBALS);
    let globals = stack.top();
    for name in REMOVED {
        stack.push_nil();
        stack.set_field(globals, name);
    }
    for &(library, name, guard) in GUARDS {
        match library {
            Some(library) => drop(stack.get_field(globals, library)),
            None => stack.push_copy(globals),
        }
        let table = stack.top();
        stack.get_field(table, name);
        stack.push_guard(guard);
        stack.set_field(table, name);
        stack.pop(1);
    }
    stack.get_field(globals, "next");
    stack.set_item(Stack::REGISTRY, NEXT);
    stack.add_functions(globals, &[("pairs", pairs), ("pcall", pcall), ("loadstring", loadstring), ("load", load)]);
    libraries::open(stack, globals);
    for name in ["coroutine", "table", "string", "math", "os", "cjson", "cmsgpack", "struct", "bit"] {
        stack.get_field(globals, name);
        protect(stack);
        stack.set_field(globals, name);
    }
    protect_string_metatable(stack, globals);
    for (name, slot) in [("KEYS", KEYS_NAME), ("ARGV", ARGV_NAME)] {
        stack.push_bytes(name);
        stack.set_item(Stack::REGISTRY, slot);
    }

    let loading_globals = stack.push_table(0);
    for (table, scope, slot) in
        [(globals, Scope::Running, RUNNING_GLOBALS), (loading_globals, Scope::Loading, LOADING_GLOBALS)]
    {
        for name in ["redis", "server"] {
            let api = api::push(stack, scope, name);
            if matches!(scope, Scope::Loading) {
                refuse_unknown_names(stack, api);
            }
            protect(stack);
            stack.set_field(table, name);
        }
        refuse_unknown_names(stack, table);
        stack.push_copy(table);
        stack.set_item(Stack::REGISTRY, slot);
    }
    stack.push_copy(globals);
    protect(stack);
    stack.push_copy(-1);
    stack.set_field(globals, "_G");
    stack.replace(Stack::GLOBALS);
    stack.clear();
}

pub fn choose_scope(stack: &mut Stack, scope: Scope) {
    stack.push_copy(Stack::GLOBALS);
    stack.get_metatable(-1);
    let metatable = stack.top();
    stack.get_item(Stack::REGISTRY, if matches!(scope, Scope::Running) { RUNNING_GLOBALS } else { LOADING_GLOBALS });
    stack.set_field(metatable, "__index");
    stack.pop(2);
}

/// Sets `KEYS` and `ARGV` while `run` calls the function on top, which leaves one value there.
pub fn with_arguments(stack: &mut Stack, keys: Args, arguments: Args, run: impl FnOnce(&mut Stack) -> bool) -> bool {
    let function = stack.top();
    stack.get_item(Stack::REGISTRY, RUNNING_GLOBALS);
    let globals = stack.top();
    for (name, words) in [(KEYS_NAME, keys), (ARGV_NAME, arguments)] {
        stack.get_item(Stack::REGISTRY, name);
        convert::push_words(stack, words);
        stack.set_pair(globals);
    }
    stack.push_copy(function);
    let has_returned = run(stack);
    for name in [KEYS_NAME, ARGV_NAME] {
        stack.get_item(Stack::REGISTRY, name);
        stack.push_nil();
        stack.set_pair(globals);
    }
    has_returned
}

/// Replaces the table on top with a read-only proxy. Its metatable appears as an empty table, read-only too.
fn protect(stack: &mut Stack) {
    let table = stack.top();
    stack.push_table(0);
    stack.push_boolean(false);
    wrap(stack);
    wrap(stack);
    debug_assert_eq!(stack.top(), table);
}

/// Replaces a table, and the value that `getmetatable` is to give, with a proxy.
fn wrap(stack: &mut Stack) {
    let (table, shown) = (stack.top() - 1, stack.top());
    let (proxy, metatable) = (stack.push_table(0), stack.push_table(0));
    for (name, value) in [("__index", table), ("__metatable", shown)] {
        stack.push_copy(value);
        stack.set_field(metatable, name);
    }
    stack.add_functions(metatable, &[("__newindex", |_| Err(READ_ONLY.into()))]);
    stack.push_copy(Stack::REGISTRY);
    stack.set_item(metatable, PROXY_MARK);
    stack.set_metatable(proxy);
    stack.replace(table);
    stack.pop(1);
}

fn protect_string_metatable(stack: &mut Stack, globals: i32) {
    stack.push_bytes("");
    stack.get_metatable(-1);
    let (metatable, shown) = (stack.top(), stack.push_table(0));
    stack.get_field(globals, "string");
    stack.set_field(shown, "__index");
    protect(stack);
    stack.set_field(metatable, "__metatable");
    stack.pop(2);
}

fn refuse_unknown_names(stack: &Stack, table: i32) {
    let refuse: Native = |stack| {
        let name = stack.argument(2).ok_or("Second argument to luaProtectedTableError must be a string or number")?;
        let name = String::from_utf8_lossy(name);
        Err(Raise::Message(format!("Script attempted to access nonexistent global variable '{name}'")))
    };
    stack.add_functions(stack.push_table(0), &[("__index", refuse)]);
    stack.set_metatable(table);
}

/// Whether the first argument is a proxy. If so, its metatable is left on top.
#[inline]
fn is_proxy(stack: &Stack) -> bool {
    if stack.argument_count() == 0 || !stack.get_metatable(1) {
        return false;
    }
    stack.get_item(-1, PROXY_MARK);
    let is_proxy = stack.is_registry(-1);
    stack.pop(if is_proxy { 1 } else { 2 });
    is_proxy
}

fn refuse_proxy(stack: &mut Stack) -> Outcome {
    if is_proxy(stack) { Err(READ_ONLY.into()) } else { Ok(Return::Guarded) }
}

fn see_through_proxy(stack: &mut Stack) -> Outcome {
    if is_proxy(stack) {
        stack.get_field(stack.top(), "__index");
        stack.replace(1);
        stack.pop(1);
    }
    Ok(Return::Guarded)
}

fn pairs(stack: &mut Stack) -> Outcome {
    if stack.kind(1) != Kind::Table {
        return Err(stack.wrong_kind(1, Kind::Table));
    }
    stack.get_item(Stack::REGISTRY, NEXT);
    stack.push_copy(1);
    stack.push_nil();
    Ok(Return::Values(3))
}

/// The collector is shared with the scripts that run later, so its settings are put back after this one.
fn note_collector(stack: &mut Stack) -> Outcome {
    stack.with_session(|_, session| session.has_used_collector = true);
    Ok(Return::Guarded)
}

fn check_search(stack: &mut Stack) -> Outcome {
    let is_plain = stack.argument_count() >= 4 && stack.is_true(4);
    if is_plain { Ok(Return::Guarded) } else { check_pattern(stack) }
}

fn check_pattern(stack: &mut Stack) -> Outcome {
    let pattern = stack.argument(2).filter(|pattern| pattern.len() > PATTERN_DEPTH_MAX).unwrap_or_default();
    let depth = pattern.iter().filter(|byte| b"?*+-()".contains(byte)).count();
    if depth > PATTERN_DEPTH_MAX { Err("pattern too complex".into()) } else { Ok(Return::Guarded) }
}

/// As Lua's own, but an error reply is caught as its text.
fn pcall(stack: &mut Stack) -> Outcome {
    if stack.argument_count() == 0 {
        return Err(Raise::Argument(1, "value expected".into()));
    }
    let has_returned = stack.call_arguments();
    if !has_returned && stack.kind(1) == Kind::Table {
        if stack.get_field(1, "err") == Kind::String { stack.replace(1) } else { stack.pop(1) }
    }
    if !stack.has_room(1) {
        return Err("stack overflow".into());
    }
    stack.prepend(has_returned);
    Ok(Return::Values(stack.top()))
}

fn loadstring(stack: &mut Stack) -> Outcome {
    let source = stack.string_argument(1)?;
    Ok(compile(stack, source, stack.argument(2).unwrap_or(source)))
}

fn load(stack: &mut Stack) -> Outcome {
    if stack.kind(1) != Kind::Function {
        return Err(stack.wrong_kind(1, Kind::Function));
    }
    let mut source = Vec::new();
    let problem = loop {
        stack.push_copy(1);
        if !stack.call(0, None) {
            break None;
        }
        let (kind, spare_bytes) = (stack.kind(-1), stack.spare_bytes());
        match stack.bytes(-1) {
            Some(piece) if source.len() + piece.len() > spare_bytes => break Some(NO_MEMORY),
            Some(piece) if source.len() + piece.len() > SOURCE_BYTES_MAX => break Some(SOURCE_TOO_LARGE),
            Some(piece @ [_, ..]) => source.extend_from_slice(piece),
            None if kind != Kind::Nil => break Some("reader function must return a string"),
            _ => return Ok(compile(stack, &source, stack.argument(2).unwrap_or(b"=(load)"))),
        }
        stack.pop(1);
    };
    problem.inspect(|problem| stack.push_bytes(problem));
    Ok(fail_with_top(stack))
}

fn compile(stack: &Stack, source: &[u8], name: &[u8]) -> Return {
    let name = CString::new(name.split(|&byte| byte == 0).next().unwrap_or_default()).expect("it ends before any zero");
    if stack.load_source(source, &name) { Return::Values(1) } else { fail_with_top(stack) }
}

fn fail_with_top(stack: &Stack) -> Return {
    stack.push_nil();
    stack.push_copy(-2);
    Return::Values(2)
}
