//! Both drivers against the one contract, on loopback sockets.

use std::io::{ErrorKind, Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::time::Instant;

use super::*;

/// What a driver has reported about one socket.
#[derive(Default)]
struct Record {
    input: Vec<u8>,
    others: Vec<Other>,
}

#[derive(Debug, PartialEq)]
enum Other {
    HungUp,
    EndOfInput,
    Written { len: usize },
    Failed,
}

struct Bench {
    driver: Box<dyn Driver>,
    waker: Waker,
    listener: TcpListener,
    /// By token.
    records: Vec<Record>,
}

impl Bench {
    fn connect(&mut self) -> (Token, TcpStream) {
        let peer = TcpStream::connect(self.listener.local_addr().unwrap()).unwrap();
        let (socket, _) = self.listener.accept().unwrap();
        socket.set_nonblocking(true).unwrap();
        peer.set_nonblocking(true).unwrap();
        let token = self.driver.add(socket.into()).unwrap();
        self.records.resize_with(self.records.len().max(token.index() + 1), Record::default);
        self.records[token.index()] = Record::default();
        (token, peer)
    }

    fn poll(&mut self, wait: Wait) {
        let mut events = Vec::new();
        self.driver.poll(wait, &mut events);
        for (token, event) in events {
            match event {
                Event::Input(range) => self.records[token.index()].input.extend(self.driver.input(range)),
                Event::HungUp => self.records[token.index()].others.push(Other::HungUp),
                Event::EndOfInput => self.records[token.index()].others.push(Other::EndOfInput),
                Event::Written(bytes) => self.records[token.index()].others.push(Other::Written { len: bytes.len() }),
                Event::Failed => self.records[token.index()].others.push(Other::Failed),
            }
        }
    }

    #[track_caller]
    fn poll_until(&mut self, mut is_done: impl FnMut(&[Record]) -> bool) {
        let start = Instant::now();
        while !is_done(&self.records) {
            assert!(start.elapsed() < Duration::from_secs(30), "the driver is stuck");
            self.poll(Wait::AtMost(Duration::from_millis(1)));
        }
    }
}

fn on_each_driver(test: impl Fn(&mut Bench)) {
    let only = std::env::var("HAWKER_TEST_IO").ok();
    for name in ["uring", "epoll"].into_iter().filter(|name| only.as_deref().is_none_or(|only| only == *name)) {
        println!("{name}");
        let waker = Waker::new().unwrap();
        let driver: Box<dyn Driver> = match name {
            "uring" => Box::new(Uring::new(waker.fd()).unwrap()),
            _ => Box::new(Epoll::new(waker.fd()).unwrap()),
        };
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        test(&mut Bench { driver, waker, listener, records: Vec::new() });
    }
}

#[test]
fn input_arrives_whole_and_in_order_through_pauses_and_a_shortage_of_buffers() {
    on_each_driver(|bench| {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut peers: Vec<_> = (0..READS_MAX + 50).map(|_| (bench.connect(), Vec::<u8>::new())).collect();
        for _ in 0..10 {
            for ((token, peer), sent) in &mut peers {
                let mut bytes = vec![0; if rng.u8(..10) == 0 { 3 * READ_BYTES } else { rng.usize(1..100) }];
                rng.fill(&mut bytes);
                sent.extend(&bytes[..peer.write(&bytes).unwrap_or(0)]);
                bench.driver.set_interest(*token, if rng.u8(..10) == 0 { Interest::HangUp } else { Interest::Input });
            }
            bench.poll(Wait::No);
        }
        for ((token, peer), _) in &peers {
            bench.driver.set_interest(*token, Interest::Input);
            peer.shutdown(Shutdown::Write).unwrap();
        }
        bench.poll_until(|records| records.iter().all(|record| record.others.contains(&Other::EndOfInput)));
        assert!(peers.iter().all(|((token, _), sent)| bench.records[token.index()].input == *sent));
    });
}

#[test]
fn a_paused_socket_is_not_read_but_its_hang_up_is_seen() {
    on_each_driver(|bench| {
        let (token, mut peer) = bench.connect();
        peer.write_all(b"early ").unwrap();
        bench.poll_until(|records| records[0].input == b"early ");
        bench.driver.set_interest(token, Interest::HangUp);
        bench.poll(Wait::No);
        peer.write_all(b"late").unwrap();
        drop(peer);
        bench.poll_until(|records| !records[0].others.is_empty());
        assert_eq!((&bench.records[0].input[..], &bench.records[0].others[..]), (&b"early "[..], &[Other::HungUp][..]));

        bench.driver.set_interest(token, Interest::Input);
        bench.poll_until(|records| records[0].others.contains(&Other::EndOfInput));
        assert_eq!(bench.records[0].input, b"early late");
    });
}

#[test]
fn a_buffer_comes_back_when_its_last_byte_is_written() {
    on_each_driver(|bench| {
        let (token, mut peer) = bench.connect();
        let mut bytes = vec![0; 16 << 20];
        fastrand::Rng::with_seed(1).fill(&mut bytes);
        bench.driver.send(token, bytes.clone().into());
        bench.poll(Wait::No);
        assert!(bench.records[0].others.is_empty());

        let mut received = Vec::new();
        bench.poll_until(|records| {
            assert_eq!(peer.read_to_end(&mut received).unwrap_err().kind(), ErrorKind::WouldBlock);
            received.len() == bytes.len() && !records[0].others.is_empty()
        });
        assert!(received == bytes && bench.records[0].others == [Other::Written { len: bytes.len() }]);
    });
}

#[test]
fn a_close_gives_up_a_stuck_send_and_frees_the_token() {
    on_each_driver(|bench| {
        let (token, mut peer) = bench.connect();
        bench.driver.send(token, vec![0; 32 << 20].into());
        bench.poll(Wait::No);
        bench.driver.close(token);
        let mut received = Vec::new();
        bench.poll_until(|_| peer.read_to_end(&mut received).is_ok());
        assert!(received.len() < 32 << 20 && bench.records[0].others.is_empty());
        assert_eq!(bench.connect().0, token);
    });
}

#[test]
fn a_socket_that_is_detached_and_added_again_loses_no_byte_either_way() {
    on_each_driver(|bench| {
        let (mut token, mut peer) = bench.connect();
        let mut bytes = vec![0; 16 << 20];
        fastrand::Rng::with_seed(1).fill(&mut bytes);
        // More segments than one system call takes, and a tail.
        let mut chain = BufferChain::default();
        bytes.chunks(50_000).for_each(|chunk| chain.extend_from_slice(chunk));
        bench.driver.send(token, chain);
        let (mut sent, mut received, mut moves_in_mid_send) = (0, Vec::new(), 0);
        while bench.records[0].input.len() < bytes.len() || received.len() < bytes.len() {
            bench.poll(Wait::No);
            sent += peer.write(&bytes[sent..]).unwrap_or(0);
            bench.driver.freeze(token);
            let Detached { socket, interest, unsent } = loop {
                bench.poll(Wait::No);
                if let Some(detached) = bench.driver.detach(token) {
                    break detached;
                }
            };
            assert_eq!(interest, Interest::Input);
            token = bench.driver.add(socket).unwrap();
            moves_in_mid_send += usize::from(unsent.is_some());
            unsent.into_iter().for_each(|rest| bench.driver.send(token, rest));
            assert_eq!(peer.read_to_end(&mut received).unwrap_err().kind(), ErrorKind::WouldBlock);
        }
        assert!(moves_in_mid_send > 0 && received == bytes && bench.records[0].input == bytes);
    });
}

/// A missed wake would hang this test.
#[test]
fn every_wake_ends_a_wait() {
    on_each_driver(|bench| {
        for _ in 0..3 {
            bench.waker.wake();
            bench.poll(Wait::Forever);
        }
    });
}
