//! What the store needs of a file system, and replacing a file so that a crash leaves the old one or the new one, whole.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// Each method is one system call, or nearly, so that the order of writes and syncs is decided in this crate.
///
/// A loss of power may undo any change to a file since its last sync, and any change to a folder since that one's.
pub trait Disk: Send + Sync {
    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Arc<dyn File>>;
    /// Where a file is written before it gets its name.
    fn draft_of(&self, path: &Path) -> PathBuf;
    /// Makes that file, which must not exist, with the permissions of the one that it is to replace.
    fn create_draft(&self, path: &Path) -> io::Result<Arc<dyn File>>;
    /// Makes a file of which nothing is left whatever happens.
    fn create_nameless(&self, folder: &Path) -> io::Result<Arc<dyn File>>;
    fn size(&self, path: &Path) -> io::Result<u64>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn remove(&self, path: &Path) -> io::Result<()>;
    /// It is no error if the folder exists.
    fn create_folder(&self, path: &Path) -> io::Result<()>;
    fn sync_folder(&self, path: &Path) -> io::Result<()>;
    /// Keeps other servers from a name in a folder until the result is dropped. Gives `None` if one of them has it.
    fn claim(&self, folder: &Path, name: &str) -> io::Result<Option<Box<dyn Send>>>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OpenMode {
    Read,
    /// The file is made if it does not exist.
    Append,
}

pub trait File: Send + Sync {
    /// Adds the next bytes to `buffer`, and gives their number, which is below `most` only at the end.
    fn read_onto(&self, buffer: &mut Vec<u8>, most: usize) -> io::Result<usize>;
    /// The next read starts at the beginning.
    fn rewind(&self) -> io::Result<()>;
    /// After an error, some of the bytes may have been written.
    fn append(&self, bytes: &[u8]) -> io::Result<()>;
    fn size(&self) -> io::Result<u64>;
    fn truncate(&self, size: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
}

/// An error with the file that it is about.
pub fn about(path: &Path) -> impl Fn(io::Error) -> String {
    move |error| format!("{path:?}: {error}")
}

pub fn sync_folder_of(disk: &dyn Disk, path: &Path) -> io::Result<()> {
    disk.sync_folder(path.parent().unwrap_or(path))
}

pub fn exists(disk: &dyn Disk, path: &Path) -> io::Result<bool> {
    match disk.size(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
        size => size.map(|_| true),
    }
}

/// A file that is being written. Unless it is published, nothing is left of it.
pub struct Draft<'a> {
    disk: &'a dyn Disk,
    path: &'a Path,
    pub file: Arc<dyn File>,
    is_published: bool,
}

impl<'a> Draft<'a> {
    /// The path is absolute.
    pub fn begin(disk: &'a dyn Disk, path: &'a Path) -> io::Result<Draft<'a>> {
        // In a container every run has the same process id, so a crash may have left this name behind.
        _ = disk.remove(&disk.draft_of(path));
        Ok(Draft { disk, path, file: disk.create_draft(path)?, is_published: false })
    }

    pub fn publish(self) -> io::Result<()> {
        let (disk, path) = (self.disk, self.path);
        self.rename().and_then(|()| sync_folder_of(disk, path))
    }

    /// Until the folder is synced, a loss of power may bring the old file back.
    pub fn rename(mut self) -> io::Result<()> {
        self.file.sync()?;
        self.disk.rename(&self.disk.draft_of(self.path), self.path).map(|()| self.is_published = true)
    }
}

impl Drop for Draft<'_> {
    fn drop(&mut self) {
        if !self.is_published {
            _ = self.disk.remove(&self.disk.draft_of(self.path));
        }
    }
}

/// Gives the file at an absolute path these contents.
pub fn write_whole(disk: &dyn Disk, path: &Path, contents: &[u8]) -> io::Result<()> {
    let draft = Draft::begin(disk, path)?;
    draft.file.append(contents)?;
    draft.publish()
}
