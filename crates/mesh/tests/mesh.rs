//! The mesh on real atomics.

use std::collections::VecDeque;
use std::rc::Rc;

use hawker_mesh::{Delivery, connect, ring};

#[test]
fn a_ring_behaves_as_a_deque_and_drops_what_is_left() {
    for seed in 0..200 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (mut producer, mut consumer) = ring::channel();
        let (mut model, alive, push_share) = (VecDeque::new(), Rc::new(()), rng.f32());
        for n in 0..500 {
            if rng.f32() < push_share {
                producer.push((n, alive.clone()));
                model.push_back(n);
            } else {
                assert_eq!(consumer.pop().map(|(n, _)| n), model.pop_front(), "seed {seed}");
            }
            assert_eq!(consumer.is_empty(), model.is_empty(), "seed {seed}");
        }
        drop((producer, consumer));
        assert_eq!(Rc::strong_count(&alive), 1, "seed {seed}");
    }
}

#[test]
fn numbers_follow_the_clock_and_never_repeat() {
    for core_count in [1, 3] {
        let mut port = connect::<(), ()>(core_count).remove(0);
        let mut numbers = Vec::new();
        for now_ns in [100, 100, 50, 200] {
            port.publish([(0, ())], now_ns);
        }
        assert!(!port.try_sleep());
        port.receive(0, |delivery| numbers.push(delivery));
        assert_eq!(numbers, [100, 101, 102, 200].map(|number| Delivery::Batch { number, batch: () }));
    }
}

#[test]
fn only_a_sleeping_core_is_signalled_and_only_once() {
    let [mut sender, mut receiver] = connect::<u8, ()>(2).try_into().ok().unwrap();
    let mut signals = Vec::new();
    let mut send = |message| {
        sender.send(1, message);
        sender.signal_recipients(|core| signals.push((message, core)));
    };
    send(1);
    assert!(receiver.receive(0, drop));
    assert!(receiver.try_sleep());
    send(2);
    send(3);
    assert_eq!(signals, [(2, 1)]);
}
