//! The bounds that no setting changes.

/// Values nest no deeper than this, which bounds the native stack.
pub const DEPTH_MAX: usize = 2000;
/// Lua's lexer counts in `int`, so a source must stay well below 2 GB. Its bytecode is several times as large.
pub const SOURCE_BYTES_MAX: usize = 64 << 20;
/// What the compiler may take for one script or library.
pub const COMPILER_BYTES_MAX: usize = 1 << 30;

/// Lua's own message, which native functions use too.
pub const NO_MEMORY: &str = "not enough memory";
pub const SOURCE_TOO_LARGE: &str = "the source is larger than 64 MB";
