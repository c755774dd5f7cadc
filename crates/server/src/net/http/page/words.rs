//! Numbers and names as people read them.

use super::super::fields::readable;

pub const NONE: &str = "–";
const NAME_BYTES_MAX: usize = 200;

pub fn name(name: &[u8]) -> String {
    readable(name, NAME_BYTES_MAX)
}

/// With a comma between thousands.
pub fn count(number: f64) -> String {
    let digits = format!("{:.0}", number.max(0.0));
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    groups.join(",")
}

pub fn counted(number: f64, one: &str, many: &str) -> String {
    format!("{} {}", count(number), if number == 1.0 { one } else { many })
}

pub fn rate(per_second: f64) -> String {
    match per_second {
        0.0 | 10.0.. => count(per_second),
        1.0.. => format!("{per_second:.1}"),
        _ => format!("{per_second:.2}"),
    }
}

pub fn size(bytes: f64) -> String {
    let power = (bytes as u64).checked_ilog(1024).unwrap_or(0).min(4) as usize;
    format!("{:.*} {}", power.min(1), bytes / 1024f64.powi(power as i32), ["B", "KiB", "MiB", "GiB", "TiB"][power])
}

/// In whole units, of which there are at least two.
pub fn duration(ms: f64) -> String {
    let units = [(864e5, "d"), (36e5, "h"), (6e4, "min"), (1e3, "s")];
    let (unit_ms, unit) = units.into_iter().find(|(unit_ms, _)| ms >= 2.0 * unit_ms).unwrap_or((1.0, "ms"));
    if (1000.0..2000.0).contains(&ms) { "1 s".into() } else { format!("{} {unit}", count((ms / unit_ms).floor())) }
}

pub fn optional_duration(ms: Option<f64>) -> String {
    ms.map_or(NONE.into(), duration)
}

/// For the time that a command takes.
pub fn latency(us: f64) -> String {
    let (unit_us, unit) =
        [(1e6, "s"), (1e3, "ms")].into_iter().find(|(unit_us, _)| us >= *unit_us).unwrap_or((1.0, "µs"));
    format!("{:.1} {unit}", us / unit_us)
}
