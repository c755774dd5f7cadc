//! The append-only file on disk: its parts, its manifest, and the part that is being written.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;

use hawker_config::Config;
use hawker_persist::aof::{Manifest, Part};

use crate::files::{self, about};

/// The folder and its manifest, which always names files that together hold all that was logged.
pub struct LogFolder {
    path: PathBuf,
    prefix: String,
    pub manifest: Manifest,
}

impl LogFolder {
    /// The manifest is empty if there is none.
    pub fn read(config: &Config) -> Result<LogFolder, String> {
        let (path, prefix) = (config.dir.join(&config.appenddirname), config.appendfilename.clone());
        let mut folder = LogFolder { path, prefix, manifest: Manifest::default() };
        let path = folder.manifest_path();
        match fs::read(&path) {
            Ok(text) => folder.manifest = Manifest::parse(&text).map_err(|damage| format!("{path:?}: {damage}"))?,
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => return Err(about(&path)(error)),
        }
        Ok(folder)
    }

    /// Keeps other servers from the log until the result is dropped. There is nothing to claim until the folder exists.
    pub fn claim(config: &Config) -> Result<Option<File>, String> {
        let path = config.dir.join(&config.appenddirname);
        let name = &config.appendfilename;
        match files::claim(&path, name) {
            Ok(None) => Err(format!("the append-only file {name:?} in {path:?}: another server is using it")),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            claim => claim.map_err(about(&path)),
        }
    }

    pub fn path_of(&self, part: &Part) -> PathBuf {
        self.path.join(&part.name)
    }

    pub fn create(&self) -> Result<(), String> {
        fs::create_dir_all(&self.path).and_then(|()| files::sync_folder_of(&self.path)).map_err(about(&self.path))
    }

    pub fn next_base(&self) -> Part {
        let sequence = self.manifest.base.as_ref().map_or(0, |base| base.sequence) + 1;
        Part { name: format!("{}.{sequence}.base.rdb", self.prefix), sequence }
    }

    /// Makes an empty part, which the manifest does not name yet.
    pub fn begin_increment(&self) -> Result<Increment, String> {
        let sequence = self.manifest.increments.last().map_or(0, |last| last.sequence) + 1;
        let increment = self.open(Part { name: format!("{}.{sequence}.incr.aof", self.prefix), sequence })?;
        increment.file.set_len(0).map_err(about(&increment.path))?;
        Ok(Increment { len: 0, ..increment })
    }

    /// Goes on with the last part, or adds one if there is only a base.
    pub fn resume(&mut self) -> Result<Increment, String> {
        match self.manifest.increments.last() {
            Some(last) => self.open(last.clone()),
            None => self.begin_increment().and_then(|increment| self.add(&increment).map(|()| increment)),
        }
    }

    pub fn add(&mut self, increment: &Increment) -> Result<(), String> {
        let mut manifest = self.manifest.clone();
        manifest.increments.push(increment.part.clone());
        self.commit(manifest)
    }

    /// Makes the log these parts alone, and removes the others.
    pub fn replace_all(&mut self, base: Part, increment: Option<&Increment>) -> Result<(), String> {
        let increments = increment.iter().map(|increment| increment.part.clone()).collect();
        let old = self.manifest.clone();
        self.commit(Manifest { base: Some(base), increments, history: Vec::new() })?;
        let is_kept = |part: &Part| self.manifest.parts().any(|kept| kept.name == part.name);
        // The names go now, since a new part may take one. Freeing a large file takes long enough to delay replies, and
        // happens when it is closed.
        let mut spent = Vec::new();
        for path in old.parts().chain(&old.history).filter(|part| !is_kept(part)).map(|part| self.path_of(part)) {
            spent.push(File::open(&path));
            _ = fs::remove_file(path);
        }
        // If there is no thread to be had, they are closed here.
        _ = std::thread::Builder::new().spawn(move || drop(spent));
        Ok(())
    }

    /// The bytes of all the parts that the manifest names.
    pub fn size(&self) -> u64 {
        self.manifest.parts().filter_map(|part| fs::metadata(self.path_of(part)).ok()).map(|file| file.len()).sum()
    }

    fn manifest_path(&self) -> PathBuf {
        self.path.join(format!("{}.manifest", self.prefix))
    }

    fn commit(&mut self, manifest: Manifest) -> Result<(), String> {
        files::write_whole(&self.manifest_path(), |file| file.write_all(manifest.to_string().as_bytes()))?;
        self.manifest = manifest;
        Ok(())
    }

    fn open(&self, part: Part) -> Result<Increment, String> {
        let path = self.path_of(&part);
        let file = OpenOptions::new().append(true).create(true).open(&path).map_err(about(&path))?;
        let len = file.metadata().map_err(about(&path))?.len();
        Ok(Increment { part, file: Arc::new(file), path, len, has_torn_end: false })
    }
}

/// A part that takes commands.
pub struct Increment {
    part: Part,
    pub path: PathBuf,
    pub file: Arc<File>,
    len: u64,
    has_torn_end: bool,
}

impl Increment {
    /// Writes all of `commands` or none.
    pub fn append(&mut self, commands: &[u8]) -> io::Result<()> {
        if self.has_torn_end {
            self.file.set_len(self.len)?;
        }
        let result = (&*self.file).write_all(commands);
        self.has_torn_end = result.is_err() && self.file.set_len(self.len).is_err();
        result.map(|()| self.len += commands.len() as u64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_part_may_take_the_name_of_one_that_a_rewrite_has_just_replaced() {
        let dir = tempfile::tempdir().unwrap();
        let mut folder = LogFolder::read(&Config { dir: dir.path().into(), ..Config::default() }).unwrap();
        let old = folder.create().and_then(|()| folder.resume()).unwrap();
        folder.replace_all(folder.next_base(), None).unwrap();
        assert!(!old.path.exists());
        assert_eq!(folder.begin_increment().unwrap().path, old.path);
    }
}
