//! What Lua's C code calls to allocate, and to hash a long string.

use std::alloc::{Layout, alloc, dealloc, handle_alloc_error, realloc};
use std::cell::Cell;
use std::ffi::{c_uint, c_void};
use std::ptr::{NonNull, null_mut};

use crate::session::Session;

/// What the allocator and the native functions of one state share.
#[derive(Default)]
pub struct Shared {
    pub used_bytes: Cell<usize>,
    pub limit_bytes: Cell<usize>,
    /// Lua's own code is running, and can take a refused allocation.
    pub may_refuse: Cell<bool>,
    pub has_refused: Cell<bool>,
    /// Set for the length of `Lua::enter`, except while a native function has it.
    pub session: Cell<Option<NonNull<Session<'static>>>>,
}

/// Lua's allocator: the process's own, with an account and a limit.
pub unsafe extern "C" fn allocate(shared: *mut c_void, block: *mut c_void, old: usize, new: usize) -> *mut c_void {
    // SAFETY: `Lua::new` passed this pointer.
    let shared = unsafe { &*shared.cast::<Shared>() };
    let layout = |bytes| Layout::from_size_align(bytes, align_of::<f64>());
    let used_bytes = (shared.used_bytes.get() - old).saturating_add(new);
    let is_refused = new > old && used_bytes > shared.limit_bytes.get() && shared.may_refuse.get();
    let (Ok(old_layout), Ok(new_layout), false) = (layout(old), layout(new), is_refused) else {
        shared.has_refused.set(true);
        return null_mut();
    };
    // SAFETY: Lua passes null, or a block from this function with the size that it last asked for.
    let moved = unsafe {
        match (block.is_null(), new) {
            (true, 0) => null_mut(),
            (true, _) => alloc(new_layout),
            (false, 0) => {
                dealloc(block.cast(), old_layout);
                null_mut()
            }
            (false, _) => realloc(block.cast(), old_layout, new),
        }
    };
    if new == 0 || !moved.is_null() {
        shared.used_bytes.set(used_bytes);
    } else if !shared.may_refuse.get() {
        handle_alloc_error(new_layout);
    }
    moved.cast()
}

/// A patch in `build.rs` calls this. The seeds are fixed, so that every thread goes through a table in the same order.
#[unsafe(no_mangle)]
unsafe extern "C" fn hawker_hash_long_string(start: *const u8, len: usize) -> c_uint {
    const HASHER: ahash::RandomState = ahash::RandomState::with_seeds(1, 2, 3, 4);
    // SAFETY: Lua passes a string of so many bytes.
    HASHER.hash_one(unsafe { std::slice::from_raw_parts(start, len) }) as c_uint
}
