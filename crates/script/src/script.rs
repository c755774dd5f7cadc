//! A compiled script or function, which all cores share.

use std::ffi::CStr;
use std::sync::Arc;

use hawker_commands::{CommandError, CommandResult, CommandTable, ReportParts};
use hawker_resp::{Args, OwnedArgs};

use crate::digest::sha1_hex;
use crate::flags::ScriptFlags;
use crate::limits::COMPILER_BYTES_MAX;
use crate::lua::Lua;
use crate::proof::{self, Bytecode, Form, Proof};

/// The code of a script, or of a whole library.
#[derive(Debug)]
pub(crate) struct Chunk {
    pub source: Arc<[u8]>,
    pub code: Bytecode,
    pub proof: Proof,
    reports: ReportParts,
}

impl Chunk {
    /// Compiles the source from `start` on, and gives Lua's message if that fails.
    pub fn compile(source: &[u8], start: usize, form: Form, table: &CommandTable) -> Result<Chunk, String> {
        let name: &CStr = if form == Form::Library { c"@user_function" } else { c"@user_script" };
        let mut lua = Lua::new();
        lua.set_limit(COMPILER_BYTES_MAX);
        let dump = lua.enter(None, |stack| match stack.load_source(&source[start..], name) {
            true => Ok(stack.dump()),
            false => Err(String::from_utf8_lossy(stack.bytes(-1).unwrap_or_default()).into_owned()),
        })?;
        drop(lua);
        let (code, proof) = proof::examine(dump, form, table);
        Ok(Chunk { source: source.into(), reports: proof::reports_named(&code), code, proof })
    }
}

/// What EVAL or FCALL runs.
#[derive(Debug)]
pub struct Script {
    /// The SHA-1 of a script's text, or a function's name.
    pub name: String,
    /// A script without a `#!` line has none, and is judged call by call.
    pub flags: Option<ScriptFlags>,
    pub description: Option<Vec<u8>>,
    pub(crate) form: Form,
    pub(crate) chunk: Arc<Chunk>,
}

impl Script {
    pub fn compile(source: &[u8], table: &CommandTable) -> CommandResult<Script> {
        let (flags, start) = if source.starts_with(b"#!") {
            let (words, start) = shebang(source).ok_or_else(|| error("Invalid script shebang"))?;
            let words = words.ok_or_else(|| error("Invalid engine in script shebang"))?;
            (Some(flags_of(&words)?), start)
        } else {
            (None, 0)
        };
        let chunk = Chunk::compile(source, start, Form::Script, table)
            .map_err(|message| error(format!("Error compiling script (new function): {message}")))?;
        Ok(Script { name: sha1_hex(source), flags, description: None, form: Form::Script, chunk: Arc::new(chunk) })
    }

    /// The text of the script, or of the function's library.
    pub fn source(&self) -> &Arc<[u8]> {
        &self.chunk.source
    }

    #[inline]
    pub fn proof(&self) -> Proof {
        self.chunk.proof
    }

    /// The figures that a run with these arguments might ask the server for. A proven script calls only data commands.
    #[inline]
    pub fn reports_needed(&self, args: Args) -> ReportParts {
        if self.proof() == Proof::Unproven {
            self.chunk.reports | ReportParts::named_by(args)
        } else {
            ReportParts::empty()
        }
    }

    pub fn is_function(&self) -> bool {
        self.form == Form::Library
    }

    pub fn has_flag(&self, flag: ScriptFlags) -> bool {
        self.flags.is_some_and(|flags| flags.contains(flag))
    }

    /// The memory that its source and bytecode take.
    pub fn heap_bytes(&self) -> usize {
        self.chunk.source.len() + self.chunk.code.as_bytes().len()
    }
}

fn flags_of(words: &OwnedArgs) -> CommandResult<ScriptFlags> {
    let (words, mut flags) = (words.args(), ScriptFlags::empty());
    if words.at(0) != b"#!lua" {
        return Err(error_about("Unexpected engine in script shebang: ", words.at(0)));
    }
    for word in words.slice(1..) {
        let list = word.strip_prefix(b"flags=").ok_or_else(|| error_about("Unknown lua shebang option: ", word))?;
        for name in list.split(|&byte| byte == b',').filter(|_| !list.is_empty()) {
            flags |=
                ScriptFlags::from_word(name).ok_or_else(|| error_about("Unexpected flag in script shebang: ", name))?;
        }
    }
    Ok(flags)
}

/// The words of the first line, if its quotes are balanced, and where it ends. The line break stays with the code, so
/// that line numbers are right.
pub(crate) fn shebang(source: &[u8]) -> Option<(Option<OwnedArgs>, usize)> {
    let end = memchr::memchr(b'\n', source)?;
    Some((hawker_resp::split_words(&source[..end]), end))
}

pub(crate) fn error(text: impl Into<Box<str>>) -> CommandError {
    CommandError::BadScript(text.into())
}

pub(crate) fn error_about(text: &str, word: &[u8]) -> CommandError {
    error(format!("{text}{}", CommandError::excerpt(word)))
}
