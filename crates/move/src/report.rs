//! What the operator is told: results on standard output, and progress on standard error.

use std::fmt::Display;
use std::io::{self, Write};
use std::time::{Duration, Instant};

const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);

pub struct Report {
    findings: usize,
    last_progress: Instant,
}

/// A key or another name of a user's, on one line.
pub fn quoted(bytes: &[u8]) -> String {
    format!("\"{}\"", bytes.escape_ascii())
}

impl Report {
    pub fn new() -> Report {
        Report { findings: 0, last_progress: Instant::now() }
    }

    pub fn note(&self, line: impl Display) {
        // The reader may have seen enough, as `head` has.
        let _ = writeln!(io::stdout(), "{line}");
    }

    pub fn finding(&mut self, line: impl Display) {
        self.findings += 1;
        self.note(format_args!("! {line}"));
    }

    /// Says how far the job has come, at most once a second.
    pub fn progress(&mut self, what: impl Display, done: u64, total: u64) {
        if self.last_progress.elapsed() >= PROGRESS_INTERVAL {
            self.last_progress = Instant::now();
            let _ = writeln!(io::stderr(), "{what}: {done} of about {total} keys, {} findings", self.findings);
        }
    }

    /// Gives the number of findings.
    pub fn finish(self) -> usize {
        match self.findings {
            0 => self.note("No findings."),
            1 => self.note("1 finding."),
            count => self.note(format_args!("{count} findings.")),
        }
        self.findings
    }
}
