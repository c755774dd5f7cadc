//! The append-only file on disk: its parts, its manifest, and the part that is being written.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use hawker_config::Config;
use hawker_persist::aof::{Manifest, Part};

use crate::disk::{Disk, Draft, File, OpenMode, about, exists, sync_folder_of};

const MANIFEST_READ_BYTES: usize = 4096;

/// The empty file which says that a sync of this part has failed.
pub fn failed_sync_path(part: &Path) -> PathBuf {
    part.with_added_extension("sync-failed")
}

/// Linux gives up on the pages that a sync could not write. They can still be read, and the next sync succeeds without
/// them, so a failure is noted beside the part for the next start. The note needs no sync: a power cut shows the hole.
pub fn sync_part(disk: &dyn Disk, path: &Path, file: &dyn File) -> Result<(), String> {
    file.sync().map_err(about(path)).inspect_err(|_| {
        if let Err(error) = disk.open(&failed_sync_path(path), OpenMode::Append) {
            tracing::error!(
                "Cannot note that a sync of {path:?} has failed, so rewrite the log after the next start: {error}"
            );
        }
    })
}

/// The folder and its manifest, which always names files that together hold all that was logged.
pub struct LogFolder {
    path: PathBuf,
    prefix: String,
    pub manifest: Manifest,
    /// Whether that manifest would survive a loss of power. The process that wrote it may have ended before its sync.
    is_synced: bool,
}

impl LogFolder {
    /// The manifest is empty if there is none.
    pub fn read(disk: &dyn Disk, config: &Config) -> Result<LogFolder, String> {
        let (path, prefix) = (config.dir.join(&config.appenddirname), config.appendfilename.clone());
        let mut folder = LogFolder { path, prefix, manifest: Manifest::default(), is_synced: false };
        let path = folder.manifest_path();
        let text = disk.open(&path, OpenMode::Read).and_then(|file| {
            let mut text = Vec::new();
            while file.read_onto(&mut text, MANIFEST_READ_BYTES)? > 0 {}
            Ok(text)
        });
        match text {
            Ok(text) => folder.manifest = Manifest::parse(&text).map_err(|damage| format!("{path:?}: {damage}"))?,
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => return Err(about(&path)(error)),
        }
        Ok(folder)
    }

    /// Keeps other servers from the log until the result is dropped. There is nothing to claim until the folder exists.
    pub fn claim(disk: &dyn Disk, config: &Config) -> Result<Option<Box<dyn Send>>, String> {
        let path = config.dir.join(&config.appenddirname);
        let name = &config.appendfilename;
        match disk.claim(&path, name) {
            Ok(None) => Err(format!("the append-only file {name:?} in {path:?}: another server is using it")),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            claim => claim.map_err(about(&path)),
        }
    }

    pub fn path_of(&self, part: &Part) -> PathBuf {
        self.path.join(&part.name)
    }

    pub fn create(&self, disk: &dyn Disk) -> Result<(), String> {
        disk.create_folder(&self.path).and_then(|()| sync_folder_of(disk, &self.path)).map_err(about(&self.path))
    }

    /// Nothing counts as synced, and no file may be removed or reused, until this has succeeded.
    pub fn sync(&mut self, disk: &dyn Disk) -> Result<(), String> {
        if !self.is_synced {
            disk.sync_folder(&self.path).map_err(about(&self.path))?;
        }
        self.is_synced = true;
        Ok(())
    }

    /// Whether an earlier process has failed to sync a part, so that nothing added to this log would be safe.
    pub fn may_have_hole(&self, disk: &dyn Disk) -> bool {
        self.manifest.increments.iter().any(|part| exists(disk, &failed_sync_path(&self.path_of(part))).unwrap_or(true))
    }

    pub fn next_base(&self) -> Part {
        let sequence = self.manifest.base.as_ref().map_or(0, |base| base.sequence) + 1;
        Part { name: format!("{}.{sequence}.base.rdb", self.prefix), sequence }
    }

    /// Makes an empty part, which the manifest does not name yet.
    pub fn begin_increment(&self, disk: &dyn Disk) -> Result<Increment, String> {
        let sequence = self.manifest.increments.last().map_or(0, |last| last.sequence) + 1;
        let increment = self.open(disk, Part { name: format!("{}.{sequence}.incr.aof", self.prefix), sequence })?;
        // A rewrite that failed may have left it, and a power cut must not bring those commands back.
        increment.file.truncate(0).and_then(|()| increment.file.sync()).map_err(about(&increment.path))?;
        // Its name must be on the disk before a manifest that names it can be.
        disk.sync_folder(&self.path).map_err(about(&self.path))?;
        Ok(Increment { len: 0, answered_len: 0, ..increment })
    }

    /// Goes on with the last part, or adds one if there is only a base.
    pub fn resume(&mut self, disk: &dyn Disk) -> Result<Increment, String> {
        match self.manifest.increments.last() {
            Some(last) => self.open(disk, last.clone()),
            None => self.begin_increment(disk).and_then(|increment| self.add(disk, &increment).map(|()| increment)),
        }
    }

    /// The folder has yet to be synced.
    pub fn add(&mut self, disk: &dyn Disk, increment: &Increment) -> Result<(), String> {
        let mut manifest = self.manifest.clone();
        manifest.increments.push(increment.part.clone());
        self.commit(disk, manifest)
    }

    /// Makes the log these parts alone, and removes the others. Freeing a large file takes long enough to delay replies,
    /// and happens when it is closed, so they are given back open.
    pub fn replace_all(
        &mut self,
        disk: &dyn Disk,
        base: Part,
        increment: Option<&Increment>,
    ) -> Result<Vec<Arc<dyn File>>, String> {
        let increments = increment.iter().map(|increment| increment.part.clone()).collect();
        let old = self.manifest.clone();
        self.commit(disk, Manifest { base: Some(base), increments, history: Vec::new() })?;
        // Should the sync fail, the next rewrite removes them.
        self.manifest.history = old.parts().chain(&old.history).cloned().collect();
        self.manifest.history.retain(|old| increment.is_none_or(|increment| increment.part != *old));
        self.sync(disk)?;
        self.manifest.history.clear();
        let is_kept = |part: &Part| self.manifest.parts().any(|kept| kept.name == part.name);
        // The names go now, since a new part may take one.
        let mut spent = Vec::new();
        for path in old.parts().chain(&old.history).filter(|part| !is_kept(part)).map(|part| self.path_of(part)) {
            spent.extend(disk.open(&path, OpenMode::Read));
            _ = disk.remove(&path);
            _ = disk.remove(&failed_sync_path(&path));
        }
        Ok(spent)
    }

    /// The bytes of all the parts that the manifest names.
    pub fn size(&self, disk: &dyn Disk) -> u64 {
        self.manifest.parts().filter_map(|part| disk.size(&self.path_of(part)).ok()).sum()
    }

    fn manifest_path(&self) -> PathBuf {
        self.path.join(format!("{}.manifest", self.prefix))
    }

    fn commit(&mut self, disk: &dyn Disk, manifest: Manifest) -> Result<(), String> {
        let path = self.manifest_path();
        let draft = Draft::begin(disk, &path).map_err(about(&path))?;
        draft.file.append(manifest.to_string().as_bytes()).and_then(|()| draft.rename()).map_err(about(&path))?;
        (self.manifest, self.is_synced) = (manifest, false);
        Ok(())
    }

    fn open(&self, disk: &dyn Disk, part: Part) -> Result<Increment, String> {
        let path = self.path_of(&part);
        let file = disk.open(&path, OpenMode::Append).map_err(about(&path))?;
        let len = file.size().map_err(about(&path))?;
        Ok(Increment { part, file, path, len, answered_len: len, has_torn_end: false })
    }
}

/// A part that takes commands.
pub struct Increment {
    part: Part,
    pub path: PathBuf,
    pub file: Arc<dyn File>,
    len: u64,
    /// How much of it clients may have been told of.
    answered_len: u64,
    has_torn_end: bool,
}

impl Increment {
    pub fn note_answered(&mut self) {
        self.answered_len = self.len;
    }

    /// Removes what a failed sync may have lost. The next start could still read it, and would go on after a hole.
    pub fn drop_unanswered(&self) {
        if let Err(error) = self.file.truncate(self.answered_len) {
            tracing::error!(
                "Cannot remove the end of {:?}, so rewrite the log after the next start: {error}",
                self.path
            );
        }
    }

    /// Writes all of `commands` or none.
    pub fn append(&mut self, commands: &[u8]) -> io::Result<()> {
        if self.has_torn_end {
            self.file.truncate(self.len)?;
        }
        let result = self.file.append(commands);
        self.has_torn_end = result.is_err() && self.file.truncate(self.len).is_err();
        result.map(|()| self.len += commands.len() as u64)
    }
}
