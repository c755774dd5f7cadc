//! Takes out of two replies what Redis leaves open: the order of sets, random picks, clocks and internal sizes.

use hawker_tests::{Contents, Frame, render};

use super::Oracle;
use super::generate::Request;

/// How far apart two servers may see the same deadline, since each reads its own clock.
const CLOCK_SLACK: u64 = 60_000;

/// The fields of XINFO that tell of clocks or internals, or that Redis 7.0 lacks.
const STREAM_INTERNALS: [&str; 6] =
    ["radix-tree-keys", "radix-tree-nodes", "seen-time", "active-time", "idle", "inactive"];

/// Takes two deadlines, or lists of them, as equal if they are as near as two clocks.
fn align_clocks(ours: &mut Frame, theirs: &Frame) {
    match (ours, theirs) {
        (Frame::Integer(ours), &Frame::Integer(theirs))
            if theirs.min(*ours) > 0 && ours.abs_diff(theirs) < CLOCK_SLACK =>
        {
            *ours = theirs
        }
        (Frame::Array(ours), Frame::Array(theirs)) => ours.iter_mut().zip(theirs).for_each(|(a, b)| align_clocks(a, b)),
        _ => {}
    }
}

pub fn normalize(request: &Request, mut replies: [Frame; 2], oracle: Oracle) -> [Frame; 2] {
    let name = request.name();
    if name.ends_with("ttl") || name.ends_with("expiretime") {
        let [ours, theirs] = &mut replies;
        align_clocks(ours, theirs);
    }
    let is_whole_scan = request.word(if name == "scan" { 1 } else { 2 }) == "0"
        && replies.iter().all(|reply| render(reply).starts_with("[\"0\" "));
    let has_doubles = request.row().is_some_and(|row| matches!(row.group, "sorted-set" | "geo"));
    let is_spelt_alike = oracle != Oracle::OldRedis && name != "zscan" && !name.starts_with("geo");

    for reply in replies.iter_mut().filter(|reply| !matches!(reply, Frame::Error(_))) {
        if has_doubles {
            visit(reply, &|frame| respell_double(frame, is_spelt_alike));
        }
        if has_doubles && oracle == Oracle::Valkey {
            visit(reply, &round_double);
        }
        if request.has("bypolygon") && !request.has("asc") && !request.has("desc") {
            sort(reply, 1);
        }
        match name {
            "keys" | "smembers" | "sinter" | "sunion" | "sdiff" | "hkeys" | "hvals" => sort(reply, 1),
            "hgetall" => sort(reply, 2),
            "scan" | "sscan" | "hscan" | "zscan" if is_whole_scan => {
                items(reply).iter_mut().for_each(|page| {
                    sort(
                        page,
                        if matches!(name, "scan" | "sscan") || request.has("novalues") || request.has("noscores") {
                            1
                        } else {
                            2
                        },
                    )
                });
            }
            "scan" | "sscan" | "hscan" | "zscan" => *reply = Frame::Integer(items(reply).len() as i64),
            "randomkey" | "spop" | "srandmember" | "hrandfield" | "zrandmember" | "time" | "memory|usage"
            | "object|encoding" | "object|idletime" | "object|refcount" => visit(reply, &blank),
            "xpending" if request.0.len() > 3 => items(reply).iter_mut().for_each(blank_delivery_time),
            "xreadgroup" if request.has("claim") => visit(reply, &blank_idle_time),
            "arinfo" => blank_array_layout(reply),
            "xinfo|stream" | "xinfo|consumers" => visit(reply, &drop_stream_internals),
            _ => {}
        }
    }
    replies
}

/// The reply as scenarios write it, after its outermost type.
pub fn describe(reply: &Frame) -> String {
    format!("{} {}", format!("{reply:?}").split('(').next().unwrap(), render(reply))
}

fn items(frame: &mut Frame) -> &mut [Frame] {
    match frame {
        Frame::Array(items) | Frame::Set(items) => items,
        _ => &mut [],
    }
}

fn visit(frame: &mut Frame, change: &impl Fn(&mut Frame)) {
    change(frame);
    if let Frame::Map(pairs) = frame {
        pairs.iter_mut().for_each(|(_, value)| visit(value, change));
    }
    items(frame).iter_mut().for_each(|item| visit(item, change));
}

/// Sorts a map, or an array in runs of `step` items.
fn sort(frame: &mut Frame, step: usize) {
    if let Frame::Map(pairs) = frame {
        pairs.sort_by_cached_key(|(key, _)| render(key));
    }
    let mut runs: Vec<_> = items(frame).chunks(step).map(<[Frame]>::to_vec).collect();
    runs.sort_by_cached_key(|run| render(&run[0]));
    items(frame).clone_from_slice(&runs.concat());
}

/// Keeps only a scalar's type.
fn blank(frame: &mut Frame) {
    match frame {
        Frame::Bulk(bytes) => bytes.clear(),
        Frame::Integer(value) => *value = 0,
        Frame::Double(value) => *value = 0.0,
        _ => {}
    }
}

/// Redis 7.0 prints 17 digits where 7.2 prints the fewest that read back the same. Whether a stored zero keeps its
/// sign depends on Redis's encoding.
fn respell_double(frame: &mut Frame, only_zero: bool) {
    if let Frame::Bulk(bytes) = frame
        && (!only_zero || bytes == b"-0")
        && let Some(value) = str::from_utf8(bytes).ok().and_then(|text| text.parse::<f64>().ok())
    {
        *bytes = (value + 0.0).to_string().into();
    }
}

/// The center of a polygon, and so a stored distance, may differ in its last digits.
fn round_double(frame: &mut Frame) {
    let value = match frame {
        Frame::Bulk(bytes) => str::from_utf8(bytes).ok().and_then(|text| text.parse::<f64>().ok()),
        Frame::Double(value) => Some(*value),
        _ => None,
    };
    value.inspect(|value| *frame = Frame::Bulk(format!("{value:.3}").into()));
}

/// A pending entry ends in its time and its number of deliveries.
fn blank_delivery_time(pending: &mut Frame) {
    if let [.., time, _] = items(pending) {
        blank(time);
    }
}

/// A claimed entry has its id, its fields, its idle time and its number of deliveries.
fn blank_idle_time(frame: &mut Frame) {
    if let [Frame::Bulk(_), Frame::Array(_), idle @ Frame::Integer(_), Frame::Integer(_)] = items(frame) {
        blank(idle);
    }
}

/// ARINFO's first four fields tell of the data, and the others of its layout.
fn blank_array_layout(reply: &mut Frame) {
    match reply {
        Frame::Map(pairs) => pairs.iter_mut().skip(4).for_each(|(_, value)| blank(value)),
        _ => items(reply).iter_mut().skip(9).step_by(2).for_each(blank),
    }
}

fn drop_stream_internals(frame: &mut Frame) {
    let keep = |name: &Frame, value: &mut Frame| {
        let name = render(name);
        if name == "\"pending\"" {
            items(value).iter_mut().for_each(blank_delivery_time);
        }
        let name = name.trim_matches('"');
        !STREAM_INTERNALS.contains(&name) && !Contents::is_unused_field_of_redis_8(name, value)
    };
    match frame {
        Frame::Map(pairs) => pairs.retain_mut(|(name, value)| keep(name, value)),
        Frame::Array(flat) if flat.len() % 2 == 0 => {
            let pairs = flat.as_chunks_mut().0.iter_mut();
            *flat = pairs
                .filter_map(|[name, value]| keep(name, value).then(|| [name.clone(), value.clone()]))
                .flatten()
                .collect();
        }
        _ => {}
    }
}
