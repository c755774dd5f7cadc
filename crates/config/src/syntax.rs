//! How each type of value is read and shown.

use std::fmt::Display;

use crate::InvalidValue;

pub(crate) trait Syntax<T> {
    /// Reads `text`. Some values name only a part of themselves, and keep the rest of `current`.
    fn parse(&self, text: &str, current: &T) -> Result<T, InvalidValue>;
    fn print(&self, value: &T) -> String;
}

pub(crate) struct YesNo;

impl Syntax<bool> for YesNo {
    fn parse(&self, text: &str, _: &bool) -> Result<bool, InvalidValue> {
        match text.to_ascii_lowercase().as_str() {
            "yes" | "true" => Ok(true),
            "no" | "false" => Ok(false),
            _ => Err("argument must be 'yes' or 'no'".into()),
        }
    }

    fn print(&self, value: &bool) -> String {
        if *value { "yes" } else { "no" }.into()
    }
}

/// `yes`, `no`, or `auto` for a value that follows from another setting.
pub(crate) struct YesNoAuto;

impl Syntax<Option<bool>> for YesNoAuto {
    fn parse(&self, text: &str, _: &Option<bool>) -> Result<Option<bool>, InvalidValue> {
        if text.eq_ignore_ascii_case("auto") { Ok(None) } else { YesNo.parse(text, &false).map(Some) }
    }

    fn print(&self, value: &Option<bool>) -> String {
        value.map_or("auto".into(), |value| YesNo.print(&value))
    }
}

/// An integer between two inclusive bounds.
pub(crate) struct Integer(pub i64, pub i64);

impl Integer {
    fn check<T: TryFrom<i64>>(&self, value: Option<i64>) -> Result<T, InvalidValue> {
        let Self(min, max) = *self;
        value
            .filter(|value| (min..=max).contains(value))
            .and_then(|value| T::try_from(value).ok())
            .ok_or_else(|| format!("argument must be between {min} and {max} inclusive").into())
    }
}

impl<T: TryFrom<i64> + Display> Syntax<T> for Integer {
    fn parse(&self, text: &str, _: &T) -> Result<T, InvalidValue> {
        let value = hawker_resp::parse_integer(text.as_bytes()).ok_or("argument couldn't be parsed into an integer")?;
        self.check(Some(value))
    }

    fn print(&self, value: &T) -> String {
        value.to_string()
    }
}

/// A size such as `512mb`, of at least so many bytes.
pub(crate) struct Memory(pub i64);

impl Syntax<u64> for Memory {
    fn parse(&self, text: &str, _: &u64) -> Result<u64, InvalidValue> {
        let bytes = parse_memory(text).ok_or("argument must be a memory value")?;
        Integer(self.0, i64::MAX).check(bytes.try_into().ok())
    }

    fn print(&self, value: &u64) -> String {
        value.to_string()
    }
}

pub(crate) fn parse_memory(text: &str) -> Option<u64> {
    let (digits, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let unit_bytes = match unit.to_ascii_lowercase().as_str() {
        "" | "b" => 1,
        "k" => 1_000,
        "kb" => 1 << 10,
        "m" => 1_000_000,
        "mb" => 1 << 20,
        "g" => 1_000_000_000,
        "gb" => 1 << 30,
        _ => return None,
    };
    digits.parse::<u64>().ok()?.checked_mul(unit_bytes)
}

/// One of a few named values.
pub(crate) struct OneOf<T: 'static>(pub &'static [(&'static str, T)]);

impl<T: Copy + PartialEq> Syntax<T> for OneOf<T> {
    fn parse(&self, text: &str, _: &T) -> Result<T, InvalidValue> {
        self.0.iter().find(|(name, _)| name.eq_ignore_ascii_case(text)).map(|&(_, value)| value).ok_or_else(|| {
            let names: Vec<_> = self.0.iter().map(|&(name, _)| name).collect();
            format!("argument(s) must be one of the following: {}", names.join(", ")).into()
        })
    }

    fn print(&self, value: &T) -> String {
        self.0.iter().find(|(_, known)| known == value).expect("every value has a name").0.into()
    }
}

/// Whether all shards run on one thread.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Packing {
    /// While one thread keeps up.
    Auto,
    Always,
    Never,
}

pub(crate) const PACKINGS: OneOf<Packing> =
    OneOf(&[("auto", Packing::Auto), ("always", Packing::Always), ("never", Packing::Never)]);

/// How the sockets are served.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IoDriver {
    Auto,
    Uring,
    Epoll,
}

pub(crate) const IO_DRIVERS: OneOf<IoDriver> =
    OneOf(&[("auto", IoDriver::Auto), ("uring", IoDriver::Uring), ("epoll", IoDriver::Epoll)]);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ScriptLocality {
    Any,
    Hashtag,
}

pub(crate) const SCRIPT_LOCALITIES: OneOf<ScriptLocality> =
    OneOf(&[("any", ScriptLocality::Any), ("hashtag", ScriptLocality::Hashtag)]);

/// A feature that Hawker lacks. Only the spellings of "off" are taken, and the first is shown.
pub(crate) struct AlwaysOff(pub &'static [&'static str]);

impl Syntax<()> for AlwaysOff {
    fn parse(&self, text: &str, (): &()) -> Result<(), InvalidValue> {
        let is_off = self.0.iter().any(|off| off.eq_ignore_ascii_case(text));
        is_off.then_some(()).ok_or_else(|| format!("not supported, argument must be '{}'", self.0[0]).into())
    }

    fn print(&self, (): &()) -> String {
        self.0[0].into()
    }
}

pub(crate) struct Percentiles;

impl Syntax<Vec<f64>> for Percentiles {
    fn parse(&self, text: &str, _: &Vec<f64>) -> Result<Vec<f64>, InvalidValue> {
        let parse_one = |word: &str| match word.parse::<f64>() {
            Ok(value) if (0.0..=100.0).contains(&value) => Ok(value),
            Ok(value) if !value.is_nan() => {
                Err("latency-tracking-info-percentiles parameters should sit between [0.0,100.0]".into())
            }
            _ => Err("Invalid latency-tracking-info-percentiles parameters".into()),
        };
        text.split_whitespace().map(parse_one).collect()
    }

    fn print(&self, value: &Vec<f64>) -> String {
        join(value)
    }
}

pub(crate) fn join(values: &[impl Display]) -> String {
    values.iter().map(ToString::to_string).collect::<Vec<_>>().join(" ")
}
