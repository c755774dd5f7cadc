//! A queue that one task waits on.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::{Mutex, MutexGuard};
use std::task::{Poll, Waker};

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("a panic ends the process")
}

pub struct Mailbox<T>(Mutex<(VecDeque<T>, Option<Waker>)>);

impl<T> Default for Mailbox<T> {
    fn default() -> Self {
        Mailbox(Mutex::default())
    }
}

impl<T> Mailbox<T> {
    pub fn send(&self, item: T) {
        let waker = {
            let (queue, waker) = &mut *lock(&self.0);
            queue.push_back(item);
            waker.take()
        };
        waker.into_iter().for_each(Waker::wake);
    }

    pub async fn receive(&self) -> T {
        poll_fn(|context| {
            let (queue, waker) = &mut *lock(&self.0);
            *waker = queue.is_empty().then(|| context.waker().clone());
            queue.pop_front().map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }
}
