//! The trimming that XADD and XTRIM share.

use hawker_collections::cold::{Held, Unreadable, Wanted};
use hawker_collections::stream::{BlockLimits, Stream, StreamId, Threshold, Trim};
use hawker_keyspace::{Edit, EffectWords};

use super::deletion::{References, acknowledge_everywhere};
use super::producers::Sender;
use super::{ids, limit};
use crate::cold_reads::hold;
use crate::prelude::*;

/// The most entries that `~` removes at once, with blocks of the usual size.
const DEFAULT_LIMIT: usize = 10_000;

/// The options, as far as they have been read.
#[derive(Default)]
pub struct Trimming {
    threshold: Option<Threshold>,
    is_approximate: bool,
    limit: Option<usize>,
    references: Option<References>,
}

/// A trim whose options agree.
#[derive(Clone, Copy)]
pub struct Plan {
    threshold: Threshold,
    trim: Trim,
    references: References,
}

/// What a trim did. How much `~` removes depends on how the entries are stored, so the log gives the outcome.
#[derive(Clone, Copy)]
pub struct Trimmed {
    pub count: usize,
    /// If older entries were left because a group needs them, an id just above the last one removed.
    gaps_end: Option<StreamId>,
}

pub fn block_limits(db: &Context) -> BlockLimits {
    let config = db.environment.config;
    BlockLimits { entries: config.stream_node_max_entries as usize, bytes: config.stream_node_max_bytes as usize }
}

impl Trimming {
    /// Reads one option, and tells whether `word` began one.
    pub fn accept(&mut self, word: &[u8], words: &mut Words) -> CommandResult<bool> {
        let count = |words: &mut Words, name| {
            usize::try_from(words.integer()?).map_err(|_| CommandError::NegativeTrimArgument(name))
        };
        if References::accept(&mut self.references, word) {
            return Ok(true);
        } else if words.rest().is_empty() {
            return Ok(false);
        } else if is(word, "limit") {
            self.limit = Some(count(words, "LIMIT")?);
        } else if is(word, "maxlen") || is(word, "minid") {
            if self.threshold.is_some() {
                return Err(CommandError::TwoTrimStrategies);
            }
            self.is_approximate = words.rest().len() > 1 && !words.accept("=") && words.accept("~");
            self.threshold = Some(if is(word, "maxlen") {
                Threshold::MaxLen(count(words, "MAXLEN")?)
            } else {
                Threshold::MinId(ids::parse(words.value()?)?)
            });
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    /// There is none without a threshold.
    pub fn plan(&self, db: &Context) -> CommandResult<Option<Plan>> {
        let blocks = block_limits(db);
        let trim = match self.limit {
            // Redis logs `~` as `=` with the outcome, and leaves the LIMIT standing.
            Some(_) if db.is_replaying() && !self.is_approximate => Trim::Exact,
            Some(1..) if self.threshold.is_none() => return Err(CommandError::LimitWithoutStrategy),
            Some(_) if !self.is_approximate => return Err(CommandError::LimitWithoutTilde),
            None if !self.is_approximate => Trim::Exact,
            Some(count) => Trim::WholeBlocks { limit: limit(count as i64) },
            None if blocks.entries == 0 => Trim::WholeBlocks { limit: DEFAULT_LIMIT },
            None => Trim::WholeBlocks { limit: blocks.entries.min(10_000) * 100 },
        };
        let references = self.references.unwrap_or(References::Keep);
        Ok(self.threshold.map(|threshold| Plan { threshold, trim, references }))
    }
}

impl Plan {
    /// Keeps at hand the chunk in which the trim will end, once so many entries have been `added`.
    pub fn hold(self, stream: &Stream, added: usize) -> CommandResult<Option<Held>> {
        let log = &stream.log;
        hold(log.has_cold_chunks(), |wanted| log.want_for_trim(self.threshold, self.trim, added, false, wanted))
    }

    /// Gives nothing if no entry was removed. A trim that minds the groups reads every chunk on its way, and ends at one
    /// that cannot be read.
    pub fn run(self, stream: &mut Edit<Stream>) -> (Option<Trimmed>, Option<Unreadable>) {
        let Plan { threshold, trim, references } = self;
        let (outcome, gaps_end) = match references {
            References::Keep => (stream.log.trim(threshold, trim), None),
            References::Delete => {
                let mut removed = Vec::new();
                let outcome = stream.log.trim_where(threshold, trim, StreamId::MAX, |id| {
                    removed.push(id);
                    true
                });
                acknowledge_everywhere(stream, &removed);
                (outcome, None)
            }
            References::Await => {
                let (outcome, last) = stream.trim_acknowledged(threshold, trim);
                let has_gaps = !stream.is_empty() && stream.log.first_id() < last;
                (outcome, has_gaps.then(|| last.successor().unwrap_or(last)))
            }
        };
        ((outcome.count > 0).then_some(Trimmed { count: outcome.count, gaps_end }), outcome.failure)
    }
}

impl Trimmed {
    /// Adds the options that repeat this trim, in a form that every server knows if there is one.
    pub fn log(self, effect: &mut EffectWords, stream: &Stream) {
        match self.gaps_end {
            Some(end) => effect.words([b"ACKED", b"MINID"]).word(ids::text(end)),
            None => effect.word("MAXLEN").number(stream.len()),
        };
    }
}

pub fn xtrim(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let (mut trimming, mut words) = (Trimming::default(), Words::from(args, 2));
    while let Some(word) = words.next() {
        if !trimming.accept(word, &mut words)? {
            return Err(CommandError::Syntax);
        }
    }
    if trimming.threshold.is_none() && trimming.limit.is_none_or(|limit| limit == 0) {
        return Err(CommandError::NoTrimStrategy);
    }
    let plan = trimming.plan(db)?.ok_or(CommandError::LimitWithoutStrategy)?;
    let Some(mut stream) = db.write::<Stream>(args.at(1))? else {
        reply.integer(0);
        return Ok(());
    };
    let _held = plan.hold(&stream, 0)?;
    let (trimmed, failure) = plan.run(&mut stream);
    if let Some(trimmed) = trimmed {
        stream.log("XTRIM", |effect, stream| {
            trimmed.log(effect, stream);
            effect
        });
    }
    stream.conclude(trimmed.is_some(), EventClasses::STREAM, "xtrim");
    reply.integer(trimmed.map_or(0, |trimmed| trimmed.count));
    failure.map_or(Ok(()), |failure| Err(failure.into()))
}

/// For XTRIM, and for XADD, which has `added` an entry by then.
pub fn forecast(args: Args, added: usize, stream: &Stream, wanted: &mut Wanted) -> CommandResult {
    let (mut trimming, mut words) = (Trimming::default(), Words::from(args, 2));
    while let Some(word) = words.next()
        && (is(word, "nomkstream")
            || trimming.accept(word, &mut words)?
            || Sender::accept(&mut None, word, &mut words)?)
    {}
    if let Some(threshold) = trimming.threshold {
        let asks = trimming.references.is_some_and(|references| references != References::Keep);
        let limit = trimming.limit.map_or(DEFAULT_LIMIT, |count| limit(count as i64));
        let trim = if trimming.is_approximate { Trim::WholeBlocks { limit } } else { Trim::Exact };
        stream.log.want_for_trim(threshold, trim, added, asks, wanted);
    }
    Ok(())
}
