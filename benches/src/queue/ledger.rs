//! The record of jobs, which proves that each is delivered exactly once.

use std::io::{Error, Result};
use std::time::Instant;

const JOB_BYTES: usize = 64;
const NUMBER_BYTES: usize = 20;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Pushed {
    /// When it should have been sent, which is earlier than it was if anything stalled.
    pub due: Instant,
    pub producer: usize,
}

/// By job number. A delivered job leaves `None`.
#[derive(Default)]
pub struct Ledger(Vec<Option<Pushed>>);

impl Ledger {
    /// Returns the job's bytes.
    pub fn add(&mut self, pushed: Pushed) -> [u8; JOB_BYTES] {
        self.0.push(Some(pushed));
        bytes_of(self.0.len() - 1)
    }

    pub fn deliver(&mut self, job: &[u8]) -> Result<Pushed> {
        let number = job.get(..NUMBER_BYTES).and_then(|digits| str::from_utf8(digits).ok()?.parse::<usize>().ok());
        let Some(number) = number.filter(|&number| number < self.0.len() && job == bytes_of(number)) else {
            return Err(Error::other(format!("a job that was never pushed came: {}", job.escape_ascii())));
        };
        self.0[number].take().ok_or_else(|| Error::other(format!("job {number} was delivered twice")))
    }

    pub fn undelivered_count(&self) -> usize {
        self.0.iter().flatten().count()
    }
}

fn bytes_of(mut number: usize) -> [u8; JOB_BYTES] {
    let mut job = [b'x'; JOB_BYTES];
    for digit in job[..NUMBER_BYTES].iter_mut().rev() {
        *digit = b'0' + (number % 10) as u8;
        number /= 10;
    }
    job
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_job_is_delivered_once_and_intact() {
        let (mut ledger, pushed) = (Ledger::default(), Pushed { due: Instant::now(), producer: 3 });
        let [first, second] = [ledger.add(pushed), ledger.add(pushed)];
        assert_eq!(ledger.deliver(&second).unwrap(), pushed);
        assert_eq!(ledger.deliver(&second).unwrap_err().to_string(), "job 1 was delivered twice");
        for stranger in [&first[..JOB_BYTES - 1], &bytes_of(2), b""] {
            assert!(ledger.deliver(stranger).unwrap_err().to_string().contains("never pushed"));
        }
        assert_eq!(ledger.undelivered_count(), 1);
    }
}
