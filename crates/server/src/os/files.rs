//! The real file system.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Seek, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use hawker_store::{Disk, OpenMode};
use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;

pub struct FileSystem {
    /// The permissions of a draft, until it has those of the file that it replaces.
    draft_mode: u32,
}

impl FileSystem {
    pub const FOR_DATA: FileSystem = FileSystem { draft_mode: 0o666 };
    /// These files may hold passwords.
    const FOR_SETTINGS: FileSystem = FileSystem { draft_mode: 0o600 };
}

impl Disk for FileSystem {
    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Arc<dyn hawker_store::File>> {
        let appends = mode == OpenMode::Append;
        Ok(Arc::new(OpenFile(File::options().read(!appends).append(appends).create(appends).open(path)?)))
    }

    fn draft_of(&self, path: &Path) -> PathBuf {
        path.with_added_extension(format!("tmp-{}", std::process::id()))
    }

    fn create_draft(&self, path: &Path) -> io::Result<Arc<dyn hawker_store::File>> {
        let draft = self.draft_of(path);
        let file = File::options().write(true).create_new(true).mode(self.draft_mode).open(&draft)?;
        let permitted = fs::metadata(path).map_or(Ok(()), |old| file.set_permissions(old.permissions()));
        permitted.inspect_err(|_| drop(fs::remove_file(draft)))?;
        Ok(Arc::new(OpenFile(file)))
    }

    fn create_nameless(&self, folder: &Path) -> io::Result<Arc<dyn hawker_store::File>> {
        let path = folder.join(format!("sync-{}.rdb", crate::os::random::random_id()));
        let file = File::options().read(true).write(true).create_new(true).mode(0o600).open(&path)?;
        fs::remove_file(&path)?;
        Ok(Arc::new(OpenFile(file)))
    }

    fn size(&self, path: &Path) -> io::Result<u64> {
        fs::metadata(path).map(|metadata| metadata.len())
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn create_folder(&self, path: &Path) -> io::Result<()> {
        fs::create_dir_all(path)
    }

    fn sync_folder(&self, path: &Path) -> io::Result<()> {
        ignore_unsupported(File::open(path)?.sync_all())
    }

    fn claim(&self, folder: &Path, name: &str) -> io::Result<Option<Box<dyn Send>>> {
        Ok(claim(folder, name)?.map(|folder| Box::new(folder) as _))
    }
}

/// The standard library repeats each of these calls after EINTR.
struct OpenFile(File);

impl hawker_store::File for OpenFile {
    fn read_onto(&self, buffer: &mut Vec<u8>, most: usize) -> io::Result<usize> {
        buffer.reserve_exact(most);
        (&self.0).take(most as u64).read_to_end(buffer)
    }

    fn rewind(&self) -> io::Result<()> {
        (&self.0).rewind()
    }

    fn append(&self, bytes: &[u8]) -> io::Result<()> {
        (&self.0).write_all(bytes)
    }

    fn size(&self) -> io::Result<u64> {
        self.0.metadata().map(|metadata| metadata.len())
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.0.set_len(size)
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync_data()
    }
}

/// Some file systems cannot sync a folder, and say so with EINVAL.
fn ignore_unsupported(synced: io::Result<()>) -> io::Result<()> {
    synced.or_else(|error| if error.raw_os_error() == Some(libc::EINVAL) { Ok(()) } else { Err(error) })
}

/// Claims a name in a folder until the result is dropped, or the process ends. Gives `None` if the name is taken.
///
/// Servers may share a folder under different names, and no file lasts as long as the name does. So the lock is on one
/// byte of the folder itself, which the name chooses. A folder takes only shared locks, so each server takes one, and then
/// looks for another's.
fn claim(folder: &Path, name: &str) -> io::Result<Option<File>> {
    let (folder, mut checksum) = (File::open(folder)?, hawker_persist::rdb::checksum());
    checksum.update(name.as_bytes());
    let (l_start, l_whence) = ((checksum.finalize() >> 33) as libc::off_t, libc::SEEK_SET as _);
    let lock = |kind: i32| libc::flock { l_type: kind as _, l_whence, l_start, l_len: 1, l_pid: 0 };
    let mut other = lock(libc::F_WRLCK);
    let looked = fcntl(&folder, FcntlArg::F_OFD_SETLK(&lock(libc::F_RDLCK)))
        .and_then(|_| fcntl(&folder, FcntlArg::F_OFD_GETLK(&mut other)));
    // A file system without locks is no reason to refuse.
    Ok((looked.is_err() || i32::from(other.l_type) == libc::F_UNLCK).then_some(folder))
}

/// Gives the configuration file or the ACL file the contents that `make` derives from its present ones.
pub fn replace(path: &Path, make: impl FnOnce(&[u8]) -> io::Result<Vec<u8>>) -> io::Result<()> {
    // Two cores may be asked at once.
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    // A symbolic link stays one.
    let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
    let new = match fs::read(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => make(b""),
        old => make(&old?),
    }?;
    hawker_store::write_whole(&FileSystem::FOR_SETTINGS, &path, &new)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_that_cannot_be_synced_is_no_error() {
        // Its file system answers EINVAL.
        let unsupported = File::open("/proc").unwrap().sync_all().unwrap_err();
        assert_eq!(unsupported.raw_os_error(), Some(libc::EINVAL));
        FileSystem::FOR_DATA.sync_folder(Path::new("/proc")).unwrap();
        assert!(ignore_unsupported(Err(io::Error::from_raw_os_error(libc::EIO))).is_err());
    }
}
