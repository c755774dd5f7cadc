//! Idempotent producers, whose entries are added once however often they are sent.

use std::borrow::Cow;

use hawker_collections::stream::{Idempotence, IdempotenceLimits, Stream, StreamId};
use hawker_keyspace::EffectWords;
use xxhash_rust::xxh3::Xxh3Default;

use super::ids;
use crate::prelude::*;

/// XIDMPRECORD may name an entry whose time is already up. Redis forgets such an id only with its next sweep.
const RECORD_KEPT_MS: u64 = 1000;

/// XADD's IDMP or IDMPAUTO.
#[derive(Clone, Copy)]
pub struct Sender<'a> {
    producer: &'a [u8],
    /// The producer's own id for the entry, unless the fields stand for that.
    name: Option<&'a [u8]>,
}

impl<'a> Sender<'a> {
    /// Reads the option, and tells whether `word` began it.
    pub fn accept(sender: &mut Option<Sender<'a>>, word: &[u8], words: &mut Words<'a>) -> CommandResult<bool> {
        let is_automatic = is(word, "idmpauto") && !words.rest().is_empty();
        let is_named = is(word, "idmp") && words.rest().len() > 1;
        if !is_automatic && !is_named {
            return Ok(false);
        } else if sender.is_some() {
            return Err(CommandError::InvalidIdempotence("IDMP/IDMPAUTO specified multiple times"));
        }
        let (producer, name) = (words.value()?, if is_automatic { None } else { Some(words.value()?) });
        *sender = Some(Sender { producer, name });
        match (producer, name) {
            ([], None) => Err(CommandError::InvalidIdempotence("IDMPAUTO requires a non-empty producer ID")),
            ([], _) => Err(CommandError::InvalidIdempotence("IDMP requires a non-empty producer ID")),
            (_, Some([])) => Err(CommandError::InvalidIdempotence("IDMP requires a non-empty idempotent ID")),
            _ => Ok(true),
        }
    }

    pub fn identify(self, fields: Args) -> Message<'a> {
        Message { sender: self, name: self.name.map_or_else(|| digest(fields).to_vec().into(), Cow::from) }
    }
}

/// An entry, as its producer knows it.
pub struct Message<'a> {
    sender: Sender<'a>,
    name: Cow<'a, [u8]>,
}

impl Message<'_> {
    pub fn earlier_id(&self, stream: &Stream) -> Option<StreamId> {
        stream.idempotence.as_ref()?.find(self.sender.producer, &self.name)
    }

    pub fn record(&self, state: &mut Idempotence, id: StreamId) {
        state.record(self.sender.producer, &self.name, id);
        state.added += 1;
    }

    pub fn log(&self, effect: &mut EffectWords) {
        let option = if self.sender.name.is_some() { "IDMP" } else { "IDMPAUTO" };
        effect.word(option).word(self.sender.producer).words(self.sender.name);
    }
}

/// The id that stands for these fields, in any order. It is Redis's, since files and replicas carry it.
fn digest(fields: Args) -> [u8; 16] {
    let (mut sums, mut xors) = ([0u64; 2], [0u64; 2]);
    for (name, value) in fields.pairs() {
        let mut hasher = Xxh3Default::new();
        [name, &(name.len() as u64).to_le_bytes(), value].into_iter().for_each(|part| hasher.update(part));
        let hash = hasher.digest128();
        for (half, bits) in [hash as u64, (hash >> 64) as u64].into_iter().enumerate() {
            (sums[half], xors[half]) = (sums[half].wrapping_add(bits), xors[half] ^ bits);
        }
    }
    let (low, high) = (sums[0] ^ xors[1].rotate_left(1), sums[1] ^ xors[0].rotate_left(1));
    (u128::from(high) << 64 | u128::from(low)).to_le_bytes()
}

/// The limits that a stream takes when it first needs any.
pub fn default_limits(db: &Context) -> IdempotenceLimits {
    let config = db.environment.config;
    IdempotenceLimits { duration_s: config.stream_idmp_duration as u32, ids: config.stream_idmp_maxsize as u32 }
}

pub fn state_of(stream: &mut Stream, defaults: IdempotenceLimits) -> &mut Idempotence {
    stream.idempotence.get_or_insert_with(|| Box::new(Idempotence::new(defaults)))
}

pub fn xcfgset(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let defaults = default_limits(db);
    let mut stream = db.write::<Stream>(args.at(1))?.ok_or(CommandError::NoSuchKey)?;
    let (mut duration_s, mut ids, mut words) = (None, None, Words::from(args, 2));
    while let Some(word) = words.next() {
        let (limit, option, most, unit) = match word {
            _ if words.rest().is_empty() => return Err(CommandError::Syntax),
            _ if is(word, "idmp-duration") => {
                (&mut duration_s, "IDMP-DURATION", IdempotenceLimits::MAX.duration_s, "seconds")
            }
            _ if is(word, "idmp-maxsize") => (&mut ids, "IDMP-MAXSIZE", IdempotenceLimits::MAX.ids, "entries"),
            _ => return Err(CommandError::Syntax),
        };
        if limit.is_some() {
            return Err(CommandError::RepeatedStreamLimit(option));
        }
        let value = u32::try_from(words.integer()?).ok().filter(|value| (1..=most).contains(value));
        *limit = Some(value.ok_or_else(|| {
            CommandError::StreamLimitRange(format!("{option} must be between 1 and {most} {unit}").into())
        })?);
    }
    duration_s.or(ids).ok_or(CommandError::NoStreamLimit)?;
    let old = stream.idempotence.as_ref().map_or(defaults, |state| state.limits());
    let new = IdempotenceLimits { duration_s: duration_s.unwrap_or(old.duration_s), ids: ids.unwrap_or(old.ids) };
    if new != old {
        state_of(&mut stream, defaults).set_limits(new);
        stream.unchanged();
        stream.changed_quietly();
    }
    reply.ok();
    Ok(())
}

pub fn xidmprecord(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let (producer, name, id) = (args.at(2), args.at(3), ids::parse(args.at(4))?);
    if producer.is_empty() || name.is_empty() {
        return Err(CommandError::EmptyProducerId(if producer.is_empty() { "producer" } else { "idempotent" }));
    }
    let (defaults, now_ms, is_replaying) = (default_limits(db), db.now_ms(), db.is_replaying());
    let mut stream = db.write::<Stream>(args.at(1))?.ok_or(CommandError::NoSuchKey)?;
    stream.log.get(id, |_| ())?.ok_or(CommandError::NoSuchEntry)?;
    let message = Sender { producer, name: Some(name) }.identify(Args::default());
    match message.earlier_id(&stream) {
        Some(earlier) if earlier == id => {}
        // The server that wrote the log may have forgotten the id sooner.
        Some(_) if !is_replaying => return Err(CommandError::ProducerIdTaken),
        _ => {
            let state = state_of(&mut stream, defaults);
            message.record(state, id);
            if id.ms.saturating_add(u64::from(state.limits().duration_s) * 1000) <= now_ms {
                state.kept_until_ms = now_ms + RECORD_KEPT_MS;
            }
            stream.unchanged();
            stream.changed_quietly();
        }
    }
    reply.ok();
    Ok(())
}
