//! Replacing the configuration file or the ACL file.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::{Mutex, PoisonError};

/// Gives a file the contents that `make` derives from its present ones. A crash leaves the old file or the new.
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
    let draft = path.with_added_extension(format!("tmp-{:x}", crate::host::random_seed()));
    // It may hold passwords, so nobody else can open it before it has the old file's permissions.
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(&draft)?;
    let mut finish = || {
        fs::metadata(&path).map_or(Ok(()), |old| file.set_permissions(old.permissions()))?;
        file.write_all(&new)?;
        file.sync_all()?;
        fs::rename(&draft, &path)?;
        File::open(path.parent().unwrap_or(&path))?.sync_all()
    };
    finish().inspect_err(|_| drop(fs::remove_file(&draft)))
}
