//! Writing the ordered stream of effects to the append-only file, and saying when it is safe. The replicas' stream
//! is made in the same pass.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hawker_config::{Config, SyncPolicy};
use hawker_engine::{LogChunk, Merger};
use hawker_keyspace::Stamp;
use hawker_persist::aof::Part;

use crate::disk::about;
use crate::handle::StoreHandle;
use crate::host::{Fatal, TaskKind};
use crate::input::Input;
use crate::log_files::{Increment, LogFolder, sync_part};
use crate::time::Instant;

const SYNC_PERIOD: Duration = Duration::from_secs(1);

/// A rewrite, from the log's side.
enum Rewrite {
    /// The shards have yet to begin, or the effects before their cut are yet to come.
    Before(Option<Stamp>),
    /// Whether a new part was begun at the cut.
    After(Result<(), String>),
}

/// Where a snapshot for replicas falls in their stream.
#[derive(Clone, Copy)]
enum FeedCut {
    Unwanted,
    Before(Option<Stamp>),
    At(usize),
}

pub struct EffectLog {
    store: Arc<StoreHandle>,
    merger: Merger,
    /// Set while the log is on, and while it is being rewritten.
    folder: Option<LogFolder>,
    /// Held for as long, and while the log is first loaded.
    claim: Option<Box<dyn Send>>,
    /// Whether effects are to be written. The part is there from the first rewrite's cut on.
    is_on: bool,
    increment: Option<Increment>,
    /// Whether the manifest names all that has been written.
    is_complete: bool,
    rewrite: Option<Rewrite>,
    unwritten: Vec<u8>,
    has_unsynced: bool,
    is_syncing: bool,
    /// Whether a sync has failed since the last rewrite began, and whether one had before that.
    has_failed_sync: [bool; 2],
    last_sync: Instant,
    stamped_s: u64,
    /// Of the last write, and of the last sync.
    failures: [Option<String>; 2],
    /// Of any sync since the last flush, whether or not a later one has succeeded.
    recent_sync_failure: Option<String>,
    /// Since the start: the bytes released for the file, and those that are synced.
    released_bytes: u64,
    synced_bytes: u64,
    /// The most that any sync has reported, which counts only once no other is under way.
    reported_bytes: u64,
    /// As the settings last were. There is none while `appendonly` is off.
    policy: Option<SyncPolicy>,
    feed: Vec<u8>,
    feed_cut: FeedCut,
}

impl EffectLog {
    pub fn new(store: Arc<StoreHandle>) -> EffectLog {
        EffectLog {
            merger: Merger::new(store.core_count()),
            last_sync: store.now(),
            store,
            folder: None,
            claim: None,
            is_on: false,
            increment: None,
            is_complete: false,
            rewrite: None,
            unwritten: Vec::new(),
            has_unsynced: false,
            is_syncing: false,
            has_failed_sync: [false; 2],
            stamped_s: 0,
            failures: [None, None],
            recent_sync_failure: None,
            released_bytes: 0,
            synced_bytes: 0,
            reported_bytes: 0,
            policy: None,
            feed: Vec::new(),
            feed_cut: FeedCut::Unwanted,
        }
    }

    pub fn is_on(&self) -> bool {
        self.is_on
    }

    /// Why the last write or sync failed, until one succeeds.
    pub fn failure(&self) -> Option<&String> {
        self.failures.iter().flatten().next()
    }

    /// Linux gives up on the pages that a sync could not write, so the next one succeeds without them. Only a rewrite,
    /// once the disk works again, makes the log whole.
    pub fn may_have_hole(&self) -> bool {
        self.has_failed_sync.contains(&true) && self.failure().is_none()
    }

    /// Whether the files hold every write that has been released.
    pub fn is_whole(&self) -> bool {
        self.is_complete && self.failure().is_none() && !self.may_have_hole()
    }

    /// Whether it has to be looked after even if nothing happens.
    pub fn has_chores(&self) -> bool {
        self.has_unsynced || self.may_have_hole() || !self.unwritten.is_empty()
    }

    pub fn add(&mut self, chunk: LogChunk) {
        self.merger.add(chunk);
    }

    pub fn last_number(&self) -> u64 {
        self.merger.last_number()
    }

    pub fn complete_number(&self) -> u64 {
        self.merger.complete_number()
    }

    pub fn is_wanted(&self) -> bool {
        self.policy.is_some()
    }

    pub fn is_syncing_regularly(&self) -> bool {
        self.is_complete && self.policy.is_some_and(|policy| policy != SyncPolicy::Never)
    }

    pub fn released_bytes(&self) -> u64 {
        self.released_bytes
    }

    /// Whether all that was released by the time of this [`EffectLog::released_bytes`] would survive a loss of power.
    pub fn has_synced(&self, bytes: u64) -> bool {
        self.is_complete && self.synced_bytes >= bytes && !self.has_failed_sync.contains(&true)
    }

    /// The next snapshot is for replicas.
    pub fn await_cut(&mut self) {
        self.feed_cut = FeedCut::Before(None);
    }

    pub fn start_feed_afresh(&mut self) {
        self.merger.start_feed_afresh();
    }

    /// What has been released for the replicas, and where in that their snapshot falls, if it does.
    pub fn take_feed(&mut self) -> (Bytes, Option<usize>) {
        let cut_at = if let FeedCut::At(offset) = self.feed_cut { Some(offset) } else { None };
        if cut_at.is_some() {
            self.feed_cut = FeedCut::Unwanted;
        }
        let next = Vec::with_capacity(self.feed.len().min(1 << 20));
        (std::mem::replace(&mut self.feed, next).into(), cut_at)
    }

    /// Keeps other servers from the files.
    pub fn claim(&mut self, config: &Config) -> Result<(), String> {
        if self.claim.is_none() {
            self.claim = LogFolder::claim(self.store.disk(), config)?;
        }
        Ok(())
    }

    /// Lets other servers have the files, unless they are in use.
    pub fn release_claim(&mut self) {
        self.claim.take_if(|_| !self.is_on && self.rewrite.is_none());
    }

    pub fn unwritten_bytes(&self) -> u64 {
        self.unwritten.len() as u64
    }

    pub fn is_syncing(&self) -> bool {
        self.is_syncing
    }

    /// Goes on with the log that was just loaded.
    pub fn resume(&mut self, mut folder: LogFolder) -> Result<(), String> {
        let increment = self.increment.insert(folder.resume(self.store.disk())?);
        folder.sync(self.store.disk())?;
        sync_part(self.store.disk(), &increment.path, &*increment.file)?;
        let size = folder.size(self.store.disk());
        self.store.status().log_bytes = Some((size, size));
        (self.folder, self.is_on, self.is_complete) = (Some(folder), true, true);
        Ok(())
    }

    pub fn turn_off(&mut self) {
        self.sync_now();
        (self.is_on, self.is_complete, self.increment) = (false, false, None);
        (self.unwritten, self.has_unsynced, self.has_failed_sync, self.failures, self.recent_sync_failure) =
            Default::default();
        self.synced_bytes = self.released_bytes;
        self.store.status().log_bytes = None;
    }

    /// Gives the base that the snapshot is to become, and its path.
    pub fn begin_rewrite(&mut self, config: &Config) -> Result<(Part, std::path::PathBuf), String> {
        if !self.is_on {
            // `dir` may have changed.
            self.claim = None;
            LogFolder::read(self.store.disk(), config)?.create(self.store.disk())?;
            self.claim(config)?;
            self.folder = Some(LogFolder::read(self.store.disk(), config)?);
        }
        let folder = self.folder.as_mut().expect("a log that is on has its folder");
        folder.create(self.store.disk()).and_then(|()| folder.sync(self.store.disk()))?;
        self.has_failed_sync = [false, self.has_failed_sync.contains(&true)];
        (self.is_on, self.rewrite) = (config.appendonly, Some(Rewrite::Before(None)));
        let base = folder.next_base();
        Ok((base.clone(), folder.path_of(&base)))
    }

    pub fn note_cut(&mut self, stamp: Stamp) {
        if let Some(Rewrite::Before(cut)) = &mut self.rewrite {
            *cut = Some(stamp);
        } else if let FeedCut::Before(cut) = &mut self.feed_cut {
            *cut = Some(stamp);
        }
    }

    /// Whether the effects before a rewrite's cut are still to come.
    pub fn is_before_cut(&self) -> bool {
        matches!(self.rewrite, Some(Rewrite::Before(_)))
    }

    /// Makes the log the new base and the part since its cut. `saved` says whether the base was written.
    pub fn end_rewrite(&mut self, base: Part, saved: Result<(), String>) -> Result<(), String> {
        let (Some(Rewrite::After(rotated)), Some(folder)) = (self.rewrite.take(), &mut self.folder) else {
            panic!("the cut has been passed")
        };
        let result =
            saved.and(rotated).and_then(|()| folder.replace_all(self.store.disk(), base, self.increment.as_ref()));
        let result = result.map(|spent| self.store.host.discard(Box::new(spent)));
        if result.is_ok() && self.is_on {
            (self.is_complete, self.has_failed_sync[1]) = (true, false);
            let size = folder.size(self.store.disk());
            self.store.status().log_bytes = Some((size, size));
        } else if !self.is_complete {
            self.turn_off();
        }
        result
    }

    /// Writes all that is complete, and lets the cores answer for it.
    pub fn flush(&mut self, config: &Config, may_sync: bool) -> Result<(), Fatal> {
        self.merger.review_shards();
        let complete_number = self.merger.complete_number();
        if let Some(Rewrite::Before(Some(cut))) = self.rewrite {
            self.write(Some(cut), config);
            if complete_number >= cut.number {
                self.rewrite = Some(Rewrite::After(self.rotate()));
            }
        }
        if let FeedCut::Before(Some(cut)) = self.feed_cut
            && complete_number >= cut.number
        {
            self.write(Some(cut), config);
            self.feed_cut = FeedCut::At(self.feed.len());
            self.merger.start_feed_afresh();
        }
        self.write(None, config);
        self.policy = config.appendonly.then_some(config.appendfsync);
        if self.has_unsynced && may_sync && config.appendfsync == SyncPolicy::Always {
            self.sync_now();
        }
        let failure = self.recent_sync_failure.take().or_else(|| self.failure().cloned());
        if let Some(reason) = failure.filter(|_| config.appendfsync == SyncPolicy::Always) {
            self.increment.iter().for_each(Increment::drop_unanswered);
            return Err(Fatal::CannotLog(reason));
        }
        self.increment.iter_mut().for_each(Increment::note_answered);
        self.store.set_logged_number(complete_number);
        // Under `no` a rewrite's sync may have failed, and writes are refused until one succeeds.
        let is_due = config.appendfsync == SyncPolicy::EverySecond || self.failures[1].is_some();
        if self.has_unsynced && may_sync && is_due {
            self.sync_in_background();
        }
        self.has_unsynced &= config.appendfsync != SyncPolicy::Never || self.failures[1].is_some();
        Ok(())
    }

    pub fn sync_now(&mut self) {
        if let Some(increment) = &self.increment {
            let result =
                sync_part(self.store.disk(), &increment.path, &*increment.file).and_then(|()| self.sync_folder());
            self.has_unsynced = false;
            self.note_sync(self.written_bytes(), result);
        }
    }

    fn sync_folder(&mut self) -> Result<(), String> {
        self.folder.as_mut().map_or(Ok(()), |folder| folder.sync(self.store.disk()))
    }

    pub fn end_background_sync(&mut self, bytes: u64, result: Result<(), String>) {
        self.is_syncing = false;
        self.note_sync(bytes, result);
    }

    fn note_sync(&mut self, bytes: u64, result: Result<(), String>) {
        self.has_unsynced |= result.is_err();
        self.has_failed_sync[0] |= result.is_err();
        if result.is_ok() {
            self.reported_bytes = self.reported_bytes.max(bytes);
            // Linux reports a lost page to only one of two syncs that overlap.
            if !self.is_syncing {
                self.synced_bytes = self.synced_bytes.max(self.reported_bytes);
            }
        }
        self.recent_sync_failure = result.clone().err().or(self.recent_sync_failure.take());
        self.failures[1] = result.err();
    }

    fn sync_in_background(&mut self) {
        if let Some(increment) =
            self.increment.as_ref().filter(|_| !self.is_syncing && self.store.now() - self.last_sync >= SYNC_PERIOD)
        {
            let (file, path, bytes) = (increment.file.clone(), increment.path.clone(), self.written_bytes());
            let (folder_result, store) = (self.sync_folder(), self.store.clone());
            let sync = async move { Input::Synced(bytes, sync_part(store.disk(), &path, &*file).and(folder_result)) };
            self.store.spawn(TaskKind::Sync, sync);
            (self.has_unsynced, self.is_syncing, self.last_sync) = (false, true, self.store.now());
        }
    }

    fn written_bytes(&self) -> u64 {
        self.released_bytes - self.unwritten.len() as u64
    }

    fn write(&mut self, cut: Option<Stamp>, config: &Config) {
        let (start, waiting_bytes) = (self.unwritten.len(), self.merger.waiting_bytes());
        self.merger.release(cut, &mut self.unwritten, &mut self.feed);
        self.append(start, config);
        self.store.note_written(waiting_bytes - self.merger.waiting_bytes());
    }

    /// What is unwritten from `start` on is new.
    fn append(&mut self, start: usize, config: &Config) {
        let Some(increment) = self.increment.as_mut().filter(|_| !self.unwritten.is_empty()) else {
            return self.unwritten.clear();
        };
        if config.aof_timestamp_enabled && self.stamped_s != self.store.host.unix_time().as_secs() {
            self.stamped_s = self.store.host.unix_time().as_secs();
            self.unwritten.splice(start..start, format!("#TS:{}\r\n", self.stamped_s).into_bytes());
        }
        self.released_bytes += (self.unwritten.len() - start) as u64;
        self.failures[0] = increment.append(&self.unwritten).map_err(about(&increment.path)).err();
        if self.failures[0].is_none() {
            self.store.status().log_bytes.iter_mut().for_each(|(all, _)| *all += self.unwritten.len() as u64);
            self.has_unsynced = true;
            self.unwritten.clear();
            self.unwritten.shrink_to(1 << 20);
        }
    }

    /// Begins a new part, for the effects after a rewrite's cut.
    fn rotate(&mut self) -> Result<(), String> {
        if !self.is_on {
            return Ok(());
        }
        // Only the last part may be cut off by a crash.
        self.sync_now();
        self.failure().cloned().map_or(Ok(()), Err)?;
        let folder = self.folder.as_mut().expect("a rewrite has its folder");
        let increment = folder.begin_increment(self.store.disk())?;
        if self.is_complete {
            folder.add(self.store.disk(), &increment)?;
        }
        self.increment = Some(increment);
        self.merger.start_afresh();
        // The manifest names the new part now, so that is the one to write to even if this fails.
        self.sync_folder().inspect_err(|reason| self.note_sync(0, Err(reason.clone())))
    }
}
