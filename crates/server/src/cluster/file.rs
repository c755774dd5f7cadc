//! The `cluster-config-file`.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use hawker_store::Disk;

use crate::os::files::FileSystem;

pub struct NodesFile {
    /// Absolute, since CONFIG SET may change `dir`.
    pub path: PathBuf,
    _claim: Box<dyn Send>,
}

impl NodesFile {
    /// With its contents, which are empty if it does not exist. Two nodes with one file would have one id.
    pub fn open(name: &str) -> io::Result<(NodesFile, Vec<u8>)> {
        let path = fs::canonicalize(name).or_else(|_| std::path::absolute(name))?;
        let in_use = || io::Error::other("another server is using it");
        let (folder, name) = (path.parent().unwrap_or(Path::new("/")), path.file_name().unwrap_or_default());
        let claim = FileSystem::FOR_DATA.claim(folder, &name.to_string_lossy())?.ok_or_else(in_use)?;
        // Redis and Valkey lock the file itself.
        if File::open(&path).is_ok_and(|file| matches!(file.try_lock(), Err(TryLockError::WouldBlock))) {
            return Err(in_use());
        }
        let contents = match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
            read => read?,
        };
        Ok((NodesFile { path, _claim: claim }, contents))
    }

    /// A crash leaves the old contents or the new.
    pub fn write(&self, contents: &str) -> io::Result<()> {
        hawker_store::write_whole(&FileSystem::FOR_DATA, &self.path, contents.as_bytes())
    }
}
