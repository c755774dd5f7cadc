//! Turns the full stretches of a large heap into huge pages, which spare a lookup most of its TLB misses.
//!
//! Asking for huge pages in advance would cost an idle thread megabytes, and a shard would wait while the kernel found
//! one. Memory that is resident already costs nothing more as a huge page, and the wait is this thread's.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::time::Duration;
use std::{fs, ptr, thread};

use nix::errno::Errno;
use nix::libc;
use nix::unistd::{SysconfVar, sysconf};

const SETTINGS: &str = "/sys/kernel/mm/transparent_hugepage";
/// From Linux 6.1 on.
const MADV_COLLAPSE: libc::c_int = 25;
/// A smaller process gains nothing.
const LARGE_BYTES: u64 = 32 << 20;
/// A thread that touches a page waits while it is copied, which for a larger one takes too long.
const HUGE_PAGE_BYTES: usize = 2 << 20;
/// Leaves the CPU to a shard that shares it.
const BREATH: Duration = Duration::from_millis(1);

pub struct HugePages {
    page_bytes: usize,
    /// Says which pages are resident. So would `mincore`, but systemd's filters kill a service that calls it.
    page_map: File,
    /// The least that was resident since the last pass.
    low_bytes: u64,
    /// The huge pages that the last pass made or found, in order.
    made: Vec<usize>,
}

impl HugePages {
    /// None where the system has no such huge pages, or its operator has switched them off.
    pub fn new() -> Option<Self> {
        let setting = |name| fs::read_to_string(format!("{SETTINGS}/{name}")).ok();
        let is_allowed = !setting("enabled")?.contains("[never]");
        let page_bytes = sysconf(SysconfVar::PAGE_SIZE).ok()?? as usize;
        let page_map = File::open("/proc/self/pagemap").ok()?;
        (is_allowed && setting("hpage_pmd_size")?.trim().parse() == Ok(HUGE_PAGE_BYTES)).then(|| Self {
            page_bytes,
            page_map,
            low_bytes: 0,
            made: Vec::new(),
        })
    }

    /// Makes a pass if the process has grown by a sixteenth.
    pub fn follow(&mut self, resident_bytes: u64) {
        self.low_bytes = self.low_bytes.min(resident_bytes);
        if resident_bytes < LARGE_BYTES.max(self.low_bytes + self.low_bytes / 16) {
            return;
        }
        self.low_bytes = resident_bytes;
        let maps = fs::read_to_string("/proc/self/maps").unwrap_or_default();
        let known = std::mem::take(&mut self.made);
        for start in maps.lines().filter_map(heap_range).flat_map(whole_huge_pages) {
            if !self.is_nearly_resident(start) {
                continue;
            }
            // SAFETY: it changes no byte and no protection, and fails harmlessly if the range has been unmapped.
            let status = unsafe { libc::madvise(ptr::without_provenance_mut(start), HUGE_PAGE_BYTES, MADV_COLLAPSE) };
            match Errno::result(status) {
                Ok(_) => self.made.push(start),
                // The system has no huge page to spare, and looking for one is not cheap.
                Err(Errno::ENOMEM) => return,
                Err(_) => continue,
            }
            if known.binary_search(&start).is_err() {
                thread::sleep(BREATH);
            }
        }
    }

    fn is_nearly_resident(&self, start: usize) -> bool {
        const PRESENT: u64 = 1 << 63;
        let mut states = [[0; size_of::<u64>()]; HUGE_PAGE_BYTES / 4096];
        let states = &mut states[..HUGE_PAGE_BYTES / self.page_bytes];
        let offset = (start / self.page_bytes * size_of::<u64>()) as u64;
        self.page_map.read_exact_at(states.as_flattened_mut(), offset).is_ok()
            && states.iter().filter(|&&state| u64::from_ne_bytes(state) & PRESENT == 0).count() <= states.len() / 32
    }
}

/// The addresses in a line of `/proc/self/maps`, if it is private memory that no file backs.
fn heap_range(line: &str) -> Option<Range<usize>> {
    let [range, "rw-p", _, _, "0", ..] = line.split_whitespace().collect::<Vec<_>>()[..] else { return None };
    let (start, end) = range.split_once('-')?;
    Some(usize::from_str_radix(start, 16).ok()?..usize::from_str_radix(end, 16).ok()?)
}

fn whole_huge_pages(range: Range<usize>) -> impl Iterator<Item = usize> {
    (range.start.div_ceil(HUGE_PAGE_BYTES)..range.end / HUGE_PAGE_BYTES).map(|index| index * HUGE_PAGE_BYTES)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pages_that_were_written_are_seen_to_be_resident() {
        let page_bytes = sysconf(SysconfVar::PAGE_SIZE).unwrap().unwrap() as usize;
        let page_map = File::open("/proc/self/pagemap").unwrap();
        let pages = HugePages { page_bytes, page_map, low_bytes: 0, made: Vec::new() };
        let block = std::hint::black_box(vec![1u8; 2 * HUGE_PAGE_BYTES]);
        assert!(pages.is_nearly_resident(block.as_ptr().addr().next_multiple_of(HUGE_PAGE_BYTES)));
        assert!(!pages.is_nearly_resident(0));
    }

    #[test]
    fn only_whole_pages_of_anonymous_memory_are_considered() {
        let maps = "1ff000-7ff000 rw-p 00000000 00:00 0    [anon:mimalloc]\n\
            800000-c00000 rw-p 00000000 fe:00 1234 /usr/bin/hawker\n\
            c00000-f00000 ---p 00000000 00:00 0";
        let starts: Vec<_> = maps.lines().filter_map(heap_range).flat_map(whole_huge_pages).collect();
        assert_eq!(starts, [0x200000, 0x400000]);
    }
}
