//! The global allocator, and the thread that looks after its memory. `docs/io.md` has the measurements that chose it.

#![allow(unsafe_code)]

mod huge_pages;

use std::alloc::{GlobalAlloc, Layout};
use std::time::Duration;
use std::{io, thread};

use libmimalloc_sys as mi;

use self::huge_pages::HugePages;

#[global_allocator]
static ALLOCATOR: Mimalloc = Mimalloc;

/// As INFO shows it.
pub const NAME: &str = "mimalloc";

/// Every block is aligned to this.
const WORD_BYTES: usize = size_of::<usize>();
const UPKEEP_INTERVAL: Duration = Duration::from_secs(1);

// Options of mimalloc 3 that its bindings do not name.
const PURGE_DELAY_MS: mi::mi_option_t = 15;
const PAGE_MAX_RECLAIM: mi::mi_option_t = 41;

/// It avoids mimalloc's aligned calls where it can, since they often take a block of the next size.
struct Mimalloc;

/// Takes a plain block, which nearly always happens to be aligned, or else an aligned one.
#[inline]
fn allocate(layout: Layout, plain: impl Fn(usize) -> *mut u8, aligned: impl Fn(usize, usize) -> *mut u8) -> *mut u8 {
    if layout.align() <= WORD_BYTES {
        return plain(layout.size());
    }
    let size = layout.pad_to_align().size();
    let block = plain(size);
    if block.addr() & (layout.align() - 1) == 0 {
        return block;
    }
    // SAFETY: the block has just been allocated, and nothing else has it.
    unsafe { mi::mi_free(block.cast()) };
    aligned(size, layout.align())
}

// SAFETY: mimalloc's calls keep the contract of C's, from any thread, and a block is used only if it is aligned.
unsafe impl GlobalAlloc for Mimalloc {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: any size will do, and a layout's alignment is a power of two.
        unsafe {
            allocate(layout, |size| mi::mi_malloc(size).cast(), |size, to| mi::mi_malloc_aligned(size, to).cast())
        }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as in `alloc`.
        unsafe {
            allocate(layout, |size| mi::mi_zalloc(size).cast(), |size, to| mi::mi_zalloc_aligned(size, to).cast())
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, _: Layout) {
        // SAFETY: the caller got the block here.
        unsafe { mi::mi_free(block.cast()) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller got the block here, with this alignment.
        unsafe {
            match layout.align() {
                ..=WORD_BYTES => mi::mi_realloc(block.cast(), size).cast(),
                align => mi::mi_realloc_aligned(block.cast(), size.next_multiple_of(align), align).cast(),
            }
        }
    }
}

/// Gives the process's free pages, and those that the calling thread holds, back to the system.
pub fn purge() {
    // SAFETY: it takes no pointer, moves no live block, and may be called on any thread at any time.
    unsafe { mi::mi_collect(true) }
}

/// Lets go of the empty pages that the calling thread holds. The next purge, on any thread, gives them back.
pub fn release_empty_pages() {
    // Short of a purge, mimalloc keeps the last page of each size through this many collections.
    const RETIRE_CYCLES: usize = 16;
    // SAFETY: as in `purge`.
    (0..=RETIRE_CYCLES).for_each(|_| unsafe { mi::mi_collect(false) });
}

/// Starts the thread that purges and makes huge pages. Left to itself, mimalloc purges in the middle of some thread's
/// allocation: a pause for a shard, and never in an idle server.
pub fn start_upkeep(resident_bytes: fn() -> Option<u64>) -> io::Result<()> {
    // SAFETY: both are limits that are read at each use, and any value is valid.
    unsafe {
        mi::mi_option_set(PURGE_DELAY_MS, 3_600_000);
        // A page that a shard has taken back stays until the shard next looks at it, even if another thread empties it.
        mi::mi_option_set(PAGE_MAX_RECLAIM, 32);
    }
    let upkeep = move || {
        let mut huge_pages = HugePages::new();
        loop {
            thread::sleep(UPKEEP_INTERVAL);
            purge();
            if let Some((huge_pages, resident_bytes)) = huge_pages.as_mut().zip(resident_bytes()) {
                huge_pages.follow(resident_bytes);
            }
        }
    };
    thread::Builder::new().name("hawker-memory".into()).spawn(upkeep).map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_options_have_the_numbers_of_this_mimalloc() {
        // SAFETY: reading an option has no effect.
        let defaults = [PURGE_DELAY_MS, PAGE_MAX_RECLAIM].map(|option| unsafe { mi::mi_option_get(option) });
        assert_eq!(defaults, [1000, -1]);
    }

    #[test]
    fn small_sizes_are_rounded_to_a_word() {
        for size in [24, 40, 56] {
            let block = vec![0u8; size];
            // SAFETY: the block is live, and is mimalloc's.
            assert_eq!(unsafe { mi::mi_usable_size(block.as_ptr().cast()) }, size);
        }
    }

    #[test]
    fn blocks_are_aligned_and_keep_their_bytes() {
        let mut blocks = Vec::new();
        for (align, size) in (0..14).flat_map(|bits| (1..300).chain([8192, 70_000]).map(move |size| (1 << bits, size)))
        {
            let layout = Layout::from_size_align(size, align).unwrap();
            // SAFETY: each block is used within its size, and freed once.
            unsafe {
                let [plain, zeroed] = [ALLOCATOR.alloc(layout), ALLOCATOR.alloc_zeroed(layout)];
                assert!(std::slice::from_raw_parts(zeroed, size).iter().all(|&byte| byte == 0));
                assert_eq!([plain.addr() % align, zeroed.addr() % align], [0, 0]);
                plain.write_bytes(7, size);
                let grown = ALLOCATOR.realloc(plain, layout, 3 * size);
                assert_eq!((grown.addr() % align, *grown, *grown.add(size - 1)), (0, 7, 7));
                ALLOCATOR.dealloc(grown, Layout::from_size_align(3 * size, align).unwrap());
                blocks.push((zeroed, layout));
            }
        }
        // SAFETY: as above.
        blocks.into_iter().for_each(|(block, layout)| unsafe { ALLOCATOR.dealloc(block, layout) });
    }
}
