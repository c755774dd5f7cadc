use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::*;
use crate::End;

/// A spill file in memory, whose jobs run when a test says so.
#[derive(Default)]
pub(crate) struct TestDisk {
    pub store: Arc<ColdStore>,
    file: Arc<TestFile>,
}

#[derive(Default)]
struct TestFile {
    bytes: Mutex<Vec<u8>>,
    is_failing: AtomicBool,
}

impl SpillFile for Arc<TestFile> {
    fn read(&self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        if self.is_failing.load(Relaxed) {
            return Err(io::Error::from_raw_os_error(5));
        }
        Ok(lock(&self.bytes)[offset as usize..][..len].into())
    }

    fn wake(&self) {}

    fn wait_for_room(&self) {}

    fn report_unreadable(&self, _: u64, _: Unreadable) {}
}

impl TestDisk {
    pub fn new(cache_bytes: usize) -> TestDisk {
        let disk = TestDisk::default();
        disk.store.set_owner(Box::new(disk.file.clone()));
        disk.store.set_limits(1 << 30, cache_bytes);
        disk
    }

    pub fn cooling(&self, depth: usize, run_bytes: usize, spills: bool) -> Cooling {
        Cooling { store: self.store.clone(), depth, run_bytes, compresses: true, spills }
    }

    pub fn set_failing(&self, is_failing: bool) {
        self.file.is_failing.store(is_failing, Relaxed);
    }

    pub fn spill(&self) {
        std::iter::from_fn(|| self.store.next_write(u64::MAX)).for_each(|job| self.run(job));
    }

    pub fn read(&self) {
        std::iter::from_fn(|| self.store.next_read()).for_each(|job| self.run(job));
    }

    fn run(&self, job: Job) {
        let outcome = match job.io() {
            Io::Read { offset, len } => self.file.read(offset, len),
            Io::Write { .. } if self.file.is_failing.load(Relaxed) => Err(io::ErrorKind::StorageFull.into()),
            io => {
                let file = &mut *lock(&self.file.bytes);
                match io {
                    Io::Write { offset, bytes } => {
                        file.resize(file.len().max(offset as usize + bytes.len()), 0);
                        file[offset as usize..][..bytes.len()].copy_from_slice(bytes);
                    }
                    Io::Discard { offset, len } => {
                        file.iter_mut().skip(offset as usize).take(len as usize).for_each(|byte| *byte = 0);
                    }
                    Io::Remove => file.clear(),
                    Io::Nothing | Io::Read { .. } => {}
                }
                Ok(Vec::new())
            }
        };
        job.finish(outcome.as_deref());
    }

    /// Call this once all values are gone.
    pub fn assert_is_empty(&self) {
        self.read();
        self.spill();
        let figures = self.store.figures();
        assert_eq!((figures.memory_bytes, figures.spilled_bytes, figures.compressed_plain_bytes), (0, 0, 0));
        assert!(lock(&self.file.bytes).is_empty());
    }
}

fn job(number: usize) -> Vec<u8> {
    format!(r#"{{"class":"Mailer","queue":"default","retry":true,"args":[{number:08}],"padding":"{:190}"}}"#, "").into()
}

fn spilled_queue(disk: &TestDisk, len: usize) -> List {
    let mut list = List::default();
    (0..len).for_each(|number| list.push(End::Back, &job(number)));
    assert!(list.cool(&disk.cooling(2, Cooling::RUN_BYTES, true), &mut { usize::MAX }));
    disk.spill();
    list
}

#[test]
fn a_consumer_finds_every_chunk_read_ahead() {
    let disk = TestDisk::new(1 << 20);
    let mut list = spilled_queue(&disk, 10_000);
    assert!(disk.store.memory_bytes() + (list.heap_bytes() as u64) < 150_000);
    for number in 0..10_000 {
        assert_eq!(list.pop(End::Front, <[u8]>::to_vec), Ok(Some(job(number))));
        disk.read();
    }
    let figures = disk.store.figures();
    assert_eq!((figures.blocking_reads, figures.chunks_read), (0, figures.chunks_written));
    disk.assert_is_empty();
}

#[test]
fn a_search_fetches_only_up_to_its_match_and_then_needs_no_disk() {
    let disk = TestDisk::new(0);
    let (mut list, mut wanted) = (spilled_queue(&disk, 10_000), Wanted::default());
    list.want_matches(&job(3000), End::Front, usize::MAX, 1, &mut wanted);
    assert!(wanted.needs_disk(&mut Default::default()));
    let fetch = wanted.fetch(usize::MAX);
    assert!(!fetch.is_done());
    disk.read();
    let figures = disk.store.figures();
    assert!(fetch.is_done() && figures.chunks_read < figures.chunks_written / 2, "{figures:?}");
    disk.set_failing(true);
    assert_eq!(list.remove_equal(&job(3000), End::Front, 1), Ok(1));
}

#[test]
fn a_search_in_memory_passes_over_chunks_by_their_filters() {
    let (disk, mut list) = (TestDisk::new(0), List::default());
    (0..50_000).for_each(|number| list.push(End::Back, &job(number)));
    list.cool(&disk.cooling(2, Cooling::RUN_BYTES, false), &mut { usize::MAX });
    let absent = job(50_000);
    let suspects = list.cold_chunks().filter(|chunk| chunk.may_hold(&absent, ColdChunk::hash(&absent)));
    assert!(suspects.count() < list.cold_chunks().count() / 20);
}

#[test]
fn damage_is_an_error_and_no_element_is_skipped() {
    let disk = TestDisk::new(0);
    let mut list = spilled_queue(&disk, 2000);
    let flip = || lock(&disk.file.bytes).iter_mut().step_by(BLOCK_BYTES).for_each(|byte| *byte ^= 1);
    flip();
    let popped = (0..).take_while(|&number| list.pop(End::Front, |it| assert_eq!(it, job(number))).is_ok()).count();
    let error = list.pop(End::Front, |_| ()).unwrap_err().to_string();
    assert!(error.ends_with("cannot be read from the spill file: its checksum is wrong"), "{error}");
    assert_eq!(list.len(), 2000 - popped);
    flip();
    assert_eq!(list.pop(End::Front, <[u8]>::to_vec), Ok(Some(job(popped))));
}

#[test]
fn a_full_or_failing_file_keeps_its_chunks_in_memory() {
    let disk = TestDisk::new(0);
    disk.set_failing(true);
    let mut list = spilled_queue(&disk, 4000);
    assert!(!disk.store.has_room() && !disk.store.has_spilled() && disk.store.is_resting());
    disk.set_failing(false);
    disk.store.try_again();
    disk.store.set_limits(2 * BLOCK_BYTES as u64, 0);
    disk.spill();
    let figures = disk.store.figures();
    assert!(figures.is_full && !figures.is_failing && figures.spilled_bytes == 2 * BLOCK_BYTES as u64, "{figures:?}");
    (0..4000).rev().for_each(|number| assert_eq!(list.pop(End::Back, <[u8]>::to_vec), Ok(Some(job(number)))));
    assert!(disk.store.has_room());
    disk.assert_is_empty();
}

#[test]
fn data_that_does_not_shrink_stays_plain_until_it_can_be_spilled() {
    let (disk, rng, mut list) = (TestDisk::new(0), &mut fastrand::Rng::with_seed(1), List::default());
    for _ in 0..500 {
        list.push(End::Front, &std::iter::repeat_with(|| rng.u8(..)).take(4096).collect::<Vec<_>>());
        list.cool(&disk.cooling(2, Cooling::RUN_BYTES, false), &mut { usize::MAX });
    }
    assert!(!list.has_cold_chunks());
    list.cool(&disk.cooling(2, Cooling::RUN_BYTES, true), &mut { usize::MAX });
    assert!(list.heap_bytes() < 200_000 && disk.store.figures().compressed_bytes == 0);
}
