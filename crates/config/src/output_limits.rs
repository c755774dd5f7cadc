//! The value of `client-output-buffer-limit`.

use crate::InvalidValue;
use crate::syntax::{Syntax, parse_memory};

/// How much unsent output a client may have. A limit of 0 bytes is no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OutputLimit {
    /// The client is dropped on reaching this.
    pub hard_bytes: u64,
    /// The client is dropped after staying above this for `soft_seconds`.
    pub soft_bytes: u64,
    pub soft_seconds: u64,
}

/// The limit for each class of client.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutputLimits {
    pub normal: OutputLimit,
    pub replica: OutputLimit,
    pub pubsub: OutputLimit,
}

impl Default for OutputLimits {
    fn default() -> Self {
        Self {
            normal: OutputLimit::default(),
            replica: OutputLimit { hard_bytes: 256 << 20, soft_bytes: 64 << 20, soft_seconds: 60 },
            pubsub: OutputLimit { hard_bytes: 32 << 20, soft_bytes: 8 << 20, soft_seconds: 60 },
        }
    }
}

pub(crate) struct LimitsByClass;

impl Syntax<OutputLimits> for LimitsByClass {
    fn parse(&self, text: &str, current: &OutputLimits) -> Result<OutputLimits, InvalidValue> {
        let words: Vec<_> = text.split_whitespace().collect();
        let (groups @ [_, ..], []) = words.as_chunks() else {
            return Err("Wrong number of arguments in buffer limit configuration.".into());
        };
        let mut limits = *current;
        for [class, hard, soft, seconds] in groups {
            let limit = match class.to_ascii_lowercase().as_str() {
                "normal" => &mut limits.normal,
                "replica" | "slave" => &mut limits.replica,
                "pubsub" => &mut limits.pubsub,
                _ => return Err("Invalid client class specified in buffer limit configuration.".into()),
            };
            let (Some(hard_bytes), Some(soft_bytes), Ok(seconds)) =
                (parse_memory(hard), parse_memory(soft), seconds.parse::<u32>())
            else {
                return Err("Error in hard, soft or soft_seconds setting in buffer limit configuration.".into());
            };
            *limit = OutputLimit { hard_bytes, soft_bytes, soft_seconds: seconds.into() };
        }
        Ok(limits)
    }

    fn print(&self, value: &OutputLimits) -> String {
        [("normal", value.normal), ("slave", value.replica), ("pubsub", value.pubsub)]
            .map(|(class, limit)| format!("{class} {} {} {}", limit.hard_bytes, limit.soft_bytes, limit.soft_seconds))
            .join(" ")
    }
}
