//! JSON documents.
//!
//! A path that starts with `$` is a JSONPath, and gets an answer for each match. Any other is a *legacy* path, and gets
//! one answer, or an error.

mod arrays;
mod change;
mod get;
mod inspect;
mod output;
pub mod path;
mod route;
mod scalars;
mod set;

use hawker_collections::Json;
use hawker_collections::json::{self, Parsed, Precision, Value};

use self::path::Path;
use crate::JsonError;
use crate::prelude::*;

const STORE: Flags = flags!(Flags: WRITE | DENYOOM);
const READ: Flags = Flags::READONLY;

#[rustfmt::skip]
pub const FAMILY: Family = Family {
    name: "json",
    acl: Acl::JSON,
    commands: &[
        Command::new("json.set", -4, STORE, set::set).keys(KeySpec::UPDATE).docs("1.0.0", "key path value [NX|XX] [FORMAT <JSON|STRING>] [FPHA <BF16|FP16|FP32|FP64>]", "Sets a document, or the values at a path."),
        Command::new("json.mset", -4, STORE, set::mset).keys(&[KeySpec::range(1, -1, 3, flags!(KeyFlags: RW | UPDATE))]).docs("2.6.0", "key path value [key path value ...]", "Sets values in several documents at once."),
        Command::new("json.merge", -4, STORE, set::merge).keys(KeySpec::UPDATE).docs("2.6.0", "key path value [FORMAT <JSON|STRING>]", "Applies a merge patch to the values at a path."),
        Command::new("json.del", -2, Flags::WRITE, set::del).keys(KeySpec::DELETE).docs("1.0.0", "key [path]", "Removes the values at a path."),
        Command::new("json.forget", -2, Flags::WRITE, set::del).keys(KeySpec::DELETE).docs("1.0.0", "key [path]", "Is JSON.DEL."),
        Command::new("json.clear", -2, Flags::WRITE, set::clear).keys(KeySpec::UPDATE).docs("2.0.0", "key [path]", "Empties the arrays and objects at a path, and makes its numbers 0."),
        Command::new("json.get", -2, READ, get::get).keys(KeySpec::READ).docs("1.0.0", "key [INDENT indent] [NEWLINE newline] [SPACE space] [NOESCAPE] [FORMAT <STRING|EXPAND1|EXPAND>] [path [path ...]]", "Gives the values at some paths, as JSON."),
        Command::new("json.mget", -3, READ, get::mget).keys(&[KeySpec::range(1, -2, 1, KeyFlags::READS)]).docs("1.0.0", "key [key ...] path", "Gives the values at a path in several documents."),
        Command::new("json.resp", -2, READ, get::resp).keys(KeySpec::READ).docs("1.0.0", "key [path]", "Gives the values at a path, as nested replies."),
        Command::new("json.type", -2, READ, inspect::type_name).keys(KeySpec::READ).docs("1.0.0", "key [path]", "Names the types of the values at a path."),
        Command::new("json.strlen", -2, READ, inspect::strlen).keys(KeySpec::READ).docs("1.0.0", "key [path]", "Counts the bytes of the strings at a path."),
        Command::new("json.arrlen", -2, READ, inspect::arrlen).keys(KeySpec::READ).docs("1.0.0", "key [path]", "Counts the elements of the arrays at a path."),
        Command::new("json.objlen", -2, READ, inspect::objlen).keys(KeySpec::READ).docs("1.0.0", "key [path]", "Counts the members of the objects at a path."),
        Command::new("json.objkeys", -2, READ, inspect::objkeys).keys(KeySpec::READ).docs("1.0.0", "key [path]", "Names the members of the objects at a path."),
        Command::new("json.arrindex", -4, READ, inspect::arrindex).keys(KeySpec::READ).docs("1.0.0", "key path value [start:int [stop:int]]", "Finds a value in the arrays at a path."),
        Command::new("json.debug", -2, READ, inspect::debug).keys(&[inspect::DEBUG_KEY]).docs("1.0.0", "<MEMORY key [path]|HELP>", "Gives the memory that the values at a path take."),
        Command::new("json.numincrby", 4, Flags::WRITE, scalars::numincrby).keys(KeySpec::READ_UPDATE).docs("1.0.0", "key path value:double", "Adds to the numbers at a path."),
        Command::new("json.nummultby", 4, Flags::WRITE, scalars::nummultby).keys(KeySpec::READ_UPDATE).docs("1.0.0", "key path value:double", "Multiplies the numbers at a path."),
        Command::new("json.numpowby", 4, Flags::WRITE, scalars::numpowby).keys(KeySpec::READ_UPDATE).docs("1.0.0", "key path value:double", "Raises the numbers at a path to a power."),
        Command::new("json.toggle", 3, Flags::WRITE, scalars::toggle).keys(KeySpec::READ_UPDATE).docs("2.0.0", "key path", "Negates the booleans at a path."),
        Command::new("json.strappend", -3, STORE, scalars::strappend).keys(KeySpec::INSERT).docs("1.0.0", "key [path] value", "Adds to the end of the strings at a path."),
        Command::new("json.arrappend", -4, STORE, arrays::arrappend).keys(KeySpec::INSERT).docs("1.0.0", "key path value [value ...]", "Adds elements at the end of the arrays at a path."),
        Command::new("json.arrinsert", -5, STORE, arrays::arrinsert).keys(KeySpec::INSERT).docs("1.0.0", "key path index:int value [value ...]", "Inserts elements into the arrays at a path."),
        Command::new("json.arrpop", -2, Flags::WRITE, arrays::arrpop).keys(KeySpec::TAKE).docs("1.0.0", "key [FORMAT <STRINGS|EXPAND1|EXPAND>] [path [index:int]]", "Takes an element out of each array at a path."),
        Command::new("json.arrtrim", 5, Flags::WRITE, arrays::arrtrim).keys(KeySpec::DELETE).docs("1.0.0", "key path start:int stop:int", "Keeps only a range of each array at a path."),
    ],
};

#[inline]
fn utf8(word: &[u8]) -> CommandResult<&str> {
    str::from_utf8(word).map_err(|_| JsonError::NotUtf8.into())
}

fn index(word: &[u8]) -> CommandResult<i64> {
    integer(word).map_err(|_| JsonError::NotAnInteger.into())
}

/// A value that is to be stored.
#[inline]
fn new_value(word: &[u8], precision: Option<Precision>) -> CommandResult<Parsed> {
    json::parse(utf8(word)?, precision).map_err(|error| JsonError::BadValue(error.to_string()).into())
}

fn operand(word: &[u8]) -> CommandResult<json::Node> {
    let parsed = json::parse(utf8(word)?, None).map_err(|error| JsonError::BadOperand(error.to_string()))?;
    Ok(parsed.node)
}

/// The path at this place among the arguments. Without one it is the root, as a legacy path.
#[inline]
fn path_at(args: Args<'_>, place: usize) -> CommandResult<Path<'_>> {
    Ok(Path::new(args.get(place).map_or(Ok("."), utf8)?))
}

#[inline]
fn read<'a>(db: &'a mut Context, key: &'a [u8]) -> CommandResult<Option<Value<'a>>> {
    Ok(db.read::<Json>(key).map_err(|_| JsonError::WrongType)?.map(|json| json.root.value()))
}
