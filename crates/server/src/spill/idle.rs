//! Lanes that wait for a job.

use std::future::poll_fn;
use std::sync::Mutex;
use std::task::{Poll, Waker};

use crate::os::locking::lock;

#[derive(Default)]
pub struct IdleLanes(Mutex<State>);

#[derive(Default)]
struct State {
    wakers: Vec<Waker>,
    /// How often one was to be woken, by which a lane that has just found nothing knows to look again.
    calls: u64,
}

impl IdleLanes {
    pub fn wake_one(&self) {
        let mut state = lock(&self.0);
        state.calls += 1;
        let waker = state.wakers.pop();
        drop(state);
        waker.into_iter().for_each(Waker::wake);
    }

    pub async fn wait_for<T>(&self, mut next: impl FnMut() -> Option<T>) -> T {
        poll_fn(|context| {
            loop {
                let calls = lock(&self.0).calls;
                if let Some(found) = next() {
                    return Poll::Ready(found);
                }
                let mut state = lock(&self.0);
                if state.calls == calls {
                    state.wakers.retain(|waker| !waker.will_wake(context.waker()));
                    state.wakers.push(context.waker().clone());
                    return Poll::Pending;
                }
            }
        })
        .await
    }
}
