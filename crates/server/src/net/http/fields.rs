//! Reading the engine's replies.

use hawker_resp::Frame;

pub fn items(frame: &Frame) -> &[Frame] {
    if let Frame::Array(items) = frame { items } else { &[] }
}

pub fn bytes(frame: &Frame) -> &[u8] {
    if let Frame::Bulk(bytes) = frame { bytes } else { &[] }
}

pub fn number(frame: &Frame) -> Option<f64> {
    match frame {
        Frame::Integer(number) => Some(*number as f64),
        _ => str::from_utf8(bytes(frame)).ok()?.parse().ok(),
    }
}

/// A map in RESP2, such as one row of QUEUES: names and values in turn.
#[derive(Clone, Copy)]
pub struct Fields<'a>(&'a [Frame]);

impl<'a> Fields<'a> {
    /// The maps in an array.
    pub fn all_in(frame: &'a Frame) -> impl Iterator<Item = Fields<'a>> + Clone {
        items(frame).iter().map(|row| Fields(items(row)))
    }

    pub fn get(self, name: &str) -> &'a Frame {
        let pair = self.0.chunks_exact(2).find(|pair| bytes(&pair[0]) == name.as_bytes());
        pair.map_or(&Frame::Null, |pair| &pair[1])
    }

    pub fn bytes(self, name: &str) -> &'a [u8] {
        bytes(self.get(name))
    }

    pub fn optional(self, name: &str) -> Option<f64> {
        number(self.get(name))
    }

    pub fn number(self, name: &str) -> f64 {
        self.optional(name).unwrap_or(0.0)
    }

    /// Whether an array of words has this one.
    pub fn lists(self, name: &str, word: &str) -> bool {
        items(self.get(name)).iter().any(|item| bytes(item) == word.as_bytes())
    }

    pub fn maps(self, name: &str) -> impl Iterator<Item = Fields<'a>> + Clone + use<'a> {
        Fields::all_in(self.get(name))
    }
}

/// A name that a client has chosen, with escapes for whatever could not be seen or would disturb its neighbours.
pub fn readable(name: &[u8], bytes_max: usize) -> String {
    let mut shown = String::new();
    for chunk in name[..name.len().min(bytes_max)].utf8_chunks() {
        for c in chunk.valid().chars() {
            if c == '"' || c == '\'' { shown.push(c) } else { shown.extend(c.escape_debug()) }
        }
        shown += &chunk.invalid().escape_ascii().to_string();
    }
    if name.len() > bytes_max { shown + "…" } else { shown }
}
