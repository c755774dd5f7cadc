//! The global allocator. `docs/io.md` has the measurements that chose it.

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// As INFO shows it.
pub const NAME: &str = "mimalloc";
