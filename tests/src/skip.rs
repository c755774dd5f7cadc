//! What a test does when the machine lacks something that it needs. Rust's test runner cannot be told of a skip.

use std::fs::OpenOptions;
use std::io::{self, Write};
use std::{env, thread};

/// Passes `is_present` on. If that is false, the calling test is reported as skipped, and should return.
///
/// `HAWKER_TEST_SKIPS` is `forbid`, which fails the test instead, or names a file that collects the reports.
#[must_use = "the test should end if this is false"]
#[track_caller]
pub fn has_or_skips(is_present: bool, reason: &str) -> bool {
    if is_present {
        return true;
    }
    let report = format!("SKIPPED {}: {reason}\n", thread::current().name().unwrap_or("a test"));
    match env::var_os("HAWKER_TEST_SKIPS") {
        Some(word) if word == "forbid" => panic!("no test may be skipped here, but {reason}"),
        Some(path) => OpenOptions::new().create(true).append(true).open(path).unwrap().write_all(report.as_bytes()),
        // The runner would hide what `eprint!` prints.
        None => io::stderr().write_all(report.as_bytes()),
    }
    .unwrap();
    false
}
