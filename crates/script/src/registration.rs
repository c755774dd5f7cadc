//! `redis.register_function`.

use crate::convert::raise;
use crate::flags::ScriptFlags;
use crate::lua::{Kind, Outcome, Return, Stack};
use crate::session::{Purpose, Registration};

pub const BAD_NAME: &str =
    "Library names can only contain letters, numbers, or underscores(_) and must be at least one character long";
/// The registry's name for the table of callbacks of the library that is being loaded.
pub const CALLBACKS: &str = "callbacks";

pub fn valid_name(name: &[u8]) -> Option<String> {
    let is_valid = !name.is_empty() && name.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'_');
    is_valid.then(|| String::from_utf8_lossy(name).into_owned())
}

/// Its errors call the table by the name through which the library reached it, `redis` or `server`.
pub fn register_function(stack: &mut Stack, table_name: &str) -> Outcome {
    let result = stack.with_session(|stack, session| {
        let Purpose::Load { registered, names, .. } = &mut session.purpose else {
            return Err("redis.register_function can only be called on FUNCTION LOAD command");
        };
        stack.get_field(Stack::REGISTRY, CALLBACKS);
        let callbacks = stack.top();
        let mut function = Registration::default();
        let name = match stack.argument_count() {
            1 => read_named_arguments(stack, &mut function)?,
            2 => read_positional_arguments(stack)?,
            _ => return Err("wrong number of arguments to redis.register_function"),
        };
        function.name = valid_name(&name).ok_or(BAD_NAME)?;
        if !names.insert(function.name.to_ascii_lowercase()) {
            return Err("Function already exists in the library");
        }
        stack.set_field(callbacks, &function.name);
        registered.push(function);
        Ok(Return::Values(0))
    });
    result.map_err(|message| raise(stack, &message.replace("redis", table_name)))
}

/// Gives the name, and pushes the callback.
fn read_positional_arguments(stack: &mut Stack) -> Result<Vec<u8>, &'static str> {
    let name = stack.argument(1).ok_or("first argument to redis.register_function must be a string")?.to_vec();
    if stack.kind(2) != Kind::Function {
        return Err("second argument to redis.register_function must be a function");
    }
    stack.push_copy(2);
    Ok(name)
}

/// Gives the name, and pushes the callback.
fn read_named_arguments(stack: &mut Stack, function: &mut Registration) -> Result<Vec<u8>, &'static str> {
    if stack.kind(1) != Kind::Table {
        return Err("calling redis.register_function with a single argument is only applicable to Lua table \
                    (representing named arguments).");
    }
    stack.push_nil();
    let (callback, mut name) = (stack.top(), None);
    stack.for_each_pair(1, |stack| {
        if stack.kind(-2) != Kind::String {
            return Err("named argument key given to redis.register_function is not a string");
        }
        let key = stack.bytes(-2).unwrap_or_default().to_ascii_lowercase();
        let text = stack.bytes(-1).map(<[u8]>::to_vec);
        match &key[..] {
            b"function_name" => {
                name = Some(text.ok_or("function_name argument given to redis.register_function must be a string")?);
            }
            b"description" => {
                function.description =
                    Some(text.ok_or("description argument given to redis.register_function must be a string")?);
            }
            b"callback" if stack.kind(-1) == Kind::Function => {
                stack.push_copy(-1);
                stack.replace(callback);
            }
            b"callback" => return Err("callback argument given to redis.register_function must be a function"),
            b"flags" => function.flags = read_flags(stack)?,
            _ => return Err("unknown argument given to redis.register_function"),
        }
        Ok(())
    })?;
    let name = name.ok_or("redis.register_function must get a function name argument")?;
    if stack.kind(callback) == Kind::Nil {
        return Err("redis.register_function must get a callback argument");
    }
    Ok(name)
}

fn read_flags(stack: &mut Stack) -> Result<ScriptFlags, &'static str> {
    let (list, mut flags) = (stack.top(), ScriptFlags::empty());
    if stack.kind(list) != Kind::Table {
        return Err("flags argument to redis.register_function must be a table representing function flags");
    }
    for index in 1.. {
        if stack.get_item(list, index) == Kind::Nil {
            break;
        }
        let flag = stack.bytes(-1).and_then(|word| ScriptFlags::from_word(&word.to_ascii_lowercase()));
        flags |= flag.ok_or("unknown flag given")?;
        stack.pop(1);
    }
    stack.pop(1);
    Ok(flags)
}
