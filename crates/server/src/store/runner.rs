//! A thread that runs the store's tasks, one at a time.
//!
//! It lasts from the start, because a thread that was refused later would leave a snapshot half begun.

use std::sync::{Arc, mpsc};
use std::task::{Context, Wake, Waker};
use std::{io, thread};

use hawker_store::Task;

pub struct Runner(mpsc::Sender<Task>);

impl Runner {
    pub fn start(name: &str, after_each: fn()) -> io::Result<Runner> {
        let (sender, queue) = mpsc::channel();
        thread::Builder::new().name(name.into()).spawn(move || {
            for task in queue {
                block_on(task);
                after_each();
            }
        })?;
        Ok(Runner(sender))
    }

    pub fn run(&self, task: Task) {
        self.0.send(task).expect("the thread lasts as long as the process");
    }
}

struct Unpark(thread::Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

pub fn block_on(task: impl Future<Output = ()>) {
    let mut task = std::pin::pin!(task);
    let waker = Waker::from(Arc::new(Unpark(thread::current())));
    while task.as_mut().poll(&mut Context::from_waker(&waker)).is_pending() {
        thread::park();
    }
}
