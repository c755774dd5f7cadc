//! `cjson`'s settings, which last for one run of a script.

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Switch {
    Off,
    On,
    Null,
}

pub struct JsonSettings {
    pub encode_depth: usize,
    pub decode_depth: usize,
    pub precision: usize,
    /// It changes nothing that a script can see.
    pub keeps_buffer: Switch,
    /// Whether a decoded array gets a metatable, by which it is encoded as an array even when it is empty.
    pub marks_arrays: Switch,
    /// What becomes of infinities and NaN, and in decoding of hexadecimal numbers too.
    pub encodes_invalid: Switch,
    pub decodes_invalid: Switch,
    /// An array is too sparse if its highest index is above `sparse_safe`, and above its items times `sparse_ratio`.
    pub converts_sparse: Switch,
    pub sparse_ratio: usize,
    pub sparse_safe: usize,
}

impl Default for JsonSettings {
    fn default() -> JsonSettings {
        JsonSettings {
            encode_depth: 1000,
            decode_depth: 1000,
            precision: 14,
            keeps_buffer: Switch::On,
            marks_arrays: Switch::Off,
            encodes_invalid: Switch::Off,
            decodes_invalid: Switch::On,
            converts_sparse: Switch::Off,
            sparse_ratio: 2,
            sparse_safe: 10,
        }
    }
}
