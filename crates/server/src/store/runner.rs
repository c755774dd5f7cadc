//! A thread that runs long work for the keeper, one piece at a time.
//!
//! It lasts from the start, because a thread that was refused later would leave a snapshot half begun.

use std::sync::mpsc;
use std::{io, thread};

type Work = Box<dyn FnOnce() + Send>;

pub struct Runner(mpsc::Sender<Work>);

impl Runner {
    pub fn start(name: &str) -> io::Result<Runner> {
        let (sender, queue) = mpsc::channel::<Work>();
        thread::Builder::new().name(name.into()).spawn(move || queue.into_iter().for_each(|work| work()))?;
        Ok(Runner(sender))
    }

    pub fn run(&self, work: impl FnOnce() + Send + 'static) {
        self.0.send(Box::new(work)).expect("the thread lasts as long as the process");
    }
}
