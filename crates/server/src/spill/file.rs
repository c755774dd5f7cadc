//! The spill file on disk, with reads and writes that block. They pass the page cache by, where the file system allows.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use hawker_engine::cold::BLOCK_BYTES;
use nix::fcntl::{FallocateFlags, FcntlArg, OFlag, fallocate, fcntl};

use crate::os::random::random_id;

const PREFIX: &str = "hawker-";
const SUFFIX: &str = ".spill";

/// It is locked for as long as it is open, which tells it from one that a crash has left.
pub struct OpenFile {
    file: File,
    pub path: PathBuf,
    is_direct: AtomicBool,
}

pub fn remove_abandoned(folder: &Path) {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        let (name, path) = (entry.file_name(), entry.path());
        let is_spill_file = name.to_str().is_some_and(|name| name.starts_with(PREFIX) && name.ends_with(SUFFIX))
            && entry.file_type().is_ok_and(|kind| kind.is_file());
        if is_spill_file && File::open(&path).is_ok_and(|file| file.try_lock().is_ok()) {
            match fs::remove_file(&path) {
                Ok(()) => tracing::info!("Removed the abandoned spill file {path:?}"),
                Err(error) => tracing::warn!("Cannot remove the abandoned spill file {path:?}: {error}"),
            }
        }
    }
}

impl OpenFile {
    pub fn create(folder: &Path) -> io::Result<OpenFile> {
        let path = folder.join(format!("{PREFIX}{}{SUFFIX}", &random_id()[..16]));
        let file = File::options().read(true).write(true).create_new(true).mode(0o600).open(&path)?;
        // Without the lock another server could only take the name away, and the file would go on working.
        _ = file.try_lock();
        let is_direct = fcntl(&file, FcntlArg::F_SETFL(OFlag::O_DIRECT)).is_ok().into();
        Ok(OpenFile { file, path, is_direct })
    }

    pub fn is_direct(&self) -> bool {
        self.is_direct.load(Relaxed)
    }

    pub fn read<R>(&self, offset: u64, len: usize, then: impl FnOnce(io::Result<&[u8]>) -> R) -> R {
        with_aligned_buffer(len, |buffer| {
            let read = self.direct_or_not(|| self.file.read_exact_at(buffer, offset));
            then(read.map(|()| &buffer[..len]))
        })
    }

    pub fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        with_aligned_buffer(bytes.len(), |buffer| {
            buffer[..bytes.len()].copy_from_slice(bytes);
            self.direct_or_not(|| self.file.write_all_at(buffer, offset))
        })
    }

    /// Where the file system cannot take the space back, it is only reused.
    pub fn discard(&self, offset: u64, len: u64) {
        let mode = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        _ = fallocate(&self.file, mode, offset as i64, len as i64);
    }

    pub fn remove(&self) {
        if let Err(error) = fs::remove_file(&self.path)
            && error.kind() != ErrorKind::NotFound
        {
            tracing::warn!("Cannot remove the spill file {:?}: {error}", self.path);
        }
    }

    /// Some file systems accept direct I/O when it is asked for, and refuse it when it is used.
    fn direct_or_not(&self, mut work: impl FnMut() -> io::Result<()>) -> io::Result<()> {
        let was_direct = self.is_direct();
        match work() {
            Err(error) if was_direct && error.kind() == ErrorKind::InvalidInput => {
                fcntl(&self.file, FcntlArg::F_SETFL(OFlag::empty()))?;
                self.is_direct.store(false, Relaxed);
                work()
            }
            outcome => outcome,
        }
    }
}

/// The buffer has whole blocks, enough for `len` bytes.
fn with_aligned_buffer<R>(len: usize, work: impl FnOnce(&mut [u8]) -> R) -> R {
    let len = len.next_multiple_of(BLOCK_BYTES);
    let mut buffer = vec![0; len + BLOCK_BYTES];
    let start = buffer.as_ptr().addr().wrapping_neg() % BLOCK_BYTES;
    work(&mut buffer[start..start + len])
}
