//! Replacing a file so that a crash leaves the old one or the new one, whole.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

/// An error with the file that it is about.
pub fn about(path: &Path) -> impl Fn(io::Error) -> String {
    move |error| format!("{path:?}: {error}")
}

/// Where a file is written before it gets its name.
pub fn draft_of(path: &Path) -> PathBuf {
    path.with_added_extension(format!("tmp-{}", std::process::id()))
}

pub fn sync_folder_of(path: &Path) -> io::Result<()> {
    File::open(path.parent().unwrap_or(path))?.sync_all()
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
