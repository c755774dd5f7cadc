//! Replacing a file so that a crash leaves the old one or the new one, whole.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;

/// An error with the file that it is about.
pub fn about(path: &Path) -> impl Fn(io::Error) -> String {
    move |error| format!("{path:?}: {error}")
}

/// Where a file is written before it gets its name.
pub fn draft_of(path: &Path) -> PathBuf {
    path.with_added_extension(format!("tmp-{}", std::process::id()))
}

pub fn sync_folder_of(path: &Path) -> io::Result<()> {
    ignore_unsupported(File::open(path.parent().unwrap_or(path))?.sync_all())
}

/// Some file systems cannot sync a folder, and say so with EINVAL.
fn ignore_unsupported(synced: io::Result<()>) -> io::Result<()> {
    synced.or_else(|error| if error.raw_os_error() == Some(libc::EINVAL) { Ok(()) } else { Err(error) })
}

/// A new file with no name, so that nothing is left of it whatever happens.
pub fn nameless_in(folder: &Path) -> io::Result<File> {
    let path = folder.join(format!("sync-{}.rdb", crate::host::random_id()));
    let file = File::options().read(true).write(true).create_new(true).mode(0o600).open(&path)?;
    fs::remove_file(&path).map(|()| file)
}

/// Claims a name in a folder until the result is dropped, or the process ends. Gives `None` if the name is taken.
///
/// Servers may share a folder under different names, and no file lasts as long as the name does. So the lock is on one
/// byte of the folder itself, which the name chooses. A folder takes only shared locks, so each server takes one, and then
/// looks for another's.
pub fn claim(folder: &Path, name: &str) -> io::Result<Option<File>> {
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

/// Writes a data file, whose path is absolute.
pub fn write_whole(path: &Path, write: impl FnOnce(&mut File) -> io::Result<()>) -> Result<(), String> {
    write_draft(path, 0o666, write).map_err(about(path))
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
    // It may hold passwords, so nobody else can open it before it has the old file's permissions.
    write_draft(&path, 0o600, |file| file.write_all(&new))
}

fn write_draft(path: &Path, mode: u32, write: impl FnOnce(&mut File) -> io::Result<()>) -> io::Result<()> {
    let draft = draft_of(path);
    // In a container every run has the same process id, so a crash may have left this name behind.
    _ = fs::remove_file(&draft);
    let mut file = File::options().write(true).create_new(true).mode(mode).open(&draft)?;
    let finish = || {
        fs::metadata(path).map_or(Ok(()), |old| file.set_permissions(old.permissions()))?;
        write(&mut file)?;
        file.sync_all()?;
        fs::rename(&draft, path)?;
        sync_folder_of(path)
    };
    finish().inspect_err(|_| drop(fs::remove_file(&draft)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_that_cannot_be_synced_is_no_error() {
        // Its file system answers EINVAL.
        let unsupported = File::open("/proc").unwrap().sync_all().unwrap_err();
        assert_eq!(unsupported.raw_os_error(), Some(libc::EINVAL));
        sync_folder_of(Path::new("/proc/version")).unwrap();
        assert!(ignore_unsupported(Err(io::Error::from_raw_os_error(libc::EIO))).is_err());
    }
}
