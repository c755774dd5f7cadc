//! A disk in memory that fails, fills, and at a power cut forgets what was not synced.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard};

use fastrand::Rng;
use hawker_config::Config;
use hawker_persist::aof::{Manifest, Part};
use hawker_store::{Disk, File, OpenMode, failed_sync_path, write_whole};

/// In the text of every error that the disk makes up.
pub const INJECTED: &str = "injected";

#[derive(Default)]
struct Inode {
    bytes: Vec<u8>,
    synced: Vec<u8>,
    /// A sync that fails gives up on the bytes from here on, as Linux does: they can be read, but never reach the disk.
    hole: Option<usize>,
}

/// A change to a folder. Each survives a power cut or not, whatever becomes of the others.
#[derive(Clone)]
struct Change {
    removed: Option<PathBuf>,
    /// A folder has no inode.
    added: Option<(PathBuf, Option<usize>)>,
}

type Names = BTreeMap<PathBuf, Option<usize>>;

impl Change {
    fn folder(&self) -> Option<&Path> {
        self.removed.as_ref().or(self.added.as_ref().map(|(path, _)| path))?.parent()
    }

    fn apply(&self, names: &mut Names) {
        self.removed.iter().for_each(|path| _ = names.remove(path));
        names.extend(self.added.clone());
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Call {
    Read,
    Create,
    Append,
    Truncate,
    Sync,
    Rename,
    Remove,
    SyncFolder,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Faults {
    /// Errors and the crash come only at such calls.
    pub only: Option<Call>,
    /// One call in so many fails.
    pub error_odds: Option<u32>,
    /// So many more bytes fit.
    pub free_bytes: Option<usize>,
    /// After so many more calls, the server crashes.
    pub calls_to_crash: Option<u32>,
}

pub struct State {
    inodes: Vec<Inode>,
    /// Those that have been parts of a log that take commands, in order.
    increments: Vec<usize>,
    names: Names,
    synced_names: Names,
    unsynced: Vec<Change>,
    rng: Rng,
    pub faults: Faults,
    /// How many errors it has made up.
    pub error_count: u64,
}

impl State {
    /// The server has crashed in the middle of a step, whose rest must come to nothing.
    pub fn has_crashed(&self) -> bool {
        self.faults.calls_to_crash == Some(0)
    }

    fn begin(&mut self, call: Call) -> io::Result<()> {
        let is_exposed = self.faults.only.is_none_or(|only| only == call);
        if is_exposed && call != Call::Read {
            self.faults.calls_to_crash = self.faults.calls_to_crash.map(|calls| calls.saturating_sub(1));
        }
        if self.has_crashed() {
            return Err(io::Error::other(format!("{INJECTED} crash")));
        }
        let fails = is_exposed && self.faults.error_odds.is_some_and(|odds| self.rng.u32(..odds) == 0);
        if fails { Err(self.error("I/O error")) } else { Ok(()) }
    }

    fn error(&mut self, what: &str) -> io::Error {
        self.error_count += 1;
        io::Error::other(format!("{INJECTED} {what}"))
    }

    fn inode_of(&self, path: &Path) -> io::Result<usize> {
        self.names.get(path).copied().flatten().ok_or(ErrorKind::NotFound.into())
    }

    fn change(&mut self, removed: Option<&Path>, added: Option<(&Path, Option<usize>)>) {
        let change =
            Change { removed: removed.map(Into::into), added: added.map(|(path, inode)| (path.into(), inode)) };
        change.apply(&mut self.names);
        self.unsynced.push(change);
    }

    fn create(&mut self, path: Option<&Path>) -> io::Result<usize> {
        self.begin(Call::Create)?;
        if path.and_then(Path::parent).is_some_and(|folder| !self.names.contains_key(folder)) {
            return Err(ErrorKind::NotFound.into());
        }
        self.inodes.push(Inode::default());
        let inode = self.inodes.len() - 1;
        path.inspect(|path| self.change(None, Some((path, Some(inode)))));
        self.increments.extend(path.filter(|path| path.to_string_lossy().contains(".incr.")).map(|_| inode));
        Ok(inode)
    }

    /// All the commands that were ever logged, those that a rewrite has replaced too.
    pub fn logged(&self) -> impl Iterator<Item = &[u8]> {
        self.increments.iter().map(|&inode| &self.inodes[inode].bytes[..])
    }

    pub fn contents(&self, path: &Path) -> Option<&[u8]> {
        Some(&self.inodes[self.inode_of(path).ok()?].bytes)
    }

    /// Leaves what had reached the disk. Where a failed sync has left a hole, the bytes from there on are zeros.
    pub fn cut_power(&mut self) {
        let (kept_in_four, rng) = (self.rng.u32(..=4), &mut self.rng);
        for change in self.unsynced.drain(..).filter(|_| rng.u32(..4) < kept_in_four) {
            change.apply(&mut self.synced_names);
        }
        let folders = self.synced_names.clone();
        self.synced_names
            .retain(|path, inode| inode.is_none() || path.parent().is_some_and(|it| folders.contains_key(it)));
        self.names = self.synced_names.clone();
        for Inode { bytes, synced, hole } in &mut self.inodes {
            if rng.bool() {
                let shared = bytes.iter().zip(&*synced).take_while(|(new, old)| new == old).count();
                *synced = bytes[..rng.usize(shared..=bytes.len())].to_vec();
            }
            *hole = hole.filter(|&start| start < synced.len());
            hole.iter().for_each(|&start| synced[start..].fill(0));
            bytes.clone_from(synced);
        }
    }

    /// Cuts a file off where a failed sync has left a hole, or empties it if `is_after_hole`, as an operator has to.
    /// Tells whether it did.
    pub fn repair(&mut self, path: &Path, is_after_hole: bool) -> bool {
        let Ok(inode) = self.inode_of(path) else { return is_after_hole };
        let Inode { bytes, synced, hole } = &mut self.inodes[inode];
        let end = hole.take().filter(|_| !is_after_hole).or(is_after_hole.then_some(0));
        end.inspect(|&end| [bytes, synced].into_iter().for_each(|bytes| bytes.truncate(end))).is_some()
    }

    /// Fills the holes of which the server could leave no note, as if the kernel had written them after all.
    pub fn fill_unnoted_holes(&mut self) {
        let unnoted = self.names.iter().filter(|(path, _)| !self.names.contains_key(&failed_sync_path(path)));
        unnoted.filter_map(|(_, inode)| *inode).for_each(|inode| self.inodes[inode].hole = None);
    }
}

#[derive(Clone)]
pub struct VirtualDisk(Arc<Mutex<State>>);

impl VirtualDisk {
    /// It has one folder.
    pub fn new(folder: &Path, seed: u64) -> VirtualDisk {
        let names = Names::from([(folder.into(), None)]);
        VirtualDisk(Arc::new(Mutex::new(State {
            inodes: Vec::new(),
            increments: Vec::new(),
            synced_names: names.clone(),
            names,
            unsynced: Vec::new(),
            rng: Rng::with_seed(seed),
            faults: Faults::default(),
            error_count: 0,
        })))
    }

    /// It has an append-only file of these commands.
    pub fn with_log(config: &Config, commands: &[u8]) -> VirtualDisk {
        let (disk, folder) = (VirtualDisk::new(&config.dir, 0), config.dir.join(&config.appenddirname));
        let part = Part { name: format!("{}.1.incr.aof", config.appendfilename), sequence: 1 };
        let path = folder.join(&part.name);
        let manifest = Manifest { increments: vec![part], ..Manifest::default() }.to_string();
        let manifest_path = folder.join(format!("{}.manifest", config.appendfilename));
        let written = disk.create_folder(&folder).and_then(|()| write_whole(&disk, &path, commands));
        written.and_then(|()| write_whole(&disk, &manifest_path, manifest.as_bytes())).expect("it has no faults yet");
        disk
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().expect("one thread")
    }

    fn file(&self, inode: io::Result<usize>) -> io::Result<Arc<dyn File>> {
        Ok(Arc::new(VirtualFile { disk: self.clone(), inode: inode?, position: AtomicUsize::new(0) }))
    }
}

impl Disk for VirtualDisk {
    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Arc<dyn File>> {
        let mut state = self.state();
        state.begin(Call::Read)?;
        let found = state.inode_of(path);
        self.file(if found.is_err() && mode == OpenMode::Append { state.create(Some(path)) } else { found })
    }

    fn draft_of(&self, path: &Path) -> PathBuf {
        path.with_added_extension("tmp")
    }

    fn create_draft(&self, path: &Path) -> io::Result<Arc<dyn File>> {
        let (mut state, draft) = (self.state(), self.draft_of(path));
        if state.names.contains_key(&draft) {
            return Err(state.error("failure to remove an older draft"));
        }
        self.file(state.create(Some(&draft)))
    }

    fn create_nameless(&self, _: &Path) -> io::Result<Arc<dyn File>> {
        self.file(self.state().create(None))
    }

    fn size(&self, path: &Path) -> io::Result<u64> {
        let mut state = self.state();
        state.begin(Call::Read)?;
        Ok(state.inodes[state.inode_of(path)?].bytes.len() as u64)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut state = self.state();
        let inode = state.begin(Call::Rename).and_then(|()| state.inode_of(from))?;
        state.change(Some(from), Some((to, Some(inode))));
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        let mut state = self.state();
        state.inode_of(path).and_then(|_| state.begin(Call::Remove)).map(|()| state.change(Some(path), None))
    }

    fn create_folder(&self, path: &Path) -> io::Result<()> {
        let mut state = self.state();
        if !state.names.contains_key(path) {
            state.begin(Call::Create)?;
            state.change(None, Some((path, None)));
        }
        Ok(())
    }

    fn sync_folder(&self, path: &Path) -> io::Result<()> {
        let state = &mut *self.state();
        state.begin(Call::SyncFolder)?;
        let changes = state.unsynced.extract_if(.., |change| change.folder() == Some(path));
        changes.for_each(|change| change.apply(&mut state.synced_names));
        Ok(())
    }

    fn claim(&self, folder: &Path, _: &str) -> io::Result<Option<Box<dyn Send>>> {
        if self.state().names.contains_key(folder) { Ok(Some(Box::new(()))) } else { Err(ErrorKind::NotFound.into()) }
    }
}

struct VirtualFile {
    disk: VirtualDisk,
    inode: usize,
    position: AtomicUsize,
}

impl File for VirtualFile {
    fn read_onto(&self, buffer: &mut Vec<u8>, most: usize) -> io::Result<usize> {
        let mut state = self.disk.state();
        state.begin(Call::Read)?;
        let rest = &state.inodes[self.inode].bytes[self.position.load(Relaxed)..];
        let len = rest.len().min(most);
        buffer.extend_from_slice(&rest[..len]);
        self.position.fetch_add(len, Relaxed);
        Ok(len)
    }

    fn rewind(&self) -> io::Result<()> {
        self.position.store(0, Relaxed);
        Ok(())
    }

    fn append(&self, bytes: &[u8]) -> io::Result<()> {
        let state = &mut *self.disk.state();
        let had_crashed = state.has_crashed();
        let (len, result) = match (state.begin(Call::Append), state.faults.free_bytes) {
            (Err(error), _) => (if had_crashed { 0 } else { state.rng.usize(..=bytes.len()) }, Err(error)),
            (Ok(()), Some(free)) if free < bytes.len() => (free, Err(state.error("lack of space"))),
            (Ok(()), _) => (bytes.len(), Ok(())),
        };
        state.faults.free_bytes = state.faults.free_bytes.map(|free| free.saturating_sub(len));
        state.inodes[self.inode].bytes.extend_from_slice(&bytes[..len]);
        result
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.disk.state().inodes[self.inode].bytes.len() as u64)
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        let mut state = self.disk.state();
        let result = state.begin(Call::Truncate);
        let Inode { bytes, hole, .. } = &mut state.inodes[self.inode];
        // A hole that the server cannot remove is beyond what the manual promises.
        result.inspect_err(|_| *hole = None)?;
        assert!(size as usize <= bytes.len(), "a file is never padded");
        bytes.truncate(size as usize);
        *hole = hole.filter(|&start| start < bytes.len());
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.disk.state();
        let (result, has_crashed) = (state.begin(Call::Sync), state.has_crashed());
        let Inode { bytes, synced, hole } = &mut state.inodes[self.inode];
        if result.is_ok() {
            synced.clone_from(bytes);
        } else if !has_crashed && synced.len() < bytes.len() {
            hole.get_or_insert(synced.len());
        }
        result
    }
}
