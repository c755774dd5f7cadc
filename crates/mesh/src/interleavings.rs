//! The mesh's promises, checked by loom over the interleavings and weak-memory outcomes of small cases.

use loom::sync::{Arc, Notify};
use loom::thread;

use crate::{Delivery, Port, connect, ring};

type TestPort = Port<&'static str, &'static str>;
type Log = Vec<Delivery<&'static str, &'static str>>;

fn model(preemptions_max: usize, case: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = Some(preemptions_max);
    builder.check(case);
}

fn ports<const N: usize>() -> [TestPort; N] {
    connect(N).try_into().ok().unwrap()
}

fn receive(port: &mut TestPort, log: &mut Log) {
    port.receive(0, |delivery| log.push(delivery));
}

/// Receives what is left once every sender has finished. A batch may be numbered in one call and due in the next.
fn finish(mut port: TestPort, mut log: Log) -> Log {
    receive(&mut port, &mut log);
    receive(&mut port, &mut log);
    log
}

#[test]
fn a_ring_keeps_order_while_it_wraps_and_grows() {
    model(4, || {
        let (mut producer, mut consumer) = ring::channel();
        let pusher = thread::spawn(move || (0..5).for_each(|n| producer.push(Box::new(n))));
        let mut seen: Vec<_> = (0..3).filter_map(|_| consumer.pop()).collect();
        pusher.join().unwrap();
        seen.extend(std::iter::from_fn(|| consumer.pop()));
        assert_eq!(seen, [0, 1, 2, 3, 4].map(Box::new));
    });
}

#[test]
fn two_cores_that_publish_at_once_agree_on_numbers_and_order() {
    model(3, || {
        let run = |mut port: TestPort, name| {
            let mut log = Log::new();
            port.publish([(0, name), (1, name)], 0);
            receive(&mut port, &mut log);
            (port, log)
        };
        let [a, b] = ports();
        let other = thread::spawn(move || run(b, "b"));
        let (a, b) = (run(a, "a"), other.join().unwrap());
        let (a, b) = (finish(a.0, a.1), finish(b.0, b.1));
        assert_eq!(a, b);
        assert!(matches!(a[..], [Delivery::Batch { number: x, .. }, Delivery::Batch { number: y, .. }] if x < y));
    });
}

#[test]
fn a_message_arrives_before_a_batch_that_it_led_a_third_core_to_publish() {
    model(3, || {
        // The receiver scans the first core's ring before the second's, so it can miss the message and see the batch.
        let [mut first, mut second, mut port] = ports();
        let receiver = thread::spawn(move || {
            let mut log = Log::new();
            receive(&mut port, &mut log);
            (port, log)
        });
        first.send(2, "cause");
        second.publish([(2, "effect")], 0);
        let (port, log) = receiver.join().unwrap();
        let log = finish(port, log);
        assert!(matches!(log[..], [Delivery::Message("cause"), Delivery::Batch { batch: "effect", .. }]), "{log:?}");
    });
}

/// A lost signal leaves the receiver asleep for ever, which loom reports as a deadlock.
fn a_sleeper_is_woken_by(post: fn(&mut TestPort)) {
    model(3, move || {
        let [mut sender, mut receiver] = ports();
        let waker = Arc::new(Notify::new());
        let other_waker = waker.clone();
        thread::spawn(move || {
            post(&mut sender);
            sender.signal_recipients(|_| other_waker.notify());
        });
        while !receiver.receive(0, drop) {
            if receiver.try_sleep() {
                waker.wait();
                receiver.wake();
            } else {
                thread::yield_now();
            }
        }
    });
}

#[test]
fn a_message_wakes_a_sleeper() {
    a_sleeper_is_woken_by(|port| port.send(1, "message"));
}

#[test]
fn a_batch_wakes_a_sleeper() {
    a_sleeper_is_woken_by(|port| port.publish([(1, "batch")], 0));
}
