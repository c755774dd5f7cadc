//! No input panics a decoder, and the way a request is split never changes its meaning.
//! From `crates/resp`: `cargo fuzz run --sanitizer none parse -- -max_total_time=60`.

#![no_main]

#[path = "../../tests/wire/feed.rs"]
mod feed;

use hawker_resp::{Frame, Limits, frame_len};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let [piece, input @ ..] = data else { return };
    let limits = Limits::default();
    let whole = feed::parse_in_pieces(input, &limits, || usize::MAX);
    assert_eq!(feed::parse_in_pieces(input, &limits, || usize::from(*piece)), whole);
    if let Ok(Some((_, len))) = Frame::decode(input) {
        assert_eq!(frame_len(input), Some(len));
    }
});
