//! Reading data files. This task only finds where each key ends: the shards build their own keys, in parallel.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use hawker_config::Config;
use hawker_engine::CoolingRules;
use hawker_engine::store::{BuiltKey, LoadChunk, Notice};
use hawker_keyspace::{DbIndex, Placement};
use hawker_persist::rdb::{self, LongValue, Record, Records, Version};
use hawker_persist::{DecodeError, aof};
use hawker_resp::encode_request;

use crate::check::{Source, beyond_databases, check_library};
use crate::disk::{self, File, OpenMode, about};
use crate::handle::StoreHandle;
use crate::history::Position;
use crate::input::LoadError;
use crate::log_files::{LogFolder, sync_part};
use crate::mailbox::lock;
use crate::time::Instant;

const READ_BYTES: usize = 4 << 20;
const CHUNK_BYTES: usize = 256 * 1024;
/// A list or stream of which so much is in the buffer is built without waiting for the rest.
const LONG_VALUE_BYTES: usize = 1 << 20;
const CHUNKS_IN_FLIGHT_PER_SHARD: usize = 4;
const PROGRESS_PERIOD: Duration = Duration::from_secs(2);

/// Loads the append-only file if `from_log` and there is one, and otherwise the snapshot if there is one.
/// Gives the log's folder if the log can be continued as it is, and a lone snapshot's place in a stream.
pub async fn load(
    store: &StoreHandle,
    config: &Config,
    from_log: bool,
    is_replicated: bool,
) -> Result<(Option<LogFolder>, Position), String> {
    let (old_log, snapshot) = (config.dir.join(&config.appendfilename), config.dir.join(&config.dbfilename));
    let exists = |path: &Path| disk::exists(store.disk(), path).map_err(about(path));
    let folder = from_log
        .then(|| LogFolder::read(store.disk(), config))
        .transpose()?
        .filter(|folder| folder.manifest.parts().count() > 0);
    store.status().loaded_keys = 0;
    if let Some(folder) = &folder {
        let count = folder.manifest.parts().count();
        for (index, part) in folder.manifest.parts().enumerate() {
            load_file(store, config, &folder.path_of(part), Some(index + 1 == count), true).await?;
        }
    } else if from_log && exists(&old_log)? {
        load_file(store, config, &old_log, Some(true), true).await?;
    } else if exists(&snapshot)? {
        // An expired key must go by a DEL in the stream, or it would stay on one side.
        return Ok((None, load_file(store, config, &snapshot, None, is_replicated).await?));
    }
    Ok((folder, Position::default()))
}

/// Reads a primary's snapshot as a load would, and keeps nothing.
pub async fn check_snapshot(store: &StoreHandle, config: &Config, file: Arc<dyn File>) -> Result<(), LoadError> {
    let mut loader = Loader::new(store, config, file.clone())?;
    loader.only_checks = true;
    loader.snapshot(true).await?;
    Ok(file.rewind()?)
}

/// Replaces the data with a primary's snapshot, and gives the database that the stream after it has selected.
pub async fn replace_all(store: &StoreHandle, config: &Config, file: Arc<dyn File>) -> Result<DbIndex, LoadError> {
    store.empty_all().await;
    store.status().loaded_keys = 0;
    let mut loader = Loader::new(store, config, file)?;
    let (result, db) = (loader.snapshot(true).await, loader.position.db);
    let result = loader.finish(result).await;
    if result.is_err() {
        store.empty_all().await;
    }
    result.map(|()| db)
}

/// `is_last_of_log` is `None` for a snapshot that stands alone.
async fn load_file(
    store: &StoreHandle,
    config: &Config,
    path: &Path,
    is_last_of_log: Option<bool>,
    keeps_expired: bool,
) -> Result<Position, String> {
    let (file, start) = (store.disk().open(path, OpenMode::Read), store.now());
    let mut loader = file.and_then(|file| Loader::new(store, config, file)).map_err(about(path))?;
    let result = loader.contents(is_last_of_log.is_some(), keeps_expired).await;
    let (offset, is_cut_off) = (loader.offset(), is_last_of_log.is_some() && !loader.unread().is_empty());
    let position = std::mem::take(&mut loader.position);
    loader.finish(result).await.map_err(|failure| format!("{path:?}: {failure}"))?;
    if is_cut_off && !(config.aof_load_truncated && is_last_of_log == Some(true)) {
        return Err(format!(
            "{path:?}: {}. `redis-check-aof --fix` can remove its end",
            LoadError::Damaged(offset, DecodeError::Truncated)
        ));
    } else if is_cut_off {
        tracing::warn!("{path:?} ends in the middle of a command or transaction. Removing all after offset {offset}");
        let file = store.disk().open(path, OpenMode::Append).map_err(about(path))?;
        file.truncate(offset).map_err(about(path)).and_then(|()| sync_part(store.disk(), path, &*file))?;
    }
    tracing::info!("Loaded {path:?} in {:.3} seconds", (store.now() - start).as_secs_f64());
    Ok(position)
}

fn log_skipped(module_type: &str, key: Option<&[u8]>, db: DbIndex) {
    match key.map(<[u8]>::escape_ascii) {
        Some(key) => tracing::warn!("Skipped the key \"{key}\" in database {}, of the module type {module_type}", db.0),
        None => tracing::warn!("Skipped data of the module {module_type}"),
    }
}

struct Loader<'a> {
    store: &'a StoreHandle,
    config: &'a Config,
    source: Arc<dyn File>,
    total_bytes: u64,
    buffer: Vec<u8>,
    /// The offset of the buffer's start, and how much of the buffer has been used.
    base: u64,
    used: usize,
    /// Notices that the cores have yet to answer.
    in_flight: usize,
    last_progress: Instant,
    position: Position,
    /// Keys are built here and dropped, and the cores hear nothing.
    only_checks: bool,
    /// Where the commands that are being replayed start.
    replay_offset: u64,
}

impl<'a> Loader<'a> {
    fn new(store: &'a StoreHandle, config: &'a Config, source: Arc<dyn File>) -> std::io::Result<Self> {
        Ok(Loader {
            store,
            config,
            total_bytes: source.size()?,
            source,
            buffer: Vec::new(),
            base: 0,
            used: 0,
            in_flight: 0,
            last_progress: store.now(),
            position: Position::default(),
            only_checks: false,
            replay_offset: 0,
        })
    }

    /// Waits for the cores, whatever the result so far.
    async fn finish(mut self, mut result: Result<(), LoadError>) -> Result<(), LoadError> {
        while self.in_flight > 0 {
            result = result.and(self.wait_until_in_flight(self.in_flight - 1).await);
        }
        self.store.status().loading_bytes = None;
        result
    }

    fn unread(&self) -> &[u8] {
        &self.buffer[self.used..]
    }

    fn offset(&self) -> u64 {
        self.base + self.used as u64
    }

    fn damaged(&self, damage: DecodeError) -> LoadError {
        LoadError::Damaged(self.offset(), damage)
    }

    /// Reads more, and tells whether there was any. It reads as much again as is unread, so that measuring a huge value
    /// afresh each time stays linear.
    fn fill(&mut self) -> Result<bool, LoadError> {
        self.buffer.drain(..self.used);
        (self.base, self.used) = (self.offset(), 0);
        self.store.status().loading_bytes = (!self.only_checks).then_some((self.base, self.total_bytes));
        if !self.only_checks && self.store.now() - self.last_progress > PROGRESS_PERIOD {
            self.last_progress = self.store.now();
            tracing::info!("Loading: {} of {} MB", self.base >> 20, self.total_bytes >> 20);
        }
        let wanted = self.buffer.len().max(READ_BYTES);
        Ok(self.source.read_onto(&mut self.buffer, wanted)? > 0)
    }

    fn take<const N: usize>(&mut self) -> Result<[u8; N], LoadError> {
        while self.unread().len() < N && self.fill()? {}
        let bytes = *self.unread().first_chunk().ok_or(self.damaged(DecodeError::Truncated))?;
        self.used += N;
        Ok(bytes)
    }

    async fn wait_until_in_flight(&mut self, most: usize) -> Result<(), LoadError> {
        while self.in_flight > most {
            self.in_flight -= 1;
            self.store.done.receive().await.map_err(|(offset, damage)| LoadError::Damaged(offset, damage))?;
            if let Some(damage) = lock(&self.store.replay_failure).take() {
                return Err(LoadError::Replay(self.replay_offset, damage));
            }
        }
        Ok(())
    }

    async fn send(&mut self, core: usize, notice: Notice, in_flight_max: usize) -> Result<(), LoadError> {
        self.wait_until_in_flight(in_flight_max - 1).await?;
        self.store.host.notify(core, notice);
        self.in_flight += 1;
        Ok(())
    }

    /// Reads a whole file. One of a log has a snapshot, commands, or the one and then the other.
    async fn contents(&mut self, is_of_log: bool, keeps_expired: bool) -> Result<(), LoadError> {
        self.fill()?;
        if !is_of_log || Version::parse(self.unread()).is_ok() {
            self.snapshot(keeps_expired).await?;
        }
        if is_of_log { self.commands().await } else { Ok(()) }
    }

    /// Reads an RDB file.
    async fn snapshot(&mut self, keeps_expired: bool) -> Result<(), LoadError> {
        let header = self.take::<{ Version::HEADER_BYTES }>()?;
        let version = Version::parse(&header).map_err(|damage| LoadError::Damaged(0, damage))?;
        let mut origin = version;
        let placement = Placement::new(self.config);
        let new_chunk = |db| LoadChunk {
            db,
            version,
            records: Vec::new(),
            offsets: Vec::new(),
            keeps_expired,
            built: BuiltKey::default(),
        };
        let mut chunks: Vec<LoadChunk> = placement.shards().map(|_| new_chunk(DbIndex(0))).collect();
        let (mut db, mut checksum, mut summed) = (DbIndex(0), rdb::checksum(), self.used);
        let (mut libraries, mut key_count, mut position) = (Vec::new(), 0, Position::default());
        checksum.update(&header);
        loop {
            let (offset, unread) = (self.offset(), self.unread());
            let mut records = Records::new(unread, version)
                .with_long_values(LONG_VALUE_BYTES)
                .skipping_modules(self.config.rdb_skip_unknown_modules);
            let record = records.next_record();
            let (mut len, mut full) = (unread.len() - records.rest().len(), None);
            match record {
                Ok(Record::Key(key)) if self.only_checks => _ = key.decode().map_err(|damage| self.damaged(damage))?,
                Ok(Record::Key(key)) => {
                    let shard = placement.shard_of(&key.key).index();
                    let chunk = &mut chunks[shard];
                    if chunk.db != db || chunk.records.len() >= CHUNK_BYTES {
                        full = Some((shard, std::mem::replace(chunk, new_chunk(db))));
                    }
                    chunk.records.extend_from_slice(&unread[..len]);
                    chunk.offsets.push(offset);
                    key_count += 1;
                }
                Ok(Record::Long(value)) => {
                    let shard = placement.shard_of(value.key()).index();
                    self.used += std::mem::take(&mut len);
                    let sum = |bytes: &[u8]| checksum.update(&bytes[std::mem::take(&mut summed)..]);
                    let built = self.long_value(*value, offset, keeps_expired, sum)?;
                    full = built.map(|built| (shard, LoadChunk { built, ..new_chunk(db) }));
                    key_count += 1;
                }
                Ok(Record::Select(number)) if number < self.config.databases as u64 => db = DbIndex(number as u32),
                Ok(Record::Select(number)) => return Err(self.damaged(beyond_databases(number))),
                Ok(Record::Library(source)) => {
                    check_library(&source, &|| self.store.now()).map_err(|damage| self.damaged(damage))?;
                    encode_request(&mut libraries, [&b"FUNCTION"[..], b"LOAD", b"REPLACE", &source])
                }
                Ok(Record::Field(name, value)) => {
                    origin.read_field(&name, &value);
                    position.read(&name, &value, self.config.databases);
                }
                Ok(Record::Skipped { module_type, key }) if !self.only_checks => {
                    log_skipped(&module_type, key.as_deref(), db)
                }
                Ok(Record::Hint | Record::Skipped { .. }) => {}
                Ok(Record::End) => break self.used += len,
                Err(damage) => {
                    checksum.update(&self.buffer[std::mem::take(&mut summed)..self.used]);
                    if damage != DecodeError::Truncated || !self.fill()? {
                        return Err(self.damaged(damage));
                    }
                }
            }
            self.used += len;
            if let Some((shard, chunk)) = full {
                self.wait_for_spilling();
                self.send(shard, Notice::Load(chunk), CHUNKS_IN_FLIGHT_PER_SHARD * chunks.len()).await?;
            }
        }
        checksum.update(&self.buffer[summed..self.used]);
        if version.has_checksum() {
            // Zero means that none was computed.
            let (offset, stored) = (self.offset(), u64::from_le_bytes(self.take()?));
            if self.config.rdbchecksum && stored != 0 && stored != checksum.finalize() {
                return Err(LoadError::Damaged(offset, DecodeError::Malformed("the checksum is wrong")));
            }
        }
        if self.only_checks {
            return Ok(());
        }
        for (shard, chunk) in chunks.into_iter().enumerate() {
            // Every shard gets one, and so learns the dialect.
            self.send(shard, Notice::Load(LoadChunk { version: origin, ..chunk }), usize::MAX).await?;
        }
        self.send(0, Notice::Replay(libraries), 1).await?;
        self.store.status().loaded_keys += key_count;
        self.position = position;
        Ok(())
    }

    /// Builds a list or a stream as it reads on, so that its middle is compressed and spilled meanwhile. `sum` is shown
    /// the used part of the buffer before that is dropped. Gives nothing for a key that is not to be kept.
    fn long_value(
        &mut self,
        mut value: LongValue,
        offset: u64,
        keeps_expired: bool,
        mut sum: impl FnMut(&[u8]),
    ) -> Result<Option<BuiltKey>, LoadError> {
        let (gauges, now_ms) = (self.store.gauges(), self.store.host.unix_time().as_millis() as u64);
        let is_kept = !self.only_checks && (keeps_expired || value.deadline_ms.is_none_or(|ms| ms >= now_ms));
        let rules = CoolingRules::new(self.config, gauges.memory_limit_bytes(self.config));
        // No gauge counts its plain chunks yet, so under a limit it has few.
        let cooling = rules.cooling(&gauges.spilling.store, rules.spills);
        loop {
            let (len, entry) = value.read(self.unread()).map_err(|damage| LoadError::Damaged(offset, damage))?;
            self.used += len;
            if let Some(entry) = entry {
                let is_empty = entry.type_name() == "list" && entry.as_object().is_some_and(|list| list.is_empty());
                return Ok((is_kept && !is_empty).then(|| BuiltKey::new(offset, entry)));
            }
            if is_kept {
                value.cool(&cooling)
            } else {
                value.forget()
            }
            self.wait_for_spilling();
            sum(&self.buffer[..self.used]);
            if !self.fill()? {
                return Err(LoadError::Damaged(offset, DecodeError::Truncated));
            }
        }
    }

    /// Reading goes no faster than the spill file takes what does not fit in memory.
    fn wait_for_spilling(&self) {
        let gauges = self.store.gauges();
        loop {
            if gauges.spilling.store.wants_to_spill(gauges.bytes_to_spill()) {
                gauges.spilling.store.wake_owner();
            }
            if self.only_checks || !gauges.is_waiting_for_disk() {
                return;
            }
            self.store.host.sleep(Duration::from_millis(1));
        }
    }

    /// Replays the rest as commands. What is unread afterwards was cut off.
    async fn commands(&mut self) -> Result<(), LoadError> {
        let (mut check, mut commands) = (self.store.replay_check(self.config, Source::Log), Vec::new());
        encode_request(&mut commands, ["SELECT", "0"]);
        loop {
            let start = self.offset();
            let checked = aof::whole_blocks(self.unread(), |args| check.check(args).map(drop), &mut commands);
            self.used += checked.map_err(|(offset, damage)| LoadError::Damaged(start + offset as u64, damage))?;
            self.send(0, Notice::Replay(std::mem::take(&mut commands)), 1).await?;
            self.replay_offset = start;
            if !self.fill()? {
                return Ok(());
            }
        }
    }
}
