//! Making a filter, from its measures or from the chunks of another.

use hawker_collections::Bloom;
use hawker_collections::bloom::{BadChunk, Growth, Layout, Shape};
use hawker_config::Config;
use hawker_keyspace::EffectWords;
use hawker_resp::format_double;

use crate::number::parse_double;
use crate::prelude::*;
use crate::{BloomError, Room};

/// A higher rate is taken as this.
const ERROR_RATE_MAX: f64 = 0.25;
const CAPACITY_MAX: i64 = 1 << 30;
const EXPANSION_MAX: i64 = 32_768;

/// What a new filter is to be.
#[derive(Clone, Copy)]
pub(super) struct Plan {
    pub capacity: u64,
    pub error_rate: f64,
    pub expansion: u32,
    pub is_non_scaling: bool,
}

pub(super) fn error_rate(word: &[u8]) -> Result<f64, BloomError> {
    let rate = parse_double(word).ok_or(BloomError::BadErrorRate)?;
    if rate > 0.0 && rate < 1.0 { Ok(rate) } else { Err(BloomError::ErrorRateOutOfRange) }
}

pub(super) fn capacity(word: &[u8]) -> Result<u64, BloomError> {
    match integer(word).map_err(|_| BloomError::BadCapacity)? {
        capacity @ 1..=CAPACITY_MAX => Ok(capacity as u64),
        _ => Err(BloomError::CapacityOutOfRange),
    }
}

pub(super) fn expansion(word: &[u8]) -> Result<u32, BloomError> {
    match integer(word).map_err(|_| BloomError::BadExpansion)? {
        expansion @ 0..=EXPANSION_MAX => Ok(expansion as u32),
        _ => Err(BloomError::ExpansionOutOfRange),
    }
}

impl Plan {
    pub fn usual(config: &Config) -> Plan {
        let (capacity, error_rate, expansion) =
            (config.bf_initial_size, config.bf_error_rate, config.bf_expansion_factor);
        Plan { capacity, error_rate, expansion, is_non_scaling: false }
    }

    fn growth(self) -> Growth {
        Growth { expansion: self.expansion, scales: !self.is_non_scaling && self.expansion > 0 }
    }

    pub fn build(self, room: &mut Room) -> CommandResult<Bloom> {
        let shape = Shape::first(self.capacity, self.error_rate.min(ERROR_RATE_MAX), self.growth());
        let shape = shape.ok_or(BloomError::TooLarge)?;
        room.take(shape.heap_bytes())?;
        Ok(Bloom::new(shape, self.growth()))
    }

    /// The options of BF.INSERT that make the same filter under any settings.
    pub fn write_options<'w, 'b>(self, effect: &'w mut EffectWords<'b>) -> &'w mut EffectWords<'b> {
        effect.word("CAPACITY").number(self.capacity).word("ERROR").word(format_double(self.error_rate));
        self.write_growth(effect)
    }

    fn write_growth<'w, 'b>(self, effect: &'w mut EffectWords<'b>) -> &'w mut EffectWords<'b> {
        if self.is_non_scaling && self.expansion > 0 {
            effect.word("NONSCALING")
        } else {
            effect.word("EXPANSION").number(self.expansion)
        }
    }
}

pub fn reserve(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    if args.len() > 7 {
        return Err(CommandError::Arity("bf.reserve"));
    }
    let mut plan = Plan {
        error_rate: error_rate(args.at(2))?,
        capacity: capacity(args.at(3))?,
        ..Plan::usual(db.environment.config)
    };
    // As in Redis, other words are passed over.
    let place_of = |keyword| (4..args.len()).find(|&place| is(args.at(place), keyword));
    plan.is_non_scaling = place_of("nonscaling").is_some();
    if let Some(place) = place_of("expansion") {
        let expansion = expansion(args.get(place + 1).ok_or(BloomError::NoExpansion)?);
        if plan.is_non_scaling && !matches!(expansion, Ok(0) | Err(BloomError::BadExpansion)) {
            return Err(BloomError::ExpansionWithoutScaling.into());
        }
        plan.expansion = expansion?;
    }
    if db.peek_object::<Bloom>(args.at(1))?.is_some() {
        return Err(BloomError::KeyExists.into());
    }
    let bloom = plan.build(&mut Room::of(db))?;
    let mut key = db.handle(args.at(1));
    key.set_object(bloom);
    key.log("BF.RESERVE", |effect| plan.write_growth(effect.word(args.at(2)).word(args.at(3))));
    key.notify(EventClasses::MODULE, "bloom.reserve");
    reply.ok();
    Ok(())
}

/// A chunk's cursor is one more than the offset of its end, and the header's is 1.
pub fn loadchunk(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let (cursor, chunk) = (integer(args.at(2)).map_err(|_| BloomError::BadLoadCursor)?, args.at(3));
    let mut room = Room::of(db);
    let mut key = db.handle(args.at(1));
    if !key.exists() && cursor == 1 {
        let layout = Layout::parse(chunk).ok_or(BloomError::BadData)?;
        room.take(layout.heap_bytes())?;
        key.set_object(layout.build());
        key.notify(EventClasses::MODULE, "bloom.load");
    } else {
        let mut bloom = key.edit::<Bloom>()?.ok_or(BloomError::NoKey)?;
        let end = usize::try_from(cursor).ok().filter(|&end| end >= chunk.len().max(1)).ok_or(BloomError::BadData)?;
        let offset = (end - chunk.len()).checked_sub(1).ok_or(BloomError::BadOffset)?;
        bloom.check_chunk(offset, chunk.len()).map_err(|fault| match fault {
            BadChunk::Offset => BloomError::BadOffset,
            BadChunk::Length => BloomError::LongChunk,
        })?;
        bloom.write_chunk(offset, chunk);
        bloom.notify(EventClasses::MODULE, "bloom.load");
    }
    reply.ok();
    Ok(())
}
