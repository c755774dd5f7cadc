//! Which figures of every core a command needs, when it has to be answered inside a shard's step.

use crate::is;

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct ReportParts: u8 {
        const COUNTS = 1;
        /// The histograms, which are large. They come only with the counts.
        const LATENCY = 2;
        /// The entries of SLOWLOG and COMMANDLOG.
        const LOGS = 4;
    }
}

impl ReportParts {
    /// What a command that is made of some of these words might need.
    pub fn named_by<'a>(words: impl IntoIterator<Item = &'a [u8]>) -> ReportParts {
        let parts_of = |word| match word {
            _ if is(word, "info") || is(word, "memory") => ReportParts::COUNTS,
            _ if is(word, "latencystats") || is(word, "all") || is(word, "everything") => ReportParts::LATENCY,
            _ if is(word, "slowlog") || is(word, "commandlog") => ReportParts::LOGS,
            _ => ReportParts::empty(),
        };
        words.into_iter().map(parts_of).collect()
    }
}
