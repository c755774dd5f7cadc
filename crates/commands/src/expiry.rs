//! The ways to write a deadline, and what setting one does.

use hawker_keyspace::{EventClasses, KeyHandle};

use crate::{CommandError, CommandResult, integer};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TimeFormat {
    Seconds,
    Ms,
    UnixSeconds,
    UnixMs,
}

impl TimeFormat {
    pub const KEYWORDS: &[(&str, TimeFormat)] =
        &[("ex", Self::Seconds), ("px", Self::Ms), ("exat", Self::UnixSeconds), ("pxat", Self::UnixMs)];

    pub(crate) fn unit_ms(self) -> i64 {
        if matches!(self, Self::Seconds | Self::UnixSeconds) { 1000 } else { 1 }
    }

    pub(crate) fn origin_ms(self, now_ms: u64) -> u64 {
        if matches!(self, Self::Seconds | Self::Ms) { now_ms } else { 0 }
    }

    /// The Unix time in milliseconds, unless that overflows.
    pub fn to_ms(self, time: i64, now_ms: u64) -> Option<i64> {
        time.checked_mul(self.unit_ms())?.checked_add_unsigned(self.origin_ms(now_ms))
    }

    /// A deadline in this format, rounded to the nearest unit.
    pub fn express(self, deadline_ms: u64, now_ms: u64) -> u64 {
        let unit_ms = self.unit_ms() as u64;
        (deadline_ms.saturating_sub(self.origin_ms(now_ms)) + unit_ms / 2) / unit_ms
    }
}

/// What a command's options say about a deadline.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Lifetime {
    Limited(TimeFormat),
    Keep,
    Persist,
}

/// The deadline that the time after EX or its like stands for.
pub(crate) fn parse_deadline_ms(
    format: TimeFormat,
    time: &[u8],
    now_ms: u64,
    command: &'static str,
) -> CommandResult<u64> {
    let deadline_ms = Some(integer(time)?).filter(|&time| time > 0).and_then(|time| format.to_ms(time, now_ms));
    Ok(deadline_ms.ok_or(CommandError::InvalidExpireTime(command))? as u64)
}

/// Gives an existing key a deadline, or removes the key if that has come.
pub(crate) fn expire(handle: &mut KeyHandle, deadline_ms: i64) {
    if handle.has_passed(deadline_ms) {
        handle.delete();
    } else {
        handle.set_deadline_ms(Some(deadline_ms as u64));
        handle.notify(EventClasses::GENERIC, "expire");
        handle.log("PEXPIREAT", |effect| effect.number(deadline_ms));
    }
}

/// Clears a key's deadline, and tells whether it had one.
pub(crate) fn persist(handle: &mut KeyHandle) -> bool {
    let had_deadline = handle.deadline_ms().is_some();
    if had_deadline {
        handle.set_deadline_ms(None);
        handle.notify(EventClasses::GENERIC, "persist");
        handle.log("PERSIST", |effect| effect);
    }
    had_deadline
}
