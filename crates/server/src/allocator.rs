//! The global allocator. `docs/io.md` has the measurements that chose it.

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// As INFO shows it.
pub const NAME: &str = "mimalloc";

/// Gives the calling thread's free pages back to the system.
#[allow(unsafe_code)]
pub fn purge() {
    // SAFETY: it takes no pointer, moves no live block, and may be called on any thread at any time.
    unsafe { libmimalloc_sys::mi_collect(true) }
}
