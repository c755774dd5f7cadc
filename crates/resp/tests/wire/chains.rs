//! Chains and detachable replies, against a plain buffer.

use bytes::Bytes;
use fastrand::Rng;
use hawker_resp::{Budget, BufferChain, Protocol, Reply, Written};

fn some_bytes(rng: &mut Rng) -> Vec<u8> {
    let len = [rng.usize(..20), rng.usize(..9_000), rng.usize(..150_000)][rng.usize(..3)];
    let mut bytes = vec![rng.u8(..); len];
    rng.fill(&mut bytes[..len.min(8)]);
    bytes
}

#[test]
fn a_chain_holds_what_a_plain_buffer_would() {
    let (rng, mut chain, mut plain) = (&mut Rng::with_seed(1), BufferChain::default(), Vec::new());
    for _ in 0..1500 {
        let (bytes, len) = (some_bytes(rng), rng.usize(..=plain.len()));
        match rng.u32(..7) {
            choice @ ..4 => {
                plain.extend_from_slice(&bytes);
                match choice {
                    0 => chain.extend_from_slice(&bytes),
                    1 => chain.push(bytes.into()),
                    2 => chain.tail_mut().extend_from_slice(&bytes),
                    _ => chain.append(bytes.into()),
                }
            }
            4 => {
                let front = chain.split_front(len, 2);
                assert!(front.len() <= len && front.slices().count() <= 2 && (len == 0 || !front.is_empty()));
                assert!(front.to_vec() == plain.drain(..front.len()).as_slice());
            }
            5 => {
                let mut front = BufferChain::default();
                chain.move_front(len, &mut front);
                assert!(front.to_vec() == plain.drain(..len).as_slice());
            }
            _ => {
                chain.advance(len);
                plain.drain(..len);
            }
        }
        assert!((chain.len(), chain.is_empty()) == (plain.len(), plain.is_empty()) && chain.to_vec() == plain);
    }
}

fn write_at_random(rng: &mut Rng, reply: &mut Reply, depth: usize) {
    for _ in 0..rng.usize(..5) {
        let start = reply.mark();
        match rng.u32(..if depth < 3 { 8 } else { 5 }) {
            0 => reply.bulk(&some_bytes(rng)),
            1 => reply.shared_bulk(Bytes::from(some_bytes(rng))),
            2 => (0..rng.usize(..5_000)).for_each(|n| reply.integer(n << 40)),
            3 => reply.verbatim(&some_bytes(rng)),
            4 => reply.error("ERR two\nlines"),
            choice => {
                write_at_random(rng, reply, depth + 1);
                if choice == 5 { reply.rewind(start) } else { reply.insert_map(start, rng.usize(..500)) }
            }
        }
    }
}

#[test]
fn a_detachable_reply_is_the_plain_one_or_is_refused_by_its_budget() {
    let (mut detached, mut refused) = (0, 0);
    for seed in 0..400 {
        let (mut plain, mut shared) = (Vec::new(), b"earlier".to_vec());
        write_at_random(&mut Rng::with_seed(seed), &mut Reply::new(&mut plain, Protocol::Resp3), 0);
        let limit_bytes = if seed % 2 == 0 { 1 << 30 } else { 100_000 };
        let budget = Budget::new(limit_bytes);
        let mut reply = Reply::detachable(&mut shared, Protocol::Resp3, Some(&budget));
        write_at_random(&mut Rng::with_seed(seed), &mut reply, 0);
        match reply.finish() {
            Written::Inline(range) => assert!(shared.drain(range).as_slice() == plain),
            Written::Detached { chain, is_charged } => {
                assert!(is_charged && chain.to_vec() == plain, "seed {seed}");
                let room = limit_bytes as i64 - plain.len() as i64;
                assert!(budget.charge(room - 1) && !budget.charge(1), "seed {seed}: the charge is its length");
                detached += 1;
            }
            Written::Refused => {
                assert_eq!(limit_bytes, 100_000);
                refused += 1;
            }
        }
        assert_eq!(shared, b"earlier");
    }
    assert!(detached > 50 && refused > 50);
}

#[test]
fn a_shared_string_is_not_copied() {
    let (value, mut buffer) = (Bytes::from(vec![7; 20_000]), Vec::new());
    let mut reply = Reply::detachable(&mut buffer, Protocol::Resp2, None);
    (0..3).for_each(|_| reply.shared_bulk(value.clone()));
    let Written::Detached { chain, .. } = reply.finish() else { panic!("it stayed in its buffer") };
    assert_eq!(chain.slices().filter(|slice| slice.as_ptr() == value.as_ptr()).count(), 3);
}
