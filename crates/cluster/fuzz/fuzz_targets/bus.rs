//! No bytes on the bus or in `nodes.conf` panic a node, or make it write a file that it cannot read.
//! From `crates/cluster`: `cargo fuzz run --sanitizer none bus -- -max_total_time=60`.

#![no_main]

#[path = "../../tests/input/feed.rs"]
mod feed;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let [myself, input @ ..] = data else { return };
    feed::feed(input, &[]);
    // A fuzzer would hardly find a header by itself, so each part also gets one, with a kind and a count of its choice.
    let framed = input.split(|&byte| byte == 0xff).filter_map(|part| {
        let (&[sender, kind, gossip, extensions, epoch, slots], body) = part.split_first_chunk()?;
        let mut message = [&b"RCmb"[..], &(2256 + body.len() as u32).to_be_bytes(), &[0, 1, 0, 0, 0, kind % 12]].concat();
        message.resize(2256, 0);
        (message[15], message[23], message[31], message[80]) = (gossip, epoch, epoch, slots);
        (message[2215], message[2250], message[2253]) = (extensions, 8, 4);
        message[40..80].copy_from_slice(feed::id(sender % 5 + 1).as_bytes());
        Some([&message, body].concat())
    });
    let framed: Vec<_> = framed.take(20).collect();
    let inputs: Vec<_> = framed.iter().map(Vec::as_slice).chain([input]).collect();
    feed::feed(feed::file(myself % 4 + 1).as_bytes(), &inputs);
});
